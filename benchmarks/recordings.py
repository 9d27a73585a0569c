"""Archive minutes of real recorders' segment files, delete them, and measure the size and what comes back.

    python benchmarks/recordings.py

Copies of clips/long and clips/mediamtx are archived at the defaults, and all that is listed as safe to delete
is deleted. ``decompress --split`` should then give back as many frames of each segment as FFmpeg decodes from
the original. A share is the bytes of a camera's .lrat files over those of its segment files, containers
included. There is no peer.
"""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import av
from common import CLIPS, print_table, save
from speed import run_command

HEADER = [
    "Camera",
    "Segments",
    "Files",
    "Listed and deleted",
    "Frames",
    "Given back",
    "Of the segments' bytes",
]


def count_frames(path):
    """Return the number of frames that FFmpeg decodes from a video."""
    with av.open(f"file:{path}") as container:
        return sum(1 for _ in container.decode(video=0))


def measure_cameras():
    """Archive, delete and restore the recordings in the working folder. Return each camera's totals."""
    for folder in ("long", "mediamtx"):
        shutil.copytree(CLIPS / folder, Path("recordings", folder), copy_function=shutil.copyfile)
    for folder, _, _ in os.walk("recordings"):
        os.chmod(folder, 0o755)  # The clips' folders may be read-only, and their copies with them.

    archived = run_command("archive", "recordings", "archive", "--older-than", 0).result
    for path in archived["kept"]:
        os.remove(path)
    run_command("decompress", "archive", "-o", "back", "--split")

    totals = {recording["camera"]: Counter() for recording in archived["recordings"]}
    for recording in archived["recordings"]:
        name = Path(recording["input"]).relative_to("recordings")
        totals[recording["camera"]].update(
            segments=1,
            deleted=int(recording["input"] in archived["kept"]),
            frames=count_frames(CLIPS / name),
            frames_back=count_frames(Path("back", name).with_suffix(".mp4")),
            input_bytes=recording["input_bytes"],
        )
    for camera, file in {(recording["camera"], recording["output"]) for recording in archived["recordings"]}:
        totals[camera].update(files=1, bytes=os.path.getsize(file))
    return totals


def main():
    """Measure in a temporary folder, and print and save each camera's totals."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        cameras = measure_cameras()
    count_keys = "segments", "files", "deleted", "frames", "frames_back"
    rows = [
        [
            camera,
            *(f"{totals[key]:,}" for key in count_keys),
            f"{totals['bytes'] / totals['input_bytes']:.1%}",
        ]
        for camera, totals in cameras.items()
    ]
    print_table(HEADER, rows)
    save("recordings", cameras)


if __name__ == "__main__":
    main()
