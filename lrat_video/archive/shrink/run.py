"""One run of ``lrat-video shrink``: find the videos, choose those to work on, and gather a row for each.

A *row* is the report on one video, as ``--json`` prints it. A *result* is a video's shrunk copy, and a *tree*
is a folder with its subfolders. ``api.py`` checks the arguments and calls ``run_shrink``, which takes these
steps:

1. Find the videos, as ``archive`` does (``discover.py``). For a single file, its folder's other files are
   looked at too, since a recorder's segments may need each other in order to decode.
2. Skip those that are too recent. In a tree, also skip those whose result is there already, or that an
   earlier run decided to leave (``skip_cache.py``). With ``--in-place``, also skip those that need another
   segment in order to decode, or that another needs (``in_place.py``).
3. Name each result, and group each camera's consecutive videos into tasks (``task.py``).
4. Run the tasks, here or on a Dask cluster (``task_runner.py``). A single file is shrunk here, with no task.

A dry run samples only a few videos of each camera, and takes the others to shrink by the same share.
"""

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path, PurePosixPath

from ...base.errors import InputError, LratError, OutputError, first_and_more
from ...base.files import check_target, numbered_names, output_folder, path_under, translate_write_errors
from ...base.progress import Progress
from ...base.walker import FileEntry, has_clip_suffix, natural_sort_key, stat_entry, walk_tree
from ...base.workers import core_count
from ...jobs.executors import LocalExecutor, open_executor
from ...media.read.container_facts import read_container_facts
from ...report.results.files import ShrinkResult, ShrinkRow
from ...scene.background import evenly_spaced_indices
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import Database
from ..discover import find_recordings, starts_blank
from ..streams.dependencies import StreamDependencies
from ..streams.names import SeriesKey, series_of
from ..task_runner import TaskRunner
from .in_place import is_frigate_segment, reasons_from_neighbours, remove_abandoned_work
from .skip_cache import SkipCache
from .task import Outcome, ShrinkOptions, ShrinkTask, VideoShrinker, VideoToShrink, plain_row

log = logging.getLogger(__name__)

# A task has at most this many videos. Smaller tasks spread better over workers, but each must learn the
# camera's scene afresh, which makes its first result a little larger.
_MAX_TASK_VIDEOS = 20
# A dry run samples at most this many videos of each camera.
_MAX_SAMPLED_VIDEOS = 8
# One video keeps about this many cores busy.
_CORES_PER_VIDEO = 2
_FRIGATE_WARNING = (
    "Frigate remembers the keyframes and the index of each segment, and may not play a replaced one until "
    "you clear those. See Frigate in docs/shrink.md."
)


def run_shrink(
    source: Path,
    output: Path | None,
    options: ShrinkOptions,
    older_than: float,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress,
) -> ShrinkResult:
    """Shrink a video or a tree, and return the rows and their totals.

    ``output`` is None with ``--in-place``, and may be in a dry run. ``older_than`` is in seconds.
    """
    began = time.perf_counter()
    with ExitStack() as stack:
        # The rules for which segments need each other are the archive's, and they consult its catalogue of
        # stored files. There is no archive here, so they get an empty catalogue in memory.
        catalogue = Catalogue(source, stack.enter_context(closing(Database(None))))
        if source.is_dir():
            _check_output_folder(source, output)
            tree_run = _TreeRun(source, output, options, older_than, catalogue)
            rows = tree_run.run(jobs, scheduler, progress)
        else:
            rows = [_shrink_file(source, output, options, older_than, catalogue, progress)]

    if options.is_in_place and any(
        row["status"] in ("shrunk", "estimated") and is_frigate_segment(row["input"]) for row in rows
    ):
        log.warning(_FRIGATE_WARNING)
    return {
        "files": rows,
        "input_bytes": sum(row["input_bytes"] for row in rows),
        "bytes": sum(row["bytes"] for row in rows),
        "failed": sum(row["status"] == "failed" for row in rows),
        "in_place": options.is_in_place,
        "dry_run": options.is_dry_run,
        "seconds": time.perf_counter() - began,
    }


def _check_output_folder(source: Path, output: Path | None) -> None:
    """Raise OutputError unless a tree's results can go under ``output``."""
    if output and not output.is_dir() and (output.exists() or has_clip_suffix(output.name)):
        raise OutputError(f"{output} is a name for one file, and {source} is a folder; pass a folder.")
    if output and output.exists() and output.samefile(source):
        raise OutputError(f"{output} is the input itself; choose another folder, or pass --in-place.")


def _is_recent(entry: FileEntry, older_than: float) -> bool:
    """Whether a file is younger than ``older_than`` seconds. With 0 none is, even if dated in the future."""
    return bool(older_than) and entry.stamp.age(time.time()) < older_than


def _shrink_file(
    path: Path,
    output: Path | None,
    options: ShrinkOptions,
    older_than: float,
    catalogue: Catalogue,
    progress: Progress,
) -> ShrinkRow:
    """Shrink or skip a single video, and return its row. Raise LratError if that fails."""
    if not os.path.lexists(path):
        raise InputError(f"{path} does not exist; pass a video, or a folder of videos.")
    if output and output.is_dir():
        output = output / path.with_suffix(".mp4").name
    if output and output.suffix.lower() != ".mp4":
        raise OutputError(f"{output} does not end in .mp4, which is what this writes; choose another name.")
    if output and not options.is_dry_run:
        check_target(output, options.force, [path])

    siblings = next(walk_tree(path.parent, follow_links=True)).files
    listed_entry = next((other for other in siblings if other.name == path.name), None)
    entry = listed_entry or stat_entry(str(path), path.name)
    if entry.error:
        raise InputError(entry.error)
    videos = [other for other in siblings if has_clip_suffix(other.name)]
    streams = StreamDependencies(videos, catalogue, siblings)

    reason = "It is too recent for --older-than." if _is_recent(entry, older_than) else None
    if options.is_in_place and not reason:
        camera = series_of(entry.name).camera
        same_camera = [other for other in videos if series_of(other.name).camera == camera]
        recent_paths = {other.path for other in same_camera if _is_recent(other, older_than)}
        reason = reasons_from_neighbours(same_camera, recent_paths, streams).get(entry.path)
    if options.is_in_place and not options.is_dry_run:
        remove_abandoned_work(path.parent)

    video = VideoToShrink(entry._replace(path=str(path)), output, streams.link_for(entry))
    if reason:
        return plain_row(video.entry, "skipped", reason)
    return _log_and_get_row(VideoShrinker(options, progress).shrink(video))


def _log_and_get_row(outcome: Outcome) -> ShrinkRow:
    """Log a video's warnings and its failure, and return its row."""
    for warning in outcome.warnings:
        log.warning("%s", warning)
    if outcome.row["status"] == "failed":
        log.error("%s", outcome.row["reason"])
    return outcome.row


class _TreeRun:
    """One run over a tree. Making it finds the videos, and ``run``, which is called once, does the rest."""

    def __init__(
        self, root: Path, output: Path | None, options: ShrinkOptions, older_than: float, catalogue: Catalogue
    ) -> None:
        self._root = root
        self._output = output
        self._options = options
        self._older_than = older_than
        self._cache = SkipCache(root, options)
        # The rows so far, by the video's path.
        self._rows: dict[str, ShrinkRow] = {}
        # The names that this run has given out. Two videos, such as a.ts and a.mkv, may want the same one.
        self._claimed_outputs: set[Path] = set()

        tree = find_recordings(root, output or root, follow_links=False)
        if tree.outside_links:
            log.warning(
                "%s: The link leads out of the folder, so it is passed over.",
                first_and_more(tree.outside_links),
            )
        videos = (entry for entry in tree.recordings if entry.error or _is_video_name(entry.name))
        self._videos = sorted(videos, key=lambda entry: natural_sort_key(PurePosixPath(entry.name)))
        if not self._videos:
            raise InputError(f"{root} holds no videos; check the path, and that its disk is mounted.")
        self._streams = StreamDependencies(self._videos, catalogue, tree.passed_over)

    def run(self, jobs: int | None, scheduler: str | None, progress: Progress) -> list[ShrinkRow]:
        """Shrink, estimate or skip each video, and return the rows in the order of the videos' names."""
        is_dry_run = self._options.is_dry_run
        if self._options.is_in_place and not is_dry_run:
            for folder in walk_tree(self._root, follow_links=False):
                remove_abandoned_work(Path(folder.path))

        by_camera: dict[SeriesKey, list[VideoToShrink]] = defaultdict(list)
        for video in self._choose_videos():
            by_camera[series_of(video.entry.name)].append(video)
        tasks = [task for videos in by_camera.values() for task in self._tasks_for(videos)]
        try:
            self._run_tasks(tasks, jobs, None if is_dry_run else scheduler, progress)
        finally:
            if not is_dry_run:
                self._cache.save()

        if is_dry_run:
            for videos in by_camera.values():
                self._extend_estimates(videos)
        return [self._rows[entry.path] for entry in self._videos]

    def _choose_videos(self) -> Iterator[VideoToShrink]:
        """Yield the videos to work on, and give each of the others its row."""
        recent_paths = {entry.path for entry in self._videos if _is_recent(entry, self._older_than)}
        cached = {entry.path: reason for entry in self._videos if (reason := self._cache.reason_for(entry))}
        # The reasons to skip, by path. Where a video has several, the right side of each ``|`` wins.
        reasons = cached | dict.fromkeys(recent_paths, "It is too recent for --older-than.")
        if self._options.is_in_place:
            # A file in the cache passed this check in an earlier run, so it needs no other file to decode.
            unchecked = [entry for entry in self._videos if entry.path not in cached and not entry.error]
            reasons = reasons_from_neighbours(unchecked, recent_paths, self._streams) | reasons

        for entry in self._videos:
            if entry.error:
                self._rows[entry.path] = _log_and_get_row(Outcome(plain_row(entry, "failed", entry.error)))
            elif entry.path in reasons:
                self._rows[entry.path] = plain_row(entry, "skipped", reasons[entry.path])
            elif starts_blank(entry.path):
                self._rows[entry.path] = plain_row(entry, "skipped", "It is empty, or starts with zeros.")
            elif (output := self._output_for(entry)) and os.path.lexists(output) and not self._options.force:
                self._rows[entry.path] = plain_row(entry, "skipped", "Its result is there already.")
                self._rows[entry.path].update({"output": str(output), "bytes": output.stat().st_size})
            else:
                yield VideoToShrink(entry, output, self._streams.link_for(entry))

    def _output_for(self, entry: FileEntry) -> Path | None:
        """Return the name for a video's result: a free one, or that of its result from an earlier run.

        If another file has the name, the result gets a number, even with ``--force``. Recorders use their
        names again, so that file may be the only copy of older footage. With no output folder, return None.
        """
        if self._output is None:
            return None
        wanted = path_under(self._output, PurePosixPath(entry.name).with_suffix(".mp4"))
        output = next(
            name
            for name in numbered_names(wanted)
            if name not in self._claimed_outputs and (not os.path.lexists(name) or _is_result_of(name, entry))
        )
        self._claimed_outputs.add(output)
        return output

    def _tasks_for(self, videos: list[VideoToShrink]) -> list[ShrinkTask]:
        """Return the tasks for one camera's videos. In a dry run, they have only a sample."""
        if self._options.is_dry_run:
            videos = [videos[index] for index in evenly_spaced_indices(len(videos), _MAX_SAMPLED_VIDEOS)]
        starts = range(0, len(videos), _MAX_TASK_VIDEOS)
        return [ShrinkTask(videos[start : start + _MAX_TASK_VIDEOS], self._options) for start in starts]

    def _run_tasks(
        self, tasks: list[ShrinkTask], jobs: int | None, scheduler: str | None, progress: Progress
    ) -> None:
        """Run the tasks, and record what became of each video."""
        has_stopped = threading.Event()

        def report_or_stop(label: str, done: int, total: int | None) -> None:
            """Report a task's progress, or end the task if the run has stopped, as after Ctrl-C.

            Tasks on other threads do not get the interrupt, but they call this at each frame.
            """
            if has_stopped.is_set():
                raise KeyboardInterrupt
            progress(label, done, total)

        with ExitStack() as stack:
            stack.callback(has_stopped.set)
            executor = stack.enter_context(open_executor(jobs, scheduler))
            if isinstance(executor, LocalExecutor):
                executor.clips_at_once = jobs or max(core_count() // _CORES_PER_VIDEO, 1)
            if self._output and not self._options.is_dry_run:
                with translate_write_errors(self._output):
                    stack.enter_context(output_folder(self._output))

            results = TaskRunner(executor, self._output or self._root).run(tasks, report_or_stop)
            for task, outcomes in zip(tasks, results, strict=True):
                for video, outcome in zip(task.videos, outcomes, strict=True):
                    self._record(video, outcome)

    def _record(self, video: VideoToShrink, outcome: Outcome) -> None:
        """Keep a video's row, and add the video to the skip cache if later runs should leave it too.

        A worker reports absolute paths, so the row gets back the paths as the user gave them.
        """
        entry = video.entry
        row = _log_and_get_row(outcome)
        row["input"] = entry.path
        if row["output"]:
            row["output"] = str(video.output or entry.path)
        self._rows[entry.path] = row
        if outcome.is_final and row["reason"]:
            self._cache.add(entry, row["reason"])

    def _extend_estimates(self, videos: list[VideoToShrink]) -> None:
        """Estimate one camera's unsampled videos, by the share of their size that the sampled ones keep."""
        sampled = [self._rows[video.entry.path] for video in videos if video.entry.path in self._rows]
        share = sum(row["bytes"] for row in sampled) / sum(row["input_bytes"] for row in sampled)
        for video in videos:
            if video.entry.path not in self._rows:
                row = plain_row(video.entry, "estimated", None)
                row["bytes"] = round(share * row["input_bytes"])
                self._rows[video.entry.path] = row


def _is_video_name(name: str) -> bool:
    """Whether a name is that of a video. Other commands also take NumPy arrays as clips, but not this one."""
    return has_clip_suffix(name) and not name.lower().endswith(".npy")


def _is_result_of(path: Path, original: FileEntry) -> bool:
    """Whether ``shrink`` wrote the file at ``path`` from this original.

    A result has its original's modification time, and states its original's size in its video stream.
    """
    with suppress(LratError, OSError):
        if path.is_file() and original.was_modified_at(path.stat().st_mtime):
            return read_container_facts(path).shrunk_from_bytes == original.stamp.size
    return False
