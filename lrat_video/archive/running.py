"""What surrounds a night: its arguments, the lock, the catalogue, and the list."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from ..base.errors import InputError, OutputError
from ..base.files import one_run_in
from ..base.progress import Progress, silent
from ..jobs.placement import executor_for
from ..media.tree import is_footage_name
from ..report.results.night import Archived
from .catalogue import Catalogue
from .database import NAME, Database
from .delegating import Crew
from .listing import check_list, write_list
from .night import Night, Orders


def run_archive(
    orders: Orders,
    folder: Path,
    listing: Path | None,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress = silent,
) -> Archived:
    with ExitStack() as stack:
        if listing:
            check_list(listing)
        if listing and not orders.is_dry:
            write_list(listing, [])  # A list that cannot be written is found before the work.
        _check_folders(orders.recordings, folder)
        if not orders.is_dry:
            stack.enter_context(one_run_in(folder))
        executor = stack.enter_context(executor_for(jobs, None if orders.is_dry else scheduler))
        database = stack.enter_context(closing(Database(folder / NAME, is_copy=orders.is_dry)))
        try:
            result = Night(orders, Catalogue(folder, database), Crew(executor, folder), progress).run()
        except sqlite3.OperationalError as error:
            raise OutputError(
                f"Cannot use {folder / NAME}: {error}. Close any program that has it open, and run again."
            ) from error
        if listing and not orders.is_dry:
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
