"""Which voxels are good enough, and in words why the others are not."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.checks import positive
from mrsx.pipeline.option import Option, above_zero, values_of
from mrsx.pipeline.stage import ROOT, ScanView, Stage
from mrsx.schema.core import describe
from mrsx.schema.processing import QUANTITIES

_BETWEEN = "; "  # the reasons of one voxel


def _snr_limit(name: str, value: Any) -> float:
    return 0.0 if value == 0 else positive(name, value, "a number")


LIMITS = (
    Option("min_snr", float, 5.0, "Least SNR.", check=_snr_limit),
    Option("max_fwhm", float, 0.1, "Greatest linewidth.", metavar="PPM", check=above_zero("ppm", 1)),
    Option(
        "max_residual",
        float,
        0.1,
        "Greatest residual beyond the noise, as a share of the tallest peak.",
        metavar="SHARE",
        check=above_zero("a number"),
    ),
    Option(
        "max_unexplained",
        float,
        0.3,
        "Greatest residual beyond the noise, as a share of all fitted signals.",
        metavar="SHARE",
        check=above_zero("a number"),
    ),
)


def _earlier_faults(scan: ScanView) -> dict[str, xr.DataArray]:
    from mrsx.pipeline.table import STAGES, upstream

    faults: dict[str, xr.DataArray] = {}
    for name in upstream(QUALITY.name):
        reasons = STAGES[name].reasons
        if reasons and (result := scan.result(name)) is not None:
            faults |= reasons(result)
    return faults


def _in_words(faults: Mapping[str, xr.DataArray], shape: tuple[int, ...]) -> np.ndarray:
    words = np.full(shape, "", object)
    for fault, applies in faults.items():
        where = applies.transpose("subject", "voxel").values
        words[where] = [f"{before}{_BETWEEN}{fault}" if before else fault for before in words[where]]
    return words


def count_reasons(reason: np.ndarray) -> dict[str, int]:
    """The number of voxels that fail for each reason."""
    counts = Counter[str]()
    for words, count in Counter(reason.ravel().tolist()).items():
        counts.update(dict.fromkeys(filter(None, words.split(_BETWEEN)), count))
    return dict(counts)


def _judge(scan: ScanView) -> xr.Dataset:
    from mrsx.fitting.quality import quality_faults, quality_mask

    fit = scan.fit
    good = quality_mask(fit, **values_of(LIMITS, scan.options))
    own = quality_faults(fit, **{limit.name: good.attrs[limit.name] for limit in LIMITS})
    reason = _in_words(_earlier_faults(scan) | own, good.shape)
    result = xr.Dataset({"quality": good.variable.copy(data=reason == ""), "reason": (good.dims, reason)})
    return describe(result, QUANTITIES)


def _notes(scan: ScanView) -> list[str]:
    from mrsx.schema.fit import Status

    fit = scan.fit
    if (fit["status"].values == Status.OK).any() and not fit["quality"].values.any():
        return ["no voxel passes the quality limits, so its summaries are empty."]
    return []


QUALITY = Stage(
    name="quality",
    title="Quality limits",
    over="scan",
    run=_judge,
    options=LIMITS,
    needs=(ROOT,),
    essential=True,
    group=ROOT,
    columns={"quality": "quality", "reason": "reason"},
    notes=_notes,
)
