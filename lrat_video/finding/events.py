"""An event, or an object, which may run through several files."""

from typing import NamedTuple

import numpy as np

from ..base.times import iso
from ..report.results.events import EventRow
from ..scene.events import Stretch
from ..scene.objects import Tracked
from .searched import Searched

_PATH_STEP, _MOST_POINTS = 0.5, 64
"""A path has a point about this often, in seconds, up to so many in each file."""


class Part(NamedTuple):
    """What one file has of an event. Times are seconds from the file's start. An object is ``tracked``."""

    searched: Searched
    stretch: Stretch
    start: float
    end: float
    tracked: Tracked | None = None

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        assert self.tracked
        return self.tracked.boxes_at(frames)

    def seconds_at(self, frames: np.ndarray) -> np.ndarray:
        assert self.tracked
        return self.tracked.activity.ticks_at(frames) * float(self.searched.clip.tick)


class Event(NamedTuple):
    parts: list[Part]

    @property
    def first(self) -> Searched:
        return self.parts[0].searched

    def offset_of(self, part: Part) -> float:
        """The seconds from the start of its first file to that of this part's."""
        return (part.searched.recorded or 0) - (self.first.recorded or 0)

    @property
    def start(self) -> float:
        return self.parts[0].start

    @property
    def end(self) -> float:
        """In seconds from the start of its first file."""
        return self.offset_of(self.parts[-1]) + self.parts[-1].end

    @property
    def time(self) -> float | None:
        return None if self.first.recorded is None else self.first.recorded + self.start

    @property
    def best(self) -> Part:
        return max(self.parts, key=lambda part: part.stretch.best_box.width * part.stretch.best_box.height)

    def path(self) -> list[list[float]]:
        """Of an object: the seconds since it came, and the x and y of its middle then."""
        points = []
        for part in self.parts:
            first, last = part.stretch.first_frame, part.stretch.last_frame
            count = min(2 + int((part.end - part.start) / _PATH_STEP), last + 1 - first, _MOST_POINTS)
            frames = first + np.arange(count) * (last - first) // max(count - 1, 1)
            seconds = part.seconds_at(frames) + (self.offset_of(part) - self.start)
            for at, (a, b, c, d) in zip(seconds.tolist(), part.boxes_at(frames).tolist(), strict=True):
                points.append([round(at, 3), round((a + c) / 2), round((b + d) / 2)])
        return points

    def as_json(self) -> EventRow:
        first, last, boxes = self.parts[0], self.parts[-1], [part.stretch.box for part in self.parts]
        x, y = min(box.x for box in boxes), min(box.y for box in boxes)
        row: EventRow = {
            "file": first.searched.name,
            "first_frame": first.stretch.first_frame,
            "last_file": last.searched.name,
            "last_frame": last.stretch.last_frame,
            "start": round(self.start, 3),
            "end": round(self.end, 3),
            "time": None if self.time is None else iso(self.time, first.searched.zone),
            "camera": first.searched.camera,
            "box": [
                x,
                y,
                max(box.x + box.width for box in boxes) - x,
                max(box.y + box.height for box in boxes) - y,
            ],
        }
        if first.tracked:
            best = self.best
            row["path"] = self.path()
            row["best"] = {
                "file": best.searched.name,
                "frame": best.stretch.best_frame,
                "box": list(best.stretch.best_box),
            }
        return row
