"""Segment the objects in one frame, from how far each pixel is from the background.

The subtractor calls ``object_mask`` for each frame that has changed. It turns evidence into a score for each
pixel, lowers the scores of shadows, and thresholds them with hysteresis. ``learning.py`` uses the evidence to
keep objects out of the model. A frame is downscaled (3, H, W) uint8 Y'CbCr, and its background is float32 of
the same shape.

*Evidence* is a squared difference from the background over its usual variance, summed over the channels.
*Fine* evidence is that of single pixels. *Broad* evidence is that of the mean difference over 7x7 pixels,
in which ripples cancel and bodies do not. ``weights`` are always those of the ``BackgroundModel``: (6, H, W),
the reciprocals of the usual variances. The first three arrays are for the differences in Y, Cb and Cr, and
the last three for their broad means.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import Region
from ...base.jit import fast_kernel, uint64
from .background_model import BackgroundModel

# A broad difference is the mean over a square that reaches this many pixels from its centre.
_BROAD_RADIUS = 3

# The fine and the broad evidence at which a pixel is as likely object as not.
_FINE_MIDPOINT = 9
_BROAD_MIDPOINT = 16
# A part of the picture is looked at closely only if its broad evidence passes this somewhere.
_MIN_PEAK_EVIDENCE = 1.5 * _BROAD_MIDPOINT
# The margin, in pixels, that is scored around such evidence.
_REGION_MARGIN = 12
# Evidence that is more than this many columns apart is looked at in separate regions.
_MAX_REGION_GAP = 4 * _REGION_MARGIN

# The fine midpoint rises by this share of the strongest broad evidence nearby, and the broad midpoint by
# twice as much. That trims blur and glow from an object's outline.
_HALO_SHARE = 0.04
# That nearby evidence is capped at this.
_MAX_HALO_EVIDENCE = 500
# The share of a pixel's score that comes from fine evidence. The rest comes from broad evidence.
_FINE_SCORE_SHARE = 0.75
# A pixel with a higher score than this is a seed: surely part of an object.
_SEED_SCORE = 0.8
# A connected set of likely pixels is an object only if it has more seeds than this.
_MAX_STRAY_SEEDS = 4
# Gaps in an object that are narrower than this disc are closed.
_CLOSING_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))

# A shadow dims the background evenly to between these shares of its luma, and leaves its colour.
_MIN_SHADOW_RATIO = 0.45
_MAX_SHADOW_RATIO = 0.97
# The dimming is even if that share has less variance than this over 5x5 pixels.
_MAX_SHADOW_VARIANCE = 0.004
# The colour is unchanged if it has less evidence than this.
_MAX_SHADOW_COLOUR_EVIDENCE = 6
# Levels that are added to both lumas before they are divided, so that the ratio is steady near black.
_RATIO_OFFSET = 8
# The share of its score that a pixel loses if it looks like shadow.
_SHADOW_DISCOUNT = 0.6

# A mask that covers more than this share of the picture may be a change of light or of the camera's mode.
_GLOBAL_CHANGE_AREA = 0.3
# It is taken for one, and emptied, if it also reaches this share of the squares of an 8x8 grid.
_GLOBAL_CHANGE_SPREAD = 0.8
# It reaches a square if its mean there is over this, which is a tenth of 255.
_REACHED_LEVEL = 25


class ForegroundEvidence(NamedTuple):
    """The evidence for an object at each pixel, as (H, W) float32 arrays.

    Attributes:
        fine: From the pixel's own Y, Cb and Cr.
        broad: From the mean differences around it.
        colour: The part of ``fine`` that comes from Cb and Cr.
    """

    fine: np.ndarray
    broad: np.ndarray
    colour: np.ndarray


def object_mask(
    frame: np.ndarray, background: np.ndarray, model: BackgroundModel, score_threshold: float
) -> np.ndarray:
    """Return an (H, W) uint8 mask that is 255 on the frame's objects, and 0 elsewhere.

    Pixels are scored from 0 to 1, and those over ``score_threshold`` are likely to be of an object. Only the
    parts of the picture with some broad evidence are scored. If the mask would be large and spread over
    nearly all of the picture, that is taken for a change of light, and the mask is empty.
    """
    broad = broad_evidence(frame, background, model.weights)
    mask = np.zeros(frame.shape[1:], np.uint8)
    for region in _regions_around((broad > _BROAD_MIDPOINT).view(np.uint8)):
        window = region.window
        if broad[window].max() > _MIN_PEAK_EVIDENCE:
            evidence = evidence_in_region(region, frame, background, model.weights, broad)
            scores = _score_pixels(evidence, frame[0][window], background[0][window])
            mask[window] |= _segment(scores, model.is_low_noise[window], score_threshold)

    if cv2.countNonZero(mask) > _GLOBAL_CHANGE_AREA * mask.size:
        is_reached = cv2.resize(mask, (8, 8), interpolation=cv2.INTER_AREA) > _REACHED_LEVEL
        if is_reached.mean() >= _GLOBAL_CHANGE_SPREAD:
            mask[:] = 0
    return mask


def _regions_around(candidates: np.ndarray) -> list[Region]:
    """Return regions around the non-zero pixels of an (H, W) mask, split at wide runs of empty columns.

    A region may reach beyond the picture's right and bottom.
    """
    columns = np.flatnonzero(candidates.max(axis=0))
    if not len(columns):
        return []

    regions = []
    for run in np.split(columns, 1 + np.flatnonzero(np.diff(columns) > _MAX_REGION_GAP)):
        rows = np.flatnonzero(candidates[:, run[0] : run[-1] + 1].max(axis=1))
        x = max(run[0] - _REGION_MARGIN, 0)
        y = max(rows[0] - _REGION_MARGIN, 0)
        regions.append(Region(x, y, width=run[-1] + _REGION_MARGIN - x, height=rows[-1] + _REGION_MARGIN - y))
    return regions


def _score_pixels(evidence: ForegroundEvidence, luma: np.ndarray, background_luma: np.ndarray) -> np.ndarray:
    """Return how likely each pixel of a region is to be of an object, from 0 to 1. Shadows score less."""
    fine, broad, colour = evidence
    halo = np.float32(_HALO_SHARE) * np.minimum(cv2.dilate(broad, np.ones((9, 9))), _MAX_HALO_EVIDENCE)
    scores = _FINE_SCORE_SHARE * fine / (fine + _FINE_MIDPOINT + halo)
    scores += (1 - _FINE_SCORE_SHARE) * broad / (broad + _BROAD_MIDPOINT + 2 * halo)

    ratio = (luma + np.float32(_RATIO_OFFSET)) / (np.abs(background_luma) + np.float32(_RATIO_OFFSET))
    mean_ratio = cv2.blur(ratio, (5, 5))
    is_even = cv2.blur(ratio * ratio, (5, 5)) - mean_ratio * mean_ratio < _MAX_SHADOW_VARIANCE
    is_dimmed = (mean_ratio > _MIN_SHADOW_RATIO) & (mean_ratio < _MAX_SHADOW_RATIO)
    is_shadow = is_even & is_dimmed & (colour < _MAX_SHADOW_COLOUR_EVIDENCE)
    scores *= 1 - np.float32(_SHADOW_DISCOUNT) * is_shadow
    return scores


def _segment(scores: np.ndarray, is_low_noise: np.ndarray, score_threshold: float) -> np.ndarray:
    """Return a region's mask of 0 and 255, by hysteresis thresholding of its scores.

    Where noise is low, seeds are taken from the scores before smoothing, so that thin things count.
    """
    smoothed = cv2.GaussianBlur(scores, (7, 7), 1.3)
    count, components = cv2.connectedComponents((smoothed > score_threshold).view(np.uint8))
    labels = np.asarray(components, np.int32)
    is_seed = np.where(is_low_noise, scores, smoothed) > _SEED_SCORE
    is_object = np.bincount(labels[is_seed], minlength=count) > _MAX_STRAY_SEEDS
    is_object[0] = False  # Label 0 is the background.
    mask: np.ndarray = np.asarray((is_object * np.uint8(255)).take(labels))

    # Close gaps, fill holes and smooth the outlines.
    mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _CLOSING_DISC)
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.medianBlur(cv2.drawContours(mask, outlines, -1, (255,), cv2.FILLED), 3)


def background_differences(frame: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return the frame less the background as (6, H, W) float32: Y, Cb and Cr, and then their broad means."""
    out = np.empty((6, *frame.shape[1:]), np.float32)
    _write_differences(frame, background, out)
    return out


def evidence_from_differences(differences: np.ndarray, weights: np.ndarray) -> ForegroundEvidence:
    """Return the evidence for a whole frame, from its ``background_differences``."""
    fine, broad, colour = np.empty((3, *differences.shape[1:]), np.float32)
    _write_evidence(
        differences.reshape(6, -1), weights.reshape(6, -1), fine.ravel(), broad.ravel(), colour.ravel()
    )
    return ForegroundEvidence(fine, broad, colour)


def broad_evidence(frame: np.ndarray, background: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return only the broad evidence for a frame, in one pass that does not store the differences."""
    out = np.zeros(frame.shape[1:], np.float32)
    _add_broad_evidence(frame, background, weights, out)
    return out


def evidence_in_region(
    region: Region, frame: np.ndarray, background: np.ndarray, weights: np.ndarray, broad: np.ndarray
) -> ForegroundEvidence:
    """Return all the evidence for one region of a frame, given the whole frame's ``broad_evidence``."""
    broad_in_region = broad[region.window]
    fine, colour = np.empty((2, *broad_in_region.shape), np.float32)
    _write_fine_evidence(frame, background, weights, int(region.y), int(region.x), fine, colour)
    return ForegroundEvidence(fine, broad_in_region, colour)


@fast_kernel
def _add_broad_evidence(
    frame: np.ndarray, background: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each channel's broad evidence to (H, W) ``out``. Beyond the edges, differences count as zero."""
    _, height, width = frame.shape
    # Each column's sum over the rows in the sliding window, with zeros at both ends.
    column_sums = np.empty(width + 2 * _BROAD_RADIUS, np.float32)
    scale = np.float32(1 / (2 * _BROAD_RADIUS + 1) ** 2)
    # The differences of those rows, as a ring buffer.
    ring = np.empty((2 * _BROAD_RADIUS + 1, width), np.float32)

    for channel in range(3):
        column_sums[:] = 0
        ring[:] = 0
        for y in range(height + _BROAD_RADIUS):
            # Row y enters the window, in place of the oldest.
            source_y = uint64(min(y, height - 1))
            slot = uint64(y % len(ring))
            is_inside = np.float32(y < height)
            for x in range(uint64(width)):
                difference = is_inside * (
                    np.float32(frame[channel, source_y, x]) - background[channel, source_y, x]
                )
                column_sums[x + uint64(_BROAD_RADIUS)] += difference - ring[slot, x]
                ring[slot, x] = difference

            # The window is now centred on an earlier row. Until that is in the picture, this loop is empty.
            for x in range(uint64(width if y >= _BROAD_RADIUS else 0)):
                total = np.float32(0)
                row = uint64(y - _BROAD_RADIUS)
                for k in range(2 * _BROAD_RADIUS + 1):
                    total += column_sums[x + uint64(k)]
                out[row, x] += (total * scale) * (total * scale) * weights[3 + channel, row, x]


@fast_kernel
def _write_fine_evidence(
    frame: np.ndarray,
    background: np.ndarray,
    weights: np.ndarray,
    top: int,
    left: int,
    fine: np.ndarray,
    colour: np.ndarray,
) -> None:
    """Write ``fine`` and ``colour`` evidence for the region of their shape that starts at this corner."""
    colour[:] = 0
    for y in range(len(fine)):
        # Cr and Cb add up in ``colour``. Luma comes last, and its sum with them goes to ``fine``.
        for channel in range(2, -1, -1):
            target = colour[y] if channel else fine[y]
            row = uint64(top + y)
            for i in range(uint64(fine.shape[1])):
                x = uint64(left) + i
                difference = np.float32(frame[channel, row, x]) - background[channel, row, x]
                target[i] = colour[y, i] + difference * difference * weights[channel, row, x]


@fast_kernel
def _write_differences(frame: np.ndarray, background: np.ndarray, out: np.ndarray) -> None:
    """Write ``background_differences`` to ``out``. Beyond the edges, differences count as zero."""
    _, height, width = frame.shape
    # Each column's sum over the rows in the sliding window, with zeros at both ends.
    padded_sums = np.empty(width + 2 * _BROAD_RADIUS, np.float32)
    scale = np.float32(1 / (2 * _BROAD_RADIUS + 1) ** 2)

    for channel in range(3):
        fine = out[channel]
        broad = out[3 + channel]
        column_sums = padded_sums[_BROAD_RADIUS:]
        for x in range(len(padded_sums)):
            padded_sums[x] = 0

        for y in range(height + _BROAD_RADIUS):
            # Row y enters the window.
            if y < height:
                row = fine[y]
                frame_row = frame[channel, y]
                background_row = background[channel, y]
                for x in range(width):
                    row[x] = np.float32(frame_row[x]) - background_row[x]
                for x in range(width):
                    column_sums[x] += row[x]
            # The oldest row leaves it.
            if y > 2 * _BROAD_RADIUS:
                row = fine[y - 2 * _BROAD_RADIUS - 1]
                for x in range(width):
                    column_sums[x] -= row[x]
            # The row at its centre gets its means.
            if y >= _BROAD_RADIUS:
                row = broad[y - _BROAD_RADIUS]
                for x in range(width):
                    total = np.float32(0)
                    for k in range(2 * _BROAD_RADIUS + 1):
                        total += padded_sums[uint64(x + k)]
                    row[x] = total * scale


@fast_kernel
def _write_evidence(
    differences: np.ndarray, weights: np.ndarray, fine: np.ndarray, broad: np.ndarray, colour: np.ndarray
) -> None:
    """Write the three kinds of evidence, each (H * W,), from (6, H * W) differences and weights."""
    for i in range(len(fine)):
        colour[i] = differences[1, i] ** 2 * weights[1, i] + differences[2, i] ** 2 * weights[2, i]
    for i in range(len(fine)):
        fine[i] = differences[0, i] ** 2 * weights[0, i] + colour[i]
    for i in range(len(fine)):
        broad[i] = (
            differences[3, i] ** 2 * weights[3, i]
            + differences[4, i] ** 2 * weights[4, i]
            + differences[5, i] ** 2 * weights[5, i]
        )
