"""Any result on its grid."""

import numpy as np
import xarray as xr

from mrsx.anatomy.voxels import grids, per_voxel, places, take_voxels, with_places
from mrsx.errors import input_error
from mrsx.schema.cohort import with_loaded_coords


def _sources(ds: xr.Dataset, shape: tuple[int, ...]) -> xr.DataArray:
    """(subject, target): the position along `voxel` of each place of the grid, or -1."""
    source = np.full((ds.sizes["subject"], *shape), -1, np.int32)
    for own, place in zip(source, places(ds), strict=True):
        present = np.flatnonzero(place[:, 0] >= 0)
        own[tuple(place[present].T)] = present
        if np.count_nonzero(own >= 0) < len(present):
            raise input_error("Dataset", "two voxels of one scan have the same i, j and k.", "Select one of them.")
    return xr.DataArray(source.reshape(len(source), -1), dims=("subject", "target"))


def _on_grid(ds: xr.Dataset, variable: xr.Variable, source: xr.DataArray, shape: tuple[int, ...]) -> xr.Variable:
    taken = take_voxels(per_voxel(ds, variable).variable, source)
    values = taken.data.reshape(taken.shape[0], *shape, *taken.shape[2:])
    gridded = xr.Variable(("subject", "i", "j", "k", *taken.dims[2:]), values, variable.attrs)
    order = [part for dim in variable.dims for part in (("i", "j", "k") if dim == "voxel" else (dim,))]
    return gridded.transpose(*order) if "subject" in order else gridded.transpose("subject", *order)


def to_grid(result: xr.Dataset) -> xr.Dataset:
    """Any cohort or result with the dims i, j and k in the place of voxel. Lazy if the result is.

    Parameters
    ----------
    result : a Dataset with the dim voxel, and the coordinates i, j and k.

    Returns
    -------
    The same variables on the largest of the subjects' grids. Where a subject has no voxel, they are NaN, 0, False or
    empty, as their type allows. `affine` leads from (i, j, k) to mm.

    >>> import mrsx
    >>> to_grid(mrsx.simulate_cohort(subjects=2, grid=(4, 3))).gm.shape
    (2, 4, 3, 1)
    """
    if isinstance(result, xr.Dataset) and "voxel" not in result.dims and "i" in result.dims:
        return result
    has_subjects = isinstance(result, xr.Dataset) and "subject" in result.dims
    if (
        has_subjects
        or not isinstance(result, xr.Dataset)
        or not {"i", "j", "k", "voxel"} <= {*result.variables, *result.dims}
    ):
        result = ds = with_places(result, ("i", "j", "k"))
    else:
        result = with_loaded_coords(result)
        ds = xr.Dataset({name: result.variables[name] for name in ("i", "j", "k", "grid") if name in result.variables})
        ds = ds.expand_dims("subject")
    shape = tuple(int(n) for n in grids(ds).max(axis=0))
    source = _sources(ds, shape)
    moved = {}
    for name, variable in result.variables.items():
        if "voxel" in variable.dims and name not in ("i", "j", "k", "voxel"):
            gridded = _on_grid(ds, variable, source, shape)
            moved[name] = gridded if "subject" in result.dims else gridded[0]
    indices = {name: np.arange(size) for name, size in zip("ijk", shape, strict=True)}
    out = result.drop_dims("voxel").assign_coords(indices).assign(moved)
    return out.set_coords([name for name in moved if name in result.coords])
