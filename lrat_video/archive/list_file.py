"""The file of ``--list``: the originals that are safe to delete, each path ended by a NUL.

The command line empties it before it parses anything else, so nothing heavy is imported here.
"""

import os
from pathlib import Path

from ..base.errors import OutputError
from ..base.files import check_target, staged_outputs, sync_to_disk, translate_write_errors

# A larger file is not read, and is taken for something other than a list.
_MAX_LIST_BYTES = 1 << 30


def empty_old_list(path: Path) -> None:
    """Empty an earlier list, so that a run that fails leaves none for a script to delete by.

    Any other file is left as it is. Emptying in place needs no free space.
    """
    with translate_write_errors(path):
        if _is_a_list(path) and path.stat().st_size:
            with path.open("r+b") as file:
                file.truncate()
                sync_to_disk(file.fileno())


def check_list_path(path: Path) -> None:
    """Refuse a name that suggests footage, or that belongs to a file which is no earlier list."""
    # These load OpenCV and SQLite, which emptying an old list must not wait for.
    from ..media.read.tree import is_footage_name
    from .catalogue.database import CATALOGUE_NAME

    check_target(path, force=True)
    if is_footage_name(path) or path.suffix.lower() == ".lrat" or path.name == CATALOGUE_NAME:
        raise OutputError(f"{path} is no name for a list; choose one such as kept.list.")
    with translate_write_errors(path):
        if path.exists() and not _is_a_list(path):
            raise OutputError(f"{path} exists and is not an earlier list; choose another name.")


def _is_a_list(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size >= _MAX_LIST_BYTES:
        return False
    data = path.read_bytes()
    *paths, after_last = data.split(b"\0")
    return all(paths) and not after_last


def write_list(path: Path, kept: list[str]) -> None:
    """Write the list. Its paths are absolute, as it may be used from another folder."""
    here = os.getcwd()
    data = b"".join(os.fsencode(os.path.join(here, name)) + b"\0" for name in kept)
    with staged_outputs(path.parent, [path.name], force=True) as stage:
        (stage / path.name).write_bytes(data)
