"""Simulated scans that the plain model does not describe."""

import numpy as np
import pytest
from helpers import AXIS, voxels, with_fid

import mrsx
from benchmarks import disturbances
from benchmarks.simulated import ALIKE, MAIN, line, noise


@pytest.mark.parametrize("shape", disturbances.LINESHAPES)
def test_a_line_that_is_no_voigt_is_fitted_without_bias(shape):
    table = disturbances.lineshape_errors(shape, 100)
    assert (table.loc["bias"].abs() < [2, 3, 5, 8]).all() and (table.loc["covers"] >= 0.85).all(), table


@pytest.mark.parametrize("snr", [10, 80])
def test_the_free_lineshape_costs_a_voigt_no_precision(snr):
    free, held = (disturbances.lineshape_errors("Voigt", 100, snr, fixed=fixed) for fixed in ((), "lineshape"))
    assert (free.loc["SD"] < 1.02 * held.loc["SD"]).all()


@pytest.mark.parametrize("given", [False, True])
def test_a_delay_is_found_or_given(given):
    errors, fit = disturbances.delayed_errors(given=given)
    assert (errors.abs() < 6).all() and fit.mrsx.quality_mask().all()
    assert fit.delay.median() == pytest.approx(0 if given else 1.3e-3, abs=1e-4)


def test_a_tumour_passes_quality_with_its_own_values(basis):
    amounts = {"Cr": 3.0, "GPC": 6.0, "Lac": 15.0, "Ins": 4.0}
    signal = sum(amount * basis.sel(metabolite=name).values.ravel() for name, amount in amounts.items())
    signal = signal * line(4.62, len(signal)) * np.exp(2j) + 1.5 * noise(np.random.default_rng(0), 20, len(signal))
    fit = mrsx.from_array(signal, ("voxel", "time"), **AXIS).mrsx.preprocess().mrsx.fit(basis)
    assert fit.mrsx.quality_mask().all()
    found = fit.ratio.sel(metabolite=["tNAA", "tCho", "Lac"]).median(["subject", "voxel"])
    np.testing.assert_allclose(found, [0, 2, 5], rtol=0.08, atol=0.1)


def test_apodising_does_not_shrink_the_bounds(basis):
    ds = voxels(200, snr=30, **ALIKE)
    fit = with_fid(ds, ds.fid.values * line(4.65, fwhm=3)).mrsx.fit(basis).sel(metabolite=MAIN)
    ratio = fit.crlb.mean("subject") / fit.amplitude.std("subject")
    assert ((ratio > 0.8) & (ratio < 1.4)).all(), ratio.values
