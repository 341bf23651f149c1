"""Compare the three schemes, or score a design of one's own."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx import limits
from mrsx._version import __version__
from mrsx.basis.simulate import seconds
from mrsx.checks import positive, whole_number
from mrsx.design.allocation import Criterion, best_shares, exchanged, rounded
from mrsx.design.experiment import Assumptions, Experiment, make_experiment
from mrsx.errors import input_error
from mrsx.kernels.jit import Array, one_blas_thread
from mrsx.names import SUMS, canonical

SCHEMES = ("single", "conventional", "generalized")
Target = str | Sequence[str] | Mapping[str, float]
_SWEPT = ("frequency", "linewidth", "snr")
_STEP, _LONGEST = 0.005, 0.3
_MOST_ECHO_TIMES = 256


def targets_of(target: Target) -> dict[str, float]:
    """Each target's share of the criterion."""
    given = (
        {target: 1.0}
        if isinstance(target, str)
        else target
        if isinstance(target, Mapping)
        else dict.fromkeys(target, 1.0)
    )
    if not given:
        raise input_error("target", "there is none.", "Name a metabolite.")
    weights = {canonical(name): positive(f"weight of {name}", weight, "a number") for name, weight in given.items()}
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def parts_of(targets: Mapping[str, float]) -> list[str]:
    return [canonical(part) for name in targets for part in name.split("+")]


def _relative(experiment: Experiment, name: str) -> Array:
    """The row that takes the parameters to a signal or a sum, over its expected value."""
    parts = {p.lower() for part in map(canonical, name.split("+")) for p in SUMS.get(part, (part,))}
    row = np.zeros(len(experiment.x))
    row[: experiment.plan.size] = np.array([n.lower() in parts for n in experiment.plan.names]) / experiment.plan.scale
    if not row.any():
        raise input_error(
            name, "its expected concentration is zero.", "Give one in mM, with concentrations= (--concentration)."
        )
    return row / (row @ experiment.x)


def _criterion(experiment: Experiment, targets: Mapping[str, float]) -> Criterion:
    rows = np.array([100 * np.sqrt(weight) * _relative(experiment, name) for name, weight in targets.items()])
    return Criterion(*experiment.information(), experiment.plan.priors.free, rows)


def _reason(experiment: Experiment, scans: Array, bound: float) -> str:
    if np.isfinite(bound):
        return ""
    if experiment.assumptions.t2 == "free" and np.count_nonzero(scans) == 1:
        return "One echo time cannot separate an amplitude from its T2, which is free."
    return "Within the window, the target's signal is absent or equals a combination of the other signals."


def _scored(experiment: Experiment, criterion: Criterion, scans: Array) -> xr.Dataset:
    rows, bound = (np.array([100 * _relative(experiment, name) for name in experiment.labels]), criterion(scans))
    variables = {
        "crb_percent": bound,
        "scans": ("echo_time", scans),
        "reason": np.array(_reason(experiment, scans, bound), object),
    }
    return xr.Dataset(variables | {"metabolite_crb_percent": ("metabolite", criterion.bounds(scans, rows))})


def _even_steps(echo_times: Array, total: int) -> Iterator[tuple[int, int, Array]]:
    """Each run of equal steps from the shortest echo time: its second and last places, and its scans."""
    ticks = np.rint((echo_times - echo_times[0]) * 1e6).astype(int)
    place = {tick: n for n, tick in enumerate(ticks)}
    for second in range(1, len(ticks)):
        run = [0]
        while len(run) < total and (following := place.get(len(run) * ticks[second])) is not None:
            run.append(following)
            shares = np.zeros(len(ticks))
            shares[run] = total / len(run)
            yield second, following, rounded(shares, total)


def _compare(experiment: Experiment, targets: Mapping[str, float], total: int) -> xr.Dataset:
    criterion, times = _criterion(experiment, targets), experiment.echo_times
    singles = total * np.eye(len(times), dtype=int)
    single = np.array([criterion(scans) for scans in singles])
    conventional, best = (np.full((len(times) - 1, len(times) - 1), np.nan), {"single": singles[single.argmin()]})
    for second, last, scans in _even_steps(times, total):
        conventional[second - 1, last - 1] = bound = criterion(scans)
        if "conventional" not in best or bound < criterion(best["conventional"]):
            best["conventional"] = scans
    best.setdefault("conventional", singles[0])
    shares, least = best_shares(criterion, total)
    best["generalized"] = exchanged(criterion, min([rounded(shares, total), *best.values()], key=criterion))
    out = xr.concat([_scored(experiment, criterion, best[scheme]) for scheme in SCHEMES], "scheme")
    return out.assign(
        single_crb_percent=("echo_time", single),
        conventional_crb_percent=(("step", "longest"), conventional),
        share=("echo_time", shares / total),
        least_crb_percent=least,
        optimality_gap=criterion(best["generalized"]) / least - 1 if 0 < least < np.inf else np.nan,
    ).assign_coords(scheme=np.array(SCHEMES, object), step=(times[1:] - times[0]).round(7), longest=times[1:])


def _swept(
    work: Callable[[Experiment], xr.Dataset], times: Array, targets: Mapping[str, float], given: Mapping[str, Any]
) -> xr.Dataset:
    """One result for each combination of those assumptions that are lists."""
    axes = {name: np.asarray(given[name], float).tolist() for name in _SWEPT if np.ndim(given.get(name, 0)) == 1}
    results = []
    with one_blas_thread():
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            experiment = make_experiment(Assumptions(**{**given, **point}), times, parts_of(targets))
            plan, found = experiment.plan, work(experiment)
            found["concentration"] = (
                "metabolite",
                plan.labels.weights
                @ experiment.x[: plan.size]
                * experiment.noise
                * np.sqrt(experiment.basis.sizes["time"]),
            )
            found["t2"] = (
                "metabolite",
                np.pad(
                    1 / experiment.x[-plan.size :], (0, len(plan.labels.weights) - plan.size), constant_values=np.nan
                ),
            )
            found = found.assign_coords(echo_time=times, metabolite=np.array(experiment.labels, object))
            results.append(
                found.assign_coords(acquisition_start=("echo_time", experiment.starts)).expand_dims(
                    {n: [v] for n, v in point.items()}
                )
            )
    for name in reversed(axes):
        size = len(axes[name])
        results = [xr.concat(results[n : n + size], name) for n in range(0, len(results), size)]
    assumed = asdict(experiment.assumptions) | axes | {"target": targets}
    return results[0].assign_attrs(design=json.dumps(assumed, default=str), mrsx_version=__version__)


def schedule_of(schedule: Mapping[float, int] | xr.DataArray) -> tuple[Array, Array]:
    """Sorted echo times, and the scans at each."""
    if isinstance(schedule, xr.DataArray):
        schedule = dict(zip(schedule["echo_time"].values.tolist(), schedule.values.tolist(), strict=True))
    used = sorted((time, scans) for time, scans in schedule.items() if whole_number("scans", scans, 0))
    limits.within("schedule", "echo times with scans", len(used), _MOST_ECHO_TIMES)
    return seconds("echo times", [time for time, _ in used]).round(7), np.array([scans for _, scans in used])


def design_experiment(
    target: Target, *, scans: int = 128, echo_times: ArrayLike | None = None, **assumptions: Any
) -> xr.Dataset:
    """The best PRESS experiment of each scheme for measuring `target` with `scans` scans. It needs no data.

    Gives `crb_percent` (scheme) and `scans` (scheme, echo_time); the bound at each single echo time and for each
    conventional `step` and `longest`; and `optimality_gap`, the most by which any design on the grid could be
    better than the generalized one. What cannot be estimated has an infinite bound, and a `reason`.

    Parameters
    ----------
    target : a metabolite, a sum ("Glx", "GABA+Glu"), or a list or {name: weight}, whose bound is the weighted RMS.
    scans : the number of transients to share out, 128 by default.
    echo_times : the grid, in seconds; by default every 5 ms from the shortest to 300 ms.
    assumptions : keywords from the list below.

    Returns
    -------
    A Dataset, in memory. Bounds are in percent of the target's concentration.

    Assumptions
    -----------
    frequency, linewidth, snr : 123.2 MHz; 0.045 ppm; 5. A list adds a dim. The SNR sets the noise of one scan: it
        is that of a typical tNAA singlet at a TE of 30 ms and a linewidth of 0.045 ppm.
    t2 : "prior" (40% on 1/T2), "known" or "free". `t2_values` gives seconds by name, with "MM" for macromolecules.
    concentrations, metabolites, macromolecules : changes to the typical mM; the signals; a multiple of the usual.
    sampling : "half" starts at the echo top; "maximum" as early as the shortest echo time allows.
    shortest_echo_time, te1 : 0.02 and 0.012 s.
    priors, baseline, stiffness, window, spin_systems : as for `fit` and `simulate_basis`. The stiffness is 1 ppm.

    >>> result = design_experiment("Glu", scans=64, echo_times=[0.02, 0.08, 0.14])
    >>> bool(result.crb_percent.sel(scheme="generalized") == result.crb_percent.min())
    True
    """
    targets, total = targets_of(target), whole_number("scans", scans, 1)
    shortest = float(
        seconds("shortest_echo_time", assumptions.get("shortest_echo_time", Assumptions.shortest_echo_time))
    )
    usual = np.arange(shortest, max(_LONGEST, shortest) + 1e-9, _STEP)
    times = np.unique(seconds("echo_times", usual if echo_times is None else echo_times).round(7))
    limits.within("echo_times", "values", len(times), _MOST_ECHO_TIMES)
    return _swept(lambda experiment: _compare(experiment, targets, total), times, targets, assumptions)


def score_design(schedule: Mapping[float, int] | xr.DataArray, target: Target, **assumptions: Any) -> xr.Dataset:
    """The bounds of a design that you give.

    Parameters
    ----------
    schedule : {echo time in seconds: scans}, or the `scans` of one scheme of `design_experiment`.
    target, assumptions : as for `design_experiment`.

    Returns
    -------
    A Dataset, in memory, with the bounds in percent.
    """
    (times, scans), targets = schedule_of(schedule), targets_of(target)
    return _swept(
        lambda experiment: _scored(experiment, _criterion(experiment, targets), scans), times, targets, assumptions
    )
