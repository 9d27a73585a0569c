"""Find what each of a recorder's files needs of the others, so that it is decoded as a part of its stream.

A *segment* is one file of a stream. Many recorders cut between keyframes, or write the codec's parameter sets
only once. A segment then decodes whole only after its *lead-in*: the packets before it from the last keyframe
on, or just the parameter sets. The *chain* is the run of earlier segments that those packets are in. It may
start with a *tail*, which is the end of a deleted segment that the archive has kept.

This module answers two questions:

* ``link_for``: what to decode before a recording, when it is stored or verified.
* ``dependents_by_path``: which originals must not be listed for deletion, as a recording may still need them.

``media/bitstream/continuity.py`` reads what a segment lacks, and ``predecessors.py`` finds which comes before
it. ``trial_decoding.py`` checks that by the pictures. ``kept_tails.py`` decides what to store for a segment
that is yet to come.
"""

import os
import re
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

from ...base.errors import LratError
from ...base.h26x.packets import PASSTHROUGH_CODECS
from ...base.walker import FileEntry, has_clip_suffix
from ...media.bitstream.continuity import LeadIn, StreamLink, StreamTail
from ..catalogue.catalogue import Catalogue
from ..discover import starts_blank
from .contiguity import abutting_before, clocks_are_contiguous, timestamps_are_contiguous
from .predecessors import possible_predecessors, predecessor, previous_across_gap
from .series import SeriesIndex, SeriesMember
from .trial_decoding import best_fitting, decodes_cleanly

# A lead-in is not followed back through more segments than this.
_MAX_CHAIN_SEGMENTS = 1000
# What recorders and uploaders add to a video's name while they write it.
_TEMPORARY_SUFFIX = re.compile(r"(\.(tmp|temp|part|partial|filepart)|_)$", re.IGNORECASE)
# A file with such a name is taken to be abandoned if it has not been written to for this many seconds.
_MAX_WRITING_PAUSE = 3600.0


class StreamDependencies:
    """Finds what each video of a tree needs of the other videos, and of the tails that the archive keeps.

    ``entries`` are the tree's recordings. ``other_files`` are its files that are no recordings, of which
    some may be videos under a temporary name. ``series`` tells which segment comes before which.
    """

    def __init__(
        self, entries: Iterable[FileEntry], catalogue: Catalogue, other_files: Iterable[FileEntry] = ()
    ) -> None:
        self._unfinished = _unfinished_videos(other_files)
        videos = [entry for entry in entries if has_clip_suffix(entry.name)]
        self.series = SeriesIndex([*videos, *self._unfinished], catalogue)
        # The results of ``link_for``, by path.
        self._links: dict[str, StreamLink] = {}
        # For each segment that has been passed, the nearest earlier file that has parameter sets.
        self._set_sources: dict[SeriesMember, SeriesMember | None] = {}

    # What to decode first

    def link_for(self, entry: FileEntry) -> StreamLink:
        """Return a link with what to decode before this recording, if it needs anything that is at hand."""
        if entry.path not in self._links:
            self._links[entry.path] = StreamLink(self._find_lead_in(SeriesMember.from_entry(entry)))
        return self._links[entry.path]

    def _find_lead_in(self, member: SeriesMember) -> LeadIn | None:
        """Return the segments back to the last keyframe, or failing that the parameter sets alone."""
        start = self.series.stream_start(member)
        if start is None or not start.needs_lead_in:
            return None

        chain = self._chain_before(member) if start.lacks_pictures else []
        lead_in = self._choose_lead_in(member, chain, start.codec) if chain else None
        if lead_in:
            return lead_in
        lead_in = self._lead_in_of(member, [], start.codec)
        return lead_in if lead_in.tail.sets else None

    def _choose_lead_in(self, member: SeriesMember, chain: list[SeriesMember], codec: str) -> LeadIn | None:
        """Return the lead-in that this chain gives, or one that fits better, or None if none fits.

        A recorder that restarts uses its names and timestamps again. If the clocks do not show that the chain
        is of the segment's own run, the pictures decide, and the archive's tails get a try too.
        """
        if all(clocks_are_contiguous(self.series, *join) for join in pairwise([*chain, member])):
            return self._decodable_lead_in(member, chain, codec)

        # Of lead-ins with the same packets, the first stays.
        by_packets: dict[StreamTail, LeadIn] = {}
        for candidate in (chain, *self._chains_from_other_tails(member, chain)):
            lead_in = self._decodable_lead_in(member, candidate, codec)
            if lead_in:
                with suppress(LratError):
                    by_packets.setdefault(lead_in.load(), lead_in)
        return best_fitting(list(by_packets.values()), self._paths_up_to_keyframe(member))

    def _paths_up_to_keyframe(self, member: SeriesMember) -> list[str]:
        """Return the paths of a segment and of its sure successors, up to the first that has a keyframe."""
        paths = [member.path]
        current = member
        while len(paths) < _MAX_CHAIN_SEGMENTS:
            end = self.series.stream_end(current)
            following = self.series.next_by_name(current)
            if not end or end.has_keyframe or not following or predecessor(self.series, following) != current:
                break
            if any(self._chains_from_other_tails(following, [current])):
                break
            paths.append(following.path)
            current = following
        return paths

    def _chains_from_other_tails(
        self, member: SeriesMember, chain: list[SeriesMember]
    ) -> Iterator[list[SeriesMember]]:
        """Yield each chain in which another stored tail takes the place of this one's start."""
        for count, (previous, following) in enumerate(pairwise([*chain, member]), 1):
            for other in dict.fromkeys(abutting_before(self.series, following)):
                if other.stored_segment and other != previous:
                    yield [other, *chain[count:]]

    def _decodable_lead_in(
        self, member: SeriesMember, chain: list[SeriesMember], codec: str
    ) -> LeadIn | None:
        """Return a chain's lead-in if it has a keyframe, and timestamps or a trial decoding confirm it.

        Only the decoders of H.264 and HEVC notice a wrong reference, so for others the clocks must agree too.
        """
        ends = [self.series.stream_end(other) for other in chain]
        has_keyframe = any(end and end.has_keyframe for end in ends)
        if not has_keyframe or not all(end and end.codec == codec for end in ends):
            return None

        lead_in = self._lead_in_of(member, chain, codec)
        joins = list(pairwise([*chain, member]))
        if all(timestamps_are_contiguous(self.series, *join) for join in joins):
            return lead_in
        is_plausible = codec in PASSTHROUGH_CODECS or all(
            clocks_are_contiguous(self.series, *join) for join in joins
        )
        return lead_in if is_plausible and decodes_cleanly(member.path, lead_in) else None

    def _lead_in_of(self, member: SeriesMember, chain: list[SeriesMember], codec: str) -> LeadIn:
        """Return a lead-in of the chain's files, after a stored tail or the parameter sets they need."""
        files = tuple(os.path.abspath(other.path) for other in chain if other.path)
        if chain and chain[0].stored_segment:
            stored = self.series.stored_tail(chain[0].stored_segment)
            if stored:
                return LeadIn(stored.tail, files)

        source = self._source_of_sets(member, chain)
        end = source and self.series.stream_end(source)
        parameter_sets = end.sets if end and end.codec == codec else ()
        return LeadIn(StreamTail(codec, parameter_sets), files)

    def _chain_before(self, member: SeriesMember, bridges_gaps: bool = False) -> list[SeriesMember]:
        """Return the unbroken run of segments before this one, from the last keyframe on, oldest first.

        With ``bridges_gaps``, it goes on past segments that are missing, as those may yet turn up.
        """
        chain: list[SeriesMember] = []
        current = member
        while len(chain) < _MAX_CHAIN_SEGMENTS:
            previous = predecessor(self.series, current)
            if previous is None and bridges_gaps:
                previous = previous_across_gap(self.series, current)
            if previous is None or previous == member or previous in chain:
                break
            chain.append(previous)
            end = self.series.stream_end(previous)
            if end and end.is_self_contained:
                break
            current = previous
        return chain[::-1]

    def _source_of_sets(self, member: SeriesMember, chain: list[SeriesMember]) -> SeriesMember | None:
        """Return the nearest earlier segment with parameter sets, if the first one decoded has none."""
        first = chain[0] if chain else member
        start = self.series.stream_start(first)
        if not start or not start.lacks_sets:
            return None
        if start.lacks_pictures and self._has_parameter_sets(first):
            return None  # They come with its keyframe.

        # Every segment on the way has the same source, so a long series is walked only once.
        passed: list[SeriesMember] = []
        current: SeriesMember | None = first
        while current and current not in self._set_sources and current not in passed[-_MAX_CHAIN_SEGMENTS:]:
            passed.append(current)
            current = next(self.series.earlier_by_name(current), None)
            if current and self._has_parameter_sets(current):
                self._set_sources |= dict.fromkeys(passed, current)
                return current

        # The walk met a segment whose source is known, or the start of the series.
        source = self._set_sources.get(current) if current else None
        self._set_sources |= dict.fromkeys(passed, source)
        return source or next(iter(self.series.tails_near(first)), None)

    def _has_parameter_sets(self, member: SeriesMember) -> bool:
        end = self.series.stream_end(member)
        return bool(end and end.sets)

    # Which originals must stay

    def dependents_by_path(
        self, unlisted: Iterable[FileEntry], recent: Collection[str] = ()
    ) -> dict[str, str]:
        """Map the path of each file that an unlisted one may need to the path of one that needs it.

        ``unlisted`` are the files that are not safe to delete, and ``recent`` has the paths of those that
        may still be written to. A video under a temporary name is never listed, so it counts too, unless it
        is abandoned and cannot be read.
        """
        now = time.time()
        being_written = {
            entry.path for entry in self._unfinished if entry.stamp.age(now) < _MAX_WRITING_PAUSE
        }
        being_written.update(recent)
        unfinished = [
            entry
            for entry in self._unfinished
            if entry.path in being_written or self.series.stream_start(SeriesMember.from_entry(entry))
        ]

        dependents: dict[str, str] = {}
        for entry in (*unlisted, *unfinished):
            is_being_written = entry.path in being_written
            if has_clip_suffix(entry.name) and (is_being_written or not starts_blank(entry.path)):
                for needed_path in self._needed_by(SeriesMember.from_entry(entry), is_being_written):
                    dependents[needed_path] = entry.path
        return dependents

    def _needed_by(self, member: SeriesMember, is_being_written: bool) -> list[str]:
        """Return the paths of the files that this recording may need. In doubt, it needs them."""
        start = self.series.stream_start(member)
        lacks_pictures = start.lacks_pictures if start else self._may_lack_pictures(member, is_being_written)
        chain = self._chain_before(member, bridges_gaps=True) if lacks_pictures else []
        predecessors = possible_predecessors(self.series, member) if lacks_pictures else []
        needed = [*chain, *predecessors, self._source_of_sets(member, chain)]
        return [other.path for other in needed if other and other.path]

    def _may_lack_pictures(self, unreadable: SeriesMember, is_being_written: bool) -> bool:
        """Whether a file whose packets cannot be seen may need the one before it, to judge by that one."""
        previous = predecessor(self.series, unreadable) or previous_across_gap(self.series, unreadable)
        start = previous and self.series.stream_start(previous)
        if not start or start.codec not in PASSTHROUGH_CODECS:
            return False
        return is_being_written or start.is_cuttable or start.needs_lead_in


def dependency_reason(dependent: str) -> str:
    """Return the reason for not listing an original that the recording at this path may need."""
    return f"{dependent} may need it in order to be decoded, and is not safe to delete yet."


def _unfinished_videos(files: Iterable[FileEntry]) -> list[FileEntry]:
    """Return the videos that have a temporary name, each under the name that it will get."""
    videos = []
    for entry in files:
        suffix = _TEMPORARY_SUFFIX.search(entry.name)
        if suffix:
            final_name = entry.name[: suffix.start()]
            if has_clip_suffix(final_name):
                videos.append(entry._replace(name=final_name))
    return videos
