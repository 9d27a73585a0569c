"""Estimate how long a segment really lasts, from the times in its neighbours' names.

A *segment* is one file of a recorder's stream, and ``series`` is the ``SeriesIndex`` that knows all segments.
A *step* is the seconds between the times in the names of two consecutive segments.

A segment's *stated* length is what its packets say. That may be far too short, because a raw H.264 or HEVC
stream has no timestamps, and its frame rate may be a guess. The steps show the truth: if a segment of 30
frames is followed by another after 6 s, then a segment of 15 frames nearby lasts 3 s.

Single steps mislead, though. A missing segment makes one too long, and a clock that is set back makes some
too short. So the estimate is a range, and each caller takes the end of it at which a mistake costs no frames.
"""

import statistics
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from ...media.bitstream.continuity import StreamEnd
from .names import name_step, seconds_elapsed
from .series import SeriesIndex, SeriesMember

# If more seconds than this lie between two segments, the recorder may have restarted between them.
LONG_PAUSE = 600.0
# The steps among this many files on either side of a segment are used.
_FILES_EACH_SIDE = 3
# Names are rounded to a second, so the step after a short segment tells little. A step is used only if its
# segment has more than this share of the frames of the longest one nearby.
_MIN_FRAME_SHARE = 0.75


class LengthEstimate(NamedTuple):
    """How many seconds a segment lasts. None of the three figures is less than its stated length.

    Attributes:
        shortest: The least that any step suggests.
        usual: What most steps suggest.
        longest: The most that two steps suggest. One long step alone may be due to a missing segment.
        is_measured: Whether any step could be used. If not, all three figures are the stated length.
    """

    shortest: float
    usual: float
    longest: float
    is_measured: bool


class _Step(NamedTuple):
    """The time from one segment's name to the next name.

    Attributes:
        segment: The earlier segment, which ``end`` describes.
        may_span_a_pause: Whether the next segment starts at a keyframe, as it does after a pause.
    """

    segment: SeriesMember
    end: StreamEnd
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
        return LengthEstimate(stated, stated, stated, is_measured=False)

    most_frames = max(step.end.packet_count for step in steps)
    steps = [step for step in steps if step.end.packet_count > _MIN_FRAME_SHARE * most_frames]
    lengths = {step: max(step.seconds * _length_ratio(end, step.end), stated) for step in steps}

    # A camera that lowers its frame rate, as at dusk, puts fewer frames into a segment of the usual length.
    usual_step = statistics.median_low(step.seconds for step in steps)
    unbroken_lengths = sorted(length for step, length in lengths.items() if not step.may_span_a_pause)
    return LengthEstimate(
        shortest=min(lengths.values()),
        usual=max(statistics.median_low(lengths.values()), usual_step),
        longest=unbroken_lengths[-2] if len(unbroken_lengths) > 1 else stated,
        is_measured=True,
    )


def _steps_around(series: SeriesIndex, member: SeriesMember) -> Iterator[_Step]:
    """Yield the steps between readable files near ``member``. A step back or a long pause is left out."""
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
        if (name_step(first.name, second.name) or 0) <= 0 or are_written_long_apart(series, first, second):
            continue
        seconds = seconds_elapsed(first.name, second.name)
        end = series.stream_end(first)
        next_start = series.stream_start(second)
        if seconds and end and end.packet_count and next_start:
            yield _Step(first, end, seconds, may_span_a_pause=not next_start.lacks_pictures)


def _length_ratio(end: StreamEnd, other: StreamEnd) -> float:
    """Return how many times as long as another segment one is.

    The frames are counted if possible, since only the raw segments that have parameter sets state a rate.
    """
    if end.packet_count or not other.seconds:
        return end.packet_count / other.packet_count
    return end.seconds / other.seconds


def are_written_long_apart(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the modification times show a long pause between two segments, or a clearly wrong order.

    The order is clearly wrong if ``previous`` was modified more than ``LONG_PAUSE`` seconds after ``member``.
    """
    end = series.stream_end(member)
    # A file is last modified when it ends, so the two times normally differ by the length of ``member``.
    # Copying files without their times makes the times nearly equal, and that must not count as a pause.
    max_step = (end.seconds if end else 0.0) + LONG_PAUSE
    return not -LONG_PAUSE <= member.modified - previous.modified <= max_step
