"""Learn how far each cell usually is from the still, at full size, when nothing is there.

A *cell* is 16x16 pixels, and an *energy* is a mean squared difference of luma (``cells.py``). The *still* is
the median of a chunk's *samples*, its few whole frames. The scene model knows only how the means of 4x4
pixels vary. Whether a cell can be left to the still is judged on its pixels, against the two energies here.
"""

from typing import NamedTuple

import numpy as np

from ....scene.background import evenly_spaced_indices
from .cells import compare_pictures
from .collector import CollectedChunk

# Energies are measured in at most this many samples.
_MAX_MEASURED_SAMPLES = 16
# A cell must be unmarked in this many of them. Otherwise it keeps the energy that it had.
_MIN_CALM_SAMPLES = 4
# The most rms noise, in levels, that is assumed everywhere.
_MAX_NOISE_RMS = 5.0
# A usual energy is at most this many times the scene model's variance. Digits, and people who stand about,
# differ from the still in most samples, but the model keeps them out of its variances.
_MAX_VARIANCE_MULTIPLE = 12.0
# Coding noise is at most this share of the energy of a cell's own texture.
_MAX_TEXTURE_SHARE = 0.7
# It is at most this energy. A larger difference all over the picture is a real change.
_MAX_CODING_NOISE = 130.0


class UsualChange(NamedTuple):
    """What is usual in one chunk. The arrays are (rows, columns).

    Attributes:
        coding_noise: The energy by which the camera's own coding makes a cell differ from the still. Each of
            its keyframes draws a texture a little differently.
        energies: The cell's *usual energy*: that noise, or more where leaves or water move.
        has_digits: The cells of a clock, in which only noise is usual, even if leaves move behind it.
        noise_rms: The noise in a typical part of the picture, in levels.
    """

    coding_noise: np.ndarray
    energies: np.ndarray
    has_digits: np.ndarray
    noise_rms: float


class UsualChangeLearner:
    """Measures each chunk of a clip in turn, and remembers the cells that objects hide."""

    def __init__(self, shape: tuple[int, int]) -> None:
        # Each cell's median energy in the last chunk that showed enough of it, or NaN if none has.
        self._energies = np.full(shape, np.nan, np.float32)

    def learn(
        self,
        chunk: CollectedChunk,
        still: np.ndarray,
        stored_still: np.ndarray | None,
        has_digits: np.ndarray,
    ) -> UsualChange:
        """Return what is usual in a chunk, given the luma of its own still and of any that is stored."""
        self._measure_calm_cells(chunk, still)
        is_known = ~np.isnan(self._energies)
        noise_energy = float(np.median(self._energies[is_known])) if is_known.any() else 0.0
        noise_energy = min(max(noise_energy, 0), _MAX_NOISE_RMS**2)
        energies = np.where(is_known, self._energies, noise_energy)
        energies = np.minimum(energies, _MAX_VARIANCE_MULTIPLE * chunk.variances * ~has_digits)

        others = [chunk.samples[0][0], chunk.samples[max(chunk.samples)][0]]
        coding_noise = _coding_noise(still, others if stored_still is None else [*others, stored_still])
        return UsualChange(coding_noise, np.maximum(energies, coding_noise), has_digits, noise_energy**0.5)

    def _measure_calm_cells(self, chunk: CollectedChunk, still: np.ndarray) -> None:
        """Record each cell's median energy over the samples in which it is not marked, if those are enough."""
        times = np.array(list(chunk.samples))[
            evenly_spaced_indices(len(chunk.samples), _MAX_MEASURED_SAMPLES)
        ]
        energies = np.stack([compare_pictures(chunk.samples[t][0], still).pattern for t in times])
        is_calm = ~chunk.marks[times]
        calm_counts = is_calm.sum(axis=0)
        ranked = np.sort(np.where(is_calm, energies, np.inf), axis=0)
        medians = np.take_along_axis(ranked, calm_counts[None] // 2, axis=0)[0]
        np.copyto(self._energies, medians, where=calm_counts >= _MIN_CALM_SAMPLES)


def _coding_noise(still: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return each cell's coding noise, from how a still differs from other pictures of the scene.

    The noise grows with a cell's texture. So cells are sorted into octaves by their texture, and each gets
    the median difference of its octave, in the picture for which that is largest.
    """
    textures = np.maximum(compare_pictures(still, np.zeros_like(still)).detail, 0)
    octaves = np.log2(1 + textures).astype(int)
    energies = np.stack([compare_pictures(still, other).detail for other in others])
    noise = np.zeros_like(textures)
    for octave in np.unique(octaves):
        is_alike = octaves == octave
        noise[is_alike] = np.median(energies[:, is_alike], axis=1).max()
    return np.minimum(noise, _MAX_TEXTURE_SHARE * textures).clip(0, _MAX_CODING_NOISE)
