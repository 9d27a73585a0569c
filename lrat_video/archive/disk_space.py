"""Keep ``archive`` from filling its disk.

The *reserve* is the space that storing leaves free, so that the run can still update its catalogue and its
records, and so delete the originals that it has stored.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..base.errors import OutputError
from ..base.files import part_file_path, translate_write_errors

# The reserve is this share of the disk.
_RESERVED_SHARE = 0.05
# On a large disk, it is this many bytes.
_MAX_RESERVED_BYTES = 1_000_000_000
# A chunk that reaches into the reserve is cut back until this share of that is free. It is less than all, so
# that the run's other files stop at once.
_RESTORED_SHARE = 0.9


def reserved_bytes(disk_bytes: int) -> int:
    """Return the reserve of a disk of this size."""
    return min(round(_RESERVED_SHARE * disk_bytes), _MAX_RESERVED_BYTES)


def require_reserve(output: Path) -> None:
    """Raise OutputError if the disk on which a file is to be has no more than its reserve left."""
    free, reserve = _free_and_reserve(output)
    if free <= reserve:
        raise _nearly_full_error(output)


@contextmanager
def keeping_reserve(output: Path) -> Iterator[None]:
    """Guard the writing of a .lrat file. It does not start without the reserve, and gives back what it took.

    The block itself calls ``require_reserve`` between chunks. If it stops for lack of space, its unfinished
    file stays for a later run to resume, less any end that lies in the reserve.
    """
    require_reserve(output)
    try:
        yield
    except OutputError as error:
        free, reserve = _free_and_reserve(output)
        if free > reserve:
            raise
        part_path = part_file_path(output)
        with suppress(OSError):
            size = part_path.stat().st_size - max(round(_RESTORED_SHARE * reserve) - free, 0)
            if size > 0:
                os.truncate(part_path, size)
            else:
                part_path.unlink()
        raise _nearly_full_error(output) from error


def _free_and_reserve(output: Path) -> tuple[int, int]:
    """Return the free bytes and the reserve of the disk on which a file is to be."""
    with translate_write_errors(output):
        disk = shutil.disk_usage(next(folder for folder in output.parents if folder.is_dir()))
    return disk.free, reserved_bytes(disk.total)


def _nearly_full_error(output: Path) -> OutputError:
    return OutputError(
        f"The disk is nearly full, so {output} is not written. "
        "Make room, as with lrat-video prune, and the next run carries on."
    )
