import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import mrsx
from benchmarks.cohort_methods import window_se_ratio
from mrsx.apply import subject_keys
from mrsx.schema.tissue import LeftOut

DIMS = ("subject", "voxel", "metabolite")


def fitted(subjects=3, grid=(12, 12, 1), metabolites=2, blur=0.0, seed=0):
    """Amplitudes of 12 in grey and 8 in white matter, with noise of SD 1. All subjects share one anatomy."""
    rng = np.random.default_rng(seed)
    place = np.indices(grid).reshape(3, -1)
    wm = np.tile(rng.uniform(0, 0.9, place.shape[1]), (subjects, 1))
    noise = gaussian_filter(rng.normal(size=(subjects, *grid, metabolites)), (0, blur, blur, 0, 0), mode="wrap")
    amplitude = (12 * (0.9 - wm) + 8 * wm)[..., None] + noise.reshape(*wm.shape, -1) / noise.std()
    data = {"amplitude": (DIMS, amplitude), "crlb": (DIMS, rng.uniform(0.8, 1.2, amplitude.shape))}
    data |= {"wm": (DIMS[:2], wm), "gm": (DIMS[:2], 0.9 - wm)}
    coords = {name: (DIMS[:2], np.tile(index, (subjects, 1))) for name, index in zip("ijk", place, strict=True)}
    coords |= {"subject": [f"s{n}" for n in range(subjects)], "metabolite": list("ABCDE"[:metabolites])}
    return xr.Dataset(data, coords)


def paper_curve(wm, values, window, at):
    order = np.argsort(wm)
    wm, values = wm[order], values[order]
    values = np.array([values[wm == w].mean() for w in wm])
    smooth = np.convolve(values, np.ones(window) / window, "valid")
    rank = (np.searchsorted(wm, at, "left") + np.searchsorted(wm, at, "right") - 1) / 2
    return np.interp(rank, np.arange(len(smooth)) + (window - 1) / 2, smooth)


@pytest.mark.parametrize(("window", "decimals"), [(15, 9), (8, 9), (9, 1), (1, 9), (64, 9)])
def test_a_plain_loop_gives_the_same_numbers_from_the_same_draws(window, decimals):
    fit = fitted(1, (8, 8, 1), 1)
    fit["wm"] = fit.wm.round(decimals)
    result = fit.mrsx.tissue_bootstrap(window=window, n_resamples=40, seed=3).squeeze()
    order = np.lexsort((fit.i.values[0], fit.j.values[0], fit.wm.values[0]))
    wm, a, crlb = (fit[name].values.ravel()[order] for name in ("wm", "amplitude", "crlb"))
    draws = np.random.default_rng([3, subject_keys(fit).item()]).integers(64, size=(40, 64))
    se = np.std([paper_curve(wm[d], a[d], window, wm) for d in draws], axis=0, ddof=1)
    mean, relative = paper_curve(wm, a, window, wm), paper_curve(wm, crlb / a, window, wm)
    np.testing.assert_allclose(result.window_mean[order], mean, rtol=1e-11)
    np.testing.assert_allclose(result.window_se[order], se, rtol=1e-10)
    np.testing.assert_allclose(result.window_crlb[order], paper_curve(wm, crlb, window, wm), rtol=1e-11)
    np.testing.assert_allclose(result.distance, relative.mean() - (se / mean).mean(), rtol=1e-9)
    expected = np.corrcoef(relative, se / mean)[0, 1] if window < 64 else np.nan
    np.testing.assert_allclose(result.correlation, expected, rtol=1e-8)
    if window == 15:
        np.testing.assert_allclose(result.voxel_se, result.window_se * np.sqrt(15))


def test_the_se_is_the_sd_of_the_window_mean():
    result = fitted(60, (32, 32, 1)).mrsx.tissue_bootstrap(window=51, n_resamples=100)
    ratio = np.sqrt((result.window_se**2).mean() / result.window_mean.var("subject", ddof=1).mean())
    assert 0.9 < ratio < 1.1
    assert float(result.voxel_se.mean()) == pytest.approx(1, abs=0.08)


def test_blocks_recover_most_of_the_error_of_blurred_voxels():
    plain, blocks = (window_se_ratio(1.0, block, subjects=60) for block in (None, 4))
    assert plain < 0.8 <= blocks


def test_tied_voxels_share_a_mean_and_still_scale_to_one_voxel():
    fit = fitted(20, (20, 20, 1))
    fit = fit.assign(amplitude=fit.amplitude + 4 * fit.wm, wm=fit.wm * 0 + 1, gm=fit.gm * 0)
    result = fit.mrsx.tissue_bootstrap(n_resamples=100)
    np.testing.assert_allclose(result.window_mean.isel(voxel=7), fit.amplitude.mean("voxel"))
    assert float(result.voxel_se.mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["tissue_bootstrap", "tissue_regression"])
def test_results_depend_on_neither_chunks_nor_order_nor_other_subjects(method):
    fit = fitted()
    fit["wm"] = fit.wm.round(2)
    run = getattr(mrsx, method)
    whole = run(fit, n_resamples=30, block=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = run(fit.chunk(subject=2, voxel=50), n_resamples=30, block=2)
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(run(fit.isel(subject=1), n_resamples=30, block=2), whole.isel(subject=[1]))
    back = {"voxel": slice(None, None, -1)}
    turned = run(fit.isel(back).transpose(), n_resamples=30, block=2).isel(back, missing_dims="ignore")
    xr.testing.assert_equal(turned.transpose(*whole.dims), whole.transpose(*whole.dims))
    xr.testing.assert_allclose(run(fit.sel(metabolite="B"), n_resamples=30, block=2), whole.sel(metabolite=["B"]))
    assert not run(fit, n_resamples=30, block=2, seed=1).equals(whole)


def test_several_windows_equal_one_at_a_time():
    fit = fitted()
    both = fit.mrsx.tissue_bootstrap(window=[7, 21], n_resamples=30)
    one = fit.mrsx.tissue_bootstrap(window=21, n_resamples=30)
    assert one.window_se.dims == DIMS and one.correlation.dims == ("subject", "metabolite")
    xr.testing.assert_allclose(both.sel(window=21), one, rtol=1e-12)


def test_slices_are_analysed_apart():
    fit = fitted(1, (8, 8, 3))
    fit["amplitude"] = fit.amplitude + 50 * fit.k
    result = fit.mrsx.tissue_bootstrap(by_slice=True, n_resamples=50)
    middle = fit.k.values[0] == 1
    alone = fit.isel(voxel=middle).mrsx.tissue_bootstrap(by_slice=True, n_resamples=50)
    np.testing.assert_allclose(result.window_se.isel(voxel=middle), alone.window_se)
    np.testing.assert_allclose(result.slice_correlation.sel(slice=1), alone.correlation)
    assert result.voxel_se.max() < 2.5


def test_which_voxels_take_part():
    fit = fitted(1)
    fit["status"] = xr.ones_like(fit.i, "uint8")
    fit.status[0, :3] = [4, 5, 6]
    fit.gm[0, 3], fit.wm[0, 3] = 0.3, 0.2
    fit.i[0, 4] = -1
    fit.amplitude[0, 5, 0], fit.amplitude[0, 6, 0], fit.crlb[0, 7, 0] = np.nan, 0, np.inf
    result = fit.mrsx.tissue_bootstrap(n_resamples=30)
    present = np.isfinite(result.window_se.values[0, :8]).T.astype(int).tolist()
    assert present == [[1, 1, 0, 0, 0, 0, 1, 1], [1, 1, 0, 0, 0, 1, 1, 1]]
    assert result.n_voxels == 141 and np.isfinite([result.correlation, result.distance]).all()


@pytest.mark.parametrize("method", ["tissue_bootstrap", "tissue_regression"])
def test_unusable_subjects_are_named_and_left_out(method):
    fit = fitted(4)
    fit.gm[1] = np.nan
    fit.amplitude[2] = np.nan
    fit.gm[3, 5:] = fit.wm[3, 5:] = 0.1
    run = getattr(mrsx, method)
    with pytest.warns(mrsx.InputWarning, match=r"s1 \(no tissue maps\); s2 \(failed scan\); s3 \(too few"):
        result = run(fit, n_resamples=20)
    assert result.left_out.values.tolist() == [0, 1, 2, 3]
    xr.testing.assert_identical(result.isel(subject=[0]), run(fit.isel(subject=[0]), n_resamples=20))
    with pytest.warns(mrsx.InputWarning, match=r"s1 \(no tissue maps\); s3 \(too few"):
        lazy = run(fit.assign(amplitude=fit.amplitude.variable.chunk()), n_resamples=20)
    xr.testing.assert_identical(lazy.compute(), result)


def test_few_blocks_warn_and_one_block_gives_no_error_bar():
    fit = fitted(1, (8, 8, 1))
    with pytest.warns(mrsx.InputWarning, match="s0: fewer than 16 blocks"):
        assert fit.mrsx.tissue_bootstrap(block=4, n_resamples=20).n_blocks == 4
    with pytest.warns(mrsx.InputWarning, match="too few blocks"):
        assert fit.mrsx.tissue_bootstrap(block=8, n_resamples=20).window_se.isnull().all()
    with warnings.catch_warnings(action="error"):
        fit.mrsx.tissue_bootstrap(block=2, n_resamples=20)


@pytest.mark.parametrize(
    "options",
    [{"window": 0}, {"window": []}, {"window": 2.5}, {"block": 0}, {"n_resamples": 1}, {"min_tissue": 50}]
    + [{"quantity": "ratio"}, {"quantity": "snr"}, {"seed": -1}],
)
def test_bad_options_get_a_message(options):
    with pytest.raises(mrsx.InputError):
        fitted().mrsx.tissue_bootstrap(**options)


def test_missing_fractions_and_percentages_get_a_message():
    fit = fitted()
    with pytest.raises(mrsx.InputError, match="no tissue fractions"):
        fit.drop_vars("gm").mrsx.tissue_bootstrap()
    with pytest.raises(mrsx.InputError, match="Divide percentages"):
        fit.assign(wm=100 * fit.wm).mrsx.tissue_bootstrap()


def test_regression_equals_least_squares_and_its_intervals_cover():
    fit = fitted(300)
    result = fit.mrsx.tissue_regression(n_resamples=300)
    expected = np.linalg.lstsq(np.c_[fit.gm[0], fit.wm[0]], fit.amplitude.values[0])[0]
    np.testing.assert_allclose(result.pure[0, :2], expected)
    truth = xr.DataArray([12, 8, 4], dims="tissue")
    assert 0.92 < ((result.ci_low < truth) & (truth < result.ci_high)).mean() < 0.97
    np.testing.assert_allclose(result.se.mean("subject"), result.pure.std("subject"), rtol=0.12)


def test_regression_does_not_correct_for_csf_twice():
    fit = fitted(1)
    fit["concentration"] = ((12 * fit.gm + 8 * fit.wm) / 0.9).broadcast_like(fit.amplitude)
    result = fit.mrsx.tissue_regression(quantity="concentration", n_resamples=10)
    np.testing.assert_allclose(result.pure[0, :, 0], [12, 8, 4])


def test_regression_needs_contrast():
    fit = fitted(2)
    fit.gm[:], fit.wm[:] = 0.4, 0.5
    fit.gm[1, 0], fit.wm[1, 0] = 0.1, 0.9
    with pytest.warns(mrsx.InputWarning, match="no tissue contrast"):
        result = fit.mrsx.tissue_regression(n_resamples=50)
    assert result.left_out[0] == LeftOut.NO_TISSUE_CONTRAST and result.pure[0].isnull().all()
    assert np.isinf(result.se[1]).all()
