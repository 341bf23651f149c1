"""What repeated scans say of the error bars, and of the size that a study needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed
from scipy import special, stats

from mrsx.checks import number_between, positive
from mrsx.cohort.models.blocks import Block, Blocks, joined, placed
from mrsx.cohort.models.design import Design, make_design
from mrsx.cohort.models.measurements import checked, measurements
from mrsx.cohort.models.subject_table import with_table
from mrsx.errors import input_error
from mrsx.kernels.jit import Array
from mrsx.kernels.regression import over
from mrsx.schema.models import RETEST, ModelStatus

LEAST_REPEATED = 2
_IN_UNIT = ("mean", "within_sd", "within_sd_low", "within_sd_high", "predicted_sd", "between_sd")
_MOST_SUBJECTS = 2**30


def _analysis_of_variance(first_rows: Array, block: Block) -> dict[str, Array]:
    """One-way, over the participants that have two values or more at a place."""
    present = np.isfinite(block.values)
    scans = np.diff(first_rows, append=present.shape[1])
    counts = np.add.reduceat(present.astype(int), first_rows, axis=1)
    counts *= counts > 1
    present &= np.repeat(counts > 0, scans, axis=1)
    values = np.where(present, block.values, 0)
    means = over(np.add.reduceat(values, first_rows, axis=1), counts)
    squares = ((values - np.repeat(means, scans, axis=1)) ** 2 * present).sum(axis=1)
    people = (counts > 0).sum(axis=1)
    status = np.where(squares > 1e-20 * (values**2).sum(axis=1), ModelStatus.OK, ModelStatus.NO_SCATTER)
    status[people < LEAST_REPEATED] = ModelStatus.TOO_FEW
    # Each scan's error enters the squares within its participant by 1 - 1/k.
    expected = (block.variances * present * np.repeat(1 - over(1.0, counts), scans, axis=1)).sum(axis=1)
    expected[~block.has_errors] = np.nan

    at = np.flatnonzero(status == ModelStatus.OK)
    counts, means, n, total = counts[at], means[at], people[at], counts[at].sum(axis=1)
    within, predicted = squares[at] / (total - n), expected[at] / (total - n)
    among = np.vecdot(counts, (means - (np.vecdot(counts, means) / total)[:, None]) ** 2) / (n - 1)
    k = (total - np.vecdot(counts, counts) / total) / (n - 1)
    mean = means.sum(axis=1) / n
    size = np.where(mean > 0, mean, np.nan)

    def icc(quantile: float | None = None) -> Array:
        f = among / within / (1 if quantile is None else special.fdtri(n - 1, total - n, quantile))
        return (f - 1) / (f + k - 1)

    found = {
        "mean": mean,
        "within_sd": np.sqrt(within),
        "within_sd_low": np.sqrt(squares[at] / special.chdtri(total - n, 0.025)),
        "within_sd_high": np.sqrt(squares[at] / special.chdtri(total - n, 0.975)),
        "within_cv": np.sqrt(within) / size,
        "predicted_sd": np.sqrt(predicted),
        "predicted_cv": np.sqrt(predicted) / size,
        "error_ratio": np.sqrt(within / predicted),
        "between_sd": np.sqrt(np.maximum(among - within, 0) / k),
        "icc": icc(),
        "icc_low": icc(0.975),
        "icc_high": icc(0.025),
    }
    return placed(found, at, len(status)) | {"n_subjects": people, "model_status": status}


def repeated_design(ds: xr.Dataset) -> tuple[Design, int]:
    """The scans by participant, and how many people have several."""
    design = make_design(ds, [], ())
    if (repeated := int((design.scans_each > 1).sum())) < LEAST_REPEATED:
        cause = f"{repeated} participants have repeated scans, and at least {LEAST_REPEATED} are needed."
        raise input_error("retest", cause, "Name each scan's person in a column participant.")
    return design, repeated


def retest(
    results: xr.Dataset,
    *,
    quantity: str | None = None,
    correspond: bool = False,
    metabolites: str | Sequence[str] | None = None,
    error: str | None = None,
    table: Any = None,
) -> xr.Dataset:
    """The scatter between repeated scans of each `participant`, beside the one that their errors predict.

    Give scans between which nothing should have changed. Lazy if the results are.

    Parameters
    ----------
    results : as for `group_model`, with a coordinate participant. People with one scan do not count.
    quantity, correspond, metabolites, error, table : as for `group_model`.

    Returns
    -------
    `within_sd`, `within_cv`, `predicted_sd`, `predicted_cv`, `between_sd` and `icc` (voxel or region, metabolite),
    with 95% intervals of the first and the last. A CV is a fraction. `error_ratio` is 1 where the errors explain all
    of the scatter between scans.
    """
    ds = with_table(checked(results), table)
    design, repeated = repeated_design(ds)
    measured = measurements(ds, quantity, error=error, metabolites=metabolites, correspond=correspond)
    blocks = Blocks(measured, design.scans)
    maps = [delayed(joined)(parts) for parts in blocks.map(partial(_analysis_of_variance, design.first_rows))]
    return blocks.labelled(
        xr.Dataset(blocks.gathered(maps, RETEST, {})), RETEST, _IN_UNIT, "retest", participants=repeated
    )


def _sample_size(standardised: Array, power: float, alpha: float, groups: int) -> Array:
    """The least n for which a two-sided t-test has the power, by bisection. An effect's SD is 1 for one subject."""
    known = np.isfinite(standardised) & (standardised > 0)
    effect = standardised[known]
    low, high = np.ones(effect.shape), np.full(effect.shape, float(_MOST_SUBJECTS))
    # The normal approximation is too small, by less than this.
    normal = groups * ((special.ndtri(1 - alpha / 2) + special.ndtri(power)) / effect) ** 2
    high = np.minimum(high, np.ceil(normal + 4 + special.ndtri(1 - alpha / 2) ** 2))
    while (open_ := high - low > 1).any():
        n = np.floor((low + high) / 2)[open_]
        dof, shift = groups * (n - 1), effect[open_] * np.sqrt(n / groups)
        enough = stats.ncf.sf(special.fdtri(1, dof, 1 - alpha), 1, dof, shift**2) >= power
        low[open_], high[open_] = np.where(enough, low[open_], n), np.where(enough, n, high[open_])
    out = np.full(standardised.shape, np.nan)
    out[known] = np.where(high < _MOST_SUBJECTS, high, np.inf)
    return out


def subjects_needed(
    repeatability: xr.Dataset, effect: float, *, paired: bool = False, power: float = 0.8, alpha: float = 0.05
) -> xr.DataArray:
    """How many subjects a t-test needs to find an effect, given the scatter that `retest` measured.

    Parameters
    ----------
    repeatability : the result of `retest`.
    effect : as a fraction of the mean: 0.1 is a difference of 10%.
    paired : True for a change within people who are each scanned twice. By default two groups of equal size.
    power : the chance of finding the effect; 0.8 by default.
    alpha : the two-sided level; 0.05 by default. For many places, divide it by their number.

    Returns
    -------
    The subjects in each group, or the people to scan twice (voxel or region, metabolite). NaN where `retest` has none.
    """
    if not isinstance(repeatability, xr.Dataset) or not {"mean", "within_sd", "between_sd"} <= set(repeatability):
        raise input_error("repeatability", "it lacks the SDs within and between people.", "Give the result of retest.")
    size = abs(effect) if isinstance(effect, int | float | np.number) else effect
    size = positive("effect", size, "a fraction of the mean, such as 0.1 for 10%", 3)
    power, alpha = number_between("power", power, 0.5, 1), positive("alpha", alpha, "a p-value", 0.5)
    within, between = repeatability["within_sd"], repeatability["between_sd"]
    sd = np.sqrt(2) * within if paired else np.hypot(within, between)
    options = {"power": power, "alpha": alpha, "groups": 1 if paired else 2}
    standardised = size * repeatability["mean"] / sd
    needed = xr.apply_ufunc(_sample_size, standardised, kwargs=options, dask="parallelized", output_dtypes=[float])
    meaning = "people to scan twice" if paired else "subjects in each group"
    return (
        needed.rename("subjects_needed")
        .drop_attrs(deep=False)
        .assign_attrs(long_name=meaning, effect=size, power=power, alpha=alpha)
    )
