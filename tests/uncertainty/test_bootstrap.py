import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import AXIS, assert_same_values, no_computing, voxels, with_fid

import mrsx
from benchmarks.calibration import calibrate
from benchmarks.simulated import MAIN, noise
from benchmarks.speed import warm_over_scratch


def first_point(signal):
    return signal[..., 0].real


def marked(values, **options):
    """Transients that hold one number each, so that an estimate shows which of them were drawn."""
    return mrsx.from_array(np.outer(values, np.ones(16, complex)), ("acquisition", "time"), **AXIS, **options)


def drawn(ds, **options):
    return ds.mrsx.bootstrap(estimator=first_point, n_resamples=300, keep_resamples=True, **options).resamples.values[
        0, 0
    ]


@pytest.mark.parametrize(("corrected", "ddof"), [(False, 0), (True, 1)])
def test_a_linear_estimate_has_the_closed_form(corrected, ddof):
    values = np.random.default_rng(0).normal(size=8)
    result = marked(values).mrsx.bootstrap(estimator=first_point, n_resamples=20000, corrected=corrected)
    assert result.se.item() == pytest.approx(values.std(ddof=ddof) / np.sqrt(8), rel=0.015)
    assert (
        result.ci_low.item() < result.amplitude.item() == pytest.approx(values.mean())
        and result.ci_high > values.mean()
    )


def test_padded_and_rejected_transients_are_never_drawn():
    ds = marked([1, 2, 1e6, 3, np.nan]).assign_coords(n_acquisitions=("subject", [4]))
    found = drawn(ds.assign(rejected=(("subject", "acquisition"), [[False, False, True, False, False]])))
    assert (found.min(), found.max()) == (1, 3)


def test_phase_cycles_and_blocks_are_drawn_whole():
    ds = marked([5, -5] * 8)
    assert drawn(ds).std() > 1
    assert not drawn(ds, block=2).any() and not drawn(ds.assign_coords(cycle_length=("subject", [2]))).any()


def test_transients_are_drawn_within_their_echo_time():
    found = drawn(marked([1, 100, 2, 200, 3], echo_time=[0.02, 0.1, 0.02, 0.1, 0.02]))
    assert [(row.min(), row.max()) for row in found] == [(1, 3), (100, 200)]


def test_an_estimator_may_name_its_results_and_fail():
    def estimator(signal):
        return {"mean": np.nan if signal[0].real > 5 else signal[0].real}

    result = marked(np.arange(9.0)).mrsx.bootstrap(estimator=estimator, n_resamples=200, keep_resamples=True)
    assert result.metabolite.values.tolist() == ["mean"] and result.n_failed == result.resamples.isnull().sum() > 0


def test_the_seed_alone_decides(basis):
    def run(ds, seed=1):
        return ds.mrsx.bootstrap(basis, n_resamples=8, seed=seed)

    ds = mrsx.simulate_cohort(3, grid=(2, 2), transients=8)
    with no_computing():
        lazy = run(ds.chunk(voxel=1, acquisition=3))
    whole = run(ds.compute())
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_equal(lazy.compute(), whole)
    assert_same_values(
        run(ds.isel(subject=[2, 0], voxel=[3])), whole.isel(subject=[2, 0], voxel=[3]), ["se", "ratio_se"]
    )
    assert (run(ds, 2).se != whole.se).sel(metabolite=MAIN).all()
    np.testing.assert_allclose(whole.concentration_se * whole.amplitude, whole.se * whole.concentration)


def test_results_that_share_a_graph_compute_together(basis):
    ds = mrsx.simulate_cohort(2, grid=(2, 1), transients=8).mrsx.preprocess()
    lazy = ds, ds.mrsx.quantify(ds.mrsx.fit(basis)), ds.mrsx.bootstrap(basis, n_resamples=4)
    for together, alone in zip(dask.compute(*lazy), lazy, strict=True):
        xr.testing.assert_equal(together, alone.compute())


@pytest.mark.parametrize("case", ["clean", "25% jitter"])
def test_the_se_is_the_true_sd_where_the_bound_is_not(case):
    table = calibrate(case, 8, scans=1800, resampled=50, n_resamples=60)
    assert table["bootstrap"].between(0.9, 1.1).all(), table
    assert (table["CRLB"]["tNAA"] < 0.85) == (case != "clean")


def test_warm_refits_give_the_se_of_fits_from_scratch():
    assert (abs(warm_over_scratch(scans=3, n_resamples=100) - 1) < 0.03).all()


def test_spectra_of_resamples_are_never_held_together(basis):
    ds, peaks = voxels(transients=8), []
    for count in (32, 32, 1000):
        tracemalloc.start()
        ds.mrsx.bootstrap(basis, n_resamples=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 1000 * 1024  # one resample's spectrum takes 8 kB


def test_an_averaged_scan_is_pointed_to_the_residual_bootstrap(basis):
    ds = voxels(8)
    with pytest.raises(mrsx.InputError, match="averaged already.*residual_bootstrap"):
        ds.mrsx.bootstrap(basis)
    result = ds.mrsx.residual_bootstrap(basis, n_resamples=100).sel(metabolite=MAIN)
    np.testing.assert_allclose((result.se / result.crlb).mean("subject"), 0.9, atol=0.15)


def test_a_bad_voxel_is_flagged_and_one_of_noise_keeps_its_values(basis):
    ds = voxels(grid=(3, 1), transients=8)
    fid = ds.fid.values.copy()
    fid[0, 0], fid[0, 1] = np.nan, noise(np.random.default_rng(0), 8, 1024)
    result = with_fid(ds, fid).mrsx.bootstrap(basis, n_resamples=20)
    assert result.status.values.tolist() == [[2, 4, 1]] and result.se[0, 1:].notnull().all()
