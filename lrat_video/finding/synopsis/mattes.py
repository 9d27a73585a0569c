"""Cut one object out of one frame.

Where it looks like the scene, the matte may have a hole, through which the same scene shows.
"""

import cv2
import numpy as np

from ...base.clip import Region
from .backdrops import BackgroundEstimator
from .outlines import TrackOutline, rasterise_outlines

_SAMPLES = 10_000
"""A matte is made on about so many, which bounds the work and widens the blend of a large object."""
_SHARE, _LEAST, _MOST = 0.2, 3, 12
"""A pixel differs from the scene by this share of the object's contrast, within these levels."""
_BRIDGE, _RIM = (cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side)) for side in (7, 3))


def compute_matte(
    pixels: np.ndarray,
    window: Region,
    scene: BackgroundEstimator,
    own: list[TrackOutline],
    others: list[TrackOutline],
) -> np.ndarray:
    """``pixels`` is the window, which has a margin around the object."""
    scale = max(round((window.width * window.height / _SAMPLES) ** 0.5), 1)
    size = max(window.width // scale, 1), max(window.height // scale, 1)
    seen, known = (
        cv2.resize(one[: size[1] * scale, : size[0] * scale], size, interpolation=cv2.INTER_AREA)
        for one in (pixels, scene.picture[window.window])
    )
    shape, theirs = rasterise_outlines(own, window, size), rasterise_outlines(others, window, size)
    mask = _differing(seen, known, shape, theirs)
    if scene.unseen.any():
        mask |= cv2.dilate(shape, _BRIDGE) * scene.is_unseen(window, size)
    labels = np.asarray(cv2.connectedComponents(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _BRIDGE))[1], np.intp)
    count = labels.max() + 1
    is_its = np.bincount(labels[shape > 0], minlength=count) > 0 if own else np.ones(count, bool)
    is_its[0] = False
    return _faded((is_its * np.uint8(255)).take(labels), window, scene)


def matte_opacities(matte: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """How opaque each pixel is: of the object alone, and with a rim that blends into the scene."""
    close, wide = cv2.erode(matte, _RIM), cv2.blur(cv2.dilate(matte, _RIM), (3, 3))
    return cv2.resize(close / np.float32(255), size), cv2.resize(wide / np.float32(255), size)


def _differing(seen: np.ndarray, known: np.ndarray, shape: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    change = seen.astype(np.float32) - known
    around = change[(cv2.dilate(shape, _BRIDGE) | theirs) == 0]
    if len(around) > shape.size / 4:  # The exposure may have changed.
        change -= np.median(around[::7], axis=0)
    red, green, blue = cv2.split(np.abs(change))
    contrast = cv2.blur(cv2.max(cv2.max(red, green), blue), (3, 3))
    least = min(max(_SHARE * cv2.mean(contrast, shape)[0], _LEAST), _MOST) if shape.any() else _MOST
    return ((contrast > least) & (cv2.dilate(shape, _RIM) >= theirs)) * np.uint8(255)


def _faded(matte: np.ndarray, window: Region, scene: BackgroundEstimator) -> np.ndarray:
    """Toward those edges of the window that are not the picture's, so that a long shadow has no cut."""
    ramps = []
    for count, first, length, whole in zip(
        matte.shape, window[1::-1], window[:1:-1], scene.picture.shape, strict=False
    ):
        rising = np.minimum((np.arange(count, dtype=np.float32) + 0.5) / max(0.06 * min(matte.shape), 1), 1)
        ramps.append(
            np.minimum(np.maximum(rising, first == 0), np.maximum(rising[::-1], first + length == whole))
        )
    return (matte * np.outer(*ramps)).astype(np.uint8)
