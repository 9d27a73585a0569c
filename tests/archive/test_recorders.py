"""``archive`` on the sample trees of many recorders, in the shared folder's inputs/*.tar.gz.

Each case unpacks to rec/. Some also have night1/ or night2/, which hold the tree as it is on another night.
"""

import os
import re
import shutil
import tarfile
from pathlib import Path

import pytest

from lrat_video import open_lrat

# For each case, the frames that the archive ends with, and the count of recordings that are never listed.
TWO_NIGHT_CASES = {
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


AT_TWO = ["14:00:00", "14:00:04"]
BERLIN = "Europe/Berlin"
# Each camera's starts, in the order of the files' names. A bare time is on 5 March 2024, in Berlin.
CAMERAS = {
    "name-then-time": {"Hall": AT_TWO, "Yard": AT_TWO},
    "dahua-channels": {"SERIAL01/001": AT_TWO, "SERIAL01/002": AT_TWO},
    "motion-event-numbers": {"porch": [*AT_TWO, "14:00:08"]},
    "xiaomi-epoch": {"a1b2c3": [*AT_TWO, "14:00:08"]},
    "start-and-end": {"00": ["23:59:30"]},
    "zoneminder-ids": {"1": ["14:00:00", "19:30:00", "23:00:00"]},
    "unifi-download": {"Door ab12": ["14:00:00", "22:30:00"]},
    "frigate-old-local": {"front": AT_TWO},
    "local-time-tag": {"F": ["2024-07-05T14:00:00+02:00"]},
    "repeated-hour": {
        "gate": [
            f"2024-10-27T0{time}:00" for time in ("2:10:00+02", "2:20:00+01", "2:50:00+02", "3:05:00+01")
        ]
    },
    "clock-1970": {"Camera1": ["1970-01-01T01:01:00+01:00", "1970-01-01T01:02:00+01:00", "14:00:00"]},
    "aqara-days": {"lumi3.aa01": AT_TWO, "lumi3.aa02": AT_TWO},
    "viofo-front-rear": {"F": AT_TWO, "R": AT_TWO},
    "tapo-epochs": {"porch": AT_TWO},
    "tesla-zero-bytes": {"front": [*AT_TWO, "14:00:08"], "back": [*AT_TWO, "14:00:08"]},
}


def unpack(shared, case, bundle="recorders"):
    """Unpack one case of a bundle into the working folder, keeping the files' modification times."""
    with tarfile.open(shared / "inputs" / f"{bundle}.tar.gz") as trees:
        for member in trees:
            parts = Path(member.name).parts
            if member.isfile() and parts[0] == case:
                path = Path(*parts[1:])
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(trees.extractfile(member).read())
                os.utime(path, (member.mtime, member.mtime))


@pytest.mark.parametrize("uses_compress", [False, True])
@pytest.mark.parametrize("case", TWO_NIGHT_CASES)
def test_two_nights_that_delete_what_is_listed_lose_no_frame(shared, run, case, uses_compress):
    """With ``uses_compress``, ``compress --join`` and ``info --against`` take the place of ``archive``."""
    frames, unlisted = TWO_NIGHT_CASES[case]
    unpack(shared, case)
    for _ in range(2):
        if uses_compress:
            run("compress", "rec", "-o", "arc", "--join", "1h", "--older-than", "7d", "--resume", "--force")
        result = (
            run("info", "arc", "--against", "rec", status=unlisted)
            if uses_compress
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


def test_originals_in_an_archive_of_version_2_are_listed_and_not_stored_again(shared, run):
    unpack(shared, "mediamtx-fmp4")
    for path in (shared / "released" / "v2_archive").rglob("*.lrat"):
        Path("arc", path.parent.name).mkdir(parents=True)
        shutil.copyfile(path, Path("arc", path.parent.name, path.name))
    next(Path("rec/cam1").iterdir()).rename("rec/cam1/renamed.mp4")
    result = run("archive", "rec", "arc")
    assert (result["files"], len(result["kept"])) == ([], 4)


@pytest.mark.parametrize("case", CAMERAS)
def test_each_recorders_cameras_and_times_are_read(shared, run, set_zone, case):
    set_zone(BERLIN)
    unpack(shared, case)
    result = run("archive", "rec", "arc", "--dry-run")
    starts_by_camera = {}
    for row in result["recordings"]:
        starts_by_camera.setdefault(row["camera"], []).append(
            re.sub(r"2024-03-05T(.*)\+01:00", r"\1", row["start"])
        )
    assert starts_by_camera == CAMERAS[case]
    assert ["clock looks unset" in note for note in result["notes"]] == [True] * (case == "clock-1970")


# For each case, the counts of stored frames, of cameras, and of listed originals.
STREAMS = {
    "long-gop-hls": (100, 1, 5),
    "headers-first-only": (60, 1, 3),
    "open-gop-hevc": (60, 1, 3),
    "hevc-lost-ref": (59, 1, 0),
    "h264-lost-frame": (59, 1, 0),
    "size-switch": (60, 1, 1),
    "ten-bit": (40, 1, 1),
    "interlaced": (40, 1, 1),
    "hiv-grows": (160, 1, 2),
    "saved-copy": (90, 1, 4),
    "time-back": (120, 1, 2),
    "fast-clock": (240, 1, 4),
    "clock-reset": (280, 1, 7),
    "odd-mtimes": (40, 2, 1),
    "hls-stream-names": (100, 1, 5),
    "hls-date-time": (120, 2, 6),
    "hls-renditions": (80, 1, 4),
    "esp32": (52, 1, 4),
    "motion5": (80, 1, 4),
    "trail-counter": (30, 1, 3),
    "viseron-event-clips": (40, 1, 2),
}
# For some of those cases, the start and the length in seconds of each .lrat file.
STREAM_FILES = {
    "time-back": [("2024-05-06T10:00:00Z", 12)],
    "hls-stream-names": [("2024-05-06T10:00:00Z", 10)],
    "hls-date-time": [("2024-05-06T10:00:00Z", 6)] * 2,
    "clock-reset": [("1970-01-01T00:00:30Z", 8), ("1970-01-01T00:00:31Z", 8), ("2024-05-06T10:00:00Z", 544)],
    "trail-counter": [("2013-07-25T06:12:30Z", 1), ("2013-07-27T19:40:02Z", 1), ("2013-08-02T03:05:44Z", 1)],
    "viseron-event-clips": [("2024-07-01T23:40:00+02:00", 3002)],
}


@pytest.mark.parametrize("case", STREAMS)
def test_each_stream_gives_its_frames_cameras_and_listed_originals(shared, run, set_zone, case):
    set_zone(BERLIN if case == "viseron-event-clips" else "UTC")
    unpack(shared, case, "streams")
    if os.path.isdir("night1"):
        os.rename("rec", "night2")
        os.rename("night1", "rec")
        run("archive", "rec", "arc")
        shutil.copytree("night2", "rec", dirs_exist_ok=True)
    result = run("archive", "rec", "arc", "--fps", 10)
    stored = run("info", "arc", "--verify")
    cameras = {row["camera"] for row in result["recordings"]}
    assert (stored["frames"], len(cameras), len(result["kept"])) == STREAMS[case]
    if case in STREAM_FILES:
        assert [(row["recorded"], row["duration"]) for row in stored["files"]] == STREAM_FILES[case]
