"""Code a coarse chunk's objects: group their cells into patches, and run x264 on each.

A *patch* is a box of 16x16 cells with an H.264 stream of its own, whose first picture, the *primer*, is the
decoded scene (``objects/patch_encoder.py``). Its QP is steered by the quality of its *moving* pixels
(``rate_control.py``). Each patch is held to the promised quality by itself, so that a large, smooth object
cannot make up for a small, sharp one elsewhere. One that still falls short is coded again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....base.clip import CELL, Region
from ....base.workers import Workers
from ...decode.scene_layer import CoarseScene
from ...format.patches import Patch, primer_picture
from ..effort import EFFORTS
from ..measure import DisplayRange
from ..objects.layer import PatchArea, group_marks_into_patches
from ..objects.patch_encoder import MIN_QP, X264Tuning, encode_patch, large_patch_lock
from ..targets import OBJECT_GAP_DB, psnr_to_mse
from .object_cells import ObjectCells
from .planner import CoarseTask
from .rate_control import DB_PER_QP, QualityControl

# The first QP is this much higher than over a full scene, where the objects also count toward a mean PSNR.
_EXTRA_QP = 2.0
# The moving pixels aim this many dB above the promise, because another tool may count other pixels as moving.
_AIM_MARGIN_DB = 0.6
# A patch is coded again unless they are this many dB above it.
_MIN_MARGIN_DB = 0.2
# A patch with few moving pixels says little, and may miss by more: it is credited with this many exact ones.
_CREDITED_PIXELS = 300
# One more pass aims at most this many dB higher than the last.
_MAX_RETRY_DB = 8.0
# A box of more cells than this gets x264's quicker options.
_WIDE_BOX_CELLS = 400
_LOW_COST = True
_LOG = None
_MAX_SURPLUS_DB = 1.5
_SHORT = 40
_BIG = 30000


class ChunkObjects(NamedTuple):
    """The (T, rows, columns) mask of the cells that the object layer shows, and each frame's changed ones."""

    marks: np.ndarray
    frames: list[ObjectCells]


class _CodedPatch(NamedTuple):
    """A patch, the QP that it started from, and the total error and the count of its moving pixels."""

    patch: Patch
    qp: float
    squared_error: int
    pixel_count: int


def encode_objects(task: CoarseTask, scene: CoarseScene, objects: ChunkObjects, workers: Workers) -> list[Patch]:
    """Return a chunk's patches.

    Raises ``EarlyExitError`` if one is forecast to be clearly larger than the camera's own packets.
    """
    if not objects.marks.any():
        return []
    max_mse = psnr_to_mse(task.settings.psnr - OBJECT_GAP_DB + _MIN_MARGIN_DB)

    def improved(coded: _CodedPatch, credited_pixels: int) -> _CodedPatch:
        """Code a patch again with a lower QP for as long as it falls short, or until the QP can go no lower."""
        while coded.squared_error > max_mse * (coded.pixel_count + credited_pixels) and coded.qp > MIN_QP:
            shortfall_db = 10 * math.log10(coded.squared_error / coded.pixel_count / max_mse)
            qp = coded.qp - min(shortfall_db + _MIN_MARGIN_DB, _MAX_RETRY_DB) / DB_PER_QP
            coded = _encode_patch(task, scene, objects, PatchArea(coded.patch.cell_box, coded.patch.marks), qp, workers)
        return coded

    def encode(area: PatchArea) -> _CodedPatch:
        coded = _encode_patch(task, scene, objects, area, task.targets.qp + _EXTRA_QP, workers)
        surplus_db = 10 * math.log10(_aim_mse(task) * (coded.pixel_count + 1) / (coded.squared_error + 1))
        if surplus_db > _MAX_SURPLUS_DB and coded.patch.has_new_picture.sum() < _SHORT and sum(map(len, coded.patch.units)) > _BIG:
            coded = _encode_patch(task, scene, objects, area, coded.qp + min(surplus_db / DB_PER_QP, 4), workers)
        return improved(coded, _CREDITED_PIXELS)

    patches = workers.map(encode, group_marks_into_patches(objects.marks))
    # The promise holds for each chunk, even if it has nothing but small patches.
    if sum(coded.squared_error - max_mse * coded.pixel_count for coded in patches) > 0:
        patches = workers.map(lambda coded: improved(coded, credited_pixels=0), patches)
    return [coded.patch for coded in patches]


def _encode_patch(
    task: CoarseTask, scene: CoarseScene, objects: ChunkObjects, area: PatchArea, qp: float, workers: Workers
) -> _CodedPatch:
    """Code one patch in one pass that starts at this QP."""
    box, marks = area
    frames = _cells_in(area, objects)
    first_frame = min(frames)
    region = Region(*(CELL * cells for cells in box))
    canvas = primer_picture(scene.render_frame(task.clip, first_frame, region), box, marks)

    def pictures() -> Iterator[tuple[int, list[np.ndarray]]]:
        """Yield the primer, and then the canvas in each frame that changes it."""
        yield first_frame, canvas
        for t, frame in frames.items():
            frame.cells.paste_into(canvas)
            yield t, canvas

    effort = EFFORTS[task.settings.effort]
    tuning = X264Tuning(effort.x264_options)
    if box.width * box.height > _WIDE_BOX_CELLS:
        tuning = X264Tuning(effort.quick_x264_options, is_low_cost=_LOW_COST and not effort.is_thorough)
    control = QualityControl(frames, _aim_mse(task), DisplayRange.of_plane(task.clip.colour, plane_number=0))
    with large_patch_lock(box):
        patch = encode_patch(pictures(), box, marks, qp, tuning, workers, task.passthrough, control)
        control.finish()
    if _LOG is not None:
        _LOG.append((task.chunk.first_frame, box, len(frames), control.pixel_count, round(qp, 1), round(10 * math.log10(65025 * (control.pixel_count+1e-9) / (control.squared_error+1e-9)), 2), sum(map(len, patch.units))))
    return _CodedPatch(patch, qp, control.squared_error, control.pixel_count)


def _aim_mse(task: CoarseTask) -> float:
    """Return the error that moving pixels aim at. In a dim picture, less shows than the promise allows."""
    visible_mse = task.targets.visible_mse * task.clip.colour.luma_per_level**2
    return min(visible_mse, psnr_to_mse(task.settings.psnr - OBJECT_GAP_DB)) / 10 ** (_AIM_MARGIN_DB / 10)


def _cells_in(area: PatchArea, objects: ChunkObjects) -> dict[int, ObjectCells]:
    """Return a patch's own cells in each frame that has any, with their places counted from its box."""
    box, marks = area
    frames = {}
    for t in np.flatnonzero(marks.any(axis=(1, 2))).tolist():
        frame = objects.frames[t]
        places = frame.cells.places - (box.y, box.x)
        is_ours = ((places >= 0) & (places < (box.height, box.width))).all(axis=1)
        is_ours[is_ours] = marks[t][*places[is_ours].T]
        if is_ours.any():
            frames[t] = frame._replace(cells=frame.cells._replace(places=places)).take(is_ours)
    return frames
