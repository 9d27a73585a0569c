"""An event, or an object, which may run through several files."""

from typing import NamedTuple

import numpy as np

from ..base.times import format_iso_time
from ..report.results.events import EventRow
from ..scene.events import EventInterval
from ..scene.objects import TrackedObject
from .searched import SearchableClip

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
