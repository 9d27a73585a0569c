"""Every way in which the encoder measures a cell gives the error that plain NumPy does."""

import numpy as np
import pytest

from lrat_video.base.clip import BT709, Colour
from lrat_video.codec.encode.measure import CellMeter, ErrorMap
from lrat_video.codec.format.grids import cell_side

COLOURS = [Colour(BT709, limited=False), Colour(BT709, limited=True)]


def reduce_by_cell(values, side, operation):
    """Reduce (T, H, W) values to (T, rows, columns) with a ufunc. Cells at the edge may be smaller."""
    for axis in (1, 2):
        values = operation.reduceat(values, np.arange(0, values.shape[axis], side), axis)
    return values


def plain_squared_errors(original, decoded, colour, plane_number):
    displayed = np.arange(256) if plane_number else colour.luma_table.astype(int)
    return (displayed[original] - displayed[decoded]) ** 2


@pytest.mark.parametrize("colour", COLOURS)
def test_a_cells_error_is_right_for_every_pair_of_levels(colour):
    # Each pair is the first sample of a cell that is otherwise exact.
    original, decoded = np.zeros((2, 1, 16 * 256, 16 * 256), np.uint8)
    original[0, ::16, ::16], decoded[0, ::16, ::16] = np.indices((256, 256))
    expected = plain_squared_errors(original[0, ::16, ::16], decoded[0, ::16, ::16], colour, plane_number=0)

    errors = ErrorMap.blank([original], colour)
    errors.update([original], [decoded])
    for measured in (errors.squared_errors[0][0], errors.peak_squared_errors[0]):
        np.testing.assert_array_equal(measured, expected)


@pytest.mark.parametrize("colour", COLOURS)
@pytest.mark.parametrize("plane_number", [0, 1])
@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (37, 91), (48, 64)])
def test_listed_cells_have_the_errors_of_their_moving_and_other_samples(shape, plane_number, colour):
    rng = np.random.default_rng(0)
    original, decoded = rng.integers(0, 256, (2, 3, *shape), np.uint8)
    still = rng.integers(0, 256, shape, np.uint8)
    gains = np.array([1.0, 0.5, 1.25])
    offsets = np.array([0.0, 30.0, -20.0])
    threshold = 40
    side = cell_side(plane_number)

    squares = plain_squared_errors(original, decoded, colour, plane_number)
    lit_still = np.floor(gains[:, None, None] * still + offsets[:, None, None] + 0.5).clip(0, 255)
    moves = (np.abs(original - lit_still) > threshold).astype(int)
    expected = {
        "squared_errors": reduce_by_cell(squares, side, np.add),
        "peak_squared_errors": reduce_by_cell(squares, side, np.maximum),
        "moving_squared_errors": reduce_by_cell(squares * moves, side, np.add),
        "moving_samples": reduce_by_cell(moves, side, np.add),
    }

    places = rng.permutation(np.argwhere(np.ones_like(expected["squared_errors"])))
    settings = still, np.column_stack([gains, offsets]), plane_number, colour, threshold
    in_planes = CellMeter(*settings).measure(original, decoded, places)
    for field, values in expected.items():
        np.testing.assert_array_equal(getattr(in_planes, field), values[*places.T], field)
