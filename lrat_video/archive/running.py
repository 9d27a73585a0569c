"""What surrounds a night: its arguments, the lock, the catalogue, and the list."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from ..base.errors import InputError, OutputError
from ..base.files import lock_folder
from ..base.progress import Progress, no_progress
from ..jobs.placement import open_executor
from ..media.tree import is_footage_name
from ..report.results.night import ArchiveResult
from .catalogue import Catalogue
from .database import CATALOGUE_NAME, Database
from .delegating import TaskRunner
from .listing import check_list_path, write_list
from .night import ArchiveOptions, ArchiveRun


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
