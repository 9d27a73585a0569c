"""Who encodes the chunks: this machine's cores, or Dask workers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

from ..codec.encode.encoder import Footage, Settings
from ..tensor.threads import one_blas_thread
from ..workers import Workers, in_order

R = TypeVar("R")
Work = Callable[[Footage, Settings, Workers], R]
Task = tuple[Footage, Settings]


class Executor(Protocol):
    clips_at_once: int

    def run(self, work: Work[R], tasks: Iterable[Task], samples: int) -> Iterator[R]:
        """The results in order, with few tasks of this many luma samples in flight."""


class LocalExecutor:
    clips_at_once = 1

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs

    def run(self, work: Work[R], tasks: Iterable[Task], samples: int) -> Iterator[R]:
        with one_blas_thread(), Workers(self.jobs) as workers:
            yield from in_order(
                lambda task: workers.submit(work, task[0], task[1], workers),
                tasks,
                workers.chunks_at_once(samples),
            )
