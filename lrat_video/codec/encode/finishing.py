"""The last stages: mend and correct what the layers left, measure the result, and pack it."""

import numpy as np

from ...base.clip import Region
from ...base.workers import Workers
from ...scene.cells import Separation
from ..container.chunk import Chunk
from ..format.checksum import sample_hash
from ..format.corrections import write_corrections
from ..format.mends import pack_mends
from ..format.patches import Patch, pack_patches
from .aims import Aims
from .measure import object_errors
from .mending import mend, mend_limits
from .rendering import block_streams
from .scene_layer import Scene
from .task import Task


def finish(task: Task, separation: Separation, scene: Scene, patches: list[Patch], workers: Workers) -> Chunk:
    """This is where the promises are kept, whatever the stages before have done."""
    planes, (terms, smoothing, decoded, errors), most = task.planes, scene, task.settings.tolerance
    promises = Aims.of(task.settings, task.stills[0], task.clip.colour)
    moving = object_errors(task, separation, decoded[0], promises.threshold)
    limits = mend_limits(errors, moving, promises)
    if most is not None:  # Corrections will do the work of these mends.
        limits[0] = np.where(limits[0] >= most**2, np.inf, limits[0])
    mends = pack_mends(mend(planes, decoded, errors, limits, workers))
    tolerance, corrections = int((most or 0) / task.clip.colour.level), []
    if most is not None and (
        errors.largest.max() > most**2 or (not most and not np.array_equal(planes[0], decoded[0]))
    ):

        def correct(block: Region) -> bytes:
            return write_corrections(planes[0][:, *block.window], decoded[0][:, *block.window], tolerance)

        corrections = workers.map(correct, terms.models)
        errors.renew(planes, decoded, numbers=[0])
    if mends or corrections:
        moving = object_errors(task, separation, decoded[0], promises.threshold)
    return Chunk(
        first=task.footage.first,
        timing=task.footage.timing,
        quality=errors.quality((int(moving[:, 3].sum()), int(moving[:, 4].sum()))),
        steps=terms.steps,
        smoothing=smoothing,
        motion=pack_patches(patches),
        blocks=block_streams(list(terms.models.values()), planes[0], workers),
        tolerance=tolerance,
        corrections=corrections,
        sample_hash=sample_hash(decoded),
        motion_samples=sum(
            int((one.marks.sum(axis=0) * errors.areas[0][one.box.window]).sum()) for one in patches
        ),
        background=task.background.reference if task.background else None,
        mends=mends,
    )
