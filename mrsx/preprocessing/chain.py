"""From raw transients to spectra that can be averaged. Each step is lazy and keeps the `acquisition` dim."""

import xarray as xr

from mrsx.preprocessing.align import align_transients
from mrsx.preprocessing.coils import combine_coils, correct_eddy_currents
from mrsx.preprocessing.outliers import reject_outliers
from mrsx.preprocessing.reference import reference_spectra
from mrsx.preprocessing.water import remove_water
from mrsx.schema.cohort import validate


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
    `correct_eddy_currents`, `reference_spectra` and `remove_water`. Each records itself in `attrs`, under that
    name, and leaves what it estimated as variables.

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
        ds = align_transients(ds, on=align_on, shared=shared_drift)
    if outliers and several and "reject_outliers" not in done:
        ds = reject_outliers(ds)
    if eddy_currents and ("water" in ds or "ecc" in ds) and "correct_eddy_currents" not in done:
        ds = correct_eddy_currents(ds)
    if referencing and "reference_spectra" not in done:
        ds = reference_spectra(ds)
    if (water_removal and "remove_water" not in done) or lipid_removal:
        ds = remove_water(ds, water=water_removal, lipid=lipid_removal)
    return ds
