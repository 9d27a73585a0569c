"""Mark the cells that do something unusual for them. No detector has a say in this."""

from typing import NamedTuple

import cv2
import numpy as np

from ..base.workers import Workers
from .bounds import WEAK_STRENGTH, CellMeasurements, ChangeThresholds
from .marks import bridge_time_gaps, dilate_marks, dilate_marks_spatially
from .patches import cell_maxima, cell_means, frame_quantiles
from .reduction import PatchStatistics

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
