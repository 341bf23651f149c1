"""A basis: a complex DataArray (metabolite, time), or (echo_time, metabolite, time) for several echoes.

Its coordinates are `metabolite`, `time`, `frequency`, `centre`, `echo_time` and `acquisition_start`; the last
two are NaN where unknown. The first point has its full value, unless the file that it came from halved it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mrsx.errors import input_error
from mrsx.names import canonical
from mrsx.schema.cohort import WATER_PPM


def make_basis(
    signals: ArrayLike,
    names: Sequence[str],
    *,
    dwell: float,
    frequency: float,
    centre: float = WATER_PPM,
    echo_time: ArrayLike = np.nan,
    acquisition_start: ArrayLike = np.nan,
    source: str = "basis",
    **attrs: Any,
) -> xr.DataArray:
    """Label and check basis signals.

    `source` names the basis in messages. The fitter reads two further attributes:
    ``kind`` ("file", "simulated" or "peaks"; peaks are fitted as given, with no referencing and no added
    macromolecules), and ``linewidth`` (the Lorentzian FWHM in Hz that the signals carry, where it is known).
    """
    values = np.asarray(signals, dtype=np.complex128)
    labels = [canonical(str(name)) for name in names]
    if twice := sorted({label for label in labels if labels.count(label) > 1}):
        raise input_error(source, f"it holds {', '.join(twice)} more than once.", "Rename or remove the copies.")
    if not labels or not np.isfinite(values).all():
        raise input_error(source, "it is empty or holds NaN or infinite values.", "Make the basis again.")
    if not 0 < dwell < 0.1 or not 0 < frequency < 2000:
        cause = f"a dwell time of {dwell:g} s at {frequency:g} MHz is not possible."
        raise input_error(source, cause, "Give the dwell time in seconds and the frequency in MHz.")
    echo_dims = ("echo_time",) if values.ndim == 3 else ()
    coords = {
        "metabolite": np.array(labels, dtype=object),
        "time": np.arange(values.shape[-1]) * dwell,
        "frequency": float(frequency),
        "centre": float(centre),
        "echo_time": (echo_dims, np.asarray(echo_time, float)),
        "acquisition_start": (echo_dims, np.full(values.shape[:-2], acquisition_start, float)),
    }
    dims = (*echo_dims, "metabolite", "time")
    return xr.DataArray(values, coords, dims, "basis", {"kind": "file", "source": source, **attrs})
