"""What the steps from voxels to places share: which voxels count, where they lie, and how to rearrange them."""

import json
import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import map_scans
from mrsx.errors import input_error, name_some
from mrsx.fitting.quality import quality_mask
from mrsx.formats.images import is_image
from mrsx.formats.volumes import Array
from mrsx.schema.cohort import with_dims, with_loaded_coords
from mrsx.schema.core import VOXEL
from mrsx.schema.fit import WITH_VALUES
from mrsx.study.images import parse_psf, psf_correlation

_NEEDED_FOR_QUALITY = {"snr", "fwhm", "misfit", "status", "frequency"}


def with_places(ds: xr.Dataset, needed: tuple[str, ...] = ("i", "j", "k", "affine")) -> xr.Dataset:
    """A cohort or a result with its dims subject and voxel, and with the coordinates that say where its voxels lie."""
    fix = "Give a cohort from open_cohort, or a result of fit or read_results."
    if not isinstance(ds, xr.Dataset):
        raise input_error("Dataset", f"it is a {type(ds).__name__}.", fix)
    if missing := [name for name in needed if name not in ds.variables]:
        raise input_error("Dataset", f"it lacks {', '.join(missing)}, so its voxels have no place.", fix)
    return with_dims(with_loaded_coords(ds.set_coords(needed)), VOXEL)


def per_voxel(ds: xr.Dataset, variable: xr.Variable) -> xr.DataArray:
    """`variable` with the dims subject and voxel first, whether it had them or not."""
    others = {dim: size for dim, size in variable.sizes.items() if dim not in VOXEL}
    return xr.DataArray(variable.set_dims({**{dim: ds.sizes[dim] for dim in VOXEL}, **others}))


def places(ds: xr.Dataset) -> Array:
    """(subject, voxel, 3): i, j and k; -1 for padding."""
    indices = np.stack([per_voxel(ds, ds.variables[name]).values for name in "ijk"], axis=-1)
    return np.nan_to_num(indices, nan=-1).astype(np.int64)


def affines(ds: xr.Dataset) -> Array:
    """(subject, 4, 4)."""
    return np.broadcast_to(ds["affine"].values, (ds.sizes["subject"], 4, 4))


def grids(ds: xr.Dataset) -> Array:
    """(subject, 3): voxels along i, j and k."""
    reached = places(ds).max(axis=1) + 1
    recorded = np.nan_to_num(ds["grid"].values) if "grid" in ds.variables else 1
    return np.maximum(reached, recorded).astype(np.int64)


def good_voxels(ds: xr.Dataset) -> xr.DataArray:
    """(subject, voxel): `quality`; else the default limits of `quality_mask`; else every voxel with values."""
    good = ds.variables["i"] >= 0
    if "quality" in ds.variables:
        good = good & (ds.variables["quality"] == 1)
    elif set(ds.variables) >= _NEEDED_FOR_QUALITY:
        good = good & quality_mask(ds).variable
    elif "status" in ds.variables:
        good = good & ds["status"].isin([int(status) for status in WITH_VALUES]).variable
    return per_voxel(ds, good)


def psf_of(ds: xr.Dataset, psf: Any) -> str | float | None:
    """The point-spread function that was given, else the one with which the cohort was opened."""
    return parse_psf(ds.attrs.get("psf") if psf is None else psf)


def known_correlation(ds: xr.Dataset, psf: str | float | None) -> xr.DataArray:
    """(subject, axis): the noise correlation of neighbours as it was measured, else as the `psf` implies."""
    sizes = {"subject": ds.sizes["subject"], "axis": 3}
    measured = ds.variables.get("noise_correlation", xr.Variable((), np.nan)).set_dims(sizes)
    return xr.DataArray(measured.fillna(psf_correlation(psf)).clip(0, 0.95))


def one_for_each(ds: xr.Dataset, name: str, given: Any) -> list[Any]:
    """A file or None for each subject: from one for all, a list, a mapping by subject, or the cohort's manifest."""
    labels = [str(label) for label in ds["subject"].values]
    if given is None:
        files = json.loads(ds.attrs.get("anatomy_files", "{}"))
        return [files.get(label, {}).get(name) for label in labels]
    if isinstance(given, Mapping):
        by_label = {str(label): value for label, value in given.items()}
        if not set(by_label) & set(labels):
            raise input_error(name, "none of its keys is a subject.", f"The subjects are {name_some(labels)}.")
        return [by_label.get(label) for label in labels]
    if is_image(given) or not hasattr(given, "__iter__") or (name == "transform" and np.shape(given) == (4, 4)):
        return [given] * len(labels)
    items = list(given)
    if len(items) not in (1, len(labels)):
        cause = f"there are {len(items)} for {len(labels)} scans."
        raise input_error(name, cause, "Give one for all, one for each in their order, or a mapping by subject.")
    return items * (len(labels) // len(items))


def identity_of(source: Any) -> Hashable:
    """Equal for two sources that are the same file or the same object."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)


def boxed(values: list[Any]) -> xr.DataArray:
    """(subject): any objects, as an input of `map_scans`."""
    array = np.empty(len(values), object)
    for n, value in enumerate(values):
        array[n] = value
    return xr.DataArray(array, dims="subject")


def _blank(dtype: np.dtype) -> Any:
    return {"f": np.nan, "c": np.nan, "O": "", "U": "", "T": "", "b": False}.get(dtype.kind, 0)


def _take(_: None, values: Array, source: Array) -> dict[str, Array]:
    taken = values[source.clip(0)]
    taken[source < 0] = _blank(values.dtype)
    return {"taken": taken}


def take_voxels(variable: xr.Variable, source: xr.DataArray) -> xr.Variable:
    """`variable` (subject, voxel, ...) at the voxels `source` (subject, target). Blank where that is -1."""
    variable = variable.transpose(*VOXEL, ...)
    variable = variable.astype(object) if variable.dtype.kind in "UT" else variable
    further = tuple(map(str, variable.dims[2:]))
    outputs = {"taken": (("target", *further), variable.dtype.str)}
    return map_scans(_take, [xr.DataArray(variable), source], outputs)["taken"].variable
