"""Stores as each format version wrote them. They must open for good, so never write these files again."""

import zipfile
from pathlib import Path

import pytest

import mrsx


def test_format_version_1(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(tmp_path)
    ds, fit = mrsx.open_cohort(tmp_path / "cohort.zarr"), mrsx.read_results(tmp_path / "results.zarr")
    assert ds.fid.shape == (2, 1, 4, 256) and ds.group.values.tolist() == fit.group.values.tolist() == [
        "control",
        "patient",
    ]
    again = ds.mrsx.quantify(ds.mrsx.fit(mrsx.basis_for(ds)))
    for result in (fit, again, mrsx.read_results(tmp_path / "results.zarr", group="bootstrap")):
        assert (result.concentration / ds.true_concentration).sel(metabolite="NAA").values == pytest.approx(1, abs=0.05)
