"""What is read off a spectrum before and after the fit: where its peaks lie, its noise, and its linewidth."""

import numpy as np
import scipy.fft

from mrsx.kernels.jit import Array, compiled, unsigned


def spectra_of(fid: Array, lag: float = 0.0) -> Array:
    """The twice zero-filled spectrum, with the first point halved. Its real part has white noise.

    It is moved down by the fraction of a bin that `lag` has beyond the nearest whole number.
    """
    points, fraction = fid.shape[-1], lag - round(lag)
    padded = np.zeros((*fid.shape[:-1], 2 * points), complex)
    padded[..., :points] = fid
    if fraction:
        padded[..., 1:points] *= np.full(points - 1, np.exp(-1j * np.pi * fraction / points)).cumprod()
    padded[..., 0] /= 2
    return scipy.fft.fft(padded, overwrite_x=True)


@compiled
def sharpen(spectrum: Array, first: int, count: int, reach: int) -> Array:
    """(2, count): the bins from `first` on, each less the mean of those within `reach`. Indices wrap round."""
    out, values = np.empty((2, count)), np.empty(count + 2 * reach + 1, np.complex128)
    at = (first - reach) % len(spectrum)
    for j in range(len(values)):
        values[j] = spectrum[at]
        at = at + 1 if at + 1 < len(spectrum) else 0
    total = complex(0.0)
    for j in range(2 * reach + 1):
        total += values[j]
    for j in range(count):
        value = values[j + reach] - total * (1 / (2 * reach + 1))
        out[0, j], out[1, j] = value.real, value.imag
        total += values[j + 2 * reach + 1] - values[j]
    return out


@compiled
def correlate(data: Array, template: Array) -> tuple[Array, Array]:
    """The product of a template with the data at each lag, and its square over the data's energy there.

    The template's rows are its real part, its imaginary part and its footprint. Dividing by the energy keeps a
    lone large peak, of water or fat, from passing for the whole pattern.
    """
    lags = data.shape[1] - template.shape[1] + 1
    product, score = np.empty(lags, np.complex128), np.empty(lags)
    for lag in range(unsigned(lags)):
        re = im = energy = 0.0
        for j in range(unsigned(template.shape[1])):
            a, b = data[0, lag + j], data[1, lag + j]
            re += a * template[0, j] + b * template[1, j]
            im += b * template[0, j] - a * template[1, j]
            energy += (a * a + b * b) * template[2, j]
        product[lag], score[lag] = complex(re, im), (re * re + im * im) / (energy + 1e-300)
    return product, score


@compiled
def best_lags(score: Array, share: float, most: int) -> Array:
    """The highest local maxima, up to `most` of those that reach `share` of the best."""
    found, count, ceiling = np.full(most, len(score) // 2), 0, np.inf
    while count < most:
        best = -1
        for n in range(len(score)):
            peak = score[n] >= score[max(n - 1, 0)] and (n + 1 == len(score) or score[n] > score[n + 1])
            if peak and score[n] < ceiling and (best < 0 or score[n] > score[best]):
                best = n
        if best < 0 or (count and score[best] < share * score[found[0]]):
            break
        found[count], ceiling = best, score[best]
        count += 1
    return found[: max(count, 1)]


@compiled
def band_variance(spectrum: Array, first: int, trends: Array) -> float:
    """The variance of one channel over a band, about the orthonormal `trends` (trend, bin)."""
    count = trends.shape[1]
    values = np.empty(count, np.complex128)
    for j in range(count):
        values[j] = spectrum[(first + j) % len(spectrum)]
    for k in range(len(trends)):
        along = complex(0.0)
        for j in range(count):
            along += trends[k, j] * values[j]
        for j in range(count):
            values[j] -= along * trends[k, j]
    squares = 0.0
    for j in range(count):
        squares += values[j].real ** 2 + values[j].imag ** 2
    # Zero-filling doubled the bins, so each trend takes up two of them.
    return squares / (2 * (count - 2 * len(trends)))


def tail_variance(fid: Array, bins: Array) -> float:
    """The same from the last third of the signal, within `bins`. For bandwidths with no empty band."""
    tail = fid[-(len(fid) // 3) :].astype(complex)
    power = np.abs(scipy.fft.fft(tail * np.hanning(len(tail) + 2)[1:-1], 2 * len(fid)).take(bins, mode="wrap")) ** 2
    return float(np.median(power) / np.log(4) / (0.375 * (len(tail) + 1)) * len(fid))


@compiled
def _height(envelope: Array, angle: float) -> float:
    turn, value, total = complex(np.cos(angle), -np.sin(angle)), complex(1.0), -envelope[0, 0] / 2
    for t in range(envelope.shape[1]):
        total += envelope[0, t] * value.real - envelope[1, t] * value.imag
        value *= turn
    return total


@compiled
def half_height_width(envelope: Array) -> float:
    """The FWHM, in radians per point, of the line with this envelope (2, time)."""
    area = 0.0
    for t in range(envelope.shape[1]):
        area += np.hypot(envelope[0, t], envelope[1, t])
    step, centre, top = 0.2 / area, 0.0, 0.0
    for _ in range(2):
        left = _height(envelope, centre - step)
        top = _height(envelope, centre)
        right = _height(envelope, centre + step)
        centre += step * min(max((right - left) / (2 * (2 * top - left - right)), -5.0), 5.0)
    width = 0.0
    for side in (-1.0, 1.0):
        near, far, above, below = 0.0, 4 * step, top, top
        for _ in range(40):
            below = _height(envelope, centre + side * far)
            if below < top / 2:
                break
            near, far, above = far, far + 1.5 * step, below
        middle = near + (far - near) * (above - top / 2) / (above - below)
        width += middle + (far - near) * (_height(envelope, centre + side * middle) - top / 2) / (above - below)
    return width
