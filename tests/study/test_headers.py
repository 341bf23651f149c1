"""What a header says is used, checked or warned of, and concentrations come out as in the plain case."""

import json

import numpy as np
import pytest
from helpers import AXIS, assert_same_values, voxels, write_mrs
from samples import raw_text

import mrsx
from benchmarks.simulated import line, noise
from mrsx.errors import collecting

SIMULATED = voxels(snr=300, repetition_time=2.0)
FID, WATER, TIME = SIMULATED.fid.values.ravel(), SIMULATED.water.values.ravel(), SIMULATED.time.values
TISSUE = [SIMULATED[name].item() for name in ("gm", "wm", "csf")]
TRUTH = SIMULATED.true_concentration.sel(metabolite="tCr").item()


@pytest.fixture
def outcome(tmp_path, basis):
    """Creatine over its truth, and all that was said, for the files in the folder."""

    def analysed(**options):
        with collecting() as notes:
            ds = mrsx.open_cohort(tmp_path, tissue=options.pop("tissue", TISSUE), **options).compute(scheduler="sync")
            ds = ds.mrsx.preprocess()
            found = ds.mrsx.quantify(ds.mrsx.fit(basis))
        return found.concentration.sel(metabolite="tCr").item() / TRUTH, " ".join(notes)

    return analysed


def pair(folder, fid=FID, water=WATER, scan=None, **reference):
    write_mrs(folder / "scan.nii", fid, **scan or {})
    write_mrs(folder / "scan_ref.nii", water, **reference)


def steady_state(angle, t1, inversion=None):
    """The signal after many repetitions of 2 s, by stepping through them."""
    longitudinal = 1.0
    for _ in range(100):
        if inversion:
            longitudinal = 1 - (1 + longitudinal) * np.exp(-inversion / t1)
        signal = longitudinal * np.sin(np.radians(angle))
        longitudinal = 1 - (1 - longitudinal * np.cos(np.radians(angle))) * np.exp(-(2 - (inversion or 0)) / t1)
    return signal


def water_after(angle, inversion=None):
    weights = np.array(TISSUE) * [0.78, 0.65, 0.97] * np.exp(-0.03 / np.array([0.088, 0.073, 2.03]))
    t1 = np.array([1.5, 0.97, 4.47])
    return WATER * (weights @ steady_state(angle, t1, inversion)) / (weights @ steady_state(90, t1))


INVERTED = FID * steady_state(90, 1.35, 0.2) / steady_state(90, 1.35)
CASES = {
    "plain": ({}, ""),
    "water flip": ({"water": water_after(20), "ExcitationFlipAngle": 20}, ""),
    "both flips": (
        {"fid": FID * steady_state(45, 1.35) / steady_state(90, 1.35), "water": water_after(45)}
        | {"scan": {"ExcitationFlipAngle": 45}},
        "",
    ),
    "water size": ({"water": WATER * 8 / 1.5, "affine": np.diag([20.0, 20, 20, 1])}, "8 ml"),
    "inversion": ({"fid": INVERTED, "scan": {"InversionTime": 0.2}}, "inversion time of 0.2 s"),
    "inversion in ms": ({"fid": INVERTED, "scan": {"InversionTime": 200}}, "taken as ms"),
    "inverted water": ({"water": water_after(90, 0.1), "InversionTime": 0.1}, "inversion"),
    "steam water": ({"water": WATER / 2, "SequenceName": "STEAM"}, "scaled by 2"),
    "wrong flag": ({"WaterSuppressed": True}, "marks it as water-suppressed"),
    "corrected already": (
        {"water": WATER * np.exp(1.5j * np.exp(-TIME / 0.04))}
        | {"scan": {"ProcessingApplied": [{"Method": "Eddy current correction"}]}},
        "eddy-current correction is skipped",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_creatine_comes_back(tmp_path, outcome, name):
    files, message = CASES[name]
    pair(tmp_path, **files)
    creatine, notes = outcome()
    assert creatine == pytest.approx(1, abs=0.04)
    assert message in notes if message else not notes


def test_a_suppressed_reference_gives_no_mm_and_corrects_no_eddy_currents(tmp_path, outcome):
    pair(tmp_path, water=FID + 0.05 * WATER)
    creatine, notes = outcome()
    assert np.isnan(creatine) and "is water-suppressed" in notes
    assert mrsx.open_cohort(tmp_path).mrsx.correct_eddy_currents().eddy_phase.isnull().all()


@pytest.mark.parametrize("gain", [1 / 8, 16])
def test_creatine_that_no_brain_holds_is_warned_of_when_it_is_computed(tmp_path, basis, gain):
    pair(tmp_path, water=WATER * gain)
    ds = mrsx.open_cohort(tmp_path, tissue=TISSUE)
    lazy = ds.mrsx.quantify(ds.mrsx.fit(basis))
    with pytest.warns(mrsx.InputWarning, match="median creatine"):
        lazy.concentration.compute(scheduler="sync")


def test_an_inversion_that_nulls_the_metabolites_gives_no_mm(tmp_path, outcome):
    pair(tmp_path, scan={"InversionTime": 0.66})
    with pytest.raises(mrsx.InputError, match="nearly nulls"):
        outcome()


def test_water_that_is_given_as_a_scan_is_said_to_be(tmp_path):
    with pytest.warns(mrsx.InputWarning, match="not suppressed"):
        mrsx.open_cohort(write_mrs(tmp_path / "a.nii", FID + WATER)).compute(scheduler="sync")


@pytest.mark.parametrize("outliers", [True, False])
def test_a_scan_that_was_stopped_early(tmp_path, basis, outliers):
    transients = FID[:, None] + noise(np.random.default_rng(0), 1024, 32)
    transients[:, 18:] = 0
    pair(tmp_path, transients[None, None, None], scan={"dim_5": "DIM_DYN"})
    with pytest.warns(mrsx.InputWarning, match="14 of its 32"):
        ds = mrsx.open_cohort(tmp_path, tissue=TISSUE).compute(scheduler="sync").mrsx.preprocess(outliers=outliers)
    assert ds.rejected.values[0, 18:].all() and not ds.rejected.values[0, :18].any()
    assert ds.mrsx.quantify(ds.mrsx.fit(basis)).concentration.sel(metabolite="tCr") == pytest.approx(TRUTH, rel=0.04)


def test_a_step_is_skipped_only_for_the_scans_that_had_it(tmp_path):
    ds = voxels(transients=6, drift=3, dropouts=1)
    values, water = ds.fid.values[0].transpose(0, 2, 1)[None, None], WATER * np.exp(1j * np.exp(-TIME / 0.04))
    methods = ("Eddy current correction", "Frequency and phase correction", "Outlier removal")
    for name, done in (("a", [{"Method": method} for method in methods]), ("b", None)):
        pair(tmp_path / name, values, water, scan={"dim_5": "DIM_DYN", "ProcessingApplied": done})
    both = mrsx.open_cohort(tmp_path).mrsx.preprocess().compute()
    for n, name in enumerate("ab"):
        alone = mrsx.open_cohort(tmp_path / name).mrsx.preprocess()
        assert_same_values(alone, both.isel(subject=[n]), ["fid", "water", "rejected"])
    assert both.eddy_phase.notnull().values.ravel().tolist() == [False, True]


def test_a_raw_files_volume_carries_over_to_its_water(tmp_path, outcome):
    (tmp_path / "scan.RAW").write_text(raw_text(FID.astype(complex)))
    (tmp_path / "scan.H2O").write_text(raw_text(WATER.astype(complex)).replace("TRAMP = 2., VOLUME = 8.", ""))
    assert outcome(echo_time=0.03, repetition_time=2, **AXIS)[0] == pytest.approx(1, abs=0.04)


def test_fractions_as_fsl_mrs_writes_them(tmp_path, outcome):
    pair(tmp_path)
    (path := tmp_path / "segmentation.json").write_text(json.dumps(dict(zip(("GM", "wm", "CSF"), TISSUE, strict=True))))
    assert outcome(tissue=path) == outcome()
    path.write_text('{"GM": 0.5}')
    with pytest.raises(mrsx.InputError, match="each of GM, WM and CSF"):
        outcome(tissue=path)


def test_water_that_starts_before_its_echo_top_is_noticed(tmp_path):
    early = 7e4 * np.exp(-25 * np.abs(TIME - 0.006))
    pair(tmp_path, water=early)
    with pytest.warns(mrsx.InputWarning, match=r"--acquisition-start\) of about -0.0060"):
        mrsx.open_cohort(tmp_path).compute(scheduler="sync")


@pytest.mark.parametrize(
    ("meta", "sidecar", "message"),
    [
        ({"EchoTime": 0.008}, {"EchoTime": 0.035}, r"EchoTime as 0.008 s.*sidecar gives 0.035 s"),
        ({}, {"PulseSequenceType": "STEAM"}, "sequence as press.*steam"),
        ({"ExcitationFlipAngle": 90}, {"FlipAngle": 20}, "90.*20"),
        ({"SpectralWidth": 4000}, {}, "4000 Hz.*2000 Hz"),
        ({}, {"NumberOfSpectralPoints": 2048}, "2048.*1024"),
        ({}, {"EchoAcquisition": "Full echo"}, "--acquisition-start"),
        ({"OriginalFile": ["meas.dat"]}, {}, "twix.*--acquisition-start"),
        ({"SequenceName": "svs_slaser_dkd", "EchoTime": 0.009}, {}, "9 ms is impossible for semi-LASER"),
        ({"ProcessingApplied": [{"Method": "Zero-filling"}]}, {}, "zero-filled"),
        ({"ProtocolName": "MEGA-PRESS 68"}, {}, "edited"),
        ({"MixingTime": "10 ms"}, {}, "not a plain number"),
    ],
)
def test_what_disagrees_or_cannot_be_honoured_gets_a_warning(tmp_path, meta, sidecar, message):
    (tmp_path / "a.json").write_text(json.dumps(sidecar))
    with pytest.warns(mrsx.InputWarning, match=message):
        mrsx.open_cohort(write_mrs(tmp_path / "a.nii", line(2.0), **meta))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sidecar_fills_in_what_the_header_lacks(tmp_path, encoding):
    box = np.diag([80.0, 80, 15, 1])
    keys = {"echotime": "0,144", "ChemicalShiftOffset": 4.7, "FLIPANGLE": 60, "VolumeAffineMatrix": box.tolist()}
    (tmp_path / "a.json").write_text(json.dumps(keys), encoding)
    ds = mrsx.open_cohort(write_mrs(tmp_path / "a.nii.gz", line(2.0), EchoTime=None))
    assert (ds.echo_time.item(), ds.centre.item(), ds.excitation_flip_angle.item()) == (0.144, 4.7, 60)
    np.testing.assert_array_equal(ds.excited_box[0], box)
