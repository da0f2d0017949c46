"""The JSON record beside each result. It is written last, so a result with a record is finished."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..io.recording import Recording
from ..io.writing import atomically
from ..request import METHOD
from ..results import Result

FORMAT = 1
SUFFIX = "_probe"
LONGEST_NAME = 150  # bytes; with suffixes, most file systems take 255

Record = dict[str, Any]


def is_result(path: Path) -> bool:
    name, _, rest = path.name.rpartition(".ome.")
    return name.endswith(SUFFIX) and rest in ("tif", "zarr") and path.with_name(f"{name}.json").is_file()


def result_name(path: Path, series: str, out_dir: Path, taken: Iterable[str]) -> str:
    """The input's own name if that is free or already this input's, and else with a mark of where it is from."""
    has_extension = path.is_file() or path.suffix.lower() == ".zarr"
    stem = re.sub(r"(?i)(\.ome)?\.\w+$", "", path.name) if has_extension else path.name
    stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", f"{stem}_{series}" if series else stem).lstrip(".")
    stem = stem.encode(errors="replace")[:LONGEST_NAME].decode(errors="ignore")
    plain, marked = stem + SUFFIX, f"{stem}_{digest([str(path), series])[:6]}{SUFFIX}"
    owner = read_record(out_dir, plain)
    is_free = owner is None or (owner["input"]["path"], owner["input"]["series"]) == (str(path), series)
    is_taken = plain.casefold() in map(str.casefold, taken)
    return plain if is_free and not is_taken and not read_record(out_dir, marked) else marked


def digest(content: Any) -> str:
    return sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def stamp(paths: Iterable[Path]) -> list[int]:
    """Changes when these files or stores do."""
    files = (each for path in paths for each in (path.rglob("*") if path.is_dir() else [path]))
    facts = [each.stat() for each in files if each.is_file()]
    return [sum(each.st_size for each in facts), max((each.st_mtime_ns for each in facts), default=0)]


def read_record(out_dir: Path, name: str) -> Record | None:
    try:
        record = json.loads((out_dir / f"{name}.json").read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and {"input", "output", "identity"} <= record.keys() else None


def write_record(out_dir: Path, name: str, record: Record) -> None:
    with atomically(out_dir / f"{name}.json") as partial:
        partial.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n", "utf-8")


def describe(path: Path, recording: Recording, result: Result, **more: Any) -> Record:
    iterations = [{"number": each.number, "channels": list(map(asdict, each.reports))} for each in result.iterations]
    return {
        "format": FORMAT,
        "napari_probe": version("napari-probe"),
        "method": METHOD,
        "input": {
            "path": str(path),
            "series": recording.name,
            "shape": list(map(int, recording.data.shape)),
            "dtype": str(recording.data.dtype),
            "axes": recording.axes,
            "spacing_um": dict(recording.spacing),
            "channels": list(recording.channels),
            "modality": recording.modality,
        },
        **more,
        "stop_reason": result.stop_reason,
        "iterations": json.loads(json.dumps(iterations), parse_constant=lambda _: None),  # JSON has no infinity
    }
