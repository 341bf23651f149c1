import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from helpers import no_computing

from benchmarks.regions import TRUTH, atlas, calibration, cohort
from mrsx.errors import InputError, InputWarning
from mrsx.formats.label_names import names_beside
from mrsx.kernels import unmixing
from mrsx.schema.anatomy import RegionStatus


@pytest.fixture(scope="module")
def clean():
    return cohort(2, noise=1e-4)


def edited(change, affine=None):
    labels = np.asarray(atlas().dataobj).copy()
    change(labels)
    return nib.Nifti1Image(labels, np.eye(4) if affine is None else affine)


@pytest.mark.parametrize(
    "made, options", [({}, {}), ({"scatter": 0.08}, {}), ({"filtered": True}, {"psf": "hamming"})], ids=str
)
def test_values_are_unbiased_and_their_errors_true(made, options):
    found = calibration(cohort(150, **made), **options)
    assert (found["bias"].abs() < 0.02).all() and ((found["se/sd"] - 1).abs() < 0.25).all()


def test_correlation_that_nobody_declared_is_found_in_the_residuals():
    fit = cohort(150, filtered=True)
    fit["ratio"] += cohort(1, noise=1e-9).ratio.values - cohort(1, filtered=True, noise=1e-9).ratio.values
    assert ((calibration(fit)["se/sd"] - 1).abs() < 0.25).all()


def test_the_filter_follows_from_the_measured_noise():
    fit = cohort(1, filtered=True, noise=1e-4).assign(noise_correlation=("axis", [0.625, 0.625, 0.02]))
    np.testing.assert_allclose(fit.mrsx.region_values(atlas()).value[0, :, 0], TRUTH[1:], rtol=0.01)
    assert abs(fit.mrsx.region_values(atlas(), psf="box").value[0, 3, 0] / TRUTH[4] - 1) > 0.03


def test_the_atlas_may_be_stored_in_any_orientation(clean):
    turned = atlas().as_reoriented([[1, -1], [2, 1], [0, -1]])
    np.testing.assert_allclose(clean.mrsx.region_values(turned).value[0, :, 0], TRUTH[1:], rtol=1e-3)


def test_bad_voxels_enter_no_value_and_lower_the_coverage(clean):
    bad = (clean.i < 5) & (clean.subject == "sub-01")
    found = clean.assign(ratio=clean.ratio.where(~bad, 99), quality=~bad).mrsx.region_values(atlas()).isel(metabolite=0)
    np.testing.assert_allclose(found.value, [TRUTH[1:]] * 2, rtol=1e-3)
    labels = np.asarray(atlas().dataobj)
    left = [(labels[50:] == n).sum() / (labels == n).sum() for n in (1, 2, 3, 4)]
    np.testing.assert_allclose(found.coverage, [left, [1] * 4], atol=1e-3)
    assert found.n_voxels[0, 0] < found.n_voxels[1, 0]


def test_a_ratio_mixes_by_signal_and_not_by_volume(clean):
    labels = np.asarray(atlas().dataobj)
    creatine = np.array([0.0, 8.0, 5.0, 7.0, 6.0])
    naa, cr = (v[labels].reshape(14, 10, 14, 10, 2, 10).mean((1, 3, 5)).ravel() for v in (TRUTH * creatine, creatine))
    fit = clean.assign(amplitude=0 * clean.ratio + naa[:, None], ratio=0 * clean.ratio + (naa / (cr + 1e-9))[:, None])
    found = fit.assign(quality=(fit.i >= 0) & (cr > 0.5)).mrsx.region_values(atlas())
    np.testing.assert_allclose(found.value[0, :, 0], TRUTH[1:], rtol=5e-3)


def test_regions_that_are_too_small_or_out_of_reach_say_so(clean):
    def add(labels):
        labels[80:82, 60:62, 3:5], labels[:5, :5] = 7, 9

    with pytest.warns(InputWarning, match="Regions 7: too small"):
        found = clean.assign(quality=clean.i > 1).mrsx.region_values(edited(add)).isel(subject=0, metabolite=0)
    assert found.region.values.tolist() == [1, 2, 3, 4, 7, 9]
    assert found.region_status.values.tolist() == [1, 1, 1, 1, RegionStatus.TOO_SMALL, RegionStatus.NOT_COVERED]
    np.testing.assert_allclose(found.value, [*TRUTH[1:], np.nan, np.nan], rtol=1e-3)


def test_a_single_voxel_gives_the_region_that_fills_it(clean):
    found = clean.isel(subject=0, voxel=(9 * 14 + 5) * 2, metabolite=0).mrsx.region_values(atlas()).squeeze()
    np.testing.assert_allclose(found.value, [np.nan, TRUTH[2], np.nan, np.nan], rtol=1e-3)
    np.testing.assert_allclose(found.se[1], clean.ratio_crlb[0, (9 * 14 + 5) * 2, 0], rtol=0.01)


def test_a_scan_whose_atlas_is_bad_is_named_and_the_rest_go_on(clean, tmp_path):
    elsewhere = edited(lambda labels: None, nib.affines.from_matvec(np.eye(3), [500, 0, 0]))
    for bad, cause in ((elsewhere, "none of its regions"), (tmp_path / "lost.nii", "no such file"), (None, "has none")):
        with pytest.warns(InputWarning, match=f"sub-01 is left out.*{cause}"):
            found = clean.mrsx.region_values([bad, atlas()])
        assert found.value[0].isnull().all() and found.value[1].notnull().all()
    with pytest.raises(InputError, match="none of its regions"):
        clean.mrsx.region_values(elsewhere)
    with pytest.raises(InputError, match="not whole numbers"):
        clean.mrsx.region_values(nib.Nifti1Image(atlas().get_fdata() / 4, np.eye(4)))


def test_it_is_lazy_and_depends_on_neither_chunks_nor_company_nor_storage(monkeypatch):
    fit = cohort(3, filtered=True)
    eager = fit.mrsx.region_values(atlas(), psf="hamming")
    lazy = fit.assign({name: fit[name].variable.chunk({"voxel": 50}) for name in fit.data_vars})
    with no_computing():
        lazy = lazy.mrsx.region_values(atlas(), psf="hamming")
    xr.testing.assert_equal(lazy.compute(), eager)
    xr.testing.assert_equal(fit.isel(subject=[1]).mrsx.region_values(atlas(), psf="hamming"), eager.isel(subject=[1]))
    monkeypatch.setattr(unmixing, "_DENSE_BELOW", 0)
    xr.testing.assert_allclose(fit.mrsx.region_values(atlas(), psf="hamming"), eager)


@pytest.mark.parametrize(
    "ending, text",
    [
        (".tsv", "index\tname\tcolor\n1\tLeft thalamus\t#fff\n"),
        (".csv", "\ufeffMy atlas;;\n\nName;Side;Label\nLeft thalamus;L;1\n;;\n"),
        (".txt", "# regions\r\n1 Left thalamus\r\n"),
        (".csv", '1,"Left thalamus"\n'),
    ],
)
def test_names_come_from_a_table_beside_the_atlas(tmp_path, ending, text):
    (tmp_path / f"atlas{ending}").write_text(text)
    assert names_beside(tmp_path / "atlas.nii.gz") == {1: "Left thalamus"}
