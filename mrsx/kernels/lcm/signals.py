"""The model's signals in the time domain: the shared Voigt decay, and each signal's own shift and decay.

`own` holds a shift for each signal, then a damping, and then perhaps a rate. The factor that they make is a
geometric series on each side of the echo top, which is carried along in a vector.
"""

from typing import Any

from mrsx.kernels.fft import turned
from mrsx.kernels.jit import Array, borrowing
from mrsx.kernels.lanes import lanes_of, load, store, sum_of, wide_lanes_of, width

_DECAYED = 1e-14  # of the envelope's square. Stopping there saves time, and keeps clear of subnormal numbers.
_HALVINGS = 6


@borrowing
def voigt_envelope(
    tau: Array, phase: float, shift: float, lorentz: float, gauss: float, skew: float, out: Array
) -> int:
    """The shifted, skewed Voigt decay, by forward differences of its exponent. Returns the points to use."""
    h, points = tau[1] - tau[0], len(tau)
    value = first = second = complex(0.0)
    third = turned(0.0, 6 * skew * h**3)
    count = points
    for t in range(points):
        if t == 0 or tau[t - 1] < 0 <= tau[t]:
            u, side = tau[t], 1.0 if tau[t] >= 0 else -1.0
            value = turned(lorentz * abs(u) + gauss * u * u, phase + shift * u + skew * u**3)
            decay = side * lorentz * h + gauss * h * (2 * u + h)
            first = turned(decay, shift * h + skew * h * (3 * u * u + 3 * u * h + h * h))
            second = turned(2 * gauss * h * h, 6 * skew * h * h * (u + h))
        if t % 16 == 0 and tau[t] > 0 and value.real**2 + value.imag**2 < _DECAYED:
            count = t
            break
        out[0, t], out[1, t] = value.real, value.imag
        value, first, second = value * first, first * second, second * third
    for t in range(count, points):
        out[0, t] = out[1, t] = 0.0
    return count


@borrowing
def _exponential(re: Any, im: Any) -> Any:
    """exp(re + i im) in each lane, for exponents up to about 5: a short series, squared."""
    re, im = re * 0.5**_HALVINGS, im * 0.5**_HALVINGS
    a, b = 1.0 + re * (1 / 6), im * (1 / 6)
    for order in (1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0):
        a, b = 1.0 + (a * re - b * im) * order, (a * im + b * re) * order
    for _ in range(_HALVINGS):
        a, b = a * a - b * b, 2.0 * a * b
    return a, b


@borrowing
def shape_signals(
    basis: Array, reach: Array, tau: Array, elapsed: Array, own: Array, x: Array, out: Array, total: Array
) -> None:
    """Give each signal its own shift and decay in `out`, and add them up, with the amplitudes in `x`, in `total`."""
    size, like = len(basis), wide_lanes_of(total)
    span = (tau[1] - tau[0]) * width(like)
    total.fill(0.0)
    for m in range(size):
        amplitude, shift, damping = x[m], own[m], own[size + m]
        rate = own[2 * size + m] if len(own) > 2 * size else 0.0
        step = turned(damping * span, shift * span)
        c = d = like
        for t in range(0, reach[m], width(like)):
            if t == 0 or load(tau, 0, t - width(like), 0) < 0:
                now = load(tau, 0, t, like)
                c, d = _exponential(0.0 - damping * abs(now) - rate * load(elapsed, 0, t, like), shift * now)
            a, b = load(basis, 2 * m, t, like), load(basis, 2 * m + 1, t, like)
            a, b = a * c - b * d, a * d + b * c
            store(out, 2 * m, t, a)
            store(out, 2 * m + 1, t, b)
            store(total, 0, t, load(total, 0, t, like) + amplitude * a)
            store(total, 1, t, load(total, 1, t, like) + amplitude * b)
            c, d = c * step.real - d * step.imag, c * step.imag + d * step.real


@borrowing
def add_signal_gradients(
    signals: Array, reach: Array, count: int, x: Array, pull: Array, by_amplitude: Array, by_own: Array
) -> float:
    """Add to the gradient of the cost, and return that by the shared shift. Single precision serves for that.

    The rows of `pull` are the residual, taken back to the time domain and multiplied by the envelope; tau; and elapsed.
    """
    size, like, by_shift = len(signals), lanes_of(pull), 0.0
    for m in range(size):
        plain = turning = decaying = relaxing = like
        for t in range(0, min(count, reach[m]), width(like)):
            a, b = load(signals, 2 * m, t, like), load(signals, 2 * m + 1, t, like)
            p, q, now = load(pull, 0, t, like), load(pull, 1, t, like), load(pull, 2, t, like)
            re, im = a * p - b * q, a * q + b * p
            plain = plain + re
            turning = turning + now * im
            decaying = decaying + abs(now) * re
            relaxing = relaxing + load(pull, 3, t, like) * re
        amplitude = x[m]
        by_amplitude[m] -= sum_of(plain)
        by_own[m] += amplitude * sum_of(turning)
        by_own[size + m] += amplitude * sum_of(decaying)
        if len(by_own) > 2 * size:
            by_own[2 * size + m] += amplitude * sum_of(relaxing)
        by_shift += amplitude * sum_of(turning)
    return by_shift
