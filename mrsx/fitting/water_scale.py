"""From a water reference to the factor that turns amplitudes into mM (Gasparovic et al., Magn Reson Med 2006)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import map_voxels
from mrsx.basis import relaxation
from mrsx.basis.relaxation import PURE_WATER, TISSUES, Timing, constants_for, time_of, visible
from mrsx.checks import positive
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.timing import timings
from mrsx.kernels.jit import Array
from mrsx.kernels.suppression import is_suppressed
from mrsx.kernels.water import water_amplitude
from mrsx.schema.core import VOXEL
from mrsx.schema.processing import WATER_FLAGS
from mrsx.schema.sampling import Sampling, samplings
from mrsx.text import PathLike

ASSUMED = {"gm": 0.5, "wm": 0.5, "csf": 0.0}
LEAST_TISSUE = 0.05
# An inversion that leaves less than this of a signal makes the correction hang on the exact T1.
_LEAST_AFTER_INVERSION = 0.25


def _measure(_: None, water: Array, sampling: Sampling, echo_time: Array) -> dict[str, Array]:
    start = float(np.nan_to_num(sampling.start[0]))
    axis = (sampling.dwell, sampling.frequency, sampling.centre, float(echo_time))
    return {
        "water_amplitude": np.array([water_amplitude(signal, sampling.dwell, start) for signal in water]),
        "suppressed": np.array([is_suppressed(signal, *axis) for signal in water]),
    }


def _is_timed(pair: tuple[Timing, Timing]) -> bool:
    return all(np.isfinite([timing.echo_time, timing.repetition_time]).all() for timing in pair)


def can_quantify(ds: xr.Dataset) -> bool:
    """Whether there is water, and some scan with all that the tables need."""
    if "water" not in ds:
        return False
    scans = zip(ds["frequency"].values, timings(ds), strict=True)
    return any(_is_timed(pair) and constants_for(frequency)["t2"] for frequency, pair in scans)


def _is_nulled(constants: relaxation.Constants, name: str, timing: Timing) -> bool:
    without = visible(constants, name, timing._replace(inversion_time=np.nan))
    return abs(visible(constants, name, timing)) < _LEAST_AFTER_INVERSION * without


def relaxation_tables(ds: xr.Dataset, names: list[str], own: Mapping[str, Any]) -> xr.Dataset:
    """By subject: the constants, and the share of each signal that relaxation and the pulses leave."""
    by_tissue, by_metabolite = defaultdict(list), defaultdict(list)
    for frequency, (scan, water) in zip(ds["frequency"].values, timings(ds), strict=True):
        constants = constants_for(frequency, own)
        for kind in ("t1", "t2"):
            by_tissue[f"water_{kind}"].append([time_of(constants[kind], tissue) for tissue in TISSUES])
            by_metabolite[f"metabolite_{kind}"].append([time_of(constants[kind], name) for name in names])
        by_tissue["water_content"].append([constants["water_content"][tissue] for tissue in TISSUES])
        seen = np.array([visible(constants, tissue, water) for tissue in TISSUES])
        if seen[0] * seen[1] < 0 or any(_is_nulled(constants, tissue, water) for tissue in ("gm", "wm")):
            seen[:] = np.nan
        by_tissue["water_seen"].append(seen.tolist())
        nulled = any(_is_nulled(constants, name, scan) for name in ("metabolite", "tCr"))
        factors = [np.nan if nulled else 1 / abs(visible(constants, name, scan)) for name in names]
        by_metabolite["metabolite_relaxation"].append(factors)
    tables = {name: (("subject", "compartment"), np.array(rows)) for name, rows in by_tissue.items()}
    tables |= {name: (("subject", "metabolite"), np.array(rows)) for name, rows in by_metabolite.items()}
    return xr.Dataset(tables)


def _why_no_tables(frequency: float, pair: tuple[Timing, Timing], own: Mapping[str, Any]) -> tuple[str, str]:
    """The cause and the fix."""
    if not _is_timed(pair):
        return "the echo time or the repetition time is missing, or is not in seconds.", (
            "Give echo_time= and repetition_time= (--echo-time, --repetition-time) when opening or as coordinates, "
            "or water_concentration and metabolite_relaxation."
        )
    constants = constants_for(frequency, own)
    if all(np.isfinite(visible(constants, name, pair[0])) for name in (*TISSUES, "metabolite")):
        cause = "its inversion time nearly nulls the metabolites or the water, so the correction hangs on the exact T1."
        return cause, "Give water_concentration and metabolite_relaxation, if you know them."
    cause = f"mrsx has no relaxation times for {frequency:.0f} MHz."
    return cause, "Give t1 and t2 of gm, wm, csf and metabolite as constants= (--constants)."


def _check_tables(ds: xr.Dataset, lacking: Array, own: Mapping[str, Any]) -> None:
    """Refuse a cohort in which no scan can be scaled, and else name those that cannot."""
    labels = defaultdict(list)
    pairs = timings(ds)
    for s in np.flatnonzero(lacking):
        labels[_why_no_tables(ds["frequency"].values[s], pairs[s], own)].append(ds["subject"].values[s])
    for (cause, fix), subjects in labels.items():
        error = input_error(name_some(subjects), f"no concentrations, because {cause}", fix)
        if lacking.all():
            raise error
        warn(str(error))


def _fractions(ds: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """(subject, voxel, compartment), and where they were assumed."""
    blank = xr.DataArray(np.full(ds["i"].shape, np.nan), dims=ds["i"].dims)
    gm, wm = (xr.DataArray(ds[t].variable).astype(float) if t in ds else blank for t in TISSUES[:2])
    csf = xr.DataArray(ds["csf"].variable).astype(float) if "csf" in ds else (1 - gm - wm).clip(0)
    total = (gm + wm + csf).transpose(*VOXEL)
    assumed = total.isnull()
    if total.chunks is None:
        if (total > 1.5).any():
            raise input_error("tissue fractions", "they add up to more than 1.", "Divide percentages by 100.")
        if (some := (assumed & (ds["i"].variable >= 0)).any("voxel").values).any():
            warn(
                f"{name_some(ds['subject'].values[some])}: without tissue fractions, "
                "concentrations assume half grey matter, half white matter and no CSF."
            )
    parts = [part.where(~assumed, ASSUMED[t]) for t, part in zip(TISSUES, (gm, wm, csf), strict=True)]
    return xr.concat(parts, "compartment"), assumed


def _visible_water(ds: xr.Dataset, tables: xr.Dataset) -> dict[str, xr.DataArray]:
    """Per litre of tissue: the mM of water that the reference sees, and the kg of water in the tissue itself."""
    fractions, assumed = _fractions(ds)
    tissue = fractions.isel(compartment=[0, 1]).sum("compartment")
    tissue = tissue.where(tissue >= LEAST_TISSUE)
    water = fractions * tables["water_content"]
    seen = abs((water * tables["water_seen"]).sum("compartment", skipna=False))
    return {
        "tissue_assumed": assumed,
        "water_concentration": PURE_WATER * seen / tissue,
        "tissue_water": water.isel(compartment=[0, 1]).sum("compartment") / tissue,
    }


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
    own = relaxation.load(constants)
    inside = xr.DataArray(ds["i"].variable >= 0)
    echo_time = xr.DataArray([water.echo_time for _, water in timings(ds)], dims="subject")
    outputs = {"water_amplitude": ((), "float64"), "suppressed": ((), "bool")}
    out = map_voxels(_measure, [ds["water"], samplings(ds), echo_time], outputs)

    tables = relaxation_tables(ds, names, own)
    if metabolite_relaxation is not None:
        tables["metabolite_relaxation"][:] = positive("metabolite_relaxation", metabolite_relaxation, "a factor")
        tables = tables.drop_vars(["metabolite_t1", "metabolite_t2"])
    lacking = tables["metabolite_relaxation"].isnull().any("metabolite")
    if water_concentration is None:
        lacking |= tables["water_seen"].isnull().any("compartment")
    _check_tables(ds, lacking.values, own)

    if water_concentration is None:
        out = out.assign(_visible_water(ds, tables))
    else:
        given = positive("water_concentration", water_concentration, "mM")
        out["water_concentration"] = xr.where(inside, given, np.nan)
        tables = tables.drop_vars(["water_t1", "water_t2", "water_content"])
    per_proton = (out["water_amplitude"] / 2).where(~out["suppressed"])
    out["mm_per_amplitude"] = out["water_concentration"] / per_proton * tables["metabolite_relaxation"]

    status = xr.where(out["water_concentration"].isnull(), WATER_FLAGS["no_tissue"], WATER_FLAGS["ok"])
    status = status.where(~lacking, WATER_FLAGS["no_timing"])
    status = status.where(out["water_amplitude"].notnull(), WATER_FLAGS["no_water"])
    status = status.where(~out["suppressed"], WATER_FLAGS["not_water"])
    out["water_status"] = status.where(inside, 0)
    return out.drop_vars("suppressed").assign(tables.drop_vars("water_seen").data_vars)
