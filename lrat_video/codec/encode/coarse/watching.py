"""The part of coarse coding that remembers: the stored still, and how each patch usually stirs."""

import numpy as np

from ....base.clip import ClipFormat
from ....base.workers import Workers
from ....scene.bounds import Limits
from ....scene.lettering import lettering
from ....scene.patches import by_patch
from ....scene.reduction import reduce
from ....scene.spots import spots
from ....scene.still import evenly, lighting, still_picture
from ....scene.unrest import Unrest, Usual, artefacts, unrest
from ....scene.unusual import unusual
from ...format.grids import cell_shape
from ..aims import Aims, Settings
from ..chunking import Footage
from ..task import Quarter, Task
from .stills import Stills

_STIRRING = 7.0**2
"""A cell with more usual energy is known for leaves, water or dappled light."""
_MOST_NOISE, _ALIKE = 5.0, 6.0
"""Any more must be learnt as usual, patch by patch. It has at most so many times calm parts' energy."""
_NOISE_CHANGE = 1.2
"""The most by which the noise is taken to change from one chunk to the next."""


class CoarseScenes:
    """Sees each chunk of a clip in turn."""

    def __init__(self, settings: Settings, clip: ClipFormat) -> None:
        self.settings, self.clip = settings, clip
        self._stills = Stills(clip)
        self._unrest: Unrest | None = None
        self._noise: float | None = None
        self._watched = self._afloat = np.zeros(cell_shape(clip.width, clip.height), bool)

    def task_for(self, footage: Footage, workers: Workers) -> Task:
        planes, seconds = footage.planes, footage.timing[:, 0] * float(self.clip.tick)
        stills = workers.map(still_picture, planes)
        noise, lights = self._next_noise(planes[0], stills[0]), list(map(lighting, planes, stills))
        aims = Aims.of(self.settings, stills[0], self.clip.colour).above_noise(noise)
        anyway = artefacts(stills[0], noise)
        known = self._limits(anyway, aims, self._watched)
        review = self._stills.review(footage, stills, lights, known, workers)
        reduced = reduce(planes, review.stills, lights, workers)
        afloat, self._afloat = review.is_afloat | self._afloat, review.is_afloat
        self._unrest = unrest(
            reduced, self._unrest, review.is_covered | afloat, float(np.ptp(seconds)), review.is_another_scene
        )
        usual = (self._unrest.usual if self._unrest else anyway).energies
        self._watched = lettering(usual, planes[0], reduced.jumps, seconds) | spots(usual, anyway.energies)
        for_the_still = self._limits(anyway, aims, self._watched)
        review = self._stills.review_again(review, known, for_the_still, workers)
        background = self._stills.store(review, footage, for_the_still, aims.still_step, workers)
        limits, was_windy = self._limits(anyway, aims, np.zeros_like(self._watched)), known.usual > _STIRRING
        found = unusual(
            reduced, limits, self._watched | afloat, was_windy & (not review.is_another_scene), workers
        )
        quarter = Quarter(reduced.smalls, lights, found, noise)
        return Task(footage, review.stills, background, self.clip, self.settings, quarter)

    def _next_noise(self, luma: np.ndarray, still: np.ndarray) -> float:
        noise = _noise(luma, still)
        if self._noise is not None:  # A change of light is no noise.
            noise = float(np.clip(noise, self._noise / _NOISE_CHANGE, _NOISE_CHANGE * self._noise + 1))
        self._noise = noise
        return noise

    def _limits(self, anyway: Usual, aims: Aims, watched: np.ndarray) -> Limits:
        """Each patch may have ``anyway``, whatever has been seen of it. ``watched`` cells have no more."""
        is_scene = ~by_patch(watched, anyway.energies.shape)
        pairs = zip(self._unrest.usual if self._unrest else anyway, anyway, strict=True)
        usual = Usual(*(np.maximum(seen * is_scene, least) for seen, least in pairs))
        return Limits.of(usual, aims.threshold)


def _noise(luma: np.ndarray, still: np.ndarray) -> float:
    """The rms difference from the still that a typical part of the picture has."""
    differences = luma[evenly(len(luma), 8), ::7, ::7] - still[::7, ::7].astype(np.float32)
    differences -= np.median(differences, axis=(1, 2), keepdims=True)
    squares = np.square(differences)
    calm = np.quantile(squares.mean(axis=0), 0.25)  # Traffic may cover most of the picture now and then.
    return min(float(np.sqrt(min(np.median(squares.mean(axis=0)), _ALIKE * (calm + 1)))), _MOST_NOISE)
