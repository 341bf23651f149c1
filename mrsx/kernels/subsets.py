"""Subsets of subjects, and the SD of single subjects that their scatter implies (Helms, Savic and Dechent 2007)."""

import itertools
import math
from functools import lru_cache

import numpy as np

from mrsx.kernels.jit import Array


def count_of(n: int, size: int, most: int) -> int:
    return min(most, math.comb(n, size))


@lru_cache(maxsize=8)
def subset_weights(n: int, size: int, most: int, seed: int, replace: bool) -> Array:
    """(subset, subject): all subsets, or `most` distinct ones. With `replace`, bootstrap resamples instead."""
    rng = np.random.default_rng([seed, n, size])
    if replace:
        return rng.multinomial(size, np.full(n, 1 / n), most) / size
    if math.comb(n, size) <= 2 * most:
        chosen = np.array(list(itertools.combinations(range(n), size)))
        chosen = chosen[np.sort(rng.permutation(len(chosen))[:most])]
    else:
        distinct: dict[tuple[int, ...], None] = {}
        while len(distinct) < most:
            distinct[tuple(np.sort(rng.permutation(n)[:size]))] = None
        chosen = np.array(list(distinct))
    weights = np.zeros((len(chosen), n))
    np.put_along_axis(weights, chosen, 1 / size, axis=1)
    return weights


def subject_sd(values: Array, n: int, size: int, replace: bool) -> Array:
    """From the estimates (subset, ...). For a linear estimate over all subsets it is the sample SD exactly."""
    if replace:
        return values.std(axis=0, ddof=1) * np.sqrt(size)
    # From a sample of the subsets to all of them, without bias in the variance.
    return values.std(axis=0, ddof=1) * np.sqrt((1 - 1 / math.comb(n, size)) * size * n / (n - size))
