"""Operations on the marks of cells, and on the grid that they lie on."""

import numpy as np
import pytest

from lrat_video.scene.grid import maxima_4x4, means_4x4, repeat_cells
from lrat_video.scene.marks import bridge_time_gaps, dilate_marks, remove_specks


def marks_at(places, shape=(5, 6, 7)):
    """Return (T, rows, columns) marks that are set at these indices or slices."""
    marks = np.zeros(shape, bool)
    for place in places:
        marks[place] = True
    return marks


def test_dilation_takes_in_the_neighbours_and_does_not_wrap():
    marks = marks_at([(0, 0, 6)])
    assert np.array_equal(dilate_marks(marks), marks_at([np.s_[:2, :2, 5:]]))
    assert np.array_equal(dilate_marks(marks, axes=(1, 2)), marks_at([np.s_[0, :2, 5:]]))
    assert marks.sum() == 1


@pytest.mark.parametrize(
    ("marked_frames", "bridged_frames"), [([3, 6], [3, 4, 5, 6]), ([3, 7], [3, 7]), ([5], [5])]
)
def test_only_short_gaps_in_time_are_bridged(marked_frames, bridged_frames):
    bridged = bridge_time_gaps(marks_at([(t, 1, 2) for t in marked_frames], (12, 3, 4)), gap=2)
    assert np.argwhere(bridged).tolist() == [[t, 1, 2] for t in bridged_frames]


def test_a_few_faint_marks_are_no_specks():
    marks = marks_at([(0, 0, 0), (3, 4, 4)])
    kept = remove_specks(marks, np.ones(marks.shape), max_speck_energy=100.0)
    assert np.array_equal(kept, marks)


def test_among_many_specks_only_a_strong_mark_is_kept():
    marks = marks_at([np.s_[0, ::2, ::2]], (1, 30, 30))
    energies = np.ones(marks.shape)
    energies[0, 10, 12] = 50
    kept = remove_specks(marks, energies, max_speck_energy=100.0)
    assert np.argwhere(kept).tolist() == [[0, 10, 12]]


def test_a_cell_is_four_by_four_patches():
    patches = np.zeros((8, 12), np.float32)
    patches[5, 9] = 32
    assert means_4x4(patches).tolist() == [[0, 0, 0], [0, 0, 2]]
    assert maxima_4x4(patches).tolist() == [[0, 0, 0], [0, 0, 32]]
    assert np.argwhere(repeat_cells(means_4x4(patches), (5, 10))).tolist() == [[4, 8], [4, 9]]
