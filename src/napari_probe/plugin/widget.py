"""The PROBE widget: what its buttons do to the viewer."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import PushButton
from napari.layers import Image

from ..errors import describe
from ..layers import boxes, probing
from ..layers.adding import RunLayers, voxel_in_view
from ..layers.drawing import Drawn, Keywords
from ..layers.source import Source
from ..optics import overridden
from ..results import Iteration
from . import filing, work
from .controls import say
from .form import psf_code_of, python_call
from .inspector import FLIP_KEY, Inspector, findings
from .panel import Panel

Reused = tuple[Iteration, Image]  # an iteration whose PSF a run starts from, and the layer that carries it


class ProbeWidget(Panel):
    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        # napari hands over a proxy, which would wrap each layer anew, so that no layer would be itself.
        super().__init__(getattr(napari_viewer, "__wrapped__", napari_viewer))
        self._extras: dict[str, Image] = {}  # the preview and the unexplained layer, of which there is one each
        self._previewed: tuple[Image, Iteration] | None = None
        self._actions: dict[PushButton, Callable[[], None]] = {
            self.deblur: self._deblur,
            self.preview: self._preview,
            self.distil: self._distil,
            self.inspector.resume: self._resume,
            self.inspector.unexplained: self._unexplained,
            self.inspector.save_psf: partial(filing.save_psf, self),
            self.inspector.copy: partial(filing.copy_call, self),
            self.load: partial(filing.load, self),
            self.save: partial(filing.save, self),
            self.batch: partial(filing.run_batch, self),
        }
        for pressed in self._actions:
            pressed.clicked.connect(partial(self._press, pressed), max_args=0)
        self.viewer.layers.events.removed.connect(self._forget_layer)
        self.viewer.bind_key(FLIP_KEY, partial(_flip, weakref.ref(self.inspector)), overwrite=True)

    def _press(self, button: PushButton) -> None:
        """An error becomes a message."""
        try:
            self._actions[button]()
        except (ValueError, OSError) as error:
            self.tell(describe(error), True)

    def _forget_layer(self, event: Any) -> None:
        if any(event.value is layer for layer in self.busy_with):
            self.tasks.cancel()
        if self._previewed and event.value in (self._previewed[0], self._extras.get("preview")):
            self._previewed = None
        self._extras = {kind: layer for kind, layer in self._extras.items() if layer is not event.value}
        self.inspector.forget(event.value)
        self.folds["results"].setVisible(bool(self.inspector.shown))
        self.list_layers()

    def _replace_extra(self, kind: str, keywords: Keywords | None = None) -> None:
        if (old := self._extras.pop(kind, None)) is not None:
            self.viewer.layers.remove(old)
        if keywords and all(layer in self.viewer.layers for layer in self.busy_with):
            self._extras[kind] = self.viewer.add_layer(Image(**keywords))

    def _deblur(self) -> None:
        layer = self.chosen()
        starts: dict[Image, Reused | None] = dict.fromkeys([layer, *self.siblings(layer) * self.channels.value])
        if self.reuse.value and self._previewed and self._previewed[0] is layer:
            starts[layer] = self._previewed[1], self._extras["preview"]
        self._start_run(starts, False)

    def _resume(self) -> None:
        self._start_run({layers.original: (step.iteration, step.output) for layers, step in self.inspector.shown}, True)

    def _start_run(self, starts: dict[Image, Reused | None], goes_on: bool) -> None:
        run, orders = [RunLayers(self.viewer, layer, column) for column, layer in enumerate(starts)], []
        for layers, reused in zip(run, starts.values(), strict=True):
            layer, source = layers.original, Source.of(layers.original)
            options, psf_code = self._options_for(layer, source, layers.column), ""
            if reused:
                options = probing.reusing(reused[0], options)
                psf_code = psf_code_of(reused[1])
            elif self.form.psf.value is not None:
                psf_code = self.form.chosen_psf()[2]
            layers.call = python_call(layer, options, psf_code)
            after = reused[0].number if reused and goes_on else 0
            add, end = partial(self._add, run, layers), partial(setattr, layers, "reason")
            orders.append(
                work.Order(source, voxel_in_view(self.viewer, layer), options, layers.column, after, add, end)
            )
        self.start(partial(work.deblur, orders, self.form.scheduler.value.strip()), list(starts))

    def _options_for(self, layer: Image, source: Source, index: int) -> dict[str, Any]:
        """Another layer than the chosen one has its own wavelength and store, and its own geometry if that differs."""
        options, chosen = self.form.options(layer), self.layer.value
        if layer is not chosen:
            is_alike = chosen is not None and layer in self.siblings(chosen)
            if not is_alike:
                options |= source.options()
            elif source.optics:
                options["optics"] = overridden(source.optics, replace(self.form.typed_optics(), wavelength_nm=None))
        if index and "out" in options:
            options["out"] = str(Path(options["out"]).with_name(f"{index + 1}_{Path(options['out']).name}"))
        return {"axes": None, "spacing": None, "optics": None} | options

    def _add(self, run: list[RunLayers], layers: RunLayers, drawn: Drawn) -> None:
        if layers.original not in self.viewer.layers:
            return
        sees_all = boxes.sees_all(self.viewer, layers.original)
        if not any(each.steps for each in run):
            self.inspector.begin(run)
            self._replace_extra("unexplained")
            if preview := self._extras.get("preview"):
                preview.visible = False
        layers.add(drawn)
        self.warn(drawn.iteration)
        self.inspector.refresh(newest=True)
        self.folds["results"].show()
        self.folds["results"].heading.setChecked(True)
        if sees_all:
            self.viewer.fit_to_view()

    def _preview(self) -> None:
        layer = self.chosen()
        options = self._options_for(layer, Source.of(layer), 0)
        box = boxes.marked(self.viewer, layer, self.region.value)
        axes = self.form.axes.value.upper()
        box = boxes.limited(self.viewer, layer, box, axes, probing.PREVIEW_SIDES[max(2, len(set(axes) & set("ZYX")))])

        def show(drawn: Drawn) -> None:
            self._replace_extra("preview", drawn.output)
            self._previewed = (layer, drawn.iteration) if "preview" in self._extras else None
            say(self.status, "Preview: " + " ".join(map(findings, drawn.iteration.reports)))
            self.warn(drawn.iteration)

        self.start(partial(work.preview, Source.of(layer), box, options, show), [layer])

    def _unexplained(self) -> None:
        layers, step, _ = self.inspector.focus
        layer, show = layers.original, partial(self._replace_extra, "unexplained")
        box = boxes.limited(
            self.viewer, layer, boxes.marked(self.viewer, step.output, None), step.axes, probing.UNEXPLAINED_SIDES
        )
        self.start(partial(work.unexplained, Source.of(layer), box, step.iteration, step.axes, show), [layer])

    def _distil(self) -> None:
        if (beads := self.form.psf.value) is None:
            raise ValueError("Choose a layer of beads as the PSF first.")
        source = Source.of(beads)
        show = partial(
            self.use_psf, name=f"{beads.name} PSF", scale=source.placement["scale"], units=source.placement["units"]
        )
        self.start(partial(work.distil, source, show), [beads])


def _flip(inspector: "weakref.ref[Inspector]", viewer: Any) -> None:
    """The viewer holds its keys for good, and must not keep a closed widget alive."""
    if alive := inspector():
        alive.flip_layers()
