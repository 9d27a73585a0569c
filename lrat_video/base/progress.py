"""The callback through which long work reports its progress. The command line shows it to the user."""

from collections.abc import Callable

# It is called with a label, the steps done, and the total or None if that is unknown. Any thread may call it.
Progress = Callable[[str, int, int | None], None]


def no_progress(label: str, done: int, total: int | None) -> None:
    """Ignore a report of progress. This is the default ``Progress``."""
