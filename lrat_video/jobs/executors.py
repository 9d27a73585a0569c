"""What runs the chunks of a clip, and the one that uses this machine's cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Protocol

from ..base.workers import Workers, chunks_at_once, in_order
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import encode_chunk
from ..codec.encode.task import Task


class Executor(Protocol):
    clips_at_once: int
    jobs: int | None
    """Threads for the work that stays on this machine."""

    def most_held(self, samples: int, is_coarse: bool) -> int:
        """How many chunks of this many luma samples may be in memory, with the one that is being read."""

    def encode(self, tasks: Iterable[Task], samples: int, done: Callable[[], None]) -> Iterator[Chunk]:
        """The chunks in order, with few tasks in flight. ``done`` is called as soon as any one ends."""


class LocalExecutor:
    clips_at_once = 1

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs

    def most_held(self, samples: int, is_coarse: bool) -> int:
        """A coarse chunk takes about as long to read as to code, so that keeps one of the threads busy."""
        at_once = chunks_at_once(samples, self.jobs)
        return max(at_once, 2) if is_coarse else at_once + 1

    def encode(self, tasks: Iterable[Task], samples: int, done: Callable[[], None]) -> Iterator[Chunk]:
        def submit(task: Task) -> Future[Chunk]:
            future = workers.submit(encode_chunk, task, workers)
            future.add_done_callback(lambda _: done())
            return future

        with Workers(self.jobs) as workers:
            yield from in_order(submit, tasks, chunks_at_once(samples, self.jobs))
