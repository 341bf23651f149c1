"""Set up the fitter's model for one basis, one way of sampling and one set of options."""

from functools import lru_cache

import numpy as np

from mrsx.basis.band import Axes, band_bins, band_signals, band_spectra, echo_rows, window_bins
from mrsx.basis.macromolecules import BROAD, CREATINE_CH2, missing_from
from mrsx.basis.reference import Signals
from mrsx.errors import input_error
from mrsx.fitting.options import FitOptions
from mrsx.fitting.priors import TYPICAL_WIDTH, parameters, priors_of
from mrsx.fitting.survey import recording_of, search_for
from mrsx.kernels.fft import twiddles
from mrsx.kernels.jit import Array
from mrsx.kernels.lanes import aligned
from mrsx.kernels.lcm.baseline import make_spline
from mrsx.kernels.lcm.lineshape import Lineshape, shape_table
from mrsx.kernels.lcm.model import Model
from mrsx.kernels.lcm.plan import Labels, Plan, Window
from mrsx.names import SUMS, is_metabolite, reported

_GONE = 1e-5  # of a signal's largest point


def _lineshape(basis: Signals, frequency: float, options: FitOptions, tau: Array) -> tuple[Lineshape, Array]:
    """The free lineshape, and its functions (echo, shape, time). It has none where the user has fixed a shape."""
    own, (table, step) = basis.singlet, shape_table(frequency)
    if not options.priors or dict(options.fixed).keys() & {"lineshape", "lorentzian", "gaussian", "asymmetry"}:
        table = table[:0]
    time, since = np.arange(table.shape[1]) * step, np.abs(tau)
    shapes = np.array([np.interp(since, time, row, right=0) for row in table]).reshape(len(table), *tau.shape)
    shapes[1::2] *= np.sign(tau)
    # The basis has a decay of its own, which the functions must not add to.
    shapes *= np.exp(np.minimum(own.lorentz * since + own.gauss * since**2, 6))
    return Lineshape(np.ascontiguousarray(table), step, float(own.lorentz), float(own.gauss)), np.ascontiguousarray(
        shapes.swapaxes(0, 1)
    )


def _reach(signals: Array) -> Array:
    sizes = np.abs(signals).max(axis=0)
    lasting = sizes > _GONE * sizes.max(axis=1, keepdims=True)
    last = sizes.shape[1] - lasting[:, ::-1].argmax(axis=1)
    return -(-last // 16) * 16


def signal_names(basis: Signals, options: FitOptions) -> tuple[str, ...]:
    """The basis's signals, and then the broad ones that it lacks and that lie in the window."""
    wanted = basis.kind != "peaks" if options.macromolecules is None else options.macromolecules
    low, high = options.window
    added = (n for n in missing_from(basis.names) if wanted and any(low < at < high for at, *_ in BROAD[n].lines))
    names = (*basis.names, *added)
    creatine = {"tCr", *SUMS["tCr"]} & set(names)
    if wanted and options.priors and creatine and low < 3.0 and high > 3.9 and CREATINE_CH2 not in names:
        names = (*names, CREATINE_CH2)
    if unknown := sorted(set(dict(options.t2_values)) - {*names, *SUMS, "MM"}):
        raise input_error("t2_values", f"the basis has no {unknown[0]}.", f"It has {', '.join(names)}.")
    return names


@lru_cache(maxsize=8)
def make_plan(basis: Signals, axes: Axes, options: FitOptions, relaxing: bool = False) -> Plan:
    """Several echoes get a T2 for each signal, as does one if `relaxing`."""
    window, rows = window_bins(axes, options.window), echo_rows(basis, axes)
    bins, ppm = band_bins(axes, window), axes.ppm(np.array(window))
    names, offset = signal_names(basis, options), int(window.start - bins[0])
    added = list(names[len(basis.names) :])
    spectra = np.stack(
        [band_spectra(basis, row, added, axes, start, bins) for row, start in zip(rows, axes.start, strict=True)]
    )
    signals = band_signals(spectra, offset)
    points = signals.shape[-1]
    tau = np.array(axes.start)[:, None] + np.arange(points) / (2 * points * axes.hertz_per_bin)
    # With each signal about as large as one unit of noise, amplitudes are near their own signal-to-noise ratios.
    shaped = np.fft.fft(signals * np.exp(-np.pi * TYPICAL_WIDTH * axes.frequency * np.abs(tau))[:, None], 2 * points)
    scale = np.sqrt((shaped.real[..., offset : offset + len(window)] ** 2).sum(axis=-1).mean(axis=0))
    if not scale[: len(basis.names)].any():
        raise input_error(basis.source, "it has no signal in the window.", "Check the basis and the window.")
    scale = np.maximum(scale, 1e-9 * scale.max())
    relaxing = relaxing or len(rows) > 1
    lineshape, shapes = _lineshape(basis, axes.frequency, options, tau)
    found = parameters(names, basis, axes.frequency, options, relaxing, shapes.shape[1])
    position = ppm - ppm.mean()
    spline, modes = make_spline(ppm, options.stiffness, wanted=options.baseline)
    unit = np.ascontiguousarray(np.stack([signals.real, signals.imag], axis=2) / scale[:, None, None])
    reach = _reach(signals)
    unit *= np.arange(points) < reach[:, None, None]
    elapsed = np.array(axes.echo_time)[:, None] + 2 * np.minimum(tau, 0)
    labels = reported(basis.names)
    metabolites = np.array([is_metabolite(name) for name in names])
    return Plan(
        names=names,
        scale=scale,
        ppm=ppm,
        model=Model(
            basis=aligned(unit.astype(np.float32)),
            reach=reach,
            tau=aligned(tau),
            elapsed=elapsed,
            shapes=aligned(shapes),
            first_shape=len(found) - shapes.shape[1],
            turn=aligned(twiddles(points)),
            offset=offset,
            position=position,
            spline=aligned(modes),
            lower=np.array([one.lower for one in found]),
            stride=np.array([one.stride for one in found]),
            mean=np.array([one.start for one in found], float),
        ),
        priors=priors_of(found, names, scale, options),
        spline=spline,
        lineshape=lineshape,
        recording=recording_of(axes, options),
        search=search_for(names, signals, bins, float(ppm.mean()), axes, options),
        window=Window(window.start, axes.hertz_per_bin, axes.frequency),
        labels=Labels(
            weights=np.array([np.isin(names, parts) for parts in labels.values()]) / scale,
            reference=list(labels).index(options.reference) if options.reference in labels else -1,
            metabolites=metabolites | ~metabolites.any(),
        ),
    )
