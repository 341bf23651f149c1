"""What the singlets of a basis say of it: how far off it lies, its own linewidth, and its scale."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.names import canonical
from mrsx.schema.cohort import WATER_PPM, dwell_of

# Three protons each (Govindaraju et al., NMR Biomed 2000, 13:129).
_SINGLETS = {"Cr": 3.027, "tCr": 3.028, "PCr": 3.029, "NAA": 2.008, "tNAA": 2.008}
_REACH = 0.15  # ppm
_PROBE = 0.03  # ppm of Lorentzian broadening, which makes a basis that has not decayed fit like any other


@dataclass(frozen=True)
class Singlet:
    offset: float = 0.0  # ppm: where it lies, less where it belongs
    lorentz: float = 0.0  # 1/s
    gauss: float = 0.0  # 1/s^2
    per_proton: float = np.nan
    phase: float = 0.0


@dataclass(frozen=True, eq=False)
class Signals:
    """A basis as plain arrays. Two are equal when their digests are, so that plans can be cached."""

    values: Array  # (echo, signal, time)
    names: tuple[str, ...]
    dwell: float
    frequency: float
    centre: float
    echo_time: tuple[float, ...]
    start: tuple[float, ...]
    kind: str
    source: str
    singlet: Singlet

    @cached_property
    def digest(self) -> str:
        facts = (self.names, self.dwell, self.frequency, self.centre, self.echo_time, self.start, self.kind)
        return hashlib.sha256(self.values.tobytes() + repr(facts).encode()).hexdigest()[:16]

    def starts_at_top(self, rather_than: float) -> bool:
        """Whether the phase between NAA and creatine fits a start at the echo top better than one that much later."""
        singlets = {}
        for name, ppm in _SINGLETS.items():
            if name in self.names:
                signal = self.values[0, self.names.index(name)]
                singlets[name.endswith("NAA")] = ppm, _fit_singlet(signal, self.dwell, self.frequency, self.centre, ppm)
        (naa_ppm, naa), (creatine_ppm, creatine) = (singlets.get(which, (0.0, None)) for which in (True, False))
        if naa is None or creatine is None:
            return False
        delayed = 2 * np.pi * (creatine_ppm - naa_ppm) * self.frequency * rather_than
        return bool(np.cos(naa.phase - creatine.phase) > np.cos(naa.phase - creatine.phase - delayed))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signals) and self.digest == other.digest


@lru_cache(maxsize=8)
def _fit_singlet(packed: bytes, dwell: float, frequency: float, centre: float, ppm: float) -> Singlet | None:
    """One Voigt line and a straight background, over the bins near the tallest peak about `ppm`."""
    from scipy.optimize import least_squares

    signal = np.frombuffer(packed, complex)
    probe = np.pi * _PROBE * frequency
    time = np.arange(min(len(signal), int(12 / probe / dwell) + 16)) * dwell
    hertz = np.fft.fftfreq(2 * len(time), dwell)
    spectrum = np.fft.fft(signal[: len(time)] * np.exp(-probe * time), len(hertz))
    near = np.abs(hertz - (centre - ppm) * frequency) < _REACH * frequency
    if near.sum() < 8 or (top := np.abs(spectrum[near]).max()) < 0.4 * np.abs(spectrum).max() or top == 0:
        return None
    peak = hertz[near][np.abs(spectrum[near]).argmax()]
    near = np.abs(hertz - peak) < _REACH * frequency
    target, background = spectrum[near] / top, np.vander(hertz[near] - peak, 2)

    def solve(p: Array) -> tuple[Array, complex]:
        line = np.exp((2j * np.pi * (peak + p[0]) - probe - p[1]) * time - 10 * p[2] * time**2)
        design = np.column_stack([np.fft.fft(line, len(hertz))[near], background])
        weights = np.linalg.lstsq(design, target)[0]
        return (design @ weights - target).view(float), weights[0] * top

    p = least_squares(lambda p: solve(p)[0], [0.0, 2.0, 0.0], method="lm").x
    amplitude, offset = solve(p)[1], centre - (peak + p[0]) / frequency - ppm
    return Singlet(offset, max(p[1], 0.0), max(10 * p[2], 0.0), abs(amplitude) / 3, float(np.angle(amplitude)))


def _with_whole_first_point(values: Array) -> Array:
    """A first point that was halved already shows as a spectrum that sinks below zero between the peaks."""
    first = values[..., 0]
    floor = np.median((np.fft.fft(values) * first.conj()[..., None]).real, axis=-1)
    if floor.sum() < 0.25 * (np.abs(first) ** 2).sum():
        return np.concatenate([2 * values[..., :1], values[..., 1:]], axis=-1)
    return values


def unpack(basis: xr.DataArray) -> Signals:
    """Check a basis, and measure it on the creatine methyl singlet, or else on that of NAA."""
    fix = "Make it with mrsx.read_basis, simulate_basis or peak_basis."
    if not isinstance(basis, xr.DataArray) or not {"metabolite", "time", "frequency"} <= set(basis.coords):
        raise input_error("basis", "it is not a DataArray with metabolite, time and frequency.", fix)
    source, kind = str(basis.attrs.get("source", "basis")), str(basis.attrs.get("kind", "file"))
    if "metabolite" not in basis.dims:
        basis = basis.expand_dims("metabolite")
    if not set(basis.dims) <= {"echo_time", "metabolite", "time"} or not basis.size:
        raise input_error(source, f"it has the sizes {dict(basis.sizes)}.", fix)
    values = np.array(basis.transpose(..., "metabolite", "time").values, complex, ndmin=3, order="C")
    names = tuple(canonical(str(name)) for name in basis["metabolite"].values)
    if not np.isfinite(values).all() or len(set(names)) < len(names):
        raise input_error(source, "it holds NaN or infinite values, or one name twice.", fix)
    echo_time, start = (
        tuple(np.broadcast_to(basis.coords.get(name, np.nan), len(values)).astype(float).tolist())
        for name in ("echo_time", "acquisition_start")
    )
    dwell, frequency = dwell_of(basis), float(basis["frequency"])
    centre = float(basis.coords.get("centre", WATER_PPM))
    if kind == "file":
        values = _with_whole_first_point(values)
    top = int(np.ceil(max(0.0, -np.nan_to_num(start[0])) / dwell))
    found = (
        _fit_singlet(values[0, names.index(name), top:].tobytes(), dwell, frequency, centre, ppm)
        for name, ppm in _SINGLETS.items()
        if name in names and kind != "peaks"
    )
    singlet = next(filter(None, found), None) or Singlet(lorentz=np.pi * basis.attrs.get("linewidth", 0.0))
    if kind != "file" or np.nan_to_num(start[0]) != 0:
        singlet = Singlet(0.0, singlet.lorentz, singlet.gauss, singlet.per_proton)
    return Signals(values, names, dwell, frequency, centre, echo_time, start, kind, source, singlet)
