"""Reduce each subject to the aligned average of a region."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.anatomy.regions import region_shares
from mrsx.apply import finish, map_scans, map_voxels
from mrsx.basis.relaxation import TISSUES
from mrsx.checks import number_between
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.scan_fitter import ScanFitter, map_fits, prepare
from mrsx.kernels.jit import Array
from mrsx.preprocessing.reference import singlet_fitter
from mrsx.schema.cohort import COHORT, WATER_PPM, stored_transients, usable
from mrsx.schema.core import VOXEL
from mrsx.schema.sampling import Sampling, combined, samplings

_SIGNAL = (("time",), "complex64")


def one_echo(ds: xr.Dataset) -> xr.Dataset:
    ds = combined(ds)
    times = np.where(stored_transients(ds), ds["echo_time"].values, np.nan)
    if (several := np.fmax.reduce(times, axis=1) - np.fmin.reduce(times, axis=1) > 1e-7).any():
        raise input_error(
            name_some(ds["subject"].values[several]), "it has several echo times.", "Select the transients of one."
        )
    return ds


def _average(_: None, fid: Array, used: Array) -> dict[str, Array]:
    return {"fid": fid[:, used].mean(axis=1, dtype=complex) if used.any() else fid[:, 0] * np.nan}


def _as_averaged(ds: xr.Dataset) -> xr.Dataset:
    """The coordinates of a cohort once it has one transient."""
    one = np.ones(ds.sizes["subject"], np.int32)
    first = ds.drop_vars(list(ds.data_vars)).isel(acquisition=[0])
    return first.assign_coords(n_acquisitions=("subject", one), cycle_length=("subject", one))


def averaged(ds: xr.Dataset) -> xr.Dataset:
    """The cohort with the mean of its transients as its only one, and with its water and tissue fractions."""
    ds = one_echo(ds)
    mean = map_voxels(_average, [ds["fid"], usable(ds)], {"fid": _SIGNAL})["fid"].expand_dims("acquisition", 2)
    kept = {name: ds.variables[name] for name in ("water", *TISSUES) if name in ds}
    return _as_averaged(ds).assign(kept | {"fid": mean.variable})


def _aligned(scan: ScanFitter, transients: Array, place: Any = None, *, to: float | None = None) -> dict[str, Any]:
    """The mean, upright and with its peaks in place on an axis centred at `to`. NaN if it cannot be fitted."""
    mean = scan.average(transients)
    (hertz,), (phase,) = scan.locate(mean[None], weak=True)
    if np.isnan(hertz):
        return {}
    hertz += 0 if to is None else (scan.axes.centre - to) * scan.axes.frequency
    tau = scan.sampling.of(scan.rows[:1]).tau(mean.shape[-1])[0]
    return {"aligned": mean[0] * np.exp(-1j * (2 * np.pi * hertz * tau + phase))}


def _on_singlets(_: None, fid: Array, sampling: Sampling, used: Array, wanted: Array) -> dict[str, Array]:
    scan, out = singlet_fitter(sampling, fid.shape[-1]), np.full(fid[:, 0].shape, np.nan, np.complex64)
    for v in np.flatnonzero(wanted & used.any()):
        if scan is not None:
            out[v] = _aligned(scan, fid[v, used].mean(axis=0, dtype=complex)[None]).get("aligned", np.nan)
    return {"aligned": out}


def aligned_means(ds: xr.Dataset, basis: xr.DataArray, options: dict[str, Any]) -> xr.DataArray:
    """(subject, voxel, time): each voxel's mean, aligned by a fit of the basis, on an axis centred on water."""
    ds, setup = prepare(ds, basis, options)
    to = float(ds["centre"][0]) if np.ptp(ds["centre"].values) == 0 else WATER_PPM
    found = map_fits(
        partial(_aligned, to=to), ds, setup, {"aligned": _SIGNAL}, sizes={"time": setup.points}, seconds=0.0015
    )
    return found["aligned"].assign_attrs(centre=to)


def _mean(names: list[str], aligned: Array, wanted: Array, *others: Array) -> dict[str, Array]:
    chosen = wanted & np.isfinite(aligned).all(axis=1)
    out = {"n_voxels": np.array(chosen.sum())}
    for name, values in zip(["fid", *names], [aligned, *others], strict=True):
        # The water signals of different voxels would cancel; their magnitudes add as their amounts do.
        values = np.abs(values[chosen]) if name == "water" else values[chosen]
        out[name] = (
            values.mean(axis=0, dtype=complex if values.ndim > 1 else float)
            if len(values)
            else np.full(values.shape[1:], np.nan)
        )
    return out


@dataclass(frozen=True)
class _InAtlas:
    region: Any
    atlas: Any
    space: str


def in_atlas(region: Any, atlas: Any, space: str) -> Any:
    """`region` with its atlas, as one argument for the methods that pass it on to `region_average`."""
    if atlas is not None and (region is None or is_tissue_region(region)):
        raise input_error("region", "there is an atlas, but none of its regions is named.", "Give a label or a name.")
    return region if region is None or (atlas is None and space == "scan") else _InAtlas(region, atlas, space)


def is_tissue_region(region: Any) -> bool:
    return isinstance(region, str) and region in ("all", "gm", "wm")


def _atlas_voxels(ds: xr.Dataset, named: _InAtlas, min_fraction: float) -> xr.DataArray:
    if named.atlas is None and "anatomy_files" not in ds.attrs:
        fix = "Give 'all', 'gm', 'wm', a boolean DataArray (subject, voxel), or a label of an atlas with atlas=."
        raise input_error("region", "it is not known.", fix)
    wanted = region_shares(ds, named.region, named.atlas, named.space) >= min_fraction
    if (empty := ~wanted.any("voxel").values).any():
        cause = f"no voxel lies to {min_fraction:.0%} in the region {named.region}."
        if empty.all():
            raise input_error(name_some(ds["subject"].values), cause, "Join it with others, or lower min_fraction.")
        warn(f"{name_some(ds['subject'].values[empty])}: {cause}")
    return wanted


def _wanted(ds: xr.Dataset, region: Any, min_fraction: float) -> xr.DataArray:
    inside = xr.DataArray(ds["i"].variable >= 0)
    if isinstance(region, xr.DataArray) and region.dtype == bool and set(region.dims) <= set(VOXEL):
        return inside & (region.sel(subject=ds["subject"].values) if "subject" in region.indexes else region).variable
    if not is_tissue_region(region):
        return _atlas_voxels(
            ds, region if isinstance(region, _InAtlas) else _InAtlas(region, None, "scan"), min_fraction
        )
    if region != "all" and region not in ds:
        raise input_error("region", "the cohort has no tissue fractions.", "Open it with tissue= (--tissue).")
    return inside if region == "all" else inside & (ds[region].variable >= min_fraction)


def region_average(
    ds: xr.Dataset, region: Any = "all", *, min_fraction: float = 0.6, atlas: Any = None, space: str = "scan"
) -> xr.Dataset:
    """A single-voxel cohort: each subject's spectra in a region, aligned in frequency and phase, and averaged.

    Parameters
    ----------
    ds : a cohort of one echo time.
    region : "all" (the default); "gm" or "wm"; a label or a name in the atlas, or a list of those to take together;
        or a boolean (subject, voxel).
    min_fraction : the least share of a voxel that the tissue or the atlas's region must fill; 0.6 by default.
    atlas, space : as for `region_values`. By default the atlases with which the cohort was opened.

    Returns
    -------
    The cohort. Water and tissue fractions are averaged alike. `n_voxels` counts the voxels; with none, the signal is
    NaN.
    """
    ds, region = one_echo(ds), in_atlas(region, atlas, space)
    wanted = _wanted(ds, region, number_between("min_fraction", min_fraction, 0, 1))
    inputs = [ds["fid"], samplings(ds), usable(ds), wanted]
    each = map_voxels(_on_singlets, inputs, {"aligned": _SIGNAL}, seconds_per_voxel=0.001)
    names = [name for name in ("water", *TISSUES) if name in ds]
    outputs = {name: _SIGNAL if name in ("fid", "water") else ((), "float32") for name in ("fid", *names)}
    found = map_scans(
        _mean,
        [each["aligned"], wanted, *(ds[name] for name in names)],
        outputs | {"n_voxels": ((), "int32")},
        shared=names,
    )
    found = found.expand_dims("voxel", 1)
    found["fid"] = found["fid"].expand_dims("acquisition", 2)
    source = _as_averaged(ds).drop_dims("voxel")
    one = np.ones((ds.sizes["subject"], 1), int)
    places = {name: (VOXEL, 0 * one) for name in "ijk"} | {"grid": (("subject", "axis"), one.repeat(3, 1))}
    source = source.assign_coords(places)
    label = "mask" if isinstance(region, xr.DataArray) else getattr(region, "region", region)
    return finish(found, source, COHORT, "region_average", region=label, min_fraction=min_fraction)
