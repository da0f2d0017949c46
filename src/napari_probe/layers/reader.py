"""Opens microscope files and results in napari, with their scale, channels and optics."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..io.reading import images_in, is_store
from ..io.recording import Recording
from ..view import levels

LayerData = tuple[Any, dict[str, Any], str]

READ_AT_ONCE = 2**28  # bytes; a larger image stays in its file
COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return read_layers if isinstance(path, str) and (Path(path).is_file() or is_store(Path(path))) else None


def read_layers(path: str) -> list[LayerData]:
    stem, recordings = Path(path).name.partition(".")[0], images_in(Path(path))
    return [layer for at, each in enumerate(recordings) for layer in _layers(each, stem, len(recordings), not at)]


def _layers(recording: Recording, stem: str, siblings: int, visible: bool) -> Iterator[LayerData]:
    axes = "".join(axis for axis in "TZYXS" if axis in recording.axes)
    count = recording.data.shape[recording.axes.index("C")] if "C" in recording.axes else 1
    shown, spacing = axes.removesuffix("S"), recording.spacing
    for channel in range(count):
        order = [recording.axes.index(axis) for axis in "C" + axes if axis in recording.axes]
        pyramid = [level.transpose(order)[channel if "C" in recording.axes else ...] for level in recording.levels]
        if siblings * recording.data.nbytes < READ_AT_ONCE:
            pyramid = [np.asarray(pyramid[0])]
        low, high = levels(pyramid[-1])
        keywords = {
            "name": " ".join(filter(None, [stem, recording.name, recording.channel_name(channel) * (count > 1)])),
            "scale": [spacing.get(axis) or 1.0 for axis in shown],
            "units": ["um" if axis in spacing else "pixel" for axis in shown],
            "axis_labels": list(shown),
            "rgb": "S" in axes,
            "multiscale": len(pyramid) > 1,
            "contrast_limits": (0 if "S" in axes else low, max(high, low + 1e-6 * (1 + abs(low)))),
            "visible": visible,
            "metadata": {"optics": recording.optics[channel]} if recording.optics else {},
        }
        if count > 1:
            keywords |= {"colormap": COLORMAPS[channel % len(COLORMAPS)], "blending": "additive"}
        yield pyramid if len(pyramid) > 1 else pyramid[0], keywords, "image"
