"""The scene without its objects, as it was while each passed."""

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

_SAMPLES, _CELL, _SEAM = 7, 8, np.ones((3, 3), np.uint8)
_BRIGHTER, _GREY, _COLOURED = 1.5, 2, 6
"""Light is unlike if it is so many times as bright, or if channels differ by so little and so much."""


class SceneLighting(NamedTuple):
    brightness: float
    saturation: float

    def is_like(self, other: "SceneLighting") -> bool:
        (dim, bright), (pale, vivid) = map(sorted, zip(self, other, strict=True))
        return bright + 10 < _BRIGHTER * (dim + 10) and not (pale < _GREY and vivid > _COLOURED)


@dataclass(eq=False)
class SpooledBackground:
    """``place`` is in the spool."""

    spool_offset: int
    lighting: SceneLighting


class BackgroundEstimator:
    """Of one camera, batch by batch. ``unseen`` marks the cells that objects have hidden all along."""

    def __init__(self, clip: ClipFormat, spool: CutoutSpool) -> None:
        self._frame, self._spool = Region(0, 0, clip.width, clip.height), spool
        self.picture = np.zeros((clip.height, clip.width, 3), np.uint8)
        self.unseen = np.ones((-(-clip.height // _CELL), -(-clip.width // _CELL)), bool)
        self._first_seen, self._with_holes = self.picture.copy(), list[tuple[SpooledBackground, np.ndarray]]()

    def update(self, batch: DecodedBatch, outlines: dict[int, list[TrackOutline]], clip: ClipFormat) -> None:
        """Each place's median over the frames in which it is clear. One that never is stays as it was."""
        empty = [t for t, frame in enumerate(batch.span) if not outlines[frame]]
        chosen = [*empty[:1], *evenly_spaced_indices(len(batch.span), _SAMPLES).tolist(), *empty[-1:]]
        clear = np.array([self._clear(outlines[batch.span[t]]) for t in chosen])
        is_new, counts = clear.any(axis=0) | self.unseen, clear | ~clear.any(axis=0)
        lumas, *chromas = zip(*(batch.frames[t] for t in chosen), strict=True)
        lumas = tuple(_lit_like(one, lumas[0], own & clear[0]) for one, own in zip(lumas, clear, strict=True))
        planes = [
            masked_median(samples, np.array([_enlarged(one, samples[0]) for one in counts]))
            for samples in (lumas, *chromas)
        ]
        picture = as_rgb(to_pixels(planes, clip.colour))
        self.picture = _mixed(is_new, picture, _lit_like(self.picture, picture, is_new & ~self.unseen))
        self._first_seen = _mixed(~self.unseen, self._first_seen, picture)
        self.unseen = self.unseen & ~clear.any(axis=0)

    def _clear(self, outlines: list[TrackOutline]) -> np.ndarray:
        cells = np.ones_like(self.unseen)
        for x, y, width, height in (window_around(one.box, self._frame) for one in outlines):
            cells[y // _CELL : -(-(y + height) // _CELL), x // _CELL : -(-(x + width) // _CELL)] = False
        return cells

    def is_unseen(self, window: Region, size: tuple[int, int]) -> np.ndarray:
        """For a window that is brought to this width and height."""
        rows = (window.y + np.arange(size[1]) * window.height // size[1]) // _CELL
        return self.unseen[np.ix_(rows, (window.x + np.arange(size[0]) * window.width // size[0]) // _CELL)]

    def save_to_spool(self) -> SpooledBackground:
        few = self.picture[::_CELL, ::_CELL]
        backdrop = SpooledBackground(
            self._put(self.picture), SceneLighting(few.mean(), np.ptp(few, axis=2).mean())
        )
        self._with_holes += [(backdrop, self.unseen)] if self.unseen.any() else []
        return backdrop

    def fill_unseen_cells(self) -> None:
        """Whoever was there from the start is taken out of the first backdrops."""
        for backdrop, unseen in self._with_holes:
            backdrop.spool_offset = self._put(
                _mixed(~unseen, self._spool.get(backdrop.spool_offset).pixels, self._first_seen)
            )

    def _put(self, picture: np.ndarray) -> int:
        return self._spool.put(Cutout(picture, np.full((1, 1), 255, np.uint8)).to_bytes())


def _enlarged(cells: np.ndarray, picture: np.ndarray) -> np.ndarray:
    return cv2.resize(cells.view(np.uint8), picture.shape[1::-1], interpolation=cv2.INTER_NEAREST).view(bool)


def _lit_like(picture: np.ndarray, other: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """By what the two have in these cells."""
    if not cells.any():
        return picture
    own, its = (one[::_CELL, ::_CELL][cells].mean(axis=0) + 1 for one in (picture, other))
    return cv2.transform(picture, np.diagflat(its / own))


def _mixed(cells: np.ndarray, there: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
    """The seam lies inside the cells."""
    if cells.all() or not cells.any():
        return there if cells.any() else elsewhere
    share = cv2.resize(cv2.blur(cv2.erode(cells.astype(np.float32), _SEAM), (3, 3)), there.shape[1::-1])
    return cv2.blendLinear(there, elsewhere, share, 1 - share)
