"""The stages over the cohort: which a run asks for, what they see, and whether a saved result still holds."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import InputError, collecting
from mrsx.pipeline.assemble import assemble
from mrsx.pipeline.digests import Step, digest_of, digested_options
from mrsx.pipeline.folder import OWN, PARTIAL, Folder, parts_place, published_place
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.option import Options
from mrsx.pipeline.outputs import Saved, add_outputs, load_saved
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.settings import Settings
from mrsx.pipeline.stage import ROOT, Stage
from mrsx.pipeline.table import STAGES, upstream, visible_options
from mrsx.pipeline.tables import members
from mrsx.pipeline.workers import Workers
from mrsx.study.store import open_group

PARTS = f"{OWN}/cohort"
SCRATCH = f"{OWN}/{PARTIAL}stores"


def with_first_values(settings: Settings, jobs: Sequence[Job]) -> Settings:
    """For what concerns all scans, an option that differs by scan has the first value that any has."""
    first = {name: value for job in reversed(jobs) for name, value in job.options.items()}
    return settings.replacing({name: value for name, value in first.items() if settings.options[name] is None})


def wanted_across(settings: Settings) -> dict[str, dict[str, Any]]:
    """The stages over the cohort that the options ask for, each with what counts of its own options."""
    return {
        name: {option: settings.fingerprints[option] for option in digested_options(name)}
        for name, stage in STAGES.items()
        if stage.over == "cohort" and stage.wanted(settings.options)
    }


@dataclass
class Cohort:
    """The finished scans, and what the stages over them have given so far."""

    folder: Folder
    settings: Settings  # an option that differs by scan has its first value
    headers: Sequence[Mapping[str, Any]]
    columns: Mapping[str, np.ndarray]
    workers: Workers
    store: str = ""  # the address of the store while it is written
    groups: list[str] = field(default_factory=list)
    saved: dict[str, Saved] = field(default_factory=dict)
    _apart: dict[str, xr.Dataset] = field(default_factory=dict)

    @cached_property
    def places(self) -> list[str]:
        return [published_place(header["name"]) for header in self.headers]

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {"subject": np.array([header["label"] for header in self.headers], object), **self.columns}

    @cached_property
    def steps(self) -> dict[str, Step]:
        subjects = {name: values.tolist() for name, values in self.coordinates.items()}
        steps: dict[str, Step] = {}
        for name, options in wanted_across(self.settings).items():
            identity = digest_of(name, STAGES[name].version, options)
            scans = [[header["digests"].get(other) for other in upstream(name)] for header in self.headers]
            earlier = [steps[other].digest for other in upstream(name) if other in steps]
            steps[name] = Step(name, identity, digest_of(identity, subjects, scans, earlier))
        return steps

    def gave(self, stage: str) -> bool:
        return self.saved[stage].gave if stage in self.saved else any(stage in h["parts"] for h in self.headers)

    def _assembled_apart(self, stage: str) -> xr.Dataset:
        """The results of a stage that keeps them out of the store."""
        if stage not in self._apart:
            places = [
                f"{parts_place(header['name'])}/{header['parts'][stage]}" if stage in header["parts"] else None
                for header in self.headers
            ]
            address = self.folder.address(f"{SCRATCH}/{stage}.zarr")
            assemble(self.folder, places, self.coordinates, address, self.workers)
            self._apart[stage] = open_group(address)
        return self._apart[stage]

    def result(self, stage: str) -> xr.Dataset | None:
        if stage in self.saved:
            return self.saved[stage].result
        if not self.gave(stage) or STAGES[stage].run is None:
            return None
        if (place := STAGES[stage].place) is None:
            return self._assembled_apart(stage)
        return open_group(self.store, None if place == ROOT else place)


class View:
    """The `CohortView` of one stage."""

    def __init__(self, cohort: Cohort, stage: Stage) -> None:
        self._cohort, self._stage = cohort, stage
        self.options: Options = {name: cohort.settings.options[name] for name in visible_options(stage.name)}
        self.headers, self.columns = cohort.headers, cohort.columns

    def _check(self, stage: str) -> None:
        if stage != self._stage.name and stage not in upstream(self._stage.name):
            raise RuntimeError(f"{self._stage.name} uses the result of {stage}, so it must list it under `needs`.")

    @cached_property
    def fit(self) -> xr.Dataset:
        return open_group(self._cohort.store)

    def result(self, stage: str) -> xr.Dataset | None:
        self._check(stage)
        return self._cohort.result(stage)

    def computed(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.compute(scheduler=self._cohort.workers.scheduler)

    def summaries(self, stage: str) -> dict[str, Any]:
        self._check(stage)
        found = members(self._cohort.folder, self._cohort.places, f"summaries/{stage}")
        return {self.headers[n]["label"]: json.loads(text) for n, text in found}


def _run(cohort: Cohort, stage: Stage) -> Saved:
    saved = cohort.saved[stage.name] = Saved()
    with collecting() as saved.notes:
        view = View(cohort, stage)
        if stage.run and (result := stage.run(view)) is not None:
            saved.result = view.computed(result)
        if saved.result is not None or stage.run is None:
            add_outputs(stage, view, saved)
    return saved


def run_across(cohort: Cohort) -> list[str]:
    """Do each stage over the cohort that is not saved already. Returns why any could not be done."""
    folder, problems = cohort.folder, []
    for name, step in cohort.steps.items():
        place = f"{PARTS}/{step.file}"
        if header_of(folder, place) is not None:
            cohort.saved[name] = load_saved(folder, place)
            continue
        try:
            _run(cohort, step.stage).save(folder, place)
        except InputError as error:
            cohort.saved[name] = Saved()
            problems.append(str(error))
    for file in set(folder.listing(PARTS)) - {step.file for step in cohort.steps.values()}:
        folder.remove(f"{PARTS}/{file}")
    return list(dict.fromkeys(problems))
