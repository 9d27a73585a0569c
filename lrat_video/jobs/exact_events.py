"""``--exact-events``: which frames must be stored as the camera's own packets."""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from ..base.activity import Activity
from ..base.clip import ClipFormat, Region
from ..base.planes import separated
from ..base.progress import Progress
from ..media.joined import Joined
from ..scene.events import stretches
from ..scene.lookout import Lookout
from ..scene.pieces import EVERYTHING
from ..scene.watcher import FOR_BOXES

MARGIN = 2.0
"""Seconds before and after each event."""
_LONG = 300.0
"""A file of this many seconds has its ends exact too, for the events of the files before and after it."""
_REORDERED = 8
"""Frames that are added at the end, so that a clip can end where no frame needs a later one."""


class Watched(NamedTuple):
    """``spans`` rise, and are apart."""

    activity: Activity
    spans: list[range]


def event_windows(activity: Activity, clip: ClipFormat) -> list[tuple[float, float]]:
    """In ticks: each event that ``search`` would find, with its margins."""
    margin, whole = float(MARGIN / clip.tick), Region(0, 0, clip.width, clip.height)
    found = stretches(activity, whole, EVERYTHING, float(clip.tick))
    return [(one.start - margin, one.end + margin) for one in found]


def watch(source: Joined, progress: Progress) -> Watched:
    """A reading of its own, as an event is known only long after its first frames were coded."""
    lookout, times, keys = Lookout(source.format, FOR_BOXES), list[int](), [0]
    for number, frame in enumerate(source):
        progress("Finding events", number, source.count_hint)
        deque(lookout.add(separated(frame.planes), frame.time, frame.duration), 0)
        times.append(frame.time)
        keys += [number] if frame.coded and frame.coded.start else []
    activity, tick = lookout.activity(), float(source.format.tick)
    windows = event_windows(activity, source.format)
    if times[-1] * tick >= _LONG:
        windows = [(0, MARGIN / tick), *windows, (times[-1] - MARGIN / tick, times[-1])]
    spans: list[range] = []
    for first, last in np.searchsorted(times, np.reshape(sorted(windows), (-1, 2)), "right").tolist():
        start = keys[bisect.bisect_right(keys, max(first - 1, 0)) - 1]
        stop = min([last + _REORDERED, len(times), *keys[bisect.bisect_left(keys, last) :][:1]])
        if spans and start <= spans[-1].stop + _REORDERED:
            start, stop = spans[-1].start, max(stop, spans.pop().stop)
        spans.append(range(start, stop))
    return Watched(activity, spans)
