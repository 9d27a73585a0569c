"""Mark the cells of a coarse scene that do something unusual for them. No object detector has a say in this.

A *coarse* scene is coded at quarter size, and its marked cells at full size. ``encode/coarse/analysis.py``
turns what is usual (``background_variance.py``) into ``ChangeThresholds``, and gives them to ``mark_changes``
with a chunk's statistics (``reduction.py``). ``mark_changes`` marks the cells above their thresholds, except
for specks of noise. It then adds weaker cells that lie beside those, or in a clock, or where someone lingers.
The encoder adds more marks once it has coded the scene. ``encode/coarse/stills.py`` also uses the thresholds,
to compare two background pictures.

- A *patch* is 4x4 pixels, a *square* is 3x3 patches, and a *cell* is 4x4 patches.
- An *energy* is a mean squared difference from the background picture, in levels squared. A *smoothed energy*
  is the square of the mean difference over a square, in which noise cancels.
- *Local light* is the part of a difference that a wide area has in common. It has been subtracted from the
  energies, except where a comment says that it is included.
- A cell's *strength* is the highest ratio of an energy to its threshold, among the cell's patches and their
  squares. A cell of leaves or waves is also tested on its smoothed energy. Above 1, the cell is unusual.
- ``min_square`` is a square's threshold where nothing ever moves. Many constants are multiples of it.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.jit import float32, kernel
from ...base.workers import Workers
from ..grid import (
    box_blur_3x3,
    fast_max,
    frame_quantiles,
    interpolate_cells,
    maxima_4x4,
    means_4x4,
    pool_to_cells,
)
from ..marks import bridge_time_gaps, densely_marked, dilate_marks, dilate_marks_spatially, remove_specks
from .background_variance import UsualEnergies
from .reduction import PatchStatistics

# The constants from here to _MAX_SPECK_MULTIPLE were set on the clips drive, dark_noise, yard, window, canoe
# and hall, and on test objects that were drawn into the first two (docs/benchmarks.md).

# The thresholds of a patch, a square and a smoothed energy are these multiples of what is usual for each.
_PATCH_MULTIPLE = 30.0
_SQUARE_MULTIPLE = 7.0
_SMOOTHED_MULTIPLE = 10.0
# The lowest thresholds of a square and of a smoothed energy, as shares of the lowest threshold of a patch.
_MIN_SQUARE_SHARE = 0.22
_MIN_SMOOTHED_SHARE = 0.12
# However restless it usually is, a square with more energy than this is unusual.
_MAX_SQUARE_THRESHOLD = 110.0**2
# Gusts are allowed for where the usual energy is more than this share of WINDY_ENERGY.
_MIN_GUSTY_SHARE = 0.25
# Where about this much energy is usual, wind is the cause.
WINDY_ENERGY = 10.0**2
# To allow for gusts, the square and smoothed thresholds there rise by up to this factor.
_GUST_MULTIPLE = 2.6

# A cell's surroundings are this many cells a side.
_SURROUNDINGS_CELLS = 7
# Dappled light wanders, so each patch is allowed this many times the usual smoothed energy of its
# surroundings.
_WANDERING_MULTIPLE = 2.0
# For the smoothed threshold, that allowance fades out where the surroundings have under this share of
# min_square.
_DAPPLED_SHARE = 0.1
# A patch's usual smoothed energy is capped at this many times that of its surroundings. Otherwise a slow,
# faint object would raise its own threshold.
_MAX_SURROUNDINGS_MULTIPLE = 3.0

# Leaves and waves move but keep their brightness. A cell is *rippling* if its usual energy is above
# min_square, but its usual smoothed energy is under this share of that usual energy.
_RIPPLING_SHARE = 0.1
# A rippling cell's threshold on smoothed energy is this many times the usual, but at least this many times
# min_square.
_RIPPLING_MULTIPLE = 22.0
_MIN_RIPPLING_MULTIPLE = 16.0

# A cell beside a mark is marked from this strength on, if it also stands out.
_WEAK_STRENGTH = 0.3
# A strength that a gust seldom reaches.
_SOLID_STRENGTH = 3.0
# Marks that hang together are a solid thing if this share of them have that strength.
_SOLID_SHARE = 0.15
# So are marks that fill this share of a window of this many cells a side. A gust's marks are scattered.
_DENSE_SHARE = 0.6
_DENSE_WINDOW_CELLS = 3
# A cell differs from the background if its energy is more than this share of min_square.
_DIFFERS_SHARE = 0.4
# It stands out if it also has this many times its usual energy.
_STANDS_OUT_MULTIPLE = 2.5
# A solid thing spreads by this many cells over those that stand out.
_SOLID_FILL_CELLS = 2
# A speck is a group of marks that is taken for noise. Its energies add up to at most this many times
# min_square.
_MAX_SPECK_MULTIPLE = 40.0

# A frame whose lower quartile of strengths is above this is noisier than most, as a keyframe may be.
_TYPICAL_STRENGTH = 0.1
# Its thresholds rise in proportion, by up to this factor, unless even that quartile is unusual.
_MAX_NOISY_FRAME_FACTOR = 4.0
# Someone lingers in a cell that is marked for this share of the time. The energy that was learnt as usual
# there is then that person's, so the low, fixed threshold is used too.
_OCCUPIED_SHARE = 0.3
# Local light of this many times min_square is unusual, however restless the scene.
_UNUSUAL_LIGHT_MULTIPLE = 8.0
# Marks spread by this many cells over such light, which may be a flat thing's middle.
_FLAT_FILL_CELLS = 2
# A clock's slower digits may lie in a window of this many rows and columns, centred on a *watched* cell
# (see ``mark_changes``).
_TEXT_LINE_CELLS = (1, 9)
# There, a cell is marked once its worst patch passes this share of the cell's highest patch threshold.
_TEXT_LINE_SHARE = 0.25
# Gaps of up to this many frames between a cell's marks are marked too.
_MAX_GAP_FRAMES = 4
# A marked cell is in motion if a patch changes by this share of min_square from one frame to the next.
_MOTION_SHARE = 0.2
# Frames that a thread measures at a time.
_BATCH_FRAMES = 32


class CellMeasurements(NamedTuple):
    """What is measured of each cell in some frames, as (T, rows, columns) float32 arrays.

    Attributes:
        strengths: The cell's strength.
        energies, peak_energies: The mean and the maximum of its patches' energies.
        smoothed_energies: The mean of their smoothed energies.
    """

    strengths: np.ndarray
    energies: np.ndarray
    peak_energies: np.ndarray
    smoothed_energies: np.ndarray


class ChangeThresholds(NamedTuple):
    """The energies from which each part of a scene is unusual. Arrays are (rows, columns).

    Attributes:
        patch: For each patch, the threshold on its own energy.
        square: For each patch, the threshold on the mean energy of the square around it.
        smoothed: For each patch, the threshold on its smoothed energy. Nothing here applies it: it is for
            ``faint_objects.py``, which measures the coded scene's error.
        rippling_cell: For each cell, the threshold on its smoothed energy, local light included. It is
            infinite except in cells of leaves or waves, where the other thresholds are too high to find much.
        usual_cell_energies: For each cell, its usual energy.
        min_square: A square's threshold where nothing ever moves.
    """

    patch: np.ndarray
    square: np.ndarray
    smoothed: np.ndarray
    rippling_cell: np.ndarray
    usual_cell_energies: np.ndarray
    min_square: float

    @classmethod
    def from_usual_energies(cls, usual: UsualEnergies, threshold: float) -> "ChangeThresholds":
        """Derive the thresholds. ``threshold`` is the rms difference that makes a calm patch unusual."""
        min_square = _MIN_SQUARE_SHARE * threshold**2
        surroundings = interpolate_cells(
            cv2.blur(means_4x4(usual.smoothed_energies), (_SURROUNDINGS_CELLS, _SURROUNDINGS_CELLS)),
            usual.smoothed_energies.shape,
        )

        # Each patch is allowed what is usual next to it, and what wandering light may bring.
        squares = cv2.dilate(usual.energies, np.ones((3, 3)))
        smoothed = cv2.dilate(usual.smoothed_energies, np.ones((3, 3)))
        squares = np.maximum(squares, _WANDERING_MULTIPLE * surroundings)
        dapples = (
            _WANDERING_MULTIPLE * surroundings * np.minimum(surroundings / (_DAPPLED_SHARE * min_square), 1)
        )
        smoothed = np.maximum(np.minimum(smoothed, _MAX_SURROUNDINGS_MULTIPLE * surroundings), dapples)
        gusts = 1 + (_GUST_MULTIPLE - 1) * np.clip(squares / WINDY_ENERGY - _MIN_GUSTY_SHARE, 0, 1)

        cell_energies = means_4x4(usual.energies)
        cell_smoothed = cv2.blur(means_4x4(usual.smoothed_energies), (3, 3))
        is_rippling = (cell_energies > min_square) & (
            cell_smoothed < _RIPPLING_SHARE * cv2.blur(cell_energies, (3, 3))
        )
        rippling = np.maximum(_RIPPLING_MULTIPLE * cell_smoothed, _MIN_RIPPLING_MULTIPLE * min_square)

        max_square = max(_MAX_SQUARE_THRESHOLD, min_square)
        min_smoothed = _MIN_SMOOTHED_SHARE * threshold**2
        return cls(
            patch=np.maximum(_PATCH_MULTIPLE * usual.energies, threshold**2, dtype=np.float32),
            square=np.clip(_SQUARE_MULTIPLE * gusts * squares, min_square, max_square, dtype=np.float32),
            smoothed=np.maximum(_SMOOTHED_MULTIPLE * gusts * smoothed, min_smoothed, dtype=np.float32),
            rippling_cell=np.where(is_rippling, rippling, np.inf),
            usual_cell_energies=cell_energies,
            min_square=min_square,
        )

    def measure(self, statistics: PatchStatistics, times: slice = slice(None)) -> CellMeasurements:
        """Measure each cell of these frames against the thresholds."""
        cells = CellMeasurements(*np.empty((4, *statistics.light_energies[times].shape), np.float32))
        _measure_cells(
            statistics.energies[times], statistics.smoothed_energies[times], self.patch, self.square, *cells
        )
        # In a rippling cell, the local light that was taken out counts too.
        with_light = np.square(np.sqrt(cells.smoothed_energies) + np.sqrt(statistics.light_energies[times]))
        np.maximum(cells.strengths, with_light / self.rippling_cell, out=cells.strengths)
        return cells

    def differs_from_background(self, energies: np.ndarray) -> np.ndarray:
        """Return whether cells with these energies pass a low, fixed threshold, whatever is usual there."""
        return energies > _DIFFERS_SHARE * self.min_square

    def drop_specks(self, marks: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the marks, less their specks if there are very many, and the labels of their groups."""
        return remove_specks(marks, energies, _MAX_SPECK_MULTIPLE * self.min_square)

    def mark_cells(self, strengths: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Mark (T, rows, columns) cells: those of strength over 1, less specks, and fainter ones nearby."""
        sure, labels = self.drop_specks(strengths > 1, energies)
        # A group's votes add up to zero or more if enough of its marks have a solid thing's strength.
        votes = np.bincount(
            labels[sure], (strengths[sure] > _SOLID_STRENGTH) - _SOLID_SHARE, labels.max() + 1
        )
        solid = sure & ((votes >= 0)[labels] | densely_marked(sure, _DENSE_WINDOW_CELLS, _DENSE_SHARE))

        differs = self.differs_from_background(energies)
        stands_out = differs & (energies > _STANDS_OUT_MULTIPLE * self.usual_cell_energies)
        marks = (
            sure
            | (dilate_marks(sure) & (strengths > _WEAK_STRENGTH) & stands_out)
            | (dilate_marks_spatially(solid) & differs)
        )
        for _ in range(_SOLID_FILL_CELLS):
            solid |= dilate_marks_spatially(solid) & stands_out
        # Among leaves or waves, a thing's edge need not stand out.
        return marks | solid | (dilate_marks_spatially(solid) & (self.usual_cell_energies > WINDY_ENERGY))


@kernel
def _measure_cells(
    energies: np.ndarray,
    smoothed_energies: np.ndarray,
    patch_thresholds: np.ndarray,
    square_thresholds: np.ndarray,
    strengths: np.ndarray,
    means: np.ndarray,
    peaks: np.ndarray,
    smoothed_means: np.ndarray,
) -> None:
    """Pool (T, rows, columns) uint16 patch energies into the last four arrays: ``CellMeasurements``."""
    ratios = np.empty(patch_thresholds.shape, np.float32)
    for t in range(len(energies)):
        frame = energies[t]
        # ``ratios`` first holds each square's mean energy, and then each patch's strength.
        box_blur_3x3(frame, ratios)
        for y in range(len(frame)):
            for x in range(frame.shape[1]):
                ratios[y, x] = fast_max(
                    float32(frame[y, x]) / patch_thresholds[y, x], ratios[y, x] / square_thresholds[y, x]
                )
        pool_to_cells(ratios, strengths[t], take_maximum=True)
        pool_to_cells(frame, means[t], take_maximum=False)
        pool_to_cells(frame, peaks[t], take_maximum=True)
        pool_to_cells(smoothed_energies[t], smoothed_means[t], take_maximum=False)


class ChangeMarks(NamedTuple):
    """A chunk's marks, with what the encoder needs to check them. Arrays are (T, rows, columns) of cells.

    Attributes:
        marks: The cells that must be coded at full size.
        taken_for_light: The cells with strong local light. That may really be a large, flat object, so the
            encoder marks them too if the coded scene renders them badly.
        energies: Each cell's energy, local light included.
        thresholds: Those by which the marks were made.
        glint_factors: The factor, 1 or more, by which each cell's energy was lowered for being in another
            light than the background.
        has_marked_motion: (T,); whether a cell has changed since the frame before, among those that are
            marked in this frame, the one before or the one after. The activity indexer skips most of the
            frames in which none has.
    """

    marks: np.ndarray
    taken_for_light: np.ndarray
    energies: np.ndarray
    thresholds: ChangeThresholds
    glint_factors: np.ndarray
    has_marked_motion: np.ndarray

    @property
    def tolerated_error(self) -> np.ndarray:
        """The mean square error that noise or leaves may well leave in each cell, as (rows, columns)."""
        return _WEAK_STRENGTH * means_4x4(self.thresholds.square)


def mark_changes(
    statistics: PatchStatistics,
    thresholds: ChangeThresholds,
    is_watched: np.ndarray,
    was_dynamic: np.ndarray,
    workers: Workers,
) -> ChangeMarks:
    """Mark the cells of a chunk that must be coded at full size.

    Args:
        is_watched: (rows, columns) bool; the cells that are marked at a low, fixed threshold: clocks, spots
            that move by themselves, and suspected objects among leaves or waves.
        was_dynamic: (rows, columns) bool; the cells that were restless before. Frequent marks there are not
            someone lingering.
    """

    def measure_batch(first: int) -> CellMeasurements:
        cells = thresholds.measure(statistics, slice(first, first + _BATCH_FRAMES))
        # Dividing a noisy frame's strengths has the effect of raising its thresholds.
        calm = frame_quantiles(cells.strengths, quantile=0.25, minimum=_TYPICAL_STRENGTH)
        cells.strengths[:] /= np.where(
            calm < 1, np.minimum(calm / _TYPICAL_STRENGTH, _MAX_NOISY_FRAME_FACTOR), 1
        )
        return cells

    batches = workers.map(measure_batch, range(0, len(statistics.light_energies), _BATCH_FRAMES))
    strengths, energies, peaks, _ = map(np.concatenate, zip(*batches, strict=True))
    marks = thresholds.mark_cells(strengths, energies)

    # Lower thresholds apply where someone lingers, in watched cells, and on the line of text beside those.
    is_occupied = (marks.mean(axis=0) > _OCCUPIED_SHARE) & ~was_dynamic
    marks |= (is_watched | is_occupied) & thresholds.differs_from_background(energies)
    marks |= is_watched & (peaks > thresholds.min_square)  # A thin, pale stroke.
    is_on_text_line = cv2.dilate(is_watched.view(np.uint8), np.ones(_TEXT_LINE_CELLS)) > 0
    marks |= is_on_text_line & (peaks > _TEXT_LINE_SHARE * maxima_4x4(thresholds.patch))

    # The middle of a large, flat thing passes for local light, so fill it in from its marked edges.
    light_threshold = np.minimum(
        means_4x4(thresholds.square), _UNUSUAL_LIGHT_MULTIPLE * thresholds.min_square
    )
    taken_for_light = statistics.light_energies > light_threshold
    for _ in range(_FLAT_FILL_CELLS):
        marks |= taken_for_light & dilate_marks_spatially(marks)
    marks = bridge_time_gaps(marks, _MAX_GAP_FRAMES)

    is_moving = maxima_4x4(statistics.frame_difference_energies) > _MOTION_SHARE * thresholds.min_square
    has_marked_motion = (dilate_marks(marks, axes=(0,)) & is_moving).any(axis=(1, 2))
    return ChangeMarks(
        marks=marks,
        taken_for_light=taken_for_light,
        energies=energies + statistics.light_energies,
        thresholds=thresholds,
        glint_factors=statistics.glint_factors,
        has_marked_motion=has_marked_motion,
    )
