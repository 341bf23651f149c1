import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_values, no_computing, voxels, with_fid

import mrsx
from benchmarks.simulated import MAIN
from mrsx.kernels.subsets import subject_sd, subset_weights

FEW = {"metabolites": ["NAA", "Cr", "GPC"], "macromolecules": 0}


@pytest.mark.parametrize("size", [1, 5, 9])
def test_a_linear_estimate_over_all_subsets_gives_the_sample_sd(size):
    values, weights = np.random.default_rng(0).normal(size=10), subset_weights(10, size, 1000, 0, False)
    assert len(weights) == {1: 10, 5: 252, 9: 10}[size]
    assert subject_sd(weights @ values, 10, size, False) == pytest.approx(values.std(ddof=1), rel=1e-13)


def test_subsets_of_231_are_distinct_and_give_the_sd():
    values, weights = np.random.default_rng(0).normal(size=231), subset_weights(231, 115, 1000, 0, False)
    assert len(np.unique(weights, axis=0)) == 1000 and ((weights > 0).sum(axis=1) == 115).all()
    assert subject_sd(weights @ values, 231, 115, False) == pytest.approx(values.std(ddof=1), rel=0.06)


@pytest.mark.parametrize(("method", "factor"), [("subsets", 1), ("jackknife", 1), ("bootstrap", np.sqrt(0.9))])
def test_at_high_snr_it_is_the_sd_of_the_subjects_own_fits(basis, method, factor):
    ds = voxels(10, snr=1000)
    own = ds.mrsx.quantify(ds.mrsx.fit(basis)).concentration.sel(metabolite=MAIN)
    result = ds.mrsx.subset_average(basis, method=method).sel(metabolite=MAIN)
    np.testing.assert_allclose(
        result.sd, factor * own.std("subject", ddof=1), rtol=0.05 if method == "subsets" else 0.08
    )
    np.testing.assert_allclose(result.amplitude, own.mean("subject"), rtol=0.015)
    np.testing.assert_allclose(result.ci_high - result.amplitude, 2.262 * result.sd / np.sqrt(10), rtol=1e-3)


def test_snr_grows_as_the_root_of_the_subset_size(basis):
    sweep = mrsx.open_catalog()["helms"].mrsx.subset_sweep(basis, max_subsets=40).compute().isel(voxel=0)
    assert 0.45 <= np.polyfit(np.log(sweep["size"]), np.log(sweep.snr), 1)[0] <= 0.55
    assert (sweep.crlb.sel(metabolite="tNAA").diff("size") < 0).all()


def test_spectra_are_aligned_and_scaled_before_they_are_averaged(basis):
    ds, gains = voxels(4, snr=100, water=False), np.array([1, 30, 0.2, 5])
    turns = np.exp(1j * np.arange(4)[:, None] * (1.5 + 60 * ds.time.values))
    moved = with_fid(ds, ds.fid * (gains[:, None] * turns)[:, None, None])
    with pytest.warns(mrsx.InputWarning, match="unscaled"):
        plain = ds.mrsx.subset_average(basis).sel(metabolite=MAIN)
    np.testing.assert_allclose(
        moved.mrsx.subset_average(basis, scale=1 / gains).sel(metabolite=MAIN).sd, plain.sd, rtol=0.02
    )


def test_it_is_lazy_and_neither_chunks_nor_order_matter():
    ds = mrsx.simulate_cohort(4, grid=(2, 2), transients=2, **FEW)
    basis = mrsx.basis_for(ds)
    with no_computing():
        lazy = ds.chunk(voxel=1).mrsx.subset_average(basis)
    whole = ds.compute().mrsx.subset_average(basis)
    xr.testing.assert_equal(lazy.compute(), whole)
    assert_same_values(ds.isel(subject=[2, 0, 3, 1], voxel=[3, 1, 0, 2]).mrsx.subset_average(basis), whole)


def test_other_geometry_is_refused_unless_the_user_says_it_corresponds():
    ds = voxels(4, grid=(2, 1), **FEW)
    basis, ds.affine.values[2, 0, 3] = mrsx.basis_for(ds), 20
    with pytest.raises(mrsx.InputError, match="sub-03: the geometry"):
        ds.mrsx.subset_average(basis)
    assert ds.mrsx.subset_average(basis, correspond=True).sizes["voxel"] == 2
    assert ds.mrsx.subset_average(basis, region="all").sizes["voxel"] == 1


def test_a_tissue_class_is_averaged_to_its_own_concentration(basis):
    ds = voxels(2, grid=(8, 8))
    white = ds.mrsx.region_average("wm")
    truth = ds.true_concentration.where(ds.wm >= 0.6).mean("voxel").sel(metabolite=MAIN)
    np.testing.assert_allclose(
        white.mrsx.quantify(white.mrsx.fit(basis)).concentration.sel(metabolite=MAIN)[:, 0], truth, rtol=0.04
    )


def test_a_failed_scan_is_named_and_left_out():
    ds = voxels(5, **FEW)
    basis, ds.fid.values[1] = mrsx.basis_for(ds), np.nan
    with pytest.warns(mrsx.InputWarning, match="sub-02: left out"):
        result = ds.mrsx.subset_average(basis)
    assert_same_values(result, ds.drop_isel(subject=1).mrsx.subset_average(basis), ["amplitude", "sd", "n_subjects"])


def test_the_group_test_finds_the_simulators_effect(basis):
    result = voxels(24, snr=30).mrsx.compare_groups(basis, max_subsets=100).squeeze()
    naa = result.sel(metabolite="tNAA")
    assert naa.p_value < 0.05 and naa.difference_ci_low < -0.12 * naa["mean"][0] < naa.difference_ci_high
    assert 11 < naa.dof <= 22 and (result.p_value.sel(metabolite=MAIN[1:]) > 0.01).all()


def test_subset_sizes_match_the_groups_snr():
    ds = xr.concat(
        [voxels(16, snr=snr, **FEW).isel(subject=slice(n, None, 2)) for n, snr in enumerate((40, 20))], "subject"
    )
    result = ds.mrsx.compare_groups(basis := mrsx.basis_for(ds), max_subsets=30).squeeze()
    quiet, noisy = ds.mrsx.fit(basis).snr.values.reshape(2, 8).mean(axis=1)
    assert result.group_size.values.tolist() == [1, pytest.approx((quiet / noisy) ** 2, abs=0.6)]
    assert result.group_snr[0] == pytest.approx(float(result.group_snr[1]), rel=0.1)


def test_repeated_scans_of_a_participant_count_once():
    ds = voxels(6, **FEW).assign_coords(participant=("subject", list("abcdef")))
    twice = xr.concat([ds, ds.assign_coords(subject=[f"again{n}" for n in range(6)])], "subject")
    basis = mrsx.basis_for(ds)
    assert_same_values(
        twice.mrsx.compare_groups(basis), ds.mrsx.compare_groups(basis), ["p_value", "dof", "group_subjects"]
    )
    with pytest.raises(mrsx.InputError, match="not independent"):
        twice.assign_coords(group=("subject", ["before"] * 6 + ["after"] * 6)).mrsx.compare_groups(basis)
