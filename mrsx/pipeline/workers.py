"""Where tasks run: on threads of this process, or on the workers of a Dask cluster."""

import concurrent.futures
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT

from mrsx.errors import input_error
from mrsx.pipeline.forking import MALLOC

Item = TypeVar("Item")
Function = Callable[[Any, Item], Any]
_MOST_THREADS = 4  # reading and writing hold Python's lock, so more cores need --workers
_AHEAD = 3  # tasks that wait for each worker
_MOST_IN_A_TASK = 8  # items
_LEAST_TASKS = 6  # that are left for each worker, while items share a task
WORKER_CONFIG = {
    # Dask watches itself many times a second, for a dashboard that these clusters do not have.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "1s",
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in MALLOC.items()},
}
WORKER_ENVIRONMENT = {
    f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": value for key, value in WORKER_CONFIG.items()
} | MALLOC


class ClusterLost(BaseException):
    """No task can finish any more. It ends the run, where an `Exception` ends only one scan."""


class _Boxed:
    """Keeps Dask from looking for its own collections inside an argument, and computing them."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unchanged(box: _Boxed) -> _Boxed:
    return box


def _call_each(function: Function, shared: _Boxed, items: _Boxed) -> list[Any]:
    outcomes = []
    for item in items.value:
        try:
            outcomes.append(function(shared.value, item))
        except Exception as error:
            outcomes.append(error)
    return outcomes


class Workers:
    """`expected` is the number of workers that a cluster was asked for, some of which may still be in a queue."""

    def __init__(self, client: Any = None, expected: int = 1) -> None:
        self.client = client
        self.scheduler = client or dask.config.get("scheduler", "threads")
        if client:
            self.count = max(expected, sum(client.nthreads().values()))
        elif self.scheduler in ("sync", "synchronous", "single-threaded"):
            self.count = 1
        else:
            self.count = min(CPU_COUNT, _MOST_THREADS)
        self._lost = "the connection to the scheduler was lost."
        self._threads = concurrent.futures.ThreadPoolExecutor(self.count)

    def give_up(self, reason: str) -> None:
        """From any thread: end all waiting for the cluster."""
        self._lost = reason
        self.client.close()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def map(self, function: Function, shared: Any, items: Sequence[Item]) -> Iterator[tuple[Item, Any]]:
        """Each item with ``function(shared, item)``, or with the exception that stopped it, as they finish."""
        if not items:
            return iter(())
        return self._on_cluster(function, shared, items) if self.client else self._on_threads(function, shared, items)

    def each(self, function: Function, shared: Any, items: Iterable[Item]) -> list[Any]:
        """``function(shared, item)`` for each item, in their order. The first exception is raised."""
        numbered, results = list(enumerate(items)), {}
        for (n, _), outcome in self.map(_call_numbered, (function, shared), numbered):
            if isinstance(outcome, BaseException):
                raise outcome
            results[n] = outcome
        return [results[n] for n in range(len(numbered))]

    def call(self, function: Function, shared: Any, item: Any) -> Any:
        return self.each(function, shared, [item])[0]

    def _on_threads(self, function: Function, shared: Any, items: Sequence[Item]) -> Iterator[tuple[Item, Any]]:
        running = {self._threads.submit(function, shared, item): item for item in items}
        try:
            for future in concurrent.futures.as_completed(running):
                yield running.pop(future), future.exception() or future.result()
        finally:
            for future in running:
                future.cancel()

    def _next_batch(self, waiting: deque[Item]) -> list[Item]:
        """A task costs the client milliseconds, so items share one. Towards the end they go singly, to end together."""
        size = max(1, min(_MOST_IN_A_TASK, len(waiting) // (_LEAST_TASKS * self.count)))
        return [waiting.popleft() for _ in range(size)]

    def _submit(self, *call: Any) -> Any:
        from distributed.client import ClosedClientError

        try:
            return self.client.submit(*call, pure=False)
        except ClosedClientError:
            raise ClusterLost(self._lost) from None

    def _on_cluster(self, function: Function, shared: Any, items: Sequence[Item]) -> Iterator[tuple[Item, Any]]:
        """Only a few tasks for each worker wait at a time, so the scheduler's load does not grow with the cohort."""
        from distributed import KilledWorker, as_completed

        waiting, suspects = deque(items), deque[Item]()
        # A task and not scattered data, so that the scheduler can make it again if its worker is lost.
        sent = self._submit(_unchanged, _Boxed(shared))
        running: dict[Any, list[Item]] = {}
        finished = as_completed(loop=self.client.loop)
        try:
            while waiting or suspects or running:
                while (waiting or suspects) and len(running) < _AHEAD * self.count:
                    batch = [suspects.popleft()] if suspects else self._next_batch(waiting)
                    future = self._submit(_call_each, function, sent, _Boxed(batch))
                    running[future] = batch
                    finished.add(future)
                future = next(finished)
                batch = running.pop(future)
                if future.cancelled() or self.client.status != "running":
                    raise ClusterLost(self._lost)
                try:
                    yield from zip(batch, future.result(), strict=True)
                except KilledWorker:
                    if len(batch) > 1:  # only one of them may be to blame
                        suspects.extend(batch)
                    else:
                        yield (
                            batch[0],
                            input_error("workers", "each that took this scan died.", "Give them more memory."),
                        )
                except Exception as error:
                    yield from zip(batch, itertools.repeat(error))
        finally:
            for future in running:
                future.release()


def _call_numbered(shared: tuple[Function, Any], numbered: tuple[int, Any]) -> Any:
    function, argument = shared
    return function(argument, numbered[1])
