"""Let local workers start from one process that has imported everything, while the command imports it too.

Each worker would otherwise spend seconds on its own imports, after the command has spent them on its own. This module
is light, so that it can act before them.
"""

import multiprocessing.forkserver
import os
import sys

# Under Dask's own setting, glibc maps and unmaps the memory of each temporary array, which is slow for large ones.
MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**25, "MALLOC_MMAP_THRESHOLD_": 2**24}
_ONE_THREAD = {"OMP_NUM_THREADS": 1, "MKL_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}
_IMPORTED = (
    "distributed",
    "mrsx.pipeline.run",
    "mrsx.fitting.fit",
    "mrsx.preprocessing.chain",
    "mrsx.preprocessing.grid.prepare",
    "mrsx.cli",
)

is_ready = False


def prepare_to_fork() -> None:
    """Returns at once. The workers get the environment as it is now, so only the command line calls this."""
    global is_ready
    if sys.platform != "linux" or is_ready:
        return
    environment = {name: str(value) for name, value in (MALLOC | _ONE_THREAD).items()}
    environment |= {"PYTHONHASHSEED": "6640"}  # as Dask's workers have it
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}  # the same mrsx as here
    multiprocessing.forkserver.set_forkserver_preload(list(_IMPORTED))
    before = dict(os.environ)
    os.environ.update(environment)
    try:
        multiprocessing.forkserver.ensure_running()
        is_ready = True
    except OSError:  # its socket cannot be made in TMPDIR; the workers then start by themselves
        pass
    finally:
        os.environ.clear()
        os.environ.update(before)
