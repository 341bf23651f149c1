"""The sliding mean over voxels sorted by tissue fraction, and its bootstrap.

Voxels come sorted. `starts` (level + 1) gives the first voxel of each distinct fraction, or level, and then the
number of voxels. The sorted sample lies along a line, one unit to a voxel, and the curve at a level is the mean
over the `window` units centred on that level. A window that would pass an end stops there. The voxels of one
level have no order, so each stands for their mean.
"""

import numpy as np

from mrsx.kernels.jit import Array, compiled


def level_starts(fraction: Array) -> Array:
    """Where each run of equal values starts in a sorted array, and its length.

    >>> level_starts(np.array([0.1, 0.5, 0.5, 0.9]))
    array([0, 1, 3, 4])
    """
    return np.concatenate([[0], np.flatnonzero(np.diff(fraction)) + 1, [len(fraction)]])


@compiled
def _accumulate(values: Array, starts: Array, copies: Array, edges: Array, sums: Array) -> None:
    """The number of voxels (`edges`) and the sum of their values (`sums`) below each level."""
    for level in range(len(starts) - 1):
        edges[level + 1] = edges[level]
        for m in range(values.shape[1]):
            sums[level + 1, m] = sums[level, m]
        for voxel in range(starts[level], starts[level + 1]):
            edges[level + 1] += copies[voxel]
            for m in range(values.shape[1]):
                sums[level + 1, m] += copies[voxel] * values[voxel, m]


@compiled
def _locate(edges: Array, position: float, level: int) -> tuple[int, float]:
    """The level, from `level` on, that holds a position, and the share of that level below it."""
    while level < len(edges) - 2 and edges[level + 1] < position:
        level += 1
    return level, (position - edges[level]) / max(edges[level + 1] - edges[level], 1.0)


@compiled
def _window_start(edges: Array, level: int, width: float) -> float:
    return min(max((edges[level] + edges[level + 1] - width) / 2, 0.0), edges[-1] - width)


@compiled
def _read_curve(edges: Array, sums: Array, window: int, curve: Array) -> None:
    width = min(float(window), edges[-1])  # a resample of uneven blocks can be shorter than the window
    first = last = 0
    for level in range(len(edges) - 1):
        start = _window_start(edges, level, width)
        first, skipped = _locate(edges, start, first)
        last, taken = _locate(edges, start + width, last)
        for m in range(sums.shape[1]):
            below = sums[first, m] + skipped * (sums[first + 1, m] - sums[first, m])
            above = sums[last, m] + taken * (sums[last + 1, m] - sums[last, m])
            curve[level, m] = (above - below) / width


@compiled
def sliding_mean(values: Array, starts: Array, window: int) -> Array:
    """The curve (level, metabolite) of finite `values` (voxel, metabolite)."""
    edges, sums = np.zeros(len(starts)), np.zeros((len(starts), values.shape[1]))
    curve = np.empty((len(starts) - 1, values.shape[1]))
    _accumulate(values, starts, np.ones(len(values)), edges, sums)
    _read_curve(edges, sums, window, curve)
    return curve


@compiled
def effective_voxels(starts: Array, window: int) -> Array:
    """(level): 1 / sum of the squared weights of each window. It is `window`, or more where voxels tie."""
    edges, out = starts.astype(np.float64), np.empty(len(starts) - 1)
    first = last = 0
    for level in range(len(out)):
        start = _window_start(edges, level, float(window))
        first, skipped = _locate(edges, start, first)
        last, taken = _locate(edges, start + window, last)
        head, tail = edges[first + 1] - edges[first], edges[last + 1] - edges[last]
        inner = edges[last] - edges[first + 1]
        squares = window**2 / head if first == last else head * (1 - skipped) ** 2 + inner + tail * taken**2
        out[level] = window**2 / squares
    return out


@compiled
def add_resamples(values: Array, starts: Array, copies: Array, window: int, centre: Array, moments: Array) -> None:
    """Add each resample's curve, less `centre`, to moments[0] and its square to moments[1].

    `copies` (resample, voxel) says how often each voxel was drawn.
    """
    edges, sums = np.zeros(len(starts)), np.zeros((len(starts), values.shape[1]))
    curve = np.empty_like(centre)
    for resample in range(len(copies)):
        _accumulate(values, starts, copies[resample], edges, sums)
        _read_curve(edges, sums, window, curve)
        for level in range(len(curve)):
            for m in range(curve.shape[1]):
                deviation = curve[level, m] - centre[level, m]
                moments[0, level, m] += deviation
                moments[1, level, m] += deviation * deviation
