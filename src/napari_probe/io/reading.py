"""Picks the reader for a path."""

from dataclasses import replace
from pathlib import Path

from . import sequence
from .formats import READERS, module
from .recording import Recording

LARGEST_IMAGE = 10**14  # voxels


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_image(path: Path) -> bool:
    """Hidden files are left out: macOS puts one beside each image on a foreign disk."""
    return not path.name.startswith(".") and (is_store(path) if path.is_dir() else path.suffix.lower() in READERS)


def read(path: Path, axes: str | None = None) -> list[Recording]:
    """The images in a file, a store or a folder of planes. Their voxels are not read until they are used."""
    try:
        found = _untidy(path)
        recordings = [each for one in found for each in one.tidied(axes if one.role == "image" else None)]
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        raise ValueError(f"{path} needs the package {package}. Install it with: pip install {package}") from error
    except Exception as error:  # every library has its own kinds, and a damaged file can raise any
        raise ValueError(f"{path} cannot be read: {error or type(error).__name__}") from error
    main = main_parts(recordings)
    if not main:
        raise ValueError(f"{path} holds no image.")
    if any(each.data.size > LARGEST_IMAGE for each in main):
        raise ValueError(f"{path} claims a shape of {main[0].data.shape}, which cannot be true.")
    return [replace(each, name="") if main == [each] else each for each in recordings]


def main_parts(recordings: list[Recording]) -> list[Recording]:
    """The images, or the PSF of a file that holds nothing else."""
    images, psfs = ([each for each in recordings if each.role == role] for role in ("image", "psf"))
    return images or psfs


def images_in(path: Path, axes: str | None = None) -> list[Recording]:
    if images := [each for each in read(path, axes) if each.role == "image"]:
        return images
    raise ValueError(f"{path} holds no image, but a PSF. Give it as --psf.")


def planes_in(folder: Path) -> Recording | None:
    try:
        return sequence.stacked([each for each in folder.iterdir() if each.is_file() and is_image(each)], images_in)
    except ValueError:  # taken singly, the file that cannot be read will be named
        return None


def _untidy(path: Path) -> list[Recording]:
    if not path.exists():
        raise ValueError("there is no such file.")
    if path.is_dir() and not is_store(path):
        if recording := planes_in(path):
            return [recording]
        raise ValueError("it is neither an OME-Zarr store nor a folder of numbered planes.")
    if not (name := "omezarr" if path.is_dir() else READERS.get(path.suffix.lower())):
        raise ValueError(f"its extension is none of {', '.join(READERS)}.")
    recordings: list[Recording] = module(name).read(path)
    return recordings
