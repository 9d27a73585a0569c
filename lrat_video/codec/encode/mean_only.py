"""Encode a chunk for its mean PSNR alone, with no floor: bits go wherever they remove the most error."""

import numpy as np

from ...base.workers import Workers
from ...scene.cells import Separation, separate
from ..container.chunk import Chunk
from ..format.limits import MOST_STEP
from ..format.patches import Patch
from .aims import Aims
from .finishing import finish
from .object_layer import patches_at
from .plan import Plan, plan_for, plan_layers
from .rate import LOG_STEP_RANGE, Try, Window, search
from .scene_layer import Scene, code_scene
from .scout import Estimate
from .task import Task

_LEAST_MARKS = 0.02
"""With less of the chunk marked, an object layer does not repay its headers."""
_QP_AT_STEP_ONE = -1.0
"""With 6 more for each doubling, x264 trades bits for error as the low-rank layer does."""
_DB_FOR_EACH_DOUBLING = 3.5
"""Of the size; used to tell whether a try that missed the mean is worth pursuing."""


def encode_for_the_mean(task: Task, finer: float, workers: Workers) -> Chunk:
    """The low-rank layer alone, or with an object layer if that is smaller."""
    aims = Aims.of(task.settings, task.stills[0], task.clip.colour, finer)
    separation = separate(task.planes, task.stills, aims.threshold)
    is_blank = not any(energy.any() for energy in separation.energies) and not np.ptp(task.stills[0])
    free = aims if is_blank else aims._replace(still_step=MOST_STEP)
    nothing = np.zeros_like(separation.objects)
    plan = plan_for(task, separation, nothing, nothing[0], free, workers)
    alone = finish(task, separation, code_scene(task, separation, plan, workers), [], workers)
    if not task.settings.motion or separation.objects.mean() < _LEAST_MARKS:
        return alone
    plan = plan_layers(task, separation, free, workers)._replace(most_steps=plan.most_steps, allowed=np.inf)
    return min(
        alone, _with_objects(task, separation, plan, aims, alone, workers), key=lambda one: len(one.pack())
    )


def _with_objects(
    task: Task, separation: Separation, plan: Plan, aims: Aims, rival: Chunk, workers: Workers
) -> Chunk:
    def attempt(log_step: float) -> Try[tuple[Scene, list[Patch]]]:
        scene = code_scene(
            task, separation, plan._replace(estimate=Estimate(log_step, 0), coarsest=log_step), workers
        )
        patches = patches_at(task, scene, plan.marks, _QP_AT_STEP_ONE + 6 * log_step, 0.0, workers)
        excess = 10 * np.log10(aims.mean * task.planes[0].size / max(scene.errors.total(), 1))
        return Try(log_step, float(excess), (scene, patches))

    log_step, excess, (scene, patches) = attempt(float(np.log2(rival.steps[0])))
    unmended = task._replace(settings=task.settings._replace(psnr=1.0))
    size = len(finish(unmended, separation, scene, patches, workers).pack())
    if size * 2 ** (-excess / _DB_FOR_EACH_DOUBLING) > len(rival.pack()):
        return rival
    del scene
    scene, patches = search(
        attempt, log_step + (excess - 0.13) / 3, [Window(0, 0.27)] * 6, LOG_STEP_RANGE, 3
    ).result
    return finish(task, separation, scene, patches, workers)
