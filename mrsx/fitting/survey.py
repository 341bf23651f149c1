"""Set up what is read off a spectrum before it is fitted: where its noise is measured, and its peaks are sought."""

import numpy as np

from mrsx.basis.band import Axes, window_bins
from mrsx.basis.brain import typical_concentration
from mrsx.fitting.options import FitOptions
from mrsx.kernels.fft import twiddles
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.recording import Recording
from mrsx.kernels.lcm.search import Search
from mrsx.names import SUMS, is_metabolite

_NOISE_BANDS = ((-2.6, -0.4), (9.3, 11.5))  # ppm
_DOWNFIELD = (5.8, 9.3)  # its signals are weak and brief
_CLEARANCE = 0.5  # ppm from the window
_LEAST_NOISE_BINS = 48
_FLAT = 0.8  # the share of the bandwidth that a receiver's filter leaves alone
_EARLY = 11.0  # s MHz: 90 ms at 3 T
_SINGLET_RANGE = (1.8, 3.45)
_PIECE = 0.15  # ppm
_LONGEST_DELAY = 3e-3  # s
_SLOPE_STEP = 0.25  # rad/ppm


def _noise_bands(axes: Axes, window: tuple[float, float]) -> Array:
    """(band, 2): first bin and length. The empty bands; else the downfield too; else all of the spectrum."""

    def plain_bins(low: float, high: float) -> tuple[int, int]:
        if low < window[0]:
            high = min(high, window[0] - _CLEARANCE)
        else:
            low = max(low, window[1] + _CLEARANCE)
        span = axes.bins(low, high, _FLAT)
        return span.start // 2, len(span) // 2

    for ranges in (_NOISE_BANDS, (_NOISE_BANDS[0], (_DOWNFIELD[0], _NOISE_BANDS[1][1]))):
        bands = [band for band in (plain_bins(*limits) for limits in ranges) if band[1] >= _LEAST_NOISE_BINS / 2]
        if sum(count for _, count in bands) >= _LEAST_NOISE_BINS:
            return np.array(bands)
    half = int(_FLAT * axes.points / 2)
    return np.array([(-half, 2 * half)])


def recording_of(axes: Axes, options: FitOptions) -> Recording:
    cycles = np.fft.fftfreq(axes.points)
    ppm, ppm_per_band = axes.centre - cycles / axes.dwell / axes.frequency, 1 / axes.dwell / axes.frequency
    low = min(_NOISE_BANDS[0][1], options.window[0] - _CLEARANCE)
    high = max(_DOWNFIELD[0], options.window[1] + _CLEARANCE)
    inside = np.minimum(np.maximum(low - ppm, ppm - high) / ppm_per_band, 0.47 - np.abs(cycles))
    quiet = np.sin(np.pi / 2 * np.clip(inside / 0.08, 0, 1)) ** 2
    quiet *= quiet.sum() > max(0.08 * axes.points, 24)
    response = np.fft.fft(quiet) / axes.points
    return Recording(
        turn=twiddles(axes.points),
        double_turn=twiddles(2 * axes.points),
        quiet=quiet,
        response=np.stack([response.real, response.imag]),
        bands=_noise_bands(axes, options.window),
        early=round(_EARLY / axes.frequency / axes.dwell),
        noise=np.nan if options.noise is None else float(options.noise),
    )


def _template(spectrum: Array, first: int, count: int, reach: int) -> Array:
    """(3, bin): a spectrum less its running mean, as `sharpen` makes it, and the footprint of that."""
    values = spectrum.take(np.arange(first - reach, first + count + reach), mode="wrap")
    sharp = values[reach:-reach] - np.convolve(values, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
    sharp /= max(np.linalg.norm(sharp), 1e-300)
    power = np.convolve(np.abs(sharp) ** 2, np.hanning(min(2 * reach + 1, count)), "same")
    return np.stack([sharp.real, sharp.imag, np.sqrt(power / max(power.max(), 1e-300))])


def search_for(
    names: tuple[str, ...], signals: Array, bins: Array, middle: float, axes: Axes, options: FitOptions
) -> Search:
    """A template of the main singlets where the basis has them, and otherwise of all its metabolites."""
    echo, fixed = int(np.argmin(axes.echo_time)), dict(options.fixed)
    per_ppm, points = axes.frequency / axes.hertz_per_bin, signals.shape[-1]
    tau = axes.start[echo] + np.arange(points) / (2 * points * axes.hertz_per_bin)
    spectra = np.fft.fft(signals[echo] * np.exp(-np.pi * 0.04 * axes.frequency * np.abs(tau)), 2 * points)
    low, high = max(options.window[0], _SINGLET_RANGE[0]), min(options.window[1], _SINGLET_RANGE[1])
    weights = np.array([typical_concentration(name) * is_metabolite(name) for name in names])
    main = [any(name in (total, *SUMS[total]) for name in names) for total in ("tNAA", "tCr", "tCho")]
    singlets = sum(main) >= 2 and high - low >= 0.5
    if not singlets:
        (low, high), heights = options.window, np.abs(spectra).max(axis=1)
        chosen = np.array([is_metabolite(name) for name in names])
        weights = (chosen | ~chosen.any()) / np.where(heights > 0, heights, np.inf)
    span, reach = window_bins(axes, (low, high)), max(2, round(0.12 * per_ppm))
    most = min(round(options.max_shift * per_ppm), axes.points - 1)
    lags = np.array([round(-fixed["shift"] * per_ppm)]) if "shift" in fixed else np.arange(-most, most + 1)
    piece = max(1, round(_PIECE * per_ppm))
    slopes = np.arange(0.5, 2 * np.pi * axes.frequency * _LONGEST_DELAY, _SLOPE_STEP)
    sloping = singlets and not fixed.keys() & {"phase", "phase_slope"}
    return Search(
        template=_template(weights @ spectra, int(span.start - bins[0]), len(span), reach),
        first=span.start + int(lags[0]),
        lags=lags,
        reach=reach,
        piece=piece,
        places=axes.ppm(np.array(span[::piece]) + (piece - 1) / 2) - middle,
        slopes=np.concatenate([-slopes[::-1], slopes]) if sloping else np.zeros(0),
        echo=echo,
        phase=fixed.get("phase", np.nan),
        shift=-2 * np.pi * fixed.get("shift", np.nan) * axes.frequency,
    )
