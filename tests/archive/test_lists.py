"""No original is listed as safe to delete on weak evidence.

That is a stale verification, a copy of lower quality than the flags ask, a link that leaves the tree, or a
list that an earlier run left behind.
"""

import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from lrat_video import InputError, archive, open_lrat, search
from lrat_video.archive.catalogue.database import CATALOGUE_NAME
from lrat_video.archive.verify import cache, comparison, verifier
from lrat_video.archive.verify.verifier import Verifier
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.base.walker import FileStamp
from lrat_video.cli.main import cli
from lrat_video.codec.container.reader import Container
from lrat_video.viewer.library import RecordingLibrary
from tests.cameras import film, garden
from tests.footage import spoil_chunk
from tests.recordings import LONG_AGO, aged, codes_in, segment

GATE = [f"rec/gate/20240305_1400{second:02d}.mp4" for second in range(3)]


@pytest.fixture
def gate(run):
    """Write the three consecutive recordings ``GATE``, whose frames have the codes 0 to 29."""
    for number, path in enumerate(GATE):
        segment(path, range(10 * number, 10 * number + 10))


@pytest.fixture
def rotten(gate, monkeypatch):
    """The archive's one file, damaged since it was verified, with its size and times unchanged.

    An intact copy is in backup.lrat.
    """
    monkeypatch.setattr(
        FileStamp,
        "from_stat",
        lambda status: FileStamp(status.st_size, LONG_AGO * 10**9, LONG_AGO * 10**9 + 1),
    )
    file = Path(archive("rec", "arc")["files"][0])
    shutil.copy(file, "backup.lrat")
    spoil_chunk(file, 0)
    return file


def is_stored_again(result):
    """Whether a run listed all of ``GATE``, and wrote one file that has all their frames."""
    return result["kept"] == GATE and [codes_in(open_lrat(file)[:]) for file in result["files"]] == [
        list(range(30))
    ]


@pytest.mark.parametrize("verified", ["arc", "arc/gate", "arc/gate/20240305_140000.lrat"])
def test_damage_that_info_finds_is_named_and_remembered(rotten, monkeypatch, verified):
    monkeypatch.setattr(cache.ChecksumScrubber, "scrub_oldest", lambda *_: None)
    outcome = CliRunner().invoke(cli, ["info", verified, "--verify", "--quiet"])
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert f"{rotten} is damaged" in outcome.stderr
    assert is_stored_again(archive("rec", "arc"))


def test_a_file_that_is_restored_from_a_backup_counts_again(rotten, run):
    run("info", "arc", "--verify", status=1)
    shutil.copy("backup.lrat", rotten)
    run("info", "arc", "--verify")
    result = archive("rec", "arc")
    assert (result["kept"], result["files"], result["damaged"]) == (GATE, [], [])


def test_originals_that_were_stored_again_come_back_under_their_own_names(rotten, run):
    for number in range(1, len(Container(rotten).entries)):
        spoil_chunk(rotten, number)
    archive("rec", "arc")
    run("decompress", "arc", "-o", "back", "--split", status=1)
    assert sorted(os.listdir("back/gate")) == [Path(path).name for path in GATE]


def test_a_small_archive_is_read_again_before_every_list(rotten):
    assert is_stored_again(archive("rec", "arc"))


@pytest.mark.parametrize("version", [1, 2, 67])
def test_rot_in_the_formats_version_voids_the_verification(rotten, version):
    data = bytearray(Path("backup.lrat").read_bytes())
    data[4] = version
    rotten.write_bytes(data)
    assert is_stored_again(archive("rec", "arc"))


def test_a_verification_by_another_version_lists_nothing(gate, monkeypatch):
    assert archive("rec", "arc")["kept"] == GATE
    # A later version finds a fault that this one passed.
    monkeypatch.setattr(comparison, "_MAX_TIME_ERROR_TICKS", -1)
    assert archive("rec", "arc")["kept"] == GATE
    monkeypatch.setattr(verifier, "__version__", "99")
    result = archive("rec", "arc")
    assert result["kept"] == []
    assert "other times" in result["recordings"][0]["reason"]


def test_an_old_verification_is_renewed_however_large_the_archive(rotten, monkeypatch):
    monkeypatch.setattr(cache.ChecksumScrubber, "scrub_oldest", lambda *_: None)
    assert archive("rec", "arc")["files"] == []
    with closing(sqlite3.connect(f"arc/{CATALOGUE_NAME}")) as catalogue, catalogue:
        catalogue.execute("UPDATE files SET checked = checked - ?", (8 * SECONDS_PER_DAY,))
    assert is_stored_again(archive("rec", "arc"))


@pytest.mark.parametrize(
    "command",
    [
        "archive rec arc --list kept.list --zone Europe/Berln",
        "archive rec arc --psnr high --list=kept.list",
        "archive rec arc --no-such-flag --list kept.list",
        "archive rec --list kept.list",
        "archive rec arc --list kept.list --psnr 30 --size 1MB",
        "--quiet archive rec arc --list kept.list",
    ],
)
def test_no_old_list_survives_a_wrong_command_line(run, command):
    Path("kept.list").write_bytes(b"/rec/a.mp4\0")
    assert CliRunner().invoke(cli, command.split()).exit_code != 0
    assert Path("kept.list").read_bytes() == b""


def test_no_old_list_survives_a_wrong_argument_and_no_other_file_is_emptied(run):
    Path("kept.list").write_bytes(b"/rec/a.mp4\0")
    Path("notes.txt").write_bytes(b"notes")
    for name in ("kept.list", "notes.txt"):
        with pytest.raises(InputError):
            archive("rec", "arc", list=name, psnr=1000)
    assert (Path("kept.list").read_bytes(), Path("notes.txt").read_bytes()) == (b"", b"notes")


@pytest.mark.parametrize(
    ("stored", "asked", "is_listed"),
    [
        ({}, {"exact_events": True}, False),
        ({}, {"scene": "full"}, False),
        ({}, {"max_error": 0}, False),
        ({}, {"psnr": 42}, False),
        ({}, {"floor": 45}, False),
        ({"scene": "full"}, {"max_error": 1}, False),
        ({}, {"psnr": 34}, True),
        ({"psnr": 34}, {}, True),
        ({"scene": "full"}, {"psnr": 38}, True),
        ({"max_error": 9}, {"max_error": 10}, True),
    ],
)
def test_an_original_is_listed_only_if_it_is_kept_as_well_as_the_flags_ask(run, stored, asked, is_listed):
    os.mkdir("rec")
    aged(film("rec/a.mp4", garden(8, 64, 96), crf=4))
    assert archive("rec", "arc", effort="fast", **stored)["kept"] == ["rec/a.mp4"]
    result = archive("rec", "arc", **asked)
    assert (bool(result["kept"]), result["files"], result["failed"]) == (is_listed, [], 0)
    assert archive("rec", "arc", drop="detail", **asked)["kept"] == ["rec/a.mp4"]


def test_the_cameras_own_packets_meet_any_quality_flag(run):
    os.mkdir("rec")
    aged(film("rec/a.mp4", np.random.default_rng(0).integers(0, 255, (8, 64, 64), np.uint8), crf=40))
    archive("rec", "arc")
    assert archive("rec", "arc", max_error=0, exact_events=True)["kept"] == ["rec/a.mp4"]


def test_links_that_leave_the_tree_are_named_and_passed_over_unless_asked_for(gate, run):
    segment("home/wedding.mp4", range(50, 60))
    os.symlink("../home", "rec/exports")
    os.symlink("../../home/wedding.mp4", "rec/gate/film.mp4")
    result = run("archive", "rec", "arc")
    assert (result["kept"], result["passed_over"]) == (GATE, ["rec/exports", "rec/gate/film.mp4"])
    assert "rec/exports" in result["stderr"] and "--follow-links" in result["stderr"]

    assert "rec/exports/wedding.mp4" in run("archive", "rec", "arc", "--follow-links")["kept"]
    assert run("info", "arc", "--against", "rec")["kept"] == GATE
    assert "rec/exports/wedding.mp4" in run("info", "arc", "--against", "rec", "--follow-links")["kept"]


@pytest.mark.parametrize("how", ["copy", "copy with its name", "link", "later"])
def test_the_recorders_own_file_names_the_camera_and_every_copys_name_comes_back(gate, run, how):
    if how == "later":
        run("archive", "rec", "arc")
    copy = Path("rec/Saved", Path(GATE[1]).name if how == "copy with its name" else "visitor.mp4")
    copy.parent.mkdir()
    if how == "link":
        copy.symlink_to(f"../gate/{Path(GATE[1]).name}")
    else:
        aged(shutil.copy(GATE[1], copy), LONG_AGO + 9 * SECONDS_PER_DAY * (how == "copy"))
    modified = copy.stat().st_mtime
    result = run("archive", "rec", "arc")
    assert {row["camera"] for row in result["recordings"]} == {"gate"}
    assert result["kept"] == [str(copy), *GATE]
    assert [path.name for path in Path("arc").rglob("*.lrat")] == ["20240305_140000.lrat"]

    shutil.rmtree("rec")
    os.remove(f"arc/{CATALOGUE_NAME}")
    run("decompress", "arc", "-o", "rec", "--split")
    assert sorted(map(str, Path("rec").rglob("*.mp4"))) == [str(copy), *GATE]
    assert (copy.stat().st_mtime, copy.read_bytes()) == (modified, Path(GATE[1]).read_bytes())


def test_a_copy_beside_the_recorders_file_does_not_name_the_camera(gate, run):
    shutil.copy2(GATE[1], GATE[1].replace(".mp4", " copy.mp4"))
    assert {row["camera"] for row in run("archive", "rec", "arc")["recordings"]} == {"gate"}


def test_a_copy_whose_path_ends_as_the_deleted_originals_keeps_its_name(gate, run):
    run("archive", "rec", "arc")
    copy = Path("rec/case17/gate", Path(GATE[0]).name)
    os.renames(GATE[0], copy)
    run("archive", "rec", "arc")
    run("decompress", "arc", "-o", "back", "--split")
    assert Path("back", copy.relative_to("rec")).exists()


def test_a_tree_that_is_given_from_another_folder_has_no_copies(gate, run):
    run("archive", "rec", "arc")
    assert run("archive", "rec/gate", "arc")["kept"] == GATE
    assert not list(Path("arc").rglob("*.copies.json"))


def test_a_link_to_a_folder_of_the_tree_does_not_rename_its_files(gate, run):
    os.symlink("gate", "rec/Favourite")
    assert run("archive", "rec", "arc")["kept"] == GATE


def test_a_copy_whose_name_cannot_be_kept_is_not_listed(gate, run):
    (file,) = run("archive", "rec", "arc")["files"]
    Path(f"{file}.copies.json").write_text("garbled")
    aged(shutil.copy(GATE[0], "rec/visitor.mp4"))
    assert run("archive", "rec", "arc")["kept"] == GATE
    assert run("archive", "rec", "arc", "--drop", "names")["kept"] == ["rec/visitor.mp4", *GATE]


def test_every_command_sees_a_camera_that_is_kept_on_another_disk(gate, run):
    os.makedirs("disk/gate")
    os.mkdir("arc")
    os.symlink("../disk/gate", "arc/gate")
    (file,) = run("archive", "rec", "arc")["files"]
    assert [row["file"] for row in run("info", "arc")["files"]] == [file]
    assert run("decompress", "arc", "-o", "back", "--split")["frames"] == 30
    assert search("arc")["files"] == 1
    library = RecordingLibrary(Path("arc"))
    assert [recording.name for recording in library.cameras["gate"]] == [file]

    os.rename("disk", "unmounted")
    assert "arc/gate is a link to nothing" in run("info", "arc", status=1)["stderr"]


def test_a_file_dated_in_the_future_is_stored_at_once_and_listed_when_it_has_rested(run):
    path = str(
        segment("rec/gate/20240305_140000.mp4", range(10), modified=time.time() + 400 * SECONDS_PER_DAY)
    )
    result = archive("rec", "arc")
    assert (result["done"], result["kept"]) == (1, [])
    assert "in the future" in result["notes"][0]
    assert archive("rec", "arc", older_than=0.001)["kept"] == [path]


@pytest.mark.parametrize("changed", ["rec/a.mp4", "arc/a.lrat"])
def test_info_lists_nothing_that_changed_after_it_was_compared(run, monkeypatch, changed):
    segment("rec/a.mp4", range(4))
    run("compress", "rec", "-o", "arc")
    assert run("info", "arc", "--against", "rec")["kept"] == ["rec/a.mp4"]
    verify = Verifier.verify

    def verify_and_change(*arguments):
        results = verify(*arguments)
        os.utime(changed, (1, 1))
        return results

    monkeypatch.setattr(Verifier, "verify", verify_and_change)
    assert run("info", "arc", "--against", "rec", status=1)["kept"] == []
