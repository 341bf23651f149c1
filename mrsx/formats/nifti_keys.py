"""The keys of NIfTI-MRS that a cohort's coordinates are written back to."""

from typing import Any

import numpy as np
import xarray as xr


def further_keys(scan: xr.Dataset, *, water: bool) -> dict[str, Any]:
    """Header keys for one subject's signal or its water, beyond those of the axis and the echo."""
    prefix = "water_" if water else ""
    numbers = {
        "ExcitationFlipAngle": scan.coords.get(f"{prefix}excitation_flip_angle", np.nan),
        "InversionTime": scan.coords.get(f"{prefix}inversion_time", np.nan),
        "MixingTime": scan.coords.get(f"{prefix}mixing_time", np.nan),
    }
    keys: dict[str, Any] = {key: float(value) for key, value in numbers.items() if np.isfinite(value)}
    if "excited_box" in scan.coords and np.isfinite(scan["excited_box"].values).all():
        keys["VOI"] = scan["excited_box"].values.tolist()
    return keys


def earlier_processing(scan: xr.Dataset) -> list[dict[str, str]]:
    """Entries of ProcessingApplied for what was done to one subject's signal before mrsx read it."""
    methods = str(scan["processing_applied"].values) if "processing_applied" in scan.coords else ""
    return [{"Method": method.capitalize()} for method in methods.split(";") if method]
