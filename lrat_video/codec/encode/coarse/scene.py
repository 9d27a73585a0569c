"""Code the scene's change at quarter size, as low-rank terms over the stored still."""

import cv2
import numpy as np

from ....base.jit import inner_kernel, int32, kernel
from ....base.workers import Workers
from ....scene.background import evenly_spaced_indices
from ....scene.grid import cell_mean_square_differences, cell_means
from ...container.chunk import DeblockThresholds
from ...decode.scene_layer import CoarseScene, LowRankLayer
from ...format.grids import allocate_planes, blocks_of, cell_side, quarter_size
from ...format.upsampling import downsample_4x
from ..effort import EFFORTS
from ..low_rank.layer import (
    FittedPlane,
    PlaneFitter,
    choose_smoothing,
    reconstruct_plane,
    stored_steps,
    terms_by_block,
)
from ..targets import QualityTargets
from ..task import ChunkTask, CoarseAnalysis
from .reconstruction import CoarseReconstruction

_STEP, _NOISE_STEP = 3.5, 14.0
"""The step, in the still's; or if that is more, in the rms of the noise, which then gets no term."""
_LIGHT_STEP, _MOSTLY_LIGHT = 1.2, (0.3, 0.6)
"""It falls to this as the share of the change that is broad rises between these."""
_SAMPLES, _UNSEEN = 48, 0.25
"""The frames that are looked at; and in the still's steps, a change too slight to count."""
_REFITS, _MANY_MENDS, _FINER = 2, 0.08, 0.66
"""Up to so often, a tile with this share of some cells under the floor gets this share of its step."""
_RIM = 2
"""In small samples: how far enlarging reaches, and so what counts as beside a mark."""


def encode_coarse_scene(
    task: ChunkTask, quarter: CoarseAnalysis, aims: QualityTargets, most: float, workers: Workers
) -> CoarseReconstruction:
    """At a fixed step. ``most`` is the floor's error, in the luma's levels; mends keep that afterwards."""
    clip, size, frames = task.clip, quarter_size(task.clip), len(task.planes[0])
    emptied = [
        _without_objects(given, downsample_4x(still), quarter.unusual.marks, cell_side(number) // 4)
        for number, (given, still) in enumerate(zip(quarter.quarter_planes, task.stills, strict=True))
    ]
    steps = stored_steps(_step_for(emptied[0], aims.still_step, quarter.noise_rms))
    bases, effort = list(map(downsample_4x, task.base_planes)), EFFORTS[task.settings.effort].without_cp_terms
    layers = []
    for number, (small, base) in enumerate(zip(emptied, bases, strict=True)):
        mean, energy = _mean_and_energy(small, cell_side(number))
        fitter = PlaneFitter(small, mean, base, energy, number, effort, workers)
        layers.append(
            fitter.fit(steps[1]) if number else _fit_luma(fitter, small, base, steps[0], most, workers)
        )
    smoothing, smalls = (
        choose_smoothing(layers[0], steps[0], 1),
        allocate_planes(frames, size.width, size.height, size.gray),
    )
    for number, layer in enumerate(layers):
        reconstruct_plane(
            layer.block_terms, steps[number > 0], smoothing, bases[number], number, smalls[number], workers
        )
    models = dict(zip(blocks_of(size.width, size.height), terms_by_block(layers), strict=True))
    scene = CoarseScene(LowRankLayer(models, steps, frames, bases), task.base_planes, bases, clip)
    return CoarseReconstruction(task.planes, scene, smoothing, smalls, workers)


def _step_for(small: np.ndarray, still_step: float, noise: float) -> float:
    """Leaves and noise hide a coarse step. Where the change is mostly light, that would show as blotches."""
    samples = small[evenly_spaced_indices(len(small), _SAMPLES)]
    means, energy = cell_means(samples), _mean_and_energy(samples, 4)[1].sum() / samples.size
    broad = float(np.mean([np.square(cv2.blur(one, (3, 3))).mean() for one in means - means.mean(axis=0)]))
    light = broad / (float(energy) + (_UNSEEN * still_step) ** 2)
    step = still_step * float(np.interp(light, _MOSTLY_LIGHT, (_STEP, _LIGHT_STEP)))
    return max(step, min(_NOISE_STEP * noise, 1.5 * step))


def _fit_luma(
    fitter: PlaneFitter, small: np.ndarray, base: np.ndarray, step: float, most: float, workers: Workers
) -> FittedPlane:
    """Tiles are made finer where the floor would take many mends, which cost as much and flicker."""
    most_steps, decoded = np.full(fitter.cell_energies.shape, np.inf), np.empty_like(small)
    layer = fitter.fit(step)
    for _ in range(_REFITS):
        reconstruct_plane(layer.block_terms, step, DeblockThresholds(), base, 0, decoded, workers)
        failing = (cell_mean_square_differences(small, decoded) > most).mean(axis=0, dtype=np.float32)
        if not (is_poor := cell_means(failing) > _MANY_MENDS).any():
            break
        most_steps[is_poor] = _FINER * np.minimum(most_steps[is_poor], step)
        layer = fitter.fit(step, most_steps)
    return layer


def _without_objects(given: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int) -> np.ndarray:
    """One plane. A mark's rim may change as much as the scene beside it, or enlarging would ring."""
    small = given.copy()
    _bridge(small, still, marks, side)
    _follow_the_rim(small, given, still, marks, side)
    return small


def _mean_and_energy(small: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean picture, and how much each square of this side varies over time."""
    total, squares = np.zeros((2, *small.shape[1:]), np.int32)
    _add_up(small, total, squares)
    energy = squares - np.square(total, dtype=np.float64) / len(small)
    for axis in range(2):
        energy = np.add.reduceat(energy, np.arange(0, energy.shape[axis], side), axis)
    return (total / len(small)).astype(np.float32), energy


@kernel
def _bridge(small: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int) -> None:
    """Draw each marked cell between what it was before and after, which is what costs the scene least."""
    frames = len(marks)
    for row in range(marks.shape[1]):
        for column in range(marks.shape[2]):
            before = -1
            for after in range(frames + 1):
                if after < frames and marks[after, row, column]:
                    continue
                for t in range(before + 1, after):
                    share = 1.0 if before < 0 else 0.0 if after == frames else (t - before) / (after - before)
                    for y in range(side * row, min(side * row + side, small.shape[1])):
                        for x in range(side * column, min(side * column + side, small.shape[2])):
                            a = small[before, y, x] if before >= 0 else still[y, x]
                            b = small[after, y, x] if after < frames else still[y, x]
                            small[t, y, x] = int((1 - share) * a + share * b + 0.5)
                before = after


@kernel
def _follow_the_rim(
    small: np.ndarray, given: np.ndarray, still: np.ndarray, marks: np.ndarray, side: int
) -> None:
    """Move marked samples toward their own values, as far as an unmarked one nearby is from the still."""
    (height, width), (frames, rows, columns) = still.shape, marks.shape
    beside, shift = np.empty((side, side), np.int32), int(np.log2(side))
    for t in range(frames):
        for row in range(rows):
            for column in range(columns):
                if not marks[t, row, column] or _is_surrounded(marks[t], row, column):
                    continue
                top, left = side * row, side * column
                bottom, right = min(top + side, height), min(left + side, width)
                beside[:] = 0
                for v in range(max(top - _RIM, 0), min(bottom + _RIM, height)):
                    for u in range(max(left - _RIM, 0), min(right + _RIM, width)):
                        if marks[t, v >> shift, u >> shift]:
                            continue
                        change = abs(int32(given[t, v, u]) - int32(still[v, u]))
                        for y in range(max(v - _RIM, top), min(v + _RIM + 1, bottom)):
                            for x in range(max(u - _RIM, left), min(u + _RIM + 1, right)):
                                beside[y - top, x - left] = max(beside[y - top, x - left], change)
                for y in range(top, bottom):
                    for x in range(left, right):
                        reach, drawn = beside[y - top, x - left], int32(small[t, y, x])
                        small[t, y, x] = min(max(int32(given[t, y, x]), drawn - reach), drawn + reach)


@inner_kernel
def _is_surrounded(marks: np.ndarray, row: int, column: int) -> bool:
    found = True
    for y in range(max(row - 1, 0), min(row + 2, len(marks))):
        for x in range(max(column - 1, 0), min(column + 2, marks.shape[1])):
            found &= marks[y, x]
    return found


@kernel
def _add_up(small: np.ndarray, total: np.ndarray, squares: np.ndarray) -> None:
    for y in range(len(total)):
        for t in range(len(small)):
            for x in range(total.shape[1]):
                total[y, x] += small[t, y, x]
                squares[y, x] += int32(small[t, y, x]) * int32(small[t, y, x])
