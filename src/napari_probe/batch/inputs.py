"""From files, folders and patterns to the list of things to read."""

import glob
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from ..io.reading import is_image, is_store, planes_in
from ..io.sequence import natural
from .records import is_result

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]


def find_inputs(paths: Paths, out_dir: Path) -> list[Path]:
    """What is named outright stays in the list even if it cannot be read, so that it is reported."""
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | PathLike) else paths:
        path = Path(given).expanduser()
        if path.exists():
            found += list(_within(path, out_dir)) if path.is_dir() and not is_store(path) else [path]
            continue
        matches = sorted(map(Path, glob.glob(str(path), recursive=True)), key=natural)  # noqa: PTH207
        found += [each for match in matches for each in _candidates(match, out_dir)] or [path]
    if not found:
        raise ValueError(f"There is no image in {paths}.")
    return list(dict.fromkeys(path.resolve() for path in found))


def _within(folder: Path, out_dir: Path) -> Iterator[Path]:
    is_stack = planes_in(folder) is not None
    if is_stack:
        yield folder
    for child in sorted(folder.iterdir(), key=natural):
        if child.is_dir() or not is_stack:
            yield from _candidates(child, out_dir)


def _candidates(path: Path, out_dir: Path) -> Iterator[Path]:
    if any(is_store(parent) for parent in path.parents):
        return
    if is_image(path):
        yield from [] if is_result(path) else [path]
    elif path.is_dir() and not (path.name.startswith(".") or path.is_symlink() or path.resolve() == out_dir):
        yield from _within(path, out_dir)
