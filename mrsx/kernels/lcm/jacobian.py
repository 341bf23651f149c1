"""The Jacobian of the model, and the sums of its products. None of this needs data."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.dense import add_products, padded
from mrsx.kernels.fft import fold, times, transform
from mrsx.kernels.jit import Array, borrowing, integer, truth, unsigned
from mrsx.kernels.lanes import BYTES, aligned, lanes_of, load, store, width
from mrsx.kernels.lcm.model import GAUSS, LORENTZ, PHASE_SLOPE, SHARED, Model, Work
from mrsx.kernels.references import by_reference

BATCH = BYTES // 4  # columns transformed together: one vector of singles
_BINS_AT_ONCE = 32  # so many rows of the Jacobian stay in the nearest cache


@by_reference
class Batch(NamedTuple):
    """Signals (2, time * lane) in single precision, interleaved for one transform, and what that needs."""

    signals: Array
    x: Array
    y: Array
    scales: Array  # (lane): what each spectrum is multiplied by
    turn: Array


@by_reference
class Curvature(NamedTuple):
    """J'J and the baseline's modes of J, which give the information at any stiffness; then scratch space."""

    gram: Array  # (parameter, parameter), lower triangle
    overlap: Array  # (echo, mode, parameter)
    jacobian: Array  # (bin, parameter) of the last echo, weighted, single
    spline: Array  # (bin, mode), single
    doubled: Array  # (2, bin, parameter): some rows of those two in double precision
    powers: Array  # (6, time)
    batch: Batch


def curvature_space(model: Model) -> Curvature:
    echoes, _, _, points = model.basis.shape
    modes, bins = model.spline.shape
    columns, mode_rows = padded(len(model.lower) + BATCH - 1), padded(modes)
    spline = np.zeros((bins, mode_rows), np.float32)
    spline[:, :modes] = model.spline.T
    signals, x, y = aligned(np.zeros((3, 2, points * BATCH), np.float32))
    return Curvature(
        gram=aligned(np.zeros((columns, columns))),
        overlap=aligned(np.zeros((echoes, mode_rows, columns))),
        jacobian=aligned(np.zeros((bins, columns), np.float32)),
        spline=aligned(spline),
        doubled=aligned(np.zeros((2, _BINS_AT_ONCE, max(columns, mode_rows)))),
        powers=np.zeros((6, points)),
        batch=Batch(signals, x, y, np.zeros(BATCH, np.float32), model.turn.astype(np.float32)),
    )


@borrowing
def _fill_powers(tau: Array, elapsed: Array, out: Array) -> None:
    """What the derivatives by amplitude, shift, Lorentzian, Gaussian, skew and rate multiply a signal by."""
    for t in range(len(tau)):
        u = tau[t]
        out[0, t], out[1, t], out[2, t] = 1.0, u, -abs(u)
        out[3, t], out[4, t], out[5, t] = -u * u, u * u * u, -elapsed[t]


@borrowing
def _add_spectra(batch: Batch, offset: int, column: int, jacobian: Array) -> None:
    """Add the real spectra of `batch.x`, each times its scale, to the columns from `column` on."""
    like = lanes_of(jacobian)
    fold(batch.x, batch.y, batch.turn, like)
    spectra = batch.x if transform(batch.y, batch.x, integer(BATCH), batch.turn) else batch.y
    scales = load(batch.scales, 0, 0, like)
    for j in range(len(jacobian)):
        spectrum = load(spectra, (offset + j) & 1, ((offset + j) >> 1) * BATCH, like)
        store(jacobian, j, column, load(jacobian, j, column, like) + scales * spectrum)


@borrowing
def _under_envelope(batch: Batch, envelope: Array, factors: Array, turns: bool) -> None:
    """Fill `batch.x` with the signals times the envelope and the factors; and times i, if it `turns`."""
    signals, out, like = batch.signals, batch.x, lanes_of(batch.x)
    for t in range(unsigned(len(factors))):
        c, d = factors[t] * envelope[0, t], factors[t] * envelope[1, t]
        c, d = (-d, c) if turns else (c, d)
        at = t * unsigned(BATCH)
        a, b = load(signals, 0, at, like), load(signals, 1, at, like)
        store(out, 0, at, a * c - b * d)
        store(out, 1, at, a * d + b * c)


@borrowing
def _signal_columns(model: Model, work: Work, x: Array, e: int, weight: float, count: int, out: Curvature) -> None:
    """The columns of each signal's amplitude, shift, damping and rate, as far as `count` reaches."""
    _, size, _, points = model.basis.shape
    signals, batch, packed = work.signals[e], out.batch, out.batch.signals
    kinds = 1 + max(min(count, model.first_shape) - size - SHARED, 0) // size
    for first in range(0, size, BATCH):
        lanes = min(BATCH, size - first)
        for lane in range(lanes):
            for part in range(2):
                for t in range(points):
                    store(packed, part, t * BATCH + lane, load(signals, 2 * (first + lane) + part, t, 0))
        batch.scales.fill(0.0)
        for kind in range(kinds):
            for lane in range(lanes):
                batch.scales[lane] = weight * x[first + lane] if kind else weight
            _under_envelope(batch, work.envelope[e], out.powers[kind if kind < 3 else 5], kind == 1)
            _add_spectra(batch, model.offset, first + kind * size + (SHARED if kind else 0), out.jacobian)


@borrowing
def _pack(signal: Array, factors: Array, turns: bool, lane: int, packed: Array) -> None:
    """Put factors * signal, times i if it `turns`, in one lane of the next batch of transforms."""
    real, sign = (unsigned(1), -1.0) if turns else (unsigned(0), 1.0)
    for t in range(unsigned(len(factors))):
        at = t * unsigned(BATCH) + unsigned(lane)
        packed[0, at] = sign * factors[t] * signal[real, t]
        packed[1, at] = factors[t] * signal[unsigned(1) - real, t]


@borrowing
def _shared_columns(model: Model, work: Work, e: int, weight: float, count: int, out: Curvature) -> None:
    """The columns of the shared parameters and of the free lineshape, as far as `count` reaches."""
    _, size, _, points = model.basis.shape
    bare, signal, batch, jacobian = work.bare[e], work.a, out.batch, out.jacobian
    batch.scales.fill(0.0)
    batch.x.fill(0.0)
    for kind in range(SHARED):
        times(bare, work.voigt[e] if kind >= LORENTZ else work.envelope[e], points, signal)
        _pack(signal, out.powers[max(kind - PHASE_SLOPE, 0)], kind != LORENTZ and kind != GAUSS, kind, batch.x)
        batch.scales[kind] = weight
    _add_spectra(batch, model.offset, size, jacobian)
    # The slope's column is the phase's, times the position.
    for j in range(len(jacobian)):
        jacobian[j, size + PHASE_SLOPE] *= model.position[j]
    times(bare, work.carrier[e], points, signal)
    for first in range(0, count - model.first_shape, BATCH):
        batch.scales.fill(0.0)
        batch.x.fill(0.0)
        for lane in range(min(BATCH, count - model.first_shape - first)):
            _pack(signal, model.shapes[e, first + lane], (first + lane) % 2 > 0, lane, batch.x)
            batch.scales[lane] = weight
        _add_spectra(batch, model.offset, model.first_shape + first, jacobian)


@borrowing
def _double(rows: Array, depth: int, out: Array) -> None:
    like = lanes_of(out)
    for k in range(depth):
        for j in range(0, rows.shape[1], width(like)):
            store(out, k, j, load(rows, k, j, like))


@borrowing
def differentiate(model: Model, weight: Array, work: Work, x: Array, count: int, exact: bool, out: Curvature) -> None:
    """Fill `out` for the first `count` parameters. `work` must be that of `evaluate` at `x`.

    Sums in single precision serve for a step. A bound needs them `exact`, to tell what cannot be estimated.
    """
    bins, modes, gram = len(model.position), len(model.spline), out.gram
    gram.fill(0.0)
    out.overlap.fill(0.0)
    for e in range(len(weight)):
        # Spare lanes are multiplied by 0, so nothing that is not finite may be left in them from another voxel.
        out.batch.signals.fill(0.0)
        out.jacobian.fill(0.0)
        _fill_powers(model.tau[e], model.elapsed[e], out.powers)
        _signal_columns(model, work, x, e, weight[e], count, out)
        if count > model.basis.shape[1]:
            _shared_columns(model, work, e, weight[e], count, out)
        for first in range(0, bins, _BINS_AT_ONCE):
            rows, spline, depth = out.jacobian[first:], out.spline[first:], min(_BINS_AT_ONCE, bins - first)
            if exact:
                _double(rows, depth, out.doubled[0])
                _double(spline, depth, out.doubled[1])
                add_products(out.doubled[0], count, out.doubled[0], count, depth, truth(True), gram)
                add_products(out.doubled[1], modes, out.doubled[0], count, depth, truth(False), out.overlap[e])
            else:
                add_products(rows, count, rows, count, depth, truth(True), gram)
                add_products(spline, modes, rows, count, depth, truth(False), out.overlap[e])
