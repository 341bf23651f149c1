"""Read text as people save it, and JSON and YAML within the limits."""

import codecs
import json
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mrsx import limits
from mrsx.errors import input_error

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to read `path` into a message."""
    try:
        yield
    except FileNotFoundError:
        raise input_error(path, "there is no such file.", "Check the path.") from None
    except OSError as error:
        cause = f"it cannot be read ({error.strerror or error})."
        raise input_error(path, cause, "Check the path and its permissions.") from None


def file_size(path: PathLike) -> int:
    """Bytes in a regular file. Folders, pipes and devices are refused: reading one might never end."""
    with reading(path):
        status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise input_error(path, f"it is {kind}, not a file.", "Give the path of a file.")
    return status.st_size


def first_bytes(path: PathLike, count: int = 4096) -> bytes:
    """The start of a file, by which to tell its kind."""
    if not file_size(path):
        raise input_error(path, "the file is empty.", "Copy or export it again.")
    with reading(path), open(path, "rb") as file:
        return file.read(count)


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:1024:2], raw[1:1024:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


def decode(raw: bytes) -> str:
    r"""Text from UTF-8, UTF-16, UTF-32 or else Windows-1252, with no byte-order mark and with \n line ends.

    >>> decode("Müller\r\n".encode("cp1252")), decode("Müller\r".encode("utf-16"))
    ('Müller\n', 'Müller\n')
    """
    if encoding := _wide_encoding(raw):
        text = raw.decode(encoding, errors="replace")
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        text = raw.decode("utf-8", errors="replace")
        # A stray byte among sound UTF-8 characters must not garble those.
        if "\ufffd" in text and 2 * text.count("\ufffd") > len(text) - len(text.encode("ascii", errors="ignore")):
            text = raw.decode("cp1252", errors="replace")
    # Ctrl-Z ends files that DOS programs wrote.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, limit: int = limits.TEXT_BYTES) -> str:
    """The text of a file of at most `limit` bytes, through `decode`. A binary file is refused."""
    limits.within(path, "bytes of text", file_size(path), limit, least=0)
    with reading(path):
        text = decode(Path(path).read_bytes())
    if "\0" in text:
        raise input_error(path, "it holds binary data, not text.", "Check that it is the right file and undamaged.")
    return text


def parse_json(text: str, source: object) -> Any:
    """The value of a JSON text that is nested no deeper than the limit."""
    marks = np.frombuffer(_JSON_STRING.sub("", text).encode(errors="replace"), np.uint8)
    opens, closes = (marks == ord("[")) | (marks == ord("{")), (marks == ord("]")) | (marks == ord("}"))
    depth = np.cumsum(np.where(opens[opens | closes], 1, -1), dtype=np.int32).max(initial=0)
    limits.within(source, "levels of nesting in its JSON", int(depth), limits.NESTING, least=0)
    try:
        return json.loads(text)
    except ValueError as error:
        cause = f"its JSON is damaged or cut short ({error})."
        raise input_error(source, cause, "Copy or export it again.") from None


def read_yaml(path: PathLike) -> Any:
    """Plain lists, mappings and texts. No tag builds an object, and 007, no and 1e-3 stay as they were typed."""
    import yaml

    text = read_text(path, limit=limits.YAML_BYTES)
    sizes: dict[Any, int] = {}
    open_nodes: list[list[Any]] = [[None, 0]]
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            if tag := getattr(event, "tag", None):
                raise input_error(path, f"it holds the tag {tag[:60]}.", "Write plain values only.")
            if isinstance(event, yaml.CollectionStartEvent):
                open_nodes.append([event.anchor, 1])
                limits.within(path, "levels of nesting", len(open_nodes) - 1, limits.NESTING)
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, sizes[anchor] = open_nodes.pop()
                open_nodes[-1][1] += sizes[anchor]
            elif isinstance(event, yaml.NodeEvent):
                open_nodes[-1][1] += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            limits.within(path, "values", open_nodes[-1][1], limits.YAML_VALUES, least=0)
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        cause = f"it is not valid YAML ({' '.join(str(error).split())[:200]})."
        raise input_error(path, cause, "Mend that line, and indent with spaces.") from None


def as_number(value: Any) -> float:
    """A header's value as a float, whether it is a number, a text or a list of one. NaN if it is none.

    >>> as_number("2,5E-1"), as_number([123.2]), as_number("1.D-3"), as_number(None)
    (0.25, 123.2, 0.001, nan)
    """
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, str):
        value = value.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-")
    try:
        return np.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def check_last_number(text: str, source: object) -> None:
    """Refuse a table of numbers that ends inside its last one, where 1.5E-0 is what is left of 1.5E-05."""
    if not text[-1:].strip():
        return
    *others, last = (re.sub(r"^[+-]?\d*", "", word) for word in text[-400:].split()[-9:])
    if len(others) > 3 and len({len(word) for word in others}) == 1 and len(last) < len(others[0]):
        raise input_error(source, "it is truncated inside its last number.", "Copy or export it again.")
