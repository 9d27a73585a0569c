"""Where the index has objects in each frame of a batch.

Decode the frames that have objects, with a little of the scene around them, a chunk at a time.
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


class TrackOutline(NamedTuple):
    """``box`` is its corners in pixels."""

    track: int
    box: list[float]
    shape: int


def outlines_by_frame(pieces: TrackPieces, span: range) -> dict[int, list[TrackOutline]]:
    each = pieces.select(
        (pieces.first_keys[:, 0] < span.stop) & (pieces.last_keys[:, 0] >= span.start)
    ).frame_by_frame()
    found = defaultdict[int, list[TrackOutline]](list)
    for (frame, *box), track, shape in zip(
        *(one.tolist() for one in (each.first_keys, each.track_numbers, each.shapes)), strict=True
    ):
        found[round(frame)].append(TrackOutline(track, box, shape))
    return found


def rasterise_outlines(outlines: list[TrackOutline], window: Region, size: tuple[int, int]) -> np.ndarray:
    """A mask of their shapes, for a window of the picture that is brought to this width and height."""
    mask, across, down = np.zeros(size[::-1], np.uint8), size[0] / window.width, size[1] / window.height
    for _, (left, top, right, bottom), shape in outlines:
        x, y = (right - left) * across / SHAPE_GRID_SIDE, (bottom - top) * down / SHAPE_GRID_SIDE
        corner = (left - window.x) * across + (x - 1) / 2, (top - window.y) * down + (y - 1) / 2
        place = np.array([[x, 0, corner[0]], [0, y, corner[1]]])
        mask |= cv2.warpAffine(unpack_shape(shape) * np.uint8(255), place, size, flags=cv2.INTER_NEAREST)
    return mask


def window_around(box: list[float], frame: Region) -> Region:
    """Room for what an index misses of an object: a dark head, a leash, its shadow."""
    left, top, right, bottom = box
    margin = 0.2 * ((right - left) * (bottom - top)) ** 0.5 + max(frame.width, frame.height) / 80
    x, y = min(max(int(left - margin), 0), frame.width - 1), min(max(int(top - margin), 0), frame.height - 1)
    ends = min(int(right + margin) + 1, frame.width), min(int(bottom + margin) + 1, frame.height)
    return Region(x, y, max(ends[0] - x, 1), max(ends[1] - y, 1))


_SAMPLES_AT_ONCE = 120_000_000
"""Of a video that has no chunks."""


class DecodedBatch(NamedTuple):
    span: range
    frames: list[Planes]


def decode_batches(
    searched: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    lost: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    """The frames of ``spans``, and ``margin`` more on each side as far as the same chunks have them."""
    try:
        with errors_naming_file(searched.name):
            if is_lrat(Path(searched.name)):
                yield from _of_chunks(searched, _merged(spans, 2 * margin), margin, workers, lost)
            else:
                yield from _of_video(searched, _merged(spans, 2 * margin), margin)
    except LratError as error:
        lost(error)


def _merged(spans: list[range], apart: int) -> list[range]:
    found = list[range]()
    for span in sorted(spans, key=lambda one: one.start):
        if found and span.start <= found[-1].stop + apart:
            span = range(found[-1].start, max(span.stop, found.pop().stop))
        found.append(span)
    return found


def _of_chunks(
    searched: SearchableClip,
    spans: list[range],
    margin: int,
    workers: Workers,
    lost: Callable[[LratError], None],
) -> Iterator[DecodedBatch]:
    player = Player(Container(Path(searched.name)), workers)
    for span in spans:
        for chunk in (one.span for one in player.container.entries):
            if chunk.start < span.stop and span.start < chunk.stop:
                own = range(max(span.start - margin, chunk.start), min(span.stop + margin, chunk.stop))
                try:
                    ((planes, _),) = player.decode_chunks(own, searched.frame_region)
                except DamagedFileError as error:
                    lost(error)
                    continue
                yield DecodedBatch(own, list(zip(*planes, strict=True)))
                del planes


def _of_video(searched: SearchableClip, spans: list[range], margin: int) -> Iterator[DecodedBatch]:
    most, frames = max(_SAMPLES_AT_ONCE // (searched.clip.width * searched.clip.height), 8), list[Planes]()
    waiting, stop = [range(one.start - margin, one.stop + margin) for one in reversed(spans)], 0
    for number, frame in enumerate(searched.source):
        if number >= waiting[-1].start:
            frames.append(rgb_to_planes(frame.with_copied_planes().planes))
            stop = number + 1
        if is_over := stop == waiting[-1].stop:
            waiting.pop()
        if is_over or len(frames) == most:
            yield DecodedBatch(range(stop - len(frames), stop), frames)
            frames = []
        if not waiting:
            return
    if frames:
        yield DecodedBatch(range(stop - len(frames), stop), frames)
