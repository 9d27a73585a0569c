"""How much each patch of a scene usually stirs: noise, leaves and water, but not traffic or what creeps."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from ...base.jit import float32, kernel
from ..background import evenly_spaced_indices, temporal_order_statistic
from ..grid import cell_mean_square_differences, cell_means, frame_quantiles, repeat_cells
from .reduction import PatchStatistics

_SAMPLES, _FEWEST = 23, 6
"""The frames that are looked at. With fewer than the second, nothing is learnt."""
_CALM, _LIKE_CALM = 0.25, 6.0
"""The usual energy is the mean of those within so many times this quantile, so traffic is not usual."""
_MOST = 42.0**2
_MOST_BLOB = 20.0**2
"""Leaves and water cancel in the mean of some pixels. What always leaves this much there is dense traffic."""
_SLOW, _LEAST_SLOW, _BEHIND_SLOW = 36.0, 6.0**2, 1.5**2
"""With this many times the energy of its changes from frame to frame, and at least the second energy, a cell
holds something slow: leaves reach about 20 times. If nothing else is known, the third is then usual."""
_ALONE, _FURTHER = 6.0, 3.5
"""A third of that is enough in a cell with this many times the energy around it, if it differs this many
times more over half the run than over an eighth."""
_PULSE = 3.0
"""Frames in which a typical cell changes this many times more than usual are a camera's keyframes."""
_GROWTH, _SLOW_GROWTH, _LEAST_STEP = 2.5, 1.1, 2.0
"""With each new run, the usual energy rises by at most these factors, once this is added."""
_HALF_LIFE, _LULL = 240.0, 4.0
"""It falls by at most half in this many seconds, so that the next gust is expected. But no more than so many
times what a place does now counts as usual: what stirred there may be gone."""
_PATCHY, _MOST_PATCHY = 7, 3.0**2
"""A camera renews its noise block by block, so a place is so many patches wide, for up to this energy."""
_IN_THE_MEAN = 0.06
"""Of such artefacts' energy, the share that a mean over 3x3 patches has."""
_MASKING, _MOST_MASKED = 0.3**2, 6.0**2
"""Each keyframe of a camera redraws a texture, differently by this share of its energy, up to the second."""


class UsualEnergies(NamedTuple):
    """What ``PatchStatistics`` usually has under these names, for each patch."""

    energies: np.ndarray
    smoothed_energies: np.ndarray


class BackgroundVariance(NamedTuple):
    """Attributes:
    usual: What counts as usual now.
    remembered: What has been usual in the last minutes, and counts again once the place stirs.
    is_held: The cells where something is in front of the scene, so that little is learnt.
    """

    usual: UsualEnergies
    remembered: UsualEnergies
    is_occluded: np.ndarray


def update_background_variance(
    reduced: PatchStatistics,
    before: BackgroundVariance | None,
    is_covered: np.ndarray,
    seconds: float,
    is_new: bool,
) -> BackgroundVariance | None:
    """After this run of so many seconds, given what was before, if anything is known.

    ``is_covered`` are the cells where something has been in front of the scene for most of the run.
    If the scene ``is_new``, as in another light, all but those are learnt afresh.
    """
    if len(reduced.energies) < _FEWEST:
        return before
    now = UsualEnergies(_when_calm(reduced.energies), _when_calm(reduced.smoothed_energies))
    is_slow = _is_slow(now.energies, reduced) | (cell_means(now.smoothed_energies) > _MOST_BLOB)
    first = UsualEnergies(*(np.minimum(one, _each(is_slow, _BEHIND_SLOW, _MOST, one)) for one in now))
    if before is None:
        return BackgroundVariance(first, first, is_covered)
    is_still_there = cell_means(now.energies) > _GROWTH * (cell_means(before.usual.energies) + _LEAST_STEP)
    is_held = is_covered | (before.is_occluded & is_still_there)
    if is_new:
        kept = repeat_cells(is_held, now.energies.shape)
        first = UsualEnergies(
            *(np.where(kept, old, new) for old, new in zip(before.usual, first, strict=True))
        )
        return BackgroundVariance(first, first, is_held)
    is_hidden, decay = repeat_cells(is_slow | is_held, now.energies.shape), 0.5 ** (seconds / _HALF_LIFE)
    usual, remembered = [], []
    for new, old, longer in zip(now, before.usual, before.remembered, strict=True):
        most = np.where(is_hidden, _SLOW_GROWTH * (old + _LEAST_STEP), _GROWTH * (longer + _LEAST_STEP))
        remembered.append(np.maximum(np.minimum(np.minimum(new, _MOST), most), decay * longer))
        usual.append(np.minimum(remembered[-1], np.minimum(_LULL * _nearby(new), most)))
    return BackgroundVariance(UsualEnergies(*usual), UsualEnergies(*remembered), is_held)


def _nearby(energies: np.ndarray) -> np.ndarray:
    near, far = (cv2.dilate(energies, np.ones((side, side))) for side in (3, _PATCHY))
    return np.maximum(near, np.minimum(far, _MOST_PATCHY))


def _when_calm(frames: np.ndarray) -> np.ndarray:
    samples = np.array([cv2.blur(frames[t], (3, 3)) for t in evenly_spaced_indices(len(frames), _SAMPLES)])
    calm, found = (
        temporal_order_statistic(samples, int(_CALM * len(samples))),
        np.empty(frames.shape[1:], np.float32),
    )
    _mean_up_to(samples, _LIKE_CALM * (calm + np.float32(1)), found)
    return found


@kernel
def _mean_up_to(samples: np.ndarray, most: np.ndarray, found: np.ndarray) -> None:
    for y in range(len(most)):
        totals, counts = np.zeros(most.shape[1], np.float32), np.zeros(most.shape[1], np.float32)
        for t in range(len(samples)):
            for x in range(len(totals)):
                is_like = float32(float32(samples[t, y, x]) <= most[y, x])
                totals[x] += is_like * float32(samples[t, y, x])
                counts[x] += is_like
        for x in range(len(totals)):
            found[y, x] = totals[x] / counts[x]


def _each(cells: np.ndarray, inside: float, outside: float, patches: np.ndarray) -> np.ndarray:
    return repeat_cells(np.where(cells, inside, outside).astype(np.float32), patches.shape)


def _is_slow(usual: np.ndarray, reduced: PatchStatistics) -> np.ndarray:
    """The cells that creep one way, where leaves would go to and fro. One by itself does not count."""
    energy = cell_means(usual)
    changes = cell_means(reduced.frame_difference_energies)
    typical, total = frame_quantiles(changes, 0.75, 0).ravel(), changes.sum(axis=0)
    is_gradual = changes[typical > _PULSE * (np.median(typical) + 0.1)].sum(axis=0) < total / 2
    slowness = is_gradual * (energy > _LEAST_SLOW) * energy * len(changes) / (total + 1)
    if not (slowness > _SLOW / 3).any():
        return np.zeros(energy.shape, bool)
    is_alone = energy > _ALONE * ndimage.median_filter(energy, 7)
    near, far = (_apart(reduced.quarter_planes[0], len(changes) // part) for part in (8, 2))
    found = (slowness > _SLOW) | ((slowness > _SLOW / 3) & is_alone & (far > _FURTHER * near))
    beside = cv2.boxFilter(found.view(np.uint8), -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT)
    return (beside > 1) & (found | (slowness > _SLOW / 2) | is_alone)


def _apart(small: np.ndarray, lag: int) -> np.ndarray:
    """Each cell's mean square difference between frames this far apart."""
    lag = max(lag, 1)
    times = evenly_spaced_indices(len(small) - lag, 12)
    return cell_mean_square_differences(small[times + lag], small[times]).mean(axis=0)


def coding_artefact_energies(still: np.ndarray, noise: float) -> UsualEnergies:
    """What a camera's own coding may give each patch at any time, by its texture and the noise's rms."""
    texture = cell_means(cv2.multiply(still, still, dtype=cv2.CV_16U)) - np.square(cell_means(still))
    energies = np.clip(_MASKING * cv2.blur(texture, (3, 3)), noise**2, max(_MOST_MASKED, noise**2))
    return UsualEnergies(energies, _IN_THE_MEAN * energies)
