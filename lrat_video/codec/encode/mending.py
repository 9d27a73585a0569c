"""Mend the cells whose error is above what is allowed, each with the coarsest step that will do."""

from collections.abc import Sequence

import numpy as np

from ...base.clip import Colour
from ...base.jit import fast_kernel, int64
from ...base.workers import Workers
from ..format.bases import Family, synthesise
from ..format.grids import cell_side
from ..format.mends import BASIS, PLACE, STEP, STEPS, Mends, add_mend, mend_bases
from .aims import Aims
from .measure import Errors, chroma_weight, showing, shown
from .quantiser import quantise

_BATCH = 512
ROUNDED_UP = 0.005
"""The stored error of the worst cell is rounded up by less than this, and must not pass a limit either."""


def mend(
    original: Sequence[np.ndarray],
    decoded: list[np.ndarray],
    errors: Errors,
    limits: list[np.ndarray],
    workers: Workers,
) -> list[Mends]:
    """``limits`` is from ``mend_limits``. The mends are added to ``decoded``, and ``errors`` is renewed."""
    found, touched = [], np.zeros(errors.largest.shape, bool)
    for number, limit in enumerate(limits):
        failing, allowed = over_the_limit(errors, number, limit)
        touched |= failing
        mends = Mends.blank(len(allowed), cell_side(number))
        mends.heads[:, PLACE] = np.flatnonzero(failing)
        scale = showing(errors.colour, number)
        _mend_all(original[number], decoded[number], cell_side(number), scale, allowed, mends, workers)
        found.append(mends)
    errors.renew(original, decoded, touched)
    return found


def over_the_limit(errors: Errors, number: int, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cells of a plane have more than this mean square, and the squared error allowed to each."""
    weight = chroma_weight(errors.colour) if number else 1
    allowed = np.maximum(limit - ROUNDED_UP, 0) * (errors.areas[number] / weight)
    failing = errors.squares[number] > allowed
    return failing, np.broadcast_to(allowed, failing.shape)[failing]


def mend_cells(
    wanted: np.ndarray,
    cells: np.ndarray,
    allowed: np.ndarray,
    workers: Workers,
    scale: np.ndarray | None = None,
) -> Mends:
    """Mend, in place, (count, side, side) cells until each has the squared error allowed, as ``showing``."""
    mends, scale = Mends.blank(len(cells), cells.shape[1]), showing(Colour()) if scale is None else scale
    mends.heads[:, PLACE] = np.arange(len(cells))
    _mend_all(wanted, cells, cells.shape[1], scale, allowed.astype(np.float64), mends, workers)
    return mends


def _mend_all(
    original: np.ndarray,
    decoded: np.ndarray,
    side: int,
    scale: np.ndarray,
    allowed: np.ndarray,
    mends: Mends,
    workers: Workers,
) -> None:
    def batch(part: slice) -> None:
        _mend(
            original, decoded, mend_bases(side), scale, allowed[part], mends.heads[part], mends.levels[part]
        )

    workers.map(batch, (slice(first, first + _BATCH) for first in range(0, len(allowed), _BATCH)))


def mend_limits(errors: Errors, moving: np.ndarray, aims: Aims) -> list[np.ndarray]:
    """For each plane, the mean square that each cell may have for the floor, objects and mean to hold."""
    means, areas = errors.means(0), np.broadcast_to(errors.areas[0], errors.largest.shape)
    luma = np.full(means.shape, aims.floor)
    if moving[:, 3].sum() > aims.objects * max(moving[:, 4].sum(), 1):
        places = tuple(moving[:, :3].T)
        luma[places] = np.minimum(aims.floor, moving_limits(means[places], moving, aims.objects))
    if aims.mean < np.inf and (excess := errors.total() - aims.mean * areas.sum()) > 0:
        luma = np.minimum(luma, _level(means.ravel(), areas.ravel(), excess))
    return [luma, *[np.array(aims.floor)] * (len(errors.squares) - 1)]


def moving_limits(means: np.ndarray, moving: np.ndarray, allowed: float) -> np.ndarray:
    """To what cells with these mean squares must be cut, for their moving pixels to have that ``allowed``."""
    errors, counts = moving[:, 3:].T
    own = errors / np.maximum(counts, 1)
    level = _level(own, counts, errors.sum() - allowed * counts.sum())
    return np.where(own > level, means * level / (own + 1e-9), np.inf)


def _level(means: np.ndarray, weights: np.ndarray, excess: float) -> float:
    """The level to which cells must be cut for their weighted errors to fall by ``excess``."""
    order = np.argsort(-means, kind="stable")
    means, weights = means[order].astype(np.float64), weights[order]
    levels = (np.cumsum(means * weights) - excess) / np.maximum(np.cumsum(weights), 1e-9)
    return float(levels.max(initial=0))


@fast_kernel
def _mend(
    original: np.ndarray,
    decoded: np.ndarray,
    bases: Family,
    scale: np.ndarray,
    allowed: np.ndarray,
    heads: np.ndarray,
    levels: np.ndarray,
) -> None:
    side = bases.down.shape[1]
    rows, columns = -(-original.shape[1] // side), -(-original.shape[2] // side)
    values, picture = np.empty(side * side, np.float32), np.empty(side * side, np.float32)
    before = np.empty((side, side), np.uint8)
    for i in range(len(heads)):
        place = heads[i, PLACE]
        t, top, left = place // (rows * columns), place // columns % rows * side, place % columns * side
        source, cell = (
            original[t, top : top + side, left : left + side],
            decoded[t, top : top + side, left : left + side],
        )
        height, width, total = cell.shape[0], cell.shape[1], 0.0
        for y in range(height):
            for x in range(width):
                before[y, x] = cell[y, x]
                total += (np.float64(source[y, x]) - np.float64(cell[y, x])) ** 2
        start, basis = min(4 * np.sqrt(total / cell.size), 8 * np.sqrt(allowed[i] / cell.size) + 1), int64(-1)
        for k in range(len(STEPS) - 1, -1, -1):
            if STEPS[k] > start and k:
                continue
            for y in range(side):
                for x in range(side):
                    inside = y < height and x < width
                    values[y * side + x] = (
                        (np.float64(source[y, x]) - before[y, x]) / STEPS[k] if inside else 0.0
                    )
            chosen, saved, _ = quantise(values, bases, basis, levels[i])
            if saved <= 0:
                continue
            basis, error = chosen if k & 1 else int64(-1), 0
            synthesise(levels[i], bases, chosen, STEPS[k], picture)
            for y in range(height):
                for x in range(width):
                    cell[y, x] = before[y, x]
            add_mend(picture, side, cell)
            for y in range(height):
                for x in range(width):
                    error += (
                        shown(source[y, x], scale[0], scale[1]) - shown(cell[y, x], scale[0], scale[1])
                    ) ** 2
            heads[i, BASIS], heads[i, STEP] = chosen, k
            if error <= allowed[i]:
                break
