"""The quantised model of one plane of one block, and the vectors it stands for.

A plane is a sum of terms, each a picture times a time course. Shared terms cover the whole block;
the first is the background, whose course is constant. The rest belong to the tiles of a quadtree.
A tile's term is a plane term, with any picture, or a CP term, whose picture is a column times a row.
"""

from typing import NamedTuple

import numpy as np

from ...base.clip import Region
from ...base.jit import inner_kernel, int64, kernel
from .bases import BASES, COURSE, LINE, PICTURE, SHARED, WHOLE, Family, family, synthesise, synthesise_unit

IS_CP, FIRST_BASIS, ROW_BASIS, COURSE_BASIS = range(4)


class Tile(NamedTuple):
    """One row for each term.

    Attributes:
        kinds: IS_CP, then the bases of the picture or column, of the row, and of the course.
        pictures: Levels of the picture; for a CP term, of the column and then the row.
        courses: Levels of the time course, which carries the term's weight.
    """

    kinds: np.ndarray
    pictures: np.ndarray
    courses: np.ndarray

    @classmethod
    def blank(cls, count: int, box: Region, frames: int) -> "Tile":
        size = max(box.height * box.width, box.height + box.width)
        return cls(*(np.zeros((count, length), np.int32) for length in (4, size, frames)))

    @property
    def rank(self) -> int:
        return len(self.kinds)

    def take(self, which: np.ndarray) -> "Tile":
        return Tile(*(part[which] for part in self))

    def narrowed(self) -> "Tile":
        """For keeping: at a fine step, int32 levels would take several times the memory of the frames."""
        fitting = np.min_scalar_type(-1 - int(np.abs(self.pictures).max(initial=0)))
        return self._replace(pictures=self.pictures.astype(fitting))

    def widened(self) -> "Tile":
        """For kernels."""
        return self._replace(pictures=self.pictures.astype(np.int32, copy=False))


class Shared(NamedTuple):
    """A term over the whole block. Its picture carries the weight; the background has no course."""

    picture_basis: int
    picture: np.ndarray
    course_basis: int = 0
    course: np.ndarray | None = None


class Plane(NamedTuple):
    """``tiles`` maps each quadtree leaf that has terms, by its place in the block, to those terms.

    ``fineness`` names the tiles whose step is finer than the plane's.
    """

    shared: list[Shared]
    tiles: dict[Region, Tile]
    fineness: dict[Region, int]


def tile_step(step: float, fineness: int) -> float:
    return step * (0.75 if fineness & 1 else 1.0) / (1 << (fineness >> 1))


class Families(NamedTuple):
    """The bases that the terms of one tile use."""

    picture: Family
    column: Family
    row: Family
    course: Family


def families(box: Region, frames: int) -> Families:
    column, row = family(LINE, 1, box.height), family(LINE, 1, box.width)
    return Families(family(PICTURE, box.height, box.width), column, row, family(COURSE, 1, frames))


@inner_kernel
def unit_picture(kind: np.ndarray, levels: np.ndarray, bases: Families, out: np.ndarray) -> None:
    """Write one term's flat picture, of unit length."""
    if not kind[IS_CP]:
        synthesise_unit(levels, bases.picture, int64(kind[FIRST_BASIS]), out)
        return
    height, width = bases.column.order.shape[1], bases.row.order.shape[1]
    column, row = np.empty(height, np.float32), np.empty(width, np.float32)
    synthesise_unit(levels, bases.column, int64(kind[FIRST_BASIS]), column)
    synthesise_unit(levels[height:], bases.row, int64(kind[ROW_BASIS]), row)
    for y in range(height):
        target = out[y * width :]
        for x in range(width):
            target[x] = column[y] * row[x]


@kernel
def tile_vectors(tile: Tile, bases: Families, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The tile's unit pictures, (terms, samples), and weighted courses, (terms, frames)."""
    pictures = np.empty((len(tile.kinds), bases.picture.order.shape[1]), np.float32)
    courses = np.empty(tile.courses.shape, np.float32)
    for r in range(len(pictures)):
        unit_picture(tile.kinds[r], tile.pictures[r], bases, pictures[r])
        synthesise(tile.courses[r], bases.course, int64(tile.kinds[r, COURSE_BASIS]), step, courses[r])
    return pictures, courses


def shared_course(levels: np.ndarray | None, basis: int, frames: int) -> np.ndarray:
    """A shared term's time course, of unit length."""
    course = np.full(frames, 1 / np.sqrt(frames), np.float32)
    if levels is not None:
        synthesise_unit(levels, family(COURSE, 1, frames), basis, course)
    return course


def mean_grid(box: Region, basis: int) -> tuple[Family, int, int]:
    """How a shared picture's segment means are transformed once more: bases, basis and count.

    The means come first in coding order, as a small raster picture.
    """
    segment = BASES[SHARED][basis][0]
    height, width = -(-box.height // segment), -(-box.width // segment)
    return family(PICTURE, height, width), BASES[PICTURE].index((WHOLE, False)), height * width


def shared_picture(term: Shared, box: Region, step: float) -> np.ndarray:
    """A shared term's flat, weighted picture."""
    values = term.picture.astype(np.float32)
    grid, whole, count = mean_grid(box, term.picture_basis)
    synthesise(term.picture[:count], grid, whole, 1.0, values[:count])
    picture = np.empty(len(values), np.float32)
    synthesise(values, family(SHARED, box.height, box.width), term.picture_basis, step, picture)
    return picture
