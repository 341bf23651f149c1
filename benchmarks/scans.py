"""The public scans, and what LCModel or the truth gives for them. The tests use these too."""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import mrsx

DATA = Path(os.environ.get("MRSX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
COMPARED = ["tNAA", "tCho", "Ins", "Glx"]
# Ratios to tCr by LCModel 6.3-1N with its defaults.
LCMODEL = {
    "svs_3t": {"tNAA": 1.31, "tCho": 0.250, "Ins": 0.91, "Glx": 1.51},
    "philips": {"tNAA": 1.28, "tCho": 0.165, "Ins": 0.86, "Glx": 1.30},
    "transients_7t": {"tNAA": 1.51, "Ins": 0.84, "Glx": 1.46},
}
BASES = {
    "mrsi_3t": DATA / "mrsi_3t/slaser_te40.basis",
    "svs_3t": DATA / "svs_3t/3t.basis",
    "challenge": DATA / "challenge/press3T_30ms.BASIS",
    "philips": DATA / "philips/3T_PRESS_Philips_35ms_noMM.BASIS",
}
CHALLENGE_SCALING = {"water_concentration": 29697, "metabolite_relaxation": 1.206}
_SETS = [DATA / f"challenge/dataset{n}" for n in range(1, 22, 2)]
# The arguments of `open_cohort`.
FILES: dict[str, dict[str, Any]] = {
    "mrsi_3t": {"source": DATA / "mrsi_3t/mrsi.nii.gz", "mask": DATA / "mrsi_3t/mask.nii.gz"},
    "svs_3t": {"source": DATA / "svs_3t/data.raw", "dwell": 5e-4, "frequency": 127.786},
    "challenge": {
        "source": [path.with_suffix(".RAW") for path in _SETS],
        "water": [path.with_suffix(".H2O") for path in _SETS],
        "dwell": 2.5e-4,
        "frequency": 123.22,
    },
    "philips": {
        "source": DATA / "philips/sub-01_PRESS_35_act.sdat",
        "water": DATA / "philips/sub-01_PRESS_35_ref.sdat",
    },
    "transients_7t": {
        "source": DATA / "transients_7t/metab.nii.gz",
        "water": DATA / "transients_7t/water.nii.gz",
        "ecc": DATA / "transients_7t/ecc.nii.gz",
    },
}


def opened(name: str, **options: Any) -> tuple[xr.Dataset, xr.DataArray]:
    """A scan in memory, and its basis."""
    ds = mrsx.open_cohort(**FILES[name], **options).compute()
    return ds, mrsx.read_basis(BASES[name]) if name in BASES else mrsx.basis_for(ds)


SIEMENS = {
    "brain_3t.IMA": {"tNAA": 1.22, "tCho": 0.21, "Ins": 0.92, "Glx": 1.2},
    "brain_3t.rda": {"tNAA": 1.22, "tCho": 0.21, "Ins": 0.92, "Glx": 1.2},
    "brain_7t.dcm": {"tNAA": 0.83, "tCho": 0.24},
}
SITES = ("GE", "Philips", "Siemens")
REAL = (*FILES, *SIEMENS, *SITES, "mrsi_3d")


class Real(NamedTuple):
    """A real scan with one averaged signal in each voxel, and what fits it."""

    ds: xr.Dataset
    basis: xr.DataArray
    options: dict[str, Any]

    def fit(self, ds: xr.Dataset | None = None) -> xr.Dataset:
        return (self.ds if ds is None else ds).mrsx.fit(self.basis, **self.options)


@cache
def real(name: str) -> Real:
    """One of `REAL`. Of mrsi_3d it has the middle of the box, in the middle slice."""
    if name in FILES:
        ds, basis = opened(name)
        ds = ds.mrsx.preprocess(referencing=False, water_removal=False, eddy_currents=False)
        return Real(ds.drop_vars(["water", "ecc"], errors="ignore"), basis, {})
    if name in SITES:
        rows = pd.read_csv(DATA / "three_sites/study.csv").query("site == @name")
        ds = mrsx.open_cohort([DATA / "three_sites" / file for file in rows["file"]]).compute()
        return Real(ds, mrsx.read_basis(DATA / "three_sites" / rows["basis"].iloc[0]), {"window": (0.5, 4.0)})
    if name == "mrsi_3d":
        ds = mrsx.open_cohort(DATA / "mrsi_3d/mrsi.nii.gz")
        middle = (abs(ds["i"] - 6.5) < 2) & (abs(ds["j"] - 6.5) < 2) & (ds["k"] == 1)
        ds = ds.isel(voxel=np.flatnonzero(middle.values[0])).compute()
    else:
        ds = mrsx.open_cohort(DATA / "siemens" / name).compute()
    return Real(ds, mrsx.basis_for(ds), {})


def compared(fit: xr.Dataset) -> pd.DataFrame:
    """The ratios of `COMPARED`, with a row for each voxel under its subject's label."""
    ratios = fit["ratio"].sel(metabolite=COMPARED)
    return pd.DataFrame(ratios.values.reshape(-1, 4), fit["subject"].values.repeat(fit.sizes["voxel"]), COMPARED)


def three_sites() -> pd.DataFrame:
    """Coefficients of variation over the 17 subjects, and the median distance from LCModel, in percent."""
    ours = pd.concat([compared(real(site).fit()) for site in SITES])
    theirs = pd.read_csv(DATA / "three_sites/lcmodel.csv", index_col=0).loc[ours.index, COMPARED]
    rows = {name: 100 * table.std() / table.mean() for name, table in (("CV", ours), ("LCModel's CV", theirs))}
    return pd.DataFrame(rows | {"distance": _percent(ours, theirs).abs().median()}).T


def _percent(ours: Any, theirs: Any) -> Any:
    return 100 * (ours / theirs - 1)


def mrsi_differences(fit: xr.Dataset) -> pd.Series:
    """The median absolute difference from LCModel's ratios, in percent."""
    theirs = mrsx.read_results(DATA / "mrsi_3t/lcmodel.csv")
    ours, others = (mrsx.to_table(r[["ratio"]]).set_index(["metabolite", "i", "j"])["ratio"] for r in (fit, theirs))
    return pd.Series({name: np.median(np.abs(_percent(ours[name], others[name]))) for name in COMPARED})


def single_differences(name: str, fit: xr.Dataset) -> pd.Series:
    """The signed difference from LCModel's ratios, in percent."""
    theirs = (LCMODEL | SIEMENS)[name]
    return pd.Series({m: _percent(fit.ratio.sel(metabolite=m).values.item(), r) for m, r in theirs.items()})


def challenge_errors(fit: xr.Dataset) -> tuple[pd.Series, pd.Series]:
    """The mean absolute errors in percent: of the ratios, and of tNAA and tCr in mM if the fit has those."""
    truth = pd.read_csv(DATA / "challenge/truth_mM.csv", index_col=0)
    sums = {"NAA+NAAG": "tNAA", "GPC+PCho": "tCho", "Ins+Gly": "Ins+Gly", "Glu+Gln": "Glx", "Cr+PCr": "tCr"}
    truth = truth[list(sums)].rename(columns=sums)
    ours = fit["concentration" if "concentration" in fit else "amplitude"].isel(voxel=0).to_pandas()
    ours = ours.assign(**{"Ins+Gly": ours["Ins"] + ours["Gly"]})[truth.columns]
    ratios = _percent(*(table.div(table["tCr"], axis=0) for table in (ours, truth)))
    return ratios.abs().mean().drop("tCr"), _percent(ours, truth).abs().mean()[["tNAA", "tCr"]]
