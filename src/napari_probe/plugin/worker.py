"""Runs a generator in a thread, with progress, and with a cancel that does not wait for the next yield."""

from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from typing import Any

from qtpy.QtCore import Signal
from superqt.utils import WorkerBase
from superqt.utils._qthreading import WorkerBaseSignals

Work = Callable[[Callable[[int, int], None]], Generator[Any, None, str]]


class _Signals(WorkerBaseSignals):
    progressed = Signal(int, int)
    yielded = Signal(object)
    ended = Signal(str, bool)  # a sentence, and whether it tells of a failure


class Worker(WorkerBase):
    """`work` takes a progress callback, and returns a generator whose own return value is a sentence."""

    def __init__(self, work: Work) -> None:
        super().__init__(SignalsClass=_Signals)
        self._work = work

    def work(self) -> None:
        try:
            generator = self._work(self._progress)
            while True:
                self.yielded.emit(next(generator))
        except StopIteration as stop:
            self.ended.emit(stop.value, False)
        except CancelledError:
            self.ended.emit("Cancelled. Finished iterations are kept.", False)
        except Exception as error:
            self.ended.emit(str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}", True)

    def _progress(self, done: int, total: int) -> None:
        if self.abort_requested:
            raise CancelledError
        self.progressed.emit(done, total)
