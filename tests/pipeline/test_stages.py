"""A run does only the stages whose digest has changed, and ends as a fresh one would."""

import collections
import dataclasses
import inspect
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_output, cli, voxels, write_subject

import mrsx
from mrsx.fitting.options import FitOptions
from mrsx.pipeline import digests, execute, outputs, table
from mrsx.pipeline.option import Option
from mrsx.pipeline.stage import Section, Stage
from mrsx.pipeline.table import OPTIONS, STAGES, TABLE


@pytest.fixture(scope="module")
def cohort():
    return voxels(2, grid=(3, 2))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture
def done(monkeypatch):
    """How often each stage has been saved, whole or for a block."""
    counts, usual = collections.Counter(), outputs.Saved.save

    def save(saved, folder, place):
        usual(saved, folder, place)
        counts[place.rpartition("/")[2].partition(".")[0]] += 1

    monkeypatch.setattr(outputs.Saved, "save", save)
    return counts


def test_the_table_is_in_order_and_declares_each_option_once():
    for n, stage in enumerate(TABLE):
        assert {*stage.needs, *stage.follows} <= {earlier.name for earlier in TABLE[:n]}, stage.name
        assert set(stage.reads) <= set(OPTIONS)
    flags = [option.spelling for option in OPTIONS.values() if option.spelling]
    assert len(OPTIONS) == sum(len(stage.options) for stage in TABLE) and len(flags) == len(set(flags))


def test_a_run_has_every_option_of_its_functions_with_the_same_default():
    defaults = {field.name: field.default for field in dataclasses.fields(FitOptions)}
    for function in (mrsx.open_cohort, mrsx.preprocess, mrsx.quantify, mrsx.quality_mask):
        arguments = inspect.signature(function).parameters.values()
        defaults |= {each.name: each.default for each in arguments if each.kind is each.KEYWORD_ONLY}
    del defaults["crop"]
    assert {name: OPTIONS[name].default for name in defaults} == {
        n: None if d == () else d for n, d in defaults.items()
    }


def test_only_what_has_changed_is_done_again(cohort, tmp_path, done):
    def stages_of(source=cohort, **options):
        done.clear()
        mrsx.run(source, tmp_path / "out", **options)
        return set(done)

    across = {"subset_average": 1, "region": "all"}
    assert {"preprocess", "fit", "concentrations", "quality"} <= stages_of()
    assert stages_of() == set()
    assert stages_of(residual_bootstrap=4, **across) == {
        "residual_bootstrap",
        "error_budget",
        "spectra",
        "subset_average",
    }
    asked = {"residual_bootstrap": 4, "model_error": True, **across}
    assert stages_of(**asked) == {"model_error", "error_budget"}
    for options, message in (
        (asked | {"min_snr": 30}, r"other options \(min_snr\)"),
        (asked | {"residual_bootstrap": 5}, r"other options \(residual_bootstrap\)"),
        (asked | {"model_error": False}, r"does not ask for \(model_error\)"),
        (asked | {"subset_average": 2}, "other analyses across subjects"),
    ):
        with pytest.raises(mrsx.InputError, match=message):
            stages_of(**options)
    asked |= {"min_snr": 30, "overwrite": True}
    assert stages_of(**asked) == {"quality", "scan_maps"}
    asked |= {"water_concentration": 30000}
    assert stages_of(**asked) == {"concentrations", "subset_average"}
    mrsx.run(cohort, tmp_path / "fresh", **asked)
    assert_same_output(tmp_path / "out", tmp_path / "fresh")
    assert stages_of(cohort.isel(subject=[1]), min_snr=30, water_concentration=30000, overwrite=True) == set()
    assert [path.name for path in tmp_path.glob("out/maps/*")] == ["sub-02"]
    assert not list(tmp_path.glob("out/maps/*/*bootstrap*")) and not list(tmp_path.glob("out/results.zarr/subset*"))
    assert stages_of(cohort.isel(subject=[1]), min_snr=30, water_concentration=30000, residual_bootstrap=4) == {
        "error_budget"
    }


def test_a_kill_after_any_stage_or_block_loses_none_of_them(cohort, tmp_path, done, monkeypatch):
    def save_and_die(saved, folder, place):
        counted(saved, folder, place)
        raise KeyboardInterrupt

    scan, counted = cohort.isel(subject=[0], voxel=[0, 1]), outputs.Saved.save
    mrsx.run(scan, tmp_path / "one block", residual_bootstrap=4)
    monkeypatch.setattr(execute, "BLOCK_SECONDS", 1e-9)
    done.clear()
    mrsx.run(scan, tmp_path / "unbroken", residual_bootstrap=4)
    unbroken = done.copy()
    done.clear()
    monkeypatch.setattr(outputs.Saved, "save", save_and_die)
    for _ in range(unbroken.total()):
        with pytest.raises(KeyboardInterrupt):
            mrsx.run(scan, tmp_path / "broken", residual_bootstrap=4)
    assert mrsx.run(scan, tmp_path / "broken", residual_bootstrap=4).reused == ("sub-01",)
    assert done == unbroken and unbroken["fit"] == 3
    assert_same_output(tmp_path / "broken", tmp_path / "one block")
    assert not list(tmp_path.glob("broken/.mrsx/scans/*/work"))


def test_a_new_method_is_one_row_of_the_table(cohort, tmp_path, monkeypatch):
    """One that leaves voxels out, changes the signals, and has a column, a table, a file and a part of the page."""
    stage = Stage(
        name="doubling",
        title="Doubling",
        over="signals",
        run=lambda scan: xr.Dataset({"is_first": scan.signals["i"].variable == scan.options["row"]}),
        options=(Option("row", int, None, "Fit only this row."),),
        wanted=lambda options: options["row"] is not None,
        keeps=lambda result: result["is_first"],
        changes=lambda scan, signals: signals.assign(fid=2 * signals["fid"]),
        columns={"is_first": "is_first"},
        tables=lambda scan: {"rows.csv": pd.DataFrame({"subject": [scan.label]})},
        write=lambda scan, folder: (folder / f"{scan.name}.txt").write_text("written"),
        sections=lambda scan: [Section("<b>Doubled</b>", table=pd.DataFrame({"factor": [2.0]}))],
        methods=lambda _: "Signals were doubled.",
    )
    plain = mrsx.run(cohort, tmp_path / "plain").open().compute()
    rows = dict(STAGES, preprocess=dataclasses.replace(STAGES["preprocess"], needs=("doubling",)))
    for name, row in {"open": rows.pop("open"), "doubling": stage, **rows}.items():
        monkeypatch.delitem(STAGES, name, raising=False)
        monkeypatch.setitem(STAGES, name, row)
    monkeypatch.setitem(OPTIONS, "row", stage.options[0])
    caches = (table.upstream, table.visible_options, digests._needed)
    try:
        for cached in caches:
            cached.cache_clear()
        fit = mrsx.run(cohort, tmp_path / "out", row=1).open().compute()
    finally:
        order = [row.name for row in TABLE]
        monkeypatch.undo()
        for name in order:
            STAGES[name] = STAGES.pop(name)
        for cached in caches:
            cached.cache_clear()
    results = pd.read_csv(tmp_path / "out/results.csv")
    assert len(results) == 12 and (results.tNAA.notna() == (results.i == 1)).all() and results.is_first.sum() == 4
    xr.testing.assert_allclose(fit.amplitude, 2 * plain.amplitude.where(plain.i == 1), rtol=1e-3, atol=1e-6)
    assert pd.read_csv(tmp_path / "out/rows.csv").subject.tolist() == ["sub-01", "sub-02"]
    assert (tmp_path / "out/sub-02.txt").read_text() == "written"
    assert "&lt;b&gt;Doubled" in (tmp_path / "out/report/sub-01.html").read_text()
    assert "Signals were doubled." in (tmp_path / "out/report.html").read_text()


def test_scans_with_other_metabolites_keep_their_values_under_the_right_names(cohort, basis, tmp_path):
    bases = [basis.drop_sel(metabolite="Asp"), basis.drop_sel(metabolite="Tau").isel(metabolite=slice(None, None, -1))]
    stored = mrsx.run(cohort, tmp_path, basis=bases).open()
    results = pd.read_csv(tmp_path / "results.csv")
    for n, (own, lacking) in enumerate(zip(bases, ("Asp", "Tau"), strict=True)):
        alone = cohort.isel(subject=[n]).mrsx.preprocess().mrsx.fit(own)
        np.testing.assert_array_equal(stored.amplitude[n].sel(metabolite=alone.metabolite), alone.amplitude[0])
        np.testing.assert_allclose(results.Glu[6 * n : 6 * n + 6], alone.amplitude.sel(metabolite="Glu")[0], rtol=1e-6)
        assert stored.amplitude[n].sel(metabolite=lacking).isnull().all()


def test_a_dry_run_lists_the_pairing_and_the_stages_and_writes_nothing(cohort, tmp_path):
    scan, water = write_subject(tmp_path / "a.nii", cohort), write_subject(tmp_path / "w.nii", cohort, name="water")
    words = ["run", scan, "--water", water, "-o", tmp_path / "out"]
    said = " ".join(cli(*words, "--dry-run").split())
    assert f"water: {water}" in said and "fit 1 to do, 0 reused" in said and not (tmp_path / "out").exists()
    assert "Reusing nothing" in cli(*words)
    said = " ".join(cli(*words, "--min-snr", 9, "--dry-run").split())
    assert "fit 0 to do, 1 reused" in said and "quality 1 to do" in said and "needs --overwrite" in said
    shutil.rmtree(tmp_path / "out/maps")
    said = cli(*words, "--min-snr", 9, "--overwrite")
    assert "fit, concentrations of 1 scan. To do: quality, scan_maps of 1 scan." in said
    assert (tmp_path / "out/maps/a/tNAA.nii.gz").exists()


def test_a_folder_from_before_there_were_stages_is_refused_with_the_reason(cohort, tmp_path):
    for name in (".mrsx/parts/old.zip", ".mrsx/settings.json", "maps/old/tNAA.nii.gz", "report/old.html"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("{}")
    with pytest.raises(mrsx.InputError, match=r"an earlier version of mrsx.*--overwrite"):
        mrsx.run(cohort, tmp_path)
    assert (tmp_path / "maps/old/tNAA.nii.gz").exists()
    mrsx.run(cohort.isel(subject=[0]), tmp_path, overwrite=True)
    assert not list(tmp_path.rglob("old*"))
