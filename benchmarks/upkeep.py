"""Measure ``status`` and ``prune`` on a year of four cameras, and what thinning saves on real recordings.

    python benchmarks/upkeep.py [year] [thinning]

There is no peer. ``year`` times whole commands on an archive as archives.py describes it, whose files are in
the system's cache. Each time is the best of three. ``thinning`` archives each folder of clips/long, and thins
it as ``prune --events-only-after`` would.
"""

import subprocess
import sys
from pathlib import Path

from archives import hourly_archive
from common import CLIPS, best_of, run_parts

from lrat_video import archive
from lrat_video.archive.records.inventory import Inventory
from lrat_video.archive.retention.thinning import Thinner

CAMERAS = 4
YEAR_COMMANDS = (
    ("status",),
    ("status", "--json"),
    ("prune", "--keep", "90d", "--dry-run"),
    ("pin", "--camera", "cam0", "--from", "2024-03-05", "--to", "2024-03-06"),
)


def year():
    """Return the table of each command's time on a year of hourly files."""
    folder = hourly_archive(365, CAMERAS)
    inventory = Inventory(folder)
    inventory.save()
    rows = []
    for name, *flags in YEAR_COMMANDS:
        arguments = [sys.executable, "-m", "lrat_video", name, folder, *flags]
        _, seconds = best_of(3, subprocess.check_output, arguments)
        rows.append([" ".join([name, *flags]), f"{seconds:.2f}"])
    return [f"On {len(inventory.files):,} files", "Seconds"], rows


def thinning():
    """Return the table of the frames and the bytes that thinning leaves of each camera's footage."""
    rows = []
    for recordings in sorted((CLIPS / "long").iterdir()):
        (path,) = archive(recordings, recordings.name, older_than=0)["files"]
        thinner = Thinner(Path(path))
        with open("thinned.lrat", "w+b") as file:
            size = thinner.write(file)
        frames = sum(entry.frames for entry in thinner.kept)
        container = thinner.container
        rows.append(
            [recordings.name, f"{frames / container.frame_count:.0%}", f"{size / container.size:.0%}"]
        )
    return ["Clip", "Frames left", "Bytes left"], rows


if __name__ == "__main__":
    run_parts("upkeep", __doc__, year, thinning)
