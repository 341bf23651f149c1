"""Descents between fresh Jacobians, for a fit and for a whole batch of refits."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import copy
from mrsx.kernels.jit import Array, compiled
from mrsx.kernels.lcm.descent import descend
from mrsx.kernels.lcm.information import covariance, information
from mrsx.kernels.lcm.jacobian import Curvature, differentiate
from mrsx.kernels.lcm.model import Model, Problem, Work, linear_ratios

TOLERANCE = 3e-4  # in chi-square: about a fiftieth of a standard deviation
STEPS = 30  # between fresh Jacobians
_ROUNDS = 6
_STEP_RIDGE = 2e-6
_LITTLE = 0.5  # of the cost


class Goal(NamedTuple):
    moving: int  # how many of the leading parameters move
    tolerance: float  # in chi-square
    steps: int  # between fresh Jacobians
    confirmed: bool  # whether a fresh, exact Jacobian must agree that there is little more to gain


class Outcome(NamedTuple):
    cost: float
    steps: int
    converged: bool
    fisher: Array  # at the last Jacobian
    inverse: Array  # as the last descent left it


@compiled
def steering(fisher: Array, free: Array, caution: Array) -> Array:
    """The inverse that a descent starts from."""
    cautious = np.empty(fisher.shape)
    for p in range(len(fisher)):
        copy(fisher[p], cautious[p])
        cautious[p, p] += caution[p]
    return covariance(cautious, free, _STEP_RIDGE)


@compiled
def converge(
    model: Model,
    problem: Problem,
    work: Work,
    space: Curvature,
    free: Array,
    caution: Array,
    goal: Goal,
    x: Array,
    start: Array,
    cost: float,
) -> Outcome:
    """Move `x` to the best fit. `start` is the first `steering`. If it is empty, `work` must be at `x`.

    `cost` is that of an earlier descent to `x`, which a fresh Jacobian may confirm; or else infinite.
    """
    steps, converged, fisher, inverse = 0, False, start, np.empty(start.shape)
    for p in range(len(start)):
        copy(start[p], inverse[p])
    for stage in range(0 if len(start) else 1, _ROUNDS + 1):
        if stage:
            differentiate(model, problem.weight, work, x, goal.moving, goal.confirmed, space)
            precision = problem.precision[: goal.moving]
            fisher = information(space.gram, space.overlap, problem.smooth, linear_ratios(problem, x), precision)
            inverse = steering(fisher, free, caution)
        rough, before = goal.confirmed and not stage, cost
        tolerance = 10 * goal.tolerance if rough else goal.tolerance
        cost, taken, converged = descend(model, problem, work, x, inverse, tolerance, goal.steps)
        steps += taken
        settled = converged and not rough and (not goal.confirmed or before - cost < _LITTLE)
        if settled or (stage and not taken):
            break
    return Outcome(cost, steps, converged, fisher, inverse)


@compiled
def converge_each(
    model: Model,
    problem: Problem,
    work: Work,
    space: Curvature,
    free: Array,
    caution: Array,
    goal: Goal,
    data: Array,
    x: Array,
    start: Array,
    converged: Array,
) -> Outcome:
    """Fit each row of `x` to that row of `data`, which overwrites the problem's own. Returns the last outcome."""
    outcome = Outcome(np.inf, 0, False, start, start)
    for n in range(len(x)):
        for e in range(data.shape[1]):
            copy(data[n, e, 0], problem.data[e, 0])
            copy(data[n, e, 1], problem.data[e, 1])
        outcome = converge(model, problem, work, space, free, caution, goal, x[n], start, np.inf)
        converged[n] = outcome.converged
    return outcome
