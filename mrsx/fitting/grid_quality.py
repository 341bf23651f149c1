"""What the steps for whole grids hold against a voxel."""

import xarray as xr

from mrsx.schema.grid import Excitation, LeftOut

LEFT_OUT = {code: code.name.lower().replace("_", " ") for code in LeftOut if code != LeftOut.KEPT}
_EXCITATION = {
    Excitation.UNEQUAL: "metabolites not excited alike",
    Excitation.WEAK: "less than half excited",
    Excitation.WATER_UNEQUAL: "water not excited as the metabolites",
    Excitation.RIM: "rim of the box",
}


def grid_faults(fit: xr.Dataset) -> dict[str, xr.DataArray]:
    """By reason, in words: the voxels that fail for it. Empty for a fit that went through none of these steps."""
    faults: dict[str, xr.DataArray] = {}
    for name, reasons in (("left_out", LEFT_OUT), ("excitation", _EXCITATION), ("contaminated", {1: "scalp lipid"})):
        if name in fit.variables:
            codes = fit[name].reset_coords(drop=True)
            faults |= {words: codes == int(code) for code, words in reasons.items()}
    return faults
