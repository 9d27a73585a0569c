"""Mend the cells whose error is above what is allowed, each with the coarsest step that will do."""

from collections.abc import Sequence

import numpy as np

from ...base.clip import Colour
from ...base.jit import fast_kernel, int64
from ...base.workers import Workers
from ..format.bases import BasisFamily, synthesise
from ..format.grids import cell_side
from ..format.residual_blocks import (
    HEADER_BASIS,
    HEADER_POSITION,
    HEADER_STEP,
    RESIDUAL_STEPS,
    ResidualBlocks,
    add_residual_block,
    residual_bases,
)
from .measure import ErrorMap, MovingErrors, chroma_weight, display_gain_and_offset, to_display_range
from .quantiser import quantise
from .targets import QualityTargets

_BATCH = 512
MSE_ROUNDING_MARGIN = 0.005
"""The stored error of the worst cell is rounded up by less than this, and must not pass a limit either."""


def add_residual_blocks(
    original: Sequence[np.ndarray],
    decoded: list[np.ndarray],
    errors: ErrorMap,
    limits: list[np.ndarray],
    workers: Workers,
) -> list[ResidualBlocks]:
    """``limits`` is from ``cell_mse_limits``. The mends are added to ``decoded``, and ``errors`` is renewed."""
    found, touched = [], np.zeros(errors.peak_squared_errors.shape, bool)
    for number, limit in enumerate(limits):
        failing, allowed = cells_over_limit(errors, number, limit)
        touched |= failing
        mends = ResidualBlocks.zeros(len(allowed), cell_side(number))
        mends.headers[:, HEADER_POSITION] = np.flatnonzero(failing)
        scale = display_gain_and_offset(errors.colour, number)
        _mend_all(original[number], decoded[number], cell_side(number), scale, allowed, mends, workers)
        found.append(mends)
    errors.update(original, decoded, touched)
    return found


def cells_over_limit(errors: ErrorMap, number: int, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cells of a plane have more than this mean square, and the squared error allowed to each."""
    weight = chroma_weight(errors.colour) if number else 1
    allowed = np.maximum(limit - MSE_ROUNDING_MARGIN, 0) * (errors.areas[number] / weight)
    failing = errors.squared_errors[number] > allowed
    return failing, np.broadcast_to(allowed, failing.shape)[failing]


def encode_cell_residuals(
    wanted: np.ndarray,
    cells: np.ndarray,
    allowed: np.ndarray,
    workers: Workers,
    scale: np.ndarray | None = None,
) -> ResidualBlocks:
    """Mend, in place, (count, side, side) cells until each has the squared error allowed, as ``showing``."""
    mends, scale = (
        ResidualBlocks.zeros(len(cells), cells.shape[1]),
        display_gain_and_offset(Colour()) if scale is None else scale,
    )
    mends.headers[:, HEADER_POSITION] = np.arange(len(cells))
    _mend_all(wanted, cells, cells.shape[1], scale, allowed.astype(np.float64), mends, workers)
    return mends


def _mend_all(
    original: np.ndarray,
    decoded: np.ndarray,
    side: int,
    scale: np.ndarray,
    allowed: np.ndarray,
    mends: ResidualBlocks,
    workers: Workers,
) -> None:
    def batch(part: slice) -> None:
        _mend(
            original,
            decoded,
            residual_bases(side),
            scale,
            allowed[part],
            mends.headers[part],
            mends.levels[part],
        )

    workers.map(batch, (slice(first, first + _BATCH) for first in range(0, len(allowed), _BATCH)))


def cell_mse_limits(errors: ErrorMap, moving: MovingErrors, aims: QualityTargets) -> list[np.ndarray]:
    """For each plane, the mean square that each cell may have for the floor, objects and mean to hold."""
    means, areas = errors.cell_mse(0), np.broadcast_to(errors.areas[0], errors.peak_squared_errors.shape)
    luma = np.full(means.shape, aims.max_cell_mse)
    if moving.squared_errors.sum() > aims.max_object_mse * max(moving.pixel_counts.sum(), 1):
        places = moving.cell_index
        luma[places] = np.minimum(
            aims.max_cell_mse, moving_cell_mse_limits(means[places], moving, aims.max_object_mse)
        )
    if (
        aims.max_chunk_mse < np.inf
        and (excess := errors.luma_squared_error() - aims.max_chunk_mse * areas.sum()) > 0
    ):
        luma = np.minimum(luma, _level(means.ravel(), areas.ravel(), excess))
    return [luma, *[np.array(aims.max_cell_mse)] * (len(errors.squared_errors) - 1)]


def moving_cell_mse_limits(means: np.ndarray, moving: MovingErrors, allowed: float) -> np.ndarray:
    """To what cells with these mean squares must be cut, for their moving pixels to have that ``allowed``."""
    errors, counts = moving.squared_errors, moving.pixel_counts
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
    bases: BasisFamily,
    scale: np.ndarray,
    allowed: np.ndarray,
    heads: np.ndarray,
    levels: np.ndarray,
) -> None:
    side = bases.vertical.shape[1]
    rows, columns = -(-original.shape[1] // side), -(-original.shape[2] // side)
    values, picture = np.empty(side * side, np.float32), np.empty(side * side, np.float32)
    before = np.empty((side, side), np.uint8)
    for i in range(len(heads)):
        place = heads[i, HEADER_POSITION]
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
        for k in range(len(RESIDUAL_STEPS) - 1, -1, -1):
            if RESIDUAL_STEPS[k] > start and k:
                continue
            for y in range(side):
                for x in range(side):
                    inside = y < height and x < width
                    values[y * side + x] = (
                        (np.float64(source[y, x]) - before[y, x]) / RESIDUAL_STEPS[k] if inside else 0.0
                    )
            chosen, saved, _ = quantise(values, bases, basis, levels[i])
            if saved <= 0:
                continue
            basis, error = chosen if k & 1 else int64(-1), 0
            synthesise(levels[i], bases, chosen, RESIDUAL_STEPS[k], picture)
            for y in range(height):
                for x in range(width):
                    cell[y, x] = before[y, x]
            add_residual_block(picture, side, cell)
            for y in range(height):
                for x in range(width):
                    error += (
                        to_display_range(source[y, x], scale[0], scale[1])
                        - to_display_range(cell[y, x], scale[0], scale[1])
                    ) ** 2
            heads[i, HEADER_BASIS], heads[i, HEADER_STEP] = chosen, k
            if error <= allowed[i]:
                break
