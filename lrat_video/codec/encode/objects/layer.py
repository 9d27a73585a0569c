"""Gather marks into a few patches, so that x264 sees only where and when there are objects.

Code the marked cells with x264, at a QP that keeps the promises.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from scipy import ndimage

from ....base.clip import ClipFormat, Region
from ....base.workers import Workers
from ....scene.grid import marked_indices
from ....scene.marks import dilate_marks
from ...decode.scene_layer import CoarseScene, LowRankLayer
from ...format.limits import CELL
from ...format.patches import Patch, primer_picture
from ..effort import EFFORTS
from ..measure import MOVING_THRESHOLD_RATIO, ErrorMap, MovingErrors
from ..targets import QualityTargets
from ..task import ChunkTask
from .patch_encoder import (
    CellPainter,
    X264Tuning,
    encode_patch,
    large_patch_lock,
    patch_pictures,
    trial_encode,
)

_MOST_GROUPS = 200
_PATCH_COST, _PICTURE_COST, _PRIMER_PICTURES = 4000, 150, 10
"""What a patch and each of its pictures cost in bytes and time, counted in cells that are skipped, and
how many pictures its first is worth."""
_MOST_COVER = 3
"""Patches together cover the picture at most this many times."""


def group_marks_into_patches(marks: np.ndarray) -> list[tuple[Region, np.ndarray]]:
    """Each patch's box of cells, and its own marks in that box. Largest first, to keep all cores busy."""
    spread = dilate_marks(marks)
    labels, count = ndimage.label(spread)
    while count > _MOST_GROUPS:
        labels, count = ndimage.label(spread := dilate_marks(spread))
    labels *= marks
    places = ndimage.find_objects(labels)
    boxes = _Boxes(
        left=np.array([x.start for _, _, x in places]),
        top=np.array([y.start for _, y, _ in places]),
        right=np.array([x.stop for _, _, x in places]),
        bottom=np.array([y.stop for _, y, _ in places]),
    )
    frames = np.zeros((count + 1, len(marks)), np.float32)
    marked = marked_indices(marks).T
    frames[labels[*marked], marked[0]] = 1
    patches = []
    for members, box in _merged(boxes, frames[1:], marks[0].size):
        patches.append((box, np.isin(np.arange(count + 1), members).take(labels[:, *box.window])))
    return sorted(patches, key=lambda patch: -patch[1].sum())


class _Boxes(NamedTuple):
    """The edges of several boxes, in cells. ``right`` and ``bottom`` are exclusive."""

    left: np.ndarray
    top: np.ndarray
    right: np.ndarray
    bottom: np.ndarray

    @property
    def areas(self) -> np.ndarray:
        return (self.right - self.left) * (self.bottom - self.top)

    def pairwise_unions(self) -> "_Boxes":
        return _Boxes(
            left=np.minimum.outer(self.left, self.left),
            top=np.minimum.outer(self.top, self.top),
            right=np.maximum.outer(self.right, self.right),
            bottom=np.maximum.outer(self.bottom, self.bottom),
        )

    def region(self, i: int) -> Region:
        left, top, right, bottom = (int(edge[i]) for edge in self)
        return Region(left, top, right - left, bottom - top)


def _merged(boxes: _Boxes, frames: np.ndarray, cells: int) -> list[tuple[list[int], Region]]:
    """Join the pair of groups that saves most, for as long as one does."""
    members = [[label + 1] for label in range(len(boxes.left))]
    while len(members) > 1:
        counts = frames.sum(axis=1)
        joined, together = boxes.pairwise_unions(), counts[:, None] + counts - frames @ frames.T
        costs = _PATCH_COST + (_PRIMER_PICTURES + together) * (_PICTURE_COST + joined.areas)
        gains = costs.diagonal()[:, None] + costs.diagonal() - costs
        gains[np.tril_indices(len(gains))] = -np.inf
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if gains[i, j] <= 0 and boxes.areas.sum() <= _MOST_COVER * cells:
            break
        for edge, joined_edge in zip(boxes, joined, strict=True):
            edge[i] = joined_edge[i, j]
        frames[i], members[i] = np.maximum(frames[i], frames[j]), members[i] + members[j]
        boxes, frames = _Boxes(*(np.delete(edge, j) for edge in boxes)), np.delete(frames, j, 0)
        del members[j]
    return [(labels, boxes.region(i)) for i, labels in enumerate(members)]


_DB_FOR_EACH_QP, MAX_X264_PASSES = 0.7, 4
MAX_SHORTFALL_DB = 0.25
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


class ObjectTarget(NamedTuple):
    """For a chunk's objects: the squared error ``allowed`` to all marked cells, and where x264 starts."""

    targets: QualityTargets
    max_squared_error: float
    qp: float
    denoise_threshold: float


class X264Pass(NamedTuple):
    """Patches, and how x264 was run for them."""

    patches: list[Patch]
    qp: float
    denoise_threshold: float

    def next_pass(self, shortfall: float) -> "X264Pass":
        """The run to try next, after one that was this many dB short."""
        return X264Pass(
            self.patches, self.qp - min(shortfall + 0.2, 6) / _DB_FOR_EACH_QP, self.denoise_threshold / 2
        )


class ObjectErrors(NamedTuple):
    """Of the marked cells: their squared error, the mean square of what moves, and each one's worst."""

    squared_error: int
    moving_mse: float
    cell_mse: np.ndarray

    @classmethod
    def from_error_map(cls, errors: ErrorMap, marks: np.ndarray, moving: MovingErrors) -> "ObjectErrors":
        """``moving`` is as ``measure.object_errors`` gives it."""
        moving = moving.take(marks[moving.cell_index])
        return cls(
            errors.luma_squared_error(marks),
            moving.squared_errors.sum() / max(moving.pixel_counts.sum(), 1),
            errors.worst_plane_mse(marks),
        )


class ObjectCompositor(Protocol):
    """A coded scene of either kind, over which objects are laid."""

    def cell_painter(self, task: ChunkTask, box: Region, marks: np.ndarray, fading: float) -> CellPainter: ...

    def overlay_patches(
        self,
        task: ChunkTask,
        coded: list[tuple[Patch, list[np.ndarray]]],
        marks: np.ndarray,
        workers: Workers,
    ) -> None:
        """Decode patches, each from its primer, and measure them."""

    def remove_patches(self, workers: Workers) -> None:
        """Take away what was laid over the scene."""

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> LowRankLayer | CoarseScene:
        """What a decoder takes a patch's first picture from."""


def choose_object_target(
    task: ChunkTask,
    energies: np.ndarray,
    errors: ErrorMap,
    marks: np.ndarray,
    aims: QualityTargets,
    workers: Workers,
) -> ObjectTarget:
    """``energies`` are the squared differences of luma's cells from the still, and ``errors`` the scene's."""
    if not marks.any():
        return ObjectTarget(aims, 0, aims.qp, 0)
    if task.coarse_analysis:  # No mean is promised, and marked cells have their part of the scene's noise.
        allowed = aims.max_chunk_mse * errors.luma_sample_count(marks)
    else:
        unmarked = errors.luma_sample_count(~marks)
        aims = aims.relaxed_for_scene_error(
            errors.luma_squared_error(~marks) / unmarked if unmarked else aims.max_chunk_mse
        )
        allowed = aims.max_chunk_mse * task.planes[0].size - errors.luma_squared_error(~marks)
        allowed = max(allowed, 0.5 * aims.max_chunk_mse * errors.luma_sample_count(marks))
    qp = _first_qp(task, energies, marks, aims, allowed / errors.luma_sample_count(marks), workers)
    return ObjectTarget(aims, allowed, qp, aims.denoise_threshold if marks.mean() < _MOSTLY else 0.0)


def encode_objects(
    task: ChunkTask,
    scene: ObjectCompositor,
    marks: np.ndarray,
    goal: ObjectTarget,
    measure: Callable[[], ObjectErrors],
    workers: Workers,
) -> X264Pass:
    """The last run. Its patches are laid over the scene."""
    aims, run = goal.targets, X264Pass([], goal.qp, goal.denoise_threshold)
    for count in range(MAX_X264_PASSES if marks.any() else 0):
        if count:
            scene.remove_patches(workers)
        run = run._replace(patches=encode_patches(task, scene, marks, run.qp, run.denoise_threshold, workers))
        reached = measure()
        ratios = [
            reached.squared_error / goal.max_squared_error,
            reached.moving_mse / aims.max_object_mse,
            np.quantile(reached.cell_mse, 1 - _MOST_FAILING) / max(aims.max_cell_mse, aims.max_chunk_mse),
        ]
        shortfall = 10 * float(np.log10(max(*ratios, 1)))
        if shortfall <= MAX_SHORTFALL_DB or run.qp <= 1 or count == MAX_X264_PASSES - 1:
            break
        run = run.next_pass(shortfall)
    return run


def encode_patches(
    task: ChunkTask,
    scene: ObjectCompositor,
    marks: np.ndarray,
    qp: float,
    fading: float,
    workers: Workers,
    only: list[Patch] | None = None,
) -> list[Patch]:
    """Code and lay the patches that the marks make, or ``only`` these of them."""
    terms = scene.scene_decoder(task.clip, workers)
    is_heavy = marks.sum() * CELL**2 > _HEAVY * len(marks) or (qp < _FINE_QP and marks[0].size > _MANY_CELLS)

    def code(group: tuple[Region, np.ndarray]) -> tuple[Patch, list[np.ndarray]]:
        box, own = group
        scene_then = terms.render_frame(
            task.clip, int(own.any(axis=(1, 2)).argmax()), Region(*(CELL * v for v in box))
        )
        start = primer_picture(scene_then, box, own)
        pictures = patch_pictures(scene.cell_painter(task, box, own, fading), start, own, qp)
        tuning = _tuning(task, box.width * box.height, marks[0].size, is_heavy)
        with large_patch_lock(box):
            return encode_patch(pictures, box, own, qp, tuning, workers, task.passthrough), start

    groups = (
        [(one.cell_box, one.marks) for one in only]
        if only
        else group_marks_into_patches(marks)
        if marks.any()
        else []
    )
    coded = workers.map(code, groups)
    scene.overlay_patches(task, coded, marks, workers)
    return [patch for patch, _ in coded]


def _tuning(task: ChunkTask, cells: int, picture_cells: int, is_heavy: bool = False) -> X264Tuning:
    """For a box of this many ``cells``."""
    effort = EFFORTS[task.settings.effort]
    if task.coarse_analysis and cells > min(_WIDE, _MOST_OF_IT * picture_cells):
        return X264Tuning(effort.quick_x264_options, is_low_cost=not effort.is_thorough)
    return X264Tuning(effort.quick_x264_options if is_heavy else effort.x264_options)


def _first_qp(
    task: ChunkTask,
    energies: np.ndarray,
    marks: np.ndarray,
    aims: QualityTargets,
    allowed: float,
    workers: Workers,
) -> float:
    """From a trial on the busiest piece: sharp and noisy things need a finer QP than smooth ones."""
    counts = np.convolve(
        marks.sum(axis=(1, 2)), np.ones(_SAMPLE[0]), "valid" if len(marks) >= _SAMPLE[0] else "same"
    )
    span = slice(first := int(counts.argmax()) * (len(marks) >= _SAMPLE[0]), first + _SAMPLE[0])
    busy = np.log1p(energies[span] * marks[span] / np.float32(CELL * aims.motion_threshold) ** 2).sum(axis=0)
    sums = cv2.boxFilter(busy, -1, _SAMPLE[:0:-1], anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)
    y, x = (CELL * int(at) for at in np.unravel_index(sums.argmax(), sums.shape))
    window = slice(y, y + CELL * _SAMPLE[1]), slice(x, x + CELL * _SAMPLE[2])
    piece, still = task.planes[0][span, *window], task.stills[0][window]

    is_mostly_marked = marks.mean() >= _MOSTLY
    tuning = _tuning(task, marks[0].size if is_mostly_marked else 0, marks[0].size)

    def errors_at(qp: float) -> np.ndarray:
        return trial_encode(piece, still, qp, tuning, workers).squared_errors

    qp, moving = (
        aims.qp,
        np.abs(piece.astype(np.int16) - still) > MOVING_THRESHOLD_RATIO * aims.motion_threshold,
    )
    if moving.sum() > _LEAST_MOVING:
        gain = 10 * np.log10(aims.x264_target_mse / (errors_at(qp)[moving].mean() + 1e-3))
        qp += float(np.interp(gain / _DB_FOR_EACH_QP, *_QP_CHANGES))
    for _ in range(3 if is_mostly_marked else 0):  # Here a second run would double the time.
        shortfall = (
            10 * float(np.log10(errors_at(qp).mean() * task.clip.colour.luma_per_level**2 / allowed + 1e-9))
            + 0.2
        )
        if shortfall < 0.1:
            break
        qp -= shortfall / _DB_FOR_EACH_QP
    return qp
