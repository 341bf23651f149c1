"""A Fourier transform that compiled code can call, for lengths 2^k, 3 * 2^k and 5 * 2^k.

Real and imaginary parts are rows 0 and 1 of one array. Several signals are interleaved, sample t of
signal b at ``t * batch + b``, so that the innermost loop runs over contiguous memory (Stockham's order).
"""

from typing import Any

import numpy as np

from mrsx.kernels.jit import Array, borrowing, compiled, integer, unsigned
from mrsx.kernels.lanes import four_lanes_of, lanes_of, load, store, width


def supported_length(least: int) -> int:
    """The shortest length of at least `least` that `transform` takes."""
    return min(odd << max(4, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5))


def twiddles(points: int) -> Array:
    """exp(-i pi t / points) for t below 2 * points, as (2, 2 * points)."""
    angle = -np.pi * np.arange(2 * points) / points
    return np.stack([np.cos(angle), np.sin(angle)])


@borrowing
def _radix4(x: Array, y: Array, length: int, s: int, step: int, turn: Array, like: Any) -> None:
    far = length // 4 * s
    for p in range(length // 4):
        c1, s1 = turn[0, p * step], turn[1, p * step]
        c2, s2 = turn[0, 2 * p * step], turn[1, 2 * p * step]
        c3, s3 = turn[0, 3 * p * step], turn[1, 3 * p * step]
        for q in range(0, s, width(like)):
            i, o = p * s + q, 4 * p * s + q
            r0, r1 = load(x, 0, i, like), load(x, 0, i + far, like)
            r2, r3 = load(x, 0, i + 2 * far, like), load(x, 0, i + 3 * far, like)
            i0, i1 = load(x, 1, i, like), load(x, 1, i + far, like)
            i2, i3 = load(x, 1, i + 2 * far, like), load(x, 1, i + 3 * far, like)
            ar, ai, br, bi, cr, ci, dr, di = r0 + r2, i0 + i2, r0 - r2, i0 - i2, r1 + r3, i1 + i3, i1 - i3, r3 - r1
            store(y, 0, o, ar + cr)
            store(y, 1, o, ai + ci)
            store(y, 0, o + s, (br + dr) * c1 - (bi + di) * s1)
            store(y, 1, o + s, (br + dr) * s1 + (bi + di) * c1)
            store(y, 0, o + 2 * s, (ar - cr) * c2 - (ai - ci) * s2)
            store(y, 1, o + 2 * s, (ar - cr) * s2 + (ai - ci) * c2)
            store(y, 0, o + 3 * s, (br - dr) * c3 - (bi - di) * s3)
            store(y, 1, o + 3 * s, (br - dr) * s3 + (bi - di) * c3)


@borrowing
def _last_pass(x: Array, y: Array, length: int, s: int, step: int, turn: Array) -> None:
    """A plain DFT of the short length that is left."""
    like = lanes_of(x)
    for k in range(length):
        for q in range(0, s, width(like)):
            re, im, at = load(x, 0, q, like), load(x, 1, q, like), 0
            for j in range(1, length):
                at = at + k if at + k < length else at + k - length
                cos, sin = load(turn, 0, at * step, 0), load(turn, 1, at * step, 0)
                a, b = load(x, 0, j * s + q, like), load(x, 1, j * s + q, like)
                re, im = re + (a * cos - b * sin), im + (a * sin + b * cos)
            store(y, 0, k * s + q, re)
            store(y, 1, k * s + q, im)


@borrowing
def transform(x: Array, spare: Array, batch: int, turn: Array) -> bool:
    """Forward DFT of 1 signal, or of a vector's worth. Overwrites both arrays. Returns whether it ends in `spare`."""
    swapped = False
    length, stride, step, like = turn.shape[1] // 2, batch, integer(2), lanes_of(x)
    while length % 4 == 0:
        if stride == 1:
            _radix4(x, spare, length, stride, step, turn, 0.0)
        elif stride < width(like):
            _radix4(x, spare, length, stride, step, turn, four_lanes_of(x))
        else:
            _radix4(x, spare, length, stride, step, turn, like)
        x, spare, swapped = spare, x, not swapped
        length, stride, step = length // 4, stride * 4, step * 4
    if length == 1:
        return swapped
    _last_pass(x, spare, length, stride, step, turn)
    return not swapped


@compiled
def spectrum_of(signal: Array, turn: Array) -> Array:
    """The DFT of one signal, which it overwrites."""
    spare = np.empty(signal.shape)
    return spare if transform(signal, spare, integer(1), turn) else signal


@borrowing
def fold(signal: Array, out: Array, turn: Array, like: Any) -> None:
    """Pack a signal so that its n-point DFT is the real part of its 2n-point, zero-filled spectrum.

    The even bins come out as the real parts and the odd bins as the imaginary parts. If `like` is a vector,
    as many signals are interleaved as it has lanes.
    """
    n, w = turn.shape[1] // 2, width(like)
    store(out, 0, 0, load(signal, 0, 0, like))
    store(out, 1, 0, load(signal, 0, 0, like))
    for t in range(1, n):
        cos, sin = load(turn, 0, t, 0), load(turn, 1, t, 0)
        a, b = load(signal, 0, t * w, like), load(signal, 1, t * w, like)
        c, d = load(signal, 0, (n - t) * w, like), load(signal, 1, (n - t) * w, like)
        store(out, 0, t * w, 0.5 * (a + c - cos * (b + d) - sin * (a - c)))
        store(out, 1, t * w, 0.5 * (b - d + cos * (a - c) - sin * (b + d)))


@borrowing
def unfold(packed: Array, out: Array, turn: Array) -> None:
    """The first n bins of the DFT of 2n real values, from the DFT of (even values + i odd values)."""
    n = unsigned(turn.shape[1] // 2)
    out[0, 0], out[1, 0] = packed[0, 0] + packed[1, 0], 0.0
    for t in range(unsigned(1), n):
        sum_re, sum_im = packed[0, t] + packed[0, n - t], packed[1, t] - packed[1, n - t]
        gap_re, gap_im = packed[0, t] - packed[0, n - t], packed[1, t] + packed[1, n - t]
        out[0, t] = 0.5 * (sum_re + turn[0, t] * gap_im + turn[1, t] * gap_re)
        out[1, t] = 0.5 * (sum_im - turn[0, t] * gap_re + turn[1, t] * gap_im)


@borrowing
def geometric(out: Array, first: complex, ratio: complex, count: int) -> None:
    """out[:, t] = first * ratio**t for t below `count`, a vector at a time."""
    like, value, power = lanes_of(out), first, complex(1.0)
    for t in range(min(width(like), count)):
        out[0, t], out[1, t] = value.real, value.imag
        value, power = value * ratio, power * ratio
    whole = count - count % width(like)
    if whole:
        re, im = load(out, 0, 0, like), load(out, 1, 0, like)
        for t in range(width(like), whole, width(like)):
            re, im = re * power.real - im * power.imag, re * power.imag + im * power.real
            store(out, 0, t, re)
            store(out, 1, t, im)
        for t in range(whole, count):
            value = complex(out[0, t - 1], out[1, t - 1]) * ratio
            out[0, t], out[1, t] = value.real, value.imag


@borrowing
def turned(decay: float, angle: float) -> complex:
    """exp(-decay + i angle)."""
    size = np.exp(-decay)
    return complex(size * np.cos(angle), size * np.sin(angle))


@borrowing
def times(a: Array, b: Array, count: int, out: Array) -> None:
    """The first `count` products of two complex signals. `out` may be either."""
    like = lanes_of(out)
    for t in range(0, count - count % width(like), width(like)):
        p, q, r, s = load(a, 0, t, like), load(a, 1, t, like), load(b, 0, t, like), load(b, 1, t, like)
        store(out, 0, t, p * r - q * s)
        store(out, 1, t, p * s + q * r)
    for t in range(count - count % width(like), count):
        re, im = a[0, t] * b[0, t] - a[1, t] * b[1, t], a[0, t] * b[1, t] + a[1, t] * b[0, t]
        out[0, t], out[1, t] = re, im
