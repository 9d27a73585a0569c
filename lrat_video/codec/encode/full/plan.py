"""Plan a chunk of a full scene: which cells go to the object layer, and how fine the scene must be.

``full/encoder.py`` calls ``plan_layers`` with the *separation*: the cells that differ from the chunk's still
picture. The scene is coded as low-rank *tiles* of up to 32x32 samples, and the *marked* 16x16 cells by x264.
*Restless* cells, such as leaves or water, seldom come to rest. They stay in the scene if they are many and
cost less there. Every cell is marked if most cells hold objects, or if more than a few are restless and the
camera shakes. With ``--motion off``, none is.

With ``--floor off``, the encoder first codes the chunk as a scene alone, from ``plan_with_marks`` with no
marks. It then calls ``plan_layers`` only if an object layer is worth trying too.

A cell's *energy* estimates how much the scene varies there over the chunk. It has two parts: the squared
difference from the still in each frame's lighting, summed over the frames in which the cell is unmarked, and
the variation of that lighting itself. Costs are estimated from a sample of the picture's 32x32 *squares*.

The *floor* is the lowest PSNR that any cell may have. Once the scene has been coded, ``mark_failing_cells``
marks cells that miss it, except with ``--motion off``. If the finished chunk still needs many residual
blocks, ``revise_plan`` may give another plan to try. Neither is used with ``--floor off``.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import CELL, Region
from ....base.workers import Workers
from ....scene.marks import bridge_time_gaps, densely_marked, dilate_marks
from ....scene.separation import Separation, objects_replaced_by_background
from ....scene.stabilisation import is_shaking
from ...format.grids import cell_areas, cell_side, split_into_squares
from ...format.limits import MAX_QUANTISER_STEP
from ..effort import EFFORTS, MAX_TILE_SIDE
from ..low_rank.residual import BackgroundResidual
from ..low_rank.tiles import FittedTile, TileFitter
from ..measure import ErrorMap, MovingErrors
from ..objects.patch_encoder import X264Trial, X264Tuning, trial_encode
from ..quantiser import RD_LAMBDA
from ..rate import RateTrial, next_log_step
from ..targets import QualityTargets
from ..task import ChunkTask

# With a smaller share of the picture restless, x264 takes that too: a few tiles do not repay their time.
# The camera is tested for shaking only above this share.
_MIN_RESTLESS_SHARE = 0.03
# With a larger share of its cells marked, a chunk is busy. Its faint marks may then be only a change of
# lighting, as from headlights. ``revise_plan`` uses the same share to tell whether the cells that have a
# finer step than the rest of the scene are few.
_BUSY_SHARE = 0.25
# In a busy chunk, a faint mark is left to the scene as lighting if marks are dense around it. That is judged
# in a square of this many cells a side.
_LIGHT_SQUARE_SIDE = 9
# Marks are dense if they fill this share of the square. So a faint object by itself stays marked.
_LIGHT_SQUARE_SHARE = 0.2
# In a busy chunk, the scene's coarsest step is lowered to this share, which costs little beside the objects.
_BUSY_STEP_RATIO = 0.7
# With a larger share marked, x264 does better with whole pictures.
_WHOLE_PICTURE_SHARE = 0.6
# If a larger share is marked once noisy cells have gone to x264, the rest is marked too. So small a scene
# would be allowed so little total error that the search for its step would try the finest ones.
_NEARLY_ALL_SHARE = 0.95
# In a picture of more pixels, the low-rank layer's time is bounded, by a limit on its tiles' bytes.
_LARGE_PICTURE_PIXELS = 400_000
# If the tiles would pass that limit, cells that vary by this share of the chunk's MSE limit go to x264.
_NOISY_CELL_RATIO = 0.6
# The scene's limit leaves room for the marked cells to have this many times the chunk's MSE limit, which
# spares a second run of x264.
_MARKED_ERROR_RATIO = 1.15
# However many cells are marked, the unmarked ones may have this share of the chunk's MSE limit.
_MIN_SCENE_ERROR_RATIO = 0.9

# The number of restless squares on which both layers are tried.
_COMPARED_SQUARES = 3
# The squared error, in squared steps, that a bit is worth in that comparison.
_COMPARISON_LAMBDA = 0.3
# The real bytes of finished tiles, over the estimate for their first fit.
_FINISHED_SIZE_RATIO = 0.8

# The scene's step is estimated on a sixth of the picture's squares, but on no fewer than this.
_MIN_SAMPLED_SQUARES = 6
# Nor on more than this.
_MAX_SAMPLED_SQUARES = 12
# Coding a typical still picture leaves this squared error for each pixel, in squared steps, over the chunk.
_STILL_ERROR = 0.2
# The log2 of the first step tried, over the rms error allowed. That ratio is about 12.
_FIRST_LOG_STEP_RATIO = 3.6
# The most quantiser steps at which the sample is fitted.
_MAX_ESTIMATE_TRIALS = 5
# The estimate is done once the log2 of its step moves by less than this.
_LOG_STEP_TOLERANCE = 0.3
# The log2 of the finest step that the estimate moves to.
_MIN_LOG_STEP = -2

# A cell is near the floor if its MSE is more than this share of the most that the floor allows.
_NEAR_FLOOR_RATIO = 0.8
# It stays so through gaps of up to this many frames.
_MAX_NEAR_FLOOR_GAP = 2
# A spell near the floor of up to this many frames is too brief to mark the cell by itself.
_MAX_BRIEF_SPELL = 4
# The moving pixels of an unmarked cell are too poor if, over the chunk, their squared error exceeds their
# limit by as much as this many more pixels would be allowed.
_MIN_EXCESS_PIXELS = 200
# If such a cell stays in the scene, its tile's step is scaled by (error wanted / error now) to this power.
_STEP_ERROR_EXPONENT = 0.75
# That ratio of errors is this, less the share by which the error must fall. Being under 1 leaves a margin.
_MAX_ERROR_RATIO = 0.95
# The ratio is never lower than this.
_MIN_ERROR_RATIO = 0.4


class StepEstimate(NamedTuple):
    """The log2 of a quantiser step for the scene, and about how many bytes its tiles take at that step."""

    log_step: float
    tile_bytes: float


class LayerPlan(NamedTuple):
    """How a chunk is divided between its layers, and what the scene must achieve.

    Attributes:
        marks: (T, rows, columns) bool: the cells of the object layer.
        max_steps: (rows, columns): the coarsest step for each cell's tile, or infinity.
        energies: For each plane, (rows, columns): each cell's energy, as ``_scene_energies`` gives it.
        max_squared_error: The limit on the total luma error of the unmarked cells.
        estimate: The scene's step and size, as far as a sample tells.
        max_log_step: The log2 of the scene's coarsest step. The error alone might allow a blurred still.
    """

    marks: np.ndarray
    max_steps: np.ndarray
    energies: list[np.ndarray]
    max_squared_error: float
    estimate: StepEstimate
    max_log_step: float


class SampledSquare(NamedTuple):
    """A square of the picture, and how many squares it stands for in a sample."""

    box: Region
    weight: float


def plan_layers(
    task: ChunkTask, separation: Separation, targets: QualityTargets, workers: Workers
) -> LayerPlan:
    """Choose the object layer's cells, none with ``--motion off``, and return the plan for them."""
    luma = task.planes[0]
    restless = separation.restless
    effort = EFFORTS[task.settings.effort]
    if not task.settings.motion:
        no_marks = np.zeros_like(separation.objects)
        # The scene holds the objects itself, so each cell that ever changes needs a fine step.
        return plan_with_marks(
            task,
            separation,
            no_marks,
            fine_cells=separation.changed.any(axis=0),
            targets=targets,
            workers=workers,
        )

    # An object in a restless cell is marked only if it touches an object in a cell that is not restless.
    marks = separation.objects & ~restless
    marks |= separation.objects & dilate_marks(marks)
    if marks.mean() > _WHOLE_PICTURE_SHARE or (restless.mean() > _MIN_RESTLESS_SHARE and is_shaking(luma)):
        return plan_with_marks(
            task, separation, np.ones_like(marks), np.zeros_like(restless), targets, workers
        )

    if marks.mean() > _BUSY_SHARE:
        # Where marks are dense, keep only those on or next to a strong change. The rest are taken for light.
        is_widespread = densely_marked(marks, _LIGHT_SQUARE_SIDE, _LIGHT_SQUARE_SHARE)
        marks &= dilate_marks(separation.strongly_changed) | ~is_widespread
        targets = targets._replace(still_step=_BUSY_STEP_RATIO * targets.still_step)
    # Mark each cell for one frame more, so that x264's picture shows the scene again once an object has left.
    marks[1:] |= marks[:-1]

    max_tile_bytes = (
        effort.max_tile_bits_per_sample * luma.size / 8 if luma[0].size > _LARGE_PICTURE_PIXELS else np.inf
    )
    has_few_restless = restless.mean() < _MIN_RESTLESS_SHARE
    if has_few_restless or not _low_rank_is_cheaper(task, restless, targets, max_tile_bytes, workers):
        marks = marks | restless
        restless = np.zeros_like(restless)
    plan = plan_with_marks(task, separation, marks, restless, targets, workers)
    if plan.estimate.tile_bytes <= max_tile_bytes:
        return plan

    # The time to fit tiles grows with their bytes, so these would take too long. x264 gets every cell that
    # would need them.
    max_energies = _NOISY_CELL_RATIO * targets.max_chunk_mse * len(luma) * cell_areas(luma, cell_side(0))
    marks = marks | restless | (plan.energies[0] > max_energies)
    if marks.mean() > _NEARLY_ALL_SHARE:
        marks[:] = True
    return plan_with_marks(task, separation, marks, np.zeros_like(restless), targets, workers)


def plan_with_marks(
    task: ChunkTask,
    separation: Separation,
    marks: np.ndarray,
    fine_cells: np.ndarray,
    targets: QualityTargets,
    workers: Workers,
) -> LayerPlan:
    """Return the plan in which the (T, rows, columns) ``marks`` are the object layer.

    ``fine_cells`` is a (rows, columns) mask of the cells in which the scene itself holds moving things. Their
    tiles get a step no coarser than about ``targets.object_step``.
    """
    luma = task.planes[0]
    energies = _scene_energies(separation, marks)

    marked_samples = float((marks.sum(axis=0) * cell_areas(luma, cell_side(0))).sum())
    max_squared_error = targets.max_chunk_mse * max(
        luma.size - _MARKED_ERROR_RATIO * marked_samples,
        _MIN_SCENE_ERROR_RATIO * (luma.size - marked_samples),
    )
    # A picture that stays for T frames is one term, whose coefficients are sqrt(T) times those of a single
    # frame. So a step that is sqrt(T) times ``still_step`` codes it as finely as a still.
    max_log_step = float(np.log2(min(targets.still_step * np.sqrt(len(luma)), MAX_QUANTISER_STEP)))

    with objects_replaced_by_background([luma], separation, marks):
        estimate = estimate_scene_step(
            luma, energies[0], max_squared_error / task.clip.colour.luma_per_level**2, max_log_step, workers
        )
    return LayerPlan(
        marks=marks,
        max_steps=np.where(fine_cells, targets.object_step, np.inf),
        energies=energies,
        max_squared_error=max_squared_error,
        estimate=estimate,
        max_log_step=max_log_step,
    )


def _scene_energies(separation: Separation, marks: np.ndarray) -> list[np.ndarray]:
    """Return each plane's (rows, columns) energies: those of the unmarked frames, plus that of the lighting.

    The separation's energies leave out each frame's gain and offset, but the scene must code those too.
    """
    energies = []
    for plane_number, (still, lighting) in enumerate(
        zip(separation.stills, separation.lighting, strict=True)
    ):
        # The lighting's part is the sum over frames of (change of gain * level + change of offset)^2.
        side = cell_side(plane_number)
        change = lighting - lighting.mean(axis=0)
        level = still[::side, ::side].astype(np.float32)
        (gain_squares, products), (_, offset_squares) = change.T @ change
        per_sample = np.maximum(gain_squares * level**2 + 2 * products * level + offset_squares, 0)
        lighting_energies = per_sample * cell_areas(still, side)

        energies.append(separation.energies[plane_number].sum(axis=0, where=~marks) + lighting_energies)
    return energies


def _low_rank_is_cheaper(
    task: ChunkTask, restless: np.ndarray, targets: QualityTargets, max_tile_bytes: float, workers: Workers
) -> bool:
    """Whether the restless cells cost less as low-rank tiles than with x264, judged on a few squares.

    Leaves and water do, but x264 is better at things that travel. Tiles over ``max_tile_bytes`` always lose.
    """
    luma = task.planes[0]
    step = targets.object_step
    squares = sample_squares(
        task.clip.width, task.clip.height, restless.astype(np.float32), _COMPARED_SQUARES
    )
    tile_error, tile_bytes = estimate_tile_cost(luma, squares, step, workers)
    if tile_bytes > max_tile_bytes:
        return False

    # The trial has the same x264 options at every ``--effort``. Its output is only measured, and not kept.
    tuning = X264Tuning(EFFORTS["normal"].x264_options)

    def try_x264(square: SampledSquare) -> X264Trial:
        window = square.box.window
        return trial_encode(luma[:, *window], task.stills[0][window], targets.qp, tuning, workers)

    error_per_byte = 8 * _COMPARISON_LAMBDA * step**2
    x264_cost = sum(
        square.weight * (trial.size_bytes + float(trial.squared_errors.sum()) / error_per_byte)
        for trial, square in zip(workers.map(try_x264, squares), squares, strict=True)
    )
    return _FINISHED_SIZE_RATIO * tile_bytes + tile_error / error_per_byte < x264_cost


def sample_squares(width: int, height: int, cell_weights: np.ndarray, count: int) -> list[SampledSquare]:
    """Draw ``count`` squares of a picture, in proportion to the (rows, columns) weights of their cells.

    The draws are evenly spaced, not random. A square that is drawn several times is returned once.
    If all weights are zero, none is drawn.
    """
    boxes = split_into_squares(Region(0, 0, width, height), MAX_TILE_SIDE)
    weights = cell_weights
    for axis in range(2):
        weights = np.add.reduceat(weights, np.arange(0, weights.shape[axis], MAX_TILE_SIDE // CELL), axis)

    order = np.argsort(weights, axis=None, kind="stable")
    sorted_weights = weights.ravel()[order].astype(np.float64)
    if not sorted_weights[-1]:
        return []

    total = sorted_weights.sum()
    draws = np.searchsorted(sorted_weights.cumsum(), (np.arange(count) + 0.5) * total / count)
    return [
        SampledSquare(boxes[order[i]], times_drawn * total / count / sorted_weights[i])
        for i, times_drawn in zip(*np.unique(draws, return_counts=True), strict=True)
    ]


def estimate_tile_cost(
    luma: np.ndarray, squares: list[SampledSquare], step: float, workers: Workers
) -> tuple[float, float]:
    """Return the squared error and the bytes of all the tiles that a sample stands for.

    Only change over time counts: the still picture is taken to cost nothing, and to be exact.
    """
    residual = BackgroundResidual(luma, luma[0], Region(0, 0, luma.shape[2], luma.shape[1]))
    constant_factor = np.full((1, len(luma)), len(luma) ** -0.5, np.float32)

    def fit(square: SampledSquare) -> FittedTile:
        return TileFitter(residual, square.box, step, constant_factor).fit_plane_terms(rotation_passes=1)

    tiles = workers.map(fit, squares)
    error = sum(square.weight * tile.error for tile, square in zip(tiles, squares, strict=True))
    rate_cost = sum(square.weight * tile.rate_cost for tile, square in zip(tiles, squares, strict=True))
    return error * step**2, rate_cost / (8 * RD_LAMBDA)


def estimate_scene_step(
    luma: np.ndarray, energies: np.ndarray, max_squared_error: float, max_log_step: float, workers: Workers
) -> StepEstimate:
    """Estimate the coarsest step, up to 2^max_log_step, at which (T, H, W) luma meets the error limit."""
    pixels = luma[0].size
    error_without_tiles = energies.sum() + _STILL_ERROR * pixels * 4**max_log_step
    if not max_squared_error or error_without_tiles < max_squared_error:
        return StepEstimate(max_log_step, tile_bytes=0.0)

    count = int(np.clip(pixels // MAX_TILE_SIDE**2 // 6, _MIN_SAMPLED_SQUARES, _MAX_SAMPLED_SQUARES))
    squares = sample_squares(luma.shape[2], luma.shape[1], np.sqrt(energies), count)

    # Half the log2 of the MSE allowed is the log2 of the rms error allowed.
    log_step = min(max_log_step, _FIRST_LOG_STEP_RATIO + 0.5 * float(np.log2(max_squared_error / luma.size)))
    trials: list[RateTrial[None]] = []
    for _ in range(_MAX_ESTIMATE_TRIALS):
        tile_error, tile_bytes = estimate_tile_cost(luma, squares, 2**log_step, workers)
        error = tile_error + _STILL_ERROR * pixels * 4**log_step
        excess_db = 10 * float(np.log10(max_squared_error / error))
        trials.append(RateTrial(log_step, excess_db, result=None))

        tried_log_step = log_step
        log_step = float(np.clip(next_log_step(trials, target_db=0), _MIN_LOG_STEP, max_log_step))
        if abs(log_step - tried_log_step) < _LOG_STEP_TOLERANCE:
            break
    return StepEstimate(log_step, tile_bytes * 2 ** (tried_log_step - log_step))


def mark_failing_cells(marks: np.ndarray, errors: ErrorMap, max_cell_mse: float) -> np.ndarray:
    """Return the marks, plus cells in which the coded scene misses the floor for long, or next to a mark.

    A cell misses the floor if its MSE is above ``max_cell_mse``. Its neighbours that nearly do so are marked
    on the same terms. Brief, isolated misses are left to get residual blocks.
    """
    cell_mse = errors.worst_plane_mse()
    failing = (cell_mse > max_cell_mse) & ~marks
    if not failing.any():
        return marks

    near_floor = bridge_time_gaps(cell_mse > _NEAR_FLOOR_RATIO * max_cell_mse, _MAX_NEAR_FLOOR_GAP)
    # Filling the short gaps in the complement removes the brief spells: it is an opening along time.
    lasting = ~bridge_time_gaps(~near_floor, _MAX_BRIEF_SPELL)
    # A new mark must be near the floor, and on or next to a failing cell. It must also be in a lasting spell,
    # or next to an old mark. "Next to" is in time as well as in space.
    return marks | ((lasting | dilate_marks(marks)) & near_floor & dilate_marks(failing))


def revise_plan(
    task: ChunkTask,
    separation: Separation,
    plan: LayerPlan,
    moving: MovingErrors,
    step: float,
    targets: QualityTargets,
    workers: Workers,
) -> LayerPlan | None:
    """Return another plan to try if this one left moving pixels in the scene too poor, and otherwise None.

    That happens with sharp leaves, for example. It counts only if all the moving pixels together miss their
    limit too. ``moving`` was measured before any residual blocks, and ``step`` is the one at which the scene
    was coded.
    """
    in_scene = moving.take(~plan.marks[moving.cell_index])
    _, rows, columns = in_scene.cell_index
    squared_errors = np.zeros(plan.max_steps.shape)
    pixel_counts = np.zeros(plan.max_steps.shape)
    np.add.at(squared_errors, (rows, columns), in_scene.squared_errors)
    np.add.at(pixel_counts, (rows, columns), in_scene.pixel_counts)

    excess = moving.squared_errors.sum() - targets.max_object_mse * moving.pixel_counts.sum()
    is_poor = squared_errors > targets.max_object_mse * (pixel_counts + _MIN_EXCESS_PIXELS)
    if excess <= 0 or not is_poor.any():
        return None

    # If only a few cells have a finer step than the rest, they and the poor ones go to x264, which does
    # better on them. ``--motion off`` rules that out.
    fine_cells = np.isfinite(plan.max_steps)
    if task.settings.motion and fine_cells.mean() < _BUSY_SHARE:
        marks = plan.marks | fine_cells | (is_poor & separation.changed)
        return plan_with_marks(task, separation, marks, np.zeros_like(fine_cells), targets, workers)

    # Otherwise the poor cells' tiles get a finer step, which is to remove the excess and a little more.
    error_ratio = max(_MAX_ERROR_RATIO - excess / squared_errors.sum(), _MIN_ERROR_RATIO)
    finer_steps = np.minimum(plan.max_steps, step) * error_ratio**_STEP_ERROR_EXPONENT
    finer_steps = np.minimum(finer_steps, np.where(fine_cells, np.inf, targets.object_step))
    estimate = plan.estimate._replace(log_step=float(np.log2(step)))
    return plan._replace(max_steps=np.where(is_poor, finer_steps, plan.max_steps), estimate=estimate)
