"""Choose, chunk by chunk, a stored background for each to start from."""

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

_RENEWAL = 1.2
"""A background is replaced once chunks have paid this many times its cost for having moved away from it."""
_DRIFT = 0.04
"""A difference that costs this share of a new one is mostly its own rounding, which no chunk pays for."""
_USELESS = 0.7
"""It is not used by a chunk whose difference from it costs this share of a new one."""


class BackgroundSelector:
    """Sees each chunk of a clip in turn. It is the only part of the encoder that remembers the one before."""

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self.settings, self.clip, self.colour = settings, clip, clip.colour
        self.current: SharedBackground | None = None
        self.accumulated_cost, self.background_count = 0.0, 0
        self.previous_stills: list[np.ndarray] = []

    def task_for(self, footage: ChunkFrames, workers: Workers) -> ChunkTask:
        return ChunkTask(
            footage, *self._next(footage.planes, footage.is_last, workers), self.clip, self.settings
        )

    def _next(
        self, planes: list[np.ndarray], is_last: bool, workers: Workers
    ) -> tuple[list[np.ndarray], SharedBackground | None]:
        """The chunk's still picture and its background. A last chunk has none to share a new one with."""
        stills = [estimate_background(plane) for plane in planes]
        if self.settings.floor is None or (is_last and not self.current):
            return stills, None
        aims = QualityTargets.from_settings(self.settings, stills[0], self.colour)
        if self.previous_stills:
            stills = restore_occluded_background(
                stills, self.previous_stills, planes[0], 0.3 * aims.motion_threshold
            )
        self.previous_stills = stills
        if self.current:
            change, whole = (
                estimate_difference_bits(stills[0], base, aims.still_step)
                for base in (self.current.planes[0], np.uint8(MID_GREY))
            )
            share = change / (1 + whole)
            self.accumulated_cost += max(share - _DRIFT, 0)
            if is_last or (share < _USELESS and self.accumulated_cost < _RENEWAL):
                return stills, self.current if share < 1 else None
        self.accumulated_cost, self.background_count = 0.0, self.background_count + 1
        allowed = _allowed_error(planes[0], stills[0], aims.max_chunk_mse / self.colour.luma_per_level**2)
        self.current = encode_background(
            stills, aims.still_step, self.background_count, workers, allowed=allowed
        )
        return stills, self.current


def _allowed_error(luma: np.ndarray, still: np.ndarray, mean: float) -> float:
    """What noise leaves of the mean square allowed. A coarser background would be refined by every chunk."""
    differences = luma[evenly_spaced_indices(len(luma), 8), ::4, ::4] - still[::4, ::4].astype(np.float32)
    return max(0.75 * mean - float(np.minimum(differences**2, 2 * mean).mean()), 0.2 * mean)


def estimate_difference_bits(still: np.ndarray, base: np.ndarray | np.uint8, step: float) -> float:
    """About how many bits the difference of two pictures takes."""
    height, width = (length + -length % 16 for length in still.shape)
    difference = np.zeros((height, width), np.float32)
    difference[: len(still), : still.shape[1]] = (still.astype(np.float32) - base) / step
    dct = transform_matrix(16, 16, False)
    sizes = np.abs(dct @ (difference.reshape(-1, 16) @ dct.T).reshape(-1, 16, width))
    return float((4 + np.log2(sizes[sizes > 1.5])).sum())


def encode_background(
    stills: list[np.ndarray],
    step: float,
    number: int,
    workers: Workers,
    parent: SharedBackground | None = None,
    allowed: float = np.inf,
) -> SharedBackground:
    """As a change from ``parent``, if there is one. The step falls until luma has the mean square allowed."""
    decoded = [np.empty((1, *still.shape), np.uint8) for still in stills]

    def fit(index: int, step: float) -> FittedPlane:
        base = parent.planes[index] if parent else flat_base(decoded[index])
        at_rest = np.zeros_like(cell_areas(stills[index], cell_side(index)))
        fitter = PlaneFitter(
            stills[index][None], stills[index], base, at_rest, index, FAST_EFFORT, workers, False
        )
        layer = fitter.fit(step)
        reconstruct_plane(layer.block_terms, step, DeblockThresholds(), base, index, decoded[index], workers)
        return layer

    for _ in range(3):
        steps = stored_steps(step)
        luma = fit(0, steps[0])
        error = cv2.norm(stills[0], decoded[0][0], cv2.NORM_L2SQR) / stills[0].size
        if error <= allowed:
            break
        step *= 0.96 * (allowed / error) ** 0.7
    layers = [luma, *(fit(index, steps[1]) for index in range(1, len(stills)))]
    blocks = encode_block_streams(terms_by_block(layers), decoded[0], workers)
    packed = StoredBackground(steps, blocks, parent.reference if parent else None).pack()
    lineage = [
        *(parent.lineage if parent else ()),
        PackedBackground(BackgroundRef(number, len(packed)), packed),
    ]
    return SharedBackground(lineage, [plane[0] for plane in decoded])
