"""Folders, BIDS, manifests, stores and catalogs."""

import importlib.util
import json
import shutil

import numpy as np
import openpyxl
import pytest
import xarray as xr
import zarr
from helpers import ROOT, assert_same_values, cli, no_computing, voxels, write_subject

import mrsx

LABELS = ["sub-007", "sub-010"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, ds = tmp_path_factory.mktemp("study"), voxels(2, transients=2)
    for n, label in enumerate(LABELS):
        write_subject(root / f"{label}/mrs/{label}_svs.nii.gz", ds, n, PatientName="Zxqv Wyjk", PatientID="ID918273")
        write_subject(root / f"{label}/mrs/{label}_mrsref.nii.gz", ds, n, "water")
    (root / "participants.tsv").write_text("participant_id\tage\tsite\nsub-007\t31.5\tZürich\nsub-010\tn/a\tKöln\n")
    return root


def rows(slash="/"):
    files = [[f"{s}{slash}mrs{slash}{s}_{kind}.nii.gz" for kind in ("svs", "mrsref")] for s in LABELS]
    return [
        ["subject", "file", "water", "age", "site"],
        [LABELS[0], *files[0], "31.5", "Zürich"],
        [LABELS[1], *files[1], "", "Köln"],
    ]


def joined(table, separator=","):
    return "\n".join(separator.join(row) for row in table) + "\n"


MANIFESTS = {
    "clean.csv": joined(rows()).encode(),
    "excel.csv": ("Studie 2026;;;;\n;;;;\n" + joined(rows("\\"), ";").replace("31.5", "31,5") + ";;;;\n")
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "unicode.txt": joined(rows(), "\t").replace("subject\tfile", "Subject \t FILE").encode("utf-16"),
    "moved.tsv": joined(rows("\\"), "\t").replace("\tsub-", "\tD:\\study\\SUB-").encode("utf-8-sig"),
}


@pytest.mark.parametrize("name", [*MANIFESTS, "sheet.xlsx"])
def test_a_manifest_as_people_save_it_is_the_bids_folder(study, name):
    if name in MANIFESTS:
        (study / name).write_bytes(MANIFESTS[name])
    else:
        book = openpyxl.Workbook()
        for row in [["My study"], [], *rows()]:
            book.active.append([31.5 if cell == "31.5" else cell for cell in row])
        book.save(study / name)
    ds = mrsx.open_cohort(study / name)
    assert_same_values(ds, mrsx.open_cohort(study), ["fid", "water", "subject", "age", "site"])
    assert ds.site.values.tolist() == ["Zürich", "Köln"] and ds.age[0] == 31.5 and ds.age[1].isnull()


def test_bids_a_manifest_a_list_and_a_store_give_the_same_results(study, tmp_path):
    (study / "run.csv").write_bytes(MANIFESTS["excel.csv"])
    cli("ingest", study, "-o", tmp_path / "store.zarr")
    listed = [*sorted(study.glob("*/mrs/*svs*")), "--water", *sorted(study.glob("*/mrs/*mrsref*"))]
    results = []
    for n, source in enumerate([[study], [study / "run.csv"], listed, [tmp_path / "store.zarr"]]):
        cli("run", *source, "-o", tmp_path / str(n))
        results.append(xr.open_zarr(tmp_path / f"{n}/results.zarr"))
        assert_same_values(results[-1], results[0], ["amplitude", "crlb", "concentration"])
    assert results[0].concentration.notnull().all()
    for path in tmp_path.rglob("*"):
        assert path.is_dir() or not any(word in path.read_bytes() for word in (b"Zxqv", b"ID918273"))


@pytest.mark.parametrize("column", ["group", "Group", "Study Arm"])
def test_the_groups_of_a_manifest_are_compared(tmp_path, column):
    ds, table = voxels(6), [["subject", "file", "water", column]]
    for n, group in enumerate(ds.group.values):
        write_subject(tmp_path / f"{n}.nii", ds, n)
        write_subject(tmp_path / f"w{n}.nii", ds, n, "water")
        table.append([str(n), f"{n}.nii", f"w{n}.nii", group])
    (tmp_path / "study.csv").write_text(joined(table))
    assert "renamed" not in cli("run", tmp_path / "study.csv", "--group-by", column, "-o", tmp_path / "out")
    found = xr.open_zarr(tmp_path / "out/results.zarr", group="compare_groups")
    assert found.contrast.values.tolist() == ["patient - control"] and found.p_value.sel(metabolite="tNAA").notnull()
    assert "<h2>Groups" in (tmp_path / "out/report.html").read_text()


def test_labels_stay_as_typed_and_reserved_columns_are_renamed(study):
    (study / "own.csv").write_text(f"subject,file,time,code\n007,{rows()[1][1]},early,01\n1e3,{rows()[2][1]},late,02\n")
    with pytest.warns(mrsx.InputWarning, match="'time' is renamed"):
        ds = mrsx.open_cohort(study / "own.csv")
    assert [ds[n].values.tolist() for n in ("subject", "subject_time", "code")] == [
        ["007", "1e3"],
        ["early", "late"],
        ["01", "02"],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subject,path\na,b\n", "column file"),
        ("subject,file\na,x\na,y\n", "row 2 too"),
        ("subject,file,age\na,x,31,5\n", "more cells"),
    ],
)
def test_an_ambiguous_manifest_names_the_cause(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(mrsx.InputError, match=rf"m\.csv.*{message}"):
        mrsx.open_cohort(tmp_path / "m.csv")


@pytest.mark.parametrize(("cells", "message"), [(("31", "35-40"), "stays text"), (('"1,234"', "7"), "decimal comma")])
def test_a_doubtful_number_gets_a_warning(study, cells, message):
    (study / "doubt.csv").write_text(
        joined([["file", "age"], *zip([row[1] for row in rows()[1:]], cells, strict=True)])
    )
    with pytest.warns(mrsx.InputWarning, match=message):
        mrsx.open_cohort(study / "doubt.csv")


def test_a_stray_byte_does_not_garble_the_rest(study):
    (study / "stray.csv").write_bytes(b"Title \xe9\n" + MANIFESTS["clean.csv"])
    assert mrsx.open_cohort(study / "stray.csv").site.values.tolist() == ["Zürich", "Köln"]


def test_bids_sessions_share_a_participant_and_name_their_water(tmp_path):
    ds = voxels(2)
    for n, session in enumerate("ab"):
        stem = tmp_path / f"sub-1/ses-{session}/mrs/sub-1_ses-{session}"
        write_subject(stem.with_name(f"{stem.name}_svs.nii"), ds, n, EchoTime=None)
        for run in (0, 1):
            write_subject(stem.with_name(f"{stem.name}_run-{run}_mrsref.nii"), ds, run, "water")
        reference = f"bids::{stem.relative_to(tmp_path)}_run-{n}_mrsref.nii"
        stem.with_name(f"{stem.name}_svs.json").write_text(
            json.dumps({"ReferenceSignal": reference, "EchoTime": 0.035})
        )
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\n")
    with pytest.warns(mrsx.InputWarning, match="no row for sub-1"):
        opened = mrsx.open_cohort(tmp_path)
    assert opened.subject.values.tolist() == ["sub-1_ses-a", "sub-1_ses-b"] and set(opened.participant.values) == {
        "sub-1"
    }
    assert (opened.echo_time == 0.035).all()
    assert_same_values(opened, ds, ["fid", "water"])


def test_a_scanners_folder_pairs_its_references(data, real):
    assert_same_values(mrsx.open_cohort(data / "philips"), real("philips")[0], ["fid", "water"])
    assert_same_values(mrsx.open_cohort(data / "transients_7t"), real("transients_7t")[0], ["fid", "water", "ecc"])


def test_without_spec2nii_the_message_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "a.rda").write_bytes(b">>> Begin of header <<<")
    with pytest.raises(mrsx.InputError, match=r"a\.rda: spec2nii could not read"):
        mrsx.open_cohort(tmp_path / "a.rda")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(mrsx.InputError, match=r"mrsx\[vendor\]"):
        mrsx.open_cohort(tmp_path / "a.rda")


@pytest.mark.parametrize("remote", [False, True])
def test_a_store_comes_back_whole(tmp_path, remote):
    ds = mrsx.simulate_cohort(10, grid=(2, 1), transients=2, points=64)
    ds = ds.assign_coords(subject=[f"sub-{n + 1}" for n in range(10)])
    place = f"memory://{tmp_path.name}/a.zarr" if remote else tmp_path / "a.zarr"
    mrsx.save(ds, place)
    with no_computing():
        plain = xr.open_zarr(place)
    assert plain.fid.chunks[0] == (1,) * 10 and plain.attrs["mrsx_format_version"] == 1
    xr.testing.assert_equal(mrsx.open_cohort(place).compute(), ds.compute())
    mrsx.save(mrsx.open_cohort(place).isel(subject=[8, 9], voxel=[1]), tmp_path / "b.zarr")
    assert mrsx.open_cohort(tmp_path / "b.zarr").subject.values.tolist() == ["sub-9", "sub-10"]


def test_nothing_is_overwritten_unasked(tmp_path):
    mrsx.save(voxels(), place := tmp_path / "a.zarr")
    for ds, path, options, message in (
        (voxels(), place, {}, "exists"),
        (mrsx.open_cohort(place), place, {"overwrite": True}, "being read"),
        (voxels(), tmp_path, {"overwrite": True}, "not a Zarr store"),
    ):
        with pytest.raises(mrsx.InputError, match=message):
            mrsx.save(ds, path, **options)
    mrsx.save(voxels(2), place, overwrite=True)
    assert mrsx.open_cohort(place).sizes["subject"] == 2


@pytest.mark.parametrize(
    ("attrs", "message"), [({"mrsx_complete": False}, "incomplete"), ({"mrsx_format_version": 99}, "Upgrade")]
)
def test_a_half_written_or_newer_store_is_refused(tmp_path, attrs, message):
    mrsx.save(voxels(), tmp_path / "a.zarr")
    zarr.open_group(tmp_path / "a.zarr").attrs.update(attrs)
    with pytest.raises(mrsx.InputError, match=message):
        mrsx.open_cohort(tmp_path / "a.zarr")


def test_a_catalog_names_a_folder_its_basis_and_its_options(study, basis, tmp_path):
    shutil.copytree(study, tmp_path / "bids")
    mrsx.write_basis(basis, tmp_path / "own.BASIS")
    (catalog := tmp_path / "c.yaml").write_text(
        "sources:\n  mine:\n    driver: mrsx.open_cohort\n    args: {source: '{{ CATALOG_DIR }}/bids'}\n"
        "    metadata: {basis: own.BASIS, options: {reference: tNAA}}\n"
    )
    assert mrsx.basis_for(mrsx.open_catalog(catalog)["mine"]).attrs["source"].endswith("own.BASIS")
    cli("run", f"{catalog}:mine", "-o", tmp_path / "out")
    assert (xr.open_zarr(tmp_path / "out/results.zarr").ratio.sel(metabolite="tNAA") == 1).all()


@pytest.mark.parametrize(
    "text",
    [
        "sources: !!python/object/apply:os.mkdir ['{made}']",
        "sources: {{a: {{driver: os.mkdir, args: {{path: '{made}'}}}}}}",
        "a: &a [1, 1]\n"
        + "".join(f"{chr(98 + n)}: &{chr(98 + n)} [*{chr(97 + n)}, *{chr(97 + n)}]\n" for n in range(24)),
    ],
    ids=["tag", "driver", "aliases"],
)
def test_a_catalog_runs_no_code_and_does_not_swell(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text.format(made=tmp_path / "made"))
    with pytest.raises(mrsx.InputError, match="tag|driver|limit"):
        mrsx.open_catalog(tmp_path / "c.yaml")["a"]
    assert not (tmp_path / "made").exists()


def test_the_shipped_entries_open_lazily():
    with no_computing():
        cohorts = dict(mrsx.open_catalog(ROOT / "data_catalog.yaml"))
    assert set(cohorts) == {"demo", "bolan", "slotboom", "ratiney", "helms", "bolliger"}
    assert all(ds.fid.chunks and ds.attrs["description"] for ds in cohorts.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": ("time", "voxel")}, "ending in time"),
        ({"echo_time": 30}, "seconds"),
        ({"dwell": 0.5}, "seconds"),
        ({"fid": np.ones((2, 64))}, "real"),
    ],
)
def test_from_array_checks_what_it_is_given(options, message):
    usual = {"fid": np.ones((2, 64), complex), "dims": ("voxel", "time"), "dwell": 5e-4, "frequency": 123.2}
    with pytest.raises(mrsx.InputError, match=message):
        mrsx.from_array(**usual | options)
