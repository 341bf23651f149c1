"""Descents between fresh Jacobians. Most of a fit, and a whole batch of refits, is one call here."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.jit import Array, compiled
from mrsx.kernels.lcm.descent import descend
from mrsx.kernels.lcm.information import Curvature, covariance, differentiate, information
from mrsx.kernels.lcm.model import Model, Problem, Work

_ROUNDS = 6
_STEP_RIDGE = 2e-6
_LITTLE = 0.5  # of the cost


class Goal(NamedTuple):
    moving: int  # how many of the leading parameters move
    tolerance: float  # in chi-square
    steps: int  # between fresh Jacobians
    confirmed: bool  # whether a fresh, exact Jacobian must agree that there is little more to gain


@compiled
def steering(fisher: Array, free: Array, caution: Array) -> Array:
    """The inverse that a descent starts from."""
    cautious = fisher.copy()
    for p in range(len(fisher)):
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
    data: Array,
    x: Array,
    start: Array,
) -> tuple[Array, float, int, Array, Array]:
    """Move each row of `x` to fit that row of `data`, which stands in for the problem's own.

    `start` is the first `steering`. If it is empty, it is made here, and `work` must be at `x`.
    Returns which rows converged; and of the last, the cost, the steps, the information and its inverse.
    """
    converged, cost, steps, fisher, inverse = np.zeros(len(x), np.bool_), np.inf, 0, start, start
    for n in range(len(x)):
        own = Problem(data[n], problem.weight, problem.smooth, problem.ratios, problem.precision)
        inverse, steps = start.copy(), 0
        for stage in range(0 if len(start) else 1, _ROUNDS + 1):
            if stage:
                differentiate(model, own.weight, work, x[n], goal.moving, goal.confirmed, space)
                fisher = information(space.gram, space.overlap, own.smooth, own.ratios, own.precision[: goal.moving])
                inverse = steering(fisher, free, caution)
            rough, before = goal.confirmed and not stage, cost
            tolerance = 10 * goal.tolerance if rough else goal.tolerance
            cost, taken, converged[n] = descend(model, own, work, x[n], inverse, tolerance, goal.steps)
            steps += taken
            settled = converged[n] and not rough and (not goal.confirmed or before - cost < _LITTLE)
            if settled or (stage and not taken):
                break
    return converged, cost, steps, fisher, inverse
