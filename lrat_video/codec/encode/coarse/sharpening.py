"""Judge objects part by part. In a chunk's mean, something large and smooth hides a small, sharp thing."""

import numpy as np

from ....base.workers import Workers
from ...format.patches import Patch
from ..aims import Aims
from ..mending import moving_limits
from ..object_layer import RUNS, Run, patches_at
from ..task import Task
from .marked import Marked

_LET_OFF = 0.6
"""The dB by which a patch may miss the chunk's aim. It is then still within the promise."""
_LEAST_MOVING = 1000
"""Fewer moving pixels, in all of a chunk's frames, are specks."""
_SIDE, _LOCAL_GAP = 2, 2.8
"""Within a patch, what moves in a square of this many cells is at most so many dB under the chunk's aim."""


def sharpened(
    task: Task, marked: Marked, marks: np.ndarray, run: Run, aims: Aims, workers: Workers
) -> list[Patch]:
    """The run's patches. Those that fall short are coded and laid again, more finely."""

    def shortfall(patch: Patch) -> float:
        error, count = marked.moving_in(patch)
        return 10 * float(np.log10(max(error / count / aims.objects, 1))) if count >= _LEAST_MOVING else 0.0

    def sharpen(patch: Patch) -> Patch:
        own = run
        for _ in range(RUNS - 1):
            if (short := shortfall(patch)) <= _LET_OFF or own.qp <= 1:
                break
            own = own.finer(short - _LET_OFF / 2)
            (patch,) = patches_at(task, marked, marks, own.qp, own.fading, workers, [patch])
        return patch

    return list(map(sharpen, run.patches))


def local_limits(marked: Marked, aims: Aims) -> np.ndarray:
    """The mean square of luma that each marked cell may have, for no square to be left far behind."""
    rows, columns = marked.places[:, 1:].T // _SIDE
    squares, allowed = rows * (columns.max(initial=0) + 1) + columns, aims.objects * 10 ** (_LOCAL_GAP / 10)
    errors, counts = (np.bincount(squares, marked.moving[:, column]) for column in (3, 4))
    means = marked.errors.means(0)[0, 0]
    limits = np.full(len(means), np.inf)
    for square in np.flatnonzero((counts >= _LEAST_MOVING) & (errors > allowed * counts)):
        own = squares == square
        limits[own] = moving_limits(means[own], marked.moving[own], allowed)
    return limits
