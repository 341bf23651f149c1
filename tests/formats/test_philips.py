import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from helpers import assert_same_values, no_computing
from samples import SPAR, write_sdat

import mrsx
from benchmarks.simulated import noise

GRID = noise(np.random.default_rng(0), 2, 2, 2, 32).astype(np.complex64)


def written(folder, spar=SPAR, grid=GRID, encoding="utf-8"):
    (folder / "csi.SPAR").write_bytes(spar.encode(encoding))
    return write_sdat(folder / "csi.SDAT", grid.transpose(2, 1, 0, 3))


@pytest.mark.parametrize("slices", [slice(None), slice(1, 2)], ids=["3d", "2d"])
def test_the_real_header_gives_the_grid_of_its_scan(data, tmp_path, slices):
    expected = mrsx.open_cohort(data / "mrsi_3d/mrsi.nii.gz")
    grid = np.asarray(nib.load(data / "mrsi_3d/mrsi.nii.gz").dataobj)[:, :, slices]
    spar, box = (data / "mrsi_3d/philips_header.spar").read_text("latin1"), expected.excited_box.values[0].copy()
    affine = expected.affine.values[0].copy()
    if grid.shape[2] == 1:
        spar = spar.replace("multislice : 3", "multislice : 1").replace("cc_size : 36", "cc_size : 12")
        affine[2, 3], box[2, 2] = affine[2, 3] + 12, 12
    with no_computing():
        ds = mrsx.open_cohort(written(tmp_path, spar, grid))
    np.testing.assert_array_equal(ds.fid.values.reshape(grid.shape), grid)
    np.testing.assert_allclose(ds.affine[0], affine, atol=1e-3)
    np.testing.assert_allclose(ds.excited_box[0], box, atol=1e-3)
    assert tuple(ds.grid.values[0]) == grid.shape[:3] and ds.sequence.item() == "press"


def test_a_single_voxel_reads_as_spec2nii_converts_it(data, tmp_path):
    files = [shutil.copy(data / f"philips/sub-01_PRESS_35_act.{end}", tmp_path) for end in ("sdat", "spar")]
    program = [sys.executable, "-c", "from spec2nii.spec2nii import main; main()"]
    subprocess.run([*program, "philips", "-o", tmp_path, "-f", "theirs", *files], check=True, capture_output=True)
    ours, theirs = mrsx.open_cohort(files[0]), mrsx.open_cohort(tmp_path / "theirs.nii.gz")
    assert_same_values(ours, theirs, ["fid", "time", "frequency", "echo_time", "repetition_time", "sequence"])
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)


def test_a_turned_grid_stays_centred_on_its_box(tmp_path):
    ds = mrsx.open_cohort(written(tmp_path, SPAR.replace("lr_angulation : 0", "lr_angulation : 20")))
    affine, box = ds.affine.values[0], ds.excited_box.values[0]
    np.testing.assert_allclose(affine @ [0.5, 0.5, 0.5, 1], [-0.5, -6.5, 43, 1])
    np.testing.assert_allclose(np.linalg.solve(affine, box)[:3, :3], np.diag([1.4, 1.6, 2]), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str.upper, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n"), "cp1252"),
        (lambda text: text.replace("\n", "\r").replace(" : ", ":\t"), "utf-16"),
        (lambda text: text.replace(".5", ",5").replace("rows : 4", "rows : 8"), "utf-8"),
    ],
)
def test_a_header_as_other_computers_save_it(tmp_path, change, encoding):
    expected = mrsx.open_cohort(written(tmp_path)).compute()
    found = mrsx.open_cohort(written(tmp_path, change(SPAR), encoding=encoding))
    assert_same_values(found, expected, ["fid", "affine", "excited_box", "echo_time", "frequency", "nucleus"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples : 32", "samples : 64", "truncated"),
        ("rows : 4", "rows : 12", "12 rows for a grid"),
        ("dim2_pnts : 2", "dim2_pnts : 90000000", "limit"),
        ("echo_time : 52.5", "echo_time : 52 ms", "not a number"),
        ("PRESS Müller", "HYPER", "edited"),
    ],
)
def test_a_header_that_does_not_suit_its_values_is_named(tmp_path, old, new, message):
    with pytest.raises(mrsx.InputError, match=rf"csi\.S.*{message}"):
        mrsx.open_cohort(written(tmp_path, SPAR.replace(old, new)))


def test_a_grid_that_is_not_transverse_gets_no_position(tmp_path):
    with pytest.warns(mrsx.InputWarning, match="only a transverse"):
        assert mrsx.open_cohort(written(tmp_path, SPAR.replace('"trans"', '"sag"'))).affine.isnull().all()
