"""Group models in a run, and on another fitter's results."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from helpers import cli, voxels
from statsmodels.stats.anova import anova_lm

import mrsx
from benchmarks.group_models import Case


def test_the_sites_of_a_real_study(data, tmp_path):
    manifest = data / "three_sites/study.csv"
    said = cli(
        "run", manifest, "--window", 0.5, 4, "--no-preprocess", "--model", "Site", "--no-weights", "-o", tmp_path
    )
    fit = mrsx.read_results(tmp_path / "results.zarr").sel(metabolite="tNAA").isel(voxel=0)
    expected = anova_lm(smf.ols("ratio ~ site", fit[["ratio"]].to_dataframe()[fit["quality"].values]).fit())
    found = pd.read_csv(tmp_path / "statistics/voxels.csv").query("metabolite == 'tNAA'")
    assert found["contrast"].tolist() == ["Philips - GE", "Siemens - GE"]
    np.testing.assert_allclose(found[["f", "p"]].iloc[0], expected.loc["site", ["F", "PR(>F)"]], rtol=1e-5)
    assert "SNR differs with Site" in said
    assert "not weighted" in (tmp_path / "report.html").read_text()
    assert "group_model" in xr.open_datatree(tmp_path / "results.zarr", engine="zarr")


def test_paired_scans_of_grids_that_share_no_space(tmp_path):
    ds = voxels(8, grid=(2, 2), snr=80, subject_scatter=0.0, group_effect={"tNAA": -0.2})
    ds["affine"].values[:, 0, 3] += 7 * np.arange(8)
    ds = ds.assign_coords(participant=("subject", list("aabbccdd")), visit=("subject", ["pre", "<b>post"] * 4))
    options = {"model": "C(visit, 'pre')", "preprocess": False}
    with pytest.raises(mrsx.InputError, match="different places.*--region"):
        mrsx.run(ds, tmp_path, **options)
    with pytest.raises(mrsx.InputError, match="no column 'age'"):
        mrsx.run(ds, tmp_path, model="age", region="all")
    outcome = mrsx.run(ds, tmp_path, region="all", retest=True, **options)
    assert not outcome.failed
    model = outcome.open("region_model").sel(metabolite="tNAA").squeeze()
    before = outcome.open()["ratio"].sel(metabolite="tNAA")[::2].mean()
    assert float(model["effect"] / before) == pytest.approx(-0.2, abs=0.04) and model["n_subjects"] == 4
    assert pd.read_csv(tmp_path / "statistics/retest_regions.csv").set_index("metabolite")["error_ratio"]["tNAA"] > 3
    page = (tmp_path / "report.html").read_text()
    assert "compared within participants" in page and "<b>post" not in page


def test_a_manifest_of_lcmodels_results(tmp_path):
    rng, rows = np.random.default_rng(0), ["Subject;File;Group"]
    naa = rng.normal(10, 0.3, 8) - 2 * (np.arange(8) % 2)
    for n, value in enumerate(naa):
        (tmp_path / f"{n}.csv").write_text(
            f"Row, Col, NAA+NAAG, NAA+NAAG %SD, Cr+PCr, Cr+PCr %SD\n1, 1, {value}, 3, 8, 3\n"
        )
        rows.append(f"s{n};{n}.csv;{('control', '=patient')[n % 2]}")
    (tmp_path / "study.csv").write_text("\n".join([*rows, "lost;none.csv;control"]))
    words = "stats", tmp_path / "study.csv", "--model", "C(group, 'control')", "-o", tmp_path / "out"
    assert "lost is left out" in cli(*words)
    found = pd.read_csv(tmp_path / "out/voxels.csv").set_index("metabolite")
    assert found["effect"]["tNAA"] == pytest.approx((naa[1::2].mean() - naa[::2].mean()) / 8, rel=0.02)
    assert found["status"]["tCr"] == "no_scatter" and found["contrast"]["tNAA"] == "'=patient - control"
    assert "--overwrite" in cli(*words, status=1)


def test_a_report_of_maps_replaces_only_its_own_files(tmp_path):
    results = Case().draw(0, 2, side=6)[0].assign_coords(affine=(("row", "column"), np.diag([5.0, 5, 5, 1])))
    model = results.chunk().mrsx.group_report("group * age", tmp_path, test="group:age")
    image = nib.load(tmp_path / "maps/m1_p_corrected.nii.gz")
    np.testing.assert_allclose(image.get_fdata().ravel(), model["p_corrected"].sel(metabolite="m1"), rtol=1e-6)
    np.testing.assert_array_equal(image.affine, results["affine"])
    (tmp_path / "mine.csv").write_text("kept")
    results.mrsx.group_report("group", tmp_path, metabolites="m0", permutations=0, overwrite=True)
    assert {path.name for path in tmp_path.glob("*.csv")} == {"mine.csv", "voxels.csv"}
    assert not list(tmp_path.glob("maps/m1*"))
