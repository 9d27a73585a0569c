"""What ``archive`` costs: a night with nothing new among many segments.

    python benchmarks/night.py

The segments are generated, of two tiny frames each, as only their number matters once they are stored.
Storing them first can take an hour. With LRAT_NIGHT_FOLDER set, they are kept there for another run.
"""

import os
import shutil
import tempfile
from pathlib import Path

import av
import numpy as np
from speed import command

SEGMENTS, CAMERAS = int(os.environ.get("LRAT_NIGHT_SEGMENTS", 100_000)), 8
ANY_AGE = "--older-than", "0"


def record(folder):
    """Frigate's layout: a segment of each camera every 10 s."""
    for number in range(SEGMENTS):
        hour, second = divmod(10 * (number // CAMERAS), 3600)
        day = f"2024-03-{1 + hour // 24:02d}"
        path = (
            folder / day / f"{hour % 24:02d}/cam{number % CAMERAS}/{second // 60:02d}.{second % 60:02d}.mp4"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        bits = (number >> np.arange(20) & 1).reshape(4, 5).repeat(8, 0).repeat(8, 1)
        with av.open(path, "w") as container:
            stream = container.add_stream(
                "libx264", 10, {"preset": "ultrafast", "threads": "1"}, width=40, height=32
            )
            for _ in range(2):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(np.uint8(90 + 60 * bits), "gray")))
            container.mux(stream.encode(None))


def many():
    home = Path(os.environ.get("LRAT_NIGHT_FOLDER", "many"))
    recordings, archive = home / "recordings", home / "archive"
    if not recordings.exists():
        record(recordings)

    def night(label):
        result, seconds, peak = command(
            "archive", recordings, archive, *ANY_AGE, "--list", home / "kept.list"
        )
        print(
            f"{label}: {seconds:.1f} s, {peak:.0f} MB; {result['done']} stored, {len(result['kept'])} listed",
            flush=True,
        )

    night("First night")
    for _ in range(3):
        night("Nothing new")
    print(f"Catalogue: {(archive / 'catalogue.sqlite').stat().st_size / 1e6:.0f} MB")
    with tempfile.TemporaryDirectory() as spare:
        shutil.copytree(archive, Path(spare, "archive"), ignore=shutil.ignore_patterns("*.sqlite"))
        (recordings := Path(spare, "none")).mkdir()
        archive = Path(spare, "archive")
        night("Originals deleted and the catalogue lost")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        many()
