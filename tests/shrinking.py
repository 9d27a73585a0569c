"""Footage for the tests of ``shrink``, and measures of what a player shows, which share no code with it."""

from functools import cache
from pathlib import Path

import av
import cv2
import numpy as np

from tests.cameras import film
from tests.recordings import LONG_AGO, aged

HEIGHT = 96
WIDTH = 160
FIGURE_SIZE = 32, 14


@cache
def passer_by(count=60, seed=0, noise=1.5):
    """Return grey frames of a noisy, still scene that a textured figure crosses, and the figure's mask."""
    rng = np.random.default_rng(seed)
    still = 110 + 200 * cv2.GaussianBlur(rng.standard_normal((HEIGHT, WIDTH)), (0, 0), 2.5)
    figure = 190 + 90 * cv2.GaussianBlur(rng.standard_normal(FIGURE_SIZE), (0, 0), 1.2)
    frames = np.repeat(still[None], count, axis=0)
    mask = np.zeros(frames.shape, bool)
    walk = range(count // 3, 2 * count // 3)
    for t, x in zip(walk, np.linspace(0, WIDTH - FIGURE_SIZE[1], len(walk)).astype(int), strict=True):
        window = t, slice(40, 40 + FIGURE_SIZE[0]), slice(x, x + FIGURE_SIZE[1])
        frames[window] = figure
        mask[window] = True
    return np.rint(frames + noise * rng.standard_normal(frames.shape)).clip(0, 255).astype(np.uint8), mask


def recording(path, frames=None, modified=LONG_AGO, **options):
    """Write a camera's video at 10 frames a second, by default of ``passer_by``, and return its path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    film(path, passer_by()[0] if frames is None else frames, **({"crf": 12} | options))
    return aged(path, modified)


def pictures(path):
    """Return a video's times in seconds on its own clock, and the stored planes of each picture."""
    with av.open(f"file:{path}") as container:
        frames = list(container.decode(video=0))
    planes = [
        [np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width] for plane in frame.planes]
        for frame in frames
    ]
    return np.array([frame.time for frame in frames]), planes


def original_and_shown(original, result):
    """Return, for each plane, the original's frames and what a player of the result shows at their times."""
    original_times, original_planes = pictures(original)
    times, planes = pictures(result)
    indices = np.searchsorted(times - times[0], original_times - original_times[0] + 1e-4) - 1
    return [
        (np.array([frame[plane] for frame in original_planes]), np.array([planes[i][plane] for i in indices]))
        for plane in range(3)
    ]


def decibels(squared_errors):
    return 10 * np.log10(255**2 / max(np.mean(squared_errors), 1e-9))


def block_means(values, side):
    """Return the means of the squares of a (T, H, W) array. Those at the edges may be smaller."""
    for axis in (1, 2):
        starts = np.arange(0, values.shape[axis], side)
        lengths = np.diff(starts, append=values.shape[axis])
        values = np.add.reduceat(values, starts, axis) / np.expand_dims(lengths, (0, 3 - axis))
    return values


def worst_cell(original, result):
    """Return the quality of the worst cell's 4x4 means in any frame and plane of a full-range video."""
    errors = [
        block_means(block_means(wanted.astype(float) - shown, side) ** 2, 4).max()
        for (wanted, shown), side in zip(original_and_shown(original, result), (4, 2, 2), strict=True)
    ]
    return decibels(max(errors))


def masked_quality(original, result, mask):
    """Return the quality of the luma under a (T, H, W) mask."""
    wanted, shown = original_and_shown(original, result)[0]
    return decibels((wanted[mask].astype(float) - shown[mask]) ** 2)
