"""Estimate a fixed camera's background and the light on it, and compare frames with the two.

The encoder estimates both for each chunk, and ``separation.py`` marks the *cells*, of 16x16 pixels, that
differ from them. The two kernels at the end, which measure cells and paint the background over them, serve
only that, for a scene that is coded at full size. ``evenly_spaced_indices`` and
``temporal_order_statistic`` are general tools for sampling frames and taking their medians.

- A *plane* is the Y, Cb or Cr of a run of frames, as (T, H, W) uint8. Chroma has half the size of luma.
- The *still* is the (H, W) uint8 picture that a plane shows most of the time.
- The *lighting* is a gain and an offset for each frame. The *lit still* is ``gain * still + offset``.
- An *energy* is a squared difference, in levels squared.
- A *patch* is 4x4 pixels, so a cell has 16.
"""

import cv2
import numpy as np

from ..base.clip import CELL
from ..base.jit import inner_kernel, int16, int32, kernel, uint64

# The side of a patch in samples. Patches are the smallest squares in which change is measured.
PATCH = 4

# The still starts as the median of about an eighth of the frames, within these bounds.
_MIN_MEDIAN_FRAMES = 5
_MAX_MEDIAN_FRAMES = 15
# Samples are clipped to within this many levels of their pixel's median. More is taken for a passing object.
_NOISE_LEVELS = 10

# The lighting is fitted on a grid of about this many pixels.
_LIGHTING_POINTS = 1500
# With fewer points than this, no lighting is fitted.
_MIN_LIGHTING_POINTS = 64
# Rounds of reweighting in that fit.
_LIGHTING_ROUNDS = 4
# A ridge on the gain, in levels squared, so that a flat picture keeps a gain of 1.
_GAIN_RIDGE = 4
# The bounds on a (gain, offset).
_MIN_LIGHTING = (0, -1024)
_MAX_LIGHTING = (8, 1024)

# This many frames of a run, besides its first and last, are compared with the previous run's still.
_OCCLUSION_SAMPLES = 6


def evenly_spaced_indices(count: int, max_indices: int) -> np.ndarray:
    """Return up to ``max_indices`` indices into ``count`` items, at the middles of equal intervals."""
    max_indices = min(count, max_indices)
    return (2 * np.arange(max_indices) + 1) * count // (2 * max_indices)


def estimate_background(plane: np.ndarray) -> np.ndarray:
    """Return the still of a (T, H, W) uint8 plane, with less noise than one frame has.

    The median of a few evenly spaced frames removes what passes. Then up to twice as many frames are
    averaged, each clipped to near that median.
    """
    median_count = min(_MAX_MEDIAN_FRAMES, max(len(plane) // 8 | 1, _MIN_MEDIAN_FRAMES))
    median_rank = (min(median_count, len(plane)) - 1) // 2
    median = temporal_order_statistic(plane, median_rank, evenly_spaced_indices(len(plane), median_count))

    times = evenly_spaced_indices(len(plane), 2 * median_count)
    totals = np.empty(plane.shape[1:], np.uint16)
    _sum_clipped_to_median(plane, times, median, totals)
    return cv2.convertScaleAbs(totals, alpha=1 / len(times))


def temporal_order_statistic(frames: np.ndarray, rank: int, times: np.ndarray | None = None) -> np.ndarray:
    """Return each pixel's value of this rank (0 is the smallest) over (T, H, W) frames, as (H, W).

    If ``times`` is given, only the frames with those indices count.
    """
    selected = np.empty_like(frames[0])
    _select_rank(frames, np.arange(len(frames)) if times is None else times, rank, selected)
    return selected


@kernel
def _select_rank(frames: np.ndarray, times: np.ndarray, rank: int, out: np.ndarray) -> None:
    """Write ``temporal_order_statistic`` to ``out``, by a partial sort of whole rows, which vectorises."""
    rows = np.empty((len(times), out.shape[1]), out.dtype)
    width = out.shape[1]
    for y in range(len(out)):
        for k in range(len(times)):
            source = frames[times[k], y]
            for x in range(width):
                rows[k, x] = source[x]

        # Each pass brings the smallest of the remaining values into row ``first``.
        for first in range(rank + 1):
            for k in range(first + 1, len(times)):
                for x in range(width):
                    a = rows[first, x]
                    b = rows[k, x]
                    rows[first, x] = min(a, b)
                    rows[k, x] = max(a, b)

        for x in range(width):
            out[y, x] = rows[rank, x]


@kernel
def _sum_clipped_to_median(
    plane: np.ndarray, times: np.ndarray, median: np.ndarray, totals: np.ndarray
) -> None:
    """Write the sum of these frames to (H, W) uint16 ``totals``, each clipped to near the ``median``."""
    for y in range(len(median)):
        for x in range(median.shape[1]):
            totals[y, x] = 0
        for t in times:
            source = plane[t, y]
            for x in range(median.shape[1]):
                low = int16(int16(median[y, x]) - _NOISE_LEVELS)
                high = int16(int16(median[y, x]) + _NOISE_LEVELS)
                totals[y, x] += min(max(int16(source[x]), low), high)


def fit_gain_and_offset(plane: np.ndarray, still: np.ndarray) -> np.ndarray:
    """Return the gain and offset that best turn the still into each frame, as (T, 2) float32.

    A line is fitted to each frame's difference from the still, against the still's level. The fit is
    iteratively reweighted least squares on a grid of pixels, so that objects count as outliers.
    """
    stride = max(1, int(np.sqrt(still.size / _LIGHTING_POINTS)))
    levels = still[stride // 2 :: stride, stride // 2 :: stride].ravel().astype(np.float32)
    change = plane[:, stride // 2 :: stride, stride // 2 :: stride].reshape(len(plane), -1) - levels
    if len(levels) < _MIN_LIGHTING_POINTS:
        return np.tile(np.array([1, 0], np.float32), (len(plane), 1))

    centred = levels - levels.mean()
    slope = np.zeros((len(plane), 1), np.float32)
    intercept = np.median(change, axis=1, keepdims=True)
    for _ in range(_LIGHTING_ROUNDS):
        misfit = np.abs(change - intercept - slope * centred)
        weights = 1 / (1 + (misfit / (0.5 + misfit.mean(axis=1, keepdims=True))) ** 2) ** 2
        weighted = weights * change

        # Solve the normal equations [[s0, s1], [s1, s2]] @ [intercept, slope] = [b0, b1] by Cramer's rule.
        s0 = weights.sum(axis=1)
        s1 = weights @ centred
        s2 = weights @ centred**2
        s2 = s2 + _GAIN_RIDGE * s0
        b0 = weighted.sum(axis=1)
        b1 = weighted @ centred
        slope, intercept = (np.array([s0 * b1 - s1 * b0, s2 * b0 - s1 * b1]) / (s0 * s2 - s1 * s1))[..., None]

    lighting = np.hstack([1 + slope, intercept - slope * levels.mean()])
    return lighting.clip(_MIN_LIGHTING, _MAX_LIGHTING).astype(np.float32)


def contrast_range(still: np.ndarray) -> float:
    """Return the span of a picture's levels, without its darkest and brightest 3% of pixels."""
    low, high = np.percentile(still[::4, ::4], [3, 97])
    return float(high - low)


def restore_occluded_background(
    stills: list[np.ndarray], earlier_stills: list[np.ndarray], luma: np.ndarray, tolerance: float
) -> list[np.ndarray]:
    """Return a run's stills, with the previous run's put back in the cells that an object only hides.

    Someone slow can fill a cell for most of a short run, and so get into its still. Such a cell no longer
    matches the earlier still, although it does in some sampled frame. To match, the mean absolute difference
    of its luma must be at most ``tolerance`` levels. That frame's difference must also be at most half the
    new still's. Both lists have a still for each plane, and ``luma`` is the run's frames.
    """
    grid_size = tuple(-(-length // CELL) for length in luma.shape[:0:-1])

    def distance_from_earlier(picture: np.ndarray) -> np.ndarray:
        return cv2.resize(cv2.absdiff(picture, earlier_stills[0]), grid_size, interpolation=cv2.INTER_AREA)

    still_distance = distance_from_earlier(stills[0])
    if still_distance.max() <= tolerance:
        return stills

    times = (0, *evenly_spaced_indices(len(luma), _OCCLUSION_SAMPLES), -1)
    closest = np.minimum.reduce([distance_from_earlier(luma[t]) for t in times])
    is_occluded = (still_distance > tolerance) & (closest <= np.minimum(tolerance, still_distance // 2))
    # Matching neighbours are restored too. The stills differ little there, but enough to leave an outline.
    keep_earlier = cv2.dilate(is_occluded.view(np.uint8), np.ones((3, 3))) & (closest <= tolerance)

    restored = []
    for plane_index, (still, earlier) in enumerate(zip(stills, earlier_stills, strict=True)):
        side = CELL if plane_index == 0 else CELL // 2
        mask = keep_earlier.repeat(side, 0).repeat(side, 1)[: len(still), : still.shape[1]]
        restored.append(np.where(mask, earlier, still))
    return restored


def lighting_to_fixed_point(lighting: np.ndarray) -> np.ndarray:
    """Convert (..., 2) gains and offsets to int32 with ten fractional bits, for ``apply_lighting``.

    The offset gains a half, so that ``(gain * sample + offset) >> 10`` rounds to the nearest level.
    """
    return np.rint(lighting * 1024 + (0, 512)).astype(np.int32)


@inner_kernel
def apply_lighting(sample: int, gain: int, offset: int) -> int:
    """Return a sample of the still under a fixed-point gain and offset, clipped to 0..255."""
    return min(max(int32(int32(gain * int32(sample) + offset) >> 10), int32(0)), int32(255))


@kernel
def measure_cell_energies(
    plane: np.ndarray,
    still: np.ndarray,
    lighting: np.ndarray,
    side: int,
    peaks: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Sum the squared differences between a plane and its lit still, over each cell and its worst patch.

    Args:
        lighting: (T, 2), in fixed point.
        side: A cell's side in this plane's samples.
        peaks: (T, rows, columns); receives the sum over each cell's worst patch.
        totals: (T, rows, columns); receives the sum over each whole cell.
    """
    frames, height, width = plane.shape
    columns = totals.shape[2]
    patches_per_side = side // PATCH
    # For each column of samples, the sum over the current row of patches.
    line = np.zeros(columns * side, np.int32)
    # For each column of patches, the maximum and the sum over the current row of cells.
    patch_peaks = np.zeros(columns * patches_per_side, np.int32)
    patch_totals = np.zeros(columns * patches_per_side, np.int32)

    for t in range(frames):
        gain = lighting[t, 0]
        offset = lighting[t, 1]
        for y in range(height):
            source = plane[t, y]
            still_row = still[y]
            for x in range(width):
                difference = int32(int32(source[x]) - apply_lighting(still_row[x], gain, offset))
                line[x] += difference * difference

            # A row of patches ends.
            if y % PATCH == PATCH - 1 or y == height - 1:
                for i in range(len(patch_peaks)):
                    left = uint64(PATCH * i)
                    patch = int32(
                        line[left] + line[left + uint64(1)] + line[left + uint64(2)] + line[left + uint64(3)]
                    )
                    patch_peaks[i] = max(patch_peaks[i], patch)
                    patch_totals[i] += patch
                for x in range(width):
                    line[x] = 0

            # A row of cells ends.
            if y % side == side - 1 or y == height - 1:
                for column in range(columns):
                    peak = 0
                    total = 0
                    for i in range(
                        uint64(column * patches_per_side), uint64((column + 1) * patches_per_side)
                    ):
                        peak = max(peak, patch_peaks[i])
                        total = total + patch_totals[i]
                    peaks[t, y // side, column] = peak
                    totals[t, y // side, column] = total
                for i in range(len(patch_peaks)):
                    patch_peaks[i] = 0
                    patch_totals[i] = 0


@kernel
def swap_cells_with_background(
    plane: np.ndarray,
    still: np.ndarray,
    lighting: np.ndarray,
    cell_indices: np.ndarray,
    saved: np.ndarray,
    restore: bool,
) -> None:
    """Overwrite some cells of a plane with the lit still, or with ``restore``, put their samples back.

    Args:
        lighting: (T, 2), in fixed point.
        cell_indices: (count, 3); each cell's frame, row and column.
        saved: (count, side, side) uint8; holds the cells' own samples between the two calls.
    """
    side = saved.shape[1]
    for i in range(len(cell_indices)):
        t = cell_indices[i, 0]
        top = side * cell_indices[i, 1]
        left = side * cell_indices[i, 2]
        for y in range(top, min(top + side, plane.shape[1])):
            row = plane[t, y, left:]
            still_row = still[y, left:]
            saved_row = saved[i, y - top]
            for x in range(min(side, len(row))):
                if restore:
                    row[x] = saved_row[x]
                else:
                    saved_row[x] = row[x]
                    row[x] = apply_lighting(still_row[x], lighting[t, 0], lighting[t, 1])
