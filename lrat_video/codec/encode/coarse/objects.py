"""Code a coarse chunk's objects: group their cells into patches, and run x264 on each.

A *patch* is a box of 16x16 cells with an H.264 stream of its own, whose first picture, the *primer*, is the
decoded scene (``objects/patch_encoder.py``). Its QP is steered by the quality of its *moving* pixels
(``rate_control.py``). Each patch is held to the promised quality by itself, so that a large, smooth object
cannot make up for a small, sharp one elsewhere. One that still falls short is coded again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import CELL, Region
from ....base.workers import Workers
from ...decode.scene_layer import CoarseScene
from ...format.patches import Patch, primer_picture
from ..effort import EFFORTS
from ..measure import DisplayRange
from ..objects.layer import PatchArea, group_marks_into_patches
from ..objects.patch_encoder import LARGE_BOX_CELLS, MIN_QP, X264Tuning, encode_patch, large_patch_lock
from ..targets import OBJECT_GAP_DB, psnr_to_mse
from .object_cells import ObjectCells
from .planner import CoarseTask
from .rate_control import DB_PER_QP, MAX_QP_RISE, QualityControl

# The first QP is this much higher than over a full scene, where the objects also count toward a mean PSNR.
_EXTRA_QP = 1.7
# The moving pixels aim this many dB above the promise, because another tool may count other pixels as moving.
_AIM_MARGIN_DB = 0.8
# A patch is coded again unless they are this many dB above it.
_MIN_MARGIN_DB = 0.2
# A patch with few moving pixels says little, and may miss by more: it is credited with this many exact ones.
_CREDITED_PIXELS = 300
# One more pass aims at most this many dB higher than the last.
_MAX_RETRY_DB = 8.0
# In such a pass, the rate control may raise the QP by only this many steps, so that it cannot undo the drop.
_MAX_RETRY_QP_RISE = 2
# A patch that is this many dB over its aim, and has this many bytes, is coded again with a higher QP.
_MAX_SURPLUS_DB = 1.5
_MIN_BYTES_TO_SAVE = 30_000
# That is only for one with fewer pictures than this, in which the rate control has had no time to act.
_LONG_PATCH_PICTURES = 50
# A clock is pale if the stored still spans at most this many levels around its digits.
_MAX_PALE_LEVELS = 100
# x264's options at the normal effort. Several references and B-frames save up to a fifth of the bytes. A
# wider search for motion saves nothing, and a longer lookahead spends bits on the cells that do not move.
_NORMAL_X264_OPTIONS = (
    "medium:subme=8:trellis=2:partitions=all:direct=auto:weightp=0"
    ":ref=3:bframes=3:b-adapt=2:rc-lookahead=4:me=dia:chroma-me=0"
)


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

    def excess_error(self, task: CoarseTask, credited_pixels: int = 0) -> float:
        """Return by how much its error exceeds what the promise allows, with some exact pixels added."""
        max_mse = psnr_to_mse(task.settings.psnr - OBJECT_GAP_DB + _MIN_MARGIN_DB)
        return self.squared_error - max_mse * (self.pixel_count + credited_pixels)


def encode_objects(
    task: CoarseTask, scene: CoarseScene, objects: ChunkObjects, workers: Workers
) -> list[Patch]:
    """Return a chunk's patches.

    Raises ``EarlyExitError`` if one is forecast to be clearly larger than the camera's own packets.
    """
    if not objects.marks.any():
        return []
    coders = [
        _PatchCoder(task, scene, area, objects, workers) for area in group_marks_into_patches(objects.marks)
    ]
    patches = workers.map(_PatchCoder.encode, coders)

    # The promise holds for each chunk, even if it has nothing but small patches.
    if sum(coded.excess_error(task) for coded in patches) > 0:
        patches = workers.map(lambda i: coders[i].improved(patches[i], credited_pixels=0), range(len(coders)))
    return [coded.patch for coded in patches]


class _PatchCoder:
    """Codes one patch, as often as it takes for its moving pixels to reach their quality."""

    def __init__(
        self, task: CoarseTask, scene: CoarseScene, area: PatchArea, objects: ChunkObjects, workers: Workers
    ) -> None:
        self._task = task
        self._scene = scene
        self._area = area
        self._objects = objects
        self._workers = workers
        # In a dim picture, an error shows sooner than the promise allows for.
        visible_mse = task.targets.visible_mse * task.clip.colour.luma_per_level**2
        promised_mse = psnr_to_mse(task.settings.psnr - OBJECT_GAP_DB)
        self._aim_mse = min(visible_mse, promised_mse) / 10 ** (_AIM_MARGIN_DB / 10)

    def encode(self) -> _CodedPatch:
        """Return the patch, which nearly always takes one pass."""
        coded = self._encode_from(self._task.targets.qp + _EXTRA_QP)
        surplus_db = 10 * math.log10(self._aim_mse * (coded.pixel_count + 1) / (coded.squared_error + 1))
        is_short = coded.patch.has_new_picture.sum() < _LONG_PATCH_PICTURES
        if (
            surplus_db > _MAX_SURPLUS_DB
            and is_short
            and sum(map(len, coded.patch.units)) > _MIN_BYTES_TO_SAVE
        ):
            coded = self._encode_from(coded.qp + min(surplus_db / DB_PER_QP, MAX_QP_RISE))
        return self.improved(coded, _CREDITED_PIXELS)

    def improved(self, coded: _CodedPatch, credited_pixels: int) -> _CodedPatch:
        """Code the patch again from a lower QP for as long as it falls short, and there is a lower."""
        while coded.excess_error(self._task, credited_pixels) > 0 and coded.qp > MIN_QP:
            shortfall_db = 10 * math.log10(coded.squared_error / coded.pixel_count / self._aim_mse)
            lower_qp = coded.qp - min(shortfall_db, _MAX_RETRY_DB) / DB_PER_QP
            coded = self._encode_from(lower_qp, _MAX_RETRY_QP_RISE)
        return coded

    def _pale_clock_region(self) -> Region | None:
        """Return the region of the patch's picture around a clock's digits, if it shows any that are pale."""
        box, marks = self._area
        has_digits = self._task.usual.has_digits[box.window] & marks.any(axis=0)
        if not has_digits.any():
            return None
        region = Region(*(CELL * cells for cells in cv2.boundingRect(has_digits.astype(np.uint8))))
        still = self._task.background.planes[0][CELL * box.y :, CELL * box.x :]
        return region if np.ptp(still[region.window]) <= _MAX_PALE_LEVELS else None

    def _encode_from(self, qp: float, max_qp_rise: int = MAX_QP_RISE) -> _CodedPatch:
        """Code the patch in one pass that starts at this QP, and rises at most so many steps above it."""
        task = self._task
        box, marks = self._area
        frames = _cells_in(self._area, self._objects)
        first_frame = min(frames)
        region = Region(*(CELL * cells for cells in box))
        canvas = primer_picture(self._scene.render_frame(task.clip, first_frame, region), box, marks)

        def pictures() -> Iterator[tuple[int, list[np.ndarray]]]:
            """Yield the primer, and then the canvas in each frame that changes it."""
            yield first_frame, canvas
            for t, frame in frames.items():
                frame.cells.paste_into(canvas)
                yield t, canvas

        tuning = _choose_tuning(task.settings.effort, box, picture_count=len(frames))
        display = DisplayRange.of_plane(task.clip.colour, plane_number=0)
        control = QualityControl(frames, self._aim_mse, display, max_qp_rise, self._pale_clock_region())
        with large_patch_lock(box):
            patch = encode_patch(pictures(), box, marks, qp, tuning, self._workers, task.passthrough, control)
            control.finish()
        return _CodedPatch(patch, qp, control.squared_error, control.pixel_count)


def _choose_tuning(effort_name: str, box: Region, picture_count: int) -> X264Tuning:
    """Return how hard x264 works on a box of cells. A large one gets less, to bound its time and memory."""
    effort = EFFORTS[effort_name]
    is_large = box.width * box.height > LARGE_BOX_CELLS
    options = effort.quick_x264_options if is_large else effort.x264_options
    return X264Tuning(
        options=_NORMAL_X264_OPTIONS if effort_name == "normal" else options,
        is_low_cost=is_large and not effort.is_thorough,
        has_exact_primer=picture_count >= _LONG_PATCH_PICTURES,
    )


def _cells_in(area: PatchArea, objects: ChunkObjects) -> dict[int, ObjectCells]:
    """Return a patch's own cells in each frame that has any, with their places counted from its box."""
    box, marks = area
    frames = {}
    for t in np.flatnonzero(marks.any(axis=(1, 2))).tolist():
        frame = objects.frames[t]
        if not len(frame.cells.places):
            continue
        is_ours = np.zeros_like(objects.marks[t])
        is_ours[box.window] = marks[t]
        frame = frame.take(is_ours[frame.cells.grid_index])
        if len(frame.cells.places):
            frames[t] = frame._replace(cells=frame.cells._replace(places=frame.cells.places - (box.y, box.x)))
    return frames
