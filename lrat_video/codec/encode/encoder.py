"""The encoder's entry point: turn one task into a ``Chunk``.

The executors in ``jobs/`` call it, on threads or on a cluster. The bytes depend only on the task. The work
is done by ``full/``, or by ``coarse/`` if the scene's change is to be coded at quarter size.

A chunk may also be stored as the camera's own packets (*passthrough*). If the task has them, they are
returned in two cases: the task requires them, as for ``--exact-events``, or x264 is forecast to need clearly
more bytes (an *early exit*). That choice is final. If our coding is returned, ``passthrough.selection`` may
still store the packets in its place.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...base.workers import Workers
from ..container.chunk import Chunk
from .coarse.encoder import PendingCoarseChunk
from .coarse.planner import CoarseTask
from .full.encoder import encode_full_chunk
from .passthrough.selection import EarlyExitError, verified_passthrough_chunk
from .task import ChunkTask

# A task for either kind of scene.
Task = ChunkTask | CoarseTask


def encode_chunk(task: Task, workers: Workers) -> Chunk:
    """Encode a chunk, or return the camera's packets if they are required or cause an early exit.

    Packets that do not decode to the very same frames are never returned, even if they are required. The
    chunk is then encoded as if there were none.

    A full chunk overwrites parts of the task's frames while it works, and restores them. A coarse chunk uses
    up the task's snapshots.
    """
    if task.passthrough and task.passthrough.is_required:
        if chunk := verified_passthrough_chunk(task.clip, task.passthrough):
            return chunk
        task = task._replace(passthrough=None)

    encode: Callable[[Any, Workers], Chunk] = encode_full_chunk
    if isinstance(task, CoarseTask):
        encode = PendingCoarseChunk.begin(task, workers).finish
    with suppress(EarlyExitError):
        return encode(task, workers)

    # Our coding was given up for the camera's packets. If those do not decode, it must run after all.
    assert task.passthrough
    if chunk := verified_passthrough_chunk(task.clip, task.passthrough):
        return chunk
    return encode(task._replace(passthrough=None), workers)
