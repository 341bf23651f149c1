"""With a real scheduler and worker processes, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client
from helpers import MRSX, assert_same_output, cli

import mrsx

OPTIONS = ["--bootstrap", "100", "--quiet"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def started(*words):
    process = subprocess.Popen(list(map(str, words)), start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def parts(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob(".mrsx/scans/*/published.zip")}


@pytest.fixture(scope="module")
def unbroken(files, tmp_path_factory):
    with dask.config.set(scheduler="sync"):
        cli("run", *files, *OPTIONS, "-o", folder := tmp_path_factory.mktemp("unbroken"))
    return folder


def test_a_cluster_gives_the_same_results_even_if_it_loses_a_worker(files, unbroken, basis, tmp_path):
    port, program = free_port(), [sys.executable, "-m", "dask"]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = [*program, "worker", address, "--nthreads", 1, "--no-nanny", *local]
    with started(*program, "scheduler", "--port", port, *local), started(*worker), started(*worker) as doomed:
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=120)
            ds = mrsx.simulate_cohort(3, grid=(5, 4), transients=8, drift=3).chunk(voxel=8)
            fit = ds.mrsx.preprocess().mrsx.fit(basis)
            few = ds.isel(voxel=[0, 19])
            for lazy in (
                fit,
                fit.mrsx.tissue_bootstrap(window=5),
                few.mrsx.bootstrap(basis, n_resamples=9),
                few.mrsx.subset_average(basis),
            ):
                xr.testing.assert_equal(lazy.compute(), lazy.compute(scheduler="sync"))
            # One scan is spread over the workers of the active Client.
            wide = mrsx.simulate_cohort(1, grid=(6, 6), transients=8)
            mrsx.run(wide, tmp_path / "spread", residual_bootstrap=4)
        with dask.config.set(scheduler="sync"):
            mrsx.run(wide, tmp_path / "alone", residual_bootstrap=4)
        assert_same_output(tmp_path / "spread", tmp_path / "alone")
        with started(*MRSX, "run", *files, *OPTIONS, "--scheduler", address, "-o", tmp_path / "out") as run:
            wait_for(lambda: parts(tmp_path / "out"), run)
            doomed.kill()
            assert run.wait(180) == 0
    assert_same_output(tmp_path / "out", unbroken)


def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(files, unbroken, tmp_path):
    moments = [
        (["--workers", 2], lambda: parts(tmp_path)),
        ([], lambda: len(parts(tmp_path)) >= 3),
        ([], lambda: (tmp_path / ".partial-results.zarr/zarr.json").exists()),
        ([], lambda: (tmp_path / "results.zarr").exists()),
    ]
    finished = {}
    for words, reached in moments:
        with started(*MRSX, "run", *files, *OPTIONS, *words, "-o", tmp_path) as run:
            wait_for(reached, run)
            family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
            listening = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
        assert listening == ({"127.0.0.1"} if words else set())
        assert finished.items() <= parts(tmp_path).items()
        finished = parts(tmp_path)
    assert "6 finished before" in cli("run", *files, *OPTIONS, "-o", tmp_path)
    assert_same_output(tmp_path, unbroken)
    assert not list(tmp_path.rglob(".partial*"))


def test_ctrl_c_stops_local_workers_and_keeps_what_is_finished(files, tmp_path):
    with started(*MRSX, "run", *files, "--bootstrap", 300, "--workers", 2, "-o", tmp_path) as run:
        wait_for(lambda: parts(tmp_path), run)
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(120) == 130
    psutil.wait_procs(children, 10)
    assert not [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]
    assert 0 < len(parts(tmp_path)) < 6


def test_an_unreachable_scheduler_gets_a_message(files, tmp_path):
    said = cli("run", files[0], "--scheduler", f"tcp://127.0.0.1:{free_port()}", "-o", tmp_path / "out", status=1)
    assert "no Dask scheduler answers" in said and not (tmp_path / "out").exists()
