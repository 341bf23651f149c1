import dask
import numpy as np
import pytest
import xarray as xr
from helpers import AXIS, no_computing, voxels, with_fid

import mrsx
from benchmarks.preprocessing import aligned_over_undisturbed, coil_efficiency, effect_on_noise, water_removal_change
from benchmarks.simulated import ALIKE, MAIN, line, noise

MESSY = {"grid": (3, 2), "transients": 12, "coils": 3, "drift": 5, "dropouts": 1, "residual_water": 20}


@pytest.mark.parametrize("shared", [False, True])
def test_it_is_lazy_and_no_result_depends_on_chunks(shared):
    ds = mrsx.simulate_cohort(2, **MESSY)
    with no_computing():
        lazy = ds.chunk(voxel=4).mrsx.preprocess(shared_drift=shared)
    whole = ds.compute().mrsx.preprocess(shared_drift=shared)
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_equal(lazy.compute(), whole)
    assert whole.fid.shape == (2, 6, 12, 1024) and whole.rejected.sum("acquisition").values.tolist() == [1, 1]
    assert {"coil_weights", "transient_shift", "transient_phase", "eddy_phase", "removed"} <= set(whole)


@pytest.mark.parametrize("shared", [False, True])
def test_a_subject_at_another_field_changes_nothing(shared):
    ds, other = (voxels(transients=8, snr=8, drift=4, frequency=mhz) for mhz in (123.2, 297.2))
    both = xr.concat([ds, other.assign_coords(subject=["other"])], "subject")
    np.testing.assert_array_equal(*(d.mrsx.preprocess(shared_drift=shared).fid[0] for d in (ds, both)))


def test_each_step_can_be_switched_off():
    ds = voxels(**MESSY)
    switches = dict.fromkeys(("coils", "align", "outliers", "eddy_currents", "referencing", "water_removal"), False)
    xr.testing.assert_identical(ds.mrsx.preprocess(**switches), ds)


@pytest.mark.parametrize("water", [True, False])
def test_coils_combine_for_the_best_snr(water):
    assert coil_efficiency(water) > 0.98


def test_alignment_undoes_drift_and_phase_scatter():
    found = aligned_over_undisturbed(8, scans=12)
    assert (abs(found.sel(quantity=MAIN[:3]) - 1) < 0.03).all() and (abs(found.sel(quantity="fwhm") - 1) < 0.05).all()


def test_noise_is_not_aligned_into_signal():
    assert (abs(effect_on_noise(1, scans=150) - 1) < 0.02).all()
    assert effect_on_noise(1, scans=30, guard=False).max() > 1.1


@pytest.mark.parametrize(
    ("options", "simulated"), [({"on": "water"}, {"residual_water": 30}), ({"shared": True}, {"grid": (6, 6)})]
)
def test_water_or_many_voxels_find_the_drift_of_weak_transients(options, simulated):
    ds = voxels(transients=16, snr=6, drift=6, **simulated).mrsx.align_transients(**options)
    assert np.abs(ds.transient_shift - np.linspace(-6, 6, 16)).mean() < 1


def test_outliers_are_marked_kept_and_left_out(basis):
    ds = voxels(transients=16, snr=60)
    fid = ds.fid.values.copy()
    fid[0, 0, 3] += 60 * line(2.4, fwhm=40)
    fid[0, 0, 9, 5] = np.nan
    marked = with_fid(ds, fid).mrsx.reject_outliers()
    assert np.flatnonzero(marked.rejected).tolist() == [3, 9]
    np.testing.assert_array_equal(marked.fid, fid)
    np.testing.assert_array_equal(
        marked.mrsx.fit(basis).amplitude, ds.drop_isel(acquisition=[3, 9]).mrsx.fit(basis).amplitude
    )


def test_steady_transients_are_seldom_rejected():
    assert voxels(40, transients=16).mrsx.reject_outliers().rejected.mean() < 0.005


def test_eddy_currents_are_undone(basis):
    ds = voxels(snr=100)
    turn = np.exp(1.5j * np.exp(-ds.time / 0.05))
    mended = ds.assign(fid=ds.fid * turn, water=ds.water * turn).mrsx.correct_eddy_currents()
    np.testing.assert_allclose(*(d.mrsx.fit(basis).amplitude.sel(metabolite=MAIN) for d in (mended, ds)), rtol=0.01)


def test_water_a_hundred_times_naa_is_removed():
    assert (abs(water_removal_change(scans=10)).median("subject") < 0.03).all()


def test_removal_keeps_the_differences_between_transients():
    ds = voxels(transients=8, residual_water=100, lipid=5)
    before, after = (np.fft.fft(np.diff(d.fid.values[0, 0], axis=0))[:, 100:190] for d in (ds, ds.mrsx.remove_water()))
    assert np.linalg.norm(after - before) < 0.02 * np.linalg.norm(before)


def test_lipid_is_removed_on_request():
    ds = voxels(lipid=10, **ALIKE)
    before, after = (
        np.abs(np.fft.fft(d.fid.values.ravel())[200:225]).max() for d in (ds, ds.mrsx.remove_water(lipid=True))
    )
    assert after < 0.1 * before


def test_referencing_puts_the_peaks_upright_and_in_place(basis):
    ds = voxels(**ALIKE)
    fit = with_fid(ds, ds.fid * np.exp(2j + 2j * np.pi * 30 * ds.time)).mrsx.reference_spectra().mrsx.fit(basis)
    assert abs(fit["shift"]) < 0.003 and abs(fit.phase) < 0.12


def test_bad_voxels_pass_through_to_be_flagged(basis):
    ds = voxels(**MESSY)
    fid = ds.fid.values.copy()
    fid[0, 0], fid[0, 1], fid[0, 2] = np.nan, 0, noise(np.random.default_rng(0), *fid.shape[2:])
    ds["water"][0, 3] = 0
    assert with_fid(ds, fid).mrsx.preprocess().mrsx.fit(basis).status.values.tolist() == [[2, 3, 4, 1, 1, 1]]


def test_a_fit_refuses_coils_that_are_not_combined(basis):
    with pytest.raises(mrsx.InputError, match="combine_coils"):
        mrsx.from_array(np.ones((2, 64), complex), ("coil", "time"), **AXIS).mrsx.fit(basis)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_infinite_value_is_flagged_without_a_warning_from_numpy(basis):
    ds = mrsx.simulate_cohort(1, grid=(3, 1), transients=8, coils=2, drift=3, residual_water=20).compute()
    ds["fid"].values[0, 1, ..., 5] = np.inf
    assert ds.mrsx.preprocess().mrsx.fit(basis).status.values.tolist() == [[1, 2, 1]]
