"""Learn how much each patch of a scene usually varies: by noise, leaves and water, but not by what passes.

When the scene is coded at quarter size, ``encode/coarse/analysis.py`` calls ``update_background_variance``
for each chunk, with the statistics from ``reduction.py``. ``marking.py`` then marks what is several times the
usual. So traffic, and objects that creep or stand, must be kept from counting as usual.
``coding_artefact_energies`` estimates the camera's own noise and artefacts, which the analysis uses as a
lower bound on the usual energies.

A *patch* is 4x4 pixels, and a *cell* 4x4 patches. An *energy* is a mean squared difference from the
background picture, in levels squared. A *smoothed energy* is the square of the mean difference over 3x3
patches.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from ...base.jit import float32, kernel
from ..background import evenly_spaced_indices, temporal_order_statistic
from ..grid import frame_quantiles, mean_square_differences_4x4, means_4x4, repeat_cells
from .reduction import PatchStatistics

# The usual energies are measured on this many evenly spaced frames of a chunk.
_SAMPLES = 23
# Nothing is learnt from a chunk with fewer frames than this.
_MIN_FRAMES = 6
# A patch's calm frames are those whose energy is at most about this multiple of this quantile of its
# energies. Only they are averaged, so that traffic does not become usual.
_CALM_MULTIPLE = 6.0
_CALM_QUANTILE = 0.25
# No more energy than this is ever usual.
_MAX_USUAL_ENERGY = 42.0**2
# A cell with more smoothed energy than this even in its calm frames holds dense traffic, and is treated like
# a slow object. Leaves and water stay below it, because they cancel in the smoothing.
_DENSE_TRAFFIC_ENERGY = 20.0**2

# A cell holds a slow object if its energy is this many times that of its frame-to-frame differences. Leaves
# reach about 20.
_SLOW_OBJECT_RATIO = 36.0
# A cell with no more energy than this holds none, whatever its ratio.
_MIN_SLOW_OBJECT_ENERGY = 6.0**2
# The most energy that is usual behind a slow object, in the first chunk or after a scene change.
_OCCLUDED_ENERGY = 1.5**2
# A third of _SLOW_OBJECT_RATIO is enough in an isolated cell that drifts. A cell is isolated if it has this
# many times the median energy of a square of this many cells a side.
_ISOLATED_MULTIPLE = 6.0
_ISOLATED_WINDOW_CELLS = 7
# It drifts if frames half a chunk apart differ this many times more than frames an eighth of a chunk apart.
_DRIFT_MULTIPLE = 3.5
# The pairs of frames on which that is measured.
_DRIFT_SAMPLES = 12
# A frame is taken for one of the camera's keyframes if the upper quartile of its cells' changes is this many
# times that of the chunk's median frame.
_KEYFRAME_MULTIPLE = 3.0

# In one chunk, the usual energy rises to at most this many times the remembered one. A scene change lifts
# this limit.
_MAX_GROWTH = 2.5
# Behind a slow or standing object, it rises to at most this many times its own last value.
_MAX_OCCLUDED_GROWTH = 1.1
# This energy is added before either factor is applied.
_GROWTH_OFFSET = 2.0
# The remembered energy falls by at most half in this many seconds, so that the next gust is expected.
_HALF_LIFE_SECONDS = 240.0
# The usual energy is also at most this many times the largest energy nearby in this chunk, because whatever
# moved there before may be gone.
_LULL_MULTIPLE = 4.0
# Nearby means within 3x3 patches. But a camera renews its noise block by block, so energies up to this one
# count from a square of this many patches a side.
_MAX_BLOCK_NOISE_ENERGY = 3.0**2
_BLOCK_NOISE_PATCHES = 7

# Each of a camera's keyframes redraws a texture differently, by this share of the texture's variance.
_TEXTURE_ARTEFACT_SHARE = 0.3**2
# That gives at most this energy.
_MAX_TEXTURE_ARTEFACT_ENERGY = 6.0**2
# The share of such artefacts' energy that is left in the smoothed energy.
_SMOOTHED_ARTEFACT_SHARE = 0.06


class UsualEnergies(NamedTuple):
    """Each patch's usual energy and usual smoothed energy, as (rows, columns) float arrays."""

    energies: np.ndarray
    smoothed_energies: np.ndarray


class BackgroundVariance(NamedTuple):
    """What has been learnt of a scene's variance, which is carried from chunk to chunk.

    Attributes:
        usual: What counts as usual now.
        remembered: What has been usual in the last minutes, and counts again once the place moves.
        is_occluded: The cells where something is in front of the scene, so that little is learnt.
    """

    usual: UsualEnergies
    remembered: UsualEnergies
    is_occluded: np.ndarray


def update_background_variance(
    statistics: PatchStatistics,
    previous: BackgroundVariance | None,
    is_covered: np.ndarray,
    seconds: float,
    is_scene_change: bool,
) -> BackgroundVariance | None:
    """Return the variance after a chunk that lasts ``seconds``, or None if nothing is known yet.

    ``is_covered`` has the cells where the caller finds or suspects that something stands in front of the
    scene. After a scene change, such as another light, all but the occluded cells are learnt afresh. A chunk
    of very few frames leaves ``previous`` as it is.
    """
    if len(statistics.energies) < _MIN_FRAMES:
        return previous
    current = UsualEnergies(_calm_mean(statistics.energies), _calm_mean(statistics.smoothed_energies))
    is_slow = _find_slow_objects(current.energies, statistics) | (
        means_4x4(current.smoothed_energies) > _DENSE_TRAFFIC_ENERGY
    )

    # What is usual by this chunk alone.
    ceiling = np.where(is_slow, _OCCLUDED_ENERGY, _MAX_USUAL_ENERGY).astype(np.float32)
    fresh = UsualEnergies(
        *(np.minimum(energies, repeat_cells(ceiling, energies.shape)) for energies in current)
    )
    if previous is None:
        return BackgroundVariance(fresh, fresh, is_covered)

    # A cell stays occluded for as long as it has far more energy than was usual there.
    is_still_there = means_4x4(current.energies) > _MAX_GROWTH * (
        means_4x4(previous.usual.energies) + _GROWTH_OFFSET
    )
    is_occluded = is_covered | (previous.is_occluded & is_still_there)
    if is_scene_change:
        keep_old = repeat_cells(is_occluded, current.energies.shape)
        fresh = UsualEnergies(
            *(np.where(keep_old, old, new) for old, new in zip(previous.usual, fresh, strict=True))
        )
        return BackgroundVariance(fresh, fresh, is_occluded)

    # Otherwise both kinds of energy may rise and fall only so fast.
    is_hidden = repeat_cells(is_slow | is_occluded, current.energies.shape)
    decay = 0.5 ** (seconds / _HALF_LIFE_SECONDS)
    usual = []
    remembered = []
    for new, old_usual, old_remembered in zip(current, previous.usual, previous.remembered, strict=True):
        growth_limit = np.where(
            is_hidden,
            _MAX_OCCLUDED_GROWTH * (old_usual + _GROWTH_OFFSET),
            _MAX_GROWTH * (old_remembered + _GROWTH_OFFSET),
        )
        remembered.append(
            np.maximum(np.minimum(np.minimum(new, _MAX_USUAL_ENERGY), growth_limit), decay * old_remembered)
        )
        usual.append(
            np.minimum(remembered[-1], np.minimum(_LULL_MULTIPLE * _nearby_maximum(new), growth_limit))
        )
    return BackgroundVariance(UsualEnergies(*usual), UsualEnergies(*remembered), is_occluded)


def _nearby_maximum(energies: np.ndarray) -> np.ndarray:
    """Return the largest energy next to each patch. Energies as low as block noise count from further off."""
    near, far = (cv2.dilate(energies, np.ones((side, side))) for side in (3, _BLOCK_NOISE_PATCHES))
    return np.maximum(near, np.minimum(far, _MAX_BLOCK_NOISE_ENERGY))


def _calm_mean(energies: np.ndarray) -> np.ndarray:
    """Return each patch's mean over the calm frames of (T, rows, columns) energies, slightly blurred."""
    samples = np.array(
        [cv2.blur(energies[t], (3, 3)) for t in evenly_spaced_indices(len(energies), _SAMPLES)]
    )
    calm = temporal_order_statistic(samples, int(_CALM_QUANTILE * len(samples)))
    means = np.empty(energies.shape[1:], np.float32)
    _mean_up_to(samples, _CALM_MULTIPLE * (calm + np.float32(1)), means)
    return means


@kernel
def _mean_up_to(samples: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    """Write the mean over time of those (T, rows, columns) samples that are within their patch's limit."""
    for y in range(len(limits)):
        totals = np.zeros(limits.shape[1], np.float32)
        counts = np.zeros(limits.shape[1], np.float32)
        for t in range(len(samples)):
            for x in range(len(totals)):
                is_within = float32(float32(samples[t, y, x]) <= limits[y, x])
                totals[x] += is_within * float32(samples[t, y, x])
                counts[x] += is_within
        for x in range(len(totals)):
            out[y, x] = totals[x] / counts[x]


def _find_slow_objects(calm_energies: np.ndarray, statistics: PatchStatistics) -> np.ndarray:
    """Return the cells with a slow object: far from the background, but changing little between frames.

    Such an object creeps one way, whereas leaves go to and fro. A single slow cell does not count.
    """
    energy = means_4x4(calm_energies)
    changes = means_4x4(statistics.frame_difference_energies)
    typical_change = frame_quantiles(changes, quantile=0.75, minimum=0).ravel()
    total_change = changes.sum(axis=0)

    # A cell that changes mostly at the camera's keyframes shows its coding, and no object.
    is_keyframe = typical_change > _KEYFRAME_MULTIPLE * (np.median(typical_change) + 0.1)
    is_gradual = changes[is_keyframe].sum(axis=0) < total_change / 2
    # The energy over the mean change from frame to frame, or 0 in a cell that is ruled out.
    slowness = is_gradual * (energy > _MIN_SLOW_OBJECT_ENERGY) * energy * len(changes) / (total_change + 1)
    if not (slowness > _SLOW_OBJECT_RATIO / 3).any():
        return np.zeros(energy.shape, bool)

    is_isolated = energy > _ISOLATED_MULTIPLE * ndimage.median_filter(energy, _ISOLATED_WINDOW_CELLS)
    short_change, long_change = (
        _change_over(statistics.quarter_planes[0], len(changes) // parts) for parts in (8, 2)
    )
    is_slow = (slowness > _SLOW_OBJECT_RATIO) | (
        (slowness > _SLOW_OBJECT_RATIO / 3) & is_isolated & (long_change > _DRIFT_MULTIPLE * short_change)
    )

    # Two slow cells must be within a 3x3 square. Next to those, weaker signs are enough.
    slow_nearby = cv2.boxFilter(
        is_slow.view(np.uint8), -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT
    )
    return (slow_nearby > 1) & (is_slow | (slowness > _SLOW_OBJECT_RATIO / 2) | is_isolated)


def _change_over(quarter_luma: np.ndarray, lag: int) -> np.ndarray:
    """Return each cell's mean square difference between frames that are ``lag`` apart."""
    lag = max(lag, 1)
    times = evenly_spaced_indices(len(quarter_luma) - lag, _DRIFT_SAMPLES)
    return mean_square_differences_4x4(quarter_luma[times + lag], quarter_luma[times]).mean(axis=0)


def coding_artefact_energies(still: np.ndarray, noise: float) -> UsualEnergies:
    """Return the energies that a camera's own coding may give each patch at any time.

    They follow from the texture of the (H, W) uint8 luma ``still``, and from the rms ``noise`` in levels.
    """
    # The variance of each patch's 4x4 pixels.
    texture = means_4x4(cv2.multiply(still, still, dtype=cv2.CV_16U)) - np.square(means_4x4(still))
    energies = np.clip(
        _TEXTURE_ARTEFACT_SHARE * cv2.blur(texture, (3, 3)),
        noise**2,
        max(_MAX_TEXTURE_ARTEFACT_ENERGY, noise**2),
    )
    return UsualEnergies(energies, _SMOOTHED_ARTEFACT_SHARE * energies)
