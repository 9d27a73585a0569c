"""Find the events that match a query, and follow each into the files before and after.

An *event* is a stretch of time in which some tracked object passes the query's filter of place and size. If
the query is ``by_objects``, it is one object from its coming to its going. ``scene/detect/`` finds these
within one file's activity index, and each of those is an ``EventPart``. This module joins the parts that
continue across consecutive files, which must be dated and have the same camera and picture size. It then
applies the query's period and minimum duration to each whole event, and gives it its row of JSON. ``search``,
``detect``, ``synopsis`` and the viewer all call it. It ignores ``Query.camera``: the caller has chosen the
files.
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

# An object's path has a point about this often, in seconds.
_PATH_STEP_SECONDS = 0.5
# It has at most this many points in each file.
_MAX_PATH_POINTS = 64
# This many files on each side are tried as a file's continuation. Older files may not name their camera, so
# those of several cameras can be interleaved.
_MAX_NEIGHBOURS = 8
# Seconds of rounding error that are allowed when an event's length is compared with the minimum.
_DURATION_EPSILON = 1e-6

# A callback that gets a file's name, and why the file cannot be searched.
FileErrorHandler = Callable[[str, LratError], None]


class EventPart(NamedTuple):
    """The part of an event that lies in one file.

    Attributes:
        searchable: The file.
        interval: The part's frames and boxes.
        start, end: In seconds from the file's start.
        tracked_object: The object, if the query is by objects. ``boxes_at`` and ``seconds_at`` need it.
    """

    searchable: SearchableClip
    interval: EventInterval
    start: float
    end: float
    tracked_object: TrackedObject | None = None

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        """Return the object's box in each of these frames, as (N, 4) left, top, right, bottom in pixels."""
        assert self.tracked_object
        return self.tracked_object.boxes_at(frames)

    def seconds_at(self, frames: np.ndarray) -> np.ndarray:
        """Return when each of these frames starts, in seconds from the file's start."""
        assert self.tracked_object
        return self.tracked_object.activity.start_ticks(frames) * float(self.searchable.clip.tick)


class Event(NamedTuple):
    """An event or an object, as one part for each of the consecutive files that it runs through."""

    parts: list[EventPart]

    @property
    def first_clip(self) -> SearchableClip:
        """The file in which it starts."""
        return self.parts[0].searchable

    def offset_of(self, part: EventPart) -> float:
        """Return the seconds from the start of its first file to the start of this part's file."""
        return (part.searchable.recorded or 0) - (self.first_clip.recorded or 0)

    @property
    def start(self) -> float:
        """When it starts, in seconds from the start of its first file."""
        return self.parts[0].start

    @property
    def end(self) -> float:
        """When it ends, in seconds from the start of its first file."""
        return self.offset_of(self.parts[-1]) + self.parts[-1].end

    @property
    def time(self) -> float | None:
        """When it starts, in seconds since 1970, or None if its file has no date."""
        return None if self.first_clip.recorded is None else self.first_clip.recorded + self.start

    @property
    def best_part(self) -> EventPart:
        """The part whose best frame shows it largest."""
        return max(self.parts, key=lambda part: part.interval.best_box.width * part.interval.best_box.height)

    def path(self) -> list[list[float]]:
        """Return an object's path, which only the events of a query by objects have.

        Each point is the seconds since it came, and the x and y of its middle.
        """
        points = []
        for part in self.parts:
            first = part.interval.first_frame
            last = part.interval.last_frame
            count = min(
                2 + int((part.end - part.start) / _PATH_STEP_SECONDS), last + 1 - first, _MAX_PATH_POINTS
            )
            frames = first + np.arange(count) * (last - first) // max(count - 1, 1)

            seconds = part.seconds_at(frames) + (self.offset_of(part) - self.start)
            boxes = part.boxes_at(frames)
            for t, (left, top, right, bottom) in zip(seconds.tolist(), boxes.tolist(), strict=True):
                points.append([round(t, 3), round((left + right) / 2), round((top + bottom) / 2)])
        return points

    def as_json(self) -> EventRow:
        """Return its row for the JSON output. docs/search.md explains the keys."""
        first = self.parts[0]
        last = self.parts[-1]
        boxes = [part.interval.box for part in self.parts]
        left = min(box.x for box in boxes)
        top = min(box.y for box in boxes)
        right = max(box.x + box.width for box in boxes)
        bottom = max(box.y + box.height for box in boxes)

        row: EventRow = {
            "file": first.searchable.name,
            "first_frame": first.interval.first_frame,
            "last_file": last.searchable.name,
            "last_frame": last.interval.last_frame,
            "start": round(self.start, 3),
            "end": round(self.end, 3),
            "time": None if self.time is None else format_iso_time(self.time, first.searchable.zone),
            "camera": first.searchable.camera,
            "box": [left, top, right - left, bottom - top],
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


def raise_file_error(name: str, error: LratError) -> None:
    """Raise the error. This is the ``FileErrorHandler`` that ends a search at the first bad file."""
    raise error


def find_events(
    clips: Iterable[SearchableClip],
    query: Query,
    on_error: FileErrorHandler = raise_file_error,
    progress: Progress = no_progress,
) -> list[Event]:
    """Return the events that match a query, sorted by time. Those with no date come first, file by file."""
    clips = list(clips)
    finder = EventFinder(clips, query, on_error)
    events: list[Event] = []
    for number, searchable in enumerate(clips):
        progress("Searching", number, len(clips))
        events += finder.events_of(searchable)
    return sorted(events, key=lambda event: event.time or 0)


class EventFinder:
    """Finds the events of a set of files, one file at a time.

    Files may be asked about in any order. An event that runs through several is returned whole and only once:
    by the first call of ``events_of`` for a file in which it passes the filter, and which the query's period
    does not rule out. To that end, each file's parts are found once, and a part is removed when an event
    claims it.
    """

    def __init__(self, clips: list[SearchableClip], query: Query, on_error: FileErrorHandler) -> None:
        self._query = query
        self._on_error = on_error
        self._unclaimed_by_file: dict[str, list[EventPart]] = {}
        self._names_in_period = {
            searchable.name for searchable in clips if _may_be_during(searchable, query.period)
        }

        # A timeline has the dated files of one camera and picture size, in order.
        timelines: dict[tuple[str, int, int], list[SearchableClip]] = defaultdict(list)
        dated = [searchable for searchable in clips if searchable.recorded is not None]
        for searchable in sorted(dated, key=lambda searchable: searchable.recorded or 0):
            timelines[searchable.camera, searchable.clip.width, searchable.clip.height].append(searchable)
        self._timeline_and_index = {
            searchable.name: (timeline, index)
            for timeline in timelines.values()
            for index, searchable in enumerate(timeline)
        }

    def events_of(self, searchable: SearchableClip) -> list[Event]:
        """Return the events whose part in this file passes the filter, except those returned before.

        Each whole event must also touch the query's period, and last its minimum duration.
        """
        query = self._query
        if not searchable.may_have_objects(query.track_filter.region):
            return []
        # An object may pass the filter in this file, and be there during the period only in one nearby.
        neighbours = self._neighbours(searchable) if query.by_objects else []
        if not any(other.name in self._names_in_period for other in (searchable, *neighbours)):
            return []

        # An object that fails the filter here stays unclaimed, as it may match in another file.
        unclaimed = self._unclaimed_parts(searchable)
        matching = [part for part in unclaimed if _matches_filter(part)]
        unclaimed[:] = [part for part in unclaimed if not _matches_filter(part)]

        events = []
        for part in matching:
            before = list(self._follow(part, forward=False))
            after = list(self._follow(part, forward=True))
            event = Event([*reversed(before), part, *after])
            is_long_enough = event.end - event.start >= query.min_duration - _DURATION_EPSILON
            if is_long_enough and _is_during(event, query.period):
                events.append(event)
        return events

    def _neighbours(self, searchable: SearchableClip) -> list[SearchableClip]:
        """Return a file and the few on either side of it in its timeline, or none if it has no date."""
        timeline, index = self._timeline_and_index.get(searchable.name, ([], 0))
        return timeline[max(index - _MAX_NEIGHBOURS, 0) : index + _MAX_NEIGHBOURS + 1]

    def _unclaimed_parts(self, searchable: SearchableClip) -> list[EventPart]:
        """Return the list of a file's parts that no event has yet. Callers remove those that they claim."""
        name = searchable.name
        if name not in self._unclaimed_by_file:
            self._unclaimed_by_file[name] = []
            try:
                with errors_naming_file(name):
                    self._unclaimed_by_file[name] = _find_parts(searchable, self._query)
            except LratError as error:
                self._on_error(name, error)
        return self._unclaimed_by_file[name]

    def _follow(self, part: EventPart, forward: bool) -> Iterator[EventPart]:
        """Claim and yield the parts that continue this one in later files, or in earlier ones."""
        while following := self._claim_continuation(part, forward):
            yield following
            part = following

    def _claim_continuation(self, part: EventPart, forward: bool) -> EventPart | None:
        """Claim the part that best continues this one in the next file or the one before, if any does."""
        seconds_to_edge = part.searchable.duration - part.end if forward else part.start
        if seconds_to_edge > MAX_PAUSE_SECONDS:
            return None

        neighbours = self._neighbours(part.searchable)
        if not forward:
            neighbours.reverse()
        for neighbour in neighbours:
            files = (part.searchable, neighbour) if forward else (neighbour, part.searchable)
            if not _are_consecutive(*files):
                continue
            candidates = self._unclaimed_parts(neighbour)
            scores = [
                _continuation_score(part, candidate) if forward else _continuation_score(candidate, part)
                for candidate in candidates
            ]
            if any(scores):
                return candidates.pop(scores.index(max(scores)))
        return None


def _find_parts(searchable: SearchableClip, query: Query) -> list[EventPart]:
    """Return the events or objects in one file's activity index."""
    activity = searchable.activity()
    tick = float(searchable.clip.tick)
    frame = searchable.frame_region

    def to_part(interval: EventInterval, tracked_object: TrackedObject | None = None) -> EventPart:
        return EventPart(
            searchable, interval, interval.start_ticks * tick, interval.end_ticks * tick, tracked_object
        )

    if query.by_objects:
        objects = find_tracked_objects(activity, frame, query.track_filter, tick)
        return [to_part(interval, tracked_object) for interval, tracked_object in objects]
    return [to_part(interval) for interval in find_event_intervals(activity, frame, query.track_filter, tick)]


def _matches_filter(part: EventPart) -> bool:
    """Whether a part passes the query's track filter. Only an object at a file's start or end can fail."""
    return not part.tracked_object or part.tracked_object.matches_filter


def _are_consecutive(before: SearchableClip, after: SearchableClip) -> bool:
    """Whether one file starts when another ends, apart from a recorder's jitter."""
    seconds_apart = (after.recorded or 0) - (before.recorded or 0)
    return seconds_apart > 0 and abs(seconds_apart - before.duration) <= MAX_JITTER_SECONDS


def _continuation_score(before: EventPart, after: EventPart) -> float:
    """Return how well a part continues one of the file before, from 0 (not at all) to 1.

    A pause that is too long scores 0. Otherwise, parts that are not objects score 1. For objects, the
    earlier part's last box is extrapolated half a frame forward, and the later part's first box half a frame
    back, and the score is their overlap.
    """
    pause = before.searchable.duration - before.end + after.start
    if pause > MAX_PAUSE_SECONDS:
        return 0
    if not before.tracked_object:
        return 1
    second_last, last = before.boxes_at(before.interval.last_frame - np.array([1, 0]))
    first, second = after.boxes_at(after.interval.first_frame + np.array([0, 1]))
    return overlap_score(last + (last - second_last) / 2, first - (second - first) / 2, leeway=1)


def _may_be_during(searchable: SearchableClip, period: Period) -> bool:
    """Whether a file may hold an event of this period.

    Bounds in seconds count from the start of an event's first file, so a period with such a bound rules out
    no file.
    """
    if period == Period() or not all(isinstance(bound, dt.date | dt.time | None) for bound in period):
        return True
    return any(period.windows(searchable.recorded, searchable.duration, searchable.zone))


def _is_during(event: Event, period: Period) -> bool:
    """Whether any of an event lies in this period."""
    if period == Period():
        return True
    windows = period.windows(event.first_clip.recorded, event.end, event.first_clip.zone)
    return any(window_end > event.start for _, window_end in windows)
