"""Runs the same tasks on the workers of a `dask.distributed` client."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import serial
from .channel import Place
from .runner import MEMORY_SHARE, PROGRESS_INTERVAL, Runner, Task, call, is_alone

TASKS_PER_THREAD = 3  # in flight; enough that no worker waits for the client
CONNECT_SECONDS = 10
ATTEMPTS = 3  # a block that was sent from the client is lost with its worker, and must be sent again


def active_client() -> Any:
    distributed = sys.modules.get("distributed")  # nobody has a client who has not imported it
    try:
        return distributed.default_client() if distributed and not is_alone.get() else None
    except ValueError:
        return None


def runner_for(progress: Callable[[int, int], None] | None) -> Runner:
    """The runner for the active client, or for this machine where there is none."""
    return ClusterRunner(client, progress) if (client := active_client()) else Runner(progress)


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Runs that begin in here use the scheduler at `address`, if there is one."""
    if not address:
        yield
        return
    try:
        from distributed import Client

        client = Client(address, timeout=CONNECT_SECONDS)
    except ImportError as error:
        raise ValueError("A cluster needs dask.distributed. Install it with: pip install distributed") from error
    except (OSError, ValueError) as error:
        raise ValueError(f"No dask scheduler answers at {address}: {error}") from error
    with client:
        yield


class ClusterRunner(Runner):
    """Workers read and write their own blocks. Only an array that lives in the client's memory passes through it."""

    shares_memory = False

    def __init__(self, client: Any, progress: Callable[[int, int], None] | None) -> None:
        super().__init__(progress)
        self._client = client

    def free_memory(self) -> int:
        workers = self._client.scheduler_info()["workers"].values()
        limits = [each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]]
        return int(MEMORY_SHARE * min(limits)) if limits else super().free_memory()

    def run(self, tasks: Iterable[Task], at_once: int | None = None) -> Iterator[Any]:
        tasks, flying = iter(tasks), deque[tuple[Task, Any]]()
        try:
            while True:
                room = TASKS_PER_THREAD * max(1, sum(self._client.nthreads().values())) - len(flying)
                flying += [(task, self._submit(task)) for task in islice(tasks, max(0, room))]
                if not flying:
                    return
                yield self._result(*flying[0])
                flying.popleft()
        finally:
            self._client.cancel([future for _, future in flying])

    def estimate(self, tasks: Sequence[Task]) -> list[Any]:
        return list(self.run((*task, serial) for task in tasks))

    def held(self, places: list[Place]) -> list[Any]:
        return places

    def shared(self, value: Any) -> Any:
        """A task and not a scattered value, so that the scheduler can make it again if its worker dies."""
        return self._client.submit(_Constant(value), pure=False)

    def _submit(self, task: Task) -> Any:
        arguments = [self._argument(each) for each in task[1:]]
        node = dask.delayed(_on_worker, pure=False)(_Constant(task[0]), *arguments)
        return self._client.compute(node)

    def _argument(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._argument(each) for each in value]
        if isinstance(value, sys.modules["distributed"].Future):
            return value
        if isinstance(value, Place) and dask.is_dask_collection(value.channel.data):
            return dask.delayed(_on_worker, pure=False)(_Constant(value.reader), value.select())
        if isinstance(value, Place) and isinstance(value.channel.data, np.ndarray):
            return self._client.scatter(value.read(), hash=False)
        return dask.delayed(_Constant(value), name=f"probe-{uuid4().hex}")()

    def _result(self, task: Task, future: Any) -> Any:
        for _ in range(ATTEMPTS):
            while not future.done():
                if self._ended.is_set():
                    raise CancelledError
                try:
                    sys.modules["distributed"].wait(future, PROGRESS_INTERVAL)
                except (TimeoutError, CancelledError):
                    continue
            try:
                value = future.result()
            except CancelledError:
                future = self._submit(task)
                continue
            self._steps += self._steps_per_task
            self._finished_tasks.put(None)
            return value
        raise RuntimeError(f"The cluster lost a task {ATTEMPTS} times. See the logs of its workers.")


class _Constant:
    """Hides a value from dask, which would search it and take it apart."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _on_worker(function: _Constant, *arguments: Any) -> Any:
    with threadpool_limits(1):
        return call((function(), *arguments))
