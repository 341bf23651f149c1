"""Water-scaled concentrations (Gasparovic et al., Magn Reson Med 2006, 55:1219)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish, map_voxels
from mrsx.basis import relaxation
from mrsx.basis.relaxation import PURE_WATER, TISSUES, constants_for, time_of, visible
from mrsx.checks import positive
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array
from mrsx.kernels.water import water_amplitude
from mrsx.schema.cohort import (
    LONGEST_ECHO_TIME,
    LONGEST_REPETITION_TIME,
    dwell_of,
    stored_transients,
    with_dims,
    with_loaded_coords,
)
from mrsx.schema.core import SIGNAL, VOXEL
from mrsx.schema.errors import BOOTSTRAP
from mrsx.schema.processing import QUANTITIES, WATER_FLAGS
from mrsx.schema.sampling import combined
from mrsx.text import PathLike

ASSUMED = {"gm": 0.5, "wm": 0.5, "csf": 0.0}
LEAST_TISSUE = 0.05
_MOST_PLAUSIBLE = 500.0  # mM of the reference
_SCALED = ("crlb", "se", "ci_low", "ci_high", "resamples")


def _measure(dwell: float, water: Array, start: Array) -> dict[str, Array]:
    return {"water_amplitude": np.array([water_amplitude(signal, dwell, float(start)) for signal in water])}


def _timing(ds: xr.Dataset) -> Array:
    """(subject, 4): TE and TR of the scan, then of its water. A joint fit of several echoes is at a TE of 0."""
    echoes = np.where(stored_transients(ds), ds["echo_time"].values, np.nan)
    shortest, longest = np.fmin.reduce(echoes, axis=1), np.fmax.reduce(echoes, axis=1)
    own = [
        np.broadcast_to(ds.coords.get(name, np.nan), len(echoes))
        for name in ("repetition_time", "water_echo_time", "water_repetition_time")
    ]
    water = [np.where(np.isnan(theirs), ours, theirs) for theirs, ours in ((own[1], shortest), (own[2], own[0]))]
    times = np.stack([np.where(longest - shortest > 1e-7, 0, shortest), own[0], *water], axis=1)
    possible = (times >= [0, 1e-9] * 2) & (times <= [LONGEST_ECHO_TIME, LONGEST_REPETITION_TIME] * 2)
    return np.where(possible, times, np.nan)


def can_quantify(ds: xr.Dataset) -> bool:
    """Whether there is water, and some scan with all that the tables need."""
    if "water" not in ds:
        return False
    tabled = np.array([bool(constants_for(frequency)["t2"]) for frequency in ds["frequency"].values])
    return bool((np.isfinite(_timing(ds)).all(axis=1) & tabled).any())


def _tables(ds: xr.Dataset, names: list[str], own: Mapping[str, Any]) -> xr.Dataset:
    """By subject: the constants, and the share of each signal that relaxation leaves."""
    rows: dict[str, list[Any]] = {}
    for frequency, (te, tr, water_te, water_tr) in zip(ds["frequency"].values, _timing(ds), strict=True):
        c = constants_for(frequency, own)
        row = {f"water_{kind}": [time_of(c[kind], t) for t in TISSUES] for kind in ("t1", "t2")}
        row |= {f"metabolite_{kind}": [time_of(c[kind], name) for name in names] for kind in ("t1", "t2")}
        row["water_content"] = [c["water_content"][t] for t in TISSUES]
        row["water_seen"] = [visible(c, t, water_te, water_tr) for t in TISSUES]
        row["metabolite_relaxation"] = [1 / visible(c, name, te, tr) for name in names]
        for name, values in row.items():
            rows.setdefault(name, []).append(values)
    return xr.Dataset(
        {n: (("subject", "metabolite" if n[0] == "m" else "compartment"), np.array(v)) for n, v in rows.items()}
    )


def _check_timing(ds: xr.Dataset, lacking: Array) -> None:
    if not lacking.any():
        return
    cause = "the echo time or the repetition time is missing, or is not in seconds."
    fix = (
        "Give echo_time= and repetition_time= (--echo-time, --repetition-time) when opening, "
        "or water_concentration and metabolite_relaxation."
    )
    if np.isfinite(_timing(ds)[lacking]).all():
        cause = f"mrsx has no relaxation times for {ds['frequency'].values[lacking][0]:.0f} MHz."
        fix = "Give t1 and t2 of gm, wm, csf and metabolite as constants= (--constants)."
    error = input_error(name_some(ds["subject"].values[lacking]), f"no concentrations, because {cause}", fix)
    if lacking.all():
        raise error
    warn(str(error))


def _fractions(ds: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """(subject, voxel, compartment), and where they were assumed."""
    blank = xr.DataArray(np.full(ds["i"].shape, np.nan), dims=VOXEL)
    gm, wm = (xr.DataArray(ds[t].variable).astype(float) if t in ds else blank for t in TISSUES[:2])
    csf = xr.DataArray(ds["csf"].variable).astype(float) if "csf" in ds else (1 - gm - wm).clip(0)
    assumed = (gm + wm + csf).isnull()
    if gm.chunks is None and (gm + wm + csf > 1.5).any():
        raise input_error("tissue fractions", "they add up to more than 1.", "Divide percentages by 100.")
    if assumed.chunks is None and (some := (assumed.values & (ds["i"].values >= 0)).any(axis=1)).any():
        warn(
            f"{name_some(ds['subject'].values[some])}: without tissue fractions, "
            "concentrations assume half grey matter, half white matter and no CSF."
        )
    parts = [part.where(~assumed, ASSUMED[t]) for t, part in zip(TISSUES, (gm, wm, csf), strict=True)]
    return xr.concat(parts, "compartment"), assumed


def _matched(ds: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    if not isinstance(fit, xr.Dataset) or not {"amplitude", "signal_per_proton"} <= set(fit):
        raise input_error("fit", "it lacks amplitude or signal_per_proton.", "Give the result of fit or bootstrap.")
    fit = with_dims(with_loaded_coords(fit), VOXEL)
    if not all(np.array_equal(ds[name], fit[name]) for name in ("subject", "i", "j", "k")):
        raise input_error("fit", "its subjects or voxels are not those of the cohort.", "Select the same in both.")
    if fit["signal_per_proton"].isnull().all():
        raise input_error(
            "basis", "it has no Cr or NAA singlet to tell its scale by.", "Give signal_per_proton to the fit."
        )
    return fit


def water_scale(
    ds: xr.Dataset,
    names: list[str],
    *,
    water_concentration: float | None = None,
    metabolite_relaxation: float | None = None,
    constants: PathLike | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """`mm_per_amplitude` for a basis in which one proton gives 1, and all that went into it."""
    if "water" not in ds:
        raise input_error("cohort", "it has no water reference.", "Open it with water= (--water).")
    start = xr.DataArray(np.nan_to_num(ds["acquisition_start"].values[:, 0]), dims="subject")
    out = map_voxels(_measure, [ds["water"], start], {"water_amplitude": ((), "float64")}, shared=dwell_of(ds))
    tables, inside = _tables(ds, names, relaxation.load(constants)), xr.DataArray(ds["i"].variable >= 0)
    if metabolite_relaxation is not None:
        tables["metabolite_relaxation"][:] = positive("metabolite_relaxation", metabolite_relaxation, "a factor")
        tables = tables.drop_vars(["metabolite_t1", "metabolite_t2"])
    lacking = tables["metabolite_relaxation"].isnull().any("metabolite")
    lacking |= tables["water_seen"].isnull().any("compartment") & (water_concentration is None)
    _check_timing(ds, lacking.values)
    if water_concentration is None:
        fractions, out["tissue_assumed"] = _fractions(ds)
        tissue, water = (fractions.isel(compartment=[0, 1]).sum("compartment"), fractions * tables["water_content"])
        tissue = tissue.where(tissue >= LEAST_TISSUE)
        out["water_concentration"] = (
            PURE_WATER * (water * tables["water_seen"]).sum("compartment", skipna=False) / tissue
        )
        out["tissue_water"] = water.isel(compartment=[0, 1]).sum("compartment") / tissue
    else:
        out["water_concentration"] = xr.where(
            inside, positive("water_concentration", water_concentration, "mM"), np.nan
        )
        tables = tables.drop_vars(["water_t1", "water_t2", "water_content"])
    out["mm_per_amplitude"] = 2 * out["water_concentration"] / out["water_amplitude"] * tables["metabolite_relaxation"]
    status = xr.where(out["water_concentration"].isnull(), WATER_FLAGS["no_tissue"], WATER_FLAGS["ok"])
    status = status.where(~lacking, WATER_FLAGS["no_timing"]).where(
        out["water_amplitude"].notnull(), WATER_FLAGS["no_water"]
    )
    return out.assign({**tables.drop_vars("water_seen").data_vars, "water_status": status.where(inside, 0)})


def quantify(
    ds: xr.Dataset,
    fit: xr.Dataset,
    *,
    water_concentration: float | None = None,
    metabolite_relaxation: float | None = None,
    constants: PathLike | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Add `concentration` (mM) and `molality` (mmol/kg), with their errors, to the result of `fit` or `bootstrap`.

    concentration = amplitude / water, each per proton, * water_concentration * metabolite_relaxation

    water_concentration : mM of visible water. By default from the tissue fractions, water content and relaxation,
        per litre of tissue; without fractions, half grey and half white matter are assumed.
    metabolite_relaxation : one over the visible share of a metabolite, such as exp(TE / T2). By default from tables.
    constants : changes to the tables, as a mapping or a YAML file: ``{"t2": {"gm": 0.11, "NAA": 0.25}}``.

    The result holds every constant used. `water_status` says why a voxel has no concentration.
    """
    ds = combined(ds)
    fit = _matched(ds, fit)
    given: dict[str, Any] = {"water_concentration": water_concentration, "metabolite_relaxation": metabolite_relaxation}
    given["constants"] = relaxation.load(constants)
    out = water_scale(ds, [str(name) for name in fit["metabolite"].values], **given)
    factor = out["mm_per_amplitude"] = (out["mm_per_amplitude"] * fit["signal_per_proton"].variable).transpose(*SIGNAL)
    for name in ("amplitude", *(name for name in _SCALED if name in fit)):
        suffix = "" if name == "amplitude" else f"_{name}"
        out[f"concentration{suffix}"] = factor * fit[name].variable
        if "tissue_water" in out and name in ("amplitude", "crlb"):
            out[f"molality{suffix}"] = out[f"concentration{suffix}"] / out["tissue_water"]
    if "tCr" in fit["metabolite"].values:
        creatine = out["concentration"].isel(metabolite=list(fit["metabolite"].values).index("tCr"))
        out["water_status"] = out["water_status"].where(~(creatine > _MOST_PLAUSIBLE), WATER_FLAGS["not_water"])
    result = fit.drop_vars([name for name in QUANTITIES if name != "quality"], errors="ignore")
    result = result.assign({name: out.variables[name] for name in out.data_vars if name != "tissue_water"})
    if "compartment" in result.dims:
        result = result.assign_coords(compartment=np.array(TISSUES, dtype=object))
    return finish(
        result, ds, BOOTSTRAP | QUANTITIES, "quantify", pure_water=PURE_WATER, assumed_fractions=ASSUMED, **given
    )
