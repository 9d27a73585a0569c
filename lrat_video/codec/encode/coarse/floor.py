"""Keep the floor of a coarse scene: in every cell, the means of 4x4 pixels are close to the original's."""

from collections.abc import Sequence

import numpy as np

from ....base.clip import Colour
from ....base.jit import int32, kernel, uint64
from ....base.workers import Workers
from ...format.bases import transform
from ...format.grids import cell_side
from ...format.mends import PLACE, Mends
from ..measure import chroma_weight
from ..mending import mend_cells

_BATCH = 16
_ROUNDING = 0.5
"""Levels kept in hand where a player rounds the samples as it brings them to the full range."""
_TRIES = 3
_BLACK, _WHITE = 16, 235


def mean_errors(
    original: np.ndarray, decoded: np.ndarray, number: int, colour: Colour, workers: Workers
) -> np.ndarray:
    """For each cell of each frame, the mean square of its patches' mean errors, in the full range."""
    side = cell_side(number)
    found = np.empty((len(original), *(-(-length // side) for length in original.shape[1:])), np.float32)
    parts = (slice(first, first + _BATCH) for first in range(0, len(found), _BATCH))
    is_clipped = colour.limited and not number
    workers.map(
        lambda part: _worse_errors(original[part], decoded[part], side, is_clipped, found[part]), parts
    )
    return found * np.float32(_weight(number, colour))


def _worse_errors(
    original: np.ndarray, decoded: np.ndarray, side: int, is_clipped: bool, found: np.ndarray
) -> None:
    """A player clips limited luma to black and white, so a mean must not rest on samples beyond those."""
    _mean_errors(original, decoded, side, 0, 255, found)
    if is_clipped:
        _mean_errors(original, decoded, side, _BLACK, _WHITE, shown := np.empty_like(found))
        np.maximum(found, shown, out=found)


def _weight(number: int, colour: Colour) -> float:
    return chroma_weight(colour) if number else colour.level**2


def most_error(floor: float, colour: Colour) -> float:
    """The mean square that is aimed under, for one that is promised."""
    return max(np.sqrt(floor) - _ROUNDING * colour.limited, 0.8 * np.sqrt(floor)) ** 2 - 0.005


def mend_means(
    original: np.ndarray,
    decoded: np.ndarray,
    failing: np.ndarray,
    number: int,
    colour: Colour,
    most: float,
    workers: Workers,
) -> Mends:
    """Mend these cells of a plane in place. Only the smooth part of their error is coded, if that does."""
    side, places = cell_side(number), np.argwhere(failing)
    wanted, given = (_cells(plane, places, side) for plane in (original, decoded))
    found, result, left = Mends.blank(len(places), side), given.copy(), np.arange(len(places))
    shapes = np.minimum(np.array(original.shape[1:]) - side * places[:, 1:], side)
    allowed = most / _weight(number, colour)
    for tried in range(_TRIES + 1):
        is_last = tried == _TRIES
        target = wanted[left] if is_last else _smoothly_toward(given[left], wanted[left])
        cells, limits = given[left], allowed * shapes[left].prod(axis=1) * (0.9 if is_last else 0.5**tried)
        if is_last:  # So that a patch that the picture's edge cuts short holds too.
            limits = np.where((shapes[left] % (side // 4)).any(axis=1), limits / 16, limits)
        mends = mend_cells(target, cells, limits, workers)
        found.heads[left], found.levels[left], result[left] = mends.heads, mends.levels, cells
        errors = [_error_of(wanted[k], result[k], shapes[k], colour.limited and not number) for k in left]
        if not len(left := left[np.array(errors) > allowed]):
            break
    for (t, row, column), cell, (height, width) in zip(places, result, shapes, strict=True):
        decoded[t, side * row :, side * column :][:height, :width] = cell[:height, :width]
    found.heads[:, PLACE] = np.flatnonzero(failing)
    return found


def _cells(plane: np.ndarray, places: np.ndarray, side: int) -> np.ndarray:
    """(count, side, side). Beyond the picture's edge they are grey."""
    cells = np.full((len(places), side, side), 128, np.uint8)
    for cell, (t, row, column) in zip(cells, places, strict=True):
        own = plane[t, side * row : side * row + side, side * column : side * column + side]
        cell[: len(own), : own.shape[1]] = own
    return cells


def _error_of(wanted: np.ndarray, result: np.ndarray, shape: Sequence[int], is_clipped: bool) -> float:
    found, (height, width) = np.empty((1, 1, 1), np.float32), shape
    given, decoded = (cell[None, :height, :width].copy() for cell in (wanted, result))
    _worse_errors(given, decoded, len(wanted), is_clipped, found)
    return float(found.item())


def _smoothly_toward(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The cells, with the smoothest change that gives their sixteen patches the wanted means."""
    side = given.shape[1]
    means = np.kron(np.eye(4), np.ones((1, side // 4)) * 4 / side)
    waves = transform(side, side, False)[:4].T
    smooth = (waves @ np.linalg.inv(means @ waves) @ means).astype(np.float32)
    return (
        np.rint(given + smooth @ (wanted.astype(np.float32) - given) @ smooth.T).clip(0, 255).astype(np.uint8)
    )


@kernel
def _mean_errors(
    original: np.ndarray, decoded: np.ndarray, side: int, low: int, high: int, found: np.ndarray
) -> None:
    """Patches at the picture's edge may be smaller. They count fully or by their area, whichever is worse."""
    frames, height, width = original.shape
    least, most = np.uint8(low), np.uint8(high)
    patch, columns = side // 4, found.shape[2]
    line, means = np.zeros(columns * side, np.int32), np.empty(4 * columns, np.float32)
    widths = np.minimum(np.maximum(width - patch * np.arange(4 * columns), 0), patch).astype(np.float32)
    shares = (1 / np.maximum(widths, 1)).astype(np.float32)
    plain, weighted = np.empty(4 * columns, np.float32), np.empty(4 * columns, np.float32)
    for t in range(frames):
        for row in range(found.shape[1]):
            top, bottom = side * row, min(side * row + side, height)
            plain[:], weighted[:] = 0, 0
            for first in range(top, bottom, patch):
                line[:], tall = 0, min(patch, bottom - first)
                for y in range(first, first + tall):
                    a, b = original[t, y], decoded[t, y]
                    for x in range(uint64(width)):
                        line[x] += int32(min(max(a[x], least), most)) - int32(min(max(b[x], least), most))
                for i in range(uint64(len(means))):
                    at, second = uint64(patch) * i, uint64(patch // 2)
                    total = line[at] + line[at + second]
                    if patch == 4:
                        total += line[at + uint64(1)] + line[at + uint64(3)]
                    means[i] = np.float32(total) * shares[i] / np.float32(tall)
                for i in range(uint64(len(means))):
                    plain[i] += means[i] * means[i]
                    weighted[i] += means[i] * means[i] * widths[i] * np.float32(tall)
            for column in range(columns):
                wide, i = min(side, width - side * column), 4 * column
                count = -(-wide // patch) * -(-(bottom - top) // patch)
                found[t, row, column] = max(
                    (plain[i] + plain[i + 1] + plain[i + 2] + plain[i + 3]) / count,
                    (weighted[i] + weighted[i + 1] + weighted[i + 2] + weighted[i + 3])
                    / (wide * (bottom - top)),
                )
