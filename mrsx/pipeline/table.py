"""The stages of a run, in the order in which they are done. A stage needs only stages above it."""

from functools import cache

from mrsx.pipeline.option import Option
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.stages import (
    anatomy,
    concentrations,
    error_bars,
    fit,
    grid,
    models,
    opening,
    preprocess,
    quality,
    regions,
    subsets,
    template,
    tissue,
)

TABLE: tuple[Stage, ...] = (
    opening.OPENING,
    anatomy.ANATOMY,
    anatomy.PLACEMENT,
    anatomy.NOISE,
    grid.SURVEY,
    grid.GRID,
    preprocess.PREPROCESS,
    fit.FIT,
    concentrations.CONCENTRATIONS,
    quality.QUALITY,
    grid.CORRECTION,
    grid.MAPS,
    error_bars.BOOTSTRAP,
    error_bars.RESIDUAL_BOOTSTRAP,
    error_bars.ER_ARSOS,
    error_bars.MODEL_ERROR,
    error_bars.ERROR_BUDGET,
    tissue.TISSUE_BOOTSTRAP,
    tissue.TISSUE_REGRESSION,
    regions.REGIONS,
    template.MAPS,
    subsets.SPECTRA,
    anatomy.RANKING,
    regions.REGION_MEANS,
    template.TEMPLATE,
    subsets.SUBSET_AVERAGE,
    subsets.COMPARE_GROUPS,
    models.GROUP_MODEL,
    models.REGION_MODEL,
    models.RETEST,
)

STAGES = {stage.name: stage for stage in TABLE}
OPTIONS: dict[str, Option] = {option.name: option for stage in TABLE for option in stage.options}


@cache
def upstream(name: str) -> tuple[str, ...]:
    """All that a stage needs or follows, directly or not, in the order of the table."""
    stage = STAGES[name]
    direct = {*stage.needs, *stage.follows, OPEN} - {name}
    found = direct.union(*map(upstream, direct))
    return tuple(other for other in STAGES if other in found)


@cache
def own_options(name: str) -> tuple[str, ...]:
    """The options that a stage declares or reads."""
    stage = STAGES[name]
    return (*(option.name for option in stage.options), *stage.reads)


@cache
def visible_options(name: str) -> tuple[str, ...]:
    """The options that a stage may look at: those that its digest covers."""
    return tuple(dict.fromkeys(option for stage in (*upstream(name), name) for option in own_options(stage)))


def options_by_title() -> dict[str, list[Option]]:
    """For --help and settings.yaml."""
    titled: dict[str, list[Option]] = {}
    for stage in TABLE:
        titled.setdefault(stage.title, []).extend(stage.options)
    return {title: options for title, options in titled.items() if options}
