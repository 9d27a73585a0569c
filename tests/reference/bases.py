"""Transforms, coding order and neighbours, and the samples that a vector's levels stand for."""

import math
from collections import namedtuple
from functools import cache

import numpy as np

COURSE, LINE, PICTURE, SHARED = range(4)

Basis = namedtuple("Basis", "segment lapped", defaults=[False])
BASES = {
    COURSE: [Basis(1), Basis(4), Basis(8, True), Basis(32, True), Basis(512)],
    LINE: [Basis(1), Basis(4), Basis(512)],
    PICTURE: [Basis(2), Basis(4), Basis(8), Basis(512)],
    SHARED: [Basis(4), Basis(8), Basis(8, True), Basis(16, True)],
}

# fmt: off
PICTURE_STEPS = [
    (0, -1, 0, 0), (-1, 0, 0, 0), (0, 0, 0, -1), (0, 0, -1, 0),
    (0, -2, 0, 0), (-2, 0, 0, 0), (-1, -1, 0, 0), (-1, 1, 0, 0),
    (0, 0, -1, -1), (0, 0, -1, 1), (0, -1, 0, 1), (-1, 0, 1, 0),
]
LINE_STEPS = [
    (0, -1, 0, 0), (0, -2, 0, 0), (0, 0, 0, -1), (0, 0, 0, -2),
    (0, -3, 0, 0), (0, -4, 0, 0), (0, -5, 0, 0), (0, -1, 0, -1),
    (0, 0, 0, -3), (0, 0, 0, -4), (0, 0, 0, -5), (0, -1, 0, 1),
]
# fmt: on

Vector = namedtuple("Vector", "levels h w basis spent")


def c2(m):
    k, i = np.ogrid[:m, :m]
    return np.sqrt(np.where(k == 0, 1, 2) / m) * np.cos(np.pi * k * (i + 0.5) / m)


def c4(m):
    k, i = np.ogrid[:m, :m]
    return np.sqrt(2 / m) * np.cos(np.pi * (k + 0.5) * (i + 0.5) / m)


def lapping(m):
    one, zero = np.eye(m), np.zeros((m, m))
    j = one[::-1]
    f = np.block([[one, j], [j, -one]])
    r = np.block([[one, zero], [zero, j @ c2(m).T @ c4(m) @ j]])
    return f @ r @ f / 2


@cache
def transform(n, basis):
    s = basis.segment
    matrix = np.zeros((n, n))
    for e in range(0, n, s):
        matrix[e : e + s, e : e + s] = c2(min(s, n - e))
    for e in range(s, n, s):
        m = min(s, n - e) // 2
        if basis.lapped and m > 0:
            matrix[:, e - m : e + m] = matrix[:, e - m : e + m] @ lapping(m)
    return (np.rint(matrix * 65536) / 65536).astype(np.float32)


@cache
def coding_order(h, w, s):
    """The row and the column of each coefficient."""
    y, x = np.divmod(np.arange(h * w), w)
    order = np.lexsort((x, y, y % s, y % s + x % s))
    return y[order], x[order]


@cache
def neighbours(h, w, s):
    """Each coefficient's 12 neighbours, as places in coding order. A missing one is h * w."""
    y, x = coding_order(h, w, s)
    place = np.empty((h, w), int)
    place[y, x] = np.arange(h * w)
    found = np.full((h * w, 12), h * w)
    for k, (du, dv, d_row, d_column) in enumerate(PICTURE_STEPS if h > 1 else LINE_STEPS):
        u, v = y % s + du, x % s + dv
        row, column = y + du + d_row * s, x + dv + d_column * s
        exists = (u >= 0) & (v >= 0) & (v < s) & (row >= 0) & (row < h) & (column >= 0) & (column < w)
        found[exists, k] = place[row[exists], column[exists]]
    return found.tolist()


def synthesise(vector, scale):
    levels, h, w, basis, _ = vector
    down, across = transform(h, basis), transform(w, basis)
    y, x = coding_order(h, w, basis.segment)
    rows, out = np.zeros((2, h, w), np.float32)
    for i in np.flatnonzero(levels):
        rows[y[i]] += np.float32(float(levels[i]) * scale) * across[x[i]]
    for k in range(h):
        out += down[k, :, None] * rows[k]
    return out


def unit(vector):
    energy = sum(level * level for level in vector.levels)
    return synthesise(vector, 1 / math.sqrt(energy) if energy else 0)
