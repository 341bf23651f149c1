import json
import re

import numpy as np
import pytest
from helpers import AXIS, tallest_ppm
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SAMPLES, basis_text, jmrui_text, raw_text

import mrsx
from benchmarks import scans
from benchmarks.simulated import line

SIGNAL = line(2.0, 64, fwhm=60)


def saved(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize(
    "name",
    [*scans.BASES.values(), "challenge/basisset_JMRUI", "basis_formats/json", "basis_formats/slaser_123_mhz.basis"],
    ids=lambda name: str(name).rsplit("/", 1)[-1],
)
def test_every_public_basis_has_its_peaks_in_place(data, name):
    basis = mrsx.read_basis(data / name)
    low = 0.03 * ("Philips" in str(name))
    for metabolite, ppm in (("NAA", 2.008), ("Cr", 3.027)):
        found = tallest_ppm(basis.sel(metabolite=metabolite).values, basis.time.values[1], float(basis.frequency))
        assert found == pytest.approx(ppm - low, abs=0.012)


@pytest.mark.parametrize("name", scans.FILES)
def test_every_public_scan_has_its_peaks_in_place(real, name):
    ds, basis = real(name)
    fit = ds.mrsx.combine_coils().mrsx.fit(basis)
    assert (fit.status == 1).all() and abs(fit["shift"]).max() < 0.1


def test_formats_of_the_same_signals_agree(data):
    pairs = [
        ("challenge/press3T_30ms.BASIS", "challenge/basisset_JMRUI"),
        ("basis_formats/slaser_123_mhz.basis", "basis_formats/json"),
    ]
    for pair in pairs:
        first, second = (mrsx.read_basis(data / name).sel(metabolite="Glu").values[1:1000] for name in pair)
        assert abs(np.vdot(first, second)) > 0.99 * np.linalg.norm(first) * np.linalg.norm(second)
    text = mrsx.open_cohort(data / "challenge/dataset1_WS.txt").fid.values.ravel()
    raw = mrsx.open_cohort(data / "challenge/dataset1.RAW", dwell=2.5e-4, frequency=123.22).fid.values.ravel()
    assert np.vdot(text, raw).real > 0.99 * np.linalg.norm(text) * np.linalg.norm(raw)


@pytest.mark.parametrize(
    "change",
    [
        str,
        str.lower,
        lambda text: text.replace(" = ", "="),
        lambda text: text.replace("\n $END", " $END"),
        lambda text: text.replace("$END", "/").replace("$", "&"),
        lambda text: text.replace("'NAA'", "NAA"),
        lambda text: text.replace(" ISHIFT", " METABO_CONTAM = 'Cr', CONCSC = 9., FILRAW = ,\n ISHIFT"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: re.sub(r"(\d)E", r"\1D", text.replace("6E13.5", "*")),
    ],
)
def test_namelists_as_they_are_really_written(tmp_path, change):
    basis = mrsx.read_basis(saved(tmp_path, "a.basis", change(basis_text(SIGNAL))))
    np.testing.assert_allclose(basis.sel(metabolite="NAA"), SIGNAL, atol=1e-4)
    assert (basis.echo_time, basis.frequency) == (0.03, 123.2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spectra_in_any_encoding(tmp_path, encoding):
    for name, text in (("a.RAW", raw_text(SIGNAL)), ("a.txt", jmrui_text(SIGNAL))):
        ds = mrsx.open_cohort(saved(tmp_path, name, text, encoding), **AXIS)
        np.testing.assert_allclose(ds.fid.values.ravel(), SIGNAL, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (basis_text(SIGNAL).replace("BADELT = ", "BADELT = -"), "encrypted"),
        (basis_text(SIGNAL)[:-200], "truncated"),
        (basis_text(SIGNAL).replace("NDATAB = 64", "NDATAB = 2000000000"), "limit"),
        (raw_text(SIGNAL), "not a basis"),
        ("", "empty"),
        ('{"a":' * 5000, "nesting"),
    ],
    ids=range(6),
)
def test_a_bad_basis_is_named(tmp_path, text, message):
    with pytest.raises(mrsx.InputError, match=rf"a\.basis: .*{message}"):
        mrsx.read_basis(saved(tmp_path, "a.basis", text))


def test_a_raw_file_asks_for_its_dwell_time(tmp_path):
    with pytest.raises(mrsx.InputError, match="--dwell"):
        mrsx.open_cohort(saved(tmp_path, "a.RAW", raw_text(SIGNAL)))


def test_a_name_that_comes_twice_keeps_both_signals(tmp_path):
    text = basis_text(SIGNAL) + " $BASIS" + basis_text(2 * SIGNAL).split("$BASIS\n")[1].join(["\n", ""])
    with pytest.warns(mrsx.InputWarning, match="NAA_2"):
        assert mrsx.read_basis(saved(tmp_path, "a.basis", text)).metabolite.values.tolist() == ["NAA", "NAA_2"]


def test_aliases_become_canonical_names(tmp_path):
    for name in ("mI", "PCho", "sIns"):
        entry = {
            "basis_re": list(SIGNAL.real),
            "basis_im": list(SIGNAL.imag),
            "basis_dwell": 5e-4,
            "basis_centre": 123.2,
        }
        saved(tmp_path, f"{name}.json", json.dumps({"basis": entry | {"basis_name": name}}))
    assert set(mrsx.read_basis(tmp_path).metabolite.values) == {"Ins", "PCh", "Scyllo"}


_PIECES = st.one_of(
    st.binary(max_size=4), st.sampled_from([b"-", b"1e999", b"nan", b"\n", b"'", b'"', b"$", b"[", b"9" * 30])
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=150)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), _PIECES), max_size=3), keep=st.floats(0, 3))
def test_a_damaged_file_gives_a_result_or_a_message(tmp_path, name, edits, keep):
    make, read = SAMPLES[name]
    raw = make(tmp_path)
    for place, length, piece in edits:
        at = int(place**3 * len(raw))  # most often in the header
        raw = raw[:at] + piece + raw[at + (len(piece) if name.endswith(".nii") else length) :]
    (tmp_path / name).write_bytes(raw[: int(keep * len(raw))])
    try:
        assert read(tmp_path / name) is not None
    except mrsx.InputError as error:
        assert len(str(error)) > 20
