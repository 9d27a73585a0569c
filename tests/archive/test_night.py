"""The archive command: its list, its catalogue, and files that are bad."""

import datetime as dt
import errno
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from lrat_video import InputError, OutputError, archive, compress, open_lrat
from lrat_video.archive.catalogue.database import CATALOGUE_NAME
from lrat_video.archive.verify import cache, comparison
from lrat_video.base.files import lock_folder
from lrat_video.base.walker import FileStamp
from lrat_video.cli.main import cli
from lrat_video.codec.container.chunk import ErrorStats
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.media.read.source import Source
from tests.footage import spoil_chunk, write
from tests.recordings import (
    FRAGMENTED,
    LONG_AGO,
    aged,
    coded,
    codes_in,
    contents,
    rewrite,
    segment,
    stored_codes,
)

DATA = Path(__file__).parent.parent / "data"
GATE = [f"rec/gate/20240305_1400{second:02d}.mp4" for second in range(3)]


@pytest.fixture
def gate(run):
    for number, path in enumerate(GATE):
        segment(path, range(10 * number, 10 * number + 10), FRAGMENTED)


def column(result, key):
    return [row[key] for row in result["recordings"]]


def test_a_night_stores_proves_and_lists(gate, run):
    segment("rec/gate/20240305_140009.mp4", range(90, 99), modified=time.time())
    rewrite("rec/gate/20240305_140008.mp4", b"")
    rewrite("rec/notes.txt", b"notes")
    before = contents("rec")
    result = run("archive", "rec", "arc", "--list", "kept.list")
    assert column(result, "status") == ["done", "done", "done", "empty", "too_recent"]
    assert [reason is None for reason in column(result, "reason")] == [True] * 3 + [False] * 2
    first = result["recordings"][1]
    assert (first["camera"], first["start_from"]) == ("gate", "path")
    assert dt.datetime.fromisoformat(first["start"]) == dt.datetime(2024, 3, 5, 14, 0, 1).astimezone()
    assert (result["kept"], result["passed_over"]) == (GATE, ["rec/notes.txt"])
    assert Path("kept.list").read_text() == "".join(f"{Path(path).absolute()}\0" for path in GATE)
    assert sorted(map(str, contents("arc"))) == [
        f"arc/{CATALOGUE_NAME}",
        *result["files"],
        "arc/lrat-records/files.jsonl",
        "arc/lrat-records/runs.jsonl",
    ]
    assert (stored_codes("arc"), contents("rec")) == (list(range(30)), before)
    assert result["bytes"] == Path(result["files"][0]).stat().st_size
    said = CliRunner().invoke(cli, ["archive", "rec", "arc"]).stdout
    assert "140008.mp4: It is empty" in said and "Safe to delete: 3 originals" in said


def test_a_dry_run_writes_nothing_and_plans_what_is_then_done(gate, run):
    plan = run("archive", "rec", "arc", "--dry-run", "--list", "kept.list", "--join", "2s")
    assert (os.listdir(), plan["kept"], column(plan, "status")) == (["rec"], [], ["planned"] * 3)
    assert column(run("archive", "rec", "arc", "--join", "2s"), "output") == column(plan, "output")
    segment("rec/gate/20240305_140003.mp4", range(30, 40))
    before = contents("arc")
    assert column(run("archive", "rec", "arc", "--dry-run"), "status") == [*["skipped"] * 3, "planned"]
    assert contents("arc") == before


def test_a_night_with_nothing_new_reads_no_file(gate, run, monkeypatch):
    run("archive", "rec", "arc")
    monkeypatch.setattr(cache, "hash_files", lambda *_: pytest.fail("an original was read"))
    monkeypatch.setattr(
        "lrat_video.codec.container.reader.Container.__init__", lambda *_, **__: pytest.fail()
    )
    assert run("archive", "rec", "arc", "--psnr", 30, "--join", "1s")["kept"] == GATE


def test_a_name_used_again_with_the_same_size_and_time_is_another_recording(run):
    Path("rec").mkdir()
    for first in (0, 5):
        np.save("rec/a.npy", coded(range(first, first + 5)))
        aged("rec/a.npy")
        assert run("archive", "rec", "arc")["done"] == 1
    assert stored_codes("arc") == list(range(10))


def test_the_catalogue_notices_what_is_done_by_hand(gate, run):
    (file,) = run("archive", "rec", "arc")["files"]
    Path("elsewhere").mkdir()
    shutil.move(file, "elsewhere/moved.lrat")
    Path("arc/link").symlink_to("../elsewhere")
    assert set(column(run("archive", "rec", "arc"), "output")) == {"arc/link/moved.lrat"}
    os.remove("elsewhere/moved.lrat")
    assert run("archive", "rec", "arc")["done"] == 3


def test_a_damaged_file_is_left_alone_and_its_originals_are_stored_again(gate, run):
    file = Path(run("archive", "rec", "arc")["files"][0])
    times = file.stat()
    spoil_chunk(file, 0)
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    damaged = file.read_bytes()
    result = run("archive", "rec", "arc")
    assert (result["done"], result["kept"], file.read_bytes()) == (3, GATE, damaged)
    assert str(file) in result["damaged"][0]
    assert codes_in(open_lrat(result["files"][0])[:]) == list(range(30))


def test_what_does_not_read_back_is_not_listed(gate, run, monkeypatch):
    real = ContainerWriter.finish

    def finish(writer, *sections):
        size = real(writer, *sections)
        os.pwrite(writer.file.fileno(), b"rot", writer.entries[0].offset + 30)
        return size

    monkeypatch.setattr(ContainerWriter, "finish", finish)
    result = run("archive", "rec", "arc", status=1)
    assert (result["kept"], result["failed"]) == ([], 3)
    assert "did not read back" in result["recordings"][0]["reason"]


def test_an_original_that_changes_after_its_proof_is_not_listed(gate, run, monkeypatch):
    real = comparison._compare_extras

    def and_change(match, source, replay):
        if source.name == GATE[2]:
            segment(GATE[0], range(50, 60))
        real(match, source, replay)

    monkeypatch.setattr(comparison, "_compare_extras", and_change)
    # With more jobs, the first might still be in its proof.
    assert run("archive", "rec", "arc", "--jobs", "1")["kept"] == GATE[1:]


@pytest.mark.parametrize(
    "command", [["archive", "rec", "arc"], ["compress", "rec", "-o", "arc", "--join", "1h"]]
)
@pytest.mark.parametrize("trouble", [OSError(errno.EIO, "Input/output error"), MemoryError(), IndexError()])
def test_a_segment_that_fails_halfway_stops_no_other(gate, run, monkeypatch, command, trouble):
    real = Source._conform

    def conform(source, planes, index):
        if source.name == GATE[1] and index == 5:
            raise trouble
        return real(source, planes, index)

    monkeypatch.setattr(Source, "_conform", conform)
    rewrite("rec/gate/20240305_140005.mp4", b"no video")
    os.mkfifo("rec/pipe.mp4")
    aged("rec/pipe.mp4")
    Path("rec/link.mp4").symlink_to("nowhere")
    result = run(*command, status=1)
    assert (result["failed"], stored_codes("arc")) == (4, [*range(10), *range(20, 30)])
    assert GATE[1] in result["stderr"]


def test_a_full_disk_still_lists_what_is_stored(gate, run, monkeypatch):
    run("archive", "rec", "arc")
    segment("rec/gate/20240305_140003.mp4", range(30, 40))
    os.remove(f"arc/{CATALOGUE_NAME}")
    connect = sqlite3.connect

    def small(path, **options):
        connection = connect(path, **options)
        connection.execute(f"PRAGMA max_page_count = {2 if isinstance(path, Path) else 1 << 20}")
        return connection

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sqlite3, "connect", small)
    monkeypatch.setattr(ContainerWriter, "add_chunk", full)
    result = run("archive", "rec", "arc", status=1)
    assert result["kept"] == GATE
    assert "No space" in result["recordings"][3]["reason"] and "Going on without it" in result["stderr"]


def test_last_nights_list_does_not_outlive_a_failure(gate, run):
    run("archive", "rec", "arc", "--list", "kept.list")
    run("archive", "unmounted", "arc", "--list", "kept.list", status=1)
    assert Path("kept.list").read_bytes() == b""


def test_only_a_list_is_written_over(gate, run):
    (file,) = run("archive", "rec", "arc")["files"]
    Path("notes").write_text("notes\n")
    before = contents(".")
    for name in (file, GATE[0], "notes", "rec"):
        run("archive", "rec", "arc", "--list", name, status=1)
    assert contents(".") == before


def test_two_runs_do_not_share_an_archive(gate):
    with lock_folder(Path("arc")), pytest.raises(OutputError, match="Another run"):
        archive("rec", "arc")


@pytest.mark.parametrize(
    "wrong", [{"drop": "all"}, {"join": "soon"}, {"older_than": -1}, {"scene": "x"}, {"fps": 0}]
)
def test_wrong_arguments_are_named(gate, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        archive("rec", "arc", **wrong)


def test_odd_names_stay_text(run):
    names = [b"rec/-a\nb.mp4", b"rec/caf\xe9.mp4", b"rec/" + b"x" * 251 + b".mp4"]
    for number, name in enumerate(names):
        rewrite(os.fsdecode(name), segment("new.mp4", range(5 * number, 5 * number + 5)).read_bytes())
    for _ in range(2):
        run("archive", "rec", "arc", "--list", "kept.list", "--join", "0")
        assert Path("kept.list").read_bytes() == b"".join(
            os.getcwdb() + b"/" + name + b"\0" for name in names
        )
    assert stored_codes("arc") == list(range(15))


@pytest.mark.parametrize("name", ["rec/20240305_140000.ts", "rec/DSCF0001.ts"])
@pytest.mark.parametrize("order", ["cut first", "whole first", "together"])
def test_a_cut_copy_and_the_whole_give_each_frame_once(run, name, order):
    whole = segment("whole.ts", range(40), g="10", bf="2").read_bytes()
    copies = {name: whole[: len(whole) // 376 * 188], name.replace("rec/", "rec/again/"): whole}
    for path in sorted(copies, reverse=order == "whole first"):
        rewrite(path, copies[path])
        result = run("archive", "rec", "arc") if order != "together" or len(contents("rec")) == 2 else None
    assert stored_codes("arc") == list(range(40))
    assert name.replace("rec/", "rec/again/") in result["kept"]


def test_recordings_that_only_start_alike_are_each_stored_whole(run):
    segment("rec/a.mp4", [7, 7, 7, 1, 2])
    run("archive", "rec", "arc")
    segment("rec/a.mp4", [7, 7, 7])
    segment("rec/b.mp4", [7, 7, 7, 3, 4, 5])
    assert len(run("archive", "rec", "arc")["kept"]) == 2
    assert stored_codes("arc") == [1, 2, 3, 4, 5, *[7] * 9]


@pytest.mark.parametrize("recipe", [False, True])
def test_snapshots_keep_their_names_and_times(run, recipe):
    names = [f"door/Door_20240305{time}.jpg" for time in ("061001", "061501", "223001")]
    for number, name in enumerate(names):  # The last two are the same picture.
        rewrite(f"rec/{name}", cv2.imencode(".jpg", coded([min(number, 1)])[0])[1].tobytes())
        aged(f"rec/{name}", LONG_AGO + number)
    if recipe:
        run("compress", "rec", "-o", "arc", "--join", "1h")
    result = run("info", "arc", "--against", "rec") if recipe else run("archive", "rec", "arc")
    assert result["kept"] == [f"rec/{name}" for name in names]
    assert open_lrat("arc/door/Door_20240305061001.lrat").times.tolist() == [0, 300]
    run("decompress", "arc", "-o", "back", "--split")
    assert [os.stat(f"back/{name}").st_mtime - LONG_AGO for name in names] == [0, 1, 2]
    assert codes_in([cv2.imread(f"back/{name}", 0) for name in names]) == [0, 1, 1]


@pytest.mark.parametrize("first", [[], ["--join", "1h"]])
def test_a_folder_of_frames_is_stored_once_as_it_grows(run, first):
    def add(numbers):
        for number in numbers:
            rewrite(f"rec/cam/f{number}.png", cv2.imencode(".png", coded([number])[0])[1].tobytes())

    add(range(8, 12))
    run("compress", "rec", "-o", "arc/", *first)
    pictures = run("info", "arc/cam.lrat")["segments"][0]["pictures"]
    assert [picture["name"] for picture in pictures] == [f"cam/f{number}.png" for number in range(8, 12)]
    add(range(12, 14))
    run("compress", "rec", "-o", "arc", "--join", "1h")
    add(range(14, 16))
    assert len(run("archive", "rec", "arc")["kept"]) == 8
    assert stored_codes("arc") == list(range(8, 16))


def test_a_thumbnail_that_outlives_its_video_is_no_recording(gate, run):
    for path in GATE:
        rewrite(path.replace(".mp4", ".jpg"), cv2.imencode(".jpg", coded([99])[0])[1].tobytes())
    for path in run("archive", "rec", "arc")["kept"]:
        os.remove(path)
    result = run("archive", "rec", "arc")
    assert (result["recordings"], len(result["passed_over"]), result["stderr"]) == ([], 3, "")
    assert run("compress", "rec", "-o", "arc", "--join", "1h")["files"] == []
    check = run("info", "arc", "--against", "rec")
    assert (check["kept"], check["files"][0]["differences"]) == ([], [])


def test_force_moves_aside_a_file_that_may_be_an_only_copy(gate, run):
    run("compress", GATE[0], "-o", "a.lrat")
    run("compress", GATE[1], "-o", "a.lrat", "--force")
    assert stored_codes(".") == list(range(10, 20))
    segment(GATE[1], range(40, 50))
    assert "a~2.lrat" in run("compress", GATE[1], "-o", "a.lrat", "--force")["stderr"]
    assert [codes_in(open_lrat(name)[:1]) for name in ("a.lrat", "a~2.lrat")] == [[40], [10]]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
@pytest.mark.parametrize("command", [["info", "--verify"], ["decompress", "-o", "back"], ["search"]])
def test_a_file_that_claims_a_huge_picture_is_named_and_stops_no_other(tmp_path, run, command):
    import resource

    container = Container(shutil.copy(DATA / "v2-recording.lrat", tmp_path / "b.lrat"))
    huge = container.header._replace(clip=replace(container.header.clip, width=16384, height=16384))
    chunk = container.read_chunk(container.entries[0])
    with open("a.lrat", "w+b") as file:
        writer = ContainerWriter(file, huge)
        bare = {
            "background": None,
            "object_layer": b"",
            "residual_blocks": b"",
            "sound": b"",
            "quality": ErrorStats(),
        }
        writer.add_chunk(
            chunk._replace(timing=chunk.timing[:1], blocks=[b""] * 4096, motion_samples=0, **bare)
        )
        assert writer.finish() < 6000
    done = subprocess.run(
        [sys.executable, "-m", "lrat_video", *command, ".", "--json"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (600 << 20,) * 2),
        capture_output=True,
        text=True,
    )
    assert "Error: a.lrat: Out of memory" in done.stderr
    assert (done.returncode, json.loads(done.stdout)["failed"]) == (1, 1)
    assert "b.lrat" in done.stdout


def test_damage_found_later_in_the_night_voids_earlier_proofs(run, monkeypatch):
    """The disk rots without a change to the file's times."""
    monkeypatch.setattr(FileStamp, "from_stat", lambda facts: FileStamp(facts.st_size, 0, 0))
    whole = segment("rec/a.ts", range(40), g="10").read_bytes()
    (file,) = run("archive", "rec", "arc", "--older-than", 0)["files"]
    spoil_chunk(Path(file), 0)
    rewrite("rec/again/a.ts", whole[: len(whole) // 376 * 188])
    result = run("archive", "rec", "arc", "--older-than", 0)
    os.remove(file)
    assert "rec/a.ts" in result["kept"]
    assert stored_codes("arc") == list(range(40))


def test_a_damaged_recording_that_only_starts_alike_is_stored(run):
    for first in (10, 30):
        data = segment("a.mp4", [7, *range(first, first + 15)], FRAGMENTED).read_bytes()
        rewrite(
            f"rec/{first}.mp4",
            (data if first == 10 else data[: data.rindex(b"moof") + 20]).ljust(9000, b"\1"),
        )
        run("archive", "rec", "arc")
    assert stored_codes("arc").count(7) == 2


@pytest.mark.parametrize("starts_blank", [False, True])
def test_a_file_that_keeps_growing_gives_each_frame_once(run, starts_blank):
    frames = coded(range(20))
    frames[0] *= not starts_blank
    data = write(Path("a.mp4"), frames, muxer=FRAGMENTED, g="2", bf="0", sc_threshold="0").read_bytes()
    for box in [*re.finditer(b"moof|mfra", data)][1:]:
        rewrite("rec/a.mp4", data[: box.start() - 4])
        assert run("archive", "rec", "arc")["kept"] == ["rec/a.mp4"]
    assert stored_codes("arc") == list(range(starts_blank, 20))
    assert "a.rest.mp4 has only the frames" in run("decompress", "arc", "-o", "back", "--split")["stderr"]
    os.remove("arc/a.lrat")
    run("compress", "rec", "-o", "arc", "--join", "1h")
    assert sum(len(open_lrat(path)) for path in Path("arc").glob("*.lrat")) >= 20
    assert run("info", "arc", "--against", "rec")["kept"] == ["rec/a.mp4"]


def test_force_keeps_a_file_of_an_array_and_a_deleted_twin_picture(run):
    compress(coded([1]), "arc/a.lrat")
    segment("rec/a.mp4", [2])
    for second in (1, 2):
        rewrite(f"rec/door/20240305_14000{second}.png", cv2.imencode(".png", coded([3])[0])[1].tobytes())
    run("compress", "rec", "-o", "arc", "--join", "1h", "--force")
    os.remove("rec/door/20240305_140002.png")
    run("compress", "rec", "-o", "arc", "--join", "1h", "--force")
    run("compress", "rec/a.mp4", "-o", "arc/a.lrat", "--force")
    assert stored_codes("arc") == [1, 2, 2, 3, 3]


def test_split_spares_a_newer_recording_and_goes_on_past_a_name_in_use(gate, run):
    run("archive", "rec", "arc")
    newer = segment(GATE[0], range(50, 60), modified=LONG_AGO + 86400).read_bytes()
    os.remove(GATE[1])
    assert [
        "error" in row for row in run("decompress", "arc", "-o", "rec", "--split", status=1)["files"]
    ] == [True, False, True]
    original = Path(GATE[2]).read_bytes()
    rows = run("decompress", "arc", "-o", "rec", "--split", "--force")["files"]
    assert ["~2" in row["output"] for row in rows] == [True, False, True]
    assert (Path(GATE[0]).read_bytes(), Path(GATE[2]).read_bytes()) == (newer, original)


def test_segments_of_different_rates_keep_their_times(run):
    for second, rate in ((0, 5), (1, 25)):
        Path("rec").mkdir(exist_ok=True)
        with av.open(f"rec/20240305_14000{second}.avi", "w") as container:
            stream = container.add_stream("ffv1", rate, width=64, height=64)
            for frame in coded(range(10 * second, 10 * second + 5)):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
    result = run("archive", "rec", "arc", "--older-than", 0)
    assert (len(result["kept"]), open_lrat(*result["files"]).times[-2:].tolist()) == (2, [1.12, 1.16])


def test_against_tells_a_changed_original_from_one_that_is_gone(gate, run):
    run("archive", "rec", "arc")
    segment(GATE[0], range(50, 60))
    os.remove(GATE[1])
    (row,) = run("info", "arc", "--against", "rec/gate", status=1)["files"]
    assert (row["kept"], row["absent"]) == (GATE[2:], [GATE[1].removeprefix("rec/")])
    assert row["differences"] == [f"{GATE[0]} is not the file that was compressed, or has changed since."]


@pytest.mark.parametrize("ending", ["mp4", "mkv"])
def test_splitting_again_adds_no_files(run, ending):
    for _ in range(2):
        run("decompress", DATA / "v2-recording.lrat", "-o", "back", "--split", "--force", "--format", ending)
    assert len(contents("back")) == 1
