"""Judge objects part by part. In a chunk's mean, something large and smooth hides a small, sharp thing."""

import numpy as np

from ....base.workers import Workers
from ...format.patches import Patch
from ..aims import QualityTargets
from ..mending import moving_cell_mse_limits
from ..object_layer import MAX_X264_PASSES, X264Pass, encode_patches
from ..task import ChunkTask
from .marked import MarkedCells

_LET_OFF = 0.6
"""The dB by which a patch may miss the chunk's aim. It is then still within the promise."""
_LEAST_MOVING = 1000
"""Fewer moving pixels, in all of a chunk's frames, are specks."""
_SIDE, _LOCAL_GAP = 2, 2.8
"""Within a patch, what moves in a square of this many cells is at most so many dB under the chunk's aim."""


def reencode_poor_patches(
    task: ChunkTask,
    marked: MarkedCells,
    marks: np.ndarray,
    run: X264Pass,
    aims: QualityTargets,
    workers: Workers,
) -> list[Patch]:
    """The run's patches. Those that fall short are coded and laid again, more finely."""

    def shortfall(patch: Patch) -> float:
        error, count = marked.moving_error_of(patch)
        return (
            10 * float(np.log10(max(error / count / aims.max_object_mse, 1)))
            if count >= _LEAST_MOVING
            else 0.0
        )

    def sharpen(patch: Patch) -> Patch:
        own = run
        for _ in range(MAX_X264_PASSES - 1):
            if (short := shortfall(patch)) <= _LET_OFF or own.qp <= 1:
                break
            own = own.next_pass(short - _LET_OFF / 2)
            (patch,) = encode_patches(task, marked, marks, own.qp, own.denoise_threshold, workers, [patch])
        return patch

    return list(map(sharpen, run.patches))


def local_mse_limits(marked: MarkedCells, aims: QualityTargets) -> np.ndarray:
    """The mean square of luma that each marked cell may have, for no square to be left far behind."""
    rows, columns = marked.places[:, 1:].T // _SIDE
    squares, allowed = (
        rows * (columns.max(initial=0) + 1) + columns,
        aims.max_object_mse * 10 ** (_LOCAL_GAP / 10),
    )
    errors, counts = (np.bincount(squares, marked.moving_errors[:, column]) for column in (3, 4))
    means = marked.errors.cell_mse(0)[0, 0]
    limits = np.full(len(means), np.inf)
    for square in np.flatnonzero((counts >= _LEAST_MOVING) & (errors > allowed * counts)):
        own = squares == square
        limits[own] = moving_cell_mse_limits(means[own], marked.moving_errors[own], allowed)
    return limits
