"""What the page draws of some recordings: when they have pictures, damage and events."""

import functools
from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from ..base.clip import Region
from ..base.errors import DamagedFileError, LratError, explain, naming
from ..finding.events import Searched, events_in
from ..finding.search import activity_of
from .library import Recording, text

GAP = 2.0
"""Seconds without a new picture that show as a gap, and that playing passes over."""
_CHECKED_BYTES, _MOST_EVENTS = 64 << 20, 20_000
"""Of more footage than this, damage is found only as it is played."""


class Picture(TypedDict):
    file: str
    frame: int
    box: str


class ShownEvent(TypedDict):
    start: float
    end: float
    picture: Picture


class Overview(TypedDict):
    recorded: list[list[float]]
    damaged: list[list[float]]
    events: list[ShownEvent]
    notes: list[str]


def merged(spans: Iterable[tuple[float, float]], apart: float = GAP) -> list[list[float]]:
    out: list[list[float]] = []
    for start, end in sorted(spans):
        if out and start <= out[-1][1] + apart:
            out[-1][1] = max(out[-1][1], end)
        else:
            out.append([start, end])
    return out


def overview(recordings: list[Recording], start: float, end: float, region: Region | None) -> Overview:
    """A file with no activity index is decoded only to search a region."""
    searched, notes, spans, unindexed, budget = [], [], [], 0, _CHECKED_BYTES
    for recording in recordings:
        found = None
        try:
            container = recording.open()
            budget -= container.size
            for entry in container.entries if budget > 0 else ():
                try:
                    container.chunk(entry)
                except DamagedFileError:
                    recording.mark_lost(container, entry.span)
            found = Searched.indexed(container)
            unindexed += found is None
            if found is None and region:
                with naming(recording.path):
                    found = _decoded(recording)
        except LratError as error:
            notes.append(text(explain(error)))
        if found:
            searched.append(found._replace(recorded=recording.start, camera=""))
        spans += [(recording.start + a, recording.start + b) for a, b in _with_pictures(recording, found)]
    if unindexed:
        how = "they were searched by decoding" if region else "drag a region to search them by decoding"
        notes.append(f"{unindexed} of these files have no activity index; {how}.")
    keys, events = {str(one.path): one.key for one in recordings}, list[ShownEvent]()
    for event in events_in(searched, region):
        time, best = event.time or 0, event.best
        if time < end and start < time + event.end - event.start:
            box = ",".join(map(str, best.stretch.best_box))
            picture = Picture(file=keys[best.searched.name], frame=best.stretch.best_frame, box=box)
            events.append({"start": time, "end": time + event.end - event.start, "picture": picture})
    if len(events) > _MOST_EVENTS:
        notes.append(f"The first {_MOST_EVENTS} of {len(events)} events are shown; search a region.")
    lost = merged(((one.start + a, one.start + b) for one in recordings for a, b in one.lost), 0)
    return {"recorded": merged(spans), "damaged": lost, "events": events[:_MOST_EVENTS], "notes": notes}


@functools.lru_cache(64)
def _decoded(recording: Recording) -> Searched:
    return activity_of(recording.path, [])._replace(name=str(recording.path), source=None)


def _with_pictures(recording: Recording, found: Searched | None) -> list[tuple[float, float]]:
    """A joined file has gaps: where its clock runs far faster than usual between two frames."""
    if found is None or len(found.activity.clock) < 3:
        return [(0, recording.duration)]
    frames, times = found.activity.clock.T * [[1], [float(found.clip.tick)]]
    paces = np.diff(times) / np.diff(frames)
    usual = paces[np.diff(frames).argmax()]
    gaps = np.flatnonzero(paces > max(GAP, 3 * usual))
    return list(zip([0, *times[gaps + 1]], [*(times[gaps] + usual), recording.duration], strict=True))
