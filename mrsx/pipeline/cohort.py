"""What a run writes once its scans are finished: the store, the analyses across subjects, the tables and the report."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrsx.errors import collecting, name_some, warn
from mrsx.pipeline.across import SCRATCH, Cohort, View, run_across, wanted_across
from mrsx.pipeline.assemble import assemble
from mrsx.pipeline.digests import digest_of
from mrsx.pipeline.folder import COHORT_FILES, PARTIAL, REPORT, STORE, SUMMARY, TABLE, Bucket, Folder
from mrsx.pipeline.outputs import shown_section
from mrsx.pipeline.publish import as_shown
from mrsx.pipeline.stages.error_bars import resamples_of
from mrsx.pipeline.stages.subsets import column_named
from mrsx.pipeline.table import STAGES
from mrsx.pipeline.tables import members, write_summary, write_table
from mrsx.study.store import mark_complete, open_group, shareable, storable, swap_in, without_folders

Record = dict[str, Any]


def _digest(cohort: Cohort, failures: Mapping[str, str]) -> str:
    scans = [header["digests"] for header in cohort.headers]
    subjects = {name: values.tolist() for name, values in cohort.coordinates.items()}
    return digest_of(scans, subjects, failures, [step.digest for step in cohort.steps.values()])


def _write_store(cohort: Cohort, failures: Mapping[str, str], digest: str) -> list[str]:
    """Returns what could not be done across subjects.

    On a disk, the last store stays until the new one is whole. An object store cannot rename, so there it goes first.
    """
    folder = cohort.folder
    place = STORE if isinstance(folder, Bucket) else PARTIAL + STORE
    cohort.store = folder.address(place)
    folder.remove(place)
    try:
        cohort.groups = assemble(folder, cohort.places, cohort.coordinates, cohort.store, cohort.workers)
        problems = run_across(cohort)
        for name, saved in cohort.saved.items():
            if saved.result is not None and (group := STAGES[name].place):
                result = saved.result.drop_attrs(deep=False).assign_attrs(shareable(saved.result.attrs))
                storable(result).to_zarr(cohort.store, group=group, mode="a", zarr_format=3, consolidated=False)
                cohort.groups.append(group)
        options = json.dumps(cohort.settings.fingerprints)
        mark_complete(cohort.store, run_hash=digest, run=options, failed=json.dumps(failures))
        if place != STORE:
            swap_in(Path(cohort.store), Path(folder.address(STORE)))
            cohort.store = folder.address(STORE)
    finally:
        folder.remove(SCRATCH)
        folder.remove(PARTIAL + STORE)
    return problems


def _write_one_table(shared: tuple[Folder, list[str], Mapping[str, Any]], name: str) -> None:
    folder, places, coordinates = shared
    if name == SUMMARY:
        write_summary(folder, places, coordinates)
    else:
        write_table(folder, places, name)


def _write_files(cohort: Cohort) -> list[str]:
    """Returns the places of those that only some runs have."""
    tables = list(dict.fromkeys(name for header in cohort.headers for name in header["tables"]))
    cohort.workers.each(_write_one_table, (cohort.folder, cohort.places, cohort.coordinates), [TABLE, SUMMARY, *tables])
    files: dict[str, Any] = {}
    for saved in cohort.saved.values():
        files |= saved.tables | saved.files
    for place, content in files.items():
        cohort.folder.write(place, content)
    return [*tables, *files]


def _write_report(cohort: Cohort, failures: Mapping[str, str], record: Record) -> None:
    from mrsx.report.cohort_page import cohort_page

    folder, options = cohort.folder, cohort.settings.options
    drawn = [name for name in cohort.groups if name.startswith(("tissue", "subset", "compare"))]
    results = {name: open_group(cohort.store, name) for name in drawn}
    options = options | {name: resamples_of(options, name) for name in ("bootstrap", "residual_bootstrap")}
    done = [stage for name, stage in STAGES.items() if cohort.gave(name)]
    run = record | {
        "options": {name: value for name, value in options.items() if value is not None},
        "group_by": options["group_by"] and column_named(options["group_by"], cohort.columns),
        "sections": [shown_section(section) for saved in cohort.saved.values() for section in saved.sections],
        "sentences": [stage.methods(View(cohort, stage)) for stage in done if stage.methods],
    }
    viewers = (text.decode() for _, text in members(folder, cohort.places, "viewer.json"))
    with_budget = cohort.places if cohort.gave("error_budget") else []
    budgets = (text.decode() for _, text in members(folder, with_budget, "summaries/error_budget"))
    headers = [as_shown(header) for header in cohort.headers]
    folder.write(REPORT, cohort_page(headers, cohort.columns, failures, run, results, viewers, budgets))


def write_cohort(cohort: Cohort, failures: Mapping[str, str]) -> Record:
    """Unless it is all there. Returns the record of the finished run: its notes, and what could not be done."""
    failures = {label: without_folders(reason) for label, reason in failures.items()}
    folder, digest = cohort.folder, _digest(cohort, failures)
    before = folder.recall("complete") or {}
    if before.get("digest") == digest and all(map(folder.exists, (*COHORT_FILES, *before.get("files", ())))):
        return before
    if before:
        folder.remember("complete", before | {"digest": None})
    problems = _write_store(cohort, failures, digest)
    with collecting() as notes:
        lacking = [header["label"] for header in cohort.headers if "concentration" not in header["values"]]
        if 0 < len(lacking) < len(cohort.headers):
            warn(f"{name_some(lacking)}: no concentrations, unlike the other scans, so the overview is not in mM.")
    record = {
        "digest": digest,
        "notes": list(dict.fromkeys([*notes, *(note for saved in cohort.saved.values() for note in saved.notes)])),
        "problems": problems,
        "stages_across": {
            name: options for name, options in wanted_across(cohort.settings).items() if cohort.gave(name)
        },
        "groups": cohort.groups,
        "files": _write_files(cohort),
    }
    for place in set(before.get("files", ())) - set(record["files"]):
        folder.remove(place)
    _write_report(cohort, failures, record)
    folder.remember("complete", record)
    return record
