"""Work out what the viewer's page draws and lists: the intervals of footage and damage, and moving objects.

``app.py`` sends ``build_overview`` as JSON for the day on show, and ``search_newest_objects`` for a search of
all days. ``synopsis_jobs.py`` gets its objects here too. A *recording* is one .lrat file.

Objects are found by ``finding/`` in each file's activity index: the tracks that were stored with it. An
object comes back from there as an ``Event``. A file without an index must be decoded to be searched. That is
done for a synopsis, and for an overview with a region. Otherwise its objects are left out, with a note.

Times are in seconds since 1970, unless stated. ``notes`` collects messages for the page to show.
"""

import functools
from contextlib import suppress
from typing import TypedDict

from ..base.activity import Activity, merge_intervals
from ..base.clip import Region, Selection
from ..base.errors import DamagedFileError, LratError, errors_naming_file, explain
from ..finding.finder import Event, EventFinder, FileErrorHandler, find_events
from ..finding.query import Query
from ..finding.searchable_clips import SearchableClip, index_by_decoding
from ..scene.detect.track_pieces import TrackFilter
from .library import ViewerRecording, escape_non_utf8, url_key_for

# A search of all days stops after the file in which it reaches this many objects.
OBJECTS_PER_PAGE = 500
# An overview checks at most this many bytes for damage. Beyond that, damage is found only as it is played.
_MAX_CHECKED_BYTES = 64 << 20
# The same limit, in chunks.
_MAX_CHECKED_CHUNKS = 500
# The most objects in one overview. A note tells of the rest.
_MAX_OVERVIEW_OBJECTS = 20_000
# How many activity indexes that were made by decoding are kept in memory.
_DECODED_INDEX_CACHE_SIZE = 64


class ThumbnailLocator(TypedDict):
    """Where an object is seen best, as the arguments of the route ``/thumbnail``.

    Attributes:
        file: The recording's key.
        frame: The frame's number in it.
        box: "X,Y,W,H", in pixels.
    """

    file: str
    frame: int
    box: str


class TimelineObject(TypedDict):
    """A moving object as the page lists it: when it came and went, and where to get its thumbnail."""

    start: float
    end: float
    picture: ThumbnailLocator


class TimelineOverview(TypedDict):
    """What the page draws of a stretch of time.

    Attributes:
        recorded: The [start, end] of each interval that was recorded, whether it is damaged or not.
        damaged: The [start, end] of each interval that is known to be damaged.
        events: The moving objects.
    """

    recorded: list[list[float]]
    damaged: list[list[float]]
    events: list[TimelineObject]
    notes: list[str]


class SearchResultPage(TypedDict):
    """One page of a search that goes backward in time.

    Attributes:
        events: The moving objects, newest first.
        before: The time to pass for the next page, or None if the search has reached the oldest file.
    """

    events: list[TimelineObject]
    before: float | None
    notes: list[str]


def build_overview(
    recordings: list[ViewerRecording], start: float, end: float, region: Region | None
) -> TimelineOverview:
    """Return the timeline of these recordings, with their objects between two times.

    The intervals cover the whole of each recording, even beyond those times. With a ``region``, only the
    objects that entered it are given. Only then are the files that have no activity index decoded. The first
    files, up to a limit of size, are also checked for damage, which is added to their ``damaged_intervals``.
    """
    notes: list[str] = []
    _check_for_damage(recordings, notes)

    searchable = to_searchable_clips(recordings, notes, may_decode=bool(region))
    clips_by_name = {clip.name: _with_activity_loaded(clip) for clip in searchable}
    if unindexed_count := _count_unindexed(recordings):
        advice = "they were searched by decoding" if region else "drag a region to search them by decoding"
        notes.append(f"{unindexed_count} of these files have no activity index; {advice}.")

    objects = objects_between(list(clips_by_name.values()), start, end, region, notes)
    if len(objects) > _MAX_OVERVIEW_OBJECTS:
        notes.append(
            f"The first {_MAX_OVERVIEW_OBJECTS} of {len(objects)} objects are shown; search a region."
        )

    recorded: list[tuple[float, float]] = []
    damaged: list[tuple[float, float]] = []
    for recording in recordings:
        for since, until in _intervals_with_pictures(recording, clips_by_name.get(recording.name)):
            recorded.append((recording.start + since, recording.start + until))
        for since, until in recording.damaged_intervals:
            damaged.append((recording.start + since, recording.start + until))
    return {
        "recorded": merge_intervals(recorded),
        "damaged": merge_intervals(damaged, max_gap=0),
        "events": list(map(to_timeline_object, objects[:_MAX_OVERVIEW_OBJECTS])),
        "notes": notes,
    }


def search_newest_objects(
    recordings: list[ViewerRecording], region: Region | None, before: float
) -> SearchResultPage:
    """Return a page of the newest objects in those recordings that start before the time ``before``.

    The recordings are in time order. Those with no activity index are left out, with a note. An object that
    goes on from one file into the next may be on two pages, and the web page drops the repeat.
    """
    notes: list[str] = []
    if unindexed_count := _count_unindexed(recordings):
        notes.append(f"{unindexed_count} files have no activity index; search those a day at a time.")
    clips = to_searchable_clips(recordings, notes, may_decode=False)
    finder = EventFinder(clips, _objects_query(region), collect_errors_in(notes))

    objects: list[Event] = []
    unsearched = [clip for clip in clips if (clip.recorded or 0) < before]
    while unsearched and len(objects) < OBJECTS_PER_PAGE:
        last_searched = unsearched.pop()
        objects += finder.events_of(last_searched)

    objects.sort(key=lambda event: event.time or 0, reverse=True)
    return {
        "events": list(map(to_timeline_object, objects)),
        "before": last_searched.recorded if unsearched else None,
        "notes": notes,
    }


def objects_between(
    clips: list[SearchableClip], start: float, end: float, region: Region | None, notes: list[str]
) -> list[Event]:
    """Return the objects that are in view between these times and entered ``region`` if one is given."""
    objects = find_events(clips, _objects_query(region), collect_errors_in(notes))
    # An event's ``time`` is in seconds since 1970, but its ``start`` and ``end`` count from its file's start.
    return [event for event in objects if start - (event.end - event.start) < (event.time or 0) < end]


def to_searchable_clips(
    recordings: list[ViewerRecording], notes: list[str], *, may_decode: bool, camera: str = ""
) -> list[SearchableClip]:
    """Return the recordings as the search takes them, labelled with ``camera``.

    One that has no activity index is decoded to make one if ``may_decode``, and is otherwise left out.
    One that fails is left out with a note.
    """
    clips = []
    for recording in recordings:
        try:
            if recording.summary.activity_offset:
                clips.append(recording.as_searchable_clip(camera))
            elif may_decode:
                clips.append(_index_by_decoding_once(recording)._replace(camera=camera))
        except LratError as error:
            notes.append(escape_non_utf8(explain(error)))
    return clips


def to_timeline_object(event: Event) -> TimelineObject:
    """Return an object that the search found, in the form that the page lists."""
    start = event.time or 0
    best_part = event.best_part
    picture = ThumbnailLocator(
        file=url_key_for(best_part.searchable.name),
        frame=best_part.interval.best_frame,
        box=",".join(map(str, best_part.interval.best_box)),
    )
    return {"start": start, "end": start + event.end - event.start, "picture": picture}


def collect_errors_in(notes: list[str]) -> FileErrorHandler:
    """Return an error handler for the search that adds each file's error to ``notes``."""
    return lambda _, error: notes.append(escape_non_utf8(explain(error)))


def _objects_query(region: Region | None) -> Query:
    """Return a query for single objects, as opposed to stretches of time in which something moved."""
    return Query(TrackFilter(region), by_objects=True)


def _count_unindexed(recordings: list[ViewerRecording]) -> int:
    """Return how many of the recordings have no activity index."""
    return sum(not recording.summary.activity_offset for recording in recordings)


@functools.lru_cache(_DECODED_INDEX_CACHE_SIZE)
def _index_by_decoding_once(recording: ViewerRecording) -> SearchableClip:
    """Decode a whole recording, and return it as a clip with the activity index that this gives."""
    from ..jobs.footage import open_footage

    with errors_naming_file(recording.name):
        recording.open()  # This refuses a link that leads out of the folder on show.
        clip = recording.as_searchable_clip()
        return clip._replace(activity_index=index_by_decoding(open_footage(recording.name, Selection())))


def _with_activity_loaded(clip: SearchableClip) -> SearchableClip:
    """Return the clip with its activity index read into memory. If that fails, the search will report it."""
    with suppress(LratError):
        return clip._replace(activity_index=clip.activity())
    return clip


def _check_for_damage(recordings: list[ViewerRecording], notes: list[str]) -> None:
    """Read the chunks of the first recordings, and mark those that are damaged. Nothing is decoded.

    It stops at the first file that would take it over a limit. A file that does not open gets a note.
    """
    byte_count = 0
    chunk_count = 0
    for recording in recordings:
        try:
            container = recording.open()
        except LratError as error:
            notes.append(escape_non_utf8(explain(error)))
            continue

        byte_count += container.size
        chunk_count += len(container.entries)
        if byte_count > _MAX_CHECKED_BYTES or chunk_count > _MAX_CHECKED_CHUNKS:
            return
        for entry in container.entries:
            try:
                container.read_chunk(entry)
            except DamagedFileError:
                recording.add_damaged_frames(container, entry.span)


def _intervals_with_pictures(
    recording: ViewerRecording, searchable: SearchableClip | None
) -> list[tuple[float, float]]:
    """Return the (start, end) of the stretches in which a recording has pictures, in seconds from its start.

    Without its activity index, which has the times of its frames, it counts as one stretch.
    """
    if searchable is None or not isinstance(searchable.activity_index, Activity):
        return [(0, recording.duration)]
    time_keys = searchable.activity_index.time_keys
    return time_keys.recorded_intervals(float(searchable.clip.tick), recording.duration)
