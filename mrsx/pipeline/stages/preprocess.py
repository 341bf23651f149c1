"""Preprocessing. The signals that it makes are not saved, only what it estimated."""

import xarray as xr

from mrsx.pipeline.option import Option, values_of
from mrsx.pipeline.stage import ScanView, Stage
from mrsx.schema.processing import PREPROCESSING

_SECONDS_PER_VOXEL = 0.001

_ALL_STEPS = Option("preprocess", bool, True, "Leave out all preprocessing but the combination of coils.")
STEPS = (
    Option("coils", bool, True, "Combine the coils.", flag=""),
    Option("align", bool, True, "Leave out the alignment of transients."),
    Option("outliers", bool, True, "Reject no transients."),
    Option("eddy_currents", bool, True, "Leave out the eddy-current correction."),
    Option("referencing", bool, True, "Leave the shift and phase as they are, for the fit to find."),
    Option("water_removal", bool, True, "Leave residual water in."),
    Option("lipid_removal", bool, False, "Remove lipid, and lactate with it."),
    Option("align_on", str, "metabolites", "What to align the transients on.", choices=("metabolites", "water")),
    Option("shared_drift", bool, False, "Estimate one drift for all voxels of a scan."),
)


def _preprocessed(scan: ScanView, signals: xr.Dataset) -> xr.Dataset:
    from mrsx.preprocessing.chain import preprocess
    from mrsx.preprocessing.coils import combine_coils

    if not scan.options["preprocess"]:
        return combine_coils(signals)
    return preprocess(signals, **values_of(STEPS, scan.options))


def _estimates(scan: ScanView) -> xr.Dataset | None:
    names = [name for name in (*PREPROCESSING, "rejected") if name in scan.signals]
    return scan.signals[names] if names else None


PREPROCESS = Stage(
    name="preprocess",
    title="Preprocessing",
    over="voxels",
    run=_estimates,
    changes=_preprocessed,
    options=(_ALL_STEPS, *STEPS),
    needs=("placement", "grid"),
    essential=True,
    seconds=lambda options: _SECONDS_PER_VOXEL,
)
