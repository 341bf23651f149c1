"""One set of defaults on all the public scans, with and without what `run` does around the fit."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import cli, with_fid
from hypothesis import given, settings
from hypothesis import strategies as st

import mrsx
from benchmarks import disturbances, scans


@pytest.fixture(params=["fit", "run"])
def fitted(request, real, tmp_path):
    def fit(name, **scaling):
        if request.param == "run":
            return mrsx.run(output=tmp_path, basis=scans.BASES[name], **scans.FILES[name], **scaling).open().compute()
        ds, basis = real(name)
        return ds.mrsx.quantify(ds.mrsx.fit(basis), **scaling) if scaling else ds.mrsx.fit(basis)

    return fit


def test_mrsi_agrees_with_lcmodel(fitted):
    fit = fitted("mrsi_3t")
    assert (fit.status == 1).all()
    assert (scans.mrsi_differences(fit) <= [3, 3, 8, 8]).all()


def test_single_voxel_agrees_with_lcmodel(fitted):
    assert (scans.single_differences("svs_3t", fitted("svs_3t"))[["tNAA", "tCho"]].abs() <= 8).all()


def test_philips_agrees_with_lcmodel(fitted):
    assert (scans.single_differences("philips", fitted("philips"))[["tNAA", "tCho"]].abs() <= 8).all()


def test_challenge_agrees_with_the_truth(fitted):
    ratios, millimolar = scans.challenge_errors(fitted("challenge", **scans.CHALLENGE_SCALING))
    assert ratios.mean() <= 4.3 and (millimolar <= 4).all()


@pytest.mark.parametrize("name", ["mrsi_3t", "svs_3t", "philips", "challenge"])
def test_scale_phase_and_shift_leave_the_ratios(real, name):
    ds, basis = real(name)
    ds = ds.isel(subject=[0], voxel=slice(0, None, 9))
    before = ds.mrsx.fit(basis)
    shifts = [np.exp(2j * np.pi * ppm * ds.frequency.item() * ds.time.values) for ppm in (-0.3, 0.17, 0.3)]
    for factor in (2.0**-30, 2.0**30, np.exp(2.5j), -1j, *shifts):
        after = with_fid(ds, ds.fid.values * factor).mrsx.fit(basis)
        np.testing.assert_allclose(*(f.ratio.sel(metabolite=scans.COMPARED) for f in (after, before)), rtol=0.03)
        if np.isrealobj(factor):
            np.testing.assert_array_equal(after.iterations, before.iterations)


def test_siemens_files_need_no_options_and_ethanol_is_no_brain(data, tmp_path):
    names = (*scans.SIEMENS, "ethanol.dcm")
    fits = {name: mrsx.run(data / "siemens" / name, tmp_path / name).open().compute() for name in names}
    for name in scans.SIEMENS:
        assert fits[name].quality.all(), name
        assert (scans.single_differences(name, fits[name])[["tNAA", "tCho"]].abs() < 10).all(), name
    np.testing.assert_allclose(*(scans.compared(fits[name]) for name in names[:2]), rtol=0.02)
    table = pd.read_csv(tmp_path / "ethanol.dcm/results.csv")
    assert not table.quality.any() and table.reason.str.contains("the model does not describe the spectrum").all()


def test_a_real_cohort_scatters_no_more_than_with_lcmodel(data):
    table = scans.three_sites()
    ours, theirs = table.loc["CV"], table.loc["LCModel's CV"]
    assert (ours < 1.15 * theirs).all() and ours.mean() < theirs.mean()
    assert (table.loc["distance"] < [4, 8, 10, 10]).all()


@pytest.mark.parametrize("name", scans.COMPARED)
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_halved_or_doubled_metabolite_comes_back_so(data, name, factor):
    assert [disturbances.recovery(site, name, factor) for site in scans.SITES] == pytest.approx([1] * 3, abs=0.06)


@pytest.mark.parametrize("name", scans.REAL)
@pytest.mark.parametrize("kind", ["shifted", "rephased", "32 points cut", "water added", "zero-filled"])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_what_does_not_change_the_brain_does_not_change_its_ratios(data, name, kind, seed):
    moved = disturbances.movement(name, kind, seed, preprocessed=kind == "water added")
    # One voxel in each of these holds so little Ins that 5% of it is a fraction of its bound.
    allowed = 1 if name in ("challenge", "mrsi_3d") else 0
    assert (moved[["tNAA", "tCho", "Glx"]] < [2, 2, 5]).all(axis=None) and (moved["Ins"] >= 5).sum() <= allowed


@pytest.mark.parametrize("name", ["svs_3t", "brain_3t.IMA", "transients_7t", "GE"])
@pytest.mark.parametrize("kind", ["spikes", "bad first point"])
def test_a_few_wild_points_are_mended(data, name, kind):
    assert (disturbances.movement(name, kind) < [2, 2, 5, 5]).all(axis=None)


def test_choline_does_not_depend_on_whether_the_window_holds_the_macromolecules(real):
    ds, basis = real("mrsi_3t")
    whole, narrow = (scans.compared(ds.mrsx.fit(basis, window=(low, 4.0))) for low in (0.2, 1.8))
    assert (narrow / whole)["tCho"].median() == pytest.approx(1, abs=0.03)


def test_maps_lie_on_the_anatomy_and_show_its_contrast(data, tmp_path):
    folder = data / "mrsi_3t"
    cli(
        "run",
        folder / "mrsi.nii.gz",
        "--basis",
        scans.BASES["mrsi_3t"],
        "--mask",
        folder / "mask.nii.gz",
        "-o",
        tmp_path,
    )
    labels = nib.load(folder / "segmentation.nii.gz")
    points = {n: nib.affines.apply_affine(labels.affine, np.argwhere(np.asarray(labels.dataobj) == n)) for n in (2, 3)}
    for name, least in (("tNAA", -0.7), ("tCho", -0.7), ("Glx", 0.4)):
        image = nib.load(tmp_path / f"maps/mrsi/{name}_ratio.nii.gz")
        edges, values = [np.arange(n + 1) - 0.5 for n in image.shape], image.get_fdata()
        inverse, inside = np.linalg.inv(image.affine), np.isfinite(values)
        gm, wm = (np.histogramdd(nib.affines.apply_affine(inverse, points[n]), edges)[0][inside] for n in (2, 3))
        assert inside.sum() == 64 and np.corrcoef(gm / (gm + wm), values[inside])[0, 1] / least > 1


def test_raw_transients_go_to_concentrations_and_a_full_error_budget(data, tmp_path):
    files = scans.FILES["transients_7t"]
    said = cli(
        "run", files["source"], "--water", files["water"], "--sequence", "steam", "--error-budget", "-o", tmp_path
    )
    assert "coil combination" in said and "half grey" in said
    fit = mrsx.read_results(tmp_path / "results.zarr")
    assert abs(scans.single_differences("transients_7t", fit)["tNAA"]) <= 12
    assert 5 < fit.concentration.sel(metabolite="tCr").values.item() < 14
    budget = mrsx.read_results(tmp_path / "results.zarr", group="error_budget").sel(metabolite=scans.COMPARED)
    assert (budget[["crlb", "bootstrap_se", "er_arsos_sd", "model_sd"]].to_dataarray() > 0).all()


@pytest.mark.parametrize("basis", [["--basis", scans.BASES["philips"]], ["--sequence", "press"]])
def test_scanner_files_go_to_concentrations(data, tmp_path, basis):
    cli("run", scans.FILES["philips"]["source"], "--water", scans.FILES["philips"]["water"], *basis, "-o", tmp_path)
    assert 5 < mrsx.read_results(tmp_path / "results.zarr").concentration.sel(metabolite="tCr").values.item() < 14
