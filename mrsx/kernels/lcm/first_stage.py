"""The first stage of a fit: measure the noise, find the peaks, and fit the amplitudes and the shared parameters."""

import numpy as np

from mrsx.kernels.dense import copy, dot
from mrsx.kernels.jit import Array, compiled, integer, truth
from mrsx.kernels.lcm.baseline import smoother
from mrsx.kernels.lcm.convergence import Goal, Outcome, converge, steering
from mrsx.kernels.lcm.descent import descend
from mrsx.kernels.lcm.information import information
from mrsx.kernels.lcm.jacobian import differentiate
from mrsx.kernels.lcm.model import PHASE, PHASE_SLOPE, SHARED, SHIFT, Problem, evaluate
from mrsx.kernels.lcm.recording import (
    Recording,
    clean,
    fill_taper,
    noise_variance,
    recorded_points,
    zero_filled_spectrum,
)
from mrsx.kernels.lcm.search import Search, find_starts
from mrsx.kernels.lcm.state import Context, Findings, set_soft_ratios
from mrsx.kernels.lcm.window import cut_window, set_background_aside

_TOLERANCE = 0.3
_STEPS = 10
_NOISE_FLOOR = 1e-5  # of the tallest bin, so that data with no noise can be fitted
_DELAY_PRICE = 25.0  # what a delay must save, in variances of the residual
_DELAY_WIDENING = 100.0  # of the variance of the slope's prior, while a delay is being found


@compiled
def linear_steering(context: Context, problem: Problem) -> Array:
    """What takes the amplitudes from 0 to their least squares in one step, at the typical linewidth."""
    model, priors = context.model, context.priors
    size, x = model.basis.shape[1], model.mean[: model.first_shape]
    problem.data.fill(0.0)
    problem.background.fill(0.0)
    fill_taper(1.0 * len(problem.taper), problem.taper)
    evaluate(model, problem, context.work, x)
    differentiate(model, problem.weight, context.work, x, size, truth(False), context.space)
    smooth = smoother(context.spline, context.spline.first_stiffness)
    fisher = information(context.space.gram, context.space.overlap, smooth, problem.ratios[:0], priors.precision[:size])
    return steering(fisher, priors.free, priors.caution)


@compiled
def survey(recording: Recording, fids: Array, weight: Array, found: Findings, signals: Array) -> None:
    """Clean `fids` (echo, time) into `signals`, and measure their noise."""
    points = signals.shape[2]
    taper = np.empty(points)
    found.used, found.points = recorded_points(fids), points
    fill_taper(1.0 * found.used, taper)
    early = mean = 0.0
    for e in range(len(fids)):
        clean(recording, fids[e], found.used, taper, signals[e])
        own_early, own_mean = noise_variance(recording, signals[e], found.used, taper)
        early += weight[e] ** 2 * own_early / len(fids)
        mean += weight[e] ** 2 * own_mean / len(fids)
    known = recording.noise > 0
    found.noise = (recording.noise if known else np.sqrt(early)) * np.sqrt(points)
    found.scatter = np.sqrt(dot(taper, taper, points) / points * (mean / early if early > 0 and not known else 1.0))


@compiled
def _try(context: Context, problem: Problem, linear: Array, delayed: bool, x: Array) -> Outcome:
    """Amplitudes by non-negative least squares, and then amplitudes and shared parameters together."""
    model, priors, work = context.model, context.priors, context.work
    size, inverse = len(linear), np.empty(linear.shape)
    for m in range(size):
        copy(linear[m], inverse[m])
    copy(priors.precision, problem.precision)
    problem.precision[size + PHASE_SLOPE] /= _DELAY_WIDENING if delayed else 1.0
    problem.ratios.fill(0.0)
    descend(model, problem, work, x, inverse, 1.0, integer(1))
    set_soft_ratios(priors, x, 1.0, problem)
    goal = Goal(size + SHARED, _TOLERANCE, _STEPS, False)
    return converge(model, problem, work, context.space, priors.free, priors.caution, goal, x, inverse[:0], np.inf)


@compiled
def begin(
    context: Context,
    recording: Recording,
    search: Search,
    linear: Array,
    signals: Array,
    measured: bool,
    problem: Problem,
    found: Findings,
    x: Array,
    cut: Array,
) -> Outcome:
    """Find the peaks, and fit the amplitudes and the shared parameters. Leaves the window in `cut`.

    If the noise was `measured`, it may be raised to a floor.
    """
    model, window = context.model, context.window
    echoes, size, radians = len(signals), len(linear), 2 * np.pi * window.hertz_per_bin
    fill_taper(len(problem.taper) * found.used / found.points, problem.taper)
    copy(smoother(context.spline, context.spline.first_stiffness), problem.smooth)
    spectrum = zero_filled_spectrum(signals[search.echo], 0.0, recording.double_turn)
    starts = find_starts(search, spectrum, found.noise / problem.weight[search.echo])
    if measured:
        first_points = abs(signals[search.echo, 0, 1]) + abs(signals[search.echo, 1, 1])
        found.noise = max(found.noise, _NOISE_FLOOR * starts.height + 1e-9 * first_points, 1e-300)
    trial, best, least = np.empty(model.first_shape), Outcome(np.inf, 0, False, linear, linear), np.inf
    lag = angle = slope = 0.0
    for n in range(starts.number):
        found.lag, found.slope = starts.lags[n], starts.slopes[n]
        found.angle = starts.angles[n] - radians * found.lag * model.tau[search.echo, 0]
        found.angle = found.angle if np.isnan(search.phase) else search.phase
        for e in range(echoes):
            own = spectrum if e == search.echo else zero_filled_spectrum(signals[e], 0.0, recording.double_turn)
            cut_window(window, model.position, model.tau[e, 0], found, own, cut[e])
        copy(model.mean, trial)
        trial[size + SHIFT] = 0.0 if np.isnan(search.shift) else search.shift - radians * found.lag
        set_background_aside(model, problem, context.work, trial, cut)
        outcome = _try(context, problem, linear, found.slope != 0, trial)
        variance = max(1.0, 2 * outcome.cost / (context.work.residual.size * found.scatter**2))
        loss = outcome.cost + (_DELAY_PRICE * variance / 2 if found.slope else 0.0)
        if n == 0 or loss < least:
            best, least = outcome, loss
            # With all of the shift taken out, the window's ends no longer depend on where the bins happen to fall.
            lag, angle, slope = found.lag + trial[size + SHIFT] / radians, found.angle, found.slope
            angle += trial[size + PHASE]
            trial[size + SHIFT] = trial[size + PHASE] = 0.0
            if slope:
                slope += trial[size + PHASE_SLOPE]
                trial[size + PHASE_SLOPE] = 0.0
            x.fill(0.0)
            copy(trial, x[: len(trial)])
    found.lag, found.angle, found.slope = (lag, angle, slope) if np.isfinite(lag + slope) else (0.0, 0.0, 0.0)
    found.cost, found.steps, found.converged, found.mirrored = best.cost, best.steps, best.converged, starts.mirrored
    for e in range(echoes):
        own = zero_filled_spectrum(signals[e], found.lag - round(found.lag), recording.double_turn)
        cut_window(window, model.position, model.tau[e, 0], found, own, cut[e])
    copy(context.priors.precision, problem.precision)
    set_soft_ratios(context.priors, x, 1.0, problem)
    return best
