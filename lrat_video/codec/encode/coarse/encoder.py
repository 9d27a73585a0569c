"""Encode one chunk with a coarse scene, stage by stage."""

from typing import NamedTuple

import numpy as np

from ....base.workers import Workers
from ....scene.faint import missed
from ....scene.marks import bridged
from ...container.chunk import Chunk, Kind
from ...format.mends import pack_mends
from ...format.patches import pack_patches
from ..aims import Aims, mean_square
from ..object_layer import Goal, code_objects, goal_for
from ..rendering import block_streams
from ..task import Quarter, Task
from .drawing import Drawing
from .finishing import Laid, mend_objects, mend_scene, merged, take_errors
from .floor import most_error
from .marked import Marked
from .scene import code_scene
from .sharpening import sharpened

_COARSER_QP = 1.5
"""Than over a full scene, whose mean the objects must help to keep."""
_LESS_FADING = 0.85
"""Likewise. Planted in drive, a faint patch keeps 5% more of its contrast, for 0.5% of the bytes."""
_MARKED_GAP = 9.5
"""No marked cell is further below the PSNR, in dB."""
_WITH_NOISE = 1.3
"""Marked cells may have this many times the objects' error, as the noise around those is not kept."""
_POOR = 3.0
"""Whatever it was taken for, a cell is marked if its error exceeds the objects' by this many times that of
its noise or leaves."""
_FAR_UNDER = 9.0
"""A cell with this many times the floor's error is no scene, whatever is usual for it."""


class Draft(NamedTuple):
    """A chunk that lacks only its objects.

    ``most`` is the floor's error, and ``mended`` has each plane's unmarked cells that were mended to it.
    """

    drawn: Drawing
    marks: np.ndarray
    marked: Marked
    goal: Goal
    most: float
    mended: list[Laid]

    def finish(self, task: Task, workers: Workers) -> Chunk:
        """Its worst cell is that of the means."""
        drawn, marked, small = self.drawn, self.marked, self.drawn.scene.small
        run = code_objects(task, marked, self.marks, self.goal, marked.reached, workers)
        patches = sharpened(task, marked, self.marks, run, self.goal.aims, workers)
        objects = mend_objects(task, marked, self.marks.shape, self.goal.aims, self.most, workers)
        laid, digest = list(map(merged, objects, self.mended)), drawn.begin_hash()
        worst = take_errors(task, drawn, marked)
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
        fading=_LESS_FADING * aims.fading,
        mean=_WITH_NOISE * aims.objects,
        floor=min(most, mean_square(task.settings.psnr - _MARKED_GAP)),
    )
    drawn = code_scene(task, quarter, aims, most / task.clip.colour.level**2, workers)
    marks = _with_what_the_scene_missed(quarter, drawn, drawn.broad.max(axis=0), most, aims)
    energies = quarter.unusual.energies * drawn.errors.areas[0]
    goal = goal_for(task, energies, drawn.errors, marks, aims, workers)
    mended = [mend_scene(task, quarter, drawn, n, marks, most, workers) for n in range(len(task.planes))]
    marked = Marked(task, drawn, marks, aims.threshold, goal.fading, workers)
    task.planes.clear()
    return Draft(drawn, marks, marked, goal, most, mended)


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
