import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import cli, voxels, write_subject

import mrsx
from mrsx.design.experiment import Assumptions, make_experiment
from mrsx.design.search import _criterion

TARGETS = ["GABA", "Glu", "Gln", "GSH"]
FEW = {"metabolites": ["NAA", "Cr", "Glu", "Gln", "GABA", "Ins"]}
BARE = {"priors": False, "macromolecules": 0, **FEW}


@pytest.mark.parametrize("target", TARGETS)
def test_the_generalized_design_is_no_worse_and_is_certified(target):
    result = mrsx.design_experiment(target, echo_times=np.arange(0.02, 0.25, 0.015))
    assert result.crb_percent.sel(scheme="generalized") == result.crb_percent.min()
    assert 0 <= result.optimality_gap <= 0.01 and (result.scans.sum("echo_time") == 128).all()
    again = mrsx.score_design(result.scans.sel(scheme="generalized"), target)
    assert again.crb_percent == pytest.approx(result.crb_percent.min().item(), rel=1e-3)


@pytest.mark.parametrize(("target", "t2"), [*itertools.product(TARGETS, ["prior"]), ("Glu", "free")])
def test_the_rounded_design_matches_exhaustive_search(target, t2):
    times = np.array([0.02, 0.06, 0.11, 0.2])
    criterion = _criterion(make_experiment(Assumptions(t2=t2), times, [target]), {target: 1.0})
    best = min(
        criterion(np.bincount(each, minlength=4)) for each in itertools.combinations_with_replacement(range(4), 9)
    )
    result = mrsx.design_experiment(target, scans=9, echo_times=times, t2=t2)
    assert result.least_crb_percent <= best <= result.crb_percent.min() <= 1.01 * best


def test_the_bound_follows_noise_scans_and_range():
    def bound(scans=32, **options):
        return mrsx.score_design(
            {0.03: scans, 0.1: scans}, "Glu", **BARE | {"t2": "free", "baseline": False} | options
        ).crb_percent

    swept = bound(snr=[5, 10], linewidth=[0.03, 0.06])
    np.testing.assert_allclose(swept.sel(snr=5), 2 * swept.sel(snr=10), rtol=1e-4)
    assert swept.dims == ("linewidth", "snr") and (swept.diff("linewidth") > 0).all()
    assert bound(128) == pytest.approx(bound().item() / 2, rel=1e-4)
    assert bound(window=(1.9, 3.1)) > bound() > bound(t2="known")


def test_what_cannot_be_estimated_is_infinite_with_a_reason():
    result = mrsx.design_experiment("Glu", echo_times=[0.02, 0.08], t2="free", **FEW)
    single = result.sel(scheme="single")
    assert np.isinf(single.crb_percent) and "T2" in single.reason.item() and np.isfinite(result.crb_percent[1:]).all()
    twin = {
        "spin_systems": {
            "Twin": {"groups": [{"shifts": [3.34], "times": 6}]},
            "Scyllo": {"groups": [{"shifts": [3.34], "times": 6}]},
        },
        "concentrations": {"Twin": 1},
    }
    bounds = [mrsx.score_design({0.03: 64}, name, **twin).crb_percent for name in ("Twin", "Twin+Scyllo")]
    assert np.isinf(bounds[0]) and np.isfinite(bounds[1])


@pytest.mark.parametrize(
    ("schedule", "options"),
    [
        ({0.04: 4}, {"t2": "known"}),
        ({0.02: 2, 0.07: 2, 0.12: 2}, {"t2": "known"}),
        ({0.02: 2, 0.07: 2, 0.12: 2}, {"t2": "free"}),
        ({0.02: 5, 0.1: 1, 0.2: 2}, {"t2": "free", "sampling": "maximum"}),
    ],
)
def test_monte_carlo_fits_scatter_as_predicted(schedule, options):
    result = mrsx.verify_design(schedule, repeats=600, n_resamples=0, snr=400, baseline=False, **BARE | options)
    result = result.sel(metabolite=["GABA", "Glu", "Gln"])
    np.testing.assert_allclose(result.monte_carlo_percent, result.metabolite_crb_percent, rtol=0.1)
    assert (abs(result.bias_percent) < 0.5 * result.metabolite_crb_percent).all()
    if options["t2"] == "free":
        np.testing.assert_allclose(result.fitted_t2, result.t2, rtol=0.02)


def test_the_bootstrap_agrees_with_the_bound():
    result = mrsx.verify_design({0.02: 16, 0.1: 8}, repeats=8, snr=100, baseline=False, t2="free", **BARE)
    np.testing.assert_allclose(result.bootstrap_percent, result.metabolite_crb_percent, rtol=0.15)


def test_a_multi_echo_file_goes_through_run(tmp_path):
    times = [0.02] * 6 + [0.06] * 2 + [0.11] * 4 + [0.2] * 3
    ds = voxels(echo_time=times, snr=400)
    scan = write_subject(tmp_path / "a.nii.gz", ds, dim_5_header={"EchoTime": times}, EchoTime=None)
    water = write_subject(tmp_path / "w.nii.gz", ds, 0, "water", EchoTime=0.02)
    cli("run", scan, "--water", water, "--tissue", 0.55, 0.4, 0.05, "--bootstrap", 10, "-o", tmp_path / "out")
    row, truth = pd.read_csv(tmp_path / "out/results.csv").iloc[0], ds.true_concentration.squeeze()
    for name in ("tNAA", "tCr", "Glx"):
        assert row[f"{name}_concentration"] == pytest.approx(truth.sel(metabolite=name).item(), rel=0.03)
        assert row[f"{name}_t2"] == pytest.approx(0.194, rel=0.08) and row[f"{name}_bootstrap_se"] > 0


def test_the_command_prints_a_schedule_and_writes_the_table(tmp_path):
    words = ["design", "--frequency", 123.2, "--te-step", 0.04, "-o", tmp_path]
    said = cli(*words, "--target", "gaba", "--t2", "free", "--score", "0.02=64,0.1=64")
    table = pd.read_csv(tmp_path / "design.csv", index_col="scheme")
    assert "Recommended" in said and "Assumed" in said and (tmp_path / "design.png").exists()
    assert list(table.index) == ["single", "conventional", "generalized", "own"] and np.isinf(table.crb_percent.iloc[0])
    assert "--overwrite" in cli(*words, "--target", "GABA", status=1)
    assert "Ala, Asc" in cli(*words, "--target", "Xyz", "--overwrite", status=1)
