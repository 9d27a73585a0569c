"""Sort a recorder's segments into their streams, and read how each segment starts and ends.

The terms used here are:

* A *segment* is one file of a stream. The *tree* is the recorder's folder with all its subfolders.
* A *tail* is the last packets of a segment, which the archive keeps so that they can stand in for the segment
  once it is deleted.
* A *series* is the segments whose names differ only in their times and counters, such as door/seg7.ts and
  door/seg8.ts (``names.py``). A *member* of a series is either a recorder's file or a stored tail.
* A *label* is a word in a name, such as "motion", that does not name the camera. One camera has a series for
  each label.
* *Timestamps* are the times of the packets inside a file.

A ``SeriesIndex`` only reports facts. The other modules of this folder draw the conclusions from those facts.
"""

import functools
import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ...base.content_hash import hash_files
from ...base.errors import LratError, errors_naming_file
from ...base.walker import FileEntry, has_clip_suffix, natural_sort_key
from ...jobs.stream_tails import StoredTail, read_tail
from ...media.bitstream.continuity import StreamEnd, StreamStart, read_stream_end, read_stream_start
from ..catalogue.catalogue import Catalogue, StoredSegment
from .names import SeriesKey, series_of

# A neighbour is looked for among so many files before or after a segment, by name and by modification time.
_MAX_FILES_APART = 5000
# This many stored tails on each side of a segment, by modification time, count as near the segment.
_MAX_NEAR_TAILS = 3
# A segment's archived neighbours are looked for among so many names on each side, of whatever camera.
_MAX_STORED_NAMES_APART = 64


class SeriesMember(NamedTuple):
    """A segment of a series: either a recorder's file, or the tail that the archive keeps of one.

    Attributes:
        name: The file's path under the recorder's tree.
        modified: Its modification time, in seconds since 1970.
        path: Where the file is. Empty for a stored tail.
        stored_segment: For a stored tail, the part of a .lrat file that holds the tail. None for a file.
    """

    name: str
    modified: float
    path: str = ""
    stored_segment: StoredSegment | None = None

    @classmethod
    def from_entry(cls, entry: FileEntry) -> "SeriesMember":
        """Return the member for a recorder's file."""
        return cls(entry.name, entry.modified_seconds, entry.path)

    def has_content_of(self, stored: StoredSegment) -> bool:
        """Whether a stored segment was made from this member's bytes. This may read the whole file."""
        if self.stored_segment:
            return stored.segment.content.is_same(self.stored_segment.segment.content)
        with suppress(OSError):
            return stored.segment.content.is_same(hash_files(Path(self.path)))
        return False


class _SortedVideos(NamedTuple):
    """A tree's videos in some order. ``ranks`` maps each video's path to its index in ``members``."""

    members: list[SeriesMember]
    ranks: dict[str, int]

    @classmethod
    def sort(
        cls, entries: list[FileEntry], key: Callable[[SeriesMember], tuple[object, ...]]
    ) -> "_SortedVideos":
        members = sorted(map(SeriesMember.from_entry, entries), key=key)
        return cls(members, {member.path: rank for rank, member in enumerate(members)})

    def before(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the videos before ``member``, nearest first. For a stored tail, nothing is yielded."""
        rank = self.ranks.get(member.path, 0)
        return (self.members[earlier] for earlier in range(rank - 1, -1, -1)[:_MAX_FILES_APART])

    def after(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the videos after ``member``, nearest first. For a stored tail, nothing is yielded."""
        rank = self.ranks.get(member.path, len(self.members))
        return (self.members[later] for later in range(rank + 1, len(self.members))[:_MAX_FILES_APART])


class SeriesIndex:
    """All the series of one tree, with the tails in its archive. A file is opened only when asked about.

    ``stream_start``, ``stream_end`` and ``stored_tail`` are functions that cache their results. They return
    None for a file that cannot be read. The error is not reported here, but by the code that stores the file.

    Attributes:
        catalogue: The archive's catalogue.
        stream_start: Returns what a member's first packets show: the first timestamp, and whether the member
            lacks parameter sets or earlier pictures. A stored tail has no start, and gives None.
        stream_end: Returns what all of a member's packets show: the member's length, where its timestamps
            end, and the keyframes and parameter sets that the next segment can use.
        stored_tail: Returns the tail that the archive keeps with a stored segment.
        stored_near: Returns the archived segments of a member's series that are near it by name, whether or
            not their originals are still there.
    """

    def __init__(self, videos: list[FileEntry], catalogue: Catalogue) -> None:
        self._videos = videos
        self.catalogue = catalogue
        self.stream_start = functools.cache(self._read_start)
        self.stream_end = functools.cache(self._read_end)
        self.stored_tail = functools.lru_cache(16)(self._read_stored_tail)
        self.stored_near = functools.lru_cache(64)(self._find_stored_near)

    def member_at(self, path: str) -> SeriesMember | None:
        """Return the member for the video at this path, or None if the path is not one of the videos."""
        rank = self._by_name.ranks.get(path)
        return None if rank is None else self._by_name.members[rank]

    def is_newest(self, member: SeriesMember) -> bool:
        """Whether no file of the same series was written after ``member``."""
        return next(self.later_by_time(member), None) is None

    def earlier_by_name(self, member: SeriesMember, any_label: bool = False) -> Iterator[SeriesMember]:
        """Yield the files of the same series that come before ``member`` by name, nearest first.

        With ``any_label``, the files of the same camera's other series are yielded too.
        """
        return _of_series(member, self._by_name.before(member), any_label)

    def later_by_name(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the files of the same series that come after ``member`` by name, nearest first."""
        return _of_series(member, self._by_name.after(member))

    def later_by_time(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the files of the same series that were written after ``member``, nearest first."""
        return _of_series(member, self._by_time.after(member))

    def earlier_by_time(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the files of the same series that were written before ``member``, nearest first."""
        return _of_series(member, self._by_time.before(member))

    def has_keyframe(self, member: SeriesMember) -> bool:
        """Whether a member is readable, and has a keyframe near enough to its end to begin a tail.

        Near enough means within ``MAX_TAIL_BYTES``. The start of an intra refresh counts as a keyframe here.
        """
        end = self.stream_end(member)
        return end is not None and end.has_keyframe

    def end_time(self, member: SeriesMember) -> float | None:
        """Return the seconds at which a member's timestamps end, or None if it has none or cannot be read."""
        end = self.stream_end(member)
        return end.time if end else None

    def tails_near(self, member: SeriesMember) -> list[SeriesMember]:
        """Return the same camera's few stored tails that are nearest to ``member`` by modification time.

        The tails may be older or newer than ``member``. Tails with the same label come first, nearest first.
        """
        tails = self._tails_by_camera.get(series_of(member.name).camera, []) if self._tails_by_camera else []
        rank = bisect_left(tails, member.modified, key=lambda tail: tail.modified)
        near = tails[max(rank - _MAX_NEAR_TAILS, 0) : rank + _MAX_NEAR_TAILS]
        return sorted(
            near, key=lambda tail: (differ_in_label(tail, member), abs(tail.modified - member.modified))
        )

    @functools.cached_property
    def _by_name(self) -> _SortedVideos:
        """All the tree's videos, of whatever series, in the natural order of their names."""
        return _SortedVideos.sort(self._videos, name_order)

    @functools.cached_property
    def _by_time(self) -> _SortedVideos:
        """All the tree's videos in the order of their modification times. Ties go by name."""
        ranks = self._by_name.ranks
        return _SortedVideos.sort(self._videos, lambda member: (member.modified, ranks[member.path]))

    @functools.cached_property
    def modification_times(self) -> dict[SeriesKey, list[float]]:
        """The sorted modification times of each series' files."""
        times = defaultdict(list)
        for member in self._by_time.members:
            times[series_of(member.name)].append(member.modified)
        return times

    @functools.cached_property
    def _tails_by_camera(self) -> dict[str, list[SeriesMember]]:
        """Each camera's stored tails, oldest first."""
        tails: dict[str, list[SeriesMember]] = {}
        for stored in self.catalogue.segments_with_tails():
            member = SeriesMember(stored.segment.name, stored.segment.modified or 0.0, stored_segment=stored)
            tails.setdefault(series_of(member.name).camera, []).append(member)
        return {camera: sorted(members, key=lambda tail: tail.modified) for camera, members in tails.items()}

    def _find_stored_near(self, member: SeriesMember) -> list[StoredSegment]:
        nearby = self.catalogue.segments_near_name(member.name, _MAX_STORED_NAMES_APART)
        return [stored for stored in nearby if series_of(stored.segment.name) == series_of(member.name)]

    def _read_start(self, member: SeriesMember) -> StreamStart | None:
        with suppress(LratError), errors_naming_file(member.path):
            return read_stream_start(Path(member.path)) if _may_be_video(member) else None
        return None

    def _read_end(self, member: SeriesMember) -> StreamEnd | None:
        if member.stored_segment:
            stored = self.stored_tail(member.stored_segment)
            return stored.end if stored else None
        with suppress(LratError), errors_naming_file(member.path):
            return read_stream_end(Path(member.path)) if _may_be_video(member) else None
        return None

    def _read_stored_tail(self, stored: StoredSegment) -> StoredTail | None:
        with suppress(LratError):
            return read_tail(stored.file, stored.segment)
        return None


def _of_series(
    member: SeriesMember, others: Iterable[SeriesMember], any_label: bool = False
) -> Iterator[SeriesMember]:
    """Yield the ``others`` that are of the same series as ``member``, or with ``any_label``, its camera."""
    series = series_of(member.name)
    for other in others:
        other_series = series_of(other.name)
        if other_series == series or (any_label and other_series.camera == series.camera):
            yield other


def name_order(member: SeriesMember) -> tuple[list[str | int], str]:
    """Return the key that sorts members by name, with seg9 before seg10."""
    return natural_sort_key(PurePosixPath(member.name))


def differ_in_label(first: SeriesMember, second: SeriesMember) -> bool:
    """Whether the names of two members have different labels, such as "motion" and "clips"."""
    return series_of(first.name).label != series_of(second.name).label


def _may_be_video(member: SeriesMember) -> bool:
    return has_clip_suffix(member.name) and os.path.isfile(member.path)
