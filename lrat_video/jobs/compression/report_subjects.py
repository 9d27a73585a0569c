"""Choose what ``compress --report`` shows enlarged: the largest passer, the worst passer and the clock.

A *passer* is an object that the file's search index tracks. The index ignores leaves, water and light, and
has a scene model of its own, so it does not share the encoder's blind spots. ``quality_report.py`` passes
each frame through these classes.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import CELL, Region
from ...codec.container.activity import unpack_activity
from ...codec.container.reader import Container
from ...codec.container.sections import ACTIVITY_TAG
from ...codec.format.grids import cell_grid_shape
from ...report.metrics import psnr
from ...scene.detect.track_pieces import filter_track_pieces
from ...scene.streaming.ticks import TickFinder, TimedLuma

# A passer can be the worst only while its box has at least this share of the area that it has at most.
# Otherwise the worst would be a sliver of it, as it enters or leaves.
_MIN_AREA_SHARE = 0.5
# A tick is judged with this many later frames.
_LATER_FRAMES = 3
# A clock's close-up reaches this many cells to the left of the digits that turn, where its other digits are.
_CLOCK_CELLS = 6


class Sighting(NamedTuple):
    """Where something is in one frame."""

    frame: int
    box: Region


class Passers:
    """The passers in a file's search index.

    Attributes:
        largest: The sighting with the largest box, or None if nothing passes.
    """

    def __init__(self, container: Container) -> None:
        self.largest: Sighting | None = None
        self._boxes_by_frame: dict[int, list[Region]] = defaultdict(list)
        payload = container.read_payload(ACTIVITY_TAG)
        if not payload:
            return

        clip = container.header.clip
        pieces = filter_track_pieces(unpack_activity(payload, container.frame_count)).frame_by_frame()
        corners = np.rint(pieces.first_boxes).astype(int).clip(0, [clip.width, clip.height] * 2)
        sizes = corners[:, 2:] - corners[:, :2]
        areas = sizes.prod(axis=1)
        largest_areas = np.zeros(pieces.track_numbers.max(initial=0) + 1)
        np.maximum.at(largest_areas, pieces.track_numbers, areas)
        is_in_full_view = (areas > 0) & (areas >= _MIN_AREA_SHARE * largest_areas[pieces.track_numbers])

        largest_index = areas.argmax() if len(areas) else None
        for index in np.flatnonzero(is_in_full_view):
            box = Region(*corners[index, :2].tolist(), *sizes[index].tolist())
            frame = round(pieces.first_frames[index])
            self._boxes_by_frame[frame].append(box)
            if index == largest_index:
                self.largest = Sighting(frame, box)

    def boxes_in(self, frame: int) -> list[Region]:
        """Return the boxes of the passers that are in full view in a frame."""
        return self._boxes_by_frame.get(frame, [])


class ClockFinder:
    """Finds the first frame in which an on-screen clock is certain to tick."""

    def __init__(self) -> None:
        self._ticks = TickFinder()
        self._frames: deque[TimedLuma] = deque()

    def add_frame(self, luma: np.ndarray, seconds: float) -> Region | None:
        """Take the next frame, and return the clock's box if it ticked a few frames ago.

        ``seconds`` counts from the clip's first frame.
        """
        self._frames.append(TimedLuma(seconds, luma.copy()))
        if len(self._frames) <= _LATER_FRAMES:
            return None
        height, width = luma.shape
        no_marks = np.zeros(cell_grid_shape(width, height), bool)
        digits = self._ticks.mark(self._frames.popleft(), list(self._frames), no_marks).digits
        if not digits.any():
            return None

        # Only the last digits are taken, since a picture may have a clock at its top and at its bottom.
        row, column = np.argwhere(digits)[-1].tolist()
        left = CELL * max(column - _CLOCK_CELLS, 0)
        top = CELL * max(row - 1, 0)
        return Region(left, top, min(CELL * (column + 1), width) - left, min(CELL * (row + 1), height) - top)


def psnr_in_box(original: np.ndarray, decoded: np.ndarray, box: Region) -> float:
    """Return the PSNR of a box of two (H, W) luma pictures, in dB."""
    squared_error = cv2.norm(original[box.window], decoded[box.window], cv2.NORM_L2SQR)
    return psnr(squared_error, box.width * box.height)
