"""Deblurs one image into one result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io.psf_files import kernel_recording
from ..io.recording import Recording
from ..io.writing import atomically, complete_store, remove, write_tiff
from ..request import Request
from ..results import Result
from ..run import Run
from ..settings import Settings
from ..tiling.cluster import runner_for
from ..tiling.runner import Runner
from ..tiling.store import OccupiedError, check_room

FORMATS = {"ome-tiff": ".ome.tif", "ome-zarr": ".ome.zarr"}
LARGEST_TIFF = 4e9  # bytes; a larger result is more use as a store with a pyramid
IN_MEMORY = 0.25  # of the memory limit: a smaller image is read once, and its result made in memory


@dataclass(frozen=True)
class Saving:
    """The keywords of `deblur_files` that say how results are written."""

    format: str
    dtype: str
    keep_iterations: bool

    def __post_init__(self) -> None:
        for name, choices in (("format", ("auto", *FORMATS)), ("dtype", ("float32", "uint16"))):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}.")

    def extension(self, recording: Recording) -> str:
        by_size = "ome-zarr" if 4 * recording.data.size > LARGEST_TIFF else "ome-tiff"
        return FORMATS[by_size if self.format == "auto" else self.format]

    def deblur(
        self,
        recording: Recording,
        options: dict[str, Any],
        path: Path,
        tag: str,
        inspect: Callable[[Recording, Result], None],
    ) -> tuple[float, list[str]]:
        """Write the result to `path`. Returns the factor that its values were multiplied by, and any warnings.

        `inspect` sees the result while it can still be read. A killed run resumes if it has the same `tag`.
        """
        check_room(path, 4 * recording.data.size)
        is_small, is_zarr = fits_memory(recording, options), path.name.endswith(".zarr")
        said = [*recording.assumed, *recording.gaps]
        if is_small:
            recording = replace(recording, levels=(loaded(recording.data),))
        with atomically(path, f".{tag}") as partial, _scratch(partial) as scratch:
            out = partial if is_zarr else None if is_small else scratch
            result = _resumed(recording.data, out, options, said.append)
            inspect(recording, result)
            factor = self._factor(recording, result)
            (self._complete if is_zarr else self._write)(partial, recording, result, factor)
        return factor, list(dict.fromkeys(said))

    def _factor(self, recording: Recording, result: Result) -> float:
        """Counts stay counts where they fit, and anything else is stretched over the range."""
        if self.dtype == "float32":
            return 1.0
        images = [result.image, *(each.image for each in result.iterations if self.keep_iterations)]
        factor = 65535 / max(1e-30, *(float(image.max()) for image in images))
        return min(factor, 1.0) if _holds_counts(recording) else factor

    def _converted(self, image: Any, factor: float) -> Any:
        return image if self.dtype == "float32" else (image * factor).round().clip(0, 65535).astype(np.uint16)

    def _kernels(self, recording: Recording, result: Result, psf: str, kernel: str) -> list[Recording]:
        kept = result.iterations if self.keep_iterations else ()
        kernels = [kernel_recording(each.kernel, recording, f"{kernel}{each.number}", "kernel") for each in kept]
        return [kernel_recording(result.psf, recording, psf, "psf"), *kernels]

    def _write(self, path: Path, recording: Recording, result: Result, factor: float) -> None:
        def image(data: Any, name: str, role: str) -> Recording:
            return replace(recording, levels=(self._converted(data, factor),), name=name, role=role)

        kept = [
            image(each.image, f"iteration {each.number}", "iteration")
            for each in result.iterations
            if self.keep_iterations
        ]
        kernels = self._kernels(recording, result, "PSF", "kernel ")
        write_tiff(path, [image(result.image, "deblurred", "image"), *kernels, *kept], {"factor": repr(factor)})

    def _complete(self, path: Path, recording: Recording, result: Result, factor: float) -> None:
        levels = tuple(self._converted(level, factor) for level in result.pyramid)
        kernels = self._kernels(recording, result, "psf", "kernels/")
        complete_store(path, replace(recording, levels=levels, name="deblurred"), kernels, {"factor": repr(factor)})
        if not self.keep_iterations:
            remove(path / "iterations")


def fits_memory(recording: Recording, options: dict[str, Any]) -> bool:
    memory = Settings(memory_limit=options.get("memory_limit")).memory_bytes or Runner().free_memory()
    return bool(4 * recording.data.size < min(IN_MEMORY * memory, LARGEST_TIFF)) and runner_for(None).shares_memory


def loaded(data: Any) -> Any:
    return data if isinstance(data, np.ndarray) else data.compute(scheduler="sync")


def _holds_counts(recording: Recording) -> bool:
    """Counts with gaps are floats, so that a missing plane can be NaN."""
    data = recording.data
    return data.dtype.kind in "ui" or (bool(recording.gaps) and not (np.floor(data) < data).any())


def _resumed(data: Any, out: Path | None, options: dict[str, Any], warn: Callable[[str], None]) -> Result:
    """`out` is the batch's own hidden store, so what a killed run left there gives way if it cannot be resumed."""
    try:
        return Run(Request.of(data, out=out, **options), warn).result()
    except OccupiedError:
        if out is None:
            raise
    remove(out)
    return Run(Request.of(data, out=out, **options), warn).result()


@contextmanager
def _scratch(beside: Path) -> Iterator[Path]:
    path = beside.with_suffix(".store")
    try:
        yield path
    finally:
        remove(path)
