"""Concentrations in mM, for scans with a water reference."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import InputError, warn
from mrsx.pipeline.option import File, Option, above_zero, values_of
from mrsx.pipeline.stage import ROOT, ScanView, Stage
from mrsx.schema.core import describe
from mrsx.schema.errors import BOOTSTRAP
from mrsx.schema.processing import WATER_FLAGS

_CAUSES = {
    "no_water": "have no water signal, and so no concentrations.",
    "no_tissue": "hold almost no tissue, and so have no concentrations.",
    "not_water": (
        "have concentrations that are not plausible. Check that the reference is unsuppressed water on the scan's "
        "scale."
    ),
}


def _constants(name: str, value: Any) -> Any:
    from mrsx.basis import relaxation

    return relaxation.load(value)


SCALING = (
    Option(
        "water_concentration",
        float,
        None,
        "Visible water, in place of the tissue correction.",
        metavar="MM",
        check=above_zero("a number"),
    ),
    Option(
        "metabolite_relaxation",
        float,
        None,
        "Such as exp(TE/T2), in place of the tables.",
        metavar="FACTOR",
        check=above_zero("a number"),
    ),
    Option("constants", File, None, "YAML file of water contents and relaxation times.", check=_constants),
)


def _quantify(scan: ScanView) -> xr.Dataset | None:
    from mrsx.fitting.concentrations import quantify

    scaling = values_of(SCALING, scan.options)
    if "water" not in scan.signals:
        if scaling:
            warn("no concentrations, because it has no water reference.")
        return None
    fit = scan.fit
    try:
        result = quantify(scan.signals, fit, **scaling)
    except InputError as error:
        warn(str(error))
        return None
    return result.drop_vars(list(fit.data_vars), errors="ignore")


def in_mm(result: xr.Dataset, errors: tuple[str, ...], concentrations: xr.Dataset | None) -> xr.Dataset:
    """A method's result with the scan's concentrations, and with these errors of the amplitude in mM too."""
    if not errors or concentrations is None:
        return result
    factor = concentrations.variables["mm_per_amplitude"]
    scaled = {f"concentration_{name}": factor * result.variables[name] for name in errors}
    out = describe(result.assign(concentrations.data_vars).assign(scaled), BOOTSTRAP)
    return out.assign_attrs(quantify=concentrations.attrs["quantify"])


def _notes(scan: ScanView) -> Iterator[str]:
    status, kept = scan.fit["water_status"].values, scan.block[1]
    for flag, cause in _CAUSES.items():
        if count := np.count_nonzero(status == WATER_FLAGS[flag]):
            yield f"{count} of {len(kept)} voxels {cause}"


CONCENTRATIONS = Stage(
    name="concentrations",
    title="Concentrations",
    over="voxels",
    run=_quantify,
    options=SCALING,
    needs=(ROOT,),
    group=ROOT,
    columns={
        "concentration": "_concentration",
        "concentration_crlb": "_concentration_crlb",
        "water_status": "water_status",
    },
    notes=_notes,
)
