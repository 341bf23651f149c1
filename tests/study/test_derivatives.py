import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, write_image
from nibabel.affines import from_matvec

from mrsx.anatomy.atlas import read_atlas
from mrsx.errors import InputError, InputWarning
from mrsx.study.derivatives import anatomy_of
from mrsx.study.images import tissue_fractions

RAW = "sub-1/anat/sub-1_T1w.nii.gz"
PREP = "derivatives/fmriprep/sub-1/anat/sub-1_"
FSL = "derivatives/fsl/sub-1/sub-1_T1w.anat/T1_"
SURFER = "derivatives/freesurfer/sub-1/mri/"
LAYOUTS = {
    "raw": {"t1": RAW},
    "fmriprep": {
        "t1": f"{PREP}desc-preproc_T1w.nii.gz",
        "tissue": tuple(f"{PREP}label-{name}_probseg.nii.gz" for name in ("GM", "WM", "CSF")),
        "atlas": f"{PREP}desc-aparcaseg_dseg.nii.gz",
        "transform": f"{PREP}from-T1w_to-MNI152NLin2009cAsym_mode-image_xfm.h5",
    },
    "fsl_anat": {
        "t1": f"{FSL}biascorr.nii.gz",
        "tissue": tuple(f"{FSL}fast_pve_{n}.nii.gz" for n in (1, 2, 0)),
        "transform": f"{FSL}to_MNI_nonlin_field.nii.gz",
    },
    "spm": {
        "t1": RAW,
        "tissue": tuple(f"sub-1/anat/c{n}sub-1_T1w.nii" for n in (1, 2, 3)),
        "transform": "sub-1/anat/y_sub-1_T1w.nii",
    },
    "freesurfer": {"t1": f"{SURFER}nu.mgz", "tissue": f"{SURFER}aparc+aseg.mgz", "atlas": f"{SURFER}aparc+aseg.mgz"},
}
DECOYS = (
    f"{PREP}from-MNI152NLin2009cAsym_to-T1w_mode-image_xfm.h5",
    *(f"{PREP}space-MNI152NLin2009cAsym_label-{name}_probseg.nii.gz" for name in ("GM", "WM", "CSF")),
    f"{PREP}space-MNI152NLin2009cAsym_desc-preproc_T1w.nii.gz",
    f"{PREP}space-MNI152NLin2009cAsym_dseg.nii.gz",
    "derivatives/freesurfer/sub-10/mri/aparc+aseg.mgz",
)


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_each_programs_results_are_found(tmp_path, layout):
    touch(tmp_path, *DECOYS, *(name for names in layout.values() for name in np.ravel(names)))
    found = anatomy_of(tmp_path, tmp_path / "sub-1/mrs/sub-1_mrsi.nii.gz")
    assert {key: [str(p.relative_to(tmp_path)) for p in np.ravel(paths)] for key, paths in found.items()} == {
        key: list(np.ravel(names)) for key, names in layout.items()
    }


def test_the_anatomy_of_another_session_is_not_used(tmp_path):
    touch(tmp_path, "sub-1/ses-a/anat/sub-1_ses-a_T1w.nii.gz", f"{SURFER}aparc+aseg.mgz")
    assert set(anatomy_of(tmp_path, tmp_path / "sub-1/ses-a/mrs/x.nii.gz")) == {"t1", "tissue", "atlas"}
    with pytest.warns(InputWarning, match="only another session"):
        assert anatomy_of(tmp_path, tmp_path / "sub-1/ses-b/mrs/x.nii.gz") == {}
    touch(tmp_path, "sub-1/ses-b/anat/sub-1_ses-b_T1w.nii.gz")
    assert set(anatomy_of(tmp_path, tmp_path / "sub-1/ses-a/mrs/x.nii.gz")) == {"t1"}


def test_freesurfers_labels_give_tissues_and_names(tmp_path):
    labels = np.full((30, 30, 30), 41, np.int32)
    labels[:12], labels[12:14], labels[14:16] = 1035, 0, 49
    nib.save(nib.MGHImage(labels, from_matvec(np.eye(3), [-14.5] * 3)), path := tmp_path / "aparc+aseg.mgz")
    found = tissue_fractions(path, AFFINE, (1, 1, 1))
    np.testing.assert_allclose([found[name].item() for name in ("gm", "wm", "csf")], [0.4, 0.4, 0.2], atol=1e-3)
    atlas = read_atlas(path)
    assert [atlas.names[n] for n in atlas.labels] == ["Right-Cerebral-White-Matter", "Right-Thalamus", "ctx-lh-insula"]


def test_tissues_are_not_mixed_up_between_conventions(tmp_path):
    labels, affine = np.ones((30, 30, 30)), from_matvec(np.eye(3), [-14.5] * 3)
    labels[0, 0, :2] = 2, 3
    path = write_image(tmp_path / "sub-1_dseg.nii.gz", labels, affine)
    with pytest.warns(InputWarning, match="as BIDS has it"):
        assert tissue_fractions(path, AFFINE, (1, 1, 1))["gm"].item() == pytest.approx(1)
    (tmp_path / "sub-1_dseg.tsv").write_text("index\tname\n0\tBackground\n1\tCSF\n2\tGray Matter\n3\tWM\n")
    assert tissue_fractions(path, AFFINE, (1, 1, 1))["csf"].item() == pytest.approx(1)
    with pytest.raises(InputError, match="in the order csf, gm, wm"):
        tissue_fractions([tmp_path / f"t1_pve_{n}.nii.gz" for n in range(3)], AFFINE, (1, 1, 1))
