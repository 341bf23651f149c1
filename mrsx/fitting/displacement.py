"""Undo the loss of signal at the edges of the excited box."""

import json

import numpy as np
import xarray as xr

from mrsx.apply import as_leaves, map_voxels
from mrsx.basis.positions import main_ppm
from mrsx.errors import input_error
from mrsx.kernels.excitation import Box, Edge
from mrsx.kernels.jit import Array
from mrsx.schema.cohort import with_dims, with_loaded_coords
from mrsx.schema.core import VOXEL, describe
from mrsx.schema.grid import BOX_PPM, CORRECTED, LEAST_SHARE, BoxSource, voxel_sizes

_BOX = ("found_box", "displacement", "displacement_source", "edge_width", "edge_rings", "affine")


def _shares(
    ppm: Array,
    places: Array,
    matrix: Array,
    displacement: Array,
    source: Array,
    width: Array,
    rings: Array,
    affine: Array,
) -> dict[str, Array]:
    """(voxel, metabolite). NaN in the rim along an axis whose displacement is unknown."""
    if not np.isfinite(matrix).all():
        return {"share": np.full((len(places), len(ppm)), np.nan)}
    box = Box(matrix, np.nan_to_num(displacement) / voxel_sizes(affine), tuple(map(Edge, width, rings)))
    shares = np.stack([box.shares(places, box.drift * (each - BOX_PPM)) for each in ppm], axis=1)
    shares[box.near_faces(places)[:, source == BoxSource.UNKNOWN].any(axis=1) | (places[:, 0] < 0)] = np.nan
    return {"share": shares}


def correct_displacement(fit: xr.Dataset) -> xr.Dataset:
    """Divide each metabolite by the share of the voxel that was excited at its chemical shift.

    Parameters
    ----------
    fit : the result of `fit` or `quantify`, for a cohort that went through `prepare_grid`.

    Returns
    -------
    `fit`, lazy if it was, with `excited_share`, `amplitude_corrected`, and as far as it has them `ratio_corrected`
    and `concentration_corrected` (mM). They are NaN where less than half of the voxel was excited, or the
    displacement is unknown. Relative errors stay those of the uncorrected values.
    """
    if not isinstance(fit, xr.Dataset) or not {"amplitude", *_BOX} <= set(fit.variables):
        raise input_error("fit", "it holds no excited box.", "Fit a cohort that went through prepare_grid.")
    fit = with_dims(with_loaded_coords(fit), VOXEL)
    names = [str(name) for name in fit["metabolite"].values]
    places = xr.DataArray(np.stack([fit[name].transpose(*VOXEL).values for name in "ijk"], -1), dims=(*VOXEL, "index"))
    reference = json.loads(fit.attrs.get("fit", "{}")).get("reference", "tCr")
    ppm = np.array([main_ppm(name) for name in (*names, reference)])
    inputs = [places, *(fit[name] for name in _BOX)]
    found = map_voxels(
        _shares, inputs, {"share": (("metabolite",), "float64")}, sizes={"metabolite": len(ppm)}, shared=ppm
    )
    share = found["share"].variable
    usable = share.where(share >= LEAST_SHARE)
    own, of_reference = usable.isel(metabolite=slice(-1)), usable.isel(metabolite=-1)
    out = {"excited_share": share.isel(metabolite=slice(-1)), "amplitude_corrected": fit.variables["amplitude"] / own}
    if "ratio" in fit:
        out["ratio_corrected"] = fit.variables["ratio"] * of_reference / own
    if "concentration" in fit:
        water = fit.variables["water_share"]
        out["concentration_corrected"] = fit.variables["concentration"] * water.where(water >= LEAST_SHARE) / own
    return as_leaves(describe(fit.assign(out), CORRECTED))
