"""The errors of decoded planes, cell by cell. Luma is measured as it is shown, from 0 to 255."""

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ...base.clip import Colour
from ...base.jit import inner_kernel, int32, kernel, uint64
from ...scene.background import apply_lighting, lighting_to_fixed_point
from ...scene.change.separation import Separation
from ...scene.grid import marked_indices
from ..container.chunk import CELL_ERROR_UNIT, ErrorStats
from ..format.grids import cell_areas, cell_side
from ..format.limits import CELL
from .task import ChunkTask

MOVING_THRESHOLD_RATIO = 1.5
"""A pixel moves if it is this many thresholds from the scene: about 20 levels at the defaults."""


def display_gain_and_offset(colour: Colour, plane_number: int = 0) -> np.ndarray:
    """A gain and an offset with which ``shown`` gives the colour's luma table. Chroma is left as it is."""
    gain = round(65536 * colour.luma_per_level) if not plane_number else 65536
    return np.array([gain, 32768 - (16 * gain if gain > 65536 else 0)], np.int32)


def chroma_weight(colour: Colour) -> float:
    """Brings a squared error of chroma to the full range."""
    return (255 / 224) ** 2 if colour.limited else 1.0


class MovingErrors(NamedTuple):
    """The luma error of the moving pixels in each of N cells."""

    places: np.ndarray
    squared_errors: np.ndarray
    pixel_counts: np.ndarray

    @classmethod
    def zeros(cls, places: np.ndarray) -> "MovingErrors":
        return cls(places, np.zeros(len(places), np.int64), np.zeros(len(places), np.int64))

    @property
    def cell_index(self) -> tuple[np.ndarray, ...]:
        return tuple(self.places.T)

    def take(self, which: np.ndarray) -> "MovingErrors":
        return MovingErrors(self.places[which], self.squared_errors[which], self.pixel_counts[which])


class ErrorMap(NamedTuple):
    """For each plane, (T, rows, columns) sums of squared errors; and of luma, the largest in each cell."""

    squared_errors: list[np.ndarray]
    peak_squared_errors: np.ndarray
    areas: list[np.ndarray]
    colour: Colour

    @classmethod
    def blank(cls, original: Sequence[np.ndarray], colour: Colour) -> "ErrorMap":
        areas = [cell_areas(plane, cell_side(number)) for number, plane in enumerate(original)]
        largest, *squares = np.zeros((1 + len(original), len(original[0]), *areas[0].shape), np.int32)
        return cls(squares, largest, areas, colour)

    def update(
        self,
        original: Sequence[np.ndarray],
        decoded: Sequence[np.ndarray],
        where: np.ndarray | None = None,
        numbers: Iterable[int] | None = None,
    ) -> None:
        """Measure, in these planes or all, the rows of cells in which ``where`` is true, or all."""
        rows = np.ones(self.peak_squared_errors.shape[:2], bool) if where is None else where.any(axis=2)
        for number in range(len(original)) if numbers is None else numbers:
            planes = original[number], decoded[number], self.squared_errors[number]
            largest = np.empty_like(self.peak_squared_errors) if number else self.peak_squared_errors
            _cell_errors(
                *planes, largest, rows, display_gain_and_offset(self.colour, number), cell_side(number)
            )

    def cell_mse(self, plane_number: int, where: np.ndarray | EllipsisType = ...) -> np.ndarray:
        weight, squares = chroma_weight(self.colour) if plane_number else 1, self.squared_errors[plane_number]
        shares = (weight / self.areas[plane_number]).astype(np.float32)
        return squares[where] * np.broadcast_to(shares, squares.shape)[where]

    def worst_plane_mse(self, where: np.ndarray | EllipsisType = ...) -> np.ndarray:
        """Each cell's mean square in its worst plane."""
        return np.maximum.reduce([self.cell_mse(number, where) for number in range(len(self.squared_errors))])

    def luma_squared_error(self, where: np.ndarray | bool = True) -> int:
        return int(self.squared_errors[0].sum(dtype=np.int64, where=where))

    def luma_sample_count(self, where: np.ndarray) -> int:
        return int((where.sum(axis=0) * self.areas[0]).sum())

    def quality(self, moving: MovingErrors | None = None, worst: np.ndarray | None = None) -> ErrorStats:
        """``worst`` is each cell's error, where the floor is not of its samples."""
        frames, worst = (
            self.squared_errors[0].sum(axis=(1, 2), dtype=np.int64),
            self.worst_plane_mse() if worst is None else worst,
        )
        at = int(worst.argmax())
        error, (frame, cell) = int(np.ceil(CELL_ERROR_UNIT * worst.flat[at])), divmod(at, worst[0].size)
        largest = round(float(np.sqrt(self.peak_squared_errors.max())))
        return ErrorStats(
            squared_error=int(frames.sum()),
            worst_frame=int(frames.argmax()),
            worst_squared_error=int(frames.max()),
            max_error=largest,
            worst_cell_error=error,
            worst_cell_frame=frame,
            worst_cell_index=cell,
            object_squared_error=int(moving.squared_errors.sum()) if moving else 0,
            object_samples=int(moving.pixel_counts.sum()) if moving else 0,
        )


def moving_pixel_errors(
    task: ChunkTask, separation: Separation, decoded: np.ndarray, threshold: float
) -> MovingErrors:
    """For each changed cell, the squared error and count of its moving pixels."""
    moving = MovingErrors.zeros(np.ascontiguousarray(marked_indices(separation.changed)))
    light, scale = lighting_to_fixed_point(separation.lighting[0]), display_gain_and_offset(task.clip.colour)
    _object_errors(
        task.planes[0],
        decoded,
        separation.stills[0],
        light,
        scale,
        int(MOVING_THRESHOLD_RATIO * threshold),
        moving.places,
        moving.squared_errors,
        moving.pixel_counts,
    )
    return moving


@inner_kernel
def to_display_range(sample: int, gain: int, offset: int) -> int:
    return min(max(int32(int32(gain * int32(sample) + offset) >> 16), int32(0)), int32(255))


@kernel
def _cell_errors(
    first: np.ndarray,
    second: np.ndarray,
    squares: np.ndarray,
    largest: np.ndarray,
    rows: np.ndarray,
    scale: np.ndarray,
    side: int,
) -> None:
    frames, height, width = first.shape
    gain, offset, columns = scale[0], scale[1], squares.shape[2]
    line, peaks = np.zeros(columns * side, np.int32), np.zeros(columns * side, np.int32)
    for t in range(frames):
        for row in range(squares.shape[1]):
            if not rows[t, row]:
                continue
            for x in range(width):
                line[x], peaks[x] = 0, 0
            for y in range(row * side, min(row * side + side, height)):
                a, b = first[t, y], second[t, y]
                for x in range(width):
                    difference = int32(
                        to_display_range(a[x], gain, offset) - to_display_range(b[x], gain, offset)
                    )
                    square = int32(difference * difference)
                    line[x] += square
                    peaks[x] = max(peaks[x], square)
            for column in range(columns):
                total, peak = int32(0), int32(0)
                for start in range(column * side, (column + 1) * side, 8):
                    for x in range(8):
                        total, peak = (
                            int32(total + line[uint64(start + x)]),
                            max(peak, peaks[uint64(start + x)]),
                        )
                squares[t, row, column], largest[t, row, column] = total, peak


@kernel
def _object_errors(
    original: np.ndarray,
    decoded: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    scale: np.ndarray,
    threshold: int,
    places: np.ndarray,
    squared_errors: np.ndarray,
    pixel_counts: np.ndarray,
) -> None:
    for i in range(len(places)):
        t, top, left, total, count = places[i, 0], CELL * places[i, 1], CELL * places[i, 2], 0, 0
        for y in range(top, min(top + CELL, len(still))):
            a, b, scene = original[t, y, left:], decoded[t, y, left:], still[y, left:]
            for x in range(min(CELL, len(a))):
                moving = abs(int32(a[x]) - apply_lighting(scene[x], light[t, 0], light[t, 1])) > threshold
                total += (
                    moving
                    * (
                        to_display_range(a[x], scale[0], scale[1])
                        - to_display_range(b[x], scale[0], scale[1])
                    )
                    ** 2
                )
                count += moving
        squared_errors[i], pixel_counts[i] = total, count
