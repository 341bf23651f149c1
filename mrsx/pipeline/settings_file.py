"""settings.yaml: every option of a run, written so that `--config` can repeat it."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from mrsx._version import __version__
from mrsx.errors import InputError, input_error
from mrsx.pipeline import machine
from mrsx.pipeline.option import File, Keys, Names, Option, Options, Pairs
from mrsx.pipeline.settings import unknown_option
from mrsx.pipeline.stages.fit import SIMULATING
from mrsx.pipeline.table import OPTIONS, options_by_title
from mrsx.text import PathLike, as_number, read_text, read_yaml

INPUT = Option("input", File, None, "The scans.", repeats=True)
_OUTPUT = Option("output", File, None, "The folder for the results.")
_KNOWN = {option.name: option for option in (INPUT, _OUTPUT, *OPTIONS.values(), *machine.MACHINE)}
_BY_FLAG = {option.spelling[2:].replace("-", "_"): option for option in _KNOWN.values() if option.spelling}
_IN_PYTHON = "(an object, given in Python)"
_NOTHING = ("", "~", "null", "none")
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _anchored(text: str, folder: str) -> str:
    """A path from `folder`. A URL, and a bare name that is no file there, such as a catalog's entry, stay."""
    if "://" in text:
        return text
    path = os.path.normpath(os.path.join(folder, os.path.expanduser(text)))
    return text if re.fullmatch(r"[\w-]+", text) and not _is_input(path) else path


def _is_input(path: str) -> bool:
    return os.path.exists(path) and not os.path.isdir(os.path.join(path, ".mrsx"))


def _plain(option: Option, value: Any) -> Any:
    """As YAML holds it."""
    if isinstance(value, xr.DataArray | xr.Dataset):
        return _IN_PYTHON
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike) or (option.type is File and isinstance(value, str)):
        return _anchored(os.fspath(value), os.getcwd())
    if isinstance(value, Mapping):
        inner = option if option.name == "tissue" else _KNOWN["labels"]  # other mappings hold a file's content
        return {str(key): _plain(inner, each) for key, each in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    return [_plain(option, each) for each in value] if isinstance(value, list | tuple | set | range) else _IN_PYTHON


def _line(option: Option, value: Any) -> str:
    text = yaml.safe_dump([_plain(option, value)], default_flow_style=True, allow_unicode=True, width=2**30)
    return f"{option.name}: {text.strip()[1:-1]}"


def settings_text(source: Any, options: Options, where: Options) -> str:
    """`options` are those that were given; the others get their defaults. `where` are those of the machine."""
    lines = [
        f"# The settings of a run of mrsx {__version__}. Repeat it with: mrsx run --config settings.yaml -o FOLDER"
    ]
    lines += ["# null stands for what each scan's file says, or for what mrsx chooses for it.", _line(INPUT, source)]
    for title, declared in options_by_title().items():
        lines += ["", f"# {title}", *(_line(option, options.get(option.name, option.default)) for option in declared)]
    lines += ["", f"# {machine.TITLE}", *(_line(option, where.get(option.name)) for option in machine.MACHINE)]
    return "\n".join(lines) + "\n"


class _Reader:
    """Turns the texts of one file into the values of options."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def refused(self, option: Option, value: Any, wanted: str) -> InputError:
        return input_error(self.path, f"{option.name} is {value!r:.60}.", f"Give {wanted}.")

    def number(self, option: Option, text: Any) -> int | float:
        number = as_number(text) if isinstance(text, str) else np.nan
        if np.isnan(number):
            raise self.refused(option, text, "a number")
        if re.fullmatch(r"[+-]?\d{1,30}", text.strip()):
            return int(text)
        if option.type is int and not number.is_integer():
            raise self.refused(option, text, "a whole number")
        return int(number) if option.type is int else number

    def file(self, option: Option, text: str) -> Any:
        if option.name == "tissue" and np.isfinite(fraction := as_number(text)):
            return fraction
        if not os.path.exists(self.path.parent / text):  # it may have been written on Windows
            text = text.replace("\\", "/")
        return _anchored(text, str(self.path.parent))

    def single(self, option: Option, text: str) -> Any:
        word = text.strip().lower()
        if word in _NOTHING:
            return None
        if option.type is Keys:
            raise self.refused(option, text, "key: value lines below it")
        if word in _TRUTH and (option.type is bool or option.bare is not None):
            return _TRUTH[word]
        if option.type is bool:
            raise self.refused(option, text, "true or false")
        if option.type in (int, float):
            return self.number(option, text)
        if option.type is Names:
            return [name.strip() for name in text.split(",") if name.strip()]
        if option.type is File:
            return self.file(option, text)
        return word if word in option.choices else text

    def mapping(self, option: Option, value: dict[str, Any]) -> dict[str, Any]:
        if option.type is Pairs:
            return {key: self.number(option, each) for key, each in value.items()}
        if option.type is Keys:
            return {key: _with_truths(each) for key, each in _with_numbers(value).items()}
        if option.name == "tissue":
            return {key: self.value(option, each) for key, each in value.items()}
        if option.name != "labels" and not (option.type is File and option.check):
            raise self.refused(option, value, "a plain value")
        return value if option.name == "spin_systems" else _with_numbers(value)

    def value(self, option: Option, value: Any) -> Any:
        if isinstance(value, dict):
            return self.mapping(option, value)
        if not isinstance(value, list):
            return self.single(option, value)
        if option.type in (Names, Pairs):
            return _with_numbers(value) if option.type is Pairs else value
        takes_many = option.repeats or option.count > 1 or option.per_scan or option.type is float
        if not takes_many:
            raise self.refused(option, value, "one value")
        return [self.value(option, each) for each in value]


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_numbers(each) for each in value]
    if re.fullmatch(r"0\d+", value):  # such as the name of an account
        return value
    if re.fullmatch(r"[+-]?\d{1,18}", value):
        return int(value)
    return number if np.isfinite(number := as_number(value)) else value


def _with_truths(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return None if value.lower() in _NOTHING else _TRUTH.get(value.lower(), value)


def read_settings(path: PathLike, overridden: Options) -> dict[str, Any]:
    """The options that a file sets, but for those that are `overridden`. Paths in it start from its own folder."""
    reader = _Reader(Path(os.path.abspath(os.path.expanduser(path))))
    document = read_yaml(reader.path)
    if not isinstance(document, dict):
        raise input_error(
            path, "it holds no settings.", "Write them as name: value lines, as in a run's settings.yaml."
        )
    keys = Counter(re.findall(r"(?m)^([\w-]+) *:", read_text(reader.path)))  # YAML would keep the last in silence
    if twice := [key for key, count in keys.items() if count > 1]:
        raise input_error(path, f"it sets {twice[0]} twice.", "Keep one.")
    options: dict[str, Any] = {}
    for key, written in document.items():
        name = re.sub(r"[\s-]+", "_", str(key).strip().lstrip("-").lower())
        if name not in _KNOWN and name.startswith("no_") and name in _BY_FLAG:
            raise input_error(path, f"{key!r} is a flag.", f"Write {_BY_FLAG[name].name}: false.")
        if (option := _KNOWN.get(name) or _BY_FLAG.get(name)) is None:
            raise unknown_option(path, key, _KNOWN)
        if option.name in options:
            raise input_error(path, f"it sets {option.name} twice.", "Keep one.")
        if option.name in overridden:
            continue
        if _IN_PYTHON in str(written):
            raise input_error(path, f"that run got its {option.name} in Python, not as a file.", "Give it again.")
        options[option.name] = reader.value(option, written)
    return {name: value for name, value in options.items() if value is not None}


def with_config(config: PathLike, given: dict[str, Any]) -> dict[str, Any]:
    """What is given overrides the file. A basis and its simulation, like two kinds of cluster, exclude each other."""
    overridden = dict(given)
    if "basis" in given:
        overridden |= dict.fromkeys(option.name for option in SIMULATING)
    if "sequence" in given:
        overridden["basis"] = None
    if "scheduler" in given:
        overridden |= dict.fromkeys(option.name for option in machine.MACHINE)
    if "workers" in given or "cluster" in given:
        overridden["scheduler"] = None
    if "slurm" in given and "scheduler" not in given:
        del overridden["slurm"]
    written = read_settings(config, overridden)
    if "slurm" in given:
        given = given | {"slurm": written.get("slurm", {}) | dict(given["slurm"])}
    return written | given
