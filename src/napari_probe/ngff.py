"""The metadata of an OME-Zarr image, in version 0.4, which the most programs open."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

ORDER = "TCSZYX"
KEYS: Any = {"name": "v2", "separator": "/"}
COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
KINDS = {"T": "time", "C": "channel", "S": "channel"}


def ordered(axes: str) -> str:
    return "".join(axis for axis in ORDER if axis in axes)


def multiscales(axes: str, spacing: Mapping[str, float | None], factors: Sequence[Sequence[int]]) -> dict[str, Any]:
    """`spacing` is in µm, by axis. `factors` says, for each level and axis, how many voxels a bin holds."""
    steps = [spacing.get(axis) or 1.0 for axis in axes]
    described: list[dict[str, str]] = [
        {"name": "c" if axis == "S" and "C" not in axes else axis.lower(), "type": KINDS.get(axis, "space")}
        | ({"unit": "micrometer"} if axis in spacing else {})
        for axis in axes
    ]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [step * n for step, n in zip(steps, bins, strict=True)]},
                {
                    "type": "translation",
                    "translation": [step * (n - 1) / 2 for step, n in zip(steps, bins, strict=True)],
                },
            ],
        }
        for level, bins in enumerate(factors)
    ]
    return {
        "multiscales": [{"version": "0.4", "name": "PROBE", "type": "mean", "axes": described, "datasets": datasets}]
    }


def rescaled(metadata: dict[str, Any], axes: str, spacing: Mapping[str, float | None]) -> dict[str, Any]:
    """The same pyramid with another voxel size."""
    scales = np.array(
        [each["coordinateTransformations"][0]["scale"] for each in metadata["multiscales"][0]["datasets"]]
    )
    return multiscales(axes, spacing, np.rint(scales / scales[0]).tolist())


def omero(channels: Sequence[str], brightest: float) -> dict[str, Any]:
    window = {"min": 0, "start": 0, "end": brightest, "max": brightest}
    colours = cycle(COLOURS if len(channels) > 1 else ["FFFFFF"])
    return {"omero": {"channels": [{"label": name, "color": next(colours), "window": window} for name in channels]}}
