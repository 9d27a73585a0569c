"""Cameras and times, from a recorder's files to what is stored and shown."""

import datetime as dt
import os
import shutil
from itertools import product
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import ExifTags, Image

from lrat_video import compress, open_lrat
from lrat_video.archive.catalogue.database import CATALOGUE_NAME
from lrat_video.base.clip import Selection
from lrat_video.cli.main import cli
from lrat_video.media.read.source import Source
from tests.footage import street, write
from tests.recordings import aged, coded, segment

# A modification time in June 2025, long after the times in the files' names.
LATER = 1_750_000_000


def write_seconds(path, first_code=0, seconds=1, modified=LATER):
    """Write a recorder's file of so many seconds, whose frames' codes count up from ``first_code``."""
    return segment(path, range(first_code, first_code + 10 * seconds), modified=modified)


def cameras_and_starts(result):
    """Return the camera and the start of each recording in a result of ``archive``."""
    return [(row["camera"], row["start"]) for row in result["recordings"]]


def test_the_camera_and_its_zone_are_shown_wherever_the_file_goes(run, set_zone):
    set_zone("UTC0")
    Path("rec/7").mkdir(parents=True)
    aged(
        write(Path("rec/7/000014-050724-gate.mp4"), street(80, walks=range(30, 50))[0][..., 1].copy()), LATER
    )
    flags = "--names", "*/%S%M%H-%d%m%y-{camera}", "--zone", "America/New_York"
    expected = [("gate", "2024-07-05T14:00:00-04:00")]
    assert cameras_and_starts(run("archive", "rec", "arc", "--dry-run", *flags)) == expected
    assert not os.path.exists("arc")
    shutil.copy(run("archive", "rec", "arc", *flags)["files"][0], "moved.lrat")

    # The file itself holds the camera and the zone, whatever the catalogue and the machine say.
    set_zone("Asia/Tokyo")
    os.remove(f"arc/{CATALOGUE_NAME}")
    assert cameras_and_starts(run("archive", "rec", "arc")) == expected
    facts = run("info", "moved.lrat")
    assert (facts["camera"], facts["recorded"], facts["zone"]) == (*expected[0], "America/New_York")
    (event,) = run("search", "moved.lrat", "--from", "14:00", "--to", "14:01")["events"]
    assert (event["camera"], event["time"][:18], event["time"][-6:]) == (
        "gate",
        "2024-07-05T14:00:0",
        "-04:00",
    )
    assert run("search", "moved.lrat", "--from", "2024-07-06")["events"] == []
    assert run("decompress", "moved.lrat", "-o", "a.npy", "--from", "2024-07-05T14:00:01")["frames"] == 70


def test_a_dry_run_shows_the_cameras_and_points_to_the_flags(run, set_zone):
    set_zone("Europe/Berlin")
    write_seconds("rec/gate/20241027_023000.mp4")
    output = " ".join(CliRunner().invoke(cli, ["archive", "rec", "arc", "--dry-run"]).output.split())
    assert "gate 1 2024-10-27 02:30:00+02:00" in output and "path" in output and "--zone" in output


def test_a_version_2_file_gets_its_camera_from_its_path(run):
    for name in ("2024-03-05/13/gate/00.00.lrat", "yard/20240305_140000.lrat"):
        Path("arc", name).parent.mkdir(parents=True)
        shutil.copy(next((Path(__file__).parent.parent / "data").glob("v2*.lrat")), Path("arc", name))
    assert [(row["camera"], row["zone"]) for row in run("info", "arc")["files"]] == [
        ("gate", None),
        ("yard", None),
    ]


def test_a_time_in_the_path_above_the_given_folder_is_ignored(run, set_zone):
    set_zone("UTC0")
    write_seconds("2020-01-02_03-04-05/porch/clip.mp4", modified=1_709_647_201)
    (row,) = run("archive", "2020-01-02_03-04-05/porch", "arc")["recordings"]
    assert (row["start"], row["start_from"]) == ("2024-03-05T14:00:00Z", "modification time")


@pytest.mark.parametrize("flags", [[], ["--names", "{camera}/%Y%m%d_%H%M%S"]])
def test_recordings_that_overlap_are_never_joined(run, flags):
    for number, time in enumerate(("140000", "140002", "140004")):
        write_seconds(f"rec/gate/20240305_{time}.mp4", first_code=100 * number, seconds=4)
    result = run("archive", "rec", "arc", *flags)
    assert [row["camera"] for row in result["recordings"]] == [
        "gate",
        "gate" if flags else "gate (2)",
        "gate",
    ]
    assert len(result["kept"]) == 3 and bool(result["notes"]) != bool(flags)
    for file in result["files"]:
        parts = run("info", file)["segments"]
        times = open_lrat(file).times
        starts = [dt.datetime.fromisoformat(part["recorded"]).timestamp() for part in parts]
        assert [times[part["first_frame"]] for part in parts] == [start - starts[0] for start in starts]


def test_small_overlaps_do_not_add_up(run):
    for number in range(6):
        segment(
            f"rec/20240305_1400{2 * number:02}.mp4", range(100 * number, 100 * number + 26), modified=LATER
        )
    result = run("archive", "rec", "arc")
    assert {row["camera"] for row in result["recordings"]} == {"rec"}
    assert [len(open_lrat(file)) for file in result["files"]] == [78, 78]


def test_a_recording_that_is_longer_than_its_packets_said_moves_no_other(run, monkeypatch):
    write_seconds("rec/20240305_140000.mp4", first_code=0, seconds=4)
    write_seconds("rec/20240305_140001.mp4", first_code=200)
    monkeypatch.setattr("lrat_video.media.read.video.ticks_spanned", lambda *_: 1)
    result = run("archive", "rec", "arc", status=1)
    assert [row["status"] for row in result["recordings"]] == ["done", "failed"]
    assert len(run("archive", "rec", "arc")["kept"]) == 2


@pytest.mark.parametrize("name", ["part{}", "gate-{}", "gate/0{}"])
def test_a_numbered_series_whose_times_were_lost_is_joined_only_by_compress(run, name):
    for number in range(3):
        write_seconds(f"rec/{name.format(number)}.mp4", 100 * number)
    result = run("archive", "rec", "arc")
    assert len(result["files"]) == 3 and "--names" in result["notes"][0]
    assert [row["frames"] for row in run("compress", "rec", "-o", "out", "--join", "1h")["files"]] == [30]


def test_a_pattern_that_fits_nothing_stores_nothing(run):
    write_seconds("rec/gate/20240305_140000.mp4")
    assert (
        "gate/20240305_140000.mp4"
        in run("archive", "rec", "arc", "--names", "{camera}/%Y/%m", status=1)["error"]
    )
    assert not list(Path("arc").rglob("*.lrat"))


def test_pictures_have_the_time_of_their_exif(run, set_zone):
    set_zone("America/New_York")
    Path("rec/100RECNX").mkdir(parents=True)
    for number, pixels in enumerate(coded([1, 2])):
        exif = Image.Exif()
        exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: f"2024:03:05 14:0{number}:00"}
        path = f"rec/100RECNX/IMG_000{number}.JPG"
        Image.fromarray(pixels).save(path, exif=exif)
        aged(path, LATER)
    expected_starts = [f"2024-03-05T14:0{number}:00-05:00" for number in range(2)]
    assert cameras_and_starts(run("archive", "rec", "arc")) == [("rec", start) for start in expected_starts]
    aged(path, LATER + 999)
    assert run("archive", "rec", "arc")["skipped"] == 2
    (folder,) = compress("rec/100RECNX", "folder.lrat")["segments"]
    assert [picture["recorded"] for picture in folder["pictures"]] == expected_starts


@pytest.mark.parametrize("ending", ["mp4", "mkv", "ts", "avi", "h264"])
def test_the_length_from_packets_is_that_of_the_frames(tmp_path, ending):
    source = Source(
        segment(tmp_path / f"a.{ending}", range(30), bf="2", g="12", preset="medium"), Selection()
    )
    last_frame = list(source)[-1]
    assert source.input_seconds == pytest.approx(
        float((last_frame.time + last_frame.duration) * source.format.tick), abs=0.11
    )


@pytest.mark.parametrize(
    "name", ["2024-07-25/{hour}/{minute}.png", "20240725/{hour}/{minute}00.png", "{hour}/a{minute}.png"]
)
@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize("nights", [[(14, 15)], [(14,), (15,)]])
def test_equal_pictures_of_two_hours_are_both_stored(run, name, is_copied, nights):
    for hours in nights:
        for hour, minute in product(hours, (10, 20)):
            path = Path("rec/gate", name.format(hour=hour, minute=minute))
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.new("L", (32, 32), 16).save(path)
            aged(path, LATER if is_copied else dt.datetime(2024, 7, 25, hour, minute).timestamp())
        assert run("archive", "rec", "arc")["done"] == 2 * len(hours)
    Path("rec").rename("gone")
    shutil.copytree("gone", "rec/moved")
    assert run("archive", "rec", "arc")["skipped"] == 4
