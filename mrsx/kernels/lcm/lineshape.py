"""The free lineshape: its smooth functions of time, how much of them a spectrum calls for, and a line's width."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import cholesky, dot, forward
from mrsx.kernels.jit import Array, borrowing, compiled
from mrsx.kernels.references import by_reference

SHAPES = 12
# ppm: the SD of the frequencies at which a line may depart from a Voigt. Much further out it would mimic the baseline.
_SPREAD = 0.035
_NATURAL_WIDTH = 0.03  # ppm: the FWHM of the finest such departure
_TABLE_POINTS = 256
WIDEST = 0.5  # the largest scale: the SD of a departure, as a share of the line's area
_SCALES = 10  # tried, each half the last
_PRICE = 9.0  # what a free lineshape must gain, in twice the log of the evidence
_LEAST_WEIGHT = 0.1
_TICKS = 128


@by_reference
class Lineshape(NamedTuple):
    table: Array  # (shape, time), from the echo top on
    step: float  # s
    own_lorentz: float  # the decay that the basis already has
    own_gauss: float


def shape_table(frequency: float) -> tuple[Array, float]:
    """(shape, time) and the step in s: the leading components of a Gaussian prior on the field's distribution.

    A change of that distribution is white noise under a Gaussian, with no area. In time it is a smooth process that
    starts at 0, with an even real part and an odd imaginary part. Each function has the size that the prior gives it.
    """
    decay = np.pi * _NATURAL_WIDTH * frequency
    time = np.linspace(0, 7 / decay, _TABLE_POINTS)

    def kernel(gap: Array) -> Array:
        return np.exp(-((2 * np.pi * _SPREAD * frequency * gap) ** 2) / 2)

    apart, together = kernel(time[:, None] - time), kernel(time[:, None] + time)
    even = (apart + together) / 2 - np.outer(kernel(time), kernel(time))
    odd = (apart - together) / 2
    table = np.empty((SHAPES, len(time)))
    for part, covariance in enumerate((even, odd)):
        variances, vectors = np.linalg.eigh(covariance * np.exp(-decay * (time[:, None] + time)))
        leading = (vectors * np.sqrt(np.abs(variances))).T[::-1][: SHAPES // 2]
        table[part::2] = leading * np.sign(leading[:, 4:5])
    return table, float(time[1])


@compiled
def choose_scale(inverse: Array, estimate: Array, first: int, variance: float) -> float:
    """The prior SD of the shapes' coefficients that the data give most evidence for; 0 if a Voigt will do.

    `estimate` and `inverse` are the best fit and its covariance under the widest prior, with the coefficients from
    `first` on. A narrower prior is one more observation of them, which says 0.
    """
    count = len(inverse) - first
    system, solved, losses = np.empty((count, count)), np.empty(count), np.empty(_SCALES + 1)
    for n in range(_SCALES + 1):
        # Scale n is WIDEST / 2^(n + 1/2), and the last is all but 0.
        precision = variance / WIDEST**2 * (np.exp(np.log(2.0) * (2 * n + 1)) if n < _SCALES else 1e12)
        added = precision - 1 / WIDEST**2
        for k in range(count):
            for j in range(k + 1):
                system[k, j] = inverse[first + k, first + j]
            system[k, k] += 1 / added
            solved[k] = estimate[first + k]
        cholesky(system, count, 1e-300)
        forward(system, count, solved)
        losses[n] = dot(solved, solved, count) / variance + count * np.log(added / precision)
        for k in range(count):
            losses[n] += 2 * np.log(system[k, k])
    least = np.inf
    for n in range(_SCALES):
        least = min(least, losses[n])
    total = weights = 0.0
    for n in range(_SCALES):
        weight = np.exp((least - losses[n]) / 2)
        total += weight * (n + 0.5)
        weights += weight
    # The free lineshape fades in as its evidence passes the price, so that no result jumps.
    share = 1 / (1 + np.exp((least + _PRICE - losses[_SCALES]) / 2))
    return max(share - _LEAST_WEIGHT, 0.0) / (1 - _LEAST_WEIGHT) * WIDEST * 0.5 ** (total / weights)


@borrowing
def _height(envelope: Array, angle: float) -> float:
    turn, value, total = complex(np.cos(angle), -np.sin(angle)), complex(1.0), -envelope[0, 0] / 2
    for t in range(envelope.shape[1]):
        total += envelope[0, t] * value.real - envelope[1, t] * value.imag
        value *= turn
    return total


@borrowing
def _peak(envelope: Array) -> tuple[float, float]:
    """The centre and the FWHM, in radians per point, of the line with this envelope (2, time)."""
    area = 0.0
    for t in range(envelope.shape[1]):
        area += np.sqrt(envelope[0, t] ** 2 + envelope[1, t] ** 2)
    step, centre, top = 0.2 / area, 0.0, 0.0
    for _ in range(4):
        left = _height(envelope, centre - step)
        top = _height(envelope, centre)
        right = _height(envelope, centre + step)
        centre += step * min(max((right - left) / (2 * abs(2 * top - left - right) + 1e-300), -4.0), 4.0)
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
    return centre, width


@compiled
def line_peak(
    shape: Lineshape, lorentz: float, gauss: float, skew: float, damping: float, coefficients: Array
) -> tuple[float, float]:
    """The centre and the FWHM, in Hz, of a singlet under the shared lineshape and a `damping` of its own."""
    rate = max(lorentz + damping + shape.own_lorentz, 0.0)
    curve = max(gauss + shape.own_gauss, 0.0)
    # A time axis of its own, so that the width is that of the line and not of the sampling.
    step = 0.09 / max(rate + np.sqrt(curve), 1e-3)
    step = shape.step * (_TABLE_POINTS - 2) / _TICKS if len(coefficients) and step > shape.step / 4 else step
    envelope = np.empty((2, _TICKS))
    for t in range(_TICKS):
        time = t * step
        size = np.exp(-rate * time - curve * time * time)
        envelope[0, t], envelope[1, t] = size * np.cos(skew * time**3), size * np.sin(skew * time**3)
        at, own = int(time / shape.step), np.exp(-damping * time)
        beyond = time / shape.step - at
        for k in range(len(coefficients)):
            envelope[k % 2, t] += (
                own * coefficients[k] * ((1 - beyond) * shape.table[k, at] + beyond * shape.table[k, at + 1])
            )
    centre, width = _peak(envelope)
    return centre / (2 * np.pi * step), width / (2 * np.pi * step)
