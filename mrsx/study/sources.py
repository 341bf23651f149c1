"""From what a user names (files, folders, BIDS, a manifest) to a list of scans. No signal is read."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from mrsx.checks import start_time
from mrsx.errors import input_error, warn
from mrsx.formats import dicom
from mrsx.formats.kinds import Kind, kind_of
from mrsx.study.bids import is_bids, read_bids
from mrsx.study.filenames import natural, stem
from mrsx.study.folders import scans_in_folder
from mrsx.study.images import is_label_image, parse_labels, parse_psf
from mrsx.study.manifest import SUFFIXES, read_manifest
from mrsx.study.pairing import Found, pair_listed
from mrsx.study.scan import Scan


def _path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise input_error(name, f"{value!r:.80} is not a path.", "Give the name of a file or a folder.")
    return Path(os.path.abspath(os.path.expanduser(value)))


def _is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | os.PathLike)


def list_paths(source: Any, name: str = "source") -> list[Path]:
    """The absolute paths in a path, a pattern such as ``*.RAW``, or a list of either."""
    paths = []
    for item in source if _is_many(source) else [source]:
        path = _path(item, name)
        matches = [] if os.path.exists(path) else glob.glob(str(path))
        paths += [Path(match) for match in sorted(matches, key=natural)] or [path]
    if not paths:
        raise input_error(name, "the list is empty.", "Give at least one file or folder.")
    if len(paths) == 1 and not os.path.exists(paths[0]):
        raise input_error(paths[0], "there is no such file or folder.", "Check the path.")
    return paths


def _without_headers(paths: Sequence[Path]) -> list[Path]:
    """Drop each .SPAR whose .SDAT is listed too."""
    data = {path.with_suffix("") for path in paths if path.suffix.lower() == ".sdat"}
    return [path for path in paths if path.suffix.lower() != ".spar" or path.with_suffix("") not in data]


def _is_table(path: Path) -> bool:
    """Excel saves tab-separated text as .txt, as jMRUI does its signals."""
    return path.is_file() and path.stat().st_size > 0 and kind_of(path) is Kind.UNKNOWN


def _expand(path: Path, wanted: Sequence[str]) -> list[Found]:
    if os.path.exists(path / "zarr.json"):
        raise input_error(path, "it is a Zarr store, which cannot be mixed with scans.", "Open it alone.")
    if os.path.isdir(path):
        return read_bids(path, list(wanted)) if is_bids(path) else scans_in_folder(path, wanted)
    if path.suffix.lower() in SUFFIXES or (path.suffix.lower() == ".txt" and _is_table(path)):
        return read_manifest(path)
    return [{"file": path}]


def _warn_of_split_series(paths: Sequence[Path]) -> None:
    files = [path for path in dict.fromkeys(paths) if path.suffix.lower() in (".dcm", ".ima")]
    for series, group in dicom.by_series(files if len(files) > 1 else []).items():
        if series.uid and len(group) > 1:
            warn(
                f"{group[0]} and {len(group) - 1} more of the listed files belong to one DICOM series, but each is "
                "taken as a scan. If they are transients of one scan, give their folder."
            )


def _gather(paths: Sequence[Path], wanted: Sequence[str]) -> list[Found]:
    paired = pair_listed(paths, wanted)
    if references := {path for by_role in paired.values() for path in by_role.values()}:
        names = ", ".join(sorted(path.name for path in references)[:3])
        warn(f"{len(references)} of the listed files ({names}) are taken as water references, by their names.")
    paths = [path for path in paths if path not in references]
    _warn_of_split_series(paths)
    found: list[Found] = []
    for path in paths:
        found += [{"file": path, **paired[path]}] if path in paired else _expand(path, wanted)
    return found


def _told_apart(name: str, paths: Sequence[Path]) -> list[str]:
    """`name` behind those folders that differ among the paths."""
    common = len(os.path.commonprefix([path.parent.parts for path in paths]))
    folders = [path.parent.parts[common:] for path in paths]
    shared = len(os.path.commonprefix([parts[::-1] for parts in folders]))
    labels = ["_".join([*parts[: len(parts) - shared], name]) for parts in folders]
    counts = Counter(labels)
    return [
        label + (path.name.removeprefix(name) if counts[label] > 1 and len(set(paths)) > 1 else "")
        for label, path in zip(labels, paths, strict=True)
    ]


def label_files(paths: Sequence[Path], names: Sequence[str | None] | None = None) -> list[str]:
    """A label of its own for each file: its name in `names`, else its stem, behind its folders if need be.

    >>> label_files([Path("/a/mrs/x.nii.gz"), Path("/b/mrs/x.nii.gz"), Path("/b/007.RAW")])
    ['a_x', 'b_x', '007']
    """
    groups = defaultdict(list)
    for n, path in enumerate(paths):
        groups[(names[n] if names else None) or stem(path)].append(n)
    labels: dict[int, str] = {}
    for name, group in groups.items():
        labels.update(zip(group, _told_apart(name, [paths[n] for n in group]), strict=True))
    taken, seen = set(labels.values()), Counter[str]()
    for n in sorted(labels):
        label = labels[n]
        seen[label] += 1
        while seen[label] > 1 and labels[n] == label:
            if (other := f"{label}_{seen[label]}") in taken:
                seen[label] += 1
            else:
                labels[n] = other
                taken.add(other)
    return [labels[n] for n in range(len(paths))]


def one_each(name: str, value: Any, count: int) -> list[Any]:
    """One value for all scans, or a list in their order, as a list."""
    values = list(value) if _is_many(value) else [value]
    if len(values) not in (1, count):
        cause = f"there are {len(values)} for {count} scan{'s' * (count != 1)}."
        raise input_error(name, cause, "Give one for all scans, or one for each in their order.")
    return values if len(values) == count else values * count


def paths_each(name: str, value: Any, count: int) -> list[Path | None]:
    if isinstance(value, str) and any(c in value for c in "*?") and not os.path.exists(value):
        value = list_paths(value, name)
    return [None if v is None else _path(v, name) for v in one_each(name, value, count)]


def _one_tissue(value: Any) -> Any:
    if not _is_many(value):
        return None if value is None else _path(value, "tissue")
    parts = tuple(float(v) if isinstance(v, Real) else _path(v, "tissue") for v in value)
    if len(parts) not in (1, 3) or len({type(part) for part in parts}) > 1:
        fix = "Give a scan one label image, or three maps in the order gm, wm, csf."
        raise input_error("tissue", f"{len(parts)} were given for one scan.", fix)
    return parts if len(parts) == 3 else _path(parts[0], "tissue")


def tissue_each(tissue: Any, labels: Any, count: int) -> list[Any]:
    """For each scan: None, a label image, or a tuple of gm, wm and csf."""
    if isinstance(tissue, dict):
        tissue = [tissue.get(name) for name in ("gm", "wm", "csf")]
    items = list(tissue) if _is_many(tissue) else [tissue]
    if items and not any(item is None or _is_many(item) for item in items):
        # Three images for three scans are either three maps or a label image each: only their values tell.
        own = len(items) == count and not isinstance(items[0], Real)
        if count == 3 and own and labels is None:
            own = is_label_image(_path(items[0], "tissue"))
        if not own and len(items) in (3, 3 * count):
            items = [items[n : n + 3] for n in range(0, len(items), 3)]
    return [_one_tissue(item) for item in one_each("tissue", items or [None], count)]


def _scan(given: dict[str, Any], entry: Found) -> Scan:
    """Anatomy from BIDS derivatives gives way to the user's, along with all that was derived from it."""
    derived = entry.pop("derived", {})
    if given["t1"] is not None:
        derived = {}
    if given["tissue"] is not None:
        derived.pop("labels", None)
    derived = {name: value for name, value in derived.items() if given.get(name) is None}
    return Scan(**given | derived | entry)


def find_scans(
    source: Any,
    *,
    water: Any = None,
    ecc: Any = None,
    mask: Any = None,
    tissue: Any = None,
    labels: Any = None,
    dwell: Any = None,
    frequency: Any = None,
    acquisition_start: Any = None,
    t1: Any = None,
    atlas: Any = None,
    transform: Any = None,
    **options: Any,
) -> list[Scan]:
    """The scans of a file, a pattern, a folder, a BIDS folder, a manifest, or a list of these.

    Each named option but `labels` is one for all scans or a list in their order.
    They replace what is found in a folder or BIDS, and fill the cells that a manifest leaves empty.
    `options` are further fields of `Scan`. A missing file among several fails only when its scan is opened.
    """
    wanted = [name for name, given in (("water", water), ("ecc", ecc)) if given is None]
    found = _gather(_without_headers(list_paths(source)), wanted)
    files, count = [entry["file"] for entry in found], len(found)
    if twice := [str(path) for path, n in Counter(files).items() if n > 1]:
        warn(f"{', '.join(twice[:3])}: listed more than once. Each copy counts as a subject of its own.")
    named_files = {"water": water, "ecc": ecc, "mask": mask, "t1": t1, "atlas": atlas, "transform": transform}
    starts = one_each("acquisition_start", acquisition_start, count)
    given: dict[str, list[Any]] = {
        **{name: paths_each(name, value, count) for name, value in named_files.items()},
        "acquisition_start": [None if start is None else start_time("acquisition_start", start) for start in starts],
        "tissue": tissue_each(tissue, labels, count),
        "labels": [None if labels is None else parse_labels(labels)] * count,
        "dwell": one_each("dwell", dwell, count),
        "frequency": one_each("frequency", frequency, count),
        "psf": [parse_psf(options.get("psf"))] * count,
    }
    subjects = label_files(files, [entry.get("subject") for entry in found])
    shared = [options | {name: values[n] for name, values in given.items()} for n in range(count)]
    for entry, subject in zip(found, subjects, strict=True):
        entry["subject"] = subject
    return [_scan(fields, entry) for fields, entry in zip(shared, found, strict=True)]
