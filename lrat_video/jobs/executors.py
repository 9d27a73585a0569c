"""Run the encoder on a clip's chunks: on this machine's threads, or on the workers of a Dask cluster.

A *chunk* is a run of frames that is encoded as one task. ``compression/pipeline.py`` reads the chunks, gives
their tasks to a ``ChunkExecutor``, and writes what comes back. ``open_executor`` chooses the executor.
``archive/task_runner.py`` also sends the work on whole files to a cluster, through ``run_on_worker``.

Raw frames take most of the memory, so the pipeline reads only a few chunks ahead. The executor says how
many, and the pipeline makes a semaphore with that many slots: ``chunks_in_memory``. The pipeline's reading
thread takes a slot for each chunk. The local executor gives the slot back when the chunk's frames are freed,
and the cluster's as soon as it has handed the task to Dask.

Dask is optional, so it is imported only inside functions.
"""

import importlib.util
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar
from uuid import uuid4

import numpy as np

from .. import __version__
from ..base.blas_threads import one_blas_thread
from ..base.errors import InputError, LratError
from ..base.workers import Limit, Workers, max_chunks_in_flight, results_in_order
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import Task, encode_chunk
from ..codec.encode.task import ChunkTask

log = logging.getLogger(__name__)

T = TypeVar("T")

# Seconds to wait for a Dask scheduler to answer.
_CONNECT_SECONDS = 10
# The most chunks that are handed to Dask at once, unless --jobs says otherwise.
_DEFAULT_MAX_IN_FLIGHT = 32
# The most clips that this machine reads for a cluster at once.
_MAX_CLIPS_BEING_READ = 8
# Seconds between checks that the scheduler is still there, while a chunk waits for its turn.
_POLL_SECONDS = 0.5


class ChunkExecutor(Protocol):
    """Something that encodes the chunks of clips.

    Attributes:
        clips_at_once: How many clips it is worth working on at the same time.
        jobs: Threads for the work that stays on this machine. None means all cores.
    """

    clips_at_once: int
    jobs: int | None

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """Return how many chunks of this many luma samples may be in memory, counting the one being read."""

    def encode(self, tasks: Iterable[Task], samples: int, chunks_in_memory: Limit) -> Iterator[Chunk]:
        """Yield the encoded chunks in the order of their tasks, with few tasks in flight.

        ``samples`` is a chunk's size in luma samples. Each task holds a slot of ``chunks_in_memory``, which
        is released here once its frames are free.
        """


class LocalExecutor:
    """Encodes one clip at a time, on ``jobs`` threads of this machine."""

    clips_at_once = 1

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """Return the number of chunks that are encoded at once, and usually one more that is being read.

        A coarse chunk takes longer to read than to encode, so reading keeps one core busy. The chunk being
        read then counts as one of those worked on at once, but at least two chunks are allowed.
        """
        at_once = max_chunks_in_flight(samples, self.jobs)
        return max(at_once, 2) if is_coarse else at_once + 1

    def encode(self, tasks: Iterable[Task], samples: int, chunks_in_memory: Limit) -> Iterator[Chunk]:
        """Yield the chunks in order, as a pool of threads encodes them."""

        def encode_and_release(task: Task) -> Chunk:
            try:
                return encode_chunk(task, workers)
            finally:
                chunks_in_memory.release()

        with Workers(self.jobs) as workers:
            at_once = max_chunks_in_flight(samples, self.jobs)
            yield from results_in_order(lambda task: workers.submit(encode_and_release, task), tasks, at_once)


class ClusterExecutor:
    """Sends chunks, or any other work, to Dask workers. Several clips may use it at once.

    Each chunk is encoded by one thread. The scheduler holds a task's inputs, so if a worker dies, it runs the
    task again on another.

    Attributes:
        client: The ``distributed.Client``.
        max_in_flight: The most chunks that Dask has at once, of all clips together.
    """

    jobs: int | None = None

    def __init__(self, client: Any, in_flight: int | None) -> None:
        # With one task more than there are threads, a worker that finishes finds its next one waiting.
        enough_tasks = sum(client.nthreads().values()) + 1
        self.client = client
        self.max_in_flight = in_flight or min(enough_tasks, _DEFAULT_MAX_IN_FLIGHT)
        self.clips_at_once = in_flight or enough_tasks
        self._chunks_on_cluster = Limit(self.max_in_flight)
        self._clips_being_read = Limit(_MAX_CLIPS_BEING_READ)

    def run_on_worker(self, function: Callable[[], T]) -> T:
        """Have one worker call a function, and wait for its result."""
        with _cluster_errors_explained():
            return self._submit(_call_on_worker, function).result()

    def max_chunks_in_memory(self, samples: int, is_coarse: bool) -> int:
        """Return 1, for the chunk being read. Those handed to Dask are bounded by ``max_in_flight``."""
        return 1

    def encode(self, tasks: Iterable[Task], samples: int, chunks_in_memory: Limit) -> Iterator[Chunk]:
        """Yield the chunks in order, as workers encode them. Frames count as free once Dask has them."""

        def submit(task: Task) -> Any:
            while not self._chunks_on_cluster.acquire(timeout=_POLL_SECONDS):
                if self.client.status != "running":
                    raise CancelledError
            future = self._submit(_encode_on_worker, task)
            future.add_done_callback(lambda _: self._chunks_on_cluster.release())
            chunks_in_memory.release()
            return future

        with self._clips_being_read, _cluster_errors_explained():
            yield from results_in_order(submit, tasks, self.max_in_flight)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return Dask's future for a call. This package's version is added as its last argument."""
        # Dask searches plain arguments for the keys of other tasks. Inside a ``partial`` it leaves them be.
        return self.client.submit(partial(function, *arguments, __version__), key=f"lrat-{uuid4().hex}")


def _encode_on_worker(task: Task, client_version: str) -> Chunk:
    _check_version(client_version)
    with one_blas_thread(), Workers(jobs=1) as workers:
        return encode_chunk(_with_writable_planes(task), workers)


def _call_on_worker(function: Callable[[], T], client_version: str) -> T:
    _check_version(client_version)
    return function()


def _check_version(client_version: str) -> None:
    if client_version != __version__:
        raise LratError(
            f"A worker has lrat-video {__version__}, not {client_version}; install the same on all."
        )


def _with_writable_planes(task: Task) -> Task:
    """Return the task with writable frames. They may arrive read-only, and a full scene changes them."""
    if not isinstance(task, ChunkTask):
        return task
    planes = [np.require(plane, requirements=["C", "W"]) for plane in task.planes]
    return task._replace(chunk_frames=task.chunk_frames._replace(planes=planes))


@contextmanager
def _cluster_errors_explained() -> Iterator[None]:
    """Turn Dask's errors into ones that say what to try."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise LratError("Workers keep dying on one task; give each thread 2 GB of memory.") from error
    except (CancelledError, ConnectionError) as error:
        raise LratError("The Dask scheduler was lost; start it again and add --resume.") from error


def _check_scheduler(client: Any) -> None:
    """Raise if the scheduler lacks this package. It unpickles every task, so it needs it as workers do."""
    try:
        client.run_on_scheduler(importlib.util.find_spec, "lrat_video.jobs")
    except ImportError:
        raise LratError(
            "The Dask scheduler has no lrat-video; install the same version there and on every worker."
        ) from None


@contextmanager
def connect_to_cluster(address: str, jobs: int | None) -> Iterator[ClusterExecutor]:
    """Connect to a Dask scheduler, wait until it has a worker, and yield an executor for it.

    ``jobs`` bounds the tasks in flight. By default that is one more than the workers have threads, and
    for chunks at most ``_DEFAULT_MAX_IN_FLIGHT``. Dask's own log is silenced for the rest of the process.
    """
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
    """Yield an executor for the Dask scheduler at this address, or for this machine if there is none."""
    if scheduler is None:
        yield LocalExecutor(jobs)
        return

    with connect_to_cluster(scheduler, jobs) as executor:
        yield executor
