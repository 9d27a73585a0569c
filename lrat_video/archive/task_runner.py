"""Run an archive's tasks: on Dask workers that see the same files, and otherwise in this process.

A *task* writes one .lrat file (``store.StoreTask``), reads one back (``verify.verifier.ReadBackTask``), or
shrinks some videos (``shrink.task.ShrinkTask``). ``shrink`` has no archive, so there "the archive" means the
folder that it writes to.

It is cheapest to send a whole task to a worker, but that works only if the worker has the input and the
archive under the same paths. To tell, this process puts a temporary *token* file in the archive. A worker
runs a task only if it sees the token, and the task's first input has the same size and mtime as here.
A task that runs here can still send its chunks to the cluster, through the executor.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, Self, TypeVar

from ..base.errors import explain
from ..base.progress import Progress, no_progress
from ..jobs.executors import ChunkExecutor, ClusterExecutor, LocalExecutor

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class ArchiveTask(Protocol[T_co]):
    """A piece of work, on one .lrat file or on some videos, that can be sent to another process.

    Its result must not be falsy, as that would be taken to mean that no worker has run it.
    """

    @property
    def first_input(self) -> str:
        """The path of an input, by which a worker tells whether it sees the same files."""

    def with_absolute_paths(self) -> Self:
        """Return the same task for a worker, which has another working folder.

        Dask starts a task again if its worker is lost, so the returned task must cope with an earlier try.
        """

    def run(self, executor: ChunkExecutor, progress: Progress) -> T_co:
        """Do the work, and return its result."""

    def failure_result(self, error: str) -> T_co:
        """Return what stands for the result if there is none, as when workers keep dying on the task."""


class TaskRunner:
    """Runs tasks, one at a time or several on a cluster. ``folder`` is the archive, which gets the token."""

    def __init__(self, executor: ChunkExecutor, folder: Path) -> None:
        self.executor = executor
        self.folder = folder
        self.uses_cluster = isinstance(executor, ClusterExecutor)

    def run(self, tasks: Sequence[ArchiveTask[T]], progress: Progress) -> Iterator[T]:
        """Yield each task's result, in order. A task that raises gives its ``failure_result``."""
        with ExitStack() as stack:
            token = self._create_token(stack) if tasks else None

            def run_task(number: int) -> T:
                def task_progress(label: str, done: int, total: int | None) -> None:
                    progress(f"{label} ({number + 1} of {len(tasks)})", done, total)

                task = tasks[number]
                try:
                    worker_result = self._try_on_worker(task, token, task_progress) if token else None
                    return worker_result or task.run(self.executor, task_progress)
                except Exception as error:
                    return task.failure_result(explain(error))

            # A task counts as one clip. A local executor takes one at a time. A cluster takes ``--jobs`` of
            # them, or by default one more than it has threads.
            if self.executor.clips_at_once == 1:
                yield from map(run_task, range(len(tasks)))
            else:
                pool = ThreadPoolExecutor(self.executor.clips_at_once)
                # On Ctrl-C, the tasks that are running are not waited for.
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                # This submits every task at once, so a slow one leaves no other thread idle.
                yield from pool.map(run_task, range(len(tasks)))

    def _create_token(self, stack: ExitStack) -> Path | None:
        """Create the token file, which lasts as long as ``stack``. None without a cluster, or on an error."""
        with suppress(OSError):
            if self.uses_cluster:
                file = tempfile.NamedTemporaryFile(prefix=".lrat-", dir=self.folder)  # noqa: SIM115
                return Path(stack.enter_context(file).name).absolute()
        return None

    def _try_on_worker(self, task: ArchiveTask[T], token: Path, progress: Progress) -> T | None:
        """Run a task on a Dask worker and return its result, or None if the worker does not see the files."""
        if not isinstance(self.executor, ClusterExecutor):
            return None
        client_view = _view_of_files(task.first_input, token)
        if not client_view:
            return None

        progress(os.path.basename(task.first_input), 0, None)
        return self.executor.run_on_worker(
            partial(_run_if_files_match, task.with_absolute_paths(), token, client_view)
        )


class _FilesView(NamedTuple):
    """What a machine sees of a task's files. Equal views show that two share the input and the archive."""

    has_token: bool
    input_bytes: int
    input_modified: int


def _view_of_files(input_path: str, token: Path) -> _FilesView | None:
    """Return this machine's view of the files, or None if the input is not there."""
    try:
        status = os.stat(input_path)
    except OSError:
        return None
    return _FilesView(token.exists(), status.st_size, int(status.st_mtime))


def _run_if_files_match(task: ArchiveTask[T], token: Path, client_view: _FilesView) -> T | None:
    """Run a task on this worker, on one thread, if it sees the files as the client does. Else return None."""
    if _view_of_files(task.first_input, token) != client_view:
        return None
    return task.run(LocalExecutor(jobs=1), no_progress)
