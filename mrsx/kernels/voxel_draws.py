"""Resampling of a scan's voxels, one at a time or in spatial blocks."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrsx.kernels.jit import Array

_BATCH_VALUES = 250_000


def resampling_units(place: Array, block: int | None) -> Array:
    """(voxel): the number of the unit that each voxel is drawn with. `place` is (voxel, 3) grid indices.

    Blocks start at the corner of the voxels given, so a box of 8 by 8 holds four whole blocks of 4.

    >>> resampling_units(np.array([[1, 0, 0], [2, 0, 0], [3, 0, 0]]), 2)
    array([0, 0, 1])
    """
    if block is None or block == 1 or not len(place):
        return np.arange(len(place))
    cell = (place - place.min(axis=0)) // block
    return np.unique(np.ravel_multi_index(tuple(cell.T), cell.max(axis=0) + 1), return_inverse=True)[1]


def draw_copies(units: Array, n_resamples: int, seed: Sequence[int]) -> Iterator[Array]:
    """Batches (resample, voxel) of how often each voxel is drawn, when as many units are drawn as exist."""
    rng, n_units = np.random.default_rng(seed), int(units.max()) + 1
    batch = max(1, _BATCH_VALUES // len(units))
    for done in range(0, n_resamples, batch):
        rows = min(batch, n_resamples - done)
        drawn = rng.integers(n_units, size=(rows, n_units)) + n_units * np.arange(rows)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=rows * n_units).reshape(rows, n_units)
        yield counts.astype(np.float64).take(units, axis=1)
