"""Runs one piece of work at a time in a thread. The thread never touches Qt, so the window may close under it."""

from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from ..errors import describe

POLL_MS = 40

Progress = Callable[[int, int], None]
Work = Callable[[Progress], Generator[Callable[[], Any], None, str]]


class Tasks(QObject):
    """Work takes a progress callback, yields what the GUI thread is to call, and returns a sentence for the user."""

    started = Signal()
    progressed = Signal(int, int)
    ended = Signal(str, bool)  # a sentence, and whether it tells of a failure

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._cancelled = Event()
        self._news: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._deliver)
        self.destroyed.connect(partial(_set, self._cancelled))
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self.cancel)

    @property
    def is_busy(self) -> bool:
        return self._timer.isActive()

    def start(self, work: Work) -> None:
        if self.is_busy:
            raise ValueError("Wait for the present run to end, or cancel it.")
        self._cancelled.clear()
        self._timer.start(POLL_MS)
        self.started.emit()
        Thread(target=_run, args=(work, self._cancelled, self._news), name="probe-widget").start()

    def cancel(self) -> None:
        self._cancelled.set()

    def _deliver(self) -> None:
        while not self._news.empty():
            kind, *values = self._news.get()
            if kind == "progress":
                self.progressed.emit(*values)
            elif kind == "call":
                values[0]()
            else:
                self._timer.stop()
                self.ended.emit(*values)


def _set(event: Event, *_: Any) -> None:
    event.set()


def _run(work: Work, cancelled: Event, news: SimpleQueue[tuple[Any, ...]]) -> None:
    def progress(done: int, total: int) -> None:
        if cancelled.is_set():
            raise CancelledError
        news.put(("progress", done, total))

    try:
        generator = work(progress)
        while True:
            news.put(("call", next(generator)))
    except StopIteration as stop:
        news.put(("end", stop.value, False))
    except CancelledError:
        news.put(("end", "Cancelled. What was finished is kept.", False))
    except Exception as error:
        news.put(("end", describe(error), True))


def time_left(seconds: float, share: float) -> str:
    """Words to follow a percentage. Nothing, until enough is done to tell."""
    if seconds < 2 or share < 0.05:
        return ""
    left = seconds * (1 - share) / share
    return f", about {left / 60:.0f} min left" if left > 90 else f", about {max(1, left):.0f} s left"
