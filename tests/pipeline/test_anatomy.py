import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import cli
from nibabel.affines import apply_affine, from_matvec
from playwright.sync_api import sync_playwright

import mrsx
from mrsx.anatomy import libraries
from mrsx.errors import InputError
from mrsx.simulate.heads import simulate_heads
from mrsx.simulate.phantom import FOCUS
from mrsx.study.simulated import write_heads

SIGNALS = ["NAA", "Cr", "GPC"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A control and a patient stored LAS, then two more who lie obliquely."""
    options = {"grid": (7, 5, 2), "voxel_size": 12, "subject_scatter": 0, "metabolites": SIGNALS, "water": False}
    ds = simulate_heads(4, orientation=["las", "oblique"], effect={"NAA": -0.5}, **options)
    manifest = write_heads(ds, tmp_path_factory.mktemp("heads"), spacing=3)
    mrsx.write_basis(mrsx.basis_for(ds, metabolites=SIGNALS), manifest.with_name("three.basis"))
    return manifest


def run(manifest, out, **options):
    return mrsx.run(manifest, out, basis=manifest.with_name("three.basis"), preprocess=False, **options)


@pytest.fixture(scope="module")
def done(study, tmp_path_factory):
    return run(study, tmp_path_factory.mktemp("out"), space="mni")


def first_rows(study, name, count=1, without=()):
    pd.read_csv(study).head(count).drop(columns=list(without)).to_csv(study.with_name(name), index=False)
    return study.with_name(name)


def test_the_lesion_is_on_the_left_in_the_maps_and_in_the_regions(done):
    images = [nib.load(done.output / f"maps/sub-0{n}/mni/tNAA_ratio.nii.gz") for n in (1, 2, 3, 4)]
    loss = np.tensordot([1, -1, 1, -1], [image.get_fdata() for image in images], 1)
    centre = apply_affine(images[0].affine, np.argwhere(loss > 0.7 * np.nanmax(loss)).mean(axis=0))
    assert np.linalg.norm(centre - FOCUS) < 5 and images[0].header["sform_code"] == 4
    table = pd.read_csv(done.output / "regions.csv")
    assert list(table)[:8] == ["subject", "region", "metabolite", "quantity", "value", "se", "n_voxels", "coverage"]
    naa = table[table.metabolite == "tNAA"].pivot(index="subject", columns="region_name", values="value")
    np.testing.assert_allclose(naa["Left-Focus"] / naa["Right-Focus"], [1, 0.5, 1, 0.5], atol=0.1)


def test_the_same_run_again_reuses_all_and_its_settings_repeat_it(study, done, tmp_path):
    assert not run(study, done.output, space="mni").fitted
    again = mrsx.run(config=done.output / "settings.yaml", output=tmp_path).output
    for name in ("results.csv", "regions.csv"):
        assert (again / name).read_bytes() == (done.output / name).read_bytes()


def test_the_store_goes_to_the_template_as_the_maps_did(done):
    tree = xr.open_datatree(done.output / "results.zarr", engine="zarr")
    moved = done.open().mrsx.to_template().sel(metabolite="tNAA").mrsx.to_grid()[["ratio", "ratio_crlb"]].compute()
    for name in ("ratio", "ratio_crlb"):
        written = nib.load(done.output / f"maps/sub-02/mni/tNAA_{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(moved[name][1], written, rtol=1e-5)
    np.testing.assert_array_equal(tree["template"]["n_subjects"], moved.ratio.count("subject"))
    np.testing.assert_allclose(tree["template"]["mean"][..., 0], moved.ratio.mean("subject"), rtol=1e-5)


def test_the_library_finds_the_files_of_the_manifest(study, done):
    ds = mrsx.open_cohort(first_rows(study, "two.csv", 2))
    fit = ds.mrsx.fit(mrsx.read_basis(study.with_name("three.basis"))).compute()
    np.testing.assert_allclose(fit.mrsx.region_values().value, done.open("regions").value[:2], rtol=1e-4)
    own, common = fit.mrsx.region_values(), fit.mrsx.region_values(study.with_name("atlas_mni.nii.gz"), space="mni")
    np.testing.assert_allclose(
        *(each.value.sel(region=[3, 4, 7, 8], metabolite="tNAA") for each in (own, common)), rtol=0.05
    )
    by_name, by_label = (ds.mrsx.region_average(region).compute() for region in ("left-focus + Right-Focus", [7, 8]))
    assert by_name.fid.equals(by_label.fid) and (by_name.n_voxels > 2).all()
    with pytest.raises(InputError, match="It has Left-Thalamus"):
        ds.mrsx.region_average("left thalamus")


@pytest.mark.parametrize("options", [{"region": "Right-White-Matter"}, {"space": "mni", "spacing": 24}], ids=str)
def test_subsets_are_averaged_in_a_region_or_in_the_template(study, done, tmp_path, options):
    without = ["t1", "transform"] if "region" in options else ["t1", "atlas"]
    outcome = run(first_rows(study, "three.csv", 3, without), tmp_path, subset_average=True, **options)
    found = outcome.open("subset_average").sel(metabolite="tCho").compute()
    assert (found.sizes["voxel"] == 1) == ("region" in options) and found.n_subjects.max() == 3
    white = done.open("regions").value.sel(region=4, metabolite="tCho").values.mean()
    if "region" in options:  # its voxels hold grey matter too, which is not unmixed here
        fit = done.open().compute()
        white = fit.ratio.sel(metabolite="tCho").where(fit.wm >= 0.6).mean().item()
    assert found.ratio.where(found.n_subjects == 3).max().item() == pytest.approx(white, rel=0.08)


def test_bad_anatomy_is_named_and_the_rest_finish(study, tmp_path):
    table, folder = pd.read_csv(study), study.parent
    scan = nib.load(folder / table.file[0])
    scan.set_qform(from_matvec(np.eye(3), [0, 0, -160]) @ scan.affine)
    nib.save(scan, folder / "elsewhere.nii.gz")
    atlas = nib.load(folder / "atlas_mni.nii.gz")
    atlas.set_qform(atlas.affine, "mni")
    nib.save(atlas, folder / "marked.nii.gz")
    table.loc[0, "file"], table.loc[1, "atlas"], table.loc[2, "t1"] = "elsewhere.nii.gz", "marked.nii.gz", "lost.nii"
    table.drop(columns="tissue").assign(tissue=["", *table.tissue[1:]]).to_csv(folder / "bad.csv", index=False)
    with pytest.warns(mrsx.InputWarning) as caught:
        outcome = run(folder / "bad.csv", tmp_path, space="mni")
    notes = "\n".join(str(warning.message) for warning in caught)
    assert all(text in notes for text in ("t1.nii.gz: only 0% of", "marked.nii.gz: it lies in a template", "lost.nii"))
    assert len(outcome.fitted) == 4 and not outcome.failed
    assert {path.parent.name for path in tmp_path.glob("maps/*/mni")} == {"sub-02", "sub-04"}
    assert "sub-02" not in set(pd.read_csv(tmp_path / "regions.csv").subject)
    assert "no anatomy" in (tmp_path / "report.html").read_text()


def test_a_t1_image_in_a_templates_space_is_warned_of(study, tmp_path):
    t1 = nib.load(study.parent / "sub-01/t1.nii.gz")
    t1.set_qform(t1.affine, "mni")
    nib.save(t1, tmp_path / "normalised.nii.gz")
    with pytest.warns(mrsx.InputWarning, match="normalised.nii.gz: it seems to lie in a template's space"):
        mrsx.open_cohort(first_rows(study, "one.csv")).mrsx.add_anatomy(tmp_path / "normalised.nii.gz")


def test_without_the_extra_the_message_says_what_to_install(study, tmp_path, monkeypatch):
    monkeypatch.setattr(libraries, "is_installed", lambda: False)
    files = study.parent / "sub-01"
    words = ["run", files / "mrsi.nii.gz", "--t1", files / "t1.nii.gz", "--space", "mni", "-o", tmp_path / "refused"]
    assert "mrsx[anatomy]" in cli(*words, status=1)
    outcome = run(first_rows(study, "one.csv"), tmp_path / "out", space="mni")
    assert not outcome.failed and (tmp_path / "out/maps/sub-01/mni/tNAA_ratio.nii.gz").exists()


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")
def test_a_click_on_the_left_of_the_picture_shows_a_voxel_on_the_left_of_the_head(done):
    fit = done.open().compute()
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        for event in ("console", "pageerror"):
            page.on(event, lambda what: trouble.append(str(what)))
        for n in (1, 3):
            page.goto((done.output / f"report/sub-0{n + 1}.html").as_uri())
            assert page.locator("#maps .left").first.inner_text() == "L"
            assert page.locator("#maps img").first.evaluate("image => image.naturalWidth") > 100
            canvas, places = page.locator("#maps canvas").first, []
            for x, y in ((0.36, 0.5), (0.64, 0.5), (0.5, 0.42), (0.5, 0.58)):
                canvas.click(
                    position={"x": x * canvas.bounding_box()["width"], "y": y * canvas.bounding_box()["height"]}
                )
                indices = page.inner_text("#chosen").partition("(")[2].partition(")")[0].split(",")
                places.append(apply_affine(fit.affine.values[n], np.array(indices, int)))
            assert places[0][0] < places[1][0] - 20 and places[2][1] > places[3][1] + 10
            assert page.get_by_alt_text("The scan on its T1 image").is_visible()
        page.goto((done.output / "report.html").as_uri())
        assert page.get_by_alt_text("The cohort in MNI152").is_visible() and trouble == []
