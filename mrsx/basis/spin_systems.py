"""Read spin systems: ours from spin_systems.yaml, and a user's from a file like it."""

import itertools
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrsx import limits
from mrsx.errors import InputError, input_error
from mrsx.kernels.jit import Array
from mrsx.names import canonical
from mrsx.text import PathLike, as_number, read_yaml

_STATES = {"31p": (-0.5, 0.5), "14n": (-1.0, 0.0, 1.0)}
_LAYOUT = "Follow the layout of spin_systems.yaml, which docs/basis.md shows."


class Group(NamedTuple):
    """Coupled protons, with any other nuclei held in one of their states."""

    shifts: Array  # ppm
    offsets: Array  # Hz, from those nuclei
    couplings: Array  # (proton, proton), Hz, upper triangle
    times: float


def _numbers(values: Any) -> Array:
    numbers = np.array([as_number(v) for v in (values if isinstance(values, list | tuple) else [values])])
    if not np.isfinite(numbers).all():
        raise ValueError(f"{values!r:.60} is not all numbers")
    return numbers


def _groups(written: Mapping[str, Any], source: object) -> list[Group]:
    entry = {str(key).lower(): value for key, value in written.items()}
    if unknown := set(entry) - {"shifts", "couplings", "times", *_STATES}:
        raise ValueError(f"{min(unknown)!r} is not known")
    shifts = _numbers(entry["shifts"])
    count = limits.within(source, "protons in one group", len(shifts), limits.SPINS)
    if np.abs(shifts).max() > 20:
        raise ValueError("a shift lies past 20 ppm")
    couplings = np.zeros((count, count))
    for pair, hertz in dict(entry.get("couplings") or {}).items():
        first, second = sorted(int(n) for n in re.findall(r"\d+", str(pair)))
        if not 1 <= first < second <= count:
            raise ValueError(f"there is no pair of protons {pair}")
        couplings[first - 1, second - 1] = _numbers(hertz).item()
    nuclei = [[m * _numbers(entry[n]).reshape(count) for m in _STATES[n]] for n in _STATES if n in entry]
    states = list(itertools.product(*nuclei))
    times = _numbers(entry.get("times", 1)).item() / len(states)
    return [Group(shifts, sum(state, np.zeros(count)), couplings, times) for state in states]


def _parse(table: Any, source: object) -> dict[str, list[Group]]:
    if not isinstance(table, Mapping) or not table:
        raise input_error(source, "it does not map names to spin systems.", _LAYOUT)
    limits.within(source, "molecules", len(table), limits.BASIS_SIGNALS)
    systems = {}
    for name, entry in table.items():
        try:
            groups = {str(key).lower(): value for key, value in entry.items()}["groups"]
            limits.within(source, f"groups in {name}", len(groups), 32)
            systems[canonical(str(name))] = [part for group in groups for part in _groups(group, source)]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise input_error(source, f"the entry for {name} is not usable: {cause}.", _LAYOUT) from None
    return systems


@cache
def _shipped() -> dict[str, list[Group]]:
    path = Path(__file__).with_suffix(".yaml")
    return _parse(read_yaml(path), path)


def own_systems(extra: PathLike | Mapping[str, Any] | None) -> dict[str, list[Group]]:
    if extra is None:
        return {}
    return _parse(extra, "spin_systems") if isinstance(extra, Mapping) else _parse(read_yaml(extra), extra)


def known_systems(extra: Mapping[str, list[Group]]) -> dict[str, list[Group]]:
    return {**_shipped(), **extra}
