"""The settings file that widget, script and command share: JSON with a version and the keywords of `deblur`."""

import json
import re
from dataclasses import asdict, fields
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..optics import MODALITIES, OPTICS_RANGES, Optics
from ..settings import NUMBERS, WHOLE_RANGES, Settings, check_names, choices_by_name, parse_numbers
from .psf_files import note_on, one_array, read_psf, write_array
from .writing import atomically

VERSION = 1
NOT_SAVED = ("out", "overwrite")  # they say where one run goes, and not how
NAMES = [each.name for each in fields(Settings) if each.name not in NOT_SAVED]
LARGEST_FILE = 10_000_000  # bytes


def load_settings(path: str | PathLike[str]) -> dict[str, Any]:
    """The options in a settings file, or in the record beside a batch result, as keywords for `deblur`.

    Raises
    ------
    ValueError
        Naming the file and what is wrong with it.
    """
    path = Path(path).expanduser()
    try:
        options = _options(_parsed(path))
        if "psf" in options:
            options["psf"], steps = read_psf(path.parent / str(options["psf"]))
            if options.get("spacing") and len(steps) == np.size(options["spacing"]):
                options.setdefault("psf_spacing", tuple(steps[axis] for axis in "ZYX" if axis in steps))
        Settings(**options)
    except (OSError, ValueError) as error:
        raise ValueError(f"The settings file {path} cannot be used: {error}") from error
    return options


def save_settings(path: str | PathLike[str], **options: Any) -> None:
    """Write keywords of `deblur` to a settings file. A `psf` goes into a NumPy file beside it, with its model."""
    path = Path(path).expanduser()
    text = json.dumps(as_json(options, path.parent), indent=2, ensure_ascii=False)
    with atomically(path) as partial:
        partial.write_text(text + "\n", "utf-8")


def as_json(options: dict[str, Any], folder: Path | None) -> dict[str, Any]:
    """The content of a settings file. The PSF is named after what it holds, and written to `folder` if there is one."""
    check_names(options, [*NAMES, *NOT_SAVED], "option")
    Settings(**options)
    content = {name: options[name] for name in NAMES if options.get(name) is not None}
    if "psf" in content:
        psf = one_array(content["psf"])
        held = repr(psf.shape).encode() + psf.tobytes() + note_on(psf, psf).encode()
        content["psf"] = f"psf-{sha256(held).hexdigest()[:10]}.npy"
        if folder:
            write_array(folder / content["psf"], psf)
    return {"version": VERSION} | json.loads(json.dumps(content, default=_plain))


def parse_text(text: str, name: str) -> Any:
    """The value of an option, or of a part of `Optics`, as people type it: "Light sheet" is "light-sheet"."""
    if name in (*NUMBERS, *OPTICS_RANGES):
        return parse_numbers(text.strip(), name)
    if name == "repair":
        return {"true": True, "false": False}.get(text.strip().lower(), text)
    choices = (choices_by_name() | {"modality": list(MODALITIES)}).get(name, [])
    return next((each for each in choices if _letters(each) == _letters(text)), text.strip())


def _letters(word: str) -> str:
    return re.sub(r"[\s_-]", "", word.lower())


def _plain(value: Any) -> Any:
    if isinstance(value, Optics):
        return {name: each for name, each in asdict(value).items() if each is not None}
    return np.asarray(value).tolist()


def _parsed(path: Path) -> Any:
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError("it is far too large to be one.")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise ValueError("it is not text in UTF-8 or UTF-16. Save it as UTF-8.") from error
    # Inside a list, a decimal comma would pass for a separator.
    for number, line in enumerate(text.splitlines(), 1):
        bare = re.sub(r'"(\\.|[^"\\])*"', '""', line)
        if re.search(r"(?<![\d.])0,\d|:\s*\d+,\d|^\s*\d+,\d|\d,\d+, ", bare):
            raise ValueError(f"line {number} has a decimal comma. Write a point, as in 0.13.")
    try:
        return json.loads(text, object_pairs_hook=_keyed)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not JSON: {error.msg.lower()} in line {error.lineno}, column {error.colno}."
        ) from error


def _keyed(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [re.sub(r"[\s-]+", "_", key.strip().lower()) for key, _ in pairs]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"it sets {twice[0]!r} twice.")
    return {key: value for key, (_, value) in zip(keys, pairs, strict=True)}


def _options(content: Any) -> dict[str, Any]:
    content = content.get("settings", content) if isinstance(content, dict) else None
    if not isinstance(content, dict):
        raise ValueError('it must hold one object, such as {"version": 1, "iterations": 2}.')
    check_names(content, ["version", *NAMES], "setting")
    if (version := content.pop("version", VERSION)) not in (VERSION, str(VERSION)):
        raise ValueError(f"it has version {version!r}, and this napari-probe reads version {VERSION}. Update it.")
    return {name: _value(name, value) for name, value in content.items() if value is not None}


def _value(name: str, value: Any) -> Any:
    if name == "optics":
        return [_value(name, each) for each in value] if isinstance(value, list) else _optics(value)
    if isinstance(value, list):
        return tuple(_value(name, each) for each in value)
    if isinstance(value, str):
        return parse_text(value, name)
    return int(value) if isinstance(value, float) and value.is_integer() and name in WHOLE_RANGES else value


def _optics(values: Any) -> Optics:
    if not isinstance(values, dict):
        raise ValueError(f'optics must be an object, such as {{"na": 1.4}}; got {values!r}.')
    check_names(values, [each.name for each in fields(Optics)], "part of optics")
    return Optics(
        **{name: parse_text(value, name) if isinstance(value, str) else value for name, value in values.items()}
    )
