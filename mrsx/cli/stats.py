"""mrsx stats"""

from pathlib import Path
from typing import Any

import click

from mrsx.cli import options
from mrsx.pipeline.stages import models
from mrsx.pipeline.table import OPTIONS


@click.command()
@click.argument("manifest", metavar="MANIFEST")
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder for the results.")
@options.flags_of([*models.OPTIONS, OPTIONS["correspond"], OPTIONS["seed"]])
@options.overwrite
def command(manifest: str, output: str, model: str | None, overwrite: bool, **given: Any) -> None:
    """Test a group model on another fitter's results.

    MANIFEST is a spreadsheet with a row for each scan. Its column file names an LCModel .csv or .table, or a folder
    of tables or of maps. The model can use the other columns.

    \b
    Example:
      mrsx stats lcmodel_study.csv --model "group + age" --test group -o out
    """
    from mrsx.errors import input_error, warn
    from mrsx.pipeline.group_report import group_report
    from mrsx.study.join import column_coordinates
    from mrsx.study.manifest import read_manifest
    from mrsx.study.results import read_results
    from mrsx.study.sources import label_files

    if not model:
        raise click.UsageError("Missing option --model.")
    if Path(manifest).is_dir():
        fix = "For the results of a run, give --model to `mrsx run --config FOLDER/settings.yaml`; it refits nothing."
        raise input_error(manifest, "it is a folder, not a spreadsheet.", fix)
    rows = read_manifest(Path(manifest))
    labels = label_files([row["file"] for row in rows], [row["subject"] for row in rows])
    scans = dict(zip(labels, rows, strict=True))
    if any(row["file"].exists() for row in rows):
        for label in (label for label in labels if not scans[label]["file"].exists()):
            warn(f"{label} is left out. {scans.pop(label)['file']}: there is no such file or folder.")
    results = read_results([row["file"] for row in scans.values()], subjects=list(scans))
    read = results["subject"].values.tolist()
    results = results.assign_coords(column_coordinates([scans[label]["columns"] for label in read], read))
    keywords = models.keywords_of(given)
    group_report(results, model, output, overwrite=overwrite, correspond=bool(given["correspond"]), **keywords)
    click.echo(f"Results are in {output}. Open {output}/statistics.html")
