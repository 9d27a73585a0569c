"""Choose the stored background that each chunk of a full scene is coded against, and encode new ones.

A chunk's *still* is its picture without the moving objects. A *background* is a still that is stored in
the file, so that many chunks can share its cost. Each chunk then spends bits on its difference from it. A new
one is stored once those bits add up to more than it would cost, or one chunk's come near that. A full scene
has no backgrounds with ``--floor off``, or in a clip of one chunk. A chunk without one is coded against
mid-grey.

The compression pipeline passes each chunk through ``BackgroundSelector``, which estimates its still and makes
its ``ChunkTask``. A coarse scene has its own policy, in ``coarse/stills.py``, but shares
``encode_background`` and ``estimate_difference_bits``.
"""

import cv2
import numpy as np

from ...base.clip import ClipFormat
from ...base.workers import Workers
from ...scene.background import estimate_background, evenly_spaced_indices, restore_occluded_background
from ..container.background import BackgroundRef, PackedBackground, StoredBackground
from ..container.chunk import DeblockThresholds
from ..format.bases import transform_matrix
from ..format.grids import cell_areas, cell_side
from ..format.limits import MID_GREY
from .chunking import ChunkFrames
from .effort import FAST_EFFORT
from .low_rank.layer import (
    FittedPlane,
    PlaneFitter,
    encode_block_streams,
    reconstruct_plane,
    stored_steps,
    terms_by_block,
)
from .low_rank.residual import flat_base
from .targets import EncoderSettings, QualityTargets
from .task import ChunkTask, SharedBackground

# The next three costs are in multiples of what a new background costs.
# A background is replaced once chunks have paid this much in all for differing from it.
_MAX_ACCUMULATED_COST = 1.2
# This much of a difference is mostly the background's own rounding, which no chunk pays for.
_ROUNDING_COST = 0.04
# A background is replaced at once if a single chunk's difference from it costs this much.
_MAX_DIFFERENCE_COST = 0.7
# A 16x16 cell of a frame matches the previous chunk's still if it differs by at most this share of the motion
# threshold. If a cell matches in a sampled frame, but not in the new still, a slow object is taken to hide
# it, and the previous still is kept there.
_SAME_STILL_RATIO = 0.3
# The most quantiser steps at which a background is coded to reach the error allowed.
_MAX_STEP_TRIALS = 3
# The side of the DCT by which bits are estimated, in samples.
_DCT_SIDE = 16


class BackgroundSelector:
    """Makes the task for each chunk of a clip in turn.

    It is the only part of a full scene's encoder that remembers earlier chunks.

    Attributes:
        current: The latest background.
        accumulated_cost: What chunks have paid for differing from it, in multiples of a new one's cost.
    """

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self.settings = settings
        self.clip = clip
        self.colour = clip.colour
        self.current: SharedBackground | None = None
        self.accumulated_cost = 0.0
        self.background_count = 0
        self.previous_stills: list[np.ndarray] = []

    def task_for(self, chunk_frames: ChunkFrames, workers: Workers) -> ChunkTask:
        """Return the task for the clip's next chunk, encoding a new background if one is due."""
        stills, background = self._stills_and_background(chunk_frames.planes, chunk_frames.is_last, workers)
        return ChunkTask(
            chunk_frames=chunk_frames,
            stills=stills,
            background=background,
            clip=self.clip,
            settings=self.settings,
        )

    def _stills_and_background(
        self, planes: list[np.ndarray], is_last: bool, workers: Workers
    ) -> tuple[list[np.ndarray], SharedBackground | None]:
        """Return the chunk's still, and its background if it gets one.

        No chunk gets one with ``--floor off``. The last chunk never gets a new one, as no other chunk would
        share it. It uses the current one, unless there is none or that is no nearer than mid-grey.
        """
        stills = [estimate_background(plane) for plane in planes]
        if self.settings.floor is None or (is_last and not self.current):
            return stills, None

        targets = QualityTargets.from_settings(self.settings, stills[0], self.colour)
        if self.previous_stills:
            stills = restore_occluded_background(
                stills, self.previous_stills, planes[0], _SAME_STILL_RATIO * targets.motion_threshold
            )
        self.previous_stills = stills

        if self.current:
            difference_bits = estimate_difference_bits(stills[0], self.current.planes[0], targets.still_step)
            new_bits = estimate_difference_bits(stills[0], np.uint8(MID_GREY), targets.still_step)
            cost = difference_bits / (1 + new_bits)
            self.accumulated_cost += max(cost - _ROUNDING_COST, 0)
            if is_last or (cost < _MAX_DIFFERENCE_COST and self.accumulated_cost < _MAX_ACCUMULATED_COST):
                return stills, self.current if cost < 1 else None

        self.accumulated_cost = 0.0
        self.background_count += 1
        max_chunk_mse = targets.max_chunk_mse / self.colour.luma_per_level**2
        max_mse = _max_background_mse(planes[0], stills[0], max_chunk_mse)
        self.current = encode_background(
            stills, targets.still_step, self.background_count, workers, max_mse=max_mse
        )
        return stills, self.current


def _max_background_mse(luma: np.ndarray, still: np.ndarray, max_chunk_mse: float) -> float:
    """Return the MSE that a background may have: most of the chunk's limit, less the frames' noise.

    A coarser background would have to be refined by every chunk. However noisy the frames are, it may have a
    fifth of the limit.
    """
    frames = evenly_spaced_indices(len(luma), max_indices=8)
    differences = luma[frames, ::4, ::4] - still[::4, ::4].astype(np.float32)
    noise_mse = float(np.minimum(differences**2, 2 * max_chunk_mse).mean())
    return max(0.75 * max_chunk_mse - noise_mse, 0.2 * max_chunk_mse)


def estimate_difference_bits(still: np.ndarray, base: np.ndarray | np.uint8, step: float) -> float:
    """Return about how many bits the (H, W) picture ``still - base`` takes at this quantiser step.

    Each DCT coefficient above 1.5 steps counts for 4 bits, plus the log2 of its size.
    """
    dct = transform_matrix(_DCT_SIDE, _DCT_SIDE, lapped=False)
    width = still.shape[1] + -still.shape[1] % _DCT_SIDE
    bases = np.broadcast_to(base, still.shape)
    bits = 0.0
    for top in range(0, len(still), _DCT_SIDE):
        rows = slice(top, top + _DCT_SIDE)
        difference = np.zeros((_DCT_SIDE, width), np.float32)
        difference[: len(still[rows]), : still.shape[1]] = (
            still[rows].astype(np.float32) - bases[rows]
        ) / step
        if difference.any():
            magnitudes = np.abs(dct @ (difference.reshape(-1, _DCT_SIDE) @ dct.T).reshape(_DCT_SIDE, width))
            bits += float((4 + np.log2(magnitudes[magnitudes > 1.5])).sum())
    return bits


def encode_background(
    stills: list[np.ndarray],
    step: float,
    number: int,
    workers: Workers,
    parent: SharedBackground | None = None,
    max_mse: float = np.inf,
) -> SharedBackground:
    """Encode the (H, W) planes of a still as the file's background ``number``.

    It is coded as a low-rank layer of one frame. A coarse scene may pass a ``parent``, to code only the
    change from that. The step is lowered, up to twice, while luma's error is above ``max_mse``.
    """
    decoded = [np.empty((1, *still.shape), np.uint8) for still in stills]

    def fit_and_decode(plane_number: int, step: float) -> FittedPlane:
        still = stills[plane_number]
        base = parent.planes[plane_number] if parent else flat_base(decoded[plane_number])
        fitter = PlaneFitter(
            pixels=still[None],
            still=still,
            base=base,
            cell_energies=np.zeros_like(cell_areas(still, cell_side(plane_number))),
            plane_number=plane_number,
            effort=FAST_EFFORT,
            workers=workers,
            may_drift=False,
        )
        fitted = fitter.fit(step)
        reconstruct_plane(
            fitted.block_terms, step, DeblockThresholds(), base, plane_number, decoded[plane_number], workers
        )
        return fitted

    for _ in range(_MAX_STEP_TRIALS):
        luma_step, chroma_step = stored_steps(step)
        luma = fit_and_decode(plane_number=0, step=luma_step)
        mse = cv2.norm(stills[0], decoded[0][0], cv2.NORM_L2SQR) / stills[0].size
        if mse <= max_mse:
            break
        # The MSE is taken to grow as the step to the power 1 / 0.7, and the next try aims a little low.
        step *= 0.96 * (max_mse / mse) ** 0.7
    chroma = [fit_and_decode(plane_number, chroma_step) for plane_number in range(1, len(stills))]

    blocks = encode_block_streams(terms_by_block([luma, *chroma]), decoded[0], workers)
    packed = StoredBackground((luma_step, chroma_step), blocks, parent.reference if parent else None).pack()
    ancestors = parent.background_chain if parent else []
    background_chain = [*ancestors, PackedBackground(BackgroundRef(number, len(packed)), packed)]
    return SharedBackground(background_chain, [plane[0] for plane in decoded])
