"""What the report keeps of one scan: a few numbers for the cohort's tables."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import name_some
from mrsx.kernels.jit import Array
from mrsx.names import MAIN
from mrsx.schema.fit import Status
from mrsx.schema.processing import STEPS

CURVES = ("model", "baseline", "residual")
MOST_SPECTRA = 2048
QUANTITIES = ("concentration", "ratio", "amplitude")  # the best first


def shown_voxels(count: int) -> Array:
    """All of them, or as many as a page can carry, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, MOST_SPECTRA)).round().astype(int))


def leading(names: Iterable[Any]) -> list[str]:
    """The main metabolites among `names`, or else the first few."""
    names = [str(name) for name in names]
    return [name for name in MAIN if name in names] or names[:5]


def _median(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else None


def overview_of(fit: xr.Dataset, preprocessing: xr.Dataset | None) -> dict[str, Any]:
    """Medians are over the voxels of good quality, and for SNR and linewidth over all that were fitted."""
    scan = fit.isel(subject=0)
    good, names = scan["quality"].values, list(scan["metabolite"].values)
    values = {
        quantity: {name: _median(scan[quantity].values[good, names.index(name)]) for name in leading(names)}
        for quantity in QUANTITIES
        if quantity in scan
    }
    steps = [text for step, text in STEPS.items() if step in fit.attrs]
    if preprocessing is not None and "removed" in preprocessing and not preprocessing["removed"].any():
        steps.remove(STEPS["remove_water"])
    rejected = int(preprocessing["rejected"].sum()) if preprocessing is not None and "rejected" in preprocessing else 0
    return {
        "voxels": len(good),
        "good": int(good.sum()),
        "flagged": int(np.count_nonzero(~good & (scan["status"].values != Status.NOT_RUN))),
        "transients": int(scan["n_acquisitions"]),
        "rejected": rejected,
        "values": values,
        "steps": [*steps, "fit", *["water scaling"] * ("concentration" in scan)],
        "basis": fit.attrs["basis"].replace("\\", "/").rsplit("/", 1)[-1],
        "signals": [name for name in names if name not in ("tNAA", "tCr", "tCho", "Glx")] or names,
        "echo_times": np.unique(scan["echo_time"].values[np.isfinite(scan["echo_time"].values)]).tolist(),
        "voxel_mm": _median(np.abs(np.linalg.det(np.nan_to_num(scan["affine"].values[None, :3, :3])))) or None,
        "sequence": str(scan["sequence"].values) if "sequence" in scan.coords else "",
        "assumed_tissue": bool("tissue_assumed" in scan and scan["tissue_assumed"].any()),
        **{
            name: _median(np.ravel(scan[name].values))
            for name in ("snr", "fwhm", "misfit", "frequency", "repetition_time")
        },
    }


def grouped_notes(headers: Iterable[Mapping[str, Any]]) -> list[str]:
    """Each note once, with the scans that it is about."""
    scans = defaultdict(list)
    for header in headers:
        for note in header["notes"]:
            scans[note].append(header["label"])
    return [f"{name_some(labels)}: {note}" for note, labels in scans.items()]
