"""What the output folder holds already: what a run can reuse, and what it would have to replace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mrsx._version import __version__
from mrsx.errors import InputError
from mrsx.pipeline.across import wanted_across, with_first_values
from mrsx.pipeline.digests import digested_options, step_saved_as
from mrsx.pipeline.folder import (
    COHORT_FILES,
    OWN,
    PARTIAL,
    SCANS,
    SETTINGS,
    Folder,
    maps_place,
    page_place,
    parts_place,
    published_place,
)
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.publish import withdraw
from mrsx.pipeline.scan import Context, ScanState
from mrsx.pipeline.stage import OPEN, ROOT
from mrsx.pipeline.table import STAGES
from mrsx.pipeline.workers import Workers

_EARLIER_PARTS = f"{OWN}/parts"  # where mrsx kept each scan before runs had stages


@dataclass
class Found:
    """What the folder holds of one scan."""

    input_digest: str | None = None
    header: dict[str, Any] | None = None  # if it is finished, as this run would leave it
    reused: list[str] = field(default_factory=list)  # stages
    replaced: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)  # in its results, and no longer asked for


def _is_fitted(folder: Folder, name: str) -> bool:
    """What there is of a scan that was never fitted is not worth a refusal."""
    return any(step and step.name == ROOT for step in map(step_saved_as, folder.listing(parts_place(name))))


def _look_at(context: Context, job: Job) -> Found:
    folder = context.folder
    try:
        scan = ScanState(context, job)
    except InputError:
        return Found(replaced=[OPEN] if _is_fitted(folder, job.name) else [])
    header = header_of(folder, published_place(job.name))
    digests = {name: step.digest for name, step in scan.steps.items()}
    if header and header["digests"] == digests and header["label"] == job.label:
        is_whole = folder.exists(page_place(job.name)) and folder.exists(maps_place(job.name))
        if is_whole and all(folder.exists(scan.place(step)) for step in scan.steps.values()):
            return Found(scan.input_digest, header, reused=list(digests))
    missing = [step.name for step in scan.missing()]
    found = Found(scan.input_digest, reused=[name for name in digests if name not in missing])
    if _is_fitted(folder, job.name):
        for step in scan.saved_steps():
            is_other = step.name in missing and scan.steps[step.name].identity != step.identity
            is_in_use = header is None or step.name in header["digests"]  # else it was left from a dropped method
            if is_other and is_in_use and (header_of(folder, scan.place(step)) or {}).get("gave"):
                found.replaced.append(step.name)
    found.dropped = [name for name in header["shown"] if name not in digests] if header else []
    return found


@dataclass(frozen=True)
class Survey:
    scans: dict[str, Found]  # by label; only those of which there is something
    gone: list[str]  # the names of scans that are not in this input
    objections: list[tuple[str, Sequence[str]]]  # why the run needs --overwrite: each cause, with what it is about


def _foreign(folder: Folder) -> list[tuple[str, Sequence[str]]]:
    present = set(folder.listing(""))
    if folder.listing(_EARLIER_PARTS):
        return [("an earlier version of mrsx wrote it, whose results this one does not mix with its own", ())]
    others = [name for name in (*COHORT_FILES, SETTINGS, "maps", "report") if name in present]
    if others and OWN not in present:
        return [("it holds results that this run cannot continue", others)]
    return []


def check_ownership(folder: Folder, overwrite: bool) -> None:
    """Before anything is written, the lock included."""
    for cause, names in [] if overwrite else _foreign(folder):
        folder.refuse(cause, names)


def _changed_options(context: Context, stages: set[str]) -> list[str]:
    before, now = (context.folder.recall("run") or {}).get("options", {}), context.settings.fingerprints
    names = dict.fromkeys(name for stage in STAGES if stage in stages for name in digested_options(stage))
    return [name for name in names if name in before and before[name] != now[name]]


def _objections(
    context: Context, jobs: Sequence[Job], scans: Mapping[str, Found], gone: Sequence[str]
) -> list[tuple[str, Sequence[str]]]:
    folder, objections = context.folder, _foreign(context.folder)
    if changed := [label for label, found in scans.items() if OPEN in found.replaced]:
        version = (folder.recall("run") or {}).get("version", __version__)
        if version != __version__:
            objections.append((f"it holds results of mrsx {version}, which this version does not mix with its own", ()))
        else:
            objections.append(("the input of scans that it holds has changed or cannot be read", changed))
    replaced = {stage for found in scans.values() if OPEN not in found.replaced for stage in found.replaced}
    if replaced:
        names = _changed_options(context, replaced) or [stage for stage in STAGES if stage in replaced]
        objections.append(("it holds results made with other options", names))
    if dropped := {stage for found in scans.values() for stage in found.dropped}:
        objections.append(("it holds results that this run does not ask for", sorted(dropped)))
    earlier = (folder.recall("complete") or {}).get("stages_across", {})
    across = wanted_across(with_first_values(context.settings, jobs))
    if other := [stage for stage, options in earlier.items() if across.get(stage) != options]:
        objections.append(("it holds other analyses across subjects", other))
    if fitted := [name for name in gone if _is_fitted(folder, name)]:
        objections.append(("it holds results of scans that are not in this input", fitted))
    return objections


def survey(context: Context, jobs: Sequence[Job], workers: Workers) -> Survey:
    """Changes nothing."""
    present, scans = set(context.folder.listing(SCANS)), {}
    for job, found in workers.map(_look_at, context, [job for job in jobs if job.name in present]):
        if isinstance(found, BaseException):
            raise found
        scans[job.label] = found
    scans = {job.label: scans[job.label] for job in jobs if job.label in scans}
    gone = sorted(name for name in present - {job.name for job in jobs} if not name.startswith("."))
    return Survey(scans, gone, _objections(context, jobs, scans, gone))


def make_way(context: Context, found: Survey) -> None:
    """Remove what would no longer agree with this run's results, and what a kill has left."""
    folder = context.folder
    if found.objections:
        for place in (*(folder.recall("complete") or {}).get("files", ()), f"{OWN}/complete.json", *COHORT_FILES):
            folder.remove(place)
    for file in folder.listing(_EARLIER_PARTS):
        withdraw(folder, file.removesuffix(".zip"))
    for name in found.gone:
        withdraw(folder, name)
        folder.remove(parts_place(name))
    for place in (_EARLIER_PARTS, f"{OWN}/settings.json"):
        folder.remove(place)
    for place in ("", f"{OWN}/", "report/"):
        for name in folder.listing(place.rstrip("/")):
            if name.startswith(PARTIAL):
                folder.remove(place + name)
    folder.remember("run", {"version": __version__, "options": context.settings.fingerprints})
