"""What can make an effect where there is none: scans of unequal quality, and groups of unequal spread."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from mrsx.cohort.models.blocks import make_block
from mrsx.cohort.models.design import Design
from mrsx.cohort.models.place_tests import PlaceTests
from mrsx.errors import name_some
from mrsx.kernels.jit import Array
from mrsx.schema.models import ModelStatus

MEASURES = {"snr": "SNR", "fwhm": "linewidth"}
_QUALITY_LEVEL = 0.05
_SPREAD_LEVEL = 0.01
_WIDER = 1.25


def medians(by_place: Array) -> Array:
    """(subject): over the places that have a value."""
    rows = by_place.reshape(len(by_place), -1)
    return np.array([np.median(row[np.isfinite(row)]) if np.isfinite(row).any() else np.nan for row in rows])


def quality_p(design: Design, measure: Array, by_place: Mapping[str, Array]) -> float:
    """The same model, unweighted, of the logarithm of each scan's median SNR or linewidth."""
    logarithm = np.log(np.where(measure > 0, measure, np.nan))[None, design.scans]
    covariates = {name: values[None, design.scans] for name, values in by_place.items()}
    rows = len(design.scans) if design.within else len(design.first_rows)
    block = make_block(logarithm, np.full_like(logarithm, np.nan), covariates)
    found = PlaceTests(design, 2, np.ones((1, rows), bool))(block)
    if np.ptp(logarithm) > 1e-6 and found["model_status"][0] == ModelStatus.NO_SCATTER:
        return 0.0  # the model explains it whole
    return float(found["p"][0])


def unequal_spread(design: Design, squares: Array, spare: Array) -> tuple[float, float]:
    """The residual SD of the widest level of the tested term over that of the narrowest, and its p.

    `squares` and `spare` (row) are summed over the places, so that each participant counts once.
    """
    cells = [] if design.within else [scans[design.first_rows] for scans in design.cells(design.terms[-1]).values()]
    cells = [rows & (spare > 0.1) & (squares > 0) for rows in cells]
    if len(cells) < 2 or min(rows.sum() for rows in cells) < 3:
        return np.nan, np.nan
    cells.sort(key=lambda rows: squares[rows].sum() / spare[rows].sum())
    narrow, wide = (squares[rows] / spare[rows] for rows in (cells[0], cells[-1]))
    if np.ptp(narrow) < 1e-6 * narrow.max() or np.ptp(wide) < 1e-6 * wide.max():
        return np.nan, np.nan
    pairs = len(cells) * (len(cells) - 1) / 2
    p = stats.ttest_ind(np.sqrt(narrow), np.sqrt(wide), equal_var=False).pvalue
    return float(np.sqrt(wide.mean() / narrow.mean())), min(1.0, pairs * float(p))


def quality_cautions(term: str, p: Mapping[str, float]) -> list[str]:
    return [
        f"The scans' {MEASURES[name]} differs with {term} (p = {value:.2g}), and that alone can make an effect, "
        f"since a fit's bias depends on it. See whether the effect stays with + {name} in the model."
        for name, value in p.items()
        if value < _QUALITY_LEVEL
    ]


def spread_cautions(term: str, metabolites: Sequence[str], ratio: Array, p: Array) -> list[str]:
    if not (unequal := (ratio > _WIDER) & (p < _SPREAD_LEVEL)).any():
        return []
    return [
        f"{name_some(np.array(metabolites)[unequal])}: one level of {term} scatters up to {ratio[unequal].max():.1f} "
        f"times as much as another, beyond what their errors explain. p_corrected allows for that, but se, p and "
        f"p_fdr do so only with variances={term.split(':')[0]!r} (--variances)."
    ]
