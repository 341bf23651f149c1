"""What a run is asked to do, checked before anything is written."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrsx.errors import InputError, input_error
from mrsx.pipeline.digests import fingerprint
from mrsx.pipeline.option import Option, Options
from mrsx.pipeline.stage import OPEN
from mrsx.pipeline.table import OPTIONS, STAGES, TABLE

OPENING = tuple(option.name for option in STAGES[OPEN].options)


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that offers the known name most like this one; empty if none is."""
    return "".join(f"Did you mean {match}?" for match in difflib.get_close_matches(name, sorted(known), 1, 0.5))


def unknown_option(source: object, name: str, known: Iterable[str]) -> InputError:
    fix = nearest(name, known) or "See `mrsx run --help`."
    return input_error(source, f"{name!r:.60} is not an option of run.", fix)


def check_names(options: Options) -> None:
    for name in options:
        if name not in OPTIONS:
            raise unknown_option(name, name, OPTIONS)


def checked(option: Option, value: Any) -> Any:
    """The value to use."""
    if value is None:
        return option.default
    if option.choices and value not in option.choices:
        raise input_error(option.name, f"{value!r:.60} is not known.", f"Give one of {', '.join(option.choices)}.")
    if option.type is bool:
        if not isinstance(value, bool | np.bool_ | int):
            raise input_error(option.name, f"{value!r:.60} is not usable.", "Give True or False.")
        value = bool(value)
    if option.type is float and type(value) is int:
        value = float(value)
    return option.check(option.name, value) if option.check else value


@dataclass(frozen=True)
class Settings:
    """Every option but those for opening, which the scans carry. One that differs by scan is in its job."""

    options: dict[str, Any]
    fingerprints: dict[str, Any]

    def replacing(self, own: Mapping[str, Any]) -> "Settings":
        """With one scan's own values."""
        return Settings(self.options | dict(own), self.fingerprints | {n: fingerprint(n, v) for n, v in own.items()})


def make_settings(given: Options) -> Settings:
    options = {name: checked(option, given.get(name)) for name, option in OPTIONS.items() if name not in OPENING}
    for stage in TABLE:
        if stage.implies:
            options |= stage.implies(options)
    # An empty value counts the same whether it was given, or is the default.
    options |= {
        name: OPTIONS[name].default for name, value in options.items() if isinstance(value, tuple) and not value
    }
    fingerprints = {name: fingerprint(name, value) for name, value in options.items()}
    return Settings(options | dict.fromkeys(OPENING), fingerprints)
