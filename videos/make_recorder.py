"""Generate a small recorder's folder: two noisy cameras with clocks, in short segment files.

    python videos/make_recorder.py outputs/demo/recordings

No camera was involved: the scene is that of make_sample.py. The folder must not exist yet.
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
from make_sample import draw_background, draw_walker

from lrat_video.base.clip import ClipFormat, Frame
from lrat_video.media.write.video import write_video

WIDTH = 640
HEIGHT = 480
FPS = 10
# The seconds in a segment file, and the number of such files from each camera.
SEGMENT_SECONDS = 15
SEGMENT_COUNT = 6
START = dt.datetime(2024, 3, 5, 14, 7)
# At this CRF some of the noise is kept, as by a camera.
CRF = 25
# The time that a walker takes to cross the picture.
CROSSING_SECONDS = 4


class Walk(NamedTuple):
    """One person's crossing of the picture.

    Attributes:
        start: When it starts, in seconds after ``START``.
        coat: The coat's colour, in RGB.
        is_leftward: Whether it goes from right to left.
        nearer: How many pixels lower in the picture it runs than a walk along the wall.
    """

    start: int
    coat: tuple[int, int, int]
    is_leftward: bool
    nearer: int


class Camera(NamedTuple):
    """A camera, and who passes it. ``light`` scales its brightness, and ``noise`` is a standard deviation."""

    name: str
    light: float
    noise: float
    walks: list[Walk]


BLUE = (44, 72, 140)
GREEN = (60, 150, 90)
RED = (190, 40, 50)
YELLOW = (226, 196, 40)
CAMERAS = (
    Camera(
        "gate",
        light=1.0,
        noise=3,
        walks=[
            Walk(8, BLUE, is_leftward=False, nearer=0),
            Walk(28, GREEN, is_leftward=True, nearer=60),
            Walk(51, RED, is_leftward=False, nearer=30),
        ],
    ),
    Camera(
        "porch",
        light=0.6,
        noise=4,
        walks=[
            Walk(21, YELLOW, is_leftward=False, nearer=0),
            Walk(36, RED, is_leftward=True, nearer=20),
            Walk(66, BLUE, is_leftward=True, nearer=50),
        ],
    ),
)


def segment_frames(camera: Camera, number: int) -> Iterator[Frame]:
    """Yield the frames of a camera's segment file with this number, counted from 0."""
    still = draw_background(np.random.default_rng(len(camera.name)))
    rng = np.random.default_rng(number)
    for t in range(SEGMENT_SECONDS * FPS):
        seconds = number * SEGMENT_SECONDS + t / FPS
        scene = still.copy()
        for walk in camera.walks:
            if 0 <= (progress := (seconds - walk.start) / CROSSING_SECONDS) <= 1:
                x = np.interp(progress, (0, 1), (-40, WIDTH + 40)[:: -1 if walk.is_leftward else 1])
                draw_walker(scene[walk.nearer :], int(x), walk.coat)

        noise = camera.noise * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
        picture = np.rint(np.float32(camera.light) * scene + noise).clip(0, 255).astype(np.uint8)
        caption = f"{START + dt.timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}  {camera.name}"
        cv2.putText(picture, caption, (12, 26), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (255, 255, 255), 2)
        yield Frame([picture], time=t, duration=1)


def write_segments(folder: Path, camera: Camera) -> None:
    """Write a camera's files as CAMERA/DATE/TIME.mp4, each with its end as its modification time."""
    for number in range(SEGMENT_COUNT):
        start = START + dt.timedelta(seconds=number * SEGMENT_SECONDS)
        path = folder / camera.name / f"{start:%Y-%m-%d}" / f"{start:%H-%M-%S}.mp4"
        path.parent.mkdir(parents=True, exist_ok=True)
        clip = ClipFormat(WIDTH, HEIGHT, gray=False, tick=Fraction(1, FPS))
        write_video(path, segment_frames(camera, number), clip, CRF)
        os.utime(path, (start.timestamp() + SEGMENT_SECONDS,) * 2)


def main(target: Path) -> None:
    """Write the recordings in a hidden folder, and rename it to ``target`` once they are complete."""
    if target.exists():
        sys.exit(f"{target} exists; name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as stage, ThreadPoolExecutor() as pool:
        list(pool.map(lambda camera: write_segments(Path(stage, "tree"), camera), CAMERAS))
        Path(stage, "tree").rename(target)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
