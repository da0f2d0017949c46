#!/usr/bin/env python3
"""Make the screenshots of the manual from the sample data. Needs a window: python docs/screenshots.py"""

import time
from pathlib import Path

import napari
from magicgui.widgets import PushButton
from PIL import Image
from qtpy.QtWidgets import QApplication

PICTURES = Path(__file__).parent / "pictures"


def settle() -> None:
    end = time.monotonic() + 0.5
    while time.monotonic() < end or not widget.deblur.enabled:
        QApplication.processEvents()
        time.sleep(0.01)


def press(button: PushButton) -> None:
    button.native.click()
    settle()


def shoot(name: str) -> None:
    settle()
    Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB").save(PICTURES / f"{name}.jpg", quality=88)


viewer = napari.Viewer()
viewer.window.resize(1200, 720)
widget = viewer.window.add_plugin_dock_widget("napari-probe", "PROBE")[1]
viewer.open_sample("napari-probe", "widefield_stack")
widget.folds["preview"].heading.click()
press(widget.preview)
shoot("preview")

viewer.layers.remove("cell preview")
widget.folds["preview"].heading.click()
press(widget.deblur)
shoot("result")

viewer.layers.clear()
viewer.theme = "light"
viewer.open_sample("napari-probe", "blurred_photograph")
widget.form.show({"restorer": "inverse", "regularization": 0.05, "iterations": 3})
widget.inspector.spectra.value = True
press(widget.deblur)
shoot("iterations")
viewer.theme = "dark"
viewer.close()
