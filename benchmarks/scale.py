"""`mrsx run` at the size of a study: python -m benchmarks.scale [PART ...]"""

import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import mrsx
from benchmarks.speed import seconds
from benchmarks.watch import watch
from mrsx import apply
from mrsx.pipeline.clusters import workers_for

_RAW = {"transients": 64, "points": 4096, "dwell": 2.5e-4, "snr": 100, "drift": 2}
_STUDY = {"grid": (16, 16), "transients": 1, "residual_water": 5}


def _written(folder: Path, count: int, ending: str = ".nii.gz", **options: Any) -> list[Path]:
    ds, paths = mrsx.simulate_cohort(count, water=False, **options), [folder / f"s{n}{ending}" for n in range(count)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda n: ds.isel(subject=[n]).mrsx.write_nifti_mrs(paths[n]), range(count)))
    return paths


def _run(folder: Path, files: list[Path], *words: Any, **options: Any) -> tuple[float, float]:
    output = tempfile.mkdtemp(dir=folder)
    return watch(sys.executable, "-m", "mrsx", "run", *files, "-q", "-o", output, *words, **options)


def _kernel_seconds(files: list[Path]) -> float:
    """Of preprocessing and fitting each scan: the time inside the functions that `apply_ufunc` calls."""
    ds, spent, usual = mrsx.open_cohort(files).compute(), [], apply._each_scan

    def timed(*args: Any) -> Any:
        start, result = time.perf_counter(), usual(*args)
        spent.append(time.perf_counter() - start)
        return result

    basis = mrsx.basis_for(ds)
    ds.isel(subject=0, voxel=0).mrsx.preprocess().mrsx.fit(basis)
    apply._each_scan = timed
    ds.mrsx.preprocess().mrsx.fit(basis)
    apply._each_scan = usual
    return sum(spent) / len(files)


def study(folder: Path) -> None:
    """Averaged scans of 256 voxels, on two workers."""
    files = _written(folder, 231, **_STUDY)
    times = {}
    for count in (23, 115, 231):
        times[count], peak = _run(folder, files[:count], "--workers", 2)
        print(f"{count} scans: {times[count]:.0f} s, {peak:.2f} GB", flush=True)
    kernels = _kernel_seconds(files[:12])
    print(f"Kernels: {kernels:.2f} s a scan, {231 * kernels / 2 / times[231]:.0%} of the time of two workers")


def second_worker(folder: Path) -> None:
    """Against two processes that know nothing of each other, each with half of the scans."""
    files, plain = _written(folder, 48, **_STUDY), {"env": os.environ | {"DASK_SCHEDULER": "sync"}}
    one, alone, two = (
        _run(folder, files, "--workers", 1)[0],
        _run(folder, files, **plain)[0],
        _run(folder, files, "--workers", 2)[0],
    )
    with ThreadPoolExecutor(2) as pool:
        apart = max(pool.map(lambda half: _run(folder, half, **plain)[0], (files[:24], files[24:])))
    print(
        f"Workers: {one:.0f} to {two:.0f} s. Processes: {alone:.0f} to {apart:.0f} s. Share: "
        f"{one / two / (alone / apart):.0%}"
    )


def projection(folder: Path) -> None:
    """From the cost of a task, of a scan, and of what the client does alone for each scan."""
    with workers_for(2, None, None) as workers:
        task = min(seconds(lambda: list(workers.map(max, 0, range(1000)))) for _ in range(2)) / 1000
        files, serial = _written(folder, 64, **_STUDY), {}
        mrsx.run(files[:2], folder / "warm")
        for count in (8, 64):
            whole = seconds(partial(mrsx.run, files[:count], folder / str(count)))
            (folder / f"{count}/report.html").unlink()
            start = time.process_time()
            mrsx.run(files[:count], folder / str(count))
            serial[count] = time.process_time() - start
    client, scan = (serial[64] - serial[8]) / 56 + task, 2 * whole / 64
    print(f"{1e3 * task:.1f} ms a task; {scan:.2f} core seconds a scan; {1e3 * client:.0f} ms a scan in the client")
    for count in (1000, 10_000):
        print(f"Projection for {count} scans on 100 cores: {count * (scan / 100 + client):.0f} s")


def small_memory(folder: Path) -> None:
    """A cohort with transients of ten times the memory of both workers. Its files are links to three scans."""
    distinct, files = _written(folder, 3, ".nii", grid=(8, 8), **_RAW), []
    for n in range(90):
        files.append(folder / f"link{n}.nii")
        files[-1].hardlink_to(distinct[n % 3])
    took, peak = _run(folder, files, "--workers", 2, "--memory-limit", "600MB", "--bootstrap", 4)
    print(f"{sum(f.stat().st_size for f in files) / 1e9:.1f} GB of scans: {took:.0f} s, {peak:.2f} GB in all")


def one_large_scan(folder: Path) -> None:
    for ending in (".nii", ".nii.gz"):
        files = _written(folder, 1, ending, grid=(24, 24), **_RAW)
        for workers in (1, 2) if ending == ".nii" else (2,):
            took, peak = _run(folder, files, "--workers", workers, "--memory-limit", "600MB", "--bootstrap", 4)
            print(
                f"{files[0].stat().st_size / 1e9:.1f} GB {ending}, {workers} of 600 MB: {took:.0f} s, {peak:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (study, second_worker, projection, small_memory, one_large_scan)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"\n{name}", flush=True)
            parts[name](Path(scratch))
