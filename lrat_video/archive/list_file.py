"""Write the file of ``archive --list``: the originals that are safe to delete, each path ended by a NUL.

The *originals* are the recorder's files. A user's script deletes those that this file names, so an old list
must never outlast a run that fails. The command line and ``api.py`` therefore call ``empty_old_list`` before
they check any other argument, and nothing heavy is imported here. ``run.py`` then calls ``check_list_path``,
so that the list replaces no other kind of file, and ``write_list`` twice: with no paths before the work, and
with the real ones after it. A dry run only checks the path, and leaves an old list as it is.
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
    """Raise OutputError if the name suggests footage or a catalogue, or an existing file is not a list."""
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
    """Whether this is a file of nothing but NUL-ended paths. An empty file counts."""
    if not path.is_file() or path.stat().st_size >= _MAX_LIST_BYTES:
        return False
    data = path.read_bytes()
    *paths, after_last = data.split(b"\0")
    return all(paths) and not after_last


def write_list(path: Path, safe_to_delete: list[str]) -> None:
    """Replace the list in one step. Its paths are made absolute, as it may be used from another folder."""
    working_folder = os.getcwd()
    data = b"".join(os.fsencode(os.path.join(working_folder, name)) + b"\0" for name in safe_to_delete)
    with staged_outputs(path.parent, [path.name], force=True) as stage:
        (stage / path.name).write_bytes(data)
