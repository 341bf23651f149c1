"""The values and errors of a result, with every subject's places in one order."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mrsx.anatomy.voxels import good_voxels, take_voxels
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array
from mrsx.names import canonical
from mrsx.schema.cohort import with_loaded_coords

# For each quantity, its errors from the best to the least good.
ERRORS = {
    "amplitude": ("se", "bootstrap_se", "residual_bootstrap_se", "crlb"),
    "value": ("se",),
}
_PROPAGATED = "crlb of both amplitudes"
_SAME_PLACE = 0.5  # mm, at any corner of the grid
_FIX = "Give the result of fit, bootstrap, read_results, to_template or region_values."


@dataclass(frozen=True)
class Measurements:
    """`values` and `errors` are (subject, place, metabolite), and NaN where a value is missing or flagged."""

    ds: xr.Dataset
    dim: str  # voxel or region
    quantity: str
    unit: str
    error_names: tuple[str, ...]
    values: xr.Variable
    errors: xr.Variable
    good: xr.Variable  # (subject, place), as the subjects have their places
    source: Array | None  # (subject, place): where each subject has each common place; -1 if nowhere
    coords: dict[str, Any]

    @property
    def places(self) -> Array | None:
        """(voxel, 3): i, j and k, if they are known."""
        known = self.dim == "voxel" and all(name in self.coords for name in "ijk")
        return np.stack([self.coords[name].values for name in "ijk"], axis=1).astype(np.int64) if known else None

    def by_place(self, name: str) -> xr.Variable:
        """(subject, place): another variable, in the same order."""
        own = self.ds.variables[name].astype(float).where(self.good).transpose("subject", self.dim)
        return _reordered(own, self.source)


def _reordered(variable: xr.Variable, source: Array | None) -> xr.Variable:
    if source is None:
        return variable
    taken = take_voxels(variable, xr.DataArray(source, dims=("subject", "target")))
    return xr.Variable(variable.dims, taken.data)


def _check_space(ds: xr.Dataset, place: Array) -> None:
    affines = np.full((ds.sizes["subject"], 4, 4), np.nan)
    affines[:] = ds["affine"].values if "affine" in ds.variables else np.nan
    corners = np.array([[i, j, k, 1] for i in (0, 1) for j in (0, 1) for k in (0, 1)])
    mm = affines @ (corners * [*place.max(axis=(0, 1)) + 1, 1]).T
    if (other := ~(np.abs(mm - mm[0]).max(axis=(1, 2)) <= _SAME_PLACE)).any():
        labels = ds["subject"].values
        cause = f"the geometry is unknown or differs from that of {labels[0]}, so the voxels do not correspond."
        fix = (
            "Use to_template (--space mni) or region_values (--atlas) first. If equal indices are the same anatomy, "
            "pass correspond=True (--correspond)."
        )
        raise input_error(name_some(labels[other]), cause, fix)


def _common_voxels(ds: xr.Dataset, correspond: bool) -> tuple[Array | None, dict[str, Any]]:
    """The `source` and the coordinates of the voxels that any subject has."""
    coords = {n: ds.variables[n] for n in ("affine", "grid") if n in ds.variables}
    coords = {n: v.isel(subject=0, missing_dims="ignore") for n, v in coords.items()}
    indices = [name for name in "ijk" if name in ds.variables]
    if not indices:
        return None, {}
    sizes = {dim: ds.sizes[dim] for dim in ("subject", "voxel")}
    each = [ds.variables.get(n, xr.Variable((), 0)).set_dims(sizes).values for n in "ijk"]
    place = np.stack([np.nan_to_num(index, nan=-1).astype(np.int32) for index in each], axis=-1)
    same = (place == place[0]).all()
    if sizes["voxel"] == 1 and not place.any() and not (ds.variables.get("grid", np.ones(1)) > 1).any():
        return None, {name: xr.Variable("voxel", np.zeros(1, np.int32)) for name in "ijk"}
    if not correspond and ("affine" in ds.variables or any("subject" in ds[name].dims for name in indices)):
        _check_space(ds, place)
    union, source = place[0], None
    if not same or (union < 0).any():
        present, shape = place[..., 0] >= 0, tuple(place.max(axis=(0, 1)).clip(0) + 1)
        flat, index = np.unique(np.ravel_multi_index(tuple(place[present].T), shape), return_inverse=True)
        union, source = np.stack(np.unravel_index(flat, shape), axis=1), np.full((len(place), len(flat)), -1)
        source[np.nonzero(present)[0], index] = np.nonzero(present)[1]
    return source, coords | {name: xr.Variable("voxel", union[:, n].astype(np.int32)) for n, name in enumerate("ijk")}


def _good(ds: xr.Dataset, dim: str) -> xr.Variable:
    if dim == "voxel":
        return good_voxels(ds if "i" in ds.variables else ds.assign_coords(i=0)).variable
    good = ds.variables["quality"] == 1 if "quality" in ds.variables else xr.Variable((), True)
    return good.set_dims({name: ds.sizes[name] for name in ("subject", dim)})


def _propagated(ds: xr.Dataset) -> xr.Variable:
    """The error of a ratio from those of its two amplitudes, as if they were independent."""
    ratio, amplitude, crlb = (ds.variables[name] for name in ("ratio", "amplitude", "crlb"))
    reference, its_error = (each.where(ratio == 1, 0).max("metabolite") for each in (amplitude, crlb))
    return np.sqrt(crlb**2 + (ratio * its_error) ** 2) / reference.where(reference > 0)  # type: ignore[return-value]


def _candidates(ds: xr.Dataset, quantity: str, error: str | None) -> dict[str, xr.Variable]:
    if error is not None:
        if error not in ds.variables or set(ds[error].dims) != set(ds[quantity].dims):
            raise input_error("error", f"the results have no {error!r} for each {quantity}.", "Leave it out.")
        return {error: ds.variables[error]}
    names = ERRORS.get(quantity, (f"{quantity}_se", f"{quantity}_crlb"))
    found = {name: ds.variables[name] for name in names if name in ds.variables}
    if not found and quantity == "ratio" and {"amplitude", "crlb"} <= set(ds.variables) and "metabolite" in ds.dims:
        return {_PROPAGATED: _propagated(ds)}
    return found


def errors_of(ds: xr.Dataset, quantity: str, error: str | None) -> tuple[xr.Variable, tuple[str, ...]]:
    """The best error of each value, and the names of all. One that is missing, as without transients, gives way."""
    found = _candidates(ds, quantity, error)
    best = xr.full_like(ds.variables[quantity], np.nan, float) if not found else None
    for each in found.values():
        usable = each.where((each > 0) & (each < np.inf))
        best = usable if best is None else best.fillna(usable)
    assert best is not None
    return best, tuple(found)


def with_errors_of(fit: xr.Dataset, bootstraps: Sequence[xr.Dataset | None]) -> xr.Dataset:
    """A run keeps its bootstraps' errors in groups of their own. Those of the first come first."""
    for result in (result for result in bootstraps if result is not None):
        for name in (name for name in ("se", "ratio_se", "concentration_se") if name in result):
            own = result[name].reindex(metabolite=fit["metabolite"].values).variable
            fit = fit.assign({name: fit.variables[name].fillna(own) if name in fit else own})
    return fit


def _quantity(ds: xr.Dataset, asked: str | None) -> tuple[str, str]:
    """The variable, and what it is called."""
    if "value" in ds.variables and asked not in ds.variables.keys() - {"value"}:
        held = ds.attrs.get("quantity", asked or "value")
        if asked not in (None, "value", held):
            cause = f"these regions hold the {held}, not the {asked}."
            raise input_error("quantity", cause, "Give that quantity to region_values.")
        return "value", held
    present = [name for name in ("ratio", "concentration", "molality", "amplitude") if name in ds.variables]
    name = asked or next(iter(present), "ratio")
    if not isinstance(name, str) or name not in ds.variables or ds[name].dtype.kind not in "iuf":
        fix = f"Give one of {', '.join(present)}." if present else _FIX
        raise input_error("quantity", f"the results have no {name!r}.", fix)
    return name, name


def chosen_metabolites(names: Array, wanted: str | Sequence[str] | None) -> list[int]:
    present = [str(name) for name in names]
    asked = present if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    asked = [name if name in present else canonical(str(name)) for name in asked]
    if not asked or (unknown := [name for name in asked if name not in present]):
        cause = f"the results have no {name_some(unknown)}." if asked else "there are none."
        raise input_error("metabolites", cause, f"They have {name_some(present)}.")
    return [present.index(name) for name in dict.fromkeys(asked)]


def checked(results: xr.Dataset) -> xr.Dataset:
    """The results with the dim subject, labelled, and with the dim voxel or region."""
    if not isinstance(results, xr.Dataset):
        raise input_error("results", f"it is a {type(results).__name__}, not a Dataset.", _FIX)
    if not results.sizes.get("subject"):
        raise input_error("results", "they have no dim subject, so there are too few subjects.", _FIX)
    ds = with_loaded_coords(results)
    if "subject" not in ds.variables:
        ds = ds.assign_coords(subject=[f"sub-{n + 1:02d}" for n in range(ds.sizes["subject"])])
    if not ds.indexes["subject"].is_unique:
        raise input_error("subject", "some labels occur twice.", "Give each scan its own, and name its participant.")
    if not {"voxel", "region"} & set(ds.dims):
        if set("ijk") & set(ds.dims):
            raise input_error("results", "they are on a grid.", "Give them as they were before to_grid.")
        ds = ds.drop_vars([*"ijk"], errors="ignore").expand_dims("region" if "region" in ds.coords else "voxel")
    return ds


def needed_for(ds: xr.Dataset, quantity: str | None, error: str | None, metabolites: Any) -> xr.Dataset:
    """Without the variables and metabolites that a model will not read, so that the rest can be loaded."""
    name = _quantity(ds, quantity)[0]
    kept = {name, *_candidates(ds, name, error)}
    if _PROPAGATED in kept or "metabolite" not in ds.dims:
        return ds
    small = {"subject", "voxel", "region", "row", "column", "axis"}
    ds = ds.drop_vars([other for other in ds.data_vars if other not in kept and not set(ds[other].dims) <= small])
    return ds.isel(metabolite=chosen_metabolites(ds["metabolite"].values, metabolites))


def measurements(
    ds: xr.Dataset,
    quantity: str | None,
    *,
    error: str | None = None,
    metabolites: str | Sequence[str] | None = None,
    correspond: bool = False,
    weighted: bool = True,
) -> Measurements:
    """`ds` is `checked`."""
    name, called = _quantity(ds, quantity)
    dim = "region" if "region" in ds[name].dims else "voxel"
    sizes = {"subject": ds.sizes["subject"], dim: ds.sizes.get(dim, 0), "metabolite": ds.sizes.get("metabolite", 1)}
    if not {"subject", dim} <= set(ds[name].dims) <= set(sizes) or not all(sizes.values()):
        cause = f"its {name} has the sizes {dict(ds[name].sizes)}."
        raise input_error("results", cause, "Give values by subject, voxel or region, and metabolite.")
    errors, names = errors_of(ds, name, error) if weighted else (xr.full_like(ds.variables[name], np.nan, float), ())
    if weighted and not names:
        warn(f"The results hold no errors of the {called}, so all values count alike.")
    good = _good(ds, dim)
    labels = np.atleast_1d(ds["metabolite"].values if "metabolite" in (*ds.coords, *ds.dims) else called)
    chosen = chosen_metabolites(labels, metabolites)
    source, coords = _common_voxels(ds, correspond) if dim == "voxel" else (None, {})
    if source is None:
        coords = {str(n): ds.variables[n] for n in ds.coords if ds[n].dims == (dim,)} | coords
    values, errors = (
        _reordered(v.set_dims(sizes)[..., chosen].where(good).transpose(*sizes), source)
        for v in (ds.variables[name], errors)
    )
    source_error = json.loads(ds.attrs.get("region_values", "{}")).get("error", ds.attrs.get("error"))
    if names and name == "value" and error is None and source_error:
        names = (f"se, from {source_error}",)
    coords["metabolite"] = xr.Variable("metabolite", np.array([str(labels[n]) for n in chosen], object))
    return Measurements(ds, dim, called, ds[name].attrs.get("units", ""), names, values, errors, good, source, coords)
