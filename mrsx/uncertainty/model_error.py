"""How much the result depends on the stiffness of the baseline."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish, outputs_of
from mrsx.checks import positive
from mrsx.errors import input_error
from mrsx.fitting.scan_fitter import SECONDS_PER_FIT, ScanFitter, map_fits, prepare
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.derived import amplitudes, ratios
from mrsx.schema.errors import MODEL_ERROR

FACTORS = (0.5, 0.71, 1.0, 1.41, 2.0)


def _sweep(trials: Array, relative: bool, scan: ScanFitter, transients: Array, place: Array) -> dict[str, Any]:
    mean = scan.average(transients)
    base, found = scan.solve(mean)
    if base is None:
        return found
    stiffnesses = trials * (base.findings.stiffness if relative else 1)
    fits = [scan.fitter.fit(mean, scan.weight, stiffness=stiffness)[0] for stiffness in stiffnesses]
    values = np.array([amplitudes(scan.plan, fit.x, fit.noise) for fit in fits])
    found |= {"swept_amplitude": values.T, "model_sd": values.std(axis=0, ddof=1)}
    if scan.setup.has_ratio:
        found["ratio_model_sd"] = ratios(scan.plan, values).std(axis=0, ddof=1)
    return found | {"model_low": values.min(axis=0), "model_high": values.max(axis=0)}


def model_error(
    ds: xr.Dataset, basis: xr.DataArray, *, stiffnesses: Sequence[float] | None = None, **options: Any
) -> xr.Dataset:
    """Refit under other baselines, and give the spread: `model_sd`, `model_low` and `model_high`.

    No resampling sees this error, and averaging does not shrink it.

    Parameters
    ----------
    ds, basis, options : as for `fit`.
    stiffnesses : in ppm per degree of freedom. By default five, from half to twice that which the fit chose.

    Returns
    -------
    A Dataset (subject, voxel, metabolite) in the unit of the amplitudes, lazy if `ds` is.
    """
    ds, setup = prepare(ds, basis, options)
    trials = np.array([positive("stiffnesses", s, "ppm") for s in (FACTORS if stiffnesses is None else stiffnesses)])
    if len(trials) < 2 or not setup.options.baseline:
        raise input_error(
            "model_error", "it needs a baseline and at least two stiffnesses.", "Leave both at their defaults."
        )
    sizes, seconds = {"trial_stiffness": len(trials)}, SECONDS_PER_FIT * len(trials)
    result = map_fits(
        partial(_sweep, trials, stiffnesses is None), ds, setup, outputs_of(MODEL_ERROR), sizes=sizes, seconds=seconds
    )
    unit = "times the chosen stiffness" if stiffnesses is None else "ppm"
    result = result.assign_coords(trial_stiffness=("trial_stiffness", trials, {"units": unit}))
    return finish(result, ds, MODEL_ERROR, "model_error", stiffnesses=trials.tolist(), unit=unit, **setup.record())
