import os
from importlib import import_module
from pathlib import Path

import pytest
import scenes
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")

# pytest-qt would end the whole run on a machine without Qt's system libraries, so it is loaded only where it works.
try:
    import_module("qtpy.QtTest")
    import_module("qtpy.QtWidgets")
    pytest_plugins = ["pytestqt.plugin"]
except ImportError:
    if os.environ.get("PROBE_NEEDS_WINDOW"):
        raise

DATA = Path(os.environ.get("PROBE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    if not (DATA / "formats").is_dir():
        pytest.skip("needs the folder of public images; point PROBE_DATA at it")
    return DATA


@pytest.fixture
def plugin(npe2pm):
    npe2pm.register("napari-probe")


@pytest.fixture(scope="session")
def stack():
    image = scenes.blurred_spots()[0]
    image.flags.writeable = False
    return image


@pytest.fixture(scope="session")
def plane():
    image = scenes.blurred_spots((96, 112))[0]
    image.flags.writeable = False
    return image
