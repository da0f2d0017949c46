"""The PROBE widget: its layout, and what each button starts."""

import weakref
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, Container, FileEdit, ProgressBar
from napari.layers import Image
from napari.utils.notifications import show_error
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QFrame, QScrollArea, QVBoxLayout, QWidget

from ..arrays import Array
from ..errors import describe
from ..io.psf_files import write_psf
from ..io.settings_file import NAMES, load_settings, save_settings
from ..layers import boxes, probing
from ..layers.adding import RunLayers, voxel_in_view
from ..layers.drawing import Drawn, Keywords
from ..layers.source import Source
from ..results import Iteration
from . import work
from .controls import Fold, button, form, layer_choice, note, say
from .form import Form, is_marker, layer_code, python_call
from .inspector import FLIP_KEY, Inspector, findings
from .tasks import Tasks

Reused = tuple[Iteration, Image]  # an iteration whose PSF a run starts from, and the layer that carries it


def action(method: Callable[["ProbeWidget"], None]) -> Callable[["ProbeWidget"], None]:
    """What a button does. An error becomes a message."""

    @wraps(method)
    def guarded(self: "ProbeWidget") -> None:
        try:
            method(self)
        except (ValueError, OSError) as error:
            self._tell(describe(error), True)

    return guarded


class ProbeWidget(Container):
    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__(labels=False)
        # napari hands over a proxy, which would wrap each layer anew, so that no layer would be itself.
        self._viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._tasks, self._busy_with = Tasks(self.native), list[Image]()
        self._extras: dict[str, Image] = {}  # the preview and the unexplained layer, of which there is one each
        self._previewed: tuple[Image, Iteration] | None = None
        self._described: Image | None = None
        self.form, self.inspector = Form(viewer), Inspector()

        self.layer = layer_choice("Layer", "The blurry image.", viewer, _is_input)
        self.deblur = button("Deblur", "Find the blur and remove it.")
        self.cancel = button("Cancel", "Stop, and keep the iterations that are finished.")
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
        self.load, self.save = (
            button("Load…", "Load a settings file."),
            button("Save…", "Save these settings, for scripts and batches too."),
        )
        self.folder = FileEdit(label="Images", mode="d", tooltip="The folder of files to deblur.")
        self.out_dir = FileEdit(label="Results", mode="d", tooltip="The folder for the results and their summary.")
        self.same_psf = CheckBox(
            text="One PSF for all files", tooltip="Treat all files alike, so that they can be compared."
        )
        self.batch = button(
            "Run batch", "Run the folder with the present settings. Each file brings its own axes and voxel size."
        )
        self._lay_out()
        self._connect()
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
                    (self.load, self.save),
                ),
            ),
            "optics": Fold(
                "Optics and PSF",
                "What you know of the microscope.",
                form(f.na, f.wavelength_nm, f.immersion_index, f.psf, self.distil),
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
            edit.choose_btn.text, edit.choose_btn.tooltip, edit.line_edit.tooltip = (
                "…",
                "Choose a folder.",
                edit.tooltip,
            )
            edit.line_edit.value = ""

    def _connect(self) -> None:
        inspector, layers, widget = self.inspector, self._viewer.layers, weakref.ref(self)
        presses = {
            self.deblur: self._deblur,
            self.cancel: self._cancel,
            self.preview: self._preview,
            self.distil: self._distil,
        }
        presses |= {
            self.load: self._load,
            self.save: self._save,
            self.batch: self._batch,
            inspector.resume: self._resume,
        }
        presses |= {
            inspector.unexplained: self._unexplained,
            inspector.save_psf: self._save_psf,
            inspector.copy: self._copy,
        }
        for pressed, method in presses.items():
            pressed.clicked.connect(method, max_args=0)
        self.layer.changed.connect(self._describe_layer)
        self._tasks.started.connect(self._started)
        self._tasks.progressed.connect(self._show_progress)
        self._tasks.ended.connect(self._ended)
        for event in (layers.events.inserted, layers.events.moved, layers.events.renamed):
            event.connect(self._list_layers)
        layers.events.removed.connect(self._forget_layer)
        self._viewer.bind_key(
            FLIP_KEY, lambda _: (alive := widget()) is not None and alive.inspector.flip_layers(), overwrite=True
        )

    # The layers

    def _list_layers(self, event: Any = None) -> None:
        for box in (self.layer, self.region, self.form.psf, self.form.estimate_in):
            box.reset_choices()
        self._describe_layer()

    def _forget_layer(self, event: Any) -> None:
        if any(event.value is layer for layer in self._busy_with):
            self._cancel()
        if self._previewed and event.value in (self._previewed[0], self._extras.get("preview")):
            self._previewed = None
        self._extras = {kind: layer for kind, layer in self._extras.items() if layer is not event.value}
        self.inspector.forget(event.value)
        self.folds["results"].setVisible(bool(self.inspector.shown))
        self._list_layers()

    def _describe_layer(self) -> None:
        layer = self.layer.value
        self.channels.native.setVisible(layer is not None and len(self._siblings(layer)) > 0)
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

    def _siblings(self, layer: Image) -> list[Image]:
        others = [
            each
            for each in self._viewer.layers
            if _is_input(each) and each is not layer and "probe" not in each.metadata
        ]
        return [
            each
            for each in others
            if each.data.shape == layer.data.shape
            and np.array_equal(each.extent.world, layer.extent.world)
            and each is not self.form.psf.value
        ]

    def _chosen(self) -> Image:
        if self.layer.value is None:
            raise ValueError("Open an image first.")
        return self.layer.value

    def _replace_extra(self, kind: str, keywords: Keywords | None = None) -> None:
        if (old := self._extras.pop(kind, None)) is not None:
            self._viewer.layers.remove(old)
        if keywords and all(layer in self._viewer.layers for layer in self._busy_with):
            self._extras[kind] = self._viewer.add_layer(Image(**keywords))

    # Runs

    @action
    def _deblur(self) -> None:
        layer = self._chosen()
        starts: dict[Image, Reused | None] = dict.fromkeys([layer, *self._siblings(layer) * self.channels.value])
        if self.reuse.value and self._previewed and self._previewed[0] is layer:
            starts[layer] = self._previewed[1], self._extras["preview"]
        self._start_run(starts, False)

    @action
    def _resume(self) -> None:
        self._start_run({layers.original: (step.iteration, step.output) for layers, step in self.inspector.shown}, True)

    def _start_run(self, starts: dict[Image, Reused | None], goes_on: bool) -> None:
        run, orders = [RunLayers(self._viewer, layer, column) for column, layer in enumerate(starts)], []
        for layers, reused in zip(run, starts.values(), strict=True):
            layer, source = layers.original, Source.of(layers.original)
            options, psf_code = self._options_for(layer, source, layers.column), ""
            if reused:
                options, psf_code = (
                    probing.reusing(reused[0], options),
                    f"{layer_code(reused[1])}.metadata['probe']['psf']",
                )
            elif self.form.psf.value is not None:
                psf_code = f"{layer_code(self.form.psf.value)}.data"
            layers.call = python_call(layer, options, psf_code)
            after = reused[0].number if reused and goes_on else 0
            add, end = partial(self._add, run, layers), partial(setattr, layers, "reason")
            orders.append(
                work.Order(source, voxel_in_view(self._viewer, layer), options, layers.column, after, add, end)
            )
        self._start(partial(work.deblur, orders, self.form.scheduler.value.strip()), list(starts))

    def _options_for(self, layer: Image, source: Source, index: int) -> dict[str, Any]:
        """Another layer than the chosen one has its own wavelength and store, and its own geometry if that differs."""
        options, chosen = self.form.options(layer), self.layer.value
        if layer is not chosen:
            is_alike = chosen is not None and layer in self._siblings(chosen)
            options |= ({"optics": source.optics} if source.optics else {}) if is_alike else source.options()
        if index and "out" in options:
            options["out"] = str(Path(options["out"]).with_name(f"{index + 1}_{Path(options['out']).name}"))
        return {"axes": None, "spacing": None, "optics": None} | options

    def _add(self, run: list[RunLayers], layers: RunLayers, drawn: Drawn) -> None:
        if layers.original not in self._viewer.layers:
            return
        sees_all = boxes.sees_all(self._viewer, layers.original)
        if not any(each.steps for each in run):
            self.inspector.begin(run)
            self._replace_extra("unexplained")
            if preview := self._extras.get("preview"):
                preview.visible = False
        layers.add(drawn)
        self._warn(drawn.iteration)
        self.inspector.refresh(newest=True)
        self.folds["results"].show()
        self.folds["results"].heading.setChecked(True)
        if sees_all:
            self._viewer.fit_to_view()

    @action
    def _preview(self) -> None:
        layer = self._chosen()
        options, box = (
            self._options_for(layer, Source.of(layer), 0),
            boxes.marked(self._viewer, layer, self.region.value),
        )
        axes = self.form.axes.value.upper()
        box = boxes.limited(self._viewer, layer, box, axes, probing.PREVIEW_SIDES[max(2, len(set(axes) & set("ZYX")))])

        def show(drawn: Drawn) -> None:
            self._replace_extra("preview", drawn.output)
            self._previewed = (layer, drawn.iteration) if "preview" in self._extras else None
            say(self.status, "Preview: " + " ".join(map(findings, drawn.iteration.reports)))
            self._warn(drawn.iteration)

        self._start(partial(work.preview, Source.of(layer), box, options, show), [layer])

    @action
    def _unexplained(self) -> None:
        layers, step, _ = self.inspector.focus
        layer, show = layers.original, partial(self._replace_extra, "unexplained")
        box = boxes.limited(
            self._viewer, layer, boxes.marked(self._viewer, step.output, None), step.axes, probing.UNEXPLAINED_SIDES
        )
        self._start(partial(work.unexplained, Source.of(layer), box, step.iteration, step.axes, show), [layer])

    @action
    def _distil(self) -> None:
        if (beads := self.form.psf.value) is None:
            raise ValueError("Choose a layer of beads as the PSF first.")
        source = Source.of(beads)
        show = partial(
            self._use_psf, name=f"{beads.name} PSF", scale=source.placement["scale"], units=source.placement["units"]
        )
        self._start(partial(work.distil, source, show), [beads])

    def _use_psf(self, psf: Array, **keywords: Any) -> None:
        look = {
            "colormap": "inferno",
            "gamma": 0.5,
            "rgb": False,
            "metadata": {"probe": {"role": "kernel", "iteration": 1}},
        }
        self.form.psf.value = self._viewer.add_layer(Image(psf, **look, **keywords))

    @action
    def _batch(self) -> None:
        if not (self.folder.line_edit.value and self.out_dir.line_edit.value):
            raise ValueError("Choose a folder of images and a folder for the results.")
        options = {name: value for name, value in self.form.options().items() if name not in ("axes", "spacing", "out")}
        if self.layer.value is not None and options.get("optics") == Source.of(self.layer.value).optics:
            options.pop("optics", None)  # they came with the layer, and each file brings its own
        options["same_psf"] = self.same_psf.value
        self._start(
            partial(work.batch, self.folder.value, self.out_dir.value, options, self.form.scheduler.value.strip()), []
        )

    # Files and the clipboard

    @action
    def _load(self) -> None:
        if path := QFileDialog.getOpenFileName(self.native, "Load settings", "", "Settings (*.json)")[0]:
            options = load_settings(path)
            self.form.show(dict.fromkeys(set(NAMES) - {"axes", "spacing", "optics"}) | options)
            self.form.psf.value = None
            if "psf" in options:
                psf, steps = np.asarray(options["psf"]), options.get("psf_spacing") or options.get("spacing")
                scale = {"scale": (1, 1, *np.ravel(steps))[-psf.ndim :], "units": "um"} if steps else {}
                self._use_psf(psf, name=f"{Path(path).stem} PSF", visible=False, **scale)
            self._tell(f"Loaded {Path(path).name}.")

    @action
    def _save(self) -> None:
        options = self.form.options(self.layer.value)
        if path := QFileDialog.getSaveFileName(self.native, "Save settings", "settings.json", "Settings (*.json)")[0]:
            save_settings(path, **options)
            self._tell(f"Saved {Path(path).name}.")

    @action
    def _save_psf(self) -> None:
        layers, step, _ = self.inspector.focus
        if path := QFileDialog.getSaveFileName(self.native, "Save PSF", "psf.ome.tif", "OME-TIFF (*.tif)")[0]:
            write_psf(Path(path), step.iteration, step.axes)
            self._tell(f"Saved the PSF of {layers.original.name} as {Path(path).name}.")

    @action
    def _copy(self) -> None:
        calls = [layers.call for layers, _ in self.inspector.shown]
        if clipboard := QApplication.clipboard():
            clipboard.setText("\n".join(["from napari_probe import Optics, deblur_layer", "", *calls, ""]))
        self._tell("Copied. Paste it into napari's console, or into a script.")

    # The state of the work

    def _start(self, task: Any, layers: list[Image]) -> None:
        self._tasks.start(task)
        self._busy_with = layers

    def _cancel(self) -> None:
        self._tasks.cancel()

    def _started(self) -> None:
        say(self.status, "")
        say(self.warnings, "")
        self._show_progress(0, 1)
        self._show_running(True)

    def _show_progress(self, done: int, total: int) -> None:
        self.progress.max, self.progress.value = total, done

    def _ended(self, sentence: str, failed: bool) -> None:
        self._busy_with = []
        self._show_running(False)
        self.inspector.refresh()
        if sentence:
            self._tell(sentence, failed)
        if sentence == self.inspector.reason.value:  # once is enough
            say(self.inspector.reason, "")

    def _warn(self, iteration: Iteration) -> None:
        """Channels give the same warning with their own figures, and one of a kind is enough."""
        kinds = {
            sentence.partition(":")[0]: sentence
            for sentence in [*iteration.warnings, *self.warnings.value.splitlines()]
        }
        say(self.warnings, "\n".join(kinds.values()))

    def _tell(self, sentence: str, failed: bool = False) -> None:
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


def _is_input(layer: Any) -> bool:
    ours = layer.metadata.get("probe", {})
    return isinstance(layer, Image) and (not ours or (ours.get("role") == "output" and "run" in ours))
