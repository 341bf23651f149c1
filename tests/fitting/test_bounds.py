"""Properties of the Cramér-Rao bound, with the priors off, and its coverage with them on."""

import numpy as np
import pytest
from helpers import AXIS

import mrsx
from benchmarks.simulated import MAIN, line, noise

TIME = np.arange(1024) * 5e-4
BARE = {"priors": False, "baseline": False, "fixed": ("phase_slope", "gaussian", "asymmetry"), "window": (-2.5, 8.5)}


def bounds_of(peaks, amplitudes, sd=0.01, **options):
    basis = mrsx.peak_basis(peaks, points=1024, **AXIS)
    signal = sum(a * line(ppm) for a, ppm in zip(amplitudes, peaks.values(), strict=True))
    return mrsx.from_array(signal, **AXIS).mrsx.fit(basis, noise=sd, **BARE | options).isel(subject=0, voxel=0)


def time_domain_covariance(ppms, amplitudes, sd=0.01):
    lines = [line(ppm) for ppm in ppms]
    total = np.dot(amplitudes, lines)
    derivatives = np.array([*lines, 1j * total, 1j * TIME * total, -TIME * total]) / sd
    derivatives[:, 0] /= np.sqrt(2)  # the trapezoid rule of a spectrum gives the first point half its weight
    fisher = (derivatives.conj() @ derivatives.T).real
    return np.linalg.inv(fisher), fisher


def test_one_damped_sinusoid_has_the_closed_form():
    decay, sd = np.pi * 6.0, 0.01
    assert bounds_of({"A": 3.0}, [1.0], sd).crlb.item() == pytest.approx(2 * sd * np.sqrt(decay * 5e-4), rel=0.01)


def test_it_is_linear_in_the_noise():
    low, high = (bounds_of({"A": 3.0, "B": 3.04}, [1, 2], sd).crlb.values for sd in (0.01, 0.07))
    np.testing.assert_allclose(high, 7 * low, rtol=1e-3)


def test_it_equals_that_of_the_time_domain_with_covariances():
    fit, (covariance, fisher) = (
        bounds_of({"Cr": 3.0, "PCr": 3.03, "NAA": 3.08}, [1, 2, 4]),
        time_domain_covariance([3.0, 3.03, 3.08], [1, 2, 4]),
    )
    total, ratio = np.array([1, 1, 0]), np.array([-4 / 9, -4 / 9, 1 / 3])
    np.testing.assert_allclose(fit.crlb[:3], np.sqrt(np.diag(covariance)[:3]), rtol=0.01)
    assert fit.crlb.sel(metabolite="tCr") == pytest.approx(np.sqrt(total @ covariance[:3, :3] @ total), rel=0.01)
    assert fit.ratio_crlb.sel(metabolite="NAA") == pytest.approx(np.sqrt(ratio @ covariance[:3, :3] @ ratio), rel=0.01)
    assert (fit.crlb[:3] >= np.diag(fisher)[:3] ** -0.5).all()


def test_it_is_never_smaller_on_a_narrower_range():
    windows = [(0.2, 4.0), (2.5, 3.5), (2.85, 3.25), (2.95, 3.15)]
    found = [bounds_of({"A": 3.0, "B": 3.1}, [1, 2], window=window).crlb.values for window in windows]
    assert (np.diff(found, axis=0) > 0).all()


def test_identical_signals_have_no_bound_but_their_sum_has():
    fit, alone = bounds_of({"Cr": 3.0, "PCr": 3.0}, [1, 1]), bounds_of({"Cr": 3.0}, [2])
    assert np.isinf(fit.crlb.sel(metabolite=["Cr", "PCr"])).all()
    assert fit.crlb.sel(metabolite="tCr") == pytest.approx(alone.crlb[0].item(), rel=0.01)


def test_an_amplitude_at_zero_is_bounded_and_does_not_widen_the_others():
    still = {"fixed": (*BARE["fixed"], "shift")}
    fit, alone = (bounds_of({"A": 3.0, "B": 3.01}, [1, -0.01], **still), bounds_of({"A": 3.0}, [0.99], **still))
    assert fit.amplitude[1] == 0 and 0 < fit.crlb[1] < np.inf
    assert fit.crlb[0] == pytest.approx(alone.crlb.item(), rel=0.02)


def test_it_is_the_scatter_of_repeated_fits():
    fid = line(3.0) + 2 * line(3.05) + 0.1 * noise(np.random.default_rng(0), 1000, 1024)
    basis = mrsx.peak_basis({"A": 3.0, "B": 3.05}, points=1024, **AXIS)
    fit = mrsx.from_array(fid, ("voxel", "time"), **AXIS).mrsx.fit(basis, **BARE | {"window": (2, 4)})
    np.testing.assert_allclose(fit.amplitude.std("voxel"), fit.crlb.mean("voxel"), rtol=0.07)
    assert fit.noise.mean() == pytest.approx(0.1, rel=0.02)
    assert fit.fwhm.mean() == pytest.approx(6.0, rel=0.01)


def test_intervals_cover_the_truth_in_brain_spectra(basis):
    hits = []
    for seed, snr in enumerate((12, 20, 35, 50)):
        ds = mrsx.simulate_cohort(10, grid=(5, 5), transients=1, snr=snr, seed=seed).compute()
        fit = ds.mrsx.fit(basis)
        hits.append((abs(fit.amplitude - ds.true_amplitude) < 1.96 * fit.crlb).sel(metabolite=MAIN).values)
    coverage = np.mean(hits, axis=(0, 1, 2))
    assert ((coverage >= 0.9) & (coverage <= 0.98)).all(), coverage
