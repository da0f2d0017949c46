"""What OME-XML says of an image."""

from dataclasses import replace
from xml.etree import ElementTree

from ..optics import Optics
from .modality import of_channel
from .recording import Recording, micrometres, stated_optics


def described(recording: Recording, root: ElementTree.Element, index: int) -> Recording:
    image = root.findall("{*}Image")[index]

    def attributes(element: ElementTree.Element | None) -> dict[str, str]:
        return {} if element is None else element.attrib

    pixels, settings = attributes(image.find("{*}Pixels")), attributes(image.find("{*}ObjectiveSettings"))
    objectives = [each.attrib for each in root.findall(".//{*}Objective")]
    objective = next((each for each in objectives if each.get("ID") == settings.get("ID") or len(objectives) == 1), {})
    channels = [each.attrib for each in image.findall(".//{*}Channel")]
    linked = {each.get("ID") for each in image.findall("{*}AnnotationRef")}
    ours = {
        entry.get("K"): entry.text
        for note in root.findall(".//{*}MapAnnotation")
        if note.get("ID") in linked and note.get("Namespace") == "napari-probe"
        for entry in note.findall(".//{*}M")
    }
    na, index_n = objective.get("LensNA", ours.get("na")), settings.get("RefractiveIndex", ours.get("immersion_index"))
    medium = settings.get("Medium", objective.get("Immersion"))

    def optics(channel: dict[str, str]) -> Optics:
        excitation, emission = (_nanometres(channel, f"{light}Wavelength") for light in ("Excitation", "Emission"))
        modality = of_channel(channel.get, excitation, emission)
        return stated_optics(
            na, emission, index_n, medium, specimen_index=ours.get("specimen_index"), modality=modality
        )

    return replace(
        recording,
        spacing={
            axis: micrometres(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
            for axis in "ZYX"
        },
        channels=tuple(each.get("Name", "") for each in channels),
        optics=tuple(map(optics, channels)),
        modality=channels[0].get("AcquisitionMode", ours.get("modality")) if channels else None,
        role=ours.get("role") or "image",
        psf_note=ours.get("psf_model") or "",
    )


def _nanometres(attributes: dict[str, str], name: str) -> float | None:
    length = micrometres(attributes.get(name), attributes.get(f"{name}Unit", "nm"))
    return length and round(1000 * length, 6)
