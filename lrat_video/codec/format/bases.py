"""The orthonormal bases in which factors are quantised, and the scan order of their coefficients.

See docs/format.md, "Bases". The format calls whatever it transforms and quantises as a unit a *vector*, even
if that is two-dimensional. It is a factor of a low-rank term, or the residual of one 16x16 cell (8x8 in
chroma). All are handled here as H by W arrays, with H = 1 for those of one dimension.

A vector's *role* says which of those it is, and so which bases it may choose from. A basis cuts each axis
into segments and takes the DCT of each. A lapped basis also overlaps the segments, which hides their
boundaries.

A vector's *levels* are its quantised coefficients, in scan order. ``entropy.py`` codes them, and
``synthesise`` turns them back into samples. The encoder does the forward transform itself, with the same
matrices.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...base.jit import kernel, uint64

# The roles of a vector. A low-rank term is a picture times a temporal factor, and this role is that factor.
ROLE_TEMPORAL = 0
# The column or the row of a CP term, which is a term whose picture is a column times a row.
ROLE_LINE = 1
# The picture of a plane term, which is any other term of a tile. Also the residual of a cell.
ROLE_PICTURE = 2
# The picture of a term that covers a whole block of 256x256 luma samples, and not just one of its tiles.
ROLE_SHARED = 3

# A segment length that no axis exceeds, so that the whole axis is one segment.
WHOLE_AXIS = 512


class BasisShape(NamedTuple):
    """The length of the segments into which a basis cuts each axis, and whether those overlap."""

    segment: int
    lapped: bool = False


# For each role, its bases. A stream names a basis by its index here.
BASES = (
    # ROLE_TEMPORAL
    (
        BasisShape(1),
        BasisShape(4),
        BasisShape(8, lapped=True),
        BasisShape(32, lapped=True),
        BasisShape(WHOLE_AXIS),
    ),
    # ROLE_LINE
    (BasisShape(1), BasisShape(4), BasisShape(WHOLE_AXIS)),
    # ROLE_PICTURE
    (BasisShape(2), BasisShape(4), BasisShape(8), BasisShape(WHOLE_AXIS)),
    # ROLE_SHARED
    (BasisShape(4), BasisShape(8), BasisShape(8, lapped=True), BasisShape(16, lapped=True)),
)
# The most bases that any role has.
MAX_BASES = max(map(len, BASES))

# How many earlier coefficients the entropy model looks at around each one.
NEIGHBOUR_COUNT = 12
# The first so many of those are the near ones, which count double.
NEAR_NEIGHBOUR_COUNT = 4
# The steps to the neighbours, in (vertical frequency, horizontal frequency, segment row, segment column).
_PICTURE_NEIGHBOUR_STEPS = (
    *((0, -1, 0, 0), (-1, 0, 0, 0), (0, 0, 0, -1), (0, 0, -1, 0)),
    *((0, -2, 0, 0), (-2, 0, 0, 0), (-1, -1, 0, 0), (-1, 1, 0, 0)),
    *((0, 0, -1, -1), (0, 0, -1, 1), (0, -1, 0, 1), (-1, 0, 1, 0)),
)
# The same for a vector with a single row.
_ROW_NEIGHBOUR_STEPS = (
    *((0, -1, 0, 0), (0, -2, 0, 0), (0, 0, 0, -1), (0, 0, 0, -2)),
    *((0, -3, 0, 0), (0, -4, 0, 0), (0, -5, 0, 0), (0, -1, 0, -1)),
    *((0, 0, 0, -3), (0, 0, 0, -4), (0, 0, 0, -5), (0, -1, 0, 1)),
)

# The entries of a transform are rounded to multiples of one over this.
_TRANSFORM_SCALE = 65536
# Families with a side of more samples than this take much memory, so fewer of them are cached.
_MAX_SMALL_SIDE = 64


class BasisFamily(NamedTuple):
    """All the bases of one role for one shape of H by W, with N = H * W coefficients.

    The first axis of every array is the basis. The shapes below are those after that axis.

    Attributes:
        vertical, horizontal: float32 (H, H) and (W, W) transforms of the axes. Each row is a basis vector.
        support: (W, 2); where each row of ``horizontal`` starts and stops being non-zero.
        scan_order: (N,); the raster position of each coefficient. The arrays below are in this order.
        neighbours: (N, 12); the scan indices of earlier coefficients near each one. A coefficient's own index
            stands for a neighbour that does not exist.
        frequency: (N,); the sum of each coefficient's two frequencies.
        neighbour_scale: (N,); one over the count of the neighbours that exist, near ones counting double. It
            is in fixed point, with 65536 for 1, and turns a sum over the neighbours into their mean.
    """

    role: int
    vertical: np.ndarray
    horizontal: np.ndarray
    support: np.ndarray
    scan_order: np.ndarray
    neighbours: np.ndarray
    frequency: np.ndarray
    neighbour_scale: np.ndarray


class _ScanTables(NamedTuple):
    """The last four fields of a ``BasisFamily``, for a single basis."""

    scan_order: np.ndarray
    neighbours: np.ndarray
    frequency: np.ndarray
    neighbour_scale: np.ndarray


def _dct(n: int, kind: int = 2) -> np.ndarray:
    """Return the orthonormal (n, n) matrix of the DCT-II, or of the DCT-IV if ``kind`` is 4."""
    k, i = np.ogrid[:n, :n]
    if kind == 4:
        return np.sqrt(2 / n) * np.cos(np.pi * (k + 0.5) * (i + 0.5) / n)
    return np.sqrt((2 - (k == 0)) / n) * np.cos(np.pi * k * (i + 0.5) / n)


def exact_transform_matrix(n: int, segment: int, lapped: bool) -> np.ndarray:
    """Return the float64 (n, n) transform of an axis, which takes the DCT of each segment.

    If it is lapped, an orthogonal pre-filter first mixes the samples on both sides of each boundary. A
    butterfly splits them into their even and odd parts about the boundary, the odd part is rotated, and a
    second butterfly joins the parts again.
    """
    matrix = np.zeros((n, n))
    for start in range(0, n, segment):
        matrix[start : start + segment, start : start + segment] = _dct(min(segment, n - start))
    if not lapped:
        return matrix

    for edge in range(segment, n, segment):
        half = min(segment, n - edge) // 2
        if half:
            identity = np.eye(half)
            reversal = identity[::-1]
            butterfly = np.block([[identity, reversal], [reversal, -identity]])
            odd_rotation = reversal @ _dct(half).T @ _dct(half, kind=4) @ reversal
            rotation = np.block([[identity, 0 * identity], [0 * identity, odd_rotation]])
            matrix[:, edge - half : edge + half] @= butterfly @ rotation @ butterfly / 2
    return matrix


@functools.lru_cache(64)
def transform_matrix(n: int, segment: int, lapped: bool) -> np.ndarray:
    """Return the float32 transform of an axis, rounded so that every machine has the same numbers."""
    exact = exact_transform_matrix(n, segment, lapped)
    return (np.rint(exact * _TRANSFORM_SCALE) / _TRANSFORM_SCALE).astype(np.float32)


def _scan_tables(height: int, width: int, segment: int) -> _ScanTables:
    """Order the coefficients by the sum of their frequencies, then the vertical one, then raster position."""
    # u and v are a coefficient's vertical and horizontal frequency within its segment.
    u = np.arange(height)[:, None] % segment
    v = np.arange(width) % segment
    order = np.argsort((u + v) * segment + u, axis=None, kind="stable").astype(np.int32)
    steps = np.array(_ROW_NEIGHBOUR_STEPS if height == 1 else _PICTURE_NEIGHBOUR_STEPS)
    neighbours, neighbour_scale = _find_neighbours(order, steps, height, width, segment)
    return _ScanTables(order, neighbours, (u + v).ravel()[order].astype(np.uint16), neighbour_scale)


@kernel
def _find_neighbours(
    order: np.ndarray, steps: np.ndarray, height: int, width: int, segment: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``neighbours`` and ``neighbour_scale`` of one basis, from its scan order."""
    scan_index = np.empty_like(order)
    neighbour_scale = np.empty_like(order)
    neighbours = np.empty((len(order), NEIGHBOUR_COUNT), np.uint16)
    for i in range(len(order)):
        scan_index[order[i]] = i

    for i in range(len(order)):
        y, x = divmod(order[i], width)
        u = y % segment
        v = x % segment
        weight = 0
        for slot in range(NEIGHBOUR_COUNT):
            du = steps[slot, 0]
            dv = steps[slot, 1]
            row = y + du + segment * steps[slot, 2]
            column = x + dv + segment * steps[slot, 3]
            exists = u + du >= 0 and 0 <= v + dv < segment and 0 <= row < height and 0 <= column < width
            neighbours[i, slot] = scan_index[row * width + column] if exists else i
            weight += exists * (2 if slot < NEAR_NEIGHBOUR_COUNT else 1)
        neighbour_scale[i] = 65536 // max(weight, 1)
    return neighbours, neighbour_scale


def _build_family(role: int, height: int, width: int) -> BasisFamily:
    vertical = np.stack([transform_matrix(height, segment, lapped) for segment, lapped in BASES[role]])
    horizontal = np.stack([transform_matrix(width, segment, lapped) for segment, lapped in BASES[role]])
    non_zero = horizontal != 0
    scans = [_scan_tables(height, width, shape.segment) for shape in BASES[role]]
    return BasisFamily(
        role=role,
        vertical=vertical,
        horizontal=horizontal,
        support=np.stack([non_zero.argmax(axis=2), width - non_zero[..., ::-1].argmax(axis=2)], axis=2),
        scan_order=np.stack([scan.scan_order for scan in scans]),
        neighbours=np.stack([scan.neighbours for scan in scans]),
        frequency=np.stack([scan.frequency for scan in scans]),
        neighbour_scale=np.stack([scan.neighbour_scale for scan in scans]),
    )


_cached_small_family = functools.lru_cache(256)(_build_family)
_cached_large_family = functools.lru_cache(12)(_build_family)


def basis_family(role: int, height: int, width: int) -> BasisFamily:
    """Return the bases of a role for vectors of this shape. The result is cached, and must not be changed."""
    if max(height, width) > _MAX_SMALL_SIDE:
        return _cached_large_family(role, height, width)
    return _cached_small_family(role, height, width)


@kernel
def synthesise(levels: np.ndarray, bases: BasisFamily, basis: int, scale: float, out: np.ndarray) -> None:
    """Write the inverse transform of ``scale`` times the levels to ``out``, as H * W float32 in raster order.

    The format fixes the precision and the order of this arithmetic (docs/format.md, "Samples").
    """
    height = bases.vertical.shape[1]
    width = bases.horizontal.shape[1]
    order = bases.scan_order[basis]
    vertical = bases.vertical[basis]
    horizontal = bases.horizontal[basis]

    # The horizontal pass visits only the levels that are not zero.
    rows = np.zeros((height, width), np.float32)
    row_is_used = np.zeros(height, np.bool_)
    for i in range(len(order)):
        if levels[i] != 0:
            row, column = divmod(order[i], width)
            row_is_used[row] = True
            value = np.float32(levels[i] * scale)
            for x in range(uint64(bases.support[basis, column, 0]), uint64(bases.support[basis, column, 1])):
                rows[row, x] += value * horizontal[column, x]

    # The vertical pass skips the rows that stayed zero.
    for i in range(height * width):
        out[i] = 0
    for row in range(height):
        for y in range(height if row_is_used[row] else 0):
            if vertical[row, y] != 0:
                weight = vertical[row, y]
                source = rows[row]
                target = out[y * width :]
                for x in range(width):
                    target[x] += weight * source[x]


@kernel
def synthesise_unit(levels: np.ndarray, bases: BasisFamily, basis: int, out: np.ndarray) -> None:
    """Write the inverse transform of the levels, scaled to unit length. If all are zero, so is the result."""
    energy = 0.0
    for i in range(bases.scan_order.shape[1]):
        energy += np.float64(levels[i]) * np.float64(levels[i])
    synthesise(levels, bases, basis, 1 / np.sqrt(energy) if energy else 0.0, out)
