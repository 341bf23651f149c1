"""Which voxels are good enough."""

import xarray as xr

from mrsx.errors import input_error
from mrsx.schema.fit import WITH_VALUES
from mrsx.schema.processing import QUANTITIES


def quality_mask(
    fit: xr.Dataset, *, min_snr: float = 5.0, max_fwhm: float = 0.1, max_residual: float = 0.1
) -> xr.DataArray:
    """True for the voxels (subject, voxel) that pass all three limits.

    max_fwhm : in ppm. 0.1 is the consensus limit (Wilson et al., Magn Reson Med 2019, 82:527).
    max_residual : the RMS of the residual beyond the noise, over the tallest peak. A residual within 1.3 times
        the noise always passes.

    The relative CRLB is no criterion: it drops low values, and so biases means (Kreis, Magn Reson Med 2016, 75:15).
    """
    if missing := {"snr", "fwhm", "misfit", "status", "frequency"} - set(fit.variables):
        raise input_error("fit", f"it lacks {', '.join(sorted(missing))}.", "Give the result of mrsx.fit.")
    if not 0 < max_fwhm < 1 and max_fwhm != float("inf"):
        raise input_error("max_fwhm", f"{max_fwhm:g} is not usable.", "Give it in ppm, not Hz.")
    explained = (fit["misfit"] <= 1.3) | (fit["misfit"] ** 2 - 1 <= (max_residual * fit["snr"]) ** 2)
    sharp = fit["fwhm"] <= max_fwhm * fit["frequency"]
    good = fit["status"].isin([int(status) for status in WITH_VALUES]) & (fit["snr"] >= min_snr) & sharp & explained
    limits = {"min_snr": min_snr, "max_fwhm": max_fwhm, "max_residual": max_residual}
    return good.rename("quality").drop_attrs(deep=False).assign_attrs(limits, long_name=QUANTITIES["quality"].meaning)
