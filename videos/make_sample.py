"""Generate videos/sample.mp4, a synthetic street corner with four events.

    python videos/make_sample.py videos/sample.mp4

No camera was involved. The scene is drawn in RGB at 640x480, and then reduced and given flicker and noise.
"""

import datetime as dt
import sys
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np

from lrat_video.base.clip import ClipFormat, Frame
from lrat_video.media.write.side_tracks import SideTracks
from lrat_video.media.write.video import write_video

WIDTH = 160
HEIGHT = 120
FRAMES = 750
FPS = 25
RECORDED = dt.datetime(2024, 3, 5, 14, 7, tzinfo=dt.UTC)
# The scene is drawn at this many times the size of the video. All coordinates below are at that size.
OVERSAMPLE = 4


def draw_background(rng: np.random.Generator) -> np.ndarray:
    """Return the empty scene: a brick wall with a door and two windows, over paving."""
    scene = np.full((HEIGHT * OVERSAMPLE, WIDTH * OVERSAMPLE, 3), (168, 160, 150), np.float32)
    # Bricks.
    for row, y in enumerate(range(0, 300, 20)):
        for x in range(-24 * (row % 2), 640, 48):
            scene[y : y + 17, max(x, 0) : x + 45] = np.array((150, 92, 74)) * rng.uniform(0.85, 1.15)

    # Paving.
    scene[300:] = (132, 132, 128)
    for x in range(-400, 1040, 80):
        cv2.line(scene, (x, 300), (2 * x - 320, 480), (104, 104, 100), 2)
    for y in (300, 325, 362, 415):
        cv2.line(scene, (0, y), (640, y), (104, 104, 100), 2)

    # Windows, and the door.
    for x, y, w, h, colour in ((60, 80, 130, 110, (70, 96, 118)), (450, 80, 130, 110, (196, 184, 130))):
        cv2.rectangle(scene, (x, y), (x + w, y + h), colour, -1)
        cv2.rectangle(scene, (x, y), (x + w, y + h), (222, 222, 214), 7)
        cv2.line(scene, (x + w // 2, y), (x + w // 2, y + h), (222, 222, 214), 5)
    cv2.rectangle(scene, (272, 110), (368, 300), (46, 78, 64), -1)
    cv2.circle(scene, (352, 215), 5, (210, 190, 110), -1)

    # Fine grain and broad stains.
    for sigma, strength in ((2, 30), (14, 120)):
        scene += strength * cv2.GaussianBlur(rng.standard_normal(scene.shape[:2]), (0, 0), sigma)[..., None]
    picture = scene.clip(0, 255).astype(np.uint8)
    return cv2.putText(picture, "SYNTHETIC", (12, 466), cv2.FONT_HERSHEY_SIMPLEX, 1.3, (250, 250, 250), 3)


def draw_walker(scene: np.ndarray, x: int, coat: tuple[int, int, int]) -> None:
    """Draw a person at column ``x``: shadow, legs, coat, arm, head and hair. The limbs swing with ``x``."""
    swing = int(24 * np.sin(x / 21))
    cv2.ellipse(scene, (x, 384), (34, 7), 0, 0, 360, (92, 92, 90), -1)
    for side in (1, -1):
        cv2.line(scene, (x, 300), (x + side * swing, 378), (38, 40, 52), 15)
    cv2.ellipse(scene, (x, 266), (21, 48), 0, 0, 360, coat, -1)
    cv2.line(scene, (x, 240), (x - swing, 298), [0.8 * value for value in coat], 11)
    cv2.circle(scene, (x + 2, 203), 15, (206, 164, 138), -1)
    cv2.ellipse(scene, (x, 199), (16, 14), -25, 180, 360, (52, 38, 30), -1)


def draw_visitors(scene: np.ndarray, t: int) -> None:
    """Draw all that moves in frame ``t``. Outside its own event, each lies beyond the picture's edge."""
    # A passer-by, and someone who waits at the door and turns back.
    draw_walker(scene, 7 * (t - 60), (44, 72, 140))
    draw_walker(scene, int(np.interp(t, (250, 320, 370, 440), (700, 330, 330, 700))), (60, 150, 90))

    # A bouncing ball.
    ball_centre = 9 * (t - 510), 440 - int(abs(50 * np.sin(t / 5)))
    cv2.circle(scene, ball_centre, 22, (226, 196, 40), -1)

    # A bird.
    x = 8 * (720 - t)
    y = 50 + int(14 * np.sin(t / 9))
    wing_beat = int(20 * np.sin(t))
    cv2.ellipse(scene, (x, y), (28, 11), 0, 0, 360, (236, 236, 240), -1)
    cv2.line(scene, (x, y), (x + 12, y + wing_beat), (210, 210, 220), 13)


def sample_frames() -> Iterator[Frame]:
    """Yield the frames of the sample."""
    rng = np.random.default_rng(0)
    still = draw_background(rng)
    for t in range(FRAMES):
        scene = still.copy()
        draw_visitors(scene, t)
        flicker = 1 + 0.015 * np.sin(t * 0.9) + 0.02 * np.sin(t / 31)
        picture = cv2.resize(scene, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA) * flicker
        picture += rng.normal(0, 1.5, (HEIGHT, WIDTH, 1))
        yield Frame([np.rint(picture).clip(0, 255).astype(np.uint8)], time=t, duration=1)


if __name__ == "__main__":
    clip = ClipFormat(WIDTH, HEIGHT, gray=False, tick=Fraction(1, FPS))
    side_tracks = SideTracks(recorded=RECORDED.timestamp())
    write_video(Path(sys.argv[1]), sample_frames(), clip, crf=18, side_tracks=side_tracks, preset="slow")
