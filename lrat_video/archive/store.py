"""Write the .lrat files of ``archive``, or of ``compress`` on a tree.

A *clip* is one input: a video, a picture or a folder of pictures. ``plan.py`` decides which clips share a
file, and ``store_loop.py`` makes a ``StoreTask`` of each such group. ``store_all`` runs the tasks, here or on
Dask workers (``task_runner.py``), enters each new file in the catalogue, and logs the failures. The encoding
itself is that of ``jobs/compress.py``. If an error names one clip, the file is written again without that
clip. Any other error fails all the file's clips.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple, Self

from ..base.errors import blamed_input, explain
from ..base.progress import Progress
from ..jobs.compress import TreeContext, compress_clip
from ..jobs.executors import ChunkExecutor
from ..jobs.request import CompressRequest
from ..media.bitstream.continuity import StreamLink
from ..media.read.inputs import PictureSequence
from ..media.read.missing_frames import MissingFrames
from ..recorders.records import Attribution, Doubt
from ..report.results.files import CompressResult
from .catalogue.catalogue import Catalogue
from .disk_space import keeping_reserve, require_reserve
from .task_runner import TaskRunner

log = logging.getLogger(__name__)


class ClipToStore(NamedTuple):
    """One input of a .lrat file.

    Attributes:
        source: What to read: a path, some pictures of a folder, or the frames of a file that are not stored.
        name: Its path under the tree that it came from.
        target: The preferred path, under the archive, of a .lrat file that starts with this clip.
        parent_folders: If the user named this clip itself, and not a folder above it: the part of its
            absolute path before ``name``. It may tell the clip's time.
        attribution: Its camera and time. They are filled in before it is stored.
        link: If it is one piece of a longer stream: the earlier packets to decode before it, and which of its
            own last packets to store for the next piece.
    """

    source: str | PictureSequence | MissingFrames
    name: str
    target: Path
    parent_folders: str = ""
    attribution: Attribution | None = None
    link: StreamLink = StreamLink()

    @property
    def path(self) -> str:
        """The path of its file or folder."""
        return os.fspath(self.source)

    def with_absolute_paths(self) -> "ClipToStore":
        """Return the same clip for a process that has another working folder."""
        source = self.source
        path = os.path.abspath(source)
        if isinstance(source, PictureSequence):
            return self._replace(source=PictureSequence(path, [file.absolute() for file in source.files]))
        if isinstance(source, MissingFrames):
            return self._replace(source=source._replace(path=path))
        return self._replace(source=path)


class StoreResult(NamedTuple):
    """The outcome of a ``StoreTask``.

    Attributes:
        file: What was written, or None if no clip could be stored.
        errors: Why each clip was left out, by its index in the task's ``clips``.
    """

    file: CompressResult | None
    errors: dict[int, str]


class StoreTask(NamedTuple):
    """The writing of one .lrat file, as a task for ``TaskRunner``.

    Attributes:
        clips: Its inputs, in order.
        resume: Carry on from the part file of an interrupted run, if there is one.
        report: Where to write a report on it, if anywhere.
        force: The output may exist, and is then written again.
        keeps_reserve: Stop before the output's disk is full. The chunks so far are left for a later run.
    """

    clips: list[ClipToStore]
    output: Path
    request: CompressRequest
    resume: bool
    report: Path | None = None
    force: bool = False
    keeps_reserve: bool = False

    @property
    def first_input(self) -> str:
        """The path of the first clip."""
        return self.clips[0].path

    def with_absolute_paths(self) -> Self:
        """Return the same task for a Dask worker. It always resumes, as a lost worker may have begun it."""
        clips = [clip.with_absolute_paths() for clip in self.clips]
        report = self.report and self.report.absolute()
        return self._replace(clips=clips, output=self.output.absolute(), report=report, resume=True)

    def run(self, executor: ChunkExecutor, progress: Progress) -> StoreResult:
        """Write the file. If a clip fails, write it again without that clip.

        All the remaining clips fail if the error blames none of them, or if the output exists already.
        """
        remaining = dict(enumerate(self.clips))
        errors: dict[int, str] = {}
        while remaining:
            try:
                with keeping_reserve(self.output) if self.keeps_reserve else nullcontext():
                    return StoreResult(self._write(list(remaining.values()), executor, progress), errors)
            except Exception as error:
                blamed = [number for number, clip in remaining.items() if clip.path == blamed_input(error)]
                may_retry = blamed and not self.output.exists()
                failed = blamed if may_retry else list(remaining)
                for number in failed:
                    errors[number] = str(error) if may_retry and len(remaining) > 1 else explain(error)
                    del remaining[number]
        return StoreResult(None, errors)

    def failure_result(self, error: str) -> StoreResult:
        """Return the result in which every clip fails with this error."""
        return StoreResult(None, dict.fromkeys(range(len(self.clips)), error))

    def _write(self, clips: list[ClipToStore], executor: ChunkExecutor, progress: Progress) -> CompressResult:
        def before_each_chunk(_: str, done: int, total: int | None) -> None:
            if self.keeps_reserve:
                require_reserve(self.output)
            progress(self.output.name, done, total)

        return compress_clip(
            [clip.source for clip in clips],
            self.output,
            self.request,
            executor,
            tree=TreeContext(
                names=[clip.name for clip in clips],
                attributions=[clip.attribution for clip in clips if clip.attribution],
                links=[clip.link for clip in clips],
            ),
            report=self.report,
            resume=self.resume,
            force=self.force,
            progress=before_each_chunk,
        )


def store_all(
    tasks: list[StoreTask], task_runner: TaskRunner, catalogue: Catalogue, progress: Progress
) -> Iterator[StoreResult]:
    """Run the tasks, and yield their results in order. A new file is in the catalogue when it is yielded."""
    results: Iterator[StoreResult] = task_runner.run(tasks, progress)
    for task, result in zip(tasks, results, strict=True):
        if result.file:
            first_stored = next(clip for number, clip in enumerate(task.clips) if number not in result.errors)
            # The user does not see a worker's log, so its warnings are repeated here. Those about cameras and
            # times are not, as they were logged when the file was planned.
            for note in result.file["notes"]:
                if task_runner.uses_cluster and note not in tuple(Doubt):
                    log.warning("%s", note)
            # A worker had absolute paths, and the result has them as the user wrote them.
            result.file["input"] = first_stored.path
            result.file["output"] = str(task.output)
            catalogue.add(task.output)

        for number, text in result.errors.items():
            log_failure(task.clips[number].path, text, str(task.output))
        yield result


def log_failure(path: str, text: str, output: str | None = None) -> None:
    """Log an error about an input. Its path goes in front, unless the text names it or the output."""
    names_a_file = path in text or (output and output in text)
    log.error("%s", text if names_a_file else f"{path}: {text}")
