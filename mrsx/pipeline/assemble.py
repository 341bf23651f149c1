"""Put the parts together in one store. The workers copy the values; only coordinates pass through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr

from mrsx.kernels.jit import Array
from mrsx.pipeline.analyse import ROOT, SPECTRA
from mrsx.pipeline.parts import Part
from mrsx.pipeline.workers import Workers

_SCANS_PER_TASK = 16
_SPECTRA_PER_CHUNK = 16  # averaging across subjects takes all subjects at once, and so few voxels


def _fill(name: str, dtype: np.dtype) -> Any:
    return -1 if name in ("i", "j", "k") else np.nan if dtype.kind in "fc" else "" if dtype.kind == "O" else 0


def _padded(values: Array, shape: Sequence[int], name: str) -> Array:
    out = np.full(shape, _fill(name, values.dtype), values.dtype)
    out[tuple(map(slice, values.shape))] = values
    return out


@dataclass
class _Group:
    """The union of what the parts hold. Scans may differ in voxels, transients, and the methods that they allowed."""

    attrs: dict[str, Any] = field(default_factory=dict)
    entries: dict[str, Any] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    labels: dict[str, Array] = field(default_factory=dict)  # coordinates with no subject dim
    bases: set[str] = field(default_factory=set)

    def add(self, part: Part, group: str, layout: Mapping[str, Any]) -> None:
        self.attrs = layout["attrs"] | self.attrs
        self.bases.add(layout["attrs"].get("basis_hash", ""))
        for name, entry in layout["variables"].items():
            self.entries.setdefault(name, entry)
            self.sizes |= {
                dim: max(size, self.sizes.get(dim, 0)) for dim, size in zip(entry["dims"], entry["shape"], strict=True)
            }
            if "subject" not in entry["dims"] and name not in self.labels:
                self.labels[name] = part.array(group, name, entry)

    def template(
        self, rows: Mapping[str, Mapping[int, Array]], columns: Mapping[str, Array], count: int, voxels: int | None
    ) -> xr.Dataset:
        variables, sizes = {}, self.sizes | {"subject": count}
        for name, entry in self.entries.items():
            shape, dtype = [sizes[dim] for dim in entry["dims"]], np.dtype(entry["dtype"])
            chunks = [
                {"subject": 1, "voxel": min(voxels or size, size, 4096)}.get(dim, size)
                for dim, size in zip(entry["dims"], shape, strict=True)
            ]
            if name in self.labels:
                values = self.labels[name]
            elif entry["coordinate"]:
                nothing = (
                    np.zeros([1] + [0] * (len(shape) - 1), dtype)
                    if len(shape) > 1
                    else np.full(1, _fill(name, dtype), dtype)
                )
                values = np.concatenate(
                    [_padded(rows[name].get(n, nothing), [1, *shape[1:]], name) for n in range(count)]
                )
            else:
                values = dask.array.empty(shape, dtype=dtype, chunks=-1)
            encoding = (
                {} if entry["coordinate"] else {"chunks": tuple(chunks), "fill_value": dtype.type(_fill(name, dtype))}
            )
            variables[name] = xr.Variable(entry["dims"], values, entry["attrs"], encoding)
        ds = xr.Dataset(variables).set_coords([name for name, entry in self.entries.items() if entry["coordinate"]])
        several = (
            {"basis": "simulated for each scan", "basis_hash": " ".join(sorted(self.bases))}
            if len(self.bases) > 1
            else {}
        )
        return ds.assign_coords({name: ("subject", values) for name, values in columns.items()}).assign_attrs(
            self.attrs | several
        )


def _copy(places: Mapping[str, tuple[str, str]], batch: Sequence[tuple[int, Path]]) -> None:
    """No chunk spans subjects, so no two tasks ever write one file."""
    arrays: dict[tuple[str, str], Any] = {}
    for n, path in batch:
        with Part(path) as part:
            for group, layout in part.layout().items():
                for name, entry in layout["variables"].items():
                    if group in places and not entry["coordinate"] and "subject" in entry["dims"]:
                        if (array := arrays.get((group, name))) is None:
                            array = arrays[group, name] = zarr.open_array(
                                places[group][0], path=f"{places[group][1]}/{name}", mode="r+"
                            )
                        array[n : n + 1] = _padded(part.array(group, name, entry), (1, *array.shape[1:]), name)


def assemble(
    parts: Sequence[Path], columns: Mapping[str, Array], store: Path, spectra: Path | None, workers: Workers
) -> list[str]:
    """Write the fit at the root of `store`, each method in a group, and any `spectra` if wanted. Returns the groups."""
    groups: dict[str, _Group] = {}
    rows: dict[str, dict[str, dict[int, Array]]] = {ROOT: {}, SPECTRA: {}}
    for n, path in enumerate(parts):
        with Part(path) as part:
            for group, layout in part.layout().items():
                if group == SPECTRA and spectra is None:
                    continue
                groups.setdefault(group, _Group()).add(part, group, layout)
                # The methods' coordinates are those of the fit, which every scan has.
                for name, entry in layout["variables"].items() if group in rows else ():
                    if entry["coordinate"] and "subject" in entry["dims"]:
                        rows[group].setdefault(name, {})[n] = part.array(group, name, entry)
    rows[SPECTRA]["subject"] = rows[ROOT]["subject"]
    places = {
        group: (str(spectra), "") if group == SPECTRA else (str(store), "" if group == ROOT else group)
        for group in groups
    }
    for name, found in groups.items():
        own = name == SPECTRA
        if not own:
            found.sizes |= {dim: groups[ROOT].sizes[dim] for dim in ("voxel", "acquisition") if dim in found.sizes}
        template = found.template(
            rows[SPECTRA if own else ROOT], columns, len(parts), _SPECTRA_PER_CHUNK if own else None
        )
        template.to_zarr(
            places[name][0],
            group=places[name][1] or None,
            mode="a",
            zarr_format=3,
            consolidated=False,
            compute=False,
            safe_chunks=False,
        )
    numbered, step = list(enumerate(parts)), max(1, min(_SCANS_PER_TASK, len(parts) // workers.count))
    for _, outcome in workers.map(_copy, places, [numbered[n : n + step] for n in range(0, len(parts), step)]):
        if isinstance(outcome, BaseException):
            raise outcome
    return list(groups)
