"""What the report keeps of one scan: a few numbers for the cohort's tables, and the data of the viewer."""

import base64
import json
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
_MOST_POINTS = 1024
# What can be mapped, with the uncertainties that go with it, the best first.
_QUANTITIES = {"concentration": ("mM", "concentration_"), "ratio": ("ratio", "ratio_"), "amplitude": ("amplitude", "")}
_ERRORS = (
    ("bootstrap", "se", "bootstrap SE"),
    ("fit", "crlb", "CRLB"),
    ("residual_bootstrap", "se", "residual bootstrap SE"),
)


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
        for quantity in _QUANTITIES
        if quantity in scan
    }
    steps = [text for step, text in STEPS.items() if step in fit.attrs]
    if preprocessing is not None and "removed" in preprocessing and not preprocessing["removed"].any():
        steps.remove(STEPS["remove_water"])
    rejected = int(preprocessing["rejected"].sum()) if preprocessing is not None and "rejected" in preprocessing else 0
    return {
        "voxels": len(good),
        "good": int(good.sum()),
        "flagged": int((scan["status"] != Status.OK).sum()),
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


def _packed(values: Array, dtype: str = "<f4") -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _curves(pictures: xr.Dataset) -> dict[str, Any]:
    """Each curve in 256 levels of its own range, which is finer than a screen shows. Of several echoes, the first."""
    first = pictures.isel(subject=0, echo=0, missing_dims="ignore")
    step = -(-first.sizes["bin"] // _MOST_POINTS)
    model, baseline, residual = (np.nan_to_num(first[name].values[:, ::step]) for name in CURVES)
    stack, ppm = np.stack([model - baseline, baseline, residual], axis=1), first["ppm"].values[::step]
    low, span = stack.min(axis=-1), np.ptp(stack, axis=-1)
    levels = np.rint((stack - low[..., None]) / np.where(span > 0, span, 1)[..., None] * 255)
    return {
        "ppm": [ppm[0], ppm[-1]],
        "points": len(ppm),
        "levels": _packed(levels, "u1"),
        "ranges": _packed(np.stack([low, span], axis=-1)),
    }


def viewer_data(
    groups: Mapping[str, xr.Dataset], pictures: xr.Dataset, header: Mapping[str, Any], budget: list[Any]
) -> dict[str, Any]:
    fit = groups["fit"]
    scan, names = fit.isel(subject=0), [str(name) for name in fit["metabolite"].values]
    # A very large scan keeps the maps of the main metabolites alone.
    shown = leading(names) + [n for n in names if n not in leading(names) and fit.sizes["voxel"] <= 4 * MOST_SPECTRA]
    order, quantities = [names.index(name) for name in shown], []
    for quantity, (title, prefix) in _QUANTITIES.items():
        if quantity in fit:
            errors = [
                (label, groups[group][prefix + name])
                for group, name, label in _ERRORS
                if prefix + name in groups.get(group, ())
            ]
            title = f"ratio to {json.loads(fit.attrs['fit'])['reference']}" if quantity == "ratio" else title
            packed = [{"title": label, "values": _packed(values.values[0][:, order])} for label, values in errors]
            quantities.append({"title": title, "values": _packed(scan[quantity].values[:, order]), "errors": packed})
    return {
        "label": header["label"],
        "notes": header["notes"],
        "metabolites": shown,
        "quantities": quantities,
        "place": _packed(np.stack([scan[name].values for name in "ijk"], axis=1)),
        "voxel": {
            name: _packed(scan[name].values)
            for name in ("snr", "fwhm", "misfit", "status", "quality", "gm", "wm")
            if name in scan
        },
        "statuses": [status.name.lower().replace("_", " ") for status in Status],
        "shown": _packed(pictures["picture"].values),
        "curves": _curves(pictures),
        "several_echoes": "echo" in pictures.dims,
        "budget": sorted(
            (row for row in budget if row["metabolite"] in shown), key=lambda row: shown.index(row["metabolite"])
        ),
    }
