import errno
import shutil

import dask
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from helpers import (
    assert_same_output,
    assert_same_values,
    cli,
    no_computing,
    voxels,
    with_fid,
    write_mrs,
    write_subject,
)

import mrsx
from benchmarks.simulated import line
from mrsx.pipeline import execute, publish, signals
from mrsx.pipeline.folder import output_folder
from mrsx.pipeline.lock import claimed
from mrsx.study import join


def test_the_store_the_table_and_the_maps_hold_what_the_functions_give(files, basis, tmp_path):
    said = cli("run", *files[:2], "--bootstrap", 10, "--er-arsos", "--model-error", "--seed", 3, "-o", tmp_path)
    assert "alignment of transients" in said and "2 fitted" in said
    ds = mrsx.open_cohort(files[:2]).compute().mrsx.preprocess()
    fit, drawn = ds.mrsx.fit(basis), ds.mrsx.bootstrap(basis, n_resamples=10, seed=3)
    assert_same_values(fit, xr.open_zarr(tmp_path / "results.zarr"))
    assert_same_values(drawn, xr.open_zarr(tmp_path / "results.zarr", group="bootstrap"))
    table = pd.read_csv(tmp_path / "results.csv")
    assert list(table)[:10] == ["subject", "i", "j", "k", "status", "snr", "fwhm", "tNAA", "tNAA_crlb", "tNAA_ratio"]
    np.testing.assert_allclose(table.tNAA_bootstrap_se, drawn.se.sel(metabolite="tNAA").values.ravel(), rtol=1e-6)
    image = nib.load(tmp_path / "maps/s1/Glx_ratio.nii.gz")
    np.testing.assert_allclose(image.get_fdata().ravel(), fit.ratio.sel(metabolite="Glx")[1], rtol=1e-6)
    np.testing.assert_allclose(image.affine, ds.affine[1])
    summary = pd.read_csv(tmp_path / "summary.csv").set_index(["subject", "metabolite"])
    assert summary["mean"]["s1", "Glx"] == pytest.approx(image.get_fdata().mean())


@pytest.mark.parametrize("name", ["bolan", "slotboom", "helms", "bolliger"])
def test_catalog_entries_run(name, tmp_path):
    outcome = mrsx.run(name, tmp_path, **{"bootstrap": 20} if name == "bolan" else {})
    assert not outcome.failed and outcome.open().amplitude.notnull().all()


def test_scans_that_differ_share_one_store(tmp_path):
    paths = [
        write_subject(tmp_path / f"{n}.nii", voxels(grid=grid, transients=count))
        for n, (grid, count) in enumerate([((2, 1), 8), ((2, 2), 1), ((1, 1), 12)])
    ]
    outcome = mrsx.run(paths, tmp_path / "out", bootstrap=5, subset_average=True, region="all")
    assert outcome.open().status.values.tolist() == [[1, 1, 0, 0], [1] * 4, [1, 0, 0, 0]] and not outcome.failed
    assert outcome.open("bootstrap").se[:, 0, 0].notnull().values.tolist() == [True, False, True]
    assert outcome.open("subset_average").n_subjects == 3 and len(pd.read_csv(tmp_path / "out/results.csv")) == 7


@pytest.mark.parametrize("shared", [False, True])
def test_a_large_scan_gives_the_same_results_and_is_never_held_whole(tmp_path, monkeypatch, shared):
    def note(key, result, graph, state, worker):
        held.append(sum(getattr(value, "nbytes", 0) for value in state["cache"].values()))

    ds, held = voxels(grid=(5, 4), transients=32, drift=3), []
    path, options = (
        write_subject(tmp_path / "a.nii", ds),
        {"bootstrap": 4, "er_arsos": not shared, "shared_drift": shared},
    )
    mrsx.run(path, tmp_path / "whole", **options)
    for module in (join, signals):
        monkeypatch.setattr(module, "CHUNK_BYTES", 300_000)
    monkeypatch.setattr(execute, "BLOCK_BYTES", 600_000)
    with dask.config.set(scheduler="sync"), Callback(posttask=note):
        mrsx.run(path, tmp_path / "chunked", **options)
    assert_same_output(tmp_path / "whole", tmp_path / "chunked")
    assert max(held) < ds.fid.nbytes / 2


def test_a_second_run_fits_only_what_is_new(files, tmp_path):
    mrsx.run(files[:2], tmp_path / "grown")
    assert mrsx.run(files[:2], tmp_path / "grown").fitted == ()
    outcome = mrsx.run(files[:3], tmp_path / "grown")
    assert (outcome.fitted, outcome.reused) == (("s2",), ("s0", "s1"))
    mrsx.run(files[:3], tmp_path / "fresh")
    assert_same_output(tmp_path / "grown", tmp_path / "fresh")
    for part in tmp_path.glob("grown/.mrsx/scans/s1/*.zip"):
        part.write_bytes(b"cut short")
    shutil.rmtree(tmp_path / "grown/results.zarr")
    assert mrsx.run(files[:3], tmp_path / "grown").fitted == ("s1",)
    assert_same_output(tmp_path / "grown", tmp_path / "fresh")


def test_changes_are_noticed_and_never_mixed_in(files, tmp_path):
    own, out = [shutil.copy(path, tmp_path) for path in files[:2]], tmp_path / "out"
    before = mrsx.run(own, out).open().compute()
    for source, options, message in (
        (own, {"stiffness": 0.5}, r"other options \(stiffness"),
        (own[:1], {}, "not in this input"),
    ):
        with pytest.raises(mrsx.InputError, match=message):
            mrsx.run(source, out, **options)
    shutil.copy(files[3], own[1])
    with pytest.raises(mrsx.InputError, match=r"has changed.*s1"):
        mrsx.run(own, out)
    assert_same_values(before, xr.open_zarr(out / "results.zarr"))
    assert mrsx.run(own, out, overwrite=True).fitted == ("s1",)
    assert mrsx.run(own, out, overwrite=True, stiffness=0.5).fitted == ("s0", "s1")


def test_other_peoples_files_and_other_runs_are_respected(files, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert "--overwrite" in cli("run", files[0], "-o", tmp_path, status=1)
    assert (tmp_path / "results.csv").read_text() == "mine"
    with claimed(output_folder(tmp_path / "busy")):
        assert "another run is writing" in cli("run", files[0], "-o", tmp_path / "busy", status=1)


def test_bad_scans_are_named_and_the_rest_finish(files, tmp_path):
    (tmp_path / "cut.nii.gz").write_bytes(files[0].read_bytes()[:5000])
    mirrored = write_subject(tmp_path / "mirrored.nii", with_fid(voxels(), voxels().fid.conj()))
    sodium = write_mrs(tmp_path / "sodium.nii", line(2.0), ResonantNucleus=["23Na"])
    said = cli(
        "run",
        tmp_path / "cut.nii.gz",
        files[1],
        mirrored,
        sodium,
        tmp_path / "lost.nii",
        "-o",
        tmp_path / "out",
        status=3,
    )
    for text in (said, (tmp_path / "out/report.html").read_text()):
        assert all(word in text for word in ("truncated", "--conjugate", "23NA", "no such file"))
    stored = xr.open_zarr(tmp_path / "out/results.zarr")
    assert stored.subject.values.tolist() == ["s1"]
    assert str(tmp_path) not in str(stored.attrs) + (tmp_path / "out/report.html").read_text()
    cli("run", mirrored, "--conjugate", "-o", tmp_path / "mended")


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(errno.ENOSPC, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_and_ctrl_c_lose_no_finished_work(files, tmp_path, monkeypatch, fault, status):
    def write_part(folder, place, *args):
        if "/s0/" not in place:
            raise fault
        usual(folder, place, *args)

    usual = publish.write_part
    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(publish, "write_part", write_part)
        assert "inished scans are kept" in cli("run", *files[:3], "-o", tmp_path, status=status)
    assert not (tmp_path / "results.zarr").exists()
    assert mrsx.run(files[:3], tmp_path).reused[:2] == ("s0", "s1")  # s1 was fitted, though not published


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--bootstrap", 100], "--residual-bootstrap"),
        (["--tissue-bootstrap"], "--tissue"),
        (["--group-by", "sex"], "no column"),
        (["--basis", "none.basis"], "no such file"),
        (["--echo-time", 30], "seconds"),
        (["--reference", "Xyz"], "the basis has no Xyz"),
        (["--workers", 0], "at least 1"),
    ],
)
def test_a_request_that_cannot_be_met_gets_a_message(tmp_path, words, message):
    assert message in cli("run", write_subject(tmp_path / "a.nii", voxels()), "-o", tmp_path / "out", *words, status=1)


def test_labels_stay_text_in_tables_pages_and_paths(tmp_path):
    labels = ["=1+1", "../../up", "</script><b>x", "007", 'a,"b"', "banana"]
    ds = voxels(6).assign_coords(subject=labels, group=("subject", ["@SUM(1)", "<i>$x^$"] * 3))
    outcome = mrsx.run(ds, tmp_path / "a/out", group_by="group")
    assert outcome.open().subject.values.tolist() == labels and not outcome.failed
    assert pd.read_csv(tmp_path / "a/out/results.csv", dtype=str).subject.tolist() == ["'=1+1", *labels[1:]]
    assert "'@SUM(1)" in set(pd.read_csv(tmp_path / "a/out/summary.csv").group)
    assert len(list(tmp_path.glob("a/out/maps/*"))) == 6 and len(list(tmp_path.glob("*"))) == 1
    assert not any(tag in page.read_text() for page in tmp_path.rglob("*.html") for tag in ("<b>x", "<i>$"))


def test_scans_with_and_without_water_or_tissue_never_share_a_unit(tmp_path):
    ds = mrsx.simulate_cohort(6, grid=(5, 4), transients=1).compute()
    ds["water"][0] = np.nan
    for name in ("gm", "wm", "csf"):
        ds[name][1] = np.nan
    with pytest.warns(mrsx.InputWarning) as caught:
        outcome = mrsx.run(ds, tmp_path, tissue_bootstrap=5, subset_average=2, region="all")
    assert any(str(note.message).startswith("sub-01: no concentrations") for note in caught)
    found, fit = outcome.open("tissue_regression").compute(), outcome.open().compute()
    assert found.concentration_pure.notnull().any(["tissue", "metabolite"]).values.tolist() == [0, 0, 1, 1, 1, 1]
    for name, quantity in (("pure", "amplitude"), ("concentration_pure", "concentration")):
        with pytest.warns(mrsx.InputWarning):
            np.testing.assert_allclose(found[name], fit.mrsx.tissue_regression(quantity=quantity).pure)
    assert "Subsets of 2 of 5 participants" in (tmp_path / "report.html").read_text()


def test_scans_in_different_places_are_refused_before_any_is_fitted(tmp_path):
    ds = mrsx.simulate_cohort(4, grid=(2, 2), transients=1)
    ds = ds.assign_coords(affine=ds.affine + xr.DataArray(np.arange(4), dims="subject"))
    with no_computing(), pytest.raises(mrsx.InputError, match=r"sub-02: the geometry.*--region"):
        mrsx.run(ds, tmp_path / "out", group_by="group")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("other", [{"points": 2048}, {"dwell": 4e-4}])
def test_scans_on_different_axes_are_fitted_but_not_averaged(tmp_path, other):
    files = [tmp_path / f"{n}.nii" for n in range(3)]
    for path, options in zip(files, ({}, other, {}), strict=True):
        voxels(water=False, **options).mrsx.write_nifti_mrs(path)
    assert "--crop" in cli("run", *files, "--subset-average", "-o", tmp_path / "out", status=3)
    assert xr.open_zarr(tmp_path / "out/results.zarr").status.values.ravel().tolist() == [1, 1, 1]


def test_a_scan_with_no_good_voxel_is_named(tmp_path):
    scan = write_subject(tmp_path / "a.nii", voxels())
    assert "a: no voxel passes the quality limits" in cli("run", scan, "--min-snr", 1000, "-o", tmp_path / "out")


def test_why_a_voxel_fails_is_in_the_store_the_table_and_the_report(tmp_path):
    ds = mrsx.simulate_cohort(1, grid=(3, 1), transients=1, water=False).compute()
    ds.fid[0, 1] = 0
    ds.fid[0, 2] = np.nan
    cli("run", write_subject(tmp_path / "a.nii", ds), "--no-ratio-priors", "--max-unexplained", 0.25, "-o", tmp_path)
    reasons = ["", "empty signal", "signal not finite"]
    assert mrsx.read_results(tmp_path / "results.zarr").reason.values[0].tolist() == reasons
    assert pd.read_csv(tmp_path / "results.csv").reason.fillna("").tolist() == reasons
    report = (tmp_path / "report.html").read_text()
    assert "empty signal (1); signal not finite (1)" in report
    assert "25% of all fitted signals" in report and "no prior on the amplitude" in report
