"""Some cells of one plane of a chunk, kept apart, so that no second copy of its frames is needed."""

from typing import NamedTuple

import numpy as np

from ....base.jit import int32, kernel
from ....scene.patch_energy import lit
from ....scene.patches import places_of
from ...format.limits import MID
from ..measure import shown


class Overlay(NamedTuple):
    """Attributes:
    where: (T, rows, columns); true for the cells that it has.
    places: (count, 3); the frame, row and column of each.
    slots: Like ``where``; the number of each in ``cells``.
    cells: (count, side, side), in the order of ``where``.
    """

    where: np.ndarray
    places: np.ndarray
    slots: np.ndarray
    cells: np.ndarray

    @classmethod
    def blank(cls, where: np.ndarray, side: int) -> "Overlay":
        slots, places = np.empty(where.shape, np.int32), places_of(where)
        slots[*places.T] = np.arange(len(places))
        return cls(where, places, slots, np.full((len(places), side, side), MID, np.uint8))

    @classmethod
    def of(cls, plane: np.ndarray, where: np.ndarray, side: int) -> "Overlay":
        """Beyond the picture's edge, its cells are grey."""
        found = cls.blank(where, side)
        for t in found.times:
            found.take(t, plane[t])
        return found

    @property
    def times(self) -> list[int]:
        return np.unique(self.places[:, 0]).tolist()

    def inside(self, shape: tuple[int, ...]) -> np.ndarray:
        """True for the samples of ``cells`` that lie in a picture of this shape."""
        side, (_, rows, columns) = self.cells.shape[1], self.places.T
        ys, xs = (side * cells[:, None] + np.arange(side) for cells in (rows, columns))
        return (ys < shape[0])[:, :, None] & (xs < shape[1])[:, None]

    def take(self, t: int, picture: np.ndarray) -> None:
        take_cells(picture, self.where[t], self.slots[t], self.cells)

    def swap(self, t: int, picture: np.ndarray) -> None:
        """Exchange a frame's cells with the picture's. A second call undoes the first."""
        _swap(picture, self.where[t], self.slots[t], self.cells)

    def errors(
        self, plane: np.ndarray, still: np.ndarray, light: np.ndarray, scale: np.ndarray, threshold: int
    ) -> np.ndarray:
        """For each cell: its squared error, and the squared error and count of the pixels that move."""
        found = np.empty((len(self.cells), 3), np.int64)
        _errors(plane, self.cells, self.places, still, light, scale, threshold, found)
        return found


@kernel
def take_cells(picture: np.ndarray, where: np.ndarray, slots: np.ndarray, cells: np.ndarray) -> None:
    side, (height, width) = cells.shape[1], picture.shape
    for row in range(len(where)):
        for column in range(where.shape[1]):
            for y in range(min(side, height - side * row) if where[row, column] else 0):
                given, taken = picture[side * row + y, side * column :], cells[slots[row, column], y]
                for x in range(min(side, width - side * column)):
                    taken[x] = given[x]


@kernel
def _swap(picture: np.ndarray, where: np.ndarray, slots: np.ndarray, cells: np.ndarray) -> None:
    side, (height, width) = cells.shape[1], picture.shape
    for row in range(len(where)):
        for column in range(where.shape[1]):
            for y in range(min(side, height - side * row) if where[row, column] else 0):
                given, own = picture[side * row + y, side * column :], cells[slots[row, column], y]
                for x in range(min(side, width - side * column)):
                    own[x], given[x] = given[x], own[x]


@kernel
def _errors(
    plane: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    scale: np.ndarray,
    threshold: int,
    found: np.ndarray,
) -> None:
    side, (height, width), flat = cells.shape[1], still.shape, cells.reshape(len(cells), cells.shape[1] ** 2)
    wanted, scene, inside = np.zeros((3, side * side), np.uint8)
    for i in range(len(cells)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        for k in range(side * side):
            inside[k] = 0
        for y in range(min(side, height - top)):
            a, b, at = plane[t, top + y, left:], still[top + y, left:], np.uint64(side * y)
            for x in range(np.uint64(min(side, width - left))):
                wanted[at + x], scene[at + x], inside[at + x] = a[x], b[x], 1
        total = moving = count = int32(0)
        gain, offset, own = light[t, 0], light[t, 1], flat[i]
        for k in range(side * side):
            error = int32(shown(wanted[k], scale[0], scale[1]) - shown(own[k], scale[0], scale[1]))
            square = int32(int32(error * error) * inside[k])
            moves = int32(
                (abs(int32(wanted[k] - lit(scene[k], gain, offset))) > int32(threshold)) * inside[k]
            )
            total, moving, count = int32(total + square), int32(moving + moves * square), int32(count + moves)
        found[i, 0], found[i, 1], found[i, 2] = total, moving, count
