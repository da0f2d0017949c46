"""The PROBE widget."""

from functools import partial
from typing import Any

import napari
from magicgui.widgets import ComboBox, Container, Label, LineEdit, ProgressBar, PushButton
from napari.layers import Image
from napari.utils.notifications import show_error
from qtpy.QtCore import Qt

from ..layers.adding import RunLayers
from ..layers.drawing import Keywords, draw_run
from ..layers.source import Source
from .worker import Worker


class ProbeWidget(Container):
    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        self._viewer = napari_viewer
        self._worker: Worker | None = None
        self._run: RunLayers | None = None
        self.layer = ComboBox(label="Layer", choices=self._image_layers, tooltip="The blurry image.")
        self.axes = LineEdit(label="Axes", tooltip="A letter for each axis: Time, Channel, Z, Y, X, S for RGB.")
        self.spacing = LineEdit(label="Voxel (µm)", tooltip="The size of a voxel along Z, Y and X, if you know it.")
        self.spacing.native.setPlaceholderText("unknown")
        self.deblur = PushButton(text="Deblur", tooltip="Find the blur and remove it.")
        self.cancel = PushButton(text="Cancel", tooltip="Stop, and keep the iterations that are finished.")
        self.progress = ProgressBar()
        self.status = Label()
        self.status.native.setWordWrap(True)
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        form = Container(widgets=[self.layer, self.axes, self.spacing])
        super().__init__(widgets=[form, self.deblur, self.cancel, self.progress, self.status], labels=False)
        self._show_running(False)

        self.layer.changed.connect(self._describe_layer)
        self.deblur.clicked.connect(self._start)
        self.cancel.clicked.connect(self._stop)
        napari_viewer.layers.events.inserted.connect(self.reset_choices)
        napari_viewer.layers.events.removed.connect(self._forget_layer)
        self._describe_layer()

    def _image_layers(self, _: Any) -> list[tuple[str, Image]]:
        images = (layer for layer in self._viewer.layers if isinstance(layer, Image))
        return [(layer.name, layer) for layer in images if layer.metadata.get("probe", {}).get("role") != "kernel"]

    def _describe_layer(self) -> None:
        if self.layer.value is None:
            return
        source = Source.of(self.layer.value)
        self.axes.value = source.labelled_axes or "TCZYX"[-source.data.ndim :].replace("C", "T", source.data.ndim == 4)
        self.spacing.value = " ".join(f"{step:g}" for step in source.spacing(self.axes.value) or ())

    def _forget_layer(self, event: Any) -> None:
        self.reset_choices()
        if self._run and event.value is self._run.original:
            self._stop()

    def _start(self) -> None:
        try:
            if self.layer.value is None:
                raise ValueError("Open an image first.")
            spacing = tuple(map(float, self.spacing.value.split())) or None
        except ValueError as error:
            self._end(str(error), True)
            return
        self._run = RunLayers(self._viewer, self.layer.value)
        work = partial(draw_run, Source.of(self.layer.value), self._run.point, axes=self.axes.value, spacing=spacing)
        self._worker = Worker(work)
        self._worker.progressed.connect(self._show_progress)
        self._worker.yielded.connect(self._add)
        self._worker.ended.connect(self._end)
        self.native.destroyed.connect(self._worker.quit)
        self.status.value = ""
        self._show_running(True)
        self._worker.start()

    def _stop(self) -> None:
        if self._worker:
            self._worker.quit()

    def _show_progress(self, done: int, total: int) -> None:
        self.progress.max, self.progress.value = total, done

    def _add(self, layers: tuple[Keywords, Keywords]) -> None:
        if self._run and self._run.original in self._viewer.layers:
            self._run.add(*layers)
            self._viewer.fit_to_view()

    def _end(self, sentence: str, failed: bool) -> None:
        self._worker = self._run = None
        self._show_running(False)
        self.status.value = sentence
        if failed:
            show_error(sentence)

    def _show_running(self, running: bool) -> None:
        self.deblur.enabled, self.cancel.visible, self.progress.visible = not running, running, running
