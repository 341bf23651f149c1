"""The one way in which kernels are compiled, and the one place that limits BLAS threads."""

import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, which flags rely on.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

# An unsigned index needs no test for wrap-around, and that test would stop a loop from vectorising.
unsigned: Any = np.uint64
# A plain literal would compile its own version of each function that it is passed to.
integer: Any = np.int64


@cache
def _digest(path: Path) -> str:
    """Numba watches only a function's own file, not its callees'. This covers the kernels that it imports."""
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = re.findall(r"^from mrsx\.kernels\.([\w.]+) import", text, flags=re.MULTILINE)
    parts = [_digest(Path(__file__).parent / f"{name.replace('.', '/')}.py") for name in imported]
    return hashlib.sha256("".join([text, *parts]).encode()).hexdigest()[:16]


def _cache_folder(function: Callable[..., Any]) -> str:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return os.path.join(os.path.expanduser(home), "mrsx", _digest(Path(function.__code__.co_filename)))


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    config: Any = numba.config
    options: dict[str, Any] = dict(nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)
    # A callee that stays a call exists in several copies, each optimised anew and rounding in its own way. Which one
    # is linked depends on what the process has loaded or compiled before.
    options["forceinline"] = True
    usual, config.CACHE_DIR = config.CACHE_DIR, _cache_folder(function)
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no folder can be written
        return cast(Function, numba.njit(function, **options))
    finally:
        config.CACHE_DIR = usual


_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController()


def _in_control() -> ThreadpoolController:
    """From version 3.8, threadpoolctl ignores every thread but the first that set a limit, unless told not to."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)
    return _controller()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS at one thread. The limit is per process, so the last task to leave lifts it."""
    with _lock:
        _limits.append(None if _limits else _in_control().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                _in_control()
                limit.restore_original_limits()
                _in_control()  # leaves the user's own thread free to set limits
