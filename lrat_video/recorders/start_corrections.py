"""Tell a recorder that has started again from files that were copied or sent out of order.

A recorder that starts again uses its first names and timestamps once more. So a new segment can seem to
come just before an old one, and only the modification times show that it does not.

Correct the starts of one camera's recordings by what they show together.
"""

import datetime as dt
import os
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import PurePosixPath

from ..base.walker import natural_sort_key
from .analysis import RecordingAnalysis
from .counters import timestamps_continue
from .records import MAX_JITTER_SECONDS, Doubt, EarlierRecording, is_jitter
from .start_time import start_from_mtime

# Files that were finished less than this share of their length apart were copied, not recorded.
_MIN_LIVE_SPACING = 0.6


def is_after_recorder_restart(
    modified: float,
    duration: float,
    predecessor_modified: float | None,
    successor_modified: float,
    series_modified: Sequence[float],
) -> bool:
    """Whether a segment was recorded after the one that seems to be its successor. Times are in seconds.

    ``series_modified`` has the sorted modification times of its whole series.
    """
    if modified <= successor_modified + MAX_JITTER_SECONDS:
        return False
    fills_a_hole = predecessor_modified is not None and predecessor_modified <= successor_modified
    spacing = _MIN_LIVE_SPACING * duration
    first_nearby = bisect_left(series_modified, modified - spacing)
    was_copied = bisect_right(series_modified, modified + spacing) - first_nearby > 1
    return not fills_a_hole and not was_copied


def correct_starts(cases: list[RecordingAnalysis], earlier: Sequence[EarlierRecording]) -> None:
    """Change the findings and doubts of one camera's recordings, which are sorted by their starts."""
    _settle_the_repeated_hour(cases)
    _drop_stray_doubts(cases)
    _follow_a_dated_folder(cases, earlier)
    _follow_the_timestamps(cases)


def _settle_the_repeated_hour(cases: list[RecordingAnalysis]) -> None:
    """Where a counter goes on while the time goes back, the clocks changed."""
    nights = defaultdict[dt.date, list[RecordingAnalysis]](list)
    for one in (one for one in cases if one.estimate.doubt is Doubt.REPEATED_HOUR and one.counter_slots):
        nights[one.zone.datetime_at(one.estimate.seconds).date()].append(one)
    for own in nights.values():
        own.sort(key=lambda one: [one.parsed_path.slot_text(slot).zfill(20) for slot in one.counter_slots])
        falls = [k for k, (a, b) in enumerate(pairwise(own), 1) if b.estimate.seconds <= a.estimate.seconds]
        for number, one in enumerate(own if len(falls) == 1 else []):
            readings = one.zone.epoch_candidates(
                one.zone.datetime_at(one.estimate.seconds).replace(tzinfo=None)
            )
            one.estimate = one.estimate._replace(
                seconds=readings[-1 if number >= falls[0] else 0], doubt=None
            )


def _drop_stray_doubts(cases: list[RecordingAnalysis]) -> None:
    """A few files that were copied just an hour after they were written say nothing of a zone."""
    doubted = [one for one in cases if one.estimate.doubt is Doubt.ZONE]
    for one in doubted if 4 * len(doubted) < len(cases) else ():
        one.estimate = one.estimate._replace(doubt=None)


def _follow_a_dated_folder(cases: list[RecordingAnalysis], earlier: Sequence[EarlierRecording]) -> None:
    """Believe later modification times in a folder that is named for the day of its first file.

    That takes a file which fits the day, and times that rise with the counter without overlapping.
    """
    folders = defaultdict(list)
    for case in cases:
        if (
            case.counter_slots
            and case.parsed_path.path_time
            and not case.parsed_path.path_time.has_time_of_day
        ):
            folders[os.path.dirname(case.metadata.name)].append(case)
    for folder, series in folders.items():
        series.sort(key=lambda case: natural_sort_key(PurePosixPath(case.metadata.name)))
        late = [case for case in series if case.estimate.doubt in (Doubt.NO_TIME, Doubt.ZONE)]
        if not late or late != series[-len(late) :]:
            continue
        starts = [start_from_mtime(case.metadata) for case in late]
        first_day = min(
            case.zone.epoch_candidates(wall)[0]
            for case in late
            if case.parsed_path.path_time
            for wall in case.parsed_path.path_time.wall_times.values()
        )
        is_confirmed = len(late) < len(series) or any(
            os.path.dirname(stored.name) == folder and first_day < stored.start < starts[0].seconds
            for stored in earlier
        )
        ends = [first_day, *(case.metadata.modified for case in late)]
        if is_confirmed and all(
            start.seconds > end - MAX_JITTER_SECONDS for start, end in zip(starts, ends, strict=False)
        ):
            for case, start in zip(late, starts, strict=True):
                case.estimate = start


def _follow_the_timestamps(cases: list[RecordingAnalysis]) -> None:
    """Time the segments of one stream by their timestamps, where copying has made their times overlap.

    No segment ends after its file was written, so each is moved back to end where the next starts.
    """
    series = sorted(
        (case for case in cases if case.counter_slots and case.estimate.source == "modification time"),
        key=lambda case: natural_sort_key(PurePosixPath(case.metadata.name)),
    )
    modification_times = sorted(case.metadata.modified for case in series)
    for index in reversed(range(len(series) - 1)):
        earlier, later = series[index : index + 2]
        if is_after_recorder_restart(
            earlier.metadata.modified,
            earlier.metadata.duration,
            series[index - 1].metadata.modified if index else None,
            later.metadata.modified,
            modification_times,
        ):
            continue
        overlap = earlier.estimate.seconds + earlier.metadata.duration - later.estimate.seconds
        shorter = min(earlier.metadata.duration, later.metadata.duration)
        was_moved = Doubt.BY_TIMESTAMPS in later.doubts
        if (
            timestamps_continue(earlier.metadata, later.metadata)
            and overlap > 0
            and (was_moved or not is_jitter(overlap, shorter))
        ):
            earlier.estimate = earlier.estimate._replace(seconds=max(earlier.estimate.seconds - overlap, 0.0))
            earlier.doubts.append(Doubt.BY_TIMESTAMPS)
            later.doubts.append(Doubt.BY_TIMESTAMPS)
