"""Keep the records of one run of ``archive``, and work out which problems to tell the user of.

``run.py`` makes a ``RunReport`` before it opens the catalogue, and calls its methods in their order here. The
records are those of ``records/``: the inventory of .lrat files, and how the last run on this recorder's
folder ended. A dry run reads them and writes none. An *original* is a recorder's file.
"""

import datetime as dt
import logging
import os
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from ..base.errors import OutputError
from ..base.progress import Progress
from ..base.times import SECONDS_PER_DAY
from ..base.walker import FileEntry
from ..report.results.files import RecordingRow
from ..report.results.upkeep import ProblemRow
from .emptied_folders import remove_emptied_folders
from .records.inventory import Inventory, read_saved_files
from .records.runs import Problem, RunHistory, RunRecord, SparedFolder, log_problems
from .run_problems import problems_of_files, problems_of_rows, withheld_by_reason

log = logging.getLogger(__name__)


class RunReport:
    """The records and the problems of one run.

    Args:
        notes: The list to which the run's warnings are added as they are logged.
    """

    def __init__(
        self, archive: Path, recordings_folder: Path, notes: list[Problem], is_dry_run: bool
    ) -> None:
        self._archive = archive
        self._recordings_folder = recordings_folder
        self._notes = notes
        self._is_dry_run = is_dry_run
        self._saved_files = read_saved_files(archive)
        self._history = RunHistory(archive)
        job = os.path.realpath(recordings_folder)
        self._last_run = self._history.records.get(job, RunRecord(job, time=0, known={}))
        self._spared_folders = self._last_run.spared_folders
        self._is_mount_point = os.path.ismount(job)
        has_lost_mount = self._last_run.is_mount_point and not self._is_mount_point
        is_empty = not _visible_names(recordings_folder)
        self._seems_unmounted = is_empty and (self._last_run.left_files or has_lost_mount)
        self._inventory: Inventory

    def seconds_since_last_run(self) -> float:
        """Return how long ago ``archive`` last ended on any recorder's folder, or a day if none is known."""
        last_time = self._history.last_archive_time
        return SECONDS_PER_DAY if last_time is None else max(time.time() - last_time, 0)

    def take_inventory(self, damage: Mapping[str, str], progress: Progress) -> None:
        """Compare the archive's files with its inventory, and save that. ``damage`` is the catalogue's."""
        self._inventory = Inventory(self._archive, self._saved_files, damage, progress)
        if not self._is_dry_run:
            try:
                self._inventory.save()
            except OutputError as error:
                log.warning("%s", error)

    def remove_emptied_folders(
        self, entries: list[FileEntry], rows: list[RecordingRow], deleted: Collection[str]
    ) -> None:
        """Remove the folders that this run or an earlier one has emptied. Each entry has its row."""
        if self._seems_unmounted:
            return
        gone = list(self._spared_folders)
        remaining: list[SparedFolder] = []
        for entry, row in zip(entries, rows, strict=True):
            start = dt.datetime.fromisoformat(row["start"]).timestamp() if row["start"] else 0
            recording = SparedFolder(entry.name, row["camera"], round(start), round(entry.modified_seconds))
            (gone if entry.path in deleted else remaining).append(recording)
        self._spared_folders = remove_emptied_folders(self._recordings_folder, gone, remaining, time.time())

    def finish(
        self,
        rows: list[RecordingRow],
        waiting_paths: set[str],
        pruned_paths: set[str],
        deletion_errors: Mapping[str, str],
    ) -> list[ProblemRow]:
        """Return all the run's problems, log those that it has not shown yet, and remember them.

        Args:
            waiting_paths, pruned_paths: The originals that are withheld for those harmless reasons.
            deletion_errors: Why each listed original could not be deleted, by its path.
        """
        notes = list(self._notes)  # What is logged below must not become a note too.
        if self._is_dry_run:  # It withholds every original, but for no fault.
            rows = [row for row in rows if row["status"] == "failed"]
        of_rows = problems_of_rows(rows, waiting_paths | pruned_paths)
        of_files = problems_of_files(self._inventory)
        of_folder = self._problems_of_folder(deletion_errors)

        # The user need not hear again of a damaged file whose footage was stored anew.
        files = self._inventory.files.values()
        replaced_paths = {str(self._archive / file.name) for file in files if file.is_replaced}
        unsettled = [
            problem
            for problem in of_files
            if problem.path not in replaced_paths or self._history.is_new(problem)
        ]
        log_problems(self._history.rows_for(unsettled + of_folder))

        problems = of_files + of_folder + of_rows + notes
        problem_rows = self._history.rows_for(problems)
        if not self._is_dry_run:
            if self._seems_unmounted:  # What the last run saw of the folder still holds.
                withheld = self._last_run.withheld
                has_left_files = self._last_run.left_files
                is_mount_point = self._last_run.is_mount_point
            else:
                withheld = withheld_by_reason(rows, waiting_paths)
                listed_names = {os.path.basename(row["input"]) for row in rows if not row["reason"]}
                has_left_files = bool(_visible_names(self._recordings_folder) - listed_names)
                is_mount_point = self._is_mount_point
            record = self._history.start_record(self._last_run.job, problems)._replace(
                problems=[row["text"] for row in self._history.rows_for(of_folder + notes)],
                withheld=withheld,
                left_files=has_left_files,
                is_mount_point=is_mount_point,
                spared_folders=self._spared_folders,
            )
            self._history.save(record)
        return problem_rows

    def _problems_of_folder(self, deletion_errors: Mapping[str, str]) -> list[Problem]:
        """Return the problems of the recorder's folder: that it has gone empty, or that deleting fails."""
        job = self._last_run.job
        problems = [
            Problem(f"undeletable {job}", "error", path, text) for path, text in deletion_errors.items()
        ]
        if self._seems_unmounted:
            text = f"{self._recordings_folder} has become completely empty; check that its disk is mounted."
            problems.append(Problem(f"unmounted {job}", "warning", "", text))
        return problems


def _visible_names(folder: Path) -> set[str]:
    """Return the names directly in a folder that are not hidden."""
    with suppress(OSError):
        return {name for name in os.listdir(folder) if not name.startswith(".")}
    return set()
