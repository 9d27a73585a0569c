"""Mend the cells of a coarse chunk that fall short, and measure what then stands."""

from typing import NamedTuple

import numpy as np

from ....base.workers import Workers
from ....scene.patches import places_of
from ...format.cells import cells_of, cut_short, inside
from ...format.grids import cell_side
from ...format.mends import PLACE, Mends
from ..aims import Aims
from ..measure import showing
from ..mending import ROUNDED_UP, mend_cells, mend_limits, over_the_limit
from ..object_layer import MENDABLE
from ..task import Quarter, Task
from .cell_errors import CellMeter, broad_errors, patch_sums
from .drawing import Drawing
from .floor import mend_means
from .marked import Marked
from .sharpening import local_limits


class Laid(NamedTuple):
    """Cells of one plane that replace the scene's, and the mends that they have had."""

    places: np.ndarray
    cells: np.ndarray
    mends: Mends


def mend_scene(
    task: Task,
    quarter: Quarter,
    drawn: Drawing,
    number: int,
    marks: np.ndarray,
    most: float,
    workers: Workers,
) -> Laid:
    """The unmarked cells of a plane that are under the floor. Their errors are renewed."""
    plane, side, colour = task.planes[number], cell_side(number), task.clip.colour
    failing = (drawn.broad[number] > most) & ~marks
    places = places_of(failing)
    wanted, cells = cells_of(plane, places, side), drawn.cells(number, places, workers)
    shown = inside(places, plane.shape[1:], side)
    mends = mend_means(wanted, cells, shown, number, colour, most, workers)
    mends.heads[:, PLACE] = np.flatnonzero(failing)
    drawn.broad[number][*places.T] = broad_errors(wanted, cells, shown, number, colour)
    if not number:
        found = CellMeter(task.stills[0], quarter.lights[0], 0, colour, 0).errors(wanted, cells, places)
        drawn.errors.squares[0][*places.T], drawn.errors.largest[*places.T] = found.squares, found.largest
    return Laid(places, cells, mends)


def mend_objects(
    task: Task, marked: Marked, shape: tuple[int, ...], aims: Aims, most: float, workers: Workers
) -> list[Laid]:
    """Their errors are renewed. What x264 was let off is in the aim's margin, and stays."""
    objects, found = aims.objects * 10 ** (MENDABLE / 10), []
    limits = mend_limits(marked.errors, marked.moving, aims._replace(mean=np.inf, objects=objects))
    limits[0] = np.minimum(limits[0], local_limits(marked, aims))
    for number, (decoded, limit) in enumerate(zip(marked.decoded, limits, strict=True)):
        limit = _stricter_at_edges(task, marked, number, limit, most)
        failing, allowed = over_the_limit(marked.errors, number, limit)
        which = np.flatnonzero(failing)
        places, wanted = marked.places[which], marked.wanted[number][which]
        cells = np.where(inside(places, task.stills[number].shape, cell_side(number)), decoded[which], wanted)
        mends = mend_cells(wanted, cells, allowed, workers, showing(task.clip.colour, number))
        mends.heads[:, PLACE], decoded[which] = np.ravel_multi_index(tuple(places.T), shape), cells
        marked.measure(number, which)
        found.append(Laid(marked.places, decoded, mends))
    return found


def _stricter_at_edges(task: Task, marked: Marked, number: int, limit: np.ndarray, most: float) -> np.ndarray:
    """A patch that the picture's edge cuts short counts fully in the floor, however few samples it has."""
    limit, side = np.broadcast_to(limit, marked.errors.largest.shape).copy(), cell_side(number)
    shape, cells = task.stills[number].shape, limit[0, 0]
    if not any(length % (side // 4) for length in shape):
        return limit
    cut = cut_short(marked.places, shape, side)
    is_mended = marked.errors.means(number)[0, 0, cut] > cells[cut] - ROUNDED_UP
    cut = cut[is_mended | (_broad_errors(task, marked, number, cut) > most)]
    areas = patch_sums(inside(marked.places[cut], shape, side))
    cells[cut] = np.minimum(cells[cut], most * (areas > 0).sum(axis=(1, 2)) / areas.sum(axis=(1, 2)))
    return limit


def _broad_errors(task: Task, marked: Marked, number: int, which: np.ndarray) -> np.ndarray:
    shown = inside(marked.places[which], task.stills[number].shape, cell_side(number))
    wanted, cells = marked.wanted[number][which], marked.decoded[number][which]
    return broad_errors(wanted, cells, shown, number, task.clip.colour)


def merged(first: Laid, second: Laid) -> Laid:
    if not len(second.places):
        return first
    places, cells = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
    heads, levels = (np.concatenate(pair) for pair in zip(first.mends, second.mends, strict=True))
    by_cell, by_mend = np.lexsort(places.T[::-1]), np.argsort(heads[:, PLACE])
    return Laid(places[by_cell], cells[by_cell], Mends(heads[by_mend], levels[by_mend]))


def take_errors(task: Task, drawn: Drawing, marked: Marked) -> np.ndarray:
    """Put the marked cells' errors of luma among the scene's. Returns each cell's error in its means.

    In a whole cell that is no more than its mean square, so it is found only for those that may be the worst.
    """
    at, worst = tuple(marked.places.T), drawn.broad.max(axis=0)
    drawn.errors.squares[0][at], drawn.errors.largest[at] = (
        marked.errors.squares[0][0, 0],
        marked.errors.largest[0, 0],
    )
    worst[at] = 0
    for number, still in enumerate(task.stills):
        cut = cut_short(marked.places, still.shape, cell_side(number))
        which = np.union1d(cut, np.flatnonzero(marked.errors.means(number) > worst.max()))
        at = tuple(marked.places[which].T)
        worst[at] = np.maximum(worst[at], _broad_errors(task, marked, number, which))
    return worst
