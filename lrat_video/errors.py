"""Errors and warnings. Every message is one line: the cause, then what to try."""


class LratError(Exception):
    """Base of every error this package raises on purpose."""


class InputError(LratError, ValueError):
    """A file, an array or an argument cannot be used."""


class DamagedFileError(InputError):
    """A .lrat file fails a checksum or holds a value the format forbids."""


class OutputError(LratError, OSError):
    """A result cannot be written."""


class LratWarning(UserWarning):
    """The work was done, with something the user should know."""
