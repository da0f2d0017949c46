"""Leica LIF."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile

from ...arrays import Array, Region, Shape
from ..modality import of_scanner
from ..planes import lazy
from ..recording import Recording, micrometres, number, stated_optics


def read(path: Path) -> list[Recording]:
    with liffile.LifFile(path) as file:
        return [_recording(path, index, image) for index, image in enumerate(file.images) if not image.is_flim]


def _recording(path: Path, index: int, image: Any) -> Recording:
    if image.memory_block.offset + image.nbytes > path.stat().st_size:
        raise ValueError(f"it is cut short: the image {image.name} is not all there.")
    axes = "".join(name if len(name) == 1 else "U" for name in image.dims)
    data = lazy(path, liffile.LifFile, partial(_fetch, index), image.shape, image.dtype, len(image.frames.frame_shape))
    coordinates = {axis: image.coords.get(axis, ()) for axis in "ZYX"}
    settings = next((each for each in image.xml_element.iter() if "NumericalAperture" in each.attrib), None)
    facts = {} if settings is None else settings.attrib
    bands = _bands(settings)
    bands = bands if len(bands) == image.sizes.get("C", 1) else [("", None)]
    optics = partial(
        stated_optics,
        facts.get("NumericalAperture"),
        index=facts.get("RefractionIndex"),
        immersion=facts.get("Immersion"),
        specimen_index=facts.get("MountingMediumRefractiveIndex"),
    )
    return Recording(
        (data,),
        axes,
        image.path.partition("/")[2] or image.name,
        {axis: micrometres(at[1] - at[0], "m") for axis, at in coordinates.items() if len(at) > 1},
        tuple(name for name, _ in bands),
        tuple(optics(wavelength, modality=_modality(settings, wavelength)) for _, wavelength in bands),
        None if settings is None else "confocal" if "Confocal" in settings.tag else "widefield",
    )


def _bands(settings: Any) -> list[tuple[str, float | None]]:
    """The dye and the middle of the spectral band, for each detector that is on."""
    if settings is None:
        return []
    active = {each.get("Channel") for each in settings.iter("Detector") if each.get("IsActive") == "1"}
    bands = [each for each in settings.iter("MultiBand") if each.get("Channel") in active]
    return [
        (each.get("DyeName", ""), (float(each.get("LeftWorld", 0)) + float(each.get("RightWorld", 0))) / 2)
        for each in bands
    ]


def _modality(settings: Any, emission_nm: float | None) -> str | None:
    if settings is None or settings.get("IsSTEDActive") == "1":
        return None
    if "Confocal" in settings.tag:
        lines = [each for each in settings.iter("LaserLineSetting") if number(each.get("IntensityDev"))]
        return of_scanner([each.get("LaserLine") for each in lines], emission_nm)
    contrasts = {each.get("ContrastingMethodName") for each in settings.iter("WideFieldChannelInfo")}
    return "widefield" if contrasts == {"FLUO"} else None


def _fetch(series: int, file: Any, index: Shape, window: Region) -> Array:
    image = file.images[series]
    return image.frame(**dict(zip(image.dims, index, strict=False)))[window]
