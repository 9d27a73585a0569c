"""Encode one chunk with a coarse scene, stage by stage."""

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

_COARSER_QP = 1.5
"""Than over a full scene, whose mean the objects must help to keep."""
_LESS_FADING = 0.85
"""Likewise. Planted in drive, a faint patch keeps 5% more of its contrast, for 0.5% of the bytes."""
_MARKED_GAP = 9.5
"""No marked cell is further below the PSNR, in dB."""
_WITH_NOISE = 1.3
"""Marked cells may have this many times the objects' error, as the noise around those is not kept."""
_POOR = 3.0
"""Whatever it was taken for, a cell is marked if its error exceeds the objects' by this many times that of
its noise or leaves."""
_FAR_UNDER = 9.0
"""A cell with this many times the floor's error is no scene, whatever is usual for it."""


class PendingCoarseChunk(NamedTuple):
    """A chunk that lacks only its objects.

    ``most`` is the floor's error, and ``mended`` has each plane's unmarked cells that were mended to it.
    """

    reconstruction: CoarseReconstruction
    marks: np.ndarray
    marked_cells: MarkedCells
    object_target: ObjectTarget
    max_lowpass_mse: float
    corrected_cells: list[OverlayCells]

    def finish(self, task: ChunkTask, workers: Workers) -> Chunk:
        """Its worst cell is that of the means."""
        drawn, marked, small = self.reconstruction, self.marked_cells, self.reconstruction.scene.quarter_layer
        run = encode_objects(task, marked, self.marks, self.object_target, marked.measure_objects, workers)
        patches = reencode_poor_patches(task, marked, self.marks, run, self.object_target.targets, workers)
        objects = add_object_residuals(
            task, marked, self.marks.shape, self.object_target.targets, self.max_lowpass_mse, workers
        )
        laid, digest = list(map(merge_overlays, objects, self.corrected_cells)), drawn.begin_hash()
        worst = merge_object_errors(task, drawn, marked)
        for own, still in zip(laid, task.stills, strict=True):
            digest.add_cells(own.cells, own.places, still.shape)
        return Chunk(
            first_frame=task.chunk_frames.first_frame,
            timing=task.chunk_frames.timing,
            quality=drawn.errors.quality(marked.moving_errors, worst),
            steps=small.steps,
            deblocking=drawn.smoothing,
            object_layer=pack_patches(patches),
            blocks=encode_block_streams(list(small.block_terms.values()), drawn.quarter_planes[0], workers),
            tolerance=0,
            corrections=[],
            sample_hash=digest.value,
            motion_samples=int(marked.errors.areas[0].sum()),
            background=task.background.reference if task.background else None,
            residual_blocks=pack_residual_blocks([own.residual_blocks for own in laid]),
            kind=ChunkKind.COARSE,
        )


def begin_coarse_chunk(task: ChunkTask, quarter: CoarseAnalysis, workers: Workers) -> PendingCoarseChunk:
    """All that needs the task's frames. They are then let go of, for whoever else holds the task too."""
    assert task.settings.floor is not None
    most = floor_mse_with_margin(psnr_to_mse(task.settings.floor), task.clip.colour)
    aims = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour).relaxed_for_noise(
        quarter.noise_rms
    )
    aims = aims._replace(
        qp=aims.qp + _COARSER_QP,
        x264_target_mse=aims.x264_target_mse * 2 ** (_COARSER_QP / 4.3),
        denoise_threshold=_LESS_FADING * aims.denoise_threshold,
        max_chunk_mse=_WITH_NOISE * aims.max_object_mse,
        max_cell_mse=min(most, psnr_to_mse(task.settings.psnr - _MARKED_GAP)),
    )
    drawn = encode_coarse_scene(task, quarter, aims, most / task.clip.colour.luma_per_level**2, workers)
    marks = _with_what_the_scene_missed(quarter, drawn, drawn.lowpass_mse.max(axis=0), most, aims)
    energies = quarter.unusual.energies * drawn.errors.areas[0]
    goal = choose_object_target(task, energies, drawn.errors, marks, aims, workers)
    mended = [
        add_scene_residuals(task, quarter, drawn, n, marks, most, workers) for n in range(len(task.planes))
    ]
    marked = MarkedCells(task, drawn, marks, aims.motion_threshold, goal.denoise_threshold, workers)
    task.planes.clear()
    return PendingCoarseChunk(drawn, marks, marked, goal, most, mended)


def _with_what_the_scene_missed(
    quarter: CoarseAnalysis, drawn: CoarseReconstruction, broad: np.ndarray, most: float, aims: QualityTargets
) -> np.ndarray:
    """``broad`` is each cell's error in its means. What was taken for light must be as good as objects."""
    found, errors = quarter.unusual, drawn.errors.cell_mse(0)
    is_poor = errors > aims.max_object_mse + found.tolerated_error
    marks = found.marks | (found.taken_for_light & is_poor) | (broad > _FAR_UNDER * most)
    is_far_off = ~marks & (
        errors > found.glint_factors * (aims.max_object_mse + _POOR * found.tolerated_error)
    )
    marks |= found.thresholds.drop_specks(is_far_off, errors)[0]
    marks |= find_faint_objects(quarter.quarter_planes[0], drawn.quarter_planes[0], found)
    return bridge_time_gaps(marks, 4)
