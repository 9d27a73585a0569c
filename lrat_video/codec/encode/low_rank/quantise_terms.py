"""Quantise a tile's terms one vector at a time, so that later vectors correct earlier errors.

All values are in steps. ``data`` is (frames, samples) with the span of the orthonormal rows of
``free`` already taken out. Those are shared time courses: whatever a term adds along them, the
shared pictures will take back, so a course may gain any amount of them to become cheaper.
"""

import numpy as np

from ....base.jit import fast_inner_kernel, fast_kernel, int64
from ....tensor.products import dot
from ...format.bases import synthesise, synthesise_unit
from ...format.terms import FIRST_BASIS, IS_CP, ROW_BASIS, TEMPORAL_BASIS, TileBases, TileTerms, unit_picture
from ..effort import SWEEP_CHOOSE_BASES, SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_OFFSETS
from ..quantiser import RD_LAMBDA, quantise

_TERM_BITS = 4.0


@fast_inner_kernel
def add_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    scale = np.float32(amount)
    for i in range(len(target)):
        target[i] += scale * source[i]


@fast_inner_kernel
def set_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    scale = np.float32(amount)
    for i in range(len(target)):
        target[i] = scale * source[i]


@fast_kernel
def subtract_terms(data: np.ndarray, courses: np.ndarray, pictures: np.ndarray) -> float:
    """Subtract terms from ``data`` in place, and return the sum of squares that is left."""
    total = 0.0
    for t in range(len(data)):
        row, squares = data[t], np.float32(0)
        for k in range(len(courses)):
            add_scaled(row, -np.float64(courses[k, t]), pictures[k])
        for i in range(len(row)):
            squares += row[i] * row[i]
        total += np.float64(squares)
    return total


@fast_inner_kernel
def _without_free(courses: np.ndarray, free: np.ndarray) -> np.ndarray:
    out = courses.copy()
    for r in range(len(out)):
        for k in range(len(free)):
            add_scaled(out[r], -dot(courses[r], free[k]), free[k])
    return out


@fast_inner_kernel
def _left_for(r: int, products: np.ndarray, gram: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The least-squares vector for term r, with all the others held."""
    gram[r, r] = 0
    target = np.dot(gram[r], vectors)
    for i in range(len(target)):
        target[i] = products[r, i] - target[i]
    return target


@fast_inner_kernel
def sparsify_temporal_factor(course: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The course plus the free amount that brings most of it near zero, by reweighted least squares."""
    out = course.copy()
    for _ in range(8):
        for k in range(len(free)):
            pull, weight = np.float32(0), np.float32(1e-20)
            for t in range(len(out)):
                scaled = free[k, t] / (abs(out[t]) + np.float32(0.2))
                pull += scaled * out[t]
                weight += scaled * free[k, t]
            add_scaled(out, -np.float64(pull / weight), free[k])
    return out


@fast_inner_kernel
def _try_lines(target: np.ndarray, bases: TileBases, kind: np.ndarray, levels: np.ndarray) -> float:
    """Quantise a picture as a column times a row. Returns mu x bits."""
    height, width = bases.column.scan_order.shape[1], bases.row.scan_order.shape[1]
    picture = target.reshape(height, width)
    strongest, most = 0, 0.0
    for y in range(height):
        if dot(picture[y], picture[y]) > most:
            strongest, most = y, dot(picture[y], picture[y])
    row = picture[strongest].copy()
    for _ in range(3):
        set_scaled(row, 1 / np.sqrt(dot(row, row) + 1e-20), row)
        column = np.dot(picture, row)
        row = np.dot(column, picture)
    kind[FIRST_BASIS], _, first = quantise(column, bases.column, int64(kind[FIRST_BASIS]), levels)
    synthesise_unit(levels, bases.column, int64(kind[FIRST_BASIS]), column)
    row = np.dot(column, picture)
    kind[ROW_BASIS], _, second = quantise(row, bases.row, int64(kind[ROW_BASIS]), levels[height:])
    return first + second


@fast_inner_kernel
def _quantise_picture(
    target: np.ndarray,
    bases: TileBases,
    freedom: int,
    kind: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
) -> float:
    """Write the best unit picture, with its kind and levels. Returns mu x bits."""
    least, price = np.inf, 0.0
    was, trial, unit = kind.copy(), np.zeros(len(levels), np.int32), np.empty(len(out), np.float32)
    for is_cp in range(2):
        if is_cp != was[IS_CP] and freedom < SWEEP_CHOOSE_KINDS:
            continue
        tried = was.copy()
        tried[IS_CP] = is_cp
        if freedom >= SWEEP_CHOOSE_BASES:
            tried[FIRST_BASIS], tried[ROW_BASIS] = -1, -is_cp
        if is_cp:
            bits = _try_lines(target, bases, tried, trial)
        else:
            tried[FIRST_BASIS], _, bits = quantise(target, bases.picture, int64(tried[FIRST_BASIS]), trial)
        unit_picture(tried, trial, bases, unit)
        cost = bits - dot(target, unit) ** 2 / max(dot(unit, unit), 1e-20)
        if cost < least:
            least, price = cost, bits
            set_scaled(out, 1.0, unit)
            for i in range(len(kind)):
                kind[i] = tried[i]
            for i in range(len(levels)):
                levels[i] = trial[i]
    return price


@fast_inner_kernel
def _sweep_pictures(
    data: np.ndarray,
    free: np.ndarray,
    pictures: np.ndarray,
    courses: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    freedom: int,
    prices: np.ndarray,
) -> None:
    """Renew each picture. They come in and go out with unit length, and ``courses`` keep the weights."""
    units, weights = _without_free(courses, free), np.empty(len(courses))
    for r in range(len(units)):
        weights[r] = np.sqrt(dot(units[r], units[r]))
        set_scaled(units[r], 1 / (weights[r] + 1e-20), units[r])
        set_scaled(pictures[r], weights[r], pictures[r])
    products, gram = np.dot(units, data), np.dot(units, units.T)
    found = np.zeros(pictures.shape, np.float32)
    for r in range(len(units)):
        if weights[r] > 1e-3:
            target = _left_for(r, products, gram, pictures)
            prices[r] = _quantise_picture(
                target, bases, freedom, tile.modes[r], tile.picture_levels[r], found[r]
            )
            weight = dot(target, found[r])
            set_scaled(pictures[r], weight, found[r])
            set_scaled(courses[r], weight / weights[r], courses[r])
    set_scaled(pictures.ravel(), 1.0, found.ravel())


@fast_inner_kernel
def _sweep_courses(
    products: np.ndarray,
    free: np.ndarray,
    pictures: np.ndarray,
    courses: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    freedom: int,
    prices: np.ndarray,
) -> None:
    """Renew each course, and zero those of the terms that cost more than they gain."""
    gram, visible = np.dot(pictures, pictures.T), _without_free(courses, free)
    other = np.empty(courses.shape[1], np.int32)
    for r in range(len(courses)):
        length = np.float64(gram[r, r])
        wanted = _left_for(r, products, gram, visible)
        set_scaled(wanted, 1 / max(length, 1e-20), wanted)
        target = wanted.copy()
        add_scaled(target, 1.0, courses[r])
        add_scaled(target, -1.0, visible[r])
        basis = -1 if freedom >= SWEEP_CHOOSE_BASES else int64(tile.modes[r, TEMPORAL_BASIS])
        basis, saved, price = quantise(target, bases.temporal, basis, tile.temporal_levels[r])
        if freedom >= SWEEP_CHOOSE_OFFSETS and len(free):
            moved = sparsify_temporal_factor(target, free)
            other_basis, other_saved, other_price = quantise(moved, bases.temporal, int64(-1), other)
            if dot(moved, moved) - other_saved + other_price < dot(target, target) - saved + price:
                basis, price = other_basis, other_price
                for t in range(len(other)):
                    tile.temporal_levels[r, t] = other[t]
        tile.modes[r, TEMPORAL_BASIS] = basis
        synthesise(tile.temporal_levels[r], bases.temporal, basis, 1.0, courses[r])
        seen = _without_free(courses[r : r + 1], free)[0]
        prices[r] += price + RD_LAMBDA * _TERM_BITS
        keep = 1.0 if 2 * dot(wanted, seen) - dot(seen, seen) > prices[r] and length > 0.5 else 0.0
        prices[r] *= keep
        set_scaled(courses[r], keep, courses[r])
        set_scaled(visible[r], keep, seen)


@fast_kernel
def quantise_terms(
    data: np.ndarray,
    free: np.ndarray,
    pictures: np.ndarray,
    courses: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    schedule: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Run one sweep for each freedom in ``schedule``, in place.

    Returns the squared error saved, and mu x bits for each term: zero for one that was dropped.
    """
    prices = np.zeros(len(courses))
    for freedom in schedule:
        _sweep_pictures(data, free, pictures, courses, tile, bases, freedom, prices)
        products = np.dot(pictures, data.T)
        _sweep_courses(products, free, pictures, courses, tile, bases, freedom, prices)
    visible = _without_free(courses, free)
    overlap = dot(np.dot(pictures, pictures.T).ravel(), np.dot(visible, visible.T).ravel())
    return 2 * dot(products.ravel(), visible.ravel()) - overlap, prices
