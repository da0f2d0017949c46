"""OME-Zarr 0.4 and 0.5: an image, or a plate or collection of them."""

from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from ..recording import UNKNOWN, Recording, micrometres, stated_optics

LETTERS = {"time": "T", "channel": "C"}


def read(path: Path) -> list[Recording]:
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return [Recording((_lazy(root),), UNKNOWN * (root.ndim - 2) + "YX")]
    ours: Any = root.attrs.get("probe", {})
    if ours and not ours.get("complete"):
        raise ValueError("it is a run of PROBE that has not finished. Repeat the call that made it, to resume.")
    parts = [("psf", "psf")] if ours and "psf" in root else []
    return [*_images(root), *(_image(root[name], role) for name, role in parts)]


def _metadata(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _images(group: Any) -> Iterator[Recording]:
    if "multiscales" in _metadata(group):
        yield _image(group, "image")
        return
    for _, child in sorted(group.groups()):
        yield from _images(child)


def _lazy(array: Any) -> Any:
    return da.from_array(array, array.chunks, name=False)


def _image(group: Any, role: str) -> Recording:
    metadata = _metadata(group)
    pyramid, ours = metadata["multiscales"][0], group.attrs.get("probe", {})
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")]
    letters = [
        LETTERS.get(axis.get("type", "")) or (axis["name"].upper() if axis["name"].upper() in tuple("TCZYX") else "U")
        for axis in axes
    ]
    steps = [
        *pyramid["datasets"][0].get("coordinateTransformations", ()),
        *pyramid.get("coordinateTransformations", ()),
    ]
    scale = np.prod([np.ones(len(axes)), *(step["scale"] for step in steps if step["type"] == "scale")], axis=0)
    optics = zip_longest(*(ours.get(name, ()) for name in ("optics", "specimen_indices", "modalities")))
    return Recording(
        tuple(_lazy(group[level["path"]]) for level in pyramid["datasets"]),
        ours.get("axes") or "".join(letters),
        group.path,
        {
            letter: micrometres(step, axis.get("unit"))
            for letter, step, axis in zip(letters, scale, axes, strict=True)
            if letter in "ZYX"
        },
        tuple(each.get("label", "") for each in metadata.get("omero", {}).get("channels", ())),
        tuple(stated_optics(*lens, specimen_index=index, modality=kind) for lens, index, kind in optics),
        ours.get("modality"),
        role=role,
        psf_note=group.attrs.get("probe_psf_model", ""),
    )
