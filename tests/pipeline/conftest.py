import pytest
from helpers import voxels, write_subject


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Six small scans with transients."""
    folder, ds = tmp_path_factory.mktemp("scans"), voxels(6, grid=(3, 2), transients=8)
    return [write_subject(folder / f"s{n}.nii.gz", ds, n) for n in range(6)]
