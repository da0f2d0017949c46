"""A PSF from a file, and into one."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..results import Iteration
from .reading import read
from .recording import Recording
from .writing import atomically, write_tiff

LARGEST_PSF = 2**28  # voxels


def read_psf(path: Path) -> tuple[Any, dict[str, float | None]]:
    """The PSF in an image, a NumPy file or an earlier result, as `deblur` takes it, and its voxel size by axis."""
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path), {}
        except (OSError, ValueError, EOFError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from error
    recordings = read(path)
    psf = next((each for each in recordings if each.role == "psf"), recordings[0])
    if set(psf.axes) - set("CZYX") or psf.data.size > LARGEST_PSF:
        raise ValueError(f"{path} holds {psf.axes} {psf.data.shape}, which is no PSF: that has the axes (C)(Z)YX.")
    array = np.asarray(psf.data)
    return list(np.moveaxis(array, psf.axes.index("C"), 0)) if "C" in psf.axes else array, dict(psf.spacing)


def kernel_recording(kernel: Array, like: Recording, name: str, role: str) -> Recording:
    """A kernel of a result, with the voxel size of its image. The regions of a grid follow each other along T."""
    space, channel = "".join(axis for axis in like.axes if axis in "ZYX"), "C" * ("C" in like.axes)
    regions = "T" * (kernel.ndim > len(channel + space))
    kernel = kernel.reshape(*kernel.shape[: len(channel)], *[-1] * len(regions), *kernel.shape[-len(space) :])
    return replace(like, levels=(kernel,), axes=channel + regions + space, name=name, role=role, assumed=())


def write_psf(path: Path, iteration: Iteration, axes: str) -> None:
    report, space = iteration.reports[0], [axis for axis in axes if axis in "ZYX"]
    widths = zip(space, report.fwhm_um or (), report.fwhm_px, strict=False)
    like = Recording((), axes, spacing={axis: round(um / px, 9) for axis, um, px in widths if px})
    with atomically(path) as partial:
        write_tiff(partial, [kernel_recording(iteration.psf, like, "PSF", "psf")])
