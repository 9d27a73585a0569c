"""Code a full scene: the frames without their objects, as low-rank terms over a background.

``full/encoder.py`` calls this with a plan, whose *marks* are the 16x16 cells that are left to the object
layer. Here those are replaced by the still picture. Luma is fitted, decoded and measured at one quantiser
step after another, until it just meets the plan's limit, reaches the plan's coarsest step, or runs out of
trials. Chroma follows, at a fixed share of the step that luma got. The *floor* is the lowest PSNR that a cell
may have. It is not enforced here.

The result is an ``EncodedScene``. ``objects/layer.py`` lays its *patches* (boxes of marked cells, coded by
x264) over that, measures them, and takes them off again to try a finer QP.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....base.clip import ClipFormat, Region
from ....base.workers import Workers
from ....scene.separation import Separation, objects_replaced_by_background
from ...container.chunk import DeblockThresholds
from ...decode.scene_layer import LowRankLayer
from ...format.grids import allocate_planes, blocks_of
from ..effort import EFFORTS
from ..low_rank.layer import (
    FittedPlane,
    PlaneFitter,
    choose_deblocking,
    reconstruct_plane,
    stored_steps,
    terms_by_block,
)
from ..measure import ErrorMap, moving_pixel_errors
from ..objects.layer import ObjectErrors, PrimedPatch
from ..objects.patch_encoder import CellPainter, make_cell_painter
from ..rate import ExcessWindow, RateTrial, search_log_step
from ..task import ChunkTask
from .plan import LayerPlan

# Deblocking is dropped if it raises the squared error by more than this factor.
_MAX_DEBLOCKING_LOSS = 1.01
# For this many trials, the search for the step stops only if it is as near the target as the effort asks.
_STRICT_TRIALS = 3
# At most this many more follow.
_RELAXED_TRIALS = 8
# Those may stop this far above the target, or as far as the effort allows if that is more. With
# ``--floor off``, no trial may stop further above it than this.
_RELAXED_OVERSHOOT_DB = 0.27
# The log2 of the finest step that is tried.
_MIN_LOG_STEP = -2.0
# A trial is reported as at most this many dB above the target, even if it has no error at all.
_MAX_EXCESS_DB = 30
# With ``--floor off``, cells' energies are multiplied by this, so that calmer squares get tiles too. Only the
# mean error matters then, and they lower it.
_MEAN_ONLY_ENERGY_FACTOR = 8


class EncodedScene(NamedTuple):
    """A coded full scene. Its methods make it an ``ObjectCompositor``, on which patches can be laid.

    Attributes:
        terms: The low-rank layer.
        deblocking: The thresholds of the filter that hides the seams between its tiles.
        decoded: The (T, H, W) uint8 planes that a decoder gets. Later layers are added in place.
        errors: Those of ``decoded``. In marked cells they are valid only once the patches are laid.
    """

    terms: LowRankLayer
    deblocking: DeblockThresholds
    decoded: list[np.ndarray]
    errors: ErrorMap

    def scene_decoder(self, clip: ClipFormat, workers: Workers) -> LowRankLayer:
        """Return the scene in the form from which a decoder renders a patch's first picture."""
        return self.terms.with_static_blocks_folded(clip, workers)

    def cell_painter(
        self, task: ChunkTask, box: Region, marks: np.ndarray, denoise_threshold: float
    ) -> CellPainter:
        """Return the function that copies a patch's marked cells into x264's picture."""
        return make_cell_painter(task.planes, self.decoded, box, marks, denoise_threshold)

    def overlay_patches(
        self, task: ChunkTask, patches: list[PrimedPatch], marks: np.ndarray, workers: Workers
    ) -> None:
        """Decode the patches over the scene, and measure the marked cells again."""
        frames = range(len(marks))
        workers.map(lambda primed: primed.patch.decode_into(self.decoded, frames, primed.primer), patches)
        self.errors.update(task.planes, self.decoded, marks)

    def measure_objects(
        self, task: ChunkTask, separation: Separation, marks: np.ndarray, motion_threshold: float
    ) -> ObjectErrors:
        """Return the errors of the marked cells, as they are now decoded."""
        moving = moving_pixel_errors(task, separation, self.decoded[0], motion_threshold)
        return ObjectErrors.from_error_map(self.errors, marks, moving)

    def remove_patches(self, workers: Workers) -> None:
        """Put the scene back where objects were decoded over it."""
        luma_step, chroma_step = self.terms.steps
        for plane_number, (base, plane) in enumerate(zip(self.terms.base or (), self.decoded, strict=True)):
            block_terms = [planes[plane_number] for planes in self.terms.block_terms.values()]
            step = chroma_step if plane_number else luma_step
            reconstruct_plane(block_terms, step, self.deblocking, base, plane_number, plane, workers)


def encode_full_scene(
    task: ChunkTask, separation: Separation, plan: LayerPlan, workers: Workers
) -> EncodedScene:
    """Code the scene at about the coarsest step that keeps its unmarked cells within the plan's error.

    The search has few trials, so the result may still miss that. Residual blocks make it up later.
    """
    planes = task.planes
    bases = task.base_planes
    clip = task.clip
    effort = EFFORTS[task.settings.effort]
    decoded = allocate_planes(len(planes[0]), clip.width, clip.height, clip.gray)
    errors = ErrorMap.blank(planes, clip.colour)
    is_mean_only = task.settings.floor is None
    # The LRAT solver is worth its time only if moving objects are left in the scene. At ``--effort best`` it
    # runs all the same, since ``without_cp_terms`` leaves that preset as it is.
    holds_objects = (is_mean_only or not task.settings.motion) and not plan.marks.any()

    def make_fitter(plane_number: int) -> PlaneFitter:
        return PlaneFitter(
            pixels=planes[plane_number],
            still=task.stills[plane_number],
            base=bases[plane_number],
            cell_energies=plan.energies[plane_number] * (_MEAN_ONLY_ENERGY_FACTOR if is_mean_only else 1),
            plane_number=plane_number,
            effort=effort if plane_number == 0 and holds_objects else effort.without_cp_terms,
            workers=workers,
        )

    def decode_luma(luma: FittedPlane, step: float, deblocking: DeblockThresholds) -> int:
        reconstruct_plane(
            luma.block_terms, step, deblocking, bases[0], plane_number=0, out=decoded[0], workers=workers
        )
        errors.update(planes, decoded, plane_numbers=[0])
        return errors.luma_squared_error(~plan.marks)

    overshoot_db = min(effort.overshoot_db, _RELAXED_OVERSHOOT_DB) if is_mean_only else effort.overshoot_db
    with objects_replaced_by_background(planes, separation, plan.marks):
        log_step, luma, deblocking = _search_luma_step(
            make_fitter(plane_number=0), decode_luma, plan, overshoot_db, frame_pixels=planes[0][0].size
        )

        luma_step, chroma_step = stored_steps(2**log_step)
        fitted_planes = [luma]
        for i in range(1, len(planes)):
            chroma = make_fitter(i).fit(chroma_step, plan.max_steps)
            fitted_planes.append(chroma)
            reconstruct_plane(chroma.block_terms, chroma_step, deblocking, bases[i], i, decoded[i], workers)
        errors.update(planes, decoded, plane_numbers=range(1, len(planes)))

    block_terms = dict(zip(blocks_of(clip.width, clip.height), terms_by_block(fitted_planes), strict=True))
    terms = LowRankLayer(block_terms, (luma_step, chroma_step), len(planes[0]), bases)
    return EncodedScene(terms=terms, deblocking=deblocking, decoded=decoded, errors=errors)


def _search_luma_step(
    fitter: PlaneFitter,
    decode_luma: Callable[[FittedPlane, float, DeblockThresholds], int],
    plan: LayerPlan,
    overshoot_db: float,
    frame_pixels: int,
) -> tuple[float, FittedPlane, DeblockThresholds]:
    """Return the log2 of the best step found for the plan's error limit, with luma's terms and deblocking.

    ``decode_luma`` decodes a fit into the scene's plane, and returns the squared error of the unmarked cells.
    That plane is left holding the fit that is returned.
    """
    no_deblocking = DeblockThresholds()
    latest_fit: FittedPlane | None = None
    # Decided once, by the first trial that would deblock.
    deblocking_helps: bool | None = None

    def attempt(log_step: float) -> RateTrial[tuple[FittedPlane, DeblockThresholds]]:
        nonlocal latest_fit, deblocking_helps
        step, _ = stored_steps(2**log_step)
        latest_fit = fitter.fit(step, plan.max_steps)
        if deblocking_helps is False:
            deblocking = no_deblocking
        else:
            deblocking = choose_deblocking(latest_fit, step, frame_pixels)

        if deblocking.max_jump and deblocking_helps is None:
            unfiltered_error = decode_luma(latest_fit, step, no_deblocking)
            error = decode_luma(latest_fit, step, deblocking)
            deblocking_helps = error <= _MAX_DEBLOCKING_LOSS * unfiltered_error
            if not deblocking_helps:  # Real edges may lie on the grid, as in drawn or block-coded pictures.
                deblocking = no_deblocking
                error = decode_luma(latest_fit, step, deblocking)
        else:
            error = decode_luma(latest_fit, step, deblocking)

        # At the coarsest step, a trial with error to spare is reported as just meeting the target, which
        # ends the search.
        excess_db = 10 * float(np.log10((plan.max_squared_error + 1e-9) / (error + 1e-9)))
        max_excess_db = 0 if log_step >= plan.max_log_step else _MAX_EXCESS_DB
        return RateTrial(log_step, min(excess_db, max_excess_db), (latest_fit, deblocking))

    windows = [ExcessWindow(low=0, high=overshoot_db)] * _STRICT_TRIALS
    windows += [ExcessWindow(low=0, high=max(overshoot_db, _RELAXED_OVERSHOOT_DB))] * _RELAXED_TRIALS
    bounds = min(_MIN_LOG_STEP, plan.max_log_step), plan.max_log_step
    log_step, _, (best_fit, deblocking) = search_log_step(attempt, plan.estimate.log_step, windows, bounds)
    if latest_fit is not best_fit:
        best_step, _ = stored_steps(2**log_step)
        decode_luma(best_fit, best_step, deblocking)
    return log_step, best_fit, deblocking
