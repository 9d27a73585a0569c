"""The picture of each place while it is at rest. Whoever lingers there fidgets, and the scene does not.

Carry the scene from one run of frames to the next, and keep whoever stands still out of it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ..background import temporal_order_statistic
from .background_model import BackgroundModel, fit_eigen_pictures, neighbourhood_deviation
from .foreground import background_differences, evidence_from_differences

_AROUND = 0.12
"""Change is averaged over this share of the picture's side, so that plain clothes move with their edges."""
_TIMES, _MORE = 1.25, 0.7
"""A place is at rest while it changes no more than so many times its least, and so many levels more."""
_WIDE = 0.6
"""That least is no less than its mean over this share, as a hull is calmer than the water around it."""


class LowMotionBackground(NamedTuple):
    """``at_rest`` is (samples, H, W) bool."""

    picture: np.ndarray
    at_rest: np.ndarray


def median_frame(frames: Sequence[np.ndarray]) -> np.ndarray:
    """The lower one of an even count."""
    rows = np.reshape(frames, (len(frames), -1, frames[0].shape[-1]))
    return temporal_order_statistic(rows, (len(frames) - 1) // 2).reshape(frames[0].shape)


def low_motion_background(samples: Sequence[np.ndarray]) -> LowMotionBackground:
    """From two or more small (3, H, W) frames in order, all in the same light."""
    changes = np.array([_change(*pair) for pair in pairwise(samples)])
    least = changes.min(axis=0)
    is_slight = changes <= _TIMES * np.maximum(least, _mean_over(least, _WIDE)) + _MORE
    at_rest = np.concatenate([is_slight[:1], is_slight[1:] | is_slight[:-1], is_slight[-1:]])
    return LowMotionBackground(masked_median(samples, at_rest), at_rest)


def _change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    luma, blue, red = (cv2.absdiff(*planes) for planes in zip(a, b, strict=True))
    return _mean_over(cv2.add(luma, cv2.add(blue, red)), _AROUND)


def _mean_over(plane: np.ndarray, share: float) -> np.ndarray:
    side = int(share * np.sqrt(plane.size)) | 1
    return cv2.boxFilter(plane, cv2.CV_32F, (side, side))


def masked_median(samples: Sequence[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Samples that do not count are made the highest and the lowest by turns, which leaves the median."""
    filler, filled = np.zeros(counts.shape[1:], np.uint8), []
    for sample, kept in zip(samples, counts * np.uint8(255), strict=True):
        filler ^= ~kept
        filled.append(sample & kept | filler & ~kept)
    return median_frame(filled)


MAX_STATIONARY_SECONDS = 150.0
"""Seconds for which something that has stopped is still an object. Then it is part of the scene."""
_SURE, _UPHEAVAL = 25, 0.55
"""The evidence from which a pixel is left out of the model; the changed share at which all is learnt anew."""
_SPOT_NOISE = np.array([6, 3, 3, 1.5, 1, 1], np.float32)[:, None, None] ** 2
_SPOT_SHARE = 3.0
"""A spot may vary this many times as much as its surroundings, and by the above on top."""
_MOST_NOISE = np.array([60, 20, 20, 18, 5, 5], np.float32)[:, None, None] ** 2
_STEPS, _TO_DEVIATION = 4, 1.48
"""Steps to a level in which differences are ranked; a normal deviation over its median size."""
_GHOST = 1.5
"""How much stronger its outline must be for a part of the scene to be taken for someone who has left."""
_SQUARE = np.ones((7, 7), np.uint8)
_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))


class BackgroundState(NamedTuple):
    """``hidden`` is, for each pixel, the seconds for which something has stood before it."""

    model: BackgroundModel
    occluded_seconds: np.ndarray


def learn_background(
    samples: Sequence[np.ndarray], seconds: float, before: BackgroundState | None, present: np.ndarray | None
) -> BackgroundState:
    """The model for a run of this length, from samples of it in order.

    After a cut, ``present`` is where objects were just before it. Only those can still be standing.
    """
    calm, model = _calm(samples), None
    picture, hidden = calm.picture.astype(np.float32), np.zeros(samples[0].shape[1:], np.float32)
    if before:
        remembered = next(
            BackgroundModel(before.model.picture, before.model.noise).fit_backgrounds([calm.picture])
        )
        if (standing := _standing(samples[-1], calm.picture, remembered, before, present)) is not None:
            hidden = np.where(standing, before.occluded_seconds + np.float32(seconds), hidden)
            model = BackgroundModel(np.where(standing, remembered, picture), before.model.noise)
    model = model or BackgroundModel(picture, _bounded(_calm_noise(samples, picture, calm.at_rest)))
    return BackgroundState(_refitted(_without_ghosts(model, samples), samples), hidden)


def _calm(samples: Sequence[np.ndarray]) -> LowMotionBackground:
    usual = median_frame(samples[::3]).astype(np.float32)
    scenes = BackgroundModel(usual, np.zeros((6, *usual.shape[1:]), np.float32)).fit_backgrounds(samples)
    return low_motion_background(
        [_relit(sample, scene, usual) for sample, scene in zip(samples, scenes, strict=True)]
    )


def _relit(sample: np.ndarray, scene: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """In the usual light, and not in its own scene's."""
    if sample.size <= 4:  # OpenCV would take so few values for one colour.
        return sample
    return cv2.add(sample.ravel(), (usual - scene).ravel(), dtype=cv2.CV_8U).reshape(sample.shape)


def _bounded(noise: np.ndarray) -> np.ndarray:
    """Leaves and water vary over wide areas, and little in the broad. More than that is someone lingering."""
    around = np.array([neighbourhood_deviation(plane) for plane in noise])
    return np.minimum(np.minimum(noise, (_SPOT_SHARE * around) ** 2 + _SPOT_NOISE), _MOST_NOISE)


def _calm_noise(samples: Sequence[np.ndarray], picture: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
    """A first guess, from each pixel's median difference while it is at rest, which is free of objects."""
    scenes = BackgroundModel(picture, np.zeros((6, *picture.shape[1:]), np.float32)).fit_backgrounds(samples)
    sizes = [
        cv2.convertScaleAbs(background_differences(*pair).reshape(6, -1), alpha=_STEPS)
        for pair in zip(samples, scenes, strict=True)
    ]
    usual = masked_median([one.reshape(6, *picture.shape[1:]) for one in sizes], at_rest) / np.float32(_STEPS)
    return _blurred(np.square(usual * np.float32(_TO_DEVIATION)))


def _blurred(planes: np.ndarray) -> np.ndarray:
    return np.array([cv2.blur(plane, (3, 3)) for plane in planes])


def _outliers(found: np.ndarray, weights: np.ndarray) -> np.ndarray:
    fine, broad, _ = evidence_from_differences(found, weights)
    capped = cv2.convertScaleAbs(cv2.max(fine, broad), alpha=128 / _SURE)
    return (cv2.blur(capped, (5, 5)) > 128).view(np.uint8)


def _refitted(model: BackgroundModel, samples: Sequence[np.ndarray]) -> BackgroundModel:
    """The picture, the terms and then the noise, from the pixels that are found free of objects."""
    residuals, counts = (
        np.empty((len(samples), *model.picture.shape), np.float32),
        np.ones_like(model.picture[0]),
    )
    frees = []
    for sample, scene, residual in zip(samples, model.fit_backgrounds(samples), residuals, strict=True):
        found = background_differences(sample, scene)
        frees.append((1 - cv2.dilate(_outliers(found, model.weights), _SQUARE)).astype(np.float32))
        np.multiply(found[:3], frees[-1], out=residual)
        counts += frees[-1]
    mean = residuals.sum(axis=0) / counts
    for residual, free in zip(residuals, frees, strict=True):
        residual -= mean * free
    model = BackgroundModel(model.picture + mean, model.noise, fit_eigen_pictures(residuals))
    total, counts = np.zeros_like(model.noise), np.zeros_like(counts)
    for sample, scene in zip(samples, model.fit_backgrounds(samples), strict=True):
        found = background_differences(sample, scene)
        usable = 1 - cv2.dilate(_outliers(found, model.weights), _SQUARE)
        for plane, sums in zip(found, total, strict=True):
            cv2.accumulateSquare(plane, sums, usable)
        counts += usable
    # The terms were fitted to these very samples, so other frames will leave more.
    total *= len(samples) / max(len(samples) - 1 - 1.5 * len(model.terms), 1)
    missing = np.maximum(len(samples) / 3 - counts, 0)
    return BackgroundModel(
        model.picture, _bounded(_blurred((total + missing * model.noise) / (counts + missing))), model.terms
    )


def _standing(
    last: np.ndarray,
    median: np.ndarray,
    remembered: np.ndarray,
    before: BackgroundState,
    present: np.ndarray | None,
) -> np.ndarray | None:
    """Where the run's usual picture is an object before the remembered scene; None if all has changed."""
    weights = before.model.weights
    differs = cv2.morphologyEx(
        _outliers(background_differences(median, remembered), weights), cv2.MORPH_CLOSE, _DISC
    )
    if differs.mean() > (_UPHEAVAL if present is None else _UPHEAVAL / 2):
        return None
    if not differs.any():
        return np.zeros(differs.shape, bool)
    blobs = _Blobs(differs)
    new, old = blobs.outlines(median, remembered)
    returns = blobs.shares(_outliers(background_differences(last, remembered), weights)) < 0.3
    stays = ((new > old) | (returns & (_GHOST * new > old))) & (
        blobs.shares(before.occluded_seconds) < MAX_STATIONARY_SECONDS
    )
    return blobs.chosen(stays if present is None else stays & (blobs.shares(present) > 0.3))


def _without_ghosts(model: BackgroundModel, samples: Sequence[np.ndarray]) -> BackgroundModel:
    """Where people are more often than not, the median shows them. Take the scene from when they left."""
    picture, outliers = model.picture.copy(), []
    scenes = model.fit_backgrounds(samples[1:], may_fade=False)
    for before, sample, scene in zip(samples, samples[1:], scenes, strict=False):
        light = scene - model.picture
        outliers.append(_outliers(background_differences(sample, scene := picture + light), model.weights))
        if len(outliers) < 2 or cv2.countNonZero(outliers[-1] & outliers[-2]) < 30:
            continue
        blobs = _Blobs(cv2.morphologyEx(outliers[-1], cv2.MORPH_CLOSE, _DISC))
        at_rest = blobs.shares(cv2.absdiff(sample[0], before[0]) > 12 * model.contrast_scale) < 0.1
        if at_rest[1:].any():
            new, old = blobs.outlines(sample, scene)
            np.copyto(picture, sample - light, where=blobs.chosen(at_rest & (old > _GHOST * new)))
    return BackgroundModel(picture, model.noise)


class _Blobs:
    """The connected parts of a mask. Results have one value for each, after one for the rest."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask, (self.count, self.labels) = (
            mask,
            cv2.connectedComponents(cv2.dilate(mask, np.ones((3, 3)))),
        )

    def _totals(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels[where], values[where], self.count)

    def shares(self, values: np.ndarray) -> np.ndarray:
        return self._totals(values, self.mask > 0) / (self._totals(self.mask, self.mask > 0) + 1e-9)

    def outlines(self, new: np.ndarray, old: np.ndarray) -> list[np.ndarray]:
        """Something that came has its outline in the new picture, and something that left in the old."""
        rim, change = (
            self.mask > cv2.erode(self.mask, _DISC, borderType=cv2.BORDER_REPLICATE),
            _edges(new - old),
        )
        return [self._totals(change * np.minimum(_edges(picture), change), rim) for picture in (new, old)]

    def chosen(self, which: np.ndarray) -> np.ndarray:
        return cv2.dilate((which & (np.arange(self.count) > 0)).view(np.uint8).take(self.labels), _DISC) > 0


def _edges(picture: np.ndarray) -> np.ndarray:
    smooth = _blurred(picture.astype(np.float32))
    return np.sqrt(sum(cv2.Sobel(plane, -1, 1, 0) ** 2 + cv2.Sobel(plane, -1, 0, 1) ** 2 for plane in smooth))
