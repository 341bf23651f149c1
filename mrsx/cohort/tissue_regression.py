"""Values in pure grey and pure white matter, by regression of each subject's voxels on their fractions."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish
from mrsx.checks import number_between
from mrsx.cohort.tissue_sample import Sample, Sampling, checked_fit, count_units, map_samples, sampling, warn_of_gaps
from mrsx.kernels.jit import Array
from mrsx.kernels.voxel_draws import draw_copies, resampling_units
from mrsx.schema.tissue import TISSUE_REGRESSION, LeftOut

TISSUES = ("gm", "wm", "gm-wm")
# With fewer, the resamples hold too few distinct voxels for their scatter to mean anything.
FEWEST_VOXELS = 8
_SINGULAR = 1e-10


def _solve(copies: Array, design: Array, values: Array) -> Array:
    """Least squares (resample, tissue, metabolite) for each row of `copies`; NaN where it has no contrast."""
    gm, wm = design.T
    gg, gw, ww = ((copies @ product)[:, None] for product in (gm * gm, gm * wm, wm * wm))
    g, w = copies @ (gm[:, None] * values), copies @ (wm[:, None] * values)
    determinant = gg * ww - gw**2
    determinant[determinant <= _SINGULAR * (gg + ww) ** 2] = np.nan
    grey, white = (ww * g - gw * w) / determinant, (gg * w - gw * g) / determinant
    return np.stack([grey, white, grey - white], axis=1)


@dataclass(frozen=True)
class _Regression:
    options: Sampling
    csf_corrected: bool
    confidence: float

    def _design(self, sample: Sample, voxels: Array) -> Array:
        design = np.stack([sample.gm[voxels], sample.wm[voxels]], axis=1)
        return design / design.sum(axis=1, keepdims=True) if self.csf_corrected else design

    def _obstacle(self, sample: Sample, voxels: Array) -> LeftOut:
        if len(voxels) < FEWEST_VOXELS:
            return sample.shortfall()
        if count_units(sample.place[voxels], self.options.block) < 2:
            return LeftOut.TOO_FEW_BLOCKS
        ones = np.ones((1, len(voxels)))
        solvable = np.isfinite(_solve(ones, self._design(sample, voxels), ones.T)).all()
        return LeftOut.USED if solvable else LeftOut.NO_TISSUE_CONTRAST

    def survey(self, sample: Sample) -> dict[str, Any]:
        voxels = sample.sorted_voxels()
        blocks = count_units(sample.place[voxels], self.options.block)
        return {"left_out": self._obstacle(sample, voxels), "n_blocks": blocks}

    def _estimate(self, sample: Sample, voxels: Array, values: Array) -> Array:
        """The value, its standard error and the ends of its interval: (4, tissue, metabolite)."""
        design, units = (self._design(sample, voxels), resampling_units(sample.place[voxels], self.options.block))
        pure = _solve(np.ones((1, len(voxels))), design, values)[0]
        batches = draw_copies(units, self.options.n_resamples, [self.options.seed, sample.key])
        resampled = np.concatenate([_solve(copies, design, values) for copies in batches])
        solved = resampled[np.isfinite(resampled).all(axis=(1, 2))]
        tail = (1 - self.confidence) / 2
        # Where a tail's worth of resamples cannot tell the tissues apart, the interval has no end.
        if len(solved) < max(2, (1 - tail) * len(resampled)):
            return np.stack([pure, *(np.full_like(pure, end) for end in (np.inf, -np.inf, np.inf))])
        return np.stack([pure, solved.std(axis=0, ddof=1), *np.quantile(solved, [tail, 1 - tail], axis=0)])

    def __call__(self, sample: Sample) -> dict[str, Any]:
        stack = np.full((4, len(TISSUES), sample.values.shape[1]), np.nan)
        for voxels, metabolites in sample.complete_parts(sample.sorted_voxels()):
            if self._obstacle(sample, voxels) == LeftOut.USED:
                values = sample.values[voxels[:, None], metabolites]
                stack[:, :, metabolites] = self._estimate(sample, voxels, values)
        out = dict(zip(("pure", "se", "ci_low", "ci_high"), stack, strict=True))
        return {**out, **self.survey(sample), "n_voxels": sample.used.sum()}


def tissue_regression(
    fit: xr.Dataset,
    *,
    n_resamples: int = 1000,
    seed: int = 0,
    block: int | None = None,
    confidence: float = 0.95,
    quantity: str = "amplitude",
    csf_corrected: bool | None = None,
    min_tissue: float = 0.5,
) -> xr.Dataset:
    """Each subject's values in pure grey and pure white matter, with bootstrap intervals.

    Fits value = gm * grey + wm * white over the voxels by least squares, and gives `pure`, `se`, `ci_low` and
    `ci_high` (subject, tissue, metabolite). The tissues are "gm", "wm" and their difference "gm-wm".

    Parameters
    ----------
    fit, seed, block, quantity, min_tissue : as in `tissue_bootstrap`, with the same defaults.
    n_resamples : 1000 by default.
    confidence : the level of the percentile interval, 0.95 by default.
    csf_corrected : True if CSF does not dilute the values; the fractions are then divided by gm + wm. By default
        False for amplitudes, and True for ratios and concentrations.

    Returns
    -------
    A Dataset, lazy if `fit` is, in the unit of `quantity`. A subject that cannot be analysed has its reason in
    `left_out`.

    >>> wm = np.linspace(0, 0.9, 50)[None]
    >>> dims = ("subject", "voxel", "metabolite")
    >>> fit = xr.Dataset({"wm": (dims[:2], wm), "gm": (dims[:2], 0.9 - wm)})
    >>> fit["amplitude"] = (12 * fit.gm + 8 * fit.wm).expand_dims(metabolite=["Glu"])
    >>> tissue_regression(fit).pure.values.ravel().round(6)
    array([12.,  8.,  4.])
    """
    options = sampling(quantity, n_resamples, seed, block, min_tissue)
    fit = checked_fit(fit, options)
    corrected = quantity != "amplitude" if csf_corrected is None else bool(csf_corrected)
    kernel = _Regression(options, corrected, number_between("confidence", confidence, 0.5, 1))
    outputs = {
        name: (tuple(dim for dim in declared.dims[1:] if dim != "window"), declared.dtype)
        for name, declared in TISSUE_REGRESSION.items()
    }
    result = map_samples(kernel, fit, options, outputs, {"tissue": len(TISSUES)})
    warn_of_gaps("tissue_regression", result, fit, options, kernel.survey)
    result = result.assign_coords(tissue=np.array(TISSUES, dtype=object))
    recorded = {"confidence": kernel.confidence, "csf_corrected": corrected, **asdict(options)}
    return finish(result, fit, TISSUE_REGRESSION, "tissue_regression", **recorded)
