"""Mark the cells that do something unusual for them. No detector has a say in this."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from ..base.workers import Workers
from .cells import bridged, grown
from .patches import cell_means, cell_peaks, spread
from .reduction import Reduced
from .unrest import Usual

_PATCH_TIMES, _SQUARE_TIMES, _BLOB_TIMES = 30.0, 7.0, 10.0
"""Unusual is this many times the usual energy: in one patch, in a square of 3x3 patches, or in its mean."""
_GUSTS, _WINDY = 2.6, 10.0**2
"""Where about this much is usual, wind is the cause, and its gusts reach this many times further."""
_SQUARE_LEAST = 0.22
"""A square needs this share of the energy that one patch needs, however calm it usually is."""
_WEAK, _SOLID = 0.3, 3.0
"""Of the limit: enough beside a mark; and what no gust reaches, so that any change around it is taken."""
_SOLID_SHARE = 0.15
"""Marks that hang together are one thing, which is solid if this share of them are."""
_DIFFERS, _STANDS_OUT = 0.4, 2.5
"""Any change is this share of the least energy that a square needs. One stands out at so many times the usual."""
_TYPICAL, _MOST_PULSE = 0.12, 4.0
"""A frame whose median cell is above this share of its limit is noisier than most, as a keyframe may be. Its
limits rise with that, by up to this factor."""
_SPECKS, _SPECK_QUANTILE, _MOST_SPECK = 2.0, 0.98, 40.0
"""With more separate marks than this for each frame, specks are usual, as sparkling noise or snow. They reach
twice this quantile of energy, summed over their cells and frames, but at most so many of a square's least."""
_BLOB_LEAST = 0.55
"""A mean needs this share of a square's least energy."""
_AROUND, _WANDERING, _DAPPLES = 7, 2.0, 0.1
"""Dappled light wanders. So this many times the usual mean of a square of so many cells is usual in each, fully
so from this share of the least energy."""
_ALIKE = 3.0
"""A slow, faint thing would make itself usual, so a mean is held to this many times what cells around have."""
_GAP, _FILLING = 4, 2
"""Marks this many frames apart are joined. They spread by this many cells over a flat thing's middle."""


class Limits(NamedTuple):
    """For each patch, the energy that is unusual in it alone, in the square around it, and in that one's mean.

    Attributes:
        calm: For each cell, its usual energy.
        least: A square's limit where nothing ever stirs.
    """

    patch: np.ndarray
    square: np.ndarray
    blob: np.ndarray
    calm: np.ndarray
    least: float

    @classmethod
    def of(cls, usual: Usual, threshold: float) -> "Limits":
        """``threshold`` is the rms difference over a patch from which a change can count."""
        around = spread(cv2.blur(cell_means(usual.blobs), (_AROUND, _AROUND)), usual.blobs.shape)
        widest, blobs = (cv2.dilate(one, np.ones((3, 3))) for one in usual)
        widest, blobs = np.maximum(widest, _WANDERING * around), np.minimum(blobs, _ALIKE * around)
        blobs = np.maximum(
            blobs, _WANDERING * around * np.minimum(around / (_SQUARE_LEAST * threshold**2 * _DAPPLES), 1)
        )
        gusts, least = 1 + (_GUSTS - 1) * np.clip(widest / _WINDY - 0.25, 0, 1), _SQUARE_LEAST * threshold**2
        return cls(
            np.maximum(_PATCH_TIMES * usual.energies, threshold**2),
            np.maximum(_SQUARE_TIMES * gusts * widest, least),
            np.maximum(_BLOB_TIMES * gusts * blobs, _BLOB_LEAST * least),
            cell_means(usual.energies),
            least,
        )

    def measure(self, reduced: Reduced, t: int) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of a frame: its strength, which is how many times its limit it has, and its energy."""
        energy = reduced.energies[t].astype(np.float32)
        ratios = np.maximum(energy / self.patch, cv2.blur(energy, (3, 3)) / self.square)
        return cell_peaks(ratios), cell_means(energy)

    def marks(self, strengths: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """From those of (T, rows, columns) cells. A thing is taken whole, with its fainter parts."""
        sure, labels = without_specks(strengths > 1, energies, _MOST_SPECK * self.least)
        solids = np.bincount(labels[sure], (strengths[sure] > _SOLID) - _SOLID_SHARE, labels.max() + 1)
        solid, differs = sure & (solids >= 0)[labels], energies > _DIFFERS * self.least
        stands_out = differs & (energies > _STANDS_OUT * self.calm)
        marks = sure | (grown(sure) & (strengths > _WEAK) & stands_out) | (widened(solid) & differs)
        for _ in range(_FILLING):
            solid |= widened(solid) & stands_out
        return marks | solid


def without_specks(marks: np.ndarray, energies: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The marks that are left, and a number for each group of them. No speck has more energy than ``most``."""
    labels, count = ndimage.label(bridged(marks, 2), np.ones((3, 3, 3)))
    if count <= _SPECKS * max(len(marks), 16):
        return marks, labels
    masses = np.bincount(labels[marks], energies[marks], count + 1)
    return marks & (masses > min(2 * np.quantile(masses, _SPECK_QUANTILE), most))[labels], labels


class Unusual(NamedTuple):
    """Arrays are (T, rows, columns) of cells.

    Attributes:
        marks: What must be kept at full size.
        lit: What would be unusual, were it not taken for light. It may be a large, flat thing.
        energies: The mean square of each cell's difference from the lit still.
    """

    marks: np.ndarray
    lit: np.ndarray
    energies: np.ndarray
    limits: Limits

    @property
    def tolerated(self) -> np.ndarray:
        """(rows, columns); the mean square that noise or leaves may well leave in each cell."""
        return _WEAK * cell_means(self.limits.square)


def unusual(reduced: Reduced, limits: Limits, lettered: np.ndarray, workers: Workers) -> Unusual:
    """``lettered`` are cells that are marked whenever they differ from the still at all."""
    strengths, energies = np.empty((2, *reduced.lights.shape), np.float32)

    def measure(times: np.ndarray) -> None:
        for t in times:
            strengths[t], energies[t] = limits.measure(reduced, t)
            strengths[t] /= np.clip(np.median(strengths[t]) / _TYPICAL, 1, _MOST_PULSE)

    workers.map(measure, np.array_split(np.arange(len(strengths)), 8))
    marks = limits.marks(strengths, energies)
    marks |= lettered & (energies > _DIFFERS * limits.least)
    lit = reduced.lights > cell_means(limits.square)
    for _ in range(_FILLING):
        marks |= lit & widened(marks)
    return Unusual(bridged(marks, _GAP), lit, energies + reduced.lights, limits)


def widened(marks: np.ndarray) -> np.ndarray:
    """With the eight cells around each mark, in the same frame."""
    return np.array([cv2.dilate(one.view(np.uint8), np.ones((3, 3))) for one in marks], bool)
