"""The subjects' columns as numbers or categories. What could be either is refused."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrsx.cohort.models.formula import Factor
from mrsx.errors import input_error, name_some, warn
from mrsx.kernels.jit import Array

_NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = ("", "n/a", "na", "nan", "#n/a", "null", "-", "?", ".")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_LOOKS_LIKE_TIME = re.compile(r".*(time|visit|ses|year|month|week|day|hour|dose|score|age).*", re.IGNORECASE)
_FEW_CODES = 8
_FAR = 10  # interquartile ranges from the median


@dataclass(frozen=True)
class Covariate:
    """One factor of a formula, for every scan."""

    name: str
    values: Array | None  # numbers, or the index of each scan's level; NaN if unknown. None if it differs by place
    levels: tuple[str, ...] = ()  # the baseline first
    variable: str = ""  # its name in the Dataset
    form: str = "plain"


def find_column(name: str, present: Sequence[str]) -> str:
    """Manifests' headers are put in lower case, and a name that mrsx uses itself gets subject_ before it."""
    for spelling in (name, f"subject_{name}"):
        if spelling in present:
            return spelling
        plain = re.sub(r"\s+", "_", spelling.lower())
        if same := [other for other in present if other.lower() == plain]:
            return same[0]
    close = difflib.get_close_matches(name.lower(), present, 1)
    fix = f"Did you mean {close[0]}? " if close else ""
    if name.lower() in ("gm", "wm", "csf"):
        fix = "Tissue fractions need --t1 or --tissue, and regions have none. "
    raise input_error("model", f"the subjects have no column {name!r}.", f"{fix}They have {name_some(present)}.")


def as_cells(values: Array) -> list[str]:
    """Text as it was typed, and whole numbers without their .0. Empty if missing."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    cells = map(cell, values.tolist())
    return ["" if text.strip().lower() in _MISSING else text for text in cells]


def check_spelling(name: str, cells: Sequence[str], labels: Sequence[str]) -> None:
    """Refuse cells that differ only in letter case, spaces or hyphens."""
    spellings: dict[str, dict[str, str]] = defaultdict(dict)
    for cell, label in zip(cells, labels, strict=True):
        plain = re.sub(r"[\s\u200b\ufeff]+|(?<=[^\W\d])[-_](?=\w)", "", unicodedata.normalize("NFKC", cell).casefold())
        spellings[plain].setdefault(cell, label)
    for found in spellings.values():
        if len(found) > 1:
            both = " beside ".join(f"{cell!r:.40} ({label})" for cell, label in list(found.items())[:3])
            raise input_error(f"column {name}", f"it has {both}.", "Spell each value one way.")


def _levels(factor: Factor, cells: list[str], labels: Sequence[str]) -> tuple[Array, tuple[str, ...]]:
    check_spelling(factor.column, cells, labels)
    levels = sorted(set(cells) - {""})
    if all(_NUMBER.fullmatch(level.strip()) for level in levels):
        levels.sort(key=_number)
    if factor.baseline is not None:
        if factor.baseline not in levels:
            cause = f"it has no value {factor.baseline!r} to compare the others with."
            raise input_error(f"column {factor.column}", cause, f"It has {name_some(levels)}.")
        levels.sort(key=lambda level: level != factor.baseline)
    index = {level: n for n, level in enumerate(levels)}
    return np.array([index.get(cell, np.nan) for cell in cells], float), tuple(levels)


def _number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("\u2212", "-")) if cell else np.nan


def _check_text(factor: Factor, cells: list[str], labels: Sequence[str]) -> None:
    """Refuse text that was meant as numbers."""
    known = {label: cell for label, cell in zip(labels, cells, strict=True) if cell}
    texts = {label: cell for label, cell in known.items() if not _NUMBER.fullmatch(cell.strip())}
    name, levels = factor.column, set(known.values())
    with_digits = all(re.search(r"\d", level) for level in levels) and 2 * len(levels) > max(len(known), _FEW_CODES)
    if len(texts) < len(known) or with_digits or factor.form != "plain":
        named = name_some(f"{cell!r:.40} ({label})" for label, cell in list(texts.items())[:5])
        fix = f"Write plain numbers, or empty the cell. If its values are categories, write C({name}) in the model."
        raise input_error(f"column {name}", f"{named} is not a number.", fix)


def _check_numbers(factor: Factor, numbers: Array, labels: Sequence[str]) -> None:
    name, names = factor.column, np.array(labels, object)
    if (bad := np.isinf(numbers) | ((numbers <= 0) & (factor.form == "log"))).any():
        cause = f"{name_some(names[bad])} has {numbers[bad][0]:g}, which {factor} cannot take."
        raise input_error(f"column {name}", cause, "Mend or empty the cell.")
    if factor.form != "plain" or not len(known := numbers[np.isfinite(numbers)]):
        return
    codes = np.unique(known)
    counted = 2 < len(codes) <= _FEW_CODES and codes[0] in (0, 1) and (np.diff(codes) == 1).all()
    named_so = len(codes) > 2 and re.fullmatch(r"(site|scanner|cent(re|er)|group)(_?(id|no))?", name, re.IGNORECASE)
    if named_so or (counted and not _LOOKS_LIKE_TIME.fullmatch(name)):
        warn(f"The column {name} counts as a number, with one slope. If its values are codes, write C({name}).")
    low, median, high = np.percentile(known, [25, 50, 75])
    if (far := np.abs(numbers - median) > _FAR * (high - low)).any() and high > low:
        warn(
            f"{name_some(names[far])}: {name} is {numbers[far][0]:g}, far from the median of {median:g}, and will "
            "decide the slope. If that stands for a missing value, empty the cell."
        )


def transformed(values: Array, form: str) -> Array:
    if form == "log":
        return np.log(np.where(values > 0, values, np.nan))
    return values**2 if form == "square" else values


def read_covariate(factor: Factor, variable: str, values: Array, labels: Sequence[str]) -> Covariate:
    """From a column with one value for each scan."""
    if values.dtype.kind in "mM":
        raise input_error(f"column {factor.column}", "it holds dates or times.", "Give numbers, such as days or years.")
    cells = as_cells(values)
    for label, cell in zip(labels, cells, strict=True):
        if _SPREADSHEET_ERROR.fullmatch(cell.strip()):
            cause = f"{cell!r} ({label}) is a spreadsheet's error, not a value."
            raise input_error(f"column {factor.column}", cause, "Mend or empty the cell.")
    is_numeric = values.dtype.kind in "iuf" or all(_NUMBER.fullmatch(cell.strip()) for cell in cells if cell)
    if factor.form != "category" and is_numeric:
        numbers = values.astype(float) if values.dtype.kind in "iuf" else np.array([_number(c) for c in cells])
        _check_numbers(factor, numbers, labels)
        return Covariate(str(factor), transformed(numbers, factor.form), (), variable, factor.form)
    if factor.form != "category":
        _check_text(factor, cells, labels)
    return Covariate(str(factor), *_levels(factor, cells, labels), variable)
