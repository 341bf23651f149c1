"""mrsx ingest"""

import json
from typing import Any

import click

from mrsx.cli import options
from mrsx.cli.run import SOME_FAILED


@click.command(cls=options.ListCommand)
@click.option("-o", "--output", required=True, metavar="STORE", help="Path or URL of the Zarr store.")
@options.opening
@options.flag("--crop", "Cut scans of different dwell time or length to a common axis.")
@options.overwrite
def command(inputs: tuple[str, ...], output: str, overwrite: bool, **given: Any) -> None:
    """Gather scans into one Zarr store.

    \b
    Example:
      mrsx ingest sub-*/mrsi.nii.gz --mask sub-*/mask.nii.gz -o cohort.zarr
    """
    from mrsx.study.catalog import entry_named
    from mrsx.study.cohort import open_cohort
    from mrsx.study.store import save

    entry = entry_named(inputs[0]) if len(inputs) == 1 else None
    ds = entry.open() if entry else open_cohort(inputs[0] if len(inputs) == 1 else inputs, **options.given(given))
    save(ds, output, overwrite=overwrite)
    click.echo(f"Wrote {output}: {', '.join(f'{dim} {size}' for dim, size in ds['fid'].sizes.items())}.")
    if failed := json.loads(ds.attrs.get("unreadable", "{}")):
        click.echo(f"Failed: {', '.join(failed)}.", err=True)
        raise click.exceptions.Exit(SOME_FAILED)
