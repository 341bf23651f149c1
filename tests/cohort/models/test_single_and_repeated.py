"""One patient against controls, and test-retest."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from helpers import no_computing
from statsmodels.stats.power import TTestIndPower, TTestPower

import mrsx
from benchmarks.group_models import as_results

close = np.testing.assert_allclose


@pytest.mark.parametrize("error", [0.1, 9.0])
def test_with_equal_errors_a_deviation_is_judged_by_the_prediction_interval(error):
    rng = np.random.default_rng(0)
    results = as_results(
        rng.normal(size=(14, 1)), error, age=rng.uniform(20, 70, 14), group=["ill"] * 2 + ["well"] * 12
    )
    found, table = results.mrsx.deviation_map({"group": "ill"}, "age").squeeze(), results.squeeze().to_dataframe()
    predicted = smf.ols("ratio ~ age", table[2:]).fit().get_prediction(table[:2])
    close([found["expected"], found["se"]], [predicted.predicted_mean, predicted.se_obs])
    alone = results.chunk().mrsx.deviation_map("s001", "age", controls={"group": "well"})
    xr.testing.assert_allclose(alone.squeeze(), found.sel(subject="s001"))


@pytest.mark.parametrize("own_error", [0.1, 0.7, 5.0])
def test_a_noisy_patient_deviates_no_more_often_than_chance(own_error):
    rng = np.random.default_rng(0)
    errors, age = np.r_[own_error, rng.lognormal(-0.3, 0.4, 25)], np.r_[68, rng.uniform(20, 70, 25)]
    values = 0.1 * age[:, None] + np.hypot(1, errors)[:, None] * rng.normal(size=(26, 3000))
    values[0, 0] -= 12 * np.hypot(1, own_error)
    found = as_results(values, errors, age=age).mrsx.deviation_map("s000", "age").squeeze()
    assert 0.035 < (found["p"] < 0.05).mean() < 0.07
    assert found["z"][0] < -4 and found["p_corrected"][0] < 0.05


def test_a_patient_from_a_site_without_controls_has_no_result():
    results = as_results(np.random.default_rng(0).normal(size=(12, 2)), 0.5, site=["c", "a"] + ["a", "b"] * 5)
    with pytest.warns(mrsx.InputWarning, match="s000: site lies outside"):
        found = results.mrsx.deviation_map(["s000", "s001"], "site")
    assert found["p"].notnull().all(["voxel", "metabolite"]).values.tolist() == [False, True]
    with pytest.raises(mrsx.InputError, match="no subject nobody"):
        results.mrsx.deviation_map("nobody")
    with pytest.raises(mrsx.InputError, match="3 controls are too few"):
        results.isel(subject=slice(4)).mrsx.deviation_map("s000")


def test_the_icc_of_shrout_and_fleiss():
    """Their example (Psychol Bull 1979, 86:420) has ICC(1,1) = 0.17."""
    scores = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)
    found = as_results(scores.ravel(), 1.0, participant=np.arange(24) // 4).mrsx.retest().squeeze()
    close([found["icc"], found["within_sd"] ** 2], [0.17, 6.26], atol=0.005)


def test_retest_finds_errors_that_are_too_small():
    rng, person = np.random.default_rng(0), np.r_[np.arange(20), np.arange(18), np.arange(6)]
    errors = rng.lognormal(-1, 0.2, len(person))
    values = 10 + rng.normal(size=(20, 1500))[person] + 1.5 * errors[:, None] * rng.normal(size=(len(person), 1500))
    values[rng.random(values.shape) < 0.05] = np.nan
    with no_computing():
        found = as_results(values, errors, participant=person).chunk(subject=5).mrsx.retest()
        needed = found.mrsx.subjects_needed(0.1)
    found, within = found.compute(), 1.5 * np.sqrt(np.mean(errors**2))
    close(
        np.sqrt((found[["error_ratio", "between_sd", "within_cv"]] ** 2).mean()).to_array(),
        [1.5, 1, within / 10],
        rtol=0.03,
    )
    icc = 1 / (1 + within**2)
    assert 0.92 < ((found["icc_low"] < icc) & (icc < found["icc_high"])).mean() < 0.97
    assert 0.92 < ((found["within_sd_low"] < within) & (within < found["within_sd_high"])).mean() < 0.97
    one = found.isel(voxel=0, metabolite=0)
    two_groups = TTestIndPower().solve_power(
        float(0.1 * one["mean"] / np.hypot(one["within_sd"], one["between_sd"])), alpha=0.05, power=0.8
    )
    paired = TTestPower().solve_power(float(0.03 / one["within_cv"] / np.sqrt(2)), alpha=0.01, power=0.9)
    assert needed[0, 0] == np.ceil(two_groups)
    assert one.mrsx.subjects_needed(0.03, paired=True, alpha=0.01, power=0.9) == np.ceil(paired)
    with pytest.raises(mrsx.InputError, match="0.1 for 10%"):
        one.mrsx.subjects_needed(10)
    with pytest.raises(mrsx.InputError, match="column participant"):
        as_results(values, errors).mrsx.retest()
