"""Whole grids: the mask, the scalp's lipid and the excited box."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import cli, no_computing, with_fid, write_subject

import mrsx
from benchmarks import grids
from benchmarks.heads import Head
from mrsx.schema.grid import LeftOut

BOXED = {"grid": (16, 16), "box": (8, 9), "displacement": (0.5, -0.3), "radii": (1.2, 1.2), "scalp": 0, "field": 3}


@pytest.mark.parametrize("name", ["mrsi_3t", "mrsi_3d"])
def test_a_real_grid_needs_no_mask(data, name):
    found = grids.real_scan(name)
    assert found["of those, tNAA outside 0.6 to 3.2"] <= 0.02 * found["pass"]
    assert found["of the middle, % pass"] >= 90 and found["fitted"] < 0.6 * found["voxels"]


@pytest.mark.parametrize("head", [None, "plain", "7 T"])
def test_the_brain_inside_a_scalp_is_right(head):
    found = grids.own_slice(0) if head is None else grids.head_scores(grids.HEADS[head])
    assert found["inner brain right"] >= 80 and abs(found["tNAA bias"]) < 3 and found["passing but wrong"] < 10


def test_a_scan_without_lipid_keeps_its_signals_and_its_brain():
    ds = Head(scalp=0).cohort()
    prepared = ds.mrsx.prepare_grid()
    np.testing.assert_array_equal(prepared.fid, ds.fid)
    assert (prepared.left_out.values[ds.radius < 0.95] == LeftOut.KEPT).all()
    assert (prepared.left_out.values[ds.radius > 1.3] == LeftOut.NO_SIGNAL).all()
    assert prepared.displacement.isnull().all() and not prepared.excitation.any()


def test_a_necrotic_tumour_keeps_its_place_its_lipid_and_its_lactate():
    with_scalp, without = (Head(seed=3, lesion=3.0, scalp=scalp, snr=60) for scalp in (60, 0))
    ds = with_scalp.cohort()
    core = ds.in_lesion.values[0]
    fits = [grids.fitted(head.cohort(), head.basis()).isel(subject=0, voxel=core) for head in (with_scalp, without)]
    assert (fits[0].left_out == LeftOut.KEPT).all() and fits[0].quality.mean() >= 0.8
    assert (fits[0].lipid / fits[1].lipid).median() == pytest.approx(1, abs=0.15)
    kept = (fits[0].amplitude / fits[1].amplitude).sel(metabolite=["tCho", "Lac"]).median("voxel")
    np.testing.assert_allclose(kept, 1, atol=0.15)


def test_most_of_a_lactate_that_fills_the_brain_is_kept():
    head = Head(lactate=6.0)
    ds = head.cohort()
    error = grids.errors(grids.fitted(ds, head.basis()), ds, "Lac")
    assert abs(np.median(error[ds.radius.values[0] < 0.85])) < 25


@pytest.mark.parametrize("given", [True, False])
def test_displacement_is_corrected_where_half_was_excited(given):
    found = grids.correction_errors(Head(snr=200, **BOXED), given=given)
    assert found["before"] > 30 and found["after"] < 5 and found["% corrected"] == 100


def test_what_passes_in_a_displaced_box_was_excited_alike():
    head = Head(snr=200, recorded=False, **BOXED)
    ds = head.cohort()
    fit = grids.fitted(ds, head.basis())
    np.testing.assert_allclose(fit.displacement[0, :2], [5, -3], atol=0.5)
    assert fit.quality.sum() >= 36 and abs(grids.errors(fit, ds)[fit.quality.values[0]]).max() < 17


def test_the_steps_are_lazy_and_ignore_chunks_and_other_subjects():
    ds = mrsx.simulate_cohort(2, grid=(16, 16), transients=2, points=512, scalp=60, box=(130, 130), displacement=(4, 0))
    with no_computing():
        lazy = ds.chunk(voxel=37).mrsx.prepare_grid()
    whole = ds.compute().isel(subject=[1]).mrsx.prepare_grid()
    assert whole.scalp_signals > 0
    xr.testing.assert_equal(lazy.compute().isel(subject=[1]), whole)


def test_a_bad_voxel_or_an_empty_scan_stops_nothing():
    ds = Head(grid=(16, 16)).cohort()
    fid = ds.fid.values.copy()
    fid[0, 120] = np.nan
    prepared = with_fid(ds, fid).mrsx.prepare_grid()
    assert prepared.scalp_signals > 0 and np.isfinite(prepared.fid).all("time").sum() == 255
    assert (with_fid(ds, 0 * ds.fid.values).mrsx.prepare_grid().left_out == LeftOut.KEPT).all()


def test_run_says_what_it_left_out_and_keeps_every_row(tmp_path):
    ds = mrsx.simulate_cohort(1, grid=(16, 16), transients=1, scalp=60, water=False).compute()
    scan = write_subject(tmp_path / "head.nii", ds)
    said = " ".join(cli("run", scan, "-o", tmp_path / "masked").split())
    assert "of 256 voxels" in said and "lipid from the scalp" in said
    cli("run", scan, "--fit-all", "-o", tmp_path / "all")
    masked, every = (pd.read_csv(tmp_path / name / "results.csv") for name in ("masked", "all"))
    assert len(masked) == 256 and {"scalp", "no signal"} <= set(masked.reason[masked.tCr.isna()])
    assert every.tCr.notna().sum() > 250 and every.quality.equals(masked.quality)
    np.testing.assert_array_equal(every.tCr[masked.quality == 1], masked.tCr[masked.quality == 1])
