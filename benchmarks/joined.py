"""Measure the bytes that a recorder's short segments cost, stored apart and joined, against the uncut clip.

    python benchmarks/joined.py

The clip lane is cut into files of 10 s, laid out as Frigate writes them. They are lossless, so all three runs
get the same frames. Sound is left out.
"""

import os
import tempfile
from itertools import groupby
from pathlib import Path

from common import CLIPS, print_table, save
from speed import run_command

from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source
from lrat_video.media.write.video import write_video

SEGMENT_SECONDS = 10


def main():
    """Cut the clip, compress it in the three ways, and print and save the sizes."""
    source = Source(CLIPS / "hd" / "lane.mp4", Selection())
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        camera_folder = Path("segments", "2024-03-05", "14", "lane")
        camera_folder.mkdir(parents=True)
        for number, frames in groupby(
            source, lambda frame: int(frame.time * source.format.tick // SEGMENT_SECONDS)
        ):
            path = camera_folder / f"07.{SEGMENT_SECONDS * number:02d}.mp4"
            write_video(path, frames, source.format, crf=0, preset="ultrafast")

        runs = {"Uncut": [source.name], "Joined": ["segments", "--join", "1h"], "Apart": ["segments"]}
        sizes = {
            name: run_command("compress", *arguments, "-o", name, "--no-audio").result["bytes"]
            for name, arguments in runs.items()
        }
    print_table(
        ["lane", "Bytes", "Against uncut"],
        [[name, f"{size:,}", f"{size / sizes['Uncut'] - 1:+.1%}"] for name, size in sizes.items()],
    )
    save("joined", sizes)


if __name__ == "__main__":
    main()
