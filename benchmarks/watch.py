"""The time and the peak memory of a command, with all the processes that it starts."""

import contextlib
import subprocess
import time
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of the summed resident sets, which counts shared libraries once for each process
    largest_gigabytes: float  # the peak of any one process
    own_cpu_seconds: float  # of the command's first process alone


def watch(*words: Any, **options: Any) -> Cost:
    """It looks ten times a second."""
    start, total, largest, own = time.perf_counter(), 0, 0, 0.0
    with psutil.Popen(list(map(str, words)), **{"stdout": subprocess.DEVNULL} | options) as process:
        family, looks = [process], 0
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                if looks % 10 == 0:  # finding the children is what takes time
                    family = [process, *process.children(recursive=True)]
                sizes = [each.memory_info().rss for each in family]
                total, largest = max(total, sum(sizes)), max(largest, *sizes)
                own = sum(process.cpu_times()[:2])
            looks += 1
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return Cost(time.perf_counter() - start, total / 1e9, largest / 1e9, own)
