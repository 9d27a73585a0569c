"""Turn each collected chunk into a task: choose its stored still, and mark what that still lacks.

This is the last stage that remembers earlier chunks. A chunk's *own still* is the median of its samples, and
the *stored still* is the one in the file (``stills.py``). ``rest.py`` explains what it means for a 16x16
*cell* to be *stale*, *touched* and *held*.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ....base.clip import ClipFormat
from ....base.workers import Workers
from ....scene.background import estimate_background, evenly_spaced_indices
from ....scene.grid import cells_outside, repeat_cells
from ...decode.scene_layer import Still
from ...format.grids import cell_grid_shape, cell_side
from ...format.limits import COARSE_SCALE
from ...format.upsampling import downsample_4x
from ..passthrough.candidates import StandalonePassthrough
from ..targets import EncoderSettings, QualityTargets
from ..task import SharedBackground
from .cells import compare_pictures
from .collector import CollectedChunk
from .rest import StaleThresholds, with_resting_cells
from .stills import StillKeeper
from .usual import UsualChange, UsualChangeLearner

# The light is averaged over at most this many frames.
_LIGHT_FRAMES = 16


class CoarseTask(NamedTuple):
    """One chunk with a coarse scene, and all else that decides its bytes.

    Attributes:
        chunk: Its marks and snapshots include the held cells. Its samples have only their luma.
        background: The stored still.
        passthrough: As in ``ChunkTask``.
    """

    chunk: CollectedChunk
    background: SharedBackground
    clip: ClipFormat
    settings: EncoderSettings
    targets: QualityTargets
    usual: UsualChange
    passthrough: StandalonePassthrough | None = None


class CoarsePlanner:
    """Makes the task for each chunk of a clip with a coarse scene. It must be shown them in order."""

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self._settings = settings
        self._clip = clip
        self._is_watched = cells_outside(settings.ignored, clip.width, clip.height)
        self._stills = StillKeeper(clip)
        shape = cell_grid_shape(clip.width, clip.height)
        self._learner = UsualChangeLearner(shape)
        # The cells that were marked or held as the last chunk ended.
        self._is_touched = np.zeros(shape, bool)
        # The cells in which a clock has ticked since a still or a patch was last written.
        self._has_digits = np.zeros(shape, bool)

    def task_for(self, chunk: CollectedChunk, workers: Workers) -> CoarseTask:
        """Return the task for the clip's next chunk, encoding a still or a patch if one is due."""
        stills = self._stills
        samples = list(chunk.samples.values())
        still = [estimate_background(np.stack(planes)) for planes in zip(*samples, strict=True)]
        stored_luma = stills.ideal_luma if stills.background else None
        usual = self._learner.learn(chunk, still[0], stored_luma, self._has_digits | chunk.has_digits)
        targets = QualityTargets.from_settings(self._settings, still[0], self._clip.colour)
        targets = targets.relaxed_for_noise(usual.noise_rms)

        # A cell has changed for good if the stored still is stale there, and the chunk's own is right to its
        # end.
        is_touched = self._is_touched | chunk.marks.any(axis=0)
        thresholds = StaleThresholds.for_cells(usual, is_touched, targets.visible_mse)
        is_stale = thresholds.are_exceeded_by(compare_pictures(still[0], stills.ideal_luma))
        has_moved_on = thresholds.are_exceeded_by(compare_pictures(samples[-1][0], still[0]))
        has_changed = is_stale & ~has_moved_on & self._is_watched
        mean_scene = _mean_scene(chunk, still)
        earlier_still = stills.background
        stills.update(still, mean_scene, has_changed, targets.still_step, chunk.camera_packets, workers)
        assert stills.background

        chunk = with_resting_cells(chunk, stills.ideal_luma, thresholds, self._is_watched, usual.has_digits)
        self._is_touched = chunk.marks[-1].copy()
        self._has_digits = usual.has_digits if stills.background is earlier_still else chunk.has_digits
        luma_samples = {t: planes[:1] for t, planes in chunk.samples.items()}
        return CoarseTask(
            chunk=chunk._replace(camera_packets=(), samples=luma_samples),
            background=stills.background,
            clip=self._clip,
            settings=self._settings,
            targets=targets,
            usual=usual,
        )


def _mean_scene(chunk: CollectedChunk, still: Still) -> Still:
    """Return a chunk's mean picture at quarter size, as float32. Its own still fills the marked cells."""
    times = set(evenly_spaced_indices(len(chunk.marks), _LIGHT_FRAMES).tolist())
    quarter_still = list(map(downsample_4x, still))
    totals = [np.zeros(plane.shape, np.float32) for plane in quarter_still]
    for t, means in enumerate(chunk.means):
        if t not in times:
            continue
        for number, (plane, total) in enumerate(zip(means.quarter_picture, totals, strict=True)):
            is_marked = repeat_cells(chunk.marks[t], total.shape, cell_side(number) // COARSE_SCALE)
            cv2.accumulate(np.where(is_marked, quarter_still[number], plane), total)
    return [total / len(times) for total in totals]
