"""Encode one chunk with a coarse scene, stage by stage."""

import numpy as np

from ....base.workers import Workers
from ....scene.cells import Separation
from ....scene.faint import missed
from ....scene.marks import bridged
from ...container.chunk import Chunk, Kind
from ...container.totals import CELL_ERROR_UNIT
from ...format.checksum import sample_hash
from ...format.mends import PLACE, Mends, pack_mends
from ...format.patches import Patch, pack_patches
from ..aims import Aims, mean_square
from ..measure import object_errors
from ..mending import mend, mend_limits
from ..object_layer import MENDABLE, code_objects
from ..rendering import block_streams
from ..task import Quarter, Task
from .floor import mean_errors, mend_means, most_error
from .scene import Drawn, code_scene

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
    broad = _broad_errors(task, drawn, workers)
    marks = _with_what_the_scene_missed(quarter, drawn, np.maximum.reduce(broad), most, aims)
    energies = [quarter.unusual.energies * drawn.errors.areas[0]]
    separation = Separation(
        task.stills, quarter.lights, marks, np.zeros_like(marks[0]), marks, marks, energies
    )
    patches = code_objects(task, separation, drawn, marks, aims, workers)
    mends = _mend_objects(task, separation, drawn, aims, workers)
    for number, errors in enumerate(broad):
        failing = (errors > most) & ~marks
        more = mend_means(
            task.planes[number], drawn.decoded[number], failing, number, task.clip.colour, most, workers
        )
        mends[number] = _merged(mends[number], more)
        drawn.errors.renew(task.planes, drawn.decoded, failing, [number])
    return _packed(task, separation, drawn, patches, mends, aims, workers)


def _broad_errors(task: Task, drawn: Drawn, workers: Workers) -> list[np.ndarray]:
    pairs = enumerate(zip(task.planes, drawn.decoded, strict=True))
    return [mean_errors(*pair, number, task.clip.colour, workers) for number, pair in pairs]


def _with_what_the_scene_missed(
    quarter: Quarter, drawn: Drawn, broad: np.ndarray, most: float, aims: Aims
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
    task: Task, separation: Separation, drawn: Drawn, aims: Aims, workers: Workers
) -> list[Mends]:
    """What x264 was let off is within the aim's margin, and is not mended."""
    moving = object_errors(task, separation, drawn.decoded[0], aims.threshold)
    objects = aims.objects * 10 ** (MENDABLE / 10)
    limits = mend_limits(drawn.errors, moving, aims._replace(mean=np.inf, objects=objects))
    limits = [np.where(separation.objects, limit, np.inf) for limit in limits]
    return mend(task.planes, drawn.decoded, drawn.errors, limits, workers)


def _merged(first: Mends, second: Mends) -> Mends:
    heads, levels = (np.concatenate(pair) for pair in zip(first, second, strict=True))
    order = np.argsort(heads[:, PLACE])
    return Mends(heads[order], levels[order])


def _packed(
    task: Task,
    separation: Separation,
    drawn: Drawn,
    patches: list[Patch],
    mends: list[Mends],
    aims: Aims,
    workers: Workers,
) -> Chunk:
    """Its worst cell is that of the means."""
    moving = object_errors(task, separation, drawn.decoded[0], aims.threshold)
    worst, small = np.maximum.reduce(_broad_errors(task, drawn, workers)), drawn.scene.small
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
        sample_hash=sample_hash(drawn.decoded),
        motion_samples=drawn.errors.samples(separation.objects),
        background=task.background.reference if task.background else None,
        mends=pack_mends(mends),
        kind=Kind.COARSE,
    )
