"""Whether a signal's water was suppressed, judged by how far it stands above creatine and choline."""

from typing import NamedTuple

import numpy as np

from mrsx.kernels.jit import Array

_SECONDS = 0.15  # of the signal that is looked at
_WATER_REACH = 0.5  # ppm either side of 4.65
_SINGLETS = (1.35, 1.75)  # ppm from water to choline and creatine
_ONE_SIDED = 3.0
# Unsuppressed brain water stands 900 to 1,600 times above that band at short echo times, in the public scans.
_SUPPRESSED_BELOW = 400.0
_UNSUPPRESSED_ABOVE = 600.0
_WATER_FADES = 11.0  # 1/s: 1/T2 of water less that of creatine at 7 T, where the difference is largest


class Heights(NamedTuple):
    water: float
    singlets: float
    mirrored: float  # in the same band on the other side of water, which holds only noise and water's sidebands


def _heights(signal: Array, dwell: float, frequency: float, centre: float) -> Heights | None:
    count = min(len(signal), max(16, round(_SECONDS / dwell)))
    if not np.isfinite(signal[:count]).all():
        return None
    # A window that starts from zero takes away water's tail, which would hide the singlets.
    window = np.sin(np.pi * np.arange(count) / count) ** 2
    spectrum = np.abs(np.fft.fft(signal[:count] * window, 2 * count))
    ppm = centre - np.fft.fftfreq(2 * count, dwell) / frequency
    peak = np.where(np.abs(ppm - 4.65) < _WATER_REACH, spectrum, 0).argmax()
    sides = [(away > _SINGLETS[0]) & (away < _SINGLETS[1]) for away in (ppm[peak] - ppm, ppm - ppm[peak])]
    if not all(side.any() for side in sides):
        return None
    return Heights(float(spectrum[peak]), *(float(spectrum[side].max()) for side in sides))


def is_suppressed(signal: Array, dwell: float, frequency: float, centre: float, echo_time: float) -> bool:
    """True if metabolites show, and water is several times too small beside them. Seconds, MHz and ppm."""
    heights = _heights(signal, dwell, frequency, centre)
    if heights is None or not heights.singlets > _ONE_SIDED * heights.mirrored:
        return False
    limit = _SUPPRESSED_BELOW * np.exp(-_WATER_FADES * np.nan_to_num(echo_time, nan=0.035))
    return bool(heights.water < limit * heights.singlets)


def is_unsuppressed(signal: Array, dwell: float, frequency: float, centre: float) -> bool:
    """True if water is as tall as in a water reference. Noise can make both this and `is_suppressed` False."""
    heights = _heights(signal, dwell, frequency, centre)
    return heights is not None and heights.water > _UNSUPPRESSED_ABOVE * heights.singlets
