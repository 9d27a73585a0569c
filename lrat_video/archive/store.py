"""Write one .lrat file of an archive. An input that fails is left out, and the others are stored."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from ..base.errors import blamed_input, explain
from ..base.progress import Progress
from ..jobs.compress import compress_clip
from ..jobs.executors import ChunkExecutor
from ..jobs.request import CompressRequest
from ..media.bitstream.continuity import StreamLink
from ..media.read.inputs import PictureSequence
from ..media.read.missing_frames import MissingFrames
from ..recorders.records import Attribution, Doubt
from ..report.results.files import CompressResult
from .catalogue.catalogue import Catalogue
from .task_runner import TaskRunner

log = logging.getLogger(__name__)


class ClipToStore(NamedTuple):
    """What to read, its place in its tree, and the name under the archive of a file that starts with it.

    ``above`` is as in ``Sighting``. ``placing`` is known before it is stored. ``link`` ties it to its stream.
    """

    source: str | PictureSequence | MissingFrames
    name: str
    target: Path
    parent_folders: str = ""
    placing: Attribution | None = None
    link: StreamLink = StreamLink()

    @property
    def path(self) -> str:
        return os.fspath(self.source)

    def with_absolute_paths(self) -> "ClipToStore":
        given, path = self.source, os.path.abspath(self.source)
        if isinstance(given, PictureSequence):
            return self._replace(source=PictureSequence(path, [one.absolute() for one in given.files]))
        return self._replace(source=given._replace(path=path) if isinstance(given, MissingFrames) else path)


class StoreResult(NamedTuple):
    """``errors`` says why clips were left out, by their places in the task."""

    file: CompressResult | None
    errors: dict[int, str]


class StoreTask(NamedTuple):
    """A task for one worker. With ``force``, the output is a file that is to be written again."""

    clips: list[ClipToStore]
    output: Path
    request: CompressRequest
    resume: bool
    report: Path | None = None
    force: bool = False

    @property
    def first_input(self) -> str:
        return self.clips[0].path

    def with_absolute_paths(self) -> Self:
        """It always resumes: the part file may be that of a worker that was lost."""
        clips, report = (
            [one.with_absolute_paths() for one in self.clips],
            self.report and self.report.absolute(),
        )
        return self._replace(clips=clips, output=self.output.absolute(), report=report, resume=True)

    def run(self, executor: ChunkExecutor, progress: Progress) -> StoreResult:
        left, errors = dict(enumerate(self.clips)), dict[int, str]()
        while left:
            try:
                return StoreResult(self._write(list(left.values()), executor, progress), errors)
            except Exception as error:
                culprits = [number for number, clip in left.items() if clip.path == blamed_input(error)]
                may_go_on = culprits and not self.output.exists()
                for number in culprits if may_go_on else list(left):
                    errors[number] = str(error) if may_go_on and len(left) > 1 else explain(error)
                    del left[number]
        return StoreResult(None, errors)

    def failure_result(self, error: str) -> StoreResult:
        return StoreResult(None, dict.fromkeys(range(len(self.clips)), error))

    def _write(self, clips: list[ClipToStore], executor: ChunkExecutor, progress: Progress) -> CompressResult:
        return compress_clip(
            [clip.source for clip in clips],
            self.output,
            self.request,
            executor,
            names=[clip.name for clip in clips],
            placings=[clip.placing for clip in clips if clip.placing],
            links=[clip.link for clip in clips],
            report=self.report,
            resume=self.resume,
            force=self.force,
            progress=lambda _, done, total: progress(self.output.name, done, total),
        )


def store_all(
    tasks: list[StoreTask], crew: TaskRunner, catalogue: Catalogue, progress: Progress
) -> Iterator[StoreResult]:
    """Each file goes into the catalogue as soon as it is written."""
    results: Iterator[StoreResult] = crew.run(tasks, progress)
    for task, stored in zip(tasks, results, strict=True):
        if stored.file:
            first = next(clip for number, clip in enumerate(task.clips) if number not in stored.errors)
            for note in (
                one for one in stored.file["notes"] if crew.uses_cluster and one not in tuple(Doubt)
            ):
                log.warning("%s", note)  # A worker's log is its own.
            stored.file["input"], stored.file["output"] = first.path, str(task.output)
            catalogue.add(task.output)
        for number, text in stored.errors.items():
            log_failure(task.clips[number].path, text, str(task.output))
        yield stored


def log_failure(path: str, text: str, output: str | None = None) -> None:
    log.error("%s", text if path in text or (output and output in text) else f"{path}: {text}")
