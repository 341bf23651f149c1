import numpy as np
import pytest
from helpers import cli, tallest_ppm, voxels

import mrsx
from benchmarks.accuracy import basis_correlations

SEQUENCES = ["press", "steam", "slaser", "spin_echo", "fid"]
PROTONS = {"Cr": 5, "Lac": 4, "Glu": 5, "GABA": 6, "Ins": 6, "Scyllo": 6, "Tau": 4, "PCh": 13, "NAA": 6}


def simulated(sequence, name, echo_time, **options):
    return mrsx.simulate_basis(sequence, echo_time=echo_time, metabolites=[name], **{"frequency": 123.2} | options)[0]


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_amplitudes_are_the_numbers_of_protons(sequence):
    basis = mrsx.simulate_basis(sequence, echo_time=0, mixing_time=0, frequency=297.2, metabolites=list(PROTONS))
    np.testing.assert_allclose(basis[:, 0], list(PROTONS.values()), rtol=1e-4)


@pytest.mark.parametrize(("sequence", "echo_time"), [("press", 0.05), ("spin_echo", 0.1), ("slaser", 0.07)])
def test_a_weakly_coupled_pair_is_modulated_by_cos_pi_j_te(sequence, echo_time):
    pair = {"AX": {"groups": [{"shifts": [1.0, 4.0], "couplings": {"1-2": 7.0}}]}}
    first = simulated(sequence, "AX", echo_time, spin_systems=pair, frequency=1900, dwell=5e-5)[0]
    assert first.item() == pytest.approx(2 * np.cos(np.pi * 7 * echo_time), abs=0.01)


def test_a_strongly_coupled_pair_gives_the_ab_quartet():
    pair = {"AB": {"groups": [{"shifts": [2.5, 2.7], "couplings": {"1-2": 15.0}}]}}
    signal = simulated("fid", "AB", None, spin_systems=pair, frequency=100)
    root, time = np.hypot(20, 15), signal.time.values
    quartet = sum((1 - s * 15 / root) * np.cos(np.pi * (root + s * 15) * time) for s in (1, -1))
    np.testing.assert_allclose(signal, quartet * np.exp(2j * np.pi * 205 * time), atol=1e-6)


def test_a_later_start_is_the_same_signal_later():
    top, early = (simulated("press", "Glu", 0.08, acquisition_start=start) for start in (0, -0.01))
    np.testing.assert_allclose(early[40:], top[:-40].values, atol=1e-8)


def test_press_matches_the_challenges_basis(data):
    found = basis_correlations()
    assert (found[["NAA", "Cr", "Glu", "Gln", "Ins", "Lac", "Tau"]] >= 0.99).all()
    assert (found[["GABA", "GSH", "Asp", "PCh", "GPC"]] >= 0.95).all()


def test_users_add_spin_systems_from_a_file(tmp_path):
    (path := tmp_path / "own.yaml").write_text("Mine:\n  groups:\n    - {shifts: [1.9], times: 3}\n")
    basis = mrsx.simulate_basis("steam", echo_time=0.02, frequency=123.2, spin_systems=path)
    assert len(basis) == 20 and abs(basis.sel(metabolite="Mine")[0].item()) == pytest.approx(3)
    assert tallest_ppm(basis.sel(metabolite="Mine").values, 2.5e-4, 123.2) == pytest.approx(1.9, abs=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sequence": "MEGA-PRESS"}, "cannot be simulated"),
        ({"echo_time": 30}, "not ms"),
        ({"metabolites": ["Xyz"]}, "Known are .*GABA"),
        ({"frequency": 123.2e6}, "MHz"),
        ({"te1": 0.05}, "te1"),
        ({"spin_systems": {"Big": {"groups": [{"shifts": [1] * 30}]}}}, "limit is 10"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(mrsx.InputError, match=message):
        mrsx.simulate_basis(**{"sequence": "press", "echo_time": 0.03, "frequency": 123.2} | options)


def test_a_written_basis_gives_the_same_concentrations(basis, tmp_path):
    cli("basis", "press", "--echo-time", 0.03, "--frequency", 123.2, "-o", tmp_path / "own.BASIS")
    assert "exists" in cli("basis", "fid", "--frequency", 123.2, "-o", tmp_path / "own.BASIS", status=1)
    ds, read = voxels(snr=200), mrsx.read_basis(tmp_path / "own.BASIS")
    ours, theirs = (
        ds.mrsx.quantify(ds.mrsx.fit(b)).concentration.sel(metabolite=["tNAA", "Glx"]) for b in (basis, read)
    )
    np.testing.assert_allclose(theirs, ours, rtol=0.01)
    assert read.echo_time == 0.03


def test_a_simulated_subject_is_the_same_in_any_cohort():
    few, many, other = (voxels(n, seed=seed, transients=2) for n, seed in ((2, 0), (5, 0), (2, 1)))
    np.testing.assert_array_equal(few.fid, many.fid[:2])
    assert not np.allclose(few.fid, other.fid)
