"""One run: a loop for each channel, kept in step and put back together."""

import tempfile
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from itertools import count
from math import prod
from numbers import Real
from pathlib import Path
from typing import Any
from uuid import uuid4

from .arrays import Array, Shape
from .axes import Layout
from .errors import warn_caller
from .job import Job, Step
from .loop import probe
from .psf.carried import with_models
from .request import Request
from .results import Iteration, Result
from .settings import as_tuple
from .tiling.cluster import runner_for
from .tiling.filtering import Tiler
from .tiling.outputs import Outputs
from .tiling.plan import chunk_shape
from .tiling.runner import Runner


class Run:
    def __init__(self, request: Request, warn: Callable[[str], None] = warn_caller) -> None:
        self._request, self._warn, settings = request, warn, request.settings
        self._notes = dict.fromkeys(request.notes, False)  # whether each has been said
        self._news: list[str] = []  # said since the last iteration
        self._runner = runner_for(self._progress)
        memory = settings.memory_bytes or self._runner.free_memory()
        chunks = chunk_shape(tuple(map(request.layout.size, request.layout.blurred)), request.tile_size, memory)
        self._outputs = self._choose_outputs(chunks)
        self._tiler = Tiler(self._runner, request.tile_size, memory, chunks, self._note)
        listed = len(as_tuple(settings.regularization) or ())
        self._wanted = settings.iterations or (listed if listed > 1 else None)
        self._grid = request.grid if settings.psf_grid is not None else None
        self._steps: list[Step] = []
        self._jobs: list[Job] = []
        self._loops: list[Generator[Any, None, str]] = []
        self._reasons: dict[int, str] = {}

    def iterations(self) -> Generator[Iteration, None, str]:
        for number in count(1):
            if not (iteration := self._watch(partial(self._advance, number))):
                break
            yield iteration
        if number == 1:
            self._unchanged = self._watch(lambda: self._assemble(0, [job.idle(0) for job in self._jobs]))
        self._outputs.close(number - 1)
        self._runner.finish()
        return self._stop_reason()

    def result(self) -> Result:
        steps = tuple(self.iterations())
        last = steps[-1] if steps else self._unchanged
        assert last
        return Result(
            image=last.image,
            pyramid=last.pyramid,
            psf=last.psf,
            iterations=steps,
            stop_reason=self._stop_reason(),
            _psf_at=partial(_psf_at, self._request.layout, self._grid, self._steps),
        )

    def _choose_outputs(self, chunks: Shape) -> Outputs:
        request, settings = self._request, self._request.settings
        path = settings.out
        if path is None:
            size, limit = 4 * prod(request.layout.shape), settings.memory_bytes
            if size <= (limit or size) and size * (settings.iterations or 2) <= Runner().free_memory():
                return Outputs(request.layout)
            path = Path(tempfile.gettempdir()) / f"probe-{uuid4().hex[:8]}.ome.zarr"
            self._note(f"The result does not fit in memory, so it goes to {path}. Choose a lasting place with out=.")
        from .tiling.store import Store  # zarr takes a while to import

        identity = request.identity(chunks)
        return Store(
            Path(path).expanduser().resolve(),
            request.layout,
            request.spacing_by_axis,
            chunks,
            self._runner,
            identity,
            settings.overwrite,
        )

    def _advance(self, number: int) -> Iteration | None:
        """An iteration of every channel, or of none. A channel that has stopped repeats its image while one is due."""
        steps: list[Step | None] = []
        for index in range(self._request.layout.channels):
            if number == 1:
                self._jobs.append(Job(self._request, index, self._tiler, self._outputs, self._note))
                self._loops.append(probe(self._jobs[index], self._jobs[index].original, self._wanted))
            try:
                steps.append(self._jobs[index].step(*next(self._loops[index])))
            except StopIteration as stop:
                self._reasons.setdefault(index, stop.value)
                steps.append(None)
        if not any(steps) and number > (self._wanted or 0):
            return None
        return self._assemble(number, [step or job.idle(number) for step, job in zip(steps, self._jobs, strict=True)])

    def _assemble(self, number: int, steps: list[Step]) -> Iteration:
        layout, levels = self._request.layout, self._outputs.finish(number)
        grid, self._steps = self._grid, steps
        models = [None if grid or not step.microscopes[0] else step.microscopes[0].model() for step in steps]
        return Iteration(
            number=number,
            image=levels[0],
            pyramid=levels,
            kernel=layout.outer_kernels([step.kernels for step in steps], grid),
            psf=with_models(layout.outer_kernels([step.psfs for step in steps], grid), models),
            reports=tuple(step.report for step in steps),
            warnings=(),
        )

    def _watch(self, work: Callable[[], Iteration | None]) -> Iteration | None:
        iteration = self._runner.watch(work)
        self._say()
        news, self._news = tuple(self._news), []
        return iteration and replace(iteration, warnings=news)

    def _progress(self, done: int, total: int) -> None:
        self._say()
        if self._request.progress:
            self._request.progress(done, total)

    def _say(self) -> None:
        """Warn of what is new, in the caller's thread, while the work goes on."""
        for sentence, is_said in list(self._notes.items()):
            if not is_said:
                self._notes[sentence] = True
                self._news.append(sentence)
                self._warn(sentence)

    def _note(self, sentence: str) -> None:
        self._notes.setdefault(sentence, False)

    def _stop_reason(self) -> str:
        if len(set(self._reasons.values())) == 1:
            return self._reasons[0]
        return " ".join(f"Channel {index}: {reason}" for index, reason in sorted(self._reasons.items()))


def _psf_at(layout: Layout, grid: Shape | None, steps: list[Step], plane: float) -> Array:
    shape, depth = tuple(map(layout.size, layout.blurred)), layout.size("Z")
    if not (isinstance(plane, Real) and 0 <= plane <= depth - 1):
        raise ValueError(f"plane must be a number from 0 to {depth - 1}, got {plane!r}.")
    psfs = [
        [
            microscope.kernel(shape, plane - (depth - 1) / 2) if microscope else psf
            for psf, microscope in zip(step.psfs, step.microscopes, strict=True)
        ]
        for step in steps
    ]
    return layout.outer_kernels(psfs, grid)
