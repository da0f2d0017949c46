"""One run: a loop for each channel, kept in step and put back together."""

import warnings
from collections.abc import Generator
from functools import partial
from itertools import count

import numpy as np
import psutil

from .arrays import Array
from .job import Job, Step
from .loop import probe
from .psf.kernels import impulse
from .request import Request
from .results import Iteration, Result
from .settings import as_tuple
from .tiling.filtering import Tiler
from .tiling.runner import Runner

MEMORY_SHARE = 0.5  # of what is free, where no limit is set


class Run:
    def __init__(self, request: Request) -> None:
        self._request, settings = request, request.settings
        self._runner = Runner(request.progress)
        memory = settings.memory_bytes or int(MEMORY_SHARE * psutil.virtual_memory().available)
        self._tiler = Tiler(self._runner, request.tile_size, memory)
        listed = len(as_tuple(settings.regularization) or ())
        self._wanted = settings.iterations or (listed if listed > 1 else None)
        self._jobs: list[Job] = []
        self._loops: list[Generator[Step, None, str]] = []
        self._reasons: dict[int, str] = {}
        self._outputs: dict[int, Array] = {}
        self._notes = dict.fromkeys(request.notes, False)  # whether each has been said

    def iterations(self) -> Generator[Iteration, None, str]:
        layout = self._request.layout
        for number in count(1):
            steps = self._runner.watch(partial(self._advance, number))
            news = self._say_notes()
            if not steps:
                break
            yield Iteration(
                number=number,
                image=self._outputs.pop(number),
                kernel=layout.outer_kernels([step.kernel for step in steps]),
                psf=layout.outer_kernels([step.psf for step in steps]),
                reports=tuple(step.report for step in steps),
                warnings=news,
            )
        self._runner.finish()
        return self._stop_reason()

    def result(self) -> Result:
        if steps := tuple(self.iterations()):
            return Result(image=steps[-1].image, psf=steps[-1].psf, iterations=steps, stop_reason=self._stop_reason())
        self._runner.watch(lambda: [job.idle(0) for job in self._jobs])
        self._say_notes()
        self._runner.finish()
        psf = self._request.layout.outer_kernels([impulse(job.ndim) for job in self._jobs])
        return Result(image=self._outputs.pop(0), psf=psf, iterations=(), stop_reason=self._stop_reason())

    def _advance(self, number: int) -> list[Step]:
        """An iteration of every channel, or of none. A channel that has stopped repeats its image while one is due."""
        steps: list[Step | None] = []
        for index in range(self._request.layout.channels):
            if number == 1:
                self._jobs.append(Job(self._request, index, self._tiler, self._output, self._note))
                self._loops.append(probe(self._jobs[index], self._wanted))
            try:
                steps.append(next(self._loops[index]))
            except StopIteration as stop:
                self._reasons.setdefault(index, stop.value)
                steps.append(None)
        if not any(steps) and number > (self._wanted or 0):
            return []
        return [step or job.idle(number) for step, job in zip(steps, self._jobs, strict=True)]

    def _output(self, number: int) -> Array:
        if number not in self._outputs:
            image, layout = self._request.image, self._request.layout
            self._outputs[number] = np.empty(layout.shape, np.float32)
            if layout.size("S") == 4:
                alpha = tuple(3 if axis == "S" else slice(None) for axis in layout.axes)
                self._outputs[number][alpha] = image[alpha]
        return self._outputs[number]

    def _note(self, sentence: str) -> None:
        self._notes.setdefault(sentence, False)

    def _say_notes(self) -> tuple[str, ...]:
        news = tuple(sentence for sentence, said in self._notes.items() if not said)
        for sentence in news:
            self._notes[sentence] = True
            warnings.warn(sentence, UserWarning, stacklevel=2)
        return news

    def _stop_reason(self) -> str:
        if len(set(self._reasons.values())) == 1:
            return self._reasons[0]
        return " ".join(f"Channel {index}: {reason}" for index, reason in sorted(self._reasons.items()))
