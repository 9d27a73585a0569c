"""The errors of packed cells. Only their samples that lie in the picture count."""

from typing import NamedTuple

import numpy as np

from ....base.clip import Colour
from ....base.jit import int32, kernel
from ....scene.patch_energy import apply_lighting, lighting_to_fixed_point
from ...format.cells import copy_cell
from ..measure import display_gain_and_offset, to_display_range
from .comparing import LIMITED_BLACK, LIMITED_WHITE, lowpass_weight


class PackedCellErrors(NamedTuple):
    """For each cell, as ``Errors`` has them; and of the samples that move, their error and count."""

    squared_errors: np.ndarray
    peak_squared_errors: np.ndarray
    moving_squared_errors: np.ndarray
    moving_samples: np.ndarray


class PackedCellMeter:
    """For one plane. A sample moves if it is further than ``threshold`` from the still in its ``light``."""

    def __init__(
        self, still: np.ndarray, light: np.ndarray, number: int, colour: Colour, threshold: int
    ) -> None:
        self._still, self._light = still, lighting_to_fixed_point(light)
        self._scale, self._threshold = display_gain_and_offset(colour, number), threshold

    def measure(self, wanted: np.ndarray, cells: np.ndarray, places: np.ndarray) -> PackedCellErrors:
        found = np.empty((4, len(cells)), np.int32)
        _errors(wanted, cells, places, self._still, self._light, self._scale, self._threshold, found)
        return PackedCellErrors(*found)


def lowpass_errors(
    wanted: np.ndarray, cells: np.ndarray, inside: np.ndarray, number: int, colour: Colour
) -> np.ndarray:
    """Of each cell's means, as ``compare`` measures them."""
    areas, found = patch_sums(inside), []
    for span in [(0, 255), (LIMITED_BLACK, LIMITED_WHITE)] if colour.limited and not number else [(0, 255)]:
        differences = (wanted.clip(*span) - cells.clip(*span).astype(np.int16)) * inside
        squares = np.square(patch_sums(differences) / np.maximum(areas, 1))
        found += [(squares * share).sum(axis=(1, 2)) / share.sum(axis=(1, 2)) for share in (areas, areas > 0)]
    return lowpass_weight(number, colour) * np.maximum.reduce(found)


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
        copy_cell(still, top, left, scenes, 0)
        if size != (min(side, height - top), min(side, width - left)):
            size = min(side, height - top), min(side, width - left)
            for k in range(side * side):
                inside[k] = k // side < size[0] and k % side < size[1]
        total = peak = moving = count = int32(0)
        gain, offset, given, own = light[t, 0], light[t, 1], wanted[i].ravel(), cells[i].ravel()
        for k in range(side * side):
            error = int32(
                to_display_range(given[k], scale[0], scale[1]) - to_display_range(own[k], scale[0], scale[1])
            )
            square = int32(int32(error * error) * inside[k])
            moves = int32(
                (abs(int32(given[k] - apply_lighting(scene[k], gain, offset))) > int32(threshold)) * inside[k]
            )
            total, moving, count = int32(total + square), int32(moving + moves * square), int32(count + moves)
            peak = max(peak, square)
        found[0, i], found[1, i], found[2, i], found[3, i] = total, peak, moving, count
