"""Zeiss CZI. Each scene is an image, with its mosaic put together."""

from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pylibCZIrw import czi

from ...arrays import Array, Region, Shape
from ...optics import Optics
from ..modality import of_channel
from ..planes import lazy
from ..recording import Recording, micrometres, stated_optics

# The names of CZI's dimensions, and ours; S and I mean something else here.
AXES = {"V": "V", "B": "B", "H": "H", "I": "L", "R": "R", "T": "T", "C": "C", "Z": "Z"}


def read(path: Path) -> list[Recording]:
    with _opened(path) as file:
        box, root = file.total_bounding_box, ElementTree.fromstring(file.raw_metadata)
        starts = {name: box[name][0] for name in AXES if name in box}
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        first = next(iter(scenes.values()))
        pixel = file.read((first.x, first.y, 1, 1), starts)
    samples = (pixel.shape[-1],) * (pixel.shape[-1] > 1)
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    recordings = []
    for scene, area in scenes.items():
        shape = (*(box[name][1] - start for name, start in starts.items()), area.h, area.w, *samples)
        fetch = partial(_fetch, starts, scene, (area.y, area.x))
        recordings.append(
            Recording(
                (lazy(path, _opened, fetch, shape, pixel.dtype, 2 + len(samples)),),
                "".join(AXES[name] for name in starts) + "YX" + "S" * len(samples),
                f"scene {(scene or 0) + 1}",
                {
                    axis: micrometres(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
                    for axis in "ZYX"
                },
                tuple(each.get("Name", "") for each in channels),
                tuple(_optics(root, each) for each in channels),
                channels[0].findtext("AcquisitionMode") if channels else None,
            )
        )
    return recordings


def _optics(root: ElementTree.Element, channel: ElementTree.Element) -> Optics:
    emission = channel.findtext("EmissionWavelength")
    return stated_optics(
        root.findtext(".//Information/Instrument//LensNA"),
        emission,
        root.findtext(".//ObjectiveSettings/RefractiveIndex"),
        root.findtext(".//Information/Instrument//Immersion"),
        modality=of_channel(channel.findtext, channel.findtext("ExcitationWavelength"), emission),
    )


def _opened(path: Path) -> Any:
    return czi.open_czi(str(path))


def _fetch(starts: dict[str, int], scene: int | None, corner: Shape, file: Any, index: Shape, window: Region) -> Array:
    rows, columns, *samples = window
    area = (corner[1] + columns.start, corner[0] + rows.start, columns.stop - columns.start, rows.stop - rows.start)
    plane = file.read(area, {name: start + at for (name, start), at in zip(starts.items(), index, strict=True)}, scene)
    return plane[..., ::-1][..., samples[0] if samples else 0]  # colour is stored as BGR
