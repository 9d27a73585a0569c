"""Define a cell's error, and measure it between decoded planes and the original.

The encoder measures after each layer (the scene, the objects, the repairs), to decide what the next one must
do, and stores a summary with the chunk. A *cell* is 16x16 luma samples of one frame, or the 8x8 of chroma
that go with them. Plane 0 is luma.

A cell's *squared error* is the sum of ``squared_error`` over its samples that lie in the picture, and its
*peak* is the largest of those. ``ErrorMap`` holds them for every cell. ``CellMeter`` measures a list of
cells, and also gives the part of each sum that comes from *moving* samples: those far from the *still*, the
chunk's picture without its objects. The *objects' PSNR* that a file promises its user is on moving luma
samples. The *floor* is the lowest PSNR that any cell may have.

This is how a *full scene* is measured (``--scene full``, the default of ``compress``). The floor is on a
cell's MSE, and the objects' PSNR is taken over the cells that have changed. A *coarse scene*, which is coded
at quarter size, has measures of its own in ``coarse/``, and shares only how a sample is displayed.

The verifier in ``archive/verify/`` measures the floor and the mean PSNR again, with code of its own. It does
not measure the largest error or the objects' PSNR, but reads them from the stored summary. It compares that
PSNR with the promise only for a coarse scene.
"""

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ...base.clip import Colour
from ...base.jit import inlined_kernel, int32, kernel, uint64
from ...scene.background import apply_lighting, lighting_to_fixed_point
from ...scene.grid import marked_indices
from ...scene.separation import Separation
from ..container.chunk import CELL_ERROR_UNIT, ErrorStats
from ..format.grids import cell_areas, cell_side
from .task import ChunkTask

# The level of black in limited-range luma.
LIMITED_BLACK = 16
# The level of white in limited-range luma.
LIMITED_WHITE = 235
# A pixel moves if it is more than this many motion thresholds from the still: about 20 levels by default. The
# *motion threshold* is the rms change over 4x4 pixels, in levels, from which a cell counts as changed.
_MOVING_THRESHOLD_RATIO = 1.5
# A gain of one, in the fixed point of a ``DisplayRange``.
_UNIT_GAIN = 65536


class DisplayRange(NamedTuple):
    """The gain and offset, with 16 fractional bits, that are applied to samples before they are compared.

    They expand limited-range luma to 0 to 255, as a player does. Chroma is compared as it is stored, and
    ``full_range_weight`` scales its errors afterwards.
    """

    gain: int
    offset: int

    @classmethod
    def of_plane(cls, colour: Colour, plane_number: int) -> "DisplayRange":
        """Return the range that reproduces ``colour.luma_table`` for luma, and leaves chroma as it is."""
        if plane_number or not colour.limited:
            return AS_STORED
        gain = round(_UNIT_GAIN * colour.luma_per_level)
        return cls(int32(gain), int32(AS_STORED.offset - LIMITED_BLACK * gain))


# The range that leaves samples as they are. Its offset is the half that rounds them.
AS_STORED = DisplayRange(gain=int32(_UNIT_GAIN), offset=int32(_UNIT_GAIN // 2))


@inlined_kernel
def squared_error(original: int, decoded: int, display: DisplayRange) -> int:
    """Return the squared difference of two uint8 samples, as they are displayed."""
    difference = int32(displayed_level(original, display) - displayed_level(decoded, display))
    return int32(difference * difference)


@inlined_kernel
def displayed_level(sample: int, display: DisplayRange) -> int:
    """Return a stored sample's level from 0 to 255."""
    return min(max(int32(int32(display.gain * int32(sample) + display.offset) >> 16), int32(0)), int32(255))


def full_range_weight(colour: Colour, plane_number: int) -> float:
    """Return the factor that brings a plane's ``squared_error`` to the full range. Luma's is already."""
    return (255 / 224) ** 2 if plane_number and colour.limited else 1.0


def moving_threshold(motion_threshold: float) -> int:
    """Return the difference from the still picture, in levels, above which a pixel counts as moving."""
    return int(_MOVING_THRESHOLD_RATIO * motion_threshold)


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
        peak_squared_errors: (T, rows, columns) int32: the squared error of each cell's worst luma sample.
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
            # Only luma's peaks are recorded.
            peaks = np.empty_like(self.peak_squared_errors) if plane_number else self.peak_squared_errors
            _measure_cell_rows(
                original[plane_number],
                decoded[plane_number],
                self.squared_errors[plane_number],
                peaks,
                row_mask,
                DisplayRange.of_plane(self.colour, plane_number),
                cell_side(plane_number),
            )

    def cell_mse(self, plane_number: int, where: np.ndarray | EllipsisType = ...) -> np.ndarray:
        """Return the MSE of each cell of a plane, or of those in the mask ``where``, in the full range."""
        weight = full_range_weight(self.colour, plane_number)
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

    def error_stats(self, moving: MovingErrors | None = None) -> ErrorStats:
        """Return the summary that is stored with a chunk.

        Without ``moving``, the figures for objects are 0. The worst cell is chosen by its MSE in its worst
        plane.
        """
        frame_errors = self.squared_errors[0].sum(axis=(1, 2), dtype=np.int64)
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


class CellErrors(NamedTuple):
    """Four (N,) int32 arrays: the errors of a list of cells, and of the samples in them that move.

    Attributes:
        moving_squared_errors: The total over the samples that move.
        moving_samples: How many those are.
    """

    squared_errors: np.ndarray
    peak_squared_errors: np.ndarray
    moving_squared_errors: np.ndarray
    moving_samples: np.ndarray


class _MotionTest(NamedTuple):
    """What a ``CellMeter`` needs to tell which samples move, with the lighting in fixed point."""

    still: np.ndarray
    lighting: np.ndarray
    threshold: int


class CellMeter:
    """Measures lists of cells of one plane.

    A sample moves if the original is more than ``threshold`` levels from the (H, W) ``still``, once that
    has been given its frame's gain and offset from the (T, 2) ``lighting``.
    """

    def __init__(
        self,
        still: np.ndarray,
        lighting: np.ndarray,
        plane_number: int,
        colour: Colour,
        threshold: int,
    ) -> None:
        self._side = cell_side(plane_number)
        self._display = DisplayRange.of_plane(colour, plane_number)
        self._motion = _MotionTest(still, lighting_to_fixed_point(lighting), threshold)

    def measure(self, original: np.ndarray, decoded: np.ndarray, places: np.ndarray) -> CellErrors:
        """Return the errors of some cells of (T, H, W) planes. ``places`` is (N, 3): frame, row, column."""
        errors = CellErrors(*np.empty((len(CellErrors._fields), len(places)), np.int32))
        _measure_listed_cells(
            original,
            decoded,
            np.ascontiguousarray(places),
            self._side,
            self._display,
            self._motion,
            errors,
        )
        return errors


def moving_pixel_errors(
    task: ChunkTask, separation: Separation, decoded_luma: np.ndarray, motion_threshold: float
) -> MovingErrors:
    """Measure the moving pixels of a full scene, in the cells that ``separation`` found to have changed."""
    meter = CellMeter(
        still=separation.stills[0],
        lighting=separation.lighting[0],
        plane_number=0,
        colour=task.clip.colour,
        threshold=moving_threshold(motion_threshold),
    )
    places = marked_indices(separation.changed)
    errors = meter.measure(task.planes[0], decoded_luma, places)
    return MovingErrors(
        places=places,
        squared_errors=errors.moving_squared_errors.astype(np.int64),
        pixel_counts=errors.moving_samples.astype(np.int64),
    )


@kernel
def _measure_cell_rows(
    original: np.ndarray,
    decoded: np.ndarray,
    squared_errors: np.ndarray,
    peak_squared_errors: np.ndarray,
    row_mask: np.ndarray,
    display: DisplayRange,
    side: int,
) -> None:
    """Write each cell's total and largest squared error between two (T, H, W) uint8 planes.

    The outputs are (T, rows, columns) int32. Only the rows of cells in the (T, rows) mask are written.
    """
    frames, height, width = original.shape
    columns = squared_errors.shape[2]
    # These span whole cells. Entries from ``width`` on stay 0, so a cell that the picture's right edge cuts
    # can be summed like any other.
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
                    square = squared_error(original_line[x], decoded_line[x], display)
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
def _measure_listed_cells(
    original: np.ndarray,
    decoded: np.ndarray,
    places: np.ndarray,
    side: int,
    display: DisplayRange,
    motion: _MotionTest,
    errors: CellErrors,
) -> None:
    """Fill in ``errors`` for ``CellMeter.measure``. Indices are unsigned, so that the loops vectorise."""
    still = motion.still
    height, width = still.shape
    for i in range(len(places)):
        t = places[i, 0]
        top = uint64(side * places[i, 1])
        left = uint64(side * places[i, 2])
        gain = motion.lighting[t, 0]
        offset = motion.lighting[t, 1]

        frame = uint64(t)
        total = int32(0)
        peak = int32(0)
        moving_total = int32(0)
        moving_count = int32(0)
        for y in range(uint64(min(side, height - side * places[i, 1]))):
            for x in range(uint64(min(side, width - side * places[i, 2]))):
                sample = original[frame, top + y, left + x]
                square = squared_error(sample, decoded[frame, top + y, left + x], display)
                total = int32(total + square)
                peak = max(peak, square)

                change = int32(sample - apply_lighting(still[top + y, left + x], gain, offset))
                moves = int32(abs(change) > int32(motion.threshold))
                moving_total = int32(moving_total + moves * square)
                moving_count = int32(moving_count + moves)

        errors.squared_errors[i] = total
        errors.peak_squared_errors[i] = peak
        errors.moving_squared_errors[i] = moving_total
        errors.moving_samples[i] = moving_count
