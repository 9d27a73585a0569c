"""``--exact-events``: which frames must be stored as the camera's own packets."""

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

EVENT_MARGIN_SECONDS = 2.0
"""Seconds before and after each event."""
_LONG = 300.0
"""A file of this many seconds has its ends exact too, for the events of the files before and after it."""
_REORDERED = 8
"""Frames that are added at the end, so that a clip can end where no frame needs a later one."""


class ExactEventSpans(NamedTuple):
    """``spans`` rise, and are apart."""

    activity: Activity
    spans: list[range]


def event_windows(activity: Activity, clip: ClipFormat) -> list[tuple[float, float]]:
    """In ticks: each event that ``search`` would find, with its margins."""
    margin, whole = float(EVENT_MARGIN_SECONDS / clip.tick), Region(0, 0, clip.width, clip.height)
    found = find_event_intervals(activity, whole, ALL_TRACKS, float(clip.tick))
    return [(one.start_ticks - margin, one.end_ticks + margin) for one in found]


def find_exact_event_spans(source: JoinedSource, progress: Progress) -> ExactEventSpans:
    """A reading of its own, as an event is known only long after its first frames were coded."""
    lookout, times, keys = ActivityIndexer(source.format, INDEX_CONFIG), list[int](), [0]
    for number, frame in enumerate(source):
        progress("Finding events", number, source.count_hint)
        deque(lookout.add(rgb_to_planes(frame.planes), frame.time, frame.duration), 0)
        times.append(frame.time)
        keys += [number] if frame.coded and frame.coded.start else []
    activity, tick = lookout.activity(), float(source.format.tick)
    windows = event_windows(activity, source.format)
    if times[-1] * tick >= _LONG:
        windows = [
            (0, EVENT_MARGIN_SECONDS / tick),
            *windows,
            (times[-1] - EVENT_MARGIN_SECONDS / tick, times[-1]),
        ]
    spans: list[range] = []
    for first, last in np.searchsorted(times, np.reshape(sorted(windows), (-1, 2)), "right").tolist():
        start = keys[bisect.bisect_right(keys, max(first - 1, 0)) - 1]
        stop = min([last + _REORDERED, len(times), *keys[bisect.bisect_left(keys, last) :][:1]])
        if spans and start <= spans[-1].stop + _REORDERED:
            start, stop = spans[-1].start, max(stop, spans.pop().stop)
        spans.append(range(start, stop))
    return ExactEventSpans(activity, spans)
