"""Decide whether ``shrink --in-place`` may replace an original, and replace it so that nothing can be lost.

**An original is replaced only if all of these hold.** The first that fails gives the reason to leave it.

Checked by ``run.py``, for the whole tree:

1. It is older than ``--older-than``, and ``shrink`` did not write it.
2. It decodes by itself, and no other file needs it in order to decode, now or when that file arrives
   (``reasons_from_neighbours``, by the archive's rules in ``streams/``). For Frigate, all of its hour is old
   enough.

Checked by ``packaging_for``, before any work:

3. It is a plain file with one name: no symbolic link, and no other hard links.
4. Its container can be written, and its recorder can play H.264 beside the segments that are not replaced.
5. No playlist points into its bytes, and no program is seen to have it open for writing.

Checked by ``task.py``, on the finished result:

6. The result is clearly smaller, and reads back with every promise kept (``read_back.py``).
7. It lacks nothing of the original, except what the user accepted with ``--drop`` (``rules.may_be_deleted``).

Checked by ``replace_original``, last of all:

8. The result can be given the original's owner, mode and times.
9. The original has not changed, or been removed, since the run found it.

The result is made in a hidden *work folder* beside the original, and takes its place by one rename. So at any
moment the name has a whole video, old or new. The work folder is locked, which keeps two runs off one file.
One that a killed run leaves behind is removed by the next.
"""

import hashlib
import os
import re
import shutil
import signal
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...base.errors import BusyError
from ...base.files import lock_folder, rename_durably, sync_to_disk, translate_write_errors
from ...base.walker import FileEntry, stat_entry
from ...jobs.shrinking.video import NotShrunkError, Packaging
from ...media.read.container_facts import ContainerFacts
from ..streams.dependencies import StreamDependencies
from ..streams.kept_tails import ends_inside_a_gop
from ..streams.names import last_number, time_in
from ..streams.predecessors import predecessor, successor
from ..streams.series import SeriesIndex, SeriesMember

# A work folder's name is this, and a hash of the original's name. A recorder might take that name itself for
# one of its segments.
_WORK_FOLDER_PREFIX = ".lrat-shrink-"
# The muxer for each container that can be written, by the original's suffix and FFmpeg's name for its format.
_MUXERS = {
    (".mp4", "mov"): "mp4",
    (".m4v", "mov"): "mp4",
    (".mov", "mov"): "mov",
    (".mkv", "matroska"): "matroska",
    (".ts", "mpegts"): "mpegts",
}
# Recorders play consecutive segments of these codecs as one stream, which H.264 would break.
_JOINED_CODECS = {"hevc", "av1", "vp9"}
# The path of one of Frigate's segments: 2024-07-25/11/front_door/59.00.mp4.
_FRIGATE_PATH = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}/[0-9]{2}/[^/]+/[0-9]{2}\.[0-9]{2}\.mp4$")
# What a playlist of HLS or DASH has if it lists ranges of bytes.
_BYTE_RANGE = re.compile(rb"BYTERANGE|mediaRange|indexRange")
# A file is asked whether it is open for writing only if it was written within these seconds. A network disk
# may always answer yes.
_MAX_WRITER_PAUSE = 600.0
# The most bytes of a playlist that are searched for byte ranges.
_MAX_PLAYLIST_BYTES = 1 << 20


def is_frigate_segment(path: str) -> bool:
    """Whether a file lies where Frigate keeps its recordings."""
    return bool(_FRIGATE_PATH.search(Path(os.path.abspath(path)).as_posix()))


def reasons_from_neighbours(
    videos: list[FileEntry], recent_paths: Collection[str], streams: StreamDependencies
) -> dict[str, str]:
    """Return, by path, the reason to leave each of these videos that is tied to another (condition 2)."""
    reasons = {
        path: f"{dependent} may need it in order to be decoded."
        for path, dependent in streams.dependents_by_path(videos, recent_paths).items()
    }
    # Frigate plays an hour of one camera with one header, so it is replaced only once all of it may be.
    recent_folders = {os.path.dirname(path) for path in recent_paths if is_frigate_segment(path)}
    for video in videos:
        if os.path.dirname(video.path) in recent_folders:
            reasons.setdefault(video.path, "Some of its hour is too recent for --older-than.")

    series = streams.series
    for video in videos:
        member = series.member_at(video.path)
        start = member and series.stream_start(member)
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

    The archive keeps that last group where it is unsure. A replacement cannot, so a segment that stands
    alone, with a time or a counter in its name, must also be seen to end with a whole group.
    """
    start = series.stream_start(member)
    end = series.stream_end(member)
    is_named_as_a_segment = time_in(member.name) is not None or last_number(member.name) is not None
    if start and end and start.is_cuttable and is_named_as_a_segment and not predecessor(series, member):
        return end.last_gop_length != end.longest_gop_length
    return ends_inside_a_gop(member, series)


def packaging_for(path: Path, facts: ContainerFacts) -> Packaging:
    """Return how an original's replacement is packaged, or raise NotShrunkError (conditions 3 to 5)."""
    if path.is_symlink():
        raise NotShrunkError("It is a symbolic link, so replacing it would free nothing.")
    if path.stat().st_nlink > 1:
        raise NotShrunkError("It has other hard links, so replacing it would free nothing.")

    muxer = _MUXERS.get((path.suffix.lower(), facts.format))
    if muxer is None:
        raise NotShrunkError("Its container cannot be written; use -o, which writes an MP4.")
    may_be_joined = facts.codec in _JOINED_CODECS or facts.fragmented or muxer == "mpegts"
    if facts.codec != "h264" and muxer != "matroska" and may_be_joined:
        raise NotShrunkError(f"Its recorder may not play H.264 among segments of {facts.codec}; use -o.")
    if facts.video_position and not facts.fragmented:
        raise NotShrunkError("Its video is not its first track, and its recorder may rely on that; use -o.")

    if playlist := _playlist_of_byte_ranges(path):
        raise NotShrunkError(f"{playlist} lists byte ranges, which would go stale; use -o.")
    if time.time() - path.stat().st_mtime < _MAX_WRITER_PAUSE and _is_open_for_writing(path):
        raise NotShrunkError("A program may still have it open for writing.")
    return Packaging(muxer, facts, is_replacement=True)


def _playlist_of_byte_ranges(path: Path) -> Path | None:
    """Return a playlist that lists byte ranges: any in the file's folder, or one above that names it."""
    folder = Path(os.path.abspath(path)).parent
    for playlist in (*folder.glob("*.m3u8"), *folder.glob("*.mpd"), *folder.parent.glob("*.m3u8")):
        with suppress(OSError), playlist.open("rb") as file:
            text = file.read(_MAX_PLAYLIST_BYTES)
            if _BYTE_RANGE.search(text) and (playlist.parent == folder or os.fsencode(path.name) in text):
                return playlist
    return None


def _is_open_for_writing(path: Path) -> bool:
    """Whether Linux refuses a read lease on a file, as it does while that is open for writing."""
    if sys.platform != "linux":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            # The lease ends when the file is closed. Until then a writer would cause a signal, which by
            # default ends this process. This one is ignored.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


@contextmanager
def work_folder_beside(original: Path) -> Iterator[Path]:
    """Make and lock the work folder for an original, and remove it with all its files after the block.

    Raise NotShrunkError if another run has it.
    """
    digest = hashlib.sha256(os.fsencode(original.name)).hexdigest()[:16]
    with _cleared_and_locked(original.with_name(_WORK_FOLDER_PREFIX + digest)) as folder:
        yield folder


def remove_abandoned_work(folder: Path) -> None:
    """Remove the work folders in this folder that no run has locked."""
    for work_folder in folder.glob(f"{_WORK_FOLDER_PREFIX}*"):
        if work_folder.is_dir() and not work_folder.is_symlink():
            with suppress(NotShrunkError, OSError), _cleared_and_locked(work_folder):
                pass


@contextmanager
def _cleared_and_locked(folder: Path) -> Iterator[Path]:
    """Hold the lock of a work folder, which is made if need be. Then remove the folder with all its files."""
    try:
        with lock_folder(folder), translate_write_errors(folder.parent):
            try:
                yield folder
            finally:
                for path in folder.glob("[!.]*"):
                    path.unlink(missing_ok=True)
    except BusyError:
        raise NotShrunkError("Another run is shrinking it.") from None
    finally:
        with suppress(OSError):
            folder.rmdir()


def _copy_ownership(original: Path, result: Path) -> None:
    """Give a result its original's owner, mode, times and extended attributes, or raise NotShrunkError."""
    wanted = original.stat()
    present = result.stat()
    try:
        if (present.st_uid, present.st_gid) != (wanted.st_uid, wanted.st_gid):
            os.chown(result, wanted.st_uid, wanted.st_gid)
        shutil.copystat(original, result)
    except PermissionError:
        raise NotShrunkError(
            "Its owner, mode or times cannot be kept; run as the recorder's user, or as root."
        ) from None


def replace_original(entry: FileEntry, result: Path) -> None:
    """Put a finished result in its original's place, or raise NotShrunkError (conditions 8 and 9)."""
    original = Path(entry.path)
    with result.open("r+b") as file:  # It is opened first, as the original's mode may not allow writing.
        if stat_entry(entry.path, entry.name) == entry:
            _copy_ownership(original, result)
            sync_to_disk(file.fileno())
    if stat_entry(entry.path, entry.name) != entry:
        raise NotShrunkError("It changed during this run.")
    rename_durably(result, original)
