"""Code the scene: the frames without their objects, as low-rank terms over a background."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....base.clip import ClipFormat, Region
from ....base.workers import Workers
from ....scene.change.separation import Separation, objects_replaced_by_background
from ...container.chunk import DeblockThresholds
from ...decode.scene_layer import LowRankLayer
from ...format.grids import allocate_planes, blocks_of
from ...format.patches import Patch
from ..effort import EFFORTS
from ..low_rank.layer import (
    FittedPlane,
    PlaneFitter,
    choose_smoothing,
    reconstruct_plane,
    stored_steps,
    terms_by_block,
)
from ..measure import ErrorMap, moving_pixel_errors
from ..objects.layer import ObjectErrors
from ..objects.patch_encoder import CellPainter, make_cell_painter
from ..rate import ExcessWindow, RateTrial, search_log_step
from ..task import ChunkTask
from .plan import LayerPlan

_SMOOTHING_LOSS = 1.01
_TRIES, _FINEST = 8, -2.0
_DILIGENCE = 8
"""For the mean alone, tiles with this many times less energy are fitted too: there every gain counts."""


class EncodedScene(NamedTuple):
    """A coded scene, the planes that it decodes to, and their errors where the plan has no mark."""

    terms: LowRankLayer
    smoothing: DeblockThresholds
    decoded: list[np.ndarray]
    errors: ErrorMap

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> LowRankLayer:
        return self.terms.with_static_blocks_folded(clip, workers)

    def cell_painter(self, task: ChunkTask, box: Region, marks: np.ndarray, fading: float) -> CellPainter:
        return make_cell_painter(task.planes, self.decoded, box, marks, fading)

    def overlay_patches(
        self,
        task: ChunkTask,
        coded: list[tuple[Patch, list[np.ndarray]]],
        marks: np.ndarray,
        workers: Workers,
    ) -> None:
        workers.map(lambda pair: pair[0].decode_into(self.decoded, range(len(marks)), pair[1]), coded)
        self.errors.update(task.planes, self.decoded, marks)

    def measure_objects(
        self, task: ChunkTask, separation: Separation, marks: np.ndarray, threshold: float
    ) -> ObjectErrors:
        return ObjectErrors.from_error_map(
            self.errors, marks, moving_pixel_errors(task, separation, self.decoded[0], threshold)
        )

    def remove_patches(self, workers: Workers) -> None:
        """Put the scene back where objects were decoded over it."""
        for number, (base, plane) in enumerate(zip(self.terms.base or (), self.decoded, strict=True)):
            models = [planes[number] for planes in self.terms.block_terms.values()]
            reconstruct_plane(
                models, self.terms.steps[number > 0], self.smoothing, base, number, plane, workers
            )


def encode_full_scene(
    task: ChunkTask, separation: Separation, plan: LayerPlan, workers: Workers
) -> EncodedScene:
    """The scene at the coarsest step that keeps the error allowed."""
    planes, bases, clip, effort = task.planes, task.base_planes, task.clip, EFFORTS[task.settings.effort]
    decoded = allocate_planes(len(planes[0]), clip.width, clip.height, clip.gray)
    errors, is_mean_only = ErrorMap.blank(planes, clip.colour), task.settings.floor is None

    def fitter(number: int) -> PlaneFitter:
        own = (
            effort
            if not number and (is_mean_only or not task.settings.motion) and not plan.marks.any()
            else effort.without_cp_terms
        )
        energy = plan.energies[number] * (_DILIGENCE if is_mean_only else 1)
        return PlaneFitter(planes[number], task.stills[number], bases[number], energy, number, own, workers)

    def show(layer: FittedPlane, step: float, smoothing: DeblockThresholds) -> int:
        reconstruct_plane(layer.block_terms, step, smoothing, bases[0], 0, decoded[0], workers)
        errors.update(planes, decoded, numbers=[0])
        return errors.luma_squared_error(~plan.marks)

    with objects_replaced_by_background(planes, separation, plan.marks):
        log_step, luma, smoothing = _search_step(
            fitter(0),
            show,
            plan,
            min(effort.overshoot_db, 0.27) if is_mean_only else effort.overshoot_db,
            planes[0][0].size,
        )
        steps, layers = stored_steps(2**log_step), [luma]
        for number in range(1, len(planes)):
            layers.append(fitter(number).fit(steps[1], plan.max_steps))
            reconstruct_plane(
                layers[-1].block_terms, steps[1], smoothing, bases[number], number, decoded[number], workers
            )
        errors.update(planes, decoded, numbers=range(1, len(planes)))
    models = dict(zip(blocks_of(clip.width, clip.height), terms_by_block(layers), strict=True))
    return EncodedScene(LowRankLayer(models, steps, len(planes[0]), bases), smoothing, decoded, errors)


def _search_step(
    fitter: PlaneFitter,
    show: Callable[[FittedPlane, float, DeblockThresholds], int],
    plan: LayerPlan,
    slack: float,
    pixels: int,
) -> tuple[float, FittedPlane, DeblockThresholds]:
    """``show`` decodes a layer and gives its error. The layer returned is the last that was shown."""
    shown: FittedPlane | None = None
    smooths: bool | None = None

    def attempt(log_step: float) -> RateTrial[tuple[FittedPlane, DeblockThresholds]]:
        nonlocal shown, smooths
        step = stored_steps(2**log_step)[0]
        shown = fitter.fit(step, plan.max_steps)
        smoothing = DeblockThresholds() if smooths is False else choose_smoothing(shown, step, pixels)
        unfiltered = (
            show(shown, step, DeblockThresholds()) if smoothing.max_jump and smooths is None else None
        )
        error = show(shown, step, smoothing)
        if unfiltered is not None and not (smooths := error <= _SMOOTHING_LOSS * unfiltered):
            smoothing = (
                DeblockThresholds()
            )  # Real edges may lie on the grid, as in drawn or block-coded pictures.
            error = show(shown, step, smoothing)
        excess = 10 * float(np.log10((plan.max_squared_error + 1e-9) / (error + 1e-9)))
        return RateTrial(
            log_step, min(excess, 0 if log_step >= plan.max_log_step else 30), (shown, smoothing)
        )

    windows = [ExcessWindow(0, slack)] * 3 + [ExcessWindow(0, max(slack, 0.27))] * _TRIES
    bounds = min(_FINEST, plan.max_log_step), plan.max_log_step
    log_step, _, (layer, smoothing) = search_log_step(attempt, plan.estimate.log_step, windows, bounds)
    if shown is not layer:
        show(layer, stored_steps(2**log_step)[0], smoothing)
    return log_step, layer, smoothing
