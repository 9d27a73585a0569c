"""``--exact-events``: find the frames that must be stored as the camera's own packets.

An *event* is a time in which something moves, as ``search`` would report it. The frames that must be *exact*
are those of each event with a margin on both sides, from the keyframe before. In a long clip, the first and
the last seconds must be exact too. Whether the camera's packets are usable there is not checked here.

An event is known only long after its first frames would have been encoded. So ``pipeline.py`` has the whole
clip read here first. That reading also makes the clip's search index (its *activity*). The archive's verifier
calls ``event_windows`` too.
"""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from ...base.activity import Activity
from ...base.clip import ClipFormat, Region
from ...base.planes import rgb_to_planes
from ...base.progress import Progress
from ...media.read.joined import JoinedSource
from ...scene.detect.events import find_event_intervals
from ...scene.detect.indexer import ActivityIndexer
from ...scene.detect.subtractor import INDEX_CONFIG
from ...scene.detect.track_pieces import ALL_TRACKS

# Seconds before and after each event that are exact too.
EVENT_MARGIN_SECONDS = 2.0
# A clip of at least this many seconds also has a margin at each end, for events in the neighbouring files.
_LONG_FILE_SECONDS = 300.0
# Frames added at the end of each run. B-frames refer to later frames, so a copy of an event's packets may
# have to run on a little.
_REORDER_FRAMES = 8


class ExactEventSpans(NamedTuple):
    """A clip's search index, and the runs of frames that must be exact, in order and disjoint."""

    activity: Activity
    spans: list[range]


def event_windows(activity: Activity, clip: ClipFormat) -> list[tuple[float, float]]:
    """Return the start and the end, in ticks, of each event that ``search`` would find, with its margins."""
    margin = float(EVENT_MARGIN_SECONDS / clip.tick)
    full_frame = Region(0, 0, clip.width, clip.height)
    events = find_event_intervals(activity, full_frame, ALL_TRACKS, float(clip.tick))
    return [(event.start_ticks - margin, event.end_ticks + margin) for event in events]


def find_exact_event_spans(source: JoinedSource, progress: Progress) -> ExactEventSpans:
    """Read a whole clip to find its events, and return its index and the frames that must be exact."""
    indexer = ActivityIndexer(source.format, INDEX_CONFIG)
    frame_times: list[int] = []
    keyframes = [0]
    for number, frame in enumerate(source):
        progress("Finding events", number, source.count_hint)
        masked_frames = indexer.add(rgb_to_planes(frame.planes), frame.time, frame.duration)
        deque(masked_frames, maxlen=0)  # Run it to its end.
        frame_times.append(frame.time)
        if frame.coded and frame.coded.start:  # It has the camera's packets, and is the first of a GOP.
            keyframes.append(number)

    activity = indexer.activity()
    windows = event_windows(activity, source.format)
    tick = float(source.format.tick)
    last_time = frame_times[-1]
    if last_time * tick >= _LONG_FILE_SECONDS:
        margin = EVENT_MARGIN_SECONDS / tick
        windows = [(0, margin), *windows, (last_time - margin, last_time)]
    return ExactEventSpans(activity, _spans_covering(windows, frame_times, keyframes))


def _spans_covering(
    windows: list[tuple[float, float]], frame_times: list[int], keyframes: list[int]
) -> list[range]:
    """Return runs of frames that cover these windows of time. Both windows and frame times are in ticks.

    A run starts at the keyframe at or before its window. It ends a few frames after the window, or at the
    next keyframe if that is sooner. Runs that nearly touch are merged.
    """
    spans: list[range] = []
    edges = np.reshape(sorted(windows), (-1, 2))
    for first_after_start, first_after_end in np.searchsorted(frame_times, edges, "right").tolist():
        first_frame = max(first_after_start - 1, 0)
        start = keyframes[bisect.bisect_right(keyframes, first_frame) - 1]

        stop = min(first_after_end + _REORDER_FRAMES, len(frame_times))
        next_keyframe_index = bisect.bisect_left(keyframes, first_after_end)
        if next_keyframe_index < len(keyframes):
            stop = min(stop, keyframes[next_keyframe_index])

        if spans and start <= spans[-1].stop + _REORDER_FRAMES:
            previous = spans.pop()
            start = previous.start
            stop = max(stop, previous.stop)
        spans.append(range(start, stop))
    return spans
