"""Which of a recorder's files continue which, so that each is decoded as a part of its stream.

``media/continuity.py`` explains what a segment may need of those before it. This module finds those
segments, among the recorder's files and among the tails that the archive keeps. It answers two questions:
what to decode before a recording, and which originals must stay because a recording may still need them.
"""

import functools
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.camera import CODECS
from ..base.errors import LratError, naming
from ..base.losses import Loss
from ..base.trees import CLIP_SUFFIXES, Entry
from ..base.zones import as_if_utc
from ..jobs.tails import StoredTail, read_tail
from ..media.continuity import KeptTail, LeadIn, Link, StreamEnd, StreamStart, Tail, read_end, read_start
from ..media.images import natural_order
from ..media.playlists import is_continued_in_playlist
from ..media.video import VideoReader
from ..recorders.names import read_name, stamp_of
from ..recorders.records import JITTER, timestamps_meet
from .catalogue import Catalogue, Holding

# A segment's predecessor is looked for among so many files before it, by name and by modification time.
_MAX_FILES_BACK = 5000
# A lead-in is not followed back through more segments than this.
_MAX_CHAIN = 1000
# A segment lasts at most this many times as long as its packets say, if it has timestamps and if it has none.
_MAX_STRETCH = 1.25
_MAX_GUESSED_STRETCH = 6.0
# Files whose names are further apart than these seconds are not taken to lack only some segments between.
_MAX_HOLE = 600.0
# So many frames are decoded to try a lead-in that only the names speak for.
_TRIAL_FRAMES = 3
_BLANK_BYTES = 1 << 20
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")


class _Member(NamedTuple):
    """A segment of a series: a recorder's file with its ``path``, or a stored tail with its ``holding``."""

    name: str
    modified: float
    path: str = ""
    holding: Holding | None = None


class Streams:
    """The videos of one tree, and the tails in its archive. No file is opened until it is asked about."""

    def __init__(self, entries: Iterable[Entry], catalogue: Catalogue) -> None:
        self._entries = [entry for entry in entries if _is_video(entry.name)]
        self._catalogue = catalogue
        self._start = functools.cache(self._read_start)
        self._end = functools.cache(self._read_end)
        self._stored_tail = functools.lru_cache(16)(self._read_stored_tail)
        self._lead_ins: dict[str, LeadIn | None] = {}
        self._set_sources: dict[_Member, _Member | None] = {}

    def lead_in(self, entry: Entry) -> LeadIn | None:
        """Return what is to be decoded before this recording, if it needs anything and that is at hand."""
        if entry.path not in self._lead_ins:
            self._lead_ins[entry.path] = self._find_lead_in(_member_of(entry))
        return self._lead_ins[entry.path]

    def needers(self, unlisted: Iterable[Entry], recent: Collection[str] = ()) -> dict[str, str]:
        """Return the path of each file that one of these may need, with the path of one that needs it.

        ``recent`` has the paths of those that may still be written to.
        """
        needers: dict[str, str] = {}
        for entry in unlisted:
            is_being_written = entry.path in recent
            if _is_video(entry.name) and (is_being_written or not _is_blank(entry.path)):
                needers |= dict.fromkeys(self._needed_by(_member_of(entry), is_being_written), entry.path)
        return needers

    def _needed_by(self, member: _Member, is_being_written: bool) -> list[str]:
        """Return the paths of the files that this recording may need. In doubt, it needs them."""
        start = self._start(member)
        if start is None:
            chain = self._chain_before_unreadable(member, is_being_written)
        else:
            chain = self._chain_before(member, bridges_holes=True) if start.lacks_pictures else []
        needed = [*chain, self._source_of_sets(member, chain)]
        return [other.path for other in needed if other and other.path]

    def tail_to_keep(self, group: list[Entry], continued: set[str]) -> KeptTail:
        """Return what to store of the tail of a group of segments that go into one file.

        ``continued`` has the absolute paths of the files that this run decodes a successor of.
        """
        starts = [start for entry in group if (start := self._start(_member_of(entry)))]
        links = [Link(self.lead_in(entry)) for entry in group]
        last = _member_of(group[-1])
        last_start = self._start(last)
        if not last_start or last_start.codec not in CODECS:
            return KeptTail.NOTHING
        # A stream's first segment shows nothing of how the next will be cut.
        is_first = len(group) == 1 and not any(self._candidates_before(last))
        is_cut_anywhere = any(link.has_pictures for link in links)
        may_be_cut_anywhere = (
            is_first and last_start.is_cuttable and is_continued_in_playlist(Path(last.path))
        )
        if (is_cut_anywhere or may_be_cut_anywhere) and os.path.abspath(last.path) not in continued:
            return KeptTail.PICTURES
        if last_start.is_raw or any(start.lacks_sets for start in starts):
            return KeptTail.PARAMETER_SETS
        return KeptTail.NOTHING

    # What to decode first

    def _find_lead_in(self, member: _Member) -> LeadIn | None:
        start = self._start(member)
        if start is None or start.codec not in CODECS or not start.needs_lead_in:
            return None
        chain = self._chain_before(member) if start.lacks_pictures else []
        ends = [self._end(other) for other in chain]
        if any(end and end.has_keyframe for end in ends) and all(
            end and end.codec == start.codec for end in ends
        ):
            lead_in = self._lead_in_of(member, chain, start.codec)
            if self._timestamps_run_on(chain[-1], member) or _decodes_cleanly(member.path, lead_in):
                return lead_in
        lead_in = self._lead_in_of(member, [], start.codec)
        return lead_in if lead_in.tail.sets else None

    def _lead_in_of(self, member: _Member, chain: list[_Member], codec: str) -> LeadIn:
        files = tuple(os.path.abspath(other.path) for other in chain if other.path)
        if chain and chain[0].holding and (stored := self._stored_tail(chain[0].holding)):
            return LeadIn(stored.tail, files)
        source = self._source_of_sets(member, chain)
        end = source and self._end(source)
        return LeadIn(Tail(codec, end.sets if end and end.codec == codec else ()), files)

    def _chain_before(self, member: _Member, bridges_holes: bool = False) -> list[_Member]:
        """Return the unbroken run of segments before this one, from the last keyframe on, oldest first.

        With ``bridges_holes``, it goes on past segments that are missing, as those may yet turn up.
        """
        chain: list[_Member] = []
        current = member
        while len(chain) < _MAX_CHAIN:
            previous = self._predecessor(current) or (self._before_a_hole(current) if bridges_holes else None)
            if previous is None or previous == member or previous in chain:
                break
            chain.append(previous)
            end = self._end(previous)
            if end and end.is_self_contained:
                break
            current = previous
        return chain[::-1]

    def _chain_before_unreadable(self, member: _Member, is_being_written: bool) -> list[_Member]:
        """For a file whose packets cannot be seen: what it needs if it goes on from its predecessor."""
        previous = self._predecessor(member) or self._before_a_hole(member)
        start = previous and self._start(previous)
        if not previous or not start or start.codec not in CODECS:
            return []
        if not (is_being_written or start.is_cuttable or start.needs_lead_in):
            return []
        return self._chain_before(member, bridges_holes=True)

    def _source_of_sets(self, member: _Member, chain: list[_Member]) -> _Member | None:
        """Return the nearest earlier segment with parameter sets, if the first one decoded has none."""
        first = chain[0] if chain else member
        start = self._start(first)
        if not start or not start.lacks_sets:
            return None
        if start.lacks_pictures and (end := self._end(first)) and end.sets:  # They come with its keyframe.
            return None

        # Every segment on the way has the same source, so a long series is walked only once.
        passed: list[_Member] = []
        current: _Member | None = first
        while current and current not in self._set_sources and current not in passed[-_MAX_CHAIN:]:
            passed.append(current)
            current = next(self._earlier_by_name(current), None)
            if current and (end := self._end(current)) and end.sets:
                self._set_sources |= dict.fromkeys(passed, current)
                return current
        source = self._set_sources.get(current) if current else None
        self._set_sources |= dict.fromkeys(passed, source)
        return source or next(iter(self._tails_near(first)), None)

    # Which segment comes before which

    def _predecessor(self, member: _Member) -> _Member | None:
        """Return the segment that ends where this one starts."""
        candidates = list(self._candidates_before(member))
        for runs_on in (self._timestamps_run_on, self._names_run_on):
            if previous := next((other for other in candidates if runs_on(other, member)), None):
                return previous
        return None

    def _before_a_hole(self, member: _Member) -> _Member | None:
        """Return the file of its series before this one, unless the names show it to be long before."""
        previous = next(self._earlier_by_name(member), None)
        previous_time = previous and _time_in(previous.name)
        time = _time_in(member.name)
        return None if previous_time and time and time - previous_time > _MAX_HOLE else previous

    def _candidates_before(self, member: _Member) -> Iterator[_Member]:
        """Yield the file of its series before it by name, that before it by time, and the nearest tails."""
        yield from islice(self._earlier_by_name(member), 1)
        yield from islice(_earlier_in(self._by_time, member), 1)
        yield from [tail for tail in self._tails_near(member) if tail.name != member.name][:3]

    def _earlier_by_name(self, member: _Member) -> Iterator[_Member]:
        return _earlier_in(self._by_name, member)

    def _tails_near(self, member: _Member) -> list[_Member]:
        """Return the stored tails of its series, nearest in time first."""
        tails = self._tails_by_series.get(_series_of(member.name), []) if self._tails_by_series else []
        return sorted(tails, key=lambda tail: abs(tail.modified - member.modified))

    def _timestamps_run_on(self, previous: _Member, member: _Member) -> bool:
        start = self._start(member)
        end = self._end(previous)
        if not start or not end or start.time is None or end.time is None:
            return False
        return timestamps_meet(end.time, start.time)

    def _names_run_on(self, previous: _Member, member: _Member) -> bool:
        """Whether the times in their names, or else their counters, leave no room for a segment between."""
        end = self._end(previous)
        if end is None:
            return False
        longest = end.seconds * (_MAX_GUESSED_STRETCH if end.time is None else _MAX_STRETCH)
        previous_time = _time_in(previous.name)
        time = _time_in(member.name)
        if previous_time is not None and time is not None and time != previous_time:
            # The clocks may have changed by an hour in between.
            return any(0 < time - previous_time + change <= longest + JITTER for change in (0, -3600, 3600))
        previous_number = _last_number(previous.name)
        return previous_number is not None and _last_number(member.name) == previous_number + 1

    @functools.cached_property
    def _by_name(self) -> "_Order":
        return _Order.of(self._entries, lambda member: natural_order(PurePosixPath(member.name)))

    @functools.cached_property
    def _by_time(self) -> "_Order":
        ranks = self._by_name.ranks
        return _Order.of(self._entries, lambda member: (member.modified, ranks[member.path]))

    @functools.cached_property
    def _tails_by_series(self) -> dict[str, list[_Member]]:
        tails: dict[str, list[_Member]] = {}
        for holding in self._catalogue.with_tails():
            member = _Member(holding.segment.name, holding.segment.modified or 0.0, holding=holding)
            tails.setdefault(_series_of(member.name), []).append(member)
        return tails

    # Reading. A file that cannot be read shows nothing, and whoever stores it reports why.

    def _read_start(self, member: _Member) -> StreamStart | None:
        with suppress(LratError), naming(member.path):
            return read_start(Path(member.path)) if _may_be_video(member) else None
        return None

    def _read_end(self, member: _Member) -> StreamEnd | None:
        if member.holding:
            stored = self._stored_tail(member.holding)
            return stored.end if stored else None
        with suppress(LratError), naming(member.path):
            return read_end(Path(member.path)) if _may_be_video(member) else None
        return None

    def _read_stored_tail(self, holding: Holding) -> StoredTail | None:
        with suppress(LratError):
            return read_tail(holding.file, holding.segment)
        return None


class _Order(NamedTuple):
    """A tree's videos in some order, and the place of each path in it."""

    members: list[_Member]
    ranks: dict[str, int]

    @classmethod
    def of(cls, entries: list[Entry], key: Callable[[_Member], tuple[object, ...]]) -> "_Order":
        members = sorted(map(_member_of, entries), key=key)
        return cls(members, {member.path: rank for rank, member in enumerate(members)})


def _earlier_in(order: _Order, member: _Member) -> Iterator[_Member]:
    """Yield the files of a member's series that come before it, nearest first."""
    rank = order.ranks.get(member.path, 0)
    series = _series_of(member.name)
    for earlier in range(rank - 1, max(rank - _MAX_FILES_BACK, 0) - 1, -1):
        if _series_of(order.members[earlier].name) == series:
            yield order.members[earlier]


def why_needed(needer: str) -> str:
    """Return the reason for not listing an original that this recording may need."""
    return f"{needer} may need it in order to be decoded, and is not safe to delete yet."


def _is_video(name: str) -> bool:
    return name.rpartition(".")[2].lower() in CLIP_SUFFIXES


def _is_blank(path: str) -> bool:
    """Whether a file is empty, or starts with nothing but zeros, as one that was only preallocated does."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return not file.read(_BLANK_BYTES).strip(b"\0")
    return False


def _may_be_video(member: _Member) -> bool:
    return _is_video(member.name) and os.path.isfile(member.path)


def _member_of(entry: Entry) -> _Member:
    return _Member(entry.name, entry.seconds, entry.path)


@functools.lru_cache(2 * _MAX_FILES_BACK)
def _series_of(name: str) -> str:
    """Return a text that is equal for the segments of one stream: their name without times and counters.

    Where a name has no time, its last number is taken for a counter.
    """
    parsed = read_name(name)
    counters = parsed.counters
    has_a_time = parsed.stamp is not None and parsed.stamp.has_time_of_day
    if parsed.slots and not has_a_time:
        counters.append(len(parsed.slots) - 1)
    return f"{parsed.camera(counters, with_title=True)} {parsed.aside} {os.path.splitext(name)[1].lower()}"


def _time_in(name: str) -> float | None:
    """Return the time of day in a name, in seconds of its own clock."""
    stamp = stamp_of(name)
    return as_if_utc(next(iter(stamp.walls.values()))) if stamp and stamp.has_time_of_day else None


def _last_number(name: str) -> int | None:
    match = _LAST_NUMBER.search(os.path.splitext(name)[0])
    return int(match[0]) if match else None


def _decodes_cleanly(path: str, lead_in: LeadIn) -> bool:
    """Whether a recording's first frames decode after this lead-in with no sign of damage."""
    losses: list[Loss | None] = []
    with suppress(LratError), naming(path):
        reader = VideoReader(Path(path), link=Link(lead_in))
        frames = list(islice(reader.read(0, lambda text, loss: losses.append(loss)), _TRIAL_FRAMES))
        return bool(frames) and not reader.marred_frames and Loss.DAMAGE not in losses
    return False
