"""Encode one chunk, stage by stage. The bytes depend only on the task."""

from collections.abc import Callable
from contextlib import suppress

from ...base.workers import Workers
from ..container.chunk import Chunk
from .coarse.encoder import begin_coarse_chunk
from .full.encoder import encode_full_chunk
from .passthrough.selection import EarlyExitError, verified_passthrough_chunk
from .task import ChunkTask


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
    ours = draft.finish if draft else encode_full_chunk
    with suppress(EarlyExitError):
        return ours(task, workers)
    assert task.passthrough
    return verified_passthrough_chunk(task, task.passthrough) or ours(
        task._replace(passthrough=None), workers
    )
