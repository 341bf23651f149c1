"""mrsx run"""

from typing import Any

import click

from mrsx.cli import options
from mrsx.pipeline.forking import prepare_to_fork

SOME_FAILED = 3


def run_and_tell(source: Any, output: str | None, **given: Any) -> None:
    if given.get("workers") and given.get("cluster") != "slurm" and not given.get("dry_run"):
        prepare_to_fork()
    from mrsx.pipeline.run import run

    try:
        outcome = run(source, output, **given)
    except KeyboardInterrupt:
        click.echo("\nStopped. Finished scans are kept: run the same command to go on.", err=True)
        raise click.exceptions.Exit(130) from None
    if given.get("dry_run"):
        return
    click.echo(f"Steps: {', '.join(outcome.steps)}.")
    counts = {
        "fitted": outcome.fitted,
        "finished before": outcome.reused,
        "failed": set(outcome.failed) - {"across subjects"},
    }
    click.echo(f"Scans: {', '.join(f'{len(labels)} {what}' for what, labels in counts.items() if labels)}.")
    click.echo(f"Results are in {output or outcome.output}. Open {outcome.output}/report.html")
    for label, reason in outcome.failed.items():
        click.echo(f"Failed: {label}: {reason.removeprefix(f'{label}: ')}", err=True)
    if outcome.failed:
        raise click.exceptions.Exit(SOME_FAILED)


@click.command(cls=options.ListCommand)
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@click.option("-o", "--output", metavar="DIR", help="Folder for the results, or an s3:// URL.")
@click.option("--config", metavar="FILE", help="Settings, such as a run's settings.yaml. Flags override them.")
@click.option("--dry-run", is_flag=True, help="List the scans, their pairing and the stages, and stop.")
@options.overwrite
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
@options.stages
@options.cluster
def command(inputs: tuple[str, ...], output: str | None, quiet: bool, **given: Any) -> None:
    """Preprocess, fit and quantify scans, and write tables, maps and a report.

    INPUT is files, a folder, a BIDS folder, a manifest, a store, or catalog.yaml:name. Run again, it does only
    the stages that are missing or changed. The exit status is 3 if some scans failed and the rest finished.

    \b
    Examples:
      mrsx run mrsi.nii.gz --basis slaser.basis --mask mask.nii.gz --tissue seg.nii.gz -o out
      mrsx run metab.nii.gz --water water.nii.gz --sequence steam --error-budget -o out
      mrsx run study.xlsx --group-by group --region wm --workers 4 -o out
      mrsx run --config out/settings.yaml --min-snr 8 --overwrite -o out
    """
    if not given["config"] and not (inputs and output):
        raise click.UsageError(f"Missing {'option -o / --output' if inputs else 'argument INPUT'}, or --config.")
    run_and_tell(list(inputs) or None, output, progress=not quiet, **options.given(given))
