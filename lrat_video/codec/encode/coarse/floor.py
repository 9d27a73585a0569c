"""Keep the floor of a coarse scene: in every cell, the means of 4x4 pixels are close to the original's."""

import numpy as np

from ....base.clip import Colour
from ....base.workers import Workers
from ...format.bases import transform_matrix
from ...format.mends import ResidualBlocks
from ..mending import encode_cell_residuals
from .cell_errors import lowpass_errors, patch_sums
from .comparing import lowpass_weight

_ROUNDING = 0.5
"""Levels kept in hand where a player rounds the samples as it brings them to the full range."""
_TRIES = 3


def floor_mse_with_margin(floor: float, colour: Colour) -> float:
    """The mean square that is aimed under, for one that is promised."""
    return max(np.sqrt(floor) - _ROUNDING * colour.limited, 0.8 * np.sqrt(floor)) ** 2 - 0.005


def encode_lowpass_residuals(
    wanted: np.ndarray,
    cells: np.ndarray,
    inside: np.ndarray,
    number: int,
    colour: Colour,
    most: float,
    workers: Workers,
) -> ResidualBlocks:
    """Mend these cells of a plane in place. Only the smooth part of their error is coded, if that does."""
    side, given = cells.shape[1], cells.copy()
    wanted, areas = np.where(inside, wanted, given), patch_sums(inside)
    found, left = ResidualBlocks.zeros(len(given), side), np.arange(len(given))
    allowed = most / lowpass_weight(number, colour)
    for tried in range(_TRIES + 1):
        if not len(left):
            break
        is_last = tried == _TRIES
        target = wanted[left] if is_last else _smoothly_toward(given[left], wanted[left])
        own = given[left]
        limits = allowed * areas[left].sum(axis=(1, 2)) * (0.9 if is_last else 0.5**tried)
        if is_last:  # So that a patch that the picture's edge cuts short holds too.
            limits = np.where((areas[left] % (side // 4) ** 2).any(axis=(1, 2)), limits / 16, limits)
        mends = encode_cell_residuals(target, own, limits, workers)
        found.headers[left], found.levels[left], cells[left] = mends.headers, mends.levels, own
        left = left[lowpass_errors(wanted[left], own, inside[left], number, colour) > most]
    return found


def _smoothly_toward(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The cells, with the smoothest change that gives their sixteen patches the wanted means."""
    side = given.shape[1]
    means = np.kron(np.eye(4), np.ones((1, side // 4)) * 4 / side)
    waves = transform_matrix(side, side, False)[:4].T
    smooth = (waves @ np.linalg.inv(means @ waves) @ means).astype(np.float32)
    return (
        np.rint(given + smooth @ (wanted.astype(np.float32) - given) @ smooth.T).clip(0, 255).astype(np.uint8)
    )
