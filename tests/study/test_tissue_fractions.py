import nibabel as nib
import numpy as np
import pytest
from helpers import write_image, write_mrs
from samples import CSV, TABLE
from scipy.spatial.transform import Rotation

import mrsx
from benchmarks.simulated import line

TISSUES = ["gm", "wm", "csf"]
REORDERED = "\n".join(",".join(row.split(",")[::-1]) for row in CSV.split("\n"))
ANATOMY = nib.affines.from_matvec(np.eye(3), [-30, -30, -30])
X, Y, Z = np.indices((61, 61, 61)) - 30.0
WM = 0.4 + 0.004 * X - 0.003 * Y + 0.002 * Z  # linear, so its mean over any box is its value at the centre


def scan(tmp_path, affine, grid=(4, 3, 2), name="a.nii"):
    return write_mrs(tmp_path / name, np.tile(line(2.0, 32), (*grid, 1)), affine=affine)


def fractions(ds):
    return np.stack([ds[name].values[0] for name in TISSUES])


def maps(tmp_path, scale=1, orientation=((0, 1), (1, 1), (2, 1))):
    images = [
        nib.Nifti1Image(scale * v, ANATOMY).as_reoriented(np.array(orientation)) for v in (0.9 - WM, WM, 0.1 + 0 * WM)
    ]
    return tuple(write_image(tmp_path / f"{n}.nii", i.dataobj, i.affine) for n, i in zip(TISSUES, images, strict=True))


@pytest.mark.parametrize(
    "orientation", [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, 1]]]
)
def test_the_segmentation_gives_the_supplied_maps_however_it_is_stored(data, tmp_path, orientation):
    folder = data / "mrsi_3t"
    image = nib.load(folder / "segmentation.nii.gz").as_reoriented(np.array(orientation))
    found, plain, supplied = (
        fractions(mrsx.open_cohort(folder / "mrsi.nii.gz", tissue=tissue))
        for tissue in (
            write_image(tmp_path / "s.nii", image.dataobj, image.affine),
            folder / "segmentation.nii.gz",
            [folder / f"{n}.nii.gz" for n in TISSUES],
        )
    )
    assert np.abs(found - supplied).mean() < 0.02
    np.testing.assert_allclose(found, plain, atol=1e-3)


@pytest.mark.parametrize(("scale", "orientation"), [(1, ((0, 1), (1, 1), (2, 1))), (100, ((1, -1), (2, 1), (0, -1)))])
def test_an_oblique_three_dimensional_grid(tmp_path, scale, orientation):
    affine = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix() * [7, 9, 11], [-3, -9, -8])
    ds = mrsx.open_cohort(scan(tmp_path, affine), tissue=maps(tmp_path, scale, orientation))
    centres = nib.affines.apply_affine(affine, np.stack([ds[n].values[0] for n in "ijk"], axis=1))
    np.testing.assert_allclose(ds.wm[0], 0.4 + centres @ [0.004, -0.003, 0.002], atol=1e-3)
    np.testing.assert_allclose(ds.csf, 0.1, atol=1e-3)


def test_voxels_beyond_the_anatomy_are_reported(tmp_path):
    affine = nib.affines.from_matvec(10 * np.eye(3), [20.5, 0, 0])
    with pytest.warns(mrsx.InputWarning, match="covers 2 of 3 voxels only in part"):
        ds = mrsx.open_cohort(scan(tmp_path, affine, (3, 1, 1)), tissue=maps(tmp_path))
    np.testing.assert_allclose(ds.coverage[0], [1, 0.5, 0], atol=1e-3)
    np.testing.assert_allclose(ds.csf[0], [0.1, 0.1, np.nan], atol=1e-3)


def test_a_scan_with_nan_in_its_affine_is_named(tmp_path):
    good, bad = (scan(tmp_path, np.diag([5.0, 5, 5, 1]), name=name) for name in ("good.nii", "bad.nii"))
    raw = bytearray(bad.read_bytes())
    raw[376:384] = np.float64(np.nan).tobytes()  # qoffset_x
    bad.write_bytes(raw)
    with pytest.warns(mrsx.InputWarning, match="bad is left out.*NaN"):
        assert mrsx.open_cohort([good, bad], tissue=maps(tmp_path)).subject.values.tolist() == ["good"]


def test_labels_and_the_point_spread_function(tmp_path):
    path = scan(tmp_path, nib.affines.from_matvec(6 * np.eye(3), [-20.5, 0, 0]), (8, 1, 1))
    labels = write_image(tmp_path / "labels.nii", np.where(X > 0, 41, 3), ANATOMY)
    with pytest.raises(mrsx.InputError, match="41"):
        mrsx.open_cohort(path, tissue=labels)
    box, blurred = (
        mrsx.open_cohort(path, tissue=labels, labels="gm=3,wm=2+41", psf=psf).wm[0] for psf in (None, 2.355)
    )
    np.testing.assert_allclose(box, [0] * 4 + [1] * 4, atol=1e-6)
    np.testing.assert_allclose(blurred[3:5], [0.3085, 0.6915], atol=0.005)  # the normal distribution at half an SD


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", CSV), ("a_sl1_2-3.table", TABLE), ("a.csv", REORDERED)], ids=range(3)
)
def test_lcmodels_results_are_read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    first = mrsx.read_results(tmp_path / name).isel(subject=0, voxel=0).sel(metabolite="NAA")
    assert [first[n].item() for n in ("i", "j", "amplitude", "crlb", "ratio")] == pytest.approx([2, 1, 12, 0.48, 1.5])


def test_maps_of_values_and_sds_are_read(tmp_path):
    for name, value in {"NAA": 12, "NAA_sd": 4, "Cr+PCr": 8, "Cr+PCr_sd": 5}.items():
        write_image(tmp_path / f"{name}.nii.gz", np.eye(3)[..., None] * value)
    fit = mrsx.read_results(tmp_path, percent_sd=True).sel(metabolite="tNAA")
    assert fit.i.values.tolist() == [[0, 1, 2]] and (fit.ratio == 1.5).all() and np.allclose(fit.crlb, 0.48)


def test_the_tissue_bootstrap_runs_on_lcmodels_results_and_on_ours(data, real):
    folder = data / "mrsi_3t"
    ds, basis = real("mrsi_3t", tissue=folder / "segmentation.nii.gz")
    theirs = mrsx.read_results(
        folder / "lcmodel.csv", like=folder / "mrsi.nii.gz", tissue=folder / "segmentation.nii.gz"
    )
    curves = [
        mrsx.to_table(fit.mrsx.tissue_bootstrap(quantity="ratio").sel(metabolite=["tNAA"])).set_index(["i", "j"])
        for fit in (ds.mrsx.fit(basis), theirs)
    ]
    assert (curves[0].window_mean / curves[1].window_mean - 1).abs().median() < 0.03
    assert mrsx.read_results(data / "svs_3t/lcmodel.table").ratio.sel(metabolite="tNAA") == pytest.approx(
        1.31, abs=0.01
    )
