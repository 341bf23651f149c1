"""The data with which a page draws one scan's maps and spectra. `templates/viewer.js` reads it."""

import base64
import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from mrsx.anatomy.views import orientation_of
from mrsx.anatomy.voxels import grids, places
from mrsx.kernels.jit import Array
from mrsx.report.scan_data import CURVES, MOST_SPECTRA, QUANTITIES, leading
from mrsx.schema.fit import Status

LARGE = 4 * MOST_SPECTRA  # voxels; the page of a larger scan holds less of each
_MOST_POINTS = 1024
_PREFIXES = {"concentration": "concentration_", "ratio": "ratio_", "amplitude": ""}
_ERRORS = (  # group, variable and title, the best first
    ("bootstrap", "se", "bootstrap SE"),
    ("fit", "crlb", "CRLB"),
    ("residual_bootstrap", "se", "residual bootstrap SE"),
)


def _packed(values: Array, kind: str) -> dict[str, Any]:
    """`kind` is u1, u2, f4, or f2, which keeps three digits of values within 10,000 times the usual."""
    packed: dict[str, Any] = {"type": kind}
    if kind == "f2":
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        packed["scale"] = float(np.median(sizes)) if len(sizes) else 1.0
        values = values / packed["scale"]
    with np.errstate(over="ignore"):
        return packed | {"text": base64.b64encode(np.ascontiguousarray(values, f"<{kind}").tobytes()).decode()}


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
        "ranges": _packed(np.stack([low, span], axis=-1), "f4"),
    }


def _jpeg(pixels: Array) -> str:
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=80)
    return base64.b64encode(buffer.getvalue()).decode()


def _geometry(fit: xr.Dataset, place: Array, anatomy: xr.Dataset | None) -> dict[str, Any]:
    view = orientation_of(fit["affine"].values[0], grids(fit)[0])
    if anatomy is not None and "backdrop" in anatomy:
        edges, backdrop = anatomy["backdrop_edges"].values.tolist(), list(map(_jpeg, anatomy["backdrop"].values))
        return {"view": asdict(view) | {"edges": edges}, "backdrop": backdrop}
    return {"view": asdict(view) | {"edges": view.edges(place).tolist()}, "backdrop": None}


def _quantities(groups: Mapping[str, xr.Dataset], rows: Array, columns: list[int], large: bool) -> list[dict[str, Any]]:
    """What can be mapped, with its uncertainties: one array for each metabolite."""

    def each(variable: xr.DataArray) -> list[dict[str, Any]]:
        return [_packed(variable.values[0, rows, column], "f2" if large else "f4") for column in columns]

    fit, found = groups["fit"], []
    titles = {"concentration": "mM", "ratio": f"ratio to {json.loads(fit.attrs['fit'])['reference']}"}
    for quantity in [name for name in QUANTITIES if name in fit][: 2 if large else None]:
        prefix = _PREFIXES[quantity]
        errors = [(title, groups[g][prefix + name]) for g, name, title in _ERRORS if prefix + name in groups.get(g, ())]
        errors = errors[:1] if large else errors
        packed = [{"title": title, "values": each(variable)} for title, variable in errors]
        found.append({"title": titles.get(quantity, quantity), "values": each(fit[quantity]), "errors": packed})
    return found


def viewer_data(
    groups: Mapping[str, xr.Dataset],
    pictures: xr.Dataset,
    header: Mapping[str, Any],
    budget: list[Any],
    anatomy: xr.Dataset | None = None,
) -> dict[str, Any]:
    """A large scan keeps only its fitted voxels, its main metabolites, and the best error of two quantities."""
    fit, drawn = groups["fit"], pictures["picture"].values
    names, rows = [str(name) for name in fit["metabolite"].values], np.arange(fit.sizes["voxel"])
    if len(rows) > LARGE:
        rows = np.union1d(np.flatnonzero(fit["status"].values[0] != Status.NOT_RUN), drawn)
    large, place = len(rows) > LARGE, places(fit)[0, rows]
    shown = leading(names) + [name for name in names if name not in leading(names) and not large]
    reasons, codes = np.unique(
        fit["reason"].values[0, rows] if "reason" in fit else [""] * len(rows), return_inverse=True
    )
    kinds = dict.fromkeys(("snr", "fwhm", "misfit", "gm", "wm"), "f2" if large else "f4") | {
        "status": "u1",
        "quality": "u1",
    }
    voxel = {name: _packed(fit[name].values[0, rows], kind) for name, kind in kinds.items() if name in fit}
    return {
        "label": header["label"],
        "notes": header["notes"],
        "metabolites": shown,
        "quantities": _quantities(groups, rows, [names.index(name) for name in shown], large),
        "place": [_packed(axis, "u1" if axis.max() < 256 else "f4") for axis in place.T],
        "voxel": voxel | {"reason": _packed(codes, "u1" if len(reasons) <= 256 else "u2")},
        "statuses": [status.name.lower().replace("_", " ") for status in Status],
        "reasons": reasons.tolist(),
        "shown": _packed(np.searchsorted(rows, drawn), "f4"),
        "curves": _curves(pictures),
        "several_echoes": "echo" in pictures.dims,
        "budget": sorted(
            (row for row in budget if row["metabolite"] in shown), key=lambda row: shown.index(row["metabolite"])
        ),
        **_geometry(fit, place, anatomy),
    }
