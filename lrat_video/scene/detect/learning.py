"""Learn the background model for a run of frames, and keep whoever stands still out of it for a while.

The subtractor calls ``learn_background`` for each run, with some *samples* of it in order: downscaled,
stabilised (3, H, W) uint8 Y'CbCr frames. The steps are:

1. Take a median of the samples, at each place only of those with little motion. People who linger fidget,
   and the background does not.
2. Where an object has stopped, reuse the previous run's background behind it, until it has stood for 150
   seconds. This is skipped if no background has been learnt before, or if much of the picture has changed.
3. Remove *ghosts*: people who got into the median, but are seen to leave.
4. Refit the picture, the noise and the *eigen-pictures* (ways in which the background varies as a whole), on
   the pixels that are free of objects.

*Noise* is a (6, H, W) array of mean square differences from the background: of Y, Cb and Cr, and then of
their local means. *Evidence* is a squared difference over the noise (``foreground.py``). An *outlier* is a
pixel with strong evidence, and a *blob* is a connected area of outliers. A *scene cut* is a sudden, lasting
change of much of the picture. The subtractor also uses ``median_frame``, and the synopsis uses
``masked_median``.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ..background import temporal_order_statistic
from .background_model import BackgroundModel, fit_eigen_pictures, neighbourhood_deviation
from .foreground import background_differences, evidence_from_differences

# Seconds for which something that has stopped is still an object. Then it is part of the background.
_MAX_STATIONARY_SECONDS = 150.0

# Motion is averaged over this share of the picture's side, so that plain clothes move with their edges.
_MOTION_WINDOW_SHARE = 0.12
# A place is at rest while its motion is at most this many times its minimum, plus this many levels.
_REST_MOTION_MULTIPLE = 1.25
_REST_MOTION_MARGIN = 0.7
# That minimum is no less than its mean over this share of the picture's side, because a boat's hull is
# calmer than the water around it.
_MIN_MOTION_WINDOW_SHARE = 0.6

# The evidence from which a pixel is an outlier, and is left out of the model.
_OUTLIER_EVIDENCE = 25
# Outliers are grown by this square before they are left out.
_OUTLIER_MARGIN = np.ones((7, 7), np.uint8)
# If more than this share of the picture has changed, the previous background is discarded. After a scene cut,
# the limit is half of this.
_RELEARN_SHARE = 0.55

# A pixel's deviation, the root of its noise, is capped at this many times that of its surroundings.
_SPOT_DEVIATION_MULTIPLE = 3.0
# This much noise is added to that cap, for each of the noise's six arrays.
_SPOT_EXTRA_NOISE = np.array([6, 3, 3, 1.5, 1, 1], np.float32)[:, None, None] ** 2
# No pixel has more noise than this.
_MAX_NOISE = np.array([60, 20, 20, 18, 5, 5], np.float32)[:, None, None] ** 2
# For their median, differences are rounded to bytes, with this many steps to a level.
_STEPS_PER_LEVEL = 4
# A normal distribution's standard deviation over its median absolute deviation.
_MAD_TO_DEVIATION = 1.48

# A blob is a ghost if its outline is this many times stronger in the background than in the frame.
_GHOST_OUTLINE_RATIO = 1.5
# Ghosts are looked for only if this many pixels are outliers in two samples running.
_MIN_GHOST_PIXELS = 30
# A pixel has moved if its luma changes by more levels than this between samples, at full contrast.
_MOVED_LEVELS = 12
# A blob is at rest if less than this share of it has moved.
_MAX_MOVED_SHARE = 0.1
# The old background is back in a blob if less than this share of it is outliers in the run's last sample.
_MAX_RETURNED_OUTLIER_SHARE = 0.3
# After a cut, a blob is a stopped object only if more than this share of it was object before the cut.
_MIN_SHARE_BEFORE_CUT = 0.3
# This disc closes the gaps in blobs, and sets the width of their rims and margins.
_BLOB_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))


class BackgroundState(NamedTuple):
    """What is carried from one run of frames to the next.

    Attributes:
        occluded_seconds: (H, W) float32; for how long a stopped object has hidden each pixel's background.
    """

    model: BackgroundModel
    occluded_seconds: np.ndarray


class LowMotionBackground(NamedTuple):
    """A background that is taken from the samples in which each place is at rest.

    Attributes:
        picture: (3, H, W) uint8.
        at_rest: (samples, H, W) bool; which samples counted at each pixel.
    """

    picture: np.ndarray
    at_rest: np.ndarray


def learn_background(
    samples: Sequence[np.ndarray],
    seconds: float,
    previous: BackgroundState | None,
    objects_before_cut: np.ndarray | None,
) -> BackgroundState:
    """Return the state for a run that lasts ``seconds``, from samples of it and the previous run's state.

    If the run follows a scene cut, ``objects_before_cut`` is an (H, W) bool mask of where objects were just
    before it. Only a blob in those places can then count as a stopped object.
    """
    low_motion = _low_motion_background_in_common_light(samples)
    picture = low_motion.picture.astype(np.float32)
    occluded_seconds = np.zeros(samples[0].shape[1:], np.float32)

    model = None
    if previous:
        # Bring the previous picture into this run's light, by gains and offsets alone.
        without_terms = BackgroundModel(previous.model.picture, previous.model.noise)
        remembered = next(without_terms.fit_backgrounds([low_motion.picture]))
        stopped = _find_stopped_objects(
            samples[-1], low_motion.picture, remembered, previous, objects_before_cut
        )
        if stopped is not None:
            occluded_seconds = np.where(
                stopped, previous.occluded_seconds + np.float32(seconds), occluded_seconds
            )
            model = BackgroundModel(np.where(stopped, remembered, picture), previous.model.noise)
    if model is None:
        model = BackgroundModel(picture, _limit_noise(_initial_noise(samples, picture, low_motion.at_rest)))

    return BackgroundState(_refit_without_objects(_remove_ghosts(model, samples), samples), occluded_seconds)


def median_frame(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Return the element-wise median of frames of one shape. Of an even count, it is the lower middle one."""
    rows = np.reshape(frames, (len(frames), -1, frames[0].shape[-1]))
    return temporal_order_statistic(rows, (len(frames) - 1) // 2).reshape(frames[0].shape)


def masked_median(samples: Sequence[np.ndarray], is_valid: np.ndarray) -> np.ndarray:
    """Return the median of (..., H, W) uint8 samples, over those that are valid at each pixel.

    ``is_valid`` is (samples, H, W) bool. Invalid samples are replaced by 255 and 0 in turn, so that they
    cancel out in an ordinary median. A pixel needs at least one valid sample. Of an even count of them,
    either middle one may be returned.
    """
    filler = np.zeros(is_valid.shape[1:], np.uint8)
    filled = []
    for sample, valid_bits in zip(samples, is_valid * np.uint8(255), strict=True):
        filler ^= ~valid_bits
        filled.append((sample & valid_bits) | (filler & ~valid_bits))
    return median_frame(filled)


def low_motion_background(samples: Sequence[np.ndarray]) -> LowMotionBackground:
    """Take the background from low-motion samples, so that standing people stay out of it.

    There must be two or more samples, in order and all in the same light.
    """
    motion = np.array([_motion_between(*pair) for pair in pairwise(samples)])
    min_motion = motion.min(axis=0)
    baseline = np.maximum(min_motion, _local_mean(min_motion, _MIN_MOTION_WINDOW_SHARE))
    is_slight = motion <= _REST_MOTION_MULTIPLE * baseline + _REST_MOTION_MARGIN

    # A sample is at rest if the motion is slight since the one before, or until the one after.
    at_rest = np.concatenate([is_slight[:1], is_slight[1:] | is_slight[:-1], is_slight[-1:]])
    return LowMotionBackground(masked_median(samples, at_rest), at_rest)


def _motion_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (H, W) local mean of two samples' absolute differences, summed over the channels."""
    luma, blue, red = (cv2.absdiff(*planes) for planes in zip(first, second, strict=True))
    return _local_mean(cv2.add(luma, cv2.add(blue, red)), _MOTION_WINDOW_SHARE)


def _local_mean(plane: np.ndarray, share: float) -> np.ndarray:
    """Return the float32 mean around each pixel, over a square with this share of the picture's side.

    The picture's side is taken to be the root of its area.
    """
    side = int(share * np.sqrt(plane.size)) | 1
    return cv2.boxFilter(plane, cv2.CV_32F, (side, side))


def _low_motion_background_in_common_light(samples: Sequence[np.ndarray]) -> LowMotionBackground:
    """Bring the samples into the light of their median, and then take their low-motion background."""
    median = median_frame(samples[::3]).astype(np.float32)
    backgrounds = _model_without_noise(median).fit_backgrounds(samples)
    return low_motion_background(
        [
            _relight(sample, background, median)
            for sample, background in zip(samples, backgrounds, strict=True)
        ]
    )


def _model_without_noise(picture: np.ndarray) -> BackgroundModel:
    """Return a model that can fit a picture's gains and offsets before its noise is known."""
    return BackgroundModel(picture, np.zeros((6, *picture.shape[1:]), np.float32))


def _relight(sample: np.ndarray, background: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return a sample in the light of ``target``. ``background`` is that picture in the sample's light."""
    if sample.size <= 4:  # OpenCV would take so few values for one colour.
        return sample
    return cv2.add(sample.ravel(), (target - background).ravel(), dtype=cv2.CV_8U).reshape(sample.shape)


def _initial_noise(samples: Sequence[np.ndarray], picture: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
    """Guess the noise from each pixel's median difference while it is at rest, which is free of objects."""
    backgrounds = _model_without_noise(picture).fit_backgrounds(samples)
    magnitudes = []
    for sample, background in zip(samples, backgrounds, strict=True):
        steps = cv2.convertScaleAbs(
            background_differences(sample, background).reshape(6, -1), alpha=_STEPS_PER_LEVEL
        )
        magnitudes.append(steps.reshape(6, *picture.shape[1:]))
    median_magnitude = masked_median(magnitudes, at_rest) / np.float32(_STEPS_PER_LEVEL)
    return _blur_planes(np.square(median_magnitude * np.float32(_MAD_TO_DEVIATION)))


def _limit_noise(noise: np.ndarray) -> np.ndarray:
    """Cap the noise at what a background can have, since more than that is someone lingering.

    Leaves and water vary over wide areas, and little in their local means.
    """
    surroundings = np.array([neighbourhood_deviation(plane) for plane in noise])
    spot_limit = (_SPOT_DEVIATION_MULTIPLE * surroundings) ** 2 + _SPOT_EXTRA_NOISE
    return np.minimum(np.minimum(noise, spot_limit), _MAX_NOISE)


def _blur_planes(planes: np.ndarray) -> np.ndarray:
    return np.array([cv2.blur(plane, (3, 3)) for plane in planes])


def _find_outliers(differences: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return an (H, W) uint8 mask that is 1 where the evidence for an object is strong over 5x5 pixels."""
    fine, broad, _ = evidence_from_differences(differences, weights)
    # As a byte, evidence saturates at twice the threshold, so that one pixel cannot decide.
    capped = cv2.convertScaleAbs(cv2.max(fine, broad), alpha=128 / _OUTLIER_EVIDENCE)
    return (cv2.blur(capped, (5, 5)) > 128).view(np.uint8)


def _find_object_free(differences: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return an (H, W) uint8 mask that is 1 where no outlier is near."""
    return 1 - cv2.dilate(_find_outliers(differences, weights), _OUTLIER_MARGIN)


def _refit_without_objects(model: BackgroundModel, samples: Sequence[np.ndarray]) -> BackgroundModel:
    """Refit the picture, the eigen-pictures and then the noise, on the pixels that are free of objects."""
    residuals = np.empty((len(samples), *model.picture.shape), np.float32)
    counts = np.ones_like(model.picture[0])
    free_masks = []
    for sample, background, residual in zip(samples, model.fit_backgrounds(samples), residuals, strict=True):
        differences = background_differences(sample, background)
        is_free = _find_object_free(differences, model.weights).astype(np.float32)
        free_masks.append(is_free)
        np.multiply(differences[:3], is_free, out=residual)
        counts += is_free

    mean_residual = residuals.sum(axis=0) / counts
    for residual, is_free in zip(residuals, free_masks, strict=True):
        residual -= mean_residual * is_free
    model = BackgroundModel(model.picture + mean_residual, model.noise, fit_eigen_pictures(residuals))
    return BackgroundModel(model.picture, _measure_noise(model, samples), model.terms)


def _measure_noise(model: BackgroundModel, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Return the noise that the model leaves in the samples, on the pixels that are free of objects."""
    square_sums = np.zeros_like(model.noise)
    counts = np.zeros_like(model.picture[0])
    for sample, background in zip(samples, model.fit_backgrounds(samples), strict=True):
        differences = background_differences(sample, background)
        is_free = _find_object_free(differences, model.weights)
        for plane, plane_sums in zip(differences, square_sums, strict=True):
            cv2.accumulateSquare(plane, plane_sums, is_free)
        counts += is_free

    # The terms were fitted to these very samples, so other frames will leave more.
    square_sums *= len(samples) / max(len(samples) - 1 - 1.5 * len(model.terms), 1)
    # Where under a third of the samples were free, the earlier noise stands in for the missing ones.
    missing = np.maximum(len(samples) / 3 - counts, 0)
    return _limit_noise(_blur_planes((square_sums + missing * model.noise) / (counts + missing)))


def _find_stopped_objects(
    last_sample: np.ndarray,
    median: np.ndarray,
    remembered: np.ndarray,
    previous: BackgroundState,
    objects_before_cut: np.ndarray | None,
) -> np.ndarray | None:
    """Return an (H, W) bool mask of where the run's ``median`` has an object hiding the old background.

    ``remembered`` is that background, in this run's light. Returns None if so much has changed that it is of
    no more use.
    """
    weights = previous.model.weights
    outliers = _find_outliers(background_differences(median, remembered), weights)
    differs = cv2.morphologyEx(outliers, cv2.MORPH_CLOSE, _BLOB_DISC)
    if differs.mean() > (_RELEARN_SHARE if objects_before_cut is None else _RELEARN_SHARE / 2):
        return None
    if not differs.any():
        return np.zeros(differs.shape, bool)

    blobs = _Blobs(differs)
    new_outline, old_outline = blobs.outline_strengths(median, remembered)
    last_outliers = _find_outliers(background_differences(last_sample, remembered), weights)
    has_returned = blobs.means(last_outliers) < _MAX_RETURNED_OUTLIER_SHARE
    # If the old background is back by the run's end, a weaker outline is enough to believe in it.
    is_object = (new_outline > old_outline) | (
        has_returned & (_GHOST_OUTLINE_RATIO * new_outline > old_outline)
    )
    is_stopped = is_object & (blobs.means(previous.occluded_seconds) < _MAX_STATIONARY_SECONDS)
    if objects_before_cut is not None:
        is_stopped &= blobs.means(objects_before_cut) > _MIN_SHARE_BEFORE_CUT
    return blobs.mask_of(is_stopped)


def _remove_ghosts(model: BackgroundModel, samples: Sequence[np.ndarray]) -> BackgroundModel:
    """Return the model with each ghost replaced by what a sample shows once that person has left.

    Where people are more often than not, the median shows them. When they leave, that gives a blob of
    outliers which is at rest, and has its outline in the background and not in the sample.
    """
    picture = model.picture.copy()
    outliers = []
    fitted_backgrounds = model.fit_backgrounds(samples[1:], may_fade=False)
    for previous_sample, sample, fitted in zip(samples, samples[1:], fitted_backgrounds, strict=False):
        # Compare with the picture as it is repaired so far, in this sample's light.
        light = fitted - model.picture
        background = picture + light
        outliers.append(_find_outliers(background_differences(sample, background), model.weights))
        if len(outliers) < 2 or cv2.countNonZero(outliers[-1] & outliers[-2]) < _MIN_GHOST_PIXELS:
            continue

        blobs = _Blobs(cv2.morphologyEx(outliers[-1], cv2.MORPH_CLOSE, _BLOB_DISC))
        has_moved = cv2.absdiff(sample[0], previous_sample[0]) > _MOVED_LEVELS * model.contrast_scale
        at_rest = blobs.means(has_moved) < _MAX_MOVED_SHARE
        if at_rest[1:].any():
            new_outline, old_outline = blobs.outline_strengths(sample, background)
            is_ghost = at_rest & (old_outline > _GHOST_OUTLINE_RATIO * new_outline)
            np.copyto(picture, sample - light, where=blobs.mask_of(is_ghost))
    return BackgroundModel(picture, model.noise)


class _Blobs:
    """The connected components of an (H, W) uint8 mask of 0 and 1. Gaps of up to two pixels do not part them.

    Arrays with a value for each blob are indexed by label. Label 0 is the rest of the picture.
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask
        self.count, self.labels = cv2.connectedComponents(cv2.dilate(mask, np.ones((3, 3))))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (H, W) values over each blob. Of a mask, that is the share that it covers."""
        return self._sums(values, self.mask > 0) / (self._sums(self.mask, self.mask > 0) + 1e-9)

    def outline_strengths(self, new: np.ndarray, old: np.ndarray) -> list[np.ndarray]:
        """Return how strongly each blob's outline shows in the new picture, and how strongly in the old.

        Something that came has its outline in the new picture, and something that left in the old.
        """
        rim = self.mask > cv2.erode(self.mask, _BLOB_DISC, borderType=cv2.BORDER_REPLICATE)
        change_edges = _gradient_magnitude(new - old)
        return [
            self._sums(change_edges * np.minimum(_gradient_magnitude(picture), change_edges), rim)
            for picture in (new, old)
        ]

    def mask_of(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return an (H, W) bool mask of the chosen blobs, with a margin. Label 0 is never chosen."""
        is_chosen_blob = is_chosen & (np.arange(self.count) > 0)
        return cv2.dilate(is_chosen_blob.view(np.uint8).take(self.labels), _BLOB_DISC) > 0

    def _sums(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels[where], values[where], self.count)


def _gradient_magnitude(picture: np.ndarray) -> np.ndarray:
    """Return the (H, W) Sobel magnitude of a slightly blurred (3, H, W) picture, over all its channels."""
    smooth = _blur_planes(picture.astype(np.float32))
    return np.sqrt(sum(cv2.Sobel(plane, -1, 1, 0) ** 2 + cv2.Sobel(plane, -1, 0, 1) ** 2 for plane in smooth))
