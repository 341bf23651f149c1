"""A run's input as one job for each scan, which a worker can open by itself."""

import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from mrsx.errors import input_error, name_some, warn
from mrsx.formats.filenames import safe_names
from mrsx.pipeline.settings import OPENING
from mrsx.pipeline.stages.fit import SIMULATING
from mrsx.pipeline.table import OPTIONS
from mrsx.schema.anatomy import PLACES
from mrsx.schema.cohort import COHORT, validate
from mrsx.schema.core import CHUNK_BYTES
from mrsx.schema.processing import PREPROCESSING, STEPS
from mrsx.study.catalog import entry_named
from mrsx.study.cohort import open_cohort
from mrsx.study.join import column_coordinates, join_scans
from mrsx.study.scan import Scan, open_scan
from mrsx.study.sources import find_scans, one_each
from mrsx.study.store import is_store
from mrsx.study.tables import users_columns

_KEPT = COHORT | PREPROCESSING | PLACES  # the variables of a Dataset that a run uses
_PER_SCAN = [name for name, option in OPTIONS.items() if option.per_scan]


@dataclass(frozen=True)
class Job:
    label: str
    name: str  # safe in a path
    source: Scan | xr.Dataset
    options: dict[str, Any]  # those in which it differs from the rest

    @property
    def origin(self) -> str:
        """Its file, or else its label, for messages."""
        return str(self.source.file) if isinstance(self.source, Scan) else self.label

    def open(self) -> xr.Dataset:
        """One subject, with no padding and none of the user's columns."""
        if isinstance(self.source, Scan):
            return join_scans([open_scan(self.source)], columns=False)
        water = self.source.variables.get("water")
        is_padding = water is not None and water.chunks is None and np.isnan(water.values).all()
        return self.source.drop_vars("water") if is_padding else self.source

    def loaded_if_small(self) -> "Job":
        """A lazy Dataset would otherwise be computed twice: for its digest, and for the fit."""
        if isinstance(self.source, Scan) or self.source["fid"].nbytes > CHUNK_BYTES:
            return self
        return replace(self, source=self.source.compute(scheduler="sync"))

    def digest(self) -> str:
        """Of the content, so that a store that has grown, or files that have moved, count as the same."""
        if isinstance(self.source, Scan):
            return self.source.digest()
        ds = self.source
        total = hashlib.sha256(repr([ds.attrs.get(name) for name in (*STEPS, "catalog_basis")]).encode())
        for name, variable in sorted(ds.variables.items()):
            total.update(str(name).encode())
            for values in _runs(variable):
                text = values.dtype.kind in "OUT"
                total.update(repr(values.tolist()).encode() if text else values.tobytes())
        return total.hexdigest()[:20]


def _runs(variable: xr.Variable) -> Iterator[np.ndarray]:
    """The values, a chunk of voxels at a time."""
    if not variable.chunks:
        yield variable.values
        return
    edges = np.cumsum([0, *variable.chunksizes.get("voxel", (1,))])
    for run in itertools.starmap(slice, itertools.pairwise(edges)):
        yield variable.isel(voxel=run, missing_dims="ignore").data.compute(scheduler="sync")


def _one_subject(ds: xr.Dataset, n: int) -> xr.Dataset:
    one = ds.isel(subject=[n], acquisition=slice(int(ds["n_acquisitions"][n])))
    if not (inside := one["i"].values[0] >= 0).all():
        one = one.isel(voxel=np.flatnonzero(inside))
    for name, variable in one.variables.items():
        if variable.chunks:  # or each job would carry the graph of the whole cohort
            culled = dask.array.optimize(variable.data.dask, variable.data.__dask_keys__())
            data: Any = dask.array.Array(culled, variable.data.name, variable.chunks, variable.dtype)
            one[name] = variable.copy(data=data)
    return one


@dataclass(frozen=True)
class Inputs:
    jobs: list[Job]
    columns: dict[str, Any]  # the user's coordinates by subject, in the order of the jobs
    options: dict[str, Any]  # those that all scans share, with what a catalog entry adds


def _listed_files(ds: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By subject: the basis and images that its manifest named when the cohort was opened."""
    listed = json.loads(ds.attrs.get("anatomy_files", "{}"))
    for label, basis in json.loads(ds.attrs.get("basis_files", "{}")).items():
        listed.setdefault(label, {})["basis"] = basis
    return {label: {n: Path(path) for n, path in own.items() if n in _PER_SCAN} for label, own in listed.items()}


def _from_dataset(ds: xr.Dataset) -> tuple[list[Job], dict[str, Any]]:
    ds = validate(ds)
    labels = [str(label) for label in ds["subject"].values]
    columns = {n: ds[n].values.astype(object) if ds[n].dtype.kind in "UT" else ds[n].values for n in users_columns(ds)}
    files = _listed_files(ds)
    attrs = {key: value for key, value in ds.attrs.items() if key not in ("store", "basis_files", "anatomy_files")}
    ds = ds.drop_vars([name for name in ds.variables if name not in _KEPT or name in columns])
    ds = ds.assign_coords(subject=np.array(labels, object)).drop_attrs(deep=False).assign_attrs(attrs)
    jobs = [
        Job(label, name, _one_subject(ds, n), files.get(label, {}))
        for n, (label, name) in enumerate(zip(labels, safe_names(labels), strict=True))
    ]
    return jobs, columns


def _from_files(source: Any, options: dict[str, Any]) -> tuple[list[Job], dict[str, Any]]:
    """Takes from `options` all that `find_scans` deals with."""
    paired = [name for name in _PER_SCAN if name in inspect.signature(find_scans).parameters]
    scans = find_scans(source, **{name: options.pop(name) for name in (*OPENING, *paired) if name in options})
    labels = [scan.subject for scan in scans]
    coordinates = column_coordinates([scan.columns for scan in scans], labels)
    jobs = []
    for scan, name in zip(scans, safe_names(labels), strict=True):
        own = {option: value for option in _PER_SCAN if (value := getattr(scan, option, None)) is not None}
        jobs.append(Job(scan.subject, name, scan, own))
    return jobs, {name: values for name, (_, values) in coordinates.items()}


def _deal_out(jobs: list[Job], options: dict[str, Any]) -> None:
    """Give each job its own value of the options that have one for each scan. A manifest's cell goes first."""
    for name in _PER_SCAN:
        if not isinstance(options.get(name), list | tuple):
            continue
        for job, value in zip(jobs, one_each(name, options.pop(name), len(jobs)), strict=True):
            if value is not None:
                job.options.setdefault(name, value)


def _warn_of_two_bases(jobs: list[Job], options: Mapping[str, Any]) -> None:
    if not (listed := name_some(job.label for job in jobs if "basis" in job.options)):
        return
    if "sequence" in options:
        warn(f"{listed}: a basis is simulated, as --sequence asks, in the place of the one that the manifest names.")
    elif unused := [name for name in ("basis", *(option.name for option in SIMULATING)) if name in options]:
        warn(f"{listed}: the manifest names a basis, so the option {unused[0]} does not apply.")


def with_catalog(source: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """If `source` names a catalog entry: what that stands for, and its options under the user's."""
    entry = entry_named(str(source)) if isinstance(source, str | os.PathLike) else None
    if entry is None:
        return source, dict(options)
    basis = {} if "basis" in options or "sequence" in options else dict(entry.basis)
    if "path" in basis:
        basis["basis"] = basis.pop("path")
    if "source" not in entry.args:
        return entry.open().assign_attrs(catalog_basis="{}"), entry.options | basis | dict(options)
    opening = {name: value for name, value in entry.args.items() if name in OPENING}
    return entry.args["source"], opening | entry.options | basis | dict(options)


def find_inputs(source: Any, options: Mapping[str, Any]) -> Inputs:
    """`source` is a Dataset, or whatever `open_cohort` takes."""
    options = dict(options)
    if isinstance(source, xr.Dataset) or is_store(source):
        opening = {name: options.pop(name) for name in OPENING if name in options}
        opening = {name: value for name, value in opening.items() if value is not False}
        if isinstance(source, xr.Dataset) and opening:
            cause = "it applies to files, and this cohort is open already."
            raise input_error(next(iter(opening)), cause, "Leave it out.")
        jobs, columns = _from_dataset(source if isinstance(source, xr.Dataset) else open_cohort(source, **opening))
    else:
        jobs, columns = _from_files(source, options)
    _warn_of_two_bases(jobs, options)
    _deal_out(jobs, options)
    return Inputs(jobs, columns, options)
