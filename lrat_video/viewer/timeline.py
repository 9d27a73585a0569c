"""The objects of some recordings, as the page lists them.

What the page draws of some recordings: when they have pictures, damage and objects.
"""

import functools
from collections.abc import Iterable
from contextlib import suppress
from typing import TypedDict

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region, Selection
from ..base.errors import DamagedFileError, LratError, errors_naming_file, explain
from ..finding.finder import Event, EventFinder, FileErrorHandler, find_events
from ..finding.query import Query
from ..finding.searchable_clips import SearchableClip, index_by_decoding
from ..scene.detect.track_pieces import TrackFilter
from .library import ViewerRecording, escape_non_utf8, url_key_for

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


MIN_GAP_SECONDS = 2.0
"""Seconds without a new picture that show as a gap, and that playing passes over."""
_CHECKED_BYTES, _CHECKED_CHUNKS = 64 << 20, 500
"""Of more footage than this, damage is found only as it is played."""
_MOST_OBJECTS = 20_000


class TimelineOverview(TypedDict):
    recorded: list[list[float]]
    damaged: list[list[float]]
    events: list[TimelineObject]
    notes: list[str]


def merge_time_intervals(
    spans: Iterable[tuple[float, float]], apart: float = MIN_GAP_SECONDS
) -> list[list[float]]:
    out: list[list[float]] = []
    for start, end in sorted(spans):
        if out and start <= out[-1][1] + apart:
            out[-1][1] = max(out[-1][1], end)
        else:
            out.append([start, end])
    return out


def build_overview(
    recordings: list[ViewerRecording], start: float, end: float, region: Region | None
) -> TimelineOverview:
    """A file with no activity index is decoded only to search a region."""
    notes = list[str]()
    _check_some(recordings, notes)
    clips = {one.name: _read(one) for one in to_search_inputs(recordings, bool(region), notes)}
    if unindexed := sum(not one.summary.activity_offset for one in recordings):
        how = "they were searched by decoding" if region else "drag a region to search them by decoding"
        notes.append(f"{unindexed} of these files have no activity index; {how}.")
    events = objects_between(list(clips.values()), start, end, region, notes)
    if len(events) > _MOST_OBJECTS:
        notes.append(f"The first {_MOST_OBJECTS} of {len(events)} objects are shown; search a region.")
    spans = [
        (one.start + a, one.start + b)
        for one in recordings
        for a, b in _with_pictures(one, clips.get(one.name))
    ]
    return {
        "recorded": merge_time_intervals(spans),
        "damaged": merge_time_intervals(
            ((one.start + a, one.start + b) for one in recordings for a, b in one.damaged_intervals), 0
        ),
        "events": list(map(to_timeline_object, events[:_MOST_OBJECTS])),
        "notes": notes,
    }


def _check_some(recordings: list[ViewerRecording], notes: list[str]) -> None:
    size = chunks = 0
    for recording in recordings:
        try:
            container = recording.open()
        except LratError as error:
            notes.append(escape_non_utf8(explain(error)))
            continue
        size, chunks = size + container.size, chunks + len(container.entries)
        if size > _CHECKED_BYTES or chunks > _CHECKED_CHUNKS:
            return
        for entry in container.entries:
            try:
                container.read_chunk(entry)
            except DamagedFileError:
                recording.add_damaged_frames(container, entry.span)


def _read(clip: SearchableClip) -> SearchableClip:
    """With its activity at hand. If that fails, the search will say so."""
    with suppress(LratError):
        return clip._replace(activity_index=clip.activity())
    return clip


def _with_pictures(recording: ViewerRecording, found: SearchableClip | None) -> list[tuple[float, float]]:
    """A joined file has gaps: where its clock runs far faster than usual between two frames."""
    if (
        found is None
        or not isinstance(found.activity_index, Activity)
        or len(found.activity_index.time_keys) < 3
    ):
        return [(0, recording.duration)]
    frames, times = found.activity_index.time_keys.T * [[1], [float(found.clip.tick)]]
    paces = np.diff(times) / np.diff(frames)
    usual = paces[np.diff(frames).argmax()]
    gaps = np.flatnonzero(paces > max(MIN_GAP_SECONDS, 3 * usual))
    return list(zip([0, *times[gaps + 1]], [*(times[gaps] + usual), recording.duration], strict=True))
