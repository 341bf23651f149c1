"""The tissue-sorted sliding-window bootstrap of Ratiney, Chung, Henry, Srinivasan, Nelson and Pelletier."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish
from mrsx.checks import whole_number
from mrsx.cohort.tissue_sample import Sample, Sampling, checked_fit, count_units, map_samples, sampling, warn_of_gaps
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.kernels.sliding import add_resamples, effective_voxels, level_starts, sliding_mean
from mrsx.kernels.voxel_draws import draw_copies, resampling_units
from mrsx.schema.tissue import TISSUE_BOOTSTRAP, LeftOut

_CURVES = ("window_mean", "window_se", "voxel_se", "window_crlb", "window_relative_crlb")
_ROUNDING = 1e-9


def _mean_of_finite(values: Array, starts: Array, window: int) -> Array:
    finite = np.isfinite(values)
    share = sliding_mean(finite.astype(float), starts, window)
    total = sliding_mean(np.where(finite, values, 0.0), starts, window)
    return np.where(share > _ROUNDING, total / share, np.nan)


def _agreement(curves: dict[str, Array], voxels: Array) -> tuple[Array, Array]:
    """Correlation and distance (metabolite, window) over the voxels where both relative errors exist."""
    mean, bound = curves["window_mean"][voxels], curves["window_relative_crlb"][voxels]
    pair = np.stack([bound, np.where(mean > 0, curves["window_se"][voxels] / mean, np.nan)])
    both = np.isfinite(pair).all(axis=0)
    count = both.sum(axis=0)
    means = np.where(both, pair, 0).sum(axis=1) / count
    centred = np.where(both, pair - means[:, None], 0)
    spread = np.sqrt((centred**2).sum(axis=1) / count)
    varies = (spread > _ROUNDING * np.maximum(np.abs(means), 1e-3)).all(axis=0)
    correlation = centred.prod(axis=0).sum(axis=0) / count / spread.prod(axis=0)
    return np.where(varies, np.clip(correlation, -1, 1), np.nan), means[0] - means[1]


@dataclass(frozen=True)
class _Bootstrap:
    options: Sampling
    windows: tuple[int, ...]
    slices: tuple[int, ...] | None

    def _parts(self, sample: Sample) -> list[tuple[Array, list[int]]]:
        """The sorted voxels and the seed of the whole scan, or of each slice."""
        voxels, seed = sample.sorted_voxels(), [self.options.seed, sample.key]
        if self.slices is None:
            return [(voxels, seed)]
        return [(voxels[sample.place[voxels, 2] == k], [*seed, k]) for k in self.slices]

    def survey(self, sample: Sample) -> dict[str, Any]:
        parts = [voxels for voxels, _ in self._parts(sample)]
        sizes = np.array([len(voxels) for voxels in parts])
        blocks = np.array([count_units(sample.place[voxels], self.options.block) for voxels in parts])
        large = sizes[:, None] >= np.array(self.windows)
        runs = large & (blocks[:, None] > 1)
        reason = np.where(large.any(axis=0), LeftOut.TOO_FEW_BLOCKS, sample.shortfall())
        return {
            "left_out": np.where(runs.any(axis=0), LeftOut.USED, reason),
            "n_blocks": min(blocks[runs.any(axis=1)], default=blocks.max()),
        }

    def _curves(self, values: Array, bounds: Array, wm: Array, units: Array, seed: list[int]) -> Array:
        """Those of `_CURVES`, as (curve, voxel, metabolite, window), for sorted voxels with finite values."""
        out = np.full((len(_CURVES), *values.shape, len(self.windows)), np.nan)
        starts, count = level_starts(wm), self.options.n_resamples
        means = {w: sliding_mean(values, starts, w) for w in self.windows if w <= len(values)}
        moments = {w: np.zeros((2, *mean.shape)) for w, mean in means.items()}
        for copies in draw_copies(units, count, seed):
            for window, mean in means.items():
                add_resamples(values, starts, copies, window, mean, moments[window])
        relative = np.where(values > 0, bounds / values, np.nan)
        for window, (total, squares) in moments.items():
            se = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
            voxel_se = se * np.sqrt(effective_voxels(starts, window))[:, None]
            smoothed = [_mean_of_finite(bound, starts, window) for bound in (bounds, relative)]
            levels = np.stack([means[window], se, voxel_se, *smoothed])
            out[..., self.windows.index(window)] = np.repeat(levels, np.diff(starts), axis=1)
        return out

    @np.errstate(divide="ignore", invalid="ignore")
    def __call__(self, sample: Sample) -> dict[str, Any]:
        stack = np.full((len(_CURVES), *sample.values.shape, len(self.windows)), np.nan)
        parts = self._parts(sample)
        for part, seed in parts:
            for voxels, metabolites in sample.complete_parts(part):
                units, at = resampling_units(sample.place[voxels], self.options.block), voxels[:, None]
                if len(voxels) >= min(self.windows) and units.max() > 0:
                    values, bounds = sample.values[at, metabolites], sample.bounds[at, metabolites]
                    stack[:, at, metabolites] = self._curves(values, bounds, sample.wm[voxels], units, seed)
        out = dict(zip(_CURVES, stack, strict=True))
        out["correlation"], out["distance"] = _agreement(out, sample.sorted_voxels())
        if self.slices is not None:
            by_slice = np.array([_agreement(out, voxels) for voxels, _ in parts])
            out["slice_correlation"], out["slice_distance"] = by_slice[:, 0], by_slice[:, 1]
        return {**out, **self.survey(sample), "used": sample.used, "n_voxels": sample.used.sum()}


def _windows(window: Any) -> tuple[int, ...]:
    sizes = [whole_number("window", size, 1) for size in (window if np.ndim(window) else [window])]
    if not sizes:
        raise input_error("window", "the list is empty.", "Give one or more numbers of voxels.")
    return tuple(dict.fromkeys(sizes))


def _slices(fit: xr.Dataset) -> tuple[int, ...]:
    if "k" not in fit.variables:
        raise input_error("by_slice", "the voxels have no slice index k.", "Assign it, or leave by_slice out.")
    return tuple(int(k) for k in np.unique(fit["k"].values) if k >= 0) or (0,)


def tissue_bootstrap(
    fit: xr.Dataset,
    *,
    window: int | Sequence[int] = 15,
    n_resamples: int = 500,
    seed: int = 0,
    block: int | None = None,
    by_slice: bool = False,
    quantity: str = "amplitude",
    min_tissue: float = 0.5,
) -> xr.Dataset:
    """The scatter among each subject's voxels of like tissue, set beside their Cramér-Rao bounds.

    Voxels are drawn with replacement and sorted by white matter fraction, and a sliding mean is read at each
    voxel's fraction. `window_se` is its SD over resamples: the error of a mean of `window` voxels. `voxel_se`
    is that error scaled to one voxel. `correlation` and `distance` compare the relative errors per subject.

    Parameters
    ----------
    fit : the result of `fit`, `quantify` or `read_results`, with the fractions gm and wm.
    window : voxels in the sliding mean, 15 by default. Several sizes add the dim `window`, and share their draws.
    n_resamples : 500 by default.
    seed : of the draws, 0 by default.
    block : draw cubes of this edge, in voxels, for voxels that the point-spread function correlates. By default
        single voxels are drawn.
    by_slice : False by default. True treats each slice k apart, and adds `slice_correlation` and `slice_distance`.
    quantity : "amplitude" (the default), "ratio" or "concentration".
    min_tissue : only voxels with gm + wm above this fraction take part; 0.5 by default.

    Returns
    -------
    A Dataset, lazy if `fit` is, with the means and errors by subject, voxel and metabolite.
    A subject that cannot be analysed gets NaN, and its reason in `left_out`.

    >>> wm = np.linspace(0, 1, 400)[None]
    >>> amplitude = 10 + np.random.default_rng(0).normal(size=(1, 400, 1))
    >>> dims = ("subject", "voxel", "metabolite")
    >>> fit = xr.Dataset({"amplitude": (dims, amplitude), "wm": (dims[:2], wm), "gm": (dims[:2], 1 - wm)})
    >>> round(float(tissue_bootstrap(fit, window=25).window_se.mean()), 1)
    0.2
    """
    options = sampling(quantity, n_resamples, seed, block, min_tissue)
    fit = checked_fit(fit, options)
    kernel = _Bootstrap(options, _windows(window), _slices(fit) if by_slice else None)
    coords = {"window": list(kernel.windows)} | ({"slice": list(kernel.slices)} if kernel.slices else {})
    outputs = {
        name: (declared.dims[1:], declared.dtype)
        for name, declared in TISSUE_BOOTSTRAP.items()
        if by_slice or "slice" not in declared.dims
    }
    result = map_samples(kernel, fit, options, outputs, {dim: len(c) for dim, c in coords.items()})
    warn_of_gaps("tissue_bootstrap", result, fit, options, kernel.survey)
    result = result.assign_coords(coords)
    if len(kernel.windows) == 1:
        result = result.isel(window=0)
    recorded = {"window": kernel.windows if len(kernel.windows) > 1 else kernel.windows[0], **asdict(options)}
    return finish(result, fit, TISSUE_BOOTSTRAP, "tissue_bootstrap", by_slice=bool(by_slice), **recorded)
