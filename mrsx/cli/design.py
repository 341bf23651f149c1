"""mrsx design"""

from typing import Any

import click

from mrsx.cli import options


def _targets(texts: tuple[str, ...]) -> dict[str, float]:
    items = [item.partition("=") for text in texts for item in text.split(",")]
    try:
        return {name.strip(): float(weight or 1) for name, _, weight in items}
    except ValueError:
        raise click.BadParameter("write it as NAME or NAME=WEIGHT.", param_hint="--target") from None


@click.command()
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder for design.csv and design.png.")
@click.option(
    "--target", required=True, multiple=True, metavar="NAME[=WEIGHT]", help="A metabolite or a sum. Can be repeated."
)
@click.option("--frequency", type=float, required=True, metavar="MHZ", help="Spectrometer frequency.")
@click.option("--scans", type=int, default=128, show_default=True, help="Scans in all.")
@click.option("--t2", type=click.Choice(["prior", "known", "free"]), help="What the fit knows of T2.  [default: prior]")
@click.option(
    "--t2-value",
    "t2_values",
    multiple=True,
    callback=options.pairs,
    metavar="NAME=S",
    help="Expected T2; MM for macromolecules.",
)
@click.option(
    "--concentration",
    "concentrations",
    multiple=True,
    callback=options.pairs,
    metavar="NAME=MM",
    help="Expected concentration.",
)
@click.option("--snr", type=float, help="Of tNAA in one scan at a TE of 30 ms.  [default: 5]")
@click.option("--linewidth", type=float, metavar="PPM", help="FWHM.  [default: 0.045]")
@click.option("--macromolecules", type=float, metavar="FACTOR", help="Times the usual.  [default: 1]")
@click.option(
    "--sampling", type=click.Choice(["half", "maximum"]), help="Start at the echo top, or before it.  [default: half]"
)
@click.option(
    "--shortest-te",
    "shortest_echo_time",
    type=float,
    default=0.02,
    show_default=True,
    metavar="S",
    help="Shortest echo time.",
)
@click.option("--longest-te", type=float, default=0.3, show_default=True, metavar="S", help="Longest echo time.")
@click.option(
    "--te-step",
    type=click.FloatRange(0.0005, 1),
    default=0.005,
    show_default=True,
    metavar="S",
    help="Spacing of the grid.",
)
@options.simulating
@click.option(
    "--score",
    multiple=True,
    callback=options.pairs,
    metavar="TE=SCANS",
    help="Also score this design, with TE in seconds.",
)
@click.option("--verify", type=int, metavar="N", help="Check the recommended design with N simulated experiments.")
@options.overwrite
def command(output: str, target: tuple[str, ...], longest_te: float, te_step: float, **given: Any) -> None:
    """Find the echo times, and the scans at each, that measure a metabolite best.

    \b
    Examples:
      mrsx design --target GABA --frequency 123.2 --scans 128 -o out
      mrsx design --target Glu --target Gln=2 --frequency 297.2 --score 0.02=64,0.08=64 -o out
    """
    from mrsx.pipeline.design import run_design

    click.echo(run_design(_targets(target), output, longest_te, te_step, **options.given(given)))
