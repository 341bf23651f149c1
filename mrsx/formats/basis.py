"""Read a basis from any format, and write one for LCModel."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from mrsx import limits
from mrsx.errors import input_error, warn
from mrsx.formats import fsl, jmrui, lcmodel, matlab
from mrsx.formats.filenames import written
from mrsx.formats.kinds import Kind, kind_of
from mrsx.formats.recording import BasisSignal
from mrsx.names import canonical
from mrsx.schema.basis import make_basis
from mrsx.text import PathLike, reading

_READERS: dict[Kind, Callable[[PathLike], Iterable[BasisSignal]]] = {
    Kind.BASIS: lcmodel.basis_signals,
    Kind.JMRUI: jmrui.basis_signals,
    Kind.JSON: fsl.basis_signals,
    Kind.MATLAB: matlab.basis_signals,
}
_FORMATS = "Give an LCModel .BASIS file, an Osprey .mat file, or a folder of FSL-MRS JSON or jMRUI text files."


def _folder_signals(folder: Path) -> Iterator[BasisSignal]:
    with reading(folder):
        files = sorted(f for f in folder.iterdir() if f.suffix.lower() in (".json", ".txt") and f.name[0] != ".")
    limits.within(folder, "JSON and text files", len(files), limits.BASIS_SIGNALS, least=0)
    for file in files:
        kind = kind_of(file)
        signals = list(_READERS[kind](file)) if kind in (Kind.JSON, Kind.JMRUI) else []
        if not signals:
            warn(f"{file}: it is not a basis signal, and is left out.")
        yield from signals


def _signals(path: Path) -> Iterable[BasisSignal]:
    kind = kind_of(path)
    if kind is Kind.FOLDER:
        return _folder_signals(path)
    if kind not in _READERS:
        raise input_error(path, f"it is not a basis: it is {kind.value}.", _FORMATS)
    return _READERS[kind](path)


def _by_name(signals: Iterable[BasisSignal], path: Path) -> dict[str, BasisSignal]:
    """An exact copy is dropped. Another signal of the same name is numbered, so that it stays in the model."""
    found: dict[str, BasisSignal] = {}
    for count, signal in enumerate(signals, 1):
        limits.within(path, "signals", count, limits.BASIS_SIGNALS)
        name = label = canonical(signal.name)
        number = 1
        while label in found and not np.array_equal(found[label].signal, signal.signal):
            number += 1
            label = f"{name}_{number}"
        if label in found:
            warn(f"{path}: it holds the same {name} twice. The copy is left out.")
        elif label != name:
            warn(
                f"{path}: it holds different signals named {name}. The later one is fitted as {label}, "
                f"and counts neither as {name} nor in any sum. Rename or remove one of them."
            )
        found[label] = signal
    return found


def read_basis(path: PathLike, *, frequency: float | None = None, conjugate: bool = False) -> xr.DataArray:
    """Read a basis, at the dwell time, length and frequency of its file. The fit matches it to the data.

    Parameters
    ----------
    path : an LCModel .BASIS file, a .mat file of Osprey or MRSCloud, a jMRUI text file, or a folder of FSL-MRS
        JSON or jMRUI text files.
    frequency : MHz, for a file that does not record it. By default the file's.
    conjugate : mirror the spectra, for a file that was written in the opposite sign convention. False by default.

    Returns
    -------
    A complex DataArray (metabolite, time) with canonical names.
    """
    path = Path(path).expanduser()
    found = _by_name(_signals(path), path)
    if not found:
        raise input_error(path, "it holds no basis signals.", _FORMATS)
    first = next(iter(found.values()))
    if not first.frequency > 0 and frequency is None:
        cause = "it does not record the spectrometer frequency (HZPPPM in a .BASIS file)."
        raise input_error(path, cause, "Add it to the file, or pass frequency= in MHz to read_basis.")
    for name, other in found.items():
        axes = [(signal.dwell, signal.frequency) for signal in (first, other)]
        if not np.allclose(axes[0], axes[1], rtol=1e-4, atol=0, equal_nan=True):
            cause = f"{name} has (dwell, MHz) of {axes[1]}, but {first.name} has {axes[0]}."
            raise input_error(path, cause, "Keep the signals of one basis together, and no others.")
    points = min(signal.signal.size for signal in found.values())
    if any(signal.signal.size > points for signal in found.values()):
        warn(f"{path}: its signals differ in length, and are cut to the shortest, {points} points.")
    values = np.stack([signal.signal[:points] for signal in found.values()])
    return make_basis(
        values.conj() if conjugate else values,
        list(found),
        dwell=first.dwell,
        frequency=first.frequency if first.frequency > 0 else float(frequency or 0),
        centre=first.centre,
        echo_time=first.echo_time,
        source=str(path),
    )


def write_basis(basis: xr.DataArray, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a basis as an LCModel .BASIS file. One with no linewidth is given 1.5 Hz, as LCModel needs some.

    Parameters
    ----------
    basis : of one echo time, as `simulate_basis` or `read_basis` gives it.
    path : the file to write.
    overwrite : replace a file that exists. False by default.
    """
    if basis.sizes.get("echo_time", 1) > 1:
        raise input_error(path, "a .BASIS file holds one echo time.", "Select one, with basis.sel(echo_time=...).")
    text = lcmodel.basis_text(basis.squeeze("echo_time") if "echo_time" in basis.dims else basis)
    with written(Path(path).expanduser(), overwrite) as partial:
        partial.write_text(text, encoding="ascii")
