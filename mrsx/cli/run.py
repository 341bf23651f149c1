"""mrsx run"""

from typing import Any

import click

from mrsx.cli import options
from mrsx.cli.options import flag, off

SOME_FAILED = 3


def run_and_tell(source: Any, output: str, **given: Any) -> None:
    from mrsx.pipeline.run import run

    try:
        outcome = run(source, output, **given)
    except KeyboardInterrupt:
        click.echo("\nStopped. Finished scans are kept: run the same command to go on.", err=True)
        raise click.exceptions.Exit(130) from None
    click.echo(f"Steps: {', '.join(outcome.steps)}.")
    counts = {
        "fitted": outcome.fitted,
        "finished before": outcome.reused,
        "failed": set(outcome.failed) - {"across subjects"},
    }
    click.echo(f"Scans: {', '.join(f'{len(labels)} {what}' for what, labels in counts.items() if labels)}.")
    click.echo(f"Results are in {output}. Open {outcome.output / 'report.html'}")
    for label, reason in outcome.failed.items():
        click.echo(f"Failed: {label}: {reason.removeprefix(f'{label}: ')}", err=True)
    if outcome.failed:
        raise click.exceptions.Exit(SOME_FAILED)


@click.command(cls=options.ListCommand)
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder for the results.")
@click.option("--basis", metavar="FILE", help="LCModel .BASIS file, or a folder of FSL-MRS JSON or jMRUI text.")
@click.option(
    "--sequence",
    metavar="NAME",
    help="Simulate the basis: press, steam, slaser, spin_echo or fid.  [default: as recorded]",
)
@options.opening
@options.simulating
@options.mixing_time
@off("--no-preprocess", "preprocess", "Leave out all preprocessing but the combination of coils.")
@off("--no-align", "align", "Leave out the alignment of transients.")
@off("--no-outliers", "outliers", "Reject no transients.")
@off("--no-eddy-currents", "eddy_currents", "Leave out the eddy-current correction.")
@off("--no-referencing", "referencing", "Leave the shift and phase as they are, for the fit to find.")
@off("--no-water-removal", "water_removal", "Leave residual water in.")
@flag("--lipid-removal", "Remove lipid, and lactate with it.")
@click.option("--align-on", type=click.Choice(["metabolites", "water"]), help="What to align the transients on.")
@flag("--shared-drift", "Estimate one drift for all voxels of a scan.")
@click.option("--window", type=(float, float), metavar="PPM PPM", help="Range to fit.  [default: 0.2 4.0]")
@click.option(
    "--stiffness", type=float, metavar="PPM", help="Of the baseline, per degree of freedom.  [default: chosen]"
)
@off("--no-baseline", "baseline", "Fit no baseline.")
@off("--no-macromolecules", "macromolecules", "Add no macromolecule and lipid signals.")
@click.option("--reference", metavar="NAME", help="Denominator of the ratios.  [default: tCr]")
@click.option("--t2", type=click.Choice(["prior", "known", "free"]), help="For scans with several echo times.")
@click.option(
    "--t2-value", "t2_values", multiple=True, callback=options.pairs, metavar="NAME=S", help="Expected T2, likewise."
)
@click.option(
    "--water-concentration", type=float, metavar="MM", help="Visible water, in place of the tissue correction."
)
@click.option(
    "--metabolite-relaxation", type=float, metavar="FACTOR", help="Such as exp(TE/T2), in place of the tables."
)
@click.option("--constants", metavar="FILE", help="YAML file of water contents and relaxation times.")
@click.option("--min-snr", type=float, help="Quality limit.  [default: 5]")
@click.option("--max-fwhm", type=float, metavar="PPM", help="Quality limit.  [default: 0.1]")
@click.option("--max-residual", type=float, metavar="SHARE", help="Quality limit, of the tallest peak.  [default: 0.1]")
@click.option("--bootstrap", type=int, metavar="N", help="Bootstrap over transients, with N resamples.")
@click.option("--bootstrap-block", type=int, metavar="N", help="Transients drawn together.  [default: a phase cycle]")
@click.option("--residual-bootstrap", type=int, metavar="N", help="Bootstrap of the residual, for averaged scans.")
@flag("--er-arsos", "Check for outlying transients by ER-ARSOS.")
@flag("--model-error", "Refit under other baselines.")
@flag("--error-budget", "All of these that a scan allows, side by side.")
@click.option(
    "--tissue-bootstrap",
    type=int,
    multiple=True,
    is_flag=False,
    flag_value=15,
    metavar="[W]",
    help="Tissue-sorted bootstrap with a window of W voxels (15), and pure GM and WM values. Can be repeated.",
)
@click.option("--tissue-block", type=int, metavar="N", help="Draw blocks of N by N voxels for it.")
@click.option(
    "--subset-average",
    type=int,
    is_flag=False,
    flag_value=0,
    metavar="[P]",
    help="Average subsets of P subjects (half of them).",
)
@click.option("--group-by", metavar="COLUMN", help="Compare the groups of this column.")
@click.option(
    "--region", type=click.Choice(["all", "gm", "wm"]), help="For those two, first average this region of each scan."
)
@flag("--correspond", "For those two, voxels of equal index are the same anatomy.")
@click.option("--max-subsets", type=int, metavar="N", help="For those two.  [default: 1000]")
@click.option("--seed", type=int, help="Of all resampling.  [default: 0]")
@options.cluster
@options.overwrite
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(inputs: tuple[str, ...], output: str, quiet: bool, **given: Any) -> None:
    """Preprocess, fit and quantify scans, and write tables, maps and a report.

    INPUT is files, a folder, a BIDS folder, a manifest, a store, or catalog.yaml:name. Run again, it does only
    what is missing. The exit status is 3 if some scans failed and the rest finished.

    \b
    Examples:
      mrsx run mrsi.nii.gz --basis slaser.basis --mask mask.nii.gz --tissue seg.nii.gz -o out
      mrsx run metab.nii.gz --water water.nii.gz --sequence steam --error-budget -o out
      mrsx run study.xlsx --group-by group --region wm --workers 4 -o out
    """
    if given["subset_average"] == 0:
        given["subset_average"] = True
    run_and_tell(list(inputs), output, progress=not quiet, **options.given(given))
