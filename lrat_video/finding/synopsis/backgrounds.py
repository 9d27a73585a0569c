"""Estimate a camera's scene without its objects, as it was while each object passed.

``tubes.py`` feeds in each batch of decoded frames, and cuts the objects out against the estimate. Whenever a
batch brings a new object, ``tubes.py`` also has the estimate saved to the spool, the synopsis's temporary
file, for ``rendering.py`` to draw the objects on. Each saved estimate has a ``SceneLighting``, by which
``scheduling.py`` keeps day and night apart.

The picture is divided into small *squares*. A square is *clear* in a frame if no object is near it, and
*unseen* as long as it has been clear in no sampled frame. Masks of squares are bool arrays (rows, columns).
"""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import ClipFormat, Region
from ...codec.format.colour import to_pixels
from ...media.write.drawing import as_rgb
from ...scene.background import evenly_spaced_indices
from ...scene.detect.learning import masked_median
from .batches import DecodedBatch, TrackOutline, window_around
from .spool import Cutout, CutoutSpool

# The median is taken over this many evenly spaced frames of a batch, plus its first and last frames without
# objects, if it has any.
_SAMPLE_FRAMES = 7
# A square's side, in pixels.
_SQUARE_SIDE = 8
# A mask of squares is eroded by this before it is blurred, so that its soft edge lies inside it.
_SEAM_KERNEL = np.ones((3, 3), np.uint8)
# Two scenes are in different light if one is this many times as bright as the other.
_MAX_BRIGHTNESS_RATIO = 1.5
# Levels that are added to both before that test, so that small differences in the dark do not count.
_BRIGHTNESS_OFFSET = 10
# They are also in different light if one is grey and the other coloured. A saturation under this is grey.
_MAX_GREY_SATURATION = 2
# A saturation over this is coloured.
_MIN_COLOUR_SATURATION = 6


class SceneLighting(NamedTuple):
    """How a scene is lit, in 8-bit levels.

    Attributes:
        brightness: The mean of all channels.
        saturation: The mean difference between a pixel's highest and lowest channel.
    """

    brightness: float
    saturation: float

    def is_like(self, other: "SceneLighting") -> bool:
        """Whether two scenes are lit so alike that objects from one may be shown in the other."""
        dim, bright = sorted((self.brightness, other.brightness))
        pale, vivid = sorted((self.saturation, other.saturation))
        is_as_bright = bright + _BRIGHTNESS_OFFSET < _MAX_BRIGHTNESS_RATIO * (dim + _BRIGHTNESS_OFFSET)
        return is_as_bright and not (pale < _MAX_GREY_SATURATION and vivid > _MIN_COLOUR_SATURATION)


@dataclass(eq=False)
class SpooledBackground:
    """A picture of the empty scene in the spool. Its offset changes if unseen squares are filled later."""

    spool_offset: int
    lighting: SceneLighting


class BackgroundEstimator:
    """A running estimate of one camera's empty scene.

    Attributes:
        picture: The estimate, as uint8 (H, W, 3) RGB.
        unseen: The squares that objects have hidden all along. There the estimate may still show an object.
    """

    def __init__(self, clip: ClipFormat, spool: CutoutSpool) -> None:
        self._frame = Region(0, 0, clip.width, clip.height)
        self._spool = spool
        self.picture = np.zeros((clip.height, clip.width, 3), np.uint8)
        self.unseen = np.ones((-(-clip.height // _SQUARE_SIDE), -(-clip.width // _SQUARE_SIDE)), bool)
        # Each square as it looked when it was first clear.
        self._first_seen = self.picture.copy()
        # The backgrounds that were saved while squares were unseen, each with those squares.
        self._incomplete: list[tuple[SpooledBackground, np.ndarray]] = []

    def update(self, batch: DecodedBatch, outlines: dict[int, list[TrackOutline]], clip: ClipFormat) -> None:
        """Set each square to its median over sampled frames of a batch in which it is clear.

        A square that is clear in none of them keeps its earlier picture, adjusted to the new light. If it is
        still unseen, it has no such picture, and gets the median of all samples, objects included.
        ``outlines`` has the objects in each frame, by the frame's number.
        """
        empty = [t for t, frame in enumerate(batch.span) if not outlines[frame]]
        sampled = [*empty[:1], *evenly_spaced_indices(len(batch.span), _SAMPLE_FRAMES).tolist(), *empty[-1:]]
        clear = np.array([self._clear_squares(outlines[batch.span[t]]) for t in sampled])
        ever_clear = clear.any(axis=0)
        usable = clear | ~ever_clear
        replaced = ever_clear | self.unseen

        lumas, *chromas = zip(*(batch.frames[t] for t in sampled), strict=True)
        lumas = tuple(
            _match_lighting(luma, lumas[0], squares & clear[0])
            for luma, squares in zip(lumas, clear, strict=True)
        )
        planes = [
            masked_median(samples, np.array([_squares_to_pixels(squares, samples[0]) for squares in usable]))
            for samples in (lumas, *chromas)
        ]
        median = as_rgb(to_pixels(planes, clip.colour))

        relit = _match_lighting(self.picture, median, replaced & ~self.unseen)
        self.picture = _blend_by_squares(replaced, median, relit)
        self._first_seen = _blend_by_squares(~self.unseen, self._first_seen, median)
        self.unseen = self.unseen & ~ever_clear  # A new array, as ``_incomplete`` may hold the old one.

    def is_unseen(self, window: Region, size: tuple[int, int]) -> np.ndarray:
        """Return a bool mask of the unseen pixels in a window that is scaled to this width and height."""
        width, height = size
        rows = (window.y + np.arange(height) * window.height // height) // _SQUARE_SIDE
        columns = (window.x + np.arange(width) * window.width // width) // _SQUARE_SIDE
        return self.unseen[np.ix_(rows, columns)]

    def save_to_spool(self) -> SpooledBackground:
        """Write the current estimate to the spool, and return its place and lighting."""
        samples = self.picture[::_SQUARE_SIDE, ::_SQUARE_SIDE]
        lighting = SceneLighting(brightness=samples.mean(), saturation=np.ptp(samples, axis=2).mean())
        background = SpooledBackground(self._spool_picture(self.picture), lighting)
        if self.unseen.any():
            self._incomplete.append((background, self.unseen))
        return background

    def fill_unseen_squares(self) -> None:
        """Fill in the saved backgrounds with what their unseen squares showed later. Call this at the end.

        This removes from them any object that was there from the start, and left only later.
        """
        for background, unseen in self._incomplete:
            saved = self._spool.get(background.spool_offset).pixels
            background.spool_offset = self._spool_picture(_blend_by_squares(~unseen, saved, self._first_seen))

    def _clear_squares(self, outlines: list[TrackOutline]) -> np.ndarray:
        """Return the mask of the squares that are away from all of these objects."""
        squares = np.ones_like(self.unseen)
        for outline in outlines:
            x, y, width, height = window_around(outline.box, self._frame)
            rows = slice(y // _SQUARE_SIDE, -(-(y + height) // _SQUARE_SIDE))
            columns = slice(x // _SQUARE_SIDE, -(-(x + width) // _SQUARE_SIDE))
            squares[rows, columns] = False
        return squares

    def _spool_picture(self, picture: np.ndarray) -> int:
        """Write a picture to the spool as an opaque cutout, and return its offset."""
        return self._spool.put(Cutout(picture, np.full((1, 1), 255, np.uint8)).to_bytes())


def _squares_to_pixels(squares: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Return a mask of squares as a bool mask of the plane's size."""
    height, width = plane.shape[:2]
    return cv2.resize(squares.view(np.uint8), (width, height), interpolation=cv2.INTER_NEAREST).view(bool)


def _match_lighting(picture: np.ndarray, reference: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the picture with each channel scaled, so that its mean in these squares is the reference's."""
    if not squares.any():
        return picture
    # One pixel of each square is sampled. Adding 1 avoids a division by zero.
    mean = picture[::_SQUARE_SIDE, ::_SQUARE_SIDE][squares].mean(axis=0) + 1
    reference_mean = reference[::_SQUARE_SIDE, ::_SQUARE_SIDE][squares].mean(axis=0) + 1
    return cv2.transform(picture, np.diagflat(reference_mean / mean))


def _blend_by_squares(squares: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return one picture inside these squares and another outside. The soft seam lies inside the squares."""
    if not squares.any():
        return outside
    if squares.all():
        return inside
    height, width = inside.shape[:2]
    weight = cv2.resize(
        cv2.blur(cv2.erode(squares.astype(np.float32), _SEAM_KERNEL), (3, 3)), (width, height)
    )
    return cv2.blendLinear(inside, outside, weight, 1 - weight)
