"""Opens microscope files and results in napari, with their scale, channels and optics."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..io.catalogue import is_store
from ..io.psf_files import models_in
from ..io.reading import main_parts, read
from ..io.recording import Recording
from ..psf.carried import with_models
from ..view import levels

LayerData = tuple[Any, dict[str, Any], str]

READ_AT_ONCE = 2**28  # bytes; a larger image stays in its file
BANDS = {490: "blue", 550: "green", 640: "red", 2001: "magenta"}  # by emission, in nm
COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return read_layers if isinstance(path, str) and (Path(path).is_file() or is_store(Path(path))) else None


def read_layers(path: str) -> list[LayerData]:
    recordings = main_parts(read(Path(path)))
    return [layer for at, each in enumerate(recordings) for layer in _layers(each, Path(path), len(recordings), not at)]


def _layers(recording: Recording, path: Path, siblings: int, visible: bool) -> Iterator[LayerData]:
    axes = "".join(axis for axis in "TZYXS" if axis in recording.axes)
    count = recording.data.shape[recording.axes.index("C")] if "C" in recording.axes else 1
    shown, spacing = axes.removesuffix("S"), recording.spacing
    title, models = f"{path.name.partition('.')[0]} {recording.name}".strip(), models_in(recording, path)
    for channel in range(count):
        order = [recording.axes.index(axis) for axis in "C" + axes if axis in recording.axes]
        pyramid = [level.transpose(order)[channel if "C" in recording.axes else ...] for level in recording.levels]
        if siblings * recording.data.nbytes < READ_AT_ONCE:
            pyramid = [with_models(np.asarray(pyramid[0]), models[channel : channel + 1])]
        low, high = levels(pyramid[-1])
        keywords = {
            "name": f"{recording.channel_name(channel)} ({title})" if count > 1 else title,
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
            keywords |= {"colormap": _colormap(recording, channel), "blending": "additive"}
        yield pyramid if len(pyramid) > 1 else pyramid[0], keywords, "image"


def _colormap(recording: Recording, channel: int) -> str:
    """Among channels with a wavelength, one without is transmitted light."""
    wavelengths = [each.wavelength_nm for each in recording.optics]
    if not any(wavelengths):
        return COLORMAPS[channel % len(COLORMAPS)]
    return next((name for below, name in BANDS.items() if (wavelengths[channel] or np.inf) < below), "gray")
