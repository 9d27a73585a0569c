"""How far each pixel of a small (3, H, W) Y'CbCr frame is from the scene, given how it usually varies."""

from typing import NamedTuple

import numpy as np

from ..base.clip import Region
from ..base.jit import fast_kernel, uint64

_REACH = 3
"""Broad differences are means over this many pixels each way. Ripples cancel in them, and bodies do not."""


class ForegroundEvidence(NamedTuple):
    """Squared deviations, in units of the usual: of each pixel, its surroundings, and its colour alone."""

    fine: np.ndarray
    broad: np.ndarray
    colour: np.ndarray


def background_differences(frame: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """(6, H, W): each channel's difference, and then its broad mean."""
    out = np.empty((6, *frame.shape[1:]), np.float32)
    _differences(frame, scene, out)
    return out


def evidence_from_differences(found: np.ndarray, weights: np.ndarray) -> ForegroundEvidence:
    """``found`` is from ``differences``, and ``weights`` is one over their usual squares."""
    out = np.empty((3, *found.shape[1:]), np.float32)
    _weigh(found.reshape(6, -1), weights.reshape(6, -1), out[0].ravel(), out[1].ravel(), out[2].ravel())
    return ForegroundEvidence(*out)


def broad_evidence(frame: np.ndarray, scene: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``weighed(differences(frame, scene), weights).broad``, in one pass that keeps little."""
    out = np.zeros(frame.shape[1:], np.float32)
    _broad(frame, scene, weights, out)
    return out


def evidence_in_region(
    box: Region, frame: np.ndarray, scene: np.ndarray, weights: np.ndarray, broad: np.ndarray
) -> ForegroundEvidence:
    """All of it for a part of the picture, given the ``broad_evidence``."""
    own = broad[box.window]
    fine, colour = np.empty((2, *own.shape), np.float32)
    _fine(frame, scene, weights, int(box.y), int(box.x), fine, colour)
    return ForegroundEvidence(fine, own, colour)


@fast_kernel
def _broad(frame: np.ndarray, scene: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    _, height, width = frame.shape
    sums, share = np.empty(width + 2 * _REACH, np.float32), np.float32(1 / (2 * _REACH + 1) ** 2)
    rows = np.empty((2 * _REACH + 1, width), np.float32)
    for channel in range(3):
        sums[:], rows[:] = 0, 0
        for y in range(height + _REACH):
            at, turn, is_inside = uint64(min(y, height - 1)), uint64(y % len(rows)), np.float32(y < height)
            for x in range(uint64(width)):
                difference = is_inside * (np.float32(frame[channel, at, x]) - scene[channel, at, x])
                sums[x + uint64(_REACH)] += difference - rows[turn, x]
                rows[turn, x] = difference
            for x in range(uint64(width if y >= _REACH else 0)):
                total, row = np.float32(0), uint64(y - _REACH)
                for k in range(2 * _REACH + 1):
                    total += sums[x + uint64(k)]
                out[row, x] += (total * share) * (total * share) * weights[3 + channel, row, x]


@fast_kernel
def _fine(
    frame: np.ndarray,
    scene: np.ndarray,
    weights: np.ndarray,
    top: int,
    left: int,
    fine: np.ndarray,
    colour: np.ndarray,
) -> None:
    colour[:] = 0
    for y in range(len(fine)):
        for channel in range(2, -1, -1):
            target, row = colour[y] if channel else fine[y], uint64(top + y)
            for i in range(uint64(fine.shape[1])):
                x = uint64(left) + i
                difference = np.float32(frame[channel, row, x]) - scene[channel, row, x]
                target[i] = colour[y, i] + difference * difference * weights[channel, row, x]


@fast_kernel
def _differences(frame: np.ndarray, scene: np.ndarray, out: np.ndarray) -> None:
    """Beyond the picture's edge the differences count as zero."""
    _, height, width = frame.shape
    padded, share = np.empty(width + 2 * _REACH, np.float32), np.float32(1 / (2 * _REACH + 1) ** 2)
    for channel in range(3):
        own, broad, sums = out[channel], out[3 + channel], padded[_REACH:]
        for x in range(len(padded)):
            padded[x] = 0
        for y in range(height + _REACH):
            if y < height:
                row, given, usual = own[y], frame[channel, y], scene[channel, y]
                for x in range(width):
                    row[x] = np.float32(given[x]) - usual[x]
                for x in range(width):
                    sums[x] += row[x]
            if y > 2 * _REACH:
                row = own[y - 2 * _REACH - 1]
                for x in range(width):
                    sums[x] -= row[x]
            if y >= _REACH:
                row = broad[y - _REACH]
                for x in range(width):
                    total = np.float32(0)
                    for k in range(2 * _REACH + 1):
                        total += padded[uint64(x + k)]
                    row[x] = total * share


@fast_kernel
def _weigh(
    found: np.ndarray, weights: np.ndarray, fine: np.ndarray, broad: np.ndarray, colour: np.ndarray
) -> None:
    for i in range(len(fine)):
        colour[i] = found[1, i] ** 2 * weights[1, i] + found[2, i] ** 2 * weights[2, i]
    for i in range(len(fine)):
        fine[i] = found[0, i] ** 2 * weights[0, i] + colour[i]
    for i in range(len(fine)):
        broad[i] = (
            found[3, i] ** 2 * weights[3, i]
            + found[4, i] ** 2 * weights[4, i]
            + found[5, i] ** 2 * weights[5, i]
        )
