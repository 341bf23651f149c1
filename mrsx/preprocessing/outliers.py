"""Mark the transients that are unlike the rest of their scan."""

import numpy as np
import xarray as xr

from mrsx.apply import map_scans, map_voxels
from mrsx.checks import positive
from mrsx.kernels.jit import Array
from mrsx.kernels.registration import cut_band, distances
from mrsx.preprocessing.steps import BANDS, not_empty, recorded, verdict
from mrsx.schema.cohort import COHORT, stored_transients, usable
from mrsx.schema.core import VOXEL, describe
from mrsx.schema.sampling import Sampling, combined, samplings

_FEWEST = 5
_MOST_REJECTED = 1 / 3


def _distances(_: None, fid: Array, sampling: Sampling, used: Array) -> dict[str, Array]:
    """NaN for a voxel with no signal, and infinite for a transient that is empty or not finite among sound ones."""
    out = np.full(fid.shape[:2], np.nan)
    for v, rows, start in sampling.signals(fid, used):
        out[v, used & np.isnan(out[v])] = np.inf
        rows = not_empty(fid[v], rows)
        band = cut_band(fid[v, rows], sampling.dwell, *sampling.hertz(BANDS["metabolites"]), start)
        out[v, rows] = distances(band) if len(rows) >= _FEWEST else 1.0
    return {"distance": out}


def _decide(threshold: float, distance: Array, sampling: Sampling, used: Array, stored: Array) -> dict[str, Array]:
    distance = distance[np.isfinite(distance).any(axis=1)].astype(float)
    finite = np.isfinite(distance)
    score = np.where(finite, distance, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
    rejected = used & (2 * finite.sum(axis=0) < len(distance))
    echo = sampling.echo_index()
    cycle = np.arange(len(used)) // sampling.cycle_length
    for e in np.unique(echo):
        rows = np.flatnonzero((echo == e) & used & ~rejected & (score > 0))
        if len(rows) < _FEWEST:
            continue
        excess = np.log(score[rows] / np.median(score[rows]))
        # Noise alone scatters the distance of one voxel by about a fifth, however alike a few happen to be.
        spread = max(1.4826 * np.median(np.abs(excess)), 0.2 / np.sqrt(len(distance)), 0.04)
        for worst in rows[np.argsort(-excess)][: (excess > threshold * spread).sum()]:
            trial = rejected | (used & (cycle == cycle[worst]))  # part of a phase cycle would not cancel
            rejected = trial if trial[rows].mean() <= _MOST_REJECTED else rejected
    return {"rejected": rejected | (stored & ~used), "outlier_score": np.where(used & (score > 0), score, np.nan)}


def _has_signal(_: None, fid: Array) -> dict[str, Array]:
    """`fid` is (voxel, acquisition, ...)."""
    return {"filled": np.asarray((np.abs(fid) > 0).any(axis=tuple(range(2, fid.ndim))))}


def _decide_empty(_: None, filled: Array, used: Array, stored: Array) -> dict[str, Array]:
    filled = filled[filled.any(axis=1)]
    return {"rejected": stored & (~used | (2 * filled.sum(axis=0) < len(filled)))}


def reject_empty(ds: xr.Dataset) -> xr.Dataset:
    """Mark the transients that hold only zeros, as those of a scan that was stopped early do."""
    along = ("acquisition",)
    each = map_voxels(_has_signal, [ds["fid"].transpose(*VOXEL, "acquisition", ...)], {"filled": (along, "bool")})
    found = map_scans(_decide_empty, [each["filled"], usable(ds), stored_transients(ds)], {"rejected": (along, "bool")})
    return describe(ds.assign(rejected=verdict(found)["rejected"].variable), {"rejected": COHORT["rejected"]})


def reject_outliers(ds: xr.Dataset, *, threshold: float = 4.0) -> xr.Dataset:
    """Mark outlying transients as `rejected`, for the whole scan. None is deleted. Leaves `outlier_score`.

    A transient is marked if its distance from the median spectrum lies `threshold` robust SDs above the usual,
    on a log scale. Phase cycles go whole, and never more than a third of the transients. Besides those, every
    transient that holds only zeros or is not finite is marked.

    Parameters
    ----------
    ds : a cohort with its coils combined.
    threshold : in robust SDs, 4 by default.

    Returns
    -------
    The cohort with `rejected` and `outlier_score` (subject, acquisition), lazy if `ds` is.
    """
    ds, threshold = combined(ds), positive("threshold", threshold, "a number of SDs")
    sampling, used, along = samplings(ds), usable(ds), ("acquisition",)
    inputs = [ds["fid"], sampling, used]
    each = map_voxels(_distances, inputs, {"distance": (along, "float32")})
    outputs = {"rejected": (along, "bool"), "outlier_score": (along, "float32")}
    found = map_scans(_decide, [each["distance"], sampling, used, stored_transients(ds)], outputs, shared=threshold)
    return recorded(ds, verdict(found), "reject_outliers", threshold=threshold)
