"""A night's work: find the recordings, store those that are new, read them back, and list the safe ones.

What surrounds a night: its arguments, the lock, the catalogue, and the list.
"""

import logging
import os
import sqlite3
import time
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from ..base.errors import InputError, LratError, OutputError, SoundOnlyError, explain, first_and_more
from ..base.files import lock_folder
from ..base.losses import LossKind
from ..base.progress import Progress, no_progress
from ..base.walker import FileEntry
from ..jobs.executors import open_executor
from ..jobs.request import CompressRequest
from ..media.read.tree import is_footage_name
from ..report.file_tables import is_larger_than_input
from ..report.results.files import ArchiveResult, CompressResult, RecordingRow
from .catalogue.catalogue import Catalogue
from .catalogue.database import CATALOGUE_NAME, Database
from .deletion_list import DeletionList, RecordingState
from .discover import HashedOriginal, find_recordings, is_all_zeros, outside_links_note
from .duplicates import group_by_content, record_copy_names
from .identity import SegmentFinder, is_thumbnail_of_a_stored_video
from .list_file import check_list_path, write_list
from .plan import (
    CameraTimeResolver,
    OpenedClip,
    OutputPathAllocator,
    group_into_files,
    lrat_name_for,
    probe_clip,
    without_smaller_copies,
)
from .quality import QualityRequirements
from .rules import apply_requirements
from .store import ClipToStore, StoreTask, log_failure, store_all
from .streams.dependencies import StreamDependencies
from .streams.kept_tails import assign_kept_tails
from .task_runner import TaskRunner
from .verify.cache import VerificationCache
from .verify.verifier import VerificationQuery, Verifier

_MAY_BE_WRITTEN = (
    "Its modification time is in the future, so it may still be written to. A later run lists it, "
    "or one with --older-than 0."
)

log = logging.getLogger(__name__)


class ArchiveOptions(NamedTuple):
    """Times are in seconds."""

    recordings_folder: Path
    request: CompressRequest
    requirements: QualityRequirements
    older_than: float
    join_seconds: float
    accepted_losses: Collection[LossKind]
    is_dry_run: bool
    follow_links: bool


class ArchiveRun:
    def __init__(
        self, orders: ArchiveOptions, catalogue: Catalogue, crew: TaskRunner, progress: Progress
    ) -> None:
        self.options, self.catalogue, self.task_runner, self.progress = orders, catalogue, crew, progress
        self.output_paths = OutputPathAllocator(catalogue.root, is_portable=True)
        self.written_files: list[CompressResult] = []
        self.planned_files: list[Path] = []
        self.passed_over: list[str] = []
        top = os.path.basename(os.path.abspath(orders.recordings_folder))
        self.resolver = CameraTimeResolver(orders.request.rules, catalogue, top)
        self.deletion_list = DeletionList(self.resolver, orders.accepted_losses, orders.is_dry_run)

    def run(self) -> ArchiveResult:
        began = time.perf_counter()
        self.catalogue.refresh(self.progress)
        entries, other_files = self._find()
        self.resolver.check_names_pattern([entry.name for entry in entries if not entry.error])
        recordings = self._identify(entries)
        identity = SegmentFinder(
            self.catalogue, (copy for recording in recordings for copy in recording.copies)
        )
        streams = StreamDependencies(entries, self.catalogue, other_files)
        judge = Verifier(
            self.catalogue,
            identity,
            streams,
            self.task_runner,
            self.progress,
            reads_back=not self.options.is_dry_run,
        )
        _ask(judge, recordings)
        recordings = self._without_unused_files(recordings)
        while wanting := [recording for recording in recordings if recording.needs_storing]:
            self._open(wanting, streams)
            _ask(judge, [recording for recording in wanting if recording.placed_clip])
            _ask(judge, self._store([recording for recording in wanting if recording.needs_storing], streams))
            _ask_again_after_damage(judge, recordings)
        recordings = self._without_sound_files(recordings)
        self._keep_names(recordings)
        for recording in recordings:
            recording.verdict = apply_requirements(recording.verdict, self.options.requirements)
        self.deletion_list.decide(recordings, streams)
        rows = [
            self.deletion_list.rows[entry.path] for entry in entries if entry.path in self.deletion_list.rows
        ]
        return self._result(rows, time.perf_counter() - began)

    def _find(self) -> tuple[list[FileEntry], list[FileEntry]]:
        """Return the tree's recordings, and its files that are none by their names."""
        self.progress("Finding the recordings", 0, None)
        tree = find_recordings(self.options.recordings_folder, self.catalogue.root, self.options.follow_links)
        self.passed_over = [*(entry.path for entry in tree.passed_over), *tree.outside_links]
        if tree.outside_links:
            self.resolver.warn(outside_links_note(tree.outside_links))
        entries: list[FileEntry] = []
        with self.catalogue.database.read_lock():
            for entry in tree.recordings:
                if is_thumbnail_of_a_stored_video(entry, self.catalogue):
                    self.passed_over.append(entry.path)
                else:
                    entries.append(entry)
        return entries, tree.passed_over

    def _identify(self, entries: list[FileEntry]) -> list[RecordingState]:
        """Hash the files, and return the recordings that can be stored. The others get their rows here."""
        originals = []
        ripe = self._old_enough(entries)
        for result in VerificationCache(self.catalogue.database).hash_originals(
            self.options.recordings_folder, ripe, self.progress
        ):
            if not isinstance(result, HashedOriginal):
                log_failure(result.path, result.error or "")
                self.deletion_list.add_unprocessed(result, "failed", result.error or "It cannot be read.")
            elif not result.content.bytes:
                log.warning("%s is empty (0 bytes).", result.entry.path)
                self.deletion_list.add_unprocessed(result.entry, "empty", "It is empty (0 bytes).")
            else:
                originals.append(result)
        return [RecordingState(copies) for copies in group_by_content(originals)]

    def _old_enough(self, entries: list[FileEntry]) -> list[FileEntry]:
        """Return the files that the recorder has finished, as far as --older-than tells."""
        now = time.time()
        older_than = self.options.older_than
        ripe = []
        misdated = []
        for entry in entries:
            may_be_written = older_than and not entry.error and entry.stamp.age(now) < older_than
            if entry.stamp.is_misdated(now):
                # It is stored in any case, as on FAT its age is never known.
                misdated.append(entry.path)
                ripe.append(entry)
                if may_be_written:
                    self.deletion_list.withhold(entry.path, _MAY_BE_WRITTEN)
            elif may_be_written:
                self.deletion_list.add_unprocessed(entry, "too_recent", "It is too recent for --older-than.")
            else:
                ripe.append(entry)
        if misdated:
            self.resolver.warn(
                f"{first_and_more(misdated)}: The modification time is in the future; check the clock."
            )
        return ripe

    def _without_unused_files(self, recordings: list[RecordingState]) -> list[RecordingState]:
        """Leave out the files that a recorder has preallocated, and not yet written to."""
        used = []
        for recording in recordings:
            if recording.stored_segments or not is_all_zeros(recording.copies[0]):
                used.append(recording)
                continue
            for copy in recording.copies:
                self.deletion_list.add_unprocessed(
                    copy.entry, "empty", "It is empty: all its bytes are zero."
                )
        return used

    def _open(self, recordings: list[RecordingState], streams: StreamDependencies) -> None:
        """Open the recordings that are not yet open, and find their cameras and times."""
        opened_clips: dict[RecordingState, OpenedClip] = {}
        unopened = [recording for recording in recordings if not recording.placed_clip]
        for number, recording in enumerate(unopened):
            self.progress("Opening new recordings", number, len(recordings))
            entry = recording.copies[0].entry
            clip = ClipToStore(
                entry.path, entry.name, lrat_name_for(entry.name), link=streams.link_for(entry)
            )
            try:
                opened_clips[recording] = probe_clip(clip, self.options.request)
            except SoundOnlyError as error:
                recording.error = explain(error)
                recording.is_sound_only = True
            except LratError as error:
                recording.error = explain(error)
                log_failure(entry.path, recording.error)
        candidates = self.resolver.place_clips(list(opened_clips.values()))
        for recording, candidate in zip(opened_clips, candidates, strict=True):
            recording.placed_clip = candidate

    def _store(self, recordings: list[RecordingState], streams: StreamDependencies) -> list[RecordingState]:
        """Store what the archive lacks of these recordings, and return those that were written."""
        by_path = {recording.copies[0].entry.path: recording for recording in recordings}
        candidates = [
            recording.placed_clip.missing_part(recording.verdict)
            for recording in recordings
            if recording.placed_clip
        ]
        groups = assign_kept_tails(
            group_into_files(without_smaller_copies(candidates), self.options.join_seconds), streams.series
        )
        tasks = [
            StoreTask(clips, self.output_paths.reserve(clips[0].target), self.options.request, True)
            for clips in groups
        ]
        for task in tasks:
            for clip in task.clips:
                by_path[clip.path].mark_planned(task.output)
        if self.options.is_dry_run:
            self.planned_files += [task.output for task in tasks]
            return []
        for task, stored in zip(
            tasks, store_all(tasks, self.task_runner, self.catalogue, self.progress), strict=True
        ):
            self.written_files += [stored.file] if stored.file else []
            for number, error in stored.errors.items():
                by_path[task.clips[number].path].error = error
        return [recording for recording in recordings if recording.output and not recording.error]

    def _without_sound_files(self, recordings: list[RecordingState]) -> list[RecordingState]:
        """Pass over the files that have only sound, as some HLS recorders write beside the pictures."""
        paths = [
            copy.entry.path
            for recording in recordings
            if recording.is_sound_only
            for copy in recording.copies
        ]
        if paths:
            self.passed_over += paths
            self.resolver.warn(f"{first_and_more(paths)}: It has sound but no video, so it is left alone.")
        return [recording for recording in recordings if not recording.is_sound_only]

    def _keep_names(self, recordings: list[RecordingState]) -> None:
        """Record the names of copies. A copy whose name cannot be kept is not listed."""
        if self.options.is_dry_run:
            return
        errors = record_copy_names((recording.copies, recording.stored_segments) for recording in recordings)
        if LossKind.NAMES in self.options.accepted_losses:
            return
        for path, error in errors.items():
            self.deletion_list.withhold(
                path, f"Its name is not kept: {error} To accept that, add --drop names."
            )

    def _result(self, rows: list[RecordingRow], seconds: float) -> ArchiveResult:
        kept = [row for row in rows if row["reason"] is None]
        statuses = Counter(row["status"] for row in rows)
        for text in (damage := self.catalogue.damage_messages()):
            log.warning("%s", text)
        return {
            "recordings": rows,
            "kept": [row["input"] for row in kept],
            "kept_bytes": sum(row["input_bytes"] for row in kept),
            "done": statuses["done"],
            "skipped": statuses["skipped"],
            "failed": statuses["failed"],
            "files": [*(file["output"] for file in self.written_files), *map(str, self.planned_files)],
            "input_bytes": sum(row["input_bytes"] for row in rows if row["status"] in ("done", "planned")),
            "bytes": sum(file["bytes"] for file in self.written_files),
            "larger": [file["output"] for file in self.written_files if is_larger_than_input(file)],
            "scene": "coarse" if self.deletion_list.has_listed_coarse_scene else self.options.request.scene,
            "passed_over": self.passed_over,
            "damaged": damage,
            "notes": self.resolver.notes,
            "list": None,
            "dry_run": self.options.is_dry_run,
            "seconds": seconds,
        }


def _ask(judge: Verifier, recordings: list[RecordingState]) -> None:
    questions = [
        VerificationQuery(one.copies[0], one.placed_clip and one.placed_clip.fingerprint)
        for one in recordings
    ]
    for recording, answer in zip(recordings, judge.verify(questions), strict=True):
        recording.stored_segments, recording.verdict = answer.stored_segments, answer.verdict


def _ask_again_after_damage(judge: Verifier, recordings: list[RecordingState]) -> None:
    while void := [
        one for one in recordings if any(own.file in judge.damaged_files for own in one.stored_segments)
    ]:
        _ask(judge, void)


def run_archive(
    orders: ArchiveOptions,
    folder: Path,
    listing: Path | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress = no_progress,
) -> ArchiveResult:
    with ExitStack() as stack:
        if listing:
            check_list_path(listing)
        if listing and not orders.is_dry_run:
            write_list(listing, [])  # A list that cannot be written is found before the work.
        _check_folders(orders.recordings_folder, folder)
        if not orders.is_dry_run:
            stack.enter_context(lock_folder(folder))
        executor = stack.enter_context(open_executor(jobs, None if orders.is_dry_run else scheduler))
        database = stack.enter_context(closing(Database(folder / CATALOGUE_NAME, is_copy=orders.is_dry_run)))
        try:
            result = ArchiveRun(
                orders, Catalogue(folder, database), TaskRunner(executor, folder), progress
            ).run()
        except sqlite3.OperationalError as error:
            raise OutputError(
                f"Cannot use {folder / CATALOGUE_NAME}: {error}. Close any program that has it open, and run again."
            ) from error
        if listing and not orders.is_dry_run:
            write_list(listing, result["kept"])
            result["list"] = str(listing)
    return result


def _check_folders(recordings: Path, folder: Path) -> None:
    if not recordings.is_dir():
        cause = "is not a folder" if recordings.exists() else "does not exist"
        raise InputError(f"{recordings} {cause}; pass the folder that the recorder writes to.")
    if not folder.is_dir() and (
        folder.exists() or is_footage_name(folder) or folder.suffix.lower() == ".lrat"
    ):
        raise OutputError(f"{folder} is a name for one file, and an archive is a folder; choose another.")
    if folder.exists() and folder.samefile(recordings):
        raise OutputError(f"{folder} is the recordings' own folder; give the archive another.")
