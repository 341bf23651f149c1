"""Take each scan from its files to its published part: in one task, or spread over all workers."""

import concurrent.futures
import errno
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from mrsx.errors import InputError, collecting, input_error
from mrsx.pipeline import execute
from mrsx.pipeline.folder import Folder
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.progress import Reporter
from mrsx.pipeline.publish import publish
from mrsx.pipeline.scan import Context, ScanState
from mrsx.pipeline.signals import Signals, open_unpacked, opening_record, unpack
from mrsx.pipeline.stage import OPEN
from mrsx.pipeline.workers import Workers

Header = dict[str, Any]
_STOPS_ALL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EACCES)
_SPREAD_BELOW = 3  # scans for each worker; with more, whole scans keep all workers busy
_SPREAD_AT_ONCE = 8  # scans


@dataclass(frozen=True)
class Task:
    job: Job
    input_digest: str | None = None  # if it is known already


@dataclass(frozen=True)
class _Shared:
    context: Context
    report: Reporter
    may_spread: bool
    in_one_process: bool  # all workers are threads of it


class _Advance:
    """Do the missing steps of one scan in this process, or only those up to the first that is to be spread."""

    def __init__(self, shared: _Shared, scan: ScanState) -> None:
        self.shared, self.scan = shared, scan

    @cached_property
    def opened(self) -> tuple[xr.Dataset, list[str]]:
        with collecting() as notes:
            return self.scan.job.open(), notes

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.scan, self.opened[0], execute.block_size(self.scan), self.shared.report)

    def _is_to_spread(self) -> bool:
        return self.shared.may_spread and self.scan.layout.sizes["voxel"] > execute.block_size(self.scan)

    def __call__(self) -> Header | ScanState:
        scan = self.scan
        while missing := scan.missing():
            stage = missing[0].stage
            steps = execute.one_pass(scan, missing) if stage.over == "voxels" else []
            if stage.name == OPEN:
                scan.save(OPEN, opening_record(*self.opened))
            elif stage.over == "scan":
                execute.run_whole(scan, stage)
            elif steps and not execute.unfinished_blocks(scan, steps):
                execute.merge_blocks(scan, steps)
            elif self._is_to_spread():
                if _needs_unpacking(self.shared, scan) and not scan.is_unpacked:
                    unpack(scan, self.opened[0])
                    scan.is_unpacked = True
                return scan
            elif steps:
                execute.run_pass(scan, steps, self.signals)
            else:
                execute.run_whole(scan, stage, self.signals)
        return publish(scan)


def _needs_unpacking(shared: _Shared, scan: ScanState) -> bool:
    """A store can be read in chunks by all workers as it is. A file cannot."""
    return not shared.in_one_process and not isinstance(scan.job.source, xr.Dataset)


def _go_on(shared: _Shared, scan: ScanState) -> Header | ScanState:
    return _Advance(shared, scan)()


def _start(shared: _Shared, task: Task) -> Header | ScanState:
    return _go_on(shared, ScanState(shared.context, task.job.loaded_if_small(), task.input_digest))


def _spread(shared: _Shared, scan: ScanState, workers: Workers) -> Header:
    """Build the lazy signals here, and leave all computing to the workers."""
    block = execute.block_size(scan)
    with collecting():
        opened = open_unpacked(scan, block) if _needs_unpacking(shared, scan) else scan.job.open()
    signals = Signals(scan, opened, block, shared.report, workers)
    while True:
        missing = scan.missing()
        if missing[0].stage.over == "signals":
            execute.run_whole(scan, missing[0].stage, signals)
        else:
            execute.run_pass(scan, execute.one_pass(scan, missing), signals)
        advanced = workers.call(_go_on, shared, scan)
        if not isinstance(advanced, ScanState):
            return advanced
        scan.learn_from(advanced)


def _outcomes(shared: _Shared, tasks: Sequence[Task], workers: Workers) -> Iterator[tuple[Job, Any]]:
    drivers = concurrent.futures.ThreadPoolExecutor(_SPREAD_AT_ONCE)
    spread = {}
    try:
        for task, outcome in workers.map(_start, shared, tasks):
            if isinstance(outcome, ScanState):
                spread[drivers.submit(_spread, shared, outcome, workers)] = task.job
            else:
                yield task.job, outcome
        for future in concurrent.futures.as_completed(spread):
            yield spread[future], future.exception() or future.result()
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)


def _reason(folder: Folder, job: Job, error: BaseException) -> str:
    """Why one scan failed. A disk that cannot be written stops them all."""
    if isinstance(error, OSError) and error.errno in _STOPS_ALL:
        place = error.filename if error.filename and not str(error.filename).startswith(folder.root) else folder.root
        fix = "Make room or mend that, and run again: finished scans are kept."
        raise input_error(place, f"it cannot be written ({error.strerror}).", fix)
    if not isinstance(error, Exception):
        raise error
    if isinstance(error, InputError):
        return str(error)
    return f"{job.label}: it failed unexpectedly ({type(error).__name__}: {error})."


def process(
    context: Context, tasks: Sequence[Task], workers: Workers, report: Reporter
) -> Iterator[tuple[Job, Header | str]]:
    """Each job with its published header, or with why it failed."""
    may_spread = workers.count > 1 and len(tasks) < _SPREAD_BELOW * workers.count
    shared = _Shared(context, report, may_spread, in_one_process=workers.client is None)
    for job, outcome in _outcomes(shared, tasks, workers):
        if isinstance(outcome, BaseException):
            outcome = _reason(context.folder, job, outcome)
        yield job, outcome
