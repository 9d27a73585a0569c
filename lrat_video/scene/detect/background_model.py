"""A robust low-rank model of the scene over a run of small (3, H, W) Y'CbCr frames."""

import functools
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from ...base.jit import fast_kernel
from ..background import contrast_range

_POINTS, _STRETCH = 1500, 2048
_LEAST_NOISE = np.array([4, 2.0, 2.0, 3, 1.3, 1.3], np.float32)[:, None, None]
"""Of Y, Cb and Cr, and then of their broad means: what is allowed for even where nothing has varied."""
_FULL_CONTRAST, _DIMMEST = 110, 0.35
_QUIET = 2.0
_RANK, _SPREAD = 5, 0.04
"""The most eigen-pictures, and the least share of the picture that one must be spread over."""


class BackgroundModel:
    """The scene in a frame is ``picture`` with a gain and an offset on each channel, plus some of each term.

    Attributes:
        terms: (count, 3 x H x W); the ways in which the scene varies as a whole, as with sun and cloud.
        noise: (6, H, W); the mean squares of the ``differences`` that are left.
        dimness: Below 1 for a picture of low contrast, in which smaller changes count.
    """

    def __init__(self, picture: np.ndarray, noise: np.ndarray, terms: np.ndarray | None = None) -> None:
        self.picture, self.noise = picture, noise
        self.terms = np.empty((0, picture.size), np.float32) if terms is None else terms
        self.contrast_scale = float(np.clip(contrast_range(picture[0]) / _FULL_CONTRAST, _DIMMEST, 1))
        self.weights = 1 / (noise + (np.float32(self.contrast_scale) * _LEAST_NOISE) ** 2)

    @functools.cached_property
    def is_low_noise(self) -> np.ndarray:
        """Where so little varies all around that even something thin is worth believing."""
        return neighbourhood_deviation(self.noise[0]) < _QUIET * self.contrast_scale

    def fit_backgrounds(self, frames: Sequence[np.ndarray], may_fade: bool = True) -> Iterator[np.ndarray]:
        """For each frame, the scene that fits it best once outliers are set aside.

        Colours that may fade could explain away a red van which was learnt as part of a grey yard.
        """
        means = self.picture.mean(axis=(1, 2))
        amounts = self._amounts(frames, means, may_fade)
        gains = 1 + amounts[:, 3:6] / 32
        offsets = amounts[:, :3] - means * (gains - 1)
        for own in np.hstack([gains, offsets, amounts[:, 6:]]).astype(np.float32):
            scene = np.empty(self.picture.shape, np.float32)
            _draw(self.picture.reshape(3, -1), self.terms, own, scene.reshape(3, -1))
            yield scene

    def _amounts(self, frames: Sequence[np.ndarray], means: np.ndarray, may_fade: bool) -> np.ndarray:
        """Reweighted least squares on a sample of the pixels: three offsets, three gains, then the terms."""
        points = np.random.default_rng(0).integers(self.picture.size, size=min(self.picture.size, _POINTS))
        given, usual = self.picture.ravel()[points], self.weights.ravel()[points]
        channels = (points // self.picture[0].size == np.arange(3)[:, None]).astype(np.float32)
        basis = np.vstack([channels, channels * (given - means[:, None]) / 32, self.terms[:, points]])
        basis[4:6] *= may_fade
        pairs = (basis[:, None] * basis).reshape(-1, len(points))
        ridge = 1e-2 * np.eye(len(basis), dtype=np.float32)
        misfit = change = np.array([frame.take(points) for frame in frames]) - given
        for _ in range(4):
            squares = misfit**2 * usual
            weights = (
                usual / (1 + squares / (2 + 4 * np.minimum(squares, 25).mean(axis=1, keepdims=True))) ** 2
            )
            systems = (weights @ pairs.T).reshape(len(frames), len(basis), -1) + ridge
            amounts = np.linalg.solve(systems, ((weights * change) @ basis.T)[..., None])[..., 0]
            misfit = change - amounts @ basis
        return amounts


@fast_kernel
def _draw(picture: np.ndarray, terms: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """``amounts`` has three gains, three offsets, and one for each term."""
    size = picture.shape[1]
    for channel in range(3):
        for first in range(0, size, _STRETCH):
            target, given = out[channel, first : first + _STRETCH], picture[channel, first:]
            for i in range(len(target)):
                target[i] = given[i] * amounts[channel] + amounts[3 + channel]
            for k in range(len(terms)):
                term = terms[k, channel * size + first :]
                for i in range(len(target)):
                    target[i] += amounts[6 + k] * term[i]


def fit_eigen_pictures(residuals: np.ndarray) -> np.ndarray:
    """The leading terms of residuals whose objects are zeroed. One confined to a spot is an object too."""
    flat = residuals.reshape(len(residuals), -1)
    sample = np.ascontiguousarray(flat[:, ::7])
    values, vectors = np.linalg.eigh((sample @ sample.T).astype(np.float64))
    least = 3 * np.median(values) + 0.5 * sample.shape[1]
    mixes = vectors.T[values > least][::-1][: min(_RANK, len(flat) // 4)].astype(np.float32)
    squares = (mixes @ sample) ** 2
    mixes /= np.sqrt(squares.mean(axis=1, keepdims=True))
    return mixes[squares.mean(axis=1) ** 2 > _SPREAD * (squares**2).mean(axis=1)] @ flat


def neighbourhood_deviation(noise: np.ndarray) -> np.ndarray:
    """The mean deviation over a wide area, from a plane of mean squares."""
    return cv2.blur(np.sqrt(np.abs(noise)), (41, 41))
