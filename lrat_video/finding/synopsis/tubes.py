"""Cut one object out of one frame.

Where it looks like the scene, the matte may have a hole, through which the same scene shows.

The first pass: each object's cutouts go to the spool, and the cells that it covers are noted.
"""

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
from ...media.write.drawing import as_rgb
from ...scene.detect.events import corners_to_regions
from ...scene.detect.track_pieces import filter_track_pieces
from ..finder import Event, EventPart, FileErrorHandler
from ..searchable_clips import SearchableClip
from .backgrounds import BackgroundEstimator, SpooledBackground
from .batches import (
    DecodedBatch,
    TrackOutline,
    decode_batches,
    outlines_by_frame,
    rasterise_outlines,
    window_around,
)
from .spool import Cutout, CutoutSpool

_SAMPLES = 10_000
"""A matte is made on about so many, which bounds the work and widens the blend of a large object."""
_SHARE, _LEAST, _MOST = 0.2, 3, 12
"""A pixel differs from the scene by this share of the object's contrast, within these levels."""
_BRIDGE, _RIM = (cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side)) for side in (7, 3))


def compute_matte(
    pixels: np.ndarray,
    window: Region,
    scene: BackgroundEstimator,
    own: list[TrackOutline],
    others: list[TrackOutline],
) -> np.ndarray:
    """``pixels`` is the window, which has a margin around the object."""
    scale = max(round((window.width * window.height / _SAMPLES) ** 0.5), 1)
    size = max(window.width // scale, 1), max(window.height // scale, 1)
    seen, known = (
        cv2.resize(one[: size[1] * scale, : size[0] * scale], size, interpolation=cv2.INTER_AREA)
        for one in (pixels, scene.picture[window.window])
    )
    shape, theirs = rasterise_outlines(own, window, size), rasterise_outlines(others, window, size)
    mask = _differing(seen, known, shape, theirs)
    if scene.unseen.any():
        mask |= cv2.dilate(shape, _BRIDGE) * scene.is_unseen(window, size)
    labels = np.asarray(cv2.connectedComponents(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _BRIDGE))[1], np.intp)
    count = labels.max() + 1
    is_its = np.bincount(labels[shape > 0], minlength=count) > 0 if own else np.ones(count, bool)
    is_its[0] = False
    return _faded((is_its * np.uint8(255)).take(labels), window, scene)


def matte_opacities(matte: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """How opaque each pixel is: of the object alone, and with a rim that blends into the scene."""
    close, wide = cv2.erode(matte, _RIM), cv2.blur(cv2.dilate(matte, _RIM), (3, 3))
    return cv2.resize(close / np.float32(255), size), cv2.resize(wide / np.float32(255), size)


def _differing(seen: np.ndarray, known: np.ndarray, shape: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    change = seen.astype(np.float32) - known
    around = change[(cv2.dilate(shape, _BRIDGE) | theirs) == 0]
    if len(around) > shape.size / 4:  # The exposure may have changed.
        change -= np.median(around[::7], axis=0)
    red, green, blue = cv2.split(np.abs(change))
    contrast = cv2.blur(cv2.max(cv2.max(red, green), blue), (3, 3))
    least = min(max(_SHARE * cv2.mean(contrast, shape)[0], _LEAST), _MOST) if shape.any() else _MOST
    return ((contrast > least) & (cv2.dilate(shape, _RIM) >= theirs)) * np.uint8(255)


def _faded(matte: np.ndarray, window: Region, scene: BackgroundEstimator) -> np.ndarray:
    """Toward those edges of the window that are not the picture's, so that a long shadow has no cut."""
    ramps = []
    for count, first, length, whole in zip(
        matte.shape, window[1::-1], window[:1:-1], scene.picture.shape, strict=False
    ):
        rising = np.minimum((np.arange(count, dtype=np.float32) + 0.5) / max(0.06 * min(matte.shape), 1), 1)
        ramps.append(
            np.minimum(np.maximum(rising, first == 0), np.maximum(rising[::-1], first + length == whole))
        )
    return (matte * np.outer(*ramps)).astype(np.uint8)


MISSING_FRAME = -1
"""The place of a frame that is lost."""
_COLUMNS, _ROWS, _STEPS = 64, 36, 8
"""Objects are kept apart on a grid of so many cells, at about so many steps a second."""
_MARGIN, _LONGEST_HOLD = 1.0, 2.0
"""Seconds: of the scene that is decoded around an object, and for which one of its frames may stay."""


class SynopsisTiming(NamedTuple):
    """The synopsis's frames a second. ``pace`` is its seconds for a real one, under 1 for a time-lapse."""

    rate: Fraction
    pace: float

    @property
    def frames_per_step(self) -> int:
        """The frames in a step."""
        return max(round(self.rate / _STEPS), 1)

    def to_frames(self, seconds: float) -> int:
        return round(seconds * self.pace * float(self.rate))

    def to_seconds(self, frames: int) -> float:
        return frames / (self.pace * float(self.rate))


@dataclass(eq=False)
class ObjectTube:
    """An object. It has a place in the spool for each frame of the synopsis, and cells for each step."""

    event: Event
    timing: SynopsisTiming
    background: SpooledBackground | None = None
    spool_offsets: array = field(default_factory=lambda: array("q"))
    occupied_cells: list[int] = field(default_factory=list)

    def pad_to_length(self, frames: int) -> None:
        missing = frames - len(self.spool_offsets)
        holds = self.spool_offsets and missing <= _LONGEST_HOLD * self.timing.rate
        self.spool_offsets.extend([self.spool_offsets[-1] if holds else MISSING_FRAME] * missing)
        steps = -(-len(self.spool_offsets) // self.timing.frames_per_step)
        self.occupied_cells += [self.occupied_cells[-1] if holds else 0] * (steps - len(self.occupied_cells))

    def add(self, frame: int, place: int, cells: int) -> None:
        if frame >= len(self.spool_offsets):
            self.pad_to_length(frame)
            self.spool_offsets.append(place)
            self.occupied_cells += [0] * (frame // self.timing.frames_per_step + 1 - len(self.occupied_cells))
            self.occupied_cells[-1] |= cells


class _CutoutJob(NamedTuple):
    """One frame of one object. ``shown`` counts the synopsis's frames since it came."""

    actor: ObjectTube
    frame: int
    shown: int
    planes: Planes
    box: list[float]
    own: list[TrackOutline]
    others: list[TrackOutline]


def tubes_with_parts(actors: list[ObjectTube]) -> list[tuple[ObjectTube, EventPart]]:
    return [(actor, part) for actor in actors for part in actor.event.parts]


def camera_frame_rate(part: EventPart) -> float:
    """The camera's frames a second."""
    return len(_span(part)) / (part.end - part.start)


def _activity(part: EventPart) -> Activity:
    assert part.tracked_object
    return part.tracked_object.activity


def extract_tubes(
    actors: list[ObjectTube],
    spool: CutoutSpool,
    workers: Workers,
    on_error: FileErrorHandler,
    advance: Callable[[int], None],
) -> None:
    """Of one camera. ``advance`` is told of each count of objects' frames that is done."""
    files = defaultdict[str, list[tuple[ObjectTube, EventPart]]](list)
    for actor, part in tubes_with_parts(actors):
        files[part.searchable.name].append((actor, part))
    scene = BackgroundEstimator(actors[0].event.first_clip.clip, spool)
    for own in sorted(files.values(), key=lambda own: own[0][1].searchable.recorded or 0):
        first = own[0][1]
        searched, pieces = first.searchable, filter_track_pieces(_activity(first))
        spans, margin = [_span(part) for _, part in own], max(round(_MARGIN * camera_frame_rate(first)), 2)
        lost: Callable[[LratError], None] = functools.partial(on_error, searched.name)
        for batch in decode_batches(searched, spans, margin, workers, lost):
            outlines = outlines_by_frame(pieces, batch.span)
            jobs = [job for actor, part in own for job in _jobs(actor, part, batch, outlines)]
            for job in (job for job in jobs if not job.own):  # The index has lost sight of it for a while.
                outlines[job.frame].append(TrackOutline(-1, job.box, 0))
            scene.update(batch, outlines, searched.clip)
            newcomers = {job.actor for job in jobs if not job.actor.background}
            backdrop = scene.save_to_spool() if newcomers else None
            for actor in newcomers:
                actor.background = backdrop
            for job, (packed, cells) in zip(
                jobs, workers.map(functools.partial(_cut, scene, searched), jobs), strict=True
            ):
                job.actor.add(job.shown, spool.put(packed), cells)
            advance(len(jobs))
            batch.frames.clear()
            jobs.clear()
    scene.fill_unseen_cells()
    for actor in actors:
        actor.pad_to_length(actor.timing.to_frames(actor.event.end - actor.event.start))


def _span(part: EventPart) -> range:
    return range(part.interval.first_frame, part.interval.last_frame + 1)


def _jobs(
    actor: ObjectTube, part: EventPart, batch: DecodedBatch, outlines: dict[int, list[TrackOutline]]
) -> list[_CutoutJob]:
    first, stop = max(_span(part).start, batch.span.start), min(_span(part).stop, batch.span.stop)
    if first >= stop or not part.tracked_object:
        return []
    frames, tracks, jobs = np.arange(first, stop), part.tracked_object.track_numbers(), list[_CutoutJob]()
    seconds = part.seconds_at(frames) + (actor.event.offset_of(part) - actor.event.start)
    for frame, at, box in zip(frames.tolist(), seconds.tolist(), part.boxes_at(frames).tolist(), strict=True):
        shown = max(actor.timing.to_frames(at), 0)
        if not jobs or shown > jobs[-1].shown:
            own = [one for one in outlines[frame] if one.track in tracks]
            others = [one for one in outlines[frame] if one.track not in tracks]
            jobs.append(
                _CutoutJob(actor, frame, shown, batch.frames[frame - batch.span.start], box, own, others)
            )
    return jobs


def _cut(scene: BackgroundEstimator, searched: SearchableClip, job: _CutoutJob) -> tuple[bytes, int]:
    window = window_around(job.box, searched.frame_region)
    pixels = as_rgb(to_pixels(job.planes, searched.clip.colour, window))
    matte = compute_matte(pixels, window, scene, job.own, job.others)
    cutout = Cutout(
        pixels, matte, window.x, window.y, corners_to_regions(np.array([job.box]), searched.frame_region)[0]
    )
    return cutout.to_bytes(), _cells(matte, window, searched.frame_region)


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
