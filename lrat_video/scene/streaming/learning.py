"""Learn a scene's background, and how much each place usually varies, from some seconds of reduced frames.

``model.py`` calls ``learn_scene`` once a second with *samples*, which are frames at least about a quarter of
a second apart. ``marking.py`` then marks whatever differs from the result by far more than is usual.

A *patch* is 4x4 pixels, a *block* is 2x2 patches, and a *cell* is 2x2 blocks. A sample has five *channels*,
with a value for each patch: the means of Y, Cb and Cr, luma smoothed over space and time, and *motion*, the
mean absolute change of luma since the frame before (``patches.py``). A *level* is one step of an 8-bit value,
and an *energy* is a mean squared difference, in levels squared.

The *background* is the samples' median. The *variance* is the energy about the background that noise, leaves
and water usually have, and is learnt for each block. Anything that is learnt as variance will not be marked,
so each kind of thing that matters has a rule to keep it out:

* A change of exposure is no noise. Each sample's luma is first put into the background's light.
* Traffic comes and goes. Only a block's *calm* samples, those of low energy, are averaged.
* A slow object, a person who stands, and a clock's digit change little from one sample to the next. The
  variance is limited to a multiple of that change.
* A small figure that fidgets is *isolated*: it varies while the cells around it do not. It gets their
  variance. A *counter*, such as a clock's hundredths, is found likewise by its motion, and is also reported,
  so that it can be marked in every frame.
* Someone who has come to stand or sit, and moves about there, has changed the background. The variance of
  such an *occupied* cell may not grow.
* Someone near the camera changes smoothed luma more than leaves do, and is taken to hide the scene there.
  Besides, the variance may grow only by a limited factor each second.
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
from .light import relight
from .patches import LUMA, MOTION, SMOOTHED_LUMA

# Energies are measured on at most this many of the samples, which bounds the time that learning takes.
_MAX_MEASURED_SAMPLES = 13
# A block's typical energy is this quantile of its energies over the samples.
_CALM_QUANTILE = 0.3
# A sample is calm in a block if its energy is at most this multiple of (the typical energy + 1).
_CALM_MULTIPLE = 8.0
# A variance is at most this many times the energy between one sample and the next. Leaves and dappled sun
# stay under that. The motion channel has no such limit.
_MAX_SLOWNESS = 6.0
# A calm energy of smoothed luma above this means that a large object or dense traffic hides the scene. No
# variance is learnt there, beyond the camera's noise.
_MAX_SMOOTHED_ENERGY = 14.0**2

# A cell is occupied if its background's luma is over this many levels from its long-term mean.
_OCCUPIED_LEVELS = 24.0
# The weight of each call of ``learn_scene`` in that mean. A parked car joins it within a few minutes.
_LASTING_WEIGHT = 0.01

# The side, in cells, of the square in which a cell is compared with others to see whether it is isolated.
_ISOLATED_WINDOW_CELLS = 9
# Another cell is *alike* if this multiple of its luma variance exceeds the variance of the cell in question.
_ISOLATED_MULTIPLE = 5.0
# A cell is isolated if under this share of its square is alike. Its variance is cut to the square's median.
_MAX_ALIKE_SHARE = 0.19
# A cell with less luma variance than this is never isolated.
_MIN_ISOLATED_ENERGY = 3.0

# A counter is found by the same test, on the square of the median motion. This multiple makes a cell alike.
_COUNTER_MULTIPLE = 5.0
# A cell's motion is isolated if under this share of its square is alike.
_MAX_COUNTER_SHARE = 0.14
# A cell with fewer levels of median motion than this is no counter.
_MIN_COUNTER_MOTION = 2.0
# A cell's score is the running mean of that test, in which the newest has this weight. So a counter is not
# forgotten while someone walks past it.
_COUNTER_SCORE_WEIGHT = 0.2
# Above this score, a cell is taken for a counter.
_MIN_COUNTER_SCORE = 0.35

# A camera's encoder renews its noise only now and then, so noise looks like a slow object. A variance is
# therefore raised to the median energy in a square of this many cells a side.
_NOISE_WINDOW_CELLS = 15
# It is raised no further than this energy.
_MAX_NOISE_ENERGY = 4.0**2
# OpenCV takes wide medians only of 8-bit values, so they are taken of the rms, in this many parts of a level.
_MEDIAN_STEPS_PER_LEVEL = 8
# Noise changes every pixel a little in every frame. The background's motion is at most this many levels.
_MAX_NOISE_MOTION = 3

# The remembered variance is a slowly decaying peak, so that the next gust of wind is expected. In one call
# of ``learn_scene``, it grows to at most this multiple of (its last value + 1).
_MAX_GROWTH = 1.5
# In one call, it falls to no less than this share of its last value.
_DECAY = 0.99
# It counts only up to this multiple of (the present variance + 1), since whatever varied there may be gone.
_LULL_MULTIPLE = 6.0

# Each of a camera's keyframes redraws a texture differently, by about this share of the texture's amplitude.
_TEXTURE_SHARE = 0.2
# At most this many levels are allowed for such an artefact.
_MAX_TEXTURE_LEVELS = 4.0
# Motion is allowed only this share of the artefact's energy, since ``marking.py`` also scales down the motion
# of a frame in which the whole picture jumps.
_MOTION_ARTEFACT_SHARE = 0.2

# The next four have a value for each channel: Y, Cb, Cr, smoothed luma and motion.
# The least variance that a patch is judged against. It sets how faint a thing can be marked.
_MIN_VARIANCES = np.array([3.0, 1.5, 1.5, 2.6, 2.0], np.float32).reshape(-1, 1, 1)
# The greatest variance, before the allowance for gusts.
_MAX_VARIANCES = np.array([900.0, 100.0, 100.0, 100.0, 400.0], np.float32).reshape(-1, 1, 1)
# Wind comes in gusts, so a large variance is multiplied by up to this factor.
_GUST_MULTIPLES = np.array([2.0, 2.0, 2.0, 4.0, 2.0], np.float32).reshape(-1, 1, 1)
# The variance at which that factor is reached.
_WINDY_ENERGIES = np.array([70.0, 70.0, 70.0, 15.0, 70.0], np.float32).reshape(-1, 1, 1)

# Dilating by this spreads a value to its eight neighbours.
_SQUARE = np.ones((3, 3), np.uint8)


class LearntScene(NamedTuple):
    """What is known of a scene at one time.

    Attributes:
        background: (5, patch rows, patch columns) uint8; each channel's median, with motion cut to noise's.
        weights: Shaped like ``background``, float32; one over the variance that each patch is judged against.
        remembered: (5, block rows, block columns) float32; the peak variance of the last minute or two.
        luma_means: (2, cell rows, cell columns) float32; the background's mean luma and smoothed luma.
        lasting_luma: (cell rows, cell columns) float32; the background's mean luma over the last minutes.
        luma_variances: Shaped like ``lasting_luma``; the variance of luma, before the limits and allowances
            that go into ``weights``.
        counter_scores: Shaped like ``lasting_luma``; from 0 to 1, the share of the last seconds in which a
            cell had motion while those around it had little.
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
        """The mask of the cells that change in most frames while those around do not, as a counter's do."""
        return self.counter_scores > _MIN_COUNTER_SCORE


def learn_scene(samples: Sequence[np.ndarray], previous: LearntScene | None) -> LearntScene:
    """Learn the background and the variances from recent samples, and from what was known before.

    Args:
        samples: One or more (5, patch rows, patch columns) uint8 arrays, oldest first.
        previous: The result of the last call, or None. Without it, no cell is taken for occupied, and the
            variances start at whatever these samples show.
    """
    background = _median(samples)
    counter_scores = _counter_scores(background[MOTION], previous)
    np.minimum(background[MOTION], _MAX_NOISE_MOTION, out=background[MOTION])

    luma_means = means_4x4(background[[LUMA, SMOOTHED_LUMA]])
    present = _present_variances([_in_light_of(luma_means[0], sample) for sample in samples], background)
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


def _median(samples: Sequence[np.ndarray]) -> np.ndarray:
    """Return each patch's median over the samples, in each channel."""
    channels, rows, columns = samples[0].shape
    stacked = np.stack(samples).reshape(len(samples), -1, columns)
    return temporal_order_statistic(stacked, len(samples) // 2).reshape(channels, rows, columns)


def _in_light_of(background_means: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return a copy of a sample whose luma is in the light of a background with these cell means.

    Smoothed luma is left as it is. Its changes must show where a large object has hidden the scene.
    """
    relit = sample.copy()
    relight(relit[LUMA], means_4x4(sample[LUMA]), background_means)
    return relit


def _occupied_cells(luma: np.ndarray, lasting_luma: np.ndarray) -> np.ndarray:
    """Return a uint8 mask of the cells whose luma is far from its long-term mean, and of their neighbours.

    The long-term mean is first scaled to the present median, so that a change of overall light is ignored.
    """
    differences = luma - lasting_luma * (np.median(luma) + 1) / (np.median(lasting_luma) + 1)
    return cv2.dilate((np.abs(differences) > _OCCUPIED_LEVELS).view(np.uint8), _SQUARE)


def _counter_scores(usual_motion: np.ndarray, previous: LearntScene | None) -> np.ndarray:
    """Return each cell's updated counter score, from the (patch rows, patch columns) median motion."""
    energies = np.square(means_4x4(usual_motion))
    alike = _share_alike(energies, _ISOLATED_WINDOW_CELLS, _COUNTER_MULTIPLE, _MIN_COUNTER_MOTION**2)
    scores = (alike < _MAX_COUNTER_SHARE).astype(np.float32)
    if previous is None:
        return scores
    return previous.counter_scores + _COUNTER_SCORE_WEIGHT * (scores - previous.counter_scores)


def _present_variances(samples: Sequence[np.ndarray], background: np.ndarray) -> np.ndarray:
    """Return the (5, block rows, block columns) variances that these samples show, whatever came before."""
    # Limit the energy about the background by that between samples, to keep slow things out.
    deviations = _calm_energies([(sample, background) for sample in samples])
    step_energies = _calm_energies(list(pairwise(samples)) or [(background, background)])
    variances = np.minimum(deviations, _MAX_SLOWNESS * step_energies)
    variances[MOTION] = deviations[MOTION]
    is_hidden = cv2.dilate((deviations[SMOOTHED_LUMA] > _MAX_SMOOTHED_ENERGY).view(np.uint8), _SQUARE) > 0
    variances[:, is_hidden] = 0

    block_shape = variances.shape[1:]
    luma_cells = downsample_by_two(variances[LUMA])
    alike = _share_alike(luma_cells, _ISOLATED_WINDOW_CELLS, _ISOLATED_MULTIPLE, _MIN_ISOLATED_ENERGY)
    is_isolated_cell = alike < _MAX_ALIKE_SHARE
    is_isolated = _enlarged(cv2.dilate(is_isolated_cell.view(np.uint8), _SQUARE), block_shape) > 0

    # In each channel, lower the isolated blocks to their surroundings, and then raise all to the noise.
    for variance, deviation in zip(variances, deviations, strict=True):
        around = _enlarged(_median_around(downsample_by_two(variance), _ISOLATED_WINDOW_CELLS), block_shape)
        np.minimum(variance, around, out=variance, where=is_isolated)
        noise = _enlarged(_median_around(downsample_by_two(deviation), _NOISE_WINDOW_CELLS), block_shape)
        np.maximum(variance, np.minimum(noise, _MAX_NOISE_ENERGY), out=variance)
    return variances


@kernel
def _share_alike(energies: np.ndarray, side: int, multiple: float, min_energy: float) -> np.ndarray:
    """Return for each cell the share of the cells around it whose energy is comparable to its own, or more.

    ``energies`` and the result are (cell rows, cell columns) float32. The cells compared are a square of
    ``side`` cells a side, with the cell itself at its centre, cropped at the picture's edges. One counts if
    ``multiple`` times its energy exceeds the centre's. A cell under ``min_energy`` gets a share of 1.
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
    """Return each block's energy between the two pictures of a pair, averaged over the pairs that are calm.

    Pictures are (5, patch rows, patch columns) uint8. The result is (5, block rows, block columns) float32.
    """
    # Measure evenly spaced pairs, counting back from the newest.
    stride = -(-len(pairs) // _MAX_MEASURED_SAMPLES)
    pairs = pairs[::-stride]
    channels, rows, columns = pairs[0][0].shape
    energies = np.empty((len(pairs), channels, -(-rows // 2), -(-columns // 2)), np.uint16)
    for (first, second), pair_energies in zip(pairs, energies, strict=True):
        _measure_block_energies(first, second, pair_energies)

    flat = energies.reshape(len(pairs), -1, energies.shape[-1])
    # One block's energy is erratic, so calm is judged by the mean of 3x3 blocks.
    around = np.stack([cv2.blur(block_energies, (3, 3)) for block_energies in flat])
    typical = temporal_order_statistic(around, int(_CALM_QUANTILE * len(pairs)))
    is_calm = around <= np.float32(_CALM_MULTIPLE) * (typical + np.float32(1))
    totals = (flat * is_calm).sum(axis=0, dtype=np.uint32)
    means = np.divide(totals, is_calm.sum(axis=0, dtype=np.uint8), dtype=np.float32)
    return means.reshape(energies.shape[1:])


@kernel
def _measure_block_energies(first: np.ndarray, second: np.ndarray, energies: np.ndarray) -> None:
    """Write the rounded mean squared difference of two pictures in each block of 2x2 patches.

    Args:
        first, second: (5, patch rows, patch columns) uint8. An odd last row or column counts twice.
        energies: (5, block rows, block columns) uint16, in levels squared.
    """
    channels, height, width = first.shape
    # The squared differences in each column of patches, summed over one row of blocks.
    sums = np.empty(2 * energies.shape[2], np.int32)
    for channel in range(channels):
        for row in range(energies.shape[1]):
            upper = uint64(2 * row)
            lower = uint64(min(2 * row + 1, height - 1))
            for x in range(uint64(width)):
                above = int32(int32(first[channel, upper, x]) - int32(second[channel, upper, x]))
                below = int32(int32(first[channel, lower, x]) - int32(second[channel, lower, x]))
                sums[x] = above * above + below * below
            sums[len(sums) - 1] = sums[width - 1]
            for column in range(uint64(energies.shape[2])):
                left = uint64(2) * column
                energies[channel, row, column] = int32(sums[left] + sums[left + uint64(1)] + 2) >> 2


def _weights(variances: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return one over the variance that each patch is judged against, in the shape of ``background``.

    ``variances`` is (5, block rows, block columns). Allowances for keyframe artefacts and gusts are added.
    """
    # Leaves sway into the blocks beside them, so each block is allowed its neighbours' largest variance.
    allowed: np.ndarray = np.stack([cv2.dilate(variance, _SQUARE) for variance in variances])

    # A textured block is allowed the artefacts of the camera's keyframes.
    detail = cv2.absdiff(background[LUMA], background[SMOOTHED_LUMA]).astype(np.float32)
    _, block_rows, block_columns = allowed.shape
    texture = cv2.resize(detail, (block_columns, block_rows), interpolation=cv2.INTER_AREA)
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
