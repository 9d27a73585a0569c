"""The quantised model of one plane of one block, and the vectors it stands for.

A plane is a sum of terms, each a picture times a time course. Shared terms cover the whole block;
the first is the background, whose course is constant. The rest belong to the tiles of a quadtree.
A tile's term is a plane term, with any picture, or a CP term, whose picture is a column times a row.

Turn a plane's terms into pixels. The format fixes this arithmetic, so every machine agrees.
"""

from typing import NamedTuple

import numpy as np

from ...base.clip import Region
from ...base.jit import inner_kernel, int32, int64, kernel, prefetch, uint64
from .bases import (
    BASES,
    ROLE_LINE,
    ROLE_PICTURE,
    ROLE_SHARED,
    ROLE_TEMPORAL,
    WHOLE_AXIS,
    BasisFamily,
    basis_family,
    synthesise,
    synthesise_unit,
)
from .limits import MIN_TILE_SIDE

IS_CP, FIRST_BASIS, ROW_BASIS, TEMPORAL_BASIS = range(4)


class TileTerms(NamedTuple):
    """One row for each term.

    Attributes:
        kinds: IS_CP, then the bases of the picture or column, of the row, and of the course.
        pictures: Levels of the picture; for a CP term, of the column and then the row.
        courses: Levels of the time course, which carries the term's weight.
    """

    modes: np.ndarray
    picture_levels: np.ndarray
    temporal_levels: np.ndarray

    @classmethod
    def zeros(cls, count: int, box: Region, frames: int) -> "TileTerms":
        size = max(box.height * box.width, box.height + box.width)
        return cls(*(np.zeros((count, length), np.int32) for length in (4, size, frames)))

    @property
    def rank(self) -> int:
        return len(self.modes)

    def take(self, which: np.ndarray) -> "TileTerms":
        return TileTerms(*(part[which] for part in self))

    def compacted(self) -> "TileTerms":
        """For keeping: at a fine step, int32 levels would take several times the memory of the frames."""
        fitting = np.min_scalar_type(-1 - int(np.abs(self.picture_levels).max(initial=0)))
        return self._replace(picture_levels=self.picture_levels.astype(fitting))

    def as_int32(self) -> "TileTerms":
        """For kernels."""
        return self._replace(picture_levels=self.picture_levels.astype(np.int32, copy=False))


class SharedTerm(NamedTuple):
    """A term over the whole block. Its picture carries the weight; the background has no course."""

    picture_basis: int
    picture_levels: np.ndarray
    temporal_basis: int = 0
    temporal_levels: np.ndarray | None = None


class PlaneTerms(NamedTuple):
    """``tiles`` maps each quadtree leaf that has terms, by its place in the block, to those terms.

    ``fineness`` names the tiles whose step is finer than the plane's.
    """

    shared: list[SharedTerm]
    tiles: dict[Region, TileTerms]
    fineness: dict[Region, int]


def tile_step(step: float, fineness: int) -> float:
    return step * (0.75 if fineness & 1 else 1.0) / (1 << (fineness >> 1))


class TileBases(NamedTuple):
    """The bases that the terms of one tile use."""

    picture: BasisFamily
    column: BasisFamily
    row: BasisFamily
    temporal: BasisFamily


def tile_bases(box: Region, frames: int) -> TileBases:
    column, row = basis_family(ROLE_LINE, 1, box.height), basis_family(ROLE_LINE, 1, box.width)
    return TileBases(
        basis_family(ROLE_PICTURE, box.height, box.width), column, row, basis_family(ROLE_TEMPORAL, 1, frames)
    )


@inner_kernel
def unit_picture(kind: np.ndarray, levels: np.ndarray, bases: TileBases, out: np.ndarray) -> None:
    """Write one term's flat picture, of unit length."""
    if not kind[IS_CP]:
        synthesise_unit(levels, bases.picture, int64(kind[FIRST_BASIS]), out)
        return
    height, width = bases.column.scan_order.shape[1], bases.row.scan_order.shape[1]
    column, row = np.empty(height, np.float32), np.empty(width, np.float32)
    synthesise_unit(levels, bases.column, int64(kind[FIRST_BASIS]), column)
    synthesise_unit(levels[height:], bases.row, int64(kind[ROW_BASIS]), row)
    for y in range(height):
        target = out[y * width :]
        for x in range(width):
            target[x] = column[y] * row[x]


@kernel
def tile_factors(tile: TileTerms, bases: TileBases, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The tile's unit pictures, (terms, samples), and weighted courses, (terms, frames)."""
    pictures = np.empty((len(tile.modes), bases.picture.scan_order.shape[1]), np.float32)
    courses = np.empty(tile.temporal_levels.shape, np.float32)
    for r in range(len(pictures)):
        unit_picture(tile.modes[r], tile.picture_levels[r], bases, pictures[r])
        synthesise(
            tile.temporal_levels[r], bases.temporal, int64(tile.modes[r, TEMPORAL_BASIS]), step, courses[r]
        )
    return pictures, courses


def shared_temporal_factor(levels: np.ndarray | None, basis: int, frames: int) -> np.ndarray:
    """A shared term's time course, of unit length."""
    course = np.full(frames, 1 / np.sqrt(frames), np.float32)
    if levels is not None:
        synthesise_unit(levels, basis_family(ROLE_TEMPORAL, 1, frames), basis, course)
    return course


def dc_transform(box: Region, basis: int) -> tuple[BasisFamily, int, int]:
    """How a shared picture's segment means are transformed once more: bases, basis and count.

    The means come first in coding order, as a small raster picture.
    """
    segment = BASES[ROLE_SHARED][basis][0]
    height, width = -(-box.height // segment), -(-box.width // segment)
    return (
        basis_family(ROLE_PICTURE, height, width),
        BASES[ROLE_PICTURE].index((WHOLE_AXIS, False)),
        height * width,
    )


def shared_picture(term: SharedTerm, box: Region, step: float) -> np.ndarray:
    """A shared term's flat, weighted picture."""
    values = term.picture_levels.astype(np.float32)
    grid, whole, count = dc_transform(box, term.picture_basis)
    synthesise(term.picture_levels[:count], grid, whole, 1.0, values[:count])
    picture = np.empty(len(values), np.float32)
    synthesise(values, basis_family(ROLE_SHARED, box.height, box.width), term.picture_basis, step, picture)
    return picture


_STRIP = MIN_TILE_SIDE
_MOST = np.float32(256)


def add_plane_terms(
    plane: PlaneTerms, box: Region, step: float, frames: int, span: range, pixels: np.ndarray
) -> None:
    """Add the frames ``span`` of the plane to ``pixels[:, box.window]``, rounding and clipping."""
    whole = Region(0, 0, box.width, box.height)
    places, pictures, courses = [], [], []
    for term in plane.shared:
        if term.picture_levels.any():
            places.append((*whole, 1))
            pictures.append(shared_picture(term, box, step))
            courses.append(shared_temporal_factor(term.temporal_levels, term.temporal_basis, frames)[None])
    for place, tile in plane.tiles.items():
        unit, weighted = tile_factors(
            tile.as_int32(), tile_bases(place, frames), tile_step(step, plane.fineness.get(place, 0))
        )
        places.append((*place, tile.rank))
        pictures.append(unit.ravel())
        courses.append(weighted)
    if places:
        amounts = np.ascontiguousarray(np.vstack(courses)[:, span.start : span.stop].T)
        _add(np.array(places), np.concatenate(pictures), amounts, np.array(box), pixels)


def fold_static_terms(
    plane: PlaneTerms, box: Region, step: float, frames: int, base: np.ndarray
) -> PlaneTerms:
    """If the plane is the same in every frame, add it to the (H, W) base, and return one with no terms."""
    if plane.tiles or any(term.temporal_levels is not None for term in plane.shared):
        return plane
    add_plane_terms(plane, box, step, frames, range(1), base[None])
    return PlaneTerms([], {}, {})


@kernel
def _add(
    places: np.ndarray, pictures: np.ndarray, amounts: np.ndarray, box: np.ndarray, pixels: np.ndarray
) -> None:
    """Works down the block in strips, whose share of every picture stays in the cache for all frames.

    Indices are unsigned, which spares Numba's test for negative ones and lets the loops vectorise.
    """
    left, top, width, height = uint64(box[0]), box[1], uint64(box[2]), box[3]
    total, part = np.empty(_STRIP * box[2], np.float32), np.empty(_STRIP * box[2], np.float32)
    crossing = np.empty((len(places), 6), np.uint64)
    for y in range(0, height, _STRIP):
        rows, count, term, offset = uint64(min(_STRIP, height - y)), 0, 0, 0
        for place in places:
            x, first, w, h, rank = place[0], place[1], place[2], place[3], place[4]
            if first <= y < first + h:
                for k, value in enumerate((x, w, w * h, offset + (y - first) * w, term, term + rank)):
                    crossing[count, k] = value
                count += 1
            term, offset = term + rank, offset + rank * w * h
        for t in range(len(amounts)):
            for ahead in range(top + y, top + y + _STRIP):
                for x in range(box[0], box[0] + box[2] + 63, 64):
                    prefetch(pixels, ((t + 1) * pixels.shape[1] + ahead) * pixels.shape[2] + x)
            for i in range(rows * width):
                total[i] = 0
            for k in range(count):
                column, across, size, at = crossing[k, 0], crossing[k, 1], crossing[k, 2], crossing[k, 3]
                whole, started = size == width * uint64(height), False
                for r in range(crossing[k, 4], crossing[k, 5]):
                    amount = amounts[t, r]
                    if amount != 0 and whole:
                        for i in range(rows * across):
                            total[i] += amount * pictures[at + i]
                    elif amount != 0 and started:
                        for i in range(rows * across):
                            part[i] += amount * pictures[at + i]
                    elif amount != 0:
                        started = True
                        for i in range(rows * across):
                            part[i] = amount * pictures[at + i]
                    at += size
                for row in range(rows if started else uint64(0)):
                    for i in range(across):
                        total[row * width + column + i] += part[row * across + i]
            for row in range(rows):
                frame, line = uint64(t), uint64(top + y) + row
                for i in range(width):
                    change = int32(np.rint(min(max(total[row * width + i], -_MOST), _MOST)))
                    value = int32(change + int32(pixels[frame, line, left + i]))
                    pixels[frame, line, left + i] = min(max(value, int32(0)), int32(255))
