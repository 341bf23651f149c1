"""The keys of NIfTI-MRS that a cohort's coordinates are written back to."""

from typing import Any

import numpy as np
import xarray as xr


def further_keys(scan: xr.Dataset, *, water: bool) -> dict[str, Any]:
    """Header keys for one subject's signal or its water, beyond those of the axis and the echo."""
    if "excited_box" in scan.coords and np.isfinite(scan["excited_box"].values).all():
        return {"VOI": scan["excited_box"].values.tolist()}
    return {}
