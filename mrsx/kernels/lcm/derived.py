"""What the methods that refit derive from a solution."""

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.batch import Fits
from mrsx.kernels.lcm.fitter import Fitter, Solution
from mrsx.kernels.lcm.information import bounds
from mrsx.kernels.lcm.model import LORENTZ, SHARED, SHIFT, linear_ratios
from mrsx.kernels.lcm.plan import Plan
from mrsx.kernels.lcm.report import ESTIMATES, MEASURES, estimate, line_of, measure, moving_covariance


def amplitudes(plan: Plan, x: Array, noise: float) -> Array:
    """(..., label) from parameters (..., parameter)."""
    return np.einsum("...m,lm->...l", x[..., : plan.size], plan.labels.weights) * noise


def ratios(plan: Plan, amplitude: Array) -> Array:
    """NaN where the reference is zero."""
    assert plan.labels.reference >= 0
    reference = amplitude[..., plan.labels.reference, None]
    return amplitude / np.where(reference > 0, reference, np.nan)


def offsets(plan: Plan, fits: Fits) -> tuple[Array, Array]:
    """The frequency (Hz) and phase (rad) to take out of each signal to put its peaks upright and in place."""
    return fits.findings.lag * plan.window.hertz_per_bin + fits.x[:, plan.size + SHIFT] / (
        2 * np.pi
    ), fits.measures.phase


def lineshape(plan: Plan, base: Solution, x: Array) -> dict[str, float]:
    """Shift (ppm), phase (rad) and FWHM (Hz) of a refit."""
    return line_of(
        plan.window, plan.lineshape, plan.labels.metabolites, base.findings, x, plan.model.first_shape
    )._asdict()


def lineshape_bounds(plan: Plan, fit: Solution) -> dict[str, float]:
    """The Cramér-Rao bounds of `lineshape`, by the delta method."""
    size, free = plan.size, plan.priors.free
    inverse, resting = moving_covariance(fit.fisher, free, fit.x, size)
    rows, at = np.zeros((3, len(fit.x))), lineshape(plan, fit, fit.x)
    for p in (*range(size, size + SHARED), *range(plan.model.first_shape, len(fit.x))):
        if (step := 0.1 * np.sqrt(inverse[p, p])) > 0:
            moved = lineshape(plan, fit, fit.x + step * (np.arange(len(fit.x)) == p))
            rows[:, p] = [(moved[name] - value) / step for name, value in at.items()]
    share = (fit.x[:size] * plan.labels.metabolites) ** 2
    own = np.outer(rows[:, size + np.array([SHIFT, LORENTZ])], share / max(share.sum(), 1e-300))
    rows[:, size + SHARED : 3 * size + SHARED] = own.reshape(3, -1)
    return dict(zip(at, bounds(fit.fisher, inverse, free, resting, rows), strict=True))


def freedom(plan: Plan, fit: Solution) -> float:
    """The degrees of freedom that the fit and its baseline take from the data."""
    problem, size = fit.problem, plan.size
    inverse = moving_covariance(fit.fisher, plan.priors.free, fit.x, size)[0]
    variances = np.diag(inverse)
    rows = linear_ratios(problem, fit.x)
    held = variances @ problem.precision[: len(fit.x)] + np.trace(rows @ inverse[:size, :size] @ rows.T)
    return float((variances > 0).sum() - held + len(problem.weight) * problem.smooth.sum())


def bounds_and_snr(fitter: Fitter, base: Solution, data: Array, x: Array) -> tuple[Array, float]:
    """The Cramér-Rao bounds (label) and the signal-to-noise ratio of a refit."""
    plan, problem, found = fitter.plan, base.problem._replace(data=data), base.findings
    fisher = fitter.fisher(problem, x)
    table, measures = np.empty((len(ESTIMATES), len(plan.labels.weights))), np.zeros(1, MEASURES)[0]
    estimate(plan.labels, plan.priors.free, plan.model.first_shape, base.noise, x, fisher, table)
    parts = plan.model, fitter.work, plan.window, plan.lineshape, plan.labels.metabolites
    measure(*parts, problem.weight, found, x, fisher, measures)
    return table[ESTIMATES.index("crlb")], measures["snr"]


def components(fitter: Fitter, fit: Solution) -> Array:
    """(echo, signal, bin): each fitted signal. The fitter's `work` must be at the solution."""
    model, size = fitter.model, fitter.plan.size
    shift, damping, *rate = fit.x[size + SHARED : model.first_shape].reshape(-1, size, 1)
    tau, elapsed = model.tau[:, None], model.elapsed[:, None]
    own = np.exp(1j * shift * tau - damping * np.abs(tau) - sum(rate) * elapsed)
    envelope = (fitter.work.envelope[:, 0] + 1j * fitter.work.envelope[:, 1])[:, None]
    signals = (model.basis[:, :, 0] + 1j * model.basis[:, :, 1]) * own * envelope
    spectra = scipy.fft.fft(signals, 2 * signals.shape[-1]).real[..., model.offset : model.offset + len(model.position)]
    return spectra * fit.x[:size, None] * fit.noise
