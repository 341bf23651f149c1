"""Put every subject on one grid in MNI152, so that their voxels correspond."""

import itertools
import json
import re
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from mrsx.anatomy import mni, voxels
from mrsx.anatomy.placing import with_template_affine
from mrsx.apply import as_leaves, map_scans
from mrsx.errors import input_error, name_some, warn
from mrsx.formats.volumes import Array
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import VOXEL, describe

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_NOT_AVERAGED = re.compile(r".*(phase|_p)")  # angles and probabilities
_ON_THE_SCANS_GRID = ("i", "j", "k", "voxel", "template_affine", "noise_correlation", "excited_box")


def is_error(name: str) -> bool:
    """Whether a variable or a column is an SD, which does not interpolate as a value does."""
    return re.fullmatch(r"(.*_)?(crlb|se|sd)", name) is not None


class Lookup:
    """Finds the voxels of one scan at points of the template."""

    def __init__(self, local: Array, place: Array) -> None:
        """local : (voxel, 4, 4), the `template_affine`. place : (voxel, 3)."""
        known = (place[:, 0] >= 0) & np.isfinite(local).all(axis=(1, 2))
        known[known] = np.abs(np.linalg.det(local[known, :3, :3])) > 1e-6
        self.known = np.flatnonzero(known)
        self.local = local[known].astype(float)
        self.centres = np.einsum("vab,vb->va", self.local[:, :3, :3], place[known]) + self.local[:, :3, 3]
        self.index = np.full(place.max(axis=0).clip(0) + 1, -1)
        self.index[tuple(place[known].T)] = np.arange(len(self.known))

    def reach(self) -> float:
        """mm from a voxel's centre to its furthest corner, at most."""
        return float(np.linalg.norm(np.abs(self.local[:, :3, :3]).sum(axis=2), axis=1).max() / 2)

    def _at(self, whole: Array) -> Array:
        inside = ((whole >= 0) & (whole < self.index.shape)).all(axis=-1)
        return np.where(inside, self.index[tuple(np.moveaxis(whole * inside[..., None], -1, 0))], -1)

    def voxels(self, whole: Array) -> Array:
        """The positions along `voxel` of the indices (..., 3), or -1."""
        return np.append(self.known, -1)[self._at(whole)]

    def indices(self, points: Array) -> Array:
        """(point, 3): the fractional i, j and k. Far from the scan they lie outside its grid."""
        found = np.full(points.shape, -2.0)
        if not len(self.known):
            return found
        distance, owner = KDTree(self.centres).query(points, distance_upper_bound=self.reach() + 0.1)
        near, inverse = np.flatnonzero(np.isfinite(distance)), np.linalg.inv(self.local)
        owner = owner[near]
        for _ in range(2):  # under a warp, the nearest centre need not be that of the voxel that holds the point
            found[near] = np.einsum("pab,pb->pa", inverse[owner, :3, :3], points[near]) + inverse[owner, :3, 3]
            holder = self._at(nearest(found[near]))
            owner = np.where(holder >= 0, holder, owner)
        return found


def nearest(indices: Array) -> Array:
    """Whole indices. A point on a face goes to the same side however the affine was rounded."""
    return np.floor(indices + 0.5 + 1e-4).astype(np.int64)


def _reached(lookup: Lookup, affine: Array, shape: tuple[int, ...]) -> Array:
    """The flat indices of the template's voxels whose centres lie in a voxel of the scan."""
    if not len(lookup.known):
        return np.zeros(0, np.int64)
    ends = lookup.centres.min(axis=0) - lookup.reach(), lookup.centres.max(axis=0) + lookup.reach()
    low, high = apply_affine(np.linalg.inv(affine), ends)
    box = np.mgrid[tuple(map(slice, np.floor(low).clip(0, shape), np.ceil(high + 1).clip(0, shape)))]
    candidates = box.reshape(3, -1).T.astype(np.int64)
    inside = lookup.voxels(nearest(lookup.indices(apply_affine(affine, candidates)))) >= 0
    return np.ravel_multi_index(tuple(candidates[inside].T), shape)


def reached_places(ds: xr.Dataset, spacing: float) -> Array:
    """(target, 3): the indices of the template's voxels that any subject reaches."""
    affine, shape = mni.template_grid(spacing)
    reached, absent = np.zeros(shape, bool), []
    for n, place in enumerate(voxels.places(ds)):
        own = _reached(Lookup(ds.variables["template_affine"][n].values, place), affine, shape)
        reached.flat[own] = True
        absent += [] if len(own) else [ds["subject"].values[n]]
    if not reached.any():
        fix = "Check the T1 images and the transforms, or give a finer spacing."
        raise input_error(name_some(absent), "no voxel has a place in the template.", fix)
    if absent:
        warn(f"{name_some(absent)}: no voxel has a place in the template, so all values there are NaN.")
    return np.argwhere(reached)


def _stencil(points: Array, good: Array, local: Array, place: Array) -> dict[str, Array]:
    """For each point, the good voxel that holds it, and the good ones at the corners round it with their weights."""
    lookup, good = Lookup(local, place), np.append(good, False)
    indices = lookup.indices(points)
    holder = lookup.voxels(nearest(indices))
    first = np.floor(indices).astype(np.int64)
    corners = lookup.voxels(first[:, None] + _CORNERS)
    beyond = (indices - first)[:, None]
    weights = np.where(_CORNERS, beyond, 1 - beyond).prod(axis=2) * good[corners] * good[holder, None]
    return {"holder": np.where(good[holder], holder, -1), "corners": corners, "weights": weights}


def _interpolate(is_sd: bool, values: Array, holder: Array, corners: Array, weights: Array, r: Array) -> Any:
    columns = values.reshape(len(values), -1)
    out = np.full((len(holder), columns.shape[1]), np.nan, values.dtype)
    inside = np.flatnonzero(holder >= 0)
    holder, corners, weights = holder[inside], corners[inside], weights[inside]
    correlation = (r ** np.abs(_CORNERS[:, None] - _CORNERS)).prod(axis=2)
    for n, column in enumerate(columns.T):
        own = np.isfinite(column[holder])
        around = column[corners[own]]
        shares = np.where(np.isfinite(around), weights[own], 0.0)
        terms = shares / shares.sum(axis=1, keepdims=True) * np.where(shares > 0, around, 0)
        out[inside[own], n] = np.sqrt(((terms @ correlation) * terms).sum(axis=1)) if is_sd else terms.sum(axis=1)
    return {"moved": out.reshape(len(out), *values.shape[1:])}


def _moved(name: str, variable: xr.DataArray, stencil: xr.Dataset, correlation: xr.DataArray | None) -> xr.Variable:
    """One variable on the template. With no `correlation`, each point takes the value of the voxel that holds it."""
    if correlation is None or variable.dtype.kind != "f" or _NOT_AVERAGED.fullmatch(name):
        moved = voxels.take_voxels(variable.variable, stencil["holder"])
    else:
        inputs = [variable, stencil["holder"], stencil["corners"], stencil["weights"], correlation]
        outputs = {"moved": (("target", *map(str, variable.dims[2:])), variable.dtype.str)}
        moved = map_scans(_interpolate, inputs, outputs, shared=is_error(name))["moved"].variable
    return xr.Variable((*VOXEL, *moved.dims[2:]), moved.data)


def _template_coords(subjects: int, targets: Array, spacing: float) -> dict[str, Any]:
    affine, shape = mni.template_grid(spacing)
    same = {"affine": affine, "grid": np.array(shape, np.int32)}
    same |= {name: targets[:, n].astype(np.int32) for n, name in enumerate("ijk")}
    return {name: (COHORT[name].dims, np.broadcast_to(v, (subjects, *v.shape))) for name, v in same.items()}


def to_template(ds: xr.Dataset, *, spacing: float = mni.SPACING, method: str = "linear", psf: Any = None) -> xr.Dataset:
    """A result or a cohort on one grid in MNI152, so that the subjects' voxels correspond.

    Where the voxels lie is worked out now. The values stay lazy.

    Parameters
    ----------
    ds : a result, or a cohort of spectra. It knows its place in the template if it comes from `add_anatomy`, from a
        run with --space mni, or from a cohort that was opened with T1 images or transforms.
    spacing : mm between the template's voxels; 4 by default.
    method : "linear" (the default) interpolates values between good voxels, and propagates their errors. "nearest"
        takes those of the voxel that holds each point. Spectra and flags are always taken from that voxel.
    psf : as for `region_values`. It gives the correlation of neighbours' errors, where that was not measured.

    Returns
    -------
    The same variables, on those voxels of the template that any subject reaches. A value is NaN unless a voxel of good
    quality holds that point, and `quality` says where one does. Bad voxels enter no value.
    """
    if method not in ("linear", "nearest"):
        raise input_error("method", f"{method!r} is not known.", "Give 'linear' or 'nearest'.")
    ds, spacing = voxels.with_places(ds), mni.check_spacing("spacing", spacing)
    if "to_template" in ds.attrs:
        raise input_error("Dataset", "it is on the template already.", "Give the result on the scans' own voxels.")
    ds = with_template_affine(ds)
    targets = reached_places(ds, spacing)
    points = apply_affine(mni.template_grid(spacing)[0], targets)
    local = voxels.per_voxel(ds, ds.variables["template_affine"])
    inputs = [voxels.good_voxels(ds), local, xr.DataArray(voxels.places(ds), dims=(*VOXEL, "axis"))]
    if any(variable.chunks for variable in ds.variables.values()):
        inputs = [array.chunk(subject=1) for array in inputs]
    outputs = {"holder": (("target",), "int32"), "corners": (("target", "corner"), "int32")}
    outputs["weights"] = ("target", "corner"), "float64"
    stencil = map_scans(_stencil, inputs, outputs, sizes={"target": len(points), "corner": 8}, shared=points)
    smooth = method == "linear" and "fid" not in ds  # the fractions must be those of the spectrum
    correlation = voxels.known_correlation(ds, voxels.psf_of(ds, psf)) if smooth else None
    source = ds.drop_vars(_ON_THE_SCANS_GRID, errors="ignore")
    out = source.drop_vars([name for name, variable in source.variables.items() if "voxel" in variable.dims])
    for name, variable in source.variables.items():
        if "voxel" in variable.dims:
            out[name] = _moved(str(name), voxels.per_voxel(ds, variable), stencil, correlation)
            out[name].attrs = variable.attrs
    if "fid" not in ds:
        out["quality"] = VOXEL, (stencil["holder"] >= 0).data
    out = describe(out.assign_coords(_template_coords(ds.sizes["subject"], targets, spacing)), COHORT)
    out["affine"].attrs["long_name"] = "from (i, j, k) to MNI152"
    record = json.dumps({"space": "mni", "spacing": spacing, "method": method if smooth else "nearest"})
    return as_leaves(out.assign_attrs(to_template=record))
