"""Which stages a scan goes through, and the digests that tell whether a saved result still holds."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mrsx._version import __version__
from mrsx.pipeline.option import File, Options
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.table import OPTIONS, STAGES, own_options, upstream


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def digest_of(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=_plain).encode()).hexdigest()[:16]


@lru_cache(maxsize=64)
def _file_digest(path: Path, size: int, changed: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _content_digest(path: Path) -> str:
    if path.is_dir():
        return digest_of([(entry.name, _content_digest(entry)) for entry in sorted(path.iterdir()) if entry.is_file()])
    try:
        found = path.stat()
        return _file_digest(path, found.st_size, found.st_ctime_ns)
    except OSError:  # the stage says what is wrong with it; or it is no path, but a name that the stage knows
        return path.name


def fingerprint(name: str, value: Any) -> Any:
    """What counts of an option's value, as JSON holds it. Of a file that is its content, and never its path."""
    if isinstance(value, xr.DataArray):
        from mrsx.basis.reference import unpack

        return unpack(value).digest
    if OPTIONS[name].type is File and isinstance(value, str | os.PathLike):
        return _content_digest(Path(value))
    if OPTIONS[name].type is File and isinstance(value, list | tuple):
        return [fingerprint(name, each) for each in value]
    return json.loads(json.dumps(value, default=_plain))


def digested_options(stage: str) -> list[str]:
    return [name for name in own_options(stage) if OPTIONS[name].digested]


@cache
def _needed(name: str) -> frozenset[str]:
    """Like `upstream`, but without what is only followed."""
    direct = {*STAGES[name].needs, OPEN} - {name}
    return frozenset(direct.union(*map(_needed, direct)))


@dataclass(frozen=True)
class Step:
    """One stage of one scan, or of the cohort.

    `digest` covers all that decides its result. `identity` leaves out what it only follows: a saved result of another
    identity is one that this step would replace.
    """

    name: str
    identity: str
    digest: str

    @property
    def stage(self) -> Stage:
        return STAGES[self.name]

    @property
    def file(self) -> str:
        return f"{self.name}.{self.identity}.{self.digest}.zip"


def step_saved_as(file: str) -> Step | None:
    """The step that a part is the result of, by its file's name."""
    words = file.split(".")
    return Step(*words[:3]) if len(words) == 4 and words[3] == "zip" else None


def plan_scan(input_digest: str, options: Options, fingerprints: Mapping[str, Any]) -> dict[str, Step]:
    """The steps of one scan, in their order. `input_digest` covers its files and the options for opening them."""
    opened = digest_of(__version__, STAGES[OPEN].version, input_digest)
    steps = {OPEN: Step(OPEN, opened, opened)}
    for name, stage in STAGES.items():
        if name == OPEN or stage.over == "cohort" or not stage.wanted(options):
            continue
        own = [stage.version, {option: fingerprints[option] for option in digested_options(name)}]
        earlier = [steps[other] for other in upstream(name) if other in steps]
        identity = digest_of(name, own, [step.identity for step in earlier if step.name in _needed(name)])
        steps[name] = Step(name, identity, digest_of(identity, [step.digest for step in earlier]))
    return steps
