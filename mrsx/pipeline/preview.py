"""What a run says before it starts: the scans, the stages, and what it reuses."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mrsx.errors import name_some
from mrsx.pipeline.across import wanted_across, with_first_values
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.resume import Survey
from mrsx.pipeline.settings import Settings
from mrsx.pipeline.stage import OPEN
from mrsx.pipeline.table import STAGES
from mrsx.study.scan import Scan

_PAIRED = ("file", "water", "ecc", "mask", "tissue")


def _scans(count: int) -> str:
    return f"{count} scan{'s' * (count != 1)}"


def _counts(jobs: Sequence[Job], settings: Settings, found: Survey) -> dict[str, tuple[int, int]]:
    """By stage: the scans that have it already, and those for which it is to do."""
    reused = Counter(stage for each in found.scans.values() for stage in each.reused)
    counts = {}
    for name, stage in STAGES.items():
        if stage.over != "cohort" and name != OPEN:
            wanting = sum(bool(stage.wanted(settings.options | job.options)) for job in jobs if job.options)
            wanting += bool(stage.wanted(settings.options)) * sum(not job.options for job in jobs)
            if wanting:
                counts[name] = reused[name], wanting - reused[name]
    return counts


def _by_count(counts: dict[str, int]) -> str:
    stages: dict[int, list[str]] = {}
    for name, count in counts.items():
        if count:
            stages.setdefault(count, []).append(name)
    return "; ".join(f"{', '.join(names)} of {_scans(count)}" for count, names in stages.items()) or "nothing"


def reuse_line(jobs: Sequence[Job], settings: Settings, found: Survey) -> str:
    counts = _counts(jobs, settings, found)
    reused = _by_count({name: count for name, (count, _) in counts.items()})
    left = _by_count({name: count for name, (_, count) in counts.items()})
    return f"Reusing {reused}. To do: {left}."


def _shown(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ", ".join(map(_shown, value))
    if isinstance(value, Path):
        return f"{value}" if os.path.exists(value) else f"{value} (missing)"
    return str(value)


def _basis_name(basis: Any) -> str:
    return "simulated" if basis is None else str(basis.attrs.get("source", "given in Python"))


def _pairing(job: Job, settings: Settings) -> Iterator[str]:
    yield f"  {job.label}"
    if isinstance(job.source, Scan):
        paired = {name: getattr(job.source, name) for name in _PAIRED}
        paired["water"] = paired["water"] or "no file"
    else:
        paired = {name: "in the cohort" for name in ("water", "ecc") if name in job.source}
        paired |= {"tissue": "in the cohort"} if "wm" in job.source else {}
    paired["basis"] = _basis_name(settings.options["basis"])
    for role, value in (paired | job.options).items():
        if value is not None:
            yield f"    {role + ':':<11}{_shown(value)}"


def dry_run_text(jobs: Sequence[Job], settings: Settings, found: Survey, overwrite: bool) -> str:
    lines = [f"{_scans(len(jobs))}:", *(line for job in jobs for line in _pairing(job, settings)), "Stages:"]
    for name, (reused, left) in _counts(jobs, settings, found).items():
        lines.append(f"  {name:<20}{left} to do, {reused} reused")
    lines += [f"  {name:<20}across subjects" for name in wanted_across(with_first_values(settings, jobs))]
    for cause, names in found.objections:
        listed = f" ({name_some(names)})" if names else ""
        lead = "Results would be replaced in the output folder" if overwrite else "The output folder needs --overwrite"
        lines.append(f"{lead}, because {cause}{listed}.")
    return "\n".join([*lines, "This was a dry run. Nothing was written."])
