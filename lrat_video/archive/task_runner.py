"""Run whole tasks: on Dask workers that see the same files, and otherwise here."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Protocol, Self, TypeVar

from ..base.errors import explain
from ..base.progress import Progress, no_progress
from ..jobs.executors import ChunkExecutor, ClusterExecutor, LocalExecutor

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class ArchiveTask(Protocol[T_co]):
    @property
    def first_input(self) -> str: ...

    def with_absolute_paths(self) -> Self:
        """The same task for another process, which has another working folder and may be a second try."""

    def run(self, executor: ChunkExecutor, progress: Progress) -> T_co: ...

    def failure_result(self, error: str) -> T_co:
        """What stands for the result if there is none, as when workers keep dying on it."""


class TaskRunner:
    """``folder`` is where the tasks write, or read back."""

    def __init__(self, executor: ChunkExecutor, folder: Path) -> None:
        self.executor, self.folder = executor, folder
        self.uses_cluster = isinstance(executor, ClusterExecutor)

    def run(self, tasks: Sequence[ArchiveTask[T]], progress: Progress) -> Iterator[T]:
        """Each task's result, in order."""
        with ExitStack() as stack:
            token = self._token(stack) if tasks else None

            def one(number: int) -> T:
                def counted(label: str, done: int, total: int | None) -> None:
                    progress(f"{label} ({number + 1} of {len(tasks)})", done, total)

                try:
                    done = token and self._delegated(tasks[number], token, counted)
                    return done or tasks[number].run(self.executor, counted)
                except Exception as error:
                    return tasks[number].failure_result(explain(error))

            if self.executor.clips_at_once == 1:
                yield from map(one, range(len(tasks)))
            else:
                pool = ThreadPoolExecutor(self.executor.clips_at_once)
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                yield from pool.map(one, range(len(tasks)))

    def _token(self, stack: ExitStack) -> Path | None:
        """A file by which a worker can tell that it sees this very folder."""
        with suppress(OSError):
            if self.uses_cluster:
                file = tempfile.NamedTemporaryFile(prefix=".lrat-", dir=self.folder)  # noqa: SIM115
                return Path(stack.enter_context(file).name).absolute()
        return None

    def _delegated(self, task: ArchiveTask[T], token: Path, progress: Progress) -> T | None:
        if not isinstance(self.executor, ClusterExecutor) or not (
            sighting := _sighting(task.first_input, token)
        ):
            return None
        progress(os.path.basename(task.first_input), 0, None)
        return self.executor.run_on_worker(partial(_run_if_seen, task.with_absolute_paths(), token, sighting))


def _sighting(given: str, token: Path) -> tuple[bool, int, int] | None:
    """Equal on two machines if they have the same input, and the same folder, under these paths."""
    try:
        facts = os.stat(given)
    except OSError:
        return None
    return token.exists(), facts.st_size, int(facts.st_mtime)


def _run_if_seen(task: ArchiveTask[T], token: Path, sighting: object) -> T | None:
    return task.run(LocalExecutor(1), no_progress) if _sighting(task.first_input, token) == sighting else None
