"""Hold the output folder against other runs."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

from mrsx.errors import input_error
from mrsx.pipeline.folder import OWN, Bucket, Folder

LEASE_SECONDS = 60  # a lease that has not been renewed for so long is that of a run that died
_RENEWALS = 6  # in that time
_NO_LOCKS = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)


def _busy(folder: Folder, more: str = "") -> NoReturn:
    raise input_error(folder.root, "another run is writing to it.", f"Wait for that run, or give another folder.{more}")


def _system_lock(folder: Folder, stack: ExitStack) -> bool:
    """The system lets go of it however this process ends. False where the file system has no locks."""
    os.makedirs(folder.address(OWN), exist_ok=True)
    try:
        import fcntl
    except ImportError:
        return False
    file = stack.enter_context(open(folder.address(f"{OWN}/lock"), "ab"))  # noqa: SIM115  (the stack closes it)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        _busy(folder)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _is_held(lease: Any) -> bool:
    import psutil

    if not lease or time.time() - lease["renewed"] > LEASE_SECONDS:
        return False
    return lease["host"] != socket.gethostname() or psutil.pid_exists(lease["process"])


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """A file that says who writes here, renewed for as long as the run lives."""
    own = {"host": socket.gethostname(), "process": os.getpid(), "run": uuid.uuid4().hex}
    place, ended = f"{OWN}/lease.json", threading.Event()

    def renew() -> None:
        folder.write(place, json.dumps(own | {"renewed": time.time()}))

    def keep_renewing() -> None:
        while not ended.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(OSError):  # the run's own writes will tell the user
                renew()

    hint = f" If it was killed, the folder is free {LEASE_SECONDS} seconds later."
    if _is_held(folder.recall("lease")):
        _busy(folder, hint)
    renew()
    time.sleep(0.2)  # of two runs that start at once, the one that wrote last goes on
    if (folder.recall("lease") or {}).get("run") != own["run"]:
        _busy(folder, hint)
    renewing = threading.Thread(target=keep_renewing, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        ended.set()
        renewing.join()
        with suppress(OSError):
            folder.remove(place)


@contextmanager
def claimed(folder: Folder) -> Iterator[None]:
    """By a lock of the system, or by a lease in an object store or on a file system that has no locks."""
    with ExitStack() as stack:
        if isinstance(folder, Bucket) or not _system_lock(folder, stack):
            stack.enter_context(_lease(folder))
        yield
