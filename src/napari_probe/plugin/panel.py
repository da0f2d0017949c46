"""The controls of the widget, their layout, and the state of the work that they show."""

from time import monotonic
from typing import Any

import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, Container, FileEdit, ProgressBar
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.notifications import show_error
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

from ..arrays import Array
from ..layers.source import Source
from ..results import Iteration
from .controls import Fold, button, form, layer_choice, note, say
from .form import Form, is_marker
from .inspector import Inspector
from .tasks import Tasks, time_left


class Panel(Container):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        self.viewer = viewer
        self.tasks, self.busy_with = Tasks(self.native), list[Image]()
        self._described: Image | None = None
        self.form, self.inspector = Form(viewer), Inspector()

        self.layer = layer_choice("Layer", "The blurry image.", viewer, is_input)
        self.deblur = button("Deblur", "Find the blur and remove it.")
        self.cancel = button("Cancel", "Stop, and keep the iterations that are finished.")
        self._began = monotonic()
        self.progress = ProgressBar(tooltip="How much of the work is done.")
        self.status, self.warnings = note(), note("#e0a020")
        self.channels = CheckBox(
            text="Also the layers that lie on it", tooltip="Deblur the other channels too, each with its own blur."
        )
        self.region = layer_choice(
            "Region",
            "Where to try the settings. Of a large region, the middle is taken.",
            viewer,
            is_marker,
            "what is on screen",
        )
        self.preview = button("Preview", "Deblur a small region, quickly.")
        self.reuse = CheckBox(text="Full run reuses the preview's PSF", tooltip="Skip the search for the blur.")
        self.distil = button("Distil PSF from beads", "Average the beads in the layer that is chosen as PSF.")
        self.load = button("Load…", "Load a settings file.")
        self.save = button("Save…", "Save these settings, for scripts and batches too.")
        self.folder = FileEdit(
            label="Images", mode=FileDialogMode.EXISTING_DIRECTORY, tooltip="The folder of files to deblur."
        )
        self.out_dir = FileEdit(
            label="Results",
            mode=FileDialogMode.EXISTING_DIRECTORY,
            tooltip="The folder for the results and their summary.",
        )
        self.same_psf = CheckBox(
            text="One PSF for all files", tooltip="Treat all files alike, so that they can be compared."
        )
        self.batch = button(
            "Run batch", "Run the folder with the present settings. Each file brings its own axes and voxel size."
        )
        self._lay_out()
        self.layer.changed.connect(self._describe_layer)
        self.cancel.clicked.connect(self._cancel)
        self.tasks.started.connect(self._started)
        self.tasks.progressed.connect(self._show_progress)
        self.tasks.ended.connect(self._ended)
        for event in (viewer.layers.events.inserted, viewer.layers.events.moved, viewer.layers.events.renamed):
            event.connect(self.list_layers)
        self._show_running(False)
        self._describe_layer()

    def _lay_out(self) -> None:
        f = self.form
        self.folds = {
            "results": Fold("Results", "Step through the iterations, and see the blur.", self.inspector.panel),
            "preview": Fold(
                "Preview", "Try the settings on a small region.", form(self.region, self.reuse, self.preview)
            ),
            "settings": Fold(
                "Settings",
                "Steer the method.",
                form(
                    f.axes,
                    f.blur,
                    f.restorer,
                    f.regularization,
                    f.iterations,
                    f.kernel_size,
                    f.psf_grid,
                    f.estimate_in,
                    f.repair,
                    (self.load, self.save),
                ),
            ),
            "optics": Fold(
                "Optics and PSF",
                "What you know of the microscope.",
                form(f.modality, f.na, f.wavelength_nm, f.immersion_index, f.specimen_index, f.psf, self.distil),
            ),
            "large": Fold(
                "Large images", "Memory, disk and clusters.", form(f.memory_limit, f.tile_size, f.out, f.scheduler)
            ),
            "batch": Fold(
                "Batch", "Deblur a whole folder.", form(self.folder, self.out_dir, self.same_psf, self.batch)
            ),
        }
        content, scroll = QWidget(), QScrollArea()
        column = QVBoxLayout(content)
        column.setContentsMargins(0, 0, 4, 0)
        column.setSpacing(2)
        for each in (self.status.native, self.warnings.native, *self.folds.values()):
            column.addWidget(each)
        column.addStretch()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.native.layout().addWidget(
            form(self.layer, f.spacing, self.channels, self.deblur, (self.progress, self.cancel))
        )
        self.native.layout().addWidget(scroll, 1)
        self.native.setMinimumWidth(310)
        self.margins = (6, 4, 4, 4)
        self.folds["results"].hide()
        for edit in (self.folder, self.out_dir):
            edit.choose_btn.text = "…"
            edit.choose_btn.tooltip = "Choose a folder."
            edit.line_edit.tooltip = edit.tooltip
            edit.line_edit.value = ""

    def list_layers(self, event: Any = None) -> None:
        for box in (self.layer, self.region, self.form.psf, self.form.estimate_in):
            box.reset_choices()
        self._describe_layer()

    def _describe_layer(self) -> None:
        layer = self.layer.value
        self.channels.native.setVisible(layer is not None and len(self.siblings(layer)) > 0)
        if layer is self._described:
            return
        if self._described is not None:
            self._described.events.disconnect(self._redescribe)
        self._described = layer
        if layer is not None:
            for event in (layer.events.scale, layer.events.units, layer.events.axis_labels, layer.events.data):
                event.connect(self._redescribe)
            self._redescribe()

    def _redescribe(self, event: Any = None) -> None:
        source = Source.of(self.layer.value)
        self.form.describe(source)
        guess = f"The layer does not name its axes, so they are taken as {self.form.axes.value}. See Settings."
        say(self.warnings, "" if source.labelled_axes else guess)

    def siblings(self, layer: Image) -> list[Image]:
        others = [
            each for each in self.viewer.layers if is_input(each) and each is not layer and "probe" not in each.metadata
        ]
        return [
            each
            for each in others
            if each.data.shape == layer.data.shape
            and np.array_equal(each.extent.world, layer.extent.world)
            and each is not self.form.psf.value
        ]

    def chosen(self) -> Image:
        if self.layer.value is None:
            raise ValueError("Open an image first.")
        return self.layer.value

    def use_psf(self, psf: Array, **keywords: Any) -> None:
        look = {
            "colormap": "inferno",
            "gamma": 0.5,
            "rgb": False,
            "metadata": {"probe": {"role": "kernel", "iteration": 1}},
        }
        self.form.psf.value = self.viewer.add_layer(Image(psf, **look, **keywords))

    def start(self, task: Any, layers: list[Image]) -> None:
        self.tasks.start(task)
        self.busy_with = layers

    def _cancel(self) -> None:
        self.tasks.cancel()

    def _started(self) -> None:
        say(self.status, "")
        say(self.warnings, "")
        self._show_progress(0, 1)
        self._show_running(True)

    def _show_progress(self, done: int, total: int) -> None:
        self.progress.max, self.progress.value = total, done
        self._began = self._began if done else monotonic()
        self.progress.native.setFormat(f"%p%{time_left(monotonic() - self._began, done / total)}")

    def _ended(self, sentence: str, failed: bool) -> None:
        self.busy_with = []
        self._show_running(False)
        self.inspector.refresh()
        if sentence:
            self.tell(sentence, failed)
        if sentence == self.inspector.reason.value:  # once is enough
            say(self.inspector.reason, "")

    def warn(self, iteration: Iteration) -> None:
        """Channels give the same warning with their own figures, and one of a kind is enough."""
        kinds = {
            sentence.partition(":")[0]: sentence
            for sentence in [*iteration.warnings, *self.warnings.value.splitlines()]
        }
        say(self.warnings, "\n".join(kinds.values()))

    def tell(self, sentence: str, failed: bool = False) -> None:
        say(self.status, sentence)
        if failed:
            show_error(sentence)

    def _show_running(self, running: bool) -> None:
        for each in (
            self.deblur,
            self.preview,
            self.distil,
            self.batch,
            self.inspector.resume,
            self.inspector.unexplained,
        ):
            each.enabled = not running
        self.cancel.native.setVisible(running)
        self.progress.native.setVisible(running)


def is_input(layer: Any) -> bool:
    ours = layer.metadata.get("probe", {})
    return isinstance(layer, Image) and (not ours or (ours.get("role") == "output" and "run" in ours))
