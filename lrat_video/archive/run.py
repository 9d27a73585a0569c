"""One run of ``lrat-video archive``: store a recorder's new files, and list those safe to delete.

``api.py`` checks the arguments and calls ``run_archive``, which locks the archive, opens its catalogue and
writes the ``--list`` file. In between, ``ArchiveRun.run`` takes these steps:

1. Bring the catalogue up to date, and check a share of the stored files for rot (``verify/cache.py``).
2. Find the recorder's files, the *originals* (``discover.py``).
3. Hash those that are old enough, and take those of equal content for one *recording* (``duplicates.py``).
   Set aside any whose footage was pruned.
4. Ask the verifier for a *verdict* on each: how much of it the archive holds (``verify/verifier.py``).
5. Store what is missing, and read it back (``store_loop.py``). Record the names of duplicate files.
6. If the run's flags ask for some quality, check each stored recording against that (``quality.py``).
7. Decide which originals are safe to delete (``deletion_list.py``), and with ``--delete``, delete them
   (``delete.py``). Give each its row (``run_rows.py``).
8. Tell the new problems from the known ones, and remember them (``run_report.py``).

An original that is safe to delete is *listed*, and any other is *withheld*. In the result, the key ``kept``
has the listed originals: it is their footage that the archive keeps. A dry run only plans step 5, checks
nothing for rot, and lists nothing. A *segment* is the run of frames in a .lrat file that one original gave.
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

from ..base.errors import InputError, OutputError, first_and_more
from ..base.files import lock_folder
from ..base.losses import LossKind
from ..base.progress import Progress, no_progress
from ..base.walker import FileEntry
from ..jobs.executors import open_executor
from ..jobs.ignored_regions import unknown_camera_warnings
from ..media.read.tree import is_footage_name
from ..report.file_tables import is_larger_than_input
from ..report.results.files import ArchiveResult, RecordingRow
from ..report.results.upkeep import ProblemRow
from .catalogue.catalogue import Catalogue
from .catalogue.database import CATALOGUE_NAME, Database
from .delete import Deletions, delete_listed
from .deletion_list import DeletionList
from .discover import HashedOriginal, find_recordings, is_all_zeros, outside_links_note
from .duplicates import group_by_content, record_copy_names
from .identity import SegmentFinder, is_thumbnail_of_a_stored_video
from .list_file import check_list_path, write_list
from .plan import CameraTimeResolver
from .quality import QualityRequirements
from .recording_state import RecordingState
from .records.removals import has_pruned, keys_of_original, pruned_files
from .records.storage import require_archive
from .rules import apply_requirements
from .run_problems import collect_notes
from .run_report import RunReport
from .run_rows import RunRows
from .store import log_failure
from .store_loop import StoreLoop, StoreOptions
from .streams.dependencies import StreamDependencies
from .task_runner import TaskRunner
from .verify.cache import MAX_VERIFICATION_AGE, ChecksumScrubber, VerificationCache
from .verify.verifier import Verifier

# Why a file is withheld if it is stored, but its age cannot be told.
_FUTURE_TIME_REASON = (
    "Its modification time is in the future, so it may still be written to. A later run lists it, "
    "or one with --older-than 0."
)
# Why a file is withheld if ``prune`` has removed or thinned its footage.
_PRUNED_REASON = (
    "Its footage was pruned, so it is neither stored again nor safe to delete. Delete it yourself, "
    "or archive it to another folder."
)

log = logging.getLogger(__name__)


class ArchiveOptions(NamedTuple):
    """What the user asks of a run.

    Attributes:
        recordings_folder: The top of the recorder's tree.
        storing: How to store new recordings, and whether this is a dry run.
        requirements: The quality that a stored recording must have for its original to be listed.
        older_than: Files that were modified fewer seconds ago are left alone. 0 takes them all.
        accepted_losses: The kinds of loss despite which an original is listed (``--drop``).
        follow_links: Also take the files behind links that lead out of the tree.
        deletes: Delete the originals that are listed.
        needs_existing: Refuse to start a new archive.
    """

    recordings_folder: Path
    storing: StoreOptions
    requirements: QualityRequirements
    older_than: float
    accepted_losses: Collection[LossKind]
    follow_links: bool
    deletes: bool = False
    needs_existing: bool = False


def run_archive(
    options: ArchiveOptions,
    folder: Path,
    list_path: Path | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress = no_progress,
) -> ArchiveResult:
    """Archive a recorder's new files into ``folder``, and write those safe to delete to ``list_path``.

    A dry run writes no list, takes no lock, uses no Dask ``scheduler``, and works on a copy of the catalogue.
    """
    is_dry_run = options.storing.is_dry_run
    with ExitStack() as stack:
        if list_path:
            check_list_path(list_path)
        if list_path and not is_dry_run:
            write_list(list_path, [])  # A list that cannot be written is found before the work.
        _check_folders(options.recordings_folder, folder)
        if options.needs_existing:
            require_archive(folder)

        notes = stack.enter_context(collect_notes())
        if not is_dry_run:
            stack.enter_context(lock_folder(folder))
        # This comes before the catalogue is opened, which may be all that knows of a vanished file.
        report = RunReport(folder, options.recordings_folder, notes, is_dry_run)
        executor = stack.enter_context(open_executor(jobs, None if is_dry_run else scheduler))
        database = stack.enter_context(closing(Database(folder / CATALOGUE_NAME, is_copy=is_dry_run)))
        try:
            catalogue = Catalogue(folder, database)
            result = ArchiveRun(options, catalogue, TaskRunner(executor, folder), report, progress).run()
        except sqlite3.OperationalError as error:
            raise OutputError(
                f"Cannot use {folder / CATALOGUE_NAME}: {error}. "
                "Close any program that has it open, and run again."
            ) from error

        if list_path and not is_dry_run:
            # The recorder may use a deleted original's name again, so that must not be on the list.
            deleted = set(result["deleted"])
            write_list(list_path, [path for path in result["kept"] if path not in deleted])
            result["list"] = str(list_path)
    return result


def _check_folders(recordings: Path, folder: Path) -> None:
    """Raise unless ``recordings`` is a folder, and ``folder`` is another folder or can be made one."""
    if not recordings.is_dir():
        cause = "is not a folder" if recordings.exists() else "does not exist"
        raise InputError(f"{recordings} {cause}; pass the folder that the recorder writes to.")
    if not folder.is_dir() and (
        folder.exists() or is_footage_name(folder) or folder.suffix.lower() == ".lrat"
    ):
        raise OutputError(f"{folder} is a name for one file, and an archive is a folder; choose another.")
    if folder.exists() and folder.samefile(recordings):
        raise OutputError(f"{folder} is the recordings' own folder; give the archive another.")


class ArchiveRun:
    """The steps of one run, and what they have gathered for its result. Call ``run`` once.

    Attributes:
        passed_over: The paths in the tree that are not footage. They get no row, and are never listed.
    """

    def __init__(
        self,
        options: ArchiveOptions,
        catalogue: Catalogue,
        task_runner: TaskRunner,
        report: RunReport,
        progress: Progress,
    ) -> None:
        self.options = options
        self.catalogue = catalogue
        self.task_runner = task_runner
        self.report = report
        self.progress = progress
        self.is_dry_run = options.storing.is_dry_run
        self.passed_over: list[str] = []
        self._pruned_paths: set[str] = set()
        default_camera = os.path.basename(os.path.abspath(options.recordings_folder))
        self.resolver = CameraTimeResolver(options.storing.request.rules, catalogue, default_camera)
        self.deletion_list = DeletionList(catalogue, options.accepted_losses, self.is_dry_run)
        self.run_rows = RunRows(self.deletion_list, self.resolver)

    def run(self) -> ArchiveResult:
        """Take all the steps, and return what ``lrat-video archive --json`` prints."""
        start_time = time.perf_counter()
        self.catalogue.refresh(self.progress)
        # An original is deleted only if this very run has read the files that hold it.
        max_age = 0 if self.options.deletes else MAX_VERIFICATION_AGE
        scrubber = ChecksumScrubber(self.catalogue, self.progress, max_age)
        if not self.is_dry_run:
            scrubber.scrub_oldest(self.report.seconds_since_last_run())

        entries, other_files = self._find_files()
        self.resolver.check_names_pattern([entry.name for entry in entries if not entry.error])
        recordings = self._hash_and_group(entries)

        segment_finder = SegmentFinder(
            self.catalogue, (copy for recording in recordings for copy in recording.copies)
        )
        recordings = self._without_pruned(recordings, segment_finder)
        streams = StreamDependencies(entries, self.catalogue, other_files)
        verifier = Verifier(
            self.catalogue,
            segment_finder,
            streams,
            self.task_runner,
            self.progress,
            reads_back=not self.is_dry_run,
            scrubber=scrubber,
        )
        store_loop = StoreLoop(self.options.storing, verifier, self.resolver)
        store_loop.update_verdicts(recordings)
        recordings = self._without_unused_files(recordings)
        store_loop.store_missing(recordings)

        recordings = self._without_sound_files(recordings)
        self._record_copy_names(recordings)
        for recording in recordings:
            recording.verdict = apply_requirements(recording.verdict, self.options.requirements)
        # The new files are on record before their originals go, so that none can vanish unnoticed.
        self.report.take_inventory(self.catalogue.damage_by_name(), self.progress)
        self.deletion_list.decide(recordings, streams)
        deletions = Deletions(deleted=[], errors={})
        if self.options.deletes:
            deletions = delete_listed(recordings, self.deletion_list, streams, self.progress)
        self.run_rows.finish(recordings)

        entries = [entry for entry in entries if entry.path in self.run_rows.rows]
        rows = [self.run_rows.rows[entry.path] for entry in entries]
        cameras = {row["camera"] for row in rows}
        for text in unknown_camera_warnings(self.options.storing.request.ignore, cameras):
            log.warning("%s", text)
        if self.options.deletes and not self.is_dry_run:
            self.report.remove_emptied_folders(entries, rows, set(deletions.deleted))
        problems = self.report.finish(
            rows, self.deletion_list.waiting_paths, self._pruned_paths, deletions.errors
        )
        return self._result(
            rows, store_loop, set(deletions.deleted), problems, time.perf_counter() - start_time
        )

    def _find_files(self) -> tuple[list[FileEntry], list[FileEntry]]:
        """Return the originals, and the tree's other files. Thumbnails of stored videos are in neither."""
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

    def _hash_and_group(self, entries: list[FileEntry]) -> list[RecordingState]:
        """Hash the originals, and group them by content. Recent, unreadable and empty ones only get a row."""
        originals = []
        finished = self._old_enough(entries)
        cache = VerificationCache(self.catalogue.database)
        for result in cache.hash_originals(self.options.recordings_folder, finished, self.progress):
            if not isinstance(result, HashedOriginal):
                log_failure(result.path, result.error or "")
                self.run_rows.add_unprocessed(result, "failed", result.error or "It cannot be read.")
            elif not result.content.bytes:
                log.warning("%s is empty (0 bytes).", result.entry.path)
                self.run_rows.add_unprocessed(result.entry, "empty", "It is empty (0 bytes).")
            else:
                originals.append(result)
        return [RecordingState(copies) for copies in group_by_content(originals)]

    def _old_enough(self, entries: list[FileEntry]) -> list[FileEntry]:
        """Return all the files but those too recent for ``--older-than``, which get their rows here."""
        now = time.time()
        older_than = self.options.older_than
        finished = []
        misdated = []
        for entry in entries:
            may_be_written = older_than and not entry.error and entry.stamp.age(now) < older_than
            if entry.stamp.is_misdated(now):
                # It is dated over a day ahead, so its age is taken from its change time. FAT has no real one,
                # and there the file might never seem old enough. So it is stored in any case.
                misdated.append(entry.path)
                finished.append(entry)
                if may_be_written:
                    self.deletion_list.withhold(entry.path, _FUTURE_TIME_REASON, is_waiting=True)
            elif may_be_written:
                self.run_rows.add_unprocessed(entry, "too_recent", "It is too recent for --older-than.")
            else:
                finished.append(entry)

        if misdated:
            self.resolver.warn(
                f"{first_and_more(misdated)}: The modification time is in the future; check the clock."
            )
        return finished

    def _without_pruned(
        self, recordings: list[RecordingState], finder: SegmentFinder
    ) -> list[RecordingState]:
        """Return the recordings without those that were pruned, unless the archive still has all of one."""
        if not (recordings and has_pruned(self.catalogue.root)):
            return recordings
        candidates = {
            key: recording
            for recording in recordings
            for copy in recording.copies
            for key in keys_of_original(copy.entry.name, copy.content, copy.is_picture)
        }
        keys = (key for file in pruned_files(self.catalogue.root) for key in file.originals)
        pruned = {
            recording
            for recording in {candidates[key] for key in keys if key in candidates}
            if not any(stored.segment.is_entire for stored in finder.segments_made_of(recording.copies[0]))
        }
        for copy in (copy for recording in pruned for copy in recording.copies):
            self.run_rows.add_unprocessed(copy.entry, "skipped", _PRUNED_REASON)
            self._pruned_paths.add(copy.entry.path)
        return [recording for recording in recordings if recording not in pruned]

    def _without_unused_files(self, recordings: list[RecordingState]) -> list[RecordingState]:
        """Return the recordings without the preallocated files: those that are all zeros, and not stored."""
        used = []
        for recording in recordings:
            if recording.stored_segments or not is_all_zeros(recording.copies[0]):
                used.append(recording)
                continue
            for copy in recording.copies:
                self.run_rows.add_unprocessed(copy.entry, "empty", "It is empty: all its bytes are zero.")
        return used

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

    def _record_copy_names(self, recordings: list[RecordingState]) -> None:
        """Record the names of copies. If that fails, a copy is withheld, unless ``--drop names`` is given."""
        if self.is_dry_run:
            return
        errors = record_copy_names((recording.copies, recording.stored_segments) for recording in recordings)
        if LossKind.NAMES in self.options.accepted_losses:
            return
        for path, error in errors.items():
            self.deletion_list.withhold(
                path, f"Its name is not kept: {error} To accept that, add --drop names."
            )

    def _result(
        self,
        rows: list[RecordingRow],
        store_loop: StoreLoop,
        deleted: set[str],
        problems: list[ProblemRow],
        seconds: float,
    ) -> ArchiveResult:
        """Return the result. Its ``kept`` lists what is safe to delete."""
        listed = [row for row in rows if row["reason"] is None]
        statuses = Counter(row["status"] for row in rows)
        scene = "coarse" if self.run_rows.has_listed_coarse_scene else self.options.storing.request.scene
        return {
            "recordings": rows,
            "kept": [row["input"] for row in listed],
            "kept_bytes": sum(row["input_bytes"] for row in listed),
            "deleted": [row["input"] for row in listed if row["input"] in deleted],
            "done": statuses["done"],
            "skipped": statuses["skipped"],
            "failed": statuses["failed"],
            "files": [
                *(file["output"] for file in store_loop.written_files),
                *map(str, store_loop.planned_files),
            ],
            "input_bytes": sum(row["input_bytes"] for row in rows if row["status"] in ("done", "planned")),
            "bytes": sum(file["bytes"] for file in store_loop.written_files),
            "larger": [file["output"] for file in store_loop.written_files if is_larger_than_input(file)],
            "scene": scene,
            "passed_over": self.passed_over,
            "damaged": list(self.catalogue.damage_by_name().values()),
            "problems": problems,
            "notes": self.resolver.notes,
            "list": None,
            "dry_run": self.is_dry_run,
            "seconds": seconds,
        }
