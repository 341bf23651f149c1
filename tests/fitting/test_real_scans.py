"""One set of defaults on all the public scans, with and without what `run` does around the fit."""

import nibabel as nib
import numpy as np
import pytest
from helpers import cli, with_fid

import mrsx
from benchmarks import scans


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
    assert ratios.mean() <= 5.0 and (millimolar <= 4).all()


@pytest.mark.parametrize("name", ["mrsi_3t", "svs_3t", "philips", "challenge"])
def test_scale_phase_and_shift_leave_the_ratios(real, name):
    ds, basis = real(name)
    ds = ds.isel(subject=[0], voxel=slice(0, None, 9))
    before = ds.mrsx.fit(basis)
    shifts = [np.exp(2j * np.pi * ppm * ds.frequency.item() * ds.time.values) for ppm in (-0.3, 0.17, 0.3)]
    for factor in (1e-9, 1e9, np.exp(2.5j), -1j, *shifts):
        after = with_fid(ds, ds.fid.values * factor).mrsx.fit(basis)
        np.testing.assert_allclose(*(f.ratio.sel(metabolite=scans.COMPARED) for f in (after, before)), rtol=0.03)
        if np.isrealobj(factor):
            np.testing.assert_array_equal(after.iterations, before.iterations)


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
