"""`mrsx run` at the size of a study: python -m benchmarks.scale [PART ...] [--lcmodel PATH] [--small]"""

import argparse
import os
import sys
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import mrsx
from benchmarks import peers, scans
from benchmarks.speed import seconds
from benchmarks.watch import Cost, watch

_RAW = {"transients": 64, "points": 4096, "dwell": 2.5e-4, "snr": 100, "drift": 2}
_AVERAGED = {"transients": 1, "residual_water": 5}
_EVERY_VOXEL = ["--fit-all"]
_ROUNDS = 3
_DISTINCT = 12  # scans of a large cohort; the others are links to them


@dataclass(frozen=True)
class Bench:
    folder: Path
    lcmodel: Path | None
    small: bool  # only to see that it works

    def size(self, full: int, small: int) -> int:
        return small if self.small else full

    def run(self, files: list[Path], *words: Any, output: Path | None = None) -> Cost:
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            return watch(sys.executable, "-m", "mrsx", "run", *files, "-q", "-o", output or scratch, *words)

    def cohort(self, count: int, ending: str = ".nii.gz", distinct: int = _DISTINCT, **options: Any) -> list[Path]:
        ds = mrsx.simulate_cohort(min(count, distinct), water=False, **options)
        paths = [self.folder / f"s{n}{ending}" for n in range(count)]
        for n, path in enumerate(paths):
            if n < distinct:
                ds.isel(subject=[n]).mrsx.write_nifti_mrs(path)
            else:
                path.hardlink_to(paths[n % distinct])
        return paths

    def brain(self, grid: tuple[int, int, int]) -> list[Any]:
        """The words for a scan whose voxels are the 64 of mrsi_3t, over and over, each with a little noise of its own.

        The noise is a tenth of the scan's, and keeps the file from packing better than a real one.
        """
        ds, rng = scans.opened("mrsi_3t")[0], np.random.default_rng(0)
        real = ds.fid.values[0, :, 0]
        signals = np.resize(real, (np.prod(grid), real.shape[1]))
        for chunk in np.array_split(signals, 64):
            chunk += 0.1 * real[:, -100:].real.std() * rng.standard_normal((*chunk.shape, 2)).view(complex)[..., 0]
        header = {"dwell": float(ds.time[1]), "frequency": ds.frequency.item(), "echo_time": 0.04}
        path = self.folder / "brain.nii.gz"
        mrsx.from_array(signals, ("voxel", "time"), grid=grid, **header).mrsx.write_nifti_mrs(path)
        return [path, "--basis", scans.BASES["mrsi_3t"], *_EVERY_VOXEL]

    def lcmodel_seconds(self) -> float:
        """Of one fit, over eight of those voxels."""
        if self.lcmodel is None:
            return np.nan
        ds, basis = scans.opened("mrsi_3t")[0], scans.BASES["mrsi_3t"]
        return float(np.mean([peers.lcmodel(self.lcmodel, ds, voxel, basis)[0] for voxel in range(0, 64, 9)]))


def _one_and_two(bench: Bench, words: list[Any]) -> tuple[float, float]:
    """The seconds on one worker, and those of LCModel. All take turns, and the best of each one's rounds counts."""
    ways = {"one worker": ["--workers", 1], "two workers": ["--workers", 2], "two threads": []}
    costs, theirs = {title: [] for title in ways}, []
    for _ in range(bench.size(_ROUNDS, 1)):
        theirs.append(bench.lcmodel_seconds())
        for title, flags in ways.items():
            costs[title].append(bench.run(words, *flags))
    one = min(costs["one worker"]).seconds
    for title, rounds in costs.items():
        best, slowest = min(rounds), max(rounds).seconds
        speed = f"{best.seconds:.1f} to {slowest:.1f} s, {one / best.seconds:.2f} times as fast"
        print(f"{title}: {speed}, {best.largest_gigabytes:.2f} GB in a process", flush=True)
    return one, min(theirs)


def whole_brain(bench: Bench) -> None:
    """One scan of 48 x 48 x 8 voxels, from .nii.gz to the report."""
    grid = (48, 48, bench.size(8, 1))
    one, theirs = _one_and_two(bench, bench.brain(grid))
    each = one / np.prod(grid)
    print(f"One worker: {1e3 * each:.2f} ms a voxel. LCModel: {1e3 * theirs:.0f} ms, {theirs / each:.0f} times as long")


def transients(bench: Bench) -> None:
    """One scan of 24 x 24 voxels with 64 transients of 4096 points, 1.2 GB."""
    for ending in (".nii", ".nii.gz"):
        print(ending)
        files = bench.cohort(1, ending, grid=(24, bench.size(24, 2)), **_RAW)
        _one_and_two(replace(bench, lcmodel=None), [*files, *_EVERY_VOXEL])


def notebook(bench: Bench) -> None:
    """Preprocessing and the fit of 4,096 voxels in this process, on one of Dask's threads and on two."""
    ds, basis = scans.opened("mrsi_3t")
    ds = ds.isel(voxel=np.arange(bench.size(4096, 512)) % ds.sizes["voxel"]).chunk(voxel=256)
    fit = ds.mrsx.preprocess().mrsx.fit(basis)
    rounds = [[seconds(partial(fit.compute, num_workers=count)) for count in (1, 2)] for _ in range(_ROUNDS)]
    one, two = np.min(rounds, axis=0)
    print(f"{one:.1f} s and {two:.1f} s, {one / two:.2f} times as fast")


def first_wait(bench: Bench) -> None:
    """One voxel with an empty cache of kernels, and then again."""
    files, rounds = bench.cohort(1, grid=(1, 1), **_AVERAGED), []
    for n in range(_ROUNDS):
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(bench.folder / f"cache{n}")):
            rounds.append((bench.run(files).seconds, bench.run(files).seconds, bench.lcmodel_seconds()))
    first, second, theirs = np.min(rounds, axis=0)
    print(f"{first:.1f} s and then {second:.1f} s. The difference is {(first - second) / theirs:.1f} fits of LCModel")


def largest_scan(bench: Bench) -> None:
    """100,000 voxels."""
    cost = bench.run(bench.brain((50, 50, bench.size(40, 1))), "--workers", 2)
    print(f"{cost.seconds:.0f} s on two workers, {cost.largest_gigabytes:.2f} GB in the largest process")


def study(bench: Bench) -> None:
    """Averaged scans of 256 voxels, on two workers."""
    files = bench.cohort(bench.size(231, 4), grid=(16, 16), **_AVERAGED)
    for count in (bench.size(23, 2), len(files)):
        cost = bench.run(files[:count], "--workers", 2)
        print(f"{count} scans: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB in all", flush=True)


def client(bench: Bench) -> None:
    """The processor time of the client and its scheduler, which no number of workers shortens."""
    files = bench.cohort(bench.size(2000, 200), grid=(2, 2), **_AVERAGED)
    few, all_of_them = bench.run(files[:20], "--workers", 2), bench.run(files, "--workers", 2)
    for count, cost in ((20, few), (len(files), all_of_them)):
        print(f"{count} scans: {cost.seconds:.0f} s, of which the client computed {cost.own_cpu_seconds:.1f} s")
    each = (all_of_them.own_cpu_seconds - few.own_cpu_seconds) / (len(files) - 20)
    print(f"{1e3 * each:.1f} ms for each further scan")


def another_limit(bench: Bench) -> None:
    """40 scans of 256 voxels with a residual bootstrap, and then the same with another quality limit."""
    files, output = bench.cohort(bench.size(40, 4), grid=(16, 16), **_AVERAGED), bench.folder / "out"
    words = ["--residual-bootstrap", 100, "--workers", 2]
    first = bench.run(files, *words, output=output).seconds
    again = bench.run(files, *words, "--min-snr", 20, "--overwrite", output=output).seconds
    print(f"{first:.0f} s, and then {again:.1f} s, or {again / first:.0%}")


def small_memory(bench: Bench) -> None:
    """A cohort with transients of ten times the memory of both workers."""
    files = bench.cohort(bench.size(90, 6), ".nii", 3, grid=(8, 8), **_RAW)
    cost = bench.run(files, "--workers", 2, "--memory-limit", "600MB", "--bootstrap", 4)
    size = sum(file.stat().st_size for file in files) / 1e9
    print(f"{size:.1f} GB of scans: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB in all")


def main() -> None:
    every = (whole_brain, transients, notebook, first_wait, largest_scan, study, client, another_limit, small_memory)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--lcmodel", type=Path)
    parser.add_argument("--small", action="store_true", help="only to see that it works")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mrsx.InputWarning)
    with tempfile.TemporaryDirectory() as scratch:  # so that no part pays for compiling
        first = Bench(Path(scratch), None, True)
        first.run(first.cohort(1, grid=(1, 1), transients=8, residual_water=5), "--residual-bootstrap", 4)
    for name in given.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"\n{name}", flush=True)
            parts[name](Bench(Path(scratch), given.lcmodel, given.small))


if __name__ == "__main__":
    main()
