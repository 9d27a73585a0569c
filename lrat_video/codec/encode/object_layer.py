"""Code the marked cells with x264, at a QP that keeps the promises."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from ...base.clip import ClipFormat, Region
from ...base.workers import Workers
from ..decode.coarse import CoarseScene
from ..decode.low_rank import LowRank
from ..format.limits import CELL
from ..format.patches import Patch, primer
from .aims import Aims
from .boxes import patch_boxes
from .canvas import Painter, patch_pictures
from .effort import EFFORTS
from .measure import MOVING, Errors
from .task import Task
from .x264 import Tuning, code_patch, room_for, trial

_DB_FOR_EACH_QP, RUNS = 0.7, 4
MENDABLE = 0.25
"""A shortfall of up to this many dB costs less to mend than to run x264 again."""
_MOST_FAILING = 0.05
"""Likewise for the share of marked cells that are under the floor."""
_MOSTLY = 0.4
"""With this share of a chunk marked, x264 is coding the scene and its noise, and not only objects."""

_HEAVY, _FINE_QP, _MANY_CELLS = 300_000, 20, 3000
"""With more marked samples than this in each frame, or below this QP in a picture of this many cells,
x264 runs with its quicker settings."""
_WIDE, _MOST_OF_IT = 400, 0.8
"""Over a coarse scene, x264 is most of the work, so a box of more cells, or more of the picture, gets those
too, and is frugal. That saves a third of its time for 2 to 5% of its bytes, on window, sheds and motorway."""
_SAMPLE = 24, 8, 10
"""The frames, rows and columns of the piece on which the QP is tried."""
_LEAST_MOVING, _QP_CHANGES = 3000, ((-1.5, 2.0, 8.0), (-1.5, 2.0, 6.0))
"""With this many moving pixels in the piece, the QP follows their error: the change that it calls for, and
the one made. A piece that is very smooth says less of the others."""


class Goal(NamedTuple):
    """For a chunk's objects: the squared error ``allowed`` to all marked cells, and where x264 starts."""

    aims: Aims
    allowed: float
    qp: float
    fading: float


class Run(NamedTuple):
    """Patches, and how x264 was run for them."""

    patches: list[Patch]
    qp: float
    fading: float

    def finer(self, shortfall: float) -> "Run":
        """The run to try next, after one that was this many dB short."""
        return Run(self.patches, self.qp - min(shortfall + 0.2, 6) / _DB_FOR_EACH_QP, self.fading / 2)


class Reached(NamedTuple):
    """Of the marked cells: their squared error, the mean square of what moves, and each one's worst."""

    total: int
    moving: float
    cells: np.ndarray

    @classmethod
    def of(cls, errors: Errors, marks: np.ndarray, moving: np.ndarray) -> "Reached":
        """``moving`` is as ``measure.object_errors`` gives it."""
        moving = moving[marks[tuple(moving[:, :3].T)]]
        return cls(errors.total(marks), moving[:, 3].sum() / max(moving[:, 4].sum(), 1), errors.worst(marks))


class Backdrop(Protocol):
    """A coded scene of either kind, over which objects are laid."""

    def painter(self, task: Task, box: Region, marks: np.ndarray, fading: float) -> Painter: ...

    def lay(
        self, task: Task, coded: list[tuple[Patch, list[np.ndarray]]], marks: np.ndarray, workers: Workers
    ) -> None:
        """Decode patches, each from its primer, and measure them."""

    def clear(self, workers: Workers) -> None:
        """Take away what was laid over the scene."""

    def drawer(self, clip: ClipFormat, workers: Workers) -> LowRank | CoarseScene:
        """What a decoder takes a patch's first picture from."""


def goal_for(
    task: Task, energies: np.ndarray, errors: Errors, marks: np.ndarray, aims: Aims, workers: Workers
) -> Goal:
    """``energies`` are the squared differences of luma's cells from the still, and ``errors`` the scene's."""
    if not marks.any():
        return Goal(aims, 0, aims.qp, 0)
    if task.quarter:  # No mean is promised, and marked cells have their part of the scene's noise.
        allowed = aims.mean * errors.samples(marks)
    else:
        unmarked = errors.samples(~marks)
        aims = aims.beside_noise(errors.total(~marks) / unmarked if unmarked else aims.mean)
        allowed = aims.mean * task.planes[0].size - errors.total(~marks)
        allowed = max(allowed, 0.5 * aims.mean * errors.samples(marks))
    qp = _first_qp(task, energies, marks, aims, allowed / errors.samples(marks), workers)
    return Goal(aims, allowed, qp, aims.fading if marks.mean() < _MOSTLY else 0.0)


def code_objects(
    task: Task,
    scene: Backdrop,
    marks: np.ndarray,
    goal: Goal,
    measure: Callable[[], Reached],
    workers: Workers,
) -> Run:
    """The last run. Its patches are laid over the scene."""
    aims, run = goal.aims, Run([], goal.qp, goal.fading)
    for count in range(RUNS if marks.any() else 0):
        if count:
            scene.clear(workers)
        run = run._replace(patches=patches_at(task, scene, marks, run.qp, run.fading, workers))
        reached = measure()
        ratios = [
            reached.total / goal.allowed,
            reached.moving / aims.objects,
            np.quantile(reached.cells, 1 - _MOST_FAILING) / max(aims.floor, aims.mean),
        ]
        shortfall = 10 * float(np.log10(max(*ratios, 1)))
        if shortfall <= MENDABLE or run.qp <= 1 or count == RUNS - 1:
            break
        run = run.finer(shortfall)
    return run


def patches_at(
    task: Task,
    scene: Backdrop,
    marks: np.ndarray,
    qp: float,
    fading: float,
    workers: Workers,
    only: list[Patch] | None = None,
) -> list[Patch]:
    """Code and lay the patches that the marks make, or ``only`` these of them."""
    terms = scene.drawer(task.clip, workers)
    is_heavy = marks.sum() * CELL**2 > _HEAVY * len(marks) or (qp < _FINE_QP and marks[0].size > _MANY_CELLS)

    def code(group: tuple[Region, np.ndarray]) -> tuple[Patch, list[np.ndarray]]:
        box, own = group
        scene_then = terms.still(
            task.clip, int(own.any(axis=(1, 2)).argmax()), Region(*(CELL * v for v in box))
        )
        start = primer(scene_then, box, own)
        pictures = patch_pictures(scene.painter(task, box, own, fading), start, own, qp)
        tuning = _tuning(task, box.width * box.height, marks[0].size, is_heavy)
        with room_for(box):
            return code_patch(pictures, box, own, qp, tuning, workers, task.rival), start

    groups = [(one.box, one.marks) for one in only] if only else patch_boxes(marks) if marks.any() else []
    coded = workers.map(code, groups)
    scene.lay(task, coded, marks, workers)
    return [patch for patch, _ in coded]


def _tuning(task: Task, cells: int, picture_cells: int, is_heavy: bool = False) -> Tuning:
    """For a box of this many ``cells``."""
    effort = EFFORTS[task.settings.effort]
    if task.quarter and cells > min(_WIDE, _MOST_OF_IT * picture_cells):
        return Tuning(effort.heavy_x264, is_frugal=not effort.thorough)
    return Tuning(effort.heavy_x264 if is_heavy else effort.x264)


def _first_qp(
    task: Task, energies: np.ndarray, marks: np.ndarray, aims: Aims, allowed: float, workers: Workers
) -> float:
    """From a trial on the busiest piece: sharp and noisy things need a finer QP than smooth ones."""
    counts = np.convolve(
        marks.sum(axis=(1, 2)), np.ones(_SAMPLE[0]), "valid" if len(marks) >= _SAMPLE[0] else "same"
    )
    span = slice(first := int(counts.argmax()) * (len(marks) >= _SAMPLE[0]), first + _SAMPLE[0])
    busy = np.log1p(energies[span] * marks[span] / np.float32(CELL * aims.threshold) ** 2).sum(axis=0)
    sums = cv2.boxFilter(busy, -1, _SAMPLE[:0:-1], anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)
    y, x = (CELL * int(at) for at in np.unravel_index(sums.argmax(), sums.shape))
    window = slice(y, y + CELL * _SAMPLE[1]), slice(x, x + CELL * _SAMPLE[2])
    piece, still = task.planes[0][span, *window], task.stills[0][window]

    is_mostly_marked = marks.mean() >= _MOSTLY
    tuning = _tuning(task, marks[0].size if is_mostly_marked else 0, marks[0].size)

    def errors_at(qp: float) -> np.ndarray:
        return trial(piece, still, qp, tuning, workers).errors

    qp, moving = aims.qp, np.abs(piece.astype(np.int16) - still) > MOVING * aims.threshold
    if moving.sum() > _LEAST_MOVING:
        gain = 10 * np.log10(aims.object_aim / (errors_at(qp)[moving].mean() + 1e-3))
        qp += float(np.interp(gain / _DB_FOR_EACH_QP, *_QP_CHANGES))
    for _ in range(3 if is_mostly_marked else 0):  # Here a second run would double the time.
        shortfall = (
            10 * float(np.log10(errors_at(qp).mean() * task.clip.colour.level**2 / allowed + 1e-9)) + 0.2
        )
        if shortfall < 0.1:
            break
        qp -= shortfall / _DB_FOR_EACH_QP
    return qp
