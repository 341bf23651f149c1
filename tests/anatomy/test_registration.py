from dataclasses import replace

import numpy as np
import pytest
from helpers import write_image
from nibabel.affines import from_matvec

import mrsx
from benchmarks import anatomy
from mrsx.anatomy import libraries, registration
from mrsx.anatomy.head import examine
from mrsx.anatomy.record import nearest_matrix
from mrsx.errors import InputError
from mrsx.formats.images import read_quietly
from mrsx.simulate.heads import pose_of

pytestmark = pytest.mark.skipif(not libraries.is_installed(), reason="the extra `anatomy` is not installed")


def test_a_real_scan_goes_from_its_t1_image_to_the_template(data, tmp_path):
    folder = data / "mrsi_3d"
    mrsx.run(folder / "mrsi.nii.gz", tmp_path, t1=folder / "t1_brain.nii.gz", space="mni")
    ours, fast = (read_quietly(each / "segmentation.nii.gz").values for each in (tmp_path / "anatomy/mrsi", folder))
    assert anatomy.dice(ours == 2, fast == 2) > 0.85 and anatomy.dice(ours == 3, fast == 3) > 0.85
    assert anatomy.white_matter_correlation(tmp_path) > 0.45
    again = examine(folder / "t1_brain.nii.gz", tmp_path / "anatomy/mrsi/y_t1.nii.gz", segmented=False, seed=0)
    assert again.likeness > 0.65
    linear = nearest_matrix(again.warp)
    with pytest.warns(mrsx.InputWarning, match="fits t1_brain.nii.gz poorly"):
        examine(folder / "t1_brain.nii.gz", from_matvec(np.eye(3), [0, 10, 0]) @ linear, segmented=False, seed=0)
    with pytest.raises(InputError, match="does not bring t1_brain.nii.gz to MNI152"):
        examine(folder / "t1_brain.nii.gz", from_matvec(np.eye(3), [0, 40, 0]), segmented=False, seed=0)


@pytest.mark.skipif(not anatomy.MRICRON.is_dir(), reason="Debian's mricron-data is not installed")
def test_a_whole_head_with_a_lesion_is_registered_and_stripped():
    ch2, brain = (read_quietly(anatomy.MRICRON / f"{name}.nii.gz") for name in ("ch2", "ch2bet"))
    head = examine(anatomy.posed(ch2, 2, "oblique", lesion=20), None, segmented=True, seed=0)
    labels = head.tissues.labels()
    in_ch2 = pose_of(0, 2).to_template(anatomy.grid_points(head.t1.affine, labels.shape))
    assert anatomy.dice(labels.ravel() > 0, anatomy.sample(brain.values, brain.affine, in_ch2, order=0) > 0) > 0.9
    # ch2 is a real brain that lies in MNI152 only linearly, which alone leaves some 3 mm.
    everywhere, at_focus = anatomy.errors(head, 2)
    assert np.median(everywhere) < 4 and at_focus.mean() < 5


def test_what_is_no_t1_image_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(registration, "_MOST_STARTS", 1)
    t1 = libraries.template_image("t1")
    t1 = replace(t1, values=t1.values[::3, ::3, ::3], affine=t1.affine @ np.diag([3, 3, 3, 1]))
    cases = {
        "registration to MNI152 failed": (
            np.random.default_rng(0).random(t1.values.shape) * (t1.values > 0),
            t1.affine,
        ),
        "a mask or a label image": (t1.values > 0, t1.affine),
        "no image of a whole head": (t1.values[:, :, :3], t1.affine),
        "which no head is": (np.ones((200, 20, 20)) * np.arange(1, 201)[:, None, None], t1.affine),
    }
    for cause, image in cases.items():
        with pytest.raises(InputError, match=f"bad.nii: .*{cause}"):
            examine(write_image(tmp_path / "bad.nii", *image), None, segmented=True, seed=0)
