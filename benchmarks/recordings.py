"""Minutes of real cameras, in their recorders' segments: archived, deleted, and given back.

    python benchmarks/recordings.py

Copies of clips/long and clips/mediamtx are archived at the defaults, and all that is listed is deleted.
``decompress --split`` must then give back as many frames of each segment as FFmpeg decodes from the
original. A share is the bytes of a camera's .lrat files over those of its segments, containers included.
"""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import av
from common import CLIPS, print_table, save
from speed import command


def frames_in(path):
    with av.open(f"file:{path}") as container:
        return sum(1 for _ in container.decode(video=0))


def measure():
    """Return each camera's totals."""
    for folder in ("long", "mediamtx"):
        shutil.copytree(CLIPS / folder, Path("recordings", folder), copy_function=shutil.copyfile)
    for folder, _, _ in os.walk("recordings"):
        os.chmod(folder, 0o755)
    night = command("archive", "recordings", "archive", "--older-than", 0)[0]
    for path in night["kept"]:
        os.remove(path)
    command("decompress", "archive", "-o", "back", "--split")

    cameras = {row["camera"]: Counter() for row in night["recordings"]}
    for row in night["recordings"]:
        name = Path(row["input"]).relative_to("recordings")
        cameras[row["camera"]].update(
            segments=1,
            deleted=int(row["input"] in night["kept"]),
            frames=frames_in(CLIPS / name),
            frames_back=frames_in(Path("back", name).with_suffix(".mp4")),
            input_bytes=row["input_bytes"],
        )
    for camera, file in {(row["camera"], row["output"]) for row in night["recordings"]}:
        cameras[camera].update(files=1, bytes=os.path.getsize(file))
    return cameras


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        cameras = measure()
    counts = "segments", "files", "deleted", "frames", "frames_back"
    print_table(
        [
            "Camera",
            "Segments",
            "Files",
            "Listed and deleted",
            "Frames",
            "Given back",
            "Of the segments' bytes",
        ],
        [
            [
                camera,
                *(f"{totals[key]:,}" for key in counts),
                f"{totals['bytes'] / totals['input_bytes']:.1%}",
            ]
            for camera, totals in cameras.items()
        ],
    )
    save("recordings", cameras)


if __name__ == "__main__":
    main()
