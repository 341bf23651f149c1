"""Order statistics and moments across transients, for ER-ARSOS."""

from functools import cache

import numpy as np
import scipy.special

from mrsx.kernels.jit import Array

_MOST_POINTS = 256


def rank_signals(transients: Array) -> Array:
    """(rank, time): real and imaginary parts, each sorted over the transients."""
    return np.sort(transients.real, axis=0) + 1j * np.sort(transients.imag, axis=0)


def recombine(ranked: Array) -> Array:
    """The means of ranks m and M + 1 - m, whose noise is symmetric. For odd M the median is left over."""
    return (ranked + ranked[::-1])[: len(ranked) // 2] / 2


@cache
def gaussian_ratio(count: int) -> float:
    """RMS of the SD over the recombined signals, over the standard error, for a linear estimate in Gaussian noise.

    >>> round(gaussian_ratio(24), 3)
    0.765
    """
    draws = np.sort(np.random.default_rng(0).normal(size=(count, max(200, 2_000_000 // count))), axis=0)
    return float(np.sqrt(count * recombine(draws).var(axis=0, ddof=1).mean()))


def reliability(transients: Array) -> dict[str, float]:
    """Tests that the transients are one signal plus Gaussian noise, over the start of the signal.

    The moments of the sample skewness and kurtosis are the exact ones for M values (Fisher 1930; Pearson 1930).
    """
    m, points = len(transients), min(_MOST_POINTS, transients.shape[-1] // 4)
    centred = (transients - transients.mean(axis=0, dtype=complex)).view(float)
    early, late = centred[:, : 2 * points], centred[:, -2 * points :]
    variance = (early**2).mean(axis=0)
    if m < 4 or not variance.all():
        return {}
    count, unit = 2 * points, early / np.sqrt(variance)
    squared_skew = np.mean((unit * unit * unit).mean(axis=0) ** 2) / (6 * (m - 2) / ((m + 1) * (m + 3)))
    excess = 36 * (m - 7) * (m * m + 2 * m - 5) / ((m - 2) * (m + 5) * (m + 7) * (m + 9))
    shape = count / (2 + excess)
    kurtosis = np.mean((unit * unit) ** 2) - 3 * (m - 1) / (m + 1)
    kurtosis_sd = np.sqrt(24 * m * (m - 2) * (m - 3) / ((m + 1) ** 2 * (m + 3) * (m + 5)) / count)
    dof = count * (m - 1)
    return {
        "skewness": squared_skew,
        "kurtosis": kurtosis,
        "skewness_p": scipy.special.gammaincc(shape, shape * squared_skew),
        "kurtosis_p": 2 * scipy.special.ndtr(-abs(kurtosis) / kurtosis_sd),
        "variance_p": scipy.special.fdtrc(dof, dof, variance.mean() / max((late**2).mean(), 1e-300)),
    }
