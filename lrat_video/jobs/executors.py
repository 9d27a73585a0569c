"""What runs the chunks of a clip, and the one that uses this machine's cores."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Protocol

from ..base.buffers import release_idle_buffers
from ..base.workers import Workers, core_count, max_chunks_in_flight, results_in_order
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import encode_chunk
from ..codec.encode.task import ChunkTask

_LARGE, _MANY_CORES = 100_000_000, 4
"""The luma samples of a chunk whose memory is worth saving, on a machine with fewer cores than this."""
_MANY_CELLS, _FEW_CELLS = 500, 150
"""Marked in any frame of a chunk. Saving starts and ends this far apart, as fresh memory is slow."""


class ChunkExecutor(Protocol):
    clips_at_once: int
    jobs: int | None
    """Threads for the work that stays on this machine."""

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """How many chunks of this many luma samples may be in memory, with the one that is being read."""

    def encode(self, tasks: Iterable[ChunkTask], samples: int, done: Callable[[], None]) -> Iterator[Chunk]:
        """The chunks in order, with few tasks in flight. Each calls ``done`` once its frames are free."""


class LocalExecutor:
    clips_at_once = 1

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """A coarse chunk takes about as long to read as to code, so that keeps one of the threads busy."""
        at_once = max_chunks_in_flight(samples, self.jobs)
        return max(at_once, 2) if is_coarse else at_once + 1

    def encode(self, tasks: Iterable[ChunkTask], samples: int, done: Callable[[], None]) -> Iterator[Chunk]:
        places = _Places(done, samples > _LARGE and (self.jobs or core_count()) < _MANY_CORES)

        def submit(task: ChunkTask) -> Future[Chunk]:
            return workers.submit(places.encode, task, workers)

        with Workers(self.jobs) as workers:
            yield from results_in_order(submit, tasks, max_chunks_in_flight(samples, self.jobs))


class _Places:
    """Calls ``done`` as each chunk lets go of its frames, which a coarse one does before x264 runs.

    If it ``is_tight``, one call is held back while x264 has much to do, which leaves it a chunk's memory.
    """

    def __init__(self, done: Callable[[], None], is_tight: bool) -> None:
        self._done, self._is_tight, self._is_held, self._lock = done, is_tight, False, threading.Lock()

    def encode(self, task: ChunkTask, workers: Workers) -> Chunk:
        with ExitStack() as at_the_end:
            at_the_end.callback(self._done)

            def without_frames(cells: int) -> None:
                at_the_end.pop_all()
                self._let_go(cells)

            return encode_chunk(task, workers, without_frames)

    def _let_go(self, cells: int) -> None:
        with self._lock:
            was_held = self._is_held
            self._is_held = is_held = self._is_tight and cells > (_FEW_CELLS if was_held else _MANY_CELLS)
        if is_held and not was_held:
            release_idle_buffers()  # This chunk's call is the one that is held back.
            return
        self._done()
        if was_held and not is_held:
            self._done()
