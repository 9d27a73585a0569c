"""A quick look at what low-rank tiles would need, from a sample of the picture.

Decide which cells of which frames go to the object layer, and how fine the scene's tiles must be.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import Region
from ....base.workers import Workers
from ....scene.change.separation import Separation, objects_replaced_by_background
from ....scene.marks import bridge_time_gaps, densely_marked, dilate_marks
from ....scene.stabilisation import is_shaking
from ...format.grids import cell_areas, cell_side, split_into_squares
from ...format.limits import CELL, MAX_QUANTISER_STEP
from ..effort import EFFORTS, MAX_TILE_SIDE
from ..low_rank.residual import BackgroundResidual
from ..low_rank.tiles import TileFitter
from ..measure import ErrorMap, MovingErrors
from ..objects.patch_encoder import X264Tuning, trial_encode
from ..quantiser import RD_LAMBDA
from ..rate import RateTrial, next_log_step
from ..targets import QualityTargets
from ..task import ChunkTask

_MIN_SAMPLED_SQUARES, _ENOUGH = 6, 12
_STILL_ERROR = 0.2
"""The squared error, in steps, that a background leaves in each pixel of a typical picture."""


class StepEstimate(NamedTuple):
    """At step 2^log_step, tiles take about this many bytes."""

    log_step: float
    tile_bytes: float


def sample_squares(width: int, height: int, weights: np.ndarray, count: int) -> list[tuple[Region, float]]:
    """Squares drawn by the weight of their cells, each with the number of squares that it stands for."""
    boxes = split_into_squares(Region(0, 0, width, height), MAX_TILE_SIDE)
    for axis in range(2):
        weights = np.add.reduceat(weights, np.arange(0, weights.shape[axis], MAX_TILE_SIDE // CELL), axis)
    order = np.argsort(weights, axis=None, kind="stable")
    rising = weights.ravel()[order].astype(np.float64)
    if not rising[-1]:
        return []
    drawn = np.searchsorted(rising.cumsum(), (np.arange(count) + 0.5) * rising.sum() / count)
    return [
        (boxes[order[i]], times * rising.sum() / count / rising[i])
        for i, times in zip(*np.unique(drawn, return_counts=True), strict=True)
    ]


def estimate_tile_cost(
    luma: np.ndarray, picked: list[tuple[Region, float]], step: float, workers: Workers
) -> tuple[float, float]:
    """The squared error and the bytes of the tiles that a sample stands for, still pictures aside."""
    residual = BackgroundResidual(luma, luma[0], Region(0, 0, luma.shape[2], luma.shape[1]))
    constant = np.full((1, len(luma)), len(luma) ** -0.5, np.float32)
    fits = workers.map(lambda pick: TileFitter(residual, pick[0], step, constant).fit_plane_terms(1), picked)
    error = sum(count * fit.error for fit, (_, count) in zip(fits, picked, strict=True))
    return error * step**2, sum(
        count * fit.rate_cost for fit, (_, count) in zip(fits, picked, strict=True)
    ) / (8 * RD_LAMBDA)


def estimate_scene_step(
    luma: np.ndarray, energy: np.ndarray, allowed: float, coarsest: float, workers: Workers
) -> StepEstimate:
    """The coarsest step, up to 2^coarsest, that leaves about the squared error allowed."""
    pixels, tries = luma[0].size, []
    if not allowed or energy.sum() + _STILL_ERROR * pixels * 4**coarsest < allowed:
        return StepEstimate(coarsest, 0.0)
    count = int(np.clip(pixels // MAX_TILE_SIDE**2 // 6, _MIN_SAMPLED_SQUARES, _ENOUGH))
    picked = sample_squares(luma.shape[2], luma.shape[1], np.sqrt(energy), count)
    log_step = min(coarsest, 3.6 + 0.5 * float(np.log2(allowed / luma.size)))
    for _ in range(5):
        error, size = estimate_tile_cost(luma, picked, 2**log_step, workers)
        tries.append(
            RateTrial(
                log_step, 10 * float(np.log10(allowed / (error + _STILL_ERROR * pixels * 4**log_step))), None
            )
        )
        tried, log_step = log_step, float(np.clip(next_log_step(tries, 0), -2, coarsest))
        if abs(log_step - tried) < 0.3:
            break
    return StepEstimate(log_step, size * 2 ** (tried - log_step))


_MIN_RESTLESS_SHARE = 0.03
"""With less of the picture restless than this, x264 takes that too: a few tiles do not repay their time."""
_BUSY, _LIGHT = 0.25, (9, 0.2)
"""With more of a chunk marked, faint marks are taken for light, such as headlights', and left to the scene,
if they fill this share of a square of this side. A faint thing by itself keeps its marks."""
_LIT_STEP = 0.7
"""The scene is then coded more finely by this factor, which costs little beside so many objects."""
_NEARLY_ALL = 0.6
"""With more marked than this, x264 does better with whole pictures."""
_ALL_BUT_A_FEW = 0.95
"""Any cells left would be allowed so little error in all that the search would try the finest steps."""
_LARGE = 400_000
"""Pixels from which the low-rank layer's time is bounded."""
_TRIALS, _BIT_WORTH = 3, 0.3
"""Restless squares on which both layers are tried; the squared error, in steps, that a bit is worth there."""
_MARKED_ERROR = 1.15
"""Room is left for marked cells to have this many times the mean error, which spares a second run of x264."""
_WORTH_A_TILE, _STEP_FOR_ERROR = 200, 0.75
"""A tile is made finer if a cell's excess is so many pixels' allowance, and by this power of the error."""
_FINISHED_SIZE = 0.8
"""The real bytes of finished tiles, over the estimate for their draft."""


class LayerPlan(NamedTuple):
    """Attributes:
    marks: (T, rows, columns); the cells of the object layer.
    most_steps: The coarsest step for each cell's tile.
    energies: For each plane, how much each cell of the scene varies over time.
    allowed: The squared error of the scene's luma.
    estimate, coarsest: The scene's step and size as far as a sample tells, and the log2 of its coarsest step.
    """

    marks: np.ndarray
    max_steps: np.ndarray
    energies: list[np.ndarray]
    max_squared_error: float
    estimate: StepEstimate
    max_log_step: float


def plan_layers(task: ChunkTask, separation: Separation, aims: QualityTargets, workers: Workers) -> LayerPlan:
    luma, restless, effort = task.planes[0], separation.restless, EFFORTS[task.settings.effort]
    if not task.settings.motion:
        return plan_with_marks(
            task, separation, np.zeros_like(separation.objects), separation.changed.any(axis=0), aims, workers
        )
    marks = separation.objects & ~restless
    marks |= separation.objects & dilate_marks(marks)
    if marks.mean() > _NEARLY_ALL or (restless.mean() > _MIN_RESTLESS_SHARE and is_shaking(luma)):
        return plan_with_marks(task, separation, np.ones_like(marks), np.zeros_like(restless), aims, workers)
    if marks.mean() > _BUSY:
        marks &= dilate_marks(separation.strongly_changed) | ~densely_marked(marks, *_LIGHT)
        aims = aims._replace(still_step=_LIT_STEP * aims.still_step)
    marks[1:] |= marks[:-1]  # One frame more puts the scene back in x264's picture.
    most_bytes = effort.max_tile_bits_per_sample * luma.size / 8 if luma[0].size > _LARGE else np.inf
    if restless.mean() < _MIN_RESTLESS_SHARE or not _low_rank_suits(
        task, restless, aims, most_bytes, workers
    ):
        marks, restless = marks | restless, np.zeros_like(restless)
    plan = plan_with_marks(task, separation, marks, restless, aims, workers)
    if plan.estimate.tile_bytes <= most_bytes:
        return plan
    noisy = plan.energies[0] > 0.6 * aims.max_chunk_mse * len(luma) * cell_areas(luma, cell_side(0))
    marks = marks | restless | noisy
    marks |= marks.mean() > _ALL_BUT_A_FEW
    return plan_with_marks(task, separation, marks, np.zeros_like(restless), aims, workers)


def plan_with_marks(
    task: ChunkTask,
    separation: Separation,
    marks: np.ndarray,
    fine: np.ndarray,
    aims: QualityTargets,
    workers: Workers,
) -> LayerPlan:
    """The plan with these marks. The scene's ``fine`` cells hold moving things."""
    luma, energies = task.planes[0], _scene_energies(separation, marks)
    marked = float((marks.sum(axis=0) * cell_areas(luma, cell_side(0))).sum())
    allowed = aims.max_chunk_mse * max(luma.size - _MARKED_ERROR * marked, 0.9 * (luma.size - marked))
    coarsest = float(np.log2(min(aims.still_step * np.sqrt(len(luma)), MAX_QUANTISER_STEP)))
    with objects_replaced_by_background([luma], separation, marks):
        estimate = estimate_scene_step(
            luma, energies[0], allowed / task.clip.colour.luma_per_level**2, coarsest, workers
        )
    return LayerPlan(marks, np.where(fine, aims.object_step, np.inf), energies, allowed, estimate, coarsest)


def _scene_energies(separation: Separation, marks: np.ndarray) -> list[np.ndarray]:
    found = []
    for number, (still, light) in enumerate(zip(separation.stills, separation.lighting, strict=True)):
        side, change = cell_side(number), light - light.mean(axis=0)
        level, ((a, b), (_, c)) = still[::side, ::side].astype(np.float32), change.T @ change
        lighting = np.maximum(a * level**2 + 2 * b * level + c, 0) * cell_areas(still, side)
        found.append(separation.energies[number].sum(axis=0, where=~marks) + lighting)
    return found


def _low_rank_suits(
    task: ChunkTask, restless: np.ndarray, aims: QualityTargets, most_bytes: float, workers: Workers
) -> bool:
    """Leaves and water cost less as low-rank terms, but what slides along costs less to x264."""
    luma, step = task.planes[0], aims.object_step
    picked = sample_squares(task.clip.width, task.clip.height, restless.astype(np.float32), _TRIALS)
    error, size = estimate_tile_cost(luma, picked, step, workers)
    if size > most_bytes:
        return False
    tuning, worth = X264Tuning(EFFORTS["normal"].x264_options), 8 * _BIT_WORTH * step**2
    trials = workers.map(
        lambda pick: trial_encode(
            luma[:, *pick[0].window], task.stills[0][pick[0].window], aims.qp, tuning, workers
        ),
        picked,
    )
    theirs = sum(
        count * (own.size_bytes + float(own.squared_errors.sum()) / worth)
        for own, (_, count) in zip(trials, picked, strict=True)
    )
    return _FINISHED_SIZE * size + error / worth < theirs


def mark_failing_cells(marks: np.ndarray, errors: ErrorMap, floor: float) -> np.ndarray:
    """Add the cells that the scene leaves under the floor for long, or beside a mark. The rest are mended."""
    worst = errors.worst_plane_mse()
    failing = (worst > floor) & ~marks
    if not failing.any():
        return marks
    near = bridge_time_gaps(worst > 0.8 * floor, 2)
    lasting = ~bridge_time_gaps(~near, 4)
    return marks | ((lasting | dilate_marks(marks)) & near & dilate_marks(failing))


def revise_plan(
    task: ChunkTask,
    separation: Separation,
    plan: LayerPlan,
    moving: MovingErrors,
    step: float,
    aims: QualityTargets,
    workers: Workers,
) -> LayerPlan | None:
    """A better plan, if this one left the scene's moving pixels, such as sharp leaves, to be mended.

    ``moving`` is from ``object_errors``, and ``step`` is the scene's.
    """
    own, (errors, counts) = moving.take(~plan.marks[moving.cell_index]), np.zeros((2, *plan.max_steps.shape))
    _, rows, columns = own.cell_index
    np.add.at(errors, (rows, columns), own.squared_errors)
    np.add.at(counts, (rows, columns), own.pixel_counts)
    excess = moving.squared_errors.sum() - aims.max_object_mse * moving.pixel_counts.sum()
    worst, fine = errors > aims.max_object_mse * (counts + _WORTH_A_TILE), np.isfinite(plan.max_steps)
    if excess <= 0 or not worst.any():
        return None
    if task.settings.motion and fine.mean() < _BUSY:  # Few enough for x264, which does better on such.
        marks = plan.marks | fine | (worst & separation.changed)
        return plan_with_marks(task, separation, marks, np.zeros_like(fine), aims, workers)
    finer = np.minimum(plan.max_steps, step) * max(0.95 - excess / errors.sum(), 0.4) ** _STEP_FOR_ERROR
    finer = np.minimum(finer, np.where(fine, np.inf, aims.object_step))
    estimate = plan.estimate._replace(log_step=float(np.log2(step)))
    return plan._replace(max_steps=np.where(worst, finer, plan.max_steps), estimate=estimate)
