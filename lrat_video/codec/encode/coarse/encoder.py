"""Encode one chunk with a coarse scene, stage by stage."""

from typing import NamedTuple

import numpy as np

from ....base.workers import Workers
from ....scene.faint import missed
from ....scene.marks import bridged
from ....scene.patches import places_of
from ...container.chunk import Chunk, Kind
from ...format.cells import cells_of, inside
from ...format.grids import cell_side
from ...format.mends import PLACE, Mends, pack_mends
from ...format.patches import pack_patches
from ..aims import Aims, mean_square
from ..measure import showing
from ..mending import mend_cells, mend_limits, over_the_limit
from ..object_layer import MENDABLE, Goal, code_objects, goal_for
from ..rendering import block_streams
from ..task import Quarter, Task
from .cell_errors import CellMeter, broad_errors
from .drawing import Drawing
from .floor import mend_means, most_error
from .marked import Marked
from .scene import code_scene

_COARSER_QP = 1.5
"""Than over a full scene, whose mean the objects must help to keep."""
_MARKED_GAP = 9.5
"""No marked cell is further below the PSNR, in dB."""
_WITH_NOISE = 1.3
"""Marked cells may have this many times the objects' error, as the noise around those is not kept."""
_POOR = 3.0
"""Whatever it was taken for, a cell is marked if its error exceeds the objects' by this many times that of
its noise or leaves."""
_FAR_UNDER = 9.0
"""A cell with this many times the floor's error is no scene, whatever is usual for it."""


class Laid(NamedTuple):
    """Cells of one plane that replace the scene's, and the mends that they have had."""

    places: np.ndarray
    cells: np.ndarray
    mends: Mends


class Draft(NamedTuple):
    """A chunk that lacks only its objects. ``mended`` has each plane's cells that the floor needed."""

    drawn: Drawing
    marks: np.ndarray
    marked: Marked
    goal: Goal
    mended: list[Laid]

    def finish(self, task: Task, workers: Workers) -> Chunk:
        """Its worst cell is that of the means."""
        drawn, marked, small = self.drawn, self.marked, self.drawn.scene.small
        patches = code_objects(task, marked, self.marks, self.goal, marked.reached, workers)
        objects = _mend_objects(task, marked, self.marks.shape, self.goal.aims, workers)
        laid, digest = list(map(_merged, objects, self.mended)), drawn.begin_hash()
        worst = _take_errors(task, drawn, marked)
        for own, still in zip(laid, task.stills, strict=True):
            digest.add(own.cells, own.places, still.shape)
        return Chunk(
            first=task.footage.first,
            timing=task.footage.timing,
            quality=drawn.errors.quality(
                (int(marked.moving[:, 3].sum()), int(marked.moving[:, 4].sum())), worst
            ),
            steps=small.steps,
            smoothing=drawn.smoothing,
            motion=pack_patches(patches),
            blocks=block_streams(list(small.models.values()), drawn.smalls[0], workers),
            tolerance=0,
            corrections=[],
            sample_hash=digest.value,
            motion_samples=int(marked.errors.areas[0].sum()),
            background=task.background.reference if task.background else None,
            mends=pack_mends([own.mends for own in laid]),
            kind=Kind.COARSE,
        )


def begin_coarsely(task: Task, quarter: Quarter, workers: Workers) -> Draft:
    """All that needs the task's frames. They are then let go of, for whoever else holds the task too."""
    assert task.settings.floor is not None
    most = most_error(mean_square(task.settings.floor), task.clip.colour)
    aims = Aims.of(task.settings, task.stills[0], task.clip.colour).above_noise(quarter.noise)
    aims = aims._replace(
        qp=aims.qp + _COARSER_QP,
        object_aim=aims.object_aim * 2 ** (_COARSER_QP / 4.3),
        mean=_WITH_NOISE * aims.objects,
        floor=min(most, mean_square(task.settings.psnr - _MARKED_GAP)),
    )
    drawn = code_scene(task, quarter, aims, most / task.clip.colour.level**2, workers)
    marks = _with_what_the_scene_missed(quarter, drawn, drawn.broad.max(axis=0), most, aims)
    energies = quarter.unusual.energies * drawn.errors.areas[0]
    goal = goal_for(task, energies, drawn.errors, marks, aims, workers)
    mended = [_mend_scene(task, quarter, drawn, n, marks, most, workers) for n in range(len(task.planes))]
    marked = Marked(task, drawn, marks, aims.threshold, goal.fading, workers)
    task.planes.clear()
    return Draft(drawn, marks, marked, goal, mended)


def _with_what_the_scene_missed(
    quarter: Quarter, drawn: Drawing, broad: np.ndarray, most: float, aims: Aims
) -> np.ndarray:
    """``broad`` is each cell's error in its means. What was taken for light must be as good as objects."""
    found, errors = quarter.unusual, drawn.errors.means(0)
    is_poor = errors > aims.objects + found.tolerated
    marks = found.marks | (found.lit & is_poor) | (broad > _FAR_UNDER * most)
    is_far_off = ~marks & (errors > found.glints * (aims.objects + _POOR * found.tolerated))
    marks |= found.limits.without_specks(is_far_off, errors)[0]
    marks |= missed(quarter.smalls[0], drawn.smalls[0], found)
    return bridged(marks, 4)


def _mend_scene(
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
    wanted, cells = cells_of(plane, places, side), drawn.cells(number, places, workers, plane)
    shown = inside(places, plane.shape[1:], side)
    mends = mend_means(wanted, cells, shown, number, colour, most, workers)
    mends.heads[:, PLACE] = np.flatnonzero(failing)
    drawn.broad[number][*places.T] = broad_errors(wanted, cells, shown, number, colour)
    if not number:
        found = CellMeter(task.stills[0], quarter.lights[0], 0, colour, 0).errors(wanted, cells, places)
        drawn.errors.squares[0][*places.T], drawn.errors.largest[*places.T] = found.squares, found.largest
    return Laid(places, cells, mends)


def _mend_objects(
    task: Task, marked: Marked, shape: tuple[int, ...], aims: Aims, workers: Workers
) -> list[Laid]:
    """Their errors are renewed. What x264 was let off is in the aim's margin, and stays."""
    objects, found = aims.objects * 10 ** (MENDABLE / 10), []
    limits = mend_limits(marked.errors, marked.moving, aims._replace(mean=np.inf, objects=objects))
    for number, (decoded, limit) in enumerate(zip(marked.decoded, limits, strict=True)):
        failing, allowed = over_the_limit(marked.errors, number, limit)
        which = np.flatnonzero(failing)
        places, wanted = marked.places[which], marked.wanted[number][which]
        cells = np.where(inside(places, task.stills[number].shape, cell_side(number)), decoded[which], wanted)
        mends = mend_cells(wanted, cells, allowed, workers, showing(task.clip.colour, number))
        mends.heads[:, PLACE], decoded[which] = np.ravel_multi_index(tuple(places.T), shape), cells
        marked.measure(number, which)
        found.append(Laid(marked.places, decoded, mends))
    return found


def _merged(first: Laid, second: Laid) -> Laid:
    if not len(second.places):
        return first
    places, cells = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
    heads, levels = (np.concatenate(pair) for pair in zip(first.mends, second.mends, strict=True))
    by_cell, by_mend = np.lexsort(places.T[::-1]), np.argsort(heads[:, PLACE])
    return Laid(places[by_cell], cells[by_cell], Mends(heads[by_mend], levels[by_mend]))


def _take_errors(task: Task, drawn: Drawing, marked: Marked) -> np.ndarray:
    """Put the marked cells' errors of luma among the scene's. Returns each cell's error in its means.

    That is no more than its mean square, so it is found only for marked cells that may be the worst.
    """
    at, worst = tuple(marked.places.T), drawn.broad.max(axis=0)
    drawn.errors.squares[0][at], drawn.errors.largest[at] = (
        marked.errors.squares[0][0, 0],
        marked.errors.largest[0, 0],
    )
    worst[at] = 0
    for number, (wanted, cells) in enumerate(zip(marked.wanted, marked.decoded, strict=True)):
        which = np.flatnonzero(marked.errors.means(number) > worst.max())
        places = marked.places[which]
        shown = inside(places, task.stills[number].shape, cell_side(number))
        own = broad_errors(wanted[which], cells[which], shown, number, task.clip.colour)
        worst[*places.T] = np.maximum(worst[*places.T], own)
    return worst
