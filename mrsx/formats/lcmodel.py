"""LCModel's .BASIS, .RAW and .H2O files."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mrsx import limits
from mrsx.errors import input_error
from mrsx.formats.namelist import Namelist, layout, namelists, read_numbers
from mrsx.formats.recording import BasisSignal, InMemory, Recording, narrow
from mrsx.schema.cohort import WATER_PPM, dwell_of
from mrsx.text import PathLike, check_last_number, read_text

_AGAIN = "Copy or export it again."
_NO_SEQPAR = Namelist("SEQPAR", {}, "")
_LEAST_LINEWIDTH = 1.5  # Hz
_NAME_LENGTH = 6  # what LCModel keeps of METABO


def _scale(group: Namelist, path: PathLike) -> float:
    tramp, volume, conc = (group.number(key, path, 1.0) for key in ("TRAMP", "VOLUME", "CONC"))
    if min(tramp, volume, conc) <= 0:
        raise input_error(path, "TRAMP, VOLUME or CONC is not positive.", "Set it to 1 if it is unknown.")
    return tramp / volume / conc


def _echo_time(seqpar: Namelist, path: PathLike) -> float:
    """Seconds. ECHOT is in ms, though some writers put seconds; no echo comes as early as 0.5 ms."""
    value = seqpar.number("ECHOT", path)
    return np.nan if not value > 0 else value if value < 0.5 else value / 1000


def _spectrum(group: Namelist, name: str, points: int, fortran_format: str, path: PathLike) -> NDArray:
    values = read_numbers(group.body, fortran_format, path)
    per_line = layout(fortran_format)[0] or 1
    # Fortran reads the blanks of a short last line as zeros, but does not forgive a missing line.
    if values.size > 2 * points or -(-values.size // per_line) < -(-2 * points // per_line):
        cause = f"{name} has {values.size // 2} points, but NDATAB is {points}: it is truncated or damaged."
        raise input_error(path, cause, _AGAIN)
    return np.pad(values, (0, 2 * points - values.size)).view(complex)


def _axis(basis1: Namelist, path: PathLike) -> tuple[float, int]:
    dwell, points = basis1.number("BADELT", path), basis1.number("NDATAB", path)
    if dwell < 0:
        cause = "it is encrypted (BADELT is negative), and only LCModel can read it."
        raise input_error(path, cause, "Use an unencrypted basis, or simulate one with `mrsx basis`.")
    if np.isnan([dwell, points]).any():
        raise input_error(path, "its $BASIS1 block lacks BADELT or NDATAB.", _AGAIN)
    return dwell, limits.within(path, "points", int(points), limits.POINTS, limits.LEAST_POINTS)


def basis_signals(path: PathLike) -> Iterator[BasisSignal]:
    """The time-domain signals of a .BASIS file, scaled and shifted as LCModel does."""
    text = read_text(path)
    check_last_number(text, path)
    headers, group = {"SEQPAR": _NO_SEQPAR}, _NO_SEQPAR
    for group in namelists(text, path):
        headers[group.name] = group
        if group.name != "BASIS":
            continue
        if "BASIS1" not in headers:
            raise input_error(path, "it has no $BASIS1 block before its first signal.", _AGAIN)
        dwell, points = _axis(headers["BASIS1"], path)
        if not (name := group.entries.get("METABO") or group.entries.get("ID")):
            raise input_error(path, "one of its signals has no name.", "Give each $BASIS block a METABO.")
        spectrum = _spectrum(group, name, points, headers["BASIS1"].entries.get("FMTBAS", ""), path)
        with np.errstate(all="ignore"):
            spectrum = np.roll(spectrum, -int(group.number("ISHIFT", path, 0)) % points) * _scale(group, path)
            signal = np.fft.ifft(spectrum)
        seqpar = headers["SEQPAR"]
        yield BasisSignal(name, signal, dwell, seqpar.number("HZPPPM", path), _echo_time(seqpar, path))
    if group.name != "BASIS":
        raise input_error(path, f"it ends after a ${group.name[:20]} block, so it is truncated.", _AGAIN)


def _restarts(signal: NDArray) -> int:
    """The length of each signal if several follow one another, else 0. A .RAW file does not record it."""
    power = np.abs(signal) ** 2
    for length in (n for n in range(256, signal.size // 2 + 1, 64) if signal.size % n == 0):
        rows = power.reshape(-1, length)
        jumps = rows[1:, :8].mean(axis=1) > 20 * rows[:-1, -32:].mean(axis=1)
        if jumps.sum() >= max(1, len(jumps) // 8):
            return length
    return 0


def read_raw(path: PathLike) -> Recording:
    """A .RAW or .H2O file of one signal."""
    text = read_text(path)
    check_last_number(text, path)
    groups = list(namelists(text, path))
    blocks = [group for group in groups if group.name == "NMID"]
    if len(blocks) != 1:
        cause = f"it has {len(blocks)} $NMID blocks, and a .RAW file has one."
        raise input_error(path, cause, "Give one spectrum in each file.")
    nmid, seqpar = blocks[0], next((group for group in groups if group.name == "SEQPAR"), _NO_SEQPAR)
    if nmid.flag("SEQACQ"):
        cause = "its points were sampled in turn, not in quadrature (SEQACQ), which mrsx cannot read."
        raise input_error(path, cause, "Convert the scanner's file with spec2nii.")
    values = read_numbers(groups[-1].body, nmid.entries.get("FMTDAT", ""), path)
    stated = seqpar.number("NUMBEROFPOINTS", path, seqpar.number("NUNFIL", path))
    if values.size % 2 or values.size < 2 * stated:
        raise input_error(path, f"it ends after {values.size} values, so it is truncated.", _AGAIN)
    with np.errstate(all="ignore"):
        signal = values.view(complex) * _scale(nmid, path)
        points = limits.within(path, "points", signal.size, limits.POINTS, limits.LEAST_POINTS)
        length = _restarts(signal)
    if length:
        cause = f"it holds several signals in a row (the decay starts again after a multiple of {length} points)."
        raise input_error(path, cause, "Give one voxel in each file, or convert the scan to NIfTI-MRS.")
    frequency = seqpar.number("HZPPPM", path)
    return Recording(
        str(path),
        InMemory(narrow(signal.conj() if nmid.flag("BRUKER") else signal).reshape(1, 1, 1, -1)),
        points,
        dwell=seqpar.number("DWELLTIME", path, seqpar.number("DELTAT", path)),
        frequency=frequency if frequency > 0 else np.nan,
        sequence=seqpar.entries.get("SEQ", ""),
        stated_scale={key: nmid.number(key, path) for key in ("TRAMP", "VOLUME") if nmid.entries.get(key)},
        echo_time=np.array([_echo_time(seqpar, path)]),
    )


def _quoted(text: str) -> str:
    return "'" + "".join(c if c.isascii() and c.isprintable() else "_" for c in text).replace("'", "''") + "'"


def basis_text(basis: xr.DataArray) -> str:
    """A .BASIS file of a basis (metabolite, time)."""
    names = [str(n) for n in basis["metabolite"].values]
    time = basis["time"].values
    frequency = float(basis["frequency"])
    if long := [name for name in names if len(name) > _NAME_LENGTH]:
        raise input_error("basis", f"LCModel cuts {long[0]} to {_NAME_LENGTH} characters.", "Give it a shorter name.")
    signals = basis.transpose("metabolite", "time").values
    # LCModel takes bin 0 for 4.65 ppm, and cuts the signals short, so they must have decayed.
    added = _LEAST_LINEWIDTH if basis.attrs.get("linewidth") == 0 else 0.0
    signals = signals * np.exp(np.pi * time * (2j * (WATER_PPM - float(basis["centre"])) * frequency - added))
    echo_time = float(basis.coords.get("echo_time", np.nan))
    width = added or basis.attrs.get("linewidth", _LEAST_LINEWIDTH)
    lines = [" $SEQPAR", f" FWHMBA = {width / frequency:.6f},", f" HZPPPM = {frequency:.6f},"]
    lines += [
        f" ECHOT = {echo_time * 1e3 if echo_time >= 0 else -1:.3f},",
        f" SEQ = {_quoted(str(basis.attrs.get('sequence', '')).upper()[:5])}",
        " $END",
    ]
    lines += [
        " $BASIS1",
        " IDBASI = 'mrsx',",
        " FMTBAS = '(4E16.7)',",
        f" BADELT = {dwell_of(basis):.9E},",
        f" NDATAB = {len(time)}",
        " $END",
    ]
    for name, spectrum in zip(names, np.fft.fft(signals), strict=True):
        lines += [
            " $BASIS",
            f" ID = {_quoted(name)},",
            f" METABO = {_quoted(name)},",
            " CONC = 1.,",
            " TRAMP = 1.,",
            " VOLUME = 1.,",
            " ISHIFT = 0",
            " $END",
        ]
        values = [f"{value:16.7E}" for value in np.ascontiguousarray(spectrum).view(float)]
        lines += ["".join(values[n : n + 4]) for n in range(0, len(values), 4)]
    return "\n".join(lines) + "\n"
