import numpy as np
import pytest
from helpers import AXIS, no_computing, voxels

import mrsx
from benchmarks.simulated import line, noise, repeats
from mrsx.kernels.ranks import reliability


def amplitude(signal):
    return np.vdot(line(2.0, 64), signal).real / np.linalg.norm(line(2.0, 64))


@pytest.mark.parametrize(("count", "ratio"), [(8, 0.68), (16, 0.74), (24, 0.77), (32, 0.78), (64, 0.83), (128, 0.87)])
def test_a_linear_estimate_has_the_gaussian_ratios(count, ratio):
    fid = 5 * line(2.0, 64) + noise(np.random.default_rng(count), 800, count, 64)
    ds = mrsx.from_array(fid, ("voxel", "acquisition", "time"), **AXIS)
    result = ds.mrsx.er_arsos(estimator=amplitude, keep_signals=True)
    assert np.sqrt(count * (result.sd**2).mean()) == pytest.approx(ratio, abs=0.03)
    assert np.sqrt(count * (result.calibrated_sd**2).mean()) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(result.signal.mean("rank"), ds.fid.mean("acquisition"), atol=1e-4)
    np.testing.assert_allclose(result.amplitude, result.plain_amplitude, rtol=1e-9)


@pytest.mark.parametrize("count", [8, 9, 16, 32, 64, 128])
def test_the_reliability_tests_reject_at_their_nominal_rate(count):
    rng = np.random.default_rng(count)
    found = [reliability(20 * line(2.0, 256) + noise(rng, count, 256)) for _ in range(2000)]
    for name in ("skewness_p", "kurtosis_p", "variance_p"):
        assert np.mean([each[name] < 0.05 for each in found]) == pytest.approx(0.05, abs=0.015), name


def test_two_drop_outs_double_the_error_factor_even_when_rejected(basis):
    clean = repeats(20, 10, 24).compute().mrsx.er_arsos(basis)
    dropped = repeats(20, 10, 24, dropouts=2).compute().mrsx.reject_outliers().mrsx.er_arsos(basis)
    factors = [result.error_factor.sel(metabolite="tNAA").median() for result in (clean, dropped)]
    assert factors[1] >= 2 * factors[0] and 0.6 < factors[0] < 0.9
    assert clean.reliable.mean() > 0.5 > dropped.reliable.mean()
    table = clean.mrsx.er_arsos_table()
    assert table.loc[["shift (ppm)", "phase (rad)", "fwhm (Hz)"], "error factor"].between(0.4, 1.1).all()


def test_an_odd_count_leaves_the_median_and_an_average_gets_a_message(basis):
    assert voxels(transients=9).mrsx.er_arsos(basis).rank_amplitude.sizes["rank"] == 4
    with pytest.raises(mrsx.InputError, match="at least 4"):
        voxels().mrsx.er_arsos(basis)


def test_the_sweep_spans_fits_at_those_stiffnesses(real):
    ds, basis = real("svs_3t")
    swept = ds.mrsx.model_error(basis, stiffnesses=[0.2, 1.5]).sel(metabolite="Glx").squeeze()
    direct = [ds.mrsx.fit(basis, stiffness=s).amplitude.sel(metabolite="Glx").values.item() for s in (0.2, 1.5)]
    np.testing.assert_allclose(swept.swept_amplitude, direct, rtol=0.01)
    assert swept.model_sd > 2 * swept.crlb


@pytest.mark.parametrize(
    ("options", "finding"),
    [({}, "consistent"), ({"amplitude_jitter": 0.25}, "unstable"), ({"snr": 0.1}, "not_detected")],
)
def test_the_budget_says_what_happened(basis, options, finding):
    with no_computing():
        budget = repeats(5, **{"snr": 10} | options).mrsx.error_budget(basis, n_resamples=60)
    table = budget.mrsx.explain_budget()
    assert table.loc["tNAA", "finding"] == finding and len(table.loc["tNAA", "meaning"]) > 30
    assert table.loc["Ala", "finding"] == "not_detected"
