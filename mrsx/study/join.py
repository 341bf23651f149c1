"""Put opened scans side by side in one lazy Dataset, with one task for each chunk."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from mrsx.errors import InputError, input_error, name_some, warn
from mrsx.formats.recording import Indices, Recording, Signals, narrow
from mrsx.schema.cohort import COHORT, validate
from mrsx.schema.core import CHUNK_BYTES, VOXEL, describe
from mrsx.schema.names import is_reserved
from mrsx.study.scan import OpenScan
from mrsx.study.signal_checks import check_reference, check_scan

_SAME_DWELL = 1e-5
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]\d+)?([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = ("", "n/a", "na", "nan", "-")


def _narrowed(signals: Signals, dwell: float, target: float, points: int) -> Signals:
    """Keep the first `points * target` seconds and the middle of the spectrum. White noise stays white."""
    if abs(dwell / target - 1) < _SAME_DWELL:
        return signals[..., :points]
    count = round(points * target / dwell)
    kept = np.fft.fftfreq(points, 1 / points).round().astype(int)
    return narrow(np.fft.ifft(np.fft.fft(signals, count)[..., kept]) * (points / count))


def _interpolated(signals: Signals, dwell: float, target: float, points: int) -> Signals:
    """A reference on the scan's time axis, and zero past its own end. Water is smooth, so a spline serves."""
    if abs(dwell / target - 1) < _SAME_DWELL:
        return np.pad(signals[..., :points], [(0, 0), (0, 0), (0, max(0, points - signals.shape[-1]))])
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(np.arange(signals.shape[-1]) * dwell, np.nan_to_num(signals), axis=-1, extrapolate=False)
    return np.nan_to_num(spline(np.arange(points) * target))


def _mean_reference(signals: Signals, recording: Recording) -> Signals:
    """The mean of the transients at the shortest echo time, each turned to the phase of the strongest."""
    times = np.nan_to_num(np.broadcast_to(recording.echo_time, recording.transients))
    signals = signals[:, :, times == times.min()]
    start = signals[..., :32].astype(complex)
    power = (np.abs(start) ** 2).sum(axis=(1, 3))
    strongest = start[np.arange(len(start)), :, power.argmax(axis=1)]
    turn = np.exp(-1j * np.angle(np.einsum("vcat,vct->va", start, strongest.conj())))
    # Some scanners pad a reference with transients of zeros.
    return np.einsum("vcat,va->vct", signals, turn) / np.maximum((power != 0).sum(axis=1), 1)[:, None, None]


@dataclass(frozen=True)
class _Part:
    """One variable of one scan."""

    recording: Recording | None
    voxels: Indices
    conjugate: bool
    dwell: float
    forgiving: bool

    @np.errstate(invalid="ignore", over="ignore")
    def read(self, start: int, shape: tuple[int, ...]) -> Signals:
        out, recording = np.full(shape, np.nan, np.complex64), self.recording
        if recording is None or start >= len(self.voxels):
            return out
        try:
            signals = recording.values.read(self.voxels, slice(start, start + shape[1]))
        except InputError as error:
            if not self.forgiving:
                raise
            warn(f"{error} Its values are NaN.")
            return out
        signals = signals.conj() if self.conjugate else signals
        if len(shape) == 5:
            check_scan(signals, recording)
            signals = _narrowed(signals, recording.dwell, self.dwell, shape[-1])
        else:
            check_reference(signals, recording)
            mean = recording.gain * _mean_reference(signals, recording)
            signals = _interpolated(mean, recording.dwell, self.dwell, shape[-1])
        out[0][tuple(map(slice, signals.shape))] = signals
        return out


@dataclass(frozen=True)
class _Cohort:
    scans: Sequence[OpenScan]
    dwell: float
    points: int

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        each = [(len(scan.voxels), scan.fid.coils, scan.fid.transients) for scan in self.scans]
        voxels, coils, transients = np.max(each, axis=0).tolist()
        return voxels, coils, transients

    def signals(self, name: str) -> xr.Variable:
        voxels, coils, transients = self.sizes
        largest = max(r.voxel_bytes for scan in self.scans for r in (scan.fid, *scan.references.values()))
        run = max(1, int(CHUNK_BYTES // max(largest, 8 * coils * transients * self.points)))
        runs = tuple(min(run, voxels - start) for start in range(0, voxels, run))
        rest = (coils, transients, self.points) if name == "fid" else (coils, self.points)
        parts = [
            _Part(
                s.fid if name == "fid" else s.references.get(name),
                s.voxels,
                s.scan.conjugate,
                self.dwell,
                len(self.scans) > 1,
            )
            for s in self.scans
        ]
        key = f"read-{name}-{tokenize(parts, runs, rest)}"
        graph = {
            (key, s, r, *[0] * len(rest)): (part.read, r * run, (1, size, *rest))
            for s, part in enumerate(parts)
            for r, size in enumerate(runs)
        }
        values = dask.array.Array(graph, key, ((1,) * len(parts), runs, *((n,) for n in rest)), np.complex64)
        variable = xr.Variable(COHORT[name].dims, values)
        return variable.isel(coil=0) if coils == 1 else variable


def padded(rows: Sequence[Any], length: int, fill: Any) -> np.ndarray:
    out = np.full((len(rows), length), fill)
    for row, values in zip(out, rows, strict=True):
        row[: len(values)] = values
    return out


def geometry(scans: Sequence[tuple[Indices, Any, Any]]) -> dict[str, Any]:
    """The coordinates i, j, k, grid and affine, from each scan's (flat voxels, grid, affine)."""
    places = [np.unravel_index(voxels, grid) for voxels, grid, _ in scans]
    most = max(len(voxels) for voxels, _, _ in scans)
    values = {name: padded([place[n] for place in places], most, -1) for n, name in enumerate("ijk")}
    values["grid"] = np.array([grid for _, grid, _ in scans])
    values["affine"] = np.array([np.full((4, 4), np.nan) if affine is None else affine for *_, affine in scans])
    return {name: (COHORT[name].dims, value) for name, value in values.items()}


def tissue_variables(tissues: Sequence[Any], voxels: int) -> dict[str, Any]:
    names = dict.fromkeys(name for tissue in tissues for name in tissue)
    return {name: (VOXEL, padded([t.get(name, []) for t in tissues], voxels, np.nan)) for name in names}


def _column_values(column: str, cells: list[str]) -> np.ndarray:
    """Numbers if all its cells are numbers, and otherwise the text as typed."""
    known = [cell for cell in cells if cell.lower() not in _MISSING]
    texts = [cell for cell in known if not _NUMBER.fullmatch(cell)]
    if known and not texts:
        commas = [cell for cell in known if "," in cell]
        if commas and all(_THOUSANDS.fullmatch(cell) for cell in commas):
            warn(f"In the column {column!r}, {commas[0]} is read with a decimal comma. Write thousands without one.")
        return np.array(["nan" if cell.lower() in _MISSING else cell.replace(",", ".") for cell in cells], float)
    if 0 < 2 * len(texts) <= len(known):
        warn(f"The column {column!r} stays text, because {texts[0]!r:.40} is not a plain number.")
    return np.array(["" if cell.lower() == "n/a" else cell for cell in cells], object)


def column_coordinates(rows: Sequence[Any], subjects: Sequence[str]) -> dict[str, Any]:
    """A coordinate for each column."""
    coords: dict[str, Any] = {}
    for column in dict.fromkeys(name for row in rows for name in row):
        cells, name = [row.get(column, "") for row in rows], re.sub(r"[/\\\0]|^[._]+", "-", column)
        if column == "participant":
            coords[name] = "subject", np.array([c or s for c, s in zip(cells, subjects, strict=True)], object)
            continue
        while is_reserved(name) or name in coords:
            name = f"subject_{name}"
        if name != column:
            warn(f"The column {column!r} is renamed {name!r}, because mrsx cannot use that name for it.")
        coords[name] = "subject", _column_values(column, cells)
    return coords


def _unusual(fids: Sequence[Recording], waters: Sequence[Recording | None]) -> dict[str, Any]:
    """The coordinates that a cohort has only if some scan records them."""
    values: dict[str, Any] = {
        "excitation_flip_angle": [fid.flip_angle for fid in fids],
        "inversion_time": [fid.inversion_time for fid in fids],
        "water_excitation_flip_angle": [water.flip_angle if water else np.nan for water in waters],
        "water_inversion_time": [water.inversion_time if water else np.nan for water in waters],
        "water_mixing_time": [water.mixing_time if water else np.nan for water in waters],
    }
    values = {name: column for name, column in values.items() if np.isfinite(column).any()}
    if any(fid.processing for fid in fids):
        values["processing_applied"] = np.array([";".join(fid.processing) for fid in fids], object)
    return values


def _coordinates(scans: Sequence[OpenScan], transients: int) -> dict[str, Any]:
    fids, waters = [scan.fid for scan in scans], [scan.references.get("water") for scan in scans]
    plain = ("frequency", "centre", "repetition_time", "mixing_time", "cycle_length")
    values: dict[str, Any] = {name: [getattr(fid, name) for fid in fids] for name in plain}
    values["n_acquisitions"] = [fid.transients for fid in fids]
    values["nucleus"] = np.full(len(fids), "1H", object)
    values["sequence"] = np.array([fid.sequence for fid in fids], object)
    values["subject"] = np.array([scan.scan.subject for scan in scans], object)
    for name in ("echo_time", "acquisition_start"):
        values[name] = padded([np.broadcast_to(getattr(f, name), f.transients) for f in fids], transients, np.nan)
    if any(waters):
        values["water_echo_time"] = [water.echo_time.min() if water else np.nan for water in waters]
        values["water_repetition_time"] = [water.repetition_time if water else np.nan for water in waters]
    values |= _unusual(fids, waters)
    if any(fid.excited_box is not None for fid in fids):
        unknown = np.full((4, 4), np.nan)
        values["excited_box"] = [unknown if fid.excited_box is None else fid.excited_box for fid in fids]
    coords = {name: (COHORT[name].dims, value) for name, value in values.items()}
    return coords | geometry([(scan.voxels, scan.fid.grid, scan.fid.affine) for scan in scans])


def _common_axis(scans: Sequence[OpenScan], crop: bool) -> tuple[float, int]:
    dwells, points = np.array([(scan.fid.dwell, scan.fid.points) for scan in scans]).T
    other = (np.abs(dwells / dwells[0] - 1) > _SAME_DWELL) | (points != points[0])
    if not other.any():
        return dwells[0], int(points[0])
    if not crop:
        n, names = (other.argmax(), name_some(scan.scan.file for scan, o in zip(scans, other, strict=True) if o))
        cause = (
            f"{points[n]:.0f} points at a dwell time of {dwells[n]:g} s, "
            f"but {scans[0].scan.file} has {points[0]:.0f} at {dwells[0]:g} s."
        )
        raise input_error(
            names, cause, "Pass crop=True (--crop) to cut all to the shortest duration and the narrowest bandwidth."
        )
    return dwells.max(), int((dwells * points).min() / dwells.max() + 1e-3)


def join_scans(scans: Sequence[OpenScan], *, crop: bool = False, columns: bool = True) -> xr.Dataset:
    cohort = _Cohort(scans, *_common_axis(scans, crop))
    names = ["fid", *(name for name in ("water", "ecc") if any(name in scan.references for scan in scans))]
    data = {name: cohort.signals(name) for name in names}
    data |= tissue_variables([scan.tissue for scan in scans], cohort.sizes[0])
    coords = _coordinates(scans, cohort.sizes[2]) | {"time": np.arange(cohort.points) * cohort.dwell}
    if columns:
        coords |= column_coordinates([scan.scan.columns for scan in scans], [scan.scan.subject for scan in scans])
    psf = scans[0].scan.psf  # an option, and so the same for all
    attrs = {} if psf is None else {"psf": str(psf)}
    return validate(describe(xr.Dataset(data, coords, attrs), COHORT))
