"""Each scan's mean over its voxels, for a study whose scans share no space and have no atlas."""

import numpy as np
import xarray as xr

from mrsx.anatomy.voxels import good_voxels
from mrsx.cohort.models.measurements import errors_of
from mrsx.errors import input_error
from mrsx.study.tables import regions_of

_QUANTITIES = ("ratio", "concentration", "amplitude")


def tissue_means(fit: xr.Dataset, region: str) -> xr.Dataset:
    """As one region, with the means of the fractions, the SNR and the linewidth. `fit` holds one quantity.

    The error takes the voxels as independent. What their correlation adds goes into the variance between subjects.
    """
    if region not in (masks := regions_of(fit)):
        raise input_error("region", f"no scan has the tissue fractions that {region} needs.", "Give --t1 or --tissue.")
    quantity = next(name for name in _QUANTITIES if name in fit)
    inside = good_voxels(fit).variable & masks[region].variable
    values = fit.variables[quantity].where(inside)
    errors, names = errors_of(fit, quantity, None)

    def mean(variable: xr.Variable) -> xr.Variable:
        count = variable.notnull().sum("voxel")
        return variable.fillna(0).sum("voxel") / count.where(count > 0)

    count = values.notnull().sum("voxel")
    means = {"value": mean(values), "se": (mean(errors.where(values.notnull()) ** 2) / count.where(count > 0)) ** 0.5}
    means |= {n: mean(v.where(inside)) for n, v in fit.data_vars.variables.items() if v.ndim == 2 and n != "quality"}  # type: ignore
    coords = {name: fit.variables[name] for name in fit.coords if fit[name].dims in (("subject",), ("metabolite",))}
    result = xr.Dataset(means).expand_dims(region=np.array([region], object), axis=1).assign_coords(coords)
    result["value"].attrs = fit[quantity].attrs
    return result.assign_attrs(fit.attrs, quantity=quantity, error=", else ".join(names))
