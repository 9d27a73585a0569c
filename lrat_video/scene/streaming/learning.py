"""Learn a scene's background, and how much each place usually varies, from some seconds of reduced frames.

``model.py`` calls ``learn_scene`` once a second, with *samples*: frames a quarter of a second apart, each
reduced to five *channels* of 4x4-pixel *patches* (``patches.py``).

An *energy* is a mean squared difference, in levels squared. The background is the samples' median. The
*variance* is the energy that noise, leaves and water usually have, and what is far above it is an object.
So nothing that matters may be learnt as variance. Each such thing is kept out by its own property:

* Traffic passes, so only a place's calm samples are averaged.
* A slow object, someone who stands, and a clock's digit all change little from one sample to the next.
* A small figure that fidgets stirs alone in calm surroundings. So does a fast counter, which is also
  reported, so that it can be marked in every frame.
* Someone who has come to stand or sit, and moves about there, has changed the background.
* Someone near the camera changes smoothed luma more than leaves do, and the variance rises only slowly.

Variances are learnt for *blocks* of 2x2 patches. A *cell* is 2x2 blocks, or 16x16 pixels.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ...base.jit import int32, kernel, uint64
from ...base.planes import downsample_by_two
from ..background import temporal_order_statistic
from ..grid import means_4x4, repeat_cells
from .patches import LUMA, MOTION, SMOOTHED_LUMA

# Energies are measured on at most this many of the samples.
_MAX_MEASURED_SAMPLES = 13
# A block's calm samples are those with at most this multiple of this quantile of its energies.
_CALM_MULTIPLE = 8.0
_CALM_QUANTILE = 0.3
# A variance is at most this many times the energy between one sample and the next. Leaves and dappled sun
# stay under that.
_MAX_SLOWNESS = 6.0
# A calm energy of smoothed luma above this is a large object or dense traffic, and nothing is learnt there.
_MAX_SMOOTHED_ENERGY = 14.0**2

# A cell is occupied if its background is this many levels from its lasting luma, and nothing is learnt there
# either. Each learning has this weight in the lasting luma, so a parked car ends up as part of it.
_OCCUPIED_LEVELS = 24.0
_LASTING_WEIGHT = 0.01

# A cell stirs alone if, in a square of this many cells a side around it, under this share of the cells have
# even its variance divided by this multiple. It then gets their median. It must have at least this variance.
_ISOLATED_WINDOW_CELLS = 9
_MAX_ALIKE_SHARE = 0.19
_ISOLATED_MULTIPLE = 5.0
_MIN_ISOLATED_ENERGY = 3.0
# The same three limits for a cell that moves alone, whose median motion must be at least this many levels.
_MAX_COUNTER_SHARE = 0.14
_COUNTER_MULTIPLE = 5.0
_MIN_COUNTER_MOTION = 2.0
# Each learning has this weight in a cell's score, and above this score the cell is taken for a counter. So a
# counter is not forgotten while someone walks past it.
_COUNTER_SCORE_WEIGHT = 0.2
_MIN_COUNTER_SCORE = 0.35
# A camera renews its noise only now and then, so noise looks slow. Up to this energy, whatever most of a
# square of this many cells a side does is usual anyway.
_MAX_NOISE_ENERGY = 4.0**2
_NOISE_WINDOW_CELLS = 15
# That square's median is taken of amplitudes in eighths of a level, since OpenCV needs 8 bits for it.
_MEDIAN_STEPS_PER_LEVEL = 8
# Noise moves every pixel a little in every frame. Up to this many levels of that are background.
_MAX_NOISE_MOTION = 3

# At each learning, the remembered variance plus one grows by at most this factor, or decays by this one.
_MAX_GROWTH = 1.5
_DECAY = 0.99
# The remembered variance lets the next gust be expected. But at most this many times the present variance
# counts, since whatever stirred there may be gone.
_LULL_MULTIPLE = 6.0

# Each of a camera's keyframes redraws a texture differently, by this share of its amplitude, and at most by
# this many levels.
_TEXTURE_SHARE = 0.2
_MAX_TEXTURE_LEVELS = 4.0
# Motion is allowed only this share of that energy, since ``marking.py`` also allows for a frame that jumps.
_MOTION_ARTEFACT_SHARE = 0.2
# The least and the greatest variance of each channel. The least set how faint a thing is kept sharp.
_MIN_VARIANCES = np.array([3.0, 1.5, 1.5, 2.6, 2.0], np.float32).reshape(-1, 1, 1)
_MAX_VARIANCES = np.array([900.0, 100.0, 100.0, 100.0, 400.0], np.float32).reshape(-1, 1, 1)
# Wind comes in gusts, so a channel's variance counts up to this many times, as it nears this energy.
_GUST_MULTIPLES = np.array([2.0, 2.0, 2.0, 4.0, 2.0], np.float32).reshape(-1, 1, 1)
_WINDY_ENERGIES = np.array([70.0, 70.0, 70.0, 15.0, 70.0], np.float32).reshape(-1, 1, 1)

_SQUARE = np.ones((3, 3), np.uint8)


class LearntScene(NamedTuple):
    """What is known of a scene at one time.

    Attributes:
        background: (5, rows, columns) uint8; each channel's median for each patch.
        weights: The same shape in float32; one over the variance against which each patch is judged.
        remembered: (5, block rows, block columns) float32; the variance of the last minute or two.
        luma_means: (2, cell rows, cell columns) float32; the background's mean luma and smoothed luma.
        lasting_luma: (cell rows, cell columns) float32; the background's mean luma over the last minutes.
        luma_variances: The same shape; the variance of luma that counts now.
        counter_scores: The same shape; from 0 to 1, how much of the last seconds each cell has moved alone.
    """

    background: np.ndarray
    weights: np.ndarray
    remembered: np.ndarray
    luma_means: np.ndarray
    lasting_luma: np.ndarray
    luma_variances: np.ndarray
    counter_scores: np.ndarray

    @property
    def has_counter(self) -> np.ndarray:
        """The cells that change in nearly every frame while those around do not, as a counter's do."""
        return self.counter_scores > _MIN_COUNTER_SCORE


def learn_scene(samples: Sequence[np.ndarray], previous: LearntScene | None) -> LearntScene:
    """Return what one or more samples show, oldest first, together with what was known a second before."""
    channels, rows, columns = samples[0].shape
    stacked = np.stack(samples).reshape(len(samples), -1, columns)
    background = temporal_order_statistic(stacked, len(samples) // 2).reshape(channels, rows, columns)
    counter_scores = _counter_scores(background[MOTION], previous)
    np.minimum(background[MOTION], _MAX_NOISE_MOTION, out=background[MOTION])

    present = _present_variances(samples, background)
    luma_means = means_4x4(background[[LUMA, SMOOTHED_LUMA]])
    if previous is None:
        remembered = present
        lasting_luma = luma_means[0]
    else:
        lasting_luma = previous.lasting_luma + _LASTING_WEIGHT * (luma_means[0] - previous.lasting_luma)
        is_occupied = _enlarged(_occupied_cells(luma_means[0], lasting_luma), present.shape[1:]) > 0
        limited = np.where(is_occupied, 0, np.minimum(present, _MAX_GROWTH * (previous.remembered + 1)))
        remembered = np.maximum(limited, _DECAY * previous.remembered)
    variances = np.minimum(remembered, _LULL_MULTIPLE * (present + 1))
    return LearntScene(
        background=background,
        weights=_weights(variances, background),
        remembered=remembered,
        counter_scores=counter_scores,
        luma_means=luma_means,
        lasting_luma=lasting_luma,
        luma_variances=downsample_by_two(variances[LUMA]),
    )


def _occupied_cells(luma: np.ndarray, lasting_luma: np.ndarray) -> np.ndarray:
    """Return 1 in and beside the cells where something new stands, whatever the light of the whole scene."""
    differences = luma - lasting_luma * (np.median(luma) + 1) / (np.median(lasting_luma) + 1)
    return cv2.dilate((np.abs(differences) > _OCCUPIED_LEVELS).view(np.uint8), _SQUARE)


def _counter_scores(usual_motion: np.ndarray, previous: LearntScene | None) -> np.ndarray:
    """Return the running mean of whether each cell moves alone, from each patch's median motion."""
    energies = np.square(means_4x4(usual_motion))
    alike = _share_alike(energies, _ISOLATED_WINDOW_CELLS, _COUNTER_MULTIPLE, _MIN_COUNTER_MOTION**2)
    scores = (alike < _MAX_COUNTER_SHARE).astype(np.float32)
    if previous is None:
        return scores
    return previous.counter_scores + _COUNTER_SCORE_WEIGHT * (scores - previous.counter_scores)


def _present_variances(samples: Sequence[np.ndarray], background: np.ndarray) -> np.ndarray:
    """Return each channel's variance in each block, by these samples alone."""
    deviations = _calm_energies([(sample, background) for sample in samples])
    steps = _calm_energies(list(pairwise(samples)) or [(background, background)])
    variances = np.minimum(deviations, _MAX_SLOWNESS * steps)
    variances[MOTION] = deviations[MOTION]
    is_hidden = cv2.dilate((deviations[SMOOTHED_LUMA] > _MAX_SMOOTHED_ENERGY).view(np.uint8), _SQUARE) > 0
    variances[:, is_hidden] = 0

    blocks = variances.shape[1:]
    luma_cells = downsample_by_two(variances[LUMA])
    alike = _share_alike(luma_cells, _ISOLATED_WINDOW_CELLS, _ISOLATED_MULTIPLE, _MIN_ISOLATED_ENERGY)
    stirs_alone = alike < _MAX_ALIKE_SHARE
    is_isolated = _enlarged(cv2.dilate(stirs_alone.view(np.uint8), _SQUARE), blocks) > 0

    for variance, deviation in zip(variances, deviations, strict=True):
        around = _enlarged(_median_around(downsample_by_two(variance), _ISOLATED_WINDOW_CELLS), blocks)
        np.minimum(variance, around, out=variance, where=is_isolated)
        noise = _enlarged(_median_around(downsample_by_two(deviation), _NOISE_WINDOW_CELLS), blocks)
        np.maximum(variance, np.minimum(noise, _MAX_NOISE_ENERGY), out=variance)
    return variances


@kernel
def _share_alike(energies: np.ndarray, side: int, multiple: float, min_energy: float) -> np.ndarray:
    """Return the share of a square around each cell that has over its energy divided by ``multiple``.

    The share is 1 for a cell with less than ``min_energy``.
    """
    rows, columns = energies.shape
    shares = np.ones(energies.shape, np.float32)
    for row in range(rows):
        for column in range(columns):
            if energies[row, column] >= min_energy:
                top = max(row - side // 2, 0)
                left = max(column - side // 2, 0)
                square = energies[top : row + side // 2 + 1, left : column + side // 2 + 1]
                alike = 0
                for energy in square.flat:
                    alike += multiple * energy > energies[row, column]
                shares[row, column] = alike / square.size
    return shares


def _calm_energies(pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return each block's mean energy over those pairs of pictures in which it is calm."""
    stride = -(-len(pairs) // _MAX_MEASURED_SAMPLES)
    pairs = pairs[::-stride]
    channels, rows, columns = pairs[0][0].shape
    energies = np.empty((len(pairs), channels, -(-rows // 2), -(-columns // 2)), np.uint16)
    for (first, second), pair_energies in zip(pairs, energies, strict=True):
        _measure_block_energies(first, second, pair_energies)

    flat = energies.reshape(len(pairs), -1, energies.shape[-1])
    # One block's energy is too erratic to tell a calm sample by.
    around = np.stack([cv2.blur(block_energies, (3, 3)) for block_energies in flat])
    typical = temporal_order_statistic(around, int(_CALM_QUANTILE * len(pairs)))
    is_calm = around <= np.float32(_CALM_MULTIPLE) * (typical + np.float32(1))
    totals = (flat * is_calm).sum(axis=0, dtype=np.uint32)
    means = np.divide(totals, is_calm.sum(axis=0, dtype=np.uint8), dtype=np.float32)
    return means.reshape(energies.shape[1:])


@kernel
def _measure_block_energies(first: np.ndarray, second: np.ndarray, energies: np.ndarray) -> None:
    """Write the rounded mean squared difference in each 2x2 block of two (5, rows, columns) uint8 arrays."""
    channels, height, width = first.shape
    line = np.empty(2 * energies.shape[2], np.int32)
    for channel in range(channels):
        for row in range(energies.shape[1]):
            upper = uint64(2 * row)
            lower = uint64(min(2 * row + 1, height - 1))
            for x in range(uint64(width)):
                above = int32(int32(first[channel, upper, x]) - int32(second[channel, upper, x]))
                below = int32(int32(first[channel, lower, x]) - int32(second[channel, lower, x]))
                line[x] = above * above + below * below
            line[len(line) - 1] = line[width - 1]
            for column in range(uint64(energies.shape[2])):
                left = uint64(2) * column
                energies[channel, row, column] = int32(line[left] + line[left + uint64(1)] + 2) >> 2


def _weights(variances: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return one over the variance against which each patch is judged, from the variances of blocks."""
    # What stirs also moves about, so each block is allowed what is usual next to it.
    allowed: np.ndarray = np.stack([cv2.dilate(variance, _SQUARE) for variance in variances])

    detail = cv2.absdiff(background[LUMA], background[SMOOTHED_LUMA]).astype(np.float32)
    texture = cv2.resize(detail, allowed.shape[:0:-1], interpolation=cv2.INTER_AREA)
    artefacts = np.square(np.minimum(_TEXTURE_SHARE * texture, _MAX_TEXTURE_LEVELS))
    allowed[LUMA] = np.maximum(allowed[LUMA], artefacts)
    allowed[MOTION] = np.maximum(allowed[MOTION], _MOTION_ARTEFACT_SHARE * cv2.dilate(artefacts, _SQUARE))

    allowed = allowed.clip(_MIN_VARIANCES, _MAX_VARIANCES)
    allowed *= 1 + (_GUST_MULTIPLES - 1) * np.minimum(np.square(allowed / _WINDY_ENERGIES), 1)
    return np.stack([_enlarged(weights, background.shape[1:]) for weights in 1 / allowed])


def _enlarged(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Repeat each value twice each way, from cells to blocks or from blocks to patches, and crop to fit."""
    return repeat_cells(values, shape, side=2)


def _median_around(energies: np.ndarray, side: int) -> np.ndarray:
    """Return the median energy in a square of this many cells a side around each cell."""
    amplitudes = cv2.convertScaleAbs(np.sqrt(energies), alpha=_MEDIAN_STEPS_PER_LEVEL)
    return np.square(cv2.medianBlur(amplitudes, side) / np.float32(_MEDIAN_STEPS_PER_LEVEL))
