"""The last stage of a fit: choose how free the lineshape and the baseline may be, and fit all parameters."""

import numpy as np

from mrsx.kernels.dense import copy, dot, multiply
from mrsx.kernels.jit import Array, borrowing, compiled, integer, truth
from mrsx.kernels.lcm.baseline import choose_stiffness, savings, smoother
from mrsx.kernels.lcm.convergence import STEPS, TOLERANCE, Goal, Outcome, converge, steering
from mrsx.kernels.lcm.descent import descend
from mrsx.kernels.lcm.information import information
from mrsx.kernels.lcm.jacobian import differentiate
from mrsx.kernels.lcm.lineshape import WIDEST, choose_scale
from mrsx.kernels.lcm.model import SHIFT, SKEW, Problem, evaluate, linear_ratios
from mrsx.kernels.lcm.state import Context, Findings, set_soft_ratios
from mrsx.kernels.lcm.window import set_background_aside

_ROUNDS = 12
_EASY_ROUNDS = 2
_SETTLED = 0.005  # the relative change of the stiffness
_FAR = 15  # steps
_LASTING = 61.6  # s MHz. What the model lacks lies within the first 0.5 s at 3 T.
_LATE_STIFFNESS = 0.8  # rad: eight degrees of freedom to a period
_ROUGH = 0.01  # in chi-square
# The free lineshape can mimic a shift and a skew. Priors then hold those two, or the fit would crawl between them.
_HELD_SHIFT = 0.0013  # ppm
_HELD_SKEW = 1000.0  # times its usual precision


@borrowing
def _variance(context: Context, problem: Problem, squares: float) -> float:
    """The mean square of the residual while the signals last, given its sum over all time; at least 1."""
    tau, echoed = context.model.tau, context.work.echoed
    echoes, points = tau.shape
    early = 1e-300
    for e in range(echoes):
        for t in range(points):
            if (tau[e, t] - tau[e, 0]) * context.window.frequency > _LASTING:
                squares -= (echoed[e, 0, t] ** 2 + echoed[e, 1, t] ** 2) / (points * problem.weight[e] ** 2)
            else:
                early += problem.taper[t] ** 2 / points
    return max(1.0, squares / (early * len(context.model.position)))


@compiled
def _fisher(context: Context, problem: Problem, x: Array, modes: int, count: int) -> Array:
    """From the last Jacobian, for the first `count` parameters and with the baseline's first `modes`."""
    space, ratios = context.space, linear_ratios(problem, x)
    return information(space.gram, space.overlap, problem.smooth[:modes], ratios, problem.precision[:count])


@borrowing
def _weigh_priors(context: Context, problem: Problem, found: Findings, x: Array) -> None:
    """Real spectra depart from the model by more than their noise. Were the priors weighed against the noise alone,
    a better scan would bend each signal's width and shift further to cover that up."""
    model, priors, precision = context.model, context.priors, problem.precision
    size = model.basis.shape[1]
    for p in range(len(precision)):
        precision[p] = found.variance * priors.precision[p]
    if found.shape_scale:
        precision[model.first_shape :].fill(found.variance / found.shape_scale**2)
        precision[size + SHIFT] += found.variance / (2 * np.pi * _HELD_SHIFT * context.window.frequency) ** 2
        precision[size + SKEW] *= _HELD_SKEW
    set_soft_ratios(priors, x, found.variance, problem)


@compiled
def _choose(context: Context, problem: Problem, found: Findings, x: Array) -> int:
    """Set the lineshape's freedom, the baseline's stiffness and the priors. Returns the parameters in use.

    Each choice is judged by what it would save if the other parameters followed it linearly.
    """
    model, priors, spline, work = context.model, context.priors, context.spline, context.work
    first, count, modes = model.first_shape, len(x), len(problem.smooth)
    copy(smoother(spline, spline.first_stiffness), problem.smooth)
    found.shape_scale = 0.0
    _weigh_priors(context, problem, found, x)
    problem.precision[first:].fill(1 / WIDEST**2)
    cost = evaluate(model, problem, work, x)
    differentiate(model, problem.weight, work, x, count, truth(False), context.space)
    free, newton = np.empty(count, np.bool_), np.empty(count)
    for p in range(count):
        free[p] = priors.free[p] and not (p < model.basis.shape[1] and x[p] == 0 and work.gradient[p] > 0)

    if count > first:
        inverse = steering(_fisher(context, problem, x, modes, count), free, priors.caution)
        multiply(inverse, count, work.gradient, newton)
        variance = _variance(context, problem, 2 * cost - dot(newton, work.gradient, count))
        for p in range(count):
            newton[p] = x[p] - newton[p]
        found.shape_scale = choose_scale(inverse, newton, first, variance)
        if found.shape_scale:
            problem.precision[first:].fill(variance / found.shape_scale**2)
        else:
            count = first
            x[first:].fill(0.0)
        cost = evaluate(model, problem, work, x[:count])

    bare = steering(_fisher(context, problem, x, integer(0), count), free, priors.caution)
    saved = savings(bare, work.gradient, context.space.overlap, work.modes, problem.smooth, spline)
    squares = 2 * cost - saved[-1]
    for e in range(len(work.modes)):
        for k in range(modes):
            squares += problem.smooth[k] * work.modes[e, k] ** 2
    found.variance = _variance(context, problem, squares)
    found.stiffness = choose_stiffness(spline, saved, found.variance * len(work.modes))
    if np.isnan(spline.stiffness) and found.slope:
        # A signal that starts late lacks its first points. That leaves a wave, of a period of 2 pi over the slope.
        found.stiffness = min(found.stiffness, _LATE_STIFFNESS / abs(found.slope))
    copy(smoother(spline, found.stiffness), problem.smooth)
    _weigh_priors(context, problem, found, x)
    return count


@compiled
def finish(context: Context, problem: Problem, found: Findings, x: Array, cut: Array) -> Outcome:
    """Fit all parameters, from where the first stage left them.

    If they have far to go, the choices made on the way are made again there. A spectrum that needs that twice
    goes on until its stiffness is steady, or the result would depend on where it happened to stop.
    """
    model, priors, work = context.model, context.priors, context.work
    count, inverse, cost, found.variance = model.first_shape, np.empty((0, 0)), np.inf, 1.0
    steady = 0  # rounds in a row. One alone may be a turning point.
    for done in range(_ROUNDS):
        before = found.stiffness
        set_background_aside(model, problem, work, x[:count], cut)
        count = _choose(context, problem, found, x)
        inverse = steering(_fisher(context, problem, x, len(problem.smooth), count), priors.free, priors.caution)
        cost, steps, _ = descend(model, problem, work, x[:count], inverse, _ROUGH, integer(STEPS))
        found.steps += steps
        steady = 0 if steps >= _FAR or abs(found.stiffness / before - 1) > _SETTLED else steady + 1
        if steady == 2 or (steps < _FAR and done < _EASY_ROUNDS):
            break
    goal = Goal(count, TOLERANCE, STEPS, True)
    outcome = converge(
        model, problem, work, context.space, priors.free, priors.caution, goal, x[:count], inverse[:0], cost
    )
    found.cost, found.converged = outcome.cost, outcome.converged
    found.steps += outcome.steps
    return outcome
