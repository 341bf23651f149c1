import dask
import numpy as np
import pytest
import xarray as xr
from helpers import AXIS, assert_same_values, no_computing, voxels, with_fid

import mrsx
from benchmarks.simulated import ALIKE, MAIN, line, noise
from mrsx.schema.fit import Status


@pytest.fixture(scope="module")
def small():
    return mrsx.simulate_cohort(2, grid=(3, 2), transients=2)


def test_lazy_in_lazy_out_and_numpy_in_numpy_out(small, basis):
    with no_computing():
        assert small.mrsx.fit(basis).amplitude.chunks
    fit = small.compute().mrsx.fit(basis)
    assert all(variable.chunks is None for variable in fit.variables.values())
    assert fit.amplitude.dims == ("subject", "voxel", "metabolite")
    assert {"group", "i", "affine", "gm"} <= set(fit.variables) and {"basis_hash", "mrsx_version"} <= set(fit.attrs)


def test_chunks_schedulers_and_neighbours_change_nothing(small, basis):
    whole = small.compute().mrsx.fit(basis)
    for chunks, scheduler in (({"voxel": 1}, "sync"), ({"voxel": 4, "time": 100, "subject": 2}, "threads")):
        with dask.config.set(scheduler=scheduler):
            xr.testing.assert_equal(small.chunk(chunks).mrsx.fit(basis).compute(), whole)
    alone = small.isel(subject=1, voxel=4).mrsx.fit(basis)
    assert_same_values(alone, whole.isel(subject=[1], voxel=[4]))


def test_bad_voxels_are_flagged_and_leave_the_others_alone(small, basis):
    ds = small.compute()
    fid = ds.fid.values.copy()
    fid[0, 0, 1, 7], fid[0, 1, 0, 0], fid[0, 2] = np.nan, np.inf, 0
    fid[0, 3] = noise(np.random.default_rng(0), 2, 1024)
    fit = with_fid(ds, fid).mrsx.fit(basis)
    assert fit.status[0].values.tolist() == [Status.NOT_FINITE] * 2 + [Status.EMPTY, Status.LOW_SIGNAL, 1, 1]
    assert fit.amplitude[0, :3].isnull().all() and fit.amplitude[0, 3].notnull().all()
    assert_same_values(fit.isel(voxel=[4, 5]), ds.mrsx.fit(basis).isel(voxel=[4, 5]))


def test_noise_never_passes_for_a_spectrum(basis):
    fit = mrsx.from_array(noise(np.random.default_rng(1), 200, 1024), ("voxel", "time"), **AXIS).mrsx.fit(basis)
    assert (fit.status == Status.LOW_SIGNAL).all()


def test_a_mirrored_spectrum_is_named_and_not_fitted(basis):
    ds = voxels()
    with pytest.warns(mrsx.InputWarning, match="mirrored.*conjugate"):
        fit = with_fid(ds, ds.fid.values.conj()).mrsx.fit(basis)
    assert fit.status.item() == Status.MIRRORED and fit.amplitude.isnull().all()


def test_snr_and_linewidth_are_as_defined(basis):
    fit = voxels(20, snr=60, lineshape="lorentzian", linewidth=0.05, **ALIKE).mrsx.fit(basis)
    assert fit.fwhm.mean() == pytest.approx(0.05 * 123.2, rel=0.03)
    assert fit.snr.mean() == pytest.approx(60, rel=0.05)
    assert 0.9 < fit.misfit.mean() < 1  # the fit takes about a tenth of the degrees of freedom


def test_the_curves_add_up(basis):
    curves = voxels().mrsx.fitted_spectra(basis)
    np.testing.assert_allclose(curves.model + curves.residual, curves.data, atol=1e-6)
    np.testing.assert_allclose(curves.components.sum("signal") + curves.baseline, curves.model, atol=1e-4)
    assert curves.ppm.values.ravel()[curves.data.values.argmax()] == pytest.approx(2.008, abs=0.01)


@pytest.mark.parametrize(
    "made", [{"dwell": 2.5e-4, "points": 4096}, {"dwell": 8e-4, "points": 1000}, {"frequency": 123.9}, {"centre": 3.0}]
)
def test_a_basis_is_matched_to_the_data(basis, made):
    ds = voxels(snr=200)
    other = mrsx.simulate_basis("press", echo_time=0.03, **AXIS | {"points": 1024} | made)
    ours, theirs = (ds.mrsx.fit(b).amplitude.sel(metabolite=MAIN) for b in (basis, other))
    np.testing.assert_allclose(theirs, ours, rtol=0.015)


def test_a_basis_for_another_field_is_refused():
    with pytest.raises(mrsx.InputError, match=r"131\.00 MHz.*123\.20 MHz"):
        voxels().mrsx.fit(mrsx.simulate_basis("press", echo_time=0.03, frequency=131, metabolites=["Cr"]))


def test_a_basis_for_another_echo_time_gets_a_warning_with_both():
    with pytest.warns(mrsx.InputWarning, match="30 ms.*144 ms"):
        voxels().mrsx.fit(mrsx.simulate_basis("press", echo_time=0.144, frequency=123.2, metabolites=["Cr"]))


def test_a_bandwidth_that_ends_in_the_window_is_recorded_and_still_gives_the_noise():
    ds = voxels(20, dwell=1 / 900, points=512, snr=30, **ALIKE)
    with pytest.warns(mrsx.InputWarning, match="bandwidth cuts the window"):
        fit = ds.mrsx.fit(mrsx.basis_for(ds))
    np.testing.assert_allclose(fit.window[0], [1.14, 4.0], atol=0.02)
    assert fit.misfit.mean() == pytest.approx(1, abs=0.12)
    np.testing.assert_allclose(
        (fit.amplitude / ds.true_amplitude).sel(metabolite=MAIN[:3]).mean("subject"), 1, rtol=0.05
    )


def test_the_same_engine_fits_one_lorentzian_and_gives_no_ratio():
    basis = mrsx.peak_basis({"tCho": 3.2}, points=1024, **AXIS)
    fit = mrsx.from_array(7j * line(3.25, fwhm=10), **AXIS).mrsx.fit(basis, baseline=False)
    assert (fit.amplitude.item(), fit.fwhm.item(), fit["shift"].item()) == pytest.approx((7, 10, 0.05), rel=0.005)
    assert "ratio" not in fit


@pytest.mark.parametrize(
    "options", [{"window": (3, 3)}, {"window": (30, 40)}, {"stiffness": -1}, {"reference": "Xyz"}, {"fixed": "colour"}]
)
def test_bad_options_are_named(basis, options):
    with pytest.raises(mrsx.InputError, match=next(iter(options))):
        voxels().mrsx.fit(basis, **options)
