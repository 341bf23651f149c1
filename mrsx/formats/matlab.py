"""Basis sets in MATLAB files, as Osprey and MRSCloud save them. Their signals are the complex conjugates of ours."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mrsx import limits
from mrsx.basis.relaxation import MHZ_PER_TESLA
from mrsx.errors import InputError, input_error, warn
from mrsx.formats.recording import BasisSignal
from mrsx.schema.cohort import WATER_PPM
from mrsx.text import PathLike, file_size

_FIELDS = ("fids", "name", "dwelltime", "spectralwidth", "Bo", "txfrq", "te", "centerFreq")
_COMPRESSED = 15  # the type of an element of a version 5 file


def _check_unpacked_size(path: Path) -> None:
    """Each variable of a version 5 file starts with its own length."""
    size, total = file_size(path), 0
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while (start := file.tell()) + 8 <= size:
            kind, length = struct.unpack(f"{order}II", file.read(8))
            unpacked = length
            if kind == _COMPRESSED:
                unpacked = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))[1]
            total = limits.within(path, "bytes when unpacked", total + unpacked, limits.MATLAB_BYTES)
            file.seek(start + 8 + length)


def _version_5(path: Path) -> list[dict[str, Any]]:
    import scipy.io

    _check_unpacked_size(path)
    variables = scipy.io.loadmat(path, simplify_cells=True, appendmat=False).values()
    return [variable for variable in variables if isinstance(variable, dict)]


def _hdf5_value(dataset: Any, path: Path, *, in_cell: bool = False) -> Any:
    """MATLAB stores arrays transposed, text as 16-bit codes, and the items of a cell elsewhere in the file."""
    if dataset.external or dataset.is_virtual:
        raise input_error(path, "it keeps its values in other files.", "Save it again from MATLAB.")
    most = 1024 if in_cell else limits.MATLAB_BYTES
    limits.within(path, "bytes in one array", math.prod(dataset.shape) * dataset.dtype.itemsize, most, least=0)
    values = np.asarray(dataset[()]).T
    if values.dtype.names:
        return np.squeeze(values["real"] + 1j * values["imag"])
    if values.dtype.kind == "O" and not in_cell:
        limits.within(path, "signals", values.size, limits.BASIS_SIGNALS)
        return [_hdf5_value(dataset.file[item], path, in_cell=True) for item in values.ravel()]
    if in_cell or dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return np.squeeze(values)


def _version_7_3(path: Path) -> list[dict[str, Any]]:
    import h5py

    def members(group: Any, kind: type) -> dict[str, Any]:
        """Links to other files are not followed."""
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in names if isinstance(group[name], kind)}

    with h5py.File(path, "r") as file:
        structs = [members(group, h5py.Dataset) for name, group in members(file, h5py.Group).items() if name[0] != "#"]
        wanted = [fields for fields in structs if "fids" in fields][:2]
        return [{name: _hdf5_value(fields[name], path) for name in _FIELDS if name in fields} for fields in wanted]


def _struct(path: Path) -> dict[str, Any]:
    import h5py

    try:
        structs = _version_7_3(path) if h5py.is_hdf5(path) else _version_5(path)
    except InputError:
        raise
    except Exception as error:  # both readers pass on whatever a damaged file makes them raise
        cause = f"it cannot be read as a MATLAB file ({str(error)[:100]})."
        raise input_error(path, cause, "Copy or save it again.") from None
    bases = [fields for fields in structs if {"fids", "name"} <= set(fields)]
    if len(bases) != 1:
        cause = f"it holds {len(bases)} structs with the fields fids and name, and a basis is one."
        raise input_error(path, cause, "Give the BASIS file that Osprey or MRSCloud saved.")
    return bases[0]


def _number(fields: dict[str, Any], name: str, path: Path) -> float:
    try:
        values = np.unique(np.asarray(fields.get(name, np.nan), float))
    except (TypeError, ValueError):
        values = np.empty(2)
    if len(values) > 1:
        raise input_error(path, f"its {name} is not one number.", "Save a basis of one sequence and echo time.")
    return float(values[0]) if len(values) else np.nan


def basis_signals(source: PathLike) -> list[BasisSignal]:
    """The signals of a struct with `fids` (time, signal) and `name`. That of water is left out."""
    path = Path(source)
    fields = _struct(path)
    names = [str(name).strip() for name in np.ravel(fields["name"])]
    signals = np.asarray(fields["fids"])
    signals = signals[:, None] if signals.ndim == 1 else signals
    if signals.ndim > 2:
        cause = "it holds several sub-spectra of each signal, as for an edited scan, which mrsx cannot fit yet."
        raise input_error(path, cause, "Give a basis of an unedited sequence.")
    if signals.dtype.kind != "c" or signals.shape[1:] != (len(names),):
        cause = f"its fids are not one complex signal for each of its {len(names)} names."
        raise input_error(path, cause, "Make the basis again.")
    limits.within(path, "points", len(signals), limits.POINTS, limits.LEAST_POINTS)
    dwell, width, tesla, hertz, echo_ms, centre = (_number(fields, name, path) for name in _FIELDS[2:])
    if np.isnan(centre):
        warn(f"{path}: it has no centerFreq, so 0 Hz is taken to lie at {WATER_PPM} ppm.")
    axis = {
        "dwell": dwell if dwell > 0 else 1 / (width or np.nan),
        "frequency": tesla * MHZ_PER_TESLA if tesla > 0 else hertz / 1e6,
        "echo_time": echo_ms / 1e3,
        "centre": WATER_PPM if np.isnan(centre) else centre,
    }
    # Osprey's CrCH2 is LCModel's negative correction term.
    names = ["-CrCH2" if name == "CrCH2" else name for name in names]
    pairs = zip(names, signals.T.conj(), strict=True)
    return [BasisSignal(name, signal, **axis) for name, signal in pairs if name.upper() != "H2O"]
