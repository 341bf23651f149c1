"""Which voxels are good enough, and why the others are not."""

import xarray as xr

from mrsx.errors import input_error
from mrsx.fitting.grid_quality import grid_faults
from mrsx.schema.fit import Status
from mrsx.schema.processing import QUANTITIES

_NOISE_ALONE = 1.3  # a misfit that an error in the measured noise can give
_CLEAR_MISFIT = 2.0
_WITHOUT_VALUES = {
    Status.NOT_RUN: "not fitted",
    Status.NOT_FINITE: "signal not finite",
    Status.EMPTY: "empty signal",
    Status.MIRRORED: "mirrored spectrum",
    Status.NO_BASIS: "basis does not suit the scan",
}


def quality_faults(
    fit: xr.Dataset, *, min_snr: float, max_fwhm: float, max_residual: float, max_unexplained: float
) -> dict[str, xr.DataArray]:
    """By reason, in words: the voxels that fail for it."""
    if missing := {"snr", "fwhm", "misfit", "status", "frequency"} - set(fit.variables):
        raise input_error("fit", f"it lacks {', '.join(sorted(missing))}.", "Give the result of mrsx.fit.")
    if not 0 < max_fwhm < 1 and max_fwhm != float("inf"):
        raise input_error("max_fwhm", f"{max_fwhm:g} is not usable.", "Give it in ppm, not Hz.")
    faults = grid_faults(fit)
    status, misfit = fit["status"], fit["misfit"]
    fitted = ~status.isin([int(code) for code in _WITHOUT_VALUES])
    faults |= {words: status == int(code) for code, words in _WITHOUT_VALUES.items()}
    if "left_out" in fit.variables:
        faults[_WITHOUT_VALUES[Status.NOT_RUN]] = (status == Status.NOT_RUN) & (fit["left_out"] == 0)
    faults[f"SNR below {min_snr:g}"] = fitted & ~(fit["snr"] >= min_snr)
    faults[f"lines wider than {max_fwhm:g} ppm"] = fitted & ~(fit["fwhm"] <= max_fwhm * fit["frequency"])
    explained = (misfit <= _NOISE_ALONE) | (misfit**2 - 1 <= (max_residual * fit["snr"]) ** 2)
    if "unexplained" in fit.variables:
        explained = explained & ~((misfit > _CLEAR_MISFIT) & (fit["unexplained"] > max_unexplained))
    faults["the model does not describe the spectrum"] = fitted & ~explained
    return faults


def quality_mask(
    fit: xr.Dataset,
    *,
    min_snr: float = 5.0,
    max_fwhm: float = 0.1,
    max_residual: float = 0.1,
    max_unexplained: float = 0.3,
) -> xr.DataArray:
    """True for the voxels that pass all limits, and that no step for whole grids has flagged.

    No limit looks at whether a value is normal. Nor is the relative CRLB one: it drops low values, and so biases
    means (Kreis, Magn Reson Med 2016, 75:15).

    Parameters
    ----------
    fit : Dataset
        The result of `fit`.
    min_snr : float, default 5
        Least `snr`.
    max_fwhm : float, default 0.1
        Greatest linewidth in ppm. 0.1 is the consensus limit (Wilson et al., Magn Reson Med 2019, 82:527).
    max_residual : float, default 0.1
        Greatest RMS of the residual beyond the noise, as a share of the tallest metabolite peak. A residual within
        1.3 times the noise always passes.
    max_unexplained : float, default 0.3
        Greatest size of that residual, as a share of the size of all fitted signals. It catches a spectrum of a few
        tall lines that the basis lacks. A residual within twice the noise always passes.

    Returns
    -------
    DataArray
        `quality` (subject, voxel). Lazy if `fit` is.
    """
    limits = dict(min_snr=min_snr, max_fwhm=max_fwhm, max_residual=max_residual, max_unexplained=max_unexplained)
    faults = quality_faults(fit, **limits)
    good = xr.ones_like(fit["status"], bool)
    for failing in faults.values():
        good = good & ~failing.variable
    return good.rename("quality").drop_attrs(deep=False).assign_attrs(limits, long_name=QUANTITIES["quality"].meaning)
