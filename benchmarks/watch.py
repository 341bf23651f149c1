"""The time and the peak memory of a command, with all the processes that it starts."""

import contextlib
import subprocess
import time
from typing import Any

import psutil


def watch(*words: Any, **options: Any) -> tuple[float, float]:
    """Seconds, and the peak in GB of the summed resident sets, which counts shared libraries once per process."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, words)), **{"stdout": subprocess.DEVNULL} | options) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return time.perf_counter() - start, peak / 1e9
