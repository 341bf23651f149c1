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
from mrsx.kernels.lcm.derived import components
from mrsx.schema.fit import FIT, MODEL, Status

_LATE = 5e-4  # s
MIRRORED = (
    "the spectrum fits only when mirrored, so the file has the opposite sign convention. "
    "Open it with conjugate=True (--conjugate), or without that if you gave it."
)


def _fit_voxels(drawn: tuple[str, ...], scan: ScanFitter, transients: Array, places: Array) -> dict[str, Array]:
    means = scan.average(transients)
    found = scan.solve_all(means, curves=bool(drawn))
    if "components" in drawn:
        blank = np.full((len(scan.counts), scan.plan.size, len(scan.plan.ppm)), np.nan)
        solutions = (scan.solve(mean)[0] for mean in means)
        found["components"] = np.array([components(scan.fitter, fit) if fit else blank for fit in solutions])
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
    result = map_fits(partial(_fit_voxels, drawn), ds, setup, outputs, sizes=sizes, seconds=seconds, together=True)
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


def late_start(result: xr.Dataset) -> list[str]:
    """A sentence on a scan whose clear voxels start well before or after the basis; none for any other."""
    delays = result["delay"].values[result["status"].values == Status.OK]
    if not len(delays) or abs(delay := float(np.median(delays))) < _LATE:
        return []
    found = f"its phase slope says that it starts {abs(delay) * 1e3:.2f} ms {'later' if delay > 0 else 'earlier'}"
    return [f"{found} than the basis. The fit allows for that, but is more exact if you give --acquisition-start."]


def fit(ds: xr.Dataset, basis: xr.DataArray, **options: Any) -> xr.Dataset:
    """Average each voxel's transients and fit them with a linear combination of the basis. Lazy if `ds` is.

    Scans with several echo times are fitted jointly. Their amplitudes are those at an echo time of zero.

    Parameters
    ----------
    ds : Dataset
        A cohort whose coils are combined.
    basis : DataArray
        From `read_basis`, `basis_for`, `simulate_basis` or `peak_basis`.
    **options
        Those below. Every method that refits takes them too.
    window : (float, float), default (0.2, 4.0)
        The range to fit, in ppm.
    reference : str, default "tCr"
        The denominator of the ratios.
    baseline : bool, default True
        False fits none.
    stiffness : float, optional
        Width of the window in ppm per degree of freedom of the baseline. By default it is chosen for each spectrum.
    macromolecules : bool, optional
        Add the macromolecules and lipids that the basis lacks, and a correction of creatine's CH2 line. By default
        they are added to every basis but a `peak_basis`.
    priors : bool, default True
        False drops every prior, and with them the free lineshape and each signal's own shift and damping.
    ratio_priors : bool, default True
        False drops only the priors on the amplitudes of Gln, NAAG and the weak metabolites, as suits a phantom.
    fixed : sequence of str, or mapping, default ()
        Pieces to switch off, or to hold at a value: "phase" (rad), "phase_slope" (rad/ppm), "shift" (ppm),
        "lorentzian" and "gaussian" (FWHM in Hz), "asymmetry", "signal_shift", "signal_damping" and "lineshape".
        The last is the free lineshape. Fixing a width or the asymmetry switches it off too.
    max_shift : float, default 0.4
        How far to search for the peaks, in ppm.
    noise : float, optional
        SD of one channel of the averaged signal per time point. By default it is measured.
    t2 : {"prior", "known", "free"}, default "prior"
        How T2 is treated, if there are several echo times.
    t2_values : mapping, optional
        T2 in seconds by name, in the place of typical values.
    signal_per_proton : float, optional
        The first point of one proton's signal, for a basis with no Cr or NAA to measure it on.

    Returns
    -------
    Dataset
        `amplitude`, `crlb`, `ratio` and `ratio_crlb` (subject, voxel, metabolite), and `snr`, `fwhm`, `misfit` and
        `status` (subject, voxel), among others. Several echo times add `t2` and `t2_crlb`.

    Examples
    --------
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

    Parameters
    ----------
    ds : Dataset
        A cohort whose coils are combined.
    basis : DataArray
        As for `fit`.
    **options
        Those of `fit`.

    Returns
    -------
    Dataset
        The variables of `fit`, and the curves (subject, voxel, bin). `components` also has the dim `signal`.
    """
    return fit_with_curves(*prepare(ds, basis, options), tuple(name for name in MODEL if name != "ppm"))
