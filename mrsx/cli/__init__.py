"""The `mrsx` command. Each subcommand is the `command` of the module of its name."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from mrsx._version import __version__
from mrsx.errors import InputError, InputWarning

COMMANDS = ("run", "demo", "stats", "ingest", "basis", "design")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each `InputWarning` once, as a line without the source code that raised it."""
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"mrsx.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        commands = {name: self.get_command(ctx, name) for name in COMMANDS}
        with formatter.section("Commands"):
            formatter.write_dl([(name, c.get_short_help_str(120)) for name, c in commands.items() if c])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _plain_warnings():
                return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:  # click ends quietly on this one
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="mrsx")
def main() -> None:
    """Fit MR spectroscopy of whole cohorts, with error bars.

    \b
    Examples:
      mrsx demo -o demo
      mrsx run scan.nii.gz --basis press.basis --mask mask.nii.gz -o out
    """
