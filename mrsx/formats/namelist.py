"""Fortran namelists and formatted numbers, as LCModel's files hold them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrsx import limits
from mrsx.errors import input_error
from mrsx.text import as_number

_START = re.compile(r"[$&](?!end\b)([a-z]\w*)", re.IGNORECASE)
# An unclosed quote ends with its line, so that one stray quote cannot swallow the file.
_TOKEN = re.compile(
    r"""(?P<end>[$&]end\b|/(?=[\s,]|\Z)|\$(?=\s|\Z))
      | (?P<comment>![^\n]*+)
      | (?P<key>[a-z]\w*+)(?:\([\d,: ]*+\))?\s*+=
      | '(?P<single>(?:[^'\n]|'')*+)'? | "(?P<double>(?:[^"\n]|"")*+)"?
      | (?P<bare>\([^()\n]{0,80}\)|(?:[^\s,$&/]|/(?=[^\s,])(?<![\d.]/))++)
      | (?P<slash>/)
      | (?P<next>[$&][a-z])""",
    re.IGNORECASE | re.VERBOSE,
)
_FORMAT = re.compile(r"\(\s*(?:\dP\s*,?\s*)?(\d{0,3})\s*\(?\s*(?:ES|[EFGD])(\d{1,3})\.\d+[\s)]*\)", re.IGNORECASE)
_LONGEST_NAMELIST = 2**16
_AGAIN = "Copy or export it again."


@dataclass(frozen=True)
class Namelist:
    """A group's upper-case name, the first value of each upper-case key, and the text up to the next group."""

    name: str
    entries: dict[str, str]
    body: str

    def number(self, key: str, source: object, default: float = np.nan) -> float:
        """The value of a key; `default` if it is absent or empty."""
        if not (text := self.entries.get(key, "")):
            return default
        if not np.isfinite(value := as_number(text)):
            cause = f"{key} in ${self.name} is {text[:20]!r}, not a number."
            raise input_error(source, cause, "Correct it, or export the file again.")
        return value

    def flag(self, key: str) -> bool:
        return self.entries.get(key, "").lstrip(".").upper().startswith("T")


def _entries(text: str, start: int, name: str, source: object) -> tuple[dict[str, str], int]:
    entries: dict[str, str] = {}
    key = None
    for token in _TOKEN.finditer(text, start, start + _LONGEST_NAMELIST):
        kind = token.lastgroup or ""
        if kind in ("end", "slash"):
            return entries, token.end()
        if kind == "next":
            break
        if kind == "key":
            key = token[kind].upper()
        elif key and kind != "comment":
            if kind == "bare" and re.match(r",\d+(?:[eE][+-]?\d+)?\s*(?:[,$&/\n]|\Z)", text[token.end() :][:40]):
                # A list such as 1,2 is kept whole, so that a decimal comma is never read as its integer part.
                entries[key] = token[kind] + re.split(r"[\s$&/]", text[token.end() :][:40])[0].rstrip(",")
            else:
                entries[key] = token[kind].replace("''", "'").strip()
            key = None
    raise input_error(source, f"its ${name[:20]} block has no $END, so it is truncated or damaged.", _AGAIN)


def namelists(text: str, source: object) -> Iterator[Namelist]:
    """Each ``$NAME ... $END`` or ``&NAME ... /`` group in turn.

    >>> [(group.name, group.entries) for group in namelists("&seqpar echot=, seq=PRESS hzpppm=123.2 /", "x")]
    [('SEQPAR', {'SEQ': 'PRESS', 'HZPPPM': '123.2'})]
    """
    opening = re.search(r"^[ \t]*+" + _START.pattern, text, re.IGNORECASE | re.MULTILINE)
    count = 0
    while opening:
        count = limits.within(source, "namelists", count + 1, 4 * limits.BASIS_SIGNALS)
        name = opening[1].upper()
        entries, end = _entries(text, opening.end(), name, source)
        opening = _START.search(text, end)
        yield Namelist(name, entries, text[end : opening.start() if opening else None])


def layout(fortran_format: str) -> tuple[int, int]:
    """Values to a line and characters to a value; zeros for a format that is not one repeated field.

    >>> layout("(6E13.5)"), layout("(1P2E16.6)"), layout("*")
    ((6, 13), (2, 16), (0, 0))
    """
    match = _FORMAT.fullmatch(fortran_format.strip())
    return (int(match[1] or 1), int(match[2])) if match else (0, 0)


def _floats(words: list[str]) -> NDArray[np.float64] | None:
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return None


def _spell_out(text: str) -> str:
    """Write Fortran's 1.5D-3, and its 1.5-100 with a three-digit exponent, as Python reads them."""
    return re.sub(r"(?<=\d)(?=[+-]\d{3}(?![\d.]))", "E", re.sub(r"(?<=[\d.])[dD]", "E", text))


def read_numbers(body: str, fortran_format: str, source: object) -> NDArray[np.float64]:
    """All the values of a block. Blanks part them; where fields touch, the format's width does."""
    if (values := _floats(body.split())) is not None:
        return values
    if re.search(r"\d,\d", body) and "." not in body:
        cause = "its numbers have decimal commas, or commas with no decimal point."
        raise input_error(source, cause, "Write them with decimal points.")
    words = re.sub(r"(?<=\d)(?=-[\d.])", " ", _spell_out(body)).replace(",", " ").split()
    if (values := _floats(words)) is not None:
        return values
    if width := layout(fortran_format)[1]:
        lines = [line.rstrip() for line in body.split("\n")]
        fields = " ".join(line[n : n + width] for line in lines for n in range(0, len(line), width))
        if (values := _floats(_spell_out(fields).split())) is not None:
            return values
    wrong = next(word for word in words if _floats([word]) is None)
    raise input_error(source, f"{wrong[:20]!r} stands among its values and is not a number.", _AGAIN)
