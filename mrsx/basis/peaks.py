"""A basis of plain peaks."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx.basis.simulate import check_sampling
from mrsx.errors import input_error
from mrsx.schema.basis import make_basis
from mrsx.schema.cohort import WATER_PPM


def peak_basis(
    peaks: Mapping[str, ArrayLike],
    *,
    frequency: float,
    dwell: float,
    points: int,
    centre: float = WATER_PPM,
    linewidth: float = 0.0,
) -> xr.DataArray:
    """Signals that are sums of singlets. They are fitted as given, with no macromolecules added.

    Each value of `peaks` is a position in ppm, a list of positions, or a list of (ppm, area) pairs. An area is
    the first point of that singlet, and is 1 unless given. `linewidth` is a Lorentzian FWHM in Hz.

    >>> peak_basis({"tCho": 3.2, "tCr": [(3.03, 3), (3.92, 2)]}, frequency=123.2, dwell=5e-4, points=1024).shape
    (2, 1024)
    """
    check_sampling(frequency, dwell, points, linewidth)
    time, signals = np.arange(points) * dwell, []
    for name, value in peaks.items():
        lines = np.atleast_1d(np.asarray(value, float))
        if lines.shape[1:] not in ((), (2,)):
            raise input_error(name, f"{value!r} is not usable.", "Give ppm, or a list of (ppm, area).")
        ppm, area = lines.T if lines.ndim == 2 else (lines, np.ones(len(lines)))
        hertz = (centre - ppm) * frequency
        if not (np.abs(hertz) * dwell <= 0.5).all():
            cause = f"it lies outside the bandwidth, {centre:g} ± {0.5 / dwell / frequency:.2f} ppm."
            raise input_error(name, cause, "Give the centre of the scan, in ppm, as centre=.")
        signals.append(area @ np.exp(np.pi * (2j * hertz[:, None] - linewidth) * time))
    return make_basis(
        signals,
        list(peaks),
        dwell=dwell,
        frequency=frequency,
        centre=centre,
        source="peak basis",
        kind="peaks",
        linewidth=float(linewidth),
    )
