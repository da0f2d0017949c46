"""Nikon ND2."""

import re
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ...arrays import Array, Region, Shape
from ..planes import lazy
from ..recording import Recording, stated_optics

MODALITIES = ("spinningDiskConfocal", "laserScanConfocal", "multiphoton", "TIRF", "brightfield", "fluorescence")
KINDS = {"multiphoton": "two-photon", "spinningDiskConfocal": "spinning-disk", "laserScanConfocal": "confocal"}
# Flags that leave the blur as it is. Any other, such as TIRF or brightfield, means a microscope without a model.
PLAIN_FLAGS = {"fluorescence", "camera", "pmt", "gaasp", "nonDescannedDetector", "spectral", "virtualFilter"}


def read(path: Path) -> list[Recording]:
    with nd2.ND2File(path) as file:
        axes, shape = "".join(file.sizes), file.shape
        loops = sum(axis not in "CYXS" for axis in axes)
        data = lazy(path, nd2.ND2File, partial(_fetch, shape, loops), shape, file.dtype, len(shape) - loops)
        channels = file.metadata.channels or []
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        steps = zip("XYZ", file.voxel_size(), calibrated, strict=True)
        flags = channels[0].microscope.modalityFlags if channels else []
        recording = Recording(
            (data,),
            axes,
            spacing={axis: float(step) for axis, step, is_known in steps if is_known},
            channels=tuple(each.channel.name for each in channels),
            optics=tuple(
                stated_optics(
                    each.microscope.objectiveNumericalAperture,
                    each.channel.emissionLambdaNm,
                    each.microscope.immersionRefractiveIndex,
                    modality=_modality(each.microscope.modalityFlags, file.text_info.get("description", "")),
                )
                for each in channels
            ),
            modality=next((flag for flag in MODALITIES if flag in flags), None),
        )
    return [recording]


def _modality(flags: Collection[str], description: str) -> str | None:
    """A camera behind another maker's spinning disk is flagged as widefield. Only the list of devices tells."""
    special = set(flags) - PLAIN_FLAGS
    if special or "fluorescence" not in flags:
        return next((kind for flag, kind in KINDS.items() if flag in special), None) if special <= set(KINDS) else None
    if not re.search(r"CSU|X-Light|Crest", description):
        return "widefield" if "camera" in flags else None
    modes = set(re.findall(r"CSU.*Observation Mode: *(\w+)", description))
    return "spinning-disk" if modes == {"Confocal"} else None


def _fetch(shape: Shape, loops: int, file: Any, index: Shape, window: Region) -> Array:
    frame = file.read_frame(int(np.ravel_multi_index(index, shape[:loops])) if loops else 0)
    return np.array(frame.reshape(shape[loops:])[window])
