"""The JSON files of FSL-MRS: a basis signal in each, or the tissue fractions of a single voxel."""

from pathlib import Path
from typing import Any

import numpy as np

from mrsx import limits
from mrsx.errors import input_error
from mrsx.formats.recording import BasisSignal
from mrsx.text import PathLike, as_number, parse_json, read_text


def _lower_keys(value: Any) -> dict[str, Any]:
    return {key.strip().lower(): item for key, item in value.items()} if isinstance(value, dict) else {}


def fractions_if_json(tissue: Any) -> Any:
    """(gm, wm, csf) from a file such as ``{"CSF": 0.19, "GM": 0.62, "WM": 0.19}``. Anything else stays as it is."""
    if not isinstance(tissue, Path) or tissue.suffix.lower() != ".json":
        return tissue
    entries = _lower_keys(parse_json(read_text(tissue, limit=limits.HEADER_BYTES), tissue))
    fractions = tuple(as_number(entries.get(name)) for name in ("gm", "wm", "csf"))
    if not np.isfinite(fractions).all():
        cause = "it does not give a number for each of GM, WM and CSF."
        raise input_error(tissue, cause, 'Write them as {"GM": 0.6, "WM": 0.3, "CSF": 0.1}.')
    return fractions


def basis_signals(path: PathLike) -> list[BasisSignal]:
    """The signal of one file, or nothing if the JSON is not a basis signal."""
    entry = _lower_keys(_lower_keys(parse_json(read_text(path), path)).get("basis"))
    if not entry:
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
