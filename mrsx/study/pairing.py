"""Pair each scan with its references, by the names of the files and of their folders."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrsx.errors import input_error, warn
from mrsx.study.filenames import role_in_name, stem

# Fields of a `Scan`, as far as a source knows them.
Found = dict[str, Any]


@dataclass(frozen=True)
class _Named:
    path: Path
    role: str  # "file", "water" or "ecc"
    place: Path  # the folder that it shares with its partners
    key: str  # the part of its name that it shares with them


def _folder_role(folder: Path, root: Path, siblings: Mapping[tuple[Path, str], Path]) -> tuple[str | None, Path]:
    """What a folder's name says of its files, and the folder in which they are paired."""
    role, rest = role_in_name(folder.name)
    if role is None or root not in folder.parents:
        return None, folder
    if not rest:  # such as sub-01/water, beside sub-01/metab
        return role, folder.parent
    if role != "file" and (folder.parent, rest) in siblings:  # such as press-ref, beside press
        return role, siblings[folder.parent, rest]
    return None, folder


def _with_quant(files: list[_Named]) -> list[_Named]:
    """spec2nii ends a GE reference in _quant. That is too common a word to go by, unless its scan is there."""
    scans = {(file.place, file.key) for file in files if file.role == "file"}
    for n, file in enumerate(files):
        key = re.sub(r"(^|_)quant$", "", file.key)
        if file.role == "file" and key != file.key and (file.place, key) in scans:
            files[n] = replace(file, role="water", key=key)
    return files


def _named(paths: Sequence[Path], root: Path | None, names: Mapping[Path, str]) -> list[_Named]:
    siblings = {}
    for folder in dict.fromkeys(path.parent for path in paths):
        role, rest = role_in_name(folder.name)
        if role in (None, "file"):
            siblings[folder.parent, rest] = folder
    files = []
    for path in paths:
        own, key = role_in_name(names.get(path) or stem(path))
        inherited, place = (None, path.parent) if root is None else _folder_role(path.parent, root, siblings)
        role = "water" if path.suffix.lower() == ".h2o" else inherited or own or "file"
        files.append(_Named(path, "ecc" if (role, own) == ("water", "ecc") else role, place, key))
    return _with_quant(files)


def _told_apart(files: list[_Named]) -> list[_Named]:
    """Of one scan's `ref` and `water`, the first is for eddy currents and the second for mM, as in Osprey."""
    roles = [file.role for file in files]
    if sorted(roles) != ["file", "water", "water"]:
        return files
    waters = [file for file in files if file.role == "water"]
    names = [f"{file.path.parent.name * (file.path.parent != file.place)} {file.path.name}".lower() for file in waters]
    short = [re.search(r"(?<![a-z])(water|w|h2o)(?![a-z])", name) is not None for name in names]
    if short.count(True) != 1 or "ref" not in names[short.index(False)]:
        return files
    ecc, water = waters[short.index(False)], waters[short.index(True)]
    warn(f"{ecc.path} is taken as the reference for eddy currents, and {water.path} as the water for mM.")
    return [replace(file, role="ecc") if file is ecc else file for file in files]


def _attach(scans: Sequence[tuple[_Named, Found]], role: str, references: Sequence[_Named]) -> None:
    """Give the scans of one folder its references: by name, or else the only one to the only scan."""
    by_key = defaultdict(list)
    for reference in references:
        by_key[reference.key].append(reference.path)
    for named, scan in scans:
        if len(by_key.get(named.key, ())) == 1:
            scan[role] = by_key[named.key][0]
    used = {scan.get(role) for _, scan in scans}
    waiting = [scan for _, scan in scans if role not in scan]
    left = [reference.path for reference in references if reference.path not in used]
    names = ", ".join(path.name for path in left[:5])
    if len(left) == len(scans) == len(waiting) == 1:
        waiting[0][role] = left[0]
    elif left and waiting:
        others = ", ".join(scan["file"].name for scan in waiting[:5])
        cause = f"the names do not show which {role} reference ({names}) goes with which scan ({others})."
        raise input_error(left[0].parent, cause, "List them in a manifest: subject, file, water.")
    elif left:
        warn(f"{left[0].parent}: left out {names}: named like a {role} reference, but no scan goes with it.")


def pair_references(paths: Sequence[Path], root: Path, wanted: Sequence[str], names: Mapping[Path, str]) -> list[Found]:
    """Sort the files below `root` into scans, each with those of its references that are `wanted`.

    `names` replace those of the files that have none to go by, such as numbered DICOM files.
    """
    places = defaultdict(list)
    for file in _named(paths, root, names):
        places[file.place].append(file)
    found: dict[Path, Found] = {}
    for files in map(_told_apart, places.values()):
        scans = [(file, Found(file=file.path)) for file in files if file.role == "file"]
        for role in wanted:
            _attach(scans, role, [file for file in files if file.role == role])
        found |= {file.path: scan for file, scan in scans}
    return [found[path] for path in paths if path in found]


def pair_listed(paths: Sequence[Path], wanted: Sequence[str]) -> dict[Path, dict[str, Path]]:
    """By role, the references of each listed file whose namesakes are listed too, as after `*.sdat`."""
    files = _named(paths, None, {})
    references: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    for file in files:
        if file.role in wanted and file.key:
            references[file.place, file.key][file.role] = file.path
    scans = [file for file in files if file.role == "file" and (file.place, file.key) in references]
    return {file.path: references[file.place, file.key] for file in scans}
