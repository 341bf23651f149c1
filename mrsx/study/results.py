"""Read results, ours or another fitter's, into the Dataset that `fit` gives."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import InputError, input_error, warn
from mrsx.formats.fsl import fractions_if_json
from mrsx.formats.lcmodel_results import Fitted, join_voxels, read_csv, read_table, scan_of_table
from mrsx.formats.nifti import read_nifti
from mrsx.formats.volumes import Array, read_volume
from mrsx.names import canonical, reported
from mrsx.schema.cohort import COHORT
from mrsx.schema.core import SIGNAL, VOXEL, describe
from mrsx.schema.fit import FIT, Status
from mrsx.study import images
from mrsx.study.filenames import natural, stem
from mrsx.study.folders import walk
from mrsx.study.join import geometry, padded, tissue_variables
from mrsx.study.sources import label_files, list_paths, one_each, paths_each, tissue_each
from mrsx.study.store import is_store, open_store

Grid = tuple[Array | None, tuple[int, ...]]
_COARSE = 3.0  # mm: an image with smaller voxels than this is anatomy, and not on a spectroscopic grid
_SD_ENDINGS = ("_sd", "_crlb", "_std")


def _grid_of(path: Path) -> Grid:
    try:
        recording = read_nifti(path)
    except InputError:
        volume = read_volume(path)
        return volume.affine, volume.values.shape
    return recording.affine, recording.grid


def _maps_in(folder: Path) -> dict[str, Any]:
    files = {stem(path): path for path in sorted(folder.glob("*.nii*"), key=natural)}
    pairs = {
        name: (path, files[name + end]) for name, path in files.items() for end in _SD_ENDINGS if name + end in files
    }
    return {name: pair for name, pair in pairs.items() if not name.endswith(("_ratio", "_concentration", "_molality"))}


def _read_maps(maps: Mapping[str, Any], percent: bool) -> tuple[Fitted, Grid]:
    if not maps or any(isinstance(pair, str | Path) or len(pair) != 2 for pair in maps.values()):
        fix = "Give {name: (values, sds)}, or a folder of NAME.nii.gz beside NAME_sd.nii.gz."
        raise input_error("source", "it does not pair each map of values with a map of SDs.", fix)
    volumes = [read_volume(path) for pair in maps.values() for path in pair]
    for volume in volumes:
        if volume.values.shape != volumes[0].values.shape or not np.allclose(
            volume.affine, volumes[0].affine, atol=0.01
        ):
            raise input_error(
                volume.path, f"its grid differs from that of {volumes[0].path}.", "Give maps of one scan."
            )
    stack = np.stack([volume.values for volume in volumes], axis=-1).astype(float)
    fitted = np.nan_to_num(stack).any(axis=-1)
    amplitude, sd = stack[fitted][:, ::2], stack[fitted][:, 1::2]
    sd = np.where(sd >= 999, np.nan, sd * np.abs(amplitude) / 100) if percent else sd
    return Fitted([canonical(name) for name in maps], amplitude, sd, np.argwhere(fitted)), (
        volumes[0].affine,
        fitted.shape,
    )


def _tables_in(folder: Path) -> list[tuple[Path, list[Path]]]:
    """For each scan, a path to label it by, and its tables."""
    scans: list[tuple[Path, list[Path]]] = []
    for parent, files in walk(folder):
        groups = defaultdict(list)
        for file in files:
            if file.suffix.lower() == ".table" or file.name.lower() == "table":
                grid = scan_of_table(file)
                groups[file if grid is None else parent / f"{grid}.table"].append(file)
        scans += [(parent if len(groups) == 1 else path, tables) for path, tables in groups.items()]
    return scans


def _scans_in(source: Any) -> list[tuple[Path, Any]]:
    """For each scan, a path to label it by, and what `_read_scan` takes."""
    scans: list[tuple[Path, Any]] = []
    for path in list_paths(source):
        tables = _tables_in(path) if path.is_dir() and not _maps_in(path) else []
        scans += tables or [(path, path)]
    return scans


def _read_scan(source: Any, percent: bool) -> tuple[Fitted, Grid | None]:
    """`source` is a mapping of maps, a list of tables, a folder of maps, or one file."""
    if isinstance(source, Mapping):
        return _read_maps(source, percent)
    if isinstance(source, list):
        return join_voxels([read_table(path) for path in source], source[0].parent), None
    if source.is_dir():
        return _read_maps(_maps_in(source), percent)
    reader = read_csv if source.suffix.lower() in (".csv", ".tsv", ".xlsx") else read_table
    return reader(source), None


def _place(
    fitted: Fitted, grid: Grid | None, like: Path | None, tissue: Any, labels: Any, source: object
) -> tuple[Any, Any]:
    """(flat voxels, grid, affine), and the tissue fractions of those voxels."""
    grid = _grid_of(like) if like else grid
    tissue = fractions_if_json(tissue)
    first = tissue[0] if isinstance(tissue, tuple) else tissue
    if grid is None and isinstance(first, Path):
        grid = _grid_of(first)
        if grid[0] is None or np.linalg.norm(grid[0][:3, :3], axis=0).min() < _COARSE:
            raise input_error(
                source, "it does not say where its voxels lie.", "Give the scan that was fitted, as like=."
            )
    affine, shape = grid or (None, tuple(fitted.place.max(axis=0, initial=0) + 1))
    if not len(fitted.place) or (fitted.place >= shape).any():
        raise input_error(
            source, f"it has no voxels, or some outside the grid {shape}.", "Give the scan that was fitted, as like=."
        )
    maps = images.tissue_fractions(tissue, affine, shape, labels=labels) if tissue else {}  # type: ignore[arg-type]
    at = tuple(fitted.place.T)
    return (np.ravel_multi_index(at, shape), shape, affine), {name: values[at] for name, values in maps.items()}


def _variables(scans: list[Fitted], reference: str) -> tuple[dict[str, Any], list[str]]:
    names = list(reported(list(dict.fromkeys(name for scan in scans for name in scan.names))))
    voxels = max(len(scan.place) for scan in scans)
    amplitude, crlb = np.full((2, len(scans), voxels, len(names)), np.nan)
    for s, scan in enumerate(scans):
        for label, parts in reported(scan.names).items():
            columns, at = ([scan.names.index(part) for part in parts], (s, slice(len(scan.place)), names.index(label)))
            # The bound of a sum needs covariances, which these files do not hold.
            amplitude[at] = scan.amplitude[:, columns].sum(axis=1)
            crlb[at] = scan.crlb[:, columns[0]] if len(parts) == 1 else np.nan
    status = [np.where(np.isfinite(scan.amplitude).any(axis=1), Status.OK, Status.NOT_FINITE) for scan in scans]
    data = {"amplitude": (SIGNAL, amplitude), "crlb": (SIGNAL, crlb), "status": (VOXEL, padded(status, voxels, 0))}
    if reference in names:
        below = amplitude[..., names.index(reference), None]
        data["ratio"] = SIGNAL, amplitude / np.where(below > 0, below, np.nan)
    return data | tissue_variables([scan.per_voxel for scan in scans], voxels), names


def read_results(
    source: Any,
    *,
    like: Any = None,
    tissue: Any = None,
    labels: Any = None,
    subjects: Any = None,
    percent_sd: bool = False,
    reference: str = "tCr",
    group: str | None = None,
) -> xr.Dataset:
    """Open the store of `run`, or read another fitter's results so that the cohort methods run on them.

    Parameters
    ----------
    source : results.zarr, with `group` for one of its methods. Or, for each scan: an LCModel .csv or .table;
        ``{name: (values, sds)}`` of NIfTI maps; or a folder of NAME and NAME_sd maps. In and below a folder of
        .table files, those named NAME_sl1_ROW-COL are the voxels of one scan, and each other table is a scan.
    like : the scan that was fitted, or an image on its grid. LCModel's files do not record their geometry.
    tissue, labels : as for `open_cohort`. Maps on the spectroscopic grid need no `like`.
    subjects : labels, if not the files' names.
    percent_sd : the maps of SDs are in percent of the value. False by default.
    reference : the denominator of the ratios, "tCr" by default.
    group : the method whose results to open from a store. By default the fit.

    Returns
    -------
    A Dataset with `amplitude`, `crlb`, `ratio` and `status`, laid out as the result of `fit`.
    """
    if is_store(source):
        return open_store(source, group)
    items = [source] if isinstance(source, Mapping | str | Path) else list(source)
    paths: list[Path] = []
    entries: list[Any] = []
    for item in items:
        listed = [(Path(f"sub-{len(paths) + 1:02d}"), item)] if isinstance(item, Mapping) else _scans_in(item)
        paths += [path for path, _ in listed]
        entries += [entry for _, entry in listed]
    names = label_files(paths, subjects and [str(s) for s in one_each("subjects", subjects, len(entries))])
    given = zip(
        names, entries, paths_each("like", like, len(entries)), tissue_each(tissue, labels, len(entries)), strict=True
    )
    scans, failures = {}, {}
    for name, entry, own_like, own_tissue in given:
        try:
            fitted, grid = _read_scan(entry, percent_sd)
            scans[name] = fitted, *_place(fitted, grid, own_like, own_tissue, labels, name)
        except InputError as error:
            failures[name] = error
    if not scans:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        warn(f"{name} is left out. {failure}")
    fits, places, tissues = (list(column) for column in zip(*scans.values(), strict=True))
    data, metabolites = _variables(fits, canonical(reference))
    data |= tissue_variables(tissues, max(len(fit.place) for fit in fits))
    coords = {"subject": np.array(list(scans), object), "metabolite": np.array(metabolites, object)}
    return describe(xr.Dataset(data, coords | geometry(places)), COHORT | FIT)
