"""Coil combination with the best signal-to-noise ratio (Roemer et al. 1990; Rodgers and Robson 2010)."""

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array

_OCCUPIED = (0.4, 5.4)  # ppm
_LOCAL = (1.8, 5.2)  # fat, below this, comes from the scalp and not from the voxel
_SIGNAL_SECONDS = 0.1
_MOST_TRANSIENTS = 32  # more add time and no precision to the covariance


def noise_covariance(fid: Array, ppm: Array) -> Array:
    """(coil, coil) from the empty bins of `fid` (coil, transient, time). `ppm` is that of each bin."""
    place = np.linspace(0, 1, fid.shape[-1])
    # A smooth start and end keep the tails of the peaks out of the empty bins.
    window = np.sin(np.pi / 2 * np.minimum(1, np.minimum(place / 0.15, (1 - place) / 0.05))) ** 2
    empty = (ppm < _OCCUPIED[0]) | (ppm > _OCCUPIED[1])
    if empty.mean() < 0.25:
        window, empty = window * (place > 0.6), np.full(len(ppm), True)
    noise = scipy.fft.fft(fid[:, :_MOST_TRANSIENTS] * window)[..., empty].reshape(len(fid), -1)
    covariance = noise @ noise.conj().T
    own = np.diag(covariance).real
    shrink = min(1.0, 0.5 * len(fid) / noise.shape[1])
    return (1 - shrink) * covariance + np.diag(shrink * own + 1e-12 * own.max() + 1e-300)


def coil_weights(fid: Array, water: Array | None, ppm: Array, dwell: float) -> Array:
    """Weights (coil) that pass the signal with a gain of 1 along the coils' unit sensitivity vector.

    The sensitivities come from `water` (coil, time) if there is any, and else from the mean of `fid`.
    """
    factor = np.linalg.cholesky(noise_covariance(fid, ppm))
    reference = fid.mean(axis=1, dtype=complex) if water is None else water.astype(complex)
    spectra = scipy.fft.fft(reference * np.exp(-np.arange(len(ppm)) * dwell / _SIGNAL_SECONDS))
    local = (ppm > _LOCAL[0]) & (ppm < _LOCAL[1])
    white = np.linalg.solve(factor, spectra[:, local] if local.sum() > 8 else spectra)
    direction = np.linalg.eigh(white @ white.conj().T)[1][:, -1]
    weights = np.linalg.solve(factor.conj().T, direction).conj() * np.linalg.norm(factor @ direction)
    return weights * np.exp(-1j * np.angle(weights @ reference[:, :4].sum(axis=1)))
