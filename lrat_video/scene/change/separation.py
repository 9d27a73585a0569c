"""Split a run of frames into scene and objects, for each cell of each frame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import cv2
import numpy as np

from ..background import (
    CELL,
    PATCH,
    evenly_spaced_indices,
    fit_gain_and_offset,
    lighting_to_fixed_point,
    measure_cell_energies,
    swap_cells_with_background,
)
from ..grid import marked_indices
from ..marks import bridge_time_gaps, dilate_marks

_OUTLIER = 5.0
"""An object's patch has this many times the energy that its cell has when calm."""
_CALM_QUANTILE = 0.2
_FAINT = 0.45
"""Beside a sure mark, this share of the threshold's energy is enough."""
_STRONG = 16.0
"""Times the energy from which a cell is marked."""
_WHOLE_CELL = 0.2
"""A change that fills a cell counts at this share of the energy that one patch needs."""
_GAP = 4
"""Marks this many frames apart are joined: a cell that is let go and taken up again costs more."""
_ASTIR, _RESTLESS = 0.1, 0.3
"""A cell may waver if even when calm it has this share of the threshold's energy. It is restless if it
then passes the threshold in this share of the frames."""
_BROAD, _QUICK, _SHAKING = 0.55, 0.12, 0.6
"""Shares of a cell's energy: in 4x4 means, for a broad change; from frame to frame, for a fine change or
a broad one to be wavering. They part the squares where low rank beat x264 on ten clips from the rest."""


class Separation(NamedTuple):
    """Arrays are (T, rows, columns) or, of the whole run, (rows, columns).

    Attributes:
        stills, lights: For each plane, the still picture and each frame's gain and offset on it.
        objects: Where something stands out from the lit still, and from how its cell usually varies.
        restless: Cells that are seldom at rest, such as leaves, water or all of a shaking picture.
        changed: Where anything differs from the lit still by the threshold, restless or not.
        strong: Where it differs by far more.
        energies: For each plane, the squared difference from the lit still in each cell.
    """

    stills: Sequence[np.ndarray]
    lighting: list[np.ndarray]
    objects: np.ndarray
    restless: np.ndarray
    changed: np.ndarray
    strongly_changed: np.ndarray
    energies: list[np.ndarray]


def separate_objects(
    planes: Sequence[np.ndarray], stills: Sequence[np.ndarray], threshold: float
) -> Separation:
    """``threshold`` is the rms difference over a 4x4 patch from which a change counts, in good light."""
    lights = [fit_gain_and_offset(plane, still) for plane, still in zip(planes, stills, strict=True)]
    shape = len(planes[0]), *(-(-length // CELL) for length in stills[0].shape)
    strength, energies = np.zeros(shape, np.float32), []
    for number, (plane, still, light) in enumerate(zip(planes, stills, lights, strict=True)):
        side, peaks = CELL >> (number > 0), np.zeros(shape, np.float32)
        energies.append(np.zeros(shape, np.float32))
        measure_cell_energies(plane, still, lighting_to_fixed_point(light), side, peaks, energies[-1])
        np.maximum(
            strength, np.maximum(peaks / PATCH**2, energies[-1] / (_WHOLE_CELL * side**2)), out=strength
        )
    brightness = cv2.resize(stills[0], shape[:0:-1], interpolation=cv2.INTER_AREA)
    least = (threshold * np.clip(0.6 + brightness / np.float32(160), None, 1)) ** 2
    changed = strength > least
    calm = np.quantile(strength[evenly_spaced_indices(len(strength), 48)], _CALM_QUANTILE, axis=0).astype(
        np.float32
    )
    wavers = _wavering(planes[0], stills[0], lights[0], changed.any(axis=0) & (calm > _ASTIR * least))
    usual = np.where(wavers, calm, 0)
    limit = np.maximum(least, _OUTLIER * usual)
    sure = strength > limit
    objects = sure | (dilate_marks(sure) & (strength > np.maximum(_FAINT * limit, 0.6 * _OUTLIER * calm)))
    objects = bridge_time_gaps(objects, _GAP)
    restless = wavers & ((changed & ~objects).mean(axis=0) > _RESTLESS)
    return Separation(stills, lights, objects, restless, changed, strength > _STRONG * limit, energies)


def _wavering(luma: np.ndarray, still: np.ndarray, light: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Which of these cells change finely or quickly, as leaves, water, noise or shaking do."""
    rows, columns = np.nonzero(cells)
    ys = np.minimum(CELL * rows[:, None] + np.arange(1, CELL, 2), len(still) - 1)[:, :, None]
    xs = np.minimum(CELL * columns[:, None] + np.arange(1, CELL, 2), still.shape[1] - 1)[:, None, :]
    times, places = evenly_spaced_indices(max(len(luma) - 1, 1), 24), ys * still.shape[1] + xs
    now, then = (
        np.stack([luma[t].take(places) - (light[t, 0] * still.take(places) + light[t, 1]) for t in frames])
        for frames in (times, np.minimum(times + 1, len(luma) - 1))
    )
    broad = now[:, :, ::2] + now[:, :, 1::2]
    broad = (broad[..., ::2] + broad[..., 1::2]) / 4
    energy, broad, jitter = (
        np.median(np.square(one).mean(axis=(2, 3)), axis=0) for one in (now, broad, now - then)
    )
    found = np.zeros(cells.shape, bool)
    found[rows, columns] = jitter > np.where(broad > _BROAD * energy, _SHAKING, _QUICK) * energy
    return found


@contextmanager
def objects_replaced_by_background(
    planes: Sequence[np.ndarray], separation: Separation, marks: np.ndarray
) -> Iterator[None]:
    """Within the block, the marked cells of the planes show the lit still. A copy would be as large again."""
    places, kept = marked_indices(marks), []
    for number, (still, light) in enumerate(
        zip(separation.stills[: len(planes)], separation.lighting, strict=False)
    ):
        side = CELL >> (number > 0)
        kept.append(np.empty((len(places), side, side), np.uint8))
        swap_cells_with_background(
            planes[number], still, lighting_to_fixed_point(light), places, kept[-1], False
        )
    try:
        yield
    finally:
        for plane, still, light, cells in zip(
            planes, separation.stills, separation.lighting, kept, strict=False
        ):
            swap_cells_with_background(plane, still, lighting_to_fixed_point(light), places, cells, True)
