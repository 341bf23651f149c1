"""Options that several commands share. Nothing heavy is imported, so that --help is quick."""

from collections.abc import Callable, Sequence
from typing import Any

import click

Decorator = Callable[[Any], Any]
_LISTS = ("--water", "--ecc", "--mask", "--tissue")


class ListCommand(click.Command):
    """Lets --tissue and its like take several values, up to the next option, as a shell's *.nii gives them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread, option, count = [], None, 0
        for word in args:
            if word.startswith("-"):
                option, count = word if word in _LISTS else None, 0
            elif option and (count := count + 1) > 1:
                spread.append(option)
            spread.append(word)
        return super().parse_args(ctx, spread)


def together(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def flag(name: str, text: str) -> Decorator:
    """None unless it is given, so that a catalog's setting can stand."""
    return click.option(name, is_flag=True, default=None, help=text)


def off(name: str, target: str, text: str) -> Decorator:
    return click.option(
        name, target, is_flag=True, default=None, callback=lambda _, __, given: False if given else None, help=text
    )


def names(_: click.Context, __: click.Parameter, text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",") if name.strip()] if text else None


def pairs(_: click.Context, __: click.Parameter, texts: Sequence[str]) -> dict[str, float] | None:
    """From NAME=NUMBER, repeated or with commas between."""
    try:
        return {
            name.strip(): float(value)
            for name, value in (item.split("=") for text in texts for item in text.split(","))
        } or None
    except ValueError:
        raise click.BadParameter("write it as NAME=NUMBER.") from None


def given(options: dict[str, Any]) -> dict[str, Any]:
    """What the user set, with lists of one as plain values and tissue fractions as numbers."""
    out = {name: value for name, value in options.items() if value is not None and value != ()}
    if "tissue" in out and all(word.replace(".", "", 1).isdigit() for word in out["tissue"]):
        out["tissue"] = tuple(map(float, out["tissue"]))
    return out | {name[2:]: out[name[2:]][0] for name in _LISTS if len(out.get(name[2:], ())) == 1}


overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output that differs.")
opening = together(
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    click.option("--water", multiple=True, metavar="FILE...", help="Water reference: one, or one for each scan."),
    click.option("--ecc", multiple=True, metavar="FILE...", help="Eddy-current reference, if not the water scan."),
    click.option("--mask", multiple=True, metavar="FILE...", help="Image of the voxels to fit."),
    click.option(
        "--tissue", multiple=True, metavar="FILE...", help="A label image; GM, WM and CSF maps; or three fractions."
    ),
    click.option("--labels", help="Values in the label image, if not csf=1,gm=2,wm=3."),
    click.option("--psf", help="Weight the fractions by a point-spread function: sinc, hamming, or a FWHM in voxels."),
    click.option("--dwell", type=float, metavar="S", help="Dwell time, for files that lack it."),
    click.option("--frequency", type=float, metavar="MHZ", help="Spectrometer frequency, likewise."),
    click.option("--echo-time", type=float, metavar="S", help="Echo time, likewise."),
    click.option("--repetition-time", type=float, metavar="S", help="Repetition time, likewise."),
    flag("--conjugate", "Mirror the spectra, for files in the opposite sign convention."),
    flag("--as-transients", "The signals of a jMRUI file are repeats of one voxel."),
)
simulating = together(
    click.option("--te1", type=float, metavar="S", help="First echo time of PRESS.  [default: 0.012]"),
    click.option(
        "--metabolites", callback=names, metavar="A,B,...", help="The signals to simulate, if not the usual 19."
    ),
    click.option("--spin-systems", metavar="FILE", help="YAML file of further spin systems."),
)
mixing_time = click.option(
    "--mixing-time", type=float, metavar="S", help="Mixing time of STEAM, if not recorded.  [default: 0.03]"
)
cluster = together(
    click.option("--workers", type=int, metavar="N", help="Run on N local processes."),
    click.option("--memory-limit", metavar="SIZE", help="For each of those, such as 4GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the cluster of this Dask scheduler."),
)
