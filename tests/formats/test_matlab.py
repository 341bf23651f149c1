import h5py
import numpy as np
import pytest
import scipy.io
from helpers import tallest_ppm, voxels
from samples import osprey_fields

import mrsx
from benchmarks.simulated import MAIN, line
from mrsx import limits

SIGNALS = np.array([line(2.008), line(3.027), line(4.65)])
FIELDS = osprey_fields(SIGNALS, ["NAA", "Cr", "H2O"])


def save_7_3(path, fields):
    """As MATLAB does: transposed, complex numbers as pairs, and the texts of a cell by reference."""
    with h5py.File(path, "w", userblock_size=512) as file:
        basis, texts = file.create_group("BASIS"), file.create_group("#refs#")
        codes = [texts.create_dataset(n, data=np.array([[ord(c)] for c in n], "u2")).ref for n in fields["name"]]
        basis["name"] = np.array(codes, h5py.ref_dtype)[:, None]
        basis["fids"] = np.ascontiguousarray(fields["fids"].T).view([("real", "f8"), ("imag", "f8")])
        for name in fields.keys() - {"name", "fids"}:
            basis[name] = [[fields[name]]]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_5(path, fields):
    scipy.io.savemat(path, {"BASIS": fields}, do_compression=True)


@pytest.mark.parametrize("save", [save_5, save_7_3])
def test_both_versions_give_the_signals(tmp_path, save, monkeypatch):
    save(tmp_path / "a.mat", FIELDS)
    basis = mrsx.read_basis(tmp_path / "a.mat")
    np.testing.assert_array_equal(basis, SIGNALS[:2])
    assert basis.metabolite.values.tolist() == ["NAA", "Cr"]
    assert (basis.echo_time, basis.frequency, basis.time[1]) == (0.03, pytest.approx(123.2), 5e-4)
    monkeypatch.setattr(limits, "MATLAB_BYTES", 10_000)
    with pytest.raises(mrsx.InputError, match="limit"):
        mrsx.read_basis(tmp_path / "a.mat")


@pytest.mark.parametrize("save", [save_5, save_7_3])
def test_what_is_no_plain_basis_is_named(tmp_path, save):
    save(path := tmp_path / "a.mat", FIELDS | {"fids": np.stack([FIELDS["fids"]] * 4, axis=-1)})
    with pytest.raises(mrsx.InputError, match="edited"):
        mrsx.read_basis(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(mrsx.InputError, match=r"a\.mat: it cannot be read"):
        mrsx.read_basis(path)


def test_ospreys_own_basis_is_centred_on_3_ppm_and_fits(data):
    basis = mrsx.read_basis(data / "basis_formats/osprey_ge_press30.mat")
    naa = tallest_ppm(basis.sel(metabolite="NAA").values, 4e-4, float(basis.frequency), 0, 9) - 4.65 + basis.centre
    assert naa == pytest.approx(2.008, abs=0.01) and {"Ins", "Scyllo", "-CrCH2"} <= set(basis.metabolite.values)
    ds = voxels(frequency=127.7, snr=200)
    truth = ds.true_amplitude / ds.true_amplitude.sel(metabolite="tCr", drop=True)
    np.testing.assert_allclose(*(r.sel(metabolite=MAIN[:3]) for r in (ds.mrsx.fit(basis).ratio, truth)), rtol=0.15)
