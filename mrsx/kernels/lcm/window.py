"""The data of a fit: the window cut from a spectrum, and its smooth background."""

import numpy as np

from mrsx.kernels.dense import copy, dot
from mrsx.kernels.fft import geometric, times, turned
from mrsx.kernels.jit import Array, borrowing, compiled, unsigned
from mrsx.kernels.lcm.model import PHASE_SLOPE, Model, Problem, Work, evaluate, real_spectrum
from mrsx.kernels.lcm.plan import Window
from mrsx.kernels.lcm.state import Findings


@compiled
def cut_window(window: Window, position: Array, start: float, found: Findings, spectrum: Array, out: Array) -> None:
    """Fill `out` (2, bin) from the spectrum of an echo that begins `start` seconds after its top."""
    first, bins = window.first + round(found.lag), len(position)
    for j in range(bins):
        at = (first + j) % spectrum.shape[1]
        out[0, j], out[1, j] = spectrum[0, at] / found.noise, spectrum[1, at] / found.noise
    angle = found.angle + 2 * np.pi * found.lag * window.hertz_per_bin * start + found.slope * position[0]
    ramp = np.empty(out.shape)
    geometric(ramp, turned(0.0, -angle), turned(0.0, found.slope * (position[0] - position[1])), bins)
    times(out, ramp, bins, out)


@borrowing
def _smooth_part(spline: Array, values: Array, out: Array) -> None:
    out.fill(0.0)
    for k in range(len(spline)):
        along = dot(spline[k], values, len(values))
        for j in range(unsigned(len(values))):
            out[j] += along * spline[k, j]


@compiled
def set_background_aside(model: Model, problem: Problem, work: Work, x: Array, cut: Array) -> None:
    """Fill the problem with `cut` (echo, 2, bin), and with its smooth part beyond the model at `x` held apart.

    The phase's slope turns the data. If it turned the tails of water and fat too, those would set it: it would go
    wherever the baseline is flattest.
    """
    size, position, points = model.basis.shape[1], model.position, model.tau.shape[1]
    slope, bins = x[size + PHASE_SLOPE], len(position)
    beyond, smooth, turn = np.empty((2, bins)), np.empty((2, bins)), np.empty((2, bins))
    for e in range(len(cut)):
        copy(cut[e, 0], problem.data[e, 0])
        copy(cut[e, 1], problem.data[e, 1])
    evaluate(model, problem, work, x)
    geometric(turn, turned(0.0, slope * position[0]), turned(0.0, slope * (position[1] - position[0])), bins)
    for e in range(len(cut)):
        times(work.bare[e], work.envelope[e], points, work.b)
        for t in range(points):
            work.a[0, t], work.a[1, t] = work.b[1, t], -work.b[0, t]
        real_spectrum(work.a, model.turn, model.offset, work.b, beyond[1])
        copy(work.fitted[e], beyond[0])
        for part in range(2):
            for j in range(bins):
                beyond[part, j] = work.phased[e, part, j] - beyond[part, j]
            _smooth_part(model.spline, beyond[part], smooth[part])
        copy(smooth[0], problem.background[e])
        times(smooth, turn, bins, smooth)
        for part in range(2):
            for j in range(bins):
                problem.data[e, part, j] -= smooth[part, j]
