"""The package's errors and warnings, and the helpers that word them for a user.

A message should be one line: the cause, then what to try. The command line prints ``explain(error)``.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# What the errors of OpenCV, C++ and Python's threads say when memory has run out.
_OUT_OF_MEMORY_TEXTS = "Insufficient memory", "std::bad_alloc", "can't start new thread"
# An error lists all the choices if there are at most this many.
_MAX_CHOICES_LISTED = 20


class LratError(Exception):
    """Base of the errors whose messages are written for the user."""

    # The input that was being read when it was raised. ``errors_blaming_input`` sets it.
    _blamed_input: str | None = None


class InputError(LratError, ValueError):
    """A file, an array or an argument cannot be used."""


class DamagedFileError(InputError):
    """A .lrat file is cut off, fails a checksum, or holds what the format forbids.

    It is also raised for a corrupt NAME.lrat.copies.json, which has the other names of that file's inputs.
    """


class ChangedInputError(InputError):
    """An input changed while it was read."""


class NoFrameError(InputError):
    """A video has no packets, or no frame that decodes without the recorder's file before it."""


class SoundOnlyError(InputError):
    """An input has sound but no video."""


class OutputError(LratError, OSError):
    """A result cannot be written."""


class BusyError(OutputError):
    """Another run is writing the same result."""


class LratWarning(UserWarning):
    """A warning about the result of a solver in ``tensor/``. All other code warns through ``logging``."""


@contextmanager
def errors_naming_file(path: object) -> Iterator[None]:
    """Turn any unexpected error in the block into an LratError that names this file.

    A caller that works through many files can then report it, and go on with the others.
    """
    try:
        yield
    except LratError:
        raise
    except Exception as error:
        raise LratError(f"{path}: {explain(error)}") from error


@contextmanager
def errors_blaming_input(name: str) -> Iterator[None]:
    """Act as ``errors_naming_file``, and also record on the error which input it came from.

    It is for several inputs that are read together. ``blamed_input`` then tells which one failed.
    """
    try:
        with errors_naming_file(name):
            yield
    except LratError as error:
        error._blamed_input = name
        raise


def blamed_input(error: Exception) -> str | None:
    """Return the input that ``errors_blaming_input`` recorded on this error, if any."""
    return error._blamed_input if isinstance(error, LratError) else None


def unreadable_input_error(name: object, error: OSError) -> InputError:
    """Return the error for an input that the system would not let us read."""
    return InputError(f"Cannot read {name}: {error.strerror or error}. Check its disk and its permissions.")


def first_and_more(items: Sequence[object]) -> str:
    """Return text such as "a.mp4 and 3 more", for a list that may be too long for one line."""
    return f"{items[0]} and {len(items) - 1} more" if len(items) > 1 else str(items[0])


def choices_text(names: Sequence[str]) -> str:
    """Return the names that a user may choose from: all of them, or the first if they are too many."""
    return ", ".join(names) if len(names) <= _MAX_CHOICES_LISTED else first_and_more(names)


def explain(error: BaseException) -> str:
    """Return any error as a message for a user, with the notes that were added to it."""
    if isinstance(error, LratError):
        text = str(error)
    elif isinstance(error, KeyboardInterrupt):
        text = "Interrupted; no unfinished result was kept under its name."
    elif isinstance(error, MemoryError) or any(phrase in str(error) for phrase in _OUT_OF_MEMORY_TEXTS):
        text = "Out of memory; try a smaller region, fewer frames or fewer jobs."
    else:
        text = f"Unexpected {type(error).__name__}: {error}. Run again with --debug and report the traceback."
    return " ".join([text, *getattr(error, "__notes__", ())])
