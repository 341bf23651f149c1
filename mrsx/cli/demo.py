"""mrsx demo"""

from typing import Any

import click

from mrsx.cli import options
from mrsx.cli.run import run_and_tell


@click.command()
@click.option("-o", "--output", default="demo", show_default=True, metavar="DIR", help="Folder for the results.")
@options.cluster
@options.overwrite
def command(output: str, **given: Any) -> None:
    """Run the main job on a simulated cohort of two groups.

    \b
    Example:
      mrsx demo -o demo
    """
    from mrsx.study.catalog import shipped_catalog

    click.echo("The first run on a machine also compiles the fitter, which takes about half a minute.")
    run_and_tell(f"{shipped_catalog()}:demo", output, progress=True, **options.given(given))
