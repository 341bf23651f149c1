"""Regression in which each value's variance is that of its measurement plus one between subjects.

The variance between subjects is estimated by restricted maximum likelihood (REML). Standard errors are scaled by the
weighted residuals, after Knapp and Hartung, which with equal errors gives exactly ordinary least squares.
"""

from dataclasses import dataclass

import numpy as np

from mrsx.kernels.jit import Array
from mrsx.kernels.regression import Problem, Solution, combine, over, solve

_STEP_DOWN = 4.0
_NEGLIGIBLE = 0.05  # of the least variance of a measurement
_TOLERANCE = 1e-8
_MOST_STEPS = 60
_TRUNCATED = 0.5 - 0.5 / np.pi  # the variance of a normal estimate that is cut off at its mean, over its own
_ROUNDS = 4  # over the groups that have variances of their own


def weights_of(problem: Problem, between: Array) -> Array:
    return over(problem.present, problem.variances + between)


def _score(problem: Problem, between: Array, rows: Array) -> Array:
    """Above 0 where the restricted likelihood rises with the variance of `rows`, and 0 at its peak."""
    fit = solve(problem, weights_of(problem, between))
    found, expected = (np.vecdot(fit.weights * rows, each) for each in (fit.squares, fit.spare))
    return np.log(np.maximum(over(found, expected), 1e-300))


def _peak(problem: Problem, between: Array, rows: Array) -> Array:
    """(place): the variance of `rows`, with that of the other rows held at `between`.

    The likelihood can have a second peak at 0, where two precise values agree by chance. So the search comes down
    from above, until the score changes sign, and then closes in by the Illinois method.
    """

    def score(places: Array, variance: Array) -> Array:
        return _score(problem.at(places), np.where(rows, variance[:, None], between[places]), rows)

    least = np.where(problem.present & rows, problem.variances, np.inf).min(axis=1)
    plain = solve(problem, problem.present.astype(float))
    high = 2 * over(plain.squares @ rows, plain.spare @ rows)
    everywhere = np.flatnonzero(high > 0)
    at_high = np.zeros_like(high)
    rising = everywhere
    for _ in range(_MOST_STEPS):
        if not len(rising):
            break
        at_high[rising] = score(rising, high[rising])
        rising = rising[at_high[rising] > 0]
        high[rising] *= _STEP_DOWN

    low, at_low, falling = high.copy(), at_high.copy(), everywhere
    while len(falling):
        high[falling], at_high[falling] = low[falling], at_low[falling]
        low[falling] /= _STEP_DOWN
        low[falling] *= low[falling] > _NEGLIGIBLE * least[falling]
        at_low[falling] = score(falling, low[falling])
        falling = falling[(at_low[falling] <= 0) & (low[falling] > 0)]

    # Against the logarithm of the whole variance, the score is nearly a straight line.
    found, active = np.zeros_like(high), np.flatnonzero(at_low > 0)
    older, newer = np.log(low + least), np.log(high + least)
    at_older, at_newer = at_low, at_high
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        share = at_newer[active] / (at_newer[active] - at_older[active])
        trial = newer[active] + share * (older[active] - newer[active])
        found[active] = np.maximum(np.exp(trial) - least[active], 0)
        at_trial = score(active, found[active])
        crossed = at_trial * at_newer[active] < 0
        older[active] = np.where(crossed, newer[active], older[active])
        at_older[active] = np.where(crossed, at_newer[active], at_older[active] / 2)
        newer[active], at_newer[active] = trial, at_trial
        active = active[np.abs(at_trial) > _TOLERANCE]
    return found


def between_variance(problem: Problem, groups: Array) -> Array:
    """(place, row): the variance beyond that of measurement. `groups` (group, row) marks the rows that share one."""
    between = np.zeros(problem.values.shape)
    between[:] = _peak(problem, between, groups.sum(axis=0) > 0)[:, None]
    for _ in range(_ROUNDS if len(groups) > 1 else 0):
        for rows in groups:
            between[:, rows] = _peak(problem, between, rows)[:, None]
    return between


def scaled_solution(problem: Problem, between: Array, groups: Array) -> Solution:
    """The fit under weights that are scaled until each group's residuals are as large as they predict."""
    fit = solve(problem, weights_of(problem, between))
    for _ in range(_ROUNDS if len(groups) > 1 else 1):
        scale = over(fit.squares @ groups.T, fit.spare @ groups.T)
        fit = solve(problem, fit.weights / (np.where(scale > 1e-12, scale, 1) @ groups))
    return fit


@dataclass(frozen=True)
class Test:
    """Of the tested columns: singly as (place, column), and together as (place)."""

    effect: Array
    se: Array
    dof: Array
    f: Array
    f_dof: Array


def _information(problem: Problem, fit: Solution) -> Array:
    """(place): twice the Fisher information of the variance between subjects, the trace of P squared."""
    squared = fit.weights**2
    weighted = fit.basis * squared[:, None]
    trace = np.vecdot(squared, 1 - 2 * fit.leverage) + ((weighted @ fit.basis.mT) ** 2).sum(axis=(1, 2))
    if problem.within:
        totals = problem.by_participant(fit.weights)
        trace += (over(problem.by_participant(squared), totals) ** 2).sum(axis=1)
        trace += 2 * over(problem.by_participant(weighted) ** 2, totals[:, None]).sum(axis=(1, 2))
    return trace


def _satterthwaite(fit: Solution, influence: Array, groups: Array, information: Array, at_zero: Array) -> Array:
    """(place, column): the degrees of freedom of estimates that are `influence` times the values.

    Each group's variance is estimated from its own residuals. Where a few precise values carry the estimate, it also
    depends more on the variance between subjects than the residuals' count says.
    """
    parts = over(influence**2, fit.weights[:, None]) @ groups.T
    parts, slope = parts / parts.sum(axis=2, keepdims=True), (influence**2).sum(axis=2) / parts.sum(axis=2)
    of_residuals = over(parts**2, (fit.spare @ groups.T)[:, None]).sum(axis=2)
    further = np.maximum(over(slope**2, information[:, None]) - of_residuals, 0)
    return over(1.0, of_residuals + further * np.where(at_zero, _TRUNCATED, 1)[:, None])


def column_test(problem: Problem, fit: Solution, between: Array, groups: Array) -> Test:
    """`fit` comes from `scaled_solution`, and has kept all tested columns."""
    tested = slice(-problem.n_tested, None)
    weighted = fit.basis[:, tested] * fit.weights[:, None]
    inverse = np.linalg.inv(weighted @ problem.columns[:, tested].mT)
    scale = over(fit.squares.sum(axis=1), fit.spare.sum(axis=1))
    known = groups, _information(problem, fit), between.max(axis=1) == 0
    return Test(
        effect=combine(inverse.mT, fit.coefficients[:, tested]),
        se=np.sqrt(scale[:, None] * (inverse**2).sum(axis=2)),
        dof=_satterthwaite(fit, inverse @ weighted, *known),
        f=over((fit.coefficients[:, tested] ** 2).mean(axis=1), scale),
        f_dof=_satterthwaite(fit, np.sqrt((weighted**2).sum(axis=1, keepdims=True)), *known)[:, 0],
    )


def by_participants(problem: Problem, fit: Solution, test: Test) -> Test:
    """The test of one column, with its error from how the participants' own effects scatter.

    With three scans or more, people differ in their slopes, and their scans are not independent about their mean.
    This is the sandwich estimate, made unbiased and given degrees of freedom in the way of Bell and McCaffrey. In a
    balanced design it is the t-test of the participants' slopes.
    """
    weighted = fit.basis[:, -1] * fit.weights
    overlap = problem.by_participant(fit.basis * weighted[:, None])
    share, fitted = overlap[:, -1], (overlap**2).sum(axis=1)
    inflation = over(share, np.where(share - fitted > 1e-9 * share, share - fitted, 0))
    variance = np.vecdot(inflation, problem.by_participant(weighted * fit.residuals) ** 2)
    cross = (overlap * inflation[:, None]) @ overlap.mT
    spread = (inflation**2 * share * (share - 2 * fitted)).sum(axis=1) + (cross**2).sum(axis=(1, 2))
    dof = over(np.vecdot(inflation, share - fitted) ** 2, spread)
    se = np.sqrt(variance) / np.vecdot(weighted, problem.columns[:, -1])
    return Test(test.effect, se[:, None], dof[:, None], over(test.effect[:, 0], se) ** 2, dof)
