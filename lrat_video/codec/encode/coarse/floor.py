"""Measure a coarse scene's floor, and repair the cells that miss it.

A *cell* is 16x16 luma samples or 8x8 of chroma, and is divided into 16 *patches*, four each way. Its *error*
here is the mean square of its patches' mean errors, in levels of the full range. Noise and fine motion, which
a coarse scene drops on purpose, cancel in that. The *floor* is the lowest PSNR that a cell may have by this
measure, in any frame and plane.

The floor needs only the original's patch means (``means.py``). It is promised on the *displayed* means of
luma. The *stored* means are held to it too where that is possible, so that whatever is brighter than white is
not lost.
"""

import functools

import numpy as np

from ....base.clip import ClipFormat
from ....base.jit import float32, int32, kernel, uint64
from ....base.workers import Workers
from ....scene.background import PATCH
from ...format.bases import transform_matrix
from ...format.grids import cell_side
from ...format.packed_cells import inside_picture_mask
from ...format.residual_blocks import ResidualBlocks
from ..measure import AS_STORED, LIMITED_BLACK, LIMITED_WHITE, full_range_weight
from ..residual_blocks import MSE_ROUNDING_MARGIN, encode_cell_residuals
from ..targets import psnr_to_mse
from .means import STEPS_PER_LEVEL, FrameMeans, exact_means

# A mean that was rounded to a whole level is at most this many levels off.
_ROUNDING_LEVELS = 0.5
# A repair adds only a smooth change at first. It is tried with each of these shares of the floor's error
# left.
_SMOOTH_REPAIR_SHARES = (0.8, 0.4, 0.2)
# The last try leaves no error: it stores flat patches exactly. Whatever error its rounding leaves, as under a
# floor that no 8-bit picture can meet, is in the file's statistics.
_LOSSLESS_SHARE = 0.0
# The order in which a patch's samples are rounded up, so that its mean can lie between two levels.
_DITHER = (np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) + 0.5) / 16


@kernel
def _measure_cell_errors(original: np.ndarray, steps: int, decoded: np.ndarray, errors: np.ndarray) -> None:
    """Write each cell's mean squared difference between two (patch rows, patch columns) arrays of means.

    ``decoded`` is in sixteenths of a level, and so is ``original`` once it is multiplied by ``steps``.
    """
    height, width = original.shape
    rows, columns = errors.shape
    sums = np.zeros(PATCH * columns, np.int32)
    cell_widths = np.minimum(width - PATCH * np.arange(columns), PATCH).astype(np.float32)
    for row in range(rows):
        bottom = min(PATCH * (row + 1), height)
        sums[:] = 0
        for y in range(uint64(PATCH * row), uint64(bottom)):
            for x in range(uint64(width)):
                difference = int32(int32(int32(steps) * int32(original[y, x])) - int32(decoded[y, x]))
                sums[x] += int32(difference * difference)

        scale = float32(1 / (STEPS_PER_LEVEL**2 * (bottom - PATCH * row)))
        for column in range(uint64(columns)):
            total = int32(0)
            for k in range(PATCH):
                total = int32(total + sums[uint64(PATCH) * column + uint64(k)])
            errors[row, column] = float32(total) * scale / cell_widths[column]


class FloorKeeper:
    """Measures one plane of a chunk's decoded frames against the floor, and repairs the cells that miss it.

    For each frame in turn, call ``measure``, and then ``repair`` for the cells that it returns and any
    others.

    Attributes:
        errors: (rows, columns) float32; the error of each cell of the latest frame, with its repairs.
    """

    def __init__(self, plane_number: int, clip: ClipFormat, floor: float) -> None:
        self._plane_number = plane_number
        self._colour = clip.colour
        self._side = cell_side(plane_number)
        patch_shape = [-(-length // PATCH) for length in (clip.height, clip.width)]
        self._decoded_means = np.empty((2, *patch_shape), np.uint16)
        self.errors = np.empty([-(-length // PATCH) for length in patch_shape], np.float32)

        # This turns an error of stored samples into one of the full range.
        self._weight = full_range_weight(clip.colour, plane_number) if plane_number else 1.0
        self._stored_weight = self._weight if plane_number else clip.colour.luma_per_level**2
        # A cell's limits. That for stored means is in stored levels, and allows for their rounding.
        self._max_error = psnr_to_mse(floor) - MSE_ROUNDING_MARGIN
        stored_rms = np.sqrt(self._max_error / self._stored_weight)
        self._max_stored_error = max(stored_rms - _ROUNDING_LEVELS, _ROUNDING_LEVELS / 2) ** 2
        self._checks_stored_means = plane_number > 0 or clip.colour.limited

    def measure(self, original: FrameMeans, decoded: np.ndarray, bands: list[range]) -> np.ndarray:
        """Return the mask of the cells of a frame that miss the floor.

        ``decoded`` is the (H, W) plane. It is read only in ``bands``, the runs of cell rows in which it may
        differ from the plane of the last call.
        """
        for band in bands:
            rows = decoded[self._side * band.start : self._side * band.stop]
            patch_rows = slice(PATCH * band.start, PATCH * band.stop)
            self._decoded_means[:, patch_rows] = exact_means(rows, self._plane_number, self._colour)

        decoded_stored, decoded_displayed = self._decoded_means
        fails = np.zeros(self.errors.shape, bool)
        if self._checks_stored_means:
            _measure_cell_errors(
                original.stored[self._plane_number], STEPS_PER_LEVEL, decoded_stored, self.errors
            )
            fails = self.errors > self._max_stored_error
            self.errors *= self._stored_weight
        if not self._plane_number:
            _measure_cell_errors(original.displayed_luma, 1, decoded_displayed, self.errors)
            fails |= self.errors > self._max_error
        return fails

    def repair(
        self,
        original: FrameMeans,
        places: np.ndarray,
        cells: np.ndarray,
        shape: tuple[int, ...],
        workers: Workers,
    ) -> ResidualBlocks:
        """Return a residual block that brings each of these packed cells of the frame to the floor.

        ``shape`` is the plane's. The blocks' positions count the cells given, and are for the caller to set.
        """
        inside = inside_picture_mask(places, shape, self._side)
        stored = _cell_patches(original.stored[self._plane_number], places)
        displayed = stored
        if not self._plane_number:
            displayed = _cell_patches(original.displayed_luma, places) / STEPS_PER_LEVEL

        blocks = ResidualBlocks.zeros(len(cells), self._side)
        failing = np.arange(len(cells))
        for share in (*_SMOOTH_REPAIR_SHARES, _LOSSLESS_SHARE):
            repaired = cells[failing]
            if share == _LOSSLESS_SHARE:
                target = self._flat_patches(displayed[failing])
            else:
                missing = stored[failing] - _masked_means(repaired, inside[failing])
                target = repaired + _smooth_picture(missing, self._side) + 0.5
            max_errors = share * self._max_stored_error * inside[failing].sum(axis=(1, 2))
            target = np.where(inside[failing], target.clip(0, 255).astype(np.uint8), repaired)
            new_blocks = encode_cell_residuals(target, repaired, max_errors, AS_STORED, workers)
            blocks.headers[failing] = new_blocks.headers
            blocks.levels[failing] = new_blocks.levels

            errors, fails = self._judge(repaired, inside[failing], stored[failing], displayed[failing])
            self.errors[*places[failing].T] = errors
            failing = failing[fails]
            if not len(failing):
                break
        return blocks

    def _judge(
        self, cells: np.ndarray, inside: np.ndarray, stored: np.ndarray, displayed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of packed cells, and which miss the floor, given the original's patch means."""
        has_samples = _patch_sums(inside) > 0

        def errors_against(means: np.ndarray, samples: np.ndarray) -> np.ndarray:
            squares = np.square(means - _masked_means(samples, inside)) * has_samples
            return squares.sum(axis=(1, 2)) / has_samples.sum(axis=(1, 2))

        stored_errors = errors_against(stored, cells)
        fails = (stored_errors > self._max_stored_error) & self._checks_stored_means
        if self._plane_number:
            return stored_errors * self._weight, fails
        errors = errors_against(displayed, self._colour.luma_table[cells] if self._colour.limited else cells)
        return errors, fails | (errors > self._max_error)

    def _flat_patches(self, displayed: np.ndarray) -> np.ndarray:
        """Return cells of flat patches with these (count, 4, 4) displayed means, to be rounded down.

        This is the last resort. It meets the floor whatever a player clips, but has no detail.
        """
        levels = displayed
        if self._colour.limited and not self._plane_number:
            table = self._colour.luma_table[LIMITED_BLACK : LIMITED_WHITE + 1]
            levels = LIMITED_BLACK + np.interp(displayed, table, np.arange(len(table)))
        patch_side = self._side // PATCH
        dither = np.tile(_DITHER, (self._side // PATCH, self._side // PATCH))
        return levels.repeat(patch_side, axis=1).repeat(patch_side, axis=2) + dither


def _cell_patches(means: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the (count, 4, 4) patch means of some cells. Beyond the picture's edge, the last ones repeat."""
    rows = np.minimum(PATCH * places[:, 0, None] + np.arange(PATCH), means.shape[0] - 1)
    columns = np.minimum(PATCH * places[:, 1, None] + np.arange(PATCH), means.shape[1] - 1)
    return means[rows[:, :, None], columns[:, None, :]].astype(np.float32)


def _patch_sums(cells: np.ndarray) -> np.ndarray:
    """Return the (count, 4, 4) sums of the patches of packed cells."""
    side = cells.shape[1] // PATCH
    summing = np.eye(PATCH, dtype=np.float32).repeat(side, axis=1)
    return summing @ cells.astype(np.float32) @ summing.T


def _masked_means(cells: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the (count, 4, 4) patch means of packed cells, of only their samples inside the picture.

    A patch that has none gets the mean of the samples that repeat the picture's edge there.
    """
    weights = inside + np.float32(1e-6)
    return _patch_sums(cells * weights) / _patch_sums(weights)


def _smooth_picture(means: np.ndarray, side: int) -> np.ndarray:
    """Return the smoothest (count, side, side) cells that have these (count, 4, 4) patch means."""
    enlarging = _enlarging_matrix(side)
    return enlarging @ means @ enlarging.T


@functools.cache
def _enlarging_matrix(side: int) -> np.ndarray:
    """Return the (side, 4) matrix that turns four means into the sum of four low cosines that has them."""
    averaging = np.eye(PATCH).repeat(side // PATCH, axis=1) * PATCH / side
    cosines = transform_matrix(side, side, lapped=False)[:PATCH].T
    return (cosines @ np.linalg.inv(averaging @ cosines)).astype(np.float32)
