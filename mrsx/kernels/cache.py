"""Where compiled kernels are kept: one folder for each version of their source, shared by all installs of it.

A cache that cannot be read or written never stops a run. The kernel is compiled, and a warning names the folder.
"""

import hashlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching


@cache
def source_digest(path: Path) -> str:
    """Numba watches only a function's own file, not its callees'. This covers the kernels that it imports."""
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = re.findall(r"^from mrsx\.kernels\.([\w.]+) import", text, flags=re.MULTILINE)
    parts = [source_digest(Path(__file__).parent / f"{name.replace('.', '/')}.py") for name in imported]
    return hashlib.sha256("".join([text, *parts]).encode()).hexdigest()[:16]


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_scratch() -> Path | None:
    """A folder among the temporary files that only this user can write. The cache holds code that will be run."""
    if not hasattr(os, "getuid"):
        return None
    folder = Path(tempfile.gettempdir()) / f"mrsx-kernels-{os.getuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    return folder if found.st_uid == os.getuid() and not found.st_mode & 0o077 else None


@cache
def cache_root() -> Path:
    """Under NUMBA_CACHE_DIR, XDG_CACHE_HOME or ~/.cache; or among the temporary files, if that is read-only."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    usual = Path(os.path.expanduser(home)) / "mrsx"
    return usual if _can_write(usual) else _private_scratch() or usual


class _Locator(caching._CacheLocator):
    """Numba's own locators go by the source's path, so each install would compile again."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file = file
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_source_stamp(self) -> str:
        return source_digest(Path(self._py_file))

    def get_cache_path(self) -> str:
        return str(cache_root() / self.get_source_stamp())

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Format(caching.CompileResultCacheImpl):
    _locator_classes: Any = [_Locator]


@cache
def _warn_once(reason: str) -> None:
    warnings.warn(
        f"{cache_root()}: the compiled kernels cannot be kept there ({reason}), so each run compiles them again. "
        "Make room, or set NUMBA_CACHE_DIR to another folder.",
        stacklevel=2,
    )


class KernelCache(caching.FunctionCache):
    _impl_class = _Format

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def is_empty(self) -> bool:
        try:
            return not self._cache_file._load_index()
        except Exception:
            return True

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _warn_once(getattr(error, "strerror", None) or "its index is damaged")
