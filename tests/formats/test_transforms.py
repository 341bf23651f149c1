"""Each file is written by the library of its own format, or by its definition, and not by mrsx."""

import nibabel as nib
import numpy as np
import pytest
from helpers import write_image
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from mrsx.errors import InputError
from mrsx.formats.transforms import read_transform
from mrsx.kernels.warps import grid_points

LPS = np.array([-1.0, -1.0, 1.0])
TO_SCANNER = from_matvec(
    Rotation.from_euler("xyz", [10, 5, -20], degrees=True).as_matrix() * [0.9, 1, 0.8], [5, -9, 20]
)
POINTS = np.random.default_rng(0).uniform(-50, 50, (40, 3))
FSL_MNI = from_matvec(np.diag([-6.0, 6, 6]), [90, -126, -72]), (31, 37, 31)


def bend(points):
    return 3 * np.sin(points[:, [1, 2, 0]] / 30)


def true(points):
    """From the template to the scanner."""
    return apply_affine(TO_SCANNER, points + bend(points))


def assert_leads(warp, expected):
    np.testing.assert_allclose(warp.to_scanner(POINTS), expected, atol=0.1)
    np.testing.assert_allclose(warp.to_template(expected), POINTS, atol=0.1)


@pytest.fixture
def itk():
    sitk = pytest.importorskip("SimpleITK")
    linear, centre = LPS[:, None] * TO_SCANNER[:3, :3] * LPS, np.array([3.0, 20, -8])
    matrix = sitk.AffineTransform(linear.ravel(), LPS * TO_SCANNER[:3, 3] - centre + linear @ centre, centre)
    affine, shape = FSL_MNI
    field = sitk.GetImageFromArray((LPS * bend(grid_points(*FSL_MNI))).reshape(*shape, 3).transpose(2, 1, 0, 3), True)
    field.SetSpacing([6.0] * 3)
    field.SetOrigin(LPS * affine[:3, 3])
    field.SetDirection((LPS[:, None] * affine[:3, :3] / 6).ravel())
    return sitk, matrix, field


@pytest.mark.parametrize("name", ["a.mat", "a.txt", "a.tfm", "a.h5"])
def test_itks_matrices(itk, tmp_path, name):
    sitk, matrix, _ = itk
    sitk.WriteTransform(matrix, tmp_path / name)
    assert_leads(read_transform(tmp_path / name), apply_affine(TO_SCANNER, POINTS))
    sitk.WriteTransform(matrix.GetInverse(), inverse := tmp_path / f"sub-1_from-MNI152_to-T1w_{name}")
    assert_leads(read_transform(inverse), apply_affine(TO_SCANNER, POINTS))


def test_ants_warps(itk, tmp_path):
    sitk, matrix, field = itk
    sitk.WriteImage(field, tmp_path / "x_1Warp.nii.gz")
    with pytest.raises(InputError, match="half of a transform"):
        read_transform(tmp_path / "x_1Warp.nii.gz")
    sitk.WriteTransform(matrix, tmp_path / "x_0GenericAffine.mat")
    sitk.WriteTransform(sitk.CompositeTransform([matrix, sitk.DisplacementFieldTransform(field)]), tmp_path / "x.h5")
    for name in ("x.h5", "x_1Warp.nii.gz", "x_0GenericAffine.mat"):
        assert_leads(read_transform(tmp_path / name), true(POINTS))


def test_spms_deformation(tmp_path):
    positions = true(grid_points(*FSL_MNI)).reshape(*FSL_MNI[1], 1, 3)
    assert_leads(read_transform(write_image(tmp_path / "y_t1.nii", positions, FSL_MNI[0])), true(POINTS))


@pytest.mark.parametrize("first", [1.5, -1.5], ids=["ras", "las"])
def test_fsls_matrices_and_fields(tmp_path, first):
    image, flirt, fnirt = (
        pytest.importorskip(f"fsl.{n}") for n in ("data.image", "transform.flirt", "transform.fnirt")
    )
    t1 = write_image(tmp_path / "t1.nii.gz", np.ones((20, 30, 25)), from_matvec(np.diag([first, 2, 3]), [-9, -30, -40]))
    source, reference = image.Image(str(t1)), image.Image(np.zeros(FSL_MNI[1]), xform=FSL_MNI[0])
    np.savetxt(
        tmp_path / "t1_to_mni.mat", flirt.toFlirt(np.linalg.inv(TO_SCANNER), source, reference, "world", "world")
    )
    assert_leads(read_transform(tmp_path / "t1_to_mni.mat", t1), apply_affine(TO_SCANNER, POINTS))
    with pytest.raises(InputError, match="--t1"):
        read_transform(tmp_path / "t1_to_mni.mat")
    positions = true(grid_points(*FSL_MNI)).reshape(*FSL_MNI[1], 3)
    spaces = {"srcSpace": "world", "refSpace": "world", "defType": "absolute"}
    field = fnirt.nonlinear.DeformationField(positions, src=source, ref=reference, header=reference.header, **spaces)
    field = fnirt.toFnirt(field)
    for kind in ("absolute", "relative"):
        vectors = field.data if field.deformationType == kind else fnirt.nonlinear.convertDeformationType(field, kind)
        assert_leads(read_transform(write_image(tmp_path / "f.nii.gz", vectors, FSL_MNI[0]), t1), true(POINTS))


@pytest.mark.parametrize("separator, mark", [(" ", "."), (",", "."), (", ", "."), ("\t", ","), (";", ",")])
def test_a_matrix_as_people_save_it(tmp_path, separator, mark):
    rows = [separator.join(f"{x:.6f}".replace(".", mark) for x in row) for row in np.linalg.inv(TO_SCANNER)]
    (tmp_path / "m.txt").write_text("\r\n".join(["# to MNI", *rows, "", ""]), "utf-16")
    assert_leads(read_transform(tmp_path / "m.txt"), apply_affine(TO_SCANNER, POINTS))


@pytest.mark.parametrize(
    "content", [b"", b"1 2 3", b"\x89HDF\r\n\x1a\nxx", b"0 0 0 0\n" * 3 + b"0 0 0 1", b"1 " * 10**5], ids=len
)
def test_what_is_no_transform_is_named(tmp_path, content):
    (tmp_path / "bad.txt").write_bytes(content)
    with pytest.raises(InputError, match="bad.txt"):
        read_transform(tmp_path / "bad.txt")


def test_an_image_is_no_field(tmp_path):
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)), tmp_path / "t1.nii")
    with pytest.raises(InputError, match="field of vectors"):
        read_transform(tmp_path / "t1.nii")
