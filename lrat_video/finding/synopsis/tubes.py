"""Cut each object out of its frames. This is the first step of a synopsis.

``pipeline.py`` calls ``extract_tubes`` for each camera. That fills in each object's *tube*: a *cutout* for
each frame at the synopsis's frame rate, and a note of which parts of the screen it covers. ``scheduling.py``
then finds the tube a time, and ``rendering.py`` draws it, with the opacities from ``matte_opacities``. The
cutouts wait in the *spool*, a temporary file.

A cutout is the *window* of the frame around the object, with a *matte* that marks the object's pixels. The
activity index has only a coarse *outline* of the object, so the matte comes from comparing the window with
the empty scene. Where the object looks like the scene, the matte may have a hole. That hardly shows, because
the object is drawn over much the same scene. Where the empty scene has never been seen, the outline itself is
used.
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

# The spool offset of a tube's frame that has no cutout, and shows nothing.
MISSING_FRAME = -1
# The scheduler measures the overlap of objects on a grid over the picture, with this many columns of cells.
_GRID_COLUMNS = 64
# The rows of that grid.
_GRID_ROWS = 36
# It measures overlap in steps of time, of which a second of the synopsis has about this many.
_STEPS_PER_SECOND = 8
# Seconds that are decoded before and after an object, to see the scene without it.
_MARGIN_SECONDS = 1.0
# That margin is at least this many frames.
_MIN_MARGIN_FRAMES = 2
# A gap in a tube of up to this many seconds of the synopsis is filled by repeating the frame before it.
_MAX_HOLD_SECONDS = 2.0
# The track number of an outline that is made up here, and is not in the index.
_NO_TRACK = -1

# A large window is shrunk by a whole factor, so that its matte has about this many pixels, and at most 2.25
# times as many. That bounds the work, and widens the blend of a large object.
_MATTE_PIXELS = 10_000
# A pixel belongs to the object if it differs from the scene by this share of the object's mean contrast.
_CONTRAST_SHARE = 0.2
# That threshold is at least this many levels.
_MIN_THRESHOLD = 3
# It is at most this many.
_MAX_THRESHOLD = 12
# A change of exposure is measured if more than this share of a window is away from all objects.
_MIN_EXPOSURE_SHARE = 0.25
# It is measured on one in this many of those pixels.
_EXPOSURE_STRIDE = 7
# A matte fades out toward the window's edges, over this share of its shorter side.
_EDGE_FADE_SHARE = 0.06
# The disc that closes gaps in a matte, and widens an outline to take in what is near it.
_BRIDGE_KERNEL = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
# The disc that adds or removes a rim of one pixel.
_RIM_KERNEL = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (3, 3))


class SynopsisTiming(NamedTuple):
    """How one camera's real time maps to frames of the synopsis.

    Attributes:
        rate: The synopsis's frames a second.
        pace: The seconds of the synopsis for each real second. It is 1, or less for a time-lapse, which is
            sped up.
    """

    rate: Fraction
    pace: float

    @property
    def frames_per_step(self) -> int:
        """The frames in a step, which is the unit of time in which overlap is measured."""
        return max(round(self.rate / _STEPS_PER_SECOND), 1)

    def to_frames(self, seconds: float) -> int:
        """Return the frames of the synopsis that so many real seconds take."""
        return round(seconds * self.pace * float(self.rate))

    def to_seconds(self, frames: int) -> float:
        """Return the real seconds that so many frames of the synopsis show."""
        return frames / (self.pace * float(self.rate))


@dataclass(eq=False)
class ObjectTube:
    """One object's cutouts through time, at the synopsis's frame rate.

    Attributes:
        event: The object, as the search found it.
        timing: That of its camera.
        background: The empty scene when it came. It stays None if none of its frames can be decoded.
        spool_offsets: Where each frame's cutout is in the spool, or ``MISSING_FRAME``.
        occupied_cells: For each step of time, a bit for each cell of the grid that the object covers.
    """

    event: Event
    timing: SynopsisTiming
    background: SpooledBackground | None = None
    spool_offsets: array = field(default_factory=lambda: array("q"))
    occupied_cells: list[int] = field(default_factory=list)

    def pad_to_length(self, frames: int) -> None:
        """Extend it to so many frames. A short gap repeats the last cutout, and a long one shows nothing."""
        missing_frames = frames - len(self.spool_offsets)
        holds_last = self.spool_offsets and missing_frames <= _MAX_HOLD_SECONDS * self.timing.rate
        self.spool_offsets.extend([self.spool_offsets[-1] if holds_last else MISSING_FRAME] * missing_frames)

        steps = -(-len(self.spool_offsets) // self.timing.frames_per_step)
        missing_steps = steps - len(self.occupied_cells)
        self.occupied_cells += [self.occupied_cells[-1] if holds_last else 0] * missing_steps

    def add(self, frame: int, spool_offset: int, cells: int) -> None:
        """Append the cutout for one of its frames, unless it has reached that frame already."""
        if frame >= len(self.spool_offsets):
            self.pad_to_length(frame)
            self.spool_offsets.append(spool_offset)
            steps = frame // self.timing.frames_per_step + 1
            self.occupied_cells += [0] * (steps - len(self.occupied_cells))
            self.occupied_cells[-1] |= cells


class _CutoutJob(NamedTuple):
    """One object in one frame, to be cut out.

    Attributes:
        tube: The object's tube.
        file_frame: The frame's number in its file.
        tube_frame: The frames of the synopsis since the object came.
        planes: The frame's pixels.
        box: The object's left, top, right and bottom, in pixels.
        outlines: The object's outlines. There are none while the index has lost sight of it.
        other_outlines: Those of all other things in the frame.
    """

    tube: ObjectTube
    file_frame: int
    tube_frame: int
    planes: Planes
    box: list[float]
    outlines: list[TrackOutline]
    other_outlines: list[TrackOutline]


def extract_tubes(
    tubes: list[ObjectTube],
    spool: CutoutSpool,
    workers: Workers,
    on_error: FileErrorHandler,
    advance: Callable[[int], None],
) -> None:
    """Fill in the tubes of one camera, decoding its files in the order of their times.

    After each batch of frames, ``advance`` gets the number of cutouts that were made from it.
    """
    by_file: dict[str, list[tuple[ObjectTube, EventPart]]] = defaultdict(list)
    for tube, part in tubes_with_parts(tubes):
        by_file[part.searchable.name].append((tube, part))
    files = {part.searchable.name: part.searchable for _, part in tubes_with_parts(tubes)}

    scene = BackgroundEstimator(tubes[0].event.first_clip.clip, spool)
    for searchable in sorted(files.values(), key=lambda searchable: searchable.recorded or 0):
        in_file = by_file[searchable.name]
        _, first_part = in_file[0]
        pieces = filter_track_pieces(_file_activity(first_part))
        spans = [_frame_span(part) for _, part in in_file]
        margin = max(round(_MARGIN_SECONDS * camera_frame_rate(first_part)), _MIN_MARGIN_FRAMES)
        on_file_error: Callable[[LratError], None] = functools.partial(on_error, searchable.name)

        for batch in decode_batches(searchable, spans, margin, workers, on_file_error):
            outlines = outlines_by_frame(pieces, batch.span)
            jobs = [job for tube, part in in_file for job in _cutout_jobs(tube, part, batch, outlines)]
            for job in jobs:
                if not job.outlines:  # The index has lost sight of it, but it must stay out of the scene.
                    outlines[job.file_frame].append(TrackOutline(_NO_TRACK, job.box, shape=0))
            scene.update(batch, outlines, searchable.clip)

            newcomers = {job.tube for job in jobs if not job.tube.background}
            background = scene.save_to_spool() if newcomers else None
            for tube in newcomers:
                tube.background = background

            cut_out = functools.partial(_cut_out, scene, searchable)
            for job, (record, cells) in zip(jobs, workers.map(cut_out, jobs), strict=True):
                job.tube.add(job.tube_frame, spool.put(record), cells)
            advance(len(jobs))

            # Let go of these frames before the next batch is decoded.
            batch.frames.clear()
            jobs.clear()

    scene.fill_unseen_squares()
    for tube in tubes:
        tube.pad_to_length(tube.timing.to_frames(tube.event.end - tube.event.start))


def tubes_with_parts(tubes: list[ObjectTube]) -> list[tuple[ObjectTube, EventPart]]:
    """Pair each tube with each part of its object. An object has one part for each file that it is in."""
    return [(tube, part) for tube in tubes for part in tube.event.parts]


def camera_frame_rate(part: EventPart) -> float:
    """Return the camera's mean frames a second during this part of an event."""
    return len(_frame_span(part)) / (part.end - part.start)


def _frame_span(part: EventPart) -> range:
    return range(part.interval.first_frame, part.interval.last_frame + 1)


def _file_activity(part: EventPart) -> Activity:
    """Return the activity index of the part's file, which the search has read already."""
    assert part.tracked_object
    return part.tracked_object.activity


def _cutout_jobs(
    tube: ObjectTube, part: EventPart, batch: DecodedBatch, outlines: dict[int, list[TrackOutline]]
) -> list[_CutoutJob]:
    """Return the jobs for one object in one batch: at most one for each frame of its tube."""
    span = _frame_span(part)
    first = max(span.start, batch.span.start)
    stop = min(span.stop, batch.span.stop)
    if first >= stop or not part.tracked_object:
        return []

    frames = np.arange(first, stop)
    tracks = part.tracked_object.track_numbers()
    seconds_since_start = part.seconds_at(frames) + (tube.event.offset_of(part) - tube.event.start)
    boxes = part.boxes_at(frames)

    jobs: list[_CutoutJob] = []
    for frame, seconds, box in zip(
        frames.tolist(), seconds_since_start.tolist(), boxes.tolist(), strict=True
    ):
        tube_frame = max(tube.timing.to_frames(seconds), 0)
        if not jobs or tube_frame > jobs[-1].tube_frame:
            job = _CutoutJob(
                tube=tube,
                file_frame=frame,
                tube_frame=tube_frame,
                planes=batch.frames[frame - batch.span.start],
                box=box,
                outlines=[outline for outline in outlines[frame] if outline.track in tracks],
                other_outlines=[outline for outline in outlines[frame] if outline.track not in tracks],
            )
            jobs.append(job)
    return jobs


def _cut_out(scene: BackgroundEstimator, searchable: SearchableClip, job: _CutoutJob) -> tuple[bytes, int]:
    """Return a job's cutout as a record for the spool, and the cells that it covers. Workers run this."""
    frame = searchable.frame_region
    window = window_around(job.box, frame)
    pixels = as_rgb(to_pixels(job.planes, searchable.clip.colour, window))
    matte = compute_matte(pixels, window, scene, job.outlines, job.other_outlines)
    box = corners_to_regions(np.array([job.box]), frame)[0]
    cutout = Cutout(pixels, matte, window.x, window.y, box)
    return cutout.to_bytes(), _occupied_cells(matte, window, frame)


def _occupied_cells(matte: np.ndarray, window: Region, frame: Region) -> int:
    """Return a bit for each cell of the grid whose coverage is over a third of the best covered one's."""
    x = window.x * _GRID_COLUMNS // frame.width
    y = window.y * _GRID_ROWS // frame.height
    columns = max(round((window.x + window.width) * _GRID_COLUMNS / frame.width) - x, 1)
    rows = max(round((window.y + window.height) * _GRID_ROWS / frame.height) - y, 1)
    coverage = cv2.resize(matte, (columns, rows), interpolation=cv2.INTER_AREA)

    cells = np.zeros((_GRID_ROWS, _GRID_COLUMNS), bool)
    cells[y : y + rows, x : x + columns] = coverage > coverage.max() // 3
    return int.from_bytes(np.packbits(cells), "little")


def compute_matte(
    pixels: np.ndarray,
    window: Region,
    scene: BackgroundEstimator,
    outlines: list[TrackOutline],
    other_outlines: list[TrackOutline],
) -> np.ndarray:
    """Return an object's matte: uint8, where 255 is opaque. For a large window, it has a lower resolution.

    It holds the connected areas that differ from the scene and touch the object's outlines. With no outlines,
    it holds all that differ, outside the other things' outlines.

    Args:
        pixels: The window's pixels, as uint8 (H, W, 3).
        window: The part of the frame around the object, with a margin.
        scene: The estimate of the empty scene.
        outlines: Where the index has this object.
        other_outlines: Where it has other things, which are left out.
    """
    scale = max(round((window.width * window.height / _MATTE_PIXELS) ** 0.5), 1)
    width = max(window.width // scale, 1)
    height = max(window.height // scale, 1)
    size = (width, height)

    def shrink(picture: np.ndarray) -> np.ndarray:
        return cv2.resize(picture[: height * scale, : width * scale], size, interpolation=cv2.INTER_AREA)

    object_mask = rasterise_outlines(outlines, window, size)
    others_mask = rasterise_outlines(other_outlines, window, size)
    mask = _foreground_mask(shrink(pixels), shrink(scene.picture[window.window]), object_mask, others_mask)
    if scene.unseen.any():  # Where the empty scene has never been seen, the outline has to do.
        mask |= cv2.dilate(object_mask, _BRIDGE_KERNEL) * scene.is_unseen(window, size)

    _, components = cv2.connectedComponents(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _BRIDGE_KERNEL))
    labels = np.asarray(components, np.intp)
    label_count = labels.max() + 1
    if outlines:
        is_object = np.bincount(labels[object_mask > 0], minlength=label_count) > 0
    else:
        is_object = np.ones(label_count, bool)
    is_object[0] = False  # Label 0 is the scene.
    return _fade_edges((is_object * np.uint8(255)).take(labels), window, scene)


def _foreground_mask(
    pixels: np.ndarray, background: np.ndarray, object_mask: np.ndarray, others_mask: np.ndarray
) -> np.ndarray:
    """Return where pixels differ from the background, except where they belong only to other objects.

    The pictures are uint8 (H, W, 3). The masks, and the result, are uint8 (H, W) of 0 and 255.
    """
    change = pixels.astype(np.float32) - background
    change_around = change[(cv2.dilate(object_mask, _BRIDGE_KERNEL) | others_mask) == 0]
    if len(change_around) > _MIN_EXPOSURE_SHARE * object_mask.size:  # The exposure may have changed.
        change -= np.median(change_around[::_EXPOSURE_STRIDE], axis=0)

    red, green, blue = cv2.split(np.abs(change))
    contrast = cv2.blur(cv2.max(cv2.max(red, green), blue), (3, 3))
    threshold: float = _MAX_THRESHOLD
    if object_mask.any():
        mean_contrast = cv2.mean(contrast, object_mask)[0]
        threshold = min(max(_CONTRAST_SHARE * mean_contrast, _MIN_THRESHOLD), _MAX_THRESHOLD)

    # A pixel is ruled out only if it is in another outline, and not in or beside this one.
    may_be_object = cv2.dilate(object_mask, _RIM_KERNEL) >= others_mask
    return ((contrast > threshold) & may_be_object) * np.uint8(255)


def _fade_edges(matte: np.ndarray, window: Region, scene: BackgroundEstimator) -> np.ndarray:
    """Fade a matte toward the window's edges, so that a long shadow is not cut off sharply.

    An edge that is also the picture's is left as it is.
    """
    fade_length = max(_EDGE_FADE_SHARE * min(matte.shape), 1)

    def ramp(count: int, is_start_at_border: bool, is_end_at_border: bool) -> np.ndarray:
        """Return ``count`` float32 weights along one axis, which fade at each end that is not at a border."""
        rising = np.minimum((np.arange(count, dtype=np.float32) + 0.5) / fade_length, 1)
        return np.minimum(np.maximum(rising, is_start_at_border), np.maximum(rising[::-1], is_end_at_border))

    frame_height, frame_width = scene.picture.shape[:2]
    down = ramp(matte.shape[0], window.y == 0, window.y + window.height == frame_height)
    across = ramp(matte.shape[1], window.x == 0, window.x + window.width == frame_width)
    return (matte * np.outer(down, across)).astype(np.uint8)


def matte_opacities(matte: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return two opacities for drawing a cutout: of the object alone, and with a rim that blends in.

    Both are float32 from 0 to 1, and have the width and height of ``size``.
    """
    tight = cv2.erode(matte, _RIM_KERNEL)
    with_rim = cv2.blur(cv2.dilate(matte, _RIM_KERNEL), (3, 3))
    return cv2.resize(tight / np.float32(255), size), cv2.resize(with_rim / np.float32(255), size)
