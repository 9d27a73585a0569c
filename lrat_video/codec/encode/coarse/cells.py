"""Hold chosen cells of a frame at full size, and measure how they differ from other cells.

A *cell* is 16x16 pixels of luma with the 8x8 samples of each chroma plane, and a *patch* is 4x4 pixels. The
coarse encoder keeps no whole frames, apart from a few samples. It *packs* the cells that it needs into
(count, side, side) uint8 arrays. *Energies* are mean squared differences, in levels squared as stored.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import CELL, Region
from ....base.jit import float32, int32, kernel, uint64
from ....base.planes import Planes
from ....scene.background import PATCH
from ....scene.grid import marked_indices
from ...format.grids import cell_side
from ...format.packed_cells import gather_cells, scatter_cells


class PackedCells(NamedTuple):
    """Some cells of one frame.

    Attributes:
        places: (count, 2): each cell's row and column.
        planes: For luma and any chroma, the (count, side, side) uint8 samples.
    """

    places: np.ndarray
    planes: list[np.ndarray]

    @classmethod
    def gather(cls, picture: Planes, mask: np.ndarray) -> "PackedCells":
        """Return the cells of a picture that are set in a (rows, columns) mask."""
        cells = cls(marked_indices(mask), planes=[])
        return cells._replace(planes=cells.planes_of(picture))

    @property
    def grid_index(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns, which pick these cells out of a (rows, columns) array."""
        return self.places[:, 0], self.places[:, 1]

    @property
    def bounds(self) -> Region:
        """The box around the cells, in pixels. There must be at least one."""
        top, left = (CELL * self.places.min(axis=0)).tolist()
        bottom, right = (CELL * (self.places.max(axis=0) + 1)).tolist()
        return Region(left, top, right - left, bottom - top)

    @property
    def nbytes(self) -> int:
        """The memory that the samples take."""
        return sum(plane.nbytes for plane in self.planes)

    def take(self, mask: np.ndarray) -> "PackedCells":
        """Return the cells that are set in a (count,) mask."""
        if mask.all():
            return self
        return PackedCells(self.places[mask], [plane[mask] for plane in self.planes])

    def joined_with(self, other: "PackedCells") -> "PackedCells":
        """Return these cells followed by others of the same frame."""
        return PackedCells(
            np.concatenate((self.places, other.places)),
            [np.concatenate(pair) for pair in zip(self.planes, other.planes, strict=True)],
        )

    def luma_of(self, luma: np.ndarray) -> np.ndarray:
        """Return the cells of another (H, W) picture at the same places."""
        return gather_cells(luma, self.places, CELL)

    def planes_of(self, picture: Planes) -> list[np.ndarray]:
        """Return the cells of each plane of another picture at the same places."""
        return [gather_cells(plane, self.places, cell_side(number)) for number, plane in enumerate(picture)]

    def paste_into(self, picture: Planes) -> None:
        """Write the cells to their places in each of the planes given."""
        for cells, plane in zip(self.planes, picture, strict=False):
            scatter_cells(cells, self.places, plane)


class CellDifferences(NamedTuple):
    """Four energies of the luma difference in each of some cells, as float32 arrays of one shape.

    Attributes:
        total: Of the difference as it is.
        pattern: Of the difference less its mean, so that a change of light hardly counts.
        peak: The same as ``pattern``, but in the cell's worst patch. It shows a small thing, such as a digit.
        detail: Of the difference less each patch's mean. A picture of quarter size cannot make up for it.
    """

    total: np.ndarray
    pattern: np.ndarray
    peak: np.ndarray
    detail: np.ndarray

    @property
    def shift(self) -> np.ndarray:
        """The square of the mean difference."""
        return self.total - self.pattern


def compare_cells(first: np.ndarray, second: np.ndarray) -> CellDifferences:
    """Return the (count,) differences between two arrays of packed luma cells."""
    differences = CellDifferences(*np.empty((4, len(first)), np.float32))
    _compare_cells(first.reshape(-1, CELL), second.reshape(-1, CELL), differences)
    return differences


def compare_pictures(first: np.ndarray, second: np.ndarray) -> CellDifferences:
    """Return the (rows, columns) differences between all the cells of two (H, W) pictures of luma."""
    shape = tuple(-(-length // CELL) for length in first.shape)
    places = marked_indices(np.ones(shape, bool))
    differences = compare_cells(gather_cells(first, places, CELL), gather_cells(second, places, CELL))
    return CellDifferences(*(energies.reshape(shape) for energies in differences))


@kernel
def _compare_cells(first: np.ndarray, second: np.ndarray, differences: CellDifferences) -> None:
    """Fill in ``differences`` for cells that are stacked as (count * 16, 16) uint8."""
    column_sums = np.empty(CELL, np.int32)
    column_squares = np.empty(CELL, np.int32)
    # The mean and the mean square of the difference in each of a cell's patches.
    means = np.empty(PATCH * PATCH, np.float32)
    squares = np.empty(PATCH * PATCH, np.float32)
    for index in range(len(first) // CELL):
        for patch_row in range(PATCH):
            top = uint64(CELL * index + PATCH * patch_row)
            for x in range(CELL):
                total = int32(0)
                square_total = int32(0)
                for y in range(PATCH):
                    difference = int32(int32(first[top + uint64(y), x]) - int32(second[top + uint64(y), x]))
                    total = int32(total + difference)
                    square_total = int32(square_total + difference * difference)
                column_sums[x] = total
                column_squares[x] = square_total
            for patch_column in range(PATCH):
                total = int32(0)
                square_total = int32(0)
                for x in range(PATCH):
                    total += column_sums[PATCH * patch_column + x]
                    square_total += column_squares[PATCH * patch_column + x]
                means[PATCH * patch_row + patch_column] = float32(total) / float32(PATCH**2)
                squares[PATCH * patch_row + patch_column] = float32(square_total) / float32(PATCH**2)

        mean = means.mean()
        energy = squares.mean()
        peak = float32(0)
        smooth_energy = float32(0)
        for patch in range(PATCH * PATCH):
            peak = max(peak, squares[patch] - 2 * mean * means[patch] + mean * mean)
            smooth_energy += means[patch] * means[patch] / float32(PATCH**2)
        differences.total[index] = energy
        differences.pattern[index] = energy - mean * mean
        differences.peak[index] = peak
        differences.detail[index] = energy - smooth_energy
