"""The one way in which kernels are compiled, and the one place that limits BLAS threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from mrsx.kernels.cache import KernelCache
from mrsx.kernels.linking import AsPart, AsWhole

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, which flags rely on.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

# An unsigned index needs no test for wrap-around, and that test would stop a loop from vectorising.
unsigned: Any = np.uint64
# A plain literal would compile its own version of each function that it is passed to.
integer: Any = np.int64
truth: Any = np.bool_


class _Kernel(CPUDispatcher):
    """Python calls the kernel itself. Compiled code sees its `part`."""

    part: Any

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


def _kernel(function: Function, *, counts_references: bool) -> Function:
    options: dict[str, Any] = dict(nopython=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)
    options["no_rewrites"] = True  # they serve array expressions, which kernels do without
    kernel: Any = _Kernel(function, targetoptions=options | {"nogil": True}, pipeline_class=AsWhole)
    options |= {"no_cpython_wrapper": True, "_nrt": counts_references}
    kernel.part = CPUDispatcher(function, targetoptions=options, pipeline_class=AsPart)
    kernel._cache = KernelCache(function)
    return cast(Function, kernel)


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return _kernel(function, counts_references=True)


def borrowing(function: Function) -> Function:
    """As `compiled`, for a function that makes no array, gets none from a call, and returns none.

    It need not count references to its arrays, which would cost time both to run and to compile.
    """
    return _kernel(function, counts_references=False)


def needs_compiling(kernel: Any) -> bool:
    """Whether its first call will have to wait for the compiler."""
    return not kernel.overloads and kernel._cache.is_empty()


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
