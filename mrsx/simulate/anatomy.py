"""A brain-like slice: cortex round white matter, with a midline fissure and two ventricles."""

import numpy as np

from mrsx.kernels.jit import Array

_FINE = 4


def slice_fractions(grid: tuple[int, int], rng: np.random.Generator) -> Array:
    """(i, j, tissue): gm, wm and csf, which add up to 1. Sulci and ventricles differ between subjects."""
    turn, size = rng.uniform(0, 2 * np.pi), rng.uniform(0.85, 1.15)
    if grid == (1, 1):
        return np.array([[[0.55, 0.4, 0.05]]])
    x, y = np.meshgrid(*((np.arange(n * _FINE) + 0.5) / (n * _FINE) * 2 - 1 for n in grid), indexing="ij")
    radius = (x**4 + y**4) ** 0.25 + 0.07 * np.sin(7 * np.arctan2(y, x) + turn)
    grey = np.maximum(1 / (1 + np.exp((0.8 - radius) / 0.07)), np.exp(-((x / 0.16) ** 2)))
    ventricles = np.exp(-((((np.abs(x) - 0.2) / (0.1 * size)) ** 2 + (y / (0.32 * size)) ** 2) ** 2))
    csf = np.maximum(0.8 * ventricles, 0.1 * grey)
    fine = np.stack([grey * (1 - csf), (1 - grey) * (1 - csf), csf], axis=-1)
    return fine.reshape(grid[0], _FINE, grid[1], _FINE, 3).mean(axis=(1, 3))


def smooth_field(grid: tuple[int, int], rng: np.random.Generator) -> Array:
    """(i, j): a random quadratic with an SD of about 1."""
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n * 2 - 1 for n in grid), indexing="ij")
    return np.tensordot(rng.normal(size=6), [0.6 + 0 * x, x, y, x * y, x * x, y * y], 1) / 1.25


def blur(values: Array, width: float, *, keep_variance: bool = False) -> Array:
    """Gaussian blur over the first two axes, with an SD of `width` voxels."""
    for axis in (0, 1) if width else ():
        place = np.arange(values.shape[axis])
        weights = np.exp(-0.5 * ((place[:, None] - place) / width) ** 2)
        weights /= np.linalg.norm(weights, 2 if keep_variance else 1, axis=1, keepdims=True)
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values
