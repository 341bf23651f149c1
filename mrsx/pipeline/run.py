"""The main job."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from tqdm import tqdm

from mrsx.errors import InputError, collecting, input_error, warn
from mrsx.pipeline.across import Cohort, with_first_values
from mrsx.pipeline.clusters import active_client, workers_for
from mrsx.pipeline.cohort import write_cohort
from mrsx.pipeline.fetch import fetched
from mrsx.pipeline.folder import OWN, SETTINGS, STORE, Bucket, Folder, output_folder
from mrsx.pipeline.jobs import Inputs, Job, find_inputs, with_catalog
from mrsx.pipeline.lock import claimed
from mrsx.pipeline.machine import MACHINE
from mrsx.pipeline.option import Options
from mrsx.pipeline.preview import dry_run_text, reuse_line
from mrsx.pipeline.progress import showing
from mrsx.pipeline.publish import withdraw
from mrsx.pipeline.resume import Found, Survey, check_ownership, make_way, survey
from mrsx.pipeline.scan import Context
from mrsx.pipeline.scans import Header, Task, process
from mrsx.pipeline.settings import Settings, check_names, make_settings
from mrsx.pipeline.settings_file import settings_text, with_config
from mrsx.pipeline.stage import ROOT
from mrsx.pipeline.table import TABLE
from mrsx.pipeline.workers import Workers
from mrsx.report.scan_data import grouped_notes
from mrsx.study.store import open_store
from mrsx.text import PathLike

_MANY = 20  # scans


@dataclass(frozen=True)
class Outcome:
    """What a run did.

    Attributes
    ----------
    output : the folder, as a Path; or its URL.
    fitted, reused : the labels of the scans that this run fitted, and of those whose fit it took from an earlier one.
    failed : the reason for each scan, or analysis across subjects, that has no results.
    steps : what was done to the scans, in words.
    """

    output: Any
    fitted: tuple[str, ...]
    reused: tuple[str, ...]
    failed: Mapping[str, str]
    steps: tuple[str, ...]

    def open(self, group: str | None = None) -> xr.Dataset:
        """The fit, or the results of the method that `group` names, lazily."""
        return open_store(f"{self.output}/{STORE}", group)


def _say(line: str) -> None:
    tqdm.write(line, file=sys.stderr)


def _location(folder: Folder) -> Path | str:
    return folder.root if isinstance(folder, Bucket) else Path(folder.root)


class _Request:
    """See `mrsx.pipeline.stage.Request`."""

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self._jobs = inputs.jobs
        self.options: Options = with_first_values(settings, inputs.jobs).options
        self.columns: Mapping[str, np.ndarray] = inputs.columns
        self.labels: Sequence[str] = [job.label for job in inputs.jobs]

    def opened(self) -> Iterator[tuple[str, xr.Dataset]]:
        """A scan that does not open, and any warnings, come up again in its own task."""
        for job in self._jobs:
            try:
                with collecting():
                    ds = job.open()
            except InputError:
                continue
            yield job.label, ds


def _check_request(inputs: Inputs, settings: Settings) -> None:
    """Refuse at once what the scans do not allow, rather than after all are fitted."""
    request = _Request(inputs, settings)
    for stage in TABLE:
        if stage.check and stage.wanted(request.options):
            stage.check(request)


def _compile(progress: bool) -> None:
    """Here and once, where each worker would otherwise do it for itself."""
    from mrsx.kernels.jit import needs_compiling
    from mrsx.kernels.lcm.batch import fit_each
    from mrsx.preprocessing.reference import compile_fitter

    if needs_compiling(fit_each):
        if progress:
            _say("Compiling the fitter for this processor. That takes about half a minute, and is done only once.")
        compile_fitter()


def _process_scans(
    context: Context, jobs: Sequence[Job], found: Survey, workers: Workers, progress: bool
) -> tuple[dict[str, Header], dict[str, str]]:
    """By label, in the order of the jobs: the header of each finished scan, and why each other failed."""
    outcomes: dict[str, Header | str] = {label: each.header for label, each in found.scans.items() if each.header}
    pending = [job for job in jobs if job.label not in outcomes]
    tasks = [Task(job, found.scans.get(job.label, Found()).input_digest) for job in pending]
    if progress:
        _say(reuse_line(jobs, context.settings, found))
    if progress and not workers.client and workers.count > 1 and len(pending) >= _MANY:
        _say(f"With --workers {CPU_COUNT}, these {len(pending)} scans would use every core.")
    if pending:
        _compile(progress)
    with showing(len(tasks), progress, workers) as (bar, report):
        for job, outcome in process(context, tasks, workers, report):
            outcomes[job.label] = outcome
            before = found.scans.get(job.label, Found())
            if isinstance(outcome, str) and (before.replaced or before.dropped):
                withdraw(context.folder, job.name)  # its maps and page are those of other options
            bar.end_scan(job.label, 0 if isinstance(outcome, str) else outcome["voxels"])
    ordered = {job.label: outcomes[job.label] for job in jobs}
    headers = {label: outcome for label, outcome in ordered.items() if not isinstance(outcome, str)}
    return headers, {label: outcome for label, outcome in ordered.items() if isinstance(outcome, str)}


def _run(context: Context, inputs: Inputs, found: Survey, workers: Workers, progress: bool) -> Outcome:
    headers, failures = _process_scans(context, inputs.jobs, found, workers, progress)
    if not headers:
        first, count = next(iter(failures.values())), len(failures)
        raise InputError(first if count == 1 else f"None of the {count} scans could be fitted. {first}")
    is_finished = np.array([job.label in headers for job in inputs.jobs])
    columns = {name: values[is_finished] for name, values in inputs.columns.items()}
    settings = with_first_values(context.settings, [job for job in inputs.jobs if job.label in headers])
    record = write_cohort(Cohort(context.folder, settings, list(headers.values()), columns, workers), failures)
    for note in (*grouped_notes(headers.values()), *record["notes"]):
        warn(note)
    if record["problems"]:
        failures["across subjects"] = " ".join(record["problems"])
    steps = [*dict.fromkeys(step for header in headers.values() for step in header["steps"])]
    steps += [group for group in record["groups"] if group not in (ROOT, "preprocess")]
    reused = {label for label, each in found.scans.items() if ROOT in each.reused}
    fitted = tuple(label for label in headers if label not in reused)
    kept = tuple(label for label in headers if label in reused)
    return Outcome(_location(context.folder), fitted, kept, failures, tuple(steps))


def _dry_run(context: Context, inputs: Inputs, overwrite: bool) -> Outcome:
    with closing(Workers()) as threads:
        print(dry_run_text(inputs.jobs, context.settings, survey(context, inputs.jobs, threads), overwrite))
    return Outcome(_location(context.folder), (), (), {}, ())


@contextmanager
def _started(folder: Folder, where: Mapping[str, Any], overwrite: bool, progress: bool) -> Iterator[Workers]:
    """The workers, with the folder held against other runs."""
    check_ownership(folder, overwrite)
    logs = None if isinstance(folder, Bucket) else Path(folder.address(f"{OWN}/slurm"))
    with workers_for(**where, logs=logs, say=_say if progress else lambda _: None) as workers, claimed(folder):
        yield workers


def run(
    source: Any = None,
    output: PathLike | None = None,
    *,
    basis: PathLike | xr.DataArray | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | None = None,
    progress: bool = False,
    config: PathLike | None = None,
    dry_run: bool = False,
    cluster: str | None = None,
    slurm: Mapping[str, Any] | None = None,
    **options: Any,
) -> Outcome:
    """Preprocess, fit and quantify each scan, and write results.zarr, the tables, maps/ and report.html.

    Run again, it does only the stages that are missing or whose input has changed. A scan that fails is named in the
    outcome, and the others go on.

    Parameters
    ----------
    source : a Dataset, "catalog.yaml:name", or whatever `open_cohort` takes. By default the `input` of `config`.
    output : the folder for the results, or an s3:// URL. By default the `output` of `config`.
    basis : a file or a DataArray. By default one is simulated for each scan.
    overwrite : False by default. True replaces results whose input or options differ.
    workers : the number of processes to start. By default any active Client is used, or else threads.
    scheduler : the address of a Dask scheduler, in the place of `workers`. None by default.
    memory_limit : for each of `workers`, such as "4GB". By default they share the machine's memory.
    progress : False by default. True says what is reused, and shows a progress bar.
    config : a settings file, such as the settings.yaml of another run. Arguments override it. None by default.
    dry_run : False by default. True prints the scans, their pairing and the stages, and writes nothing.
    cluster : "slurm" starts the `workers` as SLURM jobs. By default they are local.
    slurm : keywords of dask-jobqueue's SLURMCluster, such as ``{"queue": "short", "cores": 16}``. By default those of
        Dask's configuration, or else jobs of one core.
    options : any key of settings.yaml. `mrsx run --help` gives each with its unit and default: the flag --min-snr is
        the keyword min_snr, and --no-align is align=False. The keywords of `fit` that have no flag are taken too.

    Returns
    -------
    An `Outcome`, with the scans that were fitted, reused and failed. Its `open` gives the results.
    """
    check_names(options)
    source = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    given = {"input": source, "output": output, "basis": basis, **options}
    given |= {"workers": workers, "scheduler": scheduler, "memory_limit": memory_limit}
    given |= {"cluster": cluster, "slurm": slurm}
    given = {name: value for name, value in given.items() if value is not None}
    given = given if config is None else with_config(config, given)
    for name, fix in (("input", "Name the scans"), ("output", "Name a folder (-o)")):
        if name not in given:
            raise input_error(name, "none is given.", f"{fix}, or a settings file that does (--config).")
    source, folder = given.pop("input"), output_folder(given.pop("output"))
    where: dict[str, Any] = {option.name: given.pop(option.name, None) for option in MACHINE}
    scans, given = with_catalog(source, given)
    check_names(given)
    written = settings_text(source, given, where | {"scheduler": None})  # a scheduler will be gone
    is_shared = where["cluster"] == "slurm" or where["scheduler"] is not None or active_client() is not None
    with fetched(scans, given, is_shared=is_shared) as (scans, given):
        inputs = find_inputs(scans, given)
        context = Context(folder, make_settings(inputs.options))
        _check_request(inputs, context.settings)
        if dry_run:
            return _dry_run(context, inputs, overwrite)
        with _started(folder, where, overwrite, progress) as pool:
            found = survey(context, inputs.jobs, pool)
            if found.objections and not overwrite:
                folder.refuse(*found.objections[0])
            make_way(context, found)
            folder.write(SETTINGS, written)
            return _run(context, inputs, found, pool, progress)
