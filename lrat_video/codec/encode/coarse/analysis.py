"""The part of coarse coding that remembers: the stored still, and how each patch usually stirs."""

import numpy as np

from ....base.clip import ClipFormat
from ....base.workers import Workers
from ....scene.background import estimate_background, evenly_spaced_indices, fit_gain_and_offset
from ....scene.change.background_variance import (
    BackgroundVariance,
    UsualEnergies,
    coding_artefact_energies,
    update_background_variance,
)
from ....scene.change.marking import ChangeThresholds, mark_changes
from ....scene.change.reduction import reduce_to_patches
from ....scene.change.watched_cells import find_isolated_motion, find_on_screen_display
from ....scene.grid import repeat_cells
from ...format.grids import cell_grid_shape
from ..chunking import ChunkFrames
from ..targets import EncoderSettings, QualityTargets
from ..task import ChunkTask, CoarseAnalysis
from .stills import StillUpdater

_STIRRING = 7.0**2
"""A cell with more usual energy is known for leaves, water or dappled light."""
_MOST_NOISE, _ALIKE = 5.0, 6.0
"""Any more must be learnt as usual, patch by patch. It has at most so many times calm parts' energy."""
_NOISE_CHANGE = 1.2
"""The most by which the noise is taken to change from one chunk to the next."""


class CoarseAnalyser:
    """Sees each chunk of a clip in turn."""

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self.settings, self.clip = settings, clip
        self._stills = StillUpdater(clip)
        self._unrest: BackgroundVariance | None = None
        self._noise: float | None = None
        self._watched = self._afloat = np.zeros(cell_grid_shape(clip.width, clip.height), bool)

    def task_for(self, footage: ChunkFrames, workers: Workers) -> ChunkTask:
        planes, seconds = footage.planes, footage.timing[:, 0] * float(self.clip.tick)
        stills = workers.map(estimate_background, planes)
        noise, lights = self._next_noise(planes[0], stills[0]), list(map(fit_gain_and_offset, planes, stills))
        aims = QualityTargets.from_settings(self.settings, stills[0], self.clip.colour).relaxed_for_noise(
            noise
        )
        anyway = coding_artefact_energies(stills[0], noise)
        known = self._limits(anyway, aims, self._watched)
        review = self._stills.review(footage, stills, lights, known, workers)
        reduced = reduce_to_patches(planes, review.stills, lights, workers)
        afloat, self._afloat = (
            review.is_stale_in_dynamic_background | self._afloat,
            review.is_stale_in_dynamic_background,
        )
        self._unrest = update_background_variance(
            reduced, self._unrest, review.is_covered | afloat, float(np.ptp(seconds)), review.is_scene_change
        )
        usual = (self._unrest.usual if self._unrest else anyway).energies
        self._watched = find_on_screen_display(
            usual, planes[0], reduced.frame_difference_energies, seconds
        ) | find_isolated_motion(usual, anyway.energies)
        for_the_still = self._limits(anyway, aims, self._watched)
        review = self._stills.review_again(review, known, for_the_still, workers)
        background = self._stills.store(review, footage, for_the_still, aims.still_step, workers)
        limits, was_windy = (
            self._limits(anyway, aims, np.zeros_like(self._watched)),
            known.usual_cell_energies > _STIRRING,
        )
        found = mark_changes(
            reduced, limits, self._watched | afloat, was_windy & (not review.is_scene_change), workers
        )
        quarter = CoarseAnalysis(reduced.quarter_planes, lights, found, noise)
        return ChunkTask(footage, review.stills, background, self.clip, self.settings, quarter)

    def _next_noise(self, luma: np.ndarray, still: np.ndarray) -> float:
        noise = _noise(luma, still)
        if self._noise is not None:  # A change of light is no noise.
            noise = float(np.clip(noise, self._noise / _NOISE_CHANGE, _NOISE_CHANGE * self._noise + 1))
        self._noise = noise
        return noise

    def _limits(self, anyway: UsualEnergies, aims: QualityTargets, watched: np.ndarray) -> ChangeThresholds:
        """Each patch may have ``anyway``, whatever has been seen of it. ``watched`` cells have no more."""
        is_scene = ~repeat_cells(watched, anyway.energies.shape)
        pairs = zip(self._unrest.usual if self._unrest else anyway, anyway, strict=True)
        usual = UsualEnergies(*(np.maximum(seen * is_scene, least) for seen, least in pairs))
        return ChangeThresholds.from_usual_energies(usual, aims.motion_threshold)


def _noise(luma: np.ndarray, still: np.ndarray) -> float:
    """The rms difference from the still that a typical part of the picture has."""
    differences = luma[evenly_spaced_indices(len(luma), 8), ::7, ::7] - still[::7, ::7].astype(np.float32)
    differences -= np.median(differences, axis=(1, 2), keepdims=True)
    squares = np.square(differences)
    calm = np.quantile(squares.mean(axis=0), 0.25)  # Traffic may cover most of the picture now and then.
    return min(float(np.sqrt(min(np.median(squares.mean(axis=0)), _ALIKE * (calm + 1)))), _MOST_NOISE)
