"""Where studies keep their water, their bases and their columns."""

import json

import pytest
from helpers import write_mrs

import mrsx
from benchmarks.simulated import line
from mrsx.study.sources import find_scans


def made(root, names, **meta):
    return [write_mrs(root / f"{name}.nii.gz", line(2.0, 64), **meta) for name in names]


@pytest.mark.parametrize(
    "names",
    [
        ["scan", "scan_quant", "scan_ecc"],
        ["scan", "scan_rf_grads_ovs_off", "scan_rf_off"],
        ["scan", "scan_ref_no_ovs", "scan_ref_ecc"],
        ["scan", "scan_vapor_ovs_rfoff"],
        ["mrs/press/s_act", "mrs/press-ref/s_ref"],
        ["mrs/s_press/1", "mrs/s_press-water/3", "mrs/s_press-ref/2"],
        ["metab/1", "water/2"],
        ["water_study/scan_quant"],
    ],
)
def test_references_are_paired_in_every_subjects_folder(tmp_path, names):
    expected = [made(tmp_path / subject, names) for subject in ("sub-1", "sub-2")]
    assert [scan.files() for scan in find_scans(tmp_path)] == expected


def test_listed_references_are_paired_too(tmp_path):
    files = made(tmp_path, ["scan", "scan_quant", "scan_ecc"])
    assert [scan.files() for scan in find_scans(str(tmp_path / "*.nii.gz"))] == [files]


def test_bids_gives_sessions_and_voxels_as_coordinates_and_names_what_it_leaves_out(tmp_path):
    made(tmp_path, [f"sub-1/ses-{n}/mrs/sub-1_ses-{n}_voi-acc_svs" for n in (1, 2)] + ["sub-1/ses-1/mrs/sub-1_unloc"])
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("Session_ID\tcondition\r\nses-1\tdrug\r\nses-2\tplacebo\r\n")
    with pytest.warns(mrsx.InputWarning, match="unlocalised.*sub-1_unloc"):
        ds = mrsx.open_cohort(tmp_path)
    assert ds.condition.values.tolist() == ["drug", "placebo"] and ds.voi.values.tolist() == ["acc", "acc"]


def test_bids_pairs_water_of_another_sequence_only_when_told(tmp_path):
    (scan,) = made(tmp_path, ["sub-1/mrs/sub-1_acq-a_svs"], SequenceName="STEAM")
    (water,) = made(tmp_path, ["sub-1/mrs/sub-1_acq-b_mrsref"])
    with pytest.warns(mrsx.InputWarning, match="not paired.*STEAM.*PRESS"):
        assert "water" not in mrsx.open_cohort(tmp_path)
    scan.with_name("sub-1_acq-a_svs.json").write_text(json.dumps({"ReferenceSignal": water.name}))
    with pytest.warns(mrsx.InputWarning, match="scaled by 0.5"):
        assert "water" in mrsx.open_cohort(tmp_path)


def test_each_site_gets_the_basis_of_its_manifest(data):
    ds = mrsx.open_cohort(data / "three_sites/study.csv", crop=True)
    sources = {site: mrsx.basis_for(scans).attrs["source"].lower() for site, scans in ds.groupby("site")}
    assert len(sources) == 3 and all(site.lower() in source.rsplit("/", 1)[1] for site, source in sources.items())
    with pytest.raises(mrsx.InputError, match="names several"):
        mrsx.basis_for(ds)
