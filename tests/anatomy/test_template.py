import numpy as np
import pytest
import xarray as xr
from helpers import no_computing
from nibabel.affines import apply_affine

import mrsx
from mrsx.anatomy.noise import noise_correlation
from mrsx.errors import InputError, InputWarning
from mrsx.simulate.heads import ORIENTATIONS, pose_of, simulate_heads
from mrsx.simulate.phantom import FOCUS

SIGNAL = ("subject", "voxel", "metabolite")


def positions(ds, n=0):
    return apply_affine(ds.affine.values[n], np.stack([ds[name].values[n] for name in "ijk"], axis=1))


def truth(subjects=6, **options):
    ds = simulate_heads(subjects, metabolites=["NAA", "Cr"], points=64, **options)
    ratio = ds.true_amplitude / ds.true_amplitude.sel(metabolite="tCr", drop=True)
    return ds.drop_dims("time").assign(ratio=ratio, ratio_crlb=0 * ratio + 0.1, quality=ds.csf < 0.8)


@pytest.fixture(scope="module")
def heads():
    return truth()


def test_each_value_lands_where_its_voxel_lies(heads):
    true = np.array([pose_of(0, n).to_template(positions(heads, n)) for n in range(6)])
    moved = heads.assign(where=(("subject", "voxel", "xyz"), true)).mrsx.to_template()
    off = np.linalg.norm(moved["where"] - positions(moved), axis=2)
    assert np.nanmedian(off) < 0.5 and np.nanmax(off) < 11
    assert (moved.i == moved.i[0]).all() and (moved.affine == moved.affine[0]).all()


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_a_lesion_on_the_left_is_on_the_left_of_the_group_map(orientation):
    moved = truth(8, orientation=orientation, subject_scatter=0).mrsx.to_template().sel(metabolite="tNAA")
    loss = (moved.ratio[::2].mean("subject") - moved.ratio[1::2].mean("subject")).values
    assert np.linalg.norm(positions(moved)[loss > np.nanmax(loss) * 0.7].mean(axis=0) - FOCUS) < 5


def test_bad_and_missing_voxels_enter_no_value(heads):
    bad, gap = heads.i == 4, (heads.j == 5) & (heads.metabolite == "NAA")
    poisoned = heads.assign(ratio=xr.ones_like(heads.ratio).where(~bad, 1e6).where(~gap), quality=~bad)
    moved = poisoned.mrsx.to_template()
    np.testing.assert_allclose(moved.ratio.values[moved.ratio.notnull()], 1)
    nearest = heads.assign(quality=heads.i >= 0, bad=1.0 * bad).mrsx.to_template(method="nearest")
    assert (moved.quality == (nearest.bad == 0)).all()
    assert (moved.ratio.sel(metabolite="Cr").notnull() == moved.quality).all()
    assert moved.ratio.sel(metabolite="NAA").count() < moved.quality.sum()


@pytest.mark.parametrize("blur", [0.0, 0.7])
def test_errors_are_those_of_the_interpolated_values(blur):
    ds = mrsx.simulate_cohort(1, grid=(8, 8), transients=1, blur=blur, metabolites=["NAA"]).compute()
    ds = ds.mrsx.add_anatomy(transform=np.eye(4))
    noise = ds.fid.real.values[:, :, 0, 624:]
    fit = ds.drop_dims(["time", "metabolite"]).assign(amplitude=(SIGNAL, noise), crlb=(SIGNAL, 0 * noise + noise.std()))
    moved = fit.mrsx.to_template()
    np.testing.assert_allclose(moved.amplitude.std("metabolite") / moved.crlb.mean("metabolite"), 1, atol=0.15)
    assert abs(noise_correlation(ds)[0, 0] - (0.59 if blur else 0)) < 0.08


def test_it_is_lazy_and_depends_on_no_other_subject(heads):
    with no_computing():
        lazy = heads.assign(ratio=heads.ratio.variable.chunk({"voxel": 40})).mrsx.to_template().mrsx.to_grid()
    alone = heads.isel(subject=3).mrsx.to_template().mrsx.to_grid()
    np.testing.assert_array_equal(lazy.ratio[3], alone.ratio[0])


def test_a_scan_with_no_place_is_named(heads):
    with pytest.warns(InputWarning, match="sub-02: no voxel has a place"):
        moved = heads.assign(template_affine=heads.template_affine.where(heads.subject != "sub-02")).mrsx.to_template()
    assert moved.ratio[1].isnull().all() and moved.ratio[0].notnull().any()
    with pytest.raises(InputError, match="T1 image or a transform"):
        heads.drop_vars("template_affine").mrsx.to_template()


def test_spectra_on_the_template_can_be_averaged_voxel_by_voxel(basis):
    ds = simulate_heads(4, grid=(2, 2, 1), voxel_size=30)
    with pytest.raises(InputError, match="do not correspond"):
        ds.mrsx.subset_average(basis)
    moved = ds.mrsx.to_template(spacing=20)
    found = moved.mrsx.subset_average(basis).sel(metabolite="tCho").compute()
    everyone = found.n_subjects.values == 4
    true = moved.true_concentration.sel(metabolite="tCho").mean("subject")
    assert everyone.any() and np.allclose(found.amplitude[everyone], true[everyone], rtol=0.2)
    assert found.mrsx.to_grid().amplitude.dims == ("i", "j", "k")
    assert "template_affine" in ds.mrsx.fit(basis)


def test_to_grid_puts_each_voxel_in_its_place(heads):
    shuffled = heads.isel(voxel=np.random.default_rng(0).permutation(heads.sizes["voxel"])[:200])
    grid = shuffled.assign(reason=shuffled.i.astype(str)).mrsx.to_grid()
    assert grid.ratio.dims == ("subject", "i", "j", "k", "metabolite") and grid.gm.count() == 6 * 200
    back = grid.isel({name: xr.DataArray(shuffled[name].values[0], dims="voxel") for name in "ijk"})
    np.testing.assert_array_equal(back.ratio, shuffled.ratio)
    assert grid.quality.dtype == bool and set(grid.reason[:, 3].values.ravel()) == {"", "3"}
    assert shuffled.isel(subject=0).mrsx.to_grid().gm.shape == (9, 11, 3)
