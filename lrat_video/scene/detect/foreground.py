"""How far each pixel of a small (3, H, W) Y'CbCr frame is from the scene, given how it usually varies.

From one frame's evidence to the mask of its objects.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import Region
from ...base.jit import fast_kernel, uint64
from .background_model import BackgroundModel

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


_FINE, _BROAD = 9, 16
"""The evidence at which a pixel, and its surroundings, are as likely object as not."""
_BESIDE, _MOST_BESIDE = 0.04, 500
"""Beside strong evidence, this share of it is needed on top. That trims blur and glow from an outline."""
_OWN_SHARE = 0.75
_SURE, _LEAST_SURE = 0.8, 4
"""An object is a patch of pixels whose scores are over ``likely``, of which more than this many are sure."""
_SHADOW, _SHADOW_DISCOUNT = (0.45, 0.97), 0.6
"""A shadow dims the scene evenly to between these shares, and leaves its colour."""
_UNEVEN, _COLOURED = 0.004, 6
_CLOSING, _MARGIN = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7,) * 2), 12
_UPHEAVAL, _EVERYWHERE = 0.3, 0.8
"""A change over this share of the picture, which reaches this share of an 8x8 grid, is of light or mode."""


def object_mask(frame: np.ndarray, scene: np.ndarray, model: BackgroundModel, likely: float) -> np.ndarray:
    """uint8, 0 or 255. Only the parts of the picture with some evidence are looked at closely."""
    broad, mask = broad_evidence(frame, scene, model.weights), np.zeros(frame.shape[1:], np.uint8)
    for box in _parts((broad > _BROAD).view(np.uint8)):
        if broad[box.window].max() > 1.5 * _BROAD:
            own = evidence_in_region(box, frame, scene, model.weights, broad)
            mask[box.window] |= _outlined(
                own, frame[0][box.window], scene[0][box.window], model.is_low_noise[box.window], likely
            )
    if cv2.countNonZero(mask) > _UPHEAVAL * mask.size:
        touched = cv2.resize(mask, (8, 8), interpolation=cv2.INTER_AREA) > 25
        mask *= touched.mean() < _EVERYWHERE
    return mask


def _parts(hints: np.ndarray) -> list[Region]:
    """Boxes around the hints, parted wherever enough columns have none."""
    columns = np.flatnonzero(hints.max(axis=0))
    boxes = []
    for run in np.split(columns, 1 + np.flatnonzero(np.diff(columns) > 4 * _MARGIN)) if len(columns) else []:
        rows = np.flatnonzero(hints[:, run[0] : run[-1] + 1].max(axis=1))
        x, y = max(run[0] - _MARGIN, 0), max(rows[0] - _MARGIN, 0)
        boxes.append(Region(x, y, run[-1] + _MARGIN - x, rows[-1] + _MARGIN - y))
    return boxes


def _outlined(
    evidence: ForegroundEvidence, luma: np.ndarray, scene: np.ndarray, quiet: np.ndarray, likely: float
) -> np.ndarray:
    fine, broad, colour = evidence
    beside = np.float32(_BESIDE) * np.minimum(cv2.dilate(broad, np.ones((9, 9))), _MOST_BESIDE)
    score = _OWN_SHARE * fine / (fine + _FINE + beside) + (1 - _OWN_SHARE) * broad / (
        broad + _BROAD + 2 * beside
    )
    ratio = (luma + np.float32(8)) / (np.abs(scene) + np.float32(8))
    mean = cv2.blur(ratio, (5, 5))
    even = cv2.blur(ratio * ratio, (5, 5)) - mean * mean < _UNEVEN
    score *= 1 - np.float32(_SHADOW_DISCOUNT) * (
        even & (mean > _SHADOW[0]) & (mean < _SHADOW[1]) & (colour < _COLOURED)
    )
    smooth = cv2.GaussianBlur(score, (7, 7), 1.3)
    count, labels = cv2.connectedComponents((smooth > likely).view(np.uint8))
    seeded = np.bincount(labels[np.where(quiet, score, smooth) > _SURE], minlength=count) > _LEAST_SURE
    seeded[0] = False
    mask = cv2.morphologyEx(np.asarray((seeded * np.uint8(255)).take(labels)), cv2.MORPH_CLOSE, _CLOSING)
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.medianBlur(cv2.drawContours(mask, outlines, -1, (255,), cv2.FILLED), 3)
