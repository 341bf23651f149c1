"""What mrsx raises and warns about when the input is at fault."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_NAMED = 20
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the fix."""


class InputWarning(UserWarning):
    """Input that mrsx could use, but only with an assumption or by leaving something out."""


def input_error(source: object, cause: str, fix: str) -> InputError:
    """Build an `InputError`. `source` is a path, a subject or an argument; `cause` and `fix` are sentences."""
    return InputError(f"{source}: {cause} {fix}")


def name_some(labels: Iterable[object]) -> str:
    """A list for a message, cut short if it is long."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest


def warn(message: str) -> None:
    if (notes := _notes.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather what this thread would `warn` of. Python's own way of catching warnings is not safe among threads."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)
