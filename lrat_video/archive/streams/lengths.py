"""Estimate how long a segment really lasts, from the times in its neighbours' names.

A *segment* is one file of a recorder's stream, and ``series`` is the ``SeriesIndex`` that knows all segments.
A *step* is the seconds between the times in the names of two consecutive segments. Segments that were
archived and then deleted count too, so that every run sees the same steps.

A segment's *stated* length is what its packets say. That may be far too short, because a raw H.264 or HEVC
stream has no timestamps, and its frame rate may be a guess. The steps show the truth: if a segment of 30
frames is followed by another after 6 s, then a segment of 15 frames nearby lasts 3 s.

Single steps mislead, though. A missing segment or a pause makes one too long, and a clock that is set back
makes some too short. So the estimate has a lower and an upper bound.
"""

import statistics
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from .names import CLOCK_CHANGE, name_step
from .series import SeriesIndex, SeriesMember, name_order

# The steps among this many segments on either side of a segment are used.
_NEIGHBOURS_EACH_SIDE = 3
# Names are rounded to a second, so the step after a short segment tells little. A step is used only if its
# segment has more than this share of the median number of frames nearby.
_MIN_FRAME_SHARE = 0.75
# When the clocks go back in autumn, two *passes* of an hour are interleaved in the names. Two files may be of
# different passes if their names are at most this many seconds apart, and if to within as many seconds they
# were written an hour apart.
_PASS_TOLERANCE = 900.0
# The nearby names must also go from one pass to the other this often. Two late uploads do so four times.
_MIN_PASS_ALTERNATIONS = 5


class LengthEstimate(NamedTuple):
    """Bounds on the seconds that a segment lasts. None of them is less than its stated length.

    Attributes:
        shortest: The least that any step suggests, if there are at least two steps.
        longest: The most that two steps suggest, of those that lead to a file which starts between keyframes.
            Other steps may span a pause, and one long step alone may be due to a missing segment.
        longest_step: The longest that the step after the segment is likely to be, or None if no step can be
            used. Unlike ``longest``, it rests on steps to keyframes too. Nor is it cut down for a segment
            with few frames, as a camera may lower its frame rate at dusk.
    """

    shortest: float
    longest: float
    longest_step: float | None


class _Step(NamedTuple):
    """The time from one segment's name to the next name.

    Attributes:
        segment: The earlier segment, which has ``frame_count`` frames.
        may_span_a_pause: False if the next segment is known to start between keyframes.
    """

    segment: SeriesMember
    frame_count: int
    seconds: float
    may_span_a_pause: bool


def estimate_length(series: SeriesIndex, segment: SeriesMember, near: SeriesMember) -> LengthEstimate:
    """Return how long a segment lasts, judging by the steps around the file ``near``.

    ``segment`` may be a stored tail, which has no neighbours of its own. The step after ``segment`` itself is
    not used, because callers want to know whether that step is right.
    """
    end = series.stream_end(segment)
    stated = end.seconds if end else 0.0
    steps = [step for step in _steps_around(series, near) if step.segment.name != segment.name]
    if end is None or not steps:
        return LengthEstimate(shortest=stated, longest=stated, longest_step=None)

    # Lengths are scaled by frames. Stated lengths would not do, as only some raw segments state their rate.
    usual_frame_count = statistics.median(step.frame_count for step in steps)
    lengths = {
        step: max(step.seconds * end.packet_count / step.frame_count, stated)
        for step in steps
        if step.frame_count > _MIN_FRAME_SHARE * usual_frame_count
    }
    unbroken_lengths = sorted(length for step, length in lengths.items() if not step.may_span_a_pause)
    likely_steps = sorted(max(length, step.seconds) for step, length in lengths.items())
    return LengthEstimate(
        shortest=min(lengths.values()) if len(lengths) > 1 else stated,
        longest=unbroken_lengths[-2] if len(unbroken_lengths) > 1 else stated,
        longest_step=likely_steps[-2] if len(likely_steps) > 1 else likely_steps[0],
    )


def _steps_around(series: SeriesIndex, member: SeriesMember) -> Iterator[_Step]:
    """Yield the steps near ``member``, except those that go back or follow an unknown number of frames."""
    stored_segments = [stored.segment for stored in series.stored_near(member)]
    stored_frame_counts = {
        segment.name: segment.frames
        for segment in stored_segments
        if segment.is_entire and not segment.is_damaged
    }
    archived = [SeriesMember(segment.name, segment.modified or 0.0) for segment in stored_segments]

    for first, second in pairwise(_neighbourhood(series, member, archived)):
        seconds = name_step(first.name, second.name)
        end = series.stream_end(first) if first.path else None
        frame_count = end.packet_count if end else stored_frame_counts.get(first.name)
        if seconds and seconds > 0 and frame_count:
            next_start = series.stream_start(second) if second.path else None
            may_span_a_pause = not (next_start and next_start.lacks_pictures)
            yield _Step(first, frame_count, seconds, may_span_a_pause)


def _neighbourhood(
    series: SeriesIndex, member: SeriesMember, archived: list[SeriesMember]
) -> list[SeriesMember]:
    """Return ``member`` and its nearest files and ``archived`` segments, sorted by name.

    Where two passes clearly alternate, those of the other pass are left out.
    """
    # Twice as many are fetched as are needed, since half of them may be of the other pass.
    reach = 2 * _NEIGHBOURS_EACH_SIDE
    files = [
        *islice(series.earlier_by_name(member), reach),
        member,
        *islice(series.later_by_name(member), reach),
    ]
    by_name = {other.name: other for other in (*archived, *files)}
    members = _nearest(sorted(by_name.values(), key=name_order), member, reach)

    is_other_pass = [_are_written_an_hour_apart(other, member) for other in members]
    if sum(first != second for first, second in pairwise(is_other_pass)) >= _MIN_PASS_ALTERNATIONS:
        members = [other for other, is_other in zip(members, is_other_pass, strict=True) if not is_other]
    return _nearest(members, member, _NEIGHBOURS_EACH_SIDE)


def _nearest(members: list[SeriesMember], member: SeriesMember, count: int) -> list[SeriesMember]:
    """Return the part of a list that has ``member`` and up to ``count`` others on each side of it."""
    rank = members.index(member)
    return members[max(rank - count, 0) : rank + count + 1]


def _are_written_an_hour_apart(first: SeriesMember, second: SeriesMember) -> bool:
    """Whether two segments have nearly the same time in their names, and yet were written an hour apart."""
    are_names_near = abs(name_step(first.name, second.name) or 0) <= _PASS_TOLERANCE
    return are_names_near and abs(abs(second.modified - first.modified) - CLOCK_CHANGE) <= _PASS_TOLERANCE
