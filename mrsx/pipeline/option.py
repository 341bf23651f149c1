"""An option of a run, declared once for the command line, the settings file, `mrsx.run` and the digests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mrsx.checks import positive, whole_number

Options = Mapping[str, Any]
Check = Callable[[str, Any], Any]


class File:
    """The type of an option that names a file or a folder. Its content counts in digests, and its path does not."""


class Names:
    """The type of an option that is typed as A,B,C."""


class Pairs:
    """The type of an option that is typed as NAME=NUMBER, and is a mapping in Python."""


class Keys:
    """The type of an option that is typed as KEY=TEXT, and is a mapping in Python."""


@dataclass(frozen=True)
class Option:
    """One option. `name` is the keyword of `mrsx.run` and the key in settings.yaml.

    Attributes
    ----------
    type : bool, int, float, str, `File`, `Names`, `Pairs` or `Keys`.
    flag : by default --NAME, or --no-NAME for a bool that is True by default. "" gives it no flag.
    metavar : the unit, or whatever else --help shows for the value.
    choices : the values allowed.
    count : the number of values that follow the flag, such as 2 for a range.
    repeats : the flag can be given several times, and the value is a tuple.
    bare : the value that the flag has with nothing after it.
    per_scan : one value for all scans, or one for each, or the field of that name of a scan in a manifest or in
        BIDS. A stage sees its own scan's value.
    check : ``check(name, value)`` returns the value to use, or raises `InputError`. It never sees None.
    digested : False for an option that does not change the results of the stage that declares it.
    """

    name: str
    type: type
    default: Any
    help: str
    flag: str | None = None
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    count: int = 1
    repeats: bool = False
    bare: Any = None
    per_scan: bool = False
    check: Check | None = None
    digested: bool = True

    @property
    def spelling(self) -> str:
        """The flag on the command line; empty if there is none."""
        if self.flag is not None:
            return self.flag
        prefix = "--no-" if self.default is True else "--"
        return prefix + self.name.replace("_", "-")


def at_least(least: int, *, or_zero: bool = False) -> Check:
    """A check for a whole number. `or_zero` also allows 0, for a method that is switched off."""

    def check(name: str, value: Any) -> int:
        return 0 if or_zero and value == 0 else whole_number(name, value, least)

    return check


def above_zero(unit: str, below: float = float("inf")) -> Check:
    """A check for a positive number."""
    return lambda name, value: positive(name, value, unit, below)


def values_of(declared: tuple[Option, ...], options: Options) -> dict[str, Any]:
    """The declared options as the keywords of a function. Those that are None are left to its defaults."""
    return {option.name: options[option.name] for option in declared if options[option.name] is not None}
