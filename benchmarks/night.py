"""Measure the time and memory of a nightly ``archive`` that finds nothing new among many recordings.

    python benchmarks/night.py [segments] [pictures]

There is no peer. The recordings are generated and tiny, since only their number matters once they are stored:
video files of two frames ("segments"), or single JPEGs ("pictures"). LRAT_NIGHT_RECORDINGS sets the number,
by default 100,000. Storing each kind for the first time can take an hour. If LRAT_NIGHT_FOLDER names a
folder, the recordings and archives are kept there for another run.
"""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import av
import cv2
import numpy as np
from speed import run_command

RECORDINGS = int(os.environ.get("LRAT_NIGHT_RECORDINGS", 100_000))
# It is made absolute here, as the measuring runs in a temporary folder.
KEPT_FOLDER = os.environ.get("LRAT_NIGHT_FOLDER") and os.path.abspath(os.environ["LRAT_NIGHT_FOLDER"])
CAMERAS = 8
# Each camera starts a recording this often.
INTERVAL_SECONDS = 10


def write_segment(folder, day, hour, second, camera, pixels):
    """Write a video of two frames, in Frigate's layout. ``second`` counts from the start of the hour."""
    path = folder / f"2024-03-{day:02d}/{hour:02d}/cam{camera}/{second // 60:02d}.{second % 60:02d}.mp4"
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w") as container:
        stream = container.add_stream(
            "libx264", 10, {"preset": "ultrafast", "threads": "1"}, width=40, height=32
        )
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray")))
        container.mux(stream.encode(None))


def write_picture(folder, day, hour, second, camera, pixels):
    """Write a JPEG, in a layout of no known recorder. ``second`` counts from the start of the hour."""
    path = folder / f"cam{camera}/{day:02d}.03.2024/shot {hour:02d}.{second // 60:02d}.{second % 60:02d}.jpg"
    path.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(path), pixels)


WRITERS = {"segments": write_segment, "pictures": write_picture}


def write_recordings(folder, write):
    """Write all the recordings. Each shows the bits of its number as squares, so that no two are alike."""
    for number in range(RECORDINGS):
        hour, second = divmod(INTERVAL_SECONDS * (number // CAMERAS), 3600)
        bits = (number >> np.arange(20) & 1).reshape(4, 5).repeat(8, 0).repeat(8, 1)
        write(folder, 1 + hour // 24, hour % 24, second, number % CAMERAS, np.uint8(90 + 60 * bits))


def time_archive_run(label, recordings, archive, older_than=0):
    """Run ``archive`` once, and print its time, its peak memory, and how much it stored and listed."""
    listing = archive.with_name("kept.list")
    result, seconds, peak_mb = run_command(
        "archive", recordings, archive, "--older-than", older_than, "--list", listing
    )
    counts = f"{result['done']} stored, {len(result['kept'])} listed"
    print(f"{label}: {seconds:.1f} s, {peak_mb:.0f} MB; {counts}", flush=True)


def measure_kind(kind):
    """Time the first run over one kind of recording, and later runs that have nothing to store."""
    home = Path(KEPT_FOLDER or "many", kind)
    recordings = home / "recordings"
    archive = home / "archive"
    if not recordings.exists():
        write_recordings(recordings, WRITERS[kind])
    time_archive_run(f"First night of {kind}", recordings, archive)
    for _ in range(3):
        time_archive_run("Nothing new", recordings, archive)

    # Add a recording that is named 5 s after another, and was modified too recently to be stored.
    existing = next(path for path in recordings.rglob("*") if path.is_file())
    recent = Path(shutil.copy(existing, existing.with_stem(existing.stem[:-1] + "5")))
    os.utime(recent, (time.time() + 600,) * 2)
    time_archive_run("One is too recent", recordings, archive, older_than=1)
    recent.unlink()

    print(f"Catalogue: {(archive / 'catalogue.sqlite').stat().st_size / 1e6:.0f} MB")
    with tempfile.TemporaryDirectory() as spare:
        shutil.copytree(archive, Path(spare, "archive"), ignore=shutil.ignore_patterns("*.sqlite"))
        Path(spare, "none").mkdir()
        time_archive_run(
            "Originals deleted and the catalogue lost", Path(spare, "none"), Path(spare, "archive")
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for kind in sys.argv[1:] or WRITERS:
            measure_kind(kind)
