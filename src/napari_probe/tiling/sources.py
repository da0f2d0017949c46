"""What a lazy image reads, as far as it shows that. Pickling visits all that a graph holds."""

import sys
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

METADATA = ("zarr.json", ".zarray")


def folders_of(image: Any) -> set[Path]:
    """That of each zarr array in it, named as the image names it."""
    return _Visit(image).folders


def metadata_of(image: Any) -> list[Path]:
    """A process that does not find these files would read the image as zeros."""
    return sorted(file for folder in folders_of(image) for name in METADATA if (file := folder / name).is_file())


def pickled_size(image: Any) -> float:
    return _Visit(image).size


class _Visit(cloudpickle.Pickler):
    def __init__(self, image: Any) -> None:
        super().__init__(self)
        self.folders: set[Path] = set()
        self.size = 0.0
        try:
            self.dump(image)
        except Exception:  # not all that dask runs can be pickled
            self.size = np.inf

    def write(self, data: Any) -> None:
        self.size += memoryview(data).nbytes

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, np.ndarray):
            self.size += value.nbytes
            return "voxels"
        if "zarr" in sys.modules and isinstance(value, sys.modules["zarr"].Array):
            root = getattr(value.store, "root", None) or getattr(value.store, "path", None)
            self.folders |= {Path(root, value.path)} if isinstance(root, str | Path) else set()
        return None
