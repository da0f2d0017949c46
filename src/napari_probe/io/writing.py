"""Results as OME-TIFF and OME-Zarr, each under a temporary name until it is whole."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import tifffile
import zarr

from .. import ngff
from ..arrays import Array
from .modality import ACQUISITION_MODES
from .recording import Recording

SLAB_BYTES = 2**27  # of a lazy image, read at a time
LARGEST_PLAIN_TIFF = 3.9e9  # bytes


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomically(path: Path, tag: str = "") -> Iterator[Path]:
    """A hidden path beside `path`, which takes its name if all goes well and is removed if not."""
    partial = path.with_name(f".{path.name}{tag or f'.{uuid4().hex[:8]}'}.partial")
    try:
        yield partial
        if partial.is_dir():
            remove(path)
        partial.replace(path)
    finally:
        remove(partial)


def write_tiff(path: Path, recordings: Sequence[Recording], notes: dict[str, str] | None = None) -> None:
    """Each recording is a series. `notes` go into the metadata of each."""
    size = sum(each.data.nbytes for each in recordings)
    with tifffile.TiffWriter(path, bigtiff=size > LARGEST_PLAIN_TIFF, ome=True) as file:
        for recording in recordings:
            axes = "TCZYX" + "S" * ("S" in recording.axes)
            data, steps = _in_order(recording, axes), recording.spacing
            pixel = (steps.get("X"), steps.get("Y") or steps.get("X"))
            file.write(
                _planes(data),
                shape=data.shape,
                dtype=data.dtype,
                photometric="rgb" if "S" in axes else "minisblack",
                resolution=(1e4 / pixel[0], 1e4 / pixel[1]) if pixel[0] and pixel[1] else None,
                resolutionunit="CENTIMETER" if pixel[0] else None,
                metadata={"axes": axes, **_ome_metadata(recording, notes or {})},
            )


def _in_order(recording: Recording, axes: str) -> Any:
    data = recording.data.transpose([recording.axes.index(axis) for axis in axes if axis in recording.axes])
    return data[tuple(slice(None) if axis in recording.axes else None for axis in axes)]


def _planes(data: Any) -> Iterator[Array]:
    step = max(1, SLAB_BYTES // data[0, 0, 0].nbytes)
    for time, channel in np.ndindex(data.shape[:2]):
        for start in range(0, data.shape[2], step):
            yield from np.ascontiguousarray(data[time, channel, start : start + step])


def _ome_metadata(recording: Recording, notes: dict[str, str]) -> dict[str, Any]:
    facts = {"role": recording.role, "modality": recording.modality, "psf_model": recording.psf_note, **notes}
    shared = ("na", "immersion_index", "specimen_index")
    facts |= {name: getattr(each, name) for each in recording.optics[:1] for name in shared}
    channels: dict[str, Any] = {"Name": list(recording.channels)} if recording.channels else {}
    if recording.optics and all(each.wavelength_nm for each in recording.optics):
        channels["EmissionWavelength"] = [each.wavelength_nm for each in recording.optics]
    if any(each.modality for each in recording.optics):
        channels["AcquisitionMode"] = [ACQUISITION_MODES.get(each.modality or "", "Other") for each in recording.optics]
    return {
        "Name": recording.name,
        "Channel": channels,
        "MapAnnotation": {"Namespace": "napari-probe", **{name: str(value) for name, value in facts.items() if value}},
        **{f"PhysicalSize{axis}": step for axis, step in recording.spacing.items()},
        **{f"PhysicalSize{axis}Unit": "µm" for axis in recording.spacing},
    }


def complete_store(path: Path, image: Recording, parts: Sequence[Recording], notes: dict[str, str]) -> None:
    """Give the store of a finished run what only the file knew, and its small `parts`, each under its name.

    Where `image` has another type than the store, its levels take the place of the store's.
    """
    root: Any = zarr.open_group(path, mode="r+")
    axes = ngff.ordered(image.axes)
    for level, data in enumerate(image.levels):
        if (old := root[str(level)]).dtype != data.dtype:
            new = root.create_array(
                str(level),
                shape=old.shape,
                chunks=old.chunks,
                dtype=data.dtype,
                chunk_key_encoding=ngff.KEYS,
                overwrite=True,
            )
            da.store(data.transpose([image.axes.index(axis) for axis in axes]), new, lock=False)
    for part in parts:
        group, order = root.require_group(part.name), ngff.ordered(part.axes)
        group.create_array("0", data=_in_order(part, order), chunk_key_encoding=ngff.KEYS, overwrite=True)
        model = {"probe_psf_model": part.psf_note} if part.psf_note else {}
        group.attrs.put(ngff.multiscales(order, part.spacing, [[1] * len(order)]) | model)
    attributes: dict[str, Any] = root.attrs.asdict()
    attributes |= ngff.rescaled(attributes, axes, image.spacing)
    attributes["probe"] |= {
        "axes": axes,
        "optics": [(each.na, each.wavelength_nm, each.immersion_index) for each in image.optics],
        "specimen_indices": [each.specimen_index for each in image.optics],
        "modalities": [each.modality for each in image.optics],
        "modality": image.modality,
        **notes,
    }
    if image.channels:
        attributes |= ngff.omero(image.channels, float(image.levels[-1].max()))
    root.attrs.put(attributes)
