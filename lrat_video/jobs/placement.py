"""Choose where chunks are encoded."""

from collections.abc import Iterator
from contextlib import contextmanager

from .executors import ChunkExecutor, LocalExecutor


@contextmanager
def open_executor(jobs: int | None, scheduler: str | None) -> Iterator[ChunkExecutor]:
    if scheduler is None:
        yield LocalExecutor(jobs)
        return
    from .cluster import connect_to_cluster

    with connect_to_cluster(scheduler, jobs) as executor:
        yield executor
