"""Learn how far each cell usually is from the still, at full size, when nothing is there.

A *cell* is 16x16 pixels, and an *energy* is a mean squared difference of luma (``cells.py``). The *still* is
the median of a chunk's *samples*, its few whole frames. The scene model knows only how the means of 4x4
pixels vary. Whether a cell can be left to the still is judged on its pixels, against the two energies here.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ....scene.background import evenly_spaced_indices
from .cells import compare_pictures
from .collector import CollectedChunk

# Energies are measured in at most this many samples.
_MAX_MEASURED_SAMPLES = 16
# A cell's energy against the still counts only up to this multiple of that against the sample before. A
# change of light makes a texture differ from the first but hardly from the second, while leaves differ from
# both.
_MAX_STEP_MULTIPLE = 2.0
# A cell must be unmarked in this many of them. Otherwise it keeps the energy that it had.
_MIN_CALM_SAMPLES = 4
# The most rms noise, in levels, that is assumed everywhere.
_MAX_NOISE_RMS = 5.0
# A usual energy is at most this many times the scene model's variance. Digits, and people who stand about,
# differ from the still in most samples, but the model keeps them out of its variances.
_MAX_VARIANCE_MULTIPLE = 10.0
# Among leaves it may be more: as far above the noise as this many times the median of a square of cells
# around.
_MAX_NEIGHBOUR_MULTIPLE = 4.0
_NEIGHBOURHOOD_CELLS = 5
# From one chunk to the next, a cell's energy grows to at most this multiple of (its last value + 1).
_MAX_GROWTH = 2.0
# A cell's mean is clearly off if its squared difference exceeds the sum of these multiples of the objects'
# error limit and of what is usual for that square. That tells a dark boat from the waves.
_SHIFT_LIMITS = 20.0
_SHIFT_USUALS = 50.0
# Up to this multiple of the picture's typical noise, a cell's usual energy is taken for noise too.
_MAX_NOISE_MULTIPLE = 2.0
# The model remembers gusts that a chunk's few samples miss. So a usual energy is at least this many times the
# part of the model's variance that is not noise.
_MIN_VARIANCE_MULTIPLE = 4.5
# That is not so for a cell that is marked in over this share of the frames. The variance there may be that of
# someone who sits and sways.
_MAX_GUST_SHARE = 0.5
# Coding noise is at most this share of the energy of a cell's own texture.
_MAX_TEXTURE_SHARE = 0.7
# It is at most this energy. A larger difference all over the picture is a real change.
_MAX_CODING_NOISE = 130.0
# A difference can be coding noise only if over this share of it is fine detail, which cancels in 4x4 means.
_MIN_DETAIL_SHARE = 0.7
# An octave of texture with fewer cells than this may be one thing, such as a clock. It gets the next lower's
# noise.
_MIN_OCTAVE_CELLS = 40


class UsualChange(NamedTuple):
    """What is usual in one chunk. The arrays are (rows, columns).

    Attributes:
        coding_noise: The energy by which the camera's own coding makes a cell differ from the still. Each of
            its keyframes draws a texture a little differently.
        energies: The cell's *usual energy*: that noise, or more where leaves or water move.
        shifts: The usual square of the cell's mean difference from the still. Even among waves it is small.
        has_digits: The cells of a clock, which must read right even if leaves move behind it.
        noise_rms: The noise in a typical part of the picture, in levels.
    """

    coding_noise: np.ndarray
    energies: np.ndarray
    shifts: np.ndarray
    has_digits: np.ndarray
    noise_rms: float

    @property
    def noise(self) -> np.ndarray:
        """The part of each cell's usual energy that is noise: of the camera's coding, or of its sensor."""
        return np.maximum(
            self.coding_noise, np.minimum(self.energies, _MAX_NOISE_MULTIPLE * self.noise_rms**2)
        )

    def max_shifts(self, object_mse: float) -> np.ndarray:
        """Return the square of the mean difference above which each cell clearly is not the still's.

        ``object_mse`` is the objects' error limit.
        """
        return _SHIFT_LIMITS * object_mse + _SHIFT_USUALS * self.shifts


class UsualChangeLearner:
    """Measures each chunk of a clip in turn, and remembers the cells that objects hide."""

    def __init__(self, shape: tuple[int, int]) -> None:
        # Each cell's median energy in the last chunk that showed enough of it, or NaN if none has.
        self._energies = np.full(shape, np.nan, np.float32)
        self._shifts = np.zeros(shape, np.float32)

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
        around = cv2.medianBlur(energies.astype(np.float32), _NEIGHBOURHOOD_CELLS)
        widespread = noise_energy + _MAX_NEIGHBOUR_MULTIPLE * (around - noise_energy)
        energies = np.minimum(energies, np.maximum(_MAX_VARIANCE_MULTIPLE * chunk.variances, widespread))

        stirring_variances = chunk.variances - _MAX_NOISE_MULTIPLE * np.median(chunk.variances)
        is_occupied = chunk.marks.mean(axis=0) > _MAX_GUST_SHARE
        energies = np.maximum(energies, _MIN_VARIANCE_MULTIPLE * stirring_variances * ~is_occupied)

        others = [chunk.samples[0][0], chunk.samples[max(chunk.samples)][0]]
        coding_noise = _coding_noise(still, others if stored_still is None else [*others, stored_still])
        # In a clock, only the picture's noise is usual.
        energies[has_digits] = 0
        coding_noise[has_digits] = np.minimum(coding_noise[has_digits], noise_energy)
        return UsualChange(
            coding_noise,
            np.maximum(energies, coding_noise),
            self._shifts.copy(),
            has_digits,
            noise_energy**0.5,
        )

    def _measure_calm_cells(self, chunk: CollectedChunk, still: np.ndarray) -> None:
        """Record each cell's median energy over the samples in which it is unmarked, if those are enough."""
        times = np.array(list(chunk.samples))[
            evenly_spaced_indices(len(chunk.samples), _MAX_MEASURED_SAMPLES)
        ]
        samples = [chunk.samples[t][0] for t in times]
        differences = [compare_pictures(sample, still) for sample in samples]
        steps = [compare_pictures(sample, samples[number - 1]) for number, sample in enumerate(samples)]
        energies = [
            np.minimum(difference.pattern, _MAX_STEP_MULTIPLE * step.pattern)
            for difference, step in zip(differences, steps, strict=True)
        ]
        is_calm = ~chunk.marks[times]
        calm_counts = is_calm.sum(axis=0)

        def record_medians(values: list[np.ndarray], record: np.ndarray) -> None:
            ranked = np.sort(np.where(is_calm, values, np.inf), axis=0)
            medians = np.take_along_axis(ranked, calm_counts[None] // 2, axis=0)[0]
            np.copyto(record, medians, where=calm_counts >= _MIN_CALM_SAMPLES)

        max_energies = _MAX_GROWTH * (self._energies + 1)
        record_medians(energies, self._energies)
        np.minimum(self._energies, max_energies, out=self._energies, where=~np.isnan(max_energies))
        record_medians([difference.shift for difference in differences], self._shifts)


def _coding_noise(still: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return each cell's coding noise, from how a still differs from other pictures of the scene.

    The noise grows with a cell's texture. So cells are sorted into octaves by their texture, and each gets
    the median difference of its octave, in the picture for which that is largest.
    """
    textures = np.maximum(compare_pictures(still, np.zeros_like(still)).detail, 0)
    octaves = np.log2(1 + textures).astype(int)
    differences = [compare_pictures(still, other) for other in others]
    energies = np.stack(
        [
            np.where(change.detail > _MIN_DETAIL_SHARE * change.pattern, change.detail, 0)
            for change in differences
        ]
    )

    noise = np.zeros_like(textures)
    octave_noise = 0.0
    for octave in np.unique(octaves):
        is_alike = octaves == octave
        if is_alike.sum() >= _MIN_OCTAVE_CELLS:
            octave_noise = np.median(energies[:, is_alike], axis=1).max()
        noise[is_alike] = octave_noise
    return np.minimum(noise, _MAX_TEXTURE_SHARE * textures).clip(0, _MAX_CODING_NOISE)
