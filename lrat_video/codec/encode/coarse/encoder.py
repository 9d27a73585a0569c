"""Encode one chunk with a coarse scene: a stored still, its change at quarter size, and objects at full size.

``encode_chunk`` calls this in two halves, once ``analysis.py`` has *marked* the 16x16 cells that hold
something unusual. ``begin_coarse_chunk`` codes the scene, and marks the cells that it renders badly. It gives
residual blocks to unmarked cells that still fall short, copies the marked cells out, and releases the frames.
``PendingCoarseChunk.finish`` then runs x264 on the marked cells, repairs those, and builds the chunk.

A coarse scene promises no mean PSNR. It promises the objects' PSNR, and a *floor*, or lowest PSNR, for every
cell. The floor is on the cell's *lowpass error*: that of its means over 4x4 pixels. The encoder also holds
marked cells to a limit on their ordinary MSE, which is at least as strict.
"""

from typing import NamedTuple

import numpy as np

from ....base.workers import Workers
from ....scene.change.faint_objects import find_faint_objects
from ....scene.marks import bridge_time_gaps
from ...container.chunk import Chunk, ChunkKind
from ...format.patches import pack_patches
from ...format.residual_blocks import pack_residual_blocks
from ..low_rank.layer import encode_block_streams
from ..objects.layer import ObjectTarget, choose_object_target, encode_objects
from ..targets import QualityTargets, psnr_to_mse
from ..task import ChunkTask, CoarseAnalysis
from .objects import MarkedCells, reencode_poor_patches
from .reconstruction import CoarseReconstruction
from .residual_blocks import (
    OverlayCells,
    add_object_residuals,
    add_scene_residuals,
    floor_mse_with_margin,
    merge_object_errors,
    merge_overlays,
)
from .scene import encode_coarse_scene

# The QP is this much higher than over a full scene, where the objects also count toward a mean PSNR.
_EXTRA_QP = 1.5
# The error that x264 aims for doubles with this much more QP.
_QP_PER_MSE_DOUBLING = 4.3
# The denoising threshold is this share of a full scene's. A faint object that was planted in the benchmark
# clip drive then keeps 5% more of its contrast, for 0.5% of the bytes.
_DENOISE_RATIO = 0.85
# The PSNR of a marked cell may be at most this far below the settings' PSNR.
_MARKED_CELL_GAP_DB = 9.5
# The marked cells as a whole may have this many times the MSE limit of their moving pixels, because the noise
# around the objects is not coded.
_MARKED_ERROR_RATIO = 1.3
# A cell is marked if the scene's MSE in it exceeds the objects' limit plus this many times the error that is
# usual there from noise or leaves. A cell whose lighting has changed is allowed more, and where very many
# tiny groups of cells fail, they are taken for noise and not marked.
_MAX_NOISE_MULTIPLE = 3.0
# A cell is also marked if its lowpass error is this many times the floor's limit, whatever is usual there.
_MAX_FLOOR_MULTIPLE = 9.0
# A cell stays marked through gaps of up to this many frames.
_MAX_MARK_GAP = 4


class PendingCoarseChunk(NamedTuple):
    """A coarse chunk that lacks only its objects. It no longer needs the task's frames.

    Attributes:
        reconstruction: The coded scene, and its errors.
        marks: (T, rows, columns) bool: the cells of the object layer.
        max_lowpass_mse: The floor, as a limit on each cell's lowpass error.
        repaired_cells: For each plane, the unmarked cells that got residual blocks to meet the floor.
    """

    reconstruction: CoarseReconstruction
    marks: np.ndarray
    marked_cells: MarkedCells
    object_target: ObjectTarget
    max_lowpass_mse: float
    repaired_cells: list[OverlayCells]

    def finish(self, task: ChunkTask, workers: Workers) -> Chunk:
        """Encode the objects and build the chunk. The worst cell is the one with most lowpass error.

        Raises ``EarlyExitError`` if x264 is forecast to need clearly more bytes than ``task.passthrough``,
        the camera's own packets. It can then be called again, with a task that has none.
        """
        reconstruction = self.reconstruction
        marked = self.marked_cells
        layer = reconstruction.scene.quarter_layer
        targets = self.object_target.targets

        last_pass = encode_objects(
            task, marked, self.marks, self.object_target, marked.measure_objects, workers
        )
        patches = reencode_poor_patches(task, marked, self.marks, last_pass, targets, workers)
        object_cells = add_object_residuals(
            task, marked, self.marks.shape, targets, self.max_lowpass_mse, workers
        )

        overlays = list(map(merge_overlays, object_cells, self.repaired_cells))
        digest = reconstruction.begin_hash()
        lowpass_mse = merge_object_errors(task, reconstruction, marked)
        for overlay, still in zip(overlays, task.stills, strict=True):
            digest.add_cells(overlay.cells, overlay.places, still.shape)

        return Chunk(
            first_frame=task.chunk_frames.first_frame,
            timing=task.chunk_frames.timing,
            quality=reconstruction.errors.error_stats(marked.moving_errors, lowpass_mse),
            steps=layer.steps,
            deblocking=reconstruction.deblocking,
            object_layer=pack_patches(patches),
            blocks=encode_block_streams(
                list(layer.block_terms.values()), reconstruction.quarter_planes[0], workers
            ),
            tolerance=0,
            corrections=[],
            sample_hash=digest.value,
            motion_samples=int(marked.errors.areas[0].sum()),
            background=task.background.reference if task.background else None,
            residual_blocks=pack_residual_blocks([overlay.residual_blocks for overlay in overlays]),
            kind=ChunkKind.COARSE,
        )


def begin_coarse_chunk(task: ChunkTask, analysis: CoarseAnalysis, workers: Workers) -> PendingCoarseChunk:
    """Do all the work that needs the task's frames, and then release them.

    ``task.planes`` is emptied in place, so they are gone for whoever else holds the task too.
    """
    assert task.settings.floor is not None
    colour = task.clip.colour
    max_lowpass_mse = floor_mse_with_margin(psnr_to_mse(task.settings.floor), colour)
    targets = QualityTargets.from_settings(task.settings, task.stills[0], colour)
    targets = targets.relaxed_for_noise(analysis.noise_rms)
    # Here the limits for the chunk and for a cell apply only to the marked cells.
    targets = targets._replace(
        qp=targets.qp + _EXTRA_QP,
        x264_target_mse=targets.x264_target_mse * 2 ** (_EXTRA_QP / _QP_PER_MSE_DOUBLING),
        denoise_threshold=_DENOISE_RATIO * targets.denoise_threshold,
        max_chunk_mse=_MARKED_ERROR_RATIO * targets.max_object_mse,
        max_cell_mse=min(max_lowpass_mse, psnr_to_mse(task.settings.psnr - _MARKED_CELL_GAP_DB)),
    )

    reconstruction = encode_coarse_scene(
        task, analysis, targets, max_lowpass_mse / colour.luma_per_level**2, workers
    )
    marks = _mark_poorly_rendered_cells(
        analysis, reconstruction, reconstruction.lowpass_mse.max(axis=0), max_lowpass_mse, targets
    )

    energies = analysis.unusual.energies * reconstruction.errors.areas[0]
    object_target = choose_object_target(task, energies, reconstruction.errors, marks, targets, workers)
    repaired_cells = [
        add_scene_residuals(task, analysis, reconstruction, plane_number, marks, max_lowpass_mse, workers)
        for plane_number in range(len(task.planes))
    ]
    marked_cells = MarkedCells(
        task, reconstruction, marks, targets.motion_threshold, object_target.denoise_threshold, workers
    )

    task.planes.clear()
    return PendingCoarseChunk(
        reconstruction=reconstruction,
        marks=marks,
        marked_cells=marked_cells,
        object_target=object_target,
        max_lowpass_mse=max_lowpass_mse,
        repaired_cells=repaired_cells,
    )


def _mark_poorly_rendered_cells(
    analysis: CoarseAnalysis,
    reconstruction: CoarseReconstruction,
    lowpass_mse: np.ndarray,
    max_lowpass_mse: float,
    targets: QualityTargets,
) -> np.ndarray:
    """Return the analysis's marks, plus the cells that the decoded scene turns out to render badly.

    ``lowpass_mse`` is (T, rows, columns): each cell's lowpass error in its worst plane.
    """
    unusual = analysis.unusual
    cell_mse = reconstruction.errors.cell_mse(plane_number=0)

    # What the analysis took for a change of lighting may be a large, plain object. So it is marked unless the
    # scene renders it about as well as objects must be.
    is_poor = cell_mse > targets.max_object_mse + unusual.tolerated_error
    marks = (
        unusual.marks
        | (unusual.taken_for_light & is_poor)
        | (lowpass_mse > _MAX_FLOOR_MULTIPLE * max_lowpass_mse)
    )

    is_far_off = ~marks & (
        cell_mse
        > unusual.glint_factors * (targets.max_object_mse + _MAX_NOISE_MULTIPLE * unusual.tolerated_error)
    )
    without_specks, _ = unusual.thresholds.drop_specks(is_far_off, cell_mse)
    marks |= without_specks
    marks |= find_faint_objects(analysis.quarter_planes[0], reconstruction.quarter_planes[0], unusual)
    return bridge_time_gaps(marks, _MAX_MARK_GAP)
