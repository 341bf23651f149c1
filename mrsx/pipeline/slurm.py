"""Workers as SLURM jobs, through dask-jobqueue. A job that ends while the run goes on is submitted again."""

import copy
import inspect
import logging
import math
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.core import Job, JobQueueCluster
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client

from mrsx.checks import whole_number
from mrsx.errors import input_error
from mrsx.pipeline.settings import nearest
from mrsx.pipeline.workers import WORKER_CONFIG, WORKER_ENVIRONMENT, Workers

_MEMORY_PER_WORKER = "2GB"
_LOOK_SECONDS = (1.0, 30.0)  # between looks at the queue: after a change, and at most
_FAILED_STARTS = 3  # for each job, in a row, before the run gives up
_LOSSES_PER_TASK = 10  # workers, since a job that runs out of time takes its task with it
_LISTS = ("job_extra_directives", "job_directives_skip", "job_script_prologue", "worker_extra_args")
_NOT_FOR_USERS = ("self", "scheduler", "n_workers", "job_cls", "loop", "asynchronous", "scheduler_cls")
_KEYS = {
    name
    for maker in (Job, SLURMJob, JobQueueCluster)
    for name, argument in inspect.signature(maker.__init__).parameters.items()
    if name not in _NOT_FOR_USERS and argument.kind is not argument.VAR_KEYWORD
}


class _QuotingJob(SLURMJob):
    """dask-jobqueue pastes paths into the job's script as they are, so a space or a $ would be taken for shell."""

    def __init__(self, *args: Any, security: Any = None, **options: Any) -> None:
        if security:
            security = copy.copy(security)
            for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
                if path := getattr(security, name):
                    setattr(security, name, shlex.quote(path))
        super().__init__(*args, security=security, **options)


def _configured(given: Mapping[str, Any], key: str) -> Any:
    """From the settings, or else from Dask's configuration."""
    return given[key] if key in given else dask.config.get(f"jobqueue.slurm.{key.replace('_', '-')}", None)


def _checked(settings: Mapping[str, Any]) -> dict[str, Any]:
    given = {str(key).replace("-", "_"): value for key, value in settings.items() if value is not None}
    given["queue"] = given.pop("partition", given.get("queue"))
    for key in given.keys() - _KEYS:
        hint = nearest(key, _KEYS) or "See SLURMCluster in the manual of dask-jobqueue."
        raise input_error("slurm", f"{key!r:.60} is not a setting of it.", hint)
    lists = {key: [given[key]] for key in _LISTS if isinstance(given.get(key), str)}
    return {key: value for key, value in (given | lists).items() if value is not None}


def _keywords(settings: Mapping[str, Any], memory_limit: str | None, shared: Path) -> dict[str, Any]:
    """Of `SLURMCluster`. Each core gets a process, connections are encrypted, and there is no dashboard."""
    given = _checked(settings)
    cores = whole_number("cores of slurm", _configured(given, "cores") or 1, 1)
    memory = None if memory_limit else _configured(given, "memory")
    directives = list(_configured(given, "job_extra_directives") or ())
    if not _configured(given, "log_directory"):
        log = f"{str(shared).replace('%', '%%')}/%j.log"
        directives.insert(0, '--output="{}"'.format(log.replace('"', '\\"')))
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    no_dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    defaults = {
        "job_cls": _QuotingJob,
        "job_name": "mrsx",
        "python": _configured(given, "python") or shlex.quote(sys.executable),
        "shared_temp_directory": _configured(given, "shared_temp_directory") or str(shared),
        "silence_logs": logging.CRITICAL,
    }
    chosen = {
        "cores": cores,
        "processes": whole_number("processes of slurm", _configured(given, "processes") or cores, 1),
        "memory": memory or f"{cores * dask.utils.parse_bytes(memory_limit or _MEMORY_PER_WORKER)}B",
        "security": given.get("security", True) or None,
        "job_extra_directives": directives,
        "job_script_prologue": [*exports, *(_configured(given, "job_script_prologue") or ())],
        "worker_extra_args": [*no_dashboard, *(_configured(given, "worker_extra_args") or ())],
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | (_configured(given, "scheduler_options") or {}),
    }
    return defaults | given | chosen


def _try_out(script: str) -> None:
    """Have SLURM judge the job before any is submitted, since dask-jobqueue would only log a refusal."""
    answer = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if answer.returncode:
        said = " ".join(answer.stderr.replace("sbatch: error:", "").split())[:400]
        raise input_error("slurm", f"it refuses the job ({said}).", "Check the queue, account, cores, memory and time.")


def _queued() -> set[str] | None:
    """The ids of this user's jobs that wait or run. None if SLURM does not answer."""
    words = ["squeue", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    with suppress(subprocess.TimeoutExpired):
        answer = subprocess.run(words, capture_output=True, text=True, timeout=20)
        return None if answer.returncode else set(answer.stdout.split())
    return None


class _Keeper(threading.Thread):
    """Keeps the number of jobs up, and ends the run if their workers never start."""

    def __init__(self, cluster: Any, workers: Workers, jobs: int, logs: Path, say: Callable[[str], None]) -> None:
        super().__init__(daemon=True)
        self.cluster, self.workers, self.jobs, self.logs, self.say = cluster, workers, jobs, logs, say
        self.ended = threading.Event()
        self._submitted: set[str] = set()
        self._ended_jobs: set[str] = set()
        self._failed_starts = 0

    def _give_up(self, job: str) -> None:
        log = self.logs / f"{job}.log"
        lines = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
        said = f" The last line of {log} is: {lines[-1][:300]}" if lines else ""
        self.workers.give_up(
            f"its jobs end before their workers connect. Check that the nodes have this Python, and can reach this "
            f"machine; `interface` chooses the network.{said}"
        )

    def _replace_ended(self, has_workers: bool) -> bool:
        """Returns whether any job has ended."""
        jobs = {job.job_id: name for name, job in list(self.cluster.workers.items()) if job.job_id}
        self._submitted |= jobs.keys()
        queued = _queued()
        ended = [] if queued is None else sorted(self._submitted - self._ended_jobs - queued, key=int)
        self._ended_jobs.update(ended)
        self._failed_starts += len(ended)
        if ended and not has_workers and self._failed_starts > _FAILED_STARTS * self.jobs:
            self._give_up(ended[-1])
            self.ended.set()
            return True
        for job in ended:
            self.say(f"SLURM job {job} has ended. Another is submitted in its place.")
        if names := [jobs[job] for job in ended if job in jobs]:
            self.cluster.sync(self.cluster.scale_down, names)
        self.cluster.scale(jobs=self.jobs)
        return bool(ended)

    def run(self) -> None:
        shortest, longest = _LOOK_SECONDS
        connected, pause, last_look = set[str](), shortest, time.monotonic()
        while not self.ended.wait(shortest):
            before, connected = connected, set(self.workers.client.nthreads())
            if connected - before:
                self._failed_starts = 0
            if connected != before:
                pause = shortest
            if time.monotonic() - last_look >= pause:
                pause = shortest if self._replace_ended(bool(connected)) else min(1.5 * pause, longest)
                last_look = time.monotonic()


def _shared_folder(stack: ExitStack, folder: Path | None) -> Path:
    """For the jobs' logs and keys. Without an output folder on a disk, it lies in the working directory for a while."""
    if folder is None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".mrsx-slurm-", dir=os.getcwd())))
    if set(str(folder)) & set("\n\\$"):
        raise input_error(folder, "SLURM cannot take a $, a backslash or a line break in a path.", "Rename the folder.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def slurm_workers(
    count: int, memory_limit: str | None, settings: Mapping[str, Any], folder: Path | None, say: Callable[[str], None]
) -> Iterator[Workers]:
    """At least `count` workers, in as many jobs as that takes. The jobs are cancelled at the end."""
    if not shutil.which("sbatch"):
        raise input_error("cluster", "this machine has no sbatch.", "Run mrsx on a node from which jobs are submitted.")
    with ExitStack() as stack:
        shared = _shared_folder(stack, folder)
        keywords = _keywords(settings, memory_limit, shared)
        stack.enter_context(
            dask.config.set(WORKER_CONFIG | {"distributed.scheduler.allowed-failures": _LOSSES_PER_TASK})
        )
        try:
            cluster = stack.enter_context(SLURMCluster(**keywords))
        except (ValueError, TypeError, RuntimeError) as error:
            cause = f"its settings cannot be used ({str(error).splitlines()[0][:200]})."
            raise input_error("slurm", cause, "Correct them.") from None
        _try_out(cluster.job_script())
        jobs = math.ceil(count / keywords["processes"])
        workers = Workers(stack.enter_context(Client(cluster)), expected=jobs * keywords["processes"])
        cluster.scale(jobs=jobs)
        say(f"Submitted {jobs} SLURM job{'s' * (jobs != 1)}. The run starts as soon as one does.")
        keeper = _Keeper(cluster, workers, jobs, shared, say)
        keeper.start()
        stack.callback(keeper.join)
        stack.callback(keeper.ended.set)
        yield workers
