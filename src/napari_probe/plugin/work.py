"""What the widget's buttons do in the worker thread. Each yields the calls that put its results into the window."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api import psf_from_beads
from ..arrays import Array, Region
from ..batch.files import deblur_files
from ..layers import probing
from ..layers.drawing import Drawn, Keywords, draw_run
from ..layers.source import Source
from ..results import Iteration
from ..tiling.cluster import connected
from .tasks import Progress

Calls = Generator[Callable[[], Any], None, str]


@dataclass(frozen=True)
class Order:
    """One layer to deblur. `add` takes each iteration, and `end` the reason for the stop."""

    source: Source
    point: Sequence[float]
    options: dict[str, Any]
    column: int
    after: int
    add: Callable[[Drawn], None]
    end: Callable[[str], None]


def deblur(orders: Sequence[Order], scheduler: str, progress: Progress) -> Calls:
    reasons = []
    with connected(scheduler):
        for index, order in enumerate(orders):

            def share(done: int, total: int, index: int = index) -> None:
                progress(index * total + done, len(orders) * total)

            run = draw_run(order.source, order.point, order.options, share, order.column, order.after)
            while True:
                try:
                    yield partial(order.add, next(run))
                except StopIteration as stop:
                    reasons.append(stop.value)
                    break
            yield partial(order.end, reasons[-1])
    named = [f"{order.source.name}: {reason}" for order, reason in zip(orders, reasons, strict=True)]
    return reasons[0] if len(set(reasons)) == 1 else "\n".join(named)


def preview(
    source: Source, box: Region, options: dict[str, Any], show: Callable[[Drawn], None], progress: Progress
) -> Calls:
    yield partial(show, probing.preview(source, box, options, progress))
    return ""


def unexplained(
    source: Source, box: Region, iteration: Iteration, axes: str, show: Callable[[Keywords], None], progress: Progress
) -> Calls:
    yield partial(show, probing.unexplained(source, box, iteration, axes))
    return "Structure in this layer is light that the PSF and the result do not account for."


def distil(source: Source, show: Callable[[Array], None], progress: Progress) -> Calls:
    yield partial(show, psf_from_beads(np.asarray(source.data)))
    return "The beads were averaged into a PSF, which the next run will use."


def batch(folder: Path, out_dir: Path, options: dict[str, Any], scheduler: str, progress: Progress) -> Calls:
    yield from ()
    with connected(scheduler):
        report = deblur_files(folder, out_dir, progress=progress, **options)
    failures = [f"{each.input.name} failed: {each.error}" for each in report.failed[:3]]
    finished = len(report.outcomes) - len(report.failed)
    return "\n".join([f"{finished} of {len(report.outcomes)} images are finished. See {report.html}", *failures])
