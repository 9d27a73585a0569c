"""Events over many files: the stretches of each, joined where one file follows another."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ..base.activity import Activity
from ..base.clip import ClipFormat, Region
from ..base.errors import DamagedFileError
from ..base.times import Period, iso
from ..base.zones import Zone
from ..codec.container.activity import unpack_activity
from ..codec.container.reader import Container
from ..codec.container.sections import ACTIVITY
from ..recorders.names import camera_at
from ..recorders.records import JITTER
from ..report.results.events import EventRow
from ..scene.events import PAUSE, Stretch, stretches


class Searched(NamedTuple):
    """A clip and its activity. ``source`` is what its frames are read from again, if that is not its name.

    ``camera`` is empty if only its path can tell.
    """

    name: str
    clip: ClipFormat
    recorded: float | None
    duration: float
    activity: Activity
    camera: str
    zone: Zone
    source: Any = None

    @classmethod
    def of(cls, source: Any, activity: Activity) -> "Searched":
        recorded, duration = (
            source.recorded and source.recorded.seconds,
            activity.clock[-1, 1] * source.format.tick,
        )
        return cls(
            source.name,
            source.format,
            recorded,
            float(duration),
            activity,
            source.placing.camera,
            source.placing.zone,
            source,
        )

    @classmethod
    def indexed(cls, container: Container) -> "Searched | None":
        """From a file's activity index, if it has one."""
        (clip, *_, about), (frames, end, *_) = container.header, container.totals
        try:
            data = container.payload(ACTIVITY)
            activity = unpack_activity(data, frames) if data else None
        except DamagedFileError as error:
            raise container.damage(str(error)) from error
        recorded = about.recorded.seconds if about.recorded else None
        return activity and cls(
            str(container.path), clip, recorded, end * float(clip.tick), activity, about.camera, about.clocks
        )

    def found_in(self, given: Path) -> "Searched":
        """``given`` is the folder that it is under, or its own path."""
        return self if self.camera else self._replace(camera=camera_at(Path(self.name), given))

    @property
    def frame(self) -> Region:
        return Region(0, 0, self.clip.width, self.clip.height)


class Part(NamedTuple):
    """What one file has of an event. Times are seconds from the file's start."""

    searched: Searched
    stretch: Stretch
    start: float
    end: float


class Event(NamedTuple):
    parts: list[Part]

    @property
    def start(self) -> float:
        return self.parts[0].start

    @property
    def end(self) -> float:
        """In seconds from the start of its first file."""
        first, last = self.parts[0], self.parts[-1]
        return (last.searched.recorded or 0) - (first.searched.recorded or 0) + last.end

    @property
    def time(self) -> float | None:
        recorded = self.parts[0].searched.recorded
        return None if recorded is None else recorded + self.start

    @property
    def best(self) -> Part:
        return max(self.parts, key=lambda part: part.stretch.best_box.width * part.stretch.best_box.height)

    def as_json(self) -> EventRow:
        first, last, boxes = self.parts[0], self.parts[-1], [part.stretch.box for part in self.parts]
        x, y = min(box.x for box in boxes), min(box.y for box in boxes)
        return {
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


def events_in(
    clips: Iterable[Searched],
    region: Region | None = None,
    least_size: float = 0,
    least_duration: float = 0,
    period: Period = Period(),  # noqa: B008
) -> list[Event]:
    """In the order of their times; those with no date come first, by file."""
    events: list[Event] = []
    open_ended: dict[tuple[str, Region], list[Event]] = {}
    for one in sorted(clips, key=lambda one: one.recorded or 0):
        tick, own = float(one.clip.tick), []
        for stretch in stretches(one.activity, one.frame, region, least_size, tick):
            own.append(Event([Part(one, stretch, stretch.start * tick, stretch.end * tick)]))
        if (
            own
            and one.recorded is not None
            and (own[0].start <= PAUSE or one.duration - own[-1].end <= PAUSE)
        ):
            waiting, last = open_ended.setdefault((one.camera, one.frame), []), own[-1]
            if earlier := next(
                (event for event in waiting if _follows(event.parts[-1], own[0].parts[0])), None
            ):
                earlier.parts.extend(own.pop(0).parts)
                waiting.remove(earlier)
                last = own[-1] if own else earlier
            waiting[:] = [*waiting[-8:], last]
        events += own
    events = [
        one for one in events if one.end - one.start >= least_duration - 1e-6 and _is_during(one, period)
    ]
    return sorted(events, key=lambda event: event.time or 0)


def _follows(before: Part, after: Part) -> bool:
    gap = (after.searched.recorded or 0) - (before.searched.recorded or 0) - before.searched.duration
    is_later = (after.searched.recorded or 0) > (before.searched.recorded or 0)
    return is_later and abs(gap) <= JITTER and before.searched.duration - before.end + after.start <= PAUSE


def _is_during(event: Event, period: Period) -> bool:
    if period == Period():
        return True
    first = event.parts[0].searched
    return any(high > event.start for _, high in period.windows(first.recorded, event.end, first.zone))
