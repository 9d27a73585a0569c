"""Measure how short a ``synopsis`` is, how long it takes to make, and how much its objects hide each other.

    python benchmarks/synopsis.py

There is no peer. The footage is three real clips, and an hour that is generated at 720p and 25 frames a
second, over the first frame of ``drive`` in grey. Its 60 figures each cross in 5 s, in a coat of their own
hue, either way, at seeded heights or all at one. Only the 10 s around each are recorded, and ``archive``
joins them; a synopsis decodes no other chunks anyway. With LRAT_HOURS_FOLDER set, the archives are kept there
for another run.

What is hidden is also measured apart from the program's own figure: the coats' pixels in the synopsis are
counted against those that were drawn. Pixels under labels then count as missing too.
"""

import os
import tempfile
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from common import CLIPS, print_table, save
from speed import run_command

from lrat_video import archive, compress

FPS = 25
FIGURE_COUNT = 60
# The frames in which a figure crosses the picture.
WALK_FRAMES = 125
# A figure is a rectangle of this many pixels.
FIGURE_HEIGHT = 150
FIGURE_WIDTH = 56
# The range of HSV that counts as a coat: any hue, if it is strong and bright enough.
MIN_COAT_HSV = (0, 115, 105)
MAX_COAT_HSV = (180, 255, 255)

HEADER = [
    "Footage",
    "Objects",
    "Lasts, s",
    "Made in, s",
    "Peak MB",
    "Covered, as reported",
    "Coats' pixels missing",
]


def write_recordings(folder, top_range):
    """Write a file of 10 s for each minute of the hour, in which one figure crosses the picture.

    The row of each figure's top is drawn at random from ``top_range``, whose end is excluded.
    """
    with av.open(CLIPS / "cameras" / "drive.mkv") as container:
        scene = cv2.cvtColor(next(container.decode(video=0)).to_ndarray(format="gray"), cv2.COLOR_GRAY2RGB)
    rng = np.random.default_rng(0)
    folder.mkdir()
    for number in range(FIGURE_COUNT):
        top = rng.integers(*top_range)
        direction = rng.choice([1, -1])
        coat = cv2.cvtColor(np.uint8([[[37 * number % 180, 230, 210]]]), cv2.COLOR_HSV2RGB)
        with av.open(folder / f"gate_20240305_14{number:02d}00.mp4", "w") as output:
            stream = output.add_stream(
                "libx264", FPS, {"preset": "ultrafast", "crf": "20"}, width=1280, height=720
            )
            walk = list(np.linspace(0, 1280 - FIGURE_WIDTH, WALK_FRAMES).astype(int)[::direction])
            for x in [None] * 62 + walk + [None] * 63:  # The scene is empty before and after.
                pixels = scene.copy()
                if x is not None:
                    pixels[top : top + FIGURE_HEIGHT, x : x + FIGURE_WIDTH] = coat
                frame = av.VideoFrame.from_ndarray(cv2.cvtColor(pixels, cv2.COLOR_RGB2YUV_I420), "yuv420p")
                frame.time_base = Fraction(1, FPS)
                output.mux(stream.encode(frame))
            output.mux(stream.encode(None))


def count_coat_pixels(path):
    """Count the pixels of coats in all frames of a video. No figure reaches the last 30 rows."""
    with av.open(path) as container:
        hsv_frames = (
            cv2.cvtColor(frame.to_ndarray(format="rgb24"), cv2.COLOR_RGB2HSV)
            for frame in container.decode(video=0)
        )
        return sum(cv2.countNonZero(cv2.inRange(hsv[:690], MIN_COAT_HSV, MAX_COAT_HSV)) for hsv in hsv_frames)


def synopsis_row(label, path, *flags, has_coats=True):
    """Make a synopsis of a file or an archive, and return its row."""
    result, seconds, peak_mb = run_command("synopsis", path, "-o", "synopsis.mp4", *flags)
    drawn_pixels = FIGURE_COUNT * WALK_FRAMES * FIGURE_HEIGHT * FIGURE_WIDTH
    missing = f"{1 - count_coat_pixels('synopsis.mp4') / drawn_pixels:.1%}" if has_coats else ""
    cells = f"{result['duration']:.1f}", f"{seconds:.1f}", f"{peak_mb:.0f}", f"{result['overlap']:.1%}"
    return [label, len(result["objects"]), *cells, missing]


def main():
    """Store the footage, make each synopsis, and print and save the table."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(os.environ.get("LRAT_HOURS_FOLDER", folder))
        for name, top_range in (("spread", (60, 520)), ("one lane", (400, 401))):
            if not Path(f"{name} archive").exists():
                write_recordings(Path(name), top_range)
                archive(name, f"{name} archive", older_than=0)
        for name in ("people.mp4", "cameras/bend_day.mp4", "labelled/highway.mkv"):
            compress(CLIPS / name, f"{Path(name).stem}.lrat", scene="coarse", force=True)

        run_command("synopsis", "bend_day.lrat", "-o", "synopsis.mp4")  # Compiles the kernels, untimed.
        rows = [
            synopsis_row("The hour", "spread archive"),
            synopsis_row("The hour, --length 12s", "spread archive", "--length", 12),
            synopsis_row("The hour, all at one height", "one lane archive"),
            *(
                synopsis_row(name, f"{name}.lrat", has_coats=False)
                for name in ("people", "bend_day", "highway")
            ),
        ]
    print_table(HEADER, rows)
    save("synopsis", rows)


if __name__ == "__main__":
    main()
