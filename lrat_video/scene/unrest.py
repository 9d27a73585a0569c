"""How much each patch of a scene usually stirs: noise, leaves and water, but not traffic or what creeps."""

from typing import NamedTuple

import cv2
import numpy as np

from .patches import by_patch, cell_means
from .reduction import Reduced
from .still import evenly

_SAMPLES, _FEWEST = 23, 6
"""The frames that are looked at. With fewer than the second, nothing is learnt."""
_CALM, _LIKE_CALM = 0.25, 6.0
"""The usual energy is the mean of those within so many times this quantile, so traffic is not usual."""
_MOST = 42.0**2
_SLOW, _LEAST_SLOW, _BEHIND_SLOW = 36.0, 6.0**2, 1.5**2
"""With this many times the energy of its changes from frame to frame, and at least the second energy, a cell
holds something slow: leaves reach about 20 times. If nothing else is known, the third is then usual."""
_PULSES, _IN_PULSES = 3, 0.7
"""But if so few frames make this share of those changes, they are a camera's keyframes."""
_GROWTH, _SLOW_GROWTH, _DECAY = 2.5, 1.1, 0.9
"""The most by which the usual energy follows that of each new run."""
_IN_THE_MEAN = 0.06
"""Of such artefacts' energy, the share that a mean over 3x3 patches has."""
_MASKING, _MOST_MASKED = 0.3**2, 6.0**2
"""Each keyframe of a camera redraws a texture, differently by this share of its energy, up to the second."""


class Usual(NamedTuple):
    """What ``Reduced`` usually has under these names, for each patch."""

    energies: np.ndarray
    blobs: np.ndarray


def unrest(reduced: Reduced, before: Usual | None, is_covered: np.ndarray) -> Usual | None:
    """What is usual after this run, given what was before, if anything is known.

    ``is_covered`` are the cells where something has been in front of the scene for most of the run.
    """
    if len(reduced.energies) < _FEWEST:
        return before
    now = Usual(_when_calm(reduced.energies), _when_calm(reduced.blobs))
    is_slow = _is_slow(now.energies, reduced.jumps)
    if before is None:
        return Usual(*(np.minimum(one, _each(is_slow, _BEHIND_SLOW, _MOST, one)) for one in now))
    growth = _each(is_slow | is_covered, _SLOW_GROWTH, _GROWTH, now.energies)
    pairs = zip(now, before, strict=True)
    return Usual(*(np.clip(np.minimum(new, _MOST), _DECAY * old, growth * (old + 2)) for new, old in pairs))


def _when_calm(frames: np.ndarray) -> np.ndarray:
    samples = np.sort([cv2.blur(frames[t], (3, 3)) for t in evenly(len(frames), _SAMPLES)], axis=0)
    is_like = samples <= _LIKE_CALM * (samples[int(_CALM * len(samples))] + np.float32(1))
    return samples.sum(axis=0, where=is_like, dtype=np.float32) / is_like.sum(axis=0, dtype=np.float32)


def _each(cells: np.ndarray, inside: float, outside: float, patches: np.ndarray) -> np.ndarray:
    return by_patch(np.where(cells, inside, outside).astype(np.float32), patches.shape)


def _is_slow(usual: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The cells that creep one way, where leaves would go to and fro. One by itself does not count."""
    energy, changes = (
        cell_means(usual),
        np.sort([cell_means(one.astype(np.float32)) for one in jumps], axis=0),
    )
    total = changes.sum(axis=0)
    is_gradual = changes[-_PULSES:].sum(axis=0) < _IN_PULSES * total
    found = is_gradual & (energy > np.maximum(_SLOW * total / len(jumps), _LEAST_SLOW))
    beside = cv2.boxFilter(found.view(np.uint8), -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT)
    return (beside > 1) & (energy > _SLOW / 2 * total / len(jumps))


def artefacts(still: np.ndarray, noise: float) -> Usual:
    """What a camera's own coding may give each patch at any time, by its texture and a typical patch's rms."""
    samples = still.astype(np.float32)
    texture = cell_means(samples * samples) - np.square(cell_means(samples))
    energies = np.clip(_MASKING * cv2.blur(texture, (3, 3)), noise**2, max(_MOST_MASKED, noise**2))
    return Usual(energies, _IN_THE_MEAN * energies)
