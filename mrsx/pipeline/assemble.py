"""Put the scans' parts together in one store. The workers read the parts and copy the values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr

from mrsx.pipeline.folder import Folder
from mrsx.pipeline.parts import Part, open_part
from mrsx.pipeline.stage import ROOT
from mrsx.pipeline.voxels import fill_value
from mrsx.pipeline.workers import Workers
from mrsx.study.store import shareable

_CHUNK_VOXELS = 4096  # those of small scans together, or some of a large one's
_MOST_SUBJECTS = 64  # in a chunk
_SIGNALS_PER_CHUNK = 16  # averaging across subjects takes all subjects at once, and so few voxels
_INDICES = ("i", "j", "k")
_HEADER_DIMS = {"subject", "acquisition", "row", "column", "axis"}

Row = tuple[int, str]  # a scan's number in the store, and the place of its part


def _is_copied(entry: Mapping[str, Any]) -> bool:
    """Whether the workers write a variable. The others are small."""
    return "subject" in entry["dims"] and not (entry["coordinate"] and set(entry["dims"]) <= _HEADER_DIMS)


def _update_each(mine: dict[str, dict[Any, Any]], theirs: Mapping[str, Mapping[Any, Any]]) -> None:
    for name, values in theirs.items():
        mine.setdefault(name, {}).update(values)


@dataclass
class _Group:
    """The union of what the parts hold. Scans may differ in voxels, transients, metabolites and methods."""

    attrs: dict[str, Any] = field(default_factory=dict)
    entries: dict[str, Any] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    labels: dict[str, dict[Any, None]] = field(default_factory=dict)  # of each labelled dim, in order
    by_label: dict[str, dict[Any, Any]] = field(default_factory=dict)  # further variables along such a dim
    common: dict[str, np.ndarray] = field(default_factory=dict)  # what has no subject dim, from the first scan
    rows: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)  # coordinates by subject
    bases: set[str] = field(default_factory=set)
    is_on_scan: bool = True  # its coordinates are those of the root, which every scan has

    def join(self, other: "_Group") -> None:
        self.attrs = self.attrs | other.attrs | self.attrs
        self.entries = self.entries | other.entries | self.entries
        self.common = other.common | self.common
        self.sizes |= {dim: max(size, self.sizes.get(dim, 0)) for dim, size in other.sizes.items()}
        _update_each(self.labels, other.labels)
        _update_each(self.by_label, other.by_label)
        _update_each(self.rows, other.rows)
        self.bases |= other.bases
        self.is_on_scan &= other.is_on_scan

    def size(self, dim: str) -> int:
        return len(self.labels[dim]) if dim in self.labels else self.sizes[dim]


def _labels(part: Part, group: str, entries: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Time is matched by position, since one axis can differ in the last bit from scan to scan."""
    dims = [name for name, entry in entries.items() if entry["dims"] == [name] and name not in ("subject", "time")]
    return {dim: part.array(group, dim, entries[dim]).tolist() for dim in dims}


def _is_on_scan(part: Part, layouts: Mapping[str, Any], group: str) -> bool:
    if group == ROOT or ROOT not in layouts:
        return False
    own = layouts[group]["variables"]
    if not any("voxel" in entry["dims"] for entry in own.values()):
        return True
    return all(name in own and part.read(f"{group}/{name}") == part.read(f"{ROOT}/{name}") for name in _INDICES)


def _group_of(part: Part, layouts: Mapping[str, Any], group: str, n: int) -> _Group:
    attrs, entries = layouts[group]["attrs"], layouts[group]["variables"]
    labels = _labels(part, group, entries)
    found = _Group(attrs, entries, bases={attrs.get("basis_hash", "")}, is_on_scan=_is_on_scan(part, layouts, group))
    found.labels = {dim: dict.fromkeys(values) for dim, values in labels.items()}
    for name, entry in entries.items():
        dims = entry["dims"]
        found.sizes.update(zip(dims, entry["shape"], strict=True))
        if name in labels or _is_copied(entry):
            continue
        if len(dims) == 1 and dims[0] in labels:
            found.by_label[name] = dict(zip(labels[dims[0]], part.array(group, name, entry), strict=True))
        elif "subject" not in dims:
            found.common[name] = part.array(group, name, entry)
        elif not (found.is_on_scan and name in layouts[ROOT]["variables"]):
            found.rows[name] = {n: part.array(group, name, entry)}
    return found


def _survey(folder: Folder, batch: Sequence[Row]) -> dict[str, _Group]:
    groups: dict[str, _Group] = {}
    for n, place in batch:
        with open_part(folder, place) as part:
            layouts = part.layout()
            for group in layouts:
                groups.setdefault(group, _Group()).join(_group_of(part, layouts, group, n))
    for found in groups.values():
        found.rows = {name: _stacked(name, rows) for name, rows in found.rows.items()}
    return groups


def _stacked(name: str, rows: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Join neighbouring scans' values of one shape, since many small arrays are slow to send and to place."""
    runs: list[tuple[int, list[np.ndarray]]] = []
    for n, values in rows.items():
        if runs and runs[-1][0] + len(runs[-1][1]) == n and runs[-1][1][0].shape == values.shape:
            runs[-1][1].append(values)
        else:
            runs.append((n, [values]))
    return {n: np.concatenate(values) for n, values in runs}


def _small_values(name: str, found: _Group, rows: Mapping[str, Mapping[int, np.ndarray]]) -> np.ndarray:
    entry = found.entries[name]
    dtype, shape = np.dtype(entry["dtype"]), [found.size(dim) for dim in entry["dims"]]
    if name in found.labels:
        return np.array(list(found.labels[name]), dtype)
    if name in found.by_label:
        labels = found.labels[entry["dims"][0]]
        return np.array([found.by_label[name].get(label, fill_value(name, dtype)) for label in labels], dtype)
    if name in found.common:
        return found.common[name]
    values = np.full(shape, fill_value(name, dtype), dtype)
    for n, some in rows[name].items():
        values[(slice(n, n + len(some)), *map(slice, some.shape[1:]))] = some
    return values


def _create(address: str, path: str, found: _Group, small: xr.Dataset, subjects: int) -> None:
    """Write the small variables, and make the empty arrays for the others."""
    small.to_zarr(address, group=path or None, mode="a", zarr_format=3, consolidated=False)
    group = zarr.open_group(address, path=path, mode="r+", use_consolidated=False)
    copied = {name: entry for name, entry in found.entries.items() if _is_copied(entry)}
    for name, entry in copied.items():
        dims, dtype = entry["dims"], np.dtype(entry["dtype"])
        most = {"subject": subjects, "voxel": _SIGNALS_PER_CHUNK if "time" in dims else _CHUNK_VOXELS}
        group.create_array(
            name,
            shape=tuple(found.size(dim) for dim in dims),
            chunks=tuple(max(1, min(found.size(dim), most.get(dim, found.size(dim)))) for dim in dims),
            dtype=str if dtype.kind == "O" else dtype,
            fill_value=dtype.type(fill_value(name, dtype)),
            dimension_names=dims,
            attributes=entry["attrs"],
        )
    names = [*small.coords, *(name for name, entry in copied.items() if entry["coordinate"])]
    group.attrs["coordinates"] = " ".join(
        str(name) for name in names if name not in small.dims and " " not in str(name)
    )


@dataclass(frozen=True)
class _Target:
    folder: Folder
    address: str
    paths: Mapping[str, str]  # of each group of the parts, in the store
    groups: Mapping[str, _Group]  # without their rows


def _arrays_of(target: _Target, part: Part) -> Iterator[tuple[str, str, Any, np.ndarray]]:
    """For each copied variable: its group and name, where its values go in one subject's row, and the values."""
    layouts = part.layout()
    for group, found in target.groups.items():
        own = layouts[group]["variables"] if group in layouts else {}
        places = {}
        for dim, labels in _labels(part, group, own).items():
            order = {label: n for n, label in enumerate(found.labels[dim])}
            places[dim] = [order[label] for label in labels]
        for name, declared in found.entries.items():
            source = ROOT if name in _INDICES and found.is_on_scan else group
            entry = layouts.get(source, {}).get("variables", {}).get(name)
            if entry and _is_copied(declared):
                dims, shape = entry["dims"][1:], entry["shape"][1:]
                index: Any = tuple(map(slice, shape))
                if any(dim in places and places[dim] != list(range(len(places[dim]))) for dim in dims):
                    index = np.ix_(*(places.get(dim, range(size)) for dim, size in zip(dims, shape, strict=True)))
                yield group, name, index, part.array(source, name, entry)[0]


def _copy(target: _Target, batch: Sequence[Row]) -> None:
    """A batch is the subjects of one chunk, so no two tasks ever write one file."""
    first, count = batch[0][0], batch[-1][0] - batch[0][0] + 1
    held: dict[tuple[str, str], np.ndarray] = {}
    for n, place in batch:
        with open_part(target.folder, place) as part:
            for group, name, index, values in _arrays_of(target, part):
                if (group, name) not in held:
                    found = target.groups[group]
                    shape = [count, *map(found.size, found.entries[name]["dims"][1:])]
                    held[group, name] = np.full(shape, fill_value(name, values.dtype), values.dtype)
                held[group, name][(n - first, *index)] = values
    store = zarr.open_group(target.address, mode="r+", use_consolidated=False).store
    for (group, name), values in held.items():
        array = zarr.open_array(store, path=f"{target.paths[group]}/{name}", mode="r+", zarr_format=3)
        array[first : first + count] = values


def _batches(rows: Sequence[Row], size: int) -> list[list[Row]]:
    batches: dict[int, list[Row]] = {}
    for row in rows:
        batches.setdefault(row[0] // size, []).append(row)
    return list(batches.values())


def assemble(
    folder: Folder, places: Sequence[str | None], coordinates: Mapping[str, np.ndarray], address: str, workers: Workers
) -> list[str]:
    """Write the parts at `places` to the store at `address`, and return their groups.

    The group `ROOT`, or else the parts' only group, becomes the root. A scan whose place is None gets no values.
    `coordinates` are the subjects' labels and the user's columns.
    """
    rows = [(n, place) for n, place in enumerate(places) if place]
    groups: dict[str, _Group] = {}
    size = min(_MOST_SUBJECTS, math.ceil(len(places) / workers.count))
    for batch in workers.each(_survey, folder, _batches(rows, size)):
        for name, found in batch.items():
            groups.setdefault(name, _Group()).join(found)
    root = groups[ROOT] if ROOT in groups else next(iter(groups.values()))
    paths = {name: "" if found is root else name for name, found in groups.items()}
    has_signals = "time" in root.sizes
    subjects = 1 if has_signals else max(1, min(_MOST_SUBJECTS, _CHUNK_VOXELS // root.sizes.get("voxel", 1)))
    for name, found in groups.items():
        found.sizes["subject"] = len(places)
        if found.is_on_scan:
            found.sizes |= {dim: root.sizes[dim] for dim in ("voxel", "acquisition") if dim in found.sizes}
            found.labels |= {
                dim: labels
                for dim, labels in root.labels.items()
                if dim in found.labels and found.labels[dim].keys() <= labels.keys()
            }
        _create(address, paths[name], found, _small_variables(found, root, coordinates), subjects)
    for found in groups.values():
        found.rows = {}
    workers.each(_copy, _Target(folder, address, paths, groups), _batches(rows, subjects))
    return list(groups)


def _small_variables(found: _Group, root: _Group, coordinates: Mapping[str, np.ndarray]) -> xr.Dataset:
    rows = root.rows | found.rows if found.is_on_scan else found.rows
    entries = {name: entry for name, entry in found.entries.items() if not _is_copied(entry)}
    variables = {
        name: xr.Variable(entry["dims"], _small_values(name, found, rows), entry["attrs"])
        for name, entry in entries.items()
    }
    ds = xr.Dataset(variables, attrs=shareable(found.attrs)).set_coords(
        [n for n, entry in entries.items() if entry["coordinate"]]
    )
    if len(found.bases) > 1:
        ds.attrs |= {"basis": "one for each scan", "basis_hash": " ".join(sorted(found.bases))}
    by_subject = {
        name: ("subject", values, ds[name].attrs if name in ds else {}) for name, values in coordinates.items()
    }
    return ds.assign_coords(by_subject)
