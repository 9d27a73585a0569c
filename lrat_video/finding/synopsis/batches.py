"""Decode the frames that have objects in them, a batch at a time, and say where in them the objects are.

``tubes.py`` cuts the objects out of each batch, and ``backgrounds.py`` estimates the empty scene from it. A
*batch* is a run of frames that is in memory at once. From a .lrat file it is at most one chunk.

The objects' positions come from the file's activity index. That has a *track* for each thing that moved, and
a track has an *outline* in each frame: a box, and a coarse mask of what it fills of that box. The index gives
tracks as *pieces*, in each of which the box moves evenly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from ...base.activity import SHAPE_GRID_SIDE
from ...base.clip import Region
from ...base.errors import DamagedFileError, LratError, errors_naming_file
from ...base.planes import Planes, rgb_to_planes
from ...base.workers import Workers
from ...codec.container.reader import Container
from ...codec.decode.player import Player
from ...media.read.inputs import is_lrat
from ...scene.detect.track_pieces import TrackPieces, unpack_shape
from ..searchable_clips import SearchableClip

# A batch holds at most about this many pixels, to bound its memory. A full scene's usual chunk fits.
_MAX_BATCH_PIXELS = 135_000_000
# However large the frames are, a batch may hold this many frames.
_MIN_BATCH_CAPACITY = 8
# The margin around an object's box is this share of the box's size, which is the root of its area.
_MARGIN_SHARE = 0.2
# To that is added the picture's longer side, divided by this.
_MARGIN_FRAME_DIVISOR = 80


class TrackOutline(NamedTuple):
    """Where one track is in one frame.

    Attributes:
        track: The track's number in the activity index.
        box: Its left, top, right and bottom, in pixels.
        shape: A bit for each cell of a square grid over the box, set where the object is.
    """

    track: int
    box: list[float]
    shape: int


class DecodedBatch(NamedTuple):
    """Consecutive frames of one file. ``span`` has their numbers, and ``frames`` their YUV or grey planes."""

    span: range
    frames: list[Planes]


def outlines_by_frame(pieces: TrackPieces, span: range) -> dict[int, list[TrackOutline]]:
    """Return the outlines in each frame of a span, by frame number. A frame with none gives an empty list.

    Pieces are not cut to the span, so the result may also have some frames outside it.
    """
    touches_span = (pieces.first_frames < span.stop) & (pieces.last_frames >= span.start)
    per_frame = pieces.select(touches_span).frame_by_frame()

    outlines: dict[int, list[TrackOutline]] = defaultdict(list)
    for frame, box, track, shape in zip(
        per_frame.first_frames.tolist(),
        per_frame.first_boxes.tolist(),
        per_frame.track_numbers.tolist(),
        per_frame.shapes.tolist(),
        strict=True,
    ):
        outlines[round(frame)].append(TrackOutline(track, box, shape))
    return outlines


def rasterise_outlines(outlines: list[TrackOutline], window: Region, size: tuple[int, int]) -> np.ndarray:
    """Return a uint8 mask that is 255 inside the outlines, for a window of the frame scaled to ``size``.

    ``size`` is the mask's width and height.
    """
    width, height = size
    mask: np.ndarray = np.zeros((height, width), np.uint8)
    x_scale = width / window.width
    y_scale = height / window.height
    for _, (left, top, right, bottom), shape in outlines:
        # The size of a cell of the shape's grid, and the middle of its first cell, in the mask's pixels.
        cell_width = (right - left) * x_scale / SHAPE_GRID_SIDE
        cell_height = (bottom - top) * y_scale / SHAPE_GRID_SIDE
        x = (left - window.x) * x_scale + (cell_width - 1) / 2
        y = (top - window.y) * y_scale + (cell_height - 1) / 2

        grid_to_mask = np.array([[cell_width, 0, x], [0, cell_height, y]])
        mask |= cv2.warpAffine(
            unpack_shape(shape) * np.uint8(255), grid_to_mask, size, flags=cv2.INTER_NEAREST
        )
    return mask


def window_around(box: list[float], frame: Region) -> Region:
    """Return a box of left, top, right and bottom as a region with a margin, within the frame.

    The margin leaves room for what the index misses of an object: a dark head, a leash, its shadow.
    """
    left, top, right, bottom = box
    box_size = ((right - left) * (bottom - top)) ** 0.5
    margin = _MARGIN_SHARE * box_size + max(frame.width, frame.height) / _MARGIN_FRAME_DIVISOR

    x = min(max(int(left - margin), 0), frame.width - 1)
    y = min(max(int(top - margin), 0), frame.height - 1)
    x_stop = min(int(right + margin) + 1, frame.width)
    y_stop = min(int(bottom + margin) + 1, frame.height)
    return Region(x, y, max(x_stop - x, 1), max(y_stop - y, 1))


def decode_batches(
    searchable: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    on_error: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    """Yield the frames of ``spans`` in order, and ``margin`` more on each side, to see the empty scene.

    In a .lrat file, the margin reaches only as far as the span's own chunks, and a damaged chunk is passed
    over. Errors go to ``on_error`` and are not raised. After any error but a damaged chunk, the rest of the
    file is skipped.
    """
    merged = _merge_spans(spans, max_gap=2 * margin)
    try:
        with errors_naming_file(searchable.name):
            if is_lrat(Path(searchable.name)):
                yield from _decode_lrat_batches(searchable, merged, margin, workers, on_error)
            else:
                yield from _decode_video_batches(searchable, merged, margin)
    except LratError as error:
        on_error(error)


def _merge_spans(spans: list[range], max_gap: int) -> list[range]:
    """Return the spans in order, with those joined that are at most ``max_gap`` frames apart."""
    merged: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop + max_gap:
            merged[-1] = range(merged[-1].start, max(span.stop, merged[-1].stop))
        else:
            merged.append(span)
    return merged


def _batch_capacity(searchable: SearchableClip) -> int:
    """Return the most frames in a batch."""
    return max(_MAX_BATCH_PIXELS // (searchable.clip.width * searchable.clip.height), _MIN_BATCH_CAPACITY)


def _decode_lrat_batches(
    searchable: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    on_error: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    """Yield a batch for each span and each chunk that it touches. A long chunk is cut into pieces."""
    player = Player(Container(Path(searchable.name)), workers)
    region = searchable.frame_region
    capacity = _batch_capacity(searchable)
    pieces = [
        entry.span[start : start + capacity]
        for entry in player.container.entries
        for start in range(0, entry.frames, capacity)
    ]
    for span in spans:
        for chunk in pieces:
            if chunk.start < span.stop and span.start < chunk.stop:
                wanted = range(max(span.start - margin, chunk.start), min(span.stop + margin, chunk.stop))
                try:
                    frames = [frame.planes for frame in player.frames(wanted, region, as_planes=True)]
                except DamagedFileError as error:
                    on_error(error)
                    continue
                yield DecodedBatch(wanted, frames)
                del frames  # Let go of this chunk before the next is decoded.


def _decode_video_batches(
    searchable: SearchableClip, spans: list[range], margin: int
) -> Iterator[DecodedBatch]:
    """Read an ordinary video from its start to the end of the last span, and yield the spans in batches."""
    capacity = _batch_capacity(searchable)
    # The next span is the last in this list.
    pending = [range(span.start - margin, span.stop + margin) for span in reversed(spans)]
    frames: list[Planes] = []
    stop = 0  # One past the number of the last frame that was kept.

    for number, frame in enumerate(searchable.source):
        if number >= pending[-1].start:
            frames.append(rgb_to_planes(frame.with_copied_planes().planes))
            stop = number + 1
        is_span_complete = stop == pending[-1].stop
        if is_span_complete:
            pending.pop()
        if is_span_complete or len(frames) == capacity:
            yield DecodedBatch(range(stop - len(frames), stop), frames)
            frames = []
        if not pending:
            return
    if frames:
        yield DecodedBatch(range(stop - len(frames), stop), frames)
