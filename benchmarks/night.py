"""What ``archive`` costs: a night with nothing new among many recordings.

    python benchmarks/night.py [segments] [pictures]

They are generated, a segment of two tiny frames, as only their number matters once they are stored.
Storing each kind first can take an hour. With LRAT_NIGHT_FOLDER set, they are kept there for another run.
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
from speed import command

RECORDINGS, CAMERAS = int(os.environ.get("LRAT_NIGHT_RECORDINGS", 100_000)), 8


def segment(folder, day, hour, second, camera, pixels):
    """In Frigate's layout."""
    path = folder / f"2024-03-{day:02d}/{hour:02d}/cam{camera}/{second // 60:02d}.{second % 60:02d}.mp4"
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w") as container:
        stream = container.add_stream(
            "libx264", 10, {"preset": "ultrafast", "threads": "1"}, width=40, height=32
        )
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray")))
        container.mux(stream.encode(None))


def picture(folder, day, hour, second, camera, pixels):
    """In no known layout."""
    path = folder / f"cam{camera}/{day:02d}.03.2024/shot {hour:02d}.{second // 60:02d}.{second % 60:02d}.jpg"
    path.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(path), pixels)


KINDS = {"segments": segment, "pictures": picture}


def record(folder, write):
    """One of each camera every 10 s, and no two alike."""
    for number in range(RECORDINGS):
        hour, second = divmod(10 * (number // CAMERAS), 3600)
        bits = (number >> np.arange(20) & 1).reshape(4, 5).repeat(8, 0).repeat(8, 1)
        write(folder, 1 + hour // 24, hour % 24, second, number % CAMERAS, np.uint8(90 + 60 * bits))


def night(label, recordings, archive, older_than=0):
    listing = archive.with_name("kept.list")
    result, seconds, peak = command(
        "archive", recordings, archive, "--older-than", older_than, "--list", listing
    )
    counts = f"{result['done']} stored, {len(result['kept'])} listed"
    print(f"{label}: {seconds:.1f} s, {peak:.0f} MB; {counts}", flush=True)


def nights(kind):
    home = Path(os.environ.get("LRAT_NIGHT_FOLDER", "many"), kind)
    recordings, archive = home / "recordings", home / "archive"
    if not recordings.exists():
        record(recordings, KINDS[kind])
    night(f"First night of {kind}", recordings, archive)
    for _ in range(3):
        night("Nothing new", recordings, archive)
    recent = next(path for path in recordings.rglob("*") if path.is_file())
    recent = Path(shutil.copy(recent, recent.with_stem(recent.stem[:-1] + "5")))
    os.utime(recent, (time.time() + 600,) * 2)
    night("One is too recent", recordings, archive, older_than=1)
    recent.unlink()
    print(f"Catalogue: {(archive / 'catalogue.sqlite').stat().st_size / 1e6:.0f} MB")
    with tempfile.TemporaryDirectory() as spare:
        shutil.copytree(archive, Path(spare, "archive"), ignore=shutil.ignore_patterns("*.sqlite"))
        Path(spare, "none").mkdir()
        night("Originals deleted and the catalogue lost", Path(spare, "none"), Path(spare, "archive"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for one in sys.argv[1:] or KINDS:
            nights(one)
