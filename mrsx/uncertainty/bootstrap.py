"""The bootstrap over transients (Bolan, Auffermann, Henry and Garwood 2004), and that of the residual."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mrsx.apply import Outputs, finish, outputs_of
from mrsx.checks import number_between, whole_number
from mrsx.errors import input_error, name_some, warn
from mrsx.fitting.concentrations import can_quantify, quantify
from mrsx.fitting.scan_fitter import (
    SECONDS_PER_REFIT,
    ScanFitter,
    Setup,
    map_fits,
    prepare,
)
from mrsx.kernels.jit import Array
from mrsx.kernels.lcm.derived import amplitudes, freedom, ratios
from mrsx.kernels.lcm.fitter import Solution
from mrsx.kernels.lcm.model import PHASE_SLOPE
from mrsx.kernels.resampling import draw_residuals, draw_weights, spread_of, units_of, with_dispersion
from mrsx.schema.cohort import stored_transients, usable
from mrsx.schema.errors import BOOTSTRAP
from mrsx.schema.fit import FIT
from mrsx.schema.sampling import Sampling, combined, samplings
from mrsx.uncertainty.estimators import Estimator, Function, map_estimates, probed

FEW_UNITS = 8
_TOLERANCE = 3e-3  # in chi-square. It adds about 0.1% to a standard error.
_AVERAGED = "there is only one transient, cycle or block to draw from, so the scan is averaged already."
_INSTEAD = "Use residual_bootstrap (--residual-bootstrap), which sees noise but not motion."


@dataclass(frozen=True)
class Resampling:
    n_resamples: int
    seed: int
    block: int | None
    confidence: float
    keep_resamples: bool
    corrected: bool = False


def _resampling(n_resamples: int, seed: int, block: int | None, confidence: float, *switches: bool) -> Resampling:
    counts = whole_number("n_resamples", n_resamples, 2), whole_number("seed", seed, 0)
    block = None if block is None else whole_number("block", block, 1)
    return Resampling(*counts, block, number_between("confidence", confidence, 0.5, 1), *map(bool, switches))


def _units(how: Resampling, rows: Array, sampling: Sampling) -> tuple[Array, Array, Array]:
    """Each transient's unit and echo, and the number of units in each echo."""
    echo = sampling.of(rows).echo_index()
    units = units_of(rows, echo, sampling.echo_index(), how.block or sampling.cycle_length)
    return units, echo, np.array([units[echo == e].max() + 1 for e in np.unique(echo)])


def _spreads(how: Resampling, values: Array, prefix: str = "") -> dict[str, Array]:
    names = (f"{prefix}{name}" for name in ("se", "ci_low", "ci_high", "resamples"))
    return dict(zip(names, (*spread_of(values, how.confidence), values.T), strict=True))


def _refit_all(how: Resampling, scan: ScanFitter, base: Solution, batches: Iterable[Array]) -> dict[str, Any]:
    """`batches` are (resample, echo, 2, bin)."""
    found = np.concatenate([scan.fitter.refit(base, data, _TOLERANCE)[:, : scan.plan.size].copy() for data in batches])
    values = amplitudes(scan.plan, found, base.noise)
    out = _spreads(how, values) | {"n_failed": np.isnan(found[:, 0]).sum()}
    if scan.setup.has_ratio:
        # A resample with no reference has an infinite ratio, which must count.
        out |= _spreads(how, ratios(scan.plan, values), "ratio_")
        if np.mean(values[:, scan.plan.labels.reference] == 0) > (1 - how.confidence) / 2:
            out |= {f"ratio_{name}": np.full(len(values.T), end) for name, end in (("se", np.inf), ("ci_high", np.inf))}
    return out


def _by_fitter(how: Resampling, scan: ScanFitter, transients: Array, place: Array) -> dict[str, Any]:
    base, found = scan.solve(scan.average(transients))
    recorded = transients.any(axis=1) | (base is None)
    transients = transients[recorded]
    units, echo, counts = _units(how, scan.rows[recorded], scan.sampling)
    found["n_units"] = counts.min()
    if base is None or counts.max() < 2 or len(counts) < len(scan.counts):
        return found
    base = scan.fitter.for_noisier(base, float(np.mean(counts > 1 if how.corrected else 1 - 1 / counts)))
    windows = scan.fitter.windows(base, transients, echo)
    tables = draw_weights(units, echo, how.n_resamples, [how.seed, scan.key], how.corrected)
    return found | _refit_all(how, scan, base, (np.tensordot(weights, windows, 1) for weights in tables))


def _by_estimator(
    how: Resampling, estimator: Estimator, transients: Array, rows: Array, sampling: Sampling, key: int
) -> dict[str, Any]:
    units, echo, counts = _units(how, rows, sampling)
    mean = np.stack([transients[echo == e].mean(axis=0, dtype=complex) for e in range(len(counts))])
    found = {"amplitude": estimator(mean), "n_units": counts.min()}
    if counts.max() < 2:
        return found
    tables = draw_weights(units, echo, how.n_resamples, [how.seed, key], how.corrected)
    values = np.array([estimator(signals) for weights in tables for signals in np.tensordot(weights, transients, 1)])
    return found | _spreads(how, values) | {"n_failed": (~np.isfinite(values).any(axis=1)).sum()}


def _by_residual(how: Resampling, scan: ScanFitter, transients: Array, place: Array) -> dict[str, Any]:
    base, found = scan.solve(scan.average(transients))
    if base is None:
        return found
    plan, problem = scan.plan, base.problem
    residual = scan.fitter.work.residual / problem.weight[:, None]
    turn = np.exp(1j * base.x[plan.size + PHASE_SLOPE] * plan.model.position)
    clean = problem.data[:, 0] + 1j * problem.data[:, 1] - turn * with_dispersion(residual)
    # The fit has taken some of the noise out of the residual, and the taper some more.
    independent = residual.size * base.findings.used / base.findings.points
    widened = residual / (base.findings.scatter * np.sqrt(max(1 - freedom(plan, base) / independent, 0.1)))

    def batches() -> Iterator[Array]:
        for drawn in draw_residuals(widened, how.n_resamples, [how.seed, scan.key, *map(int, place)], how.block or 1):
            data = clean + turn * with_dispersion(drawn)
            yield np.stack([data.real, data.imag], axis=2)

    return found | _refit_all(how, scan, base, batches())


def _check_units(ds: xr.Dataset, how: Resampling) -> None:
    """As far as is known without computing: rejections that are still lazy are not counted."""
    used = usable(ds) if usable(ds).chunks is None else stored_transients(ds)
    pairs = zip(used.values, samplings(ds).values, strict=True)
    counts = [_units(how, np.flatnonzero(rows), sampling)[2] if rows.any() else np.zeros(1) for rows, sampling in pairs]
    labels, averaged = ds["subject"].values, np.array([count.max() < 2 for count in counts])
    if averaged.all():
        raise input_error(name_some(labels), _AVERAGED, _INSTEAD)
    if averaged.any():
        warn(f"{name_some(labels[averaged])}: no bootstrap, because {_AVERAGED} {_INSTEAD}")
    if (few := np.array([count.min() < FEW_UNITS for count in counts]) & ~averaged).any():
        fix = "" if how.corrected else " and too small by sqrt((N - 1) / N) unless corrected=True"
        warn(
            f"{name_some(labels[few])}: fewer than {FEW_UNITS} units to draw from in an echo, "
            f"so the standard errors are unsteady{fix}."
        )


def _outputs(how: Resampling, *without: str) -> Outputs:
    unwanted = ("concentration", *without)
    names = [n for n in BOOTSTRAP if n.startswith(unwanted) or (n.endswith("resamples") and not how.keep_resamples)]
    return outputs_of(BOOTSTRAP, without=names)


def _labelled(
    result: xr.Dataset, ds: xr.Dataset, setup: Setup, how: Resampling, method: str, scaling: Any
) -> xr.Dataset:
    result["signal_per_proton"] = "subject", np.full(ds.sizes["subject"], setup.per_proton)
    result = finish(result, ds, FIT | BOOTSTRAP, method, **asdict(how), **setup.record())
    if scaling is False or (scaling is None and not (can_quantify(ds) and setup.per_proton > 0)):
        return result
    return quantify(ds, result, **(scaling if isinstance(scaling, Mapping) else {}))


def bootstrap(
    ds: xr.Dataset,
    basis: xr.DataArray | None = None,
    *,
    n_resamples: int = 1000,
    seed: int = 0,
    block: int | None = None,
    confidence: float = 0.95,
    corrected: bool = False,
    keep_resamples: bool = False,
    concentrations: bool | Mapping[str, Any] | None = None,
    estimator: Function | None = None,
    **options: Any,
) -> xr.Dataset:
    """The uncertainty from noise and from instability during the scan: draw transients, average, and refit.

    Gives `se`, `ci_low` and `ci_high` of each amplitude, the same with the prefixes `ratio_` and
    `concentration_`, and `n_failed`. Transients are drawn within each echo time, and rejected ones never.
    All voxels of a scan share the draws. Align the transients first, with `preprocess`.

    Parameters
    ----------
    ds : a cohort with transients.
    basis : as for `fit`. Leave it out to give an `estimator`.
    n_resamples : 1000 by default.
    seed : of the draws, 0 by default.
    block : consecutive transients that are drawn together; by default one phase cycle. Use more for drift.
    confidence : the level of the percentile interval, 0.95 by default.
    corrected : False by default, as in the paper. True widens by sqrt(N / (N - 1)) for N units.
    keep_resamples : False by default. True adds `resamples`, with the dim `resample`.
    concentrations : the arguments of `quantify`, or False. By default they are given if the water allows it.
    estimator : in the place of `basis`, a function from an averaged signal to a number, a list or a dict. None by
        default.
    options : those of `fit`.

    Returns
    -------
    A Dataset (subject, voxel, metabolite), lazy if `ds` is. Each error has the unit of its value.

    >>> import mrsx
    >>> ds = mrsx.simulate_cohort(subjects=1, grid=(1, 1), transients=64)
    >>> result = bootstrap(ds, mrsx.basis_for(ds), n_resamples=200, concentrations=False).sel(metabolite="tNAA")
    >>> bool(0.7 < result.se / result.crlb < 1.3)
    True
    """
    ds, how = combined(ds), _resampling(n_resamples, seed, block, confidence, keep_resamples, corrected)
    _check_units(ds, how)
    sizes = {"resample": how.n_resamples}
    if own := probed(ds, basis, estimator, options):
        result = map_estimates(partial(_by_estimator, how), ds, own, _outputs(how, "ratio", "crlb"), usable(ds), sizes)
        return finish(result, ds, BOOTSTRAP, "bootstrap", **asdict(how), estimator=True)
    ds, setup = prepare(ds, basis, options)
    seconds = SECONDS_PER_REFIT * (how.n_resamples + 10)
    result = map_fits(partial(_by_fitter, how), ds, setup, _outputs(how), sizes=sizes, seconds=seconds)
    return _labelled(result, ds, setup, how, "bootstrap", concentrations)


def residual_bootstrap(
    ds: xr.Dataset,
    basis: xr.DataArray,
    *,
    n_resamples: int = 1000,
    seed: int = 0,
    block: int | None = None,
    confidence: float = 0.95,
    keep_resamples: bool = False,
    concentrations: bool | Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """For averaged scans: add the fit's residual, redrawn, to the fitted model, and refit.

    It sees noise, the limits of the amplitudes, and misfit as if that were noise. It cannot see motion or drift.

    Parameters
    ----------
    ds : a cohort. Any transients are averaged first.
    basis : as for `fit`.
    block : the number of neighbouring bins that are drawn together. By default 1.
    n_resamples, seed, confidence, keep_resamples, concentrations, options : as for `bootstrap`, with its defaults.

    Returns
    -------
    A Dataset like that of `bootstrap`.
    """
    (ds, setup), how = (prepare(ds, basis, options), _resampling(n_resamples, seed, block, confidence, keep_resamples))
    sizes, seconds = {"resample": how.n_resamples}, SECONDS_PER_REFIT * (how.n_resamples + 10)
    result = map_fits(partial(_by_residual, how), ds, setup, _outputs(how, "n_units"), sizes=sizes, seconds=seconds)
    return _labelled(result, ds, setup, how, "residual_bootstrap", concentrations)
