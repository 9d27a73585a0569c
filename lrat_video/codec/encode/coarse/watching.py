"""The part of coarse coding that remembers: the stored still, and how each patch usually stirs."""

import numpy as np

from ....base.clip import ClipFormat
from ....base.workers import Workers
from ....scene.lettering import lettering
from ....scene.patches import by_patch
from ....scene.reduction import reduce
from ....scene.still import evenly, lighting, still_picture
from ....scene.unrest import Usual, artefacts, unrest
from ....scene.unusual import Limits, unusual
from ...format.grids import cell_shape
from ..aims import Aims, Settings
from ..chunking import Footage
from ..task import Quarter, Task
from .stills import Stills

_NOISE_CHANGE = 1.2
"""The most by which the noise is taken to change from one chunk to the next."""


class CoarseScenes:
    """Sees each chunk of a clip in turn."""

    def __init__(self, settings: Settings, clip: ClipFormat) -> None:
        self.settings, self.clip = settings, clip
        self._stills = Stills(clip)
        self._usual: Usual | None = None
        self._noise: float | None = None
        self._lettered = np.zeros(cell_shape(clip.width, clip.height), bool)

    def task_for(self, footage: Footage, workers: Workers) -> Task:
        planes, seconds = footage.planes, footage.timing[:, 0] * float(self.clip.tick)
        stills = workers.map(still_picture, planes)
        noise, lights = _noise(planes[0], stills[0]), list(map(lighting, planes, stills))
        if self._noise is not None:  # A change of light is no noise.
            noise = float(np.clip(noise, self._noise / _NOISE_CHANGE, _NOISE_CHANGE * self._noise + 1))
        self._noise = noise
        aims = Aims.of(self.settings, stills[0], self.clip.colour).above_noise(noise)
        anyway = artefacts(stills[0], noise)
        review = self._stills.review(
            footage, stills, lights, self._limits(anyway, aims, self._lettered), workers
        )
        reduced = reduce(planes, review.stills, lights, workers)
        self._usual = unrest(reduced, None if review.is_another_scene else self._usual, review.is_covered)
        lettered = lettering((self._usual or anyway).energies, planes[0], reduced.jumps, seconds)
        self._lettered = lettered
        limits = self._limits(anyway, aims, np.zeros_like(lettered))
        background = self._stills.store(
            review, footage, self._limits(anyway, aims, lettered), aims.still_step, workers
        )
        quarter = Quarter(reduced.smalls, lights, unusual(reduced, limits, lettered, workers), noise)
        return Task(footage, review.stills, background, self.clip, self.settings, quarter)

    def _limits(self, anyway: Usual, aims: Aims, lettered: np.ndarray) -> Limits:
        """``anyway`` is what each patch may have, whatever has been seen of it."""
        is_scene, pairs = (
            ~by_patch(lettered, anyway.energies.shape),
            zip(self._usual or anyway, anyway, strict=True),
        )
        return Limits.of(
            Usual(*(np.maximum(seen * is_scene, least) for seen, least in pairs)), aims.threshold
        )


def _noise(luma: np.ndarray, still: np.ndarray) -> float:
    """The rms difference from the still that a typical part of the picture has."""
    differences = luma[evenly(len(luma), 8), ::7, ::7] - still[::7, ::7].astype(np.float32)
    differences -= np.median(differences, axis=(1, 2), keepdims=True)
    return float(np.sqrt(np.median(np.square(differences).mean(axis=0))))
