"""Fit a basis to every voxel."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import finish, outputs_of
from mrsx.errors import name_some, warn
from mrsx.fitting.plan import signal_names
from mrsx.fitting.scan_fitter import SECONDS_PER_FIT, ScanFitter, Setup, map_fits, prepare, scan_axes
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.report import curves
from mrsx.schema.fit import FIT, MODEL, Status

MIRRORED = (
    "the spectrum fits only when mirrored, so the file has the opposite sign convention. "
    "Open it with conjugate=True (--conjugate), or without that if you gave it."
)


def _fit_voxel(drawn: tuple[str, ...], scan: ScanFitter, transients: Array, place: Array) -> dict[str, Any]:
    solution, found = scan.solve(scan.average(transients))
    if solution is not None and drawn:
        found |= curves(scan.fitter, solution, components="components" in drawn)
    return found


def fit_with_curves(ds: xr.Dataset, setup: Setup, drawn: tuple[str, ...]) -> xr.Dataset:
    """The fit of a prepared cohort, and those curves of `MODEL` that are named."""
    axes, options = scan_axes(ds, setup), setup.options
    grids = [scan.ppm(np.array(scan.bins(*options.window))) for scan in axes]
    signals, echoes = signal_names(setup.basis, options), max(len(scan.echo_time) for scan in axes)
    skipped = ("signal_per_proton", "window", *(("t2", "t2_crlb") if echoes == 1 else ()))
    outputs = outputs_of(FIT, without=skipped) | outputs_of({name: MODEL[name] for name in drawn})
    sizes = {"bin": max(map(len, grids)), "echo": echoes, "signal": len(signals)}
    seconds = SECONDS_PER_FIT * echoes
    result = map_fits(partial(_fit_voxel, drawn), ds, setup, outputs, sizes=sizes, seconds=seconds)
    result["signal_per_proton"] = "subject", np.full(len(axes), setup.per_proton)
    result["window"] = (("subject", "end"), np.array([grid[[-1, 0]] if len(grid) else [np.nan] * 2 for grid in grids]))
    if drawn:
        padded = [np.pad(grid, (0, sizes["bin"] - len(grid)), constant_values=np.nan) for grid in grids]
        result = result.assign_coords(ppm=(("subject", "bin"), np.array(padded)))
        result = result.isel(echo=0) if echoes == 1 else result
    if "components" in drawn:
        result = result.assign_coords(signal=np.array(signals, dtype=object))
    return finish(result, ds, FIT | MODEL, "fit", **setup.record())


def mirrored_scans(result: xr.Dataset) -> Array:
    """The subjects in which more voxels fit mirrored than as they are."""
    counts = [(result["status"] == status).sum("voxel").values for status in (Status.MIRRORED, Status.OK)]
    return result["subject"].values[counts[0] > counts[1]]


def fit(ds: xr.Dataset, basis: xr.DataArray, **options: Any) -> xr.Dataset:
    """Average each voxel's transients and fit them with a linear combination of the basis. Lazy if `ds` is.

    Gives `amplitude`, `crlb`, `ratio` and `ratio_crlb` (subject, voxel, metabolite), and `snr`, `fwhm`, `misfit`
    and `status` (subject, voxel), among others. Scans with several echo times are fitted jointly: their
    amplitudes are those at an echo time of zero, and they get `t2` and `t2_crlb`.

    Options
    -------
    window : (0.2, 4.0), in ppm.
    reference : "tCr", the denominator of the ratios.
    baseline : True. False fits none.
    stiffness : ppm of the window per degree of freedom of the baseline; by default chosen for each spectrum.
    macromolecules : add simulated macromolecules and lipids that the basis lacks. True, except for `peak_basis`.
    priors : True. False drops every prior, and with them each signal's own shift and damping.
    fixed : pieces to switch off, or a mapping to their values: "phase" (rad), "phase_slope" (rad/ppm), "shift"
        (ppm), "lorentzian" and "gaussian" (FWHM in Hz), "asymmetry", "signal_shift" and "signal_damping".
    max_shift : 0.4, how far to search for the peaks, in ppm.
    noise : the SD of one channel of the averaged signal per time point; by default measured.
    t2, t2_values : for several echo times. "prior", "known" or "free"; and seconds by name, if not typical ones.
    signal_per_proton : the first point of one proton's signal, for a basis with no Cr or NAA to measure it on.

    >>> import mrsx
    >>> ds = mrsx.simulate_cohort(subjects=1, grid=(1, 1), snr=100)
    >>> result = fit(ds, mrsx.basis_for(ds)).compute()
    >>> round((result.amplitude / ds.true_amplitude).sel(metabolite="tNAA").item(), 1)
    1.0
    """
    result = fit_with_curves(*prepare(ds, basis, options), ())
    if result["status"].chunks is None and len(mirrored := mirrored_scans(result)):
        warn(f"{name_some(mirrored)}: {MIRRORED}")
    return result


def fitted_spectra(ds: xr.Dataset, basis: xr.DataArray, **options: Any) -> xr.Dataset:
    """The result of `fit`, and with it `data`, `model`, `baseline`, `residual` and `components` along `ppm`.

    Select the voxels first, as in ``ds.isel(subject=[0], voxel=[12])``: they fit the same alone.
    """
    return fit_with_curves(*prepare(ds, basis, options), tuple(name for name in MODEL if name != "ppm"))
