"""Find the events of each file, and follow them into the files before and after."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..base.errors import LratError, naming
from ..base.progress import Progress, silent
from ..base.times import Period
from ..recorders.records import JITTER
from ..scene.boxes import closeness
from ..scene.events import PAUSE, stretches
from ..scene.objects import objects
from .events import Event, Part
from .query import Query
from .searched import Searched

OnError = Callable[[str, LratError], None]
"""Is given a file's name, and why it cannot be searched."""
_NEIGHBOURS = 8
"""So many files on each side may go on from one, as older ones may not tell their cameras apart."""


def raising(name: str, error: LratError) -> None:
    raise error


def events_in(
    clips: Iterable[Searched], query: Query, on_error: OnError = raising, progress: Progress = silent
) -> list[Event]:
    """In the order of their times; those with no date come first, by file."""
    clips, events = list(clips), list[Event]()
    finder = Finder(clips, query, on_error)
    for number, one in enumerate(clips):
        progress("Searching", number, len(clips))
        events += finder.events_of(one)
    return sorted(events, key=lambda event: event.time or 0)


class Finder:
    """Gives each event once, whichever of its files is asked first."""

    def __init__(self, clips: list[Searched], query: Query, on_error: OnError) -> None:
        self._query, self._on_error = query, on_error
        self._left: dict[str, list[Part]] = {}
        cameras = defaultdict[tuple[str, int, int], list[Searched]](list)
        for one in sorted(
            (one for one in clips if one.recorded is not None), key=lambda one: one.recorded or 0
        ):
            cameras[one.camera, one.clip.width, one.clip.height].append(one)
        self._places = {one.name: (own, at) for own in cameras.values() for at, one in enumerate(own)}

    def events_of(self, searched: Searched) -> list[Event]:
        query, events = self._query, list[Event]()
        if not searched.may_have_objects(query.wanted.region) or not _may_be_during(searched, query.period):
            return events
        parts = self._parts(searched)
        wanted = [one for one in parts if not one.tracked or one.tracked.is_wanted]
        parts[:] = [one for one in parts if one.tracked and not one.tracked.is_wanted]
        for part in wanted:
            before = list(self._chain(part, -1)) if part.start <= PAUSE else []
            after = list(self._chain(part, 1)) if searched.duration - part.end <= PAUSE else []
            event = Event([*before[::-1], part, *after])
            if event.end - event.start >= query.least_duration - 1e-6 and _is_during(event, query.period):
                events.append(event)
        return events

    def _parts(self, searched: Searched) -> list[Part]:
        """Those of a file that no event has yet."""
        if searched.name not in self._left:
            self._left[searched.name] = []
            try:
                with naming(searched.name):
                    self._left[searched.name] = _parts_of(searched, self._query)
            except LratError as error:
                self._on_error(searched.name, error)
        return self._left[searched.name]

    def _chain(self, part: Part, step: int) -> Iterator[Part]:
        """What goes on from a part, forward or backward in time."""
        while following := self._take_next(part, step):
            yield (part := following)

    def _take_next(self, part: Part, step: int) -> Part | None:
        own, at = self._places.get(part.searched.name, ([], 0))
        if (part.start if step < 0 else part.searched.duration - part.end) > PAUSE:
            return None
        for other in own[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1][::step]:
            if _adjoin(*(part.searched, other)[::step]):
                parts = self._parts(other)
                fits = [_fit(*(part, one)[::step]) for one in parts]
                if any(fits):
                    return parts.pop(fits.index(max(fits)))
        return None


def _parts_of(searched: Searched, query: Query) -> list[Part]:
    activity, tick, frame = searched.activity(), float(searched.clip.tick), searched.frame
    if query.by_objects:
        found = objects(activity, frame, query.wanted, tick)
        return [Part(searched, one, one.start * tick, one.end * tick, tracked) for one, tracked in found]
    spans = stretches(activity, frame, query.wanted, tick)
    return [Part(searched, one, one.start * tick, one.end * tick) for one in spans]


def _adjoin(before: Searched, after: Searched) -> bool:
    later = (after.recorded or 0) - (before.recorded or 0)
    return later > 0 and abs(later - before.duration) <= JITTER


def _fit(before: Part, after: Part) -> float:
    """How well a part of one file goes on from a part of the file before, or 0."""
    if before.searched.duration - before.end + after.start > PAUSE:
        return 0
    if not before.tracked:
        return 1
    earlier, last = before.boxes_at(before.stretch.last_frame - np.array([1, 0]))
    first, later = after.boxes_at(after.stretch.first_frame + np.array([0, 1]))
    return closeness(last + (last - earlier) / 2, first - (later - first) / 2, 1)


def _may_be_during(searched: Searched, period: Period) -> bool:
    """Seconds count from the start of an event's first file, so they rule out no file."""
    if period == Period() or not all(isinstance(bound, dt.date | dt.time | None) for bound in period):
        return True
    return any(period.windows(searched.recorded, searched.duration, searched.zone))


def _is_during(event: Event, period: Period) -> bool:
    if period == Period():
        return True
    windows = period.windows(event.first.recorded, event.end, event.first.zone)
    return any(high > event.start for _, high in windows)
