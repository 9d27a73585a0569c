"""Encode a chunk for its mean PSNR alone, with no floor: bits go wherever they remove the most error."""

import numpy as np

from ...base.workers import Workers
from ...scene.cells import Separation, separate_objects
from ..container.chunk import Chunk
from ..format.limits import MAX_QUANTISER_STEP
from ..format.patches import Patch
from .aims import QualityTargets
from .finishing import finish_full_chunk
from .object_layer import encode_patches
from .plan import LayerPlan, plan_layers, plan_with_marks
from .rate import LOG_STEP_RANGE, ExcessWindow, RateTrial, search_log_step
from .scene_layer import EncodedScene, encode_full_scene
from .scout import StepEstimate
from .task import ChunkTask

_LEAST_MARKS = 0.02
"""With less of the chunk marked, an object layer does not repay its headers."""
_QP_AT_STEP_ONE = -1.0
"""With 6 more for each doubling, x264 trades bits for error as the low-rank layer does."""
_DB_FOR_EACH_DOUBLING = 3.5
"""Of the size; used to tell whether a try that missed the mean is worth pursuing."""


def encode_for_mean_psnr(task: ChunkTask, finer: float, workers: Workers) -> Chunk:
    """The low-rank layer alone, or with an object layer if that is smaller."""
    aims = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour, finer)
    separation = separate_objects(task.planes, task.stills, aims.motion_threshold)
    is_blank = not any(energy.any() for energy in separation.energies) and not np.ptp(task.stills[0])
    free = aims if is_blank else aims._replace(still_step=MAX_QUANTISER_STEP)
    nothing = np.zeros_like(separation.objects)
    plan = plan_with_marks(task, separation, nothing, nothing[0], free, workers)
    alone = finish_full_chunk(
        task, separation, encode_full_scene(task, separation, plan, workers), [], workers
    )
    if not task.settings.motion or separation.objects.mean() < _LEAST_MARKS:
        return alone
    plan = plan_layers(task, separation, free, workers)._replace(
        max_steps=plan.max_steps, max_squared_error=np.inf
    )
    return min(
        alone, _with_objects(task, separation, plan, aims, alone, workers), key=lambda one: len(one.pack())
    )


def _with_objects(
    task: ChunkTask,
    separation: Separation,
    plan: LayerPlan,
    aims: QualityTargets,
    rival: Chunk,
    workers: Workers,
) -> Chunk:
    def attempt(log_step: float) -> RateTrial[tuple[EncodedScene, list[Patch]]]:
        scene = encode_full_scene(
            task,
            separation,
            plan._replace(estimate=StepEstimate(log_step, 0), max_log_step=log_step),
            workers,
        )
        patches = encode_patches(task, scene, plan.marks, _QP_AT_STEP_ONE + 6 * log_step, 0.0, workers)
        excess = 10 * np.log10(
            aims.max_chunk_mse * task.planes[0].size / max(scene.errors.luma_squared_error(), 1)
        )
        return RateTrial(log_step, float(excess), (scene, patches))

    log_step, excess, (scene, patches) = attempt(float(np.log2(rival.steps[0])))
    unmended = task._replace(settings=task.settings._replace(psnr=1.0))
    size = len(finish_full_chunk(unmended, separation, scene, patches, workers).pack())
    if size * 2 ** (-excess / _DB_FOR_EACH_DOUBLING) > len(rival.pack()):
        return rival
    del scene
    scene, patches = search_log_step(
        attempt, log_step + (excess - 0.13) / 3, [ExcessWindow(0, 0.27)] * 6, LOG_STEP_RANGE, 3
    ).result
    return finish_full_chunk(task, separation, scene, patches, workers)
