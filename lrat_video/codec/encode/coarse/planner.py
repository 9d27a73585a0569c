"""Turn each collected chunk into a task: choose its stored still, and mark what that still lacks.

This is the last stage that remembers earlier chunks. A chunk's *own still* is the median of its samples, and
the *stored still* is the one in the file (``stills.py``). A *cell* is 16x16 pixels, and its *usual energy* is
the mean squared difference from the own still that noise, leaves or water give it. ``rest.py`` explains
*stale*, *touched* and *held*.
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

# Usual energies are measured in at most this many samples.
_MAX_MEASURED_SAMPLES = 16
# A cell must be unmarked in this many of them. Otherwise it keeps the usual energy that it had.
_MIN_CALM_SAMPLES = 4
# The most rms noise, in levels, that is assumed everywhere.
_MAX_NOISE_RMS = 5.0
_MAX_VARIANCE_MULTIPLE = 12.0
_MAX_CODING_NOISE = 130.0
_TEXTURE_SHARE = 0.7
# The light is averaged over at most this many frames.
_LIGHT_FRAMES = 16


class CoarseTask(NamedTuple):
    """One chunk with a coarse scene, and all else that decides its bytes.

    Attributes:
        chunk: Its marks and snapshots include the held cells.
        noise_rms: The noise in a typical part of the picture, in levels.
        passthrough: As in ``ChunkTask``.
    """

    chunk: CollectedChunk
    background: SharedBackground
    clip: ClipFormat
    settings: EncoderSettings
    targets: QualityTargets
    noise_rms: float
    usual_energies: np.ndarray
    coding_noise: np.ndarray
    has_digits: np.ndarray
    passthrough: StandalonePassthrough | None = None


class CoarsePlanner:
    """Makes the task for each chunk of a clip with a coarse scene. It must be shown them in order."""

    def __init__(self, settings: EncoderSettings, clip: ClipFormat) -> None:
        self._settings = settings
        self._clip = clip
        self._stills = StillKeeper(clip)
        self._is_watched = cells_outside(settings.ignored, clip.width, clip.height)
        shape = cell_grid_shape(clip.width, clip.height)
        # NaN where no usual energy has been measured yet.
        self._usual_energies = np.full(shape, np.nan, np.float32)
        # The cells that were marked or held as the last chunk ended, and those of them that have digits.
        self._is_touched = np.zeros(shape, bool)
        self._has_digits = np.zeros(shape, bool)

    def task_for(self, chunk: CollectedChunk, workers: Workers) -> CoarseTask:
        """Return the task for the clip's next chunk, encoding a still or a patch if one is due."""
        samples = list(chunk.samples.values())
        still = workers.map(lambda planes: estimate_background(np.stack(planes)), zip(*samples, strict=True))
        usual_energies, noise_rms = self._learn_usual_energies(chunk, still[0])
        targets = QualityTargets.from_settings(self._settings, still[0], self._clip.colour)
        targets = targets.relaxed_for_noise(noise_rms)

        # The scene model keeps digits and people who stand about out of its variances, so those limit what is
        # usual. A clock must read right even if leaves move behind it.
        has_digits = self._has_digits | chunk.has_digits
        usual_energies = np.minimum(usual_energies, _MAX_VARIANCE_MULTIPLE * chunk.variances * ~has_digits)
        differences = compare_pictures(still[0], self._stills.ideal_luma)
        coding_noise = _coding_noise(still[0], [samples[0][0], samples[-1][0], self._stills.ideal_luma][: 3 if self._stills.background else 2])
        usual_energies = np.maximum(usual_energies, coding_noise)
        is_touched = self._is_touched | chunk.marks.any(axis=0)
        thresholds = StaleThresholds.for_cells(usual_energies, is_touched, targets.visible_mse)

        # The still is patched where it is stale, and the chunk ends as its own still has it.
        is_stale = thresholds.are_exceeded_by(differences)
        has_moved_on = thresholds.are_exceeded_by(compare_pictures(samples[-1][0], still[0]))
        has_changed = is_stale & ~has_moved_on & self._is_watched
        self._stills.update(
            still, self._mean_scene(chunk, still), has_changed, targets.still_step, chunk.camera_packets, workers
        )
        assert self._stills.background

        chunk = with_resting_cells(chunk, self._stills.ideal_luma, thresholds, self._is_watched)
        self._is_touched = chunk.marks[-1].copy()
        self._has_digits = has_digits & self._is_touched
        return CoarseTask(
            chunk=chunk._replace(camera_packets=()),
            background=self._stills.background,
            clip=self._clip,
            settings=self._settings,
            targets=targets,
            noise_rms=noise_rms,
            usual_energies=usual_energies,
            coding_noise=coding_noise,
            has_digits=has_digits,
        )

    def _learn_usual_energies(self, chunk: CollectedChunk, still: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each cell's usual energy, and the rms noise of a typical cell.

        The energy is the cell's median over the samples in which it is not marked.
        """
        times = np.array(list(chunk.samples))[evenly_spaced_indices(len(chunk.samples), _MAX_MEASURED_SAMPLES)]
        energies = np.stack([compare_pictures(chunk.samples[t][0], still).pattern for t in times])
        is_calm = ~chunk.marks[times]
        calm_counts = is_calm.sum(axis=0)
        ranked = np.sort(np.where(is_calm, energies, np.inf), axis=0)
        medians = np.take_along_axis(ranked, calm_counts[None] // 2 % len(times), axis=0)[0]
        np.copyto(self._usual_energies, medians, where=calm_counts >= _MIN_CALM_SAMPLES)

        is_known = ~np.isnan(self._usual_energies)
        noise_energy = float(np.median(self._usual_energies[is_known])) if is_known.any() else 0.0
        noise_rms = min(np.sqrt(max(noise_energy, 0)), _MAX_NOISE_RMS)
        return np.where(is_known, self._usual_energies, noise_rms**2), noise_rms

    def _mean_scene(self, chunk: CollectedChunk, still: Still) -> Still:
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


def _coding_noise(still: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return the energy by which the camera's own coding makes each cell of a still differ from other pictures.

    Each keyframe of a camera's draws a texture a little differently, and the more so the stronger it is. So
    cells are sorted into octaves by their texture, and each gets the median difference of its octave.
    """
    textures = compare_pictures(still, np.zeros_like(still)).detail
    octaves = np.log2(1 + np.maximum(textures, 0)).astype(int)
    noise = np.zeros_like(textures)
    for other in others:
        energies = compare_pictures(still, other).detail
        for octave in np.unique(octaves):
            is_alike = octaves == octave
            noise[is_alike] = np.maximum(noise[is_alike], np.median(energies[is_alike]))
    return np.minimum(noise, _TEXTURE_SHARE * textures).clip(0, _MAX_CODING_NOISE)
