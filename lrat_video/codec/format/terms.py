"""The low-rank terms of one plane of one block, and how they become samples.

See docs/format.md, "Low-rank layer" and "Samples". A block is 256x256 luma samples. In each of its planes (Y,
Cb and Cr), a sum of terms is added to a base picture. That is the stored background, downsampled 4x in a
coarse chunk, or else mid-grey. A term is a picture times a temporal factor, which has a value for each frame.
There are three kinds:

- A shared term covers the whole block. One whose temporal factor is constant holds what stands still.
- A plane term covers one tile, a leaf of the block's quadtree. It is so called because its picture is any 2-D
  array. The name has nothing to do with the colour planes, which a bare "plane" always means.
- A CP term covers one tile too, and its picture is a column times a row.

One factor of each term is scaled to unit length, and the other carries the term's weight, or magnitude. That
other is the picture of a shared term, and the temporal factor of a tile's term.

Each factor is held as levels: its quantised coefficients in one of the bases of ``bases.py``. The encoder
makes these records, ``block_syntax.py`` writes and reads them, and ``add_block_terms`` draws them. The format
fixes the precision and the order of that arithmetic, so every machine gets the same samples.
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
    BasisShape,
    basis_family,
    synthesise,
    synthesise_unit,
)
from .limits import MIN_TILE_SIDE

# The columns of TileTerms.modes. This one is 1 for a CP term, and 0 for a plane term.
IS_CP = 0
# The basis of a plane term's picture, or of a CP term's column.
FIRST_BASIS = 1
# The basis of a CP term's row.
ROW_BASIS = 2
# The basis of the temporal factor.
TEMPORAL_BASIS = 3
_MODE_COLUMNS = 4

# A block is drawn in strips of this many rows. No tile starts inside a strip.
_STRIP_ROWS = MIN_TILE_SIDE
# A change to a sample is clamped to this many grey levels before it is rounded. More would be clipped anyway.
_MAX_CHANGE = np.float32(256)
# Samples are prefetched one cache line at a time.
_CACHE_LINE_BYTES = 64


class TileTerms(NamedTuple):
    """The terms of one tile, with a row of each array for each term.

    Attributes:
        modes: int32, with the columns IS_CP, FIRST_BASIS, ROW_BASIS and TEMPORAL_BASIS.
        picture_levels: The levels of the picture; for a CP term, those of the column and then of the row.
        temporal_levels: The int32 levels of the temporal factor, which carries the term's weight.
    """

    modes: np.ndarray
    picture_levels: np.ndarray
    temporal_levels: np.ndarray

    @classmethod
    def zeros(cls, count: int, box: Region, frames: int) -> "TileTerms":
        """Return zeroed arrays for ``count`` terms of either kind, over a tile of this size."""
        picture_size = max(box.height * box.width, box.height + box.width)
        return cls(
            modes=np.zeros((count, _MODE_COLUMNS), np.int32),
            picture_levels=np.zeros((count, picture_size), np.int32),
            temporal_levels=np.zeros((count, frames), np.int32),
        )

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.modes)

    def take(self, selection: np.ndarray) -> "TileTerms":
        """Return the terms that an array of indices or a mask selects."""
        return TileTerms(*(array[selection] for array in self))

    def compacted(self) -> "TileTerms":
        """Return the terms with their picture levels in the narrowest signed type that holds them.

        At a fine step, int32 levels would take several times the memory of the frames.
        """
        dtype = np.min_scalar_type(-1 - int(np.abs(self.picture_levels).max(initial=0)))
        return self._replace(picture_levels=self.picture_levels.astype(dtype))

    def as_int32(self) -> "TileTerms":
        """Return the terms with int32 picture levels, as the kernels need them."""
        return self._replace(picture_levels=self.picture_levels.astype(np.int32, copy=False))


class SharedTerm(NamedTuple):
    """A term over the whole block, whose picture carries the weight.

    ``temporal_levels`` is None if the temporal factor is constant.
    """

    picture_basis: int
    picture_levels: np.ndarray
    temporal_basis: int = 0
    temporal_levels: np.ndarray | None = None


class BlockTerms(NamedTuple):
    """All the terms of one block, shared or not, in one colour plane.

    Attributes:
        tiles: The terms of each quadtree leaf that has any, by its place in the block.
        fineness: For each tile, how much finer its step is than the plane's (``tile_step``). 0 if absent.
    """

    shared: list[SharedTerm]
    tiles: dict[Region, TileTerms]
    fineness: dict[Region, int]

    @classmethod
    def empty(cls) -> "BlockTerms":
        """Return a plane with no terms."""
        return cls(shared=[], tiles={}, fineness={})


class TileBases(NamedTuple):
    """The bases that the terms of one tile use."""

    picture: BasisFamily
    column: BasisFamily
    row: BasisFamily
    temporal: BasisFamily


def tile_step(step: float, fineness: int) -> float:
    """Return a tile's quantiser step: the plane's, times 1, 3/4, 1/2, 3/8 and so on as fineness rises."""
    return step * (0.75 if fineness & 1 else 1.0) / (1 << (fineness >> 1))


def tile_bases(box: Region, frames: int) -> TileBases:
    """Return the bases for a tile of this size, in a chunk of this length."""
    return TileBases(
        column=basis_family(ROLE_LINE, 1, box.height),
        row=basis_family(ROLE_LINE, 1, box.width),
        picture=basis_family(ROLE_PICTURE, box.height, box.width),
        temporal=basis_family(ROLE_TEMPORAL, 1, frames),
    )


@inner_kernel
def unit_picture(mode: np.ndarray, levels: np.ndarray, bases: TileBases, out: np.ndarray) -> None:
    """Write one term's picture, flat and of unit length, from its rows of modes and picture levels."""
    if not mode[IS_CP]:
        synthesise_unit(levels, bases.picture, int64(mode[FIRST_BASIS]), out)
        return

    height = bases.column.scan_order.shape[1]
    width = bases.row.scan_order.shape[1]
    column = np.empty(height, np.float32)
    row = np.empty(width, np.float32)
    synthesise_unit(levels, bases.column, int64(mode[FIRST_BASIS]), column)
    synthesise_unit(levels[height:], bases.row, int64(mode[ROW_BASIS]), row)
    for y in range(height):
        target = out[y * width :]
        for x in range(width):
            target[x] = column[y] * row[x]


@kernel
def tile_factors(tile: TileTerms, bases: TileBases, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a tile's float32 unit pictures, (terms, samples), and weighted temporal factors, (terms, T)."""
    pictures = np.empty((len(tile.modes), bases.picture.scan_order.shape[1]), np.float32)
    temporal = np.empty(tile.temporal_levels.shape, np.float32)
    for r in range(len(pictures)):
        unit_picture(tile.modes[r], tile.picture_levels[r], bases, pictures[r])
        synthesise(
            tile.temporal_levels[r], bases.temporal, int64(tile.modes[r, TEMPORAL_BASIS]), step, temporal[r]
        )
    return pictures, temporal


def shared_temporal_factor(levels: np.ndarray | None, basis: int, frames: int) -> np.ndarray:
    """Return a shared term's float32 temporal factor, of unit length. Without levels, it is constant."""
    factor = np.full(frames, 1 / np.sqrt(frames), np.float32)
    if levels is not None:
        synthesise_unit(levels, basis_family(ROLE_TEMPORAL, 1, frames), basis, factor)
    return factor


def dc_transform(box: Region, basis: int) -> tuple[BasisFamily, int, int]:
    """Return the bases, the basis and the count of levels of a shared picture's second transform.

    The basis cuts the picture into squares, whose side is its ``segment``, and takes the DCT of each. Their
    DC coefficients come first in scan order, where they form a small picture in raster order. That is
    transformed once more, with one DCT over all of it.
    """
    segment = BASES[ROLE_SHARED][basis].segment
    height = -(-box.height // segment)
    width = -(-box.width // segment)
    return (
        basis_family(ROLE_PICTURE, height, width),
        BASES[ROLE_PICTURE].index(BasisShape(WHOLE_AXIS)),
        height * width,
    )


def shared_picture(term: SharedTerm, box: Region, step: float) -> np.ndarray:
    """Return a shared term's weighted picture, as flat float32."""
    values = term.picture_levels.astype(np.float32)
    dc_bases, dc_basis, dc_count = dc_transform(box, term.picture_basis)
    synthesise(term.picture_levels[:dc_count], dc_bases, dc_basis, scale=1.0, out=values[:dc_count])

    picture = np.empty(len(values), np.float32)
    synthesise(values, basis_family(ROLE_SHARED, box.height, box.width), term.picture_basis, step, picture)
    return picture


def add_block_terms(
    plane: BlockTerms, box: Region, step: float, frames: int, span: range, pixels: np.ndarray
) -> None:
    """Add the sum of a block's terms to its ``box`` in a plane, rounding and clipping.

    ``pixels`` is uint8 (T, H, W), and holds the frames ``span`` of a chunk of ``frames`` frames.
    """
    whole_block = Region(0, 0, box.width, box.height)
    # A group is a box and the count of the terms that cover it: a shared term alone, or a tile's terms.
    groups = []
    pictures = []
    temporal = []
    for term in plane.shared:
        if term.picture_levels.any():
            groups.append((*whole_block, 1))
            pictures.append(shared_picture(term, box, step))
            temporal.append(shared_temporal_factor(term.temporal_levels, term.temporal_basis, frames)[None])
    for tile_box, tile in plane.tiles.items():
        tile_pictures, tile_temporal = tile_factors(
            tile.as_int32(), tile_bases(tile_box, frames), tile_step(step, plane.fineness.get(tile_box, 0))
        )
        groups.append((*tile_box, tile.rank))
        pictures.append(tile_pictures.ravel())
        temporal.append(tile_temporal)

    if groups:
        weights = np.ascontiguousarray(np.vstack(temporal)[:, span.start : span.stop].T)
        _add_products(np.array(groups), np.concatenate(pictures), weights, np.array(box), pixels)


def fold_static_terms(
    plane: BlockTerms, box: Region, step: float, frames: int, base: np.ndarray
) -> BlockTerms:
    """Draw a block's terms once into ``base`` if none changes over time, and return those left to draw.

    If all are shared terms with a constant temporal factor, they are added in place to the uint8 (H, W)
    ``base``, and an empty plane is returned. Otherwise nothing is added, and ``plane`` is returned as it is.
    """
    if plane.tiles or any(term.temporal_levels is not None for term in plane.shared):
        return plane
    add_block_terms(plane, box, step, frames, range(1), base[None])
    return BlockTerms.empty()


@kernel
def _add_products(
    groups: np.ndarray, pictures: np.ndarray, weights: np.ndarray, box: np.ndarray, pixels: np.ndarray
) -> None:
    """Add each term's picture times its weight in each frame to a block of uint8 (T, H, W) ``pixels``.

    It works down the block in strips, whose share of every picture stays in the cache for all frames.
    Indices are unsigned, which spares Numba's test for negative ones and lets the loops vectorise.

    Args:
        groups: A row for each shared term and each tile: x and y in the block, width, height and rank.
        pictures: The flat float32 pictures of all terms, one after another.
        weights: float32 (T, terms); the values of the temporal factors.
        box: The block's x, y, width and height in the plane.
    """
    left = uint64(box[0])
    top = box[1]
    width = uint64(box[2])
    height = box[3]
    total = np.empty(_STRIP_ROWS * box[2], np.float32)
    tile_total = np.empty(_STRIP_ROWS * box[2], np.float32)
    # A row for each group that crosses the strip: its x, its width, the samples in each of its pictures, the
    # strip's offset in ``pictures`` for its first term, and the start and stop of its terms.
    crossing = np.empty((len(groups), 6), np.uint64)

    for y in range(0, height, _STRIP_ROWS):
        rows = uint64(min(_STRIP_ROWS, height - y))
        count = 0
        term = 0
        offset = 0
        for group in groups:
            x = group[0]
            group_top = group[1]
            w = group[2]
            h = group[3]
            rank = group[4]
            if group_top <= y < group_top + h:
                for k, value in enumerate((x, w, w * h, offset + (y - group_top) * w, term, term + rank)):
                    crossing[count, k] = value
                count += 1
            term = term + rank
            offset = offset + rank * w * h

        for t in range(len(weights)):
            # Prefetch the same strip of the next frame.
            for ahead in range(top + y, top + y + _STRIP_ROWS):
                for x in range(box[0], box[0] + box[2] + _CACHE_LINE_BYTES - 1, _CACHE_LINE_BYTES):
                    prefetch(pixels, ((t + 1) * pixels.shape[1] + ahead) * pixels.shape[2] + x)
            for i in range(rows * width):
                total[i] = 0

            # The products of a group that is the whole block go straight into the total. Those of a smaller
            # tile are first added up by themselves.
            for k in range(count):
                column = crossing[k, 0]
                group_width = crossing[k, 1]
                picture_size = crossing[k, 2]
                start = crossing[k, 3]
                first_term = crossing[k, 4]
                stop_term = crossing[k, 5]
                is_whole_block = picture_size == width * uint64(height)
                has_tile_total = False
                for r in range(first_term, stop_term):
                    weight = weights[t, r]
                    if weight != 0 and is_whole_block:
                        for i in range(rows * group_width):
                            total[i] += weight * pictures[start + i]
                    elif weight != 0 and has_tile_total:
                        for i in range(rows * group_width):
                            tile_total[i] += weight * pictures[start + i]
                    elif weight != 0:
                        has_tile_total = True
                        for i in range(rows * group_width):
                            tile_total[i] = weight * pictures[start + i]
                    start += picture_size
                for row in range(rows if has_tile_total else uint64(0)):
                    for i in range(group_width):
                        total[row * width + column + i] += tile_total[row * group_width + i]

            for row in range(rows):
                frame = uint64(t)
                line = uint64(top + y) + row
                for i in range(width):
                    change = int32(np.rint(min(max(total[row * width + i], -_MAX_CHANGE), _MAX_CHANGE)))
                    value = int32(change + int32(pixels[frame, line, left + i]))
                    pixels[frame, line, left + i] = min(max(value, int32(0)), int32(255))
