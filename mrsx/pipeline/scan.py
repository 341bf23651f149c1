"""One scan on its way through the stages: what is saved of it, and what each stage sees."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error
from mrsx.pipeline.digests import Step, plan_scan, step_saved_as
from mrsx.pipeline.folder import Folder, parts_place
from mrsx.pipeline.jobs import Job
from mrsx.pipeline.option import Options
from mrsx.pipeline.outputs import Saved, load_saved
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.settings import Settings
from mrsx.pipeline.stage import OPEN, PICTURE, ROOT, Stage
from mrsx.pipeline.table import STAGES, upstream, visible_options
from mrsx.schema.anatomy import PLACES

TISSUE = ("gm", "wm", "csf", "coverage")


@dataclass(frozen=True)
class Context:
    """What all scans of a run share."""

    folder: Folder
    settings: Settings


class ScanState:
    """It goes from process to process without its results, and reads them from the folder where it needs them."""

    def __init__(self, context: Context, job: Job, input_digest: str | None = None) -> None:
        self.folder, self.job = context.folder, job
        settings = context.settings.replacing(job.options)
        self.options = settings.options
        self.input_digest = input_digest or job.digest()
        self.steps = plan_scan(self.input_digest, settings.options, settings.fingerprints)
        self.is_unpacked = False
        self._saved: dict[str, Saved] = {}
        self._intact: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_saved": {}}

    def place(self, step: Step) -> str:
        return f"{parts_place(self.job.name)}/{step.file}"

    def saved_steps(self) -> list[Step]:
        """Those that have a part in the folder, from this run or any other."""
        steps = map(step_saved_as, self.folder.listing(parts_place(self.job.name)))
        return [step for step in steps if step]

    def missing(self) -> list[Step]:
        """The steps that are still to do."""
        for step in self.saved_steps():
            is_new = self.steps.get(step.name) == step and step.name not in self._intact
            if is_new and header_of(self.folder, self.place(step)) is not None:
                self._intact.add(step.name)
        return [step for name, step in self.steps.items() if name not in self._intact]

    def learn_from(self, other: "ScanState") -> None:
        """What a copy has saved on another machine, which a listing of a shared folder may show only later."""
        self._intact |= other._intact

    def saved(self, name: str) -> Saved:
        if name not in self._saved:
            self._saved[name] = load_saved(self.folder, self.place(self.steps[name]))
        return self._saved[name]

    def hold(self, name: str, saved: Saved) -> None:
        """Let views see a result that is not yet in the folder."""
        self._saved[name] = saved

    def save(self, name: str, saved: Saved) -> None:
        self.hold(name, saved)
        saved.save(self.folder, self.place(self.steps[name]))
        self._intact.add(name)

    def result(self, name: str) -> xr.Dataset | None:
        return self.saved(name).result if name in self.steps else None

    @property
    def layout(self) -> xr.Dataset:
        layout = self.result(OPEN)
        assert layout is not None
        return layout

    def before(self, stage: Stage) -> list[Stage]:
        """What a stage needs or follows, as far as this run asks for it."""
        return [STAGES[name] for name in upstream(stage.name) if name in self.steps]

    def kept(self, stage: Stage) -> np.ndarray:
        """The positions of the voxels that the stages before this one have not left out."""
        kept = np.ones(self.layout.sizes["voxel"], bool)
        for earlier in self.before(stage):
            if earlier.keeps and (result := self.result(earlier.name)) is not None:
                kept &= earlier.keeps(result).transpose("subject", "voxel").values[0]
        return np.flatnonzero(kept)

    def kept_or_refused(self, stage: Stage) -> np.ndarray:
        if not len(kept := self.kept(stage)):
            raise input_error(self.job.origin, "every voxel is left out.", "Check the scan, or give a mask (--mask).")
        return kept


def root_of(layout: xr.Dataset, results: Iterable[xr.Dataset]) -> xr.Dataset:
    """The scan's coordinates and tissue fractions, with the results that share the root of the store."""
    coords = {name: layout.variables[name] for name in layout.coords if "time" not in layout.variables[name].dims}
    data = {name: layout.variables[name] for name in (*TISSUE, *PLACES) if name in layout.variables}
    attrs = dict(layout.attrs)
    for result in results:
        for name, variable in result.variables.items():
            if not {PICTURE, "bin"} & set(variable.dims):
                (coords if name in result.coords else data)[str(name)] = variable
        attrs |= result.attrs
    return xr.Dataset(data, coords, attrs)


@dataclass
class View:
    """The `ScanView` of one stage: of the whole scan, or of the block of voxels at `positions`."""

    scan: ScanState
    stage: Stage
    given_signals: xr.Dataset | None = None
    positions: np.ndarray | None = None
    of_block: Mapping[str, xr.Dataset | None] = field(default_factory=dict)  # results that exist only for the block

    def __post_init__(self) -> None:
        job = self.scan.job
        self.label, self.name, self.source = job.label, job.name, job.origin
        self.options: Options = {name: self.scan.options[name] for name in visible_options(self.stage.name)}

    def _selected(self, ds: xr.Dataset) -> xr.Dataset:
        count = self.scan.layout.sizes["voxel"]
        if self.positions is None or len(self.positions) == count or ds.sizes.get("voxel") != count:
            return ds
        return ds.isel(voxel=self.positions)

    @cached_property
    def block(self) -> tuple[np.ndarray, np.ndarray]:
        every = np.arange(self.scan.layout.sizes["voxel"])
        return every if self.positions is None else self.positions, self.scan.kept(self.stage)

    @cached_property
    def layout(self) -> xr.Dataset:
        return self._selected(self.scan.layout)

    @property
    def tissue_source(self) -> tuple[Any, Any] | None:
        source = self.scan.job.source
        if isinstance(source, xr.Dataset) or not source.tissue or isinstance(np.ravel(source.tissue)[0], float):
            return None
        return source.tissue, source.labels

    @property
    def signals(self) -> xr.Dataset:
        if self.given_signals is None:
            raise RuntimeError(f"Only `run` of a stage over voxels or signals has them, and so not {self.stage.name}.")
        return self.given_signals

    def result(self, stage: str) -> xr.Dataset | None:
        if stage != self.stage.name and stage not in upstream(self.stage.name):
            raise RuntimeError(f"{self.stage.name} uses the result of {stage}, so it must list it under `needs`.")
        if stage in self.of_block:
            return self.of_block[stage]
        result = self.scan.result(stage)
        return None if result is None else self._selected(result)

    @cached_property
    def fit(self) -> xr.Dataset:
        stages = [stage for stage in (*self.scan.before(self.stage), self.stage) if stage.place == ROOT]
        results = [self.result(stage.name) for stage in stages]
        return root_of(self.layout, [result for result in results if result is not None])
