"""Encode one chunk with a coarse scene, stage by stage."""

import numpy as np

from ....base.workers import Workers
from ....scene.cells import Separation
from ....scene.faint import missed
from ....scene.marks import bridged
from ...container.chunk import Chunk, Kind
from ...container.totals import CELL_ERROR_UNIT
from ...format.grids import cell_side
from ...format.mends import PLACE, Mends, pack_mends
from ...format.patches import Patch, pack_patches
from ..aims import Aims, mean_square
from ..measure import showing
from ..mending import mend_cells, mend_limits, over_the_limit
from ..object_layer import MENDABLE, code_objects
from ..rendering import block_streams
from ..task import Quarter, Task
from .drawing import Drawing
from .floor import mend_means, most_error
from .overlay import Overlay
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


def encode_coarsely(task: Task, quarter: Quarter, workers: Workers) -> Chunk:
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
    energies = [quarter.unusual.energies * drawn.errors.areas[0]]
    separation = Separation(
        task.stills, quarter.lights, marks, np.zeros_like(marks[0]), marks, marks, energies
    )
    patches = code_objects(task, separation, drawn, marks, aims, workers)
    mends, moving = _mend_objects(task, separation, drawn, aims, workers)
    for number, (plane, errors) in enumerate(zip(task.planes, drawn.broad, strict=True)):
        drawn.mended.append(failing := drawn.scene_in(number, (errors > most) & ~marks))
        mends[number] = _merged(
            mends[number], mend_means(plane, failing, number, task.clip.colour, most, workers)
        )
    return _packed(task, separation, drawn, patches, mends, moving, workers)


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


def _mend_objects(
    task: Task, separation: Separation, drawn: Drawing, aims: Aims, workers: Workers
) -> tuple[list[Mends], np.ndarray]:
    """The mends, and then the objects' errors. What x264 was let off is in the aim's margin, and stays."""
    moving = drawn.object_errors(task, separation, aims.threshold, workers)
    found = [Mends.blank(0, cell_side(number)) for number in range(len(task.planes))]
    objects = aims.objects * 10 ** (MENDABLE / 10)
    limits = mend_limits(drawn.errors, moving, aims._replace(mean=np.inf, objects=objects))
    for number, (overlay, limit) in enumerate(zip(drawn.objects, limits, strict=False)):
        failing, allowed = over_the_limit(drawn.errors, number, np.where(overlay.where, limit, np.inf))
        wanted, slots = Overlay.of(task.planes[number], failing, cell_side(number)), overlay.slots[failing]
        cells = np.where(wanted.inside(task.planes[number].shape[1:]), overlay.cells[slots], wanted.cells)
        found[number] = mend_cells(wanted.cells, cells, allowed, workers, showing(task.clip.colour, number))
        found[number].heads[:, PLACE], overlay.cells[slots] = np.flatnonzero(failing), cells
    if len(found[0].heads):
        moving = drawn.object_errors(task, separation, aims.threshold, workers)
    return found, moving


def _merged(first: Mends, second: Mends) -> Mends:
    heads, levels = (np.concatenate(pair) for pair in zip(first, second, strict=True))
    order = np.argsort(heads[:, PLACE])
    return Mends(heads[order], levels[order])


def _packed(
    task: Task,
    separation: Separation,
    drawn: Drawing,
    patches: list[Patch],
    mends: list[Mends],
    moving: np.ndarray,
    workers: Workers,
) -> Chunk:
    """Its worst cell is that of the means."""
    frames_hash = drawn.finish()
    worst, small = drawn.broad.max(axis=0), drawn.scene.small
    frame, cell = divmod(int(worst.argmax()), worst[0].size)
    quality = drawn.errors.quality((int(moving[:, 3].sum()), int(moving[:, 4].sum())))
    return Chunk(
        first=task.footage.first,
        timing=task.footage.timing,
        quality=quality._replace(
            cell_error=int(np.ceil(CELL_ERROR_UNIT * worst.max())), cell_frame=frame, cell=cell
        ),
        steps=small.steps,
        smoothing=drawn.smoothing,
        motion=pack_patches(patches),
        blocks=block_streams(list(small.models.values()), drawn.smalls[0], workers),
        tolerance=0,
        corrections=[],
        sample_hash=frames_hash,
        motion_samples=drawn.errors.samples(separation.objects),
        background=task.background.reference if task.background else None,
        mends=pack_mends(mends),
        kind=Kind.COARSE,
    )
