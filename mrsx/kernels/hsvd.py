"""Removal of a band by HSVD (Pijnappel et al., J Magn Reson 1992, 97:122)."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.linalg

from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.recording import TAPERED, ZERO, taper_of

COMPONENTS = 16
_ABOVE_NOISE = 5.0  # noise alone gives squared singular values of up to about 4 rows * variance
_LEAST_POINTS = 16
_SECONDS = 0.52  # of the signal, from which the poles are found


@lru_cache(maxsize=4)
def _probes(rank: int, size: int, length: int) -> Array:
    draws = np.random.default_rng(0).normal(size=(rank, 2 * size)).view(complex)
    return scipy.fft.ifft(draws, length)


def _product(spectrum: Array, block: Array, size: int) -> Array:
    """The Hankel matrix times the conjugates of the vectors ``block[:, :size]``, in their place."""
    block[:, size:] = 0
    block = scipy.fft.fft(block, overwrite_x=True)
    np.conjugate(block, out=block)
    block *= spectrum
    return scipy.fft.ifft(block, overwrite_x=True)


def poles(signal: Array, rank: int) -> Array:
    """Of the damped sinusoids that stand above the noise, up to `rank` of them.

    The Hankel matrix is never formed: its products are transforms, and three of them, from fixed random
    vectors, give its leading subspace (Halko, Martinsson and Tropp, SIAM Rev 2011, 53:217). Directions
    within the noise are dropped: they give broad poles with huge, cancelling amplitudes.
    """
    rows = len(signal) // 2
    columns, length = len(signal) - rows + 1, scipy.fft.next_fast_len(len(signal))
    signal = signal / np.abs(signal).max()
    spectrum, tail = scipy.fft.fft(signal, length), signal[-(len(signal) // 4) :]
    variance = np.median(np.abs(scipy.fft.fft(tail)) ** 2) / np.log(2) / len(tail)
    block = spectrum * _probes(rank, rows, length)
    block = _product(spectrum, scipy.fft.ifft(block, overwrite_x=True), columns)
    q = scipy.linalg.qr(block[:, :rows].T, mode="economic", check_finite=False)[0]
    block[:, :rows] = q.T
    block = _product(spectrum, block, rows)[:, :columns]
    squares, vectors = np.linalg.eigh(block @ block.conj().T)
    u = q @ vectors[:, squares >= min(squares[-1], max(_ABOVE_NOISE * variance * rows, 1e-12 * squares[-1]))]
    shift, last = u[:-1].conj().T @ u[1:], u[-1]
    shift += np.outer(last.conj(), last @ shift) / max(1 - np.vdot(last, last).real, 1e-9)
    found = np.linalg.eigvals(shift)
    return found / np.maximum(np.abs(found), 1)


def _powers(z: Array, points: int) -> Array:
    side, log = int(np.ceil(np.sqrt(points))), np.log(z + 1e-300)[:, None]
    # Nothing may underflow: subnormal numbers would slow every product after.
    coarse, fine = (
        np.where(e.real > -150, np.exp(e), 0) for e in (log * np.arange(side) * side, log * np.arange(side))
    )
    return (coarse[:, :, None] * fine[:, None]).reshape(len(z), -1)[:, :points]


def band_model(signal: Array, dwell: float, bands: Sequence[tuple[float, float]], rank: int) -> Array:
    """The part of a signal that is made of sinusoids within `bands` (Hz), and no broader than those.

    The first point may be halved or wild, and the end wrapped or zero-filled. Neither has a say, and zeros stay zeros.
    """
    sizes = np.abs(signal)
    recorded = np.flatnonzero(sizes >= ZERO * sizes[1:].max())[-1] + 1
    if recorded < _LEAST_POINTS:
        return np.zeros_like(signal)
    used = min(int((1 - TAPERED / 2) * recorded), max(256, int(_SECONDS / dwell)))
    z = poles(signal[1:used], min(rank, used // 4))
    waves = _powers(z, len(signal))
    waves[:, recorded:] = 0
    weighted = waves[:, 1:recorded].conj() * taper_of(recorded)[1:]
    gram = weighted @ waves[:, 1:recorded].T
    amplitudes = np.linalg.solve(gram + np.diag(1e-10 * np.diag(gram) + 1e-30), weighted @ signal[1:recorded])
    hertz, width = np.angle(z) / (2 * np.pi * dwell), -np.log(np.abs(z) + 1e-300) / (np.pi * dwell)
    inside = [(low < hertz) & (hertz < high) & (width < high - low) for low, high in bands]
    return (amplitudes * np.any(inside, axis=0)) @ waves


def subtract(transients: Array, mean: Array, model: Array) -> Array:
    """Take `model` from each transient, with that transient's own gain, phase, shift and width.

    Those few directions are all that is taken from the differences between transients.
    """
    if len(transients) == 1 or not model.any():
        return transients - model
    directions = np.linalg.qr(model[:, None] * np.vander(np.linspace(0, 1, len(model)), 3))[0].T
    return transients - model - ((transients - mean) @ directions.conj().T) @ directions
