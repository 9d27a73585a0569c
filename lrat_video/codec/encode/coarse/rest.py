"""Find the cells at rest that the stored still lacks, and keep them in the object layer.

The scene model marks a thing only until it has rested for about two seconds. A parked car, or a clock's new
digit, is then part of the model's scene, but not yet of the *still*, the picture that is stored in the file.
Until the still is patched (``stills.py``), such a cell is *held*: it stays marked, with the pixels that it
had when it came to rest.

A *cell* is 16x16 pixels, and an *energy* is a mean squared difference of luma (``cells.py``). A cell is
*stale* if it differs from the still by more than is usual there (``usual.py``). How much more depends on
whether it has been *touched*, that is marked since the still last fitted it. If not, little can have changed
but the light, and the camera's own coding of textures.
"""

from typing import NamedTuple

import numpy as np

from .cells import CellDifferences, PackedCells, compare_cells, compare_pictures
from .collector import CollectedChunk
from .usual import UsualChange

# The next six are multiples of the objects' error limit, and of a cell's usual energy. Their sum is a
# threshold. For the pattern of a touched cell.
_PATTERN_LIMITS = 0.75
_PATTERN_USUALS = 2.5
# For its worst patch.
_PEAK_LIMITS = 5.0
_PEAK_USUALS = 12.0
# For the detail of any cell.
_DETAIL_LIMITS = 2.0
_DETAIL_USUALS = 4.0


class StaleThresholds(NamedTuple):
    """For each cell, the energies above which it is stale, as (rows, columns) arrays."""

    pattern: np.ndarray
    peak: np.ndarray
    shift: np.ndarray
    detail: np.ndarray

    @classmethod
    def for_cells(cls, usual: UsualChange, is_touched: np.ndarray, object_mse: float) -> "StaleThresholds":
        """Return the thresholds for a chunk's cells. ``object_mse`` is the objects' error limit."""
        if_touched = np.where(is_touched, 1, np.inf)
        return cls(
            pattern=if_touched * (_PATTERN_LIMITS * object_mse + _PATTERN_USUALS * usual.energies),
            peak=if_touched * (_PEAK_LIMITS * object_mse + _PEAK_USUALS * usual.energies),
            shift=if_touched * usual.max_shifts(object_mse),
            detail=_DETAIL_LIMITS * object_mse + _DETAIL_USUALS * usual.energies,
        )

    def at(self, cells: PackedCells) -> "StaleThresholds":
        """Return the (count,) thresholds of some cells."""
        return StaleThresholds(*(thresholds[cells.grid_index] for thresholds in self))

    def are_exceeded_by(self, differences: CellDifferences) -> np.ndarray:
        """Return the mask of the cells that are stale with these differences."""
        return (
            (differences.pattern > self.pattern)
            | (differences.peak > self.peak)
            | (differences.shift > self.shift)
            | (differences.detail > self.detail)
        )


def with_resting_cells(
    chunk: CollectedChunk,
    still: np.ndarray,
    thresholds: StaleThresholds,
    is_watched: np.ndarray,
    has_digits: np.ndarray,
) -> CollectedChunk:
    """Return the chunk with its held cells marked too, and with snapshots of those.

    A cell is tested against the (H, W) luma of ``still`` when its marks end, and in each sample. One that is
    held gets a new snapshot from a sample only if its last has become stale in its turn.

    Args:
        is_watched: The (rows, columns) mask of the cells that may be held.
        has_digits: That of the cells that are always held, since the still's own coding may blur a thin
            stroke. ``hysteresis.py`` drops them again where it has not.
    """
    marks = chunk.marks.copy()
    snapshots = list(chunk.snapshots)
    # Each marked cell's luma as it was in its latest snapshot, and whether that is stale.
    latest_luma = np.zeros_like(still)
    is_stale = np.zeros(is_watched.shape, bool)

    for t, is_object in enumerate(chunk.marks):
        if t in chunk.samples:
            sample = chunk.samples[t]
            is_held = thresholds.are_exceeded_by(compare_pictures(sample[0], still)) | has_digits
            is_held &= is_watched & ~is_object
            held = PackedCells.gather(sample, is_held)
            change = compare_cells(held.planes[0], held.luma_of(latest_luma))
            has_changed = thresholds.at(held).are_exceeded_by(change._replace(pattern=change.total))
            snapshots[t] = snapshots[t].joined_with(held.take(has_changed | ~is_stale[held.grid_index]))
            is_stale &= is_held | is_object

        cells = snapshots[t]
        if len(cells.places):
            cells.paste_into([latest_luma])
            differences = compare_cells(cells.planes[0], cells.luma_of(still))
            is_stale[cells.grid_index] = thresholds.at(cells).are_exceeded_by(differences)
            is_stale[cells.grid_index] |= has_digits[cells.grid_index]
        marks[t] |= is_stale
    return chunk._replace(marks=marks, snapshots=snapshots)
