"""The JSON beside a NIfTI file, as BIDS, dcm2niix and spec2nii write it."""

import re
from pathlib import Path

from mrsx import limits
from mrsx.errors import InputError, warn
from mrsx.formats.nifti_header import Header, known_keys
from mrsx.study.filenames import stem
from mrsx.text import parse_json, read_text

BIDS_NAME = re.compile(r"sub-[^_]+(_[^_]+)*_(svs|mrsi|unloc|mrsref)\.nii(\.gz)?", re.IGNORECASE)


def entities(path: Path) -> dict[str, str]:
    """The pairs in a BIDS name, with its suffix under the empty key.

    >>> entities(Path("sub-01_voi-acc_svs.nii.gz"))
    {'sub': '01', 'voi': 'acc', '': 'svs'}
    """
    *pairs, suffix = stem(path).split("_")
    return {key.lower(): value for key, _, value in (pair.partition("-") for pair in pairs)} | {"": suffix.lower()}


def _keys(file: Path) -> Header:
    return known_keys(parse_json(read_text(file, limit=limits.HEADER_BYTES), file))


def _inherited(path: Path) -> Header:
    """The JSON beside a BIDS file, over those that it inherits from the folders above."""
    own, merged = entities(path), Header()
    folders = list(path.parents)[: 3 + ("ses" in own)] if path.parent.name == "mrs" else [path.parent]
    for folder in reversed(folders):
        for file in sorted(folder.glob("*.[jJ][sS][oO][nN]"), key=lambda file: len(file.name)):
            if file.stem.lower().endswith(own[""]) and entities(file).items() <= own.items():
                merged |= _keys(file)
    return merged


def sidecar_of(path: Path) -> Header:
    """Those of its keys that mrsx uses; none for a file that is not NIfTI or has no sidecar."""
    if BIDS_NAME.fullmatch(path.name):
        return _inherited(path)
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        return {}
    for file in (path.with_name(stem(path) + ending) for ending in (".json", ".JSON")):
        if file.is_file():
            try:
                return _keys(file)
            except InputError as error:  # outside BIDS, it may be some other program's file
                warn(f"{error} It is not used as a sidecar.")
    return {}
