"""Keep the floor of a coarse scene: in every cell, the means of 4x4 pixels are close to the original's.

Mend the cells of a coarse chunk that fall short, and measure what then stands.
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
from ..measure import display_gain_and_offset
from ..objects.layer import MAX_SHORTFALL_DB
from ..residual_blocks import MSE_ROUNDING_MARGIN, cell_mse_limits, cells_over_limit, encode_cell_residuals
from ..targets import QualityTargets
from ..task import ChunkTask, CoarseAnalysis
from .measure import PackedCellMeter, lowpass_errors, lowpass_weight, patch_sums
from .objects import MarkedCells, local_mse_limits
from .reconstruction import CoarseReconstruction

_ROUNDING = 0.5
"""Levels kept in hand where a player rounds the samples as it brings them to the full range."""
_TRIES = 3


def floor_mse_with_margin(floor: float, colour: Colour) -> float:
    """The mean square that is aimed under, for one that is promised."""
    return max(np.sqrt(floor) - _ROUNDING * colour.limited, 0.8 * np.sqrt(floor)) ** 2 - 0.005


def encode_lowpass_residuals(
    wanted: np.ndarray,
    cells: np.ndarray,
    inside: np.ndarray,
    number: int,
    colour: Colour,
    most: float,
    workers: Workers,
) -> ResidualBlocks:
    """Mend these cells of a plane in place. Only the smooth part of their error is coded, if that does."""
    side, given = cells.shape[1], cells.copy()
    wanted, areas = np.where(inside, wanted, given), patch_sums(inside)
    found, left = ResidualBlocks.zeros(len(given), side), np.arange(len(given))
    allowed = most / lowpass_weight(number, colour)
    for tried in range(_TRIES + 1):
        if not len(left):
            break
        is_last = tried == _TRIES
        target = wanted[left] if is_last else _smoothly_toward(given[left], wanted[left])
        own = given[left]
        limits = allowed * areas[left].sum(axis=(1, 2)) * (0.9 if is_last else 0.5**tried)
        if is_last:  # So that a patch that the picture's edge cuts short holds too.
            limits = np.where((areas[left] % (side // 4) ** 2).any(axis=(1, 2)), limits / 16, limits)
        mends = encode_cell_residuals(target, own, limits, workers)
        found.headers[left], found.levels[left], cells[left] = mends.headers, mends.levels, own
        left = left[lowpass_errors(wanted[left], own, inside[left], number, colour) > most]
    return found


def _smoothly_toward(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The cells, with the smoothest change that gives their sixteen patches the wanted means."""
    side = given.shape[1]
    means = np.kron(np.eye(4), np.ones((1, side // 4)) * 4 / side)
    waves = transform_matrix(side, side, False)[:4].T
    smooth = (waves @ np.linalg.inv(means @ waves) @ means).astype(np.float32)
    return (
        np.rint(given + smooth @ (wanted.astype(np.float32) - given) @ smooth.T).clip(0, 255).astype(np.uint8)
    )


class OverlayCells(NamedTuple):
    """Cells of one plane that replace the scene's, and the mends that they have had."""

    places: np.ndarray
    cells: np.ndarray
    residual_blocks: ResidualBlocks


def add_scene_residuals(
    task: ChunkTask,
    quarter: CoarseAnalysis,
    drawn: CoarseReconstruction,
    number: int,
    marks: np.ndarray,
    most: float,
    workers: Workers,
) -> OverlayCells:
    """The unmarked cells of a plane that are under the floor. Their errors are renewed."""
    plane, side, colour = task.planes[number], cell_side(number), task.clip.colour
    failing = (drawn.lowpass_mse[number] > most) & ~marks
    places = marked_indices(failing)
    wanted, cells = gather_cells(plane, places, side), drawn.scene_cells(number, places, workers)
    shown = inside_picture_mask(places, plane.shape[1:], side)
    mends = encode_lowpass_residuals(wanted, cells, shown, number, colour, most, workers)
    mends.headers[:, HEADER_POSITION] = np.flatnonzero(failing)
    drawn.lowpass_mse[number][*places.T] = lowpass_errors(wanted, cells, shown, number, colour)
    if not number:
        found = PackedCellMeter(task.stills[0], quarter.lights[0], 0, colour, 0).measure(
            wanted, cells, places
        )
        drawn.errors.squared_errors[0][*places.T], drawn.errors.peak_squared_errors[*places.T] = (
            found.squared_errors,
            found.peak_squared_errors,
        )
    return OverlayCells(places, cells, mends)


def add_object_residuals(
    task: ChunkTask,
    marked: MarkedCells,
    shape: tuple[int, ...],
    aims: QualityTargets,
    most: float,
    workers: Workers,
) -> list[OverlayCells]:
    """Their errors are renewed. What x264 was let off is in the aim's margin, and stays."""
    objects, found = aims.max_object_mse * 10 ** (MAX_SHORTFALL_DB / 10), []
    limits = cell_mse_limits(
        marked.errors, marked.moving_errors, aims._replace(max_chunk_mse=np.inf, max_object_mse=objects)
    )
    limits[0] = np.minimum(limits[0], local_mse_limits(marked, aims))
    for number, (decoded, limit) in enumerate(zip(marked.decoded, limits, strict=True)):
        limit = _stricter_at_edges(task, marked, number, limit, most)
        failing, allowed = cells_over_limit(marked.errors, number, limit)
        which = np.flatnonzero(failing)
        places, wanted = marked.places[which], marked.original[number][which]
        cells = np.where(
            inside_picture_mask(places, task.stills[number].shape, cell_side(number)), decoded[which], wanted
        )
        mends = encode_cell_residuals(
            wanted, cells, allowed, workers, display_gain_and_offset(task.clip.colour, number)
        )
        mends.headers[:, HEADER_POSITION], decoded[which] = (
            np.ravel_multi_index(tuple(places.T), shape),
            cells,
        )
        marked.update_errors(number, which)
        found.append(OverlayCells(marked.places, decoded, mends))
    return found


def _stricter_at_edges(
    task: ChunkTask, marked: MarkedCells, number: int, limit: np.ndarray, most: float
) -> np.ndarray:
    """A patch that the picture's edge cuts short counts fully in the floor, however few samples it has."""
    limit, side = np.broadcast_to(limit, marked.errors.peak_squared_errors.shape).copy(), cell_side(number)
    shape, cells = task.stills[number].shape, limit[0, 0]
    if not any(length % (side // 4) for length in shape):
        return limit
    cut = partial_cell_indices(marked.places, shape, side)
    is_mended = marked.errors.cell_mse(number)[0, 0, cut] > cells[cut] - MSE_ROUNDING_MARGIN
    cut = cut[is_mended | (_broad_errors(task, marked, number, cut) > most)]
    areas = patch_sums(inside_picture_mask(marked.places[cut], shape, side))
    cells[cut] = np.minimum(cells[cut], most * (areas > 0).sum(axis=(1, 2)) / areas.sum(axis=(1, 2)))
    return limit


def _broad_errors(task: ChunkTask, marked: MarkedCells, number: int, which: np.ndarray) -> np.ndarray:
    shown = inside_picture_mask(marked.places[which], task.stills[number].shape, cell_side(number))
    wanted, cells = marked.original[number][which], marked.decoded[number][which]
    return lowpass_errors(wanted, cells, shown, number, task.clip.colour)


def merge_overlays(first: OverlayCells, second: OverlayCells) -> OverlayCells:
    if not len(second.places):
        return first
    places, cells = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
    heads, levels = (
        np.concatenate(pair) for pair in zip(first.residual_blocks, second.residual_blocks, strict=True)
    )
    by_cell, by_mend = np.lexsort(places.T[::-1]), np.argsort(heads[:, HEADER_POSITION])
    return OverlayCells(places[by_cell], cells[by_cell], ResidualBlocks(heads[by_mend], levels[by_mend]))


def merge_object_errors(task: ChunkTask, drawn: CoarseReconstruction, marked: MarkedCells) -> np.ndarray:
    """Put the marked cells' errors of luma among the scene's. Returns each cell's error in its means.

    In a whole cell that is no more than its mean square, so it is found only for those that may be the worst.
    """
    at, worst = tuple(marked.places.T), drawn.lowpass_mse.max(axis=0)
    drawn.errors.squared_errors[0][at], drawn.errors.peak_squared_errors[at] = (
        marked.errors.squared_errors[0][0, 0],
        marked.errors.peak_squared_errors[0, 0],
    )
    worst[at] = 0
    for number, still in enumerate(task.stills):
        cut = partial_cell_indices(marked.places, still.shape, cell_side(number))
        which = np.union1d(cut, np.flatnonzero(marked.errors.cell_mse(number) > worst.max()))
        at = tuple(marked.places[which].T)
        worst[at] = np.maximum(worst[at], _broad_errors(task, marked, number, which))
    return worst
