"""Start the workers that a run asks for, or connect to them."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import dask

from mrsx._version import __version__
from mrsx.checks import whole_number
from mrsx.errors import input_error, warn
from mrsx.pipeline.workers import ClusterLost, Workers

CONNECT_SECONDS = 5
WORKER_CONFIG = {
    "distributed.worker.profile.enabled": False,
    # Under Dask's own setting, glibc maps and unmaps the memory of each temporary array, which is slow for large ones.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**24,
}


def _version() -> str:
    import mrsx

    return mrsx.__version__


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
        cause = f"this worker does not have mrsx {__version__}."
        raise input_error(other[0], cause, "Install the same version everywhere.")


def _local_client(stack: ExitStack, count: int, memory_limit: str | None) -> Any:
    """Its cluster listens on loopback only, and has no dashboard."""
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(WORKER_CONFIG))
    cluster = LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=memory_limit or "auto",
        silence_logs=logging.ERROR,
    )
    return stack.enter_context(Client(stack.enter_context(cluster)))


def _check(workers: int | None, scheduler: str | None, memory_limit: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise input_error("workers", "it is given together with a scheduler.", "Give one of them.")
    if memory_limit is not None and workers is None:
        raise input_error("memory_limit", "it applies to the workers of --workers.", "Give that too.")
    if workers is not None:
        whole_number("workers", workers, 1)
    try:
        dask.utils.parse_bytes(memory_limit or 0)
    except ValueError:
        raise input_error("memory_limit", f"{memory_limit!r} is not a size.", "Give, say, 4GB.") from None


@contextmanager
def workers_for(workers: int | None, scheduler: str | None, memory_limit: str | None) -> Iterator[Workers]:
    """Local processes, those of a scheduler or of the active Client, or else threads."""
    _check(workers, scheduler, memory_limit)
    with ExitStack() as stack:
        if workers is not None:
            client = _local_client(stack, workers, memory_limit)
        else:
            client = _active_client() if scheduler is None else stack.enter_context(_connect(scheduler))
            if client:
                _check_workers(client)
        try:
            yield stack.enter_context(closing(Workers(client)))
        except ClusterLost as error:
            raise input_error("cluster", str(error), "Run again: finished work is kept.") from None
