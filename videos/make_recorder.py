"""Generate a small recorder's tree: two noisy cameras with clocks, in segments. No camera was involved.

python videos/make_recorder.py outputs/demo/recordings
"""

import datetime as dt
import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from make_sample import background, draw_walker

from lrat_video.base.clip import ClipFormat, Frame
from lrat_video.media.write.video import write_video

WIDTH, HEIGHT, FPS, SEGMENT, SEGMENTS = 640, 480, 10, 15, 6
START = dt.datetime(2024, 3, 5, 14, 7)
CRF = 25
"""Some of the noise is kept, as by a camera."""
CROSSING = 4
"""The seconds that a walker takes."""


class Walk(NamedTuple):
    """It starts this many seconds in, and is so many pixels nearer than the wall."""

    start: int
    coat: tuple[int, int, int]
    is_leftward: bool
    nearer: int


class Camera(NamedTuple):
    name: str
    light: float
    noise: float
    walks: list[Walk]


BLUE, GREEN, RED, YELLOW = (44, 72, 140), (60, 150, 90), (190, 40, 50), (226, 196, 40)
CAMERAS = (
    Camera("gate", 1.0, 3, [Walk(8, BLUE, False, 0), Walk(28, GREEN, True, 60), Walk(51, RED, False, 30)]),
    Camera("porch", 0.6, 4, [Walk(21, YELLOW, False, 0), Walk(36, RED, True, 20), Walk(66, BLUE, True, 50)]),
)


def frames(camera: Camera, number: int) -> Iterator[Frame]:
    """Of one segment."""
    still, rng = background(np.random.default_rng(len(camera.name))), np.random.default_rng(number)
    for t in range(SEGMENT * FPS):
        seconds, scene = number * SEGMENT + t / FPS, still.copy()
        for walk in camera.walks:
            if 0 <= (share := (seconds - walk.start) / CROSSING) <= 1:
                x = np.interp(share, (0, 1), (-40, WIDTH + 40)[:: -1 if walk.is_leftward else 1])
                draw_walker(scene[walk.nearer :], int(x), walk.coat)
        noise = camera.noise * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
        picture = np.rint(np.float32(camera.light) * scene + noise).clip(0, 255).astype(np.uint8)
        words = f"{START + dt.timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}  {camera.name}"
        cv2.putText(picture, words, (12, 26), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (255, 255, 255), 2)
        yield Frame([picture], t, 1)


def record(folder: Path, camera: Camera) -> None:
    for number in range(SEGMENTS):
        start = START + dt.timedelta(seconds=number * SEGMENT)
        path = folder / camera.name / f"{start:%Y-%m-%d}" / f"{start:%H-%M-%S}.mp4"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_video(path, frames(camera, number), ClipFormat(WIDTH, HEIGHT, False, Fraction(1, FPS)), CRF)
        os.utime(path, (start.timestamp() + SEGMENT,) * 2)


def main(target: Path) -> None:
    if target.exists():
        sys.exit(f"{target} exists; name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as stage, ThreadPoolExecutor() as pool:
        list(pool.map(lambda camera: record(Path(stage, "tree"), camera), CAMERAS))
        Path(stage, "tree").rename(target)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
