"""Keep a coarse scene's stored still: write it once, and then patch it where the scene has changed.

The *still* is a full-size picture of the scene without its moving objects, which many chunks share. In the
file it is a *background*, and each *patch* is a further background that is coded as a change to the one
before. (These patches have nothing to do with the object layer's.) A patch does two things: it replaces the
16x16 cells in which something has come or gone, and it adds the smooth change of the light everywhere.

Without a patch, every chunk pays for those differences itself, in its object layer and its low-rank layer.
Whether that is cheaper depends on how long they last, which is not known. So this is the problem of renting
or buying skis, and has the usual answer: a patch is written once the chunks have paid as much as it costs.
"""

from collections.abc import Sequence
from contextlib import suppress

import cv2
import numpy as np

from ....base.clip import ClipFormat, Region
from ....base.errors import DamagedFileError
from ....base.h26x.packets import CodedFrame, packet_bytes
from ....base.workers import Workers
from ....scene.grid import repeat_cells
from ...container.background import BackgroundRef, PackedBackground, StoredBackground
from ...decode.scene_layer import Still
from ...format.camera_packets import CameraRun, decode_keyframe, pack_runs
from ...format.grids import cell_side
from ...format.limits import MAX_BACKGROUND_CHAIN, MID_GREY
from ...format.upsampling import downsample_4x, upsample_onto_still
from ..backgrounds import encode_background, estimate_difference_bits
from ..task import SharedBackground
from .cells import compare_pictures

# With its spare pieces and its second copy, a patch costs about this many times its own bits.
_PATCH_COST_MULTIPLE = 2.0
# It costs this many bits more, for its headers and for using up a link of the chain of backgrounds.
_PATCH_FIXED_BITS = 16_000
# If more than this share of the cells have changed, the still is brought up to date at once.
_SCENE_CHANGE_SHARE = 0.2
# A whole new still is written if the patch would take more than this share of its bits.
_MAX_PATCH_SHARE = 0.6
# A patch has this share of the still's quantiser step, so that a parked car is as sharp as a moving one.
_PATCH_STEP_RATIO = 0.8
# A change of light counts where it is over this many quantiser steps rms. Less is mostly the still's
# rounding.
_MIN_LIGHT_STEPS = 0.25
# That rms is taken over a square of this many quarter-size samples a side.
_LIGHT_WINDOW = (9, 9)
# A camera's keyframe shows one moment, with any objects and wind-blown leaves. So its cells that differ from
# the chunk's still by more than this many steps rms are patched.
_MAX_KEYFRAME_ERROR = 0.9


class StillKeeper:
    """Decides when a still or a patch is written. Call ``update`` for each chunk in turn.

    Attributes:
        background: The stored still, or None before the first chunk.
        ideal_luma: What its luma would be if its coding were lossless. Frames are compared with this, so that
            errors of coding are not taken for change.
    """

    def __init__(self, clip: ClipFormat) -> None:
        self.background: SharedBackground | None = None
        self.ideal_luma = np.zeros((clip.height, clip.width), np.uint8)
        self._clip = clip
        # The bits that chunks have paid since the last patch, for differences that had lasted.
        self._rent_bits = 0.0
        # The luma that a patch would have given in the previous chunk.
        self._previous_luma = self.ideal_luma

    def update(
        self,
        still: Still,
        quarter_means: Still,
        has_changed: np.ndarray,
        step: float,
        camera_packets: Sequence[CodedFrame | None],
        workers: Workers,
    ) -> None:
        """Write a still or a patch for the next chunk, if one is due.

        Args:
            still: The chunk's own still.
            quarter_means: The mean over time of its scene at quarter size, which shows its light.
            has_changed: The (rows, columns) mask of the cells in which something has come or gone for good.
            step: The quantiser step for a still.
        """
        stored = self.background
        if not stored:
            self._write_still(still, step, camera_packets, workers)
            return

        lights = [
            _light_change(plane, means, step)
            for plane, means in zip(stored.planes, quarter_means, strict=True)
        ]
        relit = [
            cv2.add(plane, light, dtype=cv2.CV_8U) for plane, light in zip(stored.planes, lights, strict=True)
        ]
        wanted = _with_cells_of(relit, still, has_changed)
        patch_bits = estimate_difference_bits(wanted[0], stored.planes[0], step)
        # What is new in this chunk would have cost it bits even if the last chunk had written a patch.
        new_bits = estimate_difference_bits(wanted[0], self._previous_luma, step)
        self._rent_bits += max(patch_bits - new_bits, 0)
        self._previous_luma = wanted[0]

        is_paid_for = self._rent_bits >= _PATCH_COST_MULTIPLE * patch_bits + _PATCH_FIXED_BITS
        if not (is_paid_for and patch_bits) and has_changed.mean() <= _SCENE_CHANGE_SHARE:
            return
        is_chain_full = len(stored.background_chain) == MAX_BACKGROUND_CHAIN
        still_bits = estimate_difference_bits(still[0], np.uint8(MID_GREY), step)
        if is_chain_full or patch_bits > _MAX_PATCH_SHARE * still_bits:
            self._write_still(still, step, camera_packets, workers)
            return

        relit_ideal = cv2.add(self.ideal_luma, lights[0], dtype=cv2.CV_8U)
        (ideal_luma,) = _with_cells_of([relit_ideal], still[:1], has_changed)
        self._set(_encode_patch(stored, wanted, _PATCH_STEP_RATIO * step, workers), ideal_luma)

    def _write_still(
        self, still: Still, step: float, camera_packets: Sequence[CodedFrame | None], workers: Workers
    ) -> None:
        """Store a whole still: as we code it, or as a patched keyframe of the camera's if that is smaller."""
        number = self.background.reference.number + 1 if self.background else 1
        encoded = encode_background(still, step, number, workers)
        self._set(encoded, still[0])

        keyframe = _keyframe_background(camera_packets, self._clip, number, _total_bytes(encoded))
        if keyframe:
            is_poor = compare_pictures(still[0], keyframe.planes[0]).total > (_MAX_KEYFRAME_ERROR * step) ** 2
            wanted = _with_cells_of(keyframe.planes, still, is_poor)
            patched = _encode_patch(keyframe, wanted, step, workers)
            if _total_bytes(patched) < _total_bytes(encoded):
                self._set(patched, wanted[0])

    def _set(self, background: SharedBackground, ideal_luma: np.ndarray) -> None:
        self.background = background
        self.ideal_luma = ideal_luma
        self._previous_luma = background.planes[0]
        self._rent_bits = 0.0


def _encode_patch(parent: SharedBackground, wanted: Still, step: float, workers: Workers) -> SharedBackground:
    return encode_background(wanted, step, parent.reference.number + 1, workers, parent)


def _total_bytes(background: SharedBackground) -> int:
    """Return the stored size of a background, with all those that it is a change from."""
    return sum(packed.reference.stored_bytes for packed in background.background_chain)


def _light_change(plane: np.ndarray, quarter_means: np.ndarray, step: float) -> np.ndarray:
    """Return the smooth (H, W) int16 change that gives a plane these means, where it is significant."""
    base = downsample_4x(plane)
    change = quarter_means - base.astype(np.float32)
    is_significant = cv2.blur(change * change, _LIGHT_WINDOW) > (_MIN_LIGHT_STEPS * step) ** 2
    change *= cv2.blur(is_significant.astype(np.float32), _LIGHT_WINDOW)

    relit = np.empty_like(plane)
    height, width = plane.shape
    upsample_onto_still(cv2.convertScaleAbs(base + change), base, plane, Region(0, 0, width, height), relit)
    return relit.astype(np.int16) - plane


def _with_cells_of(picture: Still, source: Still, cells: np.ndarray) -> Still:
    """Return a picture with the cells of a (rows, columns) mask taken from another."""
    return [
        np.where(repeat_cells(cells, plane.shape, cell_side(number)), source_plane, plane)
        for number, (plane, source_plane) in enumerate(zip(picture, source, strict=True))
    ]


def _keyframe_background(
    camera_packets: Sequence[CodedFrame | None], clip: ClipFormat, number: int, max_bytes: int
) -> SharedBackground | None:
    """Return a chunk's smallest keyframe as a background, if it is under ``max_bytes`` and decodes."""
    keyframes = [
        CameraRun(
            frame.start.config,
            continues_gop=False,
            preroll_packets=0,
            packets=(frame.start.lead_in + frame.packets)[:1],
            positions=[0],
        )
        for frame in camera_packets
        if frame and frame.start
    ]
    if not keyframes:
        return None
    run = pack_runs([min(keyframes, key=lambda keyframe: packet_bytes(keyframe.packets))])
    packed = StoredBackground.from_keyframe(run).pack()
    with suppress(DamagedFileError):  # For example, if the packet is one field of two.
        if len(packed) < max_bytes:
            return SharedBackground(
                [PackedBackground(BackgroundRef(number, len(packed)), packed)], decode_keyframe(run, clip)
            )
    return None
