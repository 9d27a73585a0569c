"""Find what must be decoded before a segment of a recorder's stream: its *lead-in*.

A *segment* is one file of a stream. If the recorder cut a segment between keyframes, the lead-in is the
earlier packets from the last keyframe on. If the recorder writes the codec's parameter sets only once, the
lead-in is those parameter sets. The other terms used here are:

* A *tail* is the last packets of a segment, which the archive keeps so that they can stand in for the segment
  once it is deleted. A *member* is either a segment's file or a stored tail, and only a tail has a
  ``stored_segment``. The argument ``member`` is the segment whose lead-in is wanted.
* A *chain* is the consecutive earlier segments that hold a lead-in's packets, oldest first. The first member
  of a chain may be a tail.
* A *join* is a pair of segments in which the second seems to continue the first.
* *Timestamps* are the times of the packets inside a file. The *clocks* are the times outside the packets: the
  times in the files' names, or else the files' modification times.
* A segment *abuts* another if it seems to end just where the other starts. *Rivals* are several segments that
  all abut one segment, when their names and modification times disagree on which is the best.
* A *run* is all that a recorder writes between two restarts.
* A *jump* is a sudden change, at a keyframe, in a part of the picture that is otherwise still. A wrong
  lead-in causes a jump, because its errors stay in the picture until the next keyframe.

For example, if the last keyframe before seg7 is in seg5, the chain of seg7 is [seg5, seg6]. The joins to
check are (seg5, seg6) and (seg6, seg7).

``predecessors.py`` gives the likeliest chain. But a new run may use the names and timestamps of the last run
again, so that chain may be of the wrong run. If several chains fit, or if a join is in doubt (``doubts.py``),
the jump in the decoded pictures decides (``trial_decoding.py``). Where two *passes* of footage are
interleaved in the names, as after a clock is set back, only timestamps can make a join
(``interleaving.py``).

``dependencies.py`` is the only caller. It uses ``find`` to get a lead-in, and the other public methods to
learn which files must not be deleted while a segment may still need them.
"""

import os
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from ...base.h26x.packets import PASSTHROUGH_CODECS
from ...media.bitstream.continuity import LeadIn, StreamTail
from .contiguity import abutting_before, clocks_are_contiguous, rivals_before, timestamps_are_contiguous
from .doubts import is_join_in_doubt
from .interleaving import interleaved_neighbours
from .predecessors import predecessor, previous_across_gap, successor
from .series import SeriesIndex, SeriesMember
from .trial_decoding import REFRESH_STARTS_TO_RENEW, decodes_cleanly, jump_at_keyframe

# A chain has at most this many segments, and at most this many are searched for the next keyframe. The search
# for parameter sets has no such limit.
_MAX_CHAIN_SEGMENTS = 1000
# A chain ends once this many of its segments have keyframes. An open group of pictures (GOP) or an intra
# refresh needs the GOP before it, but no earlier GOP.
_MAX_GOPS_NEEDED = 2
# A lead-in in doubt is refused if more than this share of the picture jumps at the next keyframe. A digit of
# an on-screen clock that happens to change at that frame covers less than this.
_MAX_JUMP_SHARE = 0.0005


class LeadInChoice(NamedTuple):
    """The result of the search for a segment's lead-in.

    Attributes:
        lead_in: What to decode before the segment, or None if nothing is needed or nothing was found.
        is_in_doubt: Whether the earlier pictures were refused, because the decoded pictures did not confirm
            a chain, or because two passes are interleaved. ``lead_in`` then has at most the parameter sets.
    """

    lead_in: LeadIn | None
    is_in_doubt: bool = False


class _Candidate(NamedTuple):
    """A lead-in that decodes. ``is_in_doubt`` says whether any join since its last keyframe is in doubt."""

    lead_in: LeadIn
    is_in_doubt: bool


class LeadInFinder:
    """Finds the lead-ins of a recorder's segments. ``series`` is the index of all its files and tails."""

    def __init__(self, series: SeriesIndex) -> None:
        self.series = series
        # For each segment that ``source_of_sets`` has passed, the nearest earlier file with parameter sets.
        self._set_sources: dict[SeriesMember, SeriesMember | None] = {}

    def find(self, member: SeriesMember) -> LeadInChoice:
        """Return the lead-in of ``member``: a chain back to a keyframe, or else just the parameter sets."""
        start = self.series.stream_start(member)
        if start is None or not start.needs_lead_in:
            return LeadInChoice(None)

        is_in_doubt = False
        if start.lacks_pictures:
            chain = self.chain_before(member)
            is_interleaved = self._crosses_interleaved_passes(member, self._from_last_keyframe(chain))
            candidates = [] if is_interleaved else self._candidates(member, chain, start.codec)
            lead_in = self._choose(member, candidates)
            if lead_in:
                return LeadInChoice(lead_in)
            is_in_doubt = is_interleaved or bool(candidates)
        sets_only = self._lead_in_of(member, [], start.codec)
        return LeadInChoice(sets_only if sets_only.tail.sets else None, is_in_doubt)

    def _crosses_interleaved_passes(self, member: SeriesMember, chain: list[SeriesMember]) -> bool:
        """Whether a join from ``chain`` up to ``member`` is among interleaved passes and lacks timestamps.

        If the chain is empty, the answer is whether ``member`` itself is among such passes.
        """
        if not chain:
            return bool(interleaved_neighbours(self.series, member))
        return any(
            not timestamps_are_contiguous(self.series, previous, following)
            and interleaved_neighbours(self.series, following)
            for previous, following in pairwise([*chain, member])
        )

    def _candidates(self, member: SeriesMember, chain: list[SeriesMember], codec: str) -> list[_Candidate]:
        """Return the lead-ins of the likeliest ``chain`` and of its alternatives, if they are decodable."""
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
        """Return the end of a chain, starting at the last segment that has a keyframe.

        Only the joins in this part need to be judged. An earlier join is judged when the lead-in of the
        segment just after that join is found.
        """
        with_keyframe = [index for index, other in enumerate(chain) if self.series.has_keyframe(other)]
        return chain[max(with_keyframe, default=0) :]

    def _choose(self, member: SeriesMember, candidates: list[_Candidate]) -> LeadIn | None:
        """Return the lead-in of the best candidate, or None if the pictures confirm no candidate.

        A lone candidate that is not in doubt is trusted. Otherwise the stream is decoded after each
        candidate, and the candidate with the smallest jump at the next keyframe wins. If the winner is in
        doubt, its jump must also be at most ``_MAX_JUMP_SHARE``. If no keyframe has been recorded yet, no
        candidate wins.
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
        """Return the files after ``member`` that are needed to measure the jump after its lead-in.

        They go up to the first file in which the whole picture has been renewed, by a keyframe or by a
        complete intra refresh. The list is empty if that happens in ``member`` itself.
        """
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
        """Yield ``member``, and then the files that follow it without a gap."""
        current = member
        for _ in range(_MAX_CHAIN_SEGMENTS):
            yield current
            following = successor(self.series, current)
            if not following:
                return
            current = following

    def _other_chains(self, member: SeriesMember, chain: list[SeriesMember]) -> Iterator[list[SeriesMember]]:
        """Yield the alternatives to ``chain``, each of which differs from ``chain`` at one of its joins.

        An alternative keeps the part of ``chain`` after the join. It replaces the part before the join with
        another segment that fits there, and with that segment's own chain if it needs one. For example, if
        old6 also fits before seg7, an alternative to [seg5, seg6] is [old5, old6].

        The segments that are tried at a join are its rivals. If the clocks leave a gap at any join, every
        stored tail that abuts is tried too. A file and its own stored tail do not count as alternatives.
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
        """Return a chain's lead-in if ``member`` seems to decode after it, and otherwise None.

        The chain must have a keyframe, and must be wholly in the codec of ``member``. If the timestamps are
        contiguous at every join, nothing more is checked. Otherwise a trial decoding must show no damage.
        Only the decoders of H.264 and HEVC notice a wrong reference picture, so with any other codec, a chain
        that needs the trial must also have contiguous clocks at every join.
        """
        ends = [self.series.stream_end(other) for other in chain]
        has_keyframe = any(map(self.series.has_keyframe, chain))
        if not has_keyframe or not all(end and end.codec == codec for end in ends):
            return None

        lead_in = self._lead_in_of(member, chain, codec)
        joins = list(pairwise([*chain, member]))
        if all(timestamps_are_contiguous(self.series, *join) for join in joins):
            return lead_in
        is_h264_or_hevc = codec in PASSTHROUGH_CODECS
        is_plausible = is_h264_or_hevc or all(clocks_are_contiguous(self.series, *join) for join in joins)
        return lead_in if is_plausible and decodes_cleanly(member.path, lead_in) else None

    def _lead_in_of(self, member: SeriesMember, chain: list[SeriesMember], codec: str) -> LeadIn:
        """Return the lead-in that is made of a chain, which may be empty.

        If the chain starts with a stored tail, the lead-in is that tail and then the chain's files. Otherwise
        the lead-in is any parameter sets that must come from elsewhere, and then the chain's files.
        """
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
        """Return the likeliest chain of ``member``: the consecutive segments that it needs, oldest first.

        The chain goes back to the last keyframe, or for an open GOP or an intra refresh, to the keyframe
        before that. The chain stops short where a segment is missing. With ``bridges_gaps``, the chain
        continues past missing segments, because those may yet turn up.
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
        """Return the member that supplies parameter sets, if the first segment to be decoded has none.

        The first segment to be decoded is the start of ``chain``, or ``member`` if the chain is empty. The
        source is the nearest earlier file that has parameter sets, or failing that the nearest stored tail.
        Returns None if no source is needed, or if there is none.
        """
        first = chain[0] if chain else member
        start = self.series.stream_start(first)
        if not start or not start.lacks_sets:
            return None
        if start.lacks_pictures and self._has_parameter_sets(first):
            return None  # The parameter sets come later in the same file, with its keyframe.

        # Walk back by name. All the segments on the way have the same source, and it is remembered for each
        # of them, so a long series is walked only once. The test against ``passed`` only guards against going
        # in a circle. It looks at the latest segments alone, so that a long walk does not take quadratic
        # time.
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
    """Whether ``tail`` is a stored tail that was taken from a file with the same bytes as ``original``."""
    return tail.stored_segment is not None and original.has_content_of(tail.stored_segment)
