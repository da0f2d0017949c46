"""The stores that a lazy image reads, as far as it shows them."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

METADATA = ("zarr.json", ".zarray")


def folders_of(image: Any) -> set[Path]:
    """That of each zarr array in it, named as the image names it. Pickling visits all that a graph holds."""
    if isinstance(image, np.ndarray) or "zarr" not in sys.modules:
        return set()
    with Path(os.devnull).open("wb") as nowhere, suppress(Exception):  # not all that dask runs can be pickled
        (visitor := _Visitor(nowhere)).dump(image)
    return visitor.folders


def metadata_of(image: Any) -> list[Path]:
    """A process that does not find these files would read the image as zeros."""
    return sorted(file for folder in folders_of(image) for name in METADATA if (file := folder / name).is_file())


class _Visitor(cloudpickle.Pickler):
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.folders: set[Path] = set()

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, sys.modules["zarr"].Array):
            root = getattr(value.store, "root", None) or getattr(value.store, "path", None)
            self.folders |= {Path(root, value.path)} if isinstance(root, str | Path) else set()
        elif not isinstance(value, np.ndarray):
            return None
        return "skipped"
