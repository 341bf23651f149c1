"""Set up the fitter's model for one basis, one way of sampling and one set of options."""

from functools import lru_cache
from typing import Any

import numpy as np

from mrsx.basis.band import Axes, band_bins, band_signals, band_spectra, echo_rows, window_bins
from mrsx.basis.brain import typical_concentration, typical_t2
from mrsx.basis.macromolecules import BROAD, RATIOS, missing_from
from mrsx.basis.reference import Signals
from mrsx.errors import input_error
from mrsx.fitting.options import PIECES, FitOptions
from mrsx.kernels.fft import twiddles
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.baseline import make_spline
from mrsx.kernels.lcm.model import GAUSS, LORENTZ, PHASE_SLOPE, SHARED, Model
from mrsx.kernels.lcm.plan import Plan, Search
from mrsx.kernels.lcm.survey import sharpen
from mrsx.names import SUMS, is_metabolite, reported

SIGNAL_SHIFT = 0.004  # ppm
SIGNAL_DAMPING = 0.4  # 1/s at 3 T; it grows as the root of the field
RATE_SD = 0.4  # of the expected 1/T2
_PHASE_SLOPE = 0.1  # rad/ppm
_TYPICAL_WIDTH = 0.045  # ppm
_NOISE_BANDS = ((-2.6, -0.4), (9.3, 11.5))
_FLAT = 0.8  # the share of the bandwidth that a receiver's filter leaves alone
_SINGLET_RANGE = (1.8, 3.45)
_LN16 = 4 * np.log(2)
_MEASURED_WIDTH = 0.01  # ppm: the SD of the width of a basis's own macromolecules and lipids


def _signal_priors(name: str, frequency: float) -> tuple[float, float]:
    """SDs of a signal's own shift (rad/s) and damping (1/s)."""
    if name in BROAD:
        return 2 * np.pi * frequency * BROAD[name].shift_sd, np.pi * frequency * BROAD[name].width_sd
    damping = (
        SIGNAL_DAMPING * np.sqrt(frequency / 123.2) if is_metabolite(name) else np.pi * frequency * _MEASURED_WIDTH
    )
    return 2 * np.pi * frequency * SIGNAL_SHIFT / (2 if name in SUMS["tNAA"] else 1), damping


def _rates(names: tuple[str, ...], frequency: float, options: FitOptions) -> Array:
    given = dict(options.t2_values)
    shared = {part: given[total] for total, parts in SUMS.items() if total in given for part in parts}
    shared |= {name: given["MM"] for name in names if name.startswith("MM") and "MM" in given}
    return np.array([1 / (shared | given).get(name, typical_t2(name, frequency)) for name in names])


def _parameters(
    names: tuple[str, ...], basis: Signals, frequency: float, options: FitOptions, relaxing: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """Start, lower bound, prior SD and freedom of each parameter, and the SD that keeps its steps in hand."""
    size, own, fixed = len(names), basis.singlet, dict(options.fixed)
    width, zeros = np.pi * _TYPICAL_WIDTH * frequency, np.zeros(size)
    shift_sd, damping_sd = np.array([_signal_priors(name, frequency) for name in names]).T
    shared = np.array([0, 0, 0, max(0.5 * width - own.lorentz, 0), max(0.5 * width**2 / _LN16 - own.gauss, 0), 0])
    shared_sd = [np.pi, _PHASE_SLOPE, 4 * width, 3 * width, 3 * width**2, 0.05 * width**3]
    shared_lower = [-np.inf, -np.inf, -np.inf, -own.lorentz, -own.gauss, -np.inf]
    values = {
        PHASE_SLOPE: fixed.get("phase_slope"),
        LORENTZ: np.pi * fixed["lorentzian"] - own.lorentz if "lorentzian" in fixed else None,
        GAUSS: (np.pi * fixed["gaussian"]) ** 2 / _LN16 - own.gauss if "gaussian" in fixed else None,
    }
    for index, value in values.items():
        shared[index] = shared[index] if value is None else value
    alone = size > 1 and options.priors  # otherwise a signal's own shift and damping repeat the shared ones
    start: list[Any] = [zeros, shared, zeros, zeros]
    lower: list[Any] = [zeros, shared_lower, zeros - np.inf, -3 * damping_sd]
    sd: list[Any] = [zeros + np.inf, shared_sd, shift_sd, damping_sd]
    free: list[Any] = [
        np.full(size, True),
        [piece not in fixed for piece in PIECES[:SHARED]],
        *(np.full(size, alone and piece not in fixed) for piece in PIECES[SHARED:]),
    ]
    prior = [np.full(3 * size + SHARED, options.priors)]
    if relaxing:
        rates = _rates(names, frequency, options)
        for parts, more in zip((start, lower, sd), (rates, zeros, RATE_SD * rates), strict=True):
            parts.append(more)
        free.append(np.full(size, options.t2 != "known"))
        prior.append(np.full(size, options.t2 == "prior"))
    x, low, spread, moves, held = (np.concatenate(parts) for parts in (start, lower, sd, free, prior))
    return (
        x,
        np.where(moves, low, -np.inf),
        np.where(held & moves, spread**-2, 0),
        moves,
        np.where(held, 0, spread**-2),
    )


def _soft_ratios(names: tuple[str, ...], scale: Array, wanted: bool) -> tuple[Array, Array]:
    rows = [row for row in RATIOS if wanted and {row[0], *row[1]} <= set(names)]
    ratios, denominators = np.zeros((2, len(rows), len(names)))
    for n, (top, bottom, expected, sd) in enumerate(rows):
        below = np.isin(names, bottom) / scale
        ratios[n], denominators[n] = np.isin(names, top) / scale - expected * below, sd * below
    return ratios, denominators


def _search(names: tuple[str, ...], signals: Array, bins: Array, axes: Axes, options: FitOptions) -> Search:
    """A template of the main singlets where the basis has them, and otherwise of all its metabolites."""
    echo, fixed = int(np.argmin(axes.echo_time)), dict(options.fixed)
    per_ppm, points = axes.frequency / axes.hertz_per_bin, signals.shape[-1]
    tau = axes.start[echo] + np.arange(points) / (2 * points * axes.hertz_per_bin)
    spectra = np.fft.fft(signals[echo] * np.exp(-np.pi * 0.04 * axes.frequency * np.abs(tau)), 2 * points)
    low, high = max(options.window[0], _SINGLET_RANGE[0]), min(options.window[1], _SINGLET_RANGE[1])
    weights = np.array([typical_concentration(name) * is_metabolite(name) for name in names])
    main = [any(name in (total, *SUMS[total]) for name in names) for total in ("tNAA", "tCr", "tCho")]
    if sum(main) < 2 or high - low < 0.5:
        (low, high), heights = options.window, np.abs(spectra).max(axis=1)
        chosen = np.array([is_metabolite(name) for name in names])
        weights = (chosen | ~chosen.any()) / np.where(heights > 0, heights, np.inf)
    span, reach = window_bins(axes, (low, high)), max(2, round(0.12 * per_ppm))
    template = sharpen(weights @ spectra, int(span.start - bins[0]), len(span), reach)
    template /= max(np.linalg.norm(template), 1e-300)
    power = np.convolve((template**2).sum(axis=0), np.hanning(min(2 * reach + 1, len(span))), "same")
    footprint = np.sqrt(power / max(power.max(), 1e-300))
    shift = -2 * np.pi * fixed["shift"] * axes.frequency if "shift" in fixed else None
    most = min(round(options.max_shift * per_ppm), axes.points - 1)
    lags = np.arange(-most, most + 1) if shift is None else np.array([round(-fixed["shift"] * per_ppm)])
    return Search(
        np.vstack([template, footprint]), span.start + int(lags[0]), lags, reach, echo, fixed.get("phase"), shift
    )


def _noise_bands(axes: Axes, window: tuple[float, float]) -> tuple[tuple[int, Array], ...]:
    (low, top), (bottom, high) = _NOISE_BANDS
    spans = [axes.bins(low, min(top, window[0] - 0.5), _FLAT), axes.bins(max(bottom, window[1] + 0.5), high, _FLAT)]
    trends = [(s.start, np.linalg.qr(np.vander(np.linspace(-1, 1, len(s)), 4))[0]) for s in spans if len(s) >= 48]
    return tuple((first, np.ascontiguousarray(q.T)) for first, q in trends)


def signal_names(basis: Signals, options: FitOptions) -> tuple[str, ...]:
    """The basis's signals, and then the broad ones that it lacks and that lie in the window."""
    wanted = basis.kind != "peaks" if options.macromolecules is None else options.macromolecules
    low, high = options.window
    added = (n for n in missing_from(basis.names) if wanted and any(low < at < high for at, *_ in BROAD[n].lines))
    names = (*basis.names, *added)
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
    shaped = np.fft.fft(signals * np.exp(-np.pi * _TYPICAL_WIDTH * axes.frequency * np.abs(tau))[:, None], 2 * points)
    scale = np.sqrt((shaped.real[..., offset : offset + len(window)] ** 2).sum(axis=-1).mean(axis=0))
    if not scale[: len(basis.names)].any():
        raise input_error(basis.source, "it has no signal in the window.", "Check the basis and the window.")
    scale = np.maximum(scale, 1e-9 * scale.max())
    relaxing = relaxing or len(rows) > 1
    start, lower, precision, free, caution = _parameters(names, basis, axes.frequency, options, relaxing)
    position = ppm - ppm.mean()
    spline = make_spline(position, wanted=options.baseline)
    unit = np.ascontiguousarray(np.stack([signals.real, signals.imag], axis=2) / scale[:, None, None])
    elapsed = np.array(axes.echo_time)[:, None] + 2 * np.minimum(tau, 0)
    labels = reported(basis.names)
    ratios, denominators = _soft_ratios(names, scale, options.priors)
    metabolites = np.array([is_metabolite(name) for name in names])
    return Plan(
        names=names,
        model=Model(unit, tau, elapsed, twiddles(points), offset, position, spline.modes, lower, start),
        scale=scale,
        metabolites=metabolites | ~metabolites.any(),
        start=start,
        precision=precision,
        free=free,
        caution=caution,
        ratios=ratios,
        denominators=denominators,
        spline=spline,
        stiffness=options.stiffness if options.baseline else None,
        search=_search(names, signals, bins, axes, options),
        first=window.start,
        ppm=ppm,
        hertz_per_bin=axes.hertz_per_bin,
        frequency=axes.frequency,
        points=axes.points,
        noise_bands=_noise_bands(axes, options.window),
        noise=options.noise,
        own_lorentz=basis.singlet.lorentz,
        own_gauss=basis.singlet.gauss,
        weights=np.array([np.isin(names, parts) for parts in labels.values()]) / scale,
        reference=list(labels).index(options.reference) if options.reference in labels else None,
    )
