"""Removal of a band by HSVD (Pijnappel et al., J Magn Reson 1992, 97:122).

Arrays have a first axis of signals, so that NumPy and not Python loops over them. None depends on the others.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.recording import TAPERED, ZERO, taper_of

COMPONENTS = 16
_ABOVE_NOISE = 5.0  # noise alone gives squared singular values of up to about 4 rows * variance
_LEAST_POINTS = 16
_SECONDS = 0.38  # of the signal, from which the poles are found
# Linewidths from the edge of a band over which a sinusoid comes to count: a broad one there belongs to neither side.
_CLEARANCE = (0.6, 0.8)
_AT_ONCE = 2**17  # values of all the signals' components, which then stay in the processor's cache


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _gram(vectors: Array) -> Array:
    return vectors @ _adjoint(vectors)


@lru_cache(maxsize=4)
def _probes(rank: int, size: int, length: int) -> Array:
    draws = np.random.default_rng(0).normal(size=(rank, 2 * size)).view(complex)
    return scipy.fft.ifft(draws, length).astype(np.complex64)


def _orthonormal(vectors: Array) -> Array:
    """(signal, vector, time), by Cholesky's factor of their products."""
    gram = _gram(vectors.astype(complex))
    gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(gram.shape[1])
    return np.linalg.inv(np.linalg.cholesky(gram)).astype(vectors.dtype) @ vectors


def _leading_subspace(signals: Array, rank: int) -> Array:
    """(signal, rank, time): the Hankel matrix's leading singular vectors. Those within the noise are zero.

    The matrix is never formed: its products are transforms, and two of them, from fixed random vectors, give that
    subspace (Halko, Martinsson and Tropp, SIAM Rev 2011, 53:217). Directions within the noise would give broad poles
    with huge, cancelling amplitudes.
    """
    points = signals.shape[1]
    rows, length = points // 2, scipy.fft.next_fast_len(points, real=True)
    columns = points - rows + 1
    signals = (signals / np.abs(signals).max(axis=1, keepdims=True)).astype(np.complex64)
    spectra, tails = scipy.fft.fft(signals, length)[:, None], signals[:, -(points // 4) :]
    variance = np.median(np.abs(scipy.fft.fft(tails)) ** 2, axis=1, keepdims=True) / np.log(2) / tails.shape[1]

    block = scipy.fft.ifft(spectra * _probes(rank, columns, length), overwrite_x=True)
    block[..., :rows] = _orthonormal(block[..., :rows])
    block[..., rows:] = 0
    block = scipy.fft.fft(block, overwrite_x=True)
    np.conjugate(block, out=block)
    block *= spectra
    products = scipy.fft.ifft(block, overwrite_x=True)[..., :columns].astype(complex)

    squares, mixtures = np.linalg.eigh(_gram(products))
    largest = squares[:, -1:]
    least = np.minimum(largest, np.maximum(_ABOVE_NOISE * variance * rows, 1e-12 * largest))
    scale = (squares >= least) / np.sqrt(np.maximum(squares, least))
    return (scale[..., None] * _adjoint(mixtures)) @ products


def poles(signals: Array, rank: int) -> Array:
    """(signal, rank): those of the damped sinusoids that stand above the noise, and then zeros."""
    vectors = _leading_subspace(signals, rank)
    shift = vectors[..., :-1].conj() @ vectors[..., 1:].swapaxes(1, 2)
    last = vectors[:, None, :, -1]
    shift += _adjoint(last) @ (last @ shift) / np.maximum(1 - (last @ _adjoint(last)).real, 1e-9)
    found = np.linalg.eigvals(shift)
    return found / np.maximum(np.abs(found), 1)


def _powers(z: Array, points: int) -> Array:
    """(signal, pole, time)."""

    def first_powers(base: Array) -> Array:
        # Nothing may underflow: subnormal numbers would slow every product after.
        factors = np.where(np.arange(side) * np.log(np.abs(base) + 1e-300) > -150, base, 0)
        factors[..., 0] = 1
        return np.cumprod(factors, axis=-1)

    side = int(np.ceil(np.sqrt(points)))
    fine = first_powers(z[..., None])
    coarse = first_powers(fine[..., -1:] * z[..., None])
    return (coarse[..., None] * fine[..., None, :]).reshape(*z.shape, -1)[..., :points]


def _models(signals: Array, dwell: float, bands: Sequence[tuple[float, float]], wanted: Array, rank: int) -> Array:
    """As `band_models`, for signals without their zero-filling."""
    recorded = signals.shape[1]
    used = min(int((1 - TAPERED / 2) * recorded), max(256, int(_SECONDS / dwell)))
    z = poles(signals[:, 1:used], min(rank, used // 4))
    waves = _powers(z, recorded)
    taper, flat = taper_of(recorded), int((1 - TAPERED) * recorded)
    # Up to the taper, the product of two sinusoids is a geometric series.
    log = np.log(z + 1e-150)
    ratio = log[..., None] + log[:, None].conj() - 1e-30
    gram = np.exp(ratio) * np.expm1((flat - 1) * ratio) / np.expm1(ratio)
    gram += _gram(waves[..., flat:] * np.sqrt(taper[flat:]))
    gram += (1e-10 * gram.real + 1e-30) * np.eye(z.shape[1])
    amplitudes = np.linalg.solve(gram, waves[..., 1:] @ (signals.conj() * taper)[:, 1:, None])[..., 0].conj()
    hertz, width = log.imag / (2 * np.pi * dwell), -log.real / (np.pi * dwell)
    low, high = np.array(bands).T[..., None, None]
    clearance = np.minimum(hertz - low, high - hertz) / np.maximum(width, 1e-9)
    amplitudes *= (np.interp(clearance, _CLEARANCE, (0, 1)) * wanted.T[..., None]).max(axis=0)
    return (amplitudes[:, None] @ waves)[:, 0]


def band_models(signals: Array, dwell: float, bands: Sequence[tuple[float, float]], wanted: Array, rank: int) -> Array:
    """The part of each signal that is made of sinusoids that lie wholly within `bands` (Hz).

    `wanted` (signal, band) says which bands count. The first point may be halved or wild, and the end wrapped or
    zero-filled. Neither has a say, and zeros stay zeros.
    """
    models, sizes = np.zeros_like(signals), np.abs(signals)
    is_recorded = sizes > ZERO * sizes[:, 1:].max(axis=1, keepdims=True, initial=0)
    lengths = (is_recorded * np.arange(1, sizes.shape[1] + 1)).max(axis=1) * wanted.any(axis=1)
    for length in np.unique(lengths[lengths >= _LEAST_POINTS]):
        alike = np.flatnonzero(lengths == length)
        for rows in np.array_split(alike, min(len(alike), -(-len(alike) * rank * length // _AT_ONCE))):
            models[rows, :length] = _models(signals[rows, :length], dwell, bands, wanted[rows], rank)
    return models


def subtract(transients: Array, mean: Array, model: Array) -> Array:
    """Take `model` from each transient, with that transient's own gain, phase, shift and width.

    Those few directions are all that is taken from the differences between transients.
    """
    if len(transients) == 1 or not model.any():
        return transients - model
    directions = np.linalg.qr(model[:, None] * np.vander(np.linspace(0, 1, len(model)), 3))[0].T
    return transients - model - ((transients - mean) @ directions.conj().T) @ directions
