"""Choose, chunk by chunk, a stored background for each to start from."""

import cv2
import numpy as np

from ...base.clip import ClipFormat
from ...base.workers import Workers
from ...scene.still import evenly, steadied, still_picture
from ..container.background import Background, Packed, Reference
from ..container.chunk import Smoothing
from ..format.bases import transform
from ..format.grids import cell_areas, cell_side
from ..format.limits import MID
from .aims import Aims, Settings
from .chunking import Footage
from .effort import DRAFT
from .low_rank import Layer, PlaneFitter, block_models, stored_steps
from .rendering import block_streams, render
from .residual import flat_base
from .task import SharedBackground, Task

_RENEWAL = 1.2
"""A background is replaced once chunks have paid this many times its cost for having moved away from it."""
_DRIFT = 0.04
"""A difference that costs this share of a new one is mostly its own rounding, which no chunk pays for."""
_USELESS = 0.7
"""It is not used by a chunk whose difference from it costs this share of a new one."""


class Backgrounds:
    """Sees each chunk of a clip in turn. It is the only part of the encoder that remembers the one before."""

    def __init__(self, settings: Settings, clip: ClipFormat) -> None:
        self.settings, self.clip, self.colour = settings, clip, clip.colour
        self.current: SharedBackground | None = None
        self.paid, self.count = 0.0, 0
        self.stills: list[np.ndarray] = []

    def task_for(self, footage: Footage, workers: Workers) -> Task:
        return Task(footage, *self._next(footage.planes, footage.is_last, workers), self.clip, self.settings)

    def _next(
        self, planes: list[np.ndarray], is_last: bool, workers: Workers
    ) -> tuple[list[np.ndarray], SharedBackground | None]:
        """The chunk's still picture and its background. A last chunk has none to share a new one with."""
        stills = [still_picture(plane) for plane in planes]
        if self.settings.floor is None or (is_last and not self.current):
            return stills, None
        aims = Aims.of(self.settings, stills[0], self.colour)
        if self.stills:
            stills = steadied(stills, self.stills, planes[0], 0.3 * aims.threshold)
        self.stills = stills
        if self.current:
            change, whole = (
                bits_between(stills[0], base, aims.still_step)
                for base in (self.current.planes[0], np.uint8(MID))
            )
            share = change / (1 + whole)
            self.paid += max(share - _DRIFT, 0)
            if is_last or (share < _USELESS and self.paid < _RENEWAL):
                return stills, self.current if share < 1 else None
        self.paid, self.count = 0.0, self.count + 1
        allowed = _allowed_error(planes[0], stills[0], aims.mean / self.colour.level**2)
        self.current = coded_background(stills, aims.still_step, self.count, workers, allowed=allowed)
        return stills, self.current


def _allowed_error(luma: np.ndarray, still: np.ndarray, mean: float) -> float:
    """What noise leaves of the mean square allowed. A coarser background would be refined by every chunk."""
    differences = luma[evenly(len(luma), 8), ::4, ::4] - still[::4, ::4].astype(np.float32)
    return max(0.75 * mean - float(np.minimum(differences**2, 2 * mean).mean()), 0.2 * mean)


def bits_between(still: np.ndarray, base: np.ndarray | np.uint8, step: float) -> float:
    """About how many bits the difference of two pictures takes."""
    height, width = (length + -length % 16 for length in still.shape)
    difference = np.zeros((height, width), np.float32)
    difference[: len(still), : still.shape[1]] = (still.astype(np.float32) - base) / step
    dct = transform(16, 16, False)
    sizes = np.abs(dct @ (difference.reshape(-1, 16) @ dct.T).reshape(-1, 16, width))
    return float((4 + np.log2(sizes[sizes > 1.5])).sum())


def coded_background(
    stills: list[np.ndarray],
    step: float,
    number: int,
    workers: Workers,
    parent: SharedBackground | None = None,
    allowed: float = np.inf,
) -> SharedBackground:
    """As a change from ``parent``, if there is one. The step falls until luma has the mean square allowed."""
    decoded = [np.empty((1, *still.shape), np.uint8) for still in stills]

    def fit(index: int, step: float) -> Layer:
        base = parent.planes[index] if parent else flat_base(decoded[index])
        at_rest = np.zeros_like(cell_areas(stills[index], cell_side(index)))
        fitter = PlaneFitter(stills[index][None], stills[index], base, at_rest, index, DRAFT, workers, False)
        layer = fitter.fit(step)
        render(layer.models, step, Smoothing(), base, index, decoded[index], workers)
        return layer

    for _ in range(3):
        steps = stored_steps(step)
        luma = fit(0, steps[0])
        error = cv2.norm(stills[0], decoded[0][0], cv2.NORM_L2SQR) / stills[0].size
        if error <= allowed:
            break
        step *= 0.96 * (allowed / error) ** 0.7
    layers = [luma, *(fit(index, steps[1]) for index in range(1, len(stills)))]
    blocks = block_streams(block_models(layers), decoded[0], workers)
    packed = Background(steps, blocks, parent.reference if parent else None).pack()
    lineage = [*(parent.lineage if parent else ()), Packed(Reference(number, len(packed)), packed)]
    return SharedBackground(lineage, [plane[0] for plane in decoded])
