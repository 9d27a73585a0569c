"""Write one .lrat file of an archive. An input that fails is left out, and the others are stored."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from ..base.errors import culprit_of, explain
from ..base.progress import Progress
from ..jobs.compress import compress_clip
from ..jobs.executors import Executor
from ..jobs.request import Request
from ..media.continuity import Link
from ..media.inputs import Pictures
from ..media.rest import Rest
from ..recorders.records import Doubt, Placing
from ..report.results.files import Compressed
from .catalogue import Catalogue
from .delegating import Crew

log = logging.getLogger(__name__)


class Clip(NamedTuple):
    """What to read, its place in its tree, and the name under the archive of a file that starts with it.

    ``above`` is as in ``Sighting``. ``placing`` is known before it is stored. ``link`` ties it to its stream.
    """

    given: str | Pictures | Rest
    name: str
    target: Path
    above: str = ""
    placing: Placing | None = None
    link: Link = Link()

    @property
    def path(self) -> str:
        return os.fspath(self.given)

    def absolute(self) -> "Clip":
        given, path = self.given, os.path.abspath(self.given)
        if isinstance(given, Pictures):
            return self._replace(given=Pictures(path, [one.absolute() for one in given.files]))
        return self._replace(given=given._replace(path=path) if isinstance(given, Rest) else path)


class Stored(NamedTuple):
    """``errors`` says why clips were left out, by their places in the task."""

    file: Compressed | None
    errors: dict[int, str]


class Storing(NamedTuple):
    """A task for one worker. With ``force``, the output is a file that is to be written again."""

    clips: list[Clip]
    output: Path
    request: Request
    resume: bool
    report: Path | None = None
    force: bool = False

    @property
    def first_input(self) -> str:
        return self.clips[0].path

    def absolute(self) -> Self:
        """It always resumes: the part file may be that of a worker that was lost."""
        clips, report = [one.absolute() for one in self.clips], self.report and self.report.absolute()
        return self._replace(clips=clips, output=self.output.absolute(), report=report, resume=True)

    def run(self, executor: Executor, progress: Progress) -> Stored:
        left, errors = dict(enumerate(self.clips)), dict[int, str]()
        while left:
            try:
                return Stored(self._write(list(left.values()), executor, progress), errors)
            except Exception as error:
                culprits = [number for number, clip in left.items() if clip.path == culprit_of(error)]
                may_go_on = culprits and not self.output.exists()
                for number in culprits if may_go_on else list(left):
                    errors[number] = str(error) if may_go_on and len(left) > 1 else explain(error)
                    del left[number]
        return Stored(None, errors)

    def failed(self, error: str) -> Stored:
        return Stored(None, dict.fromkeys(range(len(self.clips)), error))

    def _write(self, clips: list[Clip], executor: Executor, progress: Progress) -> Compressed:
        return compress_clip(
            [clip.given for clip in clips],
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


def store_all(tasks: list[Storing], crew: Crew, catalogue: Catalogue, progress: Progress) -> Iterator[Stored]:
    """Each file goes into the catalogue as soon as it is written."""
    results: Iterator[Stored] = crew.run(tasks, progress)
    for task, stored in zip(tasks, results, strict=True):
        if stored.file:
            first = next(clip for number, clip in enumerate(task.clips) if number not in stored.errors)
            for note in (one for one in stored.file["notes"] if crew.has_workers and one not in tuple(Doubt)):
                log.warning("%s", note)  # A worker's log is its own.
            stored.file["input"], stored.file["output"] = first.path, str(task.output)
            catalogue.add(task.output)
        for number, text in stored.errors.items():
            log_failure(task.clips[number].path, text, str(task.output))
        yield stored


def log_failure(path: str, text: str, output: str | None = None) -> None:
    log.error("%s", text if path in text or (output and output in text) else f"{path}: {text}")
