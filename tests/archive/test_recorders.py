"""The recorders' trees among the shared inputs, over two nights."""

import os
import shutil
import tarfile
from pathlib import Path

import pytest

from lrat_video import open_lrat

CASES = {
    "first-segment-damaged": (190, 1),
    "reused-names": (200, 0),
    "middle-segment-damaged": (110, 1),
    "sidecar-after-delete": (80, 0),
    "fmp4-zeroed-fragment": (30, 1),
    "dvr-h264-with-sound": (20, 0),
    "grey-then-colour": (20, 0),
    "stills-beside-clips": (123, 0),
    "sei-telemetry": (40, 0),
    "gps-box": (40, 0),
    "sound-g726": (20, 0),
    "ts-late-sound": (160, 0),
    "ts-sound-in-middle": (200, 0),
    "aac-joins": (300, 0),
    "viseron-m4s": (40, 0),
    "duplicate-segments": (120, 0),
}
"""The frames that the archive ends with, and the recordings that are never listed."""


def unpack(shared, case):
    with tarfile.open(shared / "inputs" / "recorders.tar.gz") as trees:
        for member in trees:
            parts = Path(member.name).parts
            if member.isfile() and parts[0] == case:
                (path := Path(*parts[1:])).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(trees.extractfile(member).read())
                os.utime(path, (member.mtime, member.mtime))


@pytest.mark.parametrize("is_recipe", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_two_nights(shared, run, case, is_recipe):
    frames, unlisted = CASES[case]
    unpack(shared, case)
    for _ in range(2):
        if is_recipe:
            run("compress", "rec", "-o", "arc", "--join", "1h", "--older-than", "7d", "--resume", "--force")
        result = (
            run("info", "arc", "--against", "rec", status=unlisted)
            if is_recipe
            else run("archive", "rec", "arc")
        )
        for path in result["kept"]:
            os.remove(path)
        if os.path.isdir("night2"):
            shutil.copytree("night2", "rec", dirs_exist_ok=True)
            shutil.rmtree("night2")
    assert sum(len(open_lrat(path)) for path in Path("arc").rglob("*.lrat")) == frames
    assert len(run("archive", "rec", "arc")["recordings"]) == unlisted
    assert run("decompress", "arc", "-o", "back")["frames"] == frames


def test_an_archive_of_version_2_counts(shared, run):
    unpack(shared, "mediamtx-fmp4")
    for path in (shared / "released" / "v2_archive").rglob("*.lrat"):
        Path("arc", path.parent.name).mkdir(parents=True)
        shutil.copyfile(path, Path("arc", path.parent.name, path.name))
    next(Path("rec/cam1").iterdir()).rename("rec/cam1/renamed.mp4")
    result = run("archive", "rec", "arc")
    assert (result["files"], len(result["kept"])) == ([], 4)
