"""The one way in which a kernel is mapped over a cohort."""

import hashlib
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx._version import __version__
from mrsx.errors import input_error
from mrsx.kernels.jit import Array, one_blas_thread
from mrsx.schema.anatomy import PLACES
from mrsx.schema.core import CHUNK_BYTES, Table, describe
from mrsx.schema.grid import PREPARED

CHUNK_SECONDS = 2.0
_SCAN_DIMS = ("row", "column", "axis", "acquisition")

Outputs = Mapping[str, tuple[tuple[str, ...], str]]
Kernel = Callable[..., Mapping[str, Array]]


def _each_scan(kernel: Kernel, per_scan: list[bool], outputs: Outputs, box: Any, *arrays: Array) -> Any:
    shared, results = np.asarray(box, object).item()["value"], []
    # A voxel that is not finite is flagged in its status, which says more than NumPy's warning would.
    with one_blas_thread(), np.errstate(invalid="ignore"):
        for s in range(len(arrays[0])):
            own = (array[s, 0] if scan else array[s] for array, scan in zip(arrays, per_scan, strict=True))
            results.append(kernel(shared, *own))
    parts = ([np.asarray(r[name], dtype) for r in results] for name, (_, dtype) in outputs.items())
    stacked = tuple(np.stack(each) if len(each) > 1 else each[0][None] for each in parts)
    return stacked if len(stacked) > 1 else stacked[0]


def _one_key(box: Array) -> Any:
    import dask.array
    from dask.delayed import delayed

    return dask.array.from_delayed(delayed(box, pure=True, traverse=False), (), dtype=object, meta=box)


def _rechunk(variables: list[xr.Variable], seconds_per_voxel: float) -> list[xr.Variable]:
    """One subject to a chunk. Chunks of voxels are split where they are too large, and never merged."""
    first = variables[0]
    bytes_per_voxel = max(v.nbytes / (v.shape[0] * v.shape[1]) for v in variables if "voxel" in v.dims)
    most = max(1, int(min(CHUNK_BYTES / bytes_per_voxel, CHUNK_SECONDS / max(seconds_per_voxel, 1e-9))))
    runs: list[int] = []
    for size in first.chunksizes.get("voxel", (first.shape[1],)):
        runs += [len(part) for part in np.array_split(np.arange(size), -(-size // most))]
    chunks: dict[Hashable, Any] = {"subject": 1, "voxel": tuple(runs)}
    return [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]


def map_voxels(
    kernel: Kernel,
    inputs: Sequence[xr.DataArray],
    outputs: Outputs,
    *,
    sizes: Mapping[str, int] | None = None,
    shared: Any = None,
    seconds_per_voxel: float = 0.0,
) -> xr.Dataset:
    """Run ``kernel(shared, *arrays)`` on runs of voxels, one scan at a time. Lazy if any input is.

    Each input has the dim `subject`, and the first also has `voxel`. The kernel gets each without its subject
    axis: (voxel, ...) or, for an input with no voxel dim, just the scan's own values. All other dims come
    whole, in the input's order. It returns a dict of (voxel, ...) arrays; `outputs` gives the further dims and
    the dtype of each, and `sizes` those of new dims. `shared` enters the graph once, however large it is.
    Chunks are cut to `CHUNK_BYTES`, and to `CHUNK_SECONDS` of work. The result has no coordinates.
    """
    per_scan = ["voxel" not in array.dims for array in inputs]
    core = [[dim for dim in array.dims if dim not in ("subject", "voxel")] for array in inputs]
    variables = [a.variable.transpose("subject", "voxel", ..., missing_dims="ignore") for a in inputs]
    if 0 in variables[0].shape[:2]:
        raise input_error("cohort", "it has no subjects or no voxels.", "Check the selection or the mask.")
    box = np.array({"value": shared}, dtype=object)
    carrier = xr.Variable((), box)
    if any(variable.chunks is not None for variable in variables):
        variables = _rechunk(variables, seconds_per_voxel)
        carrier = xr.Variable((), _one_key(box))
    new_dims = {dim for dims, _ in outputs.values() for dim in dims}
    results = xr.apply_ufunc(
        partial(_each_scan, kernel, per_scan, outputs),
        carrier,
        *variables,
        input_core_dims=[[], *core],
        output_core_dims=[dims for dims, _ in outputs.values()],
        dask="parallelized",
        output_dtypes=[dtype for _, dtype in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": {d: n for d, n in (sizes or {}).items() if d in new_dims}},
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True)))


def _whole_scan(kernel: Kernel, shared: Any, first: Array, *arrays: Array) -> dict[str, Array]:
    return {name: np.asarray(value)[None] for name, value in kernel(shared, first[0], *arrays).items()}


def map_scans(
    kernel: Kernel,
    inputs: Sequence[xr.DataArray],
    outputs: Outputs,
    *,
    sizes: Mapping[str, int] | None = None,
    shared: Any = None,
) -> xr.Dataset:
    """As `map_voxels`, for a kernel that needs all voxels of a scan at once. Its outputs may have the dim voxel."""
    whole = [xr.DataArray(array.variable) for array in inputs]
    whole = [a.transpose("subject", "voxel", ...).rename(voxel="place") if "voxel" in a.dims else a for a in whole]
    renamed = {n: (tuple("place" if d == "voxel" else d for d in dims), t) for n, (dims, t) in outputs.items()}
    inputs = [whole[0].expand_dims("voxel", 1), *whole[1:]]
    result = map_voxels(partial(_whole_scan, kernel), inputs, renamed, sizes=sizes, shared=shared).isel(voxel=0)
    return result.rename(place="voxel") if "place" in result.dims else result


def subject_keys(ds: xr.Dataset) -> xr.DataArray:
    """(subject): a stable 63-bit digest of each label. Seed with ``default_rng([seed, key])``."""
    digests = [hashlib.sha256(str(label).encode()).digest()[:8] for label in ds["subject"].values]
    return xr.DataArray(np.array([int.from_bytes(d) >> 1 for d in digests], np.int64), dims="subject")


def blank_outputs(outputs: Outputs, sizes: Mapping[str, int], count: int) -> dict[str, Array]:
    """Arrays of `count` rows for a kernel to `fill_in`: NaN, or 0 where the dtype has no NaN."""
    return {
        name: np.full((count, *(sizes[dim] for dim in dims)), np.nan if dtype[0] in "fc" else 0, dtype)
        for name, (dims, dtype) in outputs.items()
    }


def fill_in(out: Mapping[str, Array], row: int | np.integer | Array, found: Mapping[str, Any]) -> None:
    """Write those of `found` that are wanted. An array that is shorter than its place leaves padding."""
    for name in out.keys() & found.keys():
        place: Any = (row, *map(slice, getattr(found[name], "shape", ())[np.ndim(row) :]))
        out[name][place] = found[name]


def outputs_of(table: Table, *, without: Sequence[str] = ()) -> dict[str, tuple[tuple[str, ...], str]]:
    """The `outputs` of `map_voxels` for declared variables."""
    return {name: (v.dims[2:], v.dtype) for name, v in table.items() if name not in without}


def as_leaves(ds: xr.Dataset) -> xr.Dataset:
    """Give a layer of its own to each lazy variable that another is computed from.

    `dask.compute(ds)` otherwise fuses such a variable away, and fails with "Missing dependency" (Dask 2026.11).
    """
    if (graph := ds.__dask_graph__()) is None:
        return ds
    inner = set().union(*graph.dependencies.values())
    shared = {name: v for name, v in ds.data_vars.variables.items() if v.chunks is not None and v.data.name in inner}
    return ds.assign({name: v.copy(data=v.data.map_blocks(np.asarray, meta=v.data)) for name, v in shared.items()})


def finish(result: xr.Dataset, source: xr.Dataset, table: Table, method: str, /, **options: Any) -> xr.Dataset:
    """Label a result: the source's coordinates and tissue fractions, the schema, and how it was made."""
    dims: set[Hashable] = {*result.dims, *(() if "subject" not in result.dims else _SCAN_DIMS)}
    coords = {
        k: source.variables[k] for k in source.coords if k not in result.variables and set(source[k].dims) <= dims
    }
    carried = (
        "gm",
        "wm",
        "csf",
        "coverage",
        *(PLACES if method == "fit" else ()),
        *(PREPARED if "status" in result else ()),
    )
    names = [name for name in carried if name in source and name not in result]
    tissue = {name: source.variables[name] for name in names if set(source[name].dims) <= dims}
    out = describe(result.assign_coords(coords).assign(tissue), table)
    out.attrs = {**source.attrs, **result.attrs, "mrsx_version": __version__, method: json.dumps(options, default=str)}
    return as_leaves(out)
