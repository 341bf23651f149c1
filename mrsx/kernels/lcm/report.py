"""From a solution to what is reported, in the user's units."""

from typing import Any

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.fitter import Fitter, Solution
from mrsx.kernels.lcm.information import bounds
from mrsx.kernels.lcm.model import GAUSS, LORENTZ, PHASE, SHARED, SHIFT, SKEW, envelope_of
from mrsx.kernels.lcm.plan import Plan
from mrsx.kernels.lcm.survey import half_height_width

_TICKS = np.arange(96.0)


def amplitudes(plan: Plan, x: Array, noise: float) -> Array:
    """(..., label) from parameters (..., parameter)."""
    return np.einsum("...m,lm->...l", x[..., : plan.size], plan.weights) * noise


def ratios(plan: Plan, amplitude: Array) -> Array:
    """NaN where the reference is zero."""
    assert plan.reference is not None
    reference = amplitude[..., plan.reference, None]
    return amplitude / np.where(reference > 0, reference, np.nan)


def offset_of(plan: Plan, fit: Solution) -> tuple[float, float]:
    """The frequency (Hz) and phase (rad) to take out of the signal to put its peaks upright and in place."""
    hertz = fit.lag * plan.hertz_per_bin + fit.x[plan.size + SHIFT] / (2 * np.pi)
    return hertz, (fit.angle + fit.x[plan.size + PHASE] + np.pi) % (2 * np.pi) - np.pi


def lineshape(plan: Plan, base: Solution, x: Array) -> dict[str, float]:
    """Shift (ppm), phase (rad; not wrapped, so that refits can be compared) and FWHM (Hz).

    The signals' own shifts and dampings count by the square of their size.
    """
    size = plan.size
    shared, damping = x[size : size + SHARED], x[2 * size + SHARED : 3 * size + SHARED]
    share = (x[:size] * plan.metabolites) ** 2
    share /= max(share.sum(), 1e-300)
    lorentz = shared[LORENTZ] + plan.own_lorentz + share @ damping
    gauss = max(shared[GAUSS] + plan.own_gauss, 0.0)
    # A time axis of its own, so that the width is that of the line and not of the sampling.
    step = 0.125 / max(max(lorentz, 0.0) + np.sqrt(gauss), 1e-3)
    envelope = np.empty((2, len(_TICKS)))
    envelope_of(_TICKS * step, 0.0, max(lorentz, 0.0), gauss, shared[SKEW], envelope)
    hertz = base.lag * plan.hertz_per_bin + (shared[SHIFT] + share @ x[size + SHARED : 2 * size + SHARED]) / (2 * np.pi)
    return {
        "shift": -hertz / plan.frequency,
        "phase": base.angle + shared[PHASE],
        "fwhm": half_height_width(envelope) / (2 * np.pi * step),
    }


def lineshape_bounds(fitter: Fitter, fit: Solution) -> dict[str, float]:
    """The Cramér-Rao bounds of `lineshape`, by the delta method."""
    assert fit.fisher is not None
    plan, (inverse, resting) = fitter.plan, fitter.covariance(fit.fisher, fit.x)
    rows, at = np.zeros((3, len(fit.x))), lineshape(plan, fit, fit.x)
    for p in range(plan.size, plan.size + SHARED):
        if (step := 0.1 * np.sqrt(inverse[p, p])) > 0:
            moved = lineshape(plan, fit, fit.x + step * (np.arange(len(fit.x)) == p))
            rows[:, p] = [(moved[name] - value) / step for name, value in at.items()]
    share = (fit.x[: plan.size] * plan.metabolites) ** 2
    own = np.outer(rows[:, plan.size + np.array([SHIFT, LORENTZ])], share / max(share.sum(), 1e-300))
    rows[:, plan.size + SHARED : 3 * plan.size + SHARED] = own.reshape(3, -1)
    return dict(zip(at, bounds(fit.fisher, inverse, plan.free, resting, rows), strict=True))


def _real_spectra(fitter: Fitter, signals: Array) -> Array:
    """(echo, ..., bin) of signals (echo, ..., 2, time), under the envelope in `work`."""
    envelope, offset = fitter.work.envelope, fitter.model.offset
    shape = (len(envelope), *[1] * (signals.ndim - 3), -1)
    shaped = (signals[..., 0, :] + 1j * signals[..., 1, :]) * (envelope[:, 0] + 1j * envelope[:, 1]).reshape(shape)
    return scipy.fft.fft(shaped, 2 * shaped.shape[-1]).real[..., offset : offset + len(fitter.plan.ppm)]


def _relaxation(plan: Plan, x: Array, sd: Any) -> dict[str, Array]:
    """T2 of each label: that of its signals' mean rate, weighted by their amplitudes."""
    share = plan.weights * x[: plan.size]
    total = share.sum(axis=1, keepdims=True)
    rows = np.zeros((len(share), len(x)))
    rows[:, -plan.size :] = share / np.where(total > 0, total, np.inf)
    rate = np.where(total[:, 0] > 0, rows @ x, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"t2": 1 / rate, "t2_crlb": np.where(rate == 0, np.inf, sd(rows) / rate**2)}


def summary(fitter: Fitter, fit: Solution) -> dict[str, Any]:
    """The variables of a fit.

    The fitter's `work` must be at the solution, as it is straight after a fit.
    """
    plan, x, work, fisher = fitter.plan, fit.x, fitter.work, fit.fisher
    assert fisher is not None
    inverse, resting = fitter.covariance(fisher, x)

    def sd(rows: Array) -> Array:
        return bounds(fisher, inverse, plan.free, resting, rows)

    amplitude = amplitudes(plan, x, fit.noise)
    out: dict[str, Any] = {"amplitude": amplitude, "crlb": sd(plan.weights) * fit.noise, **lineshape(plan, fit, x)}
    if (reference := plan.reference) is not None:
        out["ratio"] = ratio = ratios(plan, amplitude)
        out["ratio_crlb"] = ratio
        if amplitude[reference] > 0:
            rows = plan.weights - ratio[:, None] * plan.weights[reference]
            out["ratio_crlb"] = sd(rows) * fit.noise / amplitude[reference]
    if len(x) > 3 * plan.size + SHARED:
        out |= _relaxation(plan, x, sd)
    own = x[: plan.size] * plan.metabolites
    peaks = _real_spectra(
        fitter, (own @ work.signals.reshape(len(work.signals), plan.size, -1)).reshape(work.total.shape)
    )
    misfit = float(np.sqrt(np.mean(work.residual**2))) * fit.padding
    return out | {
        "phase": (out["phase"] + np.pi) % (2 * np.pi) - np.pi,
        "snr": (np.abs(peaks).max(axis=1) * fit.problem.weight).max() * fit.padding,
        "noise": fit.noise / np.sqrt(plan.points),
        "misfit": misfit,
        "stiffness": fit.stiffness,
        "iterations": fit.steps,
    }


def curves(fitter: Fitter, fit: Solution, *, components: bool = False) -> dict[str, Array]:
    """The phased data, the model, the baseline and the residual, each (echo, bin). `work` must be at `fit`."""
    work = fitter.work
    data, residual = work.phased[:, 0], work.residual / fit.problem.weight[:, None]
    out = {"data": data, "model": data - residual, "baseline": data - residual - work.fitted, "residual": residual}
    if components:
        out["components"] = _real_spectra(fitter, work.signals) * fit.x[: fitter.plan.size, None]
    return {name: values * fit.noise for name, values in out.items()}
