"""The fit, and the basis that it and every method that refits take."""

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from mrsx.errors import input_error
from mrsx.pipeline.option import File, Names, Option, Options, Pairs, values_of
from mrsx.pipeline.stage import PICTURE, ROOT, Request, ScanView, Stage

_SECONDS_PER_VOXEL = 0.0015
_TISSUE = ("gm", "wm", "csf", "coverage", "template_affine", "noise_correlation")


def _basis_file(name: str, value: Any) -> xr.DataArray:
    return value if isinstance(value, xr.DataArray) else _read_basis(value)


def _read_basis(path: Any) -> xr.DataArray:
    from mrsx.formats.basis import read_basis

    if not os.path.isfile(path):
        return read_basis(path)
    found = os.stat(path)
    return _read_once(str(path), found.st_size, found.st_ctime_ns)


@lru_cache(maxsize=8)
def _read_once(path: str, size: int, changed: int) -> xr.DataArray:
    from mrsx.formats.basis import read_basis

    return read_basis(path)


def _sequence(name: str, value: Any) -> str:
    from mrsx.basis.sequences import sequence_name

    return sequence_name(value)


def _spin_systems(name: str, value: Any) -> Any:
    from mrsx.text import read_yaml

    return value if isinstance(value, Mapping) else read_yaml(value)


def _fit_option(name: str, value: Any) -> Any:
    from mrsx.fitting.options import fit_options

    return getattr(fit_options(**{name: value}), name)


def _of_fit(name: str, kind: type, default: Any, text: str, **more: Any) -> Option:
    return Option(name, kind, default, text, check=_fit_option, **more)


_BASIS = Option(
    "basis",
    File,
    None,
    "LCModel .BASIS file, or a folder of FSL-MRS JSON or jMRUI text. By default one is simulated.",
    per_scan=True,
    check=_basis_file,
)
SIMULATING = (
    Option(
        "sequence",
        str,
        None,
        "Simulate the basis: press, steam, slaser, spin_echo or fid.  [default: as recorded]",
        metavar="NAME",
        check=_sequence,
    ),
    Option("te1", float, None, "First echo time of PRESS.  [default: 0.012]", metavar="S"),
    Option("mixing_time", float, None, "Mixing time of STEAM, if not recorded.  [default: 0.03]", metavar="S"),
    Option("metabolites", Names, None, "The signals to simulate, if not the usual 19."),
    Option("spin_systems", File, None, "YAML file of further spin systems.", check=_spin_systems),
)
FITTING = (
    _of_fit("window", float, (0.2, 4.0), "Range to fit.", metavar="PPM PPM", count=2),
    _of_fit("stiffness", float, None, "Of the baseline, per degree of freedom.  [default: chosen]", metavar="PPM"),
    _of_fit("baseline", bool, True, "Fit no baseline."),
    _of_fit("macromolecules", bool, None, "Add no macromolecule and lipid signals.", flag="--no-macromolecules"),
    _of_fit("reference", str, "tCr", "Denominator of the ratios.", metavar="NAME"),
    _of_fit("t2", str, "prior", "For scans with several echo times.", choices=("prior", "known", "free")),
    _of_fit("t2_values", Pairs, None, "Expected T2, likewise.", flag="--t2-value", metavar="NAME=S"),
    _of_fit("priors", bool, True, "Use the priors on shifts, dampings and amplitudes.", flag=""),
    _of_fit("ratio_priors", bool, True, "Put no priors on the weak metabolites."),
    _of_fit("fixed", Pairs, None, "Pieces of the model to hold at a value.", flag=""),
    _of_fit("max_shift", float, 0.4, "How far to search for the peaks, in ppm.", flag=""),
    _of_fit("noise", float, None, "SD of the noise per time point, if it is not to be measured.", flag=""),
    _of_fit("signal_per_proton", float, None, "First point of one proton's signal in the basis.", flag=""),
)


def basis_of(ds: xr.Dataset, options: Options) -> xr.DataArray:
    """The basis that the options name, or else one that is simulated for these scans."""
    from mrsx.study.basis_for import basis_for

    if options["basis"] is None or options["sequence"] is not None:
        return basis_for(ds, **values_of(SIMULATING, options))
    return _basis_file("basis", options["basis"])


def fit_keywords(options: Options) -> dict[str, Any]:
    """The keywords of `mrsx.fit`, which every method that refits takes too."""
    return values_of(FITTING, options)


def _check(request: Request) -> None:
    simulating = values_of(SIMULATING, request.options)
    if simulating and isinstance(request.options["basis"], xr.DataArray):
        cause = f"it is given together with {next(iter(simulating))}."
        raise input_error("basis", cause, "Give a basis, or have one simulated.")


def _fit(scan: ScanView) -> xr.Dataset:
    """The voxels that the report shows are fitted apart from the others, to get their curves too."""
    from mrsx.fitting.fit import fit_with_curves
    from mrsx.fitting.scan_fitter import prepare
    from mrsx.pipeline.voxels import gathered
    from mrsx.report.scan_data import CURVES, shown_voxels

    ds, setup = prepare(scan.signals, basis_of(scan.signals, scan.options), fit_keywords(scan.options))
    positions, kept = scan.block
    is_shown = np.isin(positions, kept[shown_voxels(len(kept))])
    shown, others = np.flatnonzero(is_shown), np.flatnonzero(~is_shown)
    pieces = []
    if len(shown):
        drawn = fit_with_curves(ds.isel(voxel=shown) if len(others) else ds, setup, CURVES)
        curves = {name: drawn[name].rename(voxel=PICTURE).variable for name in CURVES}
        pieces.append((shown, drawn.assign(curves).assign_coords({PICTURE: positions[shown]})))
    if len(others):
        pieces.append((others, fit_with_curves(ds.isel(voxel=others), setup, ())))
    return gathered(pieces, ds).drop_vars(_TISSUE, errors="ignore")


def _notes(scan: ScanView) -> list[str]:
    from mrsx.fitting.fit import MIRRORED, late_start, mirrored_scans
    from mrsx.schema.fit import Status

    fit = scan.fit
    if len(mirrored_scans(fit)):
        raise input_error(scan.source, MIRRORED, "Nothing was conjugated on a guess.")
    status = fit["status"].values[0, scan.block[1]]
    if (status == Status.OK).any():
        return late_start(fit)
    commonest = Status(int(np.bincount(status).argmax()))
    return [f"no voxel has a clear fit; most are flagged {commonest.name.lower()}."]


FIT = Stage(
    name=ROOT,
    title="Basis and fit",
    over="voxels",
    run=_fit,
    options=(_BASIS, *SIMULATING, *FITTING),
    needs=("preprocess",),
    check=_check,
    essential=True,
    seconds=lambda options: _SECONDS_PER_VOXEL,
    columns={
        **{name: name for name in ("status", "snr", "fwhm", "misfit")},
        "amplitude": "",
        **{name: f"_{name}" for name in ("crlb", "ratio", "ratio_crlb", "t2")},
    },
    notes=_notes,
)
