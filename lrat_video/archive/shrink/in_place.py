"""Decide whether ``shrink --in-place`` may replace an original, and replace it in one atomic step.

The *original* is a recorder's file, often one *segment* of a longer stream. The *result* is its shrunk copy.

**An original is replaced only if all of these hold.** The first that fails gives the reason to leave it.

Checked by ``run.py``, for all the videos at the start of a run:

1. It is older than ``--older-than``.
2. It decodes by itself, and no other file seems to need it in order to decode, now or when that file arrives
   (``reasons_from_neighbours``, by the archive's rules in ``streams/``). For the recorder Frigate, all the
   segments of its hour are old enough.

Checked by ``packaging_for`` before it is encoded, once ``task.py`` has seen that ``shrink`` did not write it:

3. It is a plain file with one name: no symbolic link, and no other hard links.
4. Its container can be written, and its recorder can play H.264 beside the segments that are not replaced.
5. No playlist is found that points into its bytes.

Checked by ``task.py``, on the finished result:

6. The result is clearly smaller, has the promised quality, and reads back as it was encoded
   (``read_back.py``).
7. It lacks nothing else of the original, except what ``--drop`` accepts (``rules.may_be_deleted``).

Checked by ``replace_original``, last of all:

8. The result can be given the original's owner, mode and times.
9. No program is seen to have the original open for writing. Only Linux can tell.
10. The original is still there, with the size and times that it had when the run found it.

The result is made in a hidden *work folder* beside the original, and takes its place by one rename. So at any
moment the name has a whole video, old or new. The work folder is locked, which keeps two runs off one file
if the disk supports locks. Where it does not, each run still renames only the result that it wrote. A
work folder that a killed run leaves behind is removed by the next run.
"""

import hashlib
import os
import re
import secrets
import shutil
import signal
import string
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...base.errors import BusyError
from ...base.files import lock_folder, sync_to_disk, translate_write_errors
from ...base.walker import FileEntry, stat_entry
from ...jobs.shrinking.video import NotShrunkError, Packaging
from ...media.read.container_facts import ContainerFacts
from ..streams.contiguity import are_written_long_apart
from ..streams.dependencies import StreamDependencies
from ..streams.kept_tails import ends_inside_a_gop
from ..streams.names import last_number, time_in
from ..streams.predecessors import predecessor, successor
from ..streams.series import SeriesIndex, SeriesMember

# A work folder's name is this prefix and a hash of the original's name. If it held the original's name
# unhashed, a recorder might take the folder for one of its segments.
_WORK_FOLDER_PREFIX = ".lrat-shrink-"
# The hexadecimal digits of that hash.
_WORK_FOLDER_HASH_DIGITS = 16
# The name of a result in its work folder has this many random letters.
_RESULT_NAME_LETTERS = 12
# The muxer for each container that can be written, by the original's suffix and FFmpeg's name for its format.
_MUXERS = {
    (".mp4", "mov"): "mp4",
    (".m4v", "mov"): "mp4",
    (".mov", "mov"): "mov",
    (".mkv", "matroska"): "matroska",
    (".ts", "mpegts"): "mpegts",
}
# Recorders play consecutive segments of these codecs as one stream, which a segment of H.264 would break.
_JOINED_CODECS = {"hevc", "av1", "vp9"}
# The path of one of Frigate's segments: 2024-07-25/11/front_door/59.00.mp4.
_FRIGATE_PATH = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}/[0-9]{2}/[^/]+/[0-9]{2}\.[0-9]{2}\.mp4$")
# What a playlist of HLS or DASH has if it lists ranges of bytes.
_BYTE_RANGE = re.compile(rb"BYTERANGE|mediaRange|indexRange")
# A network disk may say that every file is open for writing. It is then believed only of the files that were
# written within this many seconds.
_MAX_WRITER_PAUSE = 600.0


def is_frigate_segment(path: str) -> bool:
    """Whether a path has the form of one of Frigate's recordings: date/hour/camera/minute.second.mp4."""
    return bool(_FRIGATE_PATH.search(Path(os.path.abspath(path)).as_posix()))


def reasons_from_neighbours(
    videos: list[FileEntry], recent_paths: Collection[str], streams: StreamDependencies
) -> dict[str, str]:
    """Return, by path, the reasons to leave videos that need another, or that another needs (condition 2).

    ``recent_paths`` are the files that are too recent for ``--older-than``, and may still be growing.
    """
    reasons = {
        path: f"{dependent} may need it in order to be decoded."
        for path, dependent in streams.dependents_by_path(videos, recent_paths).items()
    }
    # Frigate plays an hour of one camera with one header, and keeps that hour in one folder. So no
    # segment in a folder is replaced until all of them are old enough.
    recent_folders = {os.path.dirname(path) for path in recent_paths if is_frigate_segment(path)}
    for video in videos:
        if os.path.dirname(video.path) in recent_folders:
            reasons.setdefault(video.path, "Some of its hour is too recent for --older-than.")

    series = streams.series
    for video in videos:
        member = series.member_at(video.path)
        start = member and series.stream_start(member)
        # ``start`` describes the video's first packets. Without it, nothing can be said here.
        if not member or not start or video.path in reasons:
            continue
        if start.needs_lead_in:
            reasons[video.path] = "It cannot be decoded without the segment before it."
        elif successor(series, member) is None and _may_be_continued(member, series):
            reasons[video.path] = (
                "The segment after it is not here yet, and may need it in order to be decoded."
            )
    return reasons


def _may_be_continued(member: SeriesMember, series: SeriesIndex) -> bool:
    """Whether a segment with no known successor may end in a group of pictures that a later file continues.

    Where ``archive`` is unsure, it stores that last group to be safe. A replacement cannot, so its test,
    ``ends_inside_a_gop``, is made stricter for one case: a segment with no predecessor, with a time or a
    counter in its path, in a format that can be cut anywhere. The last group of such a segment counts as
    whole only if it is exactly as long as the longest of its other groups, or if the recorder's next file
    began after a long pause.
    """
    start = series.stream_start(member)
    end = series.stream_end(member)
    is_named_as_a_segment = time_in(member.name) is not None or last_number(member.name) is not None
    if start and end and start.is_cuttable and is_named_as_a_segment and not predecessor(series, member):
        following = next(series.later_by_name(member), None)
        return end.last_gop_length != end.longest_gop_length and not (
            following and _starts_after_a_pause(series, member, following)
        )
    return ends_inside_a_gop(member, series)


def _starts_after_a_pause(series: SeriesIndex, member: SeriesMember, following: SeriesMember) -> bool:
    """Whether ``following`` was written long after ``member``, and starts at a keyframe."""
    start = series.stream_start(following)
    is_long_after = following.modified > member.modified and are_written_long_apart(series, member, following)
    return is_long_after and start is not None and not start.needs_lead_in


def packaging_for(path: Path, facts: ContainerFacts) -> Packaging:
    """Return the container for an original's replacement, or raise NotShrunkError (conditions 3 to 5)."""
    if path.is_symlink():
        raise NotShrunkError("It is a symbolic link, so replacing it would free nothing.")
    if path.stat().st_nlink > 1:
        raise NotShrunkError("It has other hard links, so replacing it would free nothing.")

    muxer = _MUXERS.get((path.suffix.lower(), facts.format))
    if muxer is None:
        raise NotShrunkError("Its container cannot be written; use -o, which writes an MP4.")
    # Fragmented MP4s and transport streams may be joined whatever their codec. Matroska is taken never to be.
    may_be_joined = facts.codec in _JOINED_CODECS or facts.fragmented or muxer == "mpegts"
    if facts.codec != "h264" and muxer != "matroska" and may_be_joined:
        raise NotShrunkError(f"Its recorder may not play H.264 among segments of {facts.codec}; use -o.")
    if facts.video_position and not facts.fragmented:
        raise NotShrunkError("Its video is not its first track, and its recorder may rely on that; use -o.")

    if playlist := _playlist_of_byte_ranges(path):
        raise NotShrunkError(f"{playlist} lists byte ranges, which would go stale; use -o.")
    return Packaging(muxer, facts, is_replacement=True)


def _playlist_of_byte_ranges(path: Path) -> Path | None:
    """Return a playlist whose byte ranges may point into this file, or None.

    Any HLS or DASH playlist with byte ranges in the file's folder counts. In the folder above, such a
    playlist counts if it also names the file.
    """
    folder = Path(os.path.abspath(path)).parent
    for playlist in (*_playlists_in(folder), *_playlists_in(folder.parent)):
        with suppress(OSError):
            text = playlist.read_bytes()
            if (playlist.parent == folder or os.fsencode(path.name) in text) and _BYTE_RANGE.search(text):
                return playlist
    return None


def _playlists_in(folder: Path) -> list[Path]:
    return [*folder.glob("*.m3u8"), *folder.glob("*.mpd")]


def _may_have_a_writer(original: FileEntry, closed_file: Path) -> bool:
    """Whether a program may have an original open for writing.

    ``closed_file`` is on the same disk, and nothing has it open. It shows whether that disk can tell.
    """
    if not _is_lease_refused(Path(original.path)):
        return False
    return original.stamp.age(time.time()) < _MAX_WRITER_PAUSE or not _is_lease_refused(closed_file)


def _is_lease_refused(path: Path) -> bool:
    """Whether Linux refuses a read lease on a file, as it does while a program has the file open for writing.

    The answer is no on other systems, and where a lease is not allowed, which takes the file's owner or root.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            # The lease ends when the file is closed. If a writer opens the file before then, this process
            # gets a signal. The usual one, SIGIO, would end it, so ask for SIGURG, which is ignored.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


@contextmanager
def result_path_beside(original: Path) -> Iterator[Path]:
    """Make and lock the work folder for an original, and yield a name in it that no other run will use.

    After the block, remove the folder and its files. Raise NotShrunkError if another run holds the lock.
    """
    digest = hashlib.sha256(os.fsencode(original.name)).hexdigest()[:_WORK_FOLDER_HASH_DIGITS]
    with _locked_then_removed(original.with_name(_WORK_FOLDER_PREFIX + digest)) as folder:
        # Letters alone, since a recorder may take digits for the time of a segment.
        token = "".join(secrets.choice(string.ascii_lowercase) for _ in range(_RESULT_NAME_LETTERS))
        yield folder / f"{token}{original.suffix}"


def remove_abandoned_work(folder: Path) -> None:
    """Remove the work folders in this folder that no run has locked."""
    for work_folder in folder.glob(f"{_WORK_FOLDER_PREFIX}*"):
        if work_folder.is_dir() and not work_folder.is_symlink():
            with suppress(NotShrunkError, OSError), _locked_then_removed(work_folder):
                pass


@contextmanager
def _locked_then_removed(folder: Path) -> Iterator[Path]:
    """Make a work folder if need be, and hold its lock. After the block, remove the folder and its files."""
    try:
        with lock_folder(folder), translate_write_errors(folder.parent):
            try:
                yield folder
            finally:
                # The lock file is hidden, and ``lock_folder`` removes it.
                for path in folder.glob("[!.]*"):
                    path.unlink(missing_ok=True)
    except BusyError:
        raise NotShrunkError("Another run is shrinking it.") from None
    finally:
        with suppress(OSError):
            folder.rmdir()


def _copy_ownership(original: Path, result: Path) -> None:
    """Give a result its original's owner, mode and times, or raise NotShrunkError.

    Extended attributes are copied too, where the system allows it.
    """
    original_stat = original.stat()
    result_stat = result.stat()
    try:
        if (result_stat.st_uid, result_stat.st_gid) != (original_stat.st_uid, original_stat.st_gid):
            os.chown(result, original_stat.st_uid, original_stat.st_gid)
        shutil.copystat(original, result)
    except PermissionError:
        raise NotShrunkError(
            "Its owner, mode or times cannot be kept; run as the recorder's user, or as root."
        ) from None


def replace_original(entry: FileEntry, result: Path) -> None:
    """Put a finished result in its original's place, or raise NotShrunkError (conditions 8 to 10)."""
    original = Path(entry.path)
    # The result is opened before it gets the original's mode, which may not allow writing.
    with result.open("r+b") as file:
        _copy_ownership(original, result)
        sync_to_disk(file.fileno())
    # Flushing takes time, so these checks come just before the rename.
    if _may_have_a_writer(entry, closed_file=result):
        raise NotShrunkError("A program may still have it open for writing.")
    if stat_entry(entry.path, entry.name) != entry:
        raise NotShrunkError("It changed during this run.")
    # The folder is not flushed. If a power cut undoes the rename, the original is back, which loses nothing.
    result.replace(original)
