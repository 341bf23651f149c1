"""What a stage of a run declares, and what it is given. The stages themselves are listed in `table.py`.

`--help` imports every stage's module, so those import numba, Dask and matplotlib only inside their functions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from mrsx.errors import input_error, name_some
from mrsx.pipeline.option import Option, Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT = "fit"  # the group that is the root of results.zarr
OPEN = "open"  # the first stage, which all others need
PICTURE = "picture"  # the dim of the few voxels whose curves the report shows


@dataclass(frozen=True)
class Section:
    """A part of a page. All of it is shown as text, never as HTML."""

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None


class ScanView(Protocol):
    """One scan as a stage sees it. Each Dataset has one subject."""

    label: str
    name: str  # the label, safe in a path
    source: str  # its file, or else its label, for messages
    options: Options  # its own, those that it `reads`, and those of all that it needs

    @property
    def block(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions along `voxel` of the voxels in this view, and of all the scan's voxels that are kept."""

    @property
    def layout(self) -> xr.Dataset:
        """The scan as opened, without its signals: every voxel's place, the header, and any tissue fractions."""

    @property
    def tissue_source(self) -> tuple[Any, Any] | None:
        """The images from which the layout's tissue fractions come, and their labels. None if there are none."""

    @property
    def signals(self) -> xr.Dataset:
        """The signals, as the stages that it needs have changed them. Only for stages over voxels or signals.

        Before preprocessing they hold every voxel. From there on they hold those that are kept.
        """

    @property
    def fit(self) -> xr.Dataset:
        """The layout, and the results of all that it needs whose `group` is `ROOT`, on every voxel."""

    def result(self, stage: str) -> xr.Dataset | None:
        """The result of a stage that it needs, or its own. None if that stage was not asked for or gave none."""


class CohortView(Protocol):
    """All finished scans as a stage over the cohort sees them."""

    options: Options
    headers: Sequence[Mapping[str, Any]]  # a few numbers for each scan, with its "label" and "name"
    columns: Mapping[str, np.ndarray]  # the user's, such as group and age

    @property
    def fit(self) -> xr.Dataset:
        """The root of results.zarr, lazily, with the user's columns as coordinates."""

    def result(self, stage: str) -> xr.Dataset | None:
        """The result of a stage for all subjects, lazily. None if there is none."""

    def computed(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` in memory, computed on the run's workers."""

    def summaries(self, stage: str) -> dict[str, Any]:
        """What the `summary` of a stage gave, by the label of each scan that has one."""


class Request(Protocol):
    """What is known before any work starts."""

    options: Options  # all of them; one that is `per_scan` has the first value that any scan has
    columns: Mapping[str, np.ndarray]
    labels: Sequence[str]

    def opened(self) -> Iterator[tuple[str, xr.Dataset]]:
        """Each scan that opens, lazily, with its label. Opening takes time: stop as soon as the answer is known."""


def require(request: Request, allows: Callable[[xr.Dataset], bool], cause: str, fix: str) -> None:
    """For a stage's `check`: refuse the run if no scan allows what it asks for."""
    refusing = []
    for label, ds in request.opened():
        if allows(ds):
            return
        refusing.append(label)
    if refusing:
        raise input_error(name_some(refusing), cause, fix)


def always(options: Options) -> bool:
    return True


@dataclass(frozen=True)
class Stage:
    """One row of the table. Its digest covers `version`, its options, and the digests of what it needs.

    Attributes
    ----------
    name : also the name of its group in results.zarr, unless `group` says otherwise.
    title : the heading of its options in --help and in settings.yaml. Stages can share one.
    over : what `run` is given.
        "voxels": a `ScanView` whose signals are a block of preprocessed voxels, in memory. Blocks go to all workers.
        "signals": a `ScanView` with all the scan's signals, which are lazy if it is large. The result may be lazy.
        "scan": a `ScanView` without signals, on a worker.
        "cohort": a `CohortView`.
    run : returns the result, which is saved, or None if there is nothing to do for this scan. It may hold fewer
        voxels than the scan, if it keeps i, j and k. An `InputError` becomes a note, and the rest of the run goes on.
    needs : earlier stages whose results, options or changes to the signals it uses. Those that this run does not
        ask for are passed over.
    follows : the same, for results that it only sums up, so that adding one of them counts as replacing nothing.
    reads : further options, which other stages declare.
    wanted : whether the options ask for this stage, with those that are `per_scan` set for one scan.
    implies : values for the options of other stages, which asking for this one brings with it.
    check : raises `InputError` for a request that cannot be met, before any work starts.
    version : raise it when the same input gives other results than before.
    essential : an `InputError` in it fails the whole scan.
    seconds : about how long one voxel takes, which sets the size of the blocks.
    keeps : from its result, True (subject, voxel) for the voxels that later stages work on. The others keep their
        rows, with no values.
    changes : ``changes(scan, signals)`` returns the signals for later stages. It must stay lazy, and keep the voxels.
    reasons : from its result, the words for each way to fail quality, with True (subject, voxel) where they apply.
    group : where its result goes in results.zarr: its name by default, `ROOT`, or None to keep it out.
    columns : for results.csv and maps/, each variable with the name of its column or, if it has the dim metabolite,
        with the ending after each metabolite's name.
    in_mm : errors of the amplitude, which are also given in mM where the scan has concentrations.
    notes : what its whole result gives cause to tell the user.
    summary : a few values for the cohort's stages, as JSON can hold them.
    tables : rows by the name of a CSV file. Those of all scans are put under one header.
    write : ``write(view, folder)`` writes files below `folder`, as they are to lie below the output folder.
    sections : for the scan's page, or for report.html if the stage is over the cohort.
    methods : its sentences for the report's methods text, if it gave any result.

    `notes`, `summary`, `tables`, `write` and `sections` are called once, when `run` has given a result or if there is
    no `run`. What they give is saved with the result.
    """

    name: str
    title: str
    over: Literal["voxels", "signals", "scan", "cohort"]
    run: Callable[[Any], xr.Dataset | None] | None = None
    options: tuple[Option, ...] = ()
    needs: tuple[str, ...] = ()
    follows: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    wanted: Callable[[Options], Any] = always
    implies: Callable[[Options], Options] | None = None
    check: Callable[[Request], None] | None = None
    version: int = 1
    essential: bool = False
    seconds: Callable[[Options], float] | None = None

    keeps: Callable[[xr.Dataset], xr.DataArray] | None = None
    changes: Callable[[ScanView, xr.Dataset], xr.Dataset] | None = None
    reasons: Callable[[xr.Dataset], Mapping[str, xr.DataArray]] | None = None

    group: str | None = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    in_mm: tuple[str, ...] = ()
    notes: Callable[[Any], Iterable[str]] | None = None
    summary: Callable[[ScanView], Any] | None = None
    tables: Callable[[Any], Mapping[str, pd.DataFrame]] | None = None
    write: Callable[[Any, Path], None] | None = None
    sections: Callable[[Any], Sequence[Section]] | None = None
    methods: Callable[[CohortView], str] | None = None

    @property
    def place(self) -> str | None:
        """Its group in results.zarr."""
        return self.name if self.group == "" else self.group
