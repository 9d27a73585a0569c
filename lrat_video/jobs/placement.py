"""Choose where chunks are encoded."""

from collections.abc import Iterator
from contextlib import contextmanager

from .executors import Executor, LocalExecutor


@contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        yield LocalExecutor(jobs)
        return
    from .cluster import connected

    with connected(scheduler, jobs) as executor:
        yield executor
