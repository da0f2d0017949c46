"""The first run: the sample stack, deblurred in a window or into a folder."""

import os
import subprocess
import sys
from pathlib import Path

from .api import deblur
from .disk import atomically
from .io.recording import Recording
from .io.writing import write_tiff
from .samples import SPACING, widefield_stack
from .view import overview

# Qt aborts the process where it finds no display or lacks a system library, so another process tries first.
TRY_A_WINDOW = (
    "from qtpy import QtGui, QtWidgets; a = QtWidgets.QApplication([]); exit(not QtGui.QOpenGLContext().create())"
)


def window_can_open() -> bool:
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    return subprocess.run([sys.executable, "-c", TRY_A_WINDOW], capture_output=True, check=False).returncode == 0


def show() -> None:
    import napari

    viewer = napari.Viewer()
    viewer.open_sample("napari-probe", "widefield_stack")
    _, widget = viewer.window.add_plugin_dock_widget("napari-probe", "PROBE")
    widget.deblur.native.click()
    napari.run()


def write(folder: Path) -> list[str]:
    """Returns what to tell the user."""
    folder.mkdir(parents=True, exist_ok=True)
    stack = widefield_stack()[0][0]
    result = deblur(stack, spacing=SPACING)
    image, picture = folder / "cell_deblurred.ome.tif", folder / "cell_before_after.png"
    spacing = dict(zip("ZYX", SPACING, strict=True))
    with atomically(image) as partial:
        write_tiff(partial, [Recording((result.image,), "ZYX", "deblurred", spacing)])
    next(overview(stack, result, "ZYX", spacing)).save(picture)
    return [result.stop_reason, f"Wrote {image} and {picture}."]
