"""The way into the fitter from Python: fits of many voxels, and refits that start from one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.batch import Fits, fit_each
from mrsx.kernels.lcm.convergence import STEPS, TOLERANCE, Goal, Outcome, converge_each
from mrsx.kernels.lcm.information import information
from mrsx.kernels.lcm.jacobian import curvature_space, differentiate
from mrsx.kernels.lcm.model import Problem, evaluate, linear_ratios, workspace
from mrsx.kernels.lcm.plan import Plan
from mrsx.kernels.lcm.recording import taper_of
from mrsx.kernels.lcm.report import ESTIMATES, MEASURES
from mrsx.kernels.lcm.state import FINDINGS, Context, Findings


@dataclass(frozen=True)
class Solution:
    """One fitted spectrum, with all that a refit needs. `x` is in the units that `findings` gives."""

    x: Array
    problem: Problem
    findings: Findings
    fisher: Array
    inverse: Array
    mended: Array  # (echo, 2, bin): what was added to the data, to take out spikes and background

    @property
    def noise(self) -> float:
        return float(self.findings.noise)


class Fitter:
    """Fits spectra by one plan. It holds scratch space, so each thread needs its own."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model = plan, plan.model
        self.work, self.curvature = workspace(plan.model), curvature_space(plan.model)
        self._context = Context(plan.model, plan.priors, plan.spline, plan.window, self.work, self.curvature)

    def blank_problem(self, weight: Array) -> Problem:
        """One with no data, no taper, no baseline and no priors."""
        model, priors = self.model, self.plan.priors
        return Problem(
            data=np.zeros((len(weight), 2, len(model.position))),
            background=np.zeros((len(weight), len(model.position))),
            weight=weight,
            taper=np.ones(model.tau.shape[1]),
            smooth=np.zeros(len(model.spline)),
            ratios=np.zeros_like(priors.ratios),
            tails=np.zeros_like(priors.tails),
            precision=np.zeros_like(priors.precision),
        )

    def _run(
        self, context: Context, fids: Array, weight: Array, noise: float | None, whole: bool, curves: bool
    ) -> tuple[Fits, Problem, Outcome]:
        plan, count = self.plan, len(fids)
        fits = Fits(
            x=np.zeros((count, len(plan.model.mean))),
            findings=np.zeros(count, FINDINGS).view(np.recarray),
            measures=np.zeros(count, MEASURES).view(np.recarray),
            estimates=np.full((count, len(ESTIMATES), len(plan.labels.weights)), np.nan),
            curves=np.zeros((count * curves, 3, len(weight), len(plan.ppm))),
        )
        problem, signals = self.blank_problem(weight), np.zeros((len(weight), 2, len(plan.recording.quiet)))
        fids, given = np.require(fids, complex, ["C", "W"]), np.nan if noise is None else float(noise)
        parts = plan.recording, plan.search, plan.lineshape, plan.labels
        outcome = fit_each(context, *parts, fids, given, whole, signals, problem, fits)
        return fits, problem, outcome

    def fit_all(self, fids: Array, weight: Array, *, whole: bool = True, curves: bool = False) -> Fits:
        """Fit finite signals (voxel, echo, time). `weight` (echo) is one over each echo's relative noise."""
        return self._run(self._context, fids, weight, None, whole, curves)[0]

    def fit(
        self, fids: Array, weight: Array, *, noise: float | None = None, stiffness: float | None = None
    ) -> tuple[Solution, Fits]:
        """Fit one voxel (echo, time). `noise`, the SD of one bin, and `stiffness` replace those of the data."""
        context = self._context
        if stiffness is not None:
            context = context._replace(spline=context.spline._replace(stiffness=float(stiffness)))
        fits, problem, outcome = self._run(context, fids[None], weight, noise, True, False)
        found = fits.findings[0]
        mended = problem.data - self._cut(found, fids, slice(None))
        x = fits.x[0, : max(len(outcome.fisher), self.model.first_shape)]
        return Solution(x, problem, found, outcome.fisher, outcome.inverse, mended), fits

    def _cut(self, found: Findings, fids: Array, rows: Any) -> Array:
        window, whole_bins = self.plan.window, round(found.lag)
        slide = np.exp(-1j * np.pi * (found.lag - whole_bins) * np.arange(found.used) / found.points)
        signals = fids[..., : found.used] * (taper_of(found.used) * slide)
        signals[..., 0] /= 2
        bins = window.first + whole_bins + np.arange(len(self.plan.ppm))
        cut = scipy.fft.fft(signals, 2 * found.points).take(bins, axis=-1, mode="wrap")
        angle = found.angle + 2 * np.pi * found.lag * window.hertz_per_bin * self.model.tau[rows, :1]
        cut *= np.exp(-1j * (angle + found.slope * self.model.position)) / found.noise
        return np.stack([cut.real, cut.imag], axis=-2)

    def windows(self, base: Solution, fids: Array, echo: Array | None = None) -> Array:
        """(..., 2, bin): other signals, cut and mended as those of `base` were.

        `echo` is that of each row, if they are not one of each in turn.
        """
        rows = slice(None) if echo is None else echo
        return self._cut(base.findings, fids, rows) + base.mended[rows]

    def evaluate(self, problem: Problem, x: Array) -> float:
        """Set `work` to the model at `x`."""
        return evaluate(self.model, problem, self.work, x)

    def fisher(self, problem: Problem, x: Array) -> Array:
        """The information at `x`, priors included. Leaves `work` there."""
        self.evaluate(problem, x)
        differentiate(self.model, problem.weight, self.work, x, len(x), True, self.curvature)
        gram, overlap = self.curvature.gram, self.curvature.overlap
        return information(gram, overlap, problem.smooth, linear_ratios(problem, x), problem.precision[: len(x)])

    def _converge(self, base: Solution, goal: Goal, data: Array, x: Array) -> tuple[Array, Outcome]:
        priors, converged = self.plan.priors, np.zeros(len(x), bool)
        problem = base.problem._replace(data=np.empty_like(base.problem.data))
        shared = self.model, problem, self.work, self.curvature, priors.free, priors.caution
        return converged, converge_each(*shared, goal, np.ascontiguousarray(data), x, base.inverse, converged)

    def refit(self, base: Solution, data: Array, tolerance: float = TOLERANCE) -> Array:
        """Parameters for each row of other `data`, cut by `windows`; NaN where they did not converge.

        The noise, the stiffness and the priors stay those of `base`.
        """
        x = np.tile(base.x, (len(data), 1))
        converged, _ = self._converge(base, Goal(len(base.x), tolerance, STEPS, False), data, x)
        return np.where(converged[:, None], x, np.nan)

    def for_noisier(self, base: Solution, added: float) -> Solution:
        """The start for refits of data with `added` times the noise's variance more, as a resample has.

        A fit from scratch would measure that noise, and give the priors that much more weight. Those on amplitudes of
        metabolites get only part of that gain: all of it would make standard errors up to 8% too small.
        """
        problem, variance = base.problem, base.findings.variance + added
        gain = variance / base.findings.variance
        gains = np.where(problem.tails > 0, gain**0.6, gain)
        ratios = problem.ratios * np.sqrt(gains[:, None])
        weighed = problem._replace(ratios=ratios, tails=problem.tails / gains, precision=problem.precision * gain)
        noisier = replace(base, x=base.x.copy(), problem=weighed, findings=base.findings.copy())
        noisier.findings["variance"] = variance
        goal = Goal(len(base.x), TOLERANCE, STEPS, True)
        _, outcome = self._converge(noisier, goal, problem.data[None], noisier.x[None])
        return replace(noisier, fisher=outcome.fisher, inverse=outcome.inverse)
