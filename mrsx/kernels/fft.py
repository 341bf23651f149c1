"""A Fourier transform that compiled code can call, for lengths 2^k, 3 * 2^k and 5 * 2^k.

Real and imaginary parts are rows 0 and 1 of one array. Several signals are interleaved, sample t of
signal b at ``t * batch + b``, so that the innermost loop runs over contiguous memory (Stockham's order).
"""

import numpy as np

from mrsx.kernels.jit import Array, compiled, unsigned


def supported_length(least: int) -> int:
    """The shortest length of at least `least` that `transform` takes."""
    return min(odd << max(4, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5))


def twiddles(points: int) -> Array:
    """exp(-i pi t / points) for t below 2 * points, as (2, 2 * points)."""
    angle = -np.pi * np.arange(2 * points) / points
    return np.stack([np.cos(angle), np.sin(angle)])


@compiled
def _radix4(x: Array, y: Array, length: int, stride: int, step: int, turn: Array) -> None:
    quarter, s = length // 4, unsigned(stride)
    far = unsigned(quarter * stride)
    for p in range(quarter):
        c1, s1 = turn[0, p * step], turn[1, p * step]
        c2, s2 = turn[0, 2 * p * step], turn[1, 2 * p * step]
        c3, s3 = turn[0, 3 * p * step], turn[1, 3 * p * step]
        source, target = unsigned(p * stride), unsigned(4 * p * stride)
        for q in range(s):
            i, o = source + q, target + q
            j, k, n = i + far, i + far + far, i + far + far + far
            ar, ai, br, bi = x[0, i] + x[0, k], x[1, i] + x[1, k], x[0, i] - x[0, k], x[1, i] - x[1, k]
            cr, ci, dr, di = x[0, j] + x[0, n], x[1, j] + x[1, n], x[1, j] - x[1, n], x[0, n] - x[0, j]
            y[0, o], y[1, o] = ar + cr, ai + ci
            re, im = br + dr, bi + di
            y[0, o + s], y[1, o + s] = re * c1 - im * s1, re * s1 + im * c1
            re, im = ar - cr, ai - ci
            y[0, o + s + s], y[1, o + s + s] = re * c2 - im * s2, re * s2 + im * c2
            re, im = br - dr, bi - di
            y[0, o + s + s + s], y[1, o + s + s + s] = re * c3 - im * s3, re * s3 + im * c3


@compiled
def _last_pass(x: Array, y: Array, length: int, stride: int, step: int, turn: Array) -> None:
    """A plain DFT of the short length that is left, pairing the terms whose factors are conjugate."""
    s = unsigned(stride)
    for k in range(length // 2 + 1):
        up, down = unsigned(k * stride), unsigned((length - k) % length * stride)
        middle = unsigned(length // 2 * stride)
        sign = turn[0, length // 2 * k % length * step] if length % 2 == 0 else turn[1, 0]
        for part in range(2):
            for q in range(s):
                y[part, up + q] = x[part, q] + sign * x[part, middle + q]
            for q in range(s):
                y[part, down + q] = y[part, up + q]
        for j in range(1, (length + 1) // 2):
            cos, sin = turn[0, j * k % length * step], turn[1, j * k % length * step]
            a, b = unsigned(j * stride), unsigned((length - j) * stride)
            if up == down:
                for q in range(s):
                    y[0, up + q] += cos * (x[0, a + q] + x[0, b + q])
                    y[1, up + q] += cos * (x[1, a + q] + x[1, b + q])
                continue
            for q in range(s):
                even_re, even_im = cos * (x[0, a + q] + x[0, b + q]), cos * (x[1, a + q] + x[1, b + q])
                odd_re, odd_im = sin * (x[1, b + q] - x[1, a + q]), sin * (x[0, a + q] - x[0, b + q])
                y[0, up + q] += even_re + odd_re
                y[1, up + q] += even_im + odd_im
                y[0, down + q] += even_re - odd_re
                y[1, down + q] += even_im - odd_im


@compiled
def transform(x: Array, spare: Array, batch: int, turn: Array) -> Array:
    """Forward DFT of `batch` interleaved signals. Overwrites both arrays, and returns the one with the result."""
    length, stride, step = turn.shape[1] // 2, batch, 2
    while length % 4 == 0:
        _radix4(x, spare, length, stride, step, turn)
        x, spare = spare, x
        length, stride, step = length // 4, stride * 4, step * 4
    if length == 1:
        return x
    _last_pass(x, spare, length, stride, step, turn)
    return spare


@compiled
def fold(signal: Array, out: Array, turn: Array) -> None:
    """Pack a signal so that its n-point DFT is the real part of its 2n-point, zero-filled spectrum.

    The even bins come out as the real parts and the odd bins as the imaginary parts.
    """
    n = unsigned(turn.shape[1] // 2)
    out[0, 0] = out[1, 0] = signal[0, 0]
    for t in range(unsigned(1), n):
        sum_re, sum_im = signal[0, t] + signal[0, n - t], signal[1, t] - signal[1, n - t]
        gap_re, gap_im = signal[0, t] - signal[0, n - t], signal[1, t] + signal[1, n - t]
        out[0, t] = 0.5 * (sum_re - turn[0, t] * gap_im - turn[1, t] * gap_re)
        out[1, t] = 0.5 * (sum_im + turn[0, t] * gap_re - turn[1, t] * gap_im)


@compiled
def unfold(packed: Array, out: Array, turn: Array) -> None:
    """The first n bins of the DFT of 2n real values, from the DFT of (even values + i odd values)."""
    n = unsigned(turn.shape[1] // 2)
    out[0, 0], out[1, 0] = packed[0, 0] + packed[1, 0], 0.0
    for t in range(unsigned(1), n):
        sum_re, sum_im = packed[0, t] + packed[0, n - t], packed[1, t] - packed[1, n - t]
        gap_re, gap_im = packed[0, t] - packed[0, n - t], packed[1, t] + packed[1, n - t]
        out[0, t] = 0.5 * (sum_re + turn[0, t] * gap_im + turn[1, t] * gap_re)
        out[1, t] = 0.5 * (sum_im - turn[0, t] * gap_re + turn[1, t] * gap_im)


@compiled
def geometric(out: Array, first: complex, ratio: complex, count: int) -> None:
    """out[:, t] = first * ratio**t for t below `count`. Doubling the filled part keeps the loop vectorised."""
    value, power = first, complex(1.0)
    for t in range(min(8, count)):
        out[0, t], out[1, t] = value.real, value.imag
        value, power = value * ratio, power * ratio
    filled = 8
    while filled < count:
        offset, re, im = unsigned(filled), power.real, power.imag
        for t in range(unsigned(min(filled, count - filled))):
            a, b = out[0, t], out[1, t]
            out[0, offset + t], out[1, offset + t] = a * re - b * im, a * im + b * re
        filled, power = 2 * filled, power * power
