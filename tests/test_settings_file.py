import json
from pathlib import Path

import numpy as np
import pytest
from scenes import gaussian

from napari_probe import Optics, load_settings, save_settings
from napari_probe.settings import parse_numbers

OPTIONS = {
    "spacing": (0.3, 0.13, 0.13),
    "restorer": "tv",
    "regularization": 0.02,
    "iterations": 2,
    "optics": Optics(na=1.4),
}
VERSION_1 = Path(__file__).parent / "formats" / "settings_1.json"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "settings.json").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "settings.json")

    return load


def test_version_1_opens():
    assert load_settings(VERSION_1) == OPTIONS


def test_what_is_saved_is_loaded(tmp_path):
    options = OPTIONS | {
        "estimate_in": ((0, 9), (4, 80), (4, 80)),
        "optics": [Optics(na=1.4), Optics(wavelength_nm=600)],
    }
    save_settings(tmp_path / "a.json", psf=gaussian(1, 2, 2), **options)
    loaded = load_settings(tmp_path / "a.json")
    np.testing.assert_array_equal(loaded.pop("psf"), gaussian(1, 2, 2))
    assert loaded == options


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_as_windows_saves_it(load, encoding):
    assert load(VERSION_1.read_text().replace("\n", "\r\n"), encoding) == OPTIONS


def test_as_people_type_it(load):
    assert load(VERSION_1.read_text().upper()) == OPTIONS
    assert load(VERSION_1.read_text().replace("0.02", '"0,02"').replace(": 2", ": 2.0")) == OPTIONS
    assert load(json.dumps({"tile_size": [10, 100, 100]}, separators=(",", ":"))) == {"tile_size": (10, 100, 100)}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.02", "0,02", "line 5 has a decimal comma"),
        ("0.3, 0.13, 0.13", "1,5, 1,2, 1,2", "decimal comma"),
        ("restorer", "restorrer", "'restorrer'.*Did you mean 'restorer'"),
        ('"na"', '"nna"', "Did you mean 'na'"),
        ('"version": 1', '"version": 2', "version 2"),
        ('"iterations"', '"Restorer"', "twice"),
        ('"tv"', "tv", "line 4"),
        ("0.02", "-1", "regularization"),
    ],
)
def test_a_mistake_is_named(load, old, new, cause):
    with pytest.raises(ValueError, match=f"settings.json.*{cause}"):
        load(VERSION_1.read_text().replace(old, new))


@pytest.mark.parametrize(
    "text", ["0.3,0.13,0.13", "0.3, 0.13, 0.13", "0,3 0,13 0,13", "0,3; 0,13; 0,13", "0.3 x 0.13 x 0.13"]
)
def test_typed_lists(text):
    assert parse_numbers(text, "spacing") == (0.3, 0.13, 0.13)


def test_an_ambiguous_comma_is_not_guessed():
    assert (parse_numbers("64,64", "tile_size"), parse_numbers("1,4", "na")) == ((64, 64), 1.4)
    with pytest.raises(ValueError, match="one number or two"):
        parse_numbers("1,5", "spacing")


def test_a_record_of_format_1_opens():
    assert load_settings(VERSION_1.with_name("record_1.json"))["restorer"] == "wiener"
