"""From raw transients to spectra that can be averaged. Each step is lazy and keeps the `acquisition` dim."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from mrsx.apply import as_leaves
from mrsx.errors import name_some, warn
from mrsx.preprocessing.align import align_transients
from mrsx.preprocessing.coils import combine_coils, correct_eddy_currents
from mrsx.preprocessing.outliers import reject_empty, reject_outliers
from mrsx.preprocessing.reference import reference_spectra
from mrsx.preprocessing.water import remove_water
from mrsx.schema.cohort import validate
from mrsx.schema.processing import STEPS

# The steps that do harm a second time, and the start of their names in NIfTI-MRS's ProcessingApplied.
# Referencing and water removal look at the signal, and change nothing that is right already.
_IN_HEADER = {
    "align_transients": "frequency and phase correction",
    "reject_outliers": "outlier removal",
    "correct_eddy_currents": "eddy current",
}


def _unless_applied(ds: xr.Dataset, name: str, step: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Do a step for those scans whose files do not say that it has been done."""
    recorded = ds["processing_applied"].values.tolist() if "processing_applied" in ds.coords else []
    applied = np.array([f";{_IN_HEADER[name]}" in f";{methods}" for methods in recorded], bool)
    if not applied.any():
        return step(ds)
    warn(f"{name_some(ds['subject'].values[applied])}: {STEPS[name]} is skipped: the header says that it was done.")
    if applied.all():
        return ds
    spared = reject_empty(ds) if name == "reject_outliers" else ds
    result, is_spared = step(ds), xr.Variable("subject", applied)
    for key, variable in result.data_vars.variables.items():
        if variable is not ds.variables.get(key) and "subject" in variable.dims:
            result[key] = variable.where(~is_spared, spared.variables.get(key, np.nan))
    return as_leaves(result)


def preprocess(
    ds: xr.Dataset,
    *,
    coils: bool = True,
    align: bool = True,
    outliers: bool = True,
    eddy_currents: bool = True,
    referencing: bool = True,
    water_removal: bool = True,
    lipid_removal: bool = False,
    align_on: str = "metabolites",
    shared_drift: bool = False,
) -> xr.Dataset:
    """Do those steps that the data call for and that have not been done, in the order of the switches.

    Each step is also a function with further options: `combine_coils`, `align_transients`, `reject_outliers`,
    `correct_eddy_currents`, `reference_spectra` and `remove_water`. A scan whose file says that it was aligned,
    rid of outliers or corrected for eddy currents is spared that step. Transients that hold only zeros are
    marked as `rejected`, unless both `align` and `outliers` are off.

    Parameters
    ----------
    ds : a cohort.
    coils, align, outliers, eddy_currents, referencing, water_removal : False switches that step off. All are True
        by default.
    lipid_removal : also remove all signals from -0.2 to 1.75 ppm. False by default.
    align_on : "metabolites", the default, or "water" for a steady residual water signal.
    shared_drift : estimate one drift for all voxels of a scan. False by default.

    Returns
    -------
    The cohort, lazy if `ds` is. Each step records its options in `attrs`, and leaves what it estimated as variables.

    Examples
    --------
    >>> import mrsx
    >>> ds = preprocess(mrsx.simulate_cohort(subjects=1, grid=(1, 1), coils=4, dropouts=1))
    >>> ds.fid.dims, int(ds.rejected.sum())
    (('subject', 'voxel', 'acquisition', 'time'), 1)
    """
    ds = validate(ds)
    several, done = ds.sizes["acquisition"] > 1, set(ds.attrs)
    if coils and "coil" in ds.dims:
        ds = combine_coils(ds)
    if align and several and "align_transients" not in done:
        ds = _unless_applied(ds, "align_transients", partial(align_transients, on=align_on, shared=shared_drift))
    if outliers and several and "reject_outliers" not in done:
        ds = _unless_applied(ds, "reject_outliers", reject_outliers)
    if (align or outliers) and several and "reject_outliers" not in ds.attrs:
        ds = reject_empty(ds)
    if eddy_currents and ("water" in ds or "ecc" in ds) and "correct_eddy_currents" not in done:
        ds = _unless_applied(ds, "correct_eddy_currents", correct_eddy_currents)
    if referencing and "reference_spectra" not in done:
        ds = reference_spectra(ds)
    if (water_removal and "remove_water" not in done) or lipid_removal:
        ds = remove_water(ds, water=water_removal, lipid=lipid_removal)
    return ds
