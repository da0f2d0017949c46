"""The metadata of an OME-Zarr image, in version 0.4, which the most programs open."""

from collections.abc import Mapping, Sequence
from typing import Any

ORDER = "TCSZYX"
KINDS = {"T": "time", "C": "channel", "S": "channel"}


def ordered(axes: str) -> str:
    return "".join(axis for axis in ORDER if axis in axes)


def multiscales(axes: str, spacing: Mapping[str, float], factors: Sequence[Sequence[int]]) -> dict[str, Any]:
    """`spacing` is in µm, by axis. `factors` says, for each level and axis, how many voxels a bin holds."""
    steps = [spacing.get(axis, 1.0) for axis in axes]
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
