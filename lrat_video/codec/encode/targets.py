"""Turn the quality that a user asks for into one chunk's error limits, quantiser steps and thresholds.

``EncoderSettings`` comes from the user's request and holds for a whole clip. The stages that encode a
chunk derive ``QualityTargets`` from it, which also depend on the contrast of the chunk's picture.

A file promises its user three qualities: the *PSNR* of each chunk as a whole, the *floor* (the lowest PSNR of
any 16x16 cell in any frame), and the PSNR of *objects* (the pixels that move). A *coarse* scene, whose change
is coded at quarter size, does not promise the first, and its floor is on the means of 4x4 pixels. With
``--floor off``, only the first is promised. ``--max-error`` adds a limit on the error of each luma sample.
With ``--size``, the file promises none of the three, but each pass is encoded as if it did, at a trial PSNR.

The *scene*, all but the objects, is coded by the low-rank layer, whose quality is set by a quantiser step.
Objects are mostly coded by x264, whose quality is set by a QP. A *level* is one unit of an 8-bit sample.
"""

from typing import NamedTuple

import numpy as np

from ...base.clip import Colour, Region
from ...scene.background import contrast_range

# By default, the floor lies this far below the PSNR.
FLOOR_GAP_DB = 8.0
# The same for a coarse scene, whose floor is measured on the means of 4x4 pixels.
COARSE_FLOOR_GAP_DB = 11.0
# Objects may lie this far below the PSNR.
OBJECT_GAP_DB = 3.0
# The encoder aims this far above the objects' limit, because another tool may count other pixels as moving.
_OBJECT_MARGIN_DB = 0.8
# The scene and object layers aim at least this far above the floor. Any nearer, most cells would need
# residual blocks to reach it, which costs more.
_MIN_DB_ABOVE_FLOOR = 5.0
# Above this PSNR or floor, luma is made exact, by a last layer that corrects single samples.
NEAR_LOSSLESS_PSNR = 56.0
# The layers under those corrections then start from this PSNR at most.
_PSNR_UNDER_CORRECTIONS = 42.0
# A picture that spans fewer levels is coded more finely in proportion, as if it had been brightened.
_FULL_CONTRAST = 110.0
# Low contrast never makes a step smaller than this share of its usual size.
_MIN_CONTRAST_SCALE = 0.45
# A still picture at a step of this many times the rms noise leaves an error that the noise hides.
_STEP_PER_NOISE_RMS = 3.0

# The next six values hold at this PSNR and full contrast, and are scaled from there. They were set on
# the benchmark's object clips, to give objects about 37 dB. See ``QualityTargets`` for their meanings.
_REFERENCE_PSNR = 38
# Quantiser step for still pictures, in levels.
_STILL_STEP = 8.5
# Quantiser step for moving things in the low-rank layer, in levels.
_OBJECT_STEP = 14.0
# Smallest change that counts as motion, in levels.
_MOTION_THRESHOLD = 15.0
# Largest difference from the scene that is taken for noise, in levels.
_DENOISE_THRESHOLD = 8.0
# PSNR that x264 aims for on moving pixels, in dB.
_X264_TARGET_PSNR = 38.0
# x264's QP. Its step doubles with every 6 more.
_OBJECT_QP = 24.0


class EncoderSettings(NamedTuple):
    """What the user asks of the encoder, for a whole clip.

    Attributes:
        psnr: The luma PSNR of each chunk, in dB. For a coarse scene, it only sets the steps and other limits.
        floor: The lowest PSNR of any cell, in dB. It is None with ``--floor off``.
        effort: A key of ``effort.EFFORTS``.
        motion: Whether moving objects may go to x264. Otherwise the low-rank layer codes everything, and
            the camera's own packets are never stored in place of our coding.
        max_error: The largest error of any luma sample, in levels, if there is a limit.
        object_gain: The dB by which objects are coded more finely than ``psnr`` alone would have them. It is
            0 except with ``--size``.
        is_coarse: Whether the scene's change is coded at quarter size (``--scene coarse``).
        ignored: Regions in pixels. A coarse scene keeps the cells that lie wholly inside them only to the
            floor.
    """

    psnr: float
    floor: float | None
    effort: str = "normal"
    motion: bool = True
    max_error: int | None = None
    object_gain: float = 0.0
    is_coarse: bool = False
    ignored: tuple[Region, ...] = ()

    @property
    def tolerance(self) -> int | None:
        """The limit on each luma sample's error that the encoder applies, or None if there is none.

        It is ``max_error``, but 0 above ``NEAR_LOSSLESS_PSNR``, where exact costs less than nearly exact.
        """
        return 0 if max(self.psnr, self.floor or 0) > NEAR_LOSSLESS_PSNR else self.max_error


def psnr_to_mse(psnr: float) -> float:
    """Return the mean squared error of 8-bit samples that have this PSNR."""
    return 255**2 / 10 ** (psnr / 10)


class QualityTargets(NamedTuple):
    """The error limits, steps and thresholds for one chunk.

    The three ``max_`` limits are in squared levels as displayed, from 0 to 255, and are infinite where there
    is none. The rest is in the levels of the planes as they are stored, which may have the limited range.
    The coarse encoder does not use the limits.

    Attributes:
        max_chunk_mse: The limit for the whole chunk's luma. A floor near the PSNR tightens it.
        max_cell_mse: The limit for any one cell, in any plane: the floor.
        max_object_mse: The limit for the luma of all moving pixels together.
        still_step: The coarsest step for a still picture, however easily the chunk's PSNR is reached.
        object_step: The step for moving things that are left in the low-rank layer.
        qp: The object layer's nominal QP. Trials on the chunk's own pixels then raise or lower it.
        motion_threshold: The rms change over 4x4 pixels from which a cell counts as changed.
        denoise_threshold: Differences from the scene below this count as noise, and are faded out of the
            pictures that x264 is given.
        x264_target_mse: The error that x264 aims for on moving pixels.
        contrast_scale: The factor that low contrast has put on all steps. It is 1 at full contrast.
    """

    max_chunk_mse: float
    max_cell_mse: float
    max_object_mse: float
    still_step: float
    object_step: float
    qp: float
    motion_threshold: float
    denoise_threshold: float
    x264_target_mse: float
    contrast_scale: float

    @classmethod
    def from_settings(
        cls, settings: EncoderSettings, still: np.ndarray, colour: Colour, finer_db: float = 0.0
    ) -> "QualityTargets":
        """Return the targets for a chunk whose still picture has this (H, W) luma.

        The layers, and ``max_chunk_mse``, aim ``finer_db`` above the settings' PSNR.
        """
        floor = settings.floor
        psnr = settings.psnr + finer_db
        psnr_for_floor = (floor or -np.inf) + _MIN_DB_ABOVE_FLOOR
        if max(settings.psnr, floor or 0) > NEAR_LOSSLESS_PSNR:
            psnr = min(psnr, _PSNR_UNDER_CORRECTIONS + finer_db, NEAR_LOSSLESS_PSNR)
            psnr_for_floor = -np.inf
        layer_psnr = max(psnr, psnr_for_floor)

        contrast = colour.luma_per_level * contrast_range(still) / _FULL_CONTRAST
        contrast_scale = float(np.clip(contrast, _MIN_CONTRAST_SCALE, 1))
        scene_scale = 10 ** ((_REFERENCE_PSNR - layer_psnr) / 20) * contrast_scale / colour.luma_per_level
        object_scale = scene_scale * 10 ** (-settings.object_gain / 20)

        object_psnr = min(settings.psnr, psnr) - OBJECT_GAP_DB + _OBJECT_MARGIN_DB
        return cls(
            max_chunk_mse=psnr_to_mse(max(psnr, psnr_for_floor - _MIN_DB_ABOVE_FLOOR / 2)),
            max_cell_mse=np.inf if floor is None else psnr_to_mse(floor),
            max_object_mse=np.inf if floor is None else psnr_to_mse(object_psnr),
            still_step=_STILL_STEP * scene_scale,
            object_step=_OBJECT_STEP * object_scale,
            qp=_OBJECT_QP + 6 * float(np.log2(object_scale)),
            # At low quality the threshold grows more slowly than the steps do.
            motion_threshold=_MOTION_THRESHOLD * min(scene_scale, max(2.0, scene_scale / 2)),
            denoise_threshold=_DENOISE_THRESHOLD * object_scale,
            x264_target_mse=psnr_to_mse(_X264_TARGET_PSNR) * object_scale**2,
            contrast_scale=contrast_scale,
        )

    @property
    def visible_mse(self) -> float:
        """The error that begins to show in an object, in stored levels squared. It is the promised one."""
        return self.x264_target_mse * 10 ** (OBJECT_GAP_DB / 10)

    def relaxed_for_noise(self, noise_rms: float) -> "QualityTargets":
        """Return targets that code a dim picture no more finely than its noise warrants.

        This is for a coarse scene. At most, it undoes ``contrast_scale``.
        """
        step_ratio = float(
            np.clip(_STEP_PER_NOISE_RMS * noise_rms / self.still_step, 1, 1 / self.contrast_scale)
        )
        return self._replace(
            still_step=self.still_step * step_ratio,
            qp=self.qp + 6 * float(np.log2(step_ratio)),
            motion_threshold=self.motion_threshold * step_ratio,
            denoise_threshold=self.denoise_threshold * step_ratio,
            x264_target_mse=self.x264_target_mse * step_ratio**2,
            contrast_scale=self.contrast_scale * step_ratio,
        )

    def relaxed_for_scene_error(self, scene_mse: float) -> "QualityTargets":
        """Return coarser targets for x264 in a dim or hazy picture, to match the error of the coded scene.

        Low contrast asks for finer coding, but noise may leave the scene at ``scene_mse`` all the same, and
        objects need be no better than that. This is for a full scene. At most, it undoes ``contrast_scale``.
        """
        share_of_limit = float(np.clip(scene_mse / self.max_chunk_mse, self.contrast_scale**2, 1))
        mse_ratio = share_of_limit / self.contrast_scale**2
        return self._replace(
            qp=self.qp + 3 * float(np.log2(mse_ratio)), x264_target_mse=self.x264_target_mse * mse_ratio
        )
