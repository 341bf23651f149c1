"""What a run writes once its scans are finished: the store, the analyses across subjects, the tables and the report."""

import csv
import io
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.cohort.groups import compare_groups
from mrsx.cohort.subset_average import subset_average, warn_of_absent
from mrsx.errors import InputError, collecting, input_error, name_some, warn
from mrsx.formats.filenames import written
from mrsx.kernels.jit import Array
from mrsx.pipeline.analyse import basis_of
from mrsx.pipeline.assemble import assemble
from mrsx.pipeline.folder import REPORT, STORE, SUMMARY, TABLE, Folder
from mrsx.pipeline.parts import Part
from mrsx.pipeline.settings import Settings
from mrsx.pipeline.workers import Workers
from mrsx.report.cohort_page import cohort_page
from mrsx.study.store import mark_complete, open_store, storable, swap_in
from mrsx.study.tables import csv_text

Header = Mapping[str, Any]


def _texts(parts: Sequence[Path], name: str) -> Iterator[str]:
    for path in parts:
        with Part(path) as part:
            if name in part.NameToInfo:
                yield part.read(name).decode()


def _write_table(parts: Sequence[Path], path: Path) -> None:
    """One scan at a time, under the union of their columns."""
    headers = dict.fromkeys(text.partition("\n")[0] for text in _texts(parts, "table.csv"))
    columns = list(
        dict.fromkeys(name for header in csv.reader(sorted(headers, key=len, reverse=True)) for name in header)
    )
    with written(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for text in _texts(parts, "table.csv"):
            if len(headers) == 1:
                file.write(text.partition("\n")[2])
            else:
                writer.writerows(csv.DictReader(io.StringIO(text, newline="")))


def _write_summary(parts: Sequence[Path], columns: Mapping[str, Array], path: Path) -> None:
    with written(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        for n, text in enumerate(_texts(parts, "summary.json")):
            table = pd.DataFrame(**json.loads(text))
            for place, (name, values) in enumerate(columns.items(), 1):
                table.insert(place, name, values[n], allow_duplicates=True)
            file.write(csv_text(table, header=n == 0))


def _on_one_axis(headers: Sequence[Header]) -> bool:
    return len({(header["points"], round(header["dwell"], 9)) for header in headers}) == 1


def _across(spectra: Path, headers: Sequence[Header], settings: Settings) -> Iterator[tuple[str, xr.Dataset]]:
    if not _on_one_axis(headers):
        raise input_error(
            "cohort",
            "its scans differ in dwell time or length.",
            "Put them on one axis with `mrsx ingest --crop`, and run that store.",
        )
    if not spectra.exists():
        raise input_error("cohort", "no scan could be averaged.", "The notes say why.")
    mark_complete(str(spectra))
    ds = open_store(spectra)
    ds = ds if (ds["n_acquisitions"] > 0).all() else ds.isel(subject=np.flatnonzero(ds["n_acquisitions"].values))
    shared: dict[str, Any] = {
        "seed": settings.seed,
        "max_subsets": settings.max_subsets,
        "correspond": settings.correspond,
        **settings.fitting,
    }
    shared["scale"] = dict(settings.scaling) if settings.scaling and "water" in ds else None
    basis = basis_of(ds, settings)
    if settings.subset_average:
        yield (
            "subset_average",
            subset_average(
                ds, basis, size=None if settings.subset_average is True else settings.subset_average, **shared
            ),
        )
    if settings.group_by:
        # Unscaled amplitudes would compare the receivers' gains.
        yield (
            "compare_groups",
            compare_groups(
                ds, basis, by=settings.group_by, quantity="amplitude" if "water" in ds else "ratio", **shared
            ),
        )


def _write_across(
    store: Path, spectra: Path, headers: Sequence[Header], settings: Settings
) -> tuple[list[str], list[str]]:
    """Returns the groups written, and what could not be done."""
    done = []
    try:
        for name, result in _across(spectra, headers, settings):
            storable(result).to_zarr(store, group=name, mode="a", zarr_format=3, consolidated=False)
            warn_of_absent(xr.open_zarr(store, group=name, consolidated=False)[["included"]].compute())
            done.append(name)
    except InputError as error:
        return done, [str(error)]
    return done, []


def write_cohort(
    folder: Folder,
    headers: Sequence[Header],
    columns: Mapping[str, Array],
    failures: Mapping[str, str],
    settings: Settings,
    workers: Workers,
    digest: str,
) -> dict[str, Any]:
    """Returns the record of the finished run: its digest, notes, and the analyses that could not be done."""
    parts = [folder.part(h["name"]) for h in headers]
    partial = folder.path / f".partial-{STORE}"
    spectra = folder.own / ".partial-spectra"
    problems: list[str] = []
    try:
        groups = assemble(parts, columns, partial, spectra if _on_one_axis(headers) else None, workers)
        with collecting() as notes:
            if 0 < len(lacking := [h["label"] for h in headers if "concentration" not in h["values"]]) < len(headers):
                warn(f"{name_some(lacking)}: no concentrations, unlike the other scans, so the overview is not in mM.")
            if settings.across:
                more, problems = _write_across(partial, spectra, headers, settings)
                groups += more
        mark_complete(
            str(partial),
            run_hash=digest,
            run=json.dumps(settings.per_scan | settings.across),
            failed=json.dumps(failures),
        )
        (folder.own / "complete.json").unlink(missing_ok=True)
        swap_in(partial, folder.path / STORE)
    finally:
        for leftover in (partial, spectra):
            shutil.rmtree(leftover, ignore_errors=True)
    _write_table(parts, folder.path / TABLE)
    _write_summary(parts, columns, folder.path / SUMMARY)
    results = {
        name: open_store(folder.path / STORE, name)
        for name in groups
        if name.startswith(("tissue", "subset", "compare"))
    }
    record = {"digest": digest, "notes": notes, "problems": problems, "across": settings.across, "groups": groups}
    texts = _texts(parts, "viewer.json"), _texts(parts, "budget.json")
    page = cohort_page(headers, columns, failures, record | {"options": settings.per_scan}, results, *texts)
    with written(folder.path / REPORT) as file:
        file.write_text(page, encoding="utf-8")
    return record
