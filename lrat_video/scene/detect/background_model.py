"""A robust low-rank model of the background over a run of downscaled (3, H, W) Y'CbCr frames.

``learning.py`` builds a model for each run. ``subtractor.py`` then fits it to each frame, which gives the
background as that frame would show it, and ``foreground.py`` finds what differs from that.

An *eigen-picture* is a principal component of the frames' residuals: a way in which the background varies as
a whole, as with sun and cloud.
"""

import functools
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from ...base.jit import fast_kernel
from ..background import contrast_range

# The deviation, in levels, that is allowed for even where nothing has varied, at full contrast: of Y, Cb
# and Cr, and then of their local means.
_MIN_DEVIATIONS = np.array([4, 2.0, 2.0, 3, 1.3, 1.3], np.float32)[:, None, None]
# A picture whose luma spans this many levels has full contrast. With less, thresholds shrink in proportion.
_FULL_CONTRAST = 110
# They shrink to no less than this share.
_MIN_CONTRAST_SCALE = 0.35
# A neighbourhood whose luma deviates by fewer levels than this, at full contrast, has low noise.
_LOW_NOISE_DEVIATION = 2.0
# The side of such a neighbourhood, in pixels.
_NEIGHBOURHOOD_SIDE = 41

# The model is fitted to a frame on this many random samples.
_FIT_POINTS = 1500
# Rounds of reweighting in that fit.
_FIT_ROUNDS = 4
# The ridge that keeps its equations solvable.
_FIT_RIDGE = 1e-2
# The fit expresses a gain as the change, in levels, of a sample this far above its channel's mean.
_GAIN_LEVELS = 32
# A background is computed in blocks of this many samples, each with all its eigen-pictures in turn.
_DRAW_BLOCK = 2048

# The most eigen-pictures in a model.
_MAX_RANK = 5
# The share of the picture that an eigen-picture must be spread over.
_MIN_SPREAD = 0.04
# Eigen-pictures are chosen on one sample in this many.
_EIGEN_STRIDE = 7


class BackgroundModel:
    """A frame's background is ``picture`` with a gain and an offset on each channel, plus a mix of ``terms``.

    Attributes:
        picture: (3, H, W) float32; the usual background.
        noise: (6, H, W) float32; the mean squares of the differences that the model leaves: of Y, Cb and Cr,
            and then of their local means, as ``foreground.background_differences`` gives them.
        terms: (count, 3 * H * W) float32; the eigen-pictures.
        contrast_scale: Below 1 for a picture of low contrast, in which smaller changes count.
        weights: (6, H, W); one over the variance that is allowed for, which is the noise plus a minimum.
    """

    def __init__(self, picture: np.ndarray, noise: np.ndarray, terms: np.ndarray | None = None) -> None:
        self.picture = picture
        self.noise = noise
        self.terms = np.empty((0, picture.size), np.float32) if terms is None else terms
        self.contrast_scale = float(
            np.clip(contrast_range(picture[0]) / _FULL_CONTRAST, _MIN_CONTRAST_SCALE, 1)
        )
        self.weights = 1 / (noise + (np.float32(self.contrast_scale) * _MIN_DEVIATIONS) ** 2)

    @functools.cached_property
    def is_low_noise(self) -> np.ndarray:
        """An (H, W) mask of the areas with so little noise that even a thin object can be trusted."""
        return neighbourhood_deviation(self.noise[0]) < _LOW_NOISE_DEVIATION * self.contrast_scale

    def fit_backgrounds(self, frames: Sequence[np.ndarray], may_fade: bool = True) -> Iterator[np.ndarray]:
        """Yield the (3, H, W) float32 background that best fits each frame, once outliers are set aside.

        Without ``may_fade``, the gains of Cb and Cr stay 1. That is for finding *ghosts*, objects that were
        learnt as background and have since left. If a red van was learnt as part of a grey yard, low chroma
        gains would fade it to grey, and so hide that it has gone.
        """
        means = self.picture.mean(axis=(1, 2))
        coefficients = self._fit_coefficients(frames, means, may_fade)
        shifts, gain_changes, term_weights = np.split(coefficients, [3, 6], axis=1)
        gains = 1 + gain_changes / _GAIN_LEVELS
        offsets = shifts - means * (gains - 1)
        for parameters in np.hstack([gains, offsets, term_weights]).astype(np.float32):
            background = np.empty(self.picture.shape, np.float32)
            _draw_background(self.picture.reshape(3, -1), self.terms, parameters, background.reshape(3, -1))
            yield background

    def _fit_coefficients(
        self, frames: Sequence[np.ndarray], means: np.ndarray, may_fade: bool
    ) -> np.ndarray:
        """Fit each frame's difference from ``picture`` by iteratively reweighted least squares.

        Returns a row for each frame: three offsets, three changes of gain about the channels' ``means``, and
        then a coefficient for each term.
        """
        points = np.random.default_rng(0).integers(
            self.picture.size, size=min(self.picture.size, _FIT_POINTS)
        )
        levels = self.picture.ravel()[points]
        noise_weights = self.weights.ravel()[points]

        # The basis has a row for each coefficient, and a column for each point.
        in_channel = (points // self.picture[0].size == np.arange(3)[:, None]).astype(np.float32)
        gain_basis = in_channel * (levels - means[:, None]) / _GAIN_LEVELS
        basis = np.vstack([in_channel, gain_basis, self.terms[:, points]])
        if not may_fade:
            basis[4:6] *= 0  # The gains of Cb and Cr.
        basis_products = (basis[:, None] * basis).reshape(-1, len(points))
        ridge = _FIT_RIDGE * np.eye(len(basis), dtype=np.float32)

        change = np.array([frame.take(points) for frame in frames]) - levels
        misfit = change
        for _ in range(_FIT_ROUNDS):
            # Geman-McClure weights. Their scale follows the frame's mean squared misfit, to which each point
            # adds at most 25, or five deviations.
            squares = misfit**2 * noise_weights
            scale = 2 + 4 * np.minimum(squares, 25).mean(axis=1, keepdims=True)
            weights = noise_weights / (1 + squares / scale) ** 2

            normal_matrices = (weights @ basis_products.T).reshape(len(frames), len(basis), -1) + ridge
            coefficients = np.linalg.solve(normal_matrices, ((weights * change) @ basis.T)[..., None])[..., 0]
            misfit = change - coefficients @ basis
        return coefficients


@fast_kernel
def _draw_background(picture: np.ndarray, terms: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    """Write one frame's background to ``out``, which like ``picture`` is (3, H * W) float32.

    ``parameters`` has three gains, three offsets, and then a coefficient for each term.
    """
    size = picture.shape[1]
    for channel in range(3):
        for first in range(0, size, _DRAW_BLOCK):
            target = out[channel, first : first + _DRAW_BLOCK]
            source = picture[channel, first:]
            for i in range(len(target)):
                target[i] = source[i] * parameters[channel] + parameters[3 + channel]
            for k in range(len(terms)):
                term = terms[k, channel * size + first :]
                for i in range(len(target)):
                    target[i] += parameters[6 + k] * term[i]


def fit_eigen_pictures(residuals: np.ndarray) -> np.ndarray:
    """Return the leading principal components of (frames, 3, H, W) residuals, as (count, 3 * H * W).

    The caller has zeroed the objects in the residuals. A component that is confined to a spot is an object
    too, and is left out. Each has a mean square of about 1, and there is at most one for every four frames.
    """
    flat = residuals.reshape(len(residuals), -1)
    sample = np.ascontiguousarray(flat[:, ::_EIGEN_STRIDE])

    # Each eigenvector of the small Gram matrix says how to mix the frames into one component.
    eigenvalues, eigenvectors = np.linalg.eigh((sample @ sample.T).astype(np.float64))
    # A component must have three times the median eigenvalue, plus half a squared level for each sample.
    noise_floor = 3 * np.median(eigenvalues) + 0.5 * sample.shape[1]
    strongest_first = eigenvectors.T[eigenvalues > noise_floor][::-1]
    mixes = strongest_first[: min(_MAX_RANK, len(flat) // 4)].astype(np.float32)
    squares = (mixes @ sample) ** 2
    mixes /= np.sqrt(squares.mean(axis=1, keepdims=True))

    # The share of the picture that a component c is spread over is mean(c^2)^2 / mean(c^4).
    is_widespread = squares.mean(axis=1) ** 2 > _MIN_SPREAD * (squares**2).mean(axis=1)
    return mixes[is_widespread] @ flat


def neighbourhood_deviation(noise: np.ndarray) -> np.ndarray:
    """Return the mean deviation over a wide area around each pixel, from an (H, W) plane of mean squares."""
    return cv2.blur(np.sqrt(np.abs(noise)), (_NEIGHBOURHOOD_SIDE, _NEIGHBOURHOOD_SIDE))
