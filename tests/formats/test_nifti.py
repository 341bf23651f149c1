import gzip
import json
import struct

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, assert_same_values, no_computing, voxels, write_image, write_mrs

import mrsx
from benchmarks.simulated import MAIN, line, noise
from mrsx.formats import nifti_values
from mrsx.study import join

RNG = np.random.default_rng(0)
VALUES = noise(RNG, 3, 2, 2, 4, 5, 64).transpose(0, 1, 2, 5, 3, 4).astype(np.complex64)  # ..., time, coil, transient
EXPECTED = VALUES.reshape(12, 64, 4, 5).transpose(0, 2, 3, 1)


@pytest.mark.parametrize(
    ("order", "meta"),
    [
        ((4, 5), {}),
        ((4, 5), {"dim_5": "DIM_COIL", "dim_6": "DIM_DYN", "SpectrometerFrequency": 123.2, "ResonantNucleus": "1H"}),
        ((5, 4), {"dim_5": "DIM_DYN", "dim_6": "DIM_COIL", "kind": nib.Nifti1Image}),
        ((4, 5), {"dwell": 0.5, "unit": "msec"}),
        ((4, 5), {"dwell": 500, "unit": "usec"}),
        ((4, 5), {"unit": "unknown"}),
    ],
)
def test_every_layout_gives_the_same_cohort(tmp_path, order, meta):
    with no_computing():
        ds = mrsx.open_cohort(write_mrs(tmp_path / "a.nii.gz", VALUES.transpose(0, 1, 2, 3, *order)[..., None], **meta))
    np.testing.assert_array_equal(ds.fid[0], EXPECTED)
    assert (ds.time.values[1], ds.frequency.item(), ds.subject.item()) == (5e-4, 123.2, "a")
    assert (ds.i.values[0, 7], ds.j.values[0, 7], ds.k.values[0, 7]) == (1, 1, 1)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_scan_of_many_chunks_is_unpacked_once(tmp_path, monkeypatch, name):
    monkeypatch.setattr(join, "CHUNK_BYTES", 25_000)
    monkeypatch.setattr(nifti_values, "SLAB_BYTES", 5000)
    ds, opened, stream = mrsx.open_cohort(write_mrs(tmp_path / name, VALUES)), [], nifti_values.stream
    monkeypatch.setattr(nifti_values, "stream", lambda path: opened.append(path) or stream(path))
    np.testing.assert_array_equal(ds.fid[0], EXPECTED)
    assert ds.fid.data.npartitions == 6 and len(opened) == 1


@pytest.mark.parametrize("times", [[0.02, 0.03, 0.04], {"start": 0.02, "increment": 0.01}])
def test_echo_times_come_from_the_dim_header(tmp_path, times):
    meta = {"dim_5": "DIM_INDIRECT_0", "dim_5_header": {"EchoTime": times}, "dim_6": "DIM_DYN"}
    ds = mrsx.open_cohort(write_mrs(tmp_path / "a.nii", VALUES[..., :3, :2], **meta))
    np.testing.assert_allclose(ds.echo_time[0], [0.02, 0.03, 0.04] * 2)
    np.testing.assert_array_equal(ds.fid[0, 0, 4], VALUES[0, 0, 0, :, 1, 1])


def test_the_centre_follows_the_receiver_and_not_the_transmitter(tmp_path):
    path = write_mrs(tmp_path / "a.nii", line(2.0), SpecFreqChemShift=4.7, RxOffset=-1.5, TxOffset=-2.0)
    assert mrsx.open_cohort(path).centre.item() == pytest.approx(3.2)


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        ({"dim_5": "DIM_EDIT"}, "edited"),
        ({"SequenceName": "MEGA-PRESS"}, "edited"),
        ({"dim_5": "DIM_USER_0"}, "cannot be averaged"),
        ({"ResonantNucleus": ["31P"]}, "31P"),
        ({"SpectrometerFrequency": None}, "no frequency"),
        ({"SpectrometerFrequency": [123.2e6]}, "not possible"),
        ({"dwell": 0.5}, "dwell"),
        ({"Deep": json.loads("[" * 40 + "]" * 40)}, "nesting"),
    ],
)
def test_what_cannot_be_fitted_is_named(tmp_path, meta, message):
    with pytest.raises(mrsx.InputError, match=rf"a\.nii: .*{message}"):
        mrsx.open_cohort(write_mrs(tmp_path / "a.nii", VALUES, **meta))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_truncated_file_is_refused_when_opened(tmp_path, name):
    path = write_mrs(tmp_path / name, VALUES)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(mrsx.InputError, match=f"{name}: it is truncated"):
        mrsx.open_cohort(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_terabytes_is_refused(tmp_path, pack):
    raw = bytearray(write_mrs(tmp_path / "a.nii", VALUES).read_bytes())
    struct.pack_into("<4q", raw, 24, 256, 256, 256, 8192)
    (tmp_path / "a.nii").write_bytes(pack(raw))
    with pytest.raises(mrsx.InputError, match="claims"):
        mrsx.open_cohort(tmp_path / "a.nii")


def test_an_image_is_not_a_spectrum(tmp_path):
    with pytest.raises(mrsx.InputError, match="not NIfTI-MRS"):
        mrsx.open_cohort(write_image(tmp_path / "t1.nii", np.ones((4, 4, 4))))


def test_subjects_that_differ_make_one_cohort_and_fit_as_alone(tmp_path, basis):
    paths = []
    for n, (grid, transients, frequency) in enumerate([((2, 1), 3, 123.2), ((2, 2), 1, 123.25), ((1, 1), 5, 127.7)]):
        fid = voxels(grid=grid, transients=transients, frequency=frequency).fid.values[0]
        values = fid.transpose(0, 2, 1).reshape(*grid, 1, 1024, -1)
        paths.append(write_mrs(tmp_path / f"{n}/mrsi.nii", values, dim_5="DIM_DYN", SpectrometerFrequency=[frequency]))
    ds = mrsx.open_cohort(paths)
    assert ds.subject.values.tolist() == ["0_mrsi", "1_mrsi", "2_mrsi"] and ds.fid.shape == (3, 4, 5, 1024)
    assert (ds.i[0, 2:] == -1).all() and ds.fid[0, 0, 3:].isnull().all()
    fit = ds.mrsx.fit(basis).compute()
    assert fit.status.values.tolist() == [[1, 1, 0, 0], [1] * 4, [1, 0, 0, 0]]
    assert_same_values(mrsx.open_cohort(paths[0]).mrsx.fit(basis), fit.isel(subject=[0], voxel=[0, 1]))


def test_other_time_axes_are_refused_or_cropped_with_white_noise(tmp_path):
    signals = [line(2.0, n, dwell) + 0.01 * noise(RNG, 40, 1, 1, n) for n, dwell in ((1024, 5e-4), (4096, 2e-4))]
    paths = [write_mrs(tmp_path / f"{n}.nii", signals[n], dwell) for n, dwell in enumerate((5e-4, 2e-4))]
    with pytest.raises(mrsx.InputError, match=r"1\.nii.*crop=True"):
        mrsx.open_cohort(paths)
    fid = mrsx.open_cohort(paths, crop=True).fid.values[1, :, 0]
    np.testing.assert_allclose(fid.mean(axis=0)[20:-20], line(2.0)[20:-20], atol=0.01)
    left = fid - fid.mean(axis=0)
    assert abs(np.vdot(left[:, 1:], left[:, :-1])) < 0.02 * np.vdot(left, left).real


@pytest.mark.parametrize(("points", "dwell", "transients"), [(512, 5e-4, 1), (4096, 2.5e-4, 4), (700, 1e-3, 8)])
def test_water_may_be_sampled_otherwise(tmp_path, basis, points, dwell, transients):
    scan = write_mrs(tmp_path / "a.nii", voxels().fid.values.ravel())
    turns = np.exp(1j * np.arange(transients))
    waters = [
        write_mrs(tmp_path / "same.nii", 7e4 * line(4.66)),
        write_mrs(
            tmp_path / "other.nii",
            7e4 * line(4.66, points, dwell)[None, None, None, :, None] * turns,
            dwell,
            dim_5="DIM_DYN",
        ),
    ]
    ds = mrsx.open_cohort([scan, scan], water=waters)
    found = ds.mrsx.quantify(ds.mrsx.fit(basis)).concentration.sel(metabolite=MAIN).values
    np.testing.assert_allclose(found[1], found[0], rtol=0.002)


def test_one_unreadable_scan_does_not_stop_the_cohort(tmp_path):
    (tmp_path / "bad.nii").write_bytes(b"nothing")
    with pytest.warns(mrsx.InputWarning, match="bad is left out"):
        ds = mrsx.open_cohort([tmp_path / "bad.nii", write_mrs(tmp_path / "good.nii", line(2.0))])
    assert ds.subject.values.tolist() == ["good"] and "bad" in ds.attrs["unreadable"]


@pytest.mark.parametrize("options", [{"coils": 2}, {"echo_time": [0.02, 0.02, 0.09]}, {"transients": 1}])
def test_written_files_are_valid_and_read_back(tmp_path, options):
    from nifti_mrs.nifti_mrs import NIFTI_MRS
    from nifti_mrs.validator import validate_nifti_mrs

    ds = voxels(**{"grid": (2, 3), "transients": 3} | options)
    ds = ds if "coil" in ds.dims else ds.mrsx.preprocess()
    scan, water = ds.mrsx.write_nifti_mrs(tmp_path / "out.nii.gz")
    for path in (scan, water):
        validate_nifti_mrs(NIFTI_MRS(str(path)))
    assert_same_values(mrsx.open_cohort(scan, water=water), ds, ["fid", "water", "echo_time", "affine", "i", "j"])
    with pytest.raises(mrsx.InputError, match="exists"):
        ds.mrsx.write_nifti_mrs(scan)


def test_a_mask_is_placed_by_its_affine(tmp_path):
    mask = np.zeros((3, 2, 2))
    mask[0, 1, 0] = 1
    flipped = AFFINE @ np.array([[-1, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    ds = mrsx.open_cohort(write_mrs(tmp_path / "a.nii", VALUES), mask=write_image(tmp_path / "m.nii", mask, flipped))
    assert [ds[n].item() for n in "ijk"] == [2, 1, 0]
    np.testing.assert_array_equal(ds.fid[0, 0], EXPECTED[10])
