"""Take each scan from its files to its part."""

import errno
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import xarray as xr
from dask.callbacks import Callback

from mrsx.errors import InputError, collecting, input_error
from mrsx.formats.kinds import Kind, kind_of
from mrsx.formats.nifti import read_nifti
from mrsx.pipeline.analyse import analyse
from mrsx.pipeline.folder import Folder
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.publish import publish
from mrsx.pipeline.settings import Settings
from mrsx.pipeline.workers import Boxed, Workers
from mrsx.preprocessing.steps import deciding_at_once
from mrsx.schema.core import CHUNK_BYTES
from mrsx.study.scan import Scan

Context = tuple[Folder, Settings]
Heading = tuple[Folder, str, dict[str, Any], str]
_WORTH_SPLITTING = 32  # voxels
_STOPS_ALL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EACCES)


def _chunked(ds: xr.Dataset) -> xr.Dataset:
    return ds if ds["fid"].chunks else ds.assign(fid=ds["fid"].chunk())


def _prepared(context: Context, job: Job, workers: Workers | None = None) -> tuple[Heading, dict[str, xr.Dataset]]:
    """The first arguments of `publish`, and the results: lazy if the scan is large or is for all `workers`."""
    folder, settings = context
    with collecting() as notes, deciding_at_once(workers.scheduler if workers else "sync"):
        ds = job.open()
        lazy = ds["fid"].nbytes > CHUNK_BYTES or (workers is not None and ds.sizes["voxel"] >= _WORTH_SPLITTING)
        ds = _chunked(ds) if lazy else ds.compute(scheduler="sync")
        digest, groups = job.digest(ds), analyse(ds, settings)
    header: dict[str, Any] = {
        "label": job.label,
        "name": job.name,
        "digest": digest,
        "settings": settings.digest,
        "notes": notes,
    }
    header |= {
        "points": ds.sizes["time"],
        "dwell": float(ds["time"][1] - ds["time"][0]),
        "coils": ds.sizes.get("coil", 1),
    }
    return (folder, job.name, header, str(job.source.file) if isinstance(job.source, Scan) else job.label), groups


def _shared_first(_: Any, state: dict[str, Any]) -> None:
    """Start with the tasks that all chunks share, such as the basis, so that every method takes each chunk at once.

    Dask would otherwise finish one method first, and keep all the chunks for the next.
    """
    names = {key: key[0] if isinstance(key, tuple) else key for key in state["ready"]}
    counts = Counter(names.values())
    state["ready"].sort(key=lambda key: counts[names[key]] == 1)


def _whole(context: Context, job: Job) -> dict[str, Any]:
    """All of one scan in one task. A large one goes through it a chunk at a time."""
    where, groups = _prepared(context, job)
    callbacks = [(None, _shared_first, None, None, None), *Callback.active]
    return publish(*where, dask.compute(groups, scheduler="sync", callbacks=callbacks)[0])


def _publish_groups(where: Any, names: list[str], *groups: xr.Dataset) -> dict[str, Any]:
    heading: Heading = where.value
    return publish(*heading, dict(zip(names, groups, strict=True)))


def _split(context: Context, job: Job, workers: Workers) -> dict[str, Any]:
    """One scan over all the workers, by runs of voxels."""
    where, groups = _prepared(context, job, workers)
    # Together, so that the methods share one pass of reading and preprocessing.
    held = dask.persist(*groups.values(), scheduler=workers.scheduler)
    return dask.delayed(_publish_groups)(Boxed(where), list(groups), *held).compute(scheduler=workers.scheduler)


def _is_worth_splitting(job: Job) -> bool:
    """From the header alone, and never for a scanner's file, which would have to be converted here."""
    if isinstance(job.source, xr.Dataset):
        return job.source.sizes["voxel"] >= _WORTH_SPLITTING
    try:
        return (
            kind_of(job.source.file) is Kind.NIFTI and math.prod(read_nifti(job.source.file).grid) >= _WORTH_SPLITTING
        )
    except InputError:
        return False


def _outcomes(context: Context, jobs: Sequence[Job], workers: Workers) -> Iterator[tuple[Job, Any]]:
    split = [len(jobs) < workers.count and _is_worth_splitting(job) for job in jobs]
    yield from workers.map(_whole, context, [job for job, apart in zip(jobs, split, strict=True) if not apart])
    for job in itertools.compress(jobs, split):
        try:
            outcome: Any = _split(context, job, workers)
        except Exception as error:
            outcome = error
        yield job, outcome


def process(context: Context, jobs: Sequence[Job], workers: Workers) -> Iterator[tuple[Job, dict[str, Any] | str]]:
    """Each job with its part's header, or with why it failed. A disk that cannot be written stops them all."""
    for job, outcome in _outcomes(context, jobs, workers):
        if isinstance(outcome, OSError) and outcome.errno in _STOPS_ALL:
            cause = f"it cannot be written ({outcome.strerror})."
            raise input_error(context[0].path, cause, "Make room or mend that, and run again: finished scans are kept.")
        if isinstance(outcome, KeyboardInterrupt):
            raise outcome
        if isinstance(outcome, BaseException):
            plain = isinstance(outcome, InputError)
            outcome = (
                str(outcome) if plain else f"{job.label}: it failed unexpectedly ({type(outcome).__name__}: {outcome})."
            )
        yield job, outcome
