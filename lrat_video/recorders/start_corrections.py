"""Correct the starts of one camera's recordings by comparing them with each other.

``start_time.py`` estimates each start from one file alone. Once the cameras and the counters in their names
are known, ``attribution.py`` calls ``correct_starts``, which makes four corrections in place:

1. In the hour that repeats when clocks go back, it tells by the counters which pass each recording is in.
2. It drops the warning about the time zone if only a few of the recordings have it.
3. In a folder that is named for one day, it accepts the modification times of files from the days after.
4. Where copying has spoilt the modification times of segments, it spaces them by their own timestamps.

``is_after_recorder_restart`` also serves ``archive/streams/restarts.py``.

A *segment* here is a recorder's file that is one piece of a continuous stream.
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
from .records import MAX_JITTER_SECONDS, Doubt, EarlierRecording, is_jitter, timestamps_continue
from .start_time import start_from_mtime

# Two files are taken for copies if their modification times are at most this share of a file's duration
# apart. A recorder finishes its files about one duration apart.
_MIN_LIVE_SPACING = 0.6
# A doubt about the zone is dropped if less than this share of a camera's recordings have it.
_MIN_ZONE_DOUBT_SHARE = 0.25
# Counters are padded with zeros to this many digits, so that they sort as text.
_PADDED_COUNTER_DIGITS = 20


def correct_starts(analyses: list[RecordingAnalysis], earlier: Sequence[EarlierRecording]) -> None:
    """Update the estimates and doubts of one camera's recordings, which are sorted by their starts.

    ``earlier`` has the recordings that are stored already.
    """
    _settle_repeated_hour(analyses)
    _drop_stray_zone_doubts(analyses)
    _trust_mtimes_in_dated_folders(analyses, earlier)
    _retime_by_timestamps(analyses)


def is_after_recorder_restart(
    modified: float,
    duration: float,
    predecessor_modified: float | None,
    successor_modified: float,
    series_modified: Sequence[float],
) -> bool:
    """Whether a segment was recorded after the one that seems to be its successor. Times are in seconds.

    A recorder that restarts uses its first names and timestamps once more. So a new segment can seem to
    come just before an old one, and only the modification times show that it does not. Files that were
    copied or sent out of order look similar. So the answer is no if the segment's predecessor is no newer
    than its successor, as it then fills a hole between two old files, or if another file of the series was
    modified at nearly the same time.

    ``series_modified`` has the sorted modification times of the segment's whole series.
    """
    if modified <= successor_modified + MAX_JITTER_SECONDS:
        return False
    fills_a_hole = predecessor_modified is not None and predecessor_modified <= successor_modified
    spacing = _MIN_LIVE_SPACING * duration
    first_nearby = bisect_left(series_modified, modified - spacing)
    was_copied = bisect_right(series_modified, modified + spacing) - first_nearby > 1
    return not fills_a_hole and not was_copied


def _settle_repeated_hour(analyses: list[RecordingAnalysis]) -> None:
    """Place numbered recordings in the first or the second pass of the hour that repeats in autumn.

    The clocks changed where the counter goes on while the time goes back. A night that has no such place, or
    several, is left in doubt.
    """
    by_night: dict[dt.date, list[RecordingAnalysis]] = defaultdict(list)
    for analysis in analyses:
        if analysis.estimate.doubt is Doubt.REPEATED_HOUR and analysis.non_camera_slots:
            by_night[analysis.zone.datetime_at(analysis.estimate.seconds).date()].append(analysis)

    for series in by_night.values():
        series.sort(key=_counter_sort_key)
        steps_back = [
            index
            for index, (earlier, later) in enumerate(pairwise(series), start=1)
            if later.estimate.seconds <= earlier.estimate.seconds
        ]
        if len(steps_back) != 1:
            continue
        for index, analysis in enumerate(series):
            wall_time = analysis.zone.datetime_at(analysis.estimate.seconds).replace(tzinfo=None)
            passes = analysis.zone.epoch_candidates(wall_time)
            seconds = passes[-1] if index >= steps_back[0] else passes[0]
            analysis.estimate = analysis.estimate._replace(seconds=seconds, doubt=None)


def _counter_sort_key(analysis: RecordingAnalysis) -> list[str]:
    """Return a key that sorts recordings by the values of their counters."""
    parsed = analysis.parsed_path
    return [parsed.slot_text(slot).zfill(_PADDED_COUNTER_DIGITS) for slot in analysis.non_camera_slots]


def _path_sort_key(analysis: RecordingAnalysis) -> tuple[list[str | int], str]:
    """Return a key that sorts recordings by their paths, with "seg9" before "seg10"."""
    return natural_sort_key(PurePosixPath(analysis.metadata.name))


def _drop_stray_zone_doubts(analyses: list[RecordingAnalysis]) -> None:
    """Drop ``Doubt.ZONE`` if it is rare. A few files that were copied an hour later say nothing of a zone."""
    doubted = [analysis for analysis in analyses if analysis.estimate.doubt is Doubt.ZONE]
    if len(doubted) < _MIN_ZONE_DOUBT_SHARE * len(analyses):
        for analysis in doubted:
            analysis.estimate = analysis.estimate._replace(doubt=None)


def _trust_mtimes_in_dated_folders(
    analyses: list[RecordingAnalysis], earlier: Sequence[EarlierRecording]
) -> None:
    """Time files by their modification times, if the recorder went on writing to a past day's folder.

    By itself, such a file looks like a later copy, and has a doubt. The doubt is dropped if an earlier file
    of the folder fits the day, and the late files follow in the order of their names without overlapping.
    """
    by_folder = defaultdict(list)
    for analysis in analyses:
        path_time = analysis.parsed_path.path_time
        if analysis.non_camera_slots and path_time and not path_time.has_time_of_day:
            by_folder[os.path.dirname(analysis.metadata.name)].append(analysis)

    for folder, series in by_folder.items():
        # The files that do not fit the folder's day must be its last.
        series.sort(key=_path_sort_key)
        late = [analysis for analysis in series if analysis.estimate.doubt in (Doubt.NO_TIME, Doubt.ZONE)]
        if not late or late != series[-len(late) :]:
            continue

        starts = [start_from_mtime(analysis.metadata) for analysis in late]
        folder_start = min(
            analysis.zone.epoch_candidates(wall_time)[0]
            for analysis in late
            if analysis.parsed_path.path_time
            for wall_time in analysis.parsed_path.path_time.wall_times.values()
        )
        has_earlier_file = len(late) < len(series) or any(
            os.path.dirname(stored.name) == folder and folder_start < stored.start < starts[0].seconds
            for stored in earlier
        )
        previous_ends = [folder_start, *(analysis.metadata.modified for analysis in late)]
        are_in_sequence = all(
            start.seconds > end - MAX_JITTER_SECONDS
            for start, end in zip(starts, previous_ends, strict=False)
        )
        if has_earlier_file and are_in_sequence:
            for analysis, start in zip(late, starts, strict=True):
                analysis.estimate = start


def _retime_by_timestamps(analyses: list[RecordingAnalysis]) -> None:
    """Time the segments of one stream by their timestamps, where copying has made their times overlap.

    Only numbered segments that are timed by their modification times are moved. The last stays where it is.
    Going backwards, a segment that overlaps the next, and whose timestamps run on into it, is moved back to
    end where the next starts. It stays if the recorder seems to have restarted between the two, or if the
    overlap may be mere inexactness of the times and the next was not moved.
    """
    series = [
        analysis
        for analysis in analyses
        if analysis.non_camera_slots and analysis.estimate.source == "modification time"
    ]
    series.sort(key=_path_sort_key)
    modification_times = sorted(analysis.metadata.modified for analysis in series)

    for index in reversed(range(len(series) - 1)):
        earlier, later = series[index : index + 2]
        if is_after_recorder_restart(
            modified=earlier.metadata.modified,
            duration=earlier.metadata.duration,
            predecessor_modified=series[index - 1].metadata.modified if index else None,
            successor_modified=later.metadata.modified,
            series_modified=modification_times,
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
