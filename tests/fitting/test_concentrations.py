import numpy as np
import pytest
from helpers import AXIS, cli, voxels, write_subject

import mrsx
from benchmarks.simulated import MAIN, line


def test_a_case_worked_by_hand():
    basis = mrsx.peak_basis({"NAA": [(2.008, 3)]}, points=1024, **AXIS)
    ds = mrsx.from_array(0.3 * line(2.008), water=1000 * line(4.65), echo_time=0.03, repetition_time=2.0, **AXIS)
    ds = ds.assign({name: (("subject", "voxel"), [[f]]) for name, f in {"gm": 0.5, "wm": 0.3, "csf": 0.2}.items()})
    t1, t2 = {"gm": 1.3, "wm": 0.8, "csf": 4.0, "NAA": 1.4}, {"gm": 0.11, "wm": 0.08, "csf": 0.5, "NAA": 0.25}
    found = ds.mrsx.quantify(ds.mrsx.fit(basis, signal_per_proton=1, baseline=False), constants={"t1": t1, "t2": t2})
    # Gasparovic et al. 2006, equations 2 and 3, with fractions of the voxel's water.
    water = np.array([0.5 * 0.78, 0.3 * 0.65, 0.2 * 0.97])
    moles, seen = water / water.sum(), [np.exp(-0.03 / t2[n]) * (1 - np.exp(-2 / t1[n])) for n in t1]
    molal = (0.3 / 3) / (1000 / 2) * (moles @ seen[:3]) / (1 - moles[2]) / seen[3] * 55510
    naa = found.sel(metabolite="NAA").squeeze()
    assert naa.molality == pytest.approx(molal, rel=2e-3)
    assert naa.concentration == pytest.approx(molal * water[:2].sum() / 0.8, rel=2e-3)
    assert naa.concentration_crlb / naa.concentration == pytest.approx(float(naa.crlb / naa.amplitude))
    assert naa.water_t2.values.tolist() == [0.11, 0.08, 0.5] and naa.metabolite_t1 == 1.4


def test_the_simulators_truth_comes_back_at_any_scale_of_the_basis(basis):
    ds = voxels(2, grid=(4, 4), snr=300)
    found = [ds.mrsx.quantify(ds.mrsx.fit(basis.copy(data=basis.values * k))).concentration for k in (1, 1000)]
    np.testing.assert_allclose(found[1], found[0], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose((found[0] / ds.true_concentration).sel(metabolite=MAIN).mean("voxel"), 1, rtol=0.02)


def test_no_water_and_pure_csf_are_flagged_not_infinite(basis):
    ds = voxels(grid=(4, 1))
    ds["water"][0, 0], ds["water"][0, 3] = 0, ds.fid[0, 3, 0]
    ds["gm"][0, 1], ds["wm"][0, 1], ds["csf"][0, 1] = 0, 0, 1
    found = ds.mrsx.quantify(ds.mrsx.fit(basis))
    meanings = np.array(found.water_status.flag_meanings.split())[found.water_status.values[0]]
    assert meanings.tolist() == ["no_water", "no_tissue", "ok", "not_water"]
    assert found.concentration[0, :2].isnull().all() and np.isfinite(found.concentration[0, 2]).all()


@pytest.mark.parametrize(
    "meta", [{"EchoTime": None}, {"EchoTime": 30}, {"RepetitionTime": None}, {"RepetitionTime": 2000}]
)
def test_timing_that_is_missing_or_in_ms_gets_a_message(basis, tmp_path, meta):
    files = [write_subject(tmp_path / f"{name}.nii", voxels(), 0, name, **meta) for name in ("fid", "water")]
    ds = mrsx.open_cohort(files[0], water=files[1])
    with pytest.raises(mrsx.InputError, match="missing, or is not in seconds"):
        ds.mrsx.quantify(ds.mrsx.fit(basis))
    ds = mrsx.open_cohort(files[0], water=files[1], echo_time=0.03, repetition_time=2)
    assert ds.mrsx.quantify(ds.mrsx.fit(basis)).concentration.notnull().all()


def test_a_run_says_what_it_assumed(tmp_path):
    files = [write_subject(tmp_path / f"{name}.nii", voxels(), 0, name) for name in ("fid", "water")]
    assert "half grey matter, half white matter" in cli("run", files[0], "--water", files[1], "-o", tmp_path / "a")
    assert "half grey" not in cli("run", files[0], "--water", files[1], "--tissue", 0.6, 0.3, 0.1, "-o", tmp_path / "b")


@pytest.mark.parametrize("constants", [{"t2": {"gm": 110}}, {"t3": {}}, {"t2": 5}])
def test_bad_constants_are_named(basis, constants):
    with pytest.raises(mrsx.InputError, match="constants"):
        voxels().mrsx.quantify(voxels().mrsx.fit(basis), constants=constants)


def test_quality_goes_by_snr_linewidth_and_residual_and_not_by_the_bound(basis):
    fits = [voxels(**options).mrsx.fit(basis) for options in ({}, {"snr": 3}, {"linewidth": 0.15})]
    assert [fit.mrsx.quality_mask().item() for fit in fits] == [True, False, False]
    assert fits[2].mrsx.quality_mask(max_fwhm=0.2) and fits[0].assign(crlb=fits[0].crlb * 1e3).mrsx.quality_mask()
    assert not fits[0].assign(misfit=fits[0].misfit * 6).mrsx.quality_mask()


def test_each_metabolite_has_its_own_t2():
    basis = mrsx.simulate_basis("press", echo_time=0.144, points=1024, metabolites=["NAA", "Cr"], **AXIS)
    weights = np.array([12.0, 8.0]) * np.exp(-0.144 / np.array([0.270, 0.155]))
    signal = weights @ basis.sel(metabolite=["NAA", "Cr"]).values * line(4.65)
    ds = mrsx.from_array(signal, water=1.3e4 * line(4.65), echo_time=0.144, repetition_time=2.0, **AXIS)
    fit = ds.mrsx.fit(basis)

    def error(**options):
        found = ds.mrsx.quantify(fit, **options).concentration
        assert found.sel(metabolite="tNAA").item() == pytest.approx(found.sel(metabolite="NAA").item())
        return (found.sel(metabolite="tNAA") / found.sel(metabolite="tCr")).item() / 1.5 - 1

    assert abs(error()) < 0.06
    assert abs(error(constants={"t2": {"NAA": 0.27, "Cr": 0.155}, "t1": {"metabolite": 1.4}})) < 0.005
    assert error(constants={"t2": {"metabolite": 0.2}, "t1": {"metabolite": 1.4}}) == pytest.approx(0.485, abs=0.01)


def test_averages_across_subjects_have_the_same_mm():
    ds = voxels(4, echo_time=0.144, snr=200)
    found = ds.mrsx.subset_average(mrsx.basis_for(ds)).amplitude.sel(metabolite=MAIN[:3])
    np.testing.assert_allclose(found, ds.true_concentration.sel(metabolite=MAIN[:3]).mean("subject"), rtol=0.04)
