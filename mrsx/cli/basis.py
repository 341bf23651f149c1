"""mrsx basis"""

from typing import Any

import click

from mrsx.cli import options


@click.command()
@click.argument("name", required=False, metavar="[SEQUENCE]")
@click.option("-o", "--output", required=True, metavar="FILE", help="The LCModel .BASIS file to write.")
@click.option("--sequence", metavar="NAME", help="press, steam, slaser, spin_echo or fid.")
@click.option("--like", metavar="SCAN", help="Take the sequence, field and timing from this scan.")
@click.option("--convert", metavar="BASIS", help="Write this basis, of any format, and simulate nothing.")
@click.option("--frequency", type=float, metavar="MHZ", help="Spectrometer frequency.")
@click.option("--echo-time", type=float, metavar="S", help="Echo time.")
@options.mixing_time
@options.simulating
@click.option("--dwell", type=float, metavar="S", help="Dwell time.  [default: 0.00025]")
@click.option("--points", type=int, help="Length.  [default: 4096]")
@click.option("--linewidth", type=float, metavar="HZ", help="Lorentzian FWHM.  [default: 1.5]")
@options.overwrite
def command(
    name: str | None, output: str, like: str | None, convert: str | None, overwrite: bool, **given: Any
) -> None:
    """Simulate or convert a basis, and write it for mrsx and LCModel.

    \b
    Examples:
      mrsx basis press --echo-time 0.03 --frequency 123.2 -o press30.BASIS
      mrsx basis --like scan.nii.gz -o scan.BASIS
    """
    import mrsx

    given = options.given(given | {"sequence": given["sequence"] or name})
    if convert:
        basis = mrsx.read_basis(convert, frequency=given.get("frequency"))
    elif like:
        scan = mrsx.open_cohort(like)
        basis = mrsx.basis_for(scan, **{"points": 2 * scan.sizes["time"]} | given)
    elif {"sequence", "frequency"} <= set(given):
        basis = mrsx.simulate_basis(**given)
    else:
        raise click.UsageError("Give a sequence and --frequency, or --like, or --convert.")
    mrsx.write_basis(basis, output, overwrite=overwrite)
    click.echo(
        f"Wrote {output}: {basis.attrs['source']} at {float(basis['frequency']):g} MHz, "
        f"with {', '.join(basis['metabolite'].values)}."
    )
