"""What surrounds a night: its arguments, the lock, the catalogue, and the list."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

from ..base.errors import InputError, OutputError
from ..base.files import check_target, one_run_in, staged, writing
from ..base.progress import Progress, silent
from ..jobs.placement import executor_for
from ..media.tree import is_footage_name
from ..report.results.night import Archived
from .catalogue import Catalogue
from .database import NAME, Database
from .delegating import Crew
from .night import Night, Orders

_MOST_LIST_BYTES = 1 << 30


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
            _check_list(listing)
        if listing and not orders.is_dry:
            write_list(listing, [])  # If this run fails, last night's must not be used: names come again.
        _check_folders(orders.recordings, folder)
        if not orders.is_dry:
            stack.enter_context(one_run_in(folder))
        executor = stack.enter_context(executor_for(jobs, None if orders.is_dry else scheduler))
        database = stack.enter_context(closing(Database(folder / NAME, is_copy=orders.is_dry)))
        result = Night(orders, Catalogue(folder, database), Crew(executor, folder), progress).run()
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


def _check_list(path: Path) -> None:
    """Only an earlier list is written over: paths, each ended by a NUL."""
    check_target(path, force=True)
    if is_footage_name(path) or path.suffix.lower() == ".lrat" or path.name == NAME:
        raise OutputError(f"{path} is no name for a list; choose one such as kept.list.")
    with writing(path):
        data = path.read_bytes() if path.exists() and path.stat().st_size < _MOST_LIST_BYTES else None
    is_a_list = data is not None and (not data or (data.endswith(b"\0") and b"\0\0" not in b"\0" + data))
    if path.exists() and not is_a_list:
        raise OutputError(f"{path} exists and is not an earlier list; choose another name.")


def write_list(path: Path, kept: list[str]) -> None:
    """The paths are absolute, as the list may be used from another folder."""
    with staged(path.parent, [path.name], force=True) as stage:
        here = os.getcwd()
        (stage / path.name).write_bytes(
            b"".join(os.fsencode(os.path.join(here, name)) + b"\0" for name in kept)
        )
