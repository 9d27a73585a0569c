"""Encode one chunk with a full scene: one that codes all of each frame at full size, unlike ``coarse/``.

``encode_chunk`` calls ``encode_full_chunk``. The stages are:

1. Separate: find the 16x16 cells that differ from the chunk's still picture (``scene.separation``).
2. Plan: *mark* the cells that go to the object layer, and estimate the scene's step (``plan.py``).
3. Scene: code the frames without the marked cells, as low-rank terms (``scene.py``).
4. Objects: code the marked cells with x264, in boxes called *patches* (``objects/``).
5. Finish: add residual blocks to cells that are still too poor, and corrections to single luma samples
   that are beyond ``--max-error`` (or are not exact, if over 56 dB is asked for). Then measure and pack it.

A chunk that needs many residual blocks, or any corrections, may be encoded several times to find a smaller
result. The *floor* is the lowest PSNR that any cell may have. With ``--floor off``, neither it nor the
objects' PSNR is promised. ``encode_for_mean_psnr`` then runs the stages differently: it tries the chunk as a
scene alone, and perhaps with objects too, and spends bits wherever they remove the most error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....base.clip import Region
from ....base.workers import Workers
from ....scene.separation import Separation, separate_objects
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

# With ``--max-error``, the scene and object layers start at a PSNR that suits the limit, if that is above the
# PSNR asked for. This is the highest that the limit can call for.
_MAX_STARTING_PSNR = 42
# They are then tried finer by this many dB at a time.
_REFINEMENT_DB = 4.0
# The most encodings in that search.
_MAX_REFINEMENT_TRIALS = 6
# The search ends at an encoding that is larger than this share of the best so far.
_MAX_REFINED_SIZE_RATIO = 0.99

# A chunk may be planned again if residual blocks take more than this share of its bytes.
_MAX_RESIDUAL_SHARE = 0.08
# The most plans that are encoded for one chunk.
_MAX_PLANS = 3

# The rest are for a chunk with no floor.
# With a smaller share of its cells marked, an object layer does not repay its headers.
_MIN_MARKED_SHARE = 0.02
# At this QP, plus 6 for each doubling of the step, x264 trades bits for error as the low-rank layer does.
_QP_AT_STEP_ONE = -1.0
# The PSNR gained by doubling the size. It tells whether a trial that missed its target is worth pursuing.
_DB_PER_SIZE_DOUBLING = 3.5
# The PSNR that is expected to be lost by doubling the step of both layers.
_DB_PER_STEP_DOUBLING = 3
# The search for that step may end this far above the target PSNR.
_MAX_OVERSHOOT_DB = 0.27
# It starts by aiming this far above the target, which is about the middle of that range.
_AIMED_OVERSHOOT_DB = 0.13
# The most trials in that search.
_MAX_STEP_TRIALS = 6


def encode_full_chunk(task: ChunkTask, workers: Workers) -> Chunk:
    """Encode a chunk with a full scene.

    Raises ``EarlyExitError`` if x264 is forecast to need clearly more bytes than ``task.passthrough``, the
    camera's own packets. That is checked only with a floor, and only in the first encoding.

    With a limit on each sample's error, finer layers leave fewer samples to correct. So they are made
    finer for as long as the total shrinks.
    """
    encode: Callable[[ChunkTask, float, Workers], Chunk] = _encode_with_floor
    if task.settings.floor is None:
        encode = encode_for_mean_psnr
        # That search also tries steps that are too fine, whose size must not cause an early exit.
        task = task._replace(passthrough=None)

    finer_db: float = 0
    tolerance = task.settings.tolerance
    if tolerance is not None:
        # Start where the rms error is about (tolerance + 1) / 4, so that few samples need correcting.
        starting_psnr = min(_MAX_STARTING_PSNR, 20 * np.log10(1024 / (tolerance + 1)))
        finer_db = max(starting_psnr - task.settings.psnr, 0)
    best = encode(task, finer_db, workers)
    if not best.corrections:
        return best

    task = task._replace(passthrough=None)
    for trial in range(1, _MAX_REFINEMENT_TRIALS):
        chunk = encode(task, finer_db + trial * _REFINEMENT_DB, workers)
        if _packed_size(chunk) > _MAX_REFINED_SIZE_RATIO * _packed_size(best):
            break
        best = chunk
    return best


def _packed_size(chunk: Chunk) -> int:
    return len(chunk.pack())


def _encode_with_floor(task: ChunkTask, finer_db: float, workers: Workers) -> Chunk:
    """Run all the stages, with the layers aiming ``finer_db`` above what is promised.

    If the result needs many residual blocks, the plan may be revised. The smallest result is returned.
    """
    targets = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour, finer_db)
    separation = separate_objects(task.planes, task.stills, targets.motion_threshold)
    plan: LayerPlan | None = plan_layers(task, separation, targets, workers)
    chunks: list[Chunk] = []
    while plan:
        scene = encode_full_scene(task, separation, plan, workers)

        marks = plan.marks
        if task.settings.motion:
            marks = mark_failing_cells(marks, scene.errors, targets.max_cell_mse)
        object_target = choose_object_target(
            task, separation.energies[0], scene.errors, marks, targets, workers
        )
        measure = partial(scene.measure_objects, task, separation, marks, targets.motion_threshold)
        patches = encode_objects(task, scene, marks, object_target, measure, workers).patches

        # A revised plan needs the errors as they are before the residual blocks.
        moving = moving_pixel_errors(task, separation, scene.decoded[0], targets.motion_threshold)
        chunk = finish_full_chunk(task, separation, scene, patches, workers)
        chunks.append(chunk)
        # No early exit from here on: ``PassthroughSelector`` compares finished chunks.
        task = task._replace(passthrough=None)
        del scene, measure  # They hold a decoded copy of the chunk.

        has_few_residuals = len(chunk.residual_blocks) <= _MAX_RESIDUAL_SHARE * _packed_size(chunk)
        if has_few_residuals or len(chunks) == _MAX_PLANS:
            break
        luma_step, _ = chunk.steps
        plan = revise_plan(task, separation, plan._replace(marks=marks), moving, luma_step, targets, workers)
    return min(chunks, key=_packed_size)


def finish_full_chunk(
    task: ChunkTask, separation: Separation, scene: EncodedScene, patches: list[Patch], workers: Workers
) -> Chunk:
    """Add residual blocks and corrections where the layers fall short, and build the chunk.

    This enforces the floor, the mean and the largest error, whatever the stages before have done, and brings
    the objects to about their limit. ``scene.decoded`` must already have the patches on it. It is changed in
    place, and so is ``scene.errors``.
    """
    planes = task.planes
    decoded = scene.decoded
    errors = scene.errors
    max_error = task.settings.tolerance
    promises = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour)

    moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    limits = cell_mse_limits(errors, moving, promises)
    if max_error is not None:
        # The corrections leave no cell's luma MSE above max_error^2, so a looser limit needs no block.
        limits[0] = np.where(limits[0] >= max_error**2, np.inf, limits[0])
    residual_blocks = pack_residual_blocks(add_residual_blocks(planes, decoded, errors, limits, workers))

    # ``max_error`` limits luma as it is displayed. The chunk's ``tolerance`` is that limit in stored levels.
    tolerance = int((max_error or 0) / task.clip.colour.luma_per_level)
    corrections = []
    if _needs_corrections(planes[0], scene, max_error):

        def correct(block: Region) -> bytes:
            return write_corrections(planes[0][:, *block.window], decoded[0][:, *block.window], tolerance)

        corrections = workers.map(correct, scene.terms.block_terms)
        errors.update(planes, decoded, plane_numbers=[0])

    if residual_blocks or corrections:
        moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    motion_samples = sum(
        int((patch.marks.sum(axis=0) * errors.areas[0][patch.cell_box.window]).sum()) for patch in patches
    )
    return Chunk(
        first_frame=task.chunk_frames.first_frame,
        timing=task.chunk_frames.timing,
        quality=errors.error_stats(moving),
        steps=scene.terms.steps,
        deblocking=scene.deblocking,
        object_layer=pack_patches(patches),
        blocks=encode_block_streams(list(scene.terms.block_terms.values()), planes[0], workers),
        tolerance=tolerance,
        corrections=corrections,
        sample_hash=sample_hash(decoded),
        motion_samples=motion_samples,
        background=task.background.reference if task.background else None,
        residual_blocks=residual_blocks,
    )


def _needs_corrections(luma: np.ndarray, scene: EncodedScene, max_error: int | None) -> bool:
    """Whether any decoded luma sample is further than ``max_error`` from the original."""
    if max_error is None:
        return False
    if scene.errors.peak_squared_errors.max() > max_error**2:
        return True
    # Samples beyond the limited range can differ, and yet be displayed alike.
    return max_error == 0 and not np.array_equal(luma, scene.decoded[0])


def encode_for_mean_psnr(task: ChunkTask, finer_db: float, workers: Workers) -> Chunk:
    """Encode a chunk that has no floor: as a low-rank layer alone, or with objects if that is smaller.

    The layers aim ``finer_db`` above the PSNR that is promised.
    """
    targets = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour, finer_db)
    separation = separate_objects(task.planes, task.stills, targets.motion_threshold)

    # Only the mean limits the step, unless the whole chunk is one flat shade.
    is_blank = not any(energy.any() for energy in separation.energies) and not np.ptp(task.stills[0])
    plan_targets = targets if is_blank else targets._replace(still_step=MAX_QUANTISER_STEP)

    no_marks = np.zeros_like(separation.objects)
    plan = plan_with_marks(task, separation, no_marks, no_marks[0], plan_targets, workers)
    scene_only = finish_full_chunk(
        task, separation, encode_full_scene(task, separation, plan, workers), patches=[], workers=workers
    )
    if not task.settings.motion or separation.objects.mean() < _MIN_MARKED_SHARE:
        return scene_only

    # Lift the plan's limit on the scene's error, so that the scene accepts each step that the search tries.
    plan = plan_layers(task, separation, plan_targets, workers)._replace(
        max_steps=plan.max_steps, max_squared_error=np.inf
    )
    with_objects = _encode_mean_with_objects(task, separation, plan, targets, scene_only, workers)
    return min(scene_only, with_objects, key=_packed_size)


def _encode_mean_with_objects(
    task: ChunkTask,
    separation: Separation,
    plan: LayerPlan,
    targets: QualityTargets,
    scene_only: Chunk,
    workers: Workers,
) -> Chunk:
    """Search for the step, and the QP that goes with it, at which both layers together just meet the mean.

    If a first trial shows that this will not be smaller than ``scene_only``, that is returned.
    """

    def attempt(log_step: float) -> RateTrial[tuple[EncodedScene, list[Patch]]]:
        fixed_step_plan = plan._replace(estimate=StepEstimate(log_step, tile_bytes=0), max_log_step=log_step)
        scene = encode_full_scene(task, separation, fixed_step_plan, workers)
        qp = _QP_AT_STEP_ONE + 6 * log_step
        patches = encode_patches(task, scene, plan.marks, qp, denoise_threshold=0.0, workers=workers)
        max_squared_error = targets.max_chunk_mse * task.planes[0].size
        excess_db = 10 * np.log10(max_squared_error / max(scene.errors.luma_squared_error(), 1))
        return RateTrial(log_step, float(excess_db), (scene, patches))

    scene_only_step, _ = scene_only.steps
    log_step, excess_db, (scene, patches) = attempt(float(np.log2(scene_only_step)))
    # Finish the chunk as if only 1 dB were promised. It then gets no residual blocks, so its size is that of
    # the layers and any corrections.
    undemanding_task = task._replace(settings=task.settings._replace(psnr=1.0))
    size = _packed_size(finish_full_chunk(undemanding_task, separation, scene, patches, workers))
    if size * 2 ** (-excess_db / _DB_PER_SIZE_DOUBLING) > _packed_size(scene_only):
        return scene_only
    del scene  # It holds a decoded copy of the chunk.

    log_step += (excess_db - _AIMED_OVERSHOOT_DB) / _DB_PER_STEP_DOUBLING
    windows = [ExcessWindow(low=0, high=_MAX_OVERSHOOT_DB)] * _MAX_STEP_TRIALS
    scene, patches = search_log_step(attempt, log_step, windows, LOG_STEP_RANGE, _DB_PER_STEP_DOUBLING).result
    return finish_full_chunk(task, separation, scene, patches, workers)
