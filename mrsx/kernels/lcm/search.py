"""Where a spectrum's peaks lie, their phase, and the slope of that phase if the recording began late."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.fft import turned
from mrsx.kernels.jit import Array, borrowing, compiled, integer, truth, unsigned
from mrsx.kernels.references import by_reference

_RIVAL = 0.6  # another match that scores this share of the best is fitted too
_MOST_RIVALS = 3
_MOST_DELAYS = 2
_DELAY_GAIN = 1.1  # by this factor a slope must improve the match, to be tried
_DELAY_POWER = 20.0  # and by this many variances of the noise
_MIRROR_POWER = 150.0


@by_reference
class Search(NamedTuple):
    """Bins count from 0 Hz in the twice zero-filled spectrum."""

    template: Array  # (3, bin): its real part, its imaginary part and its footprint
    first: int  # the template's first bin at the first lag
    lags: Array  # the shifts to try, in bins
    reach: int  # for `sharpen`
    piece: int  # the bins of the template that share one phase, when slopes are tried
    places: Array  # (piece), ppm from the middle of the window
    slopes: Array  # those to try, in rad/ppm; none if the slope is fixed
    echo: int  # the echo to search in
    phase: float  # if it is fixed, or else NaN
    shift: float  # in rad/s, likewise


class Starts(NamedTuple):
    """The matches that are worth a fit."""

    lags: Array  # in bins
    angles: Array
    slopes: Array
    number: int
    height: float  # of the best match
    mirrored: bool  # whether the mirrored spectrum matches far better


@compiled
def sharpen(spectrum: Array, first: int, count: int, reach: int, direction: int) -> Array:
    """(2, count): the bins from `first` on, each less the mean of those within `reach`. Indices wrap round.

    A `direction` of -1 takes the spectrum of the conjugate signal.
    """
    out, values = np.empty((2, count)), np.empty(count + 2 * reach + 1)
    for part in range(2):
        sign = direction if part else 1
        for j in range(len(values)):
            values[j] = sign * spectrum[part, direction * (first - reach + j) % spectrum.shape[1]]
        total = 0.0
        for j in range(2 * reach + 1):
            total += values[j]
        for j in range(count):
            out[part, j] = values[j + reach] - total * (1 / (2 * reach + 1))
            total += values[j + 2 * reach + 1] - values[j]
    return out


@compiled
def _correlate(search: Search, spectrum: Array, direction: int) -> tuple[Array, Array]:
    """The product (piece, 2, lag) of each piece of the template with the data, and the data's energy at each lag.

    Dividing by the energy keeps a lone large peak, of water or fat, from passing for the whole pattern.
    """
    template, lags = search.template, len(search.lags)
    data = sharpen(spectrum, search.first, template.shape[1] + lags - 1, search.reach, direction)
    products, energy = np.empty((len(search.places), 2, lags)), np.empty(lags)
    products.fill(0.0)
    energy.fill(1e-300)
    for j in range(unsigned(template.shape[1])):
        re, im, footprint, piece = template[0, j], template[1, j], template[2, j], j // unsigned(search.piece)
        for lag in range(unsigned(lags)):
            a, b = data[0, lag + j], data[1, lag + j]
            products[piece, 0, lag] += a * re + b * im
            products[piece, 1, lag] += b * re - a * im
            energy[lag] += (a * a + b * b) * footprint
    return products, energy


@borrowing
def _product(products: Array, places: Array, lag: int, slope: float) -> complex:
    total = complex(0.0)
    for piece in range(len(products)):
        value = complex(products[piece, 0, lag], products[piece, 1, lag])
        total += value * turned(0.0, -slope * places[piece]) if slope else value
    return total


@compiled
def _scores(products: Array, energy: Array, coherent: bool) -> Array:
    """The match at each lag, with one phase for all pieces or with a phase for each."""
    out = np.empty(len(energy))
    for lag in range(len(energy)):
        re = im = 0.0
        for piece in range(len(products)):
            a, b = products[piece, 0, lag], products[piece, 1, lag]
            re += a if coherent else np.sqrt(a * a + b * b)
            im += b if coherent else 0.0
        out[lag] = (re * re + im * im) / energy[lag]
    return out


@borrowing
def _next_peak(score: Array, ceiling: float) -> int:
    """The highest local maximum below `ceiling`, or -1."""
    best = -1
    for n in range(len(score)):
        peak = score[n] >= score[max(n - 1, 0)] and (n + 1 == len(score) or score[n] > score[n + 1])
        if peak and score[n] < ceiling and (best < 0 or score[n] > score[best]):
            best = n
    return best


@compiled
def find_starts(search: Search, spectrum: Array, noise: float) -> Starts:
    """`noise` is the SD of one bin."""
    most, places = _MOST_RIVALS + _MOST_DELAYS, search.places
    lags, angles, slopes, number = np.empty(most), np.empty(most), np.empty(most), 0
    products, energy = _correlate(search, spectrum, integer(1))
    score = _scores(products, energy, truth(True))
    best = at = max(_next_peak(score, np.inf), 0)
    while at >= 0 and number < _MOST_RIVALS and not score[at] < _RIVAL * score[best]:
        lags[number], slopes[number] = search.lags[at], 0.0
        angles[number] = np.angle(_product(products, places, at, 0.0))
        number += 1
        at = _next_peak(score, score[at])
    top, power = score[best], score[best] * energy[best]

    loose = max(_next_peak(_scores(products, energy, truth(False)), np.inf), 0)
    sloped = np.empty(len(search.slopes))
    for n in range(len(sloped)):
        sloped[n] = abs(_product(products, places, loose, search.slopes[n])) ** 2 / energy[loose]
    least, ceiling = max(_DELAY_GAIN * top, top + _DELAY_POWER * noise**2 / energy[loose]), np.inf
    for _ in range(_MOST_DELAYS):
        at = _next_peak(sloped, ceiling)
        if at < 0 or not sloped[at] > least:
            break
        lags[number], slopes[number], ceiling = search.lags[loose], search.slopes[at], sloped[at]
        angles[number] = np.angle(_product(products, places, loose, search.slopes[at]))
        top, power = max(top, sloped[at]), max(power, sloped[at] * energy[loose])
        number += 1

    products, energy = _correlate(search, spectrum, integer(-1))
    score = _scores(products, energy, truth(True))
    best = max(_next_peak(score, np.inf), 0)
    mirrored = score[best] > top and score[best] * energy[best] > max(9 * power, _MIRROR_POWER * noise**2)
    return Starts(lags, angles, slopes, number, np.sqrt(power), mirrored)
