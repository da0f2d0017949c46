"""Runs graphs on all cores, while the caller's thread hears of their progress and may cancel them."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from scipy import fft
from threadpoolctl import threadpool_limits

from .. import cancel

PROGRESS_TOTAL = 1000
PROGRESS_INTERVAL = 0.1  # seconds
SMALLEST_SHARED_FFT = 400_000  # voxels; a smaller transform is faster on one core

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


class Runner:
    """The workers of one run."""

    def __init__(self, progress: Callable[[int, int], None] | None = None) -> None:
        self.cores = CPU_COUNT
        self._progress = progress or (lambda done, total: None)
        self._ended = Event()
        self._finished_tasks: SimpleQueue[None] = SimpleQueue()
        self._pool: ThreadPoolExecutor | None = None
        self._span = (0.0, 0.0)
        self._steps, self._expected_steps, self._shown = 0, 1, 0

    def watch(self, work: Callable[[], _Value]) -> _Value:
        """Do `work`, which may use the other methods, and report progress from this thread until it ends."""
        with ThreadPoolExecutor(self.cores, "probe") as self._pool, ThreadPoolExecutor(1, "probe") as director:
            future = director.submit(self._direct, work)
            future.add_done_callback(lambda _: self._finished_tasks.put(None))
            try:
                while not (future.done() and self._finished_tasks.empty()):
                    with suppress(Empty):
                        self._finished_tasks.get(timeout=PROGRESS_INTERVAL)
                    self._report()
                return future.result()
            except BaseException:
                self._ended.set()
                raise

    def finish(self) -> None:
        self._progress(PROGRESS_TOTAL, PROGRESS_TOTAL)

    def stage(self, share: float, expected_steps: int) -> None:
        """Begin a stage that takes `share` of what is left of the run, in about so many checkpoints."""
        start = self._span[1]
        self._steps, self._expected_steps, self._span = 0, max(1, expected_steps), (start, start + share * (1 - start))

    def map(self, function: Callable[[_Item], _Value], items: Iterable[_Item], /) -> list[_Value]:
        calls = [partial(function, item) for item in items]
        if len(calls) == 1:
            return [calls[0]()]
        return self.compute([self.task(call) for call in calls])

    def task(self, function: Callable[..., Any], *inputs: Delayed, fft_workers: int = 1) -> Delayed:
        """A node of a graph. `function` is passed on as it is, so that dask never hashes the arrays it holds."""
        return dask.delayed(lambda *values: self._run(function, values, fft_workers), pure=False)(*inputs)

    def compute(self, tasks: Sequence[Delayed]) -> list[Any]:
        return list(dask.compute(*tasks, scheduler="threads", pool=self._pool))

    def fft_workers(self, tasks: int, voxels: int) -> int:
        """The cores that each of so many tasks may spend on its transforms."""
        return max(1, self.cores // tasks) if voxels >= SMALLEST_SHARED_FFT else 1

    def _direct(self, work: Callable[[], _Value]) -> _Value:
        cancel.listener.set(self._checkpoint)
        with threadpool_limits(1):  # the cores are busy with tasks, and a BLAS that took them too would thrash
            return work()

    def _run(self, function: Callable[..., _Value], inputs: tuple[Any, ...], fft_workers: int) -> _Value:
        cancel.listener.set(self._checkpoint)
        self._checkpoint()
        with fft.set_workers(fft_workers):
            value = function(*inputs)
        self._finished_tasks.put(None)
        return value

    def _checkpoint(self) -> None:
        if self._ended.is_set():
            raise CancelledError
        self._steps += 1

    def _report(self) -> None:
        start, end = self._span
        done = start + (end - start) * min(1, self._steps / self._expected_steps)
        self._shown = max(self._shown, min(int(done * PROGRESS_TOTAL), PROGRESS_TOTAL - 1))
        self._progress(self._shown, PROGRESS_TOTAL)
