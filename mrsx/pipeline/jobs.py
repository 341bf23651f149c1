"""A run's input as one job for each scan, which a worker can open by itself."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from mrsx.errors import input_error
from mrsx.formats.filenames import safe_names
from mrsx.pipeline.settings import OPENING
from mrsx.schema.cohort import COHORT, validate
from mrsx.schema.processing import PREPROCESSING, STEPS
from mrsx.study.catalog import entry_named
from mrsx.study.cohort import open_cohort
from mrsx.study.join import column_coordinates, join_scans
from mrsx.study.scan import Scan, open_scan
from mrsx.study.sources import find_scans
from mrsx.study.store import is_store
from mrsx.study.tables import users_columns


@dataclass(frozen=True)
class Job:
    label: str
    name: str  # safe in a path
    source: Scan | xr.Dataset

    def open(self) -> xr.Dataset:
        """One subject, with no padding and none of the user's columns."""
        if isinstance(self.source, Scan):
            return join_scans([open_scan(self.source)], columns=False)
        return self.source

    def digest(self, opened: xr.Dataset | None = None) -> str:
        """Of the content, so that a store that has grown, or files that have moved, count as the same."""
        if isinstance(self.source, Scan):
            return self.source.digest()
        ds = self.source if opened is None else opened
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
    basis: Any  # what a catalog entry adds
    options: dict[str, Any]


def _from_dataset(ds: xr.Dataset) -> tuple[list[Job], dict[str, Any]]:
    ds = validate(ds)
    labels = [str(label) for label in ds["subject"].values]
    columns = {n: ds[n].values.astype(object) if ds[n].dtype.kind in "UT" else ds[n].values for n in users_columns(ds)}
    ds = ds.drop_vars([name for name in ds.variables if name not in COHORT | PREPROCESSING or name in columns])
    ds = (
        ds.assign_coords(subject=np.array(labels, object))
        .drop_attrs(deep=False)
        .assign_attrs({k: v for k, v in ds.attrs.items() if k != "store"})
    )
    return [
        Job(*each, _one_subject(ds, n)) for n, each in enumerate(zip(labels, safe_names(labels), strict=True))
    ], columns


def find_inputs(source: Any, options: Mapping[str, Any], has_basis: bool) -> Inputs:
    """`source` is a Dataset, a catalog entry's name, or whatever `open_cohort` takes."""
    source = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    options, basis = {name: value for name, value in options.items() if value is not None}, None
    if entry := entry_named(str(source)) if isinstance(source, str | os.PathLike) else None:
        simulation = {} if has_basis or "sequence" in options else dict(entry.basis)
        basis, options = simulation.pop("path", None), entry.options | simulation | options
        if "source" in entry.args:
            source, options = (entry.args["source"], {k: v for k, v in entry.args.items() if k in OPENING} | options)
        else:
            source = entry.open().assign_attrs(catalog_basis="{}")
    opening = {name: options.pop(name) for name in OPENING if name in options}
    if isinstance(source, xr.Dataset) and (extra := [name for name, value in opening.items() if value is not False]):
        raise input_error(extra[0], "it applies to files, and this cohort is open already.", "Leave it out.")
    if isinstance(source, xr.Dataset) or is_store(source):
        return Inputs(
            *_from_dataset(source if isinstance(source, xr.Dataset) else open_cohort(source, **opening)), basis, options
        )
    scans = find_scans(source, **opening)
    labels = [scan.subject for scan in scans]
    columns = {
        name: values for name, (_, values) in column_coordinates([scan.columns for scan in scans], labels).items()
    }
    return Inputs([Job(*each) for each in zip(labels, safe_names(labels), scans, strict=True)], columns, basis, options)
