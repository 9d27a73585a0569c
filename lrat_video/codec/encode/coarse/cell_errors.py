"""The errors of packed cells. Only their samples that lie in the picture count."""

from typing import NamedTuple

import numpy as np

from ....base.clip import Colour
from ....base.jit import int32, kernel
from ....scene.patch_energy import fixed_point, lit
from ...format.cells import take_cell
from ..measure import showing, shown
from .comparing import BLACK, WHITE, broad_weight


class CellErrors(NamedTuple):
    """For each cell, as ``Errors`` has them; and of the samples that move, their error and count."""

    squares: np.ndarray
    largest: np.ndarray
    moving_squares: np.ndarray
    moving_samples: np.ndarray


class CellMeter:
    """For one plane. A sample moves if it is further than ``threshold`` from the still in its ``light``."""

    def __init__(
        self, still: np.ndarray, light: np.ndarray, number: int, colour: Colour, threshold: int
    ) -> None:
        self._still, self._light = still, fixed_point(light)
        self._scale, self._threshold = showing(colour, number), threshold

    def errors(self, wanted: np.ndarray, cells: np.ndarray, places: np.ndarray) -> CellErrors:
        found = np.empty((4, len(cells)), np.int32)
        _errors(wanted, cells, places, self._still, self._light, self._scale, self._threshold, found)
        return CellErrors(*found)


def broad_errors(
    wanted: np.ndarray, cells: np.ndarray, inside: np.ndarray, number: int, colour: Colour
) -> np.ndarray:
    """Of each cell's means, as ``compare`` measures them."""
    areas, found = patch_sums(inside), []
    for span in [(0, 255), (BLACK, WHITE)] if colour.limited and not number else [(0, 255)]:
        differences = (wanted.clip(*span) - cells.clip(*span).astype(np.int16)) * inside
        squares = np.square(patch_sums(differences) / np.maximum(areas, 1))
        found += [(squares * share).sum(axis=(1, 2)) / share.sum(axis=(1, 2)) for share in (areas, areas > 0)]
    return broad_weight(number, colour) * np.maximum.reduce(found)


def patch_sums(cells: np.ndarray) -> np.ndarray:
    """(count, 4, 4)."""
    patch = cells.shape[1] // 4
    return cells.reshape(-1, 4, patch, 4, patch).sum(axis=(2, 4))


@kernel
def _errors(
    wanted: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    scale: np.ndarray,
    threshold: int,
    found: np.ndarray,
) -> None:
    side, (height, width) = cells.shape[1], still.shape
    scenes, inside = np.empty((1, side, side), np.uint8), np.empty(side * side, np.uint8)
    scene, size = scenes.ravel(), (0, 0)
    for i in range(len(cells)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        take_cell(still, top, left, scenes, 0)
        if size != (min(side, height - top), min(side, width - left)):
            size = min(side, height - top), min(side, width - left)
            for k in range(side * side):
                inside[k] = k // side < size[0] and k % side < size[1]
        total = peak = moving = count = int32(0)
        gain, offset, given, own = light[t, 0], light[t, 1], wanted[i].ravel(), cells[i].ravel()
        for k in range(side * side):
            error = int32(shown(given[k], scale[0], scale[1]) - shown(own[k], scale[0], scale[1]))
            square = int32(int32(error * error) * inside[k])
            moves = int32((abs(int32(given[k] - lit(scene[k], gain, offset))) > int32(threshold)) * inside[k])
            total, moving, count = int32(total + square), int32(moving + moves * square), int32(count + moves)
            peak = max(peak, square)
        found[0, i], found[1, i], found[2, i], found[3, i] = total, peak, moving, count
