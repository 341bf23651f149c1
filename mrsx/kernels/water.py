"""What is read off an unsuppressed water signal: its size, and the phase that eddy currents gave it."""

import numpy as np

from mrsx.kernels.jit import Array

_LEAST_SNR = 10.0  # of one point
_FILTER_SETTLES = 1e-3  # s
_LONGEST_FIT = 0.03  # s


def _noise(water: Array) -> float:
    """SD of one channel, from second differences of the last quarter that is not padding."""
    known = water[: np.flatnonzero(water)[-1] + 1]
    return (
        float(np.median(np.abs(np.diff(known[-max(8, len(known) // 4) :], 2))) / np.sqrt(6 * np.log(4)))
        if len(known) > 8
        else np.inf
    )


def is_signal(water: Array) -> bool:
    return bool(np.isfinite(water).all() and water.any() and np.abs(water[:-2]).max() > _LEAST_SNR * _noise(water))


def water_amplitude(water: Array, dwell: float, start: float) -> float:
    """The magnitude at the echo top, by a Voigt decay through the early points; NaN if there is no signal.

    The first point is not used: files halve it, and receivers' filters distort it.
    """
    if not is_signal(water):
        return np.nan
    size = np.abs(water).astype(float)
    top = int(size.argmax()) if start < 0 else 0
    first = top + max(1, round(_FILTER_SETTLES / dwell))
    last = first + max(4, round(_LONGEST_FIT / dwell))
    fallen = np.flatnonzero(size[first:last] < 0.6 * size[first : first + 3].max(initial=0))
    points = np.arange(first, min(first + max(4, fallen[0]) if len(fallen) else last, len(size)))
    if len(points) < 4 or not size[points].all():
        return np.nan
    tau = (points - top) * dwell + max(start, 0.0)
    return float(np.exp(np.linalg.lstsq(np.vander(tau / tau[-1], 3), np.log(size[points]))[0][-1]))


def eddy_phase(water: Array) -> tuple[Array, float] | None:
    """The water's phase less a straight line (Klose, Magn Reson Med 1990, 14:26), and its weighted RMS.

    From where the water sinks into the noise, or passes through a null, the phase is held.
    """
    if not is_signal(water):
        return None
    size, time = np.abs(water).astype(float), np.arange(len(water))
    faint = (size < max(_LEAST_SNR / 2 * _noise(water), 0.01 * size.max())) & (time > size.argmax())
    count = int(faint.argmax()) if faint.any() else len(water)
    if count < 8:
        return None
    phase, weight = np.unwrap(np.angle(water[:count]).astype(float)), size[:count] / size.max()
    line = np.vander(time[:count], 2)
    phase -= line @ np.linalg.lstsq(line * weight[:, None], phase * weight)[0]
    return np.pad(phase, (0, len(water) - count), "edge"), float(np.sqrt(np.average(phase**2, weights=weight**2)))
