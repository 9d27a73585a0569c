"""The last stages: mend and correct what the layers left, measure the result, and pack it.

Encode a chunk for its mean PSNR alone, with no floor: bits go wherever they remove the most error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....base.clip import Region
from ....base.workers import Workers
from ....scene.change.separation import Separation, separate_objects
from ...container.chunk import Chunk
from ...format.checksum import sample_hash
from ...format.corrections import write_corrections
from ...format.limits import MAX_QUANTISER_STEP
from ...format.patches import Patch, pack_patches
from ...format.residual_blocks import pack_residual_blocks
from ..low_rank.layer import encode_block_streams
from ..measure import moving_pixel_errors
from ..objects.layer import choose_object_target, encode_objects, encode_patches
from ..rate import LOG_STEP_RANGE, ExcessWindow, RateTrial, search_log_step
from ..residual_blocks import add_residual_blocks, cell_mse_limits
from ..targets import QualityTargets
from ..task import ChunkTask
from .plan import LayerPlan, StepEstimate, mark_failing_cells, plan_layers, plan_with_marks, revise_plan
from .scene import EncodedScene, encode_full_scene


def finish_full_chunk(
    task: ChunkTask, separation: Separation, scene: EncodedScene, patches: list[Patch], workers: Workers
) -> Chunk:
    """This is where the promises are kept, whatever the stages before have done."""
    planes, (terms, smoothing, decoded, errors), most = task.planes, scene, task.settings.tolerance
    promises = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour)
    moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    limits = cell_mse_limits(errors, moving, promises)
    if most is not None:  # Corrections will do the work of these mends.
        limits[0] = np.where(limits[0] >= most**2, np.inf, limits[0])
    mends = pack_residual_blocks(add_residual_blocks(planes, decoded, errors, limits, workers))
    tolerance, corrections = int((most or 0) / task.clip.colour.luma_per_level), []
    if most is not None and (
        errors.peak_squared_errors.max() > most**2 or (not most and not np.array_equal(planes[0], decoded[0]))
    ):

        def correct(block: Region) -> bytes:
            return write_corrections(planes[0][:, *block.window], decoded[0][:, *block.window], tolerance)

        corrections = workers.map(correct, terms.block_terms)
        errors.update(planes, decoded, numbers=[0])
    if mends or corrections:
        moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    return Chunk(
        first_frame=task.chunk_frames.first_frame,
        timing=task.chunk_frames.timing,
        quality=errors.quality(moving),
        steps=terms.steps,
        deblocking=smoothing,
        object_layer=pack_patches(patches),
        blocks=encode_block_streams(list(terms.block_terms.values()), planes[0], workers),
        tolerance=tolerance,
        corrections=corrections,
        sample_hash=sample_hash(decoded),
        motion_samples=sum(
            int((one.marks.sum(axis=0) * errors.areas[0][one.cell_box.window]).sum()) for one in patches
        ),
        background=task.background.reference if task.background else None,
        residual_blocks=mends,
    )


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


_FINER, _MOST_TRIES = 4.0, 6
"""With a largest error, the layers are tried finer by this many dB at a time."""
_MOST_MENDS, _MOST_PLANS = 0.08, 3
"""A chunk is planned again if mends take more than this share of it."""


def encode_full_chunk(task: ChunkTask, workers: Workers) -> Chunk:
    """Finer layers leave fewer samples to correct, so they are made finer while the total shrinks."""
    encode: Callable[[ChunkTask, float, Workers], Chunk] = _encode
    if task.settings.floor is None:  # That search also tries what is too fine, so no rival may end it.
        encode, task = encode_for_mean_psnr, task._replace(passthrough=None)
    tolerance = task.settings.tolerance
    # Start from a quality at which not every sample needs correcting.
    finer = (
        0
        if tolerance is None
        else max(min(42, 20 * np.log10(1024 / (tolerance + 1))) - task.settings.psnr, 0)
    )
    best, task = encode(task, finer, workers), task._replace(passthrough=None)
    for count in range(1, _MOST_TRIES if best.corrections else 0):
        chunk = encode(task, finer + count * _FINER, workers)
        if len(chunk.pack()) > 0.99 * len(best.pack()):
            break
        best = chunk
    return best


def _encode(task: ChunkTask, finer: float, workers: Workers) -> Chunk:
    aims = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour, finer)
    separation = separate_objects(task.planes, task.stills, aims.motion_threshold)
    plan: LayerPlan | None = plan_layers(task, separation, aims, workers)
    chunks: list[Chunk] = []
    while plan:
        scene = encode_full_scene(task, separation, plan, workers)
        marks = (
            mark_failing_cells(plan.marks, scene.errors, aims.max_cell_mse)
            if task.settings.motion
            else plan.marks
        )
        goal = choose_object_target(task, separation.energies[0], scene.errors, marks, aims, workers)
        measure = partial(scene.measure_objects, task, separation, marks, aims.motion_threshold)
        patches = encode_objects(task, scene, marks, goal, measure, workers).patches
        moving = moving_pixel_errors(task, separation, scene.decoded[0], aims.motion_threshold)
        chunks.append(chunk := finish_full_chunk(task, separation, scene, patches, workers))
        task = task._replace(passthrough=None)  # A finished chunk is left to the chooser.
        del scene, measure
        if len(chunk.residual_blocks) <= _MOST_MENDS * len(chunk.pack()) or len(chunks) == _MOST_PLANS:
            break
        plan = revise_plan(
            task, separation, plan._replace(marks=marks), moving, chunk.steps[0], aims, workers
        )
    return min(chunks, key=lambda one: len(one.pack()))
