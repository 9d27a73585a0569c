"""From one frame's evidence to the mask of its objects."""

import cv2
import numpy as np

from ..base.clip import Region
from .evidence import ForegroundEvidence, broad_evidence, evidence_in_region
from .model import BackgroundModel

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
