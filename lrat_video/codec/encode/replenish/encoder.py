"""Encode a fixed camera's frames as ordinary H.264, sending only the cells that have to change.

This is the encoder of ``shrink``, and ``jobs/shrinking/`` feeds it. A *cell* is 16x16 pixels, and a *patch*
is 4x4 pixels. Each frame comes from the scene model (``scene/streaming/``) with its *marks*, the cells that
hold objects, and its *scene*, the patch means of the background in the present light. An *error* is a mean
squared difference, in 8-bit levels squared of the full range. The *floor* is the lowest quality allowed for
any cell's patch means.

Each picture for x264 starts as the one that a player already shows, which costs next to nothing to code. A
cell is then *painted* for one of four reasons:

1. It is marked, or was in the frame before, and its pixels have changed. It gets the original's pixels.
2. Its scene has *drifted* since it last got the original's pixels, as when the light changes. It gets them
   again, though only in a picture that is sent for another reason. A smooth surface is renewed in one piece.
3. It nears the floor, as leaves do. It gets a smooth *correction*, and keeps its old detail (``cells.py``).
4. It is smooth, and an object has left a faint *trail* in it. It gets the original's pixels at a fine
   quantiser, again only in a picture that is sent anyway.

A frame in which no cell has to change is left out, except for keyframes, the last frame, and about one a
second. Every picture is decoded at once (``x264.py``), so the errors measured here are those that a player
will have. A picture that would break the floor is coded again as a keyframe, with a lower quantiser (QP) if
need be. If even the lowest QP fails, the picture is sent anyway, so the caller must check the result.
"""

import math
from typing import NamedTuple

import av
import cv2
import numpy as np

from ....base.clip import CELL, ClipFormat, Frame, Region
from ....base.h26x.packets import TimedPacket
from ....base.planes import Planes
from ....scene.grid import cells_outside, marked_indices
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

# A frame is sent if the last picture would otherwise stay for more seconds than this. That keeps a player's
# clock running.
_MAX_GAP_SECONDS = 1.0

# The *floor limit* is the largest error of patch means that is accepted. Those means are rounded, so the
# limit is stricter than the floor by this many levels rms.
_ROUNDING_LEVELS = 1.0
# A cell is corrected above this share of the floor limit. The rest is room for x264's deblocking filter.
_CORRECTION_TRIGGER_SHARE = 0.85
# A correction leaves about this share of the floor limit.
_CORRECTION_TARGET_SHARE = 0.35
# Above this share of the floor limit, limited-range luma is measured again, clipped as a player clips it.
_SUSPECT_SHARE = 0.4
# A marked cell is sent again once its error has grown by this share of the error allowed for objects.
_RESEND_SHARE = 0.2

# A cell has drifted if its scene's rms change exceeds the sum of two terms. The first is this share of the
# rms error that the floor allows. More would show as a seam.
_DRIFT_SHARE = 0.27
# The second is this many standard deviations of the cell's usual variation.
_DRIFT_DEVIATIONS = 2.0
# So that no seam is left, the smooth cells in this square around a smooth, drifted cell are replaced with it.
_NEIGHBOURHOOD = np.ones((15, 15), np.uint8)
# That leaves out those whose scene has changed by less than this many levels rms.
_MIN_NEIGHBOUR_DRIFT_LEVELS = 1.0
# Texture hides a seam or a trail. A cell is *smooth* if the rms step between its pixels is under this many
# levels.
_MAX_SMOOTH_LEVELS = 4.0

# Cells are checked for trails this often, and each once it has been unmarked for this long, in seconds.
_TRAIL_SECONDS = 0.3
# A cell has a trail if its patch means are over this many levels rms from the frame's.
_TRAIL_LEVELS = 1.5
# This multiple of the cell's usual variance is allowed besides, since two noisy frames differ by that much.
_TRAIL_VARIANCE_MULTIPLE = 2.0
# A trail is painted over at this many steps under the base QP. The objects' QP is too coarse to remove it.
_TRAIL_QP_DROP = 6

# Objects need about ``_REFERENCE_QP`` to reach this PSNR, in dB.
_REFERENCE_PSNR = 35.0
# The *base QP* is this, less one step for each decibel that is asked for above ``_REFERENCE_PSNR``.
_REFERENCE_QP = 26
# The objects' QP follows their measured quality, down to this many steps under the base QP.
_MAX_QP_DROP = 10
# It rises to at most this many steps over the base QP.
_MAX_QP_RISE = 1
# It aims this many dB above the objects' PSNR, because another measure may count other pixels as moving.
_OBJECT_MARGIN_DB = 0.3
# It moves by up to this many steps for each decibel by which a picture's objects miss that aim.
_QP_FEEDBACK = 0.3
# A picture with few objects' cells moves it less: half as far with this many cells.
_HALF_WEIGHT_CELLS = 10

# Between keyframes, the cells that do not need the objects' QP get this many steps over the base QP.
_PLAIN_QP_RISE = 6
# A cell is *plain* if the mean squared step between its pixels is at most this many times the objects' error.
_PLAIN_MULTIPLE = 4.0
# A cell is *busy* if it was painted in over this share of the recent pictures.
_MIN_BUSY_SHARE = 0.12
# That share is a running mean, in which the newest picture has this weight.
_BUSY_WEIGHT = 0.005
# In a keyframe, the unmarked cells get this many steps over the base QP.
_KEYFRAME_QP_RISE = 2
# If the finely coded cells form more groups than this, one box around all of them gets the objects' QP.
_MAX_REGIONS = 40
# A keyframe that breaks the floor is coded again with QPs this many steps lower.
_RETRY_QP_DROP = 4
# No QP is lower than this.
_MIN_QP = 1


class ReplenishSettings(NamedTuple):
    """What the encoder aims at.

    Attributes:
        object_psnr: The quality of the marked cells' luma, in dB. The QP is steered to it, and may miss it.
        floor: The lowest quality of any cell's patch means, in any frame and plane, in dB.
        keyframe_seconds: The time after a keyframe at which the next is due.
        ignored: Regions in pixels. The cells that lie wholly inside them are kept only to the floor.
    """

    object_psnr: float
    floor: float
    keyframe_seconds: float
    ignored: tuple[Region, ...] = ()


class EncodedFrame(NamedTuple):
    """An original frame, the picture that a player shows at its time, and its packet or None if left out."""

    frame: Frame
    shown: Planes
    packet: TimedPacket | None


class Replenisher:
    """Encodes one clip with an x264 ``context`` (see ``x264.py``). Give ``encode`` each frame in turn."""

    def __init__(self, context: av.VideoCodecContext, clip: ClipFormat, settings: ReplenishSettings) -> None:
        # The (cell rows, cell columns) mask of the cells that the user did not ask to ignore.
        self._is_watched = cells_outside(settings.ignored, clip.width, clip.height)
        self._x264 = ClosedLoopX264(context)
        self._clip = clip
        self._tick = float(clip.tick)
        self._settings = settings
        # This turns an error in stored levels, as ``cells.py`` gives it, into one of the full range.
        self._error_scale = clip.colour.luma_per_level**2
        self._max_object_error = psnr_to_mse(settings.object_psnr)
        floor_levels = math.sqrt(psnr_to_mse(settings.floor))
        self._floor_limit = (floor_levels - _ROUNDING_LEVELS * clip.colour.luma_per_level) ** 2
        self._drift_levels = _DRIFT_SHARE * floor_levels
        self._base_qp = round(_REFERENCE_QP + _REFERENCE_PSNR - settings.object_psnr)
        self._busy_shares = np.zeros(self._is_watched.shape, np.float32)
        self._object_qp = float(self._base_qp)
        # When each cell was last marked, in seconds, or infinity if it needs no check for a trail.
        self._last_marked_seconds = np.full(self._is_watched.shape, np.inf)
        self._last_trail_check_seconds = -math.inf

        # The sum of the luma errors of every marked cell in every frame, and how many cells that is.
        self._object_error_sum = 0.0
        self._object_cells = 0

        # The first frame is a keyframe, and sets the next five attributes.
        # The picture that a player shows, and its (3, patch rows, patch columns) means.
        self._shown: Planes
        self._shown_means: np.ndarray
        # The scene's patch means in each cell, as they were when the cell last got the original's pixels.
        self._sent_scene: np.ndarray
        # Each cell's pixel error just after it was last sent as an object, or 0 if that was before the last
        # keyframe.
        self._sent_errors: np.ndarray
        self._previous_marks: np.ndarray
        # When the last picture and the last keyframe were, in seconds.
        self._last_picture_seconds = -math.inf
        self._last_keyframe_seconds = -math.inf

    @property
    def mean_object_error(self) -> float | None:
        """The mean luma error of the marked cells in all frames so far, or None if none was marked."""
        if not self._object_cells:
            return None
        return self._object_error_sum / self._object_cells

    def encode(self, analysed: AnalysedFrame) -> EncodedFrame:
        """Encode the next frame. A clip's first and last frames are never left out."""
        analysed = analysed._replace(marks=analysed.marks & self._is_watched)
        frame = analysed.frame
        seconds = frame.time * self._tick
        if seconds - self._last_keyframe_seconds >= self._settings.keyframe_seconds:
            packet: TimedPacket | None = self._encode_keyframe(analysed)
        else:
            packet = self._encode_changes(analysed)

        marked = marked_indices(analysed.marks)
        if len(marked):
            luma_errors = pixel_errors(frame.planes, self._shown, marked).luma
            self._object_error_sum += float(luma_errors.sum()) * self._error_scale
            self._object_cells += len(marked)
        if packet:
            self._last_picture_seconds = seconds
            if packet.is_keyframe:
                self._last_keyframe_seconds = seconds
        self._previous_marks = analysed.marks
        self._last_marked_seconds[analysed.marks] = seconds
        return EncodedFrame(frame, self._shown, packet)

    def _encode_keyframe(self, analysed: AnalysedFrame) -> TimedPacket:
        """Code the whole frame as a keyframe. Lower the QPs until it keeps to the floor, or they run out."""
        picture, _ = self._x264.new_picture(analysed.frame.planes)
        scene_qp = self._base_qp + _KEYFRAME_QP_RISE
        qp_drop = 0
        while True:
            regions = self._regions(analysed.marks, round(self._object_qp) - qp_drop, scene_qp - qp_drop)
            coded = self._x264.encode(picture, regions, is_keyframe=True)
            if self._show_and_check_floor(coded, analysed) or scene_qp - qp_drop <= _MIN_QP:
                break
            qp_drop += _RETRY_QP_DROP

        self._sent_scene = analysed.scene.copy()
        self._sent_errors = np.zeros(analysed.marks.shape, np.float32)
        self._record_sent(analysed, analysed.marks)
        return TimedPacket(coded.data, analysed.frame.time, analysed.frame.duration, is_keyframe=True)

    def _encode_changes(self, analysed: AnalysedFrame) -> TimedPacket | None:
        """Code the cells that have to change, or return None if this frame can be left out.

        If the coded picture breaks the floor, a keyframe is returned in its place.
        """
        frame = analysed.frame
        planes = frame.planes
        is_object = analysed.marks | self._previous_marks
        has_changed = self._changed_cells(planes, is_object)
        nears_floor = self._floor_errors(analysed) > _CORRECTION_TRIGGER_SHARE * self._floor_limit

        is_overdue = (
            frame.time + frame.duration
        ) * self._tick - self._last_picture_seconds > _MAX_GAP_SECONDS
        is_last = not analysed.upcoming_means
        if not (has_changed.any() or nears_floor.any() or is_overdue or is_last):
            return None

        # Drift and trails are slight, and so wait for a picture that is sent anyway.
        has_drifted = self._drifted_cells(analysed, is_scene=self._is_watched & ~is_object)
        has_trail = self._cells_with_trails(analysed)
        is_replaced = has_changed | has_trail | has_drifted
        replaced = marked_indices(is_replaced)
        corrected = marked_indices(nears_floor & ~is_replaced)
        picture, canvas = self._x264.new_picture(self._shown)
        copy_cells(canvas, planes, replaced)
        if len(corrected):
            self._correct(canvas, analysed, corrected)

        is_fine = self._cells_to_code_finely(planes[0], is_replaced | nears_floor)
        regions = self._regions(is_fine, round(self._object_qp), self._base_qp + _PLAIN_QP_RISE)
        if has_trail.any():
            # These boxes may take in objects too, which must not get a coarser QP than their own.
            trail_qp = min(self._base_qp - _TRAIL_QP_DROP, round(self._object_qp))
            regions = [*_boxes_around(has_trail, trail_qp), *regions]
        coded = self._x264.encode(picture, regions, is_keyframe=False)
        if not self._show_and_check_floor(coded, analysed):
            return self._encode_keyframe(analysed)

        copy_cell_means(self._sent_scene, analysed.scene, replaced)
        self._record_sent(analysed, has_changed)
        return TimedPacket(coded.data, analysed.frame.time, analysed.frame.duration, is_keyframe=False)

    def _changed_cells(self, planes: Planes, is_object: np.ndarray) -> np.ndarray:
        """Return the mask of the objects' cells whose error has grown enough for them to be sent again."""
        has_changed = np.zeros_like(is_object)
        if is_object.any():
            errors = pixel_errors(planes, self._shown, marked_indices(is_object)).worst * self._error_scale
            has_changed[is_object] = (
                errors > self._sent_errors[is_object] + _RESEND_SHARE * self._max_object_error
            )
        return has_changed

    def _drifted_cells(self, analysed: AnalysedFrame, is_scene: np.ndarray) -> np.ndarray:
        """Return the mask of the ``is_scene`` cells that have drifted, and of the smooth ones near them."""
        drifts = cell_errors(analysed.scene, self._sent_scene, self._clip.colour) * is_scene
        max_drifts = np.square(self._drift_levels + _DRIFT_DEVIATIONS * np.sqrt(analysed.variances))
        has_drifted = drifts > max_drifts
        if not has_drifted.any():
            return has_drifted

        would_leave_seam = self._smooth_cells(analysed, has_drifted)
        is_near = cv2.dilate(would_leave_seam.view(np.uint8), _NEIGHBOURHOOD) > 0
        return has_drifted | self._smooth_cells(
            analysed, is_near & (drifts >= _MIN_NEIGHBOUR_DRIFT_LEVELS**2)
        )

    def _smooth_cells(self, analysed: AnalysedFrame, candidates: np.ndarray) -> np.ndarray:
        """Return the mask of those of the ``candidates`` that are smooth in this frame."""
        energies = detail_energies(analysed.frame.planes[0], marked_indices(candidates)) * self._error_scale
        is_smooth = candidates.copy()
        is_smooth[candidates] = energies < _MAX_SMOOTH_LEVELS**2
        return is_smooth

    def _cells_with_trails(self, analysed: AnalysedFrame) -> np.ndarray:
        """Return the mask of the smooth cells in which an object that has gone has left a visible trace.

        A cell is checked only once after each object, since what is left after one repainting is noise.
        """
        seconds = analysed.frame.time * self._tick
        if seconds - self._last_trail_check_seconds < _TRAIL_SECONDS:
            return np.zeros_like(analysed.marks)
        self._last_trail_check_seconds = seconds
        is_due = (seconds - self._last_marked_seconds > _TRAIL_SECONDS) & ~analysed.marks
        self._last_marked_seconds[is_due] = np.inf

        errors = cell_errors(analysed.means, self._shown_means, self._clip.colour)
        has_trail = is_due & (errors > _TRAIL_LEVELS**2 + _TRAIL_VARIANCE_MULTIPLE * analysed.variances)
        return self._smooth_cells(analysed, has_trail)

    def _cells_to_code_finely(self, luma: np.ndarray, is_painted: np.ndarray) -> np.ndarray:
        """Return the mask of the painted cells that need the objects' QP, and update how busy each cell is.

        All need it except those that are both plain and busy, like a blurred leaf that sways close to the
        lens. Someone who passes in the dark is plain too, but does not stay long enough to make a cell busy.
        """
        self._busy_shares += _BUSY_WEIGHT * (is_painted - self._busy_shares)
        is_busy = is_painted & (self._busy_shares > _MIN_BUSY_SHARE)
        is_fine = is_painted.copy()
        energies = detail_energies(luma, marked_indices(is_busy)) * self._error_scale
        is_fine[is_busy] = energies > _PLAIN_MULTIPLE * self._max_object_error
        return is_fine

    def _regions(self, is_fine: np.ndarray, fine_qp: int, other_qp: int) -> list[RegionQp]:
        """Return boxes at ``fine_qp`` around the ``is_fine`` cells, then the whole picture at ``other_qp``.

        Where regions overlap, the first counts. So any other cell inside a box gets ``fine_qp`` too.
        """
        whole_picture = Region(0, 0, self._clip.width, self._clip.height)
        return [*_boxes_around(is_fine, fine_qp), RegionQp(whole_picture, max(other_qp, _MIN_QP))]

    def _show_and_check_floor(self, coded: CodedPicture, analysed: AnalysedFrame) -> bool:
        """Record a coded picture as the one that a player shows, and return whether it keeps to the floor."""
        self._shown = coded.planes
        self._shown_means = patch_means(coded.planes)
        return bool(self._floor_errors(analysed).max() <= self._floor_limit)

    def _floor_errors(self, analysed: AnalysedFrame) -> np.ndarray:
        """Return the error of each cell's patch means, between this frame and the picture that is shown."""
        errors = cell_errors(analysed.means, self._shown_means, self._clip.colour)
        is_suspect = errors > _SUSPECT_SHARE * self._floor_limit
        if self._clip.colour.limited and is_suspect.any():
            clipped = clipped_errors(analysed.frame.planes[0], self._shown[0], marked_indices(is_suspect))
            errors[is_suspect] = np.maximum(errors[is_suspect], clipped * self._error_scale)
        return errors

    def _correct(self, canvas: Planes, analysed: AnalysedFrame, cells: np.ndarray) -> None:
        """Correct these (count, 2) cells of the next picture, ``canvas``, to well above the floor.

        A cell that would still be far off once a player has clipped its luma gets the original's pixels.
        """
        planes = analysed.frame.planes
        allowed_error = _CORRECTION_TARGET_SHARE * self._floor_limit / self._error_scale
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
            surplus_db = 10 * math.log10(self._max_object_error / typical_error) - _OBJECT_MARGIN_DB
            weight = len(errors.luma) / (len(errors.luma) + _HALF_WEIGHT_CELLS)
            qp = self._object_qp + _QP_FEEDBACK * weight * surplus_db
            self._object_qp = min(max(qp, self._base_qp - _MAX_QP_DROP), self._base_qp + _MAX_QP_RISE)


def _boxes_around(cells: np.ndarray, qp: int) -> list[RegionQp]:
    """Return a region at this QP around each group of cells in a mask, or one around very many groups."""
    mask = cells.view(np.uint8)
    _, _, statistics, _ = cv2.connectedComponentsWithStats(mask)
    # Row 0 describes the cells outside the mask. The columns before the area are x, y, width and height.
    boxes = statistics[1:, : cv2.CC_STAT_AREA].tolist()
    if len(boxes) > _MAX_REGIONS:
        boxes = [cv2.boundingRect(mask)]
    return [RegionQp(Region(*(CELL * value for value in box)), max(qp, _MIN_QP)) for box in boxes]


def _average_ahead(analysed: AnalysedFrame) -> np.ndarray:
    """Return the average of the patch means of a frame and the next few, as uint8."""
    all_means = [analysed.means, *analysed.upcoming_means]
    total = np.add.reduce(all_means, dtype=np.uint16)
    return ((total + len(all_means) // 2) // len(all_means)).astype(np.uint8)
