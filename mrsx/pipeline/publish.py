"""Gather one scan's stages into its maps and page, and last into the part that marks it as finished."""

import hashlib
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mrsx.formats.export import write_maps
from mrsx.formats.filenames import safe_names
from mrsx.pipeline.columns import Columns, columns_of, numbers_among, table_lines
from mrsx.pipeline.digests import step_saved_as
from mrsx.pipeline.folder import (
    PARTIAL,
    SUMMARY,
    TABLE,
    Folder,
    maps_place,
    page_place,
    parts_place,
    published_place,
    work_place,
)
from mrsx.pipeline.outputs import Saved, shown_section
from mrsx.pipeline.parts import as_json, header_of, open_part, write_part
from mrsx.pipeline.scan import ScanState, root_of
from mrsx.pipeline.stage import OPEN, PICTURE, ROOT, Stage
from mrsx.pipeline.stages.concentrations import in_mm
from mrsx.pipeline.stages.quality import count_reasons
from mrsx.report.pages import scan_page
from mrsx.report.scan_data import CURVES, overview_of
from mrsx.report.viewer import viewer_data
from mrsx.study.store import without_folders
from mrsx.study.tables import csv_text, summarise

_WRITTEN = "written.json"  # the maps and other files that a part stands for


def _groups(scan: ScanState) -> dict[str, xr.Dataset]:
    """The results, by their group in the store."""
    results = {name: result for name in scan.steps if (result := scan.result(name)) is not None}
    stages = [scan.steps[name].stage for name in results]
    groups = {ROOT: root_of(scan.layout, [results[stage.name] for stage in stages if stage.place == ROOT])}
    for stage in stages:
        if stage.place not in (ROOT, None):
            groups[str(stage.place)] = in_mm(results[stage.name], stage.in_mm, results.get("concentrations"))
    return groups


def _is_shown(stage: Stage, saved: Saved) -> bool:
    """Whether users see anything of it."""
    is_stored = saved.result is not None and stage.place is not None
    return is_stored or bool(saved.tables or saved.files or saved.sections)


def _header(scan: ScanState, groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    saved = {name: scan.saved(name) for name in scan.steps}
    notes = dict.fromkeys(note for each in saved.values() for note in each.notes if " leaves out " not in note)
    return {
        "label": scan.job.label,
        "name": scan.job.name,
        "digests": {name: step.digest for name, step in scan.steps.items()},
        "parts": {name: step.file for name, step in scan.steps.items() if saved[name].gave},
        "shown": [name for name, step in scan.steps.items() if _is_shown(step.stage, saved[name])],
        "notes": [note.removeprefix(f"{scan.job.label}: ") for note in notes],
        "tables": [name for each in saved.values() for name in each.tables],
        "basis_hash": groups[ROOT].attrs["basis_hash"],
        "reasons": count_reasons(groups[ROOT].variables["reason"].values),
        **{name: saved[OPEN].summary[name] for name in ("points", "dwell", "coils")},
        **overview_of(groups[ROOT], groups.get("preprocess")),
    }


def as_shown(header: Mapping[str, Any]) -> dict[str, Any]:
    """For a page, which names files without their folders."""
    return {**header, "notes": [without_folders(note) for note in header["notes"]]}


def _written_before(folder: Folder, name: str) -> dict[str, Any]:
    if header_of(folder, published_place(name)) is None:
        return {"maps": {}, "files": []}
    with open_part(folder, published_place(name)) as part:
        return part.document(_WRITTEN)


def _write_maps(scan: ScanState, fit: xr.Dataset, columns: Columns, before: Mapping[str, str]) -> dict[str, str]:
    """Only those that differ from what is there. Returns the digest of each, by its file's name."""
    place, opened = maps_place(scan.job.name), scan.steps[OPEN].digest.encode()
    present = set(scan.folder.listing(place))
    digests, changed = {}, []
    for name, (_, values) in zip(safe_names(list(columns)), columns.items(), strict=True):
        file = f"{name}.nii.gz"
        digests[file] = hashlib.sha256(opened + values.tobytes()).hexdigest()[:12]
        if file not in present or before.get(file) != digests[file]:
            changed.append((name, values))
    if changed:
        with scan.folder.on_disk(place) as path:
            write_maps(fit.isel(subject=0), changed, path)
    # Without a record of what was written, all other maps there are taken as those of a run that was cut short.
    stale = before.keys() if before else {file for file in present if file.endswith(".nii.gz")}
    for file in stale - digests.keys():
        scan.folder.remove(f"{place}/{file}")
    return digests


def _write_files(scan: ScanState, before: list[str]) -> list[str]:
    files = {place: content for name in scan.steps for place, content in scan.saved(name).files.items()}
    for place in set(before) - files.keys():
        scan.folder.remove(place)
    for place, content in files.items():
        scan.folder.write(place, content)
    return list(files)


def _clear_up(scan: ScanState) -> None:
    """The part of a stage that this run does not ask for stays, since the next run may ask for it again."""
    place = parts_place(scan.job.name)
    names = scan.folder.listing(place)
    saved = {name: step for name in names if (step := step_saved_as(name))}
    for name in names:
        is_replaced = name in saved and scan.steps.get(saved[name].name, saved[name]) != saved[name]
        if is_replaced or name.startswith(PARTIAL) or f"{place}/{name}" == work_place(scan.job.name):
            scan.folder.remove(f"{place}/{name}")


def publish(scan: ScanState) -> dict[str, Any]:
    """Returns the header of the part: the scan's digests, notes and overview."""
    folder, name, groups = scan.folder, scan.job.name, _groups(scan)
    fit, header = groups[ROOT], _header(scan, groups)
    columns = columns_of([step.stage for step in scan.steps.values()], groups)
    fitted = scan.result(ROOT)
    assert fitted is not None
    pictures = xr.Dataset(
        {each: fitted.variables[each] for each in (*CURVES, "ppm")}, {PICTURE: fitted[PICTURE].values}
    )
    budget = scan.saved("error_budget").summary if "error_budget" in scan.steps else None
    viewer = viewer_data(groups, pictures, as_shown(header), budget or [], scan.result("anatomy"))
    sections = [shown_section(record) for step in scan.steps for record in scan.saved(step).sections]

    before = _written_before(folder, name)
    folder.remove(published_place(name))
    written = {"maps": _write_maps(scan, fit, numbers_among(columns), before["maps"])}
    folder.write(page_place(name), scan_page(viewer, sections))
    contents: dict[str, Any] = {
        _WRITTEN: as_json(written | {"files": _write_files(scan, before["files"])}),
        "viewer.json": as_json(viewer),
        f"tables/{TABLE}": table_lines(fit, columns),
        f"tables/{SUMMARY}": csv_text(summarise(fit).drop(columns="subject")),
    }
    for step in scan.steps:
        saved = scan.saved(step)
        contents |= {f"tables/{file}": text for file, text in saved.tables.items()}
        if saved.summary is not None:
            contents[f"summaries/{step}"] = as_json(saved.summary)
    write_part(folder, published_place(name), header, groups, contents)
    _clear_up(scan)
    return header


def withdraw(folder: Folder, name: str) -> None:
    """Remove what users see of a scan. The parts of its stages stay."""
    for place in (*_written_before(folder, name)["files"], published_place(name), maps_place(name), page_place(name)):
        folder.remove(place)
