"""Encode one chunk, stage by stage. The bytes depend only on the task."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...base.workers import Workers
from ...scene.cells import separate
from ..container.chunk import Chunk
from .aims import Aims
from .coarse.encoder import begin_coarsely
from .finishing import finish
from .mean_only import encode_for_the_mean
from .measure import object_errors
from .object_layer import code_objects, goal_for
from .plan import Plan, plan_layers, revised, with_failures
from .rivalry import OutdoneError, proved
from .scene_layer import code_scene
from .task import Task

_FINER, _MOST_TRIES = 4.0, 6
"""With a largest error, the layers are tried finer by this many dB at a time."""
_MOST_MENDS, _MOST_PLANS = 0.08, 3
"""A chunk is planned again if mends take more than this share of it."""


def encode_chunk(task: Task, workers: Workers, without_frames: Callable[[int], None] | None = None) -> Chunk:
    """Our coding, or the camera's packets if they are asked for or ours is soon seen to be far larger.

    The task's frames may be changed, or let go of. Then ``without_frames`` is told how many cells are
    ever marked, which is what x264's memory follows.
    """
    if task.rival and task.rival.is_asked:
        if chunk := proved(task, task.rival):
            return chunk
        task = task._replace(rival=None)
    draft = begin_coarsely(task, task.quarter, workers) if task.quarter else None
    if draft and without_frames:
        without_frames(int(draft.marks.any(axis=0).sum()))
    ours = draft.finish if draft else _with_a_full_scene
    with suppress(OutdoneError):
        return ours(task, workers)
    assert task.rival
    return proved(task, task.rival) or ours(task._replace(rival=None), workers)


def _with_a_full_scene(task: Task, workers: Workers) -> Chunk:
    """Finer layers leave fewer samples to correct, so they are made finer while the total shrinks."""
    encode: Callable[[Task, float, Workers], Chunk] = _encode
    if task.settings.floor is None:  # That search also tries what is too fine, so no rival may end it.
        encode, task = encode_for_the_mean, task._replace(rival=None)
    tolerance = task.settings.tolerance
    # Start from a quality at which not every sample needs correcting.
    finer = (
        0
        if tolerance is None
        else max(min(42, 20 * np.log10(1024 / (tolerance + 1))) - task.settings.psnr, 0)
    )
    best, task = encode(task, finer, workers), task._replace(rival=None)
    for count in range(1, _MOST_TRIES if best.corrections else 0):
        chunk = encode(task, finer + count * _FINER, workers)
        if len(chunk.pack()) > 0.99 * len(best.pack()):
            break
        best = chunk
    return best


def _encode(task: Task, finer: float, workers: Workers) -> Chunk:
    aims = Aims.of(task.settings, task.stills[0], task.clip.colour, finer)
    separation = separate(task.planes, task.stills, aims.threshold)
    plan: Plan | None = plan_layers(task, separation, aims, workers)
    chunks: list[Chunk] = []
    while plan:
        scene = code_scene(task, separation, plan, workers)
        marks = with_failures(plan.marks, scene.errors, aims.floor) if task.settings.motion else plan.marks
        goal = goal_for(task, separation.energies[0], scene.errors, marks, aims, workers)
        measure = partial(scene.reached, task, separation, marks, aims.threshold)
        patches = code_objects(task, scene, marks, goal, measure, workers).patches
        moving = object_errors(task, separation, scene.decoded[0], aims.threshold)
        chunks.append(chunk := finish(task, separation, scene, patches, workers))
        task = task._replace(rival=None)  # A finished chunk is left to the chooser.
        del scene, measure
        if len(chunk.mends) <= _MOST_MENDS * len(chunk.pack()) or len(chunks) == _MOST_PLANS:
            break
        plan = revised(task, separation, plan._replace(marks=marks), moving, chunk.steps[0], aims, workers)
    return min(chunks, key=lambda one: len(one.pack()))
