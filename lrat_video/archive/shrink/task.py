"""Shrink consecutive videos of one camera, and report what became of each.

``run.py`` makes each ``ShrinkTask``, which runs in this process or on a Dask worker (``task_runner.py``). Its
videos share a *scene model*, which learns the camera's background, so each starts with what the last has
taught. A *result* is the shrunk copy of an *original*, and a *row* is its entry in what ``--json`` prints.
Two qualities are *promised*: the mean PSNR of the moving objects, and the *floor*, which is the lowest PSNR
of any 16x16 cell. For each video:

1. Skip it if ``shrink`` wrote it.
2. Encode it into a hidden folder (``jobs/shrinking/video.py``). If it misses a promise, try again with higher
   targets, and in the end skip it.
3. Read the result back (``read_back.py``), and list its *shortfalls*: what else it lacks of the original.
4. Move the result to its output, or over the original. ``in_place.py`` has the conditions for the latter.

A dry run only estimates the size (``jobs/shrinking/estimate.py``).
"""

import os
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from ...base.clip import Region, Selection
from ...base.errors import LratError, SoundOnlyError, errors_naming_file, explain
from ...base.files import staged_outputs
from ...base.losses import LossKind, Shortfall
from ...base.progress import Progress
from ...base.walker import FileEntry, stat_entry
from ...codec.encode.replenish.encoder import ReplenishSettings
from ...codec.encode.targets import OBJECT_GAP_DB
from ...jobs.executors import ChunkExecutor
from ...jobs.shrinking.estimate import estimate_shrunk_bytes
from ...jobs.shrinking.video import (
    MAX_SIZE_SHARE,
    NotShrunkError,
    Packaging,
    little_gain_error,
    stored_format,
    write_shrunk,
)
from ...media.bitstream.continuity import StreamLink
from ...media.read.container_facts import read_container_facts
from ...media.read.source import ReadOptions, Source
from ...report.results.files import ShrinkRow, ShrinkStatus
from ...scene.streaming.model import SceneModel
from ..rules import Coverage, Verdict, may_be_deleted, reason_to_withhold
from .in_place import packaging_for, replace_original, result_path_beside
from .read_back import ResultChecker

# How far above the promises the encoder aims in each attempt at a video, in dB.
_ATTEMPT_MARGINS_DB = 0.0, 1.5, 4.0


class ShrinkOptions(NamedTuple):
    """The checked arguments of ``lrat_video.shrink`` that decide what becomes of each video.

    Attributes:
        psnr: The objects are promised ``OBJECT_GAP_DB`` less than this, in dB.
        floor: The floor that is promised, in dB.
        fps: The frame rate of videos that state none.
        ignored: The regions of the upright picture that are kept only to the floor.
        force: An existing output may be overwritten.
        accepted_losses: The kinds of shortfall despite which an original is replaced, from ``--drop``.
    """

    psnr: float
    floor: float
    keyframe_seconds: float
    fps: Fraction | float | None
    ignored: tuple[Region, ...]
    is_in_place: bool
    is_dry_run: bool
    force: bool
    accepted_losses: frozenset[LossKind]

    @property
    def encoder_settings(self) -> ReplenishSettings:
        """The encoder's settings for the first attempt, whose targets are exactly the promises."""
        return ReplenishSettings(self.psnr - OBJECT_GAP_DB, self.floor, self.keyframe_seconds, self.ignored)


class VideoToShrink(NamedTuple):
    """An original that was chosen to be shrunk, and where its result goes.

    Attributes:
        output: The result's path. It is None with ``--in-place``, and in a dry run without an output.
        link: The packets of earlier files that must be decoded first, if the recorder cuts between keyframes.
    """

    entry: FileEntry
    output: Path | None
    link: StreamLink


class Outcome(NamedTuple):
    """What became of one original.

    Attributes:
        is_final: It was skipped, and later runs with the same options should skip it while it is unchanged.
        warnings: Sentences for the user. They are returned and not logged, as a worker has no terminal.
    """

    row: ShrinkRow
    is_final: bool = False
    warnings: tuple[str, ...] = ()


def plain_row(entry: FileEntry, status: ShrinkStatus, reason: str | None) -> ShrinkRow:
    """Return an original's row with no output and an unchanged size. A caller with a result fills that in."""
    return {
        "input": entry.path,
        "output": None,
        "input_bytes": entry.stamp.size,
        "bytes": entry.stamp.size,
        "status": status,
        "reason": reason,
        "object_psnr": None,
        "worst_cell_psnr": None,
    }


class ShrinkTask(NamedTuple):
    """Consecutive videos of one camera, as one unit of work. It follows ``task_runner.ArchiveTask``."""

    videos: list[VideoToShrink]
    options: ShrinkOptions

    @property
    def first_input(self) -> str:
        """The path of the first video."""
        return self.videos[0].entry.path

    def with_absolute_paths(self) -> "ShrinkTask":
        """Return the same task for a worker, which has another working folder."""
        videos = [
            video._replace(
                entry=video.entry._replace(path=os.path.abspath(video.entry.path)),
                output=video.output and video.output.absolute(),
            )
            for video in self.videos
        ]
        return self._replace(videos=videos)

    def run(self, executor: ChunkExecutor, progress: Progress) -> list[Outcome]:
        """Shrink each video. One that fails does not stop the others. ``executor`` is not used."""
        shrinker = VideoShrinker(self.options, progress)
        outcomes = []
        for video in self.videos:
            try:
                outcomes.append(shrinker.shrink(video))
            # Even a bug must not hide what became of the other videos, which may be replaced already.
            except Exception as error:
                outcomes.append(Outcome(plain_row(video.entry, "failed", explain(error))))
                shrinker = VideoShrinker(self.options, progress)
        return outcomes

    def failure_result(self, error: str) -> list[Outcome]:
        """Return a failure for each video, for when the task as a whole raised an error."""
        return [Outcome(plain_row(video.entry, "failed", error)) for video in self.videos]


class _Result(NamedTuple):
    """A finished file that has been read back: its qualities in dB, what it lacks, and warnings about it."""

    path: Path
    object_psnr: float | None
    worst_cell_psnr: float
    shortfalls: list[Shortfall]
    notes: list[str]


class VideoShrinker:
    """Shrinks one camera's videos, in order."""

    def __init__(self, options: ShrinkOptions, progress: Progress) -> None:
        self._options = options
        self._progress = progress
        self._model = SceneModel()
        # The width and height of the pictures that the model has seen.
        self._model_size: tuple[int, int] | None = None

    def shrink(self, video: VideoToShrink) -> Outcome:
        """Shrink, estimate or skip one video, and return the outcome. Raise LratError if that fails."""
        entry = video.entry
        try:
            with errors_naming_file(entry.path):
                return self._shrink(video)
        except LratError as error:
            # A symbolic link never counts as changed, so that it keeps its own reason.
            has_changed = stat_entry(entry.path, entry.name) != entry and not os.path.islink(entry.path)
            if self._options.is_in_place and has_changed:
                # The recorder may have deleted the file or written to it, which would explain any error.
                return Outcome(plain_row(entry, "skipped", "It changed during this run."))
            if isinstance(error, NotShrunkError):
                return Outcome(plain_row(entry, "skipped", str(error)), error.is_final)
            if isinstance(error, SoundOnlyError):
                return Outcome(plain_row(entry, "skipped", "It has sound but no video."), is_final=True)
            raise

    def _shrink(self, video: VideoToShrink) -> Outcome:
        """Estimate a video, write it to its output, or replace it. Raise NotShrunkError to skip it."""
        path = Path(video.entry.path)
        facts = read_container_facts(path, video.link)
        if facts.shrunk_from_bytes is not None:
            raise NotShrunkError("It is shrunk already.", is_final=True)
        if self._options.is_in_place:
            packaging = packaging_for(path, facts)
        else:
            packaging = Packaging("mp4", facts, is_replacement=False)

        if self._options.is_dry_run:
            return self._estimate(video, packaging)
        if video.output:
            return self._write_to_output(video, video.output, packaging)
        return self._replace(video, packaging)

    def _estimate(self, video: VideoToShrink, packaging: Packaging) -> Outcome:
        """Return a video's row with its estimated size, or raise NotShrunkError if it would gain little."""
        self._progress(f"Sampling {Path(video.entry.path).name}", 0, None)
        source = self._open(video)
        size = estimate_shrunk_bytes(source, packaging.format, self._options.encoder_settings, self._model)
        if size > MAX_SIZE_SHARE * source.input_bytes:
            raise little_gain_error()
        row = plain_row(video.entry, "estimated", None)
        row["bytes"] = size
        return Outcome(row)

    def _write_to_output(self, video: VideoToShrink, output: Path, packaging: Packaging) -> Outcome:
        """Write a video's result to ``output``. What the result lacks is a warning, as the original stays."""
        entry = video.entry
        inputs = [Path(entry.path)]
        with staged_outputs(output.parent, [output.name], self._options.force, inputs) as stage:
            result = self._encode_and_read_back(video, stage / output.name, packaging)
            os.utime(result.path, ns=(entry.stamp.modified, entry.stamp.modified))
            row = _row_of(entry, result, output)
        warnings = [*result.notes, *(shortfall.text for shortfall in result.shortfalls)]
        return Outcome(row, warnings=tuple(dict.fromkeys(warnings)))

    def _replace(self, video: VideoToShrink, packaging: Packaging) -> Outcome:
        """Replace an original with its result, unless that has a shortfall which ``--drop`` does not name."""
        entry = video.entry
        original = Path(entry.path)
        with result_path_beside(original) as path:
            result = self._encode_and_read_back(video, path, packaging)
            # The read-back has shown that every decoded frame is covered, so only the shortfalls decide.
            verdict = Verdict(Coverage.FULL, result.shortfalls)
            if not may_be_deleted(verdict, self._options.accepted_losses):
                raise NotShrunkError(
                    reason_to_withhold(verdict, self._options.accepted_losses), is_final=True
                )
            row = _row_of(entry, result, original)
            replace_original(entry, result.path)
        return Outcome(row)

    def _encode_and_read_back(self, video: VideoToShrink, path: Path, packaging: Packaging) -> _Result:
        """Write a video's result to ``path``, and check it.

        Raise NotShrunkError if it gains too little or no attempt keeps the promises. Raise another LratError
        if it does not read back, or if the original has changed.
        """
        source = self._open(video)
        promised = self._options.encoder_settings
        for margin in _ATTEMPT_MARGINS_DB:
            settings = promised._replace(
                object_psnr=promised.object_psnr + margin, floor=promised.floor + margin
            )
            checker = ResultChecker(source)
            encoded = write_shrunk(source, path, packaging, settings, self._model, checker, self._progress)
            are_objects_sharp = encoded.object_psnr is None or encoded.object_psnr >= promised.object_psnr
            if are_objects_sharp and checker.worst_cell_psnr >= promised.floor:
                break
            # The model has seen the end of this video, which would mislead it at the start.
            self._model = SceneModel()
        else:
            raise NotShrunkError("H.264 does not reach the quality that is promised for it.", is_final=True)

        shortfalls = checker.read_back(path, packaging.is_replacement, self._progress)
        source.check_unchanged()
        notes = [
            f"The sound of {source.name} is converted from {codec} to AAC."
            for codec in encoded.converted_codecs
        ]
        return _Result(
            path, encoded.object_psnr, checker.worst_cell_psnr, shortfalls, [*source.notes, *notes]
        )

    def _open(self, video: VideoToShrink) -> Source:
        """Open a video, and start a new scene model unless the last one has pictures of the same size."""
        source = Source(
            video.entry.path,
            Selection(),
            read_options=ReadOptions(fallback_fps=self._options.fps, is_quiet=True, link=video.link),
        )
        clip = stored_format(source)
        if (clip.width, clip.height) != self._model_size:
            self._model = SceneModel()
            self._model_size = clip.width, clip.height
        return source


def _row_of(entry: FileEntry, result: _Result, output: Path) -> ShrinkRow:
    """Return the row of an original whose result is about to be named ``output``."""
    row = plain_row(entry, "shrunk", None)
    row["output"] = str(output)
    row["bytes"] = result.path.stat().st_size
    row["object_psnr"] = result.object_psnr
    row["worst_cell_psnr"] = result.worst_cell_psnr
    return row
