"""Split a chunk into scene and objects, for each 16x16 cell of each frame, when the scene is coded in full.

The encoder calls ``separate_objects`` once it has the chunk's *still*, its picture without the objects.
``encode/full/plan.py`` starts from the result to divide the cells between H.264 and the low-rank layer.
While the low-rank layer is fitted, ``objects_replaced_by_background`` paints the still over H.264's cells. A
coarse scene, which is coded at quarter size, uses ``marking.py`` instead.

The *lit still* is the still under each frame's gain and offset. An *energy* is a squared difference from it.
A cell's *strength* is the mean energy of its worst 4x4 patch, or a multiple of the whole cell's if that is
more, in its worst plane. A cell *wavers* if it changes finely or quickly, as leaves, water, noise or shaking
do. Its *limit* is the strength above which it holds an object: the square of the caller's threshold, which is
lowered in dark cells and raised in wavering ones. Fainter cells beside an object count as part of it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import CELL
from .background import (
    PATCH,
    evenly_spaced_indices,
    fit_gain_and_offset,
    lighting_to_fixed_point,
    measure_cell_energies,
    swap_cells_with_background,
)
from .grid import marked_indices
from .marks import bridge_time_gaps, dilate_marks

# A whole cell's mean energy is divided by this, so a change that fills a cell may be fainter than a patch's.
_WHOLE_CELL_SHARE = 0.2
# In a black cell, the threshold is this share of that in good light.
_DARK_THRESHOLD_SHARE = 0.6
# The cell's mean luma in the still, divided by this, is added to that share, up to a total of 1.
_BRIGHTNESS_LEVELS = 160

# A cell's calm strength is this quantile of its strengths in this many frames.
_CALM_QUANTILE = 0.2
_CALM_SAMPLES = 48
# In a wavering cell, an object has this many times the calm strength.
_OUTLIER_MULTIPLE = 5.0
# Next to a cell that is over its limit, in space or time, a cell needs only this share of its own limit,
# provided that it also has this multiple of its calm strength.
_FAINT_SHARE = 0.45
_FAINT_OUTLIER_MULTIPLE = 0.6 * _OUTLIER_MULTIPLE
# A cell has changed strongly at this many times its limit.
_STRONG_MULTIPLE = 16.0
# Gaps of up to this many frames are marked too. Dropping a cell from H.264 and adding it again costs more.
_MAX_GAP_FRAMES = 4

# A cell may waver only if, even when calm, it has this share of the threshold's energy.
_MIN_WAVERING_SHARE = 0.1
# Wavering is judged on this many pairs of consecutive frames.
_WAVERING_SAMPLES = 24
# The next three shares were chosen on ten clips, to pick out the areas where low rank beat x264.
# A change is broad if more than this share of its energy is in the means of 4x4 pixels. Otherwise it is fine.
_BROAD_SHARE = 0.55
# A fine change wavers if its energy from frame to frame is more than this share of its energy.
_FINE_JITTER_SHARE = 0.12
# A broad change wavers only above this larger share.
_BROAD_JITTER_SHARE = 0.6
# A wavering cell is restless if it passes the threshold, with no object in it, in this share of the frames.
_RESTLESS_SHARE = 0.3


class Separation(NamedTuple):
    """Which cells of a chunk hold objects, and which are restless scene.

    Attributes:
        stills: Each plane's still picture.
        lighting: For each plane, (T, 2); each frame's gain and offset on the still.
        objects: (T, rows, columns) bool; where something stands out from the lit still, and from how its cell
            usually varies.
        restless: (rows, columns) bool; the cells that are seldom at rest, such as leaves, water or all of a
            shaking picture.
        changed: (T, rows, columns) bool; where the strength is over the threshold's square, as lowered in the
            dark. No allowance is made for wavering.
        strongly_changed: (T, rows, columns) bool; where a cell's strength is many times its limit.
        energies: For each plane, (T, rows, columns) float32; the sum of the energies in each cell.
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
    """Compare a chunk's (T, H, W) uint8 planes with their stills, and mark the cells that hold objects.

    ``threshold`` is the rms difference over a patch from which a change counts, in levels and in good light.
    """
    lighting = [fit_gain_and_offset(plane, still) for plane, still in zip(planes, stills, strict=True)]
    shape = len(planes[0]), *(-(-length // CELL) for length in stills[0].shape)
    strength = np.zeros(shape, np.float32)
    energies = []
    for plane_index, (plane, still, light) in enumerate(zip(planes, stills, lighting, strict=True)):
        side = CELL if plane_index == 0 else CELL // 2
        peaks = np.zeros(shape, np.float32)
        energies.append(np.zeros(shape, np.float32))
        measure_cell_energies(plane, still, lighting_to_fixed_point(light), side, peaks, energies[-1])
        np.maximum(
            strength, np.maximum(peaks / PATCH**2, energies[-1] / (_WHOLE_CELL_SHARE * side**2)), out=strength
        )

    # Smaller changes count in the dark.
    _, rows, columns = shape
    brightness = cv2.resize(stills[0], (columns, rows), interpolation=cv2.INTER_AREA)
    threshold_share = np.clip(_DARK_THRESHOLD_SHARE + brightness / np.float32(_BRIGHTNESS_LEVELS), None, 1)
    min_strength = (threshold * threshold_share) ** 2
    changed = strength > min_strength

    # In a wavering cell, an object must also stand out from what the cell does when it is calm.
    times = evenly_spaced_indices(len(strength), _CALM_SAMPLES)
    calm = np.quantile(strength[times], _CALM_QUANTILE, axis=0).astype(np.float32)
    may_waver = changed.any(axis=0) & (calm > _MIN_WAVERING_SHARE * min_strength)
    wavers = _find_wavering(planes[0], stills[0], lighting[0], may_waver)
    usual = np.where(wavers, calm, 0)
    limit = np.maximum(min_strength, _OUTLIER_MULTIPLE * usual)

    sure = strength > limit
    faint_limit = np.maximum(_FAINT_SHARE * limit, _FAINT_OUTLIER_MULTIPLE * calm)
    objects = sure | (dilate_marks(sure) & (strength > faint_limit))
    objects = bridge_time_gaps(objects, _MAX_GAP_FRAMES)
    restless = wavers & ((changed & ~objects).mean(axis=0) > _RESTLESS_SHARE)
    return Separation(
        stills=stills,
        lighting=lighting,
        objects=objects,
        restless=restless,
        changed=changed,
        strongly_changed=strength > _STRONG_MULTIPLE * limit,
        energies=energies,
    )


def _find_wavering(
    luma: np.ndarray, still: np.ndarray, light: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Return which of the (rows, columns) candidate cells waver. Every second pixel each way is looked at."""
    rows, columns = np.nonzero(candidates)
    ys = np.minimum(CELL * rows[:, None] + np.arange(1, CELL, 2), len(still) - 1)[:, :, None]
    xs = np.minimum(CELL * columns[:, None] + np.arange(1, CELL, 2), still.shape[1] - 1)[:, None, :]
    times = evenly_spaced_indices(max(len(luma) - 1, 1), _WAVERING_SAMPLES)
    pixels = ys * still.shape[1] + xs

    # The differences from the lit still at those times and one frame later, as (times, cells, 8, 8).
    current, following = (
        np.stack([luma[t].take(pixels) - (light[t, 0] * still.take(pixels) + light[t, 1]) for t in frames])
        for frames in (times, np.minimum(times + 1, len(luma) - 1))
    )
    means = current[:, :, ::2] + current[:, :, 1::2]
    means = (means[..., ::2] + means[..., 1::2]) / 4
    energy, broad_energy, jitter = (
        np.median(np.square(values).mean(axis=(2, 3)), axis=0)
        for values in (current, means, current - following)
    )

    jitter_share = np.where(broad_energy > _BROAD_SHARE * energy, _BROAD_JITTER_SHARE, _FINE_JITTER_SHARE)
    wavers = np.zeros(candidates.shape, bool)
    wavers[rows, columns] = jitter > jitter_share * energy
    return wavers


@contextmanager
def objects_replaced_by_background(
    planes: Sequence[np.ndarray], separation: Separation, marks: np.ndarray
) -> Iterator[None]:
    """Make the marked cells of the planes show the lit still, until the ``with`` block ends.

    The planes are changed in place, because a copy would take as much memory again. They may be luma alone.
    """
    cell_indices = marked_indices(marks)
    sides = [CELL if plane_index == 0 else CELL // 2 for plane_index in range(len(planes))]
    saved = [np.empty((len(cell_indices), side, side), np.uint8) for side in sides]

    def swap_cells(restore: bool) -> None:
        for plane, still, light, cells in zip(
            planes, separation.stills, separation.lighting, saved, strict=False
        ):
            swap_cells_with_background(
                plane, still, lighting_to_fixed_point(light), cell_indices, cells, restore
            )

    swap_cells(restore=False)
    try:
        yield
    finally:
        swap_cells(restore=True)
