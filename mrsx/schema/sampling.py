"""How a scan was sampled: all that a kernel needs to know of it, as one small record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mrsx.errors import input_error
from mrsx.schema.cohort import dwell_of, validate

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Sampling:
    dwell: float  # s
    frequency: float  # MHz
    centre: float  # ppm at 0 Hz
    echo_time: Array  # (acquisition), s; NaN if unknown
    start: Array  # (acquisition), s from the echo top to the first point
    cycle_length: int = 1

    def of(self, rows: Any) -> "Sampling":
        """That of some of the transients."""
        return replace(self, echo_time=self.echo_time[rows], start=self.start[rows])

    def hertz(self, band: tuple[float, float]) -> tuple[float, float]:
        """A band in ppm as rising frequencies."""
        low, high = band
        return (self.centre - high) * self.frequency, (self.centre - low) * self.frequency

    def ppm(self, points: int) -> Array:
        """Of the bins of a plain transform."""
        return self.centre - np.fft.fftfreq(points, self.dwell) / self.frequency

    def tau(self, points: int) -> Array:
        """(acquisition, time): seconds since the echo top."""
        return np.nan_to_num(self.start[:, None]) + np.arange(points) * self.dwell

    def echoes(self) -> tuple[Array, Array]:
        """The distinct (echo time, start) pairs, with -1 for an unknown echo time, and each transient's pair."""
        pairs = np.stack([np.nan_to_num(self.echo_time, nan=-1.0), np.nan_to_num(self.start)], axis=1).round(7)
        if (pairs == pairs[0]).all():
            return pairs[:1], np.zeros(len(pairs), int)
        distinct, which = np.unique(pairs, axis=0, return_inverse=True)
        return distinct, which.ravel()

    def echo_index(self) -> Array:
        """(acquisition): which echo each transient belongs to."""
        return self.echoes()[1]

    def signals(self, fid: Array, among: Array) -> Iterator[tuple[int, Array, float]]:
        """Each voxel and echo that holds a signal: the voxel, its finite rows `among` those given, their start."""
        pairs, echo = self.echoes()
        finite = among & np.isfinite(fid.sum(axis=-1))
        members = finite[:, None] & (echo == np.arange(len(pairs))[:, None])
        has_signal = (members & fid[:, None, :, :64].any(axis=-1)).any(axis=-1)
        for voxel, index in np.argwhere(has_signal).tolist():
            yield voxel, members[voxel, index].nonzero()[0], float(pairs[index, 1])


def samplings(ds: xr.Dataset) -> xr.DataArray:
    """(subject): the `Sampling` of each scan. As an input of `map_voxels`, it reaches the kernel as that record."""
    sizes = {dim: ds.sizes[dim] for dim in ("subject", "acquisition")}

    def table(name: str, default: float) -> Array:
        return ds.variables.get(name, xr.Variable((), default)).set_dims(sizes).values.astype(float)

    frequency = table("frequency", 0)[:, 0].tolist()
    centre = table("centre", 0)[:, 0].tolist()
    cycle_length = table("cycle_length", 1)[:, 0]
    echo_time = table("echo_time", np.nan)
    start = table("acquisition_start", 0)
    dwell = dwell_of(ds)
    records = np.empty(sizes["subject"], object)
    for s in range(len(records)):
        records[s] = Sampling(dwell, frequency[s], centre[s], echo_time[s], start[s], int(cycle_length[s]))
    return xr.DataArray(records, dims="subject")


def combined(ds: xr.Dataset) -> xr.Dataset:
    """A valid cohort with no coil dim, and its signals' dims in the usual order."""
    ds = validate(ds)
    if ds.sizes.get("coil", 1) > 1:
        raise input_error("cohort", "its coils are not combined.", "Call preprocess or combine_coils first.")
    ds = ds.isel(coil=0, drop=True) if "coil" in ds.dims else ds
    order = ("subject", "voxel", "acquisition", "time")
    return ds if ds["fid"].dims == order else ds.transpose(*order, ...)
