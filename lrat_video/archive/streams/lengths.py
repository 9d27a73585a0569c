"""Estimate how long a segment really lasts, from the times in its neighbours' names.

A *segment* is one file of a recorder's stream, and ``series`` is the ``SeriesIndex`` that knows all segments.
A *step* is the seconds between the times in the names of two consecutive segments.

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

from .names import name_step, seconds_elapsed
from .series import LONG_PAUSE, SeriesIndex, SeriesMember

# The steps among this many files on either side of a segment are used.
_FILES_EACH_SIDE = 3
# Names are rounded to a second, so the step after a short segment tells little. A step is used only if its
# segment has more than this share of the median number of frames nearby.
_MIN_FRAME_SHARE = 0.75


class LengthEstimate(NamedTuple):
    """Bounds on the seconds that a segment lasts. None of them is less than its stated length.

    Attributes:
        shortest: The least that any step suggests, if there are at least two steps.
        longest: The most that two steps suggest, of those that cannot span a pause. One long step alone may
            be due to a missing segment.
        longest_step: The longest that the step after the segment is likely to be. It rests on all the steps,
            and is not cut down for a segment that has few frames. A camera may lower its frame rate at dusk.
            It is None if there is no step.
    """

    shortest: float
    longest: float
    longest_step: float | None


class _Step(NamedTuple):
    """The time from one segment's name to the next name.

    Attributes:
        segment: The earlier segment, which has ``frame_count`` frames.
        may_span_a_pause: Whether the next segment starts at a keyframe, as it does after a pause.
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
    """Yield the steps between readable files near ``member``. A step back is left out."""
    earlier = list(islice(series.earlier_by_name(member), _FILES_EACH_SIDE + 1))
    later = list(islice(series.later_by_name(member), _FILES_EACH_SIDE))
    earlier_written = list(islice(series.earlier_by_time(member), _FILES_EACH_SIDE + 1))
    later_written = list(islice(series.later_by_time(member), _FILES_EACH_SIDE))
    # Both orders are needed. The names of two passes are interleaved after a clock is set back, and files
    # that were copied or uploaded late are out of order by their modification times.
    pairs = [
        *pairwise([*reversed(earlier), member, *later]),
        *pairwise([*reversed(earlier_written), member, *later_written]),
    ]
    for first, second in dict.fromkeys(pairs):
        # ``seconds_elapsed`` alone would take a small step back for a change of the clocks by an hour.
        seconds = seconds_elapsed(first.name, second.name)
        if not seconds or (name_step(first.name, second.name) or 0) < 0:
            continue
        # Files whose modification times disagree widely with the step are of two passes, as in autumn.
        if not -LONG_PAUSE <= second.modified - first.modified <= seconds + LONG_PAUSE:
            continue
        end = series.stream_end(first)
        next_start = series.stream_start(second)
        if end and end.packet_count and next_start:
            yield _Step(first, end.packet_count, seconds, may_span_a_pause=not next_start.lacks_pictures)
