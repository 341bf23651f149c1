"""Cohorts and results as xarray's own selections leave them."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_values, voxels, write_subject

import mrsx
from benchmarks.simulated import MAIN


@pytest.fixture(scope="module")
def ds():
    ds = mrsx.simulate_cohort(4, grid=(4, 4), transients=8).compute().mrsx.preprocess()
    ds["rejected"][:, 2] = True
    return ds


def test_where_selects_subjects_and_masks_voxels(ds, basis):
    whole = ds.mrsx.fit(basis)
    patients = ds.where(ds.group == "patient", drop=True).mrsx.fit(basis)
    assert_same_values(patients, whole.isel(subject=[1, 3]), ["amplitude"])
    masked = ds.where(ds.wm > 0.3).mrsx.fit(basis)
    np.testing.assert_array_equal(masked.amplitude, whole.amplitude.where(ds.wm > 0.3))


def test_results_can_be_masked_before_they_are_summed_up(ds, basis):
    fit = ds.mrsx.fit(basis)
    summary = mrsx.summarise(fit.assign(quality=fit.mrsx.quality_mask()).where(fit.wm > 0.3))
    counts = summary.query("region == 'all' and metabolite == 'tNAA'").n_voxels
    assert counts.tolist() == (fit.wm > 0.3).sum("voxel").values.tolist()
    budget = ds.isel(subject=[0], voxel=[0, 5]).mrsx.error_budget(basis, n_resamples=10)
    assert mrsx.explain_budget(budget.where(budget.j == 0)).equals(mrsx.explain_budget(budget.isel(voxel=[0])))


def test_selected_transients_never_take_in_padding(tmp_path, basis):
    ds = mrsx.open_cohort([write_subject(tmp_path / f"{n}.nii", voxels(transients=n)) for n in (8, 12)])
    alone = mrsx.open_cohort(tmp_path / "8.nii")
    for rows in (slice(4, None), slice(None, None, 2)):
        found, expected = (each.isel(subject=[0], acquisition=rows).mrsx.fit(basis) for each in (ds, alone))
        assert_same_values(found, expected, ["amplitude", "status"])
    with pytest.raises(mrsx.InputError, match="padding lies before"):
        ds.isel(acquisition=slice(None, None, -1)).mrsx.fit(basis)


def test_joined_transients_are_not_dropped_in_silence(basis):
    ds = voxels(transients=4, water=False)[["fid"]]
    with pytest.warns(mrsx.InputWarning, match="first 4 of 8"):
        xr.concat([ds, ds], "acquisition").mrsx.fit(basis)


def test_cutting_off_the_first_points_leaves_the_concentrations(basis):
    ds = voxels(snr=2000)
    whole, cut = (each.mrsx.quantify(each.mrsx.fit(basis)) for each in (ds, ds.isel(time=slice(4, None))))
    np.testing.assert_allclose(*(fit.concentration.sel(metabolite=MAIN) for fit in (cut, whole)), rtol=0.02)


@pytest.mark.parametrize("dims", ["acquisition", "voxel", ["voxel", "acquisition"]])
def test_a_mean_drops_coordinates_that_the_fit_does_not_need(basis, dims):
    ds = voxels(2, grid=(2, 1), transients=4, snr=200, field_variation=0)
    mean = ds.mean(dims)
    found, expected = mean.mrsx.fit(basis), ds.mrsx.fit(basis).amplitude
    expected = expected.mean("voxel", keepdims=True) if "voxel" in dims else expected
    np.testing.assert_allclose(*(each.sel(metabolite=MAIN) for each in (found.amplitude, expected)), rtol=0.02)
    if "acquisition" in dims:
        with pytest.raises(mrsx.InputError, match="echo time"):
            mean.mrsx.quantify(found)
    timed = mean.assign_coords(echo_time=0.03).mrsx.preprocess()
    assert timed.mrsx.quantify(timed.mrsx.fit(basis)).concentration.notnull().all()


def test_coordinates_may_be_variables_and_only_the_frequency_is_indispensable(basis):
    ds = voxels(2)
    assert_same_values(ds.reset_coords().mrsx.fit(basis), ds.mrsx.fit(basis), ["amplitude"])
    bare = ds.isel(subject=1, voxel=0, drop=True)
    with pytest.raises(mrsx.InputError, match=r"assign_coords\(frequency="):
        bare.mrsx.fit(basis)
    found = bare.assign_coords(frequency=123.2).mrsx.fit(basis)
    assert_same_values(found, ds.isel(subject=[1]).mrsx.fit(basis), ["amplitude"])
