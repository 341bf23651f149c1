"""Resampling of transients and of residuals."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array

BATCH = 32  # resamples made at a time


def units_of(rows: Array, echo: Array, stored_echo: Array, block: int) -> Array:
    """The unit that each transient in use is drawn with, counted within its echo.

    `rows` are their places among all stored transients, whose echoes are `stored_echo`. Blocks are cut before
    rejected transients are dropped, so that they keep to the phase cycle.
    """
    units = np.empty(len(rows), int)
    for e in np.unique(echo):
        own = rows[echo == e]
        place = np.searchsorted(np.flatnonzero(stored_echo == stored_echo[own[0]]), own)
        units[echo == e] = np.unique(place // block, return_inverse=True)[1]
    return units


def draw_weights(units: Array, echo: Array, count: int, seed: Sequence[int], corrected: bool) -> Iterator[Array]:
    """Batches (resample, echo, transient) of the weights that average each resample.

    `corrected` widens the departures from the plain mean by sqrt(N / (N - 1)) for N units.
    """
    rng, members = np.random.default_rng(seed), [np.flatnonzero(echo == e) for e in range(echo.max() + 1)]
    for done in range(0, count, BATCH):
        weights = np.zeros((BATCH, len(members), len(echo)))
        for e, rows in enumerate(members):
            n = units[rows].max() + 1
            copies = rng.multinomial(n, np.full(n, 1 / n), BATCH)[:, units[rows]]
            widen = np.sqrt(n / (n - 1)) if corrected and n > 1 else 1.0
            weights[:, e, rows] = widen * copies / copies.sum(axis=1, keepdims=True) + (1 - widen) / len(rows)
        yield weights[: count - done]


def with_dispersion(real: Array) -> Array:
    """The complex spectrum of a signal that starts at time zero, from its real part."""
    bins = real.shape[-1]
    signal = scipy.fft.ifft(real)
    signal[..., 1 : (bins + 1) // 2] *= 2
    signal[..., bins // 2 + 1 :] = 0
    return scipy.fft.fft(signal)


def draw_residuals(residual: Array, count: int, seed: Sequence[int], block: int) -> Iterator[Array]:
    """Batches (resample, echo, bin) of a residual (echo, bin), drawn in runs of `block` bins."""
    rng, (echoes, bins) = np.random.default_rng(seed), residual.shape
    for done in range(0, count, BATCH):
        starts = rng.integers(bins, size=(BATCH, echoes, -(-bins // block), 1))
        drawn = ((starts + np.arange(block)) % bins).reshape(BATCH, echoes, -1)[: count - done, :, :bins]
        yield np.take_along_axis(residual[None], drawn, axis=-1)


def spread_of(values: Array, confidence: float) -> tuple[Array, Array, Array]:
    """The SD and the percentile interval over the finite rows of (resample, quantity); NaN without two of them.

    A quantity that is undefined in more resamples than one tail holds has no finite error.
    """
    tail, out = (1 - confidence) / 2, np.full((3, values.shape[1]), np.nan)
    values = values[np.isfinite(values).any(axis=1)]
    finite = np.isfinite(values)
    whole = finite.all(axis=0)
    if len(values) > 1:
        out[:, whole] = (values[:, whole].std(axis=0, ddof=1), *np.quantile(values[:, whole], [tail, 1 - tail], axis=0))
    for q in np.flatnonzero(~whole & (finite.sum(axis=0) > 1)):
        known = values[finite[:, q], q]
        out[:, q] = known.std(ddof=1), *np.quantile(known, [tail, 1 - tail])
        if finite[:, q].mean() < 1 - tail:
            out[:, q] = np.inf, -np.inf, np.inf
    return out[0], out[1], out[2]
