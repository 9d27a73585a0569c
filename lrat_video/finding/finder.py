"""An event, or an object, which may run through several files.

Find the events of each file, and follow them into the files before and after.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..base.errors import LratError, errors_naming_file
from ..base.progress import Progress, no_progress
from ..base.times import Period, format_iso_time
from ..recorders.records import MAX_JITTER_SECONDS
from ..report.results.events import EventRow
from ..scene.detect.boxes import overlap_score
from ..scene.detect.events import MAX_PAUSE_SECONDS, EventInterval, find_event_intervals
from ..scene.detect.objects import TrackedObject, find_tracked_objects
from .query import Query
from .searchable_clips import SearchableClip

_PATH_STEP, _MOST_POINTS = 0.5, 64
"""A path has a point about this often, in seconds, up to so many in each file."""


class EventPart(NamedTuple):
    """What one file has of an event. Times are seconds from the file's start. An object is ``tracked``."""

    searchable: SearchableClip
    interval: EventInterval
    start: float
    end: float
    tracked_object: TrackedObject | None = None

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        assert self.tracked_object
        return self.tracked_object.boxes_at(frames)

    def seconds_at(self, frames: np.ndarray) -> np.ndarray:
        assert self.tracked_object
        return self.tracked_object.activity.start_ticks(frames) * float(self.searchable.clip.tick)


class Event(NamedTuple):
    parts: list[EventPart]

    @property
    def first_clip(self) -> SearchableClip:
        return self.parts[0].searchable

    def offset_of(self, part: EventPart) -> float:
        """The seconds from the start of its first file to that of this part's."""
        return (part.searchable.recorded or 0) - (self.first_clip.recorded or 0)

    @property
    def start(self) -> float:
        return self.parts[0].start

    @property
    def end(self) -> float:
        """In seconds from the start of its first file."""
        return self.offset_of(self.parts[-1]) + self.parts[-1].end

    @property
    def time(self) -> float | None:
        return None if self.first_clip.recorded is None else self.first_clip.recorded + self.start

    @property
    def best_part(self) -> EventPart:
        return max(self.parts, key=lambda part: part.interval.best_box.width * part.interval.best_box.height)

    def path(self) -> list[list[float]]:
        """Of an object: the seconds since it came, and the x and y of its middle then."""
        points = []
        for part in self.parts:
            first, last = part.interval.first_frame, part.interval.last_frame
            count = min(2 + int((part.end - part.start) / _PATH_STEP), last + 1 - first, _MOST_POINTS)
            frames = first + np.arange(count) * (last - first) // max(count - 1, 1)
            seconds = part.seconds_at(frames) + (self.offset_of(part) - self.start)
            for at, (a, b, c, d) in zip(seconds.tolist(), part.boxes_at(frames).tolist(), strict=True):
                points.append([round(at, 3), round((a + c) / 2), round((b + d) / 2)])
        return points

    def as_json(self) -> EventRow:
        first, last, boxes = self.parts[0], self.parts[-1], [part.interval.box for part in self.parts]
        x, y = min(box.x for box in boxes), min(box.y for box in boxes)
        row: EventRow = {
            "file": first.searchable.name,
            "first_frame": first.interval.first_frame,
            "last_file": last.searchable.name,
            "last_frame": last.interval.last_frame,
            "start": round(self.start, 3),
            "end": round(self.end, 3),
            "time": None if self.time is None else format_iso_time(self.time, first.searchable.zone),
            "camera": first.searchable.camera,
            "box": [
                x,
                y,
                max(box.x + box.width for box in boxes) - x,
                max(box.y + box.height for box in boxes) - y,
            ],
        }
        if first.tracked_object:
            best = self.best_part
            row["path"] = self.path()
            row["best"] = {
                "file": best.searchable.name,
                "frame": best.interval.best_frame,
                "box": list(best.interval.best_box),
            }
        return row


FileErrorHandler = Callable[[str, LratError], None]
"""Is given a file's name, and why it cannot be searched."""
_NEIGHBOURS = 8
"""So many files on each side may go on from one, as older ones may not tell their cameras apart."""


def raise_file_error(name: str, error: LratError) -> None:
    raise error


def find_events(
    clips: Iterable[SearchableClip],
    query: Query,
    on_error: FileErrorHandler = raise_file_error,
    progress: Progress = no_progress,
) -> list[Event]:
    """In the order of their times; those with no date come first, by file."""
    clips, events = list(clips), list[Event]()
    finder = EventFinder(clips, query, on_error)
    for number, one in enumerate(clips):
        progress("Searching", number, len(clips))
        events += finder.events_of(one)
    return sorted(events, key=lambda event: event.time or 0)


class EventFinder:
    """Gives each event once, whichever of its files is asked first."""

    def __init__(self, clips: list[SearchableClip], query: Query, on_error: FileErrorHandler) -> None:
        self._query, self._on_error = query, on_error
        self._left: dict[str, list[EventPart]] = {}
        cameras = defaultdict[tuple[str, int, int], list[SearchableClip]](list)
        for one in sorted(
            (one for one in clips if one.recorded is not None), key=lambda one: one.recorded or 0
        ):
            cameras[one.camera, one.clip.width, one.clip.height].append(one)
        self._places = {one.name: (own, at) for own in cameras.values() for at, one in enumerate(own)}

    def events_of(self, searched: SearchableClip) -> list[Event]:
        query, events = self._query, list[Event]()
        if not searched.may_have_objects(query.track_filter.region) or not _may_be_during(
            searched, query.period
        ):
            return events
        parts = self._parts(searched)
        wanted = [one for one in parts if not one.tracked_object or one.tracked_object.matches_filter]
        parts[:] = [one for one in parts if one.tracked_object and not one.tracked_object.matches_filter]
        for part in wanted:
            before = list(self._chain(part, -1)) if part.start <= MAX_PAUSE_SECONDS else []
            after = list(self._chain(part, 1)) if searched.duration - part.end <= MAX_PAUSE_SECONDS else []
            event = Event([*before[::-1], part, *after])
            if event.end - event.start >= query.min_duration - 1e-6 and _is_during(event, query.period):
                events.append(event)
        return events

    def _parts(self, searched: SearchableClip) -> list[EventPart]:
        """Those of a file that no event has yet."""
        if searched.name not in self._left:
            self._left[searched.name] = []
            try:
                with errors_naming_file(searched.name):
                    self._left[searched.name] = _parts_of(searched, self._query)
            except LratError as error:
                self._on_error(searched.name, error)
        return self._left[searched.name]

    def _chain(self, part: EventPart, step: int) -> Iterator[EventPart]:
        """What goes on from a part, forward or backward in time."""
        while following := self._take_next(part, step):
            yield (part := following)

    def _take_next(self, part: EventPart, step: int) -> EventPart | None:
        own, at = self._places.get(part.searchable.name, ([], 0))
        if (part.start if step < 0 else part.searchable.duration - part.end) > MAX_PAUSE_SECONDS:
            return None
        for other in own[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1][::step]:
            if _adjoin(*(part.searchable, other)[::step]):
                parts = self._parts(other)
                fits = [_fit(*(part, one)[::step]) for one in parts]
                if any(fits):
                    return parts.pop(fits.index(max(fits)))
        return None


def _parts_of(searched: SearchableClip, query: Query) -> list[EventPart]:
    activity, tick, frame = searched.activity(), float(searched.clip.tick), searched.frame_region
    if query.by_objects:
        found = find_tracked_objects(activity, frame, query.track_filter, tick)
        return [
            EventPart(searched, one, one.start_ticks * tick, one.end_ticks * tick, tracked)
            for one, tracked in found
        ]
    spans = find_event_intervals(activity, frame, query.track_filter, tick)
    return [EventPart(searched, one, one.start_ticks * tick, one.end_ticks * tick) for one in spans]


def _adjoin(before: SearchableClip, after: SearchableClip) -> bool:
    later = (after.recorded or 0) - (before.recorded or 0)
    return later > 0 and abs(later - before.duration) <= MAX_JITTER_SECONDS


def _fit(before: EventPart, after: EventPart) -> float:
    """How well a part of one file goes on from a part of the file before, or 0."""
    if before.searchable.duration - before.end + after.start > MAX_PAUSE_SECONDS:
        return 0
    if not before.tracked_object:
        return 1
    earlier, last = before.boxes_at(before.interval.last_frame - np.array([1, 0]))
    first, later = after.boxes_at(after.interval.first_frame + np.array([0, 1]))
    return overlap_score(last + (last - earlier) / 2, first - (later - first) / 2, 1)


def _may_be_during(searched: SearchableClip, period: Period) -> bool:
    """Seconds count from the start of an event's first file, so they rule out no file."""
    if period == Period() or not all(isinstance(bound, dt.date | dt.time | None) for bound in period):
        return True
    return any(period.windows(searched.recorded, searched.duration, searched.zone))


def _is_during(event: Event, period: Period) -> bool:
    if period == Period():
        return True
    windows = period.windows(event.first_clip.recorded, event.end, event.first_clip.zone)
    return any(high > event.start for _, high in windows)
