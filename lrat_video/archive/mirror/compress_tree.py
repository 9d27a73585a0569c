"""What ``compress`` does with each of many clips: skip it, write its file again, or store it.

A plain mirror gives every input a file under its own name. With ``--join`` it is a nightly job, and as with
``archive``, a recording is stored once, whatever its name.

``compress`` with many clips, or a tree of them: a folder that mirrors it.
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

_OLD = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)

log = logging.getLogger(__name__)


class MirrorOptions(NamedTuple):
    request: CompressRequest
    join_seconds: float | None
    report: Path | None
    resume: bool
    force: bool


class MirrorRun:
    def __init__(
        self,
        wishes: MirrorOptions,
        catalogue: Catalogue,
        locator: CameraTimeResolver,
        crew: TaskRunner,
        progress: Progress,
    ) -> None:
        self.resolver = locator
        self.options, self.catalogue, self.task_runner, self.progress = wishes, catalogue, crew, progress
        self.output_paths = OutputPathAllocator(catalogue.root, is_portable=False)
        self.rows: list[CompressResult | CompressFailure] = []
        self._reported: set[str] = set()
        self._streams = StreamDependencies([], catalogue)

    def run(self, clips: list[ClipToStore]) -> list[CompressResult | CompressFailure]:
        self.catalogue.refresh(self.progress)
        inputs = list(self._read(clips))
        recordings = group_by_content([source.originals[0] for source in inputs if not source.is_folder])
        self.resolver.check_names_pattern(
            [one.clip.parent_folders + one.originals[0].entry.name for one in inputs]
        )
        self._streams = StreamDependencies((source.originals[0].entry for source in inputs), self.catalogue)
        identity = SegmentFinder(self.catalogue, (original for one in inputs for original in one.originals))
        whereabouts = StoredInputFinder(
            self.catalogue, identity, self._streams, self.options.request, self.options.force
        )
        held, fresh = defaultdict[str, dict[int, MirrorInput]](dict), list[MirrorInput]()
        for holding, part in (found for one in inputs for found in whereabouts.locate_parts(one)):
            if holding:
                held[holding.file].setdefault(holding.segment.first_frame, part)
            else:
                fresh.append(part)
        self._store([task for file, own in held.items() for task in self._remake_or_skip(file, own)])
        if self.options.join_seconds:
            copies = {copy for files in recordings for copy in files[1:]}
            fresh = [source for source in fresh if source.originals[0] not in copies]
            self._store_joined(
                fresh, Verifier(self.catalogue, identity, self._streams, self.task_runner, self.progress)
            )
            for error in record_copy_names(
                (files, identity.segments_made_of(files[0])) for files in recordings
            ).values():
                log.warning("%s", error)
        else:
            self._store([self._task([found.clip], self._name_for(one)) for one, found in self._open(fresh)])
        order = {clip.path: number for number, clip in enumerate(clips)}
        return sorted(self.rows, key=lambda row: order.get(row["input"], len(order)))

    def _read(self, clips: list[ClipToStore]) -> Iterator[MirrorInput]:
        for number, clip in enumerate(clips):
            self.progress("Reading the inputs", number, len(clips))
            if (target := self.catalogue.root / clip.target).is_file() and not self.catalogue.is_undamaged(
                str(target)
            ):
                self.catalogue.add(target)  # A hidden name is not found by looking.
            try:
                with errors_naming_file(clip.path):
                    given = MirrorInput.read(clip)
            except LratError as error:
                self._fail(clip, explain(error))
            else:
                yield from given.split_for_joining(self.catalogue) if self.options.join_seconds else [given]

    def _remake_or_skip(self, file: str, by_first_frame: dict[int, MirrorInput]) -> list[StoreTask]:
        """A file is written again only from all that it was made of, and in the same order."""
        inputs, holdings = (
            [by_first_frame[first] for first in sorted(by_first_frame)],
            self.catalogue.segments_in_file(file),
        )
        has_other_settings = (
            not self.options.join_seconds and holdings[0].settings_checksum != self.options.request.checksum
        )
        is_all_here = (
            (self.options.force or has_other_settings)
            and all(one.segment.skipped_seconds is None for one in holdings)
            and can_be_recreated(Path(file), list(map(self._at_hand, inputs)))
        )
        if is_all_here and self.options.force:
            return self._remake(file, inputs)
        if is_all_here:
            self._fail(
                inputs[0].clip, f"{file} exists, made with other settings; add --force to write it again."
            )
        else:
            if self.options.force:
                log.warning("%s is left as it is, as not all that it was made of is at hand.", file)
            self._skip(inputs[0].clip, file)
        return []

    def _at_hand(self, source: MirrorInput) -> AvailableInput:
        return AvailableInput(
            source.clip.path, source.content, self._streams.link_for(source.originals[0].entry)
        )

    def _remake(self, file: str, inputs: list[MirrorInput]) -> list[StoreTask]:
        """What an older version joined may not belong together. Such a file is left as it is."""
        groups = group_into_files((found for _, found in self._open(inputs)), math.inf, takes_series=True)
        if [len(group) for group in groups] == [len(inputs)]:
            if self.options.join_seconds or keeps_a_tail(Path(file)):
                groups = assign_kept_tails(groups, self._streams.series)
            return [self._task(groups[0], Path(file))]
        if len(groups) > 1:
            log.warning("%s is left as it is, as its inputs would not be joined now; use a new folder.", file)
            self._skip(inputs[0].clip, file)
        return []

    def _open(self, inputs: list[MirrorInput]) -> list[tuple[MirrorInput, PlacedClip]]:
        """Open the inputs, and place them in time. Those that fail are reported and left out."""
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
                    self._fail(source.clip, explain(error))
        return list(zip(readable, self.resolver.place_clips(opened_clips), strict=True))

    def _store_joined(self, inputs: list[MirrorInput], judge: Verifier) -> None:
        once = {tuple(map(recording_key, one.originals)): one for one in reversed(inputs)}
        waiting = self._open(list(reversed(once.values())))
        while waiting:
            candidates = [found for pair in waiting for found in self._missing(*pair, judge)]
            chosen, tasks = without_smaller_copies(candidates), []
            groups = group_into_files(chosen, self.options.join_seconds, takes_series=True)
            for clips in assign_kept_tails(groups, self._streams.series):
                tasks.append(self._task(clips, self.output_paths.reserve(clips[0].target)))
            self._store(tasks)
            later = {one.clip.path for one in candidates} - {one.clip.path for one in chosen}
            waiting = [(one, found) for one, found in waiting if one.clip.path in later]

    def _missing(self, given: MirrorInput, candidate: PlacedClip, judge: Verifier) -> list[PlacedClip]:
        """None if it is a cut or damaged copy of what is stored."""
        original = given.originals[0]
        if self.options.request.is_excerpt or given.is_folder:
            return [candidate]
        (answer,) = judge.verify([VerificationQuery(original, candidate.fingerprint)])
        if answer.verdict.coverage is Coverage.FULL:
            self._skip(given.clip, answer.stored_segments[0].file)
            return []
        return [candidate.missing_part(answer.verdict)]

    def _name_for(self, given: MirrorInput) -> Path:
        """``--force`` may write over what is no archive, or is a damaged one of this very input."""
        wanted = self.output_paths.preferred_path(given.clip.target)
        is_spare = (
            self.options.force and wanted.is_file() and can_be_recreated(wanted, [self._at_hand(given)])
        )
        return wanted if is_spare else self.output_paths.reserve(given.clip.target)

    def _task(self, clips: list[ClipToStore], output: Path) -> StoreTask:
        report = self.options.report
        pages = report and report / output.relative_to(self.catalogue.root).with_suffix("")
        return StoreTask(clips, output, self.options.request, self.options.resume, pages, self.options.force)

    def _store(self, tasks: list[StoreTask]) -> None:
        for task, stored in zip(
            tasks, store_all(tasks, self.task_runner, self.catalogue, self.progress), strict=True
        ):
            if stored.file:
                self.rows.append({**stored.file, "status": "done"})
                self._reported.add(str(task.output))
            for number, error in stored.errors.items():
                self.rows.append(_failure(task.clips[number], task.output, error))

    def _skip(self, clip: ClipToStore, file: str) -> None:
        """A file has one row, however many inputs it holds."""
        if file not in self._reported:
            self._reported.add(file)
            row = build_compress_result(clip.path, Path(file), self.options.request)
            notes = row["notes"] if row["format_version"] != 1 else [_OLD]
            self.rows.append({**row, "status": "skipped", "notes": notes})

    def _fail(self, clip: ClipToStore, error: str) -> None:
        log_failure(clip.path, error)
        self.rows.append(_failure(clip, self.catalogue.root / clip.target, error))


def _failure(clip: ClipToStore, output: Path, error: str) -> CompressFailure:
    return {"input": clip.path, "output": str(output), "status": "failed", "error": error}


_OF_JOINING = Doubt.COPIED, Doubt.OVERLAP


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
    began, passed_over = time.perf_counter(), list[Path]()
    _check_folder(inputs, folder)
    wishes = MirrorOptions(request._replace(stores_once=bool(join)), join, report, resume, force)
    avoid = [path.resolve() for path in (folder, report) if path]
    targets = mirror_targets(
        inputs, avoid, passed_over, (bool(join) or older_than is not None) and folder.is_dir()
    )
    if strays := [path for path in passed_over if not is_named_after_video(path)]:
        log.warning("Not taken as video: %s. Name such a file to try it.", first_and_more(strays))
    recent = [given for given in targets if is_recent(given, older_than)]
    ripe, named = targets.keys() - set(recent), set(inputs)
    clips = [_clip(given, target, given in named) for given, target in targets.items() if given in ripe]
    top = (
        os.path.basename(os.path.abspath(inputs[0])) if len(inputs) == 1 and inputs[0] not in targets else ""
    )
    with (
        _lock_for(folder, wishes),
        staged_outputs(folder, [], force=True) as stage,
        closing(Database(None)) as database,
    ):
        catalogue = Catalogue(folder, database)
        locator = CameraTimeResolver(request.rules, catalogue, top, () if join else _OF_JOINING)
        files = MirrorRun(wishes, catalogue, locator, TaskRunner(executor, folder), progress).run(clips)
        stem = next(stem for stem in _table_names() if force or not any(folder.glob(f"{stem}.*")))
        good = [row for row in files if "error" not in row]
        result: CompressTreeResult = {
            "files": files,
            "done": sum(row["status"] == "done" for row in good),
            "skipped": sum(row["status"] == "skipped" for row in good),
            "failed": len(files) - len(good),
            "bytes": sum(row["bytes"] for row in good),
            "input_bytes": sum(row["input_bytes"] for row in good),
            "raw_bytes": sum(row["raw_bytes"] for row in good),
            "frames": sum(row["frames"] for row in good),
            "passed_over": list(map(str, passed_over)),
            "too_recent": recent,
            "tables": [str(folder / f"{stem}{suffix}") for suffix in (".csv", ".json")],
            "seconds": time.perf_counter() - began,
        }
        write_tree_csv_and_json(stage / stem, result)
    return result


def _lock_for(folder: Path, wishes: MirrorOptions) -> AbstractContextManager[None]:
    """Keep other runs out of an archive that this run adds to by --join, or may change by --force.

    Plain mirrors take no lock, so that several can fill one folder side by side.
    """
    archive = archive_containing(folder)
    if wishes.join_seconds or (archive and wishes.force):
        return lock_folder(archive or folder)
    return nullcontext()


def _clip(given: str, target: Path, is_named: bool) -> ClipToStore:
    """One that ``is_named`` was not found in a folder, so all of its path may tell its time."""
    name = target.with_name(os.path.basename(os.path.abspath(given))).as_posix()
    return ClipToStore(given, name, target, folders_above(given, name) if is_named else "")


def _check_folder(inputs: list[str], folder: Path) -> None:
    if folder.suffix.lower() == ".lrat" and not folder.is_dir():
        pictures = len(pictures_among(map(Path, inputs))) == len(inputs)
        advice = "name their folder or quote the glob" if pictures else "give -o a folder"
        raise InputError(f"Several inputs cannot go into the one file {folder}; {advice}.")
    if is_footage_name(folder) and not folder.is_dir():
        raise OutputError(f"{folder} is a name for one file, and many clips need a folder; give -o a folder.")


def _table_names() -> Iterator[str]:
    yield "savings"
    yield from (f"savings-{number}" for number in count(2))
