"""The energies that are unusual for a scene, and the marks that follow from them.

Mark the cells that do something unusual for them. No detector has a say in this.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.jit import float32, kernel
from ...base.workers import Workers
from ..grid import (
    box_blur_3x3,
    cell_maxima,
    cell_means,
    fast_max,
    frame_quantiles,
    interpolate_cells,
    pool_to_cells,
)
from ..marks import bridge_time_gaps, densely_marked, dilate_marks, dilate_marks_spatially, remove_specks
from .background_variance import UsualEnergies
from .reduction import PatchStatistics

# These were set on drive, dark_noise, yard, window, canoe and hall, and on things planted in the first two.
_PATCH_TIMES, _SQUARE_TIMES, _BLOB_TIMES = 30.0, 7.0, 10.0
"""Unusual is this many times the usual energy: in one patch, in a square of 3x3 patches, or in its mean."""
_SQUARE_LEAST, _BLOB_LEAST = 0.22, 0.12
"""However calm they usually are, those two need these shares of the energy that one patch needs."""
_MOST_SQUARE = 110.0**2
_GUSTS, WINDY_ENERGY = 2.6, 10.0**2
"""Where about this much is usual, wind is the cause, and its gusts reach this many times further."""
_AROUND, _WANDERING, _DAPPLED = 7, 2.0, 0.1
"""Dappled light wanders, so each of a square of so many cells is allowed this many times the usual blob of
all. That holds fully once it is this share of a square's least energy."""
_ALIKE = 3.0
"""A slow, faint thing would make itself usual, so a blob is held to this many times those around it."""
_RIPPLING, _BROAD_TIMES, _BROAD_LEAST = 0.1, 22.0, 16.0
"""Leaves and waves move, but keep their brightness: their blobs have under this share of their energy. There
a cell's blobs are unusual at this many times the usual, and this many times a square's least energy."""
WEAK_STRENGTH, _SOLID = 0.3, 3.0
"""Of the limit: enough beside a mark; and what a gust seldom reaches."""
_SOLID_SHARE, _DENSE = 0.15, (3, 0.6)
"""Marks that hang together are a solid thing if this share of them are solid. So are those that fill this
share of a square of this side, as a gust's are scattered."""
_DIFFERS, _STANDS_OUT, _SOLID_FILL_CELLS = 0.4, 2.5, 2
"""A cell differs at all from this share of a square's least energy. A solid thing spreads by this many cells
over those that have so many times their usual energy."""
_MOST_SPECK = 40.0
"""Summed over its cells and frames, a speck has at most this many times a square's least energy."""


class CellMeasurements(NamedTuple):
    """For each cell of some frames: how many times its limit it has, its mean and peak energy, its blobs."""

    strengths: np.ndarray
    energies: np.ndarray
    peak_energies: np.ndarray
    smoothed_energies: np.ndarray


class ChangeThresholds(NamedTuple):
    """For each patch, the energy that is unusual in it alone, in the square around it, and in its mean.

    Attributes:
        broad: For each cell, a limit on its blobs where leaves or waves hide all else; elsewhere none.
        usual: For each cell, its usual energy.
        least: A square's limit where nothing ever stirs.
    """

    patch: np.ndarray
    square: np.ndarray
    smoothed: np.ndarray
    rippling_cell: np.ndarray
    usual_cell_energies: np.ndarray
    min_square: float

    @classmethod
    def from_usual_energies(cls, usual: UsualEnergies, threshold: float) -> "ChangeThresholds":
        """``threshold`` is the rms difference over a patch from which a change can count."""
        least = _SQUARE_LEAST * threshold**2
        around = interpolate_cells(
            cv2.blur(cell_means(usual.smoothed_energies), (_AROUND, _AROUND)), usual.smoothed_energies.shape
        )
        squares, blobs = (cv2.dilate(one, np.ones((3, 3))) for one in usual)
        squares = np.maximum(squares, _WANDERING * around)
        dapples = _WANDERING * around * np.minimum(around / (_DAPPLED * least), 1)
        blobs = np.maximum(np.minimum(blobs, _ALIKE * around), dapples)
        gusts = 1 + (_GUSTS - 1) * np.clip(squares / WINDY_ENERGY - 0.25, 0, 1)
        cells, nearby = cell_means(usual.energies), cv2.blur(cell_means(usual.smoothed_energies), (3, 3))
        is_rippling = (cells > least) & (nearby < _RIPPLING * cv2.blur(cells, (3, 3)))
        return cls(
            np.maximum(_PATCH_TIMES * usual.energies, threshold**2, dtype=np.float32),
            np.clip(_SQUARE_TIMES * gusts * squares, least, max(_MOST_SQUARE, least), dtype=np.float32),
            np.maximum(_BLOB_TIMES * gusts * blobs, _BLOB_LEAST * threshold**2, dtype=np.float32),
            np.where(is_rippling, np.maximum(_BROAD_TIMES * nearby, _BROAD_LEAST * least), np.inf),
            cells,
            least,
        )

    def measure(self, reduced: PatchStatistics, times: slice = slice(None)) -> CellMeasurements:
        found = CellMeasurements(*np.empty((4, *reduced.light_energies[times].shape), np.float32))
        _measure(reduced.energies[times], reduced.smoothed_energies[times], self.patch, self.square, *found)
        broad = np.square(np.sqrt(found.smoothed_energies) + np.sqrt(reduced.light_energies[times]))
        np.maximum(found.strengths, broad / self.rippling_cell, out=found.strengths)
        return found

    def differs_from_background(self, energies: np.ndarray) -> np.ndarray:
        return energies > _DIFFERS * self.min_square

    def drop_specks(self, marks: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The marks that are left, and a number for each group."""
        return remove_specks(marks, energies, _MOST_SPECK * self.min_square)

    def mark_cells(self, strengths: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """From those of (T, rows, columns) cells. A thing is taken whole, with its fainter parts."""
        sure, groups = self.drop_specks(strengths > 1, energies)
        votes = np.bincount(groups[sure], (strengths[sure] > _SOLID) - _SOLID_SHARE, groups.max() + 1)
        solid, differs = (
            sure & ((votes >= 0)[groups] | densely_marked(sure, *_DENSE)),
            self.differs_from_background(energies),
        )
        stands_out = differs & (energies > _STANDS_OUT * self.usual_cell_energies)
        marks = (
            sure
            | (dilate_marks(sure) & (strengths > WEAK_STRENGTH) & stands_out)
            | (dilate_marks_spatially(solid) & differs)
        )
        for _ in range(_SOLID_FILL_CELLS):
            solid |= dilate_marks_spatially(solid) & stands_out
        # Among leaves or waves, a thing's edge need not stand out.
        return marks | solid | (dilate_marks_spatially(solid) & (self.usual_cell_energies > WINDY_ENERGY))


@kernel
def _measure(
    energies: np.ndarray,
    blobs: np.ndarray,
    patch: np.ndarray,
    square: np.ndarray,
    strengths: np.ndarray,
    means: np.ndarray,
    peaks: np.ndarray,
    broad: np.ndarray,
) -> None:
    ratios = np.empty(patch.shape, np.float32)
    for t in range(len(energies)):
        own = energies[t]
        box_blur_3x3(own, ratios)
        for y in range(len(own)):
            for x in range(own.shape[1]):
                ratios[y, x] = fast_max(float32(own[y, x]) / patch[y, x], ratios[y, x] / square[y, x])
        pool_to_cells(ratios, True, strengths[t])
        pool_to_cells(own, False, means[t])
        pool_to_cells(own, True, peaks[t])
        pool_to_cells(blobs[t], False, broad[t])


_TYPICAL, _MOST_PULSE = 0.1, 4.0
"""A frame whose calmest quarter is above this share of its limit is noisier than most, as a keyframe may be.
Its limits rise with that, by up to this factor, unless all of it is unusual."""
_OCCUPIED = 0.3
"""Someone lingers in a cell that is marked for this share of the time. What seems usual there is theirs."""
_LIT = 8.0
"""Light of this many times a square's least energy is unusual, however restless the scene."""
_LINE, _BESIDE = (1, 9), 0.25
"""So many cells around a watched one may hold a clock's slower digits. There this share of a limit counts."""
_GAP, _FILLING = 4, 2
"""Marks this many frames apart are joined. They spread by this many cells over a flat thing's middle."""
_STIRRING = 0.2
"""Of a square's least energy: the change in one patch from which a mark stirs."""
_BATCH = 32


class ChangeMarks(NamedTuple):
    """Arrays are (T, rows, columns) of cells.

    Attributes:
        marks: What must be kept at full size.
        lit: What would be unusual, were it not taken for light. It may be a large, flat thing.
        energies: The mean square of each cell's difference from the lit still.
        glints: As in ``PatchStatistics``.
        stirs: For each frame, whether a cell that is or was marked has changed since the one before.
    """

    marks: np.ndarray
    taken_for_light: np.ndarray
    energies: np.ndarray
    thresholds: ChangeThresholds
    glint_factors: np.ndarray
    has_marked_motion: np.ndarray

    @property
    def tolerated_error(self) -> np.ndarray:
        """(rows, columns); the mean square that noise or leaves may well leave in each cell."""
        return WEAK_STRENGTH * cell_means(self.thresholds.square)


def mark_changes(
    reduced: PatchStatistics,
    limits: ChangeThresholds,
    watched: np.ndarray,
    windy: np.ndarray,
    workers: Workers,
) -> ChangeMarks:
    """``watched`` cells are marked whenever they differ at all. ``windy`` ones were restless before."""

    def measure(first: int) -> CellMeasurements:
        found = limits.measure(reduced, slice(first, first + _BATCH))
        calm = frame_quantiles(found.strengths, 0.25, _TYPICAL)
        found.strengths[:] /= np.where(calm < 1, np.minimum(calm / _TYPICAL, _MOST_PULSE), 1)
        return found

    parts = workers.map(measure, range(0, len(reduced.light_energies), _BATCH))
    strengths, energies, peaks, _ = map(np.concatenate, zip(*parts, strict=True))
    marks = limits.mark_cells(strengths, energies)
    occupied = (marks.mean(axis=0) > _OCCUPIED) & ~windy
    marks |= (watched | occupied) & limits.differs_from_background(energies)
    marks |= watched & (peaks > limits.min_square)  # A thin, pale stroke.
    beside = cv2.dilate(watched.view(np.uint8), np.ones(_LINE)) > 0
    marks |= beside & (peaks > _BESIDE * cell_maxima(limits.patch))
    lit = reduced.light_energies > np.minimum(cell_means(limits.square), _LIT * limits.min_square)
    for _ in range(_FILLING):
        marks |= lit & dilate_marks_spatially(marks)
    marks = bridge_time_gaps(marks, _GAP)
    stirs = (
        dilate_marks(marks, (0,))
        & (cell_maxima(reduced.frame_difference_energies) > _STIRRING * limits.min_square)
    ).any(axis=(1, 2))
    return ChangeMarks(marks, lit, energies + reduced.light_energies, limits, reduced.glint_factors, stirs)
