"""Error estimation by all-rank selection order-statistics filtering (Slotboom, van Ormondt and others)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.apply import finish, outputs_of
from mrsx.checks import number_between
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.scan_fitter import SECONDS_PER_REFIT, ScanFitter, map_fits, prepare
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.derived import amplitudes, lineshape, lineshape_bounds
from mrsx.kernels.ranks import gaussian_ratio, rank_signals, recombine, reliability
from mrsx.schema.cohort import stored_transients
from mrsx.schema.errors import ER_ARSOS, LINESHAPE
from mrsx.schema.sampling import combined
from mrsx.uncertainty.estimators import Estimator, Function, map_estimates, probed

FEWEST = 4


def _filtered(transients: Array, level: float) -> dict[str, Any]:
    ranked, tests = rank_signals(transients), reliability(transients)
    least = min((p for name, p in tests.items() if name.endswith("_p")), default=0.0)
    return tests | {"reliable": least > 1 - (1 - level) ** (1 / 3), "ranked": ranked, "signal": recombine(ranked)}


def _statistics(values: Array, count: int) -> dict[str, Any]:
    good = values[np.isfinite(values).all(axis=1)]
    found = {"rank_amplitude": values.T, "n_failed": len(values) - len(good)}
    if len(good) < 2:
        return found
    sd = good.std(axis=0, ddof=1)
    return found | {"amplitude": good.mean(axis=0), "sd": sd, "calibrated_sd": sd / gaussian_ratio(count)}


def _by_fitter(level: float, scan: ScanFitter, transients: Array, place: Array) -> dict[str, Any]:
    whole = np.isfinite(transients).all(axis=1)
    if whole.sum() < FEWEST or len(scan.counts) > 1:
        return {} if whole.all() else scan.solve(transients[~whole][:1])[1]
    transients = transients[whole]
    base, plain = scan.solve(transients.mean(axis=0, dtype=complex)[None])
    if base is None:
        return plain
    found, bounds = _filtered(transients, level), lineshape_bounds(scan.plan, base)
    refits = scan.fitter.refit(base, scan.fitter.windows(base, found["signal"][:, None]))
    values = amplitudes(scan.plan, refits, base.noise)
    found |= _statistics(values, len(transients))
    found |= {"plain_amplitude": plain["amplitude"], "crlb": plain["crlb"], "status": plain["status"]}
    if "sd" not in found:
        return found
    shapes = [lineshape(scan.plan, base, x) for x in refits if np.isfinite(x[0])]
    with np.errstate(divide="ignore", invalid="ignore"):
        for name in LINESHAPE:
            each = np.array([shape[name] for shape in shapes])
            found |= {name: each.mean(), f"{name}_sd": each.std(ddof=1), f"{name}_crlb": bounds[name]}
            found[f"{name}_error_factor"] = each.std(ddof=1) / bounds[name]
        return found | {"error_factor": found["sd"] / plain["crlb"]}


def _by_estimator(level: float, estimator: Estimator, transients: Array, *_: Any) -> dict[str, Any]:
    if len(transients) < FEWEST:
        return {}
    found = _filtered(transients.astype(complex), level)
    values = np.array([estimator(signal[None]) for signal in found["signal"]])
    plain = estimator(transients.mean(axis=0, dtype=complex)[None])
    return found | _statistics(values, len(transients)) | {"plain_amplitude": plain}


def unsuited(ds: xr.Dataset) -> Array:
    """(subject): scans with too few transients, or with several echo times."""
    stored = stored_transients(ds).values
    times = np.where(stored, ds["echo_time"].values, np.nan)
    return (stored.sum(axis=1) < FEWEST) | (np.fmax.reduce(times, axis=1) - np.fmin.reduce(times, axis=1) > 1e-7)


def er_arsos(
    ds: xr.Dataset,
    basis: xr.DataArray | None = None,
    *,
    level: float = 0.05,
    keep_signals: bool = False,
    estimator: Function | None = None,
    **options: Any,
) -> xr.Dataset:
    """A diagnostic of outlying transients: sort them at each time point, pair the ranks, and fit each pair.

    Gives the mean `amplitude`, the published `sd` and `error_factor` (SD over CRLB), `calibrated_sd`, the same
    for shift, phase and linewidth, and tests of `reliable` transients at `level`. Rejected transients take part,
    since they are what it detects.

    Parameters
    ----------
    ds : a cohort with transients of one echo time.
    basis, estimator, options : as for `bootstrap`.
    level : the significance level of the tests, 0.05 by default.
    keep_signals : False by default. True adds the `ranked` signals and the recombined `signal`.

    Returns
    -------
    A Dataset (subject, voxel, metabolite), lazy if `ds` is. `er_arsos_table` sums it up.
    """
    ds, level = combined(ds), number_between("level", level, 0, 1)
    if (wrong := unsuited(ds)).any():
        cause = f"ER-ARSOS needs at least {FEWEST} separately stored transients, all of one echo time."
        error = input_error(
            name_some(ds["subject"].values[wrong]), cause, "For an averaged scan, use residual_bootstrap."
        )
        if wrong.all():
            raise error
        warn(str(error))
    sizes = {"rank": ds.sizes["acquisition"] // 2, "acquisition": ds.sizes["acquisition"], "time": ds.sizes["time"]}
    dropped, stored = [] if keep_signals else ["signal", "ranked"], stored_transients(ds)
    if own := probed(ds, basis, estimator, options):
        dropped += [name for name in ER_ARSOS if name.startswith((*LINESHAPE, "crlb", "error_factor"))]
        result = map_estimates(
            partial(_by_estimator, level), ds, own, outputs_of(ER_ARSOS, without=dropped), stored, sizes
        )
        return finish(result, ds, ER_ARSOS, "er_arsos", level=level, estimator=True)
    ds, setup = prepare(ds, basis, options)
    outputs, seconds = (outputs_of(ER_ARSOS, without=dropped), SECONDS_PER_REFIT * (ds.sizes["acquisition"] + 10))
    result = map_fits(partial(_by_fitter, level), ds, setup, outputs, sizes=sizes, seconds=seconds, used=stored)
    return finish(result, ds, ER_ARSOS, "er_arsos", level=level, **setup.record())


def er_arsos_table(result: xr.Dataset) -> pd.DataFrame:
    """The paper's Table 1: the plain fit beside ER-ARSOS for each parameter. Of several voxels, the medians.

    Parameters
    ----------
    result : that of `er_arsos`.

    Returns
    -------
    A DataFrame with a row for each parameter.
    """
    names = {"plain_amplitude": "plain fit", "crlb": "CRLB", "amplitude": "ER-ARSOS mean", "sd": "ER-ARSOS SD"}
    names |= {"calibrated_sd": "calibrated SD", "error_factor": "error factor"}
    shapes = {"": "ER-ARSOS mean", "_crlb": "CRLB", "_sd": "ER-ARSOS SD", "_error_factor": "error factor"}
    wanted = [name for name in (*names, *(shape + end for shape in LINESHAPE for end in shapes)) if name in result]
    middle = (
        result[wanted].reset_coords(drop=True).compute().median([d for d in ("subject", "voxel") if d in result.dims])
    )
    table = pd.DataFrame(
        {title: middle[name].values for name, title in names.items() if name in middle}, result["metabolite"].values
    )
    for shape, unit in LINESHAPE.items():
        if shape in middle:
            table.loc[f"{shape} ({unit})"] = pd.Series(
                {title: middle[shape + end].item() for end, title in shapes.items()}
            )
    return table.rename_axis("parameter")
