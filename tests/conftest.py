import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public scans. Tests skip without it, except in CI, where it should be."""
    folder = Path(os.environ.get("MRSX_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        if os.environ.get("CI") == "true" and (ROOT.parent / "shared").is_dir():
            pytest.fail(f"{folder} is missing")
        pytest.skip(f"no public scans at {folder}; set MRSX_TEST_DATA")
    return folder
