"""Send work to Dask workers: whole recordings to those that see the files, and chunks to the rest."""

import importlib.util
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from .. import __version__
from ..codec.container.chunk import Chunk
from ..codec.encode.encoder import encode_chunk
from ..codec.encode.task import Task
from ..errors import InputError, LratError
from ..report.tables import Result
from ..tensor.threads import one_blas_thread
from ..workers import Workers, in_order
from .executors import LocalExecutor
from .recording import Recording, compress_recording, failed

_CONNECT_SECONDS, _MOST_IN_FLIGHT, _MOST_CLIPS = 10, 32, 8

log = logging.getLogger(__name__)


def _writable(task: Task) -> Task:
    """Arrays may arrive read-only, and the encoder lifts objects out of its frames in place."""
    planes = [np.require(plane, requirements=["C", "W"]) for plane in task.planes]
    return task._replace(footage=task.footage._replace(planes=planes))


def _check_version(version: str) -> None:
    if version != __version__:
        raise LratError(f"A worker has lrat-video {__version__}, not {version}; install the same on all.")


def _encode_chunk(task: Task, version: str) -> Chunk:
    _check_version(version)
    with one_blas_thread(), Workers(1) as workers:
        return encode_chunk(_writable(task), workers)


def _sighting(recording: Recording, token: Path) -> tuple[bool, int, int] | None:
    """Equal on two machines if they have the same input, and the same output folder, under these paths."""
    try:
        facts = os.stat(recording.inputs[0])
    except OSError:
        return None
    return token.is_dir(), facts.st_size, int(facts.st_mtime)


def _compress_recording(recording: Recording, token: Path, sighting: object, version: str) -> Result | None:
    """It always resumes: the part file may be that of a worker that was lost."""
    _check_version(version)
    if _sighting(recording, token) != sighting:
        return None
    return compress_recording(recording._replace(resume=True), LocalExecutor(1))


class ClusterExecutor:
    """Each task is for one thread. The scheduler holds what it needs, so a lost task runs again."""

    jobs: int | None = None

    def __init__(self, client: Any, in_flight: int | None) -> None:
        threads = sum(client.nthreads().values()) + 1
        self.client, self.in_flight = client, in_flight or min(threads, _MOST_IN_FLIGHT)
        self.clips_at_once = in_flight or threads
        self._slots, self._readers = threading.Semaphore(self.in_flight), threading.Semaphore(_MOST_CLIPS)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # As attributes of a callable, the arguments are safe from Dask's search for keys in them.
        return self.client.submit(partial(function, *arguments, __version__), key=f"lrat-{uuid4().hex}")

    def delegate(self, recording: Recording, token: Path) -> Result | None:
        if (sighting := _sighting(recording, token)) is None:
            return None
        try:
            with _explained():
                row = self._submit(
                    _compress_recording, recording.absolute(), token.absolute(), sighting
                ).result()
        except Exception as error:
            return failed(recording.inputs[0], recording.output, error)
        for note in row.get("notes", []) if row and row["status"] == "done" else []:
            log.warning(note)
        return row and row | {"input": recording.inputs[0], "output": str(recording.output)}

    def encode(self, tasks: Iterable[Task], samples: int) -> Iterator[Chunk]:
        def submit(task: Task) -> Any:
            while not self._slots.acquire(timeout=0.5):
                if self.client.status != "running":
                    raise CancelledError
            future = self._submit(_encode_chunk, task)
            future.add_done_callback(lambda _: self._slots.release())
            return future

        with self._readers, _explained():
            yield from in_order(submit, tasks, self.in_flight)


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
def connected(address: str, jobs: int | None) -> Iterator[ClusterExecutor]:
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
