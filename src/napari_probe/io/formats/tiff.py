"""TIFF in its flavours: plain, BigTIFF, ImageJ, OME and Zeiss LSM."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from logging.handlers import BufferingHandler
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from ...arrays import Array, Region, Shape
from ..modality import of_scanner
from ..ome import described
from ..planes import lazy
from ..recording import UNKNOWN, Recording, micrometres, stated_optics

DAMAGE = re.compile("corrupt|invalid (page )?offset|failed to reshape|missing \\d+ frames", re.IGNORECASE)
TRANSMITTED = re.compile("ChD|T.?PMT")  # the names of an LSM's detector for transmitted light
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
BEST_COMPRESSION = 100_000
LARGEST_PLAIN_PIXEL = 20  # µm; a coarser resolution tag is meant for a printer


def read(path: Path) -> list[Recording]:
    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        series = file.series[:1] if file.is_lsm else file.series  # the second of an LSM file is its thumbnail
        for each in series:
            _check_whole(each)
        images = ElementTree.fromstring(file.ome_metadata) if file.is_ome and file.ome_metadata else None
        recordings = []
        for index, each in enumerate(series):
            axes = re.sub("[QI]", UNKNOWN, each.axes)
            data = lazy(path, partial(_opened, index), _fetch, each.shape, each.dtype, each.keyframe.ndim)
            recording = Recording((data,), axes, each.name or f"series {index + 1}")
            if images is not None and each.kind == "ome":
                recordings.append(described(recording, images, index))
            else:
                recordings.append((_with_lsm if file.is_lsm else _with_tags)(recording, file))
    if damage := [text for each in complaints if DAMAGE.search(text := each.getMessage())]:
        raise ValueError(f"it is cut short or damaged ({damage[0]}).")
    return recordings


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """tifffile logs what is wrong with a file, and then returns the part that it could read."""
    handler, logger = BufferingHandler(10**9), logging.getLogger("tifffile")
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def _check_whole(series: Any) -> None:
    last, page = series.pages[len(series.pages) - 1], series.keyframe
    if last is None:
        raise ValueError("some of its planes are missing.")
    ends = np.add(last.dataoffsets, last.databytecounts, dtype=float)
    end = ends.max() if series.dataoffset is None else series.dataoffset + series.nbytes
    is_short = page.compression == 1 and sum(page.databytecounts) * 8 < page.size * np.min(page.bitspersample)
    is_short |= page.nbytes > BEST_COMPRESSION * (sum(page.databytecounts) + 10_000)
    is_short |= not page.is_contiguous and len(page.dataoffsets) < prod(page.chunked)
    if is_short or end > last.parent.filehandle.size:
        raise ValueError(f"it is cut short: it claims a shape of {series.shape}, and does not hold that much.")


@contextmanager
def _opened(index: int, path: Path) -> Iterator[Any]:
    with tifffile.TiffFile(path) as file:
        series = file.series[index]
        if series.dataoffset is None:
            with series.aszarr(level=0) as store:
                yield zarr.open_array(store, mode="r")
        else:
            yield _Contiguous(series)


class _Contiguous:
    """Maps the file for one read at a time, or all that was ever read would count as the process's memory."""

    def __init__(self, series: Any) -> None:
        dtype = series.parent.byteorder + series.dtype.char
        self._map = partial(np.memmap, series.parent.filehandle.path, dtype, "r", series.dataoffset, series.shape)

    def __getitem__(self, key: Any) -> Array:
        return np.array(self._map()[key])


def _fetch(array: Any, index: Shape, window: Region) -> Array:
    return array[(*index, *window)]


def _with_tags(recording: Recording, file: Any) -> Recording:
    page, imagej, axes = file.pages.first, file.imagej_metadata or {}, recording.axes
    unit = imagej.get("unit") or RESOLUTION_UNITS.get(page.resolutionunit)
    x, y = (1 / each if each else None for each in page.resolution)
    spacing = {"X": micrometres(x, unit), "Y": micrometres(y, imagej.get("yunit", unit))}
    if imagej:
        spacing["Z"] = micrometres(imagej.get("spacing"), imagej.get("zunit", unit))
    elif (spacing["X"] or 0) > LARGEST_PLAIN_PIXEL:
        spacing = {}
    if "C" not in axes and imagej.get("channels", 1) > 1:  # a composite that was saved as RGB
        axes = axes.replace("S", "C")
    labels = imagej.get("Labels")
    return replace(recording, axes=axes, spacing=spacing, channels=tuple(labels) if isinstance(labels, list) else ())


def _with_lsm(recording: Recording, file: Any) -> Recording:
    facts = file.lsm_metadata
    scan = facts.get("ScanInformation", {})
    objective = scan.get("Objective", "")
    na = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)
    names = tuple((facts.get("ChannelColors") or {}).get("ColorNames", ()))
    bands = np.reshape(facts.get("ChannelWavelength", ()), (-1, 2)).mean(1) * 1e9
    tracks = [each for each in scan.get("Tracks", ()) if each.get("Acquire") and not each.get("IsBleachTrack")]
    lasers = [each.get("Wavelength") for track in tracks for each in track.get("IlluminationChannels", ())]
    optics = partial(stated_optics, na and na[1].replace(",", "."), immersion=objective.replace(" W ", " water "))
    channels = list(zip_longest(bands.tolist(), names)) or [(None, None)]
    return replace(
        recording,
        spacing={axis: micrometres(facts.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"},
        channels=names,
        optics=tuple(
            optics(band, modality=None if TRANSMITTED.match(name or "") else of_scanner(lasers, band))
            for band, name in channels
        ),
        modality="confocal",
    )
