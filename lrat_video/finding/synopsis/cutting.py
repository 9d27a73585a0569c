"""The first pass: each object's cutouts go to the spool, and the cells that it covers are noted."""

import functools
from array import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np

from ...base.activity import Activity
from ...base.clip import Region
from ...base.errors import LratError
from ...base.planes import Planes
from ...base.workers import Workers
from ...codec.format.colour import to_pixels
from ...media.pictures import as_rgb
from ...scene.events import regions_of
from ...scene.pieces import pieces_of
from ..events import Event, Part
from ..finder import OnError
from ..searched import Searched
from .backdrops import Backdrop, Scene
from .mattes import matte_of
from .outlines import Outline, outlines_in, with_margin
from .reading import Batch, batches
from .spool import Cutout, Spool

NOTHING = -1
"""The place of a frame that is lost."""
_COLUMNS, _ROWS, _STEPS = 64, 36, 8
"""Objects are kept apart on a grid of so many cells, at about so many steps a second."""
_MARGIN, _LONGEST_HOLD = 1.0, 2.0
"""Seconds: of the scene that is decoded around an object, and for which one of its frames may stay."""


class Timing(NamedTuple):
    """The synopsis's frames a second. ``pace`` is its seconds for a real one, under 1 for a time-lapse."""

    rate: Fraction
    pace: float

    @property
    def stride(self) -> int:
        """The frames in a step."""
        return max(round(self.rate / _STEPS), 1)

    def frames(self, seconds: float) -> int:
        return round(seconds * self.pace * float(self.rate))

    def seconds(self, frames: int) -> float:
        return frames / (self.pace * float(self.rate))


@dataclass(eq=False)
class Actor:
    """An object. It has a place in the spool for each frame of the synopsis, and cells for each step."""

    event: Event
    timing: Timing
    backdrop: Backdrop | None = None
    places: array = field(default_factory=lambda: array("q"))
    cells: list[int] = field(default_factory=list)

    def hold_until(self, frames: int) -> None:
        missing = frames - len(self.places)
        holds = self.places and missing <= _LONGEST_HOLD * self.timing.rate
        self.places.extend([self.places[-1] if holds else NOTHING] * missing)
        steps = -(-len(self.places) // self.timing.stride)
        self.cells += [self.cells[-1] if holds else 0] * (steps - len(self.cells))

    def add(self, frame: int, place: int, cells: int) -> None:
        if frame >= len(self.places):
            self.hold_until(frame)
            self.places.append(place)
            self.cells += [0] * (frame // self.timing.stride + 1 - len(self.cells))
            self.cells[-1] |= cells


class _Job(NamedTuple):
    """One frame of one object. ``shown`` counts the synopsis's frames since it came."""

    actor: Actor
    frame: int
    shown: int
    planes: Planes
    box: list[float]
    own: list[Outline]
    others: list[Outline]


def with_parts(actors: list[Actor]) -> list[tuple[Actor, Part]]:
    return [(actor, part) for actor in actors for part in actor.event.parts]


def rate_of(part: Part) -> float:
    """The camera's frames a second."""
    return len(_span(part)) / (part.end - part.start)


def _activity(part: Part) -> Activity:
    assert part.tracked
    return part.tracked.activity


def cut_out(
    actors: list[Actor], spool: Spool, workers: Workers, on_error: OnError, advance: Callable[[int], None]
) -> None:
    """Of one camera. ``advance`` is told of each count of objects' frames that is done."""
    files = defaultdict[str, list[tuple[Actor, Part]]](list)
    for actor, part in with_parts(actors):
        files[part.searched.name].append((actor, part))
    scene = Scene(actors[0].event.first.clip, spool)
    for own in sorted(files.values(), key=lambda own: own[0][1].searched.recorded or 0):
        first = own[0][1]
        searched, pieces = first.searched, pieces_of(_activity(first))
        spans, margin = [_span(part) for _, part in own], max(round(_MARGIN * rate_of(first)), 2)
        lost: Callable[[LratError], None] = functools.partial(on_error, searched.name)
        for batch in batches(searched, spans, margin, workers, lost):
            outlines = outlines_in(pieces, batch.span)
            jobs = [job for actor, part in own for job in _jobs(actor, part, batch, outlines)]
            for job in (job for job in jobs if not job.own):  # The index has lost sight of it for a while.
                outlines[job.frame].append(Outline(-1, job.box, 0))
            scene.learn(batch, outlines, searched.clip)
            newcomers = {job.actor for job in jobs if not job.actor.backdrop}
            backdrop = scene.keep() if newcomers else None
            for actor in newcomers:
                actor.backdrop = backdrop
            for job, (packed, cells) in zip(
                jobs, workers.map(functools.partial(_cut, scene, searched), jobs), strict=True
            ):
                job.actor.add(job.shown, spool.put(packed), cells)
            advance(len(jobs))
            batch.frames.clear()
            jobs.clear()
    scene.finish()
    for actor in actors:
        actor.hold_until(actor.timing.frames(actor.event.end - actor.event.start))


def _span(part: Part) -> range:
    return range(part.stretch.first_frame, part.stretch.last_frame + 1)


def _jobs(actor: Actor, part: Part, batch: Batch, outlines: dict[int, list[Outline]]) -> list[_Job]:
    first, stop = max(_span(part).start, batch.span.start), min(_span(part).stop, batch.span.stop)
    if first >= stop or not part.tracked:
        return []
    frames, tracks, jobs = np.arange(first, stop), part.tracked.numbers(), list[_Job]()
    seconds = part.seconds_at(frames) + (actor.event.offset_of(part) - actor.event.start)
    for frame, at, box in zip(frames.tolist(), seconds.tolist(), part.boxes_at(frames).tolist(), strict=True):
        shown = max(actor.timing.frames(at), 0)
        if not jobs or shown > jobs[-1].shown:
            own = [one for one in outlines[frame] if one.track in tracks]
            others = [one for one in outlines[frame] if one.track not in tracks]
            jobs.append(_Job(actor, frame, shown, batch.frames[frame - batch.span.start], box, own, others))
    return jobs


def _cut(scene: Scene, searched: Searched, job: _Job) -> tuple[bytes, int]:
    window = with_margin(job.box, searched.frame)
    pixels = as_rgb(to_pixels(job.planes, searched.clip.colour, window))
    matte = matte_of(pixels, window, scene, job.own, job.others)
    cutout = Cutout(pixels, matte, window.x, window.y, regions_of(np.array([job.box]), searched.frame)[0])
    return cutout.packed(), _cells(matte, window, searched.frame)


def _cells(matte: np.ndarray, window: Region, frame: Region) -> int:
    """A bit for each cell of the grid of which the object has a good part."""
    x, y = window.x * _COLUMNS // frame.width, window.y * _ROWS // frame.height
    columns = max(round((window.x + window.width) * _COLUMNS / frame.width) - x, 1)
    rows = max(round((window.y + window.height) * _ROWS / frame.height) - y, 1)
    shares, cells = (
        cv2.resize(matte, (columns, rows), interpolation=cv2.INTER_AREA),
        np.zeros((_ROWS, _COLUMNS), bool),
    )
    cells[y : y + rows, x : x + columns] = shares > shares.max() // 3
    return int.from_bytes(np.packbits(cells), "little")
