"""The objects of some recordings, as the page lists them."""

import functools
from typing import TypedDict

from ..base.clip import Region, Selection
from ..base.errors import LratError, errors_naming_file, explain
from ..finding.events import Event
from ..finding.finder import EventFinder, FileErrorHandler, find_events
from ..finding.gathering import index_by_decoding
from ..finding.query import Query
from ..finding.searched import SearchableClip
from ..scene.pieces import TrackFilter
from .library import escape_non_utf8
from .recording import ViewerRecording, url_key_for

OBJECTS_PER_PAGE = 500
"""A search of all days stops in the file in which it has this many."""


class ThumbnailLocator(TypedDict):
    file: str
    frame: int
    box: str


class TimelineObject(TypedDict):
    start: float
    end: float
    picture: ThumbnailLocator


class SearchResultPage(TypedDict):
    """``before`` is the time from which the search may go on backward, if it has not reached the start."""

    events: list[TimelineObject]
    before: float | None
    notes: list[str]


def to_timeline_object(event: Event) -> TimelineObject:
    time, best = event.time or 0, event.best_part
    box = ",".join(map(str, best.interval.best_box))
    picture = ThumbnailLocator(
        file=url_key_for(best.searchable.name), frame=best.interval.best_frame, box=box
    )
    return {"start": time, "end": time + event.end - event.start, "picture": picture}


def collect_errors_in(notes: list[str]) -> FileErrorHandler:
    return lambda _, error: notes.append(escape_non_utf8(explain(error)))


def to_search_inputs(
    recordings: list[ViewerRecording], decodes: bool, notes: list[str], camera: str = ""
) -> list[SearchableClip]:
    found = []
    for one in recordings:
        try:
            if one.summary.activity_offset:
                found.append(one.as_search_input(camera))
            elif decodes:
                found.append(_decoded(one)._replace(camera=camera))
        except LratError as error:
            collect_errors_in(notes)(one.name, error)
    return found


@functools.lru_cache(64)
def _decoded(recording: ViewerRecording) -> SearchableClip:
    from ..jobs.footage import open_footage

    with errors_naming_file(recording.name):
        recording.open()
        return recording.as_search_input()._replace(
            activity_index=index_by_decoding(open_footage(recording.name, Selection()))
        )


def objects_between(
    clips: list[SearchableClip], start: float, end: float, region: Region | None, notes: list[str]
) -> list[Event]:
    found = find_events(clips, _query(region), collect_errors_in(notes))
    return [one for one in found if start - (one.end - one.start) < (one.time or 0) < end]


def search_newest_objects(
    recordings: list[ViewerRecording], region: Region | None, before: float
) -> SearchResultPage:
    """Newest first, from the recordings that start before a time."""
    notes, events = list[str](), list[Event]()
    if unindexed := sum(not one.summary.activity_offset for one in recordings):
        notes.append(f"{unindexed} files have no activity index; search those a day at a time.")
    clips = to_search_inputs(recordings, False, notes)
    finder, waiting = (
        EventFinder(clips, _query(region), collect_errors_in(notes)),
        [one for one in clips if (one.recorded or 0) < before],
    )
    while waiting and len(events) < OBJECTS_PER_PAGE:
        events += finder.events_of(last := waiting.pop())
    events.sort(key=lambda one: one.time or 0, reverse=True)
    return {
        "events": list(map(to_timeline_object, events)),
        "before": last.recorded if waiting else None,
        "notes": notes,
    }


def _query(region: Region | None) -> Query:
    return Query(TrackFilter(region), by_objects=True)
