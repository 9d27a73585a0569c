"""Find a clock where the scene is restless, so that its changes never pass for those of leaves or noise.

What stirs by itself in calm surroundings is no scene: it may be a clock, or someone who sits there.
"""

import cv2
import numpy as np
from scipy import ndimage

from ...base.jit import inner_kernel, int16, kernel, uint64
from ..background import CELL, evenly_spaced_indices
from ..grid import cell_maxima, cell_means, marked_indices, repeat_cells
from ..marks import dilate_marks_spatially

_RESTLESS = 8.0**2
"""Where less is usual, a digit's change is unusual anyway."""
_STEP, _ALONE, _TICK_SLACK = 45.0**2, 10.0, 0.1
"""A digit changes by this energy, this many times that of the frames around, and this near each second."""
_TICKING = 0.55
"""A digit that ticks is seen to do so in this share of the seconds."""
_LINE, _EDGE = (1, 25), 0.1
"""So many cells around a digit that ticks, and in this share of the picture at its top or bottom, one step is
taken for another digit's."""
_APART, _SURROUNDINGS, _LEAST_APART = 6.0, (5, 15), 18.0**2
"""There a digit may also change in every frame. It then has this many times the usual energy of so many cells
around it, and at least this energy."""
_TALLEST = 0.07
"""Of the picture's height."""
_SAMPLES, _INK, _SAME_INK = 23, 60, 14
"""A pixel of lettering spans this many levels, and comes this near to its cell's brightest or darkest."""
_GAP, _IN_THE_GAP, _LEAST_PIXELS = 0.3, 0.06, 4
"""Such pixels are ink or not: in this share of their span next to ink for under this share of time."""


def find_on_screen_display(
    usual: np.ndarray, luma: np.ndarray, jumps: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    """The cells. ``usual`` is each patch's usual energy, and ``jumps`` that of its change in each frame."""
    restless = cell_maxima(usual) > _RESTLESS
    if not restless.any():
        return restless
    steps, (is_inked, flickers), energy = _steps(jumps, restless), _inked(luma, restless), cell_means(usual)
    is_at_an_edge = np.ones(restless.shape, bool)
    is_at_an_edge[(edge := max(round(_EDGE * len(restless)), 3)) : -edge] = False
    digits = _ticks(steps, seconds) | flickers | (_stands_alone(energy) & is_at_an_edge)
    on_their_line = steps.any(axis=0) & (cv2.dilate(digits.view(np.uint8), np.ones(_LINE)) > 0)
    rim = (cv2.dilate(digits.view(np.uint8), np.ones((3, 3))) > 0) & restless
    return digits | (is_at_an_edge & (is_inked | on_their_line | rim))


def _stands_alone(energy: np.ndarray) -> np.ndarray:
    """The cells of spots that are far more restless than all around, and no larger than a few digits."""
    around = ndimage.median_filter(energy, _SURROUNDINGS)
    spots, _ = ndimage.label(energy > np.maximum(_APART / 2 * around, _LEAST_APART / 4), np.ones((3, 3)))
    tallest = max(round(_TALLEST * len(energy)), 2)
    is_small = [False, *(rows.stop - rows.start <= tallest for rows, _ in ndimage.find_objects(spots))]
    return np.array(is_small)[spots] & (energy > np.maximum(_APART * around, _LEAST_APART))


def _steps(jumps: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """In each frame, which of these cells have a patch that changes at once, between far calmer frames."""
    rows, columns = np.nonzero(repeat_cells(cells, jumps.shape[1:]) & (jumps.max(axis=0) > _STEP))
    own = np.pad(jumps[:, rows, columns], ((1, 2), (0, 0))).astype(np.float32)
    around = np.maximum(np.maximum(own[:-3], own[2:-1]), np.maximum(own[3:], np.median(own, axis=0)))
    times, patches = np.nonzero(own[1:-2] > np.maximum(_STEP, _ALONE * around))
    found = np.zeros((len(jumps), *cells.shape), bool)
    found[times, rows[patches] // 4, columns[patches] // 4] = True
    return found


def _ticks(steps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The cells whose steps come mostly a second apart."""
    found = np.zeros(steps.shape[1:], bool)
    slack = max(_TICK_SLACK, np.ptp(seconds) / len(seconds))
    for row, column in np.argwhere(steps.sum(axis=0) > 1):
        gaps = np.diff(seconds[steps[:, row, column]])
        found[row, column] = (np.abs(gaps - 1) <= slack).sum() >= max(
            len(gaps) / 2, _TICKING * (np.ptp(seconds) - 1)
        )
    return found


def _inked(luma: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these cells have pixels that turn to ink or from it at once; and which do so often."""
    ever, often = np.zeros((2, *cells.shape), bool)
    times = np.array([0, *evenly_spaced_indices(len(luma), _SAMPLES), len(luma) - 1])
    _find_ink(luma, times, marked_indices(cells), ever, often)
    return ever, often


@kernel
def _find_ink(
    luma: np.ndarray, times: np.ndarray, places: np.ndarray, ever: np.ndarray, often: np.ndarray
) -> None:
    samples, (_, height, width) = np.empty((len(times), CELL * CELL), np.int16), luma.shape
    for row, column in places:
        left = CELL * column
        for k in range(len(times)):
            for y in range(CELL):
                given = luma[times[k], min(CELL * row + y, height - 1)]
                for x in range(CELL):
                    samples[k, uint64(CELL * y + x)] = given[uint64(min(left + x, width - 1))]
        for sign in (1, -1):
            is_inked, flickers = _ink_in(samples, sign)
            ever[row, column] |= is_inked
            often[row, column] |= flickers


@inner_kernel
def _ink_in(samples: np.ndarray, sign: int) -> tuple[bool, bool]:
    """Of one cell's (frames, pixels), for bright ink or with a ``sign`` of -1, dark."""
    frames, pixels = samples.shape
    lows, highs = np.full(pixels, 255, np.int16), np.full(pixels, -255, np.int16)
    for k in range(frames):
        for i in range(pixels):
            value = int16(sign * samples[k, i])
            lows[i], highs[i] = min(lows[i], value), max(highs[i], value)
    ink, counts, gaps = highs.max() - _SAME_INK, np.zeros(2), np.zeros(2)
    for i in range(pixels):
        span = highs[i] - lows[i]
        if span <= _INK or highs[i] < ink:
            continue
        inked = flips = in_gap = 0
        for k in range(frames):
            value = sign * samples[k, i]
            inked += value >= ink
            in_gap += ink - _GAP * span < value < ink
            flips += (value >= ink) != (sign * samples[max(k - 1, 0), i] >= ink)
        for kind in range((inked > 2) * (1 + (flips >= frames / 5))):
            counts[kind] += 1
            gaps[kind] += in_gap / frames
    return (
        counts[0] >= _LEAST_PIXELS and gaps[0] < _IN_THE_GAP * counts[0],
        counts[1] >= _LEAST_PIXELS and gaps[1] < _IN_THE_GAP * counts[1],
    )


# Set so that the leaves and water of drive, canoe and highway do not count, and planted things do.
_CORE, _RIM = (8.0, 0.2), (4.0, 0.3)
"""A spot has this many times the energy of all but this share of a window around it."""
_WINDOWS = ((7, 0.0, 2.5**2), (9, 0.2, 8.0**2), (11, 0.4, 14.0**2))
"""Each one's side, as the larger of so many cells and a share of the height, and a spot's least energy."""
_ARTEFACTS = 2.5
"""It also has this many times what the camera's coding may give it."""
_RIM_CELLS = 2


def find_isolated_motion(usual: np.ndarray, artefacts: np.ndarray) -> np.ndarray:
    """The cells, from two energies for each patch."""
    energy, own = cell_maxima(usual), cell_maxima(usual * (usual > _ARTEFACTS * artefacts))
    found, rim = _apart(own, energy, *_CORE), _apart(own, energy, *_RIM)
    for _ in range(_RIM_CELLS):
        found |= dilate_marks_spatially(found[None])[0] & rim
    return found


def _apart(own: np.ndarray, energy: np.ndarray, times: float, most_alike: float) -> np.ndarray:
    found = np.zeros(energy.shape, bool)
    for cells, share, level in _WINDOWS:
        side = max(round(share * len(energy)), cells) | 1
        while (own > level).any():
            alike = cv2.blur((energy > level / times).astype(np.float32), (side, side))
            found |= (own > level) & (alike < most_alike)
            level *= 2
    return found
