"""Options that several commands share. Nothing heavy is imported, so that --help is quick."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from mrsx.pipeline import machine
from mrsx.pipeline.option import File, Keys, Names, Option, Pairs
from mrsx.pipeline.stages.opening import OPENING
from mrsx.pipeline.table import OPTIONS, options_by_title

Decorator = Callable[[Any], Any]
# The flags that take several files. --basis is not among them, since the scans may follow it.
_LISTS = {
    option.spelling: name
    for name, option in OPTIONS.items()
    if option.type is File and (option.repeats or option.per_scan) and name != "basis"
}


class ListCommand(click.Command):
    """Lets --tissue and its like take several values, up to the next option, as a shell's *.nii gives them.

    Its help shows the options under their titles.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread, option, count = [], None, 0
        for word in args:
            if word.startswith("-"):
                option, count = word if word in _LISTS else None, 0
            elif option and (count := count + 1) > 1:
                spread.append(option)
            spread.append(word)
        return super().parse_args(ctx, spread)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titled: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                titled.setdefault(getattr(parameter, "title", "Options"), []).append(record)
        for title, records in titled.items():
            with formatter.section(title):
                formatter.write_dl(records)


class _Titled(click.Option):
    def __init__(self, *args: Any, title: str, **more: Any) -> None:
        super().__init__(*args, **more)
        self.title = title


def together(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def flag(name: str, text: str) -> Decorator:
    """None unless it is given, so that a catalog's setting can stand."""
    return click.option(name, is_flag=True, default=None, help=text)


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


def _keys(_: click.Context, __: click.Parameter, texts: Sequence[str]) -> dict[str, Any] | None:
    """From KEY=VALUE, repeated. A key that comes again makes a list."""
    found: dict[str, list[Any]] = {}
    for key, has_value, text in (text.partition("=") for text in texts):
        if not has_value:
            raise click.BadParameter("write it as KEY=VALUE.")
        value = int(text) if re.fullmatch(r"[1-9]\d*", text) else {"true": True, "false": False}.get(text.lower(), text)
        found.setdefault(key.strip(), []).append(value)
    return {key: values if len(values) > 1 else values[0] for key, values in found.items()} or None


def _help(option: Option) -> str:
    if option.type is bool or not (option.default or option.name == "seed"):
        return option.help
    values = option.default if isinstance(option.default, tuple) else [option.default]
    return f"{option.help}  [default: {' '.join(f'{v:g}' if isinstance(v, float) else str(v) for v in values)}]"


def _switch(option: Option) -> dict[str, Any]:
    value = not option.spelling.startswith("--no-")
    return {"is_flag": True, "callback": lambda _, __, is_given: value if is_given else None}


def _with_bare_value(option: Option) -> dict[str, Any]:
    """A value that can be left out. Where that means True, 0 stands for it while click parses."""
    if option.bare is not True:
        return {"is_flag": False, "flag_value": option.bare}
    return {"is_flag": False, "flag_value": 0, "callback": lambda _, __, value: True if value == 0 else value}


def declared(option: Option, title: str) -> Decorator:
    """The flag of an option. It is None unless it is given, so that a catalog's or a file's setting can stand."""
    how: dict[str, Any] = {"metavar": option.metavar, "multiple": option.repeats, "default": None}
    if option.type is bool:
        how |= _switch(option)
    elif option.type is Names:
        how |= {"callback": names, "metavar": "A,B,..."}
    elif option.type is Pairs:
        how |= {"callback": pairs, "multiple": True}
    elif option.type is Keys:
        how |= {"callback": _keys, "multiple": True}
    elif option.type is File:
        is_list = option.spelling in _LISTS
        how |= {"multiple": is_list, "metavar": option.metavar or ("FILE..." if is_list else "FILE")}
    else:
        how |= {"type": click.Choice(option.choices) if option.choices else option.type, "nargs": option.count}
    if option.bare is not None:
        how |= _with_bare_value(option)
    return click.option(option.spelling, option.name, cls=_Titled, title=title, help=_help(option), **how)


def flags_of(options: Sequence[Option], title: str = "Options") -> Decorator:
    return together(*(declared(option, title) for option in options if option.spelling))


def given(options: dict[str, Any]) -> dict[str, Any]:
    """What the user set, with lists of one as plain values and tissue fractions as numbers."""
    out = {name: value for name, value in options.items() if value is not None and value != ()}
    if "tissue" in out and all(word.replace(".", "", 1).isdigit() for word in out["tissue"]):
        out["tissue"] = tuple(map(float, out["tissue"]))
    return out | {name: out[name][0] for name in _LISTS.values() if len(out.get(name, ())) == 1}


overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output that differs.")
opening = together(click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."), flags_of(OPENING.options))
simulating = flags_of([OPTIONS[name] for name in ("te1", "metabolites", "spin_systems")])
mixing_time = flags_of([OPTIONS["mixing_time"]])
cluster = flags_of(machine.MACHINE, machine.TITLE)
stages = together(*(flags_of(options, title) for title, options in options_by_title().items()))
