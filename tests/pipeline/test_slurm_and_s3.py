"""On a real SLURM and a real S3 server, both on loopback."""

import errno
import fcntl
import json
import os
import shutil
import socket
import subprocess
import time

import dask
import fsspec
import pandas as pd
import psutil
import pytest
from helpers import MRSX, ROOT, assert_same_output, cli, voxels, write_subject

import mrsx
from mrsx.pipeline import lock, publish
from mrsx.pipeline.folder import output_folder

OPTIONS = ["--residual-bootstrap", "20", "--model-error"]


def needs(program, installer):
    """CI installs it, if it has the installer."""
    if not shutil.which(program):
        is_due = os.environ.get("CI") == "true" and shutil.which(installer)
        (pytest.fail if is_due else pytest.skip)(f"{program} is not installed")


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The files of four scans, and their results on one thread."""
    folder, ds = tmp_path_factory.mktemp("study"), voxels(4, grid=(2, 2))
    files = [write_subject(folder / f"s{n}.nii.gz", ds, n) for n in range(4)]
    with dask.config.set(scheduler="sync"):
        cli("run", *files, *OPTIONS, "-o", folder / "plain")
    return files, folder / "plain"


@pytest.fixture(scope="module")
def slurm():
    needs("sbatch", "apt-get")
    if os.geteuid():
        pytest.skip("the test cluster needs root")
    words = [ROOT / "scripts/test-slurm", "bash", "-c", 'echo "$SLURM_CONF"; read -r || true']
    with (
        subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as cluster,
        pytest.MonkeyPatch.context() as patch,
    ):
        assert (settings := cluster.stdout.readline().strip())
        patch.setenv("SLURM_CONF", settings)
        yield cluster


def jobs():
    return subprocess.run(["squeue", "-h", "-t", "PD,R", "-o", "%i"], capture_output=True, text=True).stdout.split()


def test_slurm_gives_the_same_results_though_its_job_is_cancelled(study, slurm, tmp_path):
    (files, plain), out = study, tmp_path / "it's; a folder"
    (tmp_path / "settings.yaml").write_text(
        "cluster: slurm\nslurm:\n  queue: test\n  interface: lo\n  walltime: 00:10:00"
    )
    words = [*MRSX, "run", *files, *OPTIONS, "--config", tmp_path / "settings.yaml", "-o", out]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        try:
            wait_for(lambda: list(out.glob(".mrsx/scans/*/published.zip")), run)
            finished = {path: path.stat().st_mtime_ns for path in out.glob(".mrsx/scans/*/*.zip")}
            family = [psutil.Process(run.pid), *psutil.Process(slurm.pid).children(recursive=True)]
            listening = {
                c.laddr.ip
                for p in family
                if "slurm" in p.name() or p.pid == run.pid
                for c in p.net_connections()
                if c.status == "LISTEN"
            }
            subprocess.run(["scancel", *jobs()], check=True)
            said = run.communicate(timeout=240)[1]
        finally:
            run.kill()
    assert run.returncode == 0 and "Another is submitted" in said and "Traceback" not in said, said
    assert listening == {"127.0.0.1"} and not jobs()
    assert all(path.stat().st_mtime_ns == when for path, when in finished.items())
    assert_same_output(out, plain)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("queue=nowhere", "invalid partition"),
        ("wall_time=5", "Did you mean walltime"),
        ("python=/no/python", "/no/python: No such file"),
    ],
)
def test_jobs_that_cannot_run_get_a_message(study, slurm, tmp_path, setting, message):
    words = ["--cluster", "slurm", "--slurm", "interface=lo", "--slurm", setting]
    assert message in cli("run", study[0][0], *words, "-o", tmp_path, status=1)
    assert not jobs()


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """The file system of a server with the one bucket "lab"."""
    needs("minio", "micromamba")
    folder = tmp_path_factory.mktemp("s3")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    own = {
        "MINIO_ROOT_USER": "tester",
        "MINIO_ROOT_PASSWORD": "not-a-secret",
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
    }
    words = ["minio", "server", "--certs-dir", folder / "certs", "--address", f"127.0.0.1:{port}", folder / "data"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(words, env=os.environ | own, **quiet) as server, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_ACCESS_KEY_ID", own["MINIO_ROOT_USER"])
        patch.setenv("AWS_SECRET_ACCESS_KEY", own["MINIO_ROOT_PASSWORD"])
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        try:
            wait_for(lambda: psutil.Process(server.pid).net_connections() and _makes_bucket(), server)
            yield fsspec.filesystem("s3", use_listings_cache=False)
        finally:
            server.kill()


def _makes_bucket():
    try:
        fsspec.filesystem("s3").mkdir("lab")
    except OSError:  # it is still starting
        return False
    return True


def test_a_cohort_goes_from_s3_to_s3_and_resumes(study, s3, tmp_path, monkeypatch):
    def write_part(folder, place, *args):
        if "/s2/" in place:
            raise KeyboardInterrupt
        usual(folder, place, *args)

    (files, plain), usual = study, publish.write_part
    cli("ingest", *files, "-o", "s3://lab/cohort.zarr")
    words = ["run", "s3://lab/cohort.zarr", *OPTIONS, "-o", "s3://lab/my results"]
    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(publish, "write_part", write_part)
        cli(*words, status=130)
    assert "finished before" in cli(*words)
    assert "--overwrite" in cli(*words, "--min-snr", 9, status=1)
    s3.get("lab/my results", str(tmp_path / "copy"), recursive=True)
    assert_same_output(tmp_path / "copy", plain)
    for name in ("maps/s1/tNAA.nii.gz", "report/s1.html"):
        assert (tmp_path / "copy" / name).read_bytes() == (plain / name).read_bytes()
    assert mrsx.read_results("s3://lab/my results/results.zarr", group="model_error").sizes["subject"] == 4
    assert "no such bucket" in cli("run", files[0], "-o", "s3://nowhere/out", status=1)


def test_files_and_manifests_are_read_from_s3(study, s3, tmp_path):
    files, plain = study
    for path in files[:2]:
        s3.put_file(str(path), f"lab/raw/scans/{path.name}")
    s3.pipe("lab/raw/study.csv", b"subject,file,group\ns1,scans/s1.nii.gz,patient\n")
    wanted = pd.read_csv(plain / "results.csv").query("subject == 's1'").tNAA.tolist()
    for source in ("study.csv", "scans/s1.nii.gz", "scans/*1.nii.gz"):
        outcome = mrsx.run(f"s3://lab/raw/{source}", tmp_path)
        assert outcome.fitted + outcome.reused == ("s1",) and bool(outcome.fitted) == (source == "study.csv")
        assert pd.read_csv(tmp_path / "results.csv").tNAA.tolist() == wanted
    assert "input: s3://lab/raw/" in (tmp_path / "settings.yaml").read_text().replace("'", "")
    assert "2 scans" in cli("run", "s3://lab/raw/scans", "--dry-run", "-o", tmp_path)
    assert "nothing there" in cli("run", "s3://lab/raw/lost.nii", "-o", tmp_path, status=1)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_without_locks_gets_a_lease(tmp_path, monkeypatch, code):
    def flock(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    folder = output_folder(tmp_path)
    with lock.claimed(folder), pytest.raises(mrsx.InputError, match="another run is writing"), lock.claimed(folder):
        pass
    assert folder.recall("lease") is None
    elsewhere = {"host": "another node", "process": 1, "renewed": time.time()}
    folder.write(".mrsx/lease.json", json.dumps(elsewhere))
    with pytest.raises(mrsx.InputError, match="60 seconds later"), lock.claimed(folder):
        pass
    folder.write(".mrsx/lease.json", json.dumps(elsewhere | {"renewed": time.time() - 61}))
    with lock.claimed(folder):
        assert folder.recall("lease")["process"] == os.getpid()
