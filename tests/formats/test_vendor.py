"""Scanner formats. Where no real file is public, a stand-in is made from another, or from spec2nii's output."""

import copy
import re
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
from helpers import assert_same_values, tallest_ppm, write_mrs

import mrsx
from benchmarks.simulated import line, noise
from mrsx.formats import spec2nii_process, spec2nii_worker, vendor

GRID = noise(np.random.default_rng(0), 3, 2, 1, 1024).astype(np.complex64)  # i, j, k, time
STORED = GRID.transpose(2, 1, 0, 3)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")


def dicom(data, path, series="1", instance=1, echo=30.0, **fields):
    file = pydicom.dcmread(data / "siemens/brain_7t.dcm")
    file.SeriesInstanceUID, file.InstanceNumber = f"1.2.3.{series}", instance
    file.SharedFunctionalGroupsSequence[0].MREchoSequence[0].EffectiveEchoTime = echo
    file.update(fields)
    path.parent.mkdir(exist_ok=True)
    file.save_as(path)
    return file


@pytest.mark.parametrize(
    "names",
    [
        ("brain_3t.IMA", "brain_3t.rda"),
        ("brain_7t.dcm", "brain_7t_anonymised.dcm"),
        ("brain_7t.dcm", "brain_7t_dcm2niix.nii"),
    ],
)
def test_one_scan_in_two_forms_opens_alike(data, names):
    first, second = (mrsx.open_cohort(data / "siemens" / name) for name in names)
    ours, theirs = (ds.fid.values[0, 0].mean(axis=0) for ds in (first, second))
    assert np.vdot(ours, theirs).real > 0.9999 * np.linalg.norm(ours) * np.linalg.norm(theirs)
    assert tallest_ppm(theirs, second.time.values[1], second.frequency.item(), 1.8, 2.4) == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(second.affine, first.affine, atol=1e-3)
    assert (second.echo_time == 0.03).all() and second.sequence.item() == "press"


def test_a_folder_is_sorted_by_series_uid_and_converted_by_one_process(data, tmp_path, monkeypatch):
    for n, (series, echo) in enumerate([("1", 30.0), ("2", 80.0), ("1", 30.0), ("2", 80.0), ("2", 80.0)]):
        dicom(data, tmp_path / f"{n}.dcm", series, n + 1, echo)
    started, popen = [], spec2nii_process.subprocess.Popen
    monkeypatch.setattr(spec2nii_process.subprocess, "Popen", lambda *a, **k: started.append(a) or popen(*a, **k))
    ds = mrsx.open_cohort(tmp_path)
    assert ds.n_acquisitions.values.tolist() == [2, 3] and ds.echo_time.values[:, 0].tolist() == [0.03, 0.08]
    assert len(started) <= 1
    with pytest.raises(mrsx.InputError, match="2 series"):
        mrsx.open_cohort(tmp_path / "0.dcm", water=tmp_path)
    with pytest.warns(mrsx.InputWarning, match="one DICOM series"):
        mrsx.open_cohort([tmp_path / "0.dcm", tmp_path / "2.dcm"])


def test_a_series_that_is_described_as_water_is_the_reference(data, tmp_path):
    dicom(data, tmp_path / "0001.dcm", "1", SeriesDescription="svs_se_acc")
    dicom(data, tmp_path / "0002.dcm", "2", echo=20.0, SeriesDescription="svs_se_acc_wref")
    ds = mrsx.open_cohort(tmp_path)
    assert ds.subject.values.tolist() == ["0001"] and ds.water_echo_time.item() == 0.02


def test_echo_times_are_not_mixed_within_a_series(data, tmp_path):
    for n, echo in enumerate((30.0, 80.0)):
        dicom(data, tmp_path / f"{n}.dcm", "1", n + 1, echo)
    with pytest.raises(mrsx.InputError, match="differ in echo"):
        mrsx.open_cohort(tmp_path)


def test_the_converter_is_that_of_the_maker(data, tmp_path):
    """Philips keeps the timing with each frame, and the water as a second frame of the same file."""
    signals = np.array([line(2.0), 100 * line(4.65)], np.complex64)
    fields = {"SpectroscopyData": signals.conj().tobytes(), "SpectroscopyAcquisitionDataColumns": 1024}
    fields |= {"NumberOfFrames": 2, "WaterReferencedPhaseCorrection": "YES", "PulseSequenceName": "SPECTROSCOPY"}
    file = dicom(data, tmp_path / "a.dcm", Manufacturer="Philips Medical Systems", ProtocolName="SV", **fields)
    file.PerFrameFunctionalGroupsSequence[0].MREchoSequence = file.SharedFunctionalGroupsSequence[0].MREchoSequence
    file.PerFrameFunctionalGroupsSequence.append(copy.deepcopy(file.PerFrameFunctionalGroupsSequence[0]))
    file.AcquisitionContrast, file.VolumeLocalizationTechnique = "SPECTROSCOPY", "STEAM"
    file.save_as(tmp_path / "a.dcm")
    ds = mrsx.open_cohort(tmp_path / "a.dcm")
    np.testing.assert_allclose([ds.fid.values.ravel(), ds.water.values.ravel()], signals, atol=1e-4)
    assert ds.sequence.item() == "steam"
    dicom(data, tmp_path / "b.dcm", Manufacturer="GE MEDICAL SYSTEMS")
    with pytest.raises(mrsx.InputError, match="from GE.*P-file"):
        mrsx.open_cohort(tmp_path / "b.dcm")


def test_siemens_csi_opens_alike_as_dicom_and_as_rda(data, tmp_path):
    """The real single voxel in both formats, with its header changed to a grid of 3 x 2."""
    file = pydicom.dcmread(data / "siemens/brain_3t.IMA")
    csa = bytearray(file[0x0029, 0x1110].value)
    for name, count in ((b"Rows", b"2"), (b"Columns", b"3")):
        start = re.search(rb"(?<![A-Za-z])" + name + rb"\0", csa).start()
        csa[csa.index(b"1       ", start + 64)] = count[0]
    file[0x0029, 0x1110].value, file[0x7FE1, 0x1010].value = bytes(csa), STORED.tobytes()
    file.save_as(tmp_path / "csi.IMA")
    header, end, _ = (data / "siemens/brain_3t.rda").read_bytes().partition(b">>> End of header <<<\r\n")
    header = header.replace(b"Size[0]: 1", b"Size[0]: 3").replace(b"Size[1]: 1", b"Size[1]: 2")
    (tmp_path / "csi.rda").write_bytes(header + end + STORED.astype(complex).tobytes())
    voxel = mrsx.open_cohort(data / "siemens/brain_3t.IMA").affine.values[0]
    for name in ("csi.IMA", "csi.rda"):
        ds = mrsx.open_cohort(tmp_path / name)
        np.testing.assert_array_equal(ds.fid.values.reshape(GRID.shape), GRID)
        np.testing.assert_allclose([ds.affine[0], ds.excited_box[0]], [voxel, voxel], atol=0.01)


def test_siemens_csi_as_enhanced_dicom(data, tmp_path):
    file = dicom(data, tmp_path / "csi.dcm", Rows=2, Columns=3, SpectroscopyData=STORED.conj().tobytes())
    geometry = file.SharedFunctionalGroupsSequence[0].MRSpectroscopyFOVGeometrySequence[0]
    geometry.SpectroscopyAcquisitionPhaseRows, geometry.SpectroscopyAcquisitionPhaseColumns = 2, 3
    file.save_as(tmp_path / "csi.dcm")
    ds = mrsx.open_cohort(tmp_path / "csi.dcm")
    np.testing.assert_array_equal(ds.fid.values.reshape(GRID.shape), GRID)
    np.testing.assert_allclose(ds.excited_box[0], mrsx.open_cohort(data / "siemens/brain_7t.dcm").affine[0], atol=0.01)


@pytest.fixture
def converted(tmp_path, monkeypatch):
    """Opens a raw file for which spec2nii writes these parts. Each holds its number as its size."""

    def opened(name, endings, facts=None, **meta):
        def convert(command, files, folder, is_dicom):
            for size, ending in enumerate(endings, 1):
                write_mrs(folder / f"scan{ending}.nii.gz", size * line(4.65), OriginalFile=[name], **meta)
            return facts or {}

        monkeypatch.setattr(vendor.spec2nii_process, "convert", convert)
        (tmp_path / name).write_bytes(bytes(64))
        return mrsx.open_cohort(tmp_path / name).compute()

    return opened


@pytest.mark.parametrize(
    ("endings", "sizes"),
    [
        (["", "_ref"], {"water": 2}),
        (["_quant", "_ecc", ""], {"fid": 3, "water": 1, "ecc": 2}),
        (["", "_ref_ecc", "_ref_no_ovs"], {"water": 3, "ecc": 2}),
        (["", "_ref_ecc"], {"water": 2}),
        (["", "_rf_off", "_rf_grads_ovs_off"], {"water": 3, "ecc": 2}),
        (["", "_vapor_ovs_rfoff", "_empty_data"], {"water": 2}),
        (["_edited", "_short_te", "_ref_edited", "_ref_short_te"], {"fid": 2, "water": 4}),
    ],
)
def test_every_reference_that_spec2nii_writes_is_taken(converted, endings, sizes):
    ds = converted("P1.7", endings, WaterSuppressed=True)
    assert {name: round(abs(ds[name].values.flat[0])) for name in ds.data_vars} == {"fid": 1} | sizes


def test_twix_mrsi_is_refused_as_not_reconstructed(converted, tmp_path):
    with pytest.raises(mrsx.InputError, match="not reconstructed"):
        converted("meas.dat", ["_empty"])
    path = write_mrs(tmp_path / "meas_empty.nii.gz", np.zeros((2, 2, 1, 64)), OriginalFile=["meas.dat"])
    with pytest.raises(mrsx.InputError, match="not reconstructed"):
        mrsx.open_cohort(path)


def test_twix_loses_its_early_points_and_gets_its_whole_echo_time(converted):
    protocol = {("tSequenceFileName",): "%CustomerSeq%\\svs_slaser_dkd"}
    protocol |= {("alTE", str(n)): time for n, time in enumerate((8000.0, 11000.0, 9000.0))}
    image = SimpleNamespace(iceParam=np.array([[0, 0, 0, 0, 12]]), freeParam=np.zeros((1, 4)))
    facts = spec2nii_worker.twix_facts({"hdr": {"MeasYaps": protocol, "Dicom": {}}, "image": image})
    with pytest.warns(mrsx.InputWarning, match="first 12 points"):
        ds = converted("meas.dat", ["", "_ref"], facts, SequenceName="svs_slaser_dkd", EchoTime=0.008)
    np.testing.assert_allclose(ds.fid.values.ravel(), line(4.65)[12:], atol=1e-6)
    assert ds.echo_time.item() == pytest.approx(0.028) and ds.water_echo_time.item() == pytest.approx(0.028)
    with pytest.warns(mrsx.InputWarning, match="--acquisition-start"):
        converted("meas.dat", [""])


def test_a_damaged_file_does_not_stop_the_next(data, tmp_path):
    (tmp_path / "bad.dat").write_bytes(bytes(100))
    with pytest.warns(mrsx.InputWarning, match=r"bad\.dat: spec2nii could not read"):
        ds = mrsx.open_cohort([tmp_path / "bad.dat", data / "siemens/brain_3t.rda"])
    assert_same_values(ds, mrsx.open_cohort(data / "siemens/brain_3t.rda"), ["fid"])
