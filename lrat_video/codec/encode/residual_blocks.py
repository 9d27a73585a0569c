"""Repair the cells whose decoded error is too large, by coding what is left as residual blocks.

This comes after the scene and object layers, and makes up what those missed. ``cell_mse_limits`` works out
the error that each cell may have, if the *floor* (the lowest PSNR of any cell) and the chunk's mean PSNR are
to hold. The limits also aim at the PSNR of the moving pixels, but only by an estimate. Each cell above its
limit gets one transform-coded block, whose step is lowered until the cell is within the limit, or the format
has no finer step.

``full/encoder.py`` calls ``add_residual_blocks`` on whole planes. ``coarse/floor.py`` has limits of its
own, and calls ``encode_cell_residuals`` on cells that were copied out of their planes.

A *cell* is 16x16 luma samples of one frame, or the 8x8 of chroma that go with them. Its error is as
``measure.py`` defines it.
"""

from collections.abc import Sequence

import numpy as np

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
from .measure import DisplayRange, ErrorMap, MovingErrors, full_range_weight, squared_error
from .quantiser import ANY_BASIS, quantise
from .targets import QualityTargets

# The worst cell's MSE is stored rounded up, by less than this, and must not pass its limit even then.
MSE_ROUNDING_MARGIN = 0.005
# The cells that a worker thread takes at a time.
_CELLS_PER_BATCH = 512


def cell_mse_limits(errors: ErrorMap, moving: MovingErrors, targets: QualityTargets) -> list[np.ndarray]:
    """Return the MSE that each cell may have, if the floor and the objects' and chunk's limits are to hold.

    There is an array for each plane. Luma's is (T, rows, columns). Chroma's is a scalar: the floor.
    """
    cell_mse = errors.cell_mse(plane_number=0)
    areas = np.broadcast_to(errors.areas[0], errors.peak_squared_errors.shape)
    luma_limits = np.full(cell_mse.shape, targets.max_cell_mse)

    if moving.squared_errors.sum() > targets.max_object_mse * max(moving.pixel_counts.sum(), 1):
        cells = moving.cell_index
        object_limits = moving_cell_mse_limits(cell_mse[cells], moving, targets.max_object_mse)
        luma_limits[cells] = np.minimum(targets.max_cell_mse, object_limits)

    if targets.max_chunk_mse < np.inf:
        excess = errors.luma_squared_error() - targets.max_chunk_mse * areas.sum()
        if excess > 0:
            luma_limits = np.minimum(luma_limits, _mse_cap(cell_mse.ravel(), areas.ravel(), excess))

    chroma_limits = [np.array(targets.max_cell_mse)] * (len(errors.squared_errors) - 1)
    return [luma_limits, *chroma_limits]


def moving_cell_mse_limits(cell_mse: np.ndarray, moving: MovingErrors, max_moving_mse: float) -> np.ndarray:
    """Return the MSE that each of these cells may have, for their moving pixels to meet ``max_moving_mse``.

    ``cell_mse`` is the present error of each whole cell of ``moving``. The error of its moving pixels is
    taken to fall in proportion with that. A cell that can stay as it is gets infinity.
    """
    moving_mse = moving.squared_errors / np.maximum(moving.pixel_counts, 1)
    excess = moving.squared_errors.sum() - max_moving_mse * moving.pixel_counts.sum()
    cap = _mse_cap(moving_mse, moving.pixel_counts, excess)
    return np.where(moving_mse > cap, cell_mse * cap / (moving_mse + 1e-9), np.inf)


def _mse_cap(mse: np.ndarray, sample_counts: np.ndarray, excess: float) -> float:
    """Return the MSE to which the worst cells must be cut for the total error to fall by ``excess``."""
    worst_first = np.argsort(-mse, kind="stable")
    mse = mse[worst_first].astype(np.float64)
    sample_counts = sample_counts[worst_first]

    # The cap if only the worst k cells were cut, for each k. The highest of those is the true one.
    caps = (np.cumsum(mse * sample_counts) - excess) / np.maximum(np.cumsum(sample_counts), 1e-9)
    return float(caps.max(initial=0))


def cells_over_limit(errors: ErrorMap, plane_number: int, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the cells of a plane whose MSE is above ``limit``.

    Returns a (T, rows, columns) mask of them, and the total squared error that each of them may have.
    """
    weight = full_range_weight(errors.colour, plane_number)
    max_errors = np.maximum(limit - MSE_ROUNDING_MARGIN, 0) * (errors.areas[plane_number] / weight)
    failing = errors.squared_errors[plane_number] > max_errors
    return failing, np.broadcast_to(max_errors, failing.shape)[failing]


def add_residual_blocks(
    original: Sequence[np.ndarray],
    decoded: list[np.ndarray],
    errors: ErrorMap,
    limits: list[np.ndarray],
    workers: Workers,
) -> list[ResidualBlocks]:
    """Return each plane's residual blocks for the cells above ``limits``, as ``cell_mse_limits`` gives those.

    The blocks are also added to the (T, H, W) planes in ``decoded``, and ``errors`` is updated.
    """
    blocks_by_plane = []
    repaired = np.zeros(errors.peak_squared_errors.shape, bool)
    for plane_number, limit in enumerate(limits):
        failing, max_errors = cells_over_limit(errors, plane_number, limit)
        repaired |= failing

        side = cell_side(plane_number)
        blocks = ResidualBlocks.zeros(len(max_errors), side)
        blocks.headers[:, HEADER_POSITION] = np.flatnonzero(failing)
        display = DisplayRange.of_plane(errors.colour, plane_number)
        _encode_in_batches(
            original[plane_number], decoded[plane_number], side, display, max_errors, blocks, workers
        )
        blocks_by_plane.append(blocks)

    errors.update(original, decoded, repaired)
    return blocks_by_plane


def encode_cell_residuals(
    original: np.ndarray,
    decoded: np.ndarray,
    max_errors: np.ndarray,
    display: DisplayRange,
    workers: Workers,
) -> ResidualBlocks:
    """Return a residual block for each of the (N, side, side) uint8 cells in ``decoded``, and repair those.

    ``max_errors`` is the total squared error that each cell may have. The blocks get the positions 0 to
    N - 1, which the caller must replace with the cells' positions in the chunk.
    """
    blocks = ResidualBlocks.zeros(len(decoded), decoded.shape[1])
    blocks.headers[:, HEADER_POSITION] = np.arange(len(decoded))
    _encode_in_batches(
        original, decoded, decoded.shape[1], display, max_errors.astype(np.float64), blocks, workers
    )
    return blocks


def _encode_in_batches(
    original: np.ndarray,
    decoded: np.ndarray,
    side: int,
    display: DisplayRange,
    max_errors: np.ndarray,
    blocks: ResidualBlocks,
    workers: Workers,
) -> None:
    """Run ``_encode_blocks`` on all of ``blocks``, across the worker threads."""

    def encode_batch(batch: slice) -> None:
        _encode_blocks(
            original,
            decoded,
            residual_bases(side),
            display,
            max_errors[batch],
            blocks.headers[batch],
            blocks.levels[batch],
        )

    starts = range(0, len(max_errors), _CELLS_PER_BATCH)
    workers.map(encode_batch, (slice(start, start + _CELLS_PER_BATCH) for start in starts))


@fast_kernel
def _encode_blocks(
    original: np.ndarray,
    decoded: np.ndarray,
    bases: BasisFamily,
    display: DisplayRange,
    max_errors: np.ndarray,
    headers: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Code the residuals of N cells of a (T, H, W) uint8 plane, and add them to ``decoded``.

    ``headers`` (N, 3) comes with each cell's position, and gets its basis and step. ``levels`` is
    (N, side * side). Steps are tried from coarse to fine, until the squared error is within ``max_errors``
    or none is left.
    """
    side = bases.vertical.shape[1]
    rows = -(-original.shape[1] // side)
    columns = -(-original.shape[2] // side)
    residual = np.empty(side * side, np.float32)
    decoded_residual = np.empty(side * side, np.float32)
    unrepaired = np.empty((side, side), np.uint8)
    for i in range(len(headers)):
        position = headers[i, HEADER_POSITION]
        t = position // (rows * columns)
        top = position // columns % rows * side
        left = position % columns * side
        source = original[t, top : top + side, left : left + side]
        cell = decoded[t, top : top + side, left : left + side]

        # The picture's edge may cut the cell short.
        height = cell.shape[0]
        width = cell.shape[1]
        residual_energy = 0.0
        for y in range(height):
            for x in range(width):
                unrepaired[y, x] = cell[y, x]
                residual_energy += (np.float64(source[y, x]) - np.float64(cell[y, x])) ** 2

        # Skip the steps that are too coarse to help: those of several times the residual's rms, or of
        # several times the rms error that is allowed.
        max_step = min(4 * np.sqrt(residual_energy / cell.size), 8 * np.sqrt(max_errors[i] / cell.size) + 1)
        basis = int64(ANY_BASIS)
        for step_index in range(len(RESIDUAL_STEPS) - 1, -1, -1):
            if RESIDUAL_STEPS[step_index] > max_step and step_index:
                continue
            for y in range(side):
                for x in range(side):
                    inside = y < height and x < width
                    residual[y * side + x] = (
                        (np.float64(source[y, x]) - unrepaired[y, x]) / RESIDUAL_STEPS[step_index]
                        if inside
                        else 0.0
                    )
            chosen_basis, error_saved, _ = quantise(residual, bases, basis, levels[i])
            if error_saved <= 0:
                continue

            # To save time, the basis found at an odd ``step_index`` is used again at the next step.
            basis = chosen_basis if step_index & 1 else int64(ANY_BASIS)
            error = 0
            synthesise(levels[i], bases, chosen_basis, RESIDUAL_STEPS[step_index], decoded_residual)
            for y in range(height):
                for x in range(width):
                    cell[y, x] = unrepaired[y, x]
            add_residual_block(decoded_residual, side, cell)
            for y in range(height):
                for x in range(width):
                    error += squared_error(source[y, x], cell[y, x], display)
            headers[i, HEADER_BASIS] = chosen_basis
            headers[i, HEADER_STEP] = step_index
            if error <= max_errors[i]:
                break
