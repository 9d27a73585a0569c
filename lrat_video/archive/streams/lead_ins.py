"""Find what must be decoded before a segment of a recorder's stream: its *lead-in*.

A *segment* is one file of a stream. If it was cut between keyframes, its lead-in is the packets before it
from the last keyframe on. If the recorder writes the codec's parameter sets only once, it is those. The
*chain* is the earlier segments that the packets are in, and a *join* is two neighbours in it. It may
start with a *tail*, which is the end of a deleted segment that the archive has kept.

``predecessors.py`` gives the chain. But a recorder that restarts begins a new *run*, which uses the names and
timestamps of the last, so the chain may be of another run. Where several chains fit, or one is in doubt
(``doubts.py``), the pictures decide (``trial_decoding.py``). ``dependencies.py`` is the only caller.
"""

import os
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from ...base.h26x.packets import PASSTHROUGH_CODECS
from ...media.bitstream.continuity import LeadIn, StreamTail
from .contiguity import abutting_before, clocks_are_contiguous, rivals_before, timestamps_are_contiguous
from .doubts import is_join_in_doubt
from .predecessors import predecessor, previous_across_gap, successor
from .series import SeriesIndex, SeriesMember
from .trial_decoding import REFRESH_STARTS_TO_RENEW, decodes_cleanly, jump_at_keyframe

# A stream is not followed through more segments than this.
_MAX_CHAIN_SEGMENTS = 1000
# An open GOP or an intra refresh needs the GOP before it, but none before that.
_MAX_GOPS_NEEDED = 2
# A lead-in in doubt is refused if more than this share of the picture jumps at the next keyframe.
# A digit of a clock that turns at just that frame takes less.
_MAX_JUMP_SHARE = 0.0005


class LeadInChoice(NamedTuple):
    """What to decode before a segment, if anything.

    With ``is_in_doubt``, there is an earlier segment that fits it but was not confirmed by the pictures.
    """

    lead_in: LeadIn | None
    is_in_doubt: bool = False


class _Candidate(NamedTuple):
    """A lead-in that decodes. It ``is_in_doubt`` if any join since its last keyframe is."""

    lead_in: LeadIn
    is_in_doubt: bool


class LeadInFinder:
    """Finds the lead-ins of one tree's segments. ``series`` knows them all."""

    def __init__(self, series: SeriesIndex) -> None:
        self.series = series
        # For each segment that has been passed, the nearest earlier file that has parameter sets.
        self._set_sources: dict[SeriesMember, SeriesMember | None] = {}

    def find(self, member: SeriesMember) -> LeadInChoice:
        """Return the segments back to the last keyframe, or failing that the parameter sets alone."""
        start = self.series.stream_start(member)
        if start is None or not start.needs_lead_in:
            return LeadInChoice(None)

        candidates = self._candidates(member, start.codec) if start.lacks_pictures else []
        lead_in = self._choose(member, candidates)
        if lead_in:
            return LeadInChoice(lead_in)
        sets_only = self._lead_in_of(member, [], start.codec)
        return LeadInChoice(sets_only if sets_only.tail.sets else None, is_in_doubt=bool(candidates))

    def _candidates(self, member: SeriesMember, codec: str) -> list[_Candidate]:
        """Return the lead-in of the segment's chain, and those of others that may be the right one."""
        chain = self.chain_before(member)
        chains = [chain, *self._other_chains(member, self._from_last_keyframe(chain))]

        candidates = []
        for candidate_chain in chains:
            lead_in = self._decodable_lead_in(member, candidate_chain, codec)
            if lead_in:
                joins = pairwise([*self._from_last_keyframe(candidate_chain), member])
                is_in_doubt = any(is_join_in_doubt(self.series, *join) for join in joins)
                candidates.append(_Candidate(lead_in, is_in_doubt))
        return candidates

    def _from_last_keyframe(self, chain: list[SeriesMember]) -> list[SeriesMember]:
        """Return the end of a chain, from the last segment that has a keyframe.

        Only the joins in this part need judging. Earlier ones are judged for the segments that follow them.
        """
        with_keyframe = [index for index, other in enumerate(chain) if self.series.has_keyframe(other)]
        return chain[max(with_keyframe, default=0) :]

    def _choose(self, member: SeriesMember, candidates: list[_Candidate]) -> LeadIn | None:
        """Return the candidate's lead-in that is to be taken, or None if the pictures allow none.

        A lone candidate that is not in doubt is trusted. Otherwise the one after which the picture jumps
        least is taken, once a keyframe has come to judge by. If it is in doubt, its jump must also be small.
        """
        if len(candidates) == 1 and not candidates[0].is_in_doubt:
            return candidates[0].lead_in

        jumps: dict[_Candidate, float] = {}
        for candidate in candidates:
            jump = jump_at_keyframe(candidate.lead_in, _absolute_paths(self._stream_from(member)))
            if jump is not None:
                jumps[candidate] = jump
        if not jumps:
            return None

        best = min(jumps, key=jumps.__getitem__)
        is_refused = best.is_in_doubt and jumps[best] > _MAX_JUMP_SHARE
        return None if is_refused else best.lead_in

    def successors_needed_to_judge(self, member: SeriesMember) -> list[SeriesMember]:
        """Return the files after a segment, up to the first in which the picture has been wholly renewed."""
        segments = []
        refresh_starts = 0
        for other in self._stream_from(member):
            segments.append(other)
            end = self.series.stream_end(other)
            if end and end.has_keyframe:
                refresh_starts += end.refresh_starts
                if not end.refresh_starts or refresh_starts >= REFRESH_STARTS_TO_RENEW:
                    break
        return segments[1:]

    def _stream_from(self, member: SeriesMember) -> Iterator[SeriesMember]:
        """Yield a segment, and then the files that follow it without a gap."""
        current = member
        for _ in range(_MAX_CHAIN_SEGMENTS):
            yield current
            following = successor(self.series, current)
            if not following:
                return
            current = following

    def _other_chains(self, member: SeriesMember, chain: list[SeriesMember]) -> Iterator[list[SeriesMember]]:
        """Yield each chain in which other footage that fits as well takes the place of this one's start.

        That is a join's rivals, and if the clocks leave a gap, every stored tail that fits.
        """
        joins = list(pairwise([*chain, member]))
        clocks_leave_a_gap = not all(clocks_are_contiguous(self.series, *join) for join in joins)
        for count, (previous, following) in enumerate(joins, 1):
            others = rivals_before(self.series, following)
            if clocks_leave_a_gap:
                others += [other for other in abutting_before(self.series, following) if other.stored_segment]
            for other in dict.fromkeys(others):
                if (
                    other != previous
                    and not _is_tail_of(other, previous)
                    and not _is_tail_of(previous, other)
                ):
                    end = self.series.stream_end(other)
                    start = [] if end and end.is_self_contained else self.chain_before(other)
                    yield [*start, other, *chain[count:]]

    def _decodable_lead_in(
        self, member: SeriesMember, chain: list[SeriesMember], codec: str
    ) -> LeadIn | None:
        """Return a chain's lead-in if it has a keyframe, and timestamps or a trial decoding confirm it.

        Only the decoders of H.264 and HEVC notice a wrong reference, so for others the clocks must agree too.
        """
        ends = [self.series.stream_end(other) for other in chain]
        has_keyframe = any(map(self.series.has_keyframe, chain))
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
        files = tuple(_absolute_paths(chain))
        if chain and chain[0].stored_segment:
            stored = self.series.stored_tail(chain[0].stored_segment)
            if stored:
                return LeadIn(stored.tail, files)

        source = self.source_of_sets(member, chain)
        end = source and self.series.stream_end(source)
        parameter_sets = end.sets if end and end.codec == codec else ()
        return LeadIn(StreamTail(codec, parameter_sets), files)

    def chain_before(self, member: SeriesMember, bridges_gaps: bool = False) -> list[SeriesMember]:
        """Return the consecutive segments before this one that it needs, oldest first.

        They go back to the last keyframe, or for an open GOP or an intra refresh, to the one before that.
        With ``bridges_gaps``, it goes on past segments that are missing, as those may yet turn up.
        """
        chain: list[SeriesMember] = []
        segments_with_keyframes = 0
        current = member
        while len(chain) < _MAX_CHAIN_SEGMENTS:
            previous = predecessor(self.series, current)
            if previous is None and bridges_gaps:
                previous = previous_across_gap(self.series, current)
            if previous is None or previous == member or previous in chain:
                break
            chain.append(previous)
            end = self.series.stream_end(previous)
            segments_with_keyframes += self.series.has_keyframe(previous)
            if (end and end.is_self_contained) or segments_with_keyframes == _MAX_GOPS_NEEDED:
                break
            current = previous
        return chain[::-1]

    def source_of_sets(self, member: SeriesMember, chain: list[SeriesMember]) -> SeriesMember | None:
        """Return where to get parameter sets, if the first segment that is decoded has none.

        That is the nearest earlier file that has them, or failing that the nearest stored tail.
        """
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


def _absolute_paths(members: Iterable[SeriesMember]) -> Iterator[str]:
    """Yield the absolute paths of those members that are files, and not stored tails."""
    return (os.path.abspath(member.path) for member in members if member.path)


def _is_tail_of(tail: SeriesMember, original: SeriesMember) -> bool:
    """Whether one member is a stored tail, and was made of the bytes of the other."""
    return tail.stored_segment is not None and original.has_content_of(tail.stored_segment)
