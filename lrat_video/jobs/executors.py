"""What runs the chunks of a clip, and the one that uses this machine's cores.

Send chunks, or any other work, to Dask workers.

Choose where chunks are encoded.
"""

import importlib.util
import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar
from uuid import uuid4

import numpy as np

from .. import __version__
from ..base.blas_threads import one_blas_thread
from ..base.buffers import release_idle_buffers
from ..base.errors import InputError, LratError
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


_CONNECT_SECONDS, _MOST_IN_FLIGHT, _MOST_CLIPS = 10, 32, 8

T = TypeVar("T")

log = logging.getLogger(__name__)


def _writable(task: ChunkTask) -> ChunkTask:
    """Arrays may arrive read-only, and the encoder lifts objects out of its frames in place."""
    planes = [np.require(plane, requirements=["C", "W"]) for plane in task.planes]
    return task._replace(chunk_frames=task.chunk_frames._replace(planes=planes))


def _check_version(version: str) -> None:
    if version != __version__:
        raise LratError(f"A worker has lrat-video {__version__}, not {version}; install the same on all.")


def _encode_chunk(task: ChunkTask, version: str) -> Chunk:
    _check_version(version)
    with one_blas_thread(), Workers(1) as workers:
        return encode_chunk(_writable(task), workers)


def _call(function: Callable[[], T], version: str) -> T:
    _check_version(version)
    return function()


class ClusterExecutor:
    """Each task is for one thread. The scheduler holds what it needs, so a lost task runs again."""

    jobs: int | None = None

    def __init__(self, client: Any, in_flight: int | None) -> None:
        threads = sum(client.nthreads().values()) + 1
        self.client, self.max_in_flight = client, in_flight or min(threads, _MOST_IN_FLIGHT)
        self.clips_at_once = in_flight or threads
        self._slots, self._readers = threading.Semaphore(self.max_in_flight), threading.Semaphore(_MOST_CLIPS)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # As attributes of a callable, the arguments are safe from Dask's search for keys in them.
        return self.client.submit(partial(function, *arguments, __version__), key=f"lrat-{uuid4().hex}")

    def run_on_worker(self, function: Callable[[], T]) -> T:
        """Have one worker run it."""
        with _explained():
            return self._submit(_call, function).result()

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """Beside those that were handed to Dask, which ``in_flight`` bounds for all clips together."""
        return 1

    def encode(self, tasks: Iterable[ChunkTask], samples: int, done: Callable[[], None]) -> Iterator[Chunk]:
        def submit(task: ChunkTask) -> Any:
            while not self._slots.acquire(timeout=0.5):
                if self.client.status != "running":
                    raise CancelledError
            future = self._submit(_encode_chunk, task)
            future.add_done_callback(lambda _: self._slots.release())
            done()
            return future

        with self._readers, _explained():
            yield from results_in_order(submit, tasks, self.max_in_flight)


@contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise LratError("Workers keep dying on one task; give each thread 2 GB of memory.") from error
    except (CancelledError, ConnectionError) as error:
        raise LratError("The Dask scheduler was lost; start it again and add --resume.") from error


def _check_scheduler(client: Any) -> None:
    """The scheduler unpickles every task, so it needs this package as much as the workers do."""
    try:
        client.run_on_scheduler(importlib.util.find_spec, "lrat_video.jobs")
    except ImportError:
        raise LratError(
            "The Dask scheduler has no lrat-video; install the same version there and on every worker."
        ) from None


@contextmanager
def connect_to_cluster(address: str, jobs: int | None) -> Iterator[ClusterExecutor]:
    """``jobs`` bounds the tasks in flight; by default it is one more than the workers have threads."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask; install this package with its "cluster" extra.') from None
    warnings.filterwarnings("ignore", "Sending large graph")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}; check it, as in tcp://HOST:8786."
        ) from error
    with client:
        _check_scheduler(client)
        if not client.nthreads():
            log.warning(
                "The scheduler has no workers yet; waiting for one. Start it with: dask worker %s", address
            )
            client.wait_for_workers(1)
        yield ClusterExecutor(client, jobs)


@contextmanager
def open_executor(jobs: int | None, scheduler: str | None) -> Iterator[ChunkExecutor]:
    if scheduler is None:
        yield LocalExecutor(jobs)
        return

    with connect_to_cluster(scheduler, jobs) as executor:
        yield executor
