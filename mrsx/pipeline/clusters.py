"""Start the workers that a run asks for, or connect to them."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import dask

from mrsx._version import __version__
from mrsx.checks import whole_number
from mrsx.errors import input_error, warn
from mrsx.pipeline import forking
from mrsx.pipeline.workers import WORKER_CONFIG, ClusterLost, Workers

CONNECT_SECONDS = 5


def _version() -> str:
    import mrsx

    return mrsx.__version__


def active_client() -> Any:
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
    if forking.is_ready:
        stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}))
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


def _check(workers: int | None, scheduler: str | None, memory_limit: str | None, cluster: str | None) -> None:
    if cluster not in (None, "slurm", "local"):
        raise input_error("cluster", f"{cluster!r:.60} is not known.", "Give slurm or local.")
    if scheduler is not None and (workers is not None or cluster is not None):
        name = "workers" if workers is not None else "cluster"
        raise input_error(name, "it is given together with a scheduler.", "Give one of them.")
    if memory_limit is not None and workers is None and cluster != "slurm":
        raise input_error("memory_limit", "it applies to the workers of --workers.", "Give that too.")
    if workers is not None:
        whole_number("workers", workers, 1)
    try:
        dask.utils.parse_bytes(memory_limit or 0)
    except ValueError:
        raise input_error("memory_limit", f"{memory_limit!r} is not a size.", "Give, say, 4GB.") from None


def _slurm_starter() -> Any:
    try:
        import cryptography  # noqa: F401  (for the keys of the workers' connections)

        from mrsx.pipeline.slurm import slurm_workers
    except ImportError as error:
        raise input_error(
            "cluster", f"SLURM needs {error.name}.", 'Install it with: pip install "mrsx[slurm]".'
        ) from None
    return slurm_workers


@contextmanager
def workers_for(
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | None = None,
    cluster: str | None = None,
    slurm: Mapping[str, Any] | None = None,
    *,
    logs: Path | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Iterator[Workers]:
    """SLURM jobs, local processes, those of a scheduler or of the active Client, or else threads."""
    _check(workers, scheduler, memory_limit, cluster)
    if slurm and cluster is None:
        raise input_error("slurm", "it applies to --cluster slurm.", "Give that too, or --cluster local to run here.")
    with ExitStack() as stack:
        if cluster == "slurm":
            pool = stack.enter_context(_slurm_starter()(workers or 1, memory_limit, slurm or {}, logs, say))
        elif workers is not None:
            pool = Workers(_local_client(stack, workers, memory_limit))
        else:
            client = active_client() if scheduler is None else stack.enter_context(_connect(scheduler))
            if client:
                _check_workers(client)
            pool = Workers(client)
        try:
            yield stack.enter_context(closing(pool))
        except ClusterLost as error:
            raise input_error("cluster", str(error), "Finished work is kept for the next run.") from None
