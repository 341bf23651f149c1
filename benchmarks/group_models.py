"""`group_model` against truth, and at the size of a study: python -m benchmarks.group_models [calibration] [scale]"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from scipy import ndimage, stats

from benchmarks.parts import run_parts
from benchmarks.watch import watch

SIGNAL = ("subject", "voxel", "metabolite")
_TEST = (
    "import sys, mrsx, xarray; results = xarray.open_zarr(sys.argv[1]); "
    "results.mrsx.group_model('group + age', test='group', permutations=1000).compute(num_workers=2)"
)


def as_results(values: Any, errors: Any, grid: tuple[int, ...] | None = None, **columns: Any) -> xr.Dataset:
    """Ratios (subject, voxel, metabolite) as a fit would give them."""
    values = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    errors = np.reshape(errors, (*np.shape(errors), *[1] * (3 - np.ndim(errors))))
    place = np.unravel_index(np.arange(values.shape[1]), (*(grid or values.shape[1:2]), 1, 1)[:3])
    coords = {name: ("subject", column) for name, column in columns.items()}
    coords |= {name: ("voxel", index) for name, index in zip("ijk", place, strict=True)}
    coords["subject"] = np.array([f"s{n:03d}" for n in range(len(values))], object)
    coords["metabolite"] = np.array([f"m{n}" for n in range(values.shape[2])], object)
    return xr.Dataset(
        {"ratio": (SIGNAL, values), "ratio_crlb": (SIGNAL, np.broadcast_to(errors, values.shape))}, coords
    )


@dataclass(frozen=True)
class Case:
    """14 patients, who are older and twice as noisy as 26 controls. Voxels are correlated, and 5% are missing."""

    between: float = 1.0  # the SD between subjects, over a typical control's error
    spread: float = 0.6  # the SD of the logarithm of the subjects' errors
    wider: float = 1.0  # the patients' SD between subjects over the controls'
    variances: str | None = None

    def draw(self, seed: int, maps: int, side: int = 10) -> tuple[xr.Dataset, np.ndarray]:
        """One cohort with no effect, each map as a metabolite, and the true variances."""
        rng, patient = np.random.default_rng(seed), np.arange(40) >= 26
        age, shape = rng.normal(45 + 12 * patient, 10), (40, side * side, maps)

        def smooth() -> np.ndarray:
            field = ndimage.gaussian_filter(rng.normal(size=(40, side, side, maps)), (0, 0.7, 0.7, 0), mode="wrap")
            return (field / field.std()).reshape(shape)

        errors = (np.exp(rng.normal(0, self.spread, 40)) * (1 + patient))[:, None, None] * np.exp(0.1 * smooth())
        between = self.between * np.where(patient, self.wider, 1)[:, None, None]
        values = 0.05 * age[:, None, None] + between * smooth() + errors * smooth()
        values[rng.random(shape) < 0.05] = np.nan
        group = np.where(patient, "patient", "control")
        return as_results(values, errors, (side, side), group=group, age=age), errors**2 + between**2

    def model(self, results: xr.Dataset, **options: Any) -> xr.Dataset:
        return results.mrsx.group_model("group + age", test="group", variances=self.variances, **options)

    def false_positives(self, cohorts: int, maps: int, permutations: int = 199) -> dict[str, float]:
        """The share of voxels with p < 0.05, and of maps with any corrected p < 0.05."""
        rows = []
        for seed in range(cohorts):
            found = self.model(self.draw(seed, maps)[0], permutations=permutations, seed=seed) <= 0.05
            corrected = {name: found[name].any("voxel").mean() for name in ("p_corrected", "p_cluster", "p_fdr")}
            rows.append({"p": found["p"].mean()} | corrected)
        return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}

    def power(self, cohorts: int, maps: int) -> dict[str, float]:
        """At p < 0.05, for an effect of 2.5 times the SE of the test that knows the variances."""
        rows = []
        for seed in range(cohorts):
            results, variances = self.draw(seed, maps)
            patient = results["group"].values == "patient"
            design = np.stack([patient, np.ones(40), results["age"].values], axis=1)
            weights, values = np.isfinite(results["ratio"].values) / variances, results["ratio"].fillna(0).values
            covariance = np.linalg.inv(np.einsum("sa,svm,sb->vmab", design, weights, design))
            se = np.sqrt(covariance[..., 0, 0])
            z = 2.5 + np.einsum("vma,sa,svm->vm", covariance[..., 0, :], design, weights * values) / se
            results["ratio"] += 2.5 * se * patient[:, None, None]
            found = {"known": np.abs(z) > stats.norm.isf(0.025)}
            for name, weighted in (("weighted", True), ("unweighted", False)):
                found[name] = self.model(results, permutations=0, weighted=weighted)["p"].values < 0.05
            rows.append({name: each.mean() for name, each in found.items()})
        return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


CASES = (
    Case(),
    Case(between=0),
    Case(between=0.3),
    Case(between=3),
    Case(spread=1),
    Case(between=0.3, spread=1),
    Case(between=2, wider=2),
    Case(between=2, wider=2, variances="group"),
)


def calibration() -> None:
    for case in CASES:
        found = case.false_positives(100, 10) | case.power(40, 2)
        print(case, ", ".join(f"{name} {share:.1%}" for name, share in found.items()), flush=True)


def scale(subjects: int = 200, grid: tuple[int, int, int] = (40, 25, 20), metabolites: int = 5) -> None:
    rng, shape = dask.array.random.default_rng(0), (subjects, int(np.prod(grid)), metabolites)
    chunks = (1, -1, -1)  # as a run stores them
    errors = rng.lognormal(0, 0.5, shape, chunks=chunks)
    values = rng.normal(size=shape, chunks=chunks) * np.sqrt(1 + errors**2)
    values = np.where(rng.random(shape, chunks=chunks) < 0.05, np.nan, values)
    columns = {"group": np.arange(subjects) % 3 == 0, "age": np.random.default_rng(0).uniform(20, 80, subjects)}
    with tempfile.TemporaryDirectory() as folder:
        as_results(values, errors, grid, **columns).to_zarr(store := Path(folder) / "results.zarr")
        seconds, peak, *_ = watch(sys.executable, "-W", "ignore", "-c", _TEST, store)
    print(f"{shape} with 1,000 permutations: {seconds:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, calibration, scale)
