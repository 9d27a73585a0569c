"""Find the cells in which an on-screen clock ticks, even if it is small and water or leaves move behind it.

``model.py`` adds these cells to the *marks*, the cells that are kept sharp. A *cell* is 16x16 pixels, and a
*level* is one step of an 8-bit value. Only two *bands* are searched, at the top and the bottom of the
picture, where nearly all clocks are.

The rest of the scene model works on means of 4x4 pixels, in which a thin digit changes no more than waves do.
This module looks at single pixels, and uses two things that set a clock apart:

1. The camera draws it over the picture, so a stroke's pixels are *steady*: they keep their values from frame
   to frame. A *stroke pixel* is one that jumps, and is steady in the frames just before or just after.
2. It ticks once a second. A cell with several stroke pixels has *turned*. Leaves turn too, so a turn counts
   as a *tick* only if the same cell also turned one second and two seconds earlier.

A cell that ticks is marked. So is any cell near it that turns in the same frame, as it may be another digit.
"""

import functools
from collections import deque
from collections.abc import Iterable
from itertools import cycle, islice
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import CELL
from ...base.jit import inner_kernel, kernel, uint8, uint64

# Each band has this share of the picture's height.
_BAND_SHARE = 0.12
# A stroke pixel is steady for this many frames.
_STEADY_FRAMES = 3
# Only frames within this many seconds count, so that a low frame rate does not reach to the next tick.
_MAX_STEADY_SECONDS = 0.75
# A pixel is steady if it changes by at most this many levels from one frame to the next.
_MAX_STEADY_LEVELS = 9
# A pixel jumps if it changes by more than this many levels.
_JUMP_LEVELS = 24
# Stroke pixels are counted in a square of this side, which is about that of a small digit.
_DIGIT_SIDE = 11
# A digit may have turned where that square has this many stroke pixels.
_MIN_STROKE_PIXELS = 6
# That counts as a tick only if it also happened this many seconds before, in the same cell.
_EARLIER_TICK_SECONDS = 1.0, 2.0
# A turn is *sharp* if its stroke pixels jump by more than this many levels, which leaves seldom do from rest.
_SHARP_JUMP_LEVELS = 56
# A tick is *certain* to be a clock's if it is sharp, and the cell has turned sharply at most once a second
# for this many seconds.
_CERTAIN_TICK_SECONDS = 3.0
# A pale digit's tick is certain too if nothing else has turned around the clock in that time, and no more
# than this many cells turn with it. A camera's keyframe turns more.
_MAX_LONE_TURNS = 8
# A tick may be one frame off, and this many seconds more.
_TICK_JITTER_SECONDS = 0.01
# The clock's other digits are looked for in a box of this many rows and columns of cells around a tick.
_CLOCK_BOX = np.ones((3, 21), np.uint8)


@functools.cache
def is_in_band(cell_rows: int) -> np.ndarray:
    """Return a (cell rows,) mask of the rows that lie in the two bands. The caller must not change it."""
    rows = np.arange(cell_rows)
    band_height = max(round(_BAND_SHARE * cell_rows), 1)
    return (rows < band_height) | (rows >= cell_rows - band_height)


class BandChange(NamedTuple):
    """A frame's time, and the (rows of both bands, W) uint8 change of its luma since the frame before."""

    seconds: float
    levels: np.ndarray


class ClockCells(NamedTuple):
    """Two (cell rows, cell columns) masks of the cells that turn in one frame.

    Attributes:
        marks: Those near any tick. In a gust, leaves are among them.
        digits: Those near a tick that is certain to be a clock's.
    """

    marks: np.ndarray
    digits: np.ndarray


class _Turns(NamedTuple):
    """A frame's time, and the masks of the bands' cells in which a digit may have turned, and sharply so."""

    seconds: float
    cells: np.ndarray
    sharp_cells: np.ndarray


class TickFinder:
    """Finds a clock's ticks. Pass each frame to ``measure``, and later its result to ``mark``."""

    def __init__(self) -> None:
        self._previous_bands: np.ndarray | None = None
        self._is_band_row = np.zeros(0, bool)
        # The changes of the frames that were marked last, the latest first.
        self._earlier_changes: deque[BandChange] = deque(maxlen=_STEADY_FRAMES)
        self._earlier_turns: deque[_Turns] = deque()

    def measure(self, luma: np.ndarray, seconds: float) -> BandChange:
        """Return how the bands of the next frame's (H, W) luma differ from those of the frame before."""
        height = len(luma)
        self._is_band_row = is_in_band(-(-height // CELL))
        bands = luma[self._is_band_row.repeat(CELL)[:height]]
        previous = bands if self._previous_bands is None else self._previous_bands
        self._previous_bands = bands
        return BandChange(seconds, cv2.absdiff(bands, previous))

    def mark(self, change: BandChange, later_changes: list[BandChange]) -> ClockCells:
        """Return the cells in which a clock has just changed.

        Pass each frame's ``change`` in turn, with those of the next few frames.
        """
        has_turned = self._turned_cells(change, later_changes, _JUMP_LEVELS)
        frame_seconds = change.seconds - self._earlier_changes[0].seconds if self._earlier_changes else 0.0
        jitter = frame_seconds + _TICK_JITTER_SECONDS
        is_sharp = (
            self._turned_cells(change, later_changes, _SHARP_JUMP_LEVELS) if has_turned.any() else has_turned
        )
        self._earlier_changes.appendleft(change)

        marks, digits = np.zeros((2, len(self._is_band_row), has_turned.shape[1]), bool)
        if not has_turned.any():
            return ClockCells(marks, digits)

        turns = self._earlier_turns
        turns.append(_Turns(change.seconds, has_turned, is_sharp))
        while turns[0].seconds < change.seconds - _CERTAIN_TICK_SECONDS - jitter:
            turns.popleft()

        def turned_before(interval: float, sharply: bool = False) -> np.ndarray:
            masks = [
                turn.sharp_cells if sharply else turn.cells
                for turn in turns
                if abs(change.seconds - interval - turn.seconds) <= jitter
            ]
            return functools.reduce(np.logical_or, masks, np.zeros_like(has_turned))

        is_tick = has_turned.copy()
        is_repeated = change.seconds > _EARLIER_TICK_SECONDS[0] + jitter
        is_certain = is_sharp & is_repeated
        for interval in _EARLIER_TICK_SECONDS:
            # The test is left out until this finder has seen that many seconds. Its clock starts at 0.
            if change.seconds > interval + jitter:
                is_tick &= turned_before(interval)
                is_certain &= turned_before(interval, sharply=True)
        if is_certain.any():
            is_certain &= sum(turn.sharp_cells for turn in turns) <= _CERTAIN_TICK_SECONDS + 1
        if is_repeated and is_tick.any() and np.count_nonzero(has_turned) <= _MAX_LONE_TURNS:
            turns_around = sum(_around_clock(turn.cells) for turn in turns)
            is_certain |= is_tick & (turns_around <= min(change.seconds, _CERTAIN_TICK_SECONDS) + 1)

        # The two bands are stacked here, so a tick may also reach the other's nearest row. That is harmless.
        marks[self._is_band_row] = has_turned & _around_clock(is_tick)
        # Leaves turn too, at a camera's keyframe. The other digits are in the tick's row, and as sharp as it.
        is_like_tick = is_sharp if (is_certain & is_sharp).any() else has_turned
        is_in_line = is_certain.any(axis=1, keepdims=True)
        digits[self._is_band_row] = is_certain | (is_like_tick & is_in_line & _around_clock(is_certain))
        return ClockCells(marks, digits)

    def _turned_cells(self, change: BandChange, later_changes: list[BandChange], min_jump: int) -> np.ndarray:
        """Return the mask of the bands' cells with part of a digit's worth of pixels that jump so far."""
        # At one frame a second no other frame is near enough, so every pixel counts as steady.
        before = _changes_near(change, self._earlier_changes)
        after = _changes_near(change, later_changes[:_STEADY_FRAMES])
        return _cells_with_strokes(change.levels, before, after, min_jump)


def _around_clock(cells: np.ndarray) -> np.ndarray:
    """Return the mask of the cells that could belong to the same clock as one of these."""
    return cv2.dilate(cells.view(np.uint8), _CLOCK_BOX) > 0


def _changes_near(change: BandChange, others: Iterable[BandChange]) -> tuple[np.ndarray, ...]:
    """Return the changes of the ``others`` that are near in time, repeated to a fixed length, or zeros."""
    nearby = [other.levels for other in others if abs(other.seconds - change.seconds) < _MAX_STEADY_SECONDS]
    return tuple(islice(cycle(nearby or [np.zeros_like(change.levels)]), _STEADY_FRAMES))


@kernel
def _cells_with_strokes(
    changes: np.ndarray, before: tuple[np.ndarray, ...], after: tuple[np.ndarray, ...], min_jump: int
) -> np.ndarray:
    """Return the (rows, columns) mask of the cells that have a stroke pixel with enough others around it.

    The arrays are (H, W) uint8, in levels: each pixel's change in this frame, and in the frames before and
    after it.
    """
    height, width = changes.shape
    is_stroke = np.zeros((height, width), np.uint8)
    row_counts = np.zeros(height, np.int32)
    for y in range(uint64(height)):
        has_jump = False
        for x in range(uint64(width)):
            has_jump |= changes[y, x] > uint8(min_jump)
        for x in range(uint64(width if has_jump else 0)):
            if changes[y, x] > min_jump and (_is_steady(before, y, x) or _is_steady(after, y, x)):
                is_stroke[y, x] = 1
                row_counts[y] += 1

    cells = np.zeros((-(-height // CELL), -(-width // CELL)), np.bool_)
    reach = _DIGIT_SIDE // 2
    for y in range(height):
        if not row_counts[y]:
            continue
        for x in range(width):
            if is_stroke[y, x] and not cells[y // CELL, x // CELL]:
                square = is_stroke[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
                cells[y // CELL, x // CELL] = square.sum() >= _MIN_STROKE_PIXELS
    return cells


@inner_kernel
def _is_steady(changes: tuple[np.ndarray, ...], y: int, x: int) -> bool:
    """Whether a pixel changes little in all of these frames."""
    largest = 0
    for levels in changes:
        largest = max(largest, levels[y, x])
    return largest <= _MAX_STEADY_LEVELS
