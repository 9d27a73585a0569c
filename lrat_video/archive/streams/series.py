"""Work out which segment of a recorder's stream comes before which.

A *segment* is one file of a stream, and a *series* is the files whose names differ only in their times and
counters. Its members are the recorder's files, and the *tails* (the last packets) that the archive keeps of
deleted ones. A segment's *predecessor* is the member that ends where it starts: by their timestamps, or
failing that by their names. A *run* lasts until the recorder restarts. A new run may use the old names and
timestamps again, so a predecessor must also be of the same run.

``dependencies.py`` uses this to find what to decode before a segment, and ``kept_tails.py`` to decide which
tails to keep.
"""

import functools
import os
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ...base.content_hash import hash_files
from ...base.errors import LratError, errors_naming_file
from ...base.times import as_if_utc
from ...base.walker import FileEntry, has_clip_suffix, natural_sort_key
from ...jobs.stream_tails import StoredTail, read_tail
from ...media.bitstream.continuity import StreamEnd, StreamStart, read_stream_end, read_stream_start
from ...recorders.path_parser import parse_path, time_from_name
from ...recorders.records import MAX_JITTER_SECONDS, timestamps_meet
from ...recorders.start_corrections import is_after_recorder_restart
from ..catalogue.catalogue import Catalogue, StoredSegment

# A predecessor is looked for among so many files before a segment, by name and by modification time.
_MAX_FILES_BACK = 5000
# So many files before it by name are tried, and so many stored tails, nearest in time first.
_MAX_TRIED = 3
# A segment with timestamps lasts at most this many times as long as its packets say.
_MAX_STRETCH = 1.25
# The same for one without timestamps, whose frame rate is a guess.
_MAX_GUESSED_STRETCH = 6.0
# Two files whose names are more seconds apart than this are not taken for one stream with a gap in it.
_MAX_GAP_SECONDS = 600.0
# So many segments in a row may have been uploaded late. A longer row is taken for a new run.
_MAX_LATE_SEGMENTS = 20
# A recorder that gives each segment timestamps of its own starts them within these seconds of zero, or of
# where it started those of the last.
_MAX_FRESH_START = 2.0
# Seconds by which the clocks may have been changed between two segments.
_CLOCK_CHANGES = 0, -3600, 3600
# The last run of digits in a name, which may be a counter.
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")


class SeriesMember(NamedTuple):
    """A segment of a series: either a recorder's file, or the tail that the archive keeps of one.

    Attributes:
        name: The file's path under the recorder's tree.
        modified: Its modification time, in seconds since 1970.
        path: Where the file is. Empty for a stored tail.
        stored_segment: For a stored tail, the part of a .lrat file that has it.
    """

    name: str
    modified: float
    path: str = ""
    stored_segment: StoredSegment | None = None

    @classmethod
    def from_entry(cls, entry: FileEntry) -> "SeriesMember":
        """Return the member for a recorder's file."""
        return cls(entry.name, entry.modified_seconds, entry.path)


class _SeriesKey(NamedTuple):
    """What the names of one series share.

    Attributes:
        camera: The name without its times and counters, and without the label.
        label: Its common words, such as "motion" or "clips".
    """

    camera: str
    label: str


class _SortedVideos(NamedTuple):
    """A tree's videos in some order. ``ranks`` has each one's index in ``members``, by its path."""

    members: list[SeriesMember]
    ranks: dict[str, int]

    @classmethod
    def sort(
        cls, entries: list[FileEntry], key: Callable[[SeriesMember], tuple[object, ...]]
    ) -> "_SortedVideos":
        members = sorted(map(SeriesMember.from_entry, entries), key=key)
        return cls(members, {member.path: rank for rank, member in enumerate(members)})


class SeriesIndex:
    """All the series of one tree and its archive. No file is opened until it is asked about.

    The three attributes are functions that cache their results. They return None for a file that cannot be
    read, and whoever stores that file reports why.

    Attributes:
        stream_start: Returns what a member's first packets show: its first timestamp, and what it lacks.
        stream_end: Returns what its last packets show: where it ends, and what it offers its successor.
        stored_tail: Returns the tail that the archive keeps with a stored segment.
    """

    def __init__(self, videos: list[FileEntry], catalogue: Catalogue) -> None:
        self._videos = videos
        self._catalogue = catalogue
        self.stream_start = functools.cache(self._read_start)
        self.stream_end = functools.cache(self._read_end)
        self.stored_tail = functools.lru_cache(16)(self._read_stored_tail)

    def member_at(self, path: str) -> SeriesMember | None:
        """Return the video with this path, or None if there is none, as for a picture."""
        rank = self._by_name.ranks.get(path)
        return None if rank is None else self._by_name.members[rank]

    def predecessor(self, member: SeriesMember) -> SeriesMember | None:
        """Return the segment that ends where this one starts, or None if there is none or several."""
        possible = self.possible_predecessors(member)
        return possible[0] if len(possible) == 1 else None

    def possible_predecessors(self, member: SeriesMember) -> list[SeriesMember]:
        """Return the segments that end where this one starts, with no restart between, likeliest first.

        There are several only if streams that were recorded side by side cannot be told apart.
        """
        best = next((other for other in self._abutting(member) if self._is_one_run(other, member)), None)
        if best is None:
            return []
        candidates = self._candidates_before(member)
        return [best, *(other for other in candidates if self._fits_equally(other, best, member))]

    def previous_across_gap(self, member: SeriesMember) -> SeriesMember | None:
        """Return the file of its series before this one, even if segments are missing between the two.

        Returns None if there is none, or if the times in their names do not put it shortly before.
        """
        previous = next(chain(self.earlier_by_name(member), _earlier_in(self._by_time, member)), None)
        previous_time = previous and _time_in(previous.name)
        time = _time_in(member.name)
        if not previous_time or not time:
            return previous
        is_shortly_before = any(
            0 <= step <= _MAX_GAP_SECONDS for step in _possible_steps(previous_time, time)
        )
        return previous if is_shortly_before else None

    def is_newest(self, member: SeriesMember) -> bool:
        """Whether no file of its series was written after it."""
        rank = self._by_time.ranks.get(member.path, 0)
        later = self._by_time.members[rank + 1 : rank + 1 + _MAX_FILES_BACK]
        return all(_series_of(other.name) != _series_of(member.name) for other in later)

    def earlier_by_name(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the files of its series whose names sort before its own, nearest first."""
        return _earlier_in(self._by_name, member)

    def tails_near(self, member: SeriesMember) -> list[SeriesMember]:
        """Return the few stored tails of its camera that are nearest in time, its own series' first."""
        tails = self._tails_by_camera.get(_series_of(member.name).camera, []) if self._tails_by_camera else []
        rank = bisect_left(tails, member.modified, key=lambda tail: tail.modified)
        near = tails[max(rank - _MAX_TRIED, 0) : rank + _MAX_TRIED]
        return sorted(
            near, key=lambda tail: (_differ_in_label(tail, member), abs(tail.modified - member.modified))
        )

    def timestamps_are_contiguous(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether both have timestamps, and the second's start where the first's end."""
        start = self.stream_start(member)
        end = self.stream_end(previous)
        if not start or not end or start.time is None or end.time is None:
            return False
        return timestamps_meet(end.time, start.time)

    def clocks_are_contiguous(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether the times in their names, or else their modification times, leave no gap between them."""
        if _time_in(member.name) is not None:
            return self._names_are_contiguous(previous, member)
        # A file is last modified when it ends, so the two times should differ by the second one's length.
        end = self.stream_end(member)
        return end is not None and abs(member.modified - previous.modified - end.seconds) <= end.seconds / 2

    def _abutting(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield the segments that end where this one starts, by the best evidence first."""
        candidates = self._candidates_before(member)
        yield from (other for other in candidates if self.timestamps_are_contiguous(other, member))
        if _time_in(member.name) is None:  # A counter alone cannot overrule the timestamps.
            candidates = [other for other in candidates if not self._timestamps_contradict(other, member)]
        yield from (other for other in candidates if self._names_are_contiguous(other, member))
        yield from (other for other in candidates if self._counter_wraps(other, member))

    def _timestamps_contradict(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether a segment's timestamps neither go on from about where another's end, nor start afresh."""
        start = self.stream_start(member)
        end = self.stream_end(previous)
        if not start or not end or start.time is None or end.time is None:
            return False
        goes_on = abs(start.time - end.time) <= end.seconds / 2
        previous_start = end.time - end.seconds
        starts_afresh = start.time <= _MAX_FRESH_START or abs(start.time - previous_start) <= _MAX_FRESH_START
        return not goes_on and not starts_afresh

    def _candidates_before(self, member: SeriesMember) -> list[SeriesMember]:
        """Return the files just before it by name and by time, and the nearest tails, nearest by name first.

        Those of its camera with another label come last, as a recorder may relabel a stream on the way.
        """
        candidates = [
            *islice(self.earlier_by_name(member), _MAX_TRIED),
            *islice(_earlier_in(self._by_time, member), 1),
            *islice(_earlier_in(self._by_name, member, any_label=True), 1),
            *(tail for tail in self.tails_near(member) if tail.name != member.name),
        ]
        time = _time_in(member.name) or 0.0

        def remoteness(other: SeriesMember) -> tuple[bool, float]:
            return _differ_in_label(other, member), abs(time - (_time_in(other.name) or 0.0))

        return sorted(dict.fromkeys(candidates), key=remoteness)

    def _fits_equally(self, other: SeriesMember, best: SeriesMember, member: SeriesMember) -> bool:
        """Whether another segment was written beside the best predecessor, and fits before ``member`` too."""
        end = self.stream_end(best)
        return (
            end is not None
            and other.name != best.name
            and not _differ_in_label(other, best)
            and abs(other.modified - best.modified) < end.seconds / 2
            and self.timestamps_are_contiguous(other, member)
            # The timestamps of a very short segment end about where those of the one before it do.
            and not self.timestamps_are_contiguous(other, best)
        )

    def _counter_wraps(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether a member's counter has started again, and the clocks leave no gap after ``previous``."""
        return _last_number(member.name) in (0, 1) and self.clocks_are_contiguous(previous, member)

    def _names_are_contiguous(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether the times in their names, or else their counters, leave no room for a segment between."""
        end = self.stream_end(previous)
        if end is None:
            return False
        max_seconds = end.seconds * (_MAX_GUESSED_STRETCH if end.time is None else _MAX_STRETCH)
        previous_time = _time_in(previous.name)
        time = _time_in(member.name)
        if previous_time is not None and time is not None and time != previous_time:
            max_step = max_seconds + MAX_JITTER_SECONDS
            return any(0 < step <= max_step for step in _possible_steps(previous_time, time))
        previous_number = _last_number(previous.name)
        return previous_number is not None and _last_number(member.name) == previous_number + 1

    def _is_one_run(self, previous: SeriesMember, member: SeriesMember) -> bool:
        """Whether the recorder wrote two segments that seem to meet without starting again in between.

        A new run has the old names and timestamps. So ``previous`` may be of a later run than ``member``, or
        it may be left from an earlier one, where the segment before ``member`` is missing.
        """
        has_timed_name = _time_in(member.name) is not None
        if not has_timed_name and self._is_of_a_later_run(previous, member):
            return False

        # If the file written just before ``member`` is further back in the stream, a new run may have begun.
        latest = self._written_last_before(member)
        if latest is None:
            return True
        if has_timed_name:
            names_leave_a_gap = not self._names_are_contiguous(previous, member)
            has_gone_back = names_leave_a_gap and self._ends_sooner(latest, previous)
        else:
            has_gone_back = _name_order(latest) <= _name_order(previous)
        return not (has_gone_back and self._is_of_a_later_run(latest, previous))

    def _written_last_before(self, member: SeriesMember) -> SeriesMember | None:
        """Return the other file or stored tail of its series that was written last before this one."""
        earlier = list(islice(_earlier_in(self._by_time, member), 1))
        for tail in self.tails_near(member):
            if (
                tail.modified < member.modified
                and tail.name != member.name
                and not _differ_in_label(tail, member)
            ):
                earlier.append(tail)
        return max(earlier, key=lambda other: other.modified, default=None)

    def _ends_sooner(self, first: SeriesMember, second: SeriesMember) -> bool:
        """Whether both have timestamps, and those of the first end before those of the second."""
        first_end = self.stream_end(first)
        second_end = self.stream_end(second)
        if not first_end or not second_end or first_end.time is None or second_end.time is None:
            return False
        return first_end.time < second_end.time

    def _is_of_a_later_run(self, newer: SeriesMember, older: SeriesMember) -> bool:
        """Whether the recorder started again between two segments. ``older`` is further on in the stream.

        Otherwise ``newer`` was only copied or uploaded late.
        """
        if newer.modified <= older.modified + MAX_JITTER_SECONDS:
            return False
        end = self.stream_end(newer)
        if not end:
            return False
        return self._took_a_name_from(newer, older) or is_after_recorder_restart(
            newer.modified,
            end.seconds,
            self._modified_before(newer, older),
            older.modified,
            self._modification_times[_series_of(older.name)],
        )

    def _took_a_name_from(self, newer: SeriesMember, older: SeriesMember) -> bool:
        """Whether the archive shows that the run of ``older`` had another segment with the name of ``newer``.

        That is so if one was written before ``older``, and nearer to it in time than ``newer`` was.
        """
        max_age = newer.modified - older.modified
        namesakes = [
            stored
            for stored in self._catalogue.segments_with_name(newer.name)
            if -MAX_JITTER_SECONDS <= older.modified - (stored.segment.modified or 0.0) < max_age
        ]
        return bool(namesakes) and not any(self._has_content_of(newer, stored) for stored in namesakes)

    def _has_content_of(self, member: SeriesMember, stored: StoredSegment) -> bool:
        """Whether a stored segment was made of this member's bytes."""
        if member.stored_segment:
            return stored.segment.content.is_same(member.stored_segment.segment.content)
        with suppress(OSError):
            return stored.segment.content.is_same(hash_files(Path(member.path)))
        return False

    def _modified_before(self, newer: SeriesMember, older: SeriesMember) -> float | None:
        """Follow the stream back from ``newer`` to a segment no newer than ``older``, and return its time.

        Returns None if there is none, or if that leads round a ring of names to ``older`` itself.
        """
        passed = {older, newer}
        current = newer
        for _ in range(_MAX_LATE_SEGMENTS):
            earlier = next(self._abutting(current), None)
            if earlier is None or earlier in passed:
                break
            if earlier.modified <= older.modified:
                return earlier.modified
            passed.add(earlier)
            current = earlier
        return None

    @functools.cached_property
    def _by_name(self) -> _SortedVideos:
        """All the tree's videos, of whatever series, in the natural order of their names."""
        return _SortedVideos.sort(self._videos, _name_order)

    @functools.cached_property
    def _by_time(self) -> _SortedVideos:
        """The same in the order of their modification times. Ties go by name."""
        ranks = self._by_name.ranks
        return _SortedVideos.sort(self._videos, lambda member: (member.modified, ranks[member.path]))

    @functools.cached_property
    def _modification_times(self) -> dict[_SeriesKey, list[float]]:
        """The sorted modification times of each series' files."""
        times = defaultdict(list)
        for member in self._by_time.members:
            times[_series_of(member.name)].append(member.modified)
        return times

    @functools.cached_property
    def _tails_by_camera(self) -> dict[str, list[SeriesMember]]:
        """Each camera's stored tails, oldest first."""
        tails: dict[str, list[SeriesMember]] = {}
        for stored in self._catalogue.segments_with_tails():
            member = SeriesMember(stored.segment.name, stored.segment.modified or 0.0, stored_segment=stored)
            tails.setdefault(_series_of(member.name).camera, []).append(member)
        return {camera: sorted(members, key=lambda tail: tail.modified) for camera, members in tails.items()}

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


def _earlier_in(
    order: _SortedVideos, member: SeriesMember, any_label: bool = False
) -> Iterator[SeriesMember]:
    """Yield the files of a member's series that come before it, nearest first.

    With ``any_label``, the other series of its camera count too.
    """
    rank = order.ranks.get(member.path, 0)
    series = _series_of(member.name)
    for earlier in range(rank - 1, max(rank - _MAX_FILES_BACK, 0) - 1, -1):
        other = _series_of(order.members[earlier].name)
        if other == series or (any_label and other.camera == series.camera):
            yield order.members[earlier]


def _possible_steps(earlier: float, later: float) -> list[float]:
    """Return the seconds that may have passed between two times in names, as the clocks may have changed."""
    return [later - earlier + change for change in _CLOCK_CHANGES]


def _name_order(member: SeriesMember) -> tuple[list[str | int], str]:
    return natural_sort_key(PurePosixPath(member.name))


def _differ_in_label(first: SeriesMember, second: SeriesMember) -> bool:
    return _series_of(first.name).label != _series_of(second.name).label


def _may_be_video(member: SeriesMember) -> bool:
    return has_clip_suffix(member.name) and os.path.isfile(member.path)


@functools.lru_cache(2 * _MAX_FILES_BACK)
def _series_of(name: str) -> _SeriesKey:
    """Return what is equal for the segments of one stream: their name without times and counters.

    Where a name has no time, its last number is taken for a counter.
    """
    parsed = parse_path(name)
    counters = parsed.likely_counter_slots
    has_a_time = parsed.path_time is not None and parsed.path_time.has_time_of_day
    if parsed.slots and not has_a_time:
        counters.append(len(parsed.slots) - 1)
    suffix = os.path.splitext(name)[1].lower()
    return _SeriesKey(
        camera=f"{parsed.camera(counters, with_title=True)} {suffix}", label=parsed.ignored_words
    )


def _time_in(name: str) -> float | None:
    """Return the time in a name, in seconds since 1970 by its own clock, or None if it has no time of day."""
    path_time = time_from_name(name)
    if not path_time or not path_time.has_time_of_day:
        return None
    likeliest = next(iter(path_time.wall_times.values()))
    return as_if_utc(likeliest)


def is_first_hls_name(name: str) -> bool:
    """Whether a name is like stream0.ts, which HLS recorders give their first segment."""
    return name.lower().endswith(".ts") and _time_in(name) is None and _last_number(name) == 0


def _last_number(name: str) -> int | None:
    match = _LAST_NUMBER.search(os.path.splitext(name)[0])
    return int(match[0]) if match else None
