"""Find an archive's folder of records, and read and write the files in it.

Every file has one JSON object a line. A *table* is replaced whole, in one step. A *log* is only appended to,
so a power cut can tear only its last line.
"""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...base.errors import InputError, unreadable_input_error
from ...base.files import resumable_output, sync_to_disk, translate_write_errors
from ...base.walker import has_lrat_suffix, walk_files
from ..catalogue.database import CATALOGUE_NAME

# The name of the folder of records, at the top of an archive.
RECORDS_FOLDER = "lrat-records"
# What a row of the wrong shape raises when it is turned into a record.
BAD_ROW_ERRORS = ValueError, TypeError, KeyError, IndexError, OverflowError


def is_top_of_archive(folder: Path) -> bool:
    """Whether a folder has an archive's records or its catalogue."""
    return os.path.isdir(folder / RECORDS_FOLDER) or os.path.isfile(folder / CATALOGUE_NAME)


def top_of_archive(folder: Path) -> Path | None:
    """Return the real path of the nearest archive that a folder is or lies in, or None if there is none."""
    real_folder = Path(os.path.realpath(folder))
    return next(filter(is_top_of_archive, (real_folder, *real_folder.parents)), None)


def require_archive(folder: Path) -> None:
    """Raise InputError unless a folder is a whole archive. One that has nothing but .lrat files counts."""
    if is_top_of_archive(folder):
        return
    if not (folder.is_dir() and any(walk_files(folder, has_lrat_suffix))):
        raise InputError(f"{folder} is not an archive; check the path, and that its disk is mounted.")
    if top := top_of_archive(folder):
        raise InputError(
            f"{folder} is only a part of the archive {top}; pass that, with --camera if you like."
        )


def read_rows(path: Path) -> Iterator[Any]:
    """Yield the value on each line of a file, or None for one that is not JSON. A missing file has none."""
    try:
        with path.open("rb") as file:
            for line in filter(bytes.strip, file):
                try:
                    yield json.loads(line)
                except (ValueError, RecursionError):
                    yield None
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise unreadable_input_error(path, error) from error


def write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Replace a table in one step, and wait until it is on the disk."""
    with resumable_output(path, force=True) as part_file:
        part_file.is_worth_keeping = lambda: False
        part_file.file.truncate()
        part_file.file.writelines(map(_line, rows))


def append_to_log(path: Path, row: Mapping[str, Any], waits: bool) -> int:
    """Add a row to a log, and return the size that the log had before.

    The row outlasts a killed process. If ``waits`` is set, it also outlasts a power cut.
    """
    with translate_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 1, 0))
            is_torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * is_torn + _line(row))
            file.flush()
            if waits:
                sync_to_disk(file.fileno())
    return size


def _line(row: Mapping[str, Any]) -> bytes:
    return json.dumps(row, separators=(",", ":"), allow_nan=False).encode() + b"\n"
