"""Find the events of each file, and follow them into the files before and after."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..base.errors import LratError, errors_naming_file
from ..base.progress import Progress, no_progress
from ..base.times import Period
from ..recorders.records import MAX_JITTER_SECONDS
from ..scene.boxes import overlap_score
from ..scene.events import MAX_PAUSE_SECONDS, find_event_intervals
from ..scene.objects import find_tracked_objects
from .events import Event, EventPart
from .query import Query
from .searched import SearchableClip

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
