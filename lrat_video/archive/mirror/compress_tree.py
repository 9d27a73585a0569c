"""``compress`` on many clips, or a tree of them: write a folder of .lrat files that mirrors the tree.

``cli/codec.py`` calls ``compress_tree``, which finds the clips (``inputs.py``), runs a ``MirrorRun``, and
writes the savings table. For each clip, the run skips it, writes its file again (``--force``), or stores it.

A *plain mirror* gives every input a file under its own name. With ``--join`` it is a nightly job: a camera's
consecutive recordings share a file, and as with ``archive``, a recording is stored once, whatever its name.
Unlike ``archive`` (``archive/run.py``), it keeps no catalogue between runs, does not read new files back
to verify them, and lists nothing for deletion.
"""

import logging
import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ...base.errors import (
    InputError,
    LratError,
    OutputError,
    SoundOnlyError,
    errors_naming_file,
    explain,
    first_and_more,
)
from ...base.files import lock_folder, staged_outputs
from ...base.progress import Progress, no_progress
from ...base.walker import folders_above
from ...jobs.compress import build_compress_result
from ...jobs.compression.overwrite import AvailableInput, can_be_recreated, keeps_a_tail
from ...jobs.executors import ChunkExecutor
from ...jobs.request import CompressRequest
from ...media.read.images import pictures_among
from ...media.read.tree import is_footage_name, is_named_after_video
from ...recorders.records import Doubt
from ...report.file_tables import write_tree_csv_and_json
from ...report.results.files import CompressFailure, CompressResult, CompressTreeResult
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import Database, archive_containing
from ..duplicates import group_by_content, record_copy_names
from ..identity import SegmentFinder, recording_key
from ..plan import (
    CameraTimeResolver,
    OpenedClip,
    OutputPathAllocator,
    PlacedClip,
    group_into_files,
    probe_clip,
    without_smaller_copies,
)
from ..rules import Coverage
from ..store import ClipToStore, StoreTask, log_failure, store_all
from ..streams.dependencies import StreamDependencies
from ..streams.kept_tails import assign_kept_tails
from ..task_runner import TaskRunner
from ..verify.verifier import VerificationQuery, Verifier
from .inputs import MirrorInput, StoredInputFinder, is_recent, mirror_targets

# The note on a skipped file that is in format 1.
_FORMAT_1_NOTE = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)
# Doubts about cameras and times that matter only when recordings are joined. A plain mirror ignores them.
_DOUBTS_ABOUT_JOINING = Doubt.COPIED, Doubt.OVERLAP

log = logging.getLogger(__name__)


class MirrorOptions(NamedTuple):
    """What the user asks of a run. ``compress_tree`` explains the fields, and calls the second ``join``."""

    request: CompressRequest
    join_seconds: float | None
    report: Path | None
    resume: bool
    force: bool


def compress_tree(
    inputs: list[str],
    folder: Path,
    request: CompressRequest,
    executor: ChunkExecutor,
    *,
    join: float | None = None,
    older_than: float | None = None,
    report: Path | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress = no_progress,
) -> CompressTreeResult:
    """Compress every clip among ``inputs`` into ``folder``, and return what ``compress --json`` prints.

    A clip that fails raises nothing, and gets a row with its error. The result is also written to the folder,
    as savings.csv and savings.json.

    Args:
        request: How to compress each clip.
        join: Join each camera's consecutive recordings into files of up to so many seconds.
        older_than: Leave alone the clips that were written fewer seconds ago.
        report: A folder for a report on each file that is written.
        resume: Carry on from the part files of an interrupted run.
        force: Write existing files again, if all that they were made of is among the inputs.
    """
    start_time = time.perf_counter()
    _check_folder(inputs, folder)
    options = MirrorOptions(
        request=request._replace(stores_once=bool(join)),
        join_seconds=join,
        report=report,
        resume=resume,
        force=force,
    )

    passed_over: list[Path] = []
    avoid = [path.resolve() for path in (folder, report) if path]
    is_later_nightly_run = (bool(join) or older_than is not None) and folder.is_dir()
    targets = mirror_targets(inputs, avoid, passed_over, may_be_emptied=is_later_nightly_run)
    strays = [path for path in passed_over if not is_named_after_video(path)]
    if strays:
        log.warning("Not taken as video: %s. Name such a file to try it.", first_and_more(strays))

    too_recent = [path for path in targets if is_recent(path, older_than)]
    old_enough = targets.keys() - set(too_recent)
    named_inputs = set(inputs)
    clips = [
        _clip_to_store(path, target, is_named=path in named_inputs)
        for path, target in targets.items()
        if path in old_enough
    ]
    is_one_tree = len(inputs) == 1 and inputs[0] not in targets
    default_camera = os.path.basename(os.path.abspath(inputs[0])) if is_one_tree else ""

    with (
        _lock_for(folder, options),
        staged_outputs(folder, [], force=True) as stage,
        closing(Database(None)) as database,
    ):
        catalogue = Catalogue(folder, database)
        ignored_doubts = () if join else _DOUBTS_ABOUT_JOINING
        resolver = CameraTimeResolver(request.rules, catalogue, default_camera, ignored_doubts)
        rows = MirrorRun(options, catalogue, resolver, TaskRunner(executor, folder), progress).run(clips)

        table_stem = next(stem for stem in _table_stems() if force or not any(folder.glob(f"{stem}.*")))
        succeeded = [row for row in rows if "error" not in row]
        result: CompressTreeResult = {
            "files": rows,
            "done": sum(row["status"] == "done" for row in succeeded),
            "skipped": sum(row["status"] == "skipped" for row in succeeded),
            "failed": len(rows) - len(succeeded),
            "bytes": sum(row["bytes"] for row in succeeded),
            "input_bytes": sum(row["input_bytes"] for row in succeeded),
            "raw_bytes": sum(row["raw_bytes"] for row in succeeded),
            "frames": sum(row["frames"] for row in succeeded),
            "passed_over": list(map(str, passed_over)),
            "too_recent": too_recent,
            "tables": [str(folder / f"{table_stem}{suffix}") for suffix in (".csv", ".json")],
            "seconds": time.perf_counter() - start_time,
        }
        write_tree_csv_and_json(stage / table_stem, result)
    return result


def _check_folder(inputs: list[str], folder: Path) -> None:
    """Raise if the output is no folder yet, and has the name of a single file."""
    if folder.suffix.lower() == ".lrat" and not folder.is_dir():
        are_all_pictures = len(pictures_among(map(Path, inputs))) == len(inputs)
        advice = "name their folder or quote the glob" if are_all_pictures else "give -o a folder"
        raise InputError(f"Several inputs cannot go into the one file {folder}; {advice}.")
    if is_footage_name(folder) and not folder.is_dir():
        raise OutputError(f"{folder} is a name for one file, and many clips need a folder; give -o a folder.")


def _clip_to_store(path: str, target: Path, is_named: bool) -> ClipToStore:
    """Return the clip at ``path``. If the user named it by itself, all of its path may tell its time."""
    name = target.with_name(os.path.basename(os.path.abspath(path))).as_posix()
    return ClipToStore(
        source=path, name=name, target=target, parent_folders=folders_above(path, name) if is_named else ""
    )


def _lock_for(folder: Path, options: MirrorOptions) -> AbstractContextManager[None]:
    """Keep other runs out of an archive that this run adds to by ``--join``, or may change by ``--force``.

    Plain mirrors take no lock, so that several can fill one folder side by side.
    """
    archive = archive_containing(folder)
    if options.join_seconds or (archive and options.force):
        return lock_folder(archive or folder)
    return nullcontext()


def _table_stems() -> Iterator[str]:
    """Yield the names to try for the savings table: savings, savings-2, savings-3 and so on."""
    yield "savings"
    yield from (f"savings-{number}" for number in count(2))


class MirrorRun:
    """Skips, rewrites or stores each clip of one run. Call ``run`` once.

    Attributes:
        catalogue: A temporary index of the output folder.
        rows: One for each .lrat file that was written or skipped, and one for each clip that failed.
    """

    def __init__(
        self,
        options: MirrorOptions,
        catalogue: Catalogue,
        resolver: CameraTimeResolver,
        task_runner: TaskRunner,
        progress: Progress,
    ) -> None:
        self.resolver = resolver
        self.options = options
        self.catalogue = catalogue
        self.task_runner = task_runner
        self.progress = progress
        self.output_paths = OutputPathAllocator(catalogue.root, is_portable=False)
        self.rows: list[CompressResult | CompressFailure] = []
        # The .lrat files that have a row.
        self._reported_files: set[str] = set()
        # ``run`` replaces this when it has read the inputs.
        self._streams = StreamDependencies([], catalogue)

    def run(self, clips: list[ClipToStore]) -> list[CompressResult | CompressFailure]:
        """Deal with every clip, and return the rows in the order of the clips."""
        self.catalogue.refresh(self.progress)
        inputs = list(self._read_inputs(clips))
        recordings = group_by_content([source.originals[0] for source in inputs if not source.is_folder])
        self.resolver.check_names_pattern(
            [source.clip.parent_folders + source.originals[0].entry.name for source in inputs]
        )
        self._streams = StreamDependencies((source.originals[0].entry for source in inputs), self.catalogue)
        segment_finder = SegmentFinder(
            self.catalogue, (original for source in inputs for original in source.originals)
        )

        # Sort the inputs into the new ones, and the stored ones by their file and their first frame in it.
        input_finder = StoredInputFinder(
            self.catalogue, segment_finder, self._streams, self.options.request, self.options.force
        )
        stored_inputs: dict[str, dict[int, MirrorInput]] = defaultdict(dict)
        new_inputs: list[MirrorInput] = []
        for source in inputs:
            for stored, part in input_finder.locate_parts(source):
                if stored:
                    stored_inputs[stored.file].setdefault(stored.segment.first_frame, part)
                else:
                    new_inputs.append(part)

        rewrites = []
        for file, by_first_frame in stored_inputs.items():
            rewrites += self._rewrite_or_skip(file, by_first_frame)
        self._store(rewrites)

        if self.options.join_seconds:
            # Of files with one content, only the first is stored, and the others' names are recorded.
            later_copies = {copy for copies in recordings for copy in copies[1:]}
            new_inputs = [source for source in new_inputs if source.originals[0] not in later_copies]
            verifier = Verifier(
                self.catalogue, segment_finder, self._streams, self.task_runner, self.progress
            )
            self._store_joined(new_inputs, verifier)
            errors = record_copy_names(
                (copies, segment_finder.segments_made_of(copies[0])) for copies in recordings
            )
            for error in errors.values():
                log.warning("%s", error)
        else:
            opened = self._open(new_inputs)
            self._store([self._task([placed.clip], self._output_for(source)) for source, placed in opened])

        order = {clip.path: number for number, clip in enumerate(clips)}
        return sorted(self.rows, key=lambda row: order.get(row["input"], len(order)))

    def _read_inputs(self, clips: list[ClipToStore]) -> Iterator[MirrorInput]:
        """Hash each clip's files, and yield the inputs. Unreadable ones are reported and left out."""
        for number, clip in enumerate(clips):
            self.progress("Reading the inputs", number, len(clips))
            # The catalogue's walk does not find an output that has a hidden name.
            target = self.catalogue.root / clip.target
            if target.is_file() and not self.catalogue.is_undamaged(str(target)):
                self.catalogue.add(target)

            try:
                with errors_naming_file(clip.path):
                    source = MirrorInput.read(clip)
            except LratError as error:
                self._report_failure(clip, explain(error))
                continue
            if self.options.join_seconds:
                yield from source.split_for_joining(self.catalogue)
            else:
                yield source

    def _open(self, inputs: list[MirrorInput]) -> list[tuple[MirrorInput, PlacedClip]]:
        """Open the inputs, and find their cameras and times. Those that fail are reported and left out."""
        readable: list[MirrorInput] = []
        opened_clips: list[OpenedClip] = []
        for source in inputs:
            link = self._streams.link_for(source.originals[0].entry)
            try:
                opened_clips.append(probe_clip(source.clip._replace(link=link), self.options.request))
                readable.append(source)
            except LratError as error:
                if self.options.join_seconds and isinstance(error, SoundOnlyError):
                    log.warning("%s has sound but no video, so it is left alone.", source.clip.path)
                else:
                    self._report_failure(source.clip, explain(error))
        return list(zip(readable, self.resolver.place_clips(opened_clips), strict=True))

    # Inputs that are stored already

    def _rewrite_or_skip(self, file: str, by_first_frame: dict[int, MirrorInput]) -> list[StoreTask]:
        """Return a task that writes a .lrat file again, or else give the file its row and return no task.

        ``by_first_frame`` has the inputs that it holds. It is written again only with ``--force``, and only
        from all that it was made of, in the same order.
        """
        inputs = [by_first_frame[first_frame] for first_frame in sorted(by_first_frame)]
        stored_segments = self.catalogue.segments_in_file(file)
        has_other_settings = (
            not self.options.join_seconds
            and stored_segments[0].settings_checksum != self.options.request.checksum
        )
        should_and_can_rewrite = (
            (self.options.force or has_other_settings)
            and all(stored.segment.skipped_seconds is None for stored in stored_segments)
            and not any(map(self._is_stored_in_parts, inputs))
            and can_be_recreated(Path(file), list(map(self._as_available_input, inputs)))
        )
        if should_and_can_rewrite and self.options.force:
            return self._plan_rewrite(file, inputs)

        if should_and_can_rewrite:
            self._report_failure(
                inputs[0].clip, f"{file} exists, made with other settings; add --force to write it again."
            )
        else:
            if self.options.force:
                log.warning("%s is left as it is, as it cannot be made again from these inputs alone.", file)
            self._report_skipped(inputs[0].clip, file)
        return []

    def _is_stored_in_parts(self, source: MirrorInput) -> bool:
        """Whether some of an input's frames were added later. Writing it again would store those twice."""
        stored_segments = self.catalogue.segments_with_content(source.originals[0].content)
        return any(stored.segment.skipped_seconds is not None for stored in stored_segments)

    def _plan_rewrite(self, file: str, inputs: list[MirrorInput]) -> list[StoreTask]:
        """Return a task that writes a file again from these inputs, or none if they do not make one group.

        What an older version joined may not belong together. Such a file is left as it is.
        """
        groups = group_into_files((placed for _, placed in self._open(inputs)), math.inf, takes_series=True)
        if len(groups) == 1 and len(groups[0]) == len(inputs):
            if self.options.join_seconds or keeps_a_tail(Path(file)):
                groups = assign_kept_tails(groups, self._streams.series)
            return [self._task(groups[0], Path(file))]
        if len(groups) > 1:
            log.warning("%s is left as it is, as its inputs would not be joined now; use a new folder.", file)
            self._report_skipped(inputs[0].clip, file)
        return []

    def _as_available_input(self, source: MirrorInput) -> AvailableInput:
        """Return an input in the form that ``can_be_recreated`` takes."""
        return AvailableInput(
            source.clip.path, source.content, self._streams.link_for(source.originals[0].entry)
        )

    # New inputs

    def _store_joined(self, inputs: list[MirrorInput], verifier: Verifier) -> None:
        """Store what the folder lacks of these inputs, with each camera's consecutive ones in one file.

        That takes rounds. An input that may be a smaller copy of another waits for the next round, in which
        it is compared with what has been stored.
        """
        # Of inputs that are the same recording, the first stays.
        distinct = {tuple(map(recording_key, source.originals)): source for source in reversed(inputs)}
        waiting = self._open(list(reversed(distinct.values())))
        while waiting:
            missing_parts = []
            for source, placed in waiting:
                part = self._missing_part(source, placed, verifier)
                if part:
                    missing_parts.append(part)

            chosen = without_smaller_copies(missing_parts)
            groups = group_into_files(chosen, self.options.join_seconds, takes_series=True)
            tasks = [
                self._task(clips, self.output_paths.reserve(clips[0].target))
                for clips in assign_kept_tails(groups, self._streams.series)
            ]
            self._store(tasks)

            postponed = {part.clip.path for part in missing_parts} - {part.clip.path for part in chosen}
            waiting = [(source, placed) for source, placed in waiting if source.clip.path in postponed]

    def _missing_part(self, source: MirrorInput, placed: PlacedClip, verifier: Verifier) -> PlacedClip | None:
        """Return what is to be stored of an input, or None if it is a cut or damaged copy of a stored one."""
        if self.options.request.is_excerpt or source.is_folder:
            return placed
        (result,) = verifier.verify([VerificationQuery(source.originals[0], placed.fingerprint)])
        if result.verdict.coverage is Coverage.FULL:
            self._report_skipped(source.clip, result.stored_segments[0].file)
            return None
        return placed.missing_part(result.verdict)

    def _output_for(self, source: MirrorInput) -> Path:
        """Return the path for an input's file in a plain mirror. If its own name is taken, it gets a number.

        ``--force`` may instead write over a file that is no .lrat file, or is a damaged one of this input.
        """
        preferred = self.output_paths.preferred_path(source.clip.target)
        may_overwrite = (
            self.options.force
            and preferred.is_file()
            and can_be_recreated(preferred, [self._as_available_input(source)])
        )
        return preferred if may_overwrite else self.output_paths.reserve(source.clip.target)

    # Writing and reporting

    def _task(self, clips: list[ClipToStore], output: Path) -> StoreTask:
        """Return the task that writes these clips to ``output``. The reports' folder mirrors the tree too."""
        report = None
        if self.options.report:
            report = self.options.report / output.relative_to(self.catalogue.root).with_suffix("")
        return StoreTask(
            clips=clips,
            output=output,
            request=self.options.request,
            resume=self.options.resume,
            report=report,
            force=self.options.force,
        )

    def _store(self, tasks: list[StoreTask]) -> None:
        """Run the tasks, and add a row for each file that is written and each clip that fails."""
        results = store_all(tasks, self.task_runner, self.catalogue, self.progress)
        for task, result in zip(tasks, results, strict=True):
            if result.file:
                self.rows.append({**result.file, "status": "done"})
                self._reported_files.add(str(task.output))
            for number, error in result.errors.items():
                self.rows.append(_failure_row(task.clips[number], task.output, error))

    def _report_skipped(self, clip: ClipToStore, file: str) -> None:
        """Add the row of a .lrat file that holds this clip already. A file has one row for all its inputs."""
        if file not in self._reported_files:
            self._reported_files.add(file)
            row = build_compress_result(clip.path, Path(file), self.options.request)
            notes = row["notes"] if row["format_version"] != 1 else [_FORMAT_1_NOTE]
            self.rows.append({**row, "status": "skipped", "notes": notes})

    def _report_failure(self, clip: ClipToStore, error: str) -> None:
        log_failure(clip.path, error)
        self.rows.append(_failure_row(clip, self.catalogue.root / clip.target, error))


def _failure_row(clip: ClipToStore, output: Path, error: str) -> CompressFailure:
    return {"input": clip.path, "output": str(output), "status": "failed", "error": error}
