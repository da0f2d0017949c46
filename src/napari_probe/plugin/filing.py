"""The buttons that deal with files and the clipboard."""

from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog

from ..io.psf_files import one_array, write_psf
from ..io.settings_file import NAMES, load_settings, save_settings
from ..optics import Optics
from . import work
from .panel import Panel


def load(panel: Panel) -> None:
    if path := QFileDialog.getOpenFileName(panel.native, "Load settings", "", "Settings (*.json)")[0]:
        options = load_settings(path)
        panel.form.show(dict.fromkeys(set(NAMES) - {"axes", "spacing", "optics"}) | options)
        panel.form.psf.value = None
        if "psf" in options:
            psf, steps = one_array(options["psf"]), options.get("psf_spacing") or options.get("spacing")
            scale = {"scale": (1, 1, *np.ravel(steps))[-psf.ndim :], "units": "um"} if steps else {}
            panel.use_psf(psf, name=f"{Path(path).stem} PSF", visible=False, **scale)
        panel.tell(f"Loaded {Path(path).name}.")


def save(panel: Panel) -> None:
    options = panel.form.options(panel.layer.value)
    if path := QFileDialog.getSaveFileName(panel.native, "Save settings", "settings.json", "Settings (*.json)")[0]:
        save_settings(path, **options)
        panel.tell(f"Saved {Path(path).name}.")


def save_psf(panel: Panel) -> None:
    layers, step, _ = panel.inspector.focus
    if path := QFileDialog.getSaveFileName(panel.native, "Save PSF", "psf.ome.tif", "OME-TIFF (*.tif)")[0]:
        write_psf(Path(path), step.iteration, step.axes)
        panel.tell(f"Saved the PSF of {layers.original.name} as {Path(path).name}.")


def copy_call(panel: Panel) -> None:
    calls = [layers.call for layers, _ in panel.inspector.shown]
    if clipboard := QApplication.clipboard():
        clipboard.setText("\n".join(["from napari_probe import Optics, deblur_layer", "", *calls, ""]))
    panel.tell("Copied. Paste it into napari's console, or into a script.")


def run_batch(panel: Panel) -> None:
    if not (panel.folder.line_edit.value and panel.out_dir.line_edit.value):
        raise ValueError("Choose a folder of images and a folder for the results.")
    options = {name: value for name, value in panel.form.options().items() if name not in ("axes", "spacing", "out")}
    typed = panel.form.typed_optics()  # the rest came with the layer, and each file brings its own
    options["optics"] = typed if typed != Optics() else None
    options["same_psf"] = panel.same_psf.value
    panel.start(
        partial(
            work.batch,
            Path(panel.folder.line_edit.value),
            Path(panel.out_dir.line_edit.value),
            options,
            panel.form.scheduler.value.strip(),
        ),
        [],
    )
