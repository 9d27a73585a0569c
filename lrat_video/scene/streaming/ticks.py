"""Find the cells in which an on-screen clock ticks, even if it is small and water or leaves move behind it.

``model.py`` adds these cells to the *marks*, the cells that are kept sharp. A *cell* is 16x16 pixels, and a
*level* is one step of an 8-bit value. Nearly all clocks are in two *bands*, at the top and the bottom of
the picture, which are always searched. A row of cells between them is searched only if the rest of the model
has marked a few of its cells, and only a clock on a calm background is found there.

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
from collections.abc import Iterable, Sequence
from itertools import cycle, islice, pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import CELL
from ...base.jit import inner_kernel, kernel, uint8, uint64

# Each band has this share of the picture's height.
_BAND_SHARE = 0.12
# Between the bands, a row of cells is searched if it has marks, but no more than this many.
_MAX_ROW_MARKS = 8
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
# than this many cells turn with it, in the bands or between them as it is. A camera's keyframe turns more.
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


class TimedLuma(NamedTuple):
    """A frame's time, and its (H, W) uint8 luma as a contiguous array."""

    seconds: float
    luma: np.ndarray


# Some changes from one frame to the next. Each is a pair of (H, W) uint8 pictures.
_Changes = tuple[tuple[np.ndarray, np.ndarray], ...]


class ClockCells(NamedTuple):
    """Two (cell rows, cell columns) masks of the cells that turn in one frame.

    Attributes:
        marks: Those near any tick. In a gust, leaves are among them.
        digits: Those near a tick that is certain to be a clock's.
    """

    marks: np.ndarray
    digits: np.ndarray


class _Turns(NamedTuple):
    """A frame's time, and the masks of the cells in which a digit may have turned, and sharply so."""

    seconds: float
    cells: np.ndarray
    sharp_cells: np.ndarray


class TickFinder:
    """Finds a clock's ticks. Pass each frame to ``mark`` in turn."""

    def __init__(self) -> None:
        # The latest frames, oldest first. They give the changes of this frame and of those just before.
        self._frames: deque[TimedLuma] = deque(maxlen=_STEADY_FRAMES + 2)
        # The turns of the last few seconds, oldest first.
        self._turns: deque[_Turns] = deque()
        # The seconds by which a tick may be early or late.
        self._jitter = 0.0

    def mark(
        self, frame: TimedLuma, later_frames: Sequence[TimedLuma], other_marks: np.ndarray
    ) -> ClockCells:
        """Return the cells in which a clock has just changed. ``other_marks`` are the rest of the model's."""
        previous = self._frames[-1] if self._frames else frame
        self._frames.extend([frame] if self._frames else [frame, frame])
        self._jitter = frame.seconds - previous.seconds + _TICK_JITTER_SECONDS
        is_band_row = is_in_band(len(other_marks))
        mark_counts = np.count_nonzero(other_marks, axis=1)
        is_searched = is_band_row | ((mark_counts > 0) & (mark_counts <= _MAX_ROW_MARKS))

        # At one frame a second no other frame is near enough, so every pixel counts as steady.
        before = _changes_near(frame, reversed(list(pairwise(self._frames))[:-1]))
        after = _changes_near(frame, pairwise([frame, *later_frames[:_STEADY_FRAMES]]))
        change = previous.luma, frame.luma
        has_turned = _cells_with_strokes(change, before, after, is_searched, _JUMP_LEVELS)
        if not has_turned.any():
            return ClockCells(has_turned, has_turned)
        is_sharp = _cells_with_strokes(change, before, after, is_band_row, _SHARP_JUMP_LEVELS)

        self._turns.append(_Turns(frame.seconds, has_turned, is_sharp))
        while self._turns[0].seconds < frame.seconds - _CERTAIN_TICK_SECONDS - self._jitter:
            self._turns.popleft()

        is_tick = self._repeated_turns(sharply=False)
        is_certain = np.zeros_like(is_tick)
        if is_tick.any() and frame.seconds > _EARLIER_TICK_SECONDS[0] + self._jitter:
            is_certain = self._sharp_ticks() | self._lone_ticks(is_tick)
        is_tick &= is_band_row[:, None] | is_certain

        # Leaves turn too, at a camera's keyframe. The other digits are in the tick's row, and as sharp as it.
        is_like_tick = is_sharp if (is_certain & is_sharp).any() else has_turned
        is_in_line = is_certain.any(axis=1, keepdims=True)
        return ClockCells(
            marks=has_turned & _around_clock(is_tick),
            digits=is_certain | (is_like_tick & is_in_line & _around_clock(is_certain)),
        )

    def _repeated_turns(self, sharply: bool) -> np.ndarray:
        """Return the cells that have turned in the latest frame, and also one and two seconds before it."""
        now = self._turns[-1].seconds
        masks = [(turn.seconds, turn.sharp_cells if sharply else turn.cells) for turn in self._turns]
        is_repeated = masks[-1][1].copy()
        for interval in _EARLIER_TICK_SECONDS:
            # The test is left out until this finder has seen that many seconds. Its clock starts at 0.
            if now > interval + self._jitter:
                earlier = [mask for seconds, mask in masks if abs(now - interval - seconds) <= self._jitter]
                is_repeated &= functools.reduce(np.logical_or, earlier, np.zeros_like(is_repeated))
        return is_repeated

    def _sharp_ticks(self) -> np.ndarray:
        """Return the cells that turn sharply once a second, and at no other time."""
        is_sharp_tick = self._repeated_turns(sharply=True)
        if not is_sharp_tick.any():
            return is_sharp_tick
        return is_sharp_tick & (sum(turn.sharp_cells for turn in self._turns) <= _CERTAIN_TICK_SECONDS + 1)

    def _lone_ticks(self, is_tick: np.ndarray) -> np.ndarray:
        """Return those of the latest frame's ticks around which nothing else has turned for some seconds."""
        latest = self._turns[-1]
        is_band_row = is_in_band(len(is_tick))
        is_lone = is_tick.copy()
        for rows in (is_band_row, ~is_band_row):
            is_lone[rows] &= np.count_nonzero(latest.cells[rows]) <= _MAX_LONE_TURNS
        if not is_lone.any():
            return is_lone
        turns_around = sum(_around_clock(turn.cells) for turn in self._turns)
        return is_lone & (turns_around <= min(latest.seconds, _CERTAIN_TICK_SECONDS) + 1)


def _around_clock(cells: np.ndarray) -> np.ndarray:
    """Return the mask of the cells that could belong to the same clock as one of these."""
    return cv2.dilate(cells.view(np.uint8), _CLOCK_BOX) > 0


def _changes_near(frame: TimedLuma, pairs: Iterable[tuple[TimedLuma, TimedLuma]]) -> _Changes:
    """Return the changes of those pairs of frames that end near in time, repeated to a fixed length.

    If there is none, they are changes in which nothing happens.
    """
    nearby = [
        (earlier.luma, later.luma)
        for earlier, later in pairs
        if abs(later.seconds - frame.seconds) < _MAX_STEADY_SECONDS
    ]
    return tuple(islice(cycle(nearby or [(frame.luma, frame.luma)]), _STEADY_FRAMES))


@kernel
def _cells_with_strokes(
    change: tuple[np.ndarray, np.ndarray],
    before: _Changes,
    after: _Changes,
    is_searched: np.ndarray,
    min_jump: int,
) -> np.ndarray:
    """Return the (rows, columns) mask of the cells that have a stroke pixel with enough others around it.

    Args:
        change: The luma of the frame before, and of this one.
        before, after: The changes in the frames before and after this one.
        is_searched: The (rows,) mask of the rows of cells to look in.
    """
    previous, luma = change
    height, width = luma.shape
    is_stroke = np.empty((height, width), np.uint8)
    # Only the rows of ``is_stroke`` that have a count are set.
    row_counts = np.zeros(height, np.int32)
    for y in range(uint64(height)):
        has_jump = False
        for x in range(uint64(width if is_searched[y // CELL] else 0)):
            has_jump |= _distance(previous[y, x], luma[y, x]) > uint8(min_jump)
        for x in range(uint64(width if has_jump else 0)):
            is_stroke[y, x] = 0
            jumps = _distance(previous[y, x], luma[y, x]) > min_jump
            if jumps and (_is_steady(before, y, x) or _is_steady(after, y, x)):
                is_stroke[y, x] = 1
                row_counts[y] += 1

    cells = np.zeros((-(-height // CELL), -(-width // CELL)), np.bool_)
    reach = _DIGIT_SIDE // 2
    for y in range(height):
        if not row_counts[y]:
            continue
        for x in range(width):
            if is_stroke[y, x] and not cells[y // CELL, x // CELL]:
                count = uint64(0)
                for row in range(max(y - reach, 0), min(y + reach + 1, height)):
                    if row_counts[row]:
                        count += uint64(is_stroke[row, max(x - reach, 0) : x + reach + 1].sum())
                cells[y // CELL, x // CELL] = count >= _MIN_STROKE_PIXELS
    return cells


@inner_kernel
def _is_steady(changes: _Changes, y: int, x: int) -> bool:
    """Whether a pixel changes little in all of these frames."""
    largest = 0
    for earlier, later in changes:
        largest = max(largest, _distance(earlier[y, x], later[y, x]))
    return largest <= _MAX_STEADY_LEVELS


@inner_kernel
def _distance(first: int, second: int) -> int:
    """Return the absolute difference of two uint8 values, as uint8."""
    return uint8(max(first, second) - min(first, second))
