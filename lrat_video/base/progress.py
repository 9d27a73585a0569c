"""How long work tells its caller where it stands."""

from collections.abc import Callable

Progress = Callable[[str, int, int | None], None]
"""Called with a label, the steps done and the total (None when unknown). Any thread may call it."""


def no_progress(label: str, done: int, total: int | None) -> None:
    """The Progress that shows nothing."""
