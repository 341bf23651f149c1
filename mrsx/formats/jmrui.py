"""jMRUI text files. Their signals are the complex conjugates of ours."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrsx import limits
from mrsx.errors import input_error, warn
from mrsx.formats.recording import BasisSignal, InMemory, Recording, narrow
from mrsx.text import PathLike, as_number, check_last_number, read_text

_BLOCK = re.compile(r"^[ \t]*+Signal[ \t]++(?:number:?[ \t]*+)?\d++[ \t]++out of[ \t]++(\d{1,9})[^\n]*+", re.I | re.M)
_COLUMNS = re.compile(r"^[ \t]*+sig\(real\)[^\n]*+", re.I | re.M)
_AGAIN = "Copy or export it again."


def _signal(block: str, points: int, path: PathLike) -> NDArray[np.complex128]:
    # jMRUI writes decimal commas under some locales, and never parts columns by commas.
    rows = [words for line in block.replace(",", ".").split("\n") if (words := line.split())]
    if len(rows) != points:
        cause = f"a signal has {len(rows)} rows, but PointsInDataset is {points}: it is truncated or damaged."
        raise input_error(path, cause, _AGAIN)
    try:
        table = np.array(rows, dtype=float)
    except ValueError:
        raise input_error(path, "a row of a signal is incomplete or not all numbers.", _AGAIN) from None
    if table.shape[1] not in (2, 4):
        raise input_error(path, f"its signals have {table.shape[1]} columns, not 2 or 4.", _AGAIN)
    return np.ascontiguousarray(table[:, :2]).view(complex)[:, 0].conj()


def _parse(path: PathLike) -> tuple[dict[str, str], NDArray[np.complex128]]:
    """The header, with lower-case keys, and the signals as (signal, time)."""
    text = read_text(path).replace("\xa0", " ")
    check_last_number(text, path)
    head, *rest = _BLOCK.split(text)
    counts, blocks = rest[::2], rest[1::2]
    if not blocks:
        head, *blocks = _COLUMNS.split(text, maxsplit=1)
    limits.within(path, "bytes of header", len(head), limits.HEADER_BYTES, least=0)
    pairs = (line.split(":", 1) for line in head.split("\n") if ":" in line)
    header = {key.strip().lower(): value.strip() for key, value in pairs}
    if not np.isfinite(stated := as_number(header.get("pointsindataset"))):
        raise input_error(path, "its header gives no PointsInDataset.", "Export it from jMRUI as text again.")
    points = limits.within(path, "points", int(stated), limits.POINTS, limits.LEAST_POINTS)
    expected = as_number(counts[0] if counts else header.get("datasetsinfile", 1))
    if len(blocks) != expected:
        cause = f"it holds {len(blocks)} of {expected:g} signals, so it is truncated or damaged."
        raise input_error(path, cause, _AGAIN)
    limits.within(path, "signals", len(blocks), limits.TRANSIENTS)
    return header, np.stack([_signal(block, points, path) for block in blocks])


def _axis(header: dict[str, str]) -> tuple[float, float]:
    """Dwell time in seconds and frequency in MHz."""
    return as_number(header.get("samplinginterval")) / 1e3, as_number(header.get("transmitterfrequency")) / 1e6


def _nucleus(header: dict[str, str]) -> str:
    """TypeOfNucleus is a code that writers fill differently, so the frequency per tesla decides."""
    field, frequency = as_number(header.get("magneticfield")), _axis(header)[1]
    for name, mhz_per_tesla in {"31P": 17.235, "23Na": 11.262, "13C": 10.708, "2H": 6.536}.items():
        if field > 0 and abs(frequency / field / mhz_per_tesla - 1) < (0.025 if name in ("23Na", "13C") else 0.06):
            return name
    named = header.get("typeofnucleus", "").upper()
    return named if re.fullmatch(r"\d{1,3}[A-Z]{1,2}", named) else "1H"


def read_jmrui(path: PathLike, *, as_transients: bool = False) -> Recording:
    """A file's signals as a row of voxels, or as the transients of one voxel. The file does not say which."""
    header, signals = _parse(path)
    count, points = signals.shape
    if count > 1 and not as_transients:
        warn(
            f"{path}: its {count} signals are taken as {count} voxels. "
            "If they are repeats of one voxel, pass as_transients=True (--as-transients)."
        )
    voxels, transients = (1, count) if as_transients else (count, 1)
    dwell, frequency = _axis(header)
    begin = as_number(header.get("begintime")) / 1e3
    return Recording(
        str(path),
        InMemory(narrow(signals).reshape(voxels, 1, transients, points)),
        points,
        grid=(voxels, 1, 1),
        transients=transients,
        dwell=dwell,
        frequency=frequency,
        nucleus=_nucleus(header),
        acquisition_start=np.array([begin if np.isfinite(begin) else 0.0]),
    )


def basis_signals(path: PathLike) -> list[BasisSignal]:
    """One signal takes the file's name, and several take theirs from SignalNames."""
    header, signals = _parse(path)
    names = [Path(path).stem]
    if len(signals) > 1:
        listed = (name.strip() for name in header.get("signalnames", "").split(";"))
        names = [re.sub(r"\.(txt|mrui)$", "", name, flags=re.IGNORECASE) for name in listed if name]
    if len(names) != len(signals):
        cause = f"it holds {len(signals)} signals, but SignalNames names {len(names)}."
        raise input_error(path, cause, "List the names there, with semicolons between them.")
    return [BasisSignal(name, signal, *_axis(header)) for name, signal in zip(names, signals, strict=True)]
