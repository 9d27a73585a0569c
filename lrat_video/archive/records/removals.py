"""Remove a file, and log that: an original for ``archive --delete``, or stored footage for ``prune``.

An *original* is a recorder's file. The logs have a file for each month in which something was removed. That
of originals is only for people to read. That of pruned footage also lets ``archive`` tell a .lrat file that
was pruned from one that has vanished, and keeps it from storing the same originals again.

A row is written before its file goes, so a kill never leaves a removal unlogged.
"""

import datetime as dt
import errno
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from ...base.content_hash import ContentHash
from ...base.errors import OutputError
from ...base.times import fixed_zone, format_iso_time
from ...codec.container.origins import Segment
from .storage import BAD_ROW_ERRORS, RECORDS_FOLDER, append_to_log, read_rows

# The names of the two logs' folders.
_DELETED_LOG = "deleted"
_PRUNED_LOG = "pruned"
# The errors by which a disk says that it has no room.
_FULL_DISK_ERRNOS = errno.ENOSPC, errno.EDQUOT


class PrunedFile(NamedTuple):
    """A .lrat file that ``prune`` removes or thins.

    Attributes:
        name: Its path under the archive.
        start, end: When its footage starts and ends, in seconds since 1970.
        bytes: Its size before.
        originals: The ``original_key`` of each original that it was made of.
        time: When it was pruned. It is set only in what is read from the log.
    """

    name: str
    camera: str
    start: float
    end: float
    bytes: int
    is_thinned: bool
    originals: list[str]
    time: float = 0


def original_key(name: str, content: ContentHash, is_picture: bool) -> str:
    """Return a short hash by which an original is known after its footage has gone.

    A video is known by its SHA-256. Where that was not stored, its size and CRC-32 need its file name too, as
    they may be equal by chance. A picture always needs its path, as equal pictures are separate recordings.
    """
    identity = content.sha256 or f"{content.bytes} {content.crc32} {os.path.basename(name)}"
    if is_picture:
        identity += f" {name}"
    return xxhash.xxh3_64_hexdigest(identity.encode(errors="surrogatepass"))


def keys_of_original(name: str, content: ContentHash, is_picture: bool) -> set[str]:
    """Return the keys that a recorder's file may have been pruned under: with its SHA-256, and without."""
    return {original_key(name, known, is_picture) for known in (content, content._replace(sha256=""))}


def keys_of_segments(segments: Iterable[Segment]) -> list[str]:
    """Return the ``original_key`` of each of these stored originals."""
    return [original_key(segment.name, segment.content, segment.is_picture) for segment in segments]


def delete_original(archive: Path, path: str, content: ContentHash, stored_in: list[str]) -> None:
    """Log an original and remove it. ``stored_in`` names the .lrat files that hold it. May raise OSError."""
    row = {
        "path": os.path.abspath(path),
        "bytes": content.bytes,
        "sha256": content.sha256,
        "stored_in": stored_in,
    }
    _log_and_remove(archive, _DELETED_LOG, row, Path(path), lambda: os.unlink(path), waits=False)


def prune_file(archive: Path, file: PrunedFile, remove: Callable[[], None]) -> None:
    """Log that a file's footage is pruned, and call ``remove`` to do it. May raise OSError."""
    _log_and_remove(archive, _PRUNED_LOG, file._asdict(), archive / file.name, remove, waits=True)


def _log_and_remove(
    archive: Path, log_name: str, row: Mapping[str, Any], file: Path, remove: Callable[[], None], waits: bool
) -> None:
    """Append a row to this month's file of a log, and then call ``remove``. If that fails, take the row back.

    If the row does not fit on the disk that has the ``file``, the order is the other way round, since
    removing is what makes room.
    """
    now = format_iso_time(round(time.time()), fixed_zone(0))
    month = now[: len("2024-03")]
    path = archive / RECORDS_FOLDER / log_name / f"{month}.jsonl"
    row = {**row, "time": now}
    try:
        earlier_size = append_to_log(path, row, waits)
    except OutputError as error:
        is_disk_full = getattr(error.__cause__, "errno", None) in _FULL_DISK_ERRNOS
        if not (is_disk_full and file.lstat().st_dev == archive.stat().st_dev):
            raise
        remove()
        with suppress(OutputError):
            append_to_log(path, row, waits)
        return

    try:
        remove()
    except OSError:
        with suppress(OSError):
            os.truncate(path, earlier_size)
        raise


def has_pruned(archive: Path) -> bool:
    """Whether any footage was ever removed or thinned."""
    return (archive / RECORDS_FOLDER / _PRUNED_LOG).is_dir()


def pruned_files(archive: Path) -> Iterable[PrunedFile]:
    """Yield every file that was ever removed or thinned. A line that a power cut has torn is passed over."""
    for path in sorted((archive / RECORDS_FOLDER / _PRUNED_LOG).glob("*.jsonl")):
        for row in read_rows(path):
            with suppress(*BAD_ROW_ERRORS):
                yield PrunedFile(
                    name=str(row["name"]),
                    camera=str(row["camera"]),
                    start=float(row["start"]),
                    end=float(row["end"]),
                    bytes=int(row["bytes"]),
                    is_thinned=bool(row["is_thinned"]),
                    originals=list(map(str, row["originals"])),
                    time=dt.datetime.fromisoformat(row["time"]).timestamp(),
                )
