"""Errors and warnings. Every message is one line: the cause, then what to try."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_NO_MEMORY = "Insufficient memory", "std::bad_alloc", "can't start new thread"
"""How OpenCV, C++ and Python's threads say it."""


class LratError(Exception):
    """Base of every error this package raises on purpose."""

    _culprit: str | None = None


class InputError(LratError, ValueError):
    """A file, an array or an argument cannot be used."""


class DamagedFileError(InputError):
    """A .lrat file fails a checksum or holds a value the format forbids."""


class ChangedInputError(InputError):
    """An input changed while it was read."""


class NoFrameError(InputError):
    """A segment has no frame that decodes without the segment before it."""


class SoundOnlyError(InputError):
    """An input has sound but no video."""


class OutputError(LratError, OSError):
    """A result cannot be written."""


class LratWarning(UserWarning):
    """The work was done, with something the user should know."""


@contextmanager
def errors_naming_file(path: object) -> Iterator[None]:
    """Whatever goes wrong in the block is an LratError that names this file, so that others can go on."""
    try:
        yield
    except LratError:
        raise
    except Exception as error:
        raise LratError(f"{path}: {explain(error)}") from error


@contextmanager
def errors_blaming_input(name: str) -> Iterator[None]:
    """``naming``, for one of several inputs that are read together. ``blamed_input`` then tells which."""
    try:
        with errors_naming_file(name):
            yield
    except LratError as error:
        error._culprit = name
        raise


def blamed_input(error: Exception) -> str | None:
    return error._culprit if isinstance(error, LratError) else None


def unreadable_input_error(name: object, error: OSError) -> InputError:
    return InputError(f"Cannot read {name}: {error.strerror or error}. Check its disk and its permissions.")


def first_and_more(items: Sequence[object]) -> str:
    """Name the first of a list that may be too long for one line."""
    return f"{items[0]} and {len(items) - 1} more" if len(items) > 1 else str(items[0])


def explain(error: BaseException) -> str:
    """Any error as one line for a user."""
    if isinstance(error, LratError):
        text = str(error)
    elif isinstance(error, KeyboardInterrupt):
        text = "Interrupted; no unfinished result was kept under its name."
    elif isinstance(error, MemoryError) or any(sign in str(error) for sign in _NO_MEMORY):
        text = "Out of memory; try a smaller region, fewer frames or fewer jobs."
    else:
        text = f"Unexpected {type(error).__name__}: {error}. Run again with --debug and report the traceback."
    return " ".join([text, *getattr(error, "__notes__", ())])
