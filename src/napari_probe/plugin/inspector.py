"""The panel that steps through the iterations of a run, and shows their blur and figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox

from ..arrays import Array, transfer
from ..layers.adding import RunLayers, Step
from ..psf.kernels import fwhm
from ..results import Iteration, Report
from ..theory import oracle_residual
from ..view import kernel_sections
from .controls import button, choice, form, note, say
from .plots import Charts, Curve, Pictures

FLIP_KEY = "G"
FIGURES = {"residual_width_px": "Residual", "resolution_px": "Resolution", "noise": "Noise"}
BLURS = {"sted": "STED blur", "measured": "The given PSF", "none": "No blur", "freeform": "Free-form blur"}


class Inspector:
    """A *run* here is one press of a button: a `RunLayers` for each layer that was deblurred."""

    def __init__(self) -> None:
        self.runs: list[list[RunLayers]] = []
        self._is_refreshing = False
        self.run = choice(
            "Run",
            "Earlier runs leave one layer each in the list. Pick one to get all its layers back.",
            lambda _: self._runs(),
        )
        self.iteration = choice(
            "Iteration", "Show this output, with the kernel that it removed.", lambda _: self._iterations()
        )
        self.channel = choice(
            "Channel", "The channel whose blur and figures are shown below.", lambda _: self._channels()
        )
        self.flip = button(f"Before / after ({FLIP_KEY})", "Flip between input and output, at matched contrast.")
        self.keep = button("Keep only this", "Delete the other iterations of this run.")
        self.resume = button("Continue from here", "Run again from the blur found so far, with the present settings.")
        self.unexplained = button(
            "Unexplained", "Add a layer of input minus re-blurred output. Ideally it is plain noise."
        )
        self.save_psf = button("Save PSF…", "Save the blur that was found, to use it on other images.")
        self.copy = button("Copy Python call", "Copy the lines of a script that repeat this run.")
        self.spectra = CheckBox(
            text="Compare with the theory", tooltip="Plot how much of each frequency the residual kernels pass."
        )
        self.findings, self.reason = note(), note()
        self.pictures = Pictures(
            96, "All the blur removed so far, and what this iteration added. Red is positive, blue negative."
        )
        self.charts = Charts(
            86, "By iteration: the width of the residual kernel, the finest period above the noise, and the grain."
        )
        self.transfers = Charts(
            120, "Solid: what each kernel passes along X. Dashed: what the paper's oracle would find."
        )
        buttons = (self.flip, self.keep), (self.resume, self.unexplained), (self.save_psf, self.copy)
        self.panel = form(
            self.run,
            self.iteration,
            self.channel,
            self.findings,
            self.pictures,
            self.charts,
            self.reason,
            self.spectra,
            self.transfers,
            *buttons,
        )
        self.run.changed.connect(self._pick_run)
        self.iteration.changed.connect(self._pick_iteration)
        self.channel.changed.connect(self._draw)
        self.spectra.changed.connect(self._draw)
        self.flip.clicked.connect(self.flip_layers)
        self.keep.clicked.connect(self._keep)

    @property
    def shown(self) -> list[tuple[RunLayers, Step]]:
        return [(layers, layers.shown) for layers in self._current if layers.shown]

    @property
    def focus(self) -> tuple[RunLayers, Step, int]:
        """The layer, iteration and channel whose figures are shown."""
        if self.channel.value is None:
            raise ValueError("There is no result yet.")
        at, channel = self.channel.value
        return *self.shown[at], channel

    def begin(self, run: list[RunLayers]) -> None:
        self._fold_rivals(run)
        self.runs.append(run)

    def forget(self, layer: Any) -> None:
        for run in self.runs:
            for layers in run:
                layers.forget(layer)
        self.runs = [kept for run in self.runs if (kept := [each for each in run if each.original is not layer])]
        self.refresh()

    def refresh(self, newest: bool = False) -> None:
        self._is_refreshing = True
        self.run.reset_choices()
        if newest and self.run.choices:
            self.run.value = self.run.choices[-1]
        self.iteration.reset_choices()
        self.channel.reset_choices()
        if self.shown:
            self.iteration.value = max(step.iteration.number for _, step in self.shown)
        self._is_refreshing = False
        self._draw()

    def flip_layers(self) -> None:
        for layers, _ in self.shown:
            layers.flip()

    @property
    def _current(self) -> list[RunLayers]:
        return next((run for run in self.runs if id(run[0]) == self.run.value), []) if self.runs else []

    def _runs(self) -> list[tuple[str, int]]:
        names = (", ".join(each.name for each in run) for run in self.runs)
        return [
            (f"{at + 1}. {name}", id(run[0]))
            for at, (name, run) in enumerate(zip(names, self.runs, strict=True))
            if any(each.steps for each in run)
        ]

    def _iterations(self) -> list[int]:
        return sorted({step.iteration.number for layers in self._current for step in layers.steps})

    def _channels(self) -> list[tuple[str, tuple[int, int]]]:
        return [
            (layers.original.name + f", channel {channel}" * ("C" in step.axes), (at, channel))
            for at, (layers, step) in enumerate(self.shown)
            for channel in range(len(step.iteration.reports))
        ]

    def _fold_rivals(self, run: list[RunLayers]) -> None:
        for layers in [each for other in self.runs if other is not run for each in other]:
            if any(layers.original is each.original for each in run):
                layers.fold()

    def _pick_run(self) -> None:
        if not self._is_refreshing:
            self._fold_rivals(self._current)
            for layers, step in self.shown:
                layers.unfold()
                layers.show(step)
            self.refresh()

    def _pick_iteration(self) -> None:
        if not self._is_refreshing:
            for layers, _ in self.shown:
                reached = [step for step in layers.steps if step.iteration.number <= self.iteration.value]
                layers.show(reached[-1] if reached else layers.steps[0])
            self._draw()

    def _keep(self) -> None:
        for layers, step in self.shown:
            layers.keep(step)
        self.refresh()

    def _draw(self) -> None:
        if self._is_refreshing:
            return
        self.panel.setEnabled(bool(self.shown))
        for box in (self.run, self.channel):
            self.panel.layout().setRowVisible(box.native, len(box.choices) > 1)  # type: ignore[union-attr]
        self.transfers.setVisible(self.spectra.value)
        if not self.shown:
            return
        layers, step, channel = self.focus
        history, report = [each.iteration for each in layers.steps], step.iteration.reports[channel]
        kernel, psf = (_one(each, step.axes, channel) for each in (step.iteration.kernel, step.iteration.psf))
        say(self.findings, findings(report) + _residual_width(kernel, report) * (kernel.shape != psf.shape))
        say(self.reason, layers.reason)
        self.pictures.set_panels(
            [*_views("PSF", psf, step.axes, report), *_views("Residual", kernel, step.axes, report)]
        )
        self.charts.set_panels(list(_charts(history, channel, history.index(step.iteration))))
        self.transfers.set_panels([_transfers(history, step.axes, channel)] if self.spectra.value else [])


def findings(report: Report) -> str:
    name = BLURS.get(report.blur, f"{report.blur.capitalize()} blur")
    widths, unit = (report.fwhm_um, "µm") if report.fwhm_um else (report.fwhm_px, "px")
    na = f", effective NA {report.parameters['effective_na']:.2f}" if "effective_na" in report.parameters else ""
    return f"{name}, FWHM {_sizes(widths)} {unit}{na}." if report.blur != "none" else "No blur was found."


def _sizes(widths: Any) -> str:
    return " × ".join(f"{width:.3g}" if width >= 10 else f"{width:.2g}" for width in widths if width)


def _steps(report: Report) -> Array:
    """The voxel size, or ones."""
    return np.divide(report.fwhm_um or report.fwhm_px, np.maximum(report.fwhm_px, 1e-9))


def _residual_width(kernel: Array, report: Report) -> str:
    return f" Residual: {_sizes(fwhm(kernel) * _steps(report))} {'µm' if report.fwhm_um else 'px'}."


def _one(kernels: Array, axes: str, channel: int) -> Array:
    """Of one channel, and in a grid of the middle region."""
    kernel = kernels[channel] if "C" in axes else kernels
    return kernel[tuple(n // 2 for n in kernel.shape[: -len(set(axes) & set("ZYX"))])]


def _views(title: str, kernel: Array, axes: str, report: Report) -> Iterator[tuple[str, tuple[Array, float]]]:
    space = "".join(axis for axis in axes if axis in "ZYX")
    steps = dict(zip(space, _steps(report).tolist(), strict=True))
    for name, colours in kernel_sections(kernel, space).items():
        yield f"{title} {name}", (colours, (steps[name[1]] or 1) / (steps[name[0]] or 1))


def _charts(history: list[Iteration], channel: int, marked: int) -> Iterator[tuple[str, tuple[list[Curve], str]]]:
    for colour, (figure, title) in enumerate(FIGURES.items()):
        values = [getattr(each.reports[channel], figure) for each in history]
        label = f"{float(f'{values[marked]:.3g}'):g}{' px' * figure.endswith('px')}"
        yield title, ([Curve(values, colour, marked=marked)], label)


def _transfers(history: list[Iteration], axes: str, channel: int) -> tuple[str, tuple[list[Curve], str]]:
    profiles = [(kernel := _one(each.kernel, axes, channel)).reshape(-1, kernel.shape[-1]).sum(0) for each in history]
    found = [np.abs(transfer(profile, (128,))) for profile in profiles]
    strength = history[0].reports[channel].regularization or 1.0
    curves = [Curve(each.tolist(), at) for at, each in enumerate(found)]
    oracle = [oracle_residual(found[0], strength, at, keep_light=True) for at in range(1, max(2, len(found)))]
    curves += [Curve(each.tolist(), at, dashed=True) for at, each in enumerate(oracle, 1)]
    return "Residual transfer, by iteration", (curves, "0 to 0.5 cycles a pixel; dashed: the oracle")
