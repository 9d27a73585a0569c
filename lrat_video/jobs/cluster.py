"""Send chunks, or any other work, to Dask workers."""

import importlib.util
import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from .. import __version__
from ..base.errors import InputError, LratError
from ..base.workers import Workers, results_in_order
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import encode_chunk
from ..codec.encode.task import ChunkTask
from ..tensor.threads import one_blas_thread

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
