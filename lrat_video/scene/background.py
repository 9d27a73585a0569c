"""The first terms of a scene: a still picture, and the light on it in each frame.

The kernels that compare frames with a lit still, and that put it in their place.
"""

import cv2
import numpy as np

from ..base.jit import inner_kernel, int16, int32, kernel, uint64

CELL = 16
_SAMPLES, _POINTS = 15, 1500
_NEAR = 10
"""Samples within this of a pixel's median are noise around it, not something passing."""


def evenly_spaced_indices(count: int, most: int) -> np.ndarray:
    """Up to ``most`` places spread over ``count``."""
    most = min(count, most)
    return (2 * np.arange(most) + 1) * count // (2 * most)


def estimate_background(plane: np.ndarray) -> np.ndarray:
    """What a (T, H, W) plane shows most of the time, with less noise than one frame has."""
    count = min(_SAMPLES, max(len(plane) // 8 | 1, 5))
    chosen, totals = evenly_spaced_indices(len(plane), 2 * count), np.empty(plane.shape[1:], np.uint16)
    _sum_near(
        plane,
        chosen,
        temporal_order_statistic(
            plane, (min(count, len(plane)) - 1) // 2, evenly_spaced_indices(len(plane), count)
        ),
        totals,
    )
    return cv2.convertScaleAbs(totals, alpha=1 / len(chosen))


def temporal_order_statistic(frames: np.ndarray, rank: int, times: np.ndarray | None = None) -> np.ndarray:
    """Each pixel's value that has ``rank`` smaller ones, among these frames or all."""
    found = np.empty_like(frames[0])
    _select(frames, np.arange(len(frames)) if times is None else times, rank, found)
    return found


@kernel
def _select(frames: np.ndarray, times: np.ndarray, rank: int, found: np.ndarray) -> None:
    """Whole rows are sorted, which vectorises."""
    rows, width = np.empty((len(times), found.shape[1]), found.dtype), found.shape[1]
    for y in range(len(found)):
        for k in range(len(times)):
            given = frames[times[k], y]
            for x in range(width):
                rows[k, x] = given[x]
        for first in range(rank + 1):
            for k in range(first + 1, len(times)):
                for x in range(width):
                    a, b = rows[first, x], rows[k, x]
                    rows[first, x], rows[k, x] = min(a, b), max(a, b)
        for x in range(width):
            found[y, x] = rows[rank, x]


@kernel
def _sum_near(plane: np.ndarray, times: np.ndarray, median: np.ndarray, totals: np.ndarray) -> None:
    for y in range(len(median)):
        for x in range(median.shape[1]):
            totals[y, x] = 0
        for t in times:
            given = plane[t, y]
            for x in range(median.shape[1]):
                low, high = int16(int16(median[y, x]) - _NEAR), int16(int16(median[y, x]) + _NEAR)
                totals[y, x] += min(max(int16(given[x]), low), high)


def fit_gain_and_offset(plane: np.ndarray, still: np.ndarray) -> np.ndarray:
    """For each frame, the gain and offset that best turn the still into it, objects aside. Shape (T, 2)."""
    stride = max(1, int(np.sqrt(still.size / _POINTS)))
    given = still[stride // 2 :: stride, stride // 2 :: stride].ravel().astype(np.float32)
    change = plane[:, stride // 2 :: stride, stride // 2 :: stride].reshape(len(plane), -1) - given
    if len(given) < 64:
        return np.tile(np.array([1, 0], np.float32), (len(plane), 1))
    centred = given - given.mean()
    slope, level = np.zeros((len(plane), 1), np.float32), np.median(change, axis=1, keepdims=True)
    for _ in range(4):
        misfit = np.abs(change - level - slope * centred)
        weights = 1 / (1 + (misfit / (0.5 + misfit.mean(axis=1, keepdims=True))) ** 2) ** 2
        weighted = weights * change
        s0, s1, s2 = weights.sum(axis=1), weights @ centred, weights @ centred**2
        s2, b0, b1 = s2 + 4 * s0, weighted.sum(axis=1), weighted @ centred  # A flat picture has no gain.
        slope, level = (np.array([s0 * b1 - s1 * b0, s2 * b0 - s1 * b1]) / (s0 * s2 - s1 * s1))[..., None]
    return np.hstack([1 + slope, level - slope * given.mean()]).clip((0, -1024), (8, 1024)).astype(np.float32)


def contrast_range(still: np.ndarray) -> float:
    """The span of a picture's levels, without its few darkest and brightest pixels."""
    low, high = np.percentile(still[::4, ::4], [3, 97])
    return float(high - low)


def restore_occluded_background(
    stills: list[np.ndarray], earlier: list[np.ndarray], luma: np.ndarray, near: float
) -> list[np.ndarray]:
    """Someone slow can fill most of a short run. Keep the earlier still where it shows now and then."""
    size = tuple(-(-length // CELL) for length in luma.shape[:0:-1])

    def distance(picture: np.ndarray) -> np.ndarray:
        return cv2.resize(cv2.absdiff(picture, earlier[0]), size, interpolation=cv2.INTER_AREA)

    own = distance(stills[0])
    if own.max() <= near:
        return stills
    closest = np.minimum.reduce([distance(luma[t]) for t in (0, *evenly_spaced_indices(len(luma), 6), -1)])
    hidden = ((own > near) & (closest <= np.minimum(near, own // 2))).view(np.uint8)
    # Around such cells the stills differ little, but that would show as an outline.
    wider = cv2.dilate(hidden, np.ones((3, 3))) & (closest <= near)
    kept = []
    for number, (still, old) in enumerate(zip(stills, earlier, strict=True)):
        side = CELL >> (number > 0)
        kept.append(
            np.where(wider.repeat(side, 0).repeat(side, 1)[: len(still), : still.shape[1]], old, still)
        )
    return kept


PATCH = 4


def lighting_to_fixed_point(light: np.ndarray) -> np.ndarray:
    """Gains and offsets for kernels, which light a sample as ``(gain * sample + offset) >> 10``."""
    return np.rint(light * 1024 + (0, 512)).astype(np.int32)


@inner_kernel
def apply_lighting(sample: int, gain: int, offset: int) -> int:
    return min(max(int32(int32(gain * int32(sample) + offset) >> 10), int32(0)), int32(255))


@kernel
def measure_cell_energies(
    plane: np.ndarray, still: np.ndarray, light: np.ndarray, side: int, peaks: np.ndarray, totals: np.ndarray
) -> None:
    """Write each cell's squared difference from the lit still, and that of its worst patch."""
    frames, height, width = plane.shape
    columns, across = totals.shape[2], side // PATCH
    line = np.zeros(columns * side, np.int32)
    most, whole = np.zeros(columns * across, np.int32), np.zeros(columns * across, np.int32)
    for t in range(frames):
        gain, offset = light[t, 0], light[t, 1]
        for y in range(height):
            source, scene = plane[t, y], still[y]
            for x in range(width):
                difference = int32(int32(source[x]) - apply_lighting(scene[x], gain, offset))
                line[x] += difference * difference
            if y % PATCH == PATCH - 1 or y == height - 1:
                for i in range(len(most)):
                    at = uint64(PATCH * i)
                    patch = int32(
                        line[at] + line[at + uint64(1)] + line[at + uint64(2)] + line[at + uint64(3)]
                    )
                    most[i] = max(most[i], patch)
                    whole[i] += patch
                for x in range(width):
                    line[x] = 0
            if y % side == side - 1 or y == height - 1:
                for column in range(columns):
                    peak, total = 0, 0
                    for i in range(uint64(column * across), uint64((column + 1) * across)):
                        peak, total = max(peak, most[i]), total + whole[i]
                    peaks[t, y // side, column], totals[t, y // side, column] = peak, total
                for i in range(len(most)):
                    most[i], whole[i] = 0, 0


@kernel
def swap_cells_with_background(
    plane: np.ndarray, still: np.ndarray, light: np.ndarray, places: np.ndarray, kept: np.ndarray, back: bool
) -> None:
    side = kept.shape[1]
    for i in range(len(places)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        for y in range(top, min(top + side, plane.shape[1])):
            row, scene, own = plane[t, y, left:], still[y, left:], kept[i, y - top]
            for x in range(min(side, len(row))):
                if back:
                    row[x] = own[x]
                else:
                    own[x], row[x] = row[x], apply_lighting(scene[x], light[t, 0], light[t, 1])
