"""Whole grids: the automatic mask, the scalp's lipid, the excited box, and the maps to judge a scan by."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error, warn
from mrsx.pipeline.option import Option, above_zero, values_of
from mrsx.pipeline.stage import ROOT, CohortView, Request, ScanView, Section, Stage
from mrsx.schema.core import describe
from mrsx.schema.grid import FITTED, PREPARED, BoxSource, LeftOut, along_axes

_TITLE = "Whole grids"
_MUCH_LIPID = 2.0  # over creatine


def _per_axis(name: str, unit: str, text: str) -> Option:
    def check(name: str, value: Any) -> str:
        """As text, since a settings file has no spelling for an axis that is left open."""
        return ",".join(f"{number:.12g}" for number in along_axes(name, value)).removesuffix(",nan")

    return Option(name, str, None, text, metavar=f"{unit},{unit}[,{unit}]", check=check)


_EXAMINING = (
    Option("auto_mask", bool, True, "Make no mask: fit air and scalp too, and let them pass if they can."),
    Option("scalp_removal", bool, True, "Leave the scalp's lipid in the brain's voxels."),
    Option("excitation_check", bool, True, "Let voxels pass whose metabolites were not excited alike."),
    _per_axis("box_size", "MM", "Excited box along i, j and k, in the middle of the grid.  [default: as recorded]"),
    Option(
        "box_ppm",
        float,
        None,
        "Chemical shift that the box is meant for.  [default: found, or 2.5]",
        metavar="PPM",
        check=above_zero("ppm", 10),
    ),
    _per_axis("displacement", "MM", "How far the box moves along i, j and k for each ppm.  [default: estimated]"),
    _per_axis("pulse_bandwidths", "HZ", "Or the bandwidths of the pulses, with the signs of that movement."),
)


def _check(request: Request) -> None:
    if request.options["displacement"] and request.options["pulse_bandwidths"]:
        raise input_error("displacement", "it is given together with pulse_bandwidths.", "Give one of them.")


def _survey(scan: ScanView) -> xr.Dataset | None:
    from mrsx.preprocessing.grid.prepare import examine_grid, is_grid

    layout = scan.layout
    if "prepare_grid" in layout.attrs:  # in Python, before the run
        return scan.signals[list(PREPARED)].reset_coords(drop=True).drop_vars("subject")
    if "grid" not in layout.coords or "affine" not in layout.coords or not is_grid(layout["grid"].values[0]):
        return None
    return examine_grid(scan.signals, **values_of(_EXAMINING, scan.options))


def _cleaned(scan: ScanView, signals: xr.Dataset) -> xr.Dataset:
    from mrsx.preprocessing.grid.prepare import without_scalp

    found = scan.result(SURVEY.name)
    assert found is not None
    return without_scalp(signals, found) if "scalp_amounts" in found and found["scalp_signals"].any() else signals


def _findings(scan: ScanView) -> xr.Dataset | None:
    found = scan.result(SURVEY.name)
    if found is None:
        return None
    is_fitted = (found["left_out"] == LeftOut.KEPT) | scan.options["fit_all"]
    return describe(found[list(PREPARED)].assign(fitted=is_fitted.drop_attrs()), FITTED)


def _notes(scan: ScanView) -> Iterator[str]:
    from mrsx.fitting.grid_quality import LEFT_OUT

    found = scan.fit.isel(subject=0)
    codes = found["left_out"].values
    kept = codes == LeftOut.KEPT
    if not kept.all():
        counts = ", ".join(f"{n} {words}" for code, words in LEFT_OUT.items() if (n := np.sum(codes == code)))
        others = "are fitted, but fail quality" if scan.options["fit_all"] else "are not fitted; --fit-all fits them"
        yield f"the automatic mask kept {kept.sum()} of {len(kept)} voxels. The others ({counts}) {others}."
    if found["box_ignored"]:
        yield "most of its signal lies outside the excited box that is recorded or given, so that box is not used."
    if found["scalp_signals"] > 0:
        yield "lipid from the scalp reaches the brain, and was taken out. --no-scalp-removal leaves it."
    elif not (codes == LeftOut.SCALP).any() and np.mean(found["lipid"].values[kept] > _MUCH_LIPID) > 0.2:
        yield (
            "many of its voxels hold much lipid, and no scalp is in view to learn it from. "
            "If the grid includes the scalp, run it without a mask."
        )
    if unknown := [
        axis
        for axis, source in zip("ijk", found["displacement_source"].values, strict=True)
        if source == BoxSource.UNKNOWN
    ]:
        yield (
            f"the chemical-shift displacement along {' and '.join(unknown)} is unknown, so the rim of the box there "
            "fails quality. Give --displacement or --pulse-bandwidths."
        )


def _summary(scan: ScanView) -> dict[str, bool]:
    found = scan.fit
    return {
        "masked": bool((found["left_out"] != LeftOut.KEPT).any()),
        "scalp": bool(found["scalp_signals"].any()),
        "box": bool((found["excitation"] > 0).any()),
    }


def _methods(cohort: CohortView) -> str:
    sentences = {
        "masked": "voxels outside the excited box, in the scalp or without signal were excluded automatically",
        "scalp": "lipid signals learnt from the scalp's voxels were fitted and subtracted in those of the brain",
        "box": "voxels were excluded where chemical-shift displacement left less than half of NAA, creatine or "
        "choline excited, changed their ratio or that to water by more than 15%, or was unknown at the rim of the box",
    }
    summaries = list(cohort.summaries(GRID.name).values())
    counts = {name: sum(summary[name] for summary in summaries) for name in sentences}
    return " ".join(f"In {n} scan{'s' * (n != 1)}, {sentences[name]}." for name, n in counts.items() if n)


def _corrected(scan: ScanView) -> xr.Dataset | None:
    from mrsx.fitting.displacement import correct_displacement

    fit = scan.fit
    if "displacement" not in fit or fit["displacement"].isnull().all():
        warn("its displacement is not corrected, because it is neither given nor shown by the grid.")
        return None
    return correct_displacement(fit).drop_vars(list(fit.data_vars))


def _maps(scan: ScanView) -> list[Section]:
    from mrsx.report.plots.grids import scan_maps

    fit = scan.fit
    if "left_out" not in fit:
        return []
    text = "The grid is drawn as stored, with i to the right and j upwards, so its left need not be the subject's. "
    text += "Lipid is what is left after any removal, over the height of the brain's creatine or choline."
    known = [
        f"{mm:+.1f} along {axis}"
        for axis, mm in zip("ijk", fit["displacement"].values[0], strict=True)
        if np.isfinite(mm)
    ]
    if known:
        text += f" The box moves by {', '.join(known)}, in mm for each ppm."
    return [Section("Maps to judge the scan by", text, figure=scan_maps(fit))]


SURVEY = Stage(
    name="grid_survey",
    title=_TITLE,
    over="signals",
    run=_survey,
    options=_EXAMINING,
    needs=("placement",),
    check=_check,
    changes=_cleaned,
    group=None,
)

GRID = Stage(
    name="grid",
    title=_TITLE,
    over="scan",
    run=_findings,
    options=(Option("fit_all", bool, False, "Fit the voxels that the automatic mask leaves out, too."),),
    needs=(SURVEY.name,),
    keeps=lambda found: found["fitted"],
    group=ROOT,
    columns={name: name for name in ("left_out", "excitation", "field_offset", "lipid", "lipid_removed")},
    notes=_notes,
    summary=_summary,
    methods=_methods,
)

CORRECTION = Stage(
    name="displacement_correction",
    title=_TITLE,
    over="scan",
    run=_corrected,
    options=(Option("correct_displacement", bool, False, "Add values that are corrected for the displacement."),),
    needs=(ROOT, "concentrations"),
    wanted=lambda options: options["correct_displacement"],
    group=ROOT,
    columns={name: f"_{name}" for name in ("excited_share", "ratio_corrected", "concentration_corrected")},
)

MAPS = Stage(name="scan_maps", title=_TITLE, over="scan", needs=("quality",), group=None, sections=_maps)
