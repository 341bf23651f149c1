"""Check a design's bounds by simulating its scans and fitting them."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from mrsx.checks import whole_number
from mrsx.design.experiment import Assumptions, Experiment, make_experiment
from mrsx.design.search import Target, parts_of, schedule_of, score_design, targets_of
from mrsx.fitting.fit import fit
from mrsx.kernels.jit import Array
from mrsx.schema.build import from_array
from mrsx.uncertainty.bootstrap import bootstrap

_BATCH = 8


def _scans(experiment: Experiment, counts: Array, repeats: int, seed: int) -> Iterator[xr.Dataset]:
    """Repeats of the experiment as the voxels of a few small cohorts, made in the time domain."""
    basis, plan, rng = experiment.basis, experiment.plan, np.random.default_rng(seed)
    tau = experiment.starts[:, None] + basis["time"].values
    elapsed = experiment.echo_times[:, None] + 2 * np.minimum(tau, 0)
    decayed = basis.values * np.exp(-experiment.x[-plan.size :, None] * elapsed[:, None])
    clean = np.array([experiment.amounts[name] for name in plan.names]) @ decayed * experiment.envelope(tau)
    echo = np.repeat(np.arange(len(counts)), counts)
    timing: dict[str, Any] = {"echo_time": experiment.echo_times[echo], "acquisition_start": experiment.starts[echo]}
    for done in range(0, repeats, _BATCH):
        noise = rng.standard_normal((min(_BATCH, repeats - done), len(echo), 2 * tau.shape[1]), np.float32)
        noise = noise.view(np.complex64)
        fid = clean[echo] + experiment.noise * noise
        yield from_array(
            fid,
            ("voxel", "acquisition", "time"),
            dwell=float(basis["time"][1]),
            frequency=plan.window.frequency,
            **timing,
        )


def verify_design(
    schedule: Mapping[float, int] | xr.DataArray,
    target: Target = "Glx",
    *,
    repeats: int = 200,
    n_resamples: int = 100,
    seed: int = 0,
    **assumptions: Any,
) -> xr.Dataset:
    """The result of `score_design`, beside what `repeats` simulated experiments give when they are fitted.

    Adds, by metabolite and in percent of the truth, `monte_carlo_percent` (the SD), `bias_percent`, and
    `bootstrap_percent` (the RMS over eight experiments; not if `n_resamples` is 0); and `fitted_t2`.
    A single echo time is fitted with no T2, so it is to be compared with the bound for t2="known".
    With priors, a bound is the width of a posterior, and the scatter can be smaller.

    Parameters
    ----------
    schedule, assumptions : as for `score_design`.
    target : as for `design_experiment`; "Glx" by default.
    repeats : the number of simulated experiments, 200 by default.
    n_resamples : of the bootstrap in each, 100 by default.
    seed : of the noise and the draws, 0 by default.

    Returns
    -------
    A Dataset by metabolite, in memory.
    """
    (times, counts), assumed = schedule_of(schedule), Assumptions(**assumptions)
    experiment = make_experiment(assumed, times, parts_of(targets_of(target)))
    out = score_design(schedule, target, **assumptions)
    options, plan = asdict(assumed.options()), experiment.plan
    left = np.exp(-times[0] * experiment.x[-plan.size :]) if len(times) == 1 else 1
    truth = (
        plan.labels.weights
        @ (experiment.x[: plan.size] * left)
        * experiment.noise
        * np.sqrt(experiment.basis.sizes["time"])
    )
    fits = [
        fit(ds, experiment.basis, **options).isel(subject=0)
        for ds in _scans(experiment, counts, whole_number("repeats", repeats, 2), seed)
    ]
    percent = 100 * np.concatenate([each["amplitude"].values for each in fits]) / truth
    out["monte_carlo_percent"] = ("metabolite", percent.std(axis=0, ddof=1))
    out["bias_percent"] = ("metabolite", percent.mean(axis=0) - 100)
    if len(times) > 1:
        out["fitted_t2"] = xr.DataArray(
            np.concatenate([each["t2"].values for each in fits]), dims=("repeat", "metabolite")
        ).median("repeat")
    if n_resamples and counts.max() > 1:
        first = next(_scans(experiment, counts, _BATCH, seed))
        drawn = bootstrap(first, experiment.basis, n_resamples=n_resamples, seed=seed, corrected=True, **options)
        out["bootstrap_percent"] = ("metabolite", 100 * np.sqrt((drawn["se"].values[0] ** 2).mean(axis=0)) / truth)
    return out
