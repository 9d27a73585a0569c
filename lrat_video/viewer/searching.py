"""The objects of some recordings, as the page lists them."""

import functools
from typing import TypedDict

from ..base.clip import Region, Selection
from ..base.errors import LratError, explain, naming
from ..finding.events import Event
from ..finding.finder import Finder, OnError, events_in
from ..finding.gathering import activity_by_decoding
from ..finding.query import Query
from ..finding.searched import Searched
from ..scene.pieces import Wanted
from .library import text
from .recording import Recording, key_of

PAGE = 500
"""A search of all days stops in the file in which it has this many."""


class Picture(TypedDict):
    file: str
    frame: int
    box: str


class ShownObject(TypedDict):
    start: float
    end: float
    picture: Picture


class Newest(TypedDict):
    """``before`` is the time from which the search may go on backward, if it has not reached the start."""

    events: list[ShownObject]
    before: float | None
    notes: list[str]


def shown(event: Event) -> ShownObject:
    time, best = event.time or 0, event.best
    box = ",".join(map(str, best.stretch.best_box))
    picture = Picture(file=key_of(best.searched.name), frame=best.stretch.best_frame, box=box)
    return {"start": time, "end": time + event.end - event.start, "picture": picture}


def noting(notes: list[str]) -> OnError:
    return lambda _, error: notes.append(text(explain(error)))


def searchable(
    recordings: list[Recording], decodes: bool, notes: list[str], camera: str = ""
) -> list[Searched]:
    found = []
    for one in recordings:
        try:
            if one.summary.activity:
                found.append(one.searched(camera))
            elif decodes:
                found.append(_decoded(one)._replace(camera=camera))
        except LratError as error:
            noting(notes)(one.name, error)
    return found


@functools.lru_cache(64)
def _decoded(recording: Recording) -> Searched:
    from ..jobs.footage import open_footage

    with naming(recording.name):
        recording.open()
        return recording.searched()._replace(
            tracks=activity_by_decoding(open_footage(recording.name, Selection()))
        )


def objects_between(
    clips: list[Searched], start: float, end: float, region: Region | None, notes: list[str]
) -> list[Event]:
    found = events_in(clips, _query(region), noting(notes))
    return [one for one in found if start - (one.end - one.start) < (one.time or 0) < end]


def newest(recordings: list[Recording], region: Region | None, before: float) -> Newest:
    """Newest first, from the recordings that start before a time."""
    notes, events = list[str](), list[Event]()
    if unindexed := sum(not one.summary.activity for one in recordings):
        notes.append(f"{unindexed} files have no activity index; search those a day at a time.")
    clips = searchable(recordings, False, notes)
    finder, waiting = (
        Finder(clips, _query(region), noting(notes)),
        [one for one in clips if (one.recorded or 0) < before],
    )
    while waiting and len(events) < PAGE:
        events += finder.events_of(last := waiting.pop())
    events.sort(key=lambda one: one.time or 0, reverse=True)
    return {"events": list(map(shown, events)), "before": last.recorded if waiting else None, "notes": notes}


def _query(region: Region | None) -> Query:
    return Query(Wanted(region), by_objects=True)
