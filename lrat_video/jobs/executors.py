"""What runs the chunks of a clip, and the one that uses this machine's cores."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from ..base.workers import Workers, in_order
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import encode_chunk
from ..codec.encode.task import Task


class Executor(Protocol):
    clips_at_once: int
    jobs: int | None
    """Threads for the work that stays on this machine."""

    def encode(self, tasks: Iterable[Task], samples: int, is_coarse: bool) -> Iterator[Chunk]:
        """The chunks in order, with few tasks of this many luma samples in flight."""


class LocalExecutor:
    clips_at_once = 1

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs

    def encode(self, tasks: Iterable[Task], samples: int, is_coarse: bool) -> Iterator[Chunk]:
        with Workers(self.jobs) as workers:
            at_once = max(workers.chunks_at_once(samples), 1 + is_coarse)
            # A full scene takes far longer to code than to read, so the next one is read meanwhile.
            yield from in_order(
                lambda task: workers.submit(encode_chunk, task, workers), tasks, at_once, not is_coarse
            )
