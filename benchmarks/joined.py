"""lane cut into segments of 10 s, as Frigate writes them: apart and joined, against the uncut clip.

    python benchmarks/joined.py

The segments are lossless, so all three have the same frames. Sound is left out.
"""

import os
import tempfile
from itertools import groupby
from pathlib import Path

from common import CLIPS, print_table, save
from speed import command

from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source
from lrat_video.media.write.video import write_video


def main():
    source = Source(CLIPS / "hd" / "lane.mp4", Selection())
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        (camera := Path("segments", "2024-03-05", "14", "lane")).mkdir(parents=True)
        for tens, frames in groupby(source, lambda frame: int(frame.time * source.format.tick // 10)):
            write_video(camera / f"07.{10 * tens:02d}.mp4", frames, source.format, 0, preset="ultrafast")
        runs = {"Uncut": [source.name], "Joined": ["segments", "--join", "1h"], "Apart": ["segments"]}
        sizes = {
            name: command("compress", *given, "-o", name, "--no-audio")[0]["bytes"]
            for name, given in runs.items()
        }
    print_table(
        ["lane", "Bytes", "Against uncut"],
        [[name, f"{size:,}", f"{size / sizes['Uncut'] - 1:+.1%}"] for name, size in sizes.items()],
    )
    save("joined", sizes)


if __name__ == "__main__":
    main()
