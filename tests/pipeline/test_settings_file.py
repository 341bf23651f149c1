import pytest
import yaml
from helpers import cli, voxels, write_subject

import mrsx
from mrsx.pipeline.settings import make_settings
from mrsx.pipeline.settings_file import read_settings, settings_text
from mrsx.pipeline.table import OPTIONS


def test_a_runs_settings_repeat_it_from_anywhere_and_flags_override_them(basis, tmp_path, monkeypatch):
    ds = voxels()
    monkeypatch.chdir(tmp_path)
    write_subject(tmp_path / "007.nii", ds), write_subject(tmp_path / "w.nii", ds, name="water")
    mrsx.write_basis(basis, "press.basis")
    words = ["--water", "w.nii", "--tissue", 0.6, 0.3, 0.1, "--basis", "press.basis", "--window", 0.5, 4.1]
    cli("run", "007.nii", *words, "--no-referencing", "--residual-bootstrap", 4, "--seed", 3, "-o", "out")
    written = yaml.safe_load((tmp_path / "out/settings.yaml").read_text())
    assert set(OPTIONS) <= set(written) and (written["min_snr"], written["seed"]) == (5, 3)
    monkeypatch.chdir(tmp_path / "out/maps")
    cli("run", "--config", "../settings.yaml", "-o", tmp_path / "again")
    assert (tmp_path / "again/results.csv").read_bytes() == (tmp_path / "out/results.csv").read_bytes()
    assert "To do: nothing" in cli("run", "--config", "../settings.yaml", "-o", "..")
    cli("run", "--config", "../settings.yaml", "--min-snr", 8, "--overwrite", "-o", "..")
    assert yaml.safe_load((tmp_path / "out/settings.yaml").read_text()) == written | {"min_snr": 8}


def test_every_kind_of_value_comes_back_the_same(tmp_path):
    given = {
        "fixed": {"phase": 0.1},
        "t2_values": {"NAA": 0.25},
        "noise": 1e-7,
        "metabolites": ["NAA", "Cr"],
        "constants": {"t2": {"gm": 0.11}},
        "macromolecules": False,
        "tissue_bootstrap": [5, 9],
        "subset_average": True,
        "group_by": "no",
        "water_concentration": 35880,
        "min_snr": 0,
    }
    for options in (given, {}, {"fixed": ["phase", "shift"], "subset_average": 3, "tissue_bootstrap": True}):
        (tmp_path / "s.yaml").write_text(settings_text("demo", options, {}))
        read = read_settings(tmp_path / "s.yaml", {})
        assert read.pop("input") == "demo"
        assert make_settings(read).fingerprints == make_settings(options).fingerprints


def test_a_file_as_people_write_it(tmp_path):
    text = "Input: [scans\\a.nii]\r\n--min-snr: 7,5\r\nalign: No\r\nT2-value: {NAA: 0.2}\r\nregion: WM\r\nbasis:\r\n"
    (tmp_path / "s.yaml").write_text(text, encoding="utf-16")
    assert read_settings(tmp_path / "s.yaml", {}) == {
        "input": [str(tmp_path / "scans/a.nii")],
        "min_snr": 7.5,
        "align": False,
        "t2_values": {"NAA": 0.2},
        "region": "WM",
    }
    assert make_settings({"region": "WM"}).options["region"] == "wm"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_srn: 3", "Did you mean min_snr"),
        ("no-align: true", "align: false"),
        ("min_snr: high", "Give a number"),
        ("bootstrap: 2.5", "whole number"),
        ("bootstrap: [2, 3]", "one value"),
        ("min_snr: 3\nmin_snr: 4", "min_snr twice"),
        ("align: maybe", "true or false"),
        ("region: [a]", "one value"),
        ("window: {a: b}", "plain value"),
        ("- a", "holds no settings"),
        ("basis: (an object, given in Python)", "Give it again"),
    ],
)
def test_a_wrong_file_gets_the_cause(tmp_path, text, message):
    (tmp_path / "s.yaml").write_text(text)
    said = cli("run", "demo", "--config", tmp_path / "s.yaml", "-o", tmp_path / "out", status=1)
    assert message in said and "s.yaml" in said


def test_an_unknown_keyword_gets_the_nearest_known_one(tmp_path):
    with pytest.raises(mrsx.InputError, match="Did you mean residual_bootstrap"):
        mrsx.run("demo", tmp_path, residual_boostrap=5)
