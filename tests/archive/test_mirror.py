"""``compress`` on many clips at once: the output mirrors the tree, and nothing stored is overwritten."""

import csv
import json
from pathlib import Path

import cv2
import numpy as np
import pytest

from lrat_video import open_lrat
from lrat_video.report.file_tables import compress_tree_table
from tests.footage import numbered, numbers_of, write


@pytest.fixture
def tree(tmp_path):
    """Fill in/ with three videos, a folder of pictures, a text file and a link back to in/ itself."""
    for name in ("in/cam 1/day", "in/cam2/stills"):
        (tmp_path / name).mkdir(parents=True)
    write(tmp_path / "in/cam 1/day/a.mp4", numbered(5))
    write(tmp_path / "in/cam2/a.mp4", numbered(6))
    write(tmp_path / "in/cam2/a.MKV", numbered(7))
    for t, frame in enumerate(numbered(3)):
        cv2.imwrite(str(tmp_path / f"in/cam2/stills/{t}.png"), frame)
    (tmp_path / "in/notes.txt").write_text("notes")
    (tmp_path / "in/cam2/loop").symlink_to(tmp_path / "in")


def frame_counts(folder):
    """Return the count of frames in each .lrat file under a folder, by its relative path."""
    return {
        path.relative_to(folder).as_posix(): len(open_lrat(path)) for path in Path(folder).rglob("*.lrat")
    }


def test_a_tree_is_mirrored_past_a_bad_file_and_then_skipped(tree, run):
    Path("in/bad.mp4").write_text("not video")
    first_run = run("compress", "in", "-o", "out", status=1)
    assert frame_counts("out") == {
        "cam 1/day/a.lrat": 5,
        "cam2/a.mp4.lrat": 6,
        "cam2/a.MKV.lrat": 7,
        "cam2/stills.lrat": 3,
    }
    assert (first_run["done"], first_run["failed"], first_run["passed_over"]) == (4, 1, ["in/notes.txt"])
    assert first_run["bytes"] == sum(path.stat().st_size for path in Path("out").rglob("*.lrat"))
    assert json.loads(Path("out/savings.json").read_text())["files"] == first_run["files"]

    write("in/bad.mp4", numbered(2))
    second_run = run("compress", "in", "-o", "out")
    assert (second_run["done"], second_run["skipped"], second_run["tables"][0]) == (1, 4, "out/savings-2.csv")


def test_a_name_that_is_taken_gets_another(tree, run):
    run("compress", "in/cam2", "in/cam 1", "-o", "in/out")
    write("in/cam2/a.mp4", numbered(9)[3:])
    truncated = Path("in/out/cam2/stills.lrat").read_bytes()[:-9]
    Path("in/out/cam2/stills.lrat").write_bytes(truncated)
    assert run("compress", "in", "-o", "in/out")["done"] == 2
    assert run("compress", "in", "-o", "in/out", "--psnr", 30, status=1)["failed"] == 4
    assert run("compress", "in", "-o", "in/out", "--force")["done"] == 4
    assert numbers_of(open_lrat("in/out/cam2/a.mp4.lrat")) == list(range(6))
    assert numbers_of(open_lrat("in/out/cam2/a.mp4~2.lrat")) == list(range(3, 9))
    assert Path("in/out/cam2/stills.lrat").read_bytes() == truncated


@pytest.mark.parametrize("flags", [[], ["--force"]])
def test_a_joined_file_outlives_the_deleted_originals(run, flags):
    Path("in").mkdir()
    originals = [Path(f"in/20240305_1400{number:02d}.mp4") for number in range(4)]
    for number in range(3):
        write(originals[number], numbered(20)[5 * number : 5 * number + 5])
    run("compress", "in", "-o", "out", "--join", "1h")
    originals[1].unlink()
    originals[2].unlink()
    write(originals[3], numbered(20)[15:])
    run("compress", "in", "-o", "out", "--join", "1h", *flags)

    stored = [number for path in sorted(Path("out").glob("*.lrat")) for number in numbers_of(open_lrat(path))]
    assert stored == list(range(20))


def test_names_that_look_like_formulas_stay_text_in_the_csv(clip, run):
    np.save("=1+1.npy", clip[:2])
    run("compress", "=1+1.npy", "@missing.mp4", "-o", "out", status=1)
    with open("out/savings.csv", encoding="utf-8-sig", newline="") as file:
        done_row, failed_row = csv.DictReader(file)
    assert (done_row["input"], done_row["frames"], failed_row["error"][:3]) == ("'=1+1.npy", "2", "'@m")


def test_many_clips_need_a_folder(tree, run):
    assert (
        "give -o a folder"
        in run("compress", "in/cam2/a.mp4", "in/cam2/a.MKV", "-o", "a.lrat", status=1)["error"]
    )


def test_a_stray_picture_is_not_taken_for_the_tree(tree, run):
    cv2.imwrite("in/plan.png", numbered(1)[0])
    assert "holds clips" in run("compress", "in", "-o", "a.lrat", status=1)["error"]


def test_an_unquoted_glob_gets_the_right_advice(tree, run):
    assert (
        "quote the glob" in run("compress", *Path("in").glob("*/*/*.png"), "-o", "a.lrat", status=1)["error"]
    )


@pytest.mark.parametrize("source", ["in", "in/cam2/a.MKV"])
def test_no_output_takes_a_videos_name(tree, run, source):
    before = Path("in/cam2/a.mp4").read_bytes()
    for name in ("in/cam2/a.mp4", "new.mp4"):
        run("compress", source, "-o", name, "--force", status=1)
    assert (Path("in/cam2/a.mp4").read_bytes(), Path("new.mp4").exists()) == (before, False)


def test_warnings_reach_the_tables(tree, run):
    result = run("compress", "in/cam2/a.mp4", "in/cam2/stills", "-o", "out")
    assert [row[1] for row in compress_tree_table(result).rows] == ["done", "done *", ""]
    with open("out/savings.csv", encoding="utf-8-sig", newline="") as file:
        assert ["is a guess" in row["notes"] for row in csv.DictReader(file)] == [False, True]
