"""File names made from users' labels, and files that appear whole or not at all."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mrsx.errors import input_error

_LONGEST = 64
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)(?!.*--)[a-z0-9][a-z0-9_-]*")


def safe_name(label: object) -> str:
    """A file or folder name for `label` that is safe in any file system, shell or URL.

    A label of lower-case letters, digits, ``-`` and ``_`` stays as it is. Any other gets a digest of the whole
    label, so two labels never share a name, even where the file system ignores case, and a name does not
    depend on the other labels in a study.

    >>> safe_name("sub-01_ses-2"), safe_name("P01"), safe_name("../a b")
    ('sub-01_ses-2', 'P01--2758a1c3', 'a_b--2c2c791a')
    """
    text = str(label)
    if len(text) <= _LONGEST and _PLAIN.fullmatch(text):
        return text
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:_LONGEST] or "scan"
    return f"{stem}--{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:8]}"


def safe_names(names: Sequence[str]) -> list[str]:
    """The same for the files of one folder, where capitals can stay unless two names differ in nothing else."""
    counts = Counter(name.lower() for name in names)
    return [
        name if counts[name.lower()] == 1 and safe_name(name.lower()) == name.lower() else safe_name(name)
        for name in names
    ]


@contextmanager
def written(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A place to write to, which becomes `path` if all goes well."""
    if path.exists() and not overwrite:
        raise input_error(path, "it exists.", "Give another path, or overwrite=True (--overwrite).")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
