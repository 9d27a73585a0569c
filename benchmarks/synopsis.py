"""synopsis: how short it is, how long it takes to make, and how much is covered.

    python benchmarks/synopsis.py

The hour is generated at 720p and 25 frames a second, over the first frame of ``drive`` in grey. Its 60
figures each cross in 5 s, in a coat of their own hue, either way, at seeded heights or all at one. Only the
10 s around each are recorded, and ``archive`` joins them; a synopsis decodes no other chunks anyway.
What is covered is also measured apart from the program's own figure: the coats' pixels in the synopsis,
against as many as were drawn. That counts those under labels too.
"""

import os
import tempfile
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from common import CLIPS, print_table, save
from speed import command

from lrat_video import archive, compress

COUNT, RATE, WALK, TALL, WIDE = 60, 25, 125, 150, 56


def record(folder, lanes):
    with av.open(CLIPS / "cameras" / "drive.mkv") as given:
        scene = cv2.cvtColor(next(given.decode(video=0)).to_ndarray(format="gray"), cv2.COLOR_GRAY2RGB)
    rng = np.random.default_rng(0)
    folder.mkdir()
    for number in range(COUNT):
        top, way = rng.integers(*lanes), rng.choice([1, -1])
        coat = cv2.cvtColor(np.uint8([[[37 * number % 180, 230, 210]]]), cv2.COLOR_HSV2RGB)
        with av.open(folder / f"gate_20240305_14{number:02d}00.mp4", "w") as out:
            stream = out.add_stream(
                "libx264", RATE, {"preset": "ultrafast", "crf": "20"}, width=1280, height=720
            )
            for x in [None] * 62 + list(np.linspace(0, 1280 - WIDE, WALK).astype(int)[::way]) + [None] * 63:
                pixels = scene.copy()
                if x is not None:
                    pixels[top : top + TALL, x : x + WIDE] = coat
                frame = av.VideoFrame.from_ndarray(cv2.cvtColor(pixels, cv2.COLOR_RGB2YUV_I420), "yuv420p")
                frame.time_base = Fraction(1, RATE)
                out.mux(stream.encode(frame))
            out.mux(stream.encode(None))


def coats_in(path):
    with av.open(path) as given:
        frames = (
            cv2.cvtColor(one.to_ndarray(format="rgb24"), cv2.COLOR_RGB2HSV) for one in given.decode(video=0)
        )
        return sum(cv2.countNonZero(cv2.inRange(one[:690], (0, 115, 105), (180, 255, 255))) for one in frames)


def row_of(label, path, *flags, has_coats=True):
    result, seconds, peak = command("synopsis", path, "-o", "synopsis.mp4", *flags)
    missing = f"{1 - coats_in('synopsis.mp4') / (COUNT * WALK * TALL * WIDE):.1%}" if has_coats else ""
    figures = f"{result['duration']:.1f}", f"{seconds:.1f}", f"{peak:.0f}", f"{result['overlap']:.1%}"
    return [label, len(result["objects"]), *figures, missing]


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(os.environ.get("LRAT_HOURS_FOLDER", folder))
        for name, lanes in (("spread", (60, 520)), ("one lane", (400, 401))):
            if not Path(f"{name} archive").exists():
                record(Path(name), lanes)
                archive(name, f"{name} archive", older_than=0)
        for name in ("people.mp4", "cameras/bend_day.mp4", "labelled/highway.mkv"):
            compress(CLIPS / name, f"{Path(name).stem}.lrat", scene="coarse", force=True)
        command("synopsis", "bend_day.lrat", "-o", "synopsis.mp4")  # Compiles, untimed.
        rows = [
            row_of("The hour", "spread archive"),
            row_of("The hour, --length 12s", "spread archive", "--length", 12),
            row_of("The hour, all at one height", "one lane archive"),
            *(row_of(name, f"{name}.lrat", has_coats=False) for name in ("people", "bend_day", "highway")),
        ]
    header = [
        "Footage",
        "Objects",
        "Lasts, s",
        "Made in, s",
        "Peak MB",
        "Covered, as reported",
        "Coats' pixels missing",
    ]
    print_table(header, rows)
    save("synopsis", rows)


if __name__ == "__main__":
    main()
