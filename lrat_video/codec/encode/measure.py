"""Measure the error of decoded planes against the original, cell by cell.

The encoder measures after each layer, to decide what the next one must do, and stores a summary with the
chunk. A *cell* is 16x16 luma samples of one frame, or the 8x8 of chroma that go with them. Luma is measured
as it is displayed, from 0 to 255, so limited-range samples are stretched first. Plane 0 is luma.
"""

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ...base.clip import CELL, Colour
from ...base.jit import inner_kernel, int32, kernel, uint64
from ...scene.background import apply_lighting, lighting_to_fixed_point
from ...scene.change.separation import Separation
from ...scene.grid import marked_indices
from ..container.chunk import CELL_ERROR_UNIT, ErrorStats
from ..format.grids import cell_areas, cell_side
from .task import ChunkTask

# A pixel moves if it is this many motion thresholds from the scene: about 20 levels at the defaults.
MOVING_THRESHOLD_RATIO = 1.5
# A gain of one, in the 16-bit fixed point of ``to_display_range``.
_UNIT_GAIN = 65536
# The level of black in limited-range luma.
_LIMITED_BLACK = 16


def display_gain_and_offset(colour: Colour, plane_number: int = 0) -> np.ndarray:
    """Return the int32 gain and offset with which ``to_display_range`` reproduces the colour's luma table.

    For chroma, and for full-range luma, they leave samples as they are.
    """
    gain = _UNIT_GAIN if plane_number else round(_UNIT_GAIN * colour.luma_per_level)
    black = _LIMITED_BLACK if gain > _UNIT_GAIN else 0
    rounding = _UNIT_GAIN // 2
    return np.array([gain, rounding - black * gain], np.int32)


@inner_kernel
def to_display_range(sample: int, gain: int, offset: int) -> int:
    """Return a sample as it is displayed, from 0 to 255. The gain and offset have 16 fractional bits."""
    return min(max(int32(int32(gain * int32(sample) + offset) >> 16), int32(0)), int32(255))


def chroma_weight(colour: Colour) -> float:
    """Return the factor that brings a squared error of chroma to the full range."""
    return (255 / 224) ** 2 if colour.limited else 1.0


class MovingErrors(NamedTuple):
    """The luma error of the moving pixels in each of N cells. The objects' PSNR is measured on these.

    Attributes:
        places: (N, 3) int64: each cell's frame, row and column.
        squared_errors: (N,) int64: the total over the cell's moving pixels.
        pixel_counts: (N,) int64: how many of its pixels move.
    """

    places: np.ndarray
    squared_errors: np.ndarray
    pixel_counts: np.ndarray

    @classmethod
    def zeros(cls, places: np.ndarray) -> "MovingErrors":
        """Return a record for these cells, with nothing measured yet."""
        return cls(places, np.zeros(len(places), np.int64), np.zeros(len(places), np.int64))

    @property
    def cell_index(self) -> tuple[np.ndarray, ...]:
        """The frames, rows and columns, which pick these cells out of a (T, rows, columns) array."""
        return tuple(self.places.T)

    def take(self, which: np.ndarray) -> "MovingErrors":
        """Return the cells that a mask or an array of indices selects."""
        return MovingErrors(self.places[which], self.squared_errors[which], self.pixel_counts[which])


class ErrorMap(NamedTuple):
    """The error of every cell of a chunk. Its arrays are updated in place as layers are added.

    Attributes:
        squared_errors: For each plane, (T, rows, columns) int32: each cell's total.
        peak_squared_errors: (T, rows, columns) int32: that of each cell's worst luma sample.
        areas: For each plane, (rows, columns): each cell's samples, which are fewer at the picture's edge.
    """

    squared_errors: list[np.ndarray]
    peak_squared_errors: np.ndarray
    areas: list[np.ndarray]
    colour: Colour

    @classmethod
    def blank(cls, original: Sequence[np.ndarray], colour: Colour) -> "ErrorMap":
        """Return a map of zeros for these (T, H, W) planes."""
        areas = [cell_areas(plane, cell_side(plane_number)) for plane_number, plane in enumerate(original)]
        peaks, *totals = np.zeros((1 + len(original), len(original[0]), *areas[0].shape), np.int32)
        return cls(squared_errors=totals, peak_squared_errors=peaks, areas=areas, colour=colour)

    def update(
        self,
        original: Sequence[np.ndarray],
        decoded: Sequence[np.ndarray],
        where: np.ndarray | None = None,
        plane_numbers: Iterable[int] | None = None,
    ) -> None:
        """Measure ``decoded`` against ``original``: by default, every cell of every plane.

        With the (T, rows, columns) mask ``where``, only the rows of cells that it touches are measured.
        """
        row_mask = np.ones(self.peak_squared_errors.shape[:2], bool) if where is None else where.any(axis=2)
        if plane_numbers is None:
            plane_numbers = range(len(original))
        for plane_number in plane_numbers:
            # The peaks of chroma are not kept.
            peaks = np.empty_like(self.peak_squared_errors) if plane_number else self.peak_squared_errors
            _measure_cells(
                original[plane_number],
                decoded[plane_number],
                self.squared_errors[plane_number],
                peaks,
                row_mask,
                display_gain_and_offset(self.colour, plane_number),
                cell_side(plane_number),
            )

    def cell_mse(self, plane_number: int, where: np.ndarray | EllipsisType = ...) -> np.ndarray:
        """Return the MSE of each cell of a plane, or of those in the mask ``where``, in the full range."""
        weight = chroma_weight(self.colour) if plane_number else 1
        squared_errors = self.squared_errors[plane_number]
        weight_per_sample = (weight / self.areas[plane_number]).astype(np.float32)
        return squared_errors[where] * np.broadcast_to(weight_per_sample, squared_errors.shape)[where]

    def worst_plane_mse(self, where: np.ndarray | EllipsisType = ...) -> np.ndarray:
        """Return each cell's MSE in whichever plane is worst there."""
        plane_numbers = range(len(self.squared_errors))
        return np.maximum.reduce([self.cell_mse(plane_number, where) for plane_number in plane_numbers])

    def luma_squared_error(self, where: np.ndarray | bool = True) -> int:
        """Return the total squared error of luma, over all cells or those in the mask ``where``."""
        return int(self.squared_errors[0].sum(dtype=np.int64, where=where))

    def luma_sample_count(self, where: np.ndarray) -> int:
        """Return the number of luma samples in the cells of a (T, rows, columns) mask."""
        return int((where.sum(axis=0) * self.areas[0]).sum())

    def quality(self, moving: MovingErrors | None = None, floor_mse: np.ndarray | None = None) -> ErrorStats:
        """Return the summary that is stored with a chunk.

        ``floor_mse`` is (T, rows, columns): the error by which the worst cell is judged, if that is not
        the MSE of its samples. A coarse scene's floor is on the means of 4x4 pixels.
        """
        frame_errors = self.squared_errors[0].sum(axis=(1, 2), dtype=np.int64)
        if floor_mse is None:
            floor_mse = self.worst_plane_mse()
        worst_position = int(floor_mse.argmax())
        worst_cell_frame, worst_cell_index = divmod(worst_position, floor_mse[0].size)
        return ErrorStats(
            squared_error=int(frame_errors.sum()),
            worst_frame=int(frame_errors.argmax()),
            worst_squared_error=int(frame_errors.max()),
            max_error=round(float(np.sqrt(self.peak_squared_errors.max()))),
            worst_cell_error=int(np.ceil(CELL_ERROR_UNIT * floor_mse.flat[worst_position])),
            worst_cell_frame=worst_cell_frame,
            worst_cell_index=worst_cell_index,
            object_squared_error=int(moving.squared_errors.sum()) if moving else 0,
            object_samples=int(moving.pixel_counts.sum()) if moving else 0,
        )


def moving_pixel_errors(
    task: ChunkTask, separation: Separation, decoded_luma: np.ndarray, motion_threshold: float
) -> MovingErrors:
    """Measure the error of the moving pixels, in every cell that ``separation`` found changed.

    A pixel moves if the original is far from the chunk's still picture, in the light of that frame.
    """
    moving = MovingErrors.zeros(np.ascontiguousarray(marked_indices(separation.changed)))
    _measure_moving_pixels(
        task.planes[0],
        decoded_luma,
        separation.stills[0],
        lighting_to_fixed_point(separation.lighting[0]),
        display_gain_and_offset(task.clip.colour),
        int(MOVING_THRESHOLD_RATIO * motion_threshold),
        moving.places,
        moving.squared_errors,
        moving.pixel_counts,
    )
    return moving


@kernel
def _measure_cells(
    original: np.ndarray,
    decoded: np.ndarray,
    squared_errors: np.ndarray,
    peak_squared_errors: np.ndarray,
    row_mask: np.ndarray,
    display: np.ndarray,
    side: int,
) -> None:
    """Write each cell's total and largest squared error between two (T, H, W) uint8 planes.

    The outputs are (T, rows, columns) int32. Only the rows of cells in the (T, rows) mask are written.
    ``display`` is from ``display_gain_and_offset``.
    """
    frames, height, width = original.shape
    gain = display[0]
    offset = display[1]
    columns = squared_errors.shape[2]
    sums_by_x = np.zeros(columns * side, np.int32)
    peaks_by_x = np.zeros(columns * side, np.int32)
    for t in range(frames):
        for row in range(squared_errors.shape[1]):
            if not row_mask[t, row]:
                continue

            # First down each column of samples, across the whole picture.
            for x in range(width):
                sums_by_x[x] = 0
                peaks_by_x[x] = 0
            for y in range(row * side, min(row * side + side, height)):
                original_line = original[t, y]
                decoded_line = decoded[t, y]
                for x in range(width):
                    difference = int32(
                        to_display_range(original_line[x], gain, offset)
                        - to_display_range(decoded_line[x], gain, offset)
                    )
                    square = int32(difference * difference)
                    sums_by_x[x] += square
                    peaks_by_x[x] = max(peaks_by_x[x], square)

            # Then across each cell, whose side is 8 or 16.
            for column in range(columns):
                total = int32(0)
                peak = int32(0)
                for start in range(column * side, (column + 1) * side, 8):
                    for x in range(8):
                        total = int32(total + sums_by_x[uint64(start + x)])
                        peak = max(peak, peaks_by_x[uint64(start + x)])
                squared_errors[t, row, column] = total
                peak_squared_errors[t, row, column] = peak


@kernel
def _measure_moving_pixels(
    original: np.ndarray,
    decoded: np.ndarray,
    still: np.ndarray,
    lighting: np.ndarray,
    display: np.ndarray,
    threshold: int,
    places: np.ndarray,
    squared_errors: np.ndarray,
    pixel_counts: np.ndarray,
) -> None:
    """Fill in the arrays of a ``MovingErrors``, from (T, H, W) uint8 luma.

    A pixel moves if it is more than ``threshold`` levels from the (H, W) still, once that has been given
    its frame's fixed-point gain and offset from the (T, 2) ``lighting``.
    """
    for i in range(len(places)):
        t = places[i, 0]
        top = CELL * places[i, 1]
        left = CELL * places[i, 2]
        total = 0
        count = 0
        for y in range(top, min(top + CELL, len(still))):
            original_line = original[t, y, left:]
            decoded_line = decoded[t, y, left:]
            still_line = still[y, left:]
            for x in range(min(CELL, len(original_line))):
                is_moving = (
                    abs(
                        int32(original_line[x])
                        - apply_lighting(still_line[x], lighting[t, 0], lighting[t, 1])
                    )
                    > threshold
                )
                total += (
                    is_moving
                    * (
                        to_display_range(original_line[x], display[0], display[1])
                        - to_display_range(decoded_line[x], display[0], display[1])
                    )
                    ** 2
                )
                count += is_moving
        squared_errors[i] = total
        pixel_counts[i] = count
