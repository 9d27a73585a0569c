"""What an unattended run prints, and what ``status`` then shows."""

import datetime as dt
import os
import shutil
import time
from pathlib import Path

import pytest

from lrat_video import InputError, archive, compress, status
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.codec.container.reader import Container
from tests.footage import spoil_chunk
from tests.recordings import aged, beeping, contents, rewrite, segment
from tests.upkeep import date_of, printed, quietly, record

pytestmark = pytest.mark.usefixtures("run")

NIGHT = "archive", "rec", "arc", "--delete"


def the_only_line(*arguments):
    """Run a night that has one new problem, check that the next is silent, and return the line."""
    exit_status, lines = quietly(*arguments)
    assert (exit_status, len(lines)) == (1, 1), lines
    assert quietly(*arguments) == (0, [])
    return lines[0]


def test_good_nights_print_nothing():
    for day in range(3):
        record(day)
        aged(record(day, "yard", number=50 + day), time.time())
        assert quietly(*NIGHT) == (0, [])
        assert quietly(*NIGHT) == (0, [])
        assert quietly("prune", "arc", "--keep", "1d") == (0, [])
    result = status("arc")
    assert [result[key] for key in ("withheld", "damaged", "vanished", "notes")] == [[]] * 4


def test_an_mp4_with_no_index_fails_once_and_then_stands_in_status(run):
    record(0)
    data = Path(record(1)).read_bytes()
    broken = rewrite(record(1), data[: data.index(b"moov") - 4])
    assert str(broken) in the_only_line(*NIGHT)
    (group,) = status("arc")["withheld"]
    assert (group["files"], group["example"]) == (1, str(broken))
    assert run(*NIGHT, status=1)["failed"] == 1  # Without --quiet, everything is said each time.

    another = rewrite(record(2), data[: data.index(b"moov") - 9])
    line = the_only_line(*NIGHT)
    assert str(another) in line and str(broken) not in line


def test_originals_that_are_withheld_night_after_night_are_named_once():
    for second in (10, 11):
        beeping(f"rec/gate/20240305_1400{second}.mp4", range(second * 4, second * 4 + 4))
    line = the_only_line(*NIGHT, "--no-audio")
    assert "--drop sound" in line and "1 more" in line
    beeping("rec/gate/20240305_140012.mp4", range(4))
    assert quietly(*NIGHT, "--no-audio") == (0, [])
    assert [group["files"] for group in status("arc")["withheld"]] == [3]
    assert "Withheld: 3 originals" in printed("status", "arc")

    assert quietly(*NIGHT, "--no-audio", "--drop", "sound") == (0, [])
    assert status("arc")["withheld"] == []


@pytest.mark.parametrize("also_lost", [None, "catalogue.sqlite", "lrat-records"])
def test_a_file_that_vanishes_is_named_until_it_is_back(also_lost):
    record(0)
    record(1)
    lost, _ = archive("rec", "arc", delete=True)["files"]
    shutil.move(lost, "backup.lrat")
    if also_lost:
        shutil.move(Path("arc", also_lost), "elsewhere")
    assert [row["file"] for row in status("arc")["vanished"]] == [lost]

    line = the_only_line(*NIGHT)
    assert lost in line and "vanished" in line and "2024-03-05" in line
    assert f"Vanished: {lost}" in printed("status", "arc")
    shutil.move("backup.lrat", lost)
    assert quietly(*NIGHT) == (0, [])
    assert status("arc")["vanished"] == []


def test_a_file_is_missed_although_another_recording_takes_its_name():
    segment("rec/clip.mp4", range(4))
    (name,) = archive("rec", "arc", delete=True)["files"]
    os.unlink(name)
    segment("rec/clip.mp4", range(10, 30), modified=date_of(1).timestamp())
    assert "vanished" in the_only_line(*NIGHT)


def test_a_file_that_was_moved_or_stored_again_has_not_vanished():
    record(0)
    record(1)
    first, second = archive("rec", "arc")["files"]
    os.renames(first, "arc/old/moved.lrat")
    os.unlink(second)
    assert quietly(*NIGHT) == (0, [])
    assert status("arc")["vanished"] == []


@pytest.mark.parametrize("has_original", [False, True])
def test_a_damaged_file_is_named_once(run, has_original):
    record(0)
    (name,) = archive("rec", "arc", delete=not has_original)["files"]
    spoil_chunk(Path(name), 0)
    line = the_only_line(*NIGHT)
    assert f"{name} is damaged" in line and ("stored again" in line) == has_original
    assert [(row["file"], row["stored_again"]) for row in status("arc")["damaged"]] == [(name, has_original)]
    assert ("is damaged" in run(*NIGHT)["stderr"]) != has_original

    os.unlink(name)
    assert bool(status("arc")["vanished"]) != has_original


def test_recordings_that_are_not_mounted_are_named_each_time_that_happens():
    record(0)
    assert quietly(*NIGHT) == (0, [])
    for _ in range(2):
        os.rename("rec", "disk")
        os.mkdir("rec")
        assert "mounted" in the_only_line(*NIGHT)
        assert "mounted" in status("arc")["notes"][0]
        os.rmdir("rec")
        os.rename("disk", "rec")
        assert quietly(*NIGHT) == (0, [])


def test_a_mount_point_that_was_emptied_and_is_now_bare_is_named(monkeypatch):
    record(0, layout="%Y%m%d_%H%M%S.mp4")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "ismount", lambda _: True)
        assert quietly(*NIGHT) == quietly(*NIGHT) == (0, [])
    assert "mounted" in the_only_line(*NIGHT)


def test_a_camera_whose_files_are_all_gone_or_unreadable_is_still_checked():
    record(0)
    record(0, "yard", number=5)
    emptied, lost = archive("rec", "arc", delete=True)["files"]
    Path(emptied).write_bytes(b"")
    assert "nothing in it can be read" in the_only_line(*NIGHT)
    os.unlink(lost)
    (yard,) = status("arc", max_age="2d", camera="yard")["cameras"]
    assert (yard["files"], yard["quiet"]) == (0, True)


def test_a_doubt_is_noted_once_although_not_every_night_has_it():
    for night in range(2):
        rewrite(f"rec/empty{night}.mp4", b"")
        exit_status, lines = quietly(*NIGHT)
        assert (exit_status, len(lines)) == (0, 0 if night else 1)
        aged(Path(f"rec/empty{night}.mp4"), time.time())
        assert quietly(*NIGHT) == (0, [])


def test_status_gives_each_cameras_times_gaps_and_bytes(set_zone):
    set_zone("UTC")
    for number, clock in enumerate(["140000", "140001", "141000"]):
        segment(f"rec/gate/20240305_{clock}.mp4", range(10 * number, 10 * number + 10))
    record(1, "yard", number=50)
    record(3, "yard", number=51)
    input_bytes = sum(map(len, contents("rec/gate").values()))
    archive("rec", "arc", delete=True)
    before = contents(".")

    result = status("arc")
    gate, yard = result["cameras"]
    assert (gate["camera"], gate["first"], gate["last"]) == (
        "gate",
        "2024-03-05T14:00:00Z",
        "2024-03-05T14:10:01Z",
    )
    assert gate["gaps"] == [{"from": "2024-03-05T14:00:02Z", "to": "2024-03-05T14:10:00Z", "seconds": 598}]
    assert gate["bytes"] == sum(path.stat().st_size for path in Path("arc/gate").glob("*.lrat"))
    assert gate["saving"] == pytest.approx(1 - gate["bytes"] / input_bytes)
    assert yard["bytes_per_day"] == pytest.approx(yard["bytes"] / 2, abs=1)
    bytes_per_day = gate["bytes_per_day"] + yard["bytes_per_day"]
    assert 0 < result["days_left"] < result["free_bytes"] / bytes_per_day
    assert "gate has nothing for 10.0 minutes" in printed("status", "arc")
    assert contents(".") == before


def test_max_age_fails_for_a_quiet_camera_even_if_it_has_a_file_of_2099(monkeypatch):
    record(0, "yard", number=9)
    segment("rec/yard/20990101_000000.mp4", range(50, 52))
    archive("rec", "arc", names="{camera}/%Y%m%d_%H%M%S")
    later = time.time() + 5 * SECONDS_PER_DAY
    monkeypatch.setattr(time, "time", lambda: later)
    name = dt.datetime.fromtimestamp(later - 3600).strftime("%Y%m%d_%H%M%S")
    segment(f"rec/gate/{name}.mp4", range(2), modified=later - 3599)
    archive("rec", "arc")

    exit_status, (line,) = quietly("status", "arc", "--max-age", "2d")
    assert exit_status == 1 and line.startswith("Error: yard has no footage of the last 5.0 days")
    assert quietly("status", "arc", "--max-age", "2d", "--camera", "gate") == (0, [])
    assert quietly("status", "arc") == (0, [])
    assert [camera["misdated"] for camera in status("arc")["cameras"]] == [0, 1]


def test_max_age_fails_for_an_archive_with_nothing_in_it():
    Path("rec").mkdir()
    archive("rec", "arc")
    assert status("arc", max_age="1d")["failed"] and not status("arc")["failed"]


def test_status_opens_no_stored_file_even_in_a_copy_without_the_catalogue(monkeypatch):
    record(0)
    archive("rec", "arc")
    shutil.copytree("arc", "copy", ignore=shutil.ignore_patterns("*.sqlite"), copy_function=shutil.copyfile)
    expected = status("arc")["cameras"]
    monkeypatch.delattr(Container, "__init__")
    assert status("copy")["cameras"] == expected


def test_status_takes_any_folder_of_lrat_files_but_no_other(clip):
    Path("arc").mkdir()
    with pytest.raises(InputError, match="not an archive"):
        status("arc")
    compress(clip, "arc/undated.lrat")
    Path("arc/junk.lrat").write_bytes(b"junk")
    result = status("arc")
    assert sum(camera["files"] for camera in result["cameras"]) == 2
    assert [row["file"] for row in result["damaged"]] == ["arc/junk.lrat"]
    assert "Damaged" in printed("status", "arc")


@pytest.mark.parametrize("name", ["files.jsonl", "runs.jsonl"])
@pytest.mark.parametrize("junk", [b"\xff\x00{", b'{"name": 1}\n[]\n7\n', b""])
def test_garbled_records_stop_nothing(name, junk):
    record(0)
    archive("rec", "arc", delete=True)
    Path("arc/lrat-records", name).write_bytes(junk)
    assert status("arc")["cameras"][0]["files"] == 1
    path = record(1)
    assert archive("rec", "arc", delete=True)["deleted"] == [path]
