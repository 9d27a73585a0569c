"""The orthonormal bases in which vectors are quantised, and the order their coefficients go in.

Every vector is a small picture: a time course or a CP line is one with a single row.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...base.jit import kernel, uint64

ROLE_TEMPORAL, ROLE_LINE, ROLE_PICTURE, ROLE_SHARED = range(4)
WHOLE_AXIS = 512
BASES = (
    ((1, False), (4, False), (8, True), (32, True), (WHOLE_AXIS, False)),
    ((1, False), (4, False), (WHOLE_AXIS, False)),
    ((2, False), (4, False), (8, False), (WHOLE_AXIS, False)),
    ((4, False), (8, False), (8, True), (16, True)),
)
"""For each role, its bases as (segment length, lapped)."""
MAX_BASES = max(map(len, BASES))

NEIGHBOUR_COUNT = 12
_AROUND_IN_A_PICTURE = (
    *((0, -1, 0, 0), (-1, 0, 0, 0), (0, 0, 0, -1), (0, 0, -1, 0)),
    *((0, -2, 0, 0), (-2, 0, 0, 0), (-1, -1, 0, 0), (-1, 1, 0, 0)),
    *((0, 0, -1, -1), (0, 0, -1, 1), (0, -1, 0, 1), (-1, 0, 1, 0)),
)
_AROUND_IN_A_ROW = (
    *((0, -1, 0, 0), (0, -2, 0, 0), (0, 0, 0, -1), (0, 0, 0, -2)),
    *((0, -3, 0, 0), (0, -4, 0, 0), (0, -5, 0, 0), (0, -1, 0, -1)),
    *((0, 0, 0, -3), (0, 0, 0, -4), (0, 0, 0, -5), (0, -1, 0, 1)),
)
"""Steps in (vertical frequency, horizontal frequency, segment row, segment column); four near, then far."""


class BasisFamily(NamedTuple):
    """The bases of one role for one shape. The first axis of every array is the basis.

    Attributes:
        down, across: The transforms of the two axes; each row is a basis vector.
        reach: Where each row of ``across`` starts and stops being non-zero.
        order: The raster position of each coefficient, in coding order.
        neighbours: Earlier coefficients near each one, in coding order; itself for none.
        frequency: The sum of each coefficient's two frequencies.
        share: One over the weight of the neighbours that exist, near ones counting double.
    """

    role: int
    vertical: np.ndarray
    horizontal: np.ndarray
    support: np.ndarray
    scan_order: np.ndarray
    neighbours: np.ndarray
    frequency: np.ndarray
    neighbour_scale: np.ndarray


def _dct(n: int, kind: int = 2) -> np.ndarray:
    k, i = np.ogrid[:n, :n]
    if kind == 4:
        return np.sqrt(2 / n) * np.cos(np.pi * (k + 0.5) * (i + 0.5) / n)
    return np.sqrt((2 - (k == 0)) / n) * np.cos(np.pi * k * (i + 0.5) / n)


def exact_transform_matrix(n: int, segment: int, lapped: bool) -> np.ndarray:
    """A DCT of each segment; if lapped, after a rotation across each boundary that hides it."""
    matrix = np.zeros((n, n))
    for first in range(0, n, segment):
        matrix[first : first + segment, first : first + segment] = _dct(min(segment, n - first))
    for edge in range(segment, n if lapped else 0, segment):
        if half := min(segment, n - edge) // 2:
            one = np.eye(half)
            flip = one[::-1]
            fold = np.block([[one, flip], [flip, -one]])
            turn = np.block([[one, 0 * one], [0 * one, flip @ _dct(half).T @ _dct(half, 4) @ flip]])
            matrix[:, edge - half : edge + half] @= fold @ turn @ fold / 2
    return matrix


@functools.lru_cache(64)
def transform_matrix(n: int, segment: int, lapped: bool) -> np.ndarray:
    """Rounded to multiples of 2^-16, so that every machine has the same numbers."""
    return (np.rint(exact_transform_matrix(n, segment, lapped) * 65536) / 65536).astype(np.float32)


def _layout(height: int, width: int, segment: int) -> tuple[np.ndarray, ...]:
    u, v = np.arange(height)[:, None] % segment, np.arange(width) % segment
    order = np.argsort((u + v) * segment + u, axis=None, kind="stable").astype(np.int32)
    steps = np.array(_AROUND_IN_A_ROW if height == 1 else _AROUND_IN_A_PICTURE)
    neighbours, share = _neighbours(order, steps, height, width, segment)
    return order, neighbours, (u + v).ravel()[order].astype(np.uint16), share


@kernel
def _neighbours(
    order: np.ndarray, steps: np.ndarray, height: int, width: int, segment: int
) -> tuple[np.ndarray, np.ndarray]:
    place, share = np.empty_like(order), np.empty_like(order)
    neighbours = np.empty((len(order), NEIGHBOUR_COUNT), np.uint16)
    for i in range(len(order)):
        place[order[i]] = i
    for i in range(len(order)):
        y, x = divmod(order[i], width)
        u, v, weight = y % segment, x % segment, 0
        for slot in range(NEIGHBOUR_COUNT):
            du, dv = steps[slot, 0], steps[slot, 1]
            row, column = y + du + segment * steps[slot, 2], x + dv + segment * steps[slot, 3]
            exists = u + du >= 0 and 0 <= v + dv < segment and 0 <= row < height and 0 <= column < width
            neighbours[i, slot] = place[row * width + column] if exists else i
            weight += exists * (2 if slot < 4 else 1)
        share[i] = 65536 // max(weight, 1)
    return neighbours, share


def _build(role: int, height: int, width: int) -> BasisFamily:
    down, across = (np.stack([transform_matrix(n, *basis) for basis in BASES[role]]) for n in (height, width))
    used = across != 0
    reach = np.stack([used.argmax(axis=2), width - used[..., ::-1].argmax(axis=2)], axis=2)
    layouts = [_layout(height, width, segment) for segment, _ in BASES[role]]
    return BasisFamily(role, down, across, reach, *(np.stack(parts) for parts in zip(*layouts, strict=True)))


_small, _large = functools.lru_cache(256)(_build), functools.lru_cache(12)(_build)


def basis_family(role: int, height: int, width: int) -> BasisFamily:
    return (_large if max(height, width) > 64 else _small)(role, height, width)


@kernel
def synthesise(levels: np.ndarray, bases: BasisFamily, basis: int, scale: float, out: np.ndarray) -> None:
    """Write ``scale`` times the flat picture with these coefficients. The format fixes this arithmetic."""
    height, width = bases.vertical.shape[1], bases.horizontal.shape[1]
    order, down, across = bases.scan_order[basis], bases.vertical[basis], bases.horizontal[basis]
    rows, used = np.zeros((height, width), np.float32), np.zeros(height, np.bool_)
    for i in range(len(order)):
        if levels[i] != 0:
            u, v = divmod(order[i], width)
            used[u], value = True, np.float32(levels[i] * scale)
            for x in range(uint64(bases.support[basis, v, 0]), uint64(bases.support[basis, v, 1])):
                rows[u, x] += value * across[v, x]
    for i in range(height * width):
        out[i] = 0
    for u in range(height):
        for y in range(height if used[u] else 0):
            if down[u, y] != 0:
                weight, source, target = down[u, y], rows[u], out[y * width :]
                for x in range(width):
                    target[x] += weight * source[x]


@kernel
def synthesise_unit(levels: np.ndarray, bases: BasisFamily, basis: int, out: np.ndarray) -> None:
    """As ``synthesise``, scaled to unit length."""
    total = 0.0
    for i in range(bases.scan_order.shape[1]):
        total += np.float64(levels[i]) * np.float64(levels[i])
    synthesise(levels, bases, basis, 1 / np.sqrt(total) if total else 0.0, out)
