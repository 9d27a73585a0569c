"""What a user asks for, and the errors, steps and thresholds that follow from it for one chunk."""

from typing import NamedTuple

import numpy as np

from ...base.clip import Colour
from ...scene.background import contrast_range

FLOOR_GAP_DB, OBJECT_GAP_DB = 8.0, 3.0
"""How far below the PSNR the floor lies by default, and moving things may lie, in dB."""
COARSE_FLOOR_GAP_DB = 11.0
"""Likewise for the floor of a coarse scene, which is on the means of 4x4 pixels."""
_OBJECT_MARGIN = 0.8
"""Of that gap, the dB kept in hand, as others will not draw an object's outline just as we do."""
_NEAR_FLOOR = 5.0
"""Layers aim at least this many dB above the floor. Mending most cells would cost more."""
NEAR_LOSSLESS_PSNR, _UNDER_CORRECTIONS = 56.0, 42.0
"""Above the first PSNR luma is made exact by corrections, and the layers then start from the second."""
_FULL_CONTRAST, _LEAST_SCALE = 110.0, 0.45
"""A picture with less contrast is coded more finely in proportion, as if it had been brightened."""

# At 38 dB and full contrast. They were set on the object clips, to give objects about 37 dB.
_STILL_STEP = 8.5
_OBJECT_STEP = 14.0
_THRESHOLD = 15.0
_FADING = 8.0
_OBJECT_PSNR = 38.0
_OBJECT_QP = 24.0
_NOISE_STEPS = 3.0
"""A still at a step of this many times the noise leaves an error that the noise hides."""


class EncoderSettings(NamedTuple):
    """``floor`` is None for the mean alone. ``object_gain`` is dB by which objects are put first."""

    psnr: float
    floor: float | None
    effort: str = "normal"
    motion: bool = True
    max_error: int | None = None
    object_gain: float = 0.0
    is_coarse: bool = False

    @property
    def tolerance(self) -> int | None:
        """The largest luma error. Beyond some quality, exact luma costs less than nearly exact."""
        return 0 if max(self.psnr, self.floor or 0) > NEAR_LOSSLESS_PSNR else self.max_error


def psnr_to_mse(psnr: float) -> float:
    return 255**2 / 10 ** (psnr / 10)


class QualityTargets(NamedTuple):
    """Errors are mean squares of luma, from 0 to 255. Steps and the threshold are in the planes' levels.

    Attributes:
        mean, floor, objects: The most error of the chunk, of any cell, and of moving things.
        still_step: The coarsest step for a picture that stays, however easily the mean is reached.
        object_step: For moving things in the low-rank layer.
        qp: The coarsest for moving things in the object layer.
        threshold: The change from which something counts as moving.
        fading: The difference from the scene below which x264 is spared a marked cell's noise.
        object_aim: The error, in the planes' levels, that x264 aims for on moving pixels.
        dimness: Below 1, the factor on all steps of a picture that has little contrast.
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

    def relaxed_for_noise(self, noise: float) -> "QualityTargets":
        """A dim picture is coded no more finely than its rms noise warrants. For a coarse scene."""
        coarser = float(np.clip(_NOISE_STEPS * noise / self.still_step, 1, 1 / self.contrast_scale))
        return self._replace(
            still_step=self.still_step * coarser,
            qp=self.qp + 6 * float(np.log2(coarser)),
            motion_threshold=self.motion_threshold * coarser,
            denoise_threshold=self.denoise_threshold * coarser,
            x264_target_mse=self.x264_target_mse * coarser**2,
            contrast_scale=self.contrast_scale * coarser,
        )

    def relaxed_for_scene_error(self, scene_error: float) -> "QualityTargets":
        """Objects in a dim or hazy picture need be no finer than its noise leaves the scene."""
        coarser = (
            float(np.clip(scene_error / self.max_chunk_mse, self.contrast_scale**2, 1))
            / self.contrast_scale**2
        )
        return self._replace(
            qp=self.qp + 3 * float(np.log2(coarser)), x264_target_mse=self.x264_target_mse * coarser
        )

    @classmethod
    def from_settings(
        cls, settings: EncoderSettings, still: np.ndarray, colour: Colour, finer: float = 0.0
    ) -> "QualityTargets":
        """``finer`` is dB by which the layers aim above what is promised."""
        psnr, floor, near = settings.psnr + finer, settings.floor, (settings.floor or -np.inf) + _NEAR_FLOOR
        if max(settings.psnr, floor or 0) > NEAR_LOSSLESS_PSNR:
            psnr, near = min(psnr, _UNDER_CORRECTIONS + finer, NEAR_LOSSLESS_PSNR), -np.inf
        aim = max(psnr, near)
        dimness = float(
            np.clip(colour.luma_per_level * contrast_range(still) / _FULL_CONTRAST, _LEAST_SCALE, 1)
        )
        scale = 10 ** ((38 - aim) / 20) * dimness / colour.luma_per_level
        moving = scale * 10 ** (-settings.object_gain / 20)
        return cls(
            max_chunk_mse=psnr_to_mse(max(psnr, near - _NEAR_FLOOR / 2)),
            max_cell_mse=np.inf if floor is None else psnr_to_mse(floor),
            max_object_mse=np.inf
            if floor is None
            else psnr_to_mse(min(settings.psnr, psnr) - OBJECT_GAP_DB + _OBJECT_MARGIN),
            still_step=_STILL_STEP * scale,
            object_step=_OBJECT_STEP * moving,
            qp=_OBJECT_QP + 6 * float(np.log2(moving)),
            motion_threshold=_THRESHOLD * min(scale, max(2.0, scale / 2)),
            denoise_threshold=_FADING * moving,
            x264_target_mse=psnr_to_mse(_OBJECT_PSNR) * moving**2,
            contrast_scale=dimness,
        )
