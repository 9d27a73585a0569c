"""What the page draws of some recordings: when they have pictures, damage and objects."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TypedDict

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region
from ..base.errors import DamagedFileError, LratError, explain
from ..finding.searched import SearchableClip
from .library import escape_non_utf8
from .recording import ViewerRecording
from .searching import TimelineObject, objects_between, to_search_inputs, to_timeline_object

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
