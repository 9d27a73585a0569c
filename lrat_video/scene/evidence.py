"""How far each pixel of a small (3, H, W) Y'CbCr frame is from the scene, given how it usually varies."""

from typing import NamedTuple

import numpy as np

from ..base.jit import fast_kernel, uint64

_REACH = 3
"""Broad differences are means over this many pixels each way. Ripples cancel in them, and bodies do not."""


class Evidence(NamedTuple):
    """Squared deviations, in units of the usual: of each pixel, its surroundings, and its colour alone."""

    fine: np.ndarray
    broad: np.ndarray
    colour: np.ndarray


def differences(frame: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """(6, H, W): each channel's difference, and then its broad mean."""
    out = np.empty((6, *frame.shape[1:]), np.float32)
    _differences(frame, scene, out)
    return out


def weighed(found: np.ndarray, weights: np.ndarray) -> Evidence:
    """``found`` is from ``differences``, and ``weights`` is one over their usual squares."""
    out = np.empty((3, *found.shape[1:]), np.float32)
    _weigh(found.reshape(6, -1), weights.reshape(6, -1), out[0].ravel(), out[1].ravel(), out[2].ravel())
    return Evidence(*out)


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
