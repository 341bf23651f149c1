"""Water-scaled concentrations, and a last check that they are those of a brain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish, map_voxels
from mrsx.basis import relaxation
from mrsx.basis.relaxation import PURE_WATER, TISSUES
from mrsx.errors import input_error, warn
from mrsx.fitting.water_scale import ASSUMED, can_quantify, water_scale
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import with_dims, with_loaded_coords
from mrsx.schema.core import SIGNAL, VOXEL, as_text
from mrsx.schema.errors import BOOTSTRAP
from mrsx.schema.processing import QUANTITIES, WATER_FLAGS
from mrsx.schema.sampling import combined
from mrsx.text import PathLike

__all__ = ["can_quantify", "quantify", "water_scale"]

_SCALED = ("crlb", "se", "ci_low", "ci_high", "resamples")
# mM of creatine. Brain holds about 4 to 12, and no tissue comes near the last.
_BRAIN_CREATINE = (2.0, 18.0)
_IMPOSSIBLE_CREATINE = 500.0
_CLEAR_SNR = 10.0
_FEWEST_VOXELS = 8  # of a grid, for a median that speaks for the scan


def _matched(ds: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    if not isinstance(fit, xr.Dataset) or not {"amplitude", "signal_per_proton"} <= set(fit):
        raise input_error("fit", "it lacks amplitude or signal_per_proton.", "Give the result of fit or bootstrap.")
    fit = with_dims(with_loaded_coords(fit), VOXEL)
    places = [name for name in ("subject", "i", "j", "k") if name in fit.variables]
    same_size = all(ds.sizes[dim] == fit.sizes.get(dim) for dim in VOXEL)
    if not same_size or not all(ds.variables[name].broadcast_equals(fit.variables[name]) for name in places):
        raise input_error("fit", "its subjects or voxels are not those of the cohort.", "Select the same in both.")
    if fit["signal_per_proton"].isnull().all():
        raise input_error(
            "basis", "it has no Cr or NAA singlet to tell its scale by.", "Give signal_per_proton to the fit."
        )
    return fit


def _judge(_: None, status: Array, creatine: Array, snr: Array, label: Any, voxels: Array) -> dict[str, Array]:
    """Mark references that cannot be water, and say what is wrong with the scan. The warnings change no value."""
    status = np.where(creatine > _IMPOSSIBLE_CREATINE, WATER_FLAGS["not_water"], status)
    clear = ~(snr < _CLEAR_SNR) & (status > 0)
    if clear.sum() < min(voxels, _FEWEST_VOXELS):
        return {"water_status": status}
    scaled = clear & (status == WATER_FLAGS["ok"]) & np.isfinite(creatine)
    if np.mean(status[clear] == WATER_FLAGS["not_water"]) > 0.5:
        warn(
            f"{label}: no concentrations, because its water reference is water-suppressed, or far too small to be "
            "water. Give a reference that was recorded without suppression, at the scan's receiver gain."
        )
    elif 2 * scaled.sum() > clear.sum():
        median = float(np.median(creatine[scaled]))
        if not _BRAIN_CREATINE[0] < median < _BRAIN_CREATINE[1]:
            warn(
                f"{label}: its median creatine is {median:.2g} mM, and a brain holds about 4 to 12. Unless this is "
                "other tissue or a phantom, check that the water reference has the scan's gain, voxel and sequence, "
                "and that neither file holds a sum over its transients. Ratios are not affected."
            )
    return {"water_status": status}


def _checked_status(ds: xr.Dataset, fit: xr.Dataset, status: xr.DataArray, factor: xr.DataArray) -> xr.DataArray:
    """The status once creatine is known. It warns when it is computed, so that a lazy result stays lazy."""
    names = list(fit["metabolite"].values)
    blank = xr.DataArray(np.full([ds.sizes[dim] for dim in VOXEL], np.nan), dims=VOXEL)
    creatine = (factor * fit["amplitude"].variable).isel(metabolite=names.index("tCr")) if "tCr" in names else blank
    voxels = ds["grid"].prod("axis") if "grid" in ds.coords else (ds["i"] >= 0).sum("voxel")
    labels = xr.DataArray(as_text(ds["subject"].values), dims="subject")
    inputs = [status, creatine, fit.get("snr", blank), labels, voxels]
    return map_voxels(_judge, inputs, {"water_status": ((), "uint8")})["water_status"]


def quantify(
    ds: xr.Dataset,
    fit: xr.Dataset,
    *,
    water_concentration: float | None = None,
    metabolite_relaxation: float | None = None,
    constants: PathLike | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Add concentrations, with their errors, to the result of `fit` or `bootstrap`. Lazy if either input is.

    concentration = amplitude / water, each per proton, * water_concentration * metabolite_relaxation

    Parameters
    ----------
    ds : the cohort that was fitted, with its water reference.
    fit : the result of `fit` or `bootstrap`.
    water_concentration : mM of visible water, per litre of tissue. By default from the tissue fractions, the water
        content, and the reference's relaxation and flip angle. Without fractions, half grey and half white matter
        are assumed.
    metabolite_relaxation : one over the visible share of every metabolite, such as exp(TE / T2). By default each
        metabolite gets its own, from tables.
    constants : changes to the tables, in seconds and g/ml, as a mapping or a YAML file:
        ``{"t2": {"gm": 0.11, "NAA": 0.25}}``. By default none.

    Returns
    -------
    `fit`, with `concentration` (mM), `molality` (mmol/kg), their errors, and every constant used. `water_status`
    says why a voxel has no concentration. Computing it warns of a scan whose creatine is far from that of a brain.
    """
    ds = combined(ds)
    fit = _matched(ds, fit)
    given: dict[str, Any] = {
        "water_concentration": water_concentration,
        "metabolite_relaxation": metabolite_relaxation,
        "constants": relaxation.load(constants),
    }
    out = water_scale(ds, [str(name) for name in fit["metabolite"].values], **given)
    factor = (out["mm_per_amplitude"] * fit["signal_per_proton"].variable).transpose(*SIGNAL)
    out["water_status"] = _checked_status(ds, fit, out["water_status"], factor)
    factor = factor.where(out["water_status"] != WATER_FLAGS["not_water"])
    out["mm_per_amplitude"] = factor
    for name in ("amplitude", *(name for name in _SCALED if name in fit)):
        suffix = "" if name == "amplitude" else f"_{name}"
        out[f"concentration{suffix}"] = factor * fit[name].variable
        if "tissue_water" in out and name in ("amplitude", "crlb"):
            out[f"molality{suffix}"] = out[f"concentration{suffix}"] / out["tissue_water"]
    result = fit.drop_vars([name for name in QUANTITIES if name != "quality"], errors="ignore")
    result = result.assign({name: out.variables[name] for name in out.data_vars if name != "tissue_water"})
    if "compartment" in result.dims:
        result = result.assign_coords(compartment=np.array(TISSUES, dtype=object))
    return finish(
        result, ds, BOOTSTRAP | QUANTITIES, "quantify", pure_water=PURE_WATER, assumed_fractions=ASSUMED, **given
    )
