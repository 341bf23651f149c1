"""mrsx demo"""

from typing import Any

import click

from mrsx.cli import options
from mrsx.cli.run import run_and_tell


@click.command()
@click.option("-o", "--output", default="demo", show_default=True, metavar="DIR", help="Folder for the results.")
@click.option("--files-only", is_flag=True, help="Write the simulated study to DIR/simulated, and stop.")
@options.cluster
@options.overwrite
def command(output: str, files_only: bool, **given: Any) -> None:
    """Simulate a study of patients and controls, and take it from scans to a corrected group map.

    The patients have less tNAA in one place on the left. The scans and T1 images go to DIR/simulated.

    \b
    Example:
      mrsx demo -o demo
    """
    from mrsx.pipeline.demo import OPTIONS, write_study

    manifest = write_study(output, click.echo)
    if files_only:
        click.echo(f"The study is listed in {manifest}")
        return
    run_and_tell(manifest, output, progress=True, **OPTIONS | options.given(given))
