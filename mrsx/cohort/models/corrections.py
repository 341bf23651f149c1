"""Corrections for testing many places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mrsx.kernels.clusters import find_clusters
from mrsx.kernels.jit import Array
from mrsx.kernels.sign_flips import Flipper

_FLIPS_AT_ONCE = 2**19  # times the places and columns
_CLUSTERED_AT_ONCE = 250  # flips
_TIE = 1 - 1e-9


def false_discovery(p: Array) -> Array:
    """Benjamini and Hochberg's adjusted p, over those that are not NaN."""
    out, tested = np.full(p.shape, np.nan), np.isfinite(p)
    if tested.any():
        out[tested] = stats.false_discovery_control(p[tested])
    return out


def holm(p: Array) -> Array:
    """Holm's adjusted p, over those that are not NaN.

    >>> holm(np.array([0.04, np.nan, 0.01, 0.03]))
    array([0.06,  nan, 0.03, 0.06])
    """
    out, order = np.full(p.shape, np.nan), np.argsort(p)[: np.isfinite(p).sum()]
    out[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return out


@dataclass(frozen=True)
class Flipped:
    """What is kept of one block's flips."""

    observed: Array  # (place): the evidence; NaN if not tested
    beaten: Array  # (place): the flips that gave as much there
    largest: Array  # (flip): over the places
    # Each flip's places above the threshold of clusters, and by how much, with the effect's sign:
    flips: Array
    places: Array
    excess: Array


def _beyond(evidence: Array, threshold: float) -> Array:
    return np.copysign(np.sqrt(np.abs(evidence)) - np.sqrt(threshold), evidence)


def flip_block(flipper: Flipper, tested: Array, count: int, signs: Array, threshold: float) -> Flipped:
    """`tested` are the places of `flipper` among the block's `count`."""
    observed, beaten = np.full(count, np.nan), np.zeros(count)
    observed[tested] = flipper.observed[:, 0]
    largest, above = [], []
    step = max(1, _FLIPS_AT_ONCE // max(1, len(tested) * flipper.parts.shape[1]))
    for first in range(0, signs.shape[1], step):
        own = signs[:, first : first + step]
        evidence = flipper(own)
        # A flip of all signs or none stands for the data as they are. Among few participants it is often drawn.
        evidence[:, (own == own[0]).all(axis=0)] = flipper.observed
        size = np.abs(evidence)
        beaten[tested] += (size >= _TIE * np.abs(flipper.observed)).sum(axis=1)
        largest.append(size.max(axis=0, initial=0))
        places, flips = np.nonzero(size > threshold)
        excess = _beyond(evidence[places, flips], threshold)
        above.append(((flips + first).astype(np.int32), tested[places].astype(np.int32), excess))
    return Flipped(observed, beaten, np.concatenate(largest), *map(np.concatenate, zip(*above, strict=True)))


def _share_as_large(null: Array, observed: Array) -> Array:
    """The data count as one of the flips, so that p is never 0."""
    as_large = len(null) - np.searchsorted(np.sort(null), _TIE * observed)
    return np.where(np.isfinite(observed), (1 + as_large) / (1 + len(null)), np.nan)


def _heaviest(blocks: Sequence[Flipped], places: Array) -> Array:
    """(flip): the mass of its heaviest cluster."""
    heaviest = np.zeros(len(blocks[0].largest))
    starts = np.cumsum([0, *(len(block.observed) for block in blocks)])
    for first in range(0, len(heaviest), _CLUSTERED_AT_ONCE):
        parts = []
        for block, start in zip(blocks, starts, strict=False):
            own = (block.flips >= first) & (block.flips < first + _CLUSTERED_AT_ONCE)
            parts.append((block.flips[own], places[block.places[own] + start], block.excess[own]))
        flips, where, excess = map(np.concatenate, zip(*parts, strict=True))
        clusters, mass = find_clusters(flips, where, excess)
        np.maximum.at(heaviest, flips, mass[clusters])
    return heaviest


def permuted(blocks: Sequence[Flipped], p: Array, places: Array | None, threshold: float) -> dict[str, Array]:
    """The p-values of one metabolite. A corrected one is never below the uncorrected `p`."""
    observed = np.concatenate([block.observed for block in blocks])
    largest = np.max([block.largest for block in blocks], axis=0)
    beaten = np.where(np.isfinite(observed), np.concatenate([block.beaten for block in blocks]), np.nan)
    out = {
        "p_permutation": (1 + beaten) / (1 + len(largest)),
        "p_corrected": np.maximum(_share_as_large(largest, np.abs(observed)), p),
    }
    if places is not None:
        above = np.flatnonzero(np.abs(observed) > threshold)
        clusters, mass = find_clusters(np.zeros(len(above), int), places[above], _beyond(observed[above], threshold))
        out["p_cluster"], out["cluster"] = np.where(np.isfinite(observed), 1.0, np.nan), np.zeros(len(observed), int)
        out["p_cluster"][above] = _share_as_large(_heaviest(blocks, places), mass)[clusters]
        out["cluster"][above] = stats.rankdata(-mass, "ordinal")[clusters]
    return out
