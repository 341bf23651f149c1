"""The main job."""

import hashlib
import itertools
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from tqdm import tqdm

from mrsx.cohort.members import check_space
from mrsx.errors import InputError, collecting, input_error, name_some, warn
from mrsx.pipeline.cohort import write_cohort
from mrsx.pipeline.folder import STORE, Folder, output_folder
from mrsx.pipeline.jobs import Inputs, Job, find_inputs
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.scans import process
from mrsx.pipeline.settings import Settings, make_settings
from mrsx.pipeline.workers import Workers, workers_for
from mrsx.report.scan_data import grouped_notes
from mrsx.study.manifest import column_name
from mrsx.study.store import open_store
from mrsx.text import PathLike

_MANY = 20  # scans


@dataclass(frozen=True)
class Outcome:
    """What a run did. `failed` gives the reason for each scan, or analysis across subjects, that has no results."""

    output: Path
    fitted: tuple[str, ...]
    reused: tuple[str, ...]
    failed: Mapping[str, str]
    steps: tuple[str, ...]

    def open(self, group: str | None = None) -> xr.Dataset:
        """The fit, or the results of one method, lazily."""
        return open_store(self.output / STORE, group)


def _opened(jobs: Sequence[Job]) -> Iterator[tuple[str, xr.Dataset]]:
    """The scans that open, by label. The others, and any warnings, come up again in their own tasks."""
    for job in jobs:
        try:
            with collecting():
                ds = job.open()
        except InputError:
            continue
        yield job.label, ds


def _check_request(inputs: Inputs, settings: Settings) -> None:
    """Refuse at once what the scans do not allow, rather than after all are fitted."""
    if settings.group_by and settings.group_by not in inputs.columns:
        known = (
            f"There are {', '.join(inputs.columns)}."
            if inputs.columns
            else "Add it to a manifest or to participants.tsv."
        )
        raise input_error("group_by", f"the subjects have no column {settings.group_by!r}.", known)
    needs: list[tuple[Any, Callable[[xr.Dataset], bool], str, str]] = [
        (
            settings.bootstrap or settings.er_arsos,
            lambda ds: ds.sizes["acquisition"] > 1,
            "it is averaged already, so it has no transients for the bootstrap or ER-ARSOS.",
            "Use --residual-bootstrap, which sees noise but not motion.",
        ),
        (
            settings.tissue_bootstrap or settings.region in ("gm", "wm"),
            lambda ds: "wm" in ds,
            "it has no tissue fractions.",
            "Give them with --tissue.",
        ),
    ]
    for wanted, allows, cause, fix in needs:
        if not wanted:
            continue
        answers = {}
        for label, ds in _opened(inputs.jobs):
            answers[label] = allows(ds)
            if answers[label]:
                break
        if answers and not any(answers.values()):
            raise input_error(name_some(answers), cause, fix)
    if settings.across and not (settings.region or settings.correspond):
        check_space(*(ds for _, ds in itertools.islice(_opened(inputs.jobs), 2)))


def _still_good(folder: Folder, job: Job) -> dict[str, Any] | str | None:
    """The header of a job's part; "changed" if its input has; None if it has to be made."""
    if (header := header_of(folder.part(job.name))) is None:
        return None
    try:
        return header if header["digest"] == job.digest() and header["label"] == job.label else "changed"
    except InputError:
        return "changed"


def _finished(
    folder: Folder, jobs: Sequence[Job], settings: Settings, workers: Workers, overwrite: bool
) -> dict[str, Any]:
    """The headers of the scans that are done, by label. What no longer matches is refused, or dropped if asked."""
    present, before = set(folder.names()), folder.recall("settings") or {}
    differ = sorted(name for name in {*before, *settings.per_scan} if before.get(name) != settings.per_scan.get(name))
    gone, earlier = (sorted(present - {job.name for job in jobs}), (folder.recall("complete") or {}).get("across"))
    if not overwrite:
        if present and differ:
            folder.refuse("it holds results made with other options", differ if before else ())
        if gone:
            folder.refuse("it holds results of scans that are not in this input", gone)
        if earlier and earlier != settings.across and not folder.recall("complete")["problems"]:
            folder.refuse("it holds other analyses across subjects")
    found = (
        {}
        if differ
        else {
            job.label: (job, state)
            for job, state in workers.map(_still_good, folder, [j for j in jobs if j.name in present])
        }
    )
    for _, state in found.values():
        if isinstance(state, BaseException):
            raise state
    changed = [job for job, state in found.values() if state == "changed"]
    if changed and not overwrite:
        folder.refuse(
            "the input of scans that it holds has changed or cannot be read", sorted(job.label for job in changed)
        )
    folder.forget(sorted(present) if differ else [*gone, *(job.name for job in changed)])
    folder.remember("settings", settings.per_scan)
    return {
        label: state
        for label, (job, state) in found.items()
        if isinstance(state, dict)
        and state["settings"] == settings.digest
        and folder.page(job.name).exists()
        and folder.maps(job.name).exists()
    }


def _run(
    folder: Folder, inputs: Inputs, settings: Settings, workers: Workers, overwrite: bool, progress: bool
) -> Outcome:
    headers, failures = _finished(folder, inputs.jobs, settings, workers, overwrite), dict[str, str]()
    reused, pending = set(headers), [job for job in inputs.jobs if job.label not in headers]
    if progress and not workers.client and workers.count > 1 and len(pending) >= _MANY:
        tqdm.write(f"With --workers {CPU_COUNT}, these {len(pending)} scans would use every core.", file=sys.stderr)
    with tqdm(
        total=len(inputs.jobs), initial=len(reused), unit="scan", desc="Fitting", disable=not (progress and pending)
    ) as bar:
        for job, outcome in process((folder, settings), pending, workers):
            (failures if isinstance(outcome, str) else headers)[job.label] = outcome  # type: ignore[assignment]
            bar.update()
    labels = [job.label for job in inputs.jobs]
    failures = {label: failures[label] for label in labels if label in failures}
    if not headers:
        first = next(iter(failures.values()))
        raise InputError(first if len(labels) == 1 else f"None of the {len(labels)} scans could be fitted. {first}")
    kept = np.array([label in headers for label in labels])
    ordered = [headers[label] for label in labels if label in headers]
    columns = {name: values[kept] for name, values in inputs.columns.items()}
    facts = (
        settings.digest,
        settings.across,
        [(h["label"], h["digest"]) for h in ordered],
        {n: v.tolist() for n, v in columns.items()},
        failures,
    )
    digest = hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:16]
    if not folder.is_complete(digest):
        folder.remember("complete", write_cohort(folder, ordered, columns, failures, settings, workers, digest))
    record = folder.recall("complete")
    for note in (*grouped_notes(ordered), *record["notes"]):
        warn(note)
    if record["problems"]:
        failures["across subjects"] = " ".join(record["problems"])
    steps = [*dict.fromkeys(step for header in ordered for step in header["steps"])]
    steps += [group for group in record["groups"] if group not in ("fit", "preprocess", "spectra")]
    fitted = tuple(label for label in labels if label in headers and label not in reused)
    return Outcome(folder.path, fitted, tuple(label for label in labels if label in reused), failures, tuple(steps))


def run(
    source: Any,
    output: PathLike,
    *,
    basis: PathLike | xr.DataArray | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Outcome:
    """Preprocess, fit and quantify each scan, and write results.zarr, the tables, maps/ and report.html.

    Run again, it does only what is missing. A scan that fails is named in the outcome, and the others go on.

    Parameters
    ----------
    source : a Dataset, "catalog.yaml:name", or whatever `open_cohort` takes.
    basis : a file or a DataArray. Without it one is simulated: see `sequence` below.
    overwrite : replace results whose input or options differ.
    workers, memory_limit, scheduler : local processes and the memory of each, or a Dask scheduler's address. By
        default any active Client, or else threads.

    Options
    -------
    Those of `open_cohort` (but crop), `preprocess`, `fit`, `quantify` and `quality_mask`, and:
    sequence, te1, mixing_time, metabolites, spin_systems : for `basis_for`.
    preprocess : False leaves out all steps but the combination of coils.
    bootstrap, residual_bootstrap : numbers of resamples. `bootstrap_block` and `seed` go with them.
    er_arsos, model_error, error_budget : True to add them. The budget brings the methods that it needs.
    tissue_bootstrap : window sizes; it brings `tissue_regression`. `tissue_block` goes with it.
    subset_average, group_by : the subset size or True; the column that names the groups. `region`, `correspond`
        and `max_subsets` go with them.
    """
    inputs, folder = find_inputs(source, options, basis is not None), output_folder(output)
    settings = make_settings(inputs.basis if basis is None else basis, inputs.options)
    if settings.group_by and settings.group_by not in inputs.columns:  # it may be typed as in the table's header
        settings = replace(settings, group_by=column_name(settings.group_by))
    _check_request(inputs, settings)
    with workers_for(workers, scheduler, memory_limit) as pool, folder.claimed(overwrite):
        return _run(folder, inputs, settings, pool, overwrite, progress)
