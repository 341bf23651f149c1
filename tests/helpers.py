"""What several test files share. The writers here are independent of those in mrsx."""

import json
import sys
from pathlib import Path

import dask
import nibabel as nib
import numpy as np
import xarray as xr
from click.testing import CliRunner

import mrsx
from mrsx.cli import main

ROOT = Path(__file__).parent.parent
AXIS = {"dwell": 5e-4, "frequency": 123.2}
MRSX = [sys.executable, "-m", "mrsx"]
AFFINE = np.diag([10.0, 10.0, 15.0, 1.0])


def tallest_ppm(signal, dwell, frequency, low=0.5, high=4.1):
    spectrum = np.abs(np.fft.fft(signal * np.exp(-6 * np.arange(len(signal)) * dwell), 8 * len(signal)))
    ppm = 4.65 - np.fft.fftfreq(len(spectrum), dwell) / frequency
    return ppm[np.where((ppm > low) & (ppm < high), spectrum, 0).argmax()]


def with_fid(ds, values):
    return ds.assign(fid=ds.fid.copy(data=np.asarray(values, np.complex64)))


def voxels(count=1, **options):
    """Single-voxel subjects in memory."""
    return mrsx.simulate_cohort(count, **{"grid": (1, 1), "transients": 1} | options).compute()


def write_mrs(path, values, dwell=5e-4, affine=AFFINE, kind=nib.Nifti2Image, unit="sec", **meta):
    """`values` are (x, y, z, time, ...), or just (time). A header value of None is left out."""
    values = np.asarray(values, np.complex64)
    image = kind(values.reshape(1, 1, 1, -1) if values.ndim == 1 else values, None)
    image.set_qform(affine, 1)
    image.header["pixdim"][4] = dwell
    image.header.set_xyzt_units("mm", unit)
    usual = {"SpectrometerFrequency": [123.2], "ResonantNucleus": ["1H"], "EchoTime": 0.03, "RepetitionTime": 2.0}
    meta = {key: value for key, value in (usual | {"SequenceName": "PRESS"} | meta).items() if value is not None}
    image.header.extensions.append(nib.nifti1.Nifti1Extension(44, json.dumps(meta).encode()))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


def write_subject(path, ds, n=0, name="fid", **meta):
    """One simulated subject's `fid` or `water`."""
    values = ds[name].isel(subject=n).transpose("voxel", "time", ...).values
    values = values.reshape(*ds.grid.values[n], *values.shape[1:])
    return write_mrs(path, values, affine=ds.affine.values[n], **{"dim_5": "DIM_DYN"} | meta)


def write_image(path, values, affine=AFFINE):
    image = nib.Nifti1Image(np.asarray(values, np.float32), None)
    image.set_qform(affine, 1)
    nib.save(image, path)
    return path


def cli(*words, status=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def no_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)


def assert_same_values(first, second, names=None):
    for name in names or first.data_vars:
        np.testing.assert_array_equal(first[name].values, second[name].values, err_msg=name)


def assert_same_output(first, second):
    """Two folders of `run` hold the same results, to the bit."""
    stores = [xr.open_groups(folder / "results.zarr", engine="zarr") for folder in (first, second)]
    assert set(stores[0]) == set(stores[1])
    for group in stores[0]:
        xr.testing.assert_equal(stores[0][group], stores[1][group])
    for name in ("results.csv", "summary.csv"):
        assert (first / name).read_bytes() == (second / name).read_bytes()
