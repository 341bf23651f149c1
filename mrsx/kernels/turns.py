"""Threads take turns at the Python of a kernel, and overlap in its long compiled steps.

NumPy lets go of the GIL for each small operation. Threads that are all in such code hand it over thousands of times
a second, and two of them can be slower than one. A thread that waits for its turn here does not ask for the GIL.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_turn = threading.Lock()


class _Own(threading.local):
    has_turn = False


_own = _Own()


def _hold(wanted: bool) -> bool:
    """Take the turn or give it up. Returns whether this thread had it."""
    had = _own.has_turn
    if wanted and not had:
        _own.has_turn = _turn.acquire()
    elif had and not wanted:
        _own.has_turn = False
        _turn.release()
    return had


@contextmanager
def in_turn() -> Iterator[None]:
    had = _hold(True)
    try:
        yield
    finally:
        _hold(had)


def out_of_turn(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let other threads go on meanwhile. For what runs long without the GIL, or may wait for them."""

    @wraps(function, updated=())
    def call(*args: Any, **options: Any) -> Result:
        had = _hold(False)
        try:
            return function(*args, **options)
        finally:
            _hold(had)

    return call
