"""A real napari window. Where none can open these tests skip, unless PROBE_NEEDS_WINDOW is set."""

import os
import threading

import pytest

from napari_probe.demo import window_can_open


@pytest.fixture(scope="session", autouse=True)
def _display():
    """This scope and autouse put it ahead of pytest-qt's `qapp`, which aborts Python where there is no display."""
    if not window_can_open():
        (pytest.fail if os.environ.get("PROBE_NEEDS_WINDOW") else pytest.skip)("no window can open; try xvfb-run")


@pytest.fixture
def viewer(request):
    qtbot = request.getfixturevalue("qtbot")
    # napari's fixture fails a test that leaks a viewer or a widget.
    viewer = request.getfixturevalue("make_napari_viewer")(show=True, strict_qt=True)
    yield viewer
    qtbot.waitUntil(
        lambda: not any(thread.name.startswith("probe") for thread in threading.enumerate()), timeout=30_000
    )


@pytest.fixture
def widget(viewer, plugin):
    return viewer.window.add_plugin_dock_widget("napari-probe", "PROBE")[1]


@pytest.fixture
def press(widget, qtbot):
    """Click a button, and wait for the work that it starts."""

    def press(button):
        button.native.click()
        qtbot.waitUntil(lambda: widget.deblur.enabled, timeout=120_000)

    return press
