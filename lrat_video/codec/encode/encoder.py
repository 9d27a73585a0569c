"""Encode one chunk, stage by stage. The bytes depend only on the task."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...base.workers import Workers
from ...scene.change.separation import separate_objects
from ..container.chunk import Chunk
from .coarse.encoder import begin_coarse_chunk
from .full.encoder import encode_for_mean_psnr, finish_full_chunk
from .full.plan import LayerPlan, mark_failing_cells, plan_layers, revise_plan
from .full.scene import encode_full_scene
from .measure import moving_pixel_errors
from .objects.layer import choose_object_target, encode_objects
from .passthrough.selection import EarlyExitError, verified_passthrough_chunk
from .targets import QualityTargets
from .task import ChunkTask

_FINER, _MOST_TRIES = 4.0, 6
"""With a largest error, the layers are tried finer by this many dB at a time."""
_MOST_MENDS, _MOST_PLANS = 0.08, 3
"""A chunk is planned again if mends take more than this share of it."""


def encode_chunk(
    task: ChunkTask, workers: Workers, without_frames: Callable[[int], None] | None = None
) -> Chunk:
    """Our coding, or the camera's packets if they are asked for or ours is soon seen to be far larger.

    The task's frames may be changed, or let go of. Then ``without_frames`` is told how many cells are
    ever marked, which is what x264's memory follows.
    """
    if task.passthrough and task.passthrough.is_required:
        if chunk := verified_passthrough_chunk(task, task.passthrough):
            return chunk
        task = task._replace(passthrough=None)
    draft = begin_coarse_chunk(task, task.coarse_analysis, workers) if task.coarse_analysis else None
    if draft and without_frames:
        without_frames(int(draft.marks.any(axis=0).sum()))
    ours = draft.finish if draft else _with_a_full_scene
    with suppress(EarlyExitError):
        return ours(task, workers)
    assert task.passthrough
    return verified_passthrough_chunk(task, task.passthrough) or ours(
        task._replace(passthrough=None), workers
    )


def _with_a_full_scene(task: ChunkTask, workers: Workers) -> Chunk:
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
