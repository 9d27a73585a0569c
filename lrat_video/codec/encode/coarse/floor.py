"""Keep the floor of a coarse scene: in every cell, the means of 4x4 pixels are close to the original's."""

import numpy as np

from ....base.clip import Colour
from ....base.workers import Workers
from ...format.bases import transform
from ...format.mends import PLACE, Mends
from ..mending import mend_cells
from .comparing import BLACK, WHITE, broad_weight
from .overlay import Overlay

_ROUNDING = 0.5
"""Levels kept in hand where a player rounds the samples as it brings them to the full range."""
_TRIES = 3


def most_error(floor: float, colour: Colour) -> float:
    """The mean square that is aimed under, for one that is promised."""
    return max(np.sqrt(floor) - _ROUNDING * colour.limited, 0.8 * np.sqrt(floor)) ** 2 - 0.005


def mend_means(
    original: np.ndarray, decoded: Overlay, number: int, colour: Colour, most: float, workers: Workers
) -> Mends:
    """Mend these cells of a plane in place. Only the smooth part of their error is coded, if that does."""
    side, given = decoded.cells.shape[1], decoded.cells.copy()
    wanted, inside = Overlay.of(original, decoded.where, side).cells, decoded.inside(original.shape[1:])
    found, left = Mends.blank(len(given), side), np.arange(len(given))
    areas = inside.reshape(-1, 4, side // 4, 4, side // 4).sum(axis=(2, 4))
    allowed = most / broad_weight(number, colour)
    for tried in range(_TRIES + 1):
        if not len(left):
            break
        is_last = tried == _TRIES
        target = wanted[left] if is_last else _smoothly_toward(given[left], wanted[left])
        cells = given[left]
        limits = allowed * areas[left].sum(axis=(1, 2)) * (0.9 if is_last else 0.5**tried)
        if is_last:  # So that a patch that the picture's edge cuts short holds too.
            limits = np.where((areas[left] % (side // 4) ** 2).any(axis=(1, 2)), limits / 16, limits)
        mends = mend_cells(target, cells, limits, workers)
        found.heads[left], found.levels[left], decoded.cells[left] = mends.heads, mends.levels, cells
        spans = [(0, 255), (BLACK, WHITE)] if colour.limited and not number else [(0, 255)]
        errors = [
            _broad_errors(
                wanted[left].clip(*span) - cells.clip(*span).astype(np.int16), inside[left], areas[left]
            )
            for span in spans
        ]
        left = left[np.maximum.reduce(errors) > allowed]
    found.heads[:, PLACE] = np.flatnonzero(decoded.where)
    return found


def _broad_errors(differences: np.ndarray, inside: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Of each cell, as ``Comparison`` measures them. ``areas`` are those of its patches."""
    patch = differences.shape[1] // 4
    sums = (differences * inside).reshape(-1, 4, patch, 4, patch).sum(axis=(2, 4))
    squares = np.square(sums / np.maximum(areas, 1))
    return np.maximum(*(np.average(squares, (1, 2), weights) for weights in (areas, areas > 0)))


def _smoothly_toward(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The cells, with the smoothest change that gives their sixteen patches the wanted means."""
    side = given.shape[1]
    means = np.kron(np.eye(4), np.ones((1, side // 4)) * 4 / side)
    waves = transform(side, side, False)[:4].T
    smooth = (waves @ np.linalg.inv(means @ waves) @ means).astype(np.float32)
    return (
        np.rint(given + smooth @ (wanted.astype(np.float32) - given) @ smooth.T).clip(0, 255).astype(np.uint8)
    )
