"""Prepare each chunk of a coarse scene for encoding: update the stored still, and find the objects.

A *coarse* scene is stored as a full-size *still*, the picture of the empty scene, and its change at quarter
size. Only *marked* cells, of 16x16 pixels, are coded at full size. A cell is marked in the frames where it
differs from the still by more than is usual there. So a person is marked, and leaves in the wind are not.

A *chunk* is a run of frames that is encoded as one task. What is usual must be learnt from earlier chunks, so
the compression pipeline passes the chunks through ``CoarseAnalyser.task_for`` in order. ``coarse/encoder.py``
can then encode the tasks in parallel.

* An *energy* is a mean squared difference from the still, over a *patch* of 4x4 pixels. A *smoothed*
  energy is the square of the mean difference over 3x3 patches.
* A patch's *usual* energy is what it has when nothing happens. It is high in a *dynamic* background, such as
  leaves or water. It is at least the *baseline*, which noise and the camera's coding explain.
* A *watched* cell holds an on-screen display, such as a clock, or a spot that moves all alone. Its change is
  usual but matters, so it is marked at a low, fixed threshold.
* A *suspect* cell is in a dynamic background, and the still has changed there, perhaps by a slow object.
  It is marked as a watched cell is, and its usual energy is learnt only slowly.
* Each chunk estimates its *own* still from its frames. The *stored* still is the one in the file, which
  several chunks share. A cell is *stale* if the two differ clearly there, because a thing has come or gone.
* A *covered* cell is stale, but is not stored anew yet: an object is taken to stand in front of the scene.
  Its usual energy too is learnt only slowly.
"""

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
from ....scene.change.reduction import PatchStatistics, reduce_to_patches
from ....scene.change.watched_cells import find_isolated_motion, find_on_screen_display
from ....scene.grid import repeat_cells
from ...format.grids import cell_grid_shape
from ..chunking import ChunkFrames
from ..targets import EncoderSettings, QualityTargets
from ..task import ChunkTask, CoarseAnalysis
from .stills import StillUpdater

# A cell with more usual energy than this, in squared levels, is known for leaves, water or dappled light.
_DYNAMIC_ENERGY = 7.0**2
# The most rms noise, in levels, that is assumed everywhere. Any more must be learnt patch by patch.
_MAX_NOISE_RMS = 5.0
# The energy of the noise is limited to about this many times the energy of the picture's calm parts.
_MAX_NOISE_TO_CALM_RATIO = 6.0
# The energy of the calm parts is this quantile of the sampled pixels' energies.
_CALM_QUANTILE = 0.25
# From one chunk to the next, the noise is taken to change by this factor at most, plus one level if it rises.
_MAX_NOISE_CHANGE = 1.2
# The noise is estimated from this many frames of a chunk...
_NOISE_SAMPLE_FRAMES = 8
# ...and from one row and one column in this many.
_NOISE_SAMPLE_STRIDE = 7


class CoarseAnalyser:
    """Makes the task for each chunk of a clip with a coarse scene. It must be shown them in order."""

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self.settings = settings
        self.clip = clip
        self._still_updater = StillUpdater(clip)
        self._learnt_variance: BackgroundVariance | None = None
        # The latest chunk's noise, in levels.
        self._noise_rms: float | None = None
        # Two (rows, columns) masks of cells: those that the latest chunk showed to be watched, and suspect.
        self._is_watched = np.zeros(cell_grid_shape(clip.width, clip.height), bool)
        self._was_suspect = np.zeros_like(self._is_watched)

    def task_for(self, chunk_frames: ChunkFrames, workers: Workers) -> ChunkTask:
        """Return the task for the clip's next chunk.

        The task's ``background`` is the stored still. Its ``stills`` are the planes of the chunk's own still,
        but with the stored still in covered cells. Its ``coarse_analysis`` has the marks.
        """
        planes = chunk_frames.planes
        seconds = chunk_frames.timing.times * float(self.clip.tick)

        # 1. Estimate the chunk's own still, its noise, and each frame's lighting. For each plane,
        #    ``own_stills`` has an (H, W) picture, and ``lights`` the (T, 2) gains and offsets on it.
        own_stills = workers.map(estimate_background, planes)
        noise_rms = self._update_noise(planes[0], own_stills[0])
        lights = list(map(fit_gain_and_offset, planes, own_stills))
        targets = QualityTargets.from_settings(self.settings, own_stills[0], self.clip.colour)
        targets = targets.relaxed_for_noise(noise_rms)

        # 2. Compare the chunk's still with the stored one, by what earlier chunks have shown to be usual.
        #    The review says which cells are covered, and which to store anew. If those are a large share of
        #    the picture, it is a scene change. ``review.stills`` become the task's ``stills``.
        baseline = coding_artefact_energies(own_stills[0], noise_rms)
        thresholds_before = self._thresholds(baseline, targets, sensitive_cells=self._is_watched)
        review = self._still_updater.review(chunk_frames, own_stills, lights, thresholds_before, workers)

        # 3. Measure the frames against the still, and learn from them. A cell stays suspect one chunk more.
        statistics = reduce_to_patches(planes, review.stills, lights, workers)
        is_suspect = review.is_stale_in_dynamic_background | self._was_suspect
        self._was_suspect = review.is_stale_in_dynamic_background
        self._learnt_variance = update_background_variance(
            statistics,
            previous=self._learnt_variance,
            is_covered=review.is_covered | is_suspect,
            seconds=float(np.ptp(seconds)),
            is_scene_change=review.is_scene_change,
        )
        self._is_watched = self._find_watched_cells(baseline, statistics, planes[0], seconds)

        # 4. Bring the stored still up to date. Where a threshold has just fallen, more cells may be stale, so
        #    the review is repeated there. ``still_step`` is the quantiser step for what is stored.
        thresholds_after = self._thresholds(baseline, targets, sensitive_cells=self._is_watched)
        review = self._still_updater.review_again(review, thresholds_before, thresholds_after, workers)
        background = self._still_updater.store(
            review, chunk_frames, thresholds_after, targets.still_step, workers
        )

        # 5. Mark what is unusual. ``mark_changes`` has its own rule for watched and suspect cells, so no
        #    threshold is lowered for it. After a scene change, where the leaves used to be says nothing.
        #    ``unusual.marks`` is a (T, rows, columns) mask of cells.
        marking_thresholds = self._thresholds(baseline, targets, sensitive_cells=np.zeros_like(is_suspect))
        was_dynamic = thresholds_before.usual_cell_energies > _DYNAMIC_ENERGY
        unusual = mark_changes(
            statistics,
            marking_thresholds,
            is_watched=self._is_watched | is_suspect,
            was_dynamic=was_dynamic & (not review.is_scene_change),
            workers=workers,
        )
        analysis = CoarseAnalysis(
            quarter_planes=statistics.quarter_planes, lights=lights, unusual=unusual, noise_rms=noise_rms
        )
        return ChunkTask(
            chunk_frames=chunk_frames,
            stills=review.stills,
            background=background,
            clip=self.clip,
            settings=self.settings,
            coarse_analysis=analysis,
        )

    def _update_noise(self, luma: np.ndarray, still: np.ndarray) -> float:
        """Return the chunk's rms noise, in levels.

        It is held near the previous chunk's, so that a change of lighting is not taken for noise.
        """
        noise_rms = _estimate_noise(luma, still)
        if self._noise_rms is not None:
            lowest = self._noise_rms / _MAX_NOISE_CHANGE
            highest = _MAX_NOISE_CHANGE * self._noise_rms + 1
            noise_rms = float(np.clip(noise_rms, lowest, highest))
        self._noise_rms = noise_rms
        return noise_rms

    def _learnt_energies(self, baseline: UsualEnergies) -> UsualEnergies:
        """Return the usual energies that have been learnt so far, or ``baseline`` until there are any."""
        return self._learnt_variance.usual if self._learnt_variance else baseline

    def _find_watched_cells(
        self, baseline: UsualEnergies, statistics: PatchStatistics, luma: np.ndarray, seconds: np.ndarray
    ) -> np.ndarray:
        """Return the (rows, columns) mask of the cells with an on-screen display, or a lone moving spot."""
        usual = self._learnt_energies(baseline).energies
        is_display = find_on_screen_display(usual, luma, statistics.frame_difference_energies, seconds)
        return is_display | find_isolated_motion(usual, baseline.energies)

    def _thresholds(
        self, baseline: UsualEnergies, targets: QualityTargets, sensitive_cells: np.ndarray
    ) -> ChangeThresholds:
        """Return the thresholds of unusual change, from what has been learnt so far.

        A patch's usual energy is the larger of the baseline and what was learnt. In the (rows, columns) mask
        ``sensitive_cells``, it is the baseline alone, so the thresholds there stay low.
        """
        uses_learnt = ~repeat_cells(sensitive_cells, baseline.energies.shape)
        learnt = self._learnt_energies(baseline)
        usual = UsualEnergies(
            np.maximum(learnt.energies * uses_learnt, baseline.energies),
            np.maximum(learnt.smoothed_energies * uses_learnt, baseline.smoothed_energies),
        )
        return ChangeThresholds.from_usual_energies(usual, targets.motion_threshold)


def _estimate_noise(luma: np.ndarray, still: np.ndarray) -> float:
    """Return the rms difference from the still that a typical part of (T, H, W) luma has, from a sample."""
    times = evenly_spaced_indices(len(luma), _NOISE_SAMPLE_FRAMES)
    sampled = slice(None, None, _NOISE_SAMPLE_STRIDE)
    differences = luma[times, sampled, sampled] - still[sampled, sampled].astype(np.float32)
    differences -= np.median(differences, axis=(1, 2), keepdims=True)  # Each frame's change of brightness.
    energies = np.square(differences).mean(axis=0)

    # Traffic may cover most of the picture now and then, so the median is checked against the calm parts.
    calm_energy = np.quantile(energies, _CALM_QUANTILE)
    typical_energy = min(np.median(energies), _MAX_NOISE_TO_CALM_RATIO * (calm_energy + 1))
    return min(float(np.sqrt(typical_energy)), _MAX_NOISE_RMS)
