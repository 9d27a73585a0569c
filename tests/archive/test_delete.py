"""``archive --delete`` and ``--existing``, and what an unattended run does when its disk fills or rots."""

import errno
import hashlib
import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from lrat_video import InputError, archive, status
from lrat_video.archive import delete
from lrat_video.archive.deletion_list import DeletionList
from lrat_video.archive.records import removals
from lrat_video.archive.verify import cache
from lrat_video.base.errors import OutputError
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.base.walker import FileStamp
from tests.footage import spoil_chunk
from tests.recordings import aged, beeping, contents, rewrite, segment
from tests.streams import put_segments
from tests.upkeep import log_rows, quietly, record, stored_numbers

pytestmark = pytest.mark.usefixtures("run")


def folders():
    return sorted(path.relative_to("rec").as_posix() for path in Path("rec").rglob("*") if path.is_dir())


def after_the_decision(monkeypatch, action):
    """Have ``action`` happen between the deletion list's decision and the deleting."""
    decide = DeletionList.decide
    monkeypatch.setattr(DeletionList, "decide", lambda *arguments: (decide(*arguments), action()))


@pytest.fixture
def rot_is_unseen(monkeypatch):
    """Hide change times, so that a test can spoil a file as rot does, leaving no trace but in its bytes."""
    monkeypatch.setattr(FileStamp, "from_stat", lambda facts: FileStamp(facts.st_size, facts.st_mtime_ns, 0))


def rot(path):
    times = Path(path).stat()
    spoil_chunk(Path(path), 0)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def test_only_what_is_safe_is_deleted_and_each_is_logged(run):
    safe = [record(0), record(1)]
    digests = [hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in safe]
    recent = aged(record(2), time.time())
    with_sound = beeping("rec/yard/20240305_140000.mp4", range(100, 104))
    result = run("archive", "rec", "arc", "--delete", "--no-audio", "--list", "kept.list")
    assert result["deleted"] == result["kept"] == safe
    assert sorted(contents("rec")) == [Path(recent), with_sound]
    assert Path("kept.list").read_bytes() == b""

    logged = sorted((row["path"], row["sha256"]) for row in log_rows("deleted"))
    assert logged == list(zip(map(os.path.abspath, safe), digests, strict=True))
    assert all(Path("arc", *row["stored_in"]).exists() for row in log_rows("deleted"))


def test_a_dry_run_deletes_nothing(run):
    record(0)
    run("archive", "rec", "arc")
    before = contents(".")
    assert run("archive", "rec", "arc", "--delete", "--dry-run")["deleted"] == []
    assert contents(".") == before


@pytest.mark.parametrize("changed", ["original", "original, on FAT", "stored file"])
def test_a_file_that_changes_at_the_last_moment_stops_the_deletion(monkeypatch, request, changed):
    if "FAT" in changed:
        request.getfixturevalue("rot_is_unseen")
    path = Path(record(0))

    def change():
        if changed == "stored file":
            spoil_chunk(next(Path("arc").rglob("*.lrat")), 0)
        else:
            modified = path.stat().st_mtime
            aged(rewrite(path, path.read_bytes()[::-1]), modified)

    after_the_decision(monkeypatch, change)
    result = archive("rec", "arc", delete=True)
    assert (result["deleted"], result["kept"], log_rows("deleted")) == ([], [], [])
    assert path.exists() and "changed during this run" in result["recordings"][0]["reason"]


def test_what_a_changed_segment_needs_stays_too(monkeypatch):
    paths = put_segments("by the clock", range(4), Path("rec"))

    def append():
        with open(paths[-1], "ab") as file:
            file.write(b"\xff" * 188)

    after_the_decision(monkeypatch, append)
    archive("rec", "arc", delete=True)
    assert Path(paths[-2]).exists() and not Path(paths[0]).exists()


def test_rot_since_an_earlier_proof_stops_the_deletion_however_large_the_archive(monkeypatch, rot_is_unseen):
    monkeypatch.setattr(cache.ChecksumScrubber, "scrub_oldest", lambda *_: None)
    path = record(0)
    (rotten,) = archive("rec", "arc")["files"]
    rot(rotten)
    assert archive("rec", "arc", delete=True)["deleted"] == [path]
    os.unlink(rotten)
    assert stored_numbers() == [0]


def test_links_and_copies_go_in_one_run():
    path = Path(record(0))
    os.link(path, "rec/hard.mp4")
    Path("rec/soft.mp4").symlink_to(path.absolute())
    assert len(archive("rec", "arc", delete=True)["deleted"]) == 3
    assert not list(Path("rec").rglob("*.mp4"))


def test_an_original_that_cannot_be_deleted_is_an_error_and_is_not_logged(monkeypatch):
    path = record(0)
    unlink = os.unlink

    def refuse(name, **options):
        if name == path:
            raise PermissionError(errno.EACCES, "Permission denied")
        unlink(name, **options)

    monkeypatch.setattr(os, "unlink", refuse)
    exit_status, (line,) = quietly("archive", "rec", "arc", "--delete")
    assert exit_status == 1 and "cannot be deleted: Permission denied" in line
    assert log_rows("deleted") == []


def test_a_kill_while_deleting_leaves_no_deletion_unlogged(monkeypatch):
    paths = [record(day) for day in range(3)]
    delete_original = delete.delete_original

    def delete_one_and_die(*arguments):
        delete_original(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(delete, "delete_original", delete_one_and_die)
        archive("rec", "arc", delete=True)
    assert [row["path"] for row in log_rows("deleted")] == [os.path.abspath(paths[2])]
    assert archive("rec", "arc", delete=True)["deleted"] == paths[:2]


@pytest.mark.parametrize("error_number", [errno.ENOSPC, errno.EROFS])
def test_a_log_that_cannot_be_written_stops_deletion_unless_that_is_what_makes_room(
    monkeypatch, error_number
):
    def fail(*_):
        raise OutputError("Cannot write.") from OSError(error_number, "")

    path = record(0)
    monkeypatch.setattr(removals, "append_to_log", fail)
    archive("rec", "arc", delete=True)
    assert Path(path).exists() == (error_number != errno.ENOSPC)


@pytest.mark.parametrize(
    ("layout", "left"),
    [
        ("{camera}/%Y-%m-%d/%H-%M-%S.mp4", ["cam1", "cam1/2024-04-04", "cam2", "cam2/2024-03-05"]),
        ("{camera}/%Y%m%d_%H%M%S.mp4", ["cam1", "cam2"]),
        (
            "%Y-%m-%d/%H/{camera}/%M.%S.mp4",
            [
                f"{day}{rest}"
                for day, camera in (("2024-03-05", 2), ("2024-04-04", 1))
                for rest in ("", "/14", f"/14/cam{camera}")
            ],
        ),
    ],
)
def test_emptied_folders_go_but_not_the_newest_of_any_camera(layout, left):
    for day in (0, 1, 30):
        record(day, "cam1", layout)
    record(0, "cam2", layout, number=99)
    assert len(archive("rec", "arc", delete=True)["deleted"]) == 4
    assert folders() == left


def test_a_spared_folder_goes_once_the_recorder_has_moved_on_and_others_are_left_alone():
    record(0)
    Path("rec/gate/2024-03-09").mkdir()  # Made ahead for the recorder.
    archive("rec", "arc", delete=True)
    assert folders() == ["gate", "gate/2024-03-05", "gate/2024-03-09"]
    aged(record(1), time.time())
    archive("rec", "arc", delete=True)
    assert folders() == ["gate", "gate/2024-03-06", "gate/2024-03-09"]


def test_the_top_of_the_tree_stays():
    record(0, layout="%Y%m%d_%H%M%S.mp4")
    archive("rec", "arc", delete=True)
    assert os.listdir("rec") == []


@pytest.mark.parametrize("is_mount_point_there", [False, True])
def test_existing_refuses_a_disk_that_is_not_mounted(is_mount_point_there):
    path = record(0)
    if is_mount_point_there:
        Path("arc").mkdir()
    with pytest.raises(InputError, match="disk is mounted"):
        archive("rec", "arc", delete=True, existing=True)
    assert list(contents(".")) == [Path(path)] and Path("arc").exists() == is_mount_point_there


def test_existing_takes_an_archive_that_has_lost_its_catalogue_or_is_still_empty():
    Path("rec").mkdir()
    archive("rec", "arc")
    path = record(0)
    assert archive("rec", "arc", existing=True)["kept"] == [path]
    os.unlink("arc/catalogue.sqlite")
    shutil.rmtree("arc/lrat-records")
    assert archive("rec", "arc", existing=True)["kept"] == [path]


def test_a_run_stops_before_the_disk_is_full_and_the_next_carries_on(monkeypatch):
    paths = [record(day) for day in range(4)]
    usage = shutil.disk_usage(".")

    def room_for_two_files(_):
        return usage._replace(total=10**6, free=10**6 * (len(list(Path("arc").rglob("*.lrat"))) < 2) + 9)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", room_for_two_files)
        exit_status, (line,) = quietly("archive", "rec", "arc", "--delete")
    assert exit_status == 1 and "nearly full" in line and "prune" in line
    assert [Path(path).exists() for path in paths] == [False, False, True, True]
    assert quietly("archive", "rec", "arc", "--delete") == (0, [])
    assert stored_numbers() == [0, 1, 2, 3]


def test_a_long_file_stops_between_chunks_and_is_resumed(monkeypatch):
    segment("rec/20240305_140000.mp4", range(40))
    usage = shutil.disk_usage(".")

    def tiny_disk(_):
        used = sum(path.stat().st_size for path in Path("arc").glob(".*.part"))
        return usage._replace(total=4000, free=1200 - used)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", tiny_disk)
        assert archive("rec", "arc", chunk_frames=4, delete=True)["failed"] == 1
    assert 180 <= tiny_disk("arc").free <= 200
    assert len(archive("rec", "arc", chunk_frames=4, delete=True)["deleted"]) == 1


def test_nightly_runs_find_rot_in_any_file_within_the_stated_time(monkeypatch, rot_is_unseen):
    for day in range(40):
        record(day)
    files = archive("rec", "arc", delete=True)["files"]
    monkeypatch.setattr(cache, "MIN_SCRUB_BYTES", 0)
    with closing(sqlite3.connect("arc/catalogue.sqlite")) as catalogue:
        (name,) = catalogue.execute("SELECT name FROM files ORDER BY checked DESC").fetchone()
    rot(Path("arc", name.decode()))

    now = time.time()
    nights = 0
    while not status("arc")["damaged"]:
        nights += 1
        monkeypatch.setattr(time, "time", lambda nights=nights: now + nights * SECONDS_PER_DAY)
        archive("rec", "arc")
        assert nights <= 28
    assert len(files) == 40 and nights > 10  # Each night has read only its share.
