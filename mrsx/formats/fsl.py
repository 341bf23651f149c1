"""FSL-MRS basis files: one signal in each JSON file."""

from pathlib import Path

import numpy as np

from mrsx import limits
from mrsx.errors import input_error
from mrsx.formats.recording import BasisSignal
from mrsx.text import PathLike, as_number, parse_json, read_text


def basis_signals(path: PathLike) -> list[BasisSignal]:
    """The signal of one file, or nothing if the JSON is not a basis signal."""
    document = parse_json(read_text(path), path)
    entry = document.get("basis") if isinstance(document, dict) else None
    if not isinstance(entry, dict):
        return []
    try:
        parts = np.array([entry["basis_re"], entry["basis_im"]], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        parts = np.empty(0)
    if parts.ndim != 2:
        cause = "basis_re and basis_im are not two lists of numbers of one length."
        raise input_error(path, cause, "Make the basis again.")
    limits.within(path, "points", parts.shape[1], limits.POINTS, limits.LEAST_POINTS)
    if (nucleus := str(entry.get("basis_nucleus") or "1H")).upper() != "1H":
        raise input_error(path, f"it is a {nucleus[:8]} signal, and mrsx fits only 1H.", "Give a 1H basis.")
    name = entry.get("basis_name")
    return [
        BasisSignal(
            name if isinstance(name, str) and name.strip() else Path(path).stem,
            np.ascontiguousarray(parts.T).view(complex)[:, 0],
            as_number(entry.get("basis_dwell")),
            as_number(entry.get("basis_centre")),
        )
    ]
