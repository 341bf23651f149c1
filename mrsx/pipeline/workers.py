"""Where tasks run: on threads of this process, or on the workers of a Dask cluster."""

import concurrent.futures
import itertools
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT

from mrsx._version import __version__
from mrsx.checks import whole_number
from mrsx.errors import input_error, warn

Item = TypeVar("Item")
CONNECT_SECONDS = 5
_MOST_THREADS = 4  # they overlap only in the compiled steps, so more cores need --workers
_AHEAD = 3
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    # Under Dask's own setting, glibc maps and unmaps the memory of each temporary array, which is slow for large ones.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**24,
}


def _version() -> str:
    import mrsx

    return mrsx.__version__


class Boxed:
    """Keeps Dask from looking for its own collections inside an argument, and computing them."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Any], shared: Boxed, item: Boxed) -> Any:
    return function(shared.value, item.value)


class Workers:
    def __init__(self, client: Any = None) -> None:
        self.client = client
        self.scheduler = client or dask.config.get("scheduler", "threads")

    @property
    def count(self) -> int:
        if self.client:
            return max(1, sum(self.client.nthreads().values()))
        return 1 if self.scheduler in ("sync", "synchronous", "single-threaded") else min(CPU_COUNT, _MOST_THREADS)

    def map(
        self, function: Callable[[Any, Item], Any], shared: Any, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Any]]:
        """Each item with ``function(shared, item)``, or with the exception that stopped it, as they finish."""
        return (
            self._on_cluster(function, shared, iter(items))
            if self.client
            else self._on_threads(function, shared, items)
        )

    def _on_threads(
        self, function: Callable[..., Any], shared: Any, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Any]]:
        pool = concurrent.futures.ThreadPoolExecutor(self.count)
        try:
            running = {pool.submit(function, shared, item): item for item in items}
            for future in concurrent.futures.as_completed(running):
                yield running.pop(future), future.exception() or future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_cluster(
        self, function: Callable[..., Any], shared: Any, items: Iterator[Item]
    ) -> Iterator[tuple[Item, Any]]:
        """Only a few tasks for each worker wait at a time, so the scheduler's load does not grow with the cohort."""
        from distributed import KilledWorker, as_completed

        # A task and not scattered data, so that the scheduler can make it again if its worker is lost.
        sent = self.client.submit(lambda box: box, Boxed(shared), pure=False)
        running: dict[Any, Item] = {}
        finished = as_completed(loop=self.client.loop)
        try:
            while True:
                for item in itertools.islice(items, max(0, _AHEAD * self.count - len(running))):
                    running[future := self.client.submit(_call, function, sent, Boxed(item), pure=False)] = item
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                if future.cancelled():
                    raise input_error("scheduler", "the connection was lost.", "Run again: finished scans are kept.")
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = input_error("workers", "each that took this scan died.", "Give them more memory.")
                except Exception as error:
                    outcome = error
                yield running.pop(future), outcome
        finally:
            for future in running:
                future.release()


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        cause = f"no Dask scheduler answers there ({str(error).splitlines()[0][:120]})."
        raise input_error(address, cause, "Check the address, and that `dask scheduler` is running.") from None
    return client


def _check_workers(client: Any) -> None:
    if not client.nthreads():
        warn("The scheduler has no workers yet. The run waits for them.")
    versions = client.run(_version, on_error="return")
    if other := [address for address, version in versions.items() if version != __version__]:
        raise input_error(
            other[0], f"this worker does not have mrsx {__version__}.", "Install the same version everywhere."
        )


@contextmanager
def workers_for(workers: int | None, scheduler: str | None, memory_limit: str | None) -> Iterator[Workers]:
    """A cluster that is started here listens on loopback only, and has no dashboard."""
    if workers is not None and scheduler is not None:
        raise input_error("workers", "it is given together with a scheduler.", "Give one of them.")
    if memory_limit is not None and workers is None:
        raise input_error("memory_limit", "it applies to the workers of --workers.", "Give that too.")
    with ExitStack() as stack:
        client = None if workers is not None or scheduler is not None else _active_client()
        if workers is not None:
            from distributed import Client, LocalCluster

            try:
                dask.utils.parse_bytes(memory_limit or 0)
            except ValueError:
                raise input_error("memory_limit", f"{memory_limit!r} is not a size.", "Give, say, 4GB.") from None
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            cluster = LocalCluster(
                n_workers=whole_number("workers", workers, 1),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=memory_limit or "auto",
                silence_logs=logging.ERROR,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        elif scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        if client and workers is None:
            _check_workers(client)
        yield Workers(client)
