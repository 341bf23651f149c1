"""The course of one fit, and of a refit from its result. The compiled steps do the work and release the GIL."""

from dataclasses import dataclass, replace

import numpy as np

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.baseline import choose, savings
from mrsx.kernels.lcm.convergence import Goal, converge, steering
from mrsx.kernels.lcm.descent import descend
from mrsx.kernels.lcm.information import RIDGE, covariance, curvature_space, differentiate, information
from mrsx.kernels.lcm.model import SHARED, SHIFT, Problem, evaluate, workspace
from mrsx.kernels.lcm.plan import Plan
from mrsx.kernels.lcm.survey import band_variance, best_lags, correlate, sharpen, spectra_of, tail_variance
from mrsx.kernels.turns import out_of_turn

TOLERANCE = 3e-4  # in chi-square: about a fiftieth of a standard deviation
_FIRST_TOLERANCE = 0.3
_FIRST_STEPS = 10
_FIRST_STIFFNESS = 0.25  # ppm: supple, so that fat and water cannot pull the first stage astray
_STEPS = 30  # between fresh Jacobians
_RIVAL = 0.6  # another match that scores this share of the best is fitted too
_NOISE_FLOOR = 1e-5  # of the tallest bin, so that data with no noise can be fitted
_MIRROR_POWER = 150.0


@dataclass(frozen=True)
class Solution:
    """A fitted spectrum. `x` is in units of the noise, after `lag` bins and `angle` were taken out."""

    x: Array
    problem: Problem
    lag: float
    angle: float
    noise: float  # SD of one bin of an echo of weight 1
    padding: float = 1.0  # by how much trailing zeros made the scatter of the bins understate that
    stiffness: float = np.nan
    variance: float = 1.0  # of the residual, which the priors were weighed against
    cost: float = np.nan
    steps: int = 0
    converged: bool = False
    mirrored: bool = False
    fisher: Array | None = None
    inverse: Array | None = None


def _weighed(problem: Problem, variance: float) -> Problem:
    return problem._replace(ratios=problem.ratios * np.sqrt(variance), precision=problem.precision * variance)


class Fitter:
    """Fits spectra by one plan. It holds scratch space, so each thread needs its own."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model = plan, plan.model
        self.work, self.curvature = workspace(plan.model), curvature_space(plan.model)
        self._gradient = np.empty(len(plan.start))
        self._bins = plan.first + np.arange(len(plan.ppm))
        self._candidates = plan.spline.candidates()
        self._penalties = plan.spline.penalty(self._candidates)[:, None] * plan.spline.roughness
        self._freedom = len(plan.model.basis) * plan.spline.width / self._candidates
        self._first_smooth = plan.spline.smoother(_FIRST_STIFFNESS)
        self._least_spread = 3 * plan.denominators.sum(axis=1)
        self._linear: dict[bytes, Array] = {}

    def window(self, spectra: Array, lag: float, angle: float, noise: float, echo: Array | None = None) -> Array:
        """Cut (..., 2, bin) out of `spectra_of` at this lag. `echo` is that of each row, if not one of each in turn."""
        start = self.model.tau[slice(None) if echo is None else echo, :1]
        turn = np.exp(-1j * (angle + 2 * np.pi * lag * self.plan.hertz_per_bin * start)) / noise
        cut = spectra.take(self._bins + round(lag), axis=-1, mode="wrap") * turn
        out = np.empty((*cut.shape[:-1], 2, cut.shape[-1]))
        out[..., 0, :], out[..., 1, :] = cut.real, cut.imag
        return out

    def evaluate(self, problem: Problem, x: Array) -> float:
        """Set `work` to the model at `x`."""
        return evaluate(self.model, problem, self.work, x, self._gradient)

    def fisher(self, problem: Problem, x: Array, count: int | None = None) -> Array:
        """The information, priors included; or more roughly, that on the first `count`. `work` must be at `x`."""
        differentiate(self.model, problem.weight, self.work, x, count or len(x), count is None, self.curvature)
        return self._assemble(problem, count or len(x))

    def _assemble(self, problem: Problem, count: int) -> Array:
        gram, overlap = self.curvature[:2]
        return information(gram, overlap, problem.smooth, problem.ratios, problem.precision[:count])

    def _invert(self, fisher: Array) -> Array:
        return steering(fisher, self.plan.free, self.plan.caution)

    def _descend(
        self, problem: Problem, goal: Goal, data: Array, x: Array, start: Array
    ) -> tuple[Array, float, int, Array, Array]:
        plan = self.plan
        return converge(self.model, problem, self.work, self.curvature, plan.free, plan.caution, goal, data, x, start)

    def soft_ratios(self, x: Array) -> Array:
        """The priors on ratios, as wide as the amplitudes in `x` make them, and never tighter than the noise."""
        spread = np.hypot(self.plan.denominators @ x[: self.plan.size], self._least_spread)
        return self.plan.ratios / spread[:, None]

    def _noise(self, fids: Array, spectra: Array, weight: Array, lag: int) -> float:
        plan, variances = self.plan, []
        if plan.noise is not None:
            return plan.noise * np.sqrt(plan.points)
        for fid, spectrum, w in zip(fids, spectra, weight, strict=True):
            bands = [(band_variance(spectrum, at + lag, t), t.shape[1]) for at, t in plan.noise_bands]
            # A band that reads much higher than the other holds an artefact.
            quiet = [(v, n) for v, n in bands if v <= 2 * min(bands)[0]]
            pooled = sum(v * n for v, n in quiet) / sum(n for _, n in quiet) if quiet else None
            variances.append(w * w * (tail_variance(fid, self._bins + lag) if pooled is None else pooled))
        return float(np.sqrt(sum(variances) / len(variances)))

    def _match(self, spectrum: Array) -> tuple[Array, Array]:
        search = self.plan.search
        count = search.template.shape[1] + len(search.lags) - 1
        return correlate(sharpen(spectrum, search.first, count, search.reach), search.template)

    def _is_mirrored(self, spectrum: Array, product: Array, score: Array, noise: float) -> bool:
        other, other_score = self._match(np.concatenate([spectrum[:1], spectrum[:0:-1]]).conj())
        power, direct = abs(other[other_score.argmax()]) ** 2, abs(product[score.argmax()]) ** 2
        return bool(power > max(9 * direct, _MIRROR_POWER * noise**2) and other_score.max() > score.max())

    def _try(self, spectra: Array, weight: Array, lag: int, angle: float, noise: float) -> Solution:
        """Amplitudes by non-negative least squares, and then amplitudes and shared parameters together."""
        plan, x = self.plan, self.plan.start.copy()
        problem = Problem(
            self.window(spectra, lag, angle, noise), weight, self._first_smooth, plan.ratios * 0, plan.precision
        )
        if (key := weight.tobytes()) not in self._linear:
            self.evaluate(problem, x)
            self._linear[key] = self._invert(self.fisher(problem, x, plan.size))
        if plan.search.shift is not None:
            x[plan.size + SHIFT] = plan.search.shift - 2 * np.pi * lag * plan.hertz_per_bin
        descend(self.model, problem, self.work, x, self._linear[key].copy(), 1.0, 1)
        problem = problem._replace(ratios=self.soft_ratios(x))
        goal = Goal(plan.size + SHARED, _FIRST_TOLERANCE, _FIRST_STEPS, False)
        _, cost, steps, fisher, _ = self._descend(problem, goal, problem.data[None], x[None], np.empty((0, 0)))
        return Solution(x, problem, lag, angle, noise, cost=cost, steps=steps, fisher=fisher)

    def _settle(self, fit: Solution, cost: float) -> Solution:
        """Choose the stiffness, and weigh the priors against the scatter that no baseline can remove.

        Real spectra depart from the model by more than their noise. Were the priors weighed against the noise
        alone, a better scan would bend each signal's width and shift further to cover that up.
        """
        plan, modes, problem = self.plan, self.work.modes, fit.problem
        bare = self._invert(self._assemble(problem._replace(smooth=problem.smooth[:0]), len(plan.start)))
        saved = savings(bare, self._gradient, self.curvature.overlap, modes, problem.smooth, self._penalties)
        squares = 2 * cost + (modes * modes * problem.smooth).sum() - saved[-1]
        variance = max(1.0, squares / self.work.residual.size)
        stiffness = plan.stiffness or choose(self._candidates, self._freedom, saved, variance)
        problem = _weighed(problem._replace(smooth=plan.spline.smoother(stiffness)), variance)
        return replace(fit, problem=problem, stiffness=stiffness if modes.size else np.inf, variance=variance)

    def _converge(self, begun: Solution, start: Array) -> Solution:
        problem, goal = begun.problem, Goal(len(begun.x), TOLERANCE, _STEPS, True)
        (done,), cost, steps, fisher, inverse = self._descend(problem, goal, problem.data[None], begun.x[None], start)
        return replace(begun, cost=cost, steps=begun.steps + steps, converged=done, fisher=fisher, inverse=inverse)

    def begin(self, fids: Array, weight: Array, *, noise: float | None = None) -> Solution:
        """The first stage of `fit`: find the peaks, and fit the amplitudes and the shared parameters."""
        plan, search, spectra = self.plan, self.plan.search, spectra_of(fids)
        product, score = self._match(spectra[search.echo])
        rivals, padding = best_lags(score, _RIVAL, 3), 1.0
        if noise is None:
            if plan.noise is None and not fids[:, -1].any():
                padding = np.sqrt(plan.points / (np.flatnonzero(fids.any(axis=0))[-1] + 1))
            noise = padding * self._noise(fids, spectra, weight, int(search.lags[rivals[0]]))
            floor = _NOISE_FLOOR * np.abs(product).max() + 1e-9 * np.abs(fids[:, :4]).max()
            noise = noise if plan.noise is not None else max(noise, floor, 1e-300)
        tries = []
        for n in rivals:
            lag = int(search.lags[n])
            slide = 2 * np.pi * lag * plan.hertz_per_bin * self.model.tau[search.echo, 0]
            angle = float(np.angle(product[n])) - slide if search.phase is None else search.phase
            tries.append(self._try(spectra, weight, lag, angle, noise))
        best = min(tries, key=lambda tried: tried.cost)
        if best is not tries[-1]:
            self.evaluate(best.problem, best.x)
        mirrored = self._is_mirrored(spectra[search.echo], product, score, noise / weight[search.echo])
        return replace(best, padding=padding, mirrored=mirrored)

    def fit(self, fids: Array, weight: Array, *, noise: float | None = None) -> Solution:
        """Fit finite signals (echo, time) that are not all zero.

        weight : (echo), one over each echo's noise relative to `noise`.
        noise : the SD of one bin, where it is to be another than that of these data.
        """
        best, at = self.begin(fids, weight, noise=noise), self.plan.size + SHIFT
        # With all of the shift taken out, the window's ends no longer depend on where the bins happen to fall.
        best = replace(best, lag=best.lag + best.x[at] / (2 * np.pi * self.plan.hertz_per_bin))
        best.x[at], data = 0.0, self.window(spectra_of(fids, best.lag), best.lag, best.angle, best.noise)
        problem = best.problem._replace(data=data, ratios=self.soft_ratios(best.x))
        return self._finish(replace(best, problem=problem))

    @out_of_turn
    def _finish(self, begun: Solution) -> Solution:
        cost, count = self.evaluate(begun.problem, begun.x), len(begun.x)
        differentiate(self.model, begun.problem.weight, self.work, begun.x, count, False, self.curvature)
        settled = self._settle(begun, cost)
        return self._converge(settled, self._invert(self._assemble(settled.problem, count)))

    @out_of_turn
    def refit(self, base: Solution, data: Array, tolerance: float = TOLERANCE) -> Array:
        """Parameters for each row of other `data`, cut by `window` as `base` was; NaN where they did not converge.

        The noise, the stiffness and the priors stay those of `base`.
        """
        assert base.inverse is not None
        x, goal = np.tile(base.x, (len(data), 1)), Goal(len(base.x), tolerance, _STEPS, False)
        converged = self._descend(base.problem, goal, np.ascontiguousarray(data), x, base.inverse)[0]
        return np.where(converged[:, None], x, np.nan)

    @out_of_turn
    def _again(self, changed: Solution) -> Solution:
        begun = replace(changed, x=changed.x.copy(), steps=0)
        self.evaluate(begun.problem, begun.x)
        return self._converge(begun, self._invert(self.fisher(begun.problem, begun.x)))

    def restiffen(self, base: Solution, stiffness: float) -> Solution:
        """The same data under another baseline."""
        problem = base.problem._replace(smooth=self.plan.spline.smoother(stiffness))
        return self._again(replace(base, problem=problem, stiffness=stiffness))

    def for_noisier(self, base: Solution, added: float) -> Solution:
        """The start for refits of data with `added` times the noise's variance more, as a resample has.

        A fit from scratch would measure that noise, and give the priors that much more weight.
        """
        variance = base.variance + added
        return self._again(replace(base, problem=_weighed(base.problem, variance / base.variance), variance=variance))

    def freedom(self, fit: Solution) -> float:
        """The degrees of freedom that the fit and its baseline take from the data."""
        assert fit.fisher is not None
        inverse, problem = self.covariance(fit.fisher, fit.x)[0], fit.problem
        held = np.diag(inverse) @ problem.precision + np.trace(
            problem.ratios @ inverse[: self.plan.size, : self.plan.size] @ problem.ratios.T
        )
        return float((np.diag(inverse) > 0).sum() - held + len(problem.weight) * problem.smooth.sum())

    def covariance(self, fisher: Array, x: Array) -> tuple[Array, Array]:
        """The covariance without the amplitudes that rest at zero, and a mask of those."""
        resting = np.zeros(len(x), bool)
        resting[: self.plan.size] = x[: self.plan.size] <= 0
        return covariance(fisher, self.plan.free & ~resting, RIDGE), resting
