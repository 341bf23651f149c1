import os
from functools import cache

import pytest
from helpers import voxels, write_subject
from hypothesis import HealthCheck, settings

import mrsx
from benchmarks import scans

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public scans. Tests skip without it, except in CI, where it should be."""
    if not scans.DATA.is_dir():
        if os.environ.get("CI") == "true" and scans.DATA.parent.is_dir():
            pytest.fail(f"{scans.DATA} is missing")
        pytest.skip(f"no public scans at {scans.DATA}; set MRSX_TEST_DATA")
    return scans.DATA


@pytest.fixture(scope="session")
def real(data):
    """real(name) gives a public scan and its basis."""
    return cache(scans.opened)


@pytest.fixture(scope="session")
def basis():
    """That of the simulator's defaults."""
    return mrsx.basis_for(mrsx.simulate_cohort(1))


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Six small scans with transients."""
    folder, ds = tmp_path_factory.mktemp("scans"), voxels(6, grid=(3, 2), transients=8)
    return [write_subject(folder / f"s{n}.nii.gz", ds, n) for n in range(6)]
