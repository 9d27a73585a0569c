"""The last stages: mend and correct what the layers left, measure the result, and pack it."""

import numpy as np

from ...base.clip import Region
from ...base.workers import Workers
from ...scene.cells import Separation
from ..container.chunk import Chunk
from ..format.checksum import sample_hash
from ..format.corrections import write_corrections
from ..format.mends import pack_residual_blocks
from ..format.patches import Patch, pack_patches
from .aims import QualityTargets
from .measure import moving_pixel_errors
from .mending import add_residual_blocks, cell_mse_limits
from .rendering import encode_block_streams
from .scene_layer import EncodedScene
from .task import ChunkTask


def finish_full_chunk(
    task: ChunkTask, separation: Separation, scene: EncodedScene, patches: list[Patch], workers: Workers
) -> Chunk:
    """This is where the promises are kept, whatever the stages before have done."""
    planes, (terms, smoothing, decoded, errors), most = task.planes, scene, task.settings.tolerance
    promises = QualityTargets.from_settings(task.settings, task.stills[0], task.clip.colour)
    moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    limits = cell_mse_limits(errors, moving, promises)
    if most is not None:  # Corrections will do the work of these mends.
        limits[0] = np.where(limits[0] >= most**2, np.inf, limits[0])
    mends = pack_residual_blocks(add_residual_blocks(planes, decoded, errors, limits, workers))
    tolerance, corrections = int((most or 0) / task.clip.colour.luma_per_level), []
    if most is not None and (
        errors.peak_squared_errors.max() > most**2 or (not most and not np.array_equal(planes[0], decoded[0]))
    ):

        def correct(block: Region) -> bytes:
            return write_corrections(planes[0][:, *block.window], decoded[0][:, *block.window], tolerance)

        corrections = workers.map(correct, terms.block_terms)
        errors.update(planes, decoded, numbers=[0])
    if mends or corrections:
        moving = moving_pixel_errors(task, separation, decoded[0], promises.motion_threshold)
    return Chunk(
        first_frame=task.chunk_frames.first_frame,
        timing=task.chunk_frames.timing,
        quality=errors.quality((int(moving[:, 3].sum()), int(moving[:, 4].sum()))),
        steps=terms.steps,
        deblocking=smoothing,
        object_layer=pack_patches(patches),
        blocks=encode_block_streams(list(terms.block_terms.values()), planes[0], workers),
        tolerance=tolerance,
        corrections=corrections,
        sample_hash=sample_hash(decoded),
        motion_samples=sum(
            int((one.marks.sum(axis=0) * errors.areas[0][one.cell_box.window]).sum()) for one in patches
        ),
        background=task.background.reference if task.background else None,
        residual_blocks=mends,
    )
