"""Encode a fixed camera's frames as ordinary H.264, sending only the cells that have to change.

The scene model (``scene/streaming/``) *marks* the 16x16 cells that hold objects. Each picture for x264 starts
as the one that a player already shows, which costs next to nothing. A cell is then replaced for one of three
reasons:

1. It is marked, or was in the frame before, and its pixels have changed. It gets the original's pixels.
2. The scene in it has drifted, as when the light changes. It gets the original's pixels too.
3. It nears the *floor*, the lowest quality allowed for the means of its 4x4 *patches*, as leaves do. It gets
   a smooth correction, and keeps its old detail.

A frame in which no cell has to change is left out. Every picture is decoded at once (``x264.py``), so all
errors here are those that a player will have. One that would break the floor is coded again, as a keyframe.

An *error* is a mean squared difference, in levels squared of the full range.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import av
import cv2
import numpy as np

from ....base.clip import CELL, ClipFormat, Frame, Region
from ....base.h26x.packets import TimedPacket
from ....base.planes import Planes
from ....scene.grid import marked_indices, maxima_4x4
from ....scene.streaming.model import AnalysedFrame
from ....scene.streaming.patches import cell_errors, patch_means
from ..targets import psnr_to_mse
from .cells import (
    MAX_MISS_MULTIPLE,
    clipped_errors,
    copy_cell_means,
    copy_cells,
    correct_cells,
    detail_energies,
    pixel_errors,
)
from .x264 import ClosedLoopX264, CodedPicture, RegionQp

# A picture is sent after this many seconds without one, so that a player's clock keeps running.
_MAX_GAP_SECONDS = 1.0

# Patch means are rounded, so their rms error is held this many levels under what the floor allows.
_ROUNDING_LEVELS = 1.0
# A cell is corrected from this share of that error on. The rest is room for x264's deblocking filter.
_CORRECTION_SHARE = 0.85
# A correction leaves about this share of it.
_CORRECTED_SHARE = 0.35
# From this share of it on, a cell is also measured with its luma clipped to the limited range.
_SUSPECT_SHARE = 0.4
# A marked cell is sent again once its error has grown by this share of what objects may have.
_RESEND_SHARE = 0.2
# The scene has drifted if its rms change is this share of what the floor allows, which would show as a seam,
# plus this many times the rms by which the place usually varies.
_DRIFT_SHARE = 0.27
_DRIFT_DEVIATIONS = 2.0
# The cells in this square around it go with it, from this share of that squared drift on, to leave no seam.
_NEIGHBOURHOOD = np.ones((7, 7), np.uint8)
_NEIGHBOUR_DRIFT_SHARE = 0.3

# Objects at this PSNR need about this QP. Each decibel more takes one step less.
_REFERENCE_PSNR = 35.0
_REFERENCE_QP = 26
# The objects' QP follows their quality, from this many steps under that to this many over.
_MAX_QP_DROP = 10
_MAX_QP_RISE = 1
# It aims this far above the promise, because another tool may count other pixels as moving.
_OBJECT_MARGIN_DB = 0.3
# It moves by this many steps for each decibel that a picture misses by, and by half as many if the picture
# has only this many objects' cells.
_QP_FEEDBACK = 0.3
_HALF_WEIGHT_CELLS = 10
# Plain, busy cells have a QP this many steps over the reference.
_PLAIN_QP_RISE = 6
# A cell is plain if neighbouring pixels differ by less than this many times an object's error.
_PLAIN_MULTIPLE = 4.0
# A cell is busy if it was painted in over this share of the last pictures. The newest has this weight.
_MIN_BUSY_SHARE = 0.12
_BUSY_WEIGHT = 0.005
# The scene in a keyframe has a QP this many steps over the reference.
_KEYFRAME_QP_RISE = 2
# If the finely coded cells form more groups than this, one box around all of them gets the objects' QP.
_MAX_REGIONS = 40
# A keyframe that breaks the floor is coded again with QPs this many steps lower, down to this QP.
_RETRY_QP_DROP = 4
_MIN_QP = 1


class ReplenishSettings(NamedTuple):
    """What the encoder aims at.

    Attributes:
        object_psnr: The quality of the marked cells' luma, in dB.
        floor: The lowest quality of any cell's patch means, in any frame and plane, in dB.
        keyframe_seconds: The time from one keyframe to the next.
        ignored: Regions that are kept only to the floor.
    """

    object_psnr: float
    floor: float
    keyframe_seconds: float
    ignored: tuple[Region, ...] = ()


class EncodedFrame(NamedTuple):
    """A frame, the picture that a player shows at its time, and its packet unless it is left out."""

    frame: Frame
    shown: Planes
    packet: TimedPacket | None


def _cells_outside(regions: Iterable[Region], clip: ClipFormat) -> np.ndarray:
    """Return the (rows, columns) mask of the cells that have a pixel outside all of these regions."""
    is_outside = np.ones((clip.height, clip.width), np.uint8)
    for region in regions:
        is_outside[region.window] = 0
    return maxima_4x4(maxima_4x4(is_outside)) > 0


class Replenisher:
    """Encodes one clip with an x264 ``context`` (see ``x264.py``). Give ``encode`` each frame in turn."""

    def __init__(self, context: av.VideoCodecContext, clip: ClipFormat, settings: ReplenishSettings) -> None:
        self._is_watched = _cells_outside(settings.ignored, clip)
        self._x264 = ClosedLoopX264(context)
        self._clip = clip
        self._tick = float(clip.tick)
        self._settings = settings
        self._error_scale = clip.colour.luma_per_level**2
        self._max_object_error = psnr_to_mse(settings.object_psnr)
        floor_levels = math.sqrt(psnr_to_mse(settings.floor))
        self._max_floor_error = (floor_levels - _ROUNDING_LEVELS * clip.colour.luma_per_level) ** 2
        self._drift_levels = _DRIFT_SHARE * floor_levels
        self._base_qp = round(_REFERENCE_QP + _REFERENCE_PSNR - settings.object_psnr)
        self._busy_shares = np.zeros(self._is_watched.shape, np.float32)
        self._object_qp = float(self._base_qp)

        # The sum of the luma errors of every marked cell in every frame, and how many cells that is.
        self._object_error = 0.0
        self._object_cells = 0

        # What a player shows, and its patch means. The first frame is a keyframe, and sets these five.
        self._shown: Planes
        self._shown_means: np.ndarray
        # For each cell as it was when last replaced: the scene's patch means, and the error of its pixels.
        self._sent_scene: np.ndarray
        self._sent_errors: np.ndarray
        self._previous_marks: np.ndarray
        # When the last picture and the last keyframe were, in seconds.
        self._picture_seconds = -math.inf
        self._keyframe_seconds = -math.inf

    @property
    def mean_object_error(self) -> float | None:
        """The error of the marked cells' luma so far, as a player shows them. None if there are none."""
        if not self._object_cells:
            return None
        return self._object_error / self._object_cells

    def encode(self, analysed: AnalysedFrame) -> EncodedFrame:
        """Encode the next frame. A clip's first and last frames are never left out."""
        analysed = analysed._replace(marks=analysed.marks & self._is_watched)
        frame = analysed.frame
        seconds = frame.time * self._tick
        if seconds - self._keyframe_seconds >= self._settings.keyframe_seconds:
            packet: TimedPacket | None = self._encode_keyframe(analysed)
        else:
            packet = self._encode_changes(analysed)

        marked = marked_indices(analysed.marks)
        if len(marked):
            luma_errors = pixel_errors(frame.planes, self._shown, marked).luma
            self._object_error += float(luma_errors.sum()) * self._error_scale
            self._object_cells += len(marked)
        if packet:
            self._picture_seconds = seconds
            self._keyframe_seconds = seconds if packet.is_keyframe else self._keyframe_seconds
        self._previous_marks = analysed.marks
        return EncodedFrame(frame, self._shown, packet)

    def _encode_keyframe(self, analysed: AnalysedFrame) -> TimedPacket:
        """Code the whole frame afresh, and again at lower QPs for as long as it breaks the floor."""
        picture, _ = self._x264.new_picture(analysed.frame.planes)
        scene_qp = self._base_qp + _KEYFRAME_QP_RISE
        qp_drop = 0
        while True:
            regions = self._regions(analysed.marks, round(self._object_qp) - qp_drop, scene_qp - qp_drop)
            coded = self._x264.encode(picture, regions, is_keyframe=True)
            if self._show(coded, analysed) or scene_qp - qp_drop <= _MIN_QP:
                break
            qp_drop += _RETRY_QP_DROP

        self._sent_scene = analysed.scene.copy()
        self._sent_errors = np.zeros(analysed.marks.shape, np.float32)
        self._record_sent(analysed, analysed.marks)
        return TimedPacket(coded.data, analysed.frame.time, analysed.frame.duration, is_keyframe=True)

    def _encode_changes(self, analysed: AnalysedFrame) -> TimedPacket | None:
        """Code the cells that have to change, or return None if this frame can be left out."""
        frame = analysed.frame
        planes = frame.planes
        colour = self._clip.colour
        is_object = analysed.marks | self._previous_marks
        has_changed = self._changed_cells(planes, is_object)
        nears_floor = self._floor_errors(analysed) > _CORRECTION_SHARE * self._max_floor_error

        is_overdue = (frame.time + frame.duration) * self._tick - self._picture_seconds > _MAX_GAP_SECONDS
        is_last = not analysed.upcoming_means
        if not (has_changed.any() or nears_floor.any() or is_overdue or is_last):
            return None

        # Drift is slight, and so waits for a picture that is sent anyway.
        max_drift = np.square(self._drift_levels + _DRIFT_DEVIATIONS * np.sqrt(analysed.variances))
        drifts = cell_errors(analysed.scene, self._sent_scene, colour) / max_drift
        has_drifted = (drifts > _NEIGHBOUR_DRIFT_SHARE) & (cv2.dilate(drifts, _NEIGHBOURHOOD) > 1)
        is_replaced = has_changed | (has_drifted & self._is_watched & ~is_object)
        replaced = marked_indices(is_replaced)
        corrected = marked_indices(nears_floor & ~is_replaced)
        picture, canvas = self._x264.new_picture(self._shown)
        copy_cells(canvas, planes, replaced)
        if len(corrected):
            self._correct(canvas, analysed, corrected)

        is_fine = self._cells_to_code_finely(planes[0], is_replaced | nears_floor)
        regions = self._regions(is_fine, round(self._object_qp), self._base_qp + _PLAIN_QP_RISE)
        coded = self._x264.encode(picture, regions, is_keyframe=False)
        if not self._show(coded, analysed):
            return self._encode_keyframe(analysed)

        copy_cell_means(self._sent_scene, analysed.scene, replaced)
        self._record_sent(analysed, has_changed)
        return TimedPacket(coded.data, analysed.frame.time, analysed.frame.duration, is_keyframe=False)

    def _changed_cells(self, planes: Planes, is_object: np.ndarray) -> np.ndarray:
        """Return those of the objects' cells whose error has grown enough since they were last sent."""
        has_changed = np.zeros_like(is_object)
        if is_object.any():
            errors = pixel_errors(planes, self._shown, marked_indices(is_object)).worst * self._error_scale
            has_changed[is_object] = (
                errors > self._sent_errors[is_object] + _RESEND_SHARE * self._max_object_error
            )
        return has_changed

    def _cells_to_code_finely(self, luma: np.ndarray, is_painted: np.ndarray) -> np.ndarray:
        """Return the painted cells that need the objects' QP. Those that are both plain and busy do not.

        Such is a blurred thing that sways at the lens. Someone who passes in the dark is plain too, but the
        place is not busy.
        """
        self._busy_shares += _BUSY_WEIGHT * (is_painted - self._busy_shares)
        is_busy = is_painted & (self._busy_shares > _MIN_BUSY_SHARE)
        is_fine = is_painted.copy()
        energies = detail_energies(luma, marked_indices(is_busy)) * self._error_scale
        is_fine[is_busy] = energies > _PLAIN_MULTIPLE * self._max_object_error
        return is_fine

    def _regions(self, is_fine: np.ndarray, fine_qp: int, other_qp: int) -> list[RegionQp]:
        """Return boxes at ``fine_qp`` that cover these cells, and then the whole picture at ``other_qp``."""
        mask = is_fine.view(np.uint8)
        _, _, statistics, _ = cv2.connectedComponentsWithStats(mask)
        boxes = statistics[1:, : cv2.CC_STAT_AREA].tolist()  # The first group is that of all other cells.
        if len(boxes) > _MAX_REGIONS:
            boxes = [cv2.boundingRect(mask)]
        regions = [RegionQp(Region(*(CELL * value for value in box)), max(fine_qp, _MIN_QP)) for box in boxes]
        return [*regions, RegionQp(Region(0, 0, self._clip.width, self._clip.height), max(other_qp, _MIN_QP))]

    def _show(self, coded: CodedPicture, analysed: AnalysedFrame) -> bool:
        """Take a coded picture for the one that a player shows, and return whether it keeps to the floor."""
        self._shown = coded.planes
        self._shown_means = patch_means(coded.planes)
        return bool(self._floor_errors(analysed).max() <= self._max_floor_error)

    def _floor_errors(self, analysed: AnalysedFrame) -> np.ndarray:
        """Return the error of each cell's patch means, in the picture that is shown."""
        errors = cell_errors(analysed.means, self._shown_means, self._clip.colour)
        is_suspect = errors > _SUSPECT_SHARE * self._max_floor_error
        if self._clip.colour.limited and is_suspect.any():
            clipped = clipped_errors(analysed.frame.planes[0], self._shown[0], marked_indices(is_suspect))
            errors[is_suspect] = np.maximum(errors[is_suspect], clipped * self._error_scale)
        return errors

    def _correct(self, canvas: Planes, analysed: AnalysedFrame, cells: np.ndarray) -> None:
        """Bring these cells of the canvas well above the floor, at as little cost as can be."""
        planes = analysed.frame.planes
        allowed_error = _CORRECTED_SHARE * self._max_floor_error / self._error_scale
        correct_cells(canvas, planes, _average_ahead(analysed), cells, allowed_error)
        if self._clip.colour.limited:
            is_still_wrong = clipped_errors(planes[0], canvas[0], cells) > MAX_MISS_MULTIPLE * allowed_error
            copy_cells(canvas, planes, cells[is_still_wrong])

    def _record_sent(self, analysed: AnalysedFrame, is_sent: np.ndarray) -> None:
        """Note the errors of the objects' cells that were just coded, and steer the objects' QP by them."""
        errors = pixel_errors(analysed.frame.planes, self._shown, marked_indices(is_sent))
        self._sent_errors[is_sent] = errors.worst * self._error_scale
        total = float(errors.luma.sum())
        if total:
            # Each cell is weighted by its error, so that plain cells do not make up for a blurred face.
            typical_error = float(errors.luma @ errors.luma) / total * self._error_scale
            surplus = 10 * math.log10(self._max_object_error / typical_error) - _OBJECT_MARGIN_DB
            weight = len(errors.luma) / (len(errors.luma) + _HALF_WEIGHT_CELLS)
            qp = self._object_qp + _QP_FEEDBACK * weight * surplus
            self._object_qp = min(max(qp, self._base_qp - _MAX_QP_DROP), self._base_qp + _MAX_QP_RISE)


def _average_ahead(analysed: AnalysedFrame) -> np.ndarray:
    """Return the average of the patch means of a frame and the next few, as uint8."""
    all_means = [analysed.means, *analysed.upcoming_means]
    total = np.add.reduce(all_means, dtype=np.uint16)
    return ((total + len(all_means) // 2) // len(all_means)).astype(np.uint8)
