"""Repair the cells of a coarse chunk that fall short, with residual blocks, and update their errors.

A coarse scene's *floor* limits each cell's *lowpass error*. The 16x16 cell is divided into 16 *patches* (of
4x4 luma pixels, or 2x2 chroma samples), and that error is the mean square of their mean errors. These
patches have nothing to do with the object layer's.

``coarse/encoder.py`` calls ``add_scene_residuals`` for the unmarked cells, which need only meet the floor, so
only the smooth part of their error is usually coded. After x264 it calls ``add_object_residuals`` for the
marked cells, which hold objects and are held to limits on their ordinary MSE.

The encoder does not keep the decoded frames at full size, so all of this works on *packed* cells:
(N, side, side) uint8 arrays, with (N, 3) *places* that give each cell's frame, row and column.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import Colour
from ....base.workers import Workers
from ....scene.grid import marked_indices
from ...format.bases import transform_matrix
from ...format.grids import cell_side
from ...format.packed_cells import gather_cells, inside_picture_mask, partial_cell_indices
from ...format.residual_blocks import HEADER_POSITION, ResidualBlocks
from ..measure import AS_STORED, CellMeter, DisplayRange
from ..objects.layer import MAX_SHORTFALL_DB
from ..residual_blocks import MSE_ROUNDING_MARGIN, cell_mse_limits, cells_over_limit, encode_cell_residuals
from ..targets import QualityTargets
from ..task import ChunkTask, CoarseAnalysis
from .measure import lowpass_errors, lowpass_weight, patch_sums
from .objects import MarkedCells, local_mse_limits
from .reconstruction import CoarseReconstruction

# A reserve of rms error, in levels, since a player rounds limited-range samples as it expands them.
_PLAYER_ROUNDING = 0.5
# That reserve leaves at least this share of the floor's rms error.
_MIN_FLOOR_RATIO = 0.8
# The tries at coding only the smooth part of a cell's error, each finer, before all of it is coded.
_SMOOTH_TRIES = 3
# From one of those tries to the next, the error that is allowed is multiplied by this.
_SMOOTH_RETRY_RATIO = 0.5
# When all of the error is coded, this share of the floor's MSE may remain.
_LAST_TRY_RATIO = 0.9


class OverlayCells(NamedTuple):
    """Packed cells of one plane that replace the scene's, and the residual blocks that any of them got."""

    places: np.ndarray
    cells: np.ndarray
    residual_blocks: ResidualBlocks


def floor_mse_with_margin(floor_mse: float, colour: Colour) -> float:
    """Return the MSE to stay under, so that the promised ``floor_mse`` still holds after rounding."""
    floor_rms = np.sqrt(floor_mse)
    reserve = _PLAYER_ROUNDING if colour.limited else 0.0
    return max(floor_rms - reserve, _MIN_FLOOR_RATIO * floor_rms) ** 2 - MSE_ROUNDING_MARGIN


def add_scene_residuals(
    task: ChunkTask,
    analysis: CoarseAnalysis,
    reconstruction: CoarseReconstruction,
    plane_number: int,
    marks: np.ndarray,
    max_lowpass_mse: float,
    workers: Workers,
) -> OverlayCells:
    """Repair and return a plane's unmarked cells whose lowpass error is above ``max_lowpass_mse``.

    Their lowpass errors in ``reconstruction`` are updated, and for luma their squared errors too.
    """
    plane = task.planes[plane_number]
    side = cell_side(plane_number)
    colour = task.clip.colour
    failing = (reconstruction.lowpass_mse[plane_number] > max_lowpass_mse) & ~marks
    places = marked_indices(failing)
    original = gather_cells(plane, places, side)
    cells = reconstruction.scene_cells(plane_number, places, workers)
    inside = inside_picture_mask(places, plane.shape[1:], side)

    blocks = encode_lowpass_residuals(original, cells, inside, plane_number, colour, max_lowpass_mse, workers)
    blocks.headers[:, HEADER_POSITION] = np.flatnonzero(failing)

    reconstruction.lowpass_mse[plane_number][*places.T] = lowpass_errors(
        original, cells, inside, plane_number, colour
    )
    if not plane_number:
        # Which samples move does not matter here, so any threshold will do.
        meter = CellMeter(
            task.stills[0], analysis.lights[0], plane_number, colour, threshold=0, takes_packed_cells=True
        )
        measured = meter.measure(original, cells, places)
        reconstruction.errors.squared_errors[0][*places.T] = measured.squared_errors
        reconstruction.errors.peak_squared_errors[*places.T] = measured.peak_squared_errors
    return OverlayCells(places, cells, blocks)


def encode_lowpass_residuals(
    original: np.ndarray,
    cells: np.ndarray,
    inside: np.ndarray,
    plane_number: int,
    colour: Colour,
    max_lowpass_mse: float,
    workers: Workers,
) -> ResidualBlocks:
    """Return a residual block that brings each packed cell to the floor, and add it to ``cells``.

    Only the smooth part of a cell's error is coded, if that is enough. ``inside`` masks the samples that lie
    in the picture. The caller must fill in the blocks' positions.
    """
    side = cells.shape[1]
    unrepaired = cells.copy()
    original = np.where(inside, original, unrepaired)
    patch_areas = patch_sums(inside)
    blocks = ResidualBlocks.zeros(len(unrepaired), side)
    failing = np.arange(len(unrepaired))
    max_mse = max_lowpass_mse / lowpass_weight(plane_number, colour)
    for attempt in range(_SMOOTH_TRIES + 1):
        if not len(failing):
            break
        is_last = attempt == _SMOOTH_TRIES
        target = original[failing] if is_last else _with_means_of(unrepaired[failing], original[failing])
        repaired = unrepaired[failing]
        ratio = _LAST_TRY_RATIO if is_last else _SMOOTH_RETRY_RATIO**attempt
        max_errors = max_mse * patch_areas[failing].sum(axis=(1, 2)) * ratio
        if is_last:  # The picture's edge may leave a patch only one of its 16 samples, yet it counts fully.
            has_partial_patch = (patch_areas[failing] % (side // 4) ** 2).any(axis=(1, 2))
            max_errors = np.where(has_partial_patch, max_errors / 16, max_errors)

        new_blocks = encode_cell_residuals(target, repaired, max_errors, AS_STORED, workers)
        blocks.headers[failing] = new_blocks.headers
        blocks.levels[failing] = new_blocks.levels
        cells[failing] = repaired
        errors = lowpass_errors(original[failing], repaired, inside[failing], plane_number, colour)
        failing = failing[errors > max_lowpass_mse]
    return blocks


def _with_means_of(cells: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Return the packed cells, plus the smoothest change that gives their 16 patches the original's means."""
    side = cells.shape[1]
    averaging = np.kron(np.eye(4), np.ones((1, side // 4)) * 4 / side)
    low_frequencies = transform_matrix(side, side, lapped=False)[:4].T
    smoothing = (low_frequencies @ np.linalg.inv(averaging @ low_frequencies) @ averaging).astype(np.float32)
    change = smoothing @ (original.astype(np.float32) - cells) @ smoothing.T
    return np.rint(cells + change).clip(0, 255).astype(np.uint8)


def add_object_residuals(
    task: ChunkTask,
    marked: MarkedCells,
    grid_shape: tuple[int, ...],
    targets: QualityTargets,
    max_lowpass_mse: float,
    workers: Workers,
) -> list[OverlayCells]:
    """Repair the marked cells that x264 left too poor, and return all the marked cells of each plane.

    ``marked`` is updated, with its errors. ``grid_shape`` is the chunk's (T, rows, columns). The moving
    pixels may miss their target by ``MAX_SHORTFALL_DB``, as after x264, since that still meets the promise.
    """
    max_object_mse = targets.max_object_mse * 10 ** (MAX_SHORTFALL_DB / 10)
    overlays = []
    limits = cell_mse_limits(
        marked.errors,
        marked.moving_errors,
        targets._replace(max_chunk_mse=np.inf, max_object_mse=max_object_mse),
    )
    limits[0] = np.minimum(limits[0], local_mse_limits(marked, targets))

    for plane_number, (decoded, limit) in enumerate(zip(marked.decoded, limits, strict=True)):
        limit = _stricter_at_edges(task, marked, plane_number, limit, max_lowpass_mse)
        failing, max_errors = cells_over_limit(marked.errors, plane_number, limit)
        slots = np.flatnonzero(failing)
        places = marked.places[slots]
        original = marked.original[plane_number][slots]
        # Samples beyond the picture's edge are given no error.
        inside = inside_picture_mask(places, task.stills[plane_number].shape, cell_side(plane_number))
        cells = np.where(inside, decoded[slots], original)

        display = DisplayRange.of_plane(task.clip.colour, plane_number)
        blocks = encode_cell_residuals(original, cells, max_errors, display, workers)
        blocks.headers[:, HEADER_POSITION] = np.ravel_multi_index(tuple(places.T), grid_shape)
        decoded[slots] = cells
        marked.update_errors(plane_number, slots)
        overlays.append(OverlayCells(marked.places, decoded, blocks))
    return overlays


def _stricter_at_edges(
    task: ChunkTask, marked: MarkedCells, plane_number: int, limit: np.ndarray, max_lowpass_mse: float
) -> np.ndarray:
    """Return each marked cell's MSE limit, lowered for some cells if the picture's edge cuts patches short.

    Such a patch counts fully in the floor, however few samples it has. The limit is lowered for the cells
    that the edge cuts, if they miss the floor or will get a residual block anyway. It is then low enough for
    the floor to hold even if all of the cell's error lies in patches of one sample.
    """
    limit = np.broadcast_to(limit, marked.errors.peak_squared_errors.shape).copy()
    side = cell_side(plane_number)
    shape = task.stills[plane_number].shape
    cell_limits = limit[0, 0]  # A view.
    if not any(length % (side // 4) for length in shape):
        return limit

    slots = partial_cell_indices(marked.places, shape, side)
    gets_block = marked.errors.cell_mse(plane_number)[0, 0, slots] > cell_limits[slots] - MSE_ROUNDING_MARGIN
    slots = slots[gets_block | (_marked_lowpass_errors(task, marked, plane_number, slots) > max_lowpass_mse)]
    areas = patch_sums(inside_picture_mask(marked.places[slots], shape, side))
    cell_limits[slots] = np.minimum(
        cell_limits[slots], max_lowpass_mse * (areas > 0).sum(axis=(1, 2)) / areas.sum(axis=(1, 2))
    )
    return limit


def _marked_lowpass_errors(
    task: ChunkTask, marked: MarkedCells, plane_number: int, slots: np.ndarray
) -> np.ndarray:
    """Return the lowpass errors of the marked cells with these indices."""
    inside = inside_picture_mask(
        marked.places[slots], task.stills[plane_number].shape, cell_side(plane_number)
    )
    original = marked.original[plane_number][slots]
    decoded = marked.decoded[plane_number][slots]
    return lowpass_errors(original, decoded, inside, plane_number, task.clip.colour)


def merge_overlays(first: OverlayCells, second: OverlayCells) -> OverlayCells:
    """Return the cells and blocks of two overlays of one plane together, in order of their places."""
    if not len(second.places):
        return first
    places = np.concatenate((first.places, second.places))
    cells = np.concatenate((first.cells, second.cells))
    headers = np.concatenate((first.residual_blocks.headers, second.residual_blocks.headers))
    levels = np.concatenate((first.residual_blocks.levels, second.residual_blocks.levels))

    cell_order = np.lexsort(places.T[::-1])
    block_order = np.argsort(headers[:, HEADER_POSITION])
    blocks = ResidualBlocks(headers[block_order], levels[block_order])
    return OverlayCells(places[cell_order], cells[cell_order], blocks)


def merge_object_errors(
    task: ChunkTask, reconstruction: CoarseReconstruction, marked: MarkedCells
) -> np.ndarray:
    """Write the marked cells' luma errors over the scene's, and return every cell's worst lowpass error.

    The result is (T, rows, columns), and serves only to find the chunk's worst cell. A cell's lowpass error
    is taken to be at most its MSE, unless the picture's edge cuts it short. So it is worked out only for the
    marked cells that could be the worst, and the other marked cells get 0.
    """
    index = tuple(marked.places.T)
    lowpass_mse = reconstruction.lowpass_mse.max(axis=0)
    reconstruction.errors.squared_errors[0][index] = marked.errors.squared_errors[0][0, 0]
    reconstruction.errors.peak_squared_errors[index] = marked.errors.peak_squared_errors[0, 0]

    lowpass_mse[index] = 0
    for plane_number, still in enumerate(task.stills):
        partial_slots = partial_cell_indices(marked.places, still.shape, cell_side(plane_number))
        slots = np.union1d(
            partial_slots, np.flatnonzero(marked.errors.cell_mse(plane_number) > lowpass_mse.max())
        )
        index = tuple(marked.places[slots].T)
        lowpass_mse[index] = np.maximum(
            lowpass_mse[index], _marked_lowpass_errors(task, marked, plane_number, slots)
        )
    return lowpass_mse
