"""Sound, dates, subtitles, the joining of a recorder's files, and the nightly job."""

import datetime as dt
import os
import time
from pathlib import Path, PurePath

import av
import numpy as np
import pytest
from click.testing import CliRunner

from lrat_video import open_lrat
from lrat_video.cli.main import cli
from lrat_video.media.read.source import Source
from tests.footage import numbered, packets, read, record, spoil_chunk, street, write

FRAMES = street(60)[0]


@pytest.mark.parametrize(("sound", "source"), [("aac", "mp4"), ("aac", "mkv"), ("pcm_mulaw", "mov")])
def test_sound_comes_back_packet_for_packet(run, tmp_path, sound, source):
    original = packets(record(tmp_path / f"in.{source}", FRAMES, sound))
    run("compress", f"in.{source}", "-o", "a.lrat", "--chunk-frames", 20)
    for ending in ("mkv", "mp4"):
        messages = run("decompress", "a.lrat", "-o", f"out.{ending}")["stderr"]
        restored = packets(f"out.{ending}")
        if (sound, ending) == ("pcm_mulaw", "mp4"):
            assert "converted" in messages and restored[-1][0] == pytest.approx(6, abs=0.2)
            continue
        with av.open(f"out.{ending}") as container:
            assert container.streams.audio[0].codec_context.name == sound
        assert [data for _, data in restored] == [data for _, data in original]
        lags = [
            sound_packets[-1][0] - read(name)[1][-1]
            for sound_packets, name in ((restored, f"out.{ending}"), (original, f"in.{source}"))
        ]
        assert lags[0] == pytest.approx(lags[1], abs=0.011)
    run("compress", f"in.{source}", "-o", "mute.lrat", "--no-audio")
    run("decompress", "mute.lrat", "-o", "mute.mkv")
    assert packets("mute.mkv") == []


def test_sound_stays_in_step_in_a_range_and_after_salvage(run, tmp_path):
    original = packets(record(tmp_path / "in.mov", FRAMES, "pcm_alaw", creation_time="2024-03-05T14:07:00Z"))
    run("compress", "in.mov", "-o", "a.lrat", "--chunk-frames", 20)
    run(
        "decompress",
        "a.lrat",
        "-o",
        "part.mkv",
        "--from",
        "2024-03-05T14:07:01Z",
        "--to",
        "2024-03-05T14:07:03Z",
    )
    assert packets("part.mkv") == [(round(at - 1, 2), data) for at, data in original if 1 <= at < 3]
    assert len(read("part.mkv")[0]) == 20
    spoil_chunk(tmp_path / "a.lrat", 1)
    run("decompress", "a.lrat", "-o", "rest.mkv", "--salvage")
    assert packets("rest.mkv") == [(at, data) for at, data in original if not 2 <= at < 4]


@pytest.mark.parametrize("ending", ["mkv", "mp4"])
def test_the_date_title_and_subtitles_come_back(run, tmp_path, ending):
    lines = ["14:07:00", "14:07:01 é"]
    record(
        tmp_path / "in.mkv", FRAMES, None, subtitles=lines, title="gate", creation_time="2024-03-05T14:07:00Z"
    )
    run("compress", "in.mkv", "-o", "a.lrat")
    facts = run("info", "a.lrat")
    assert dt.datetime.fromisoformat(facts["recorded"]).timestamp() == 1709647620
    assert facts["recorded_from"] == "tags"
    run("decompress", "a.lrat", "-o", f"out.{ending}")
    with av.open(f"out.{ending}") as container:
        assert container.metadata["title"] == "gate"
        assert container.metadata["creation_time"].startswith("2024-03-05T14:07:00")
    back = [(at, data) for at, data in packets(f"out.{ending}", "subtitles") if any(data)]
    assert [(at, data[2 * (ending == "mp4") :].decode()) for at, data in back] == list(enumerate(lines))


def test_segments_are_joined_with_their_gaps_until_the_size_changes(run, tmp_path):
    hour = tmp_path / "in" / "2024-03-05" / "14"
    for second, frames in ((0, FRAMES[:20]), (2, FRAMES[20:40]), (30, FRAMES[40:]), (32, FRAMES[:20, :64])):
        record(hour / "gate" / f"07.{second:02d}.mp4", frames.copy())
    record(hour / "yard" / "07.00.mp4", FRAMES[:10])
    record(hour / "gate" / "@eaDir" / "07.04.mp4", FRAMES[:10])
    rows = run("compress", "in", "-o", "out", "--join", "1h")["files"]
    assert sorted(row["frames"] for row in rows) == [10, 20, 60]
    joined = next(row["output"] for row in rows if row["frames"] == 60)
    assert open_lrat(joined).times[[0, 20, 39, 40]] == pytest.approx([0, 2, 3.9, 30])
    assert [PurePath(segment["name"]).name for segment in run("info", joined)["segments"]] == [
        "07.00.mp4",
        "07.02.mp4",
        "07.30.mp4",
    ]
    assert len(run("info", "out", "--verify", "--against", "in")["kept"]) == 5
    assert {row["status"] for row in run("compress", "in", "-o", "out", "--join", "1h")["files"]} == {
        "skipped"
    }
    assert run("decompress", "out", "-o", "back")["frames"] == 90


def test_only_old_files_are_taken_and_only_those_wholly_kept_are_listed(run, tmp_path):
    week_ago = (time.time() - 8 * 86400,) * 2
    for name in ("kept\n1", "changed", "recent"):
        record(tmp_path / "in" / f"{name}.mp4", FRAMES[:20])
        if name != "recent":
            os.utime(tmp_path / "in" / f"{name}.mp4", week_ago)
    run("compress", "in", "-o", "out", "--older-than", "7d")
    assert sorted(path.stem for path in Path("out").glob("*.lrat")) == ["changed", "kept\n1"]
    record(tmp_path / "in" / "changed.mp4", FRAMES[20:40])
    listed = CliRunner().invoke(cli, ["info", "out", "--verify", "--against", "in", "-0"])
    assert [Path(name).name for name in listed.stdout.split("\0")] == ["kept\n1.mp4", ""]
    for loss in (["--no-audio"], ["--gray"], ["--frames", 10], ["--psnr", 22, "--floor", "off"]):
        run("compress", "in/recent.mp4", "-o", "less.lrat", "--force", *loss)
        assert run("info", "less.lrat", "--verify", "--against", "in/recent.mp4", status=1)["kept"] == []


def test_a_file_that_grows_while_it_is_read_is_not_stored(run, tmp_path, monkeypatch):
    path = record(tmp_path / "in" / "live.ts", FRAMES, None)
    real_read = Source.read

    def growing(source, *sink):
        for frame in real_read(source, *sink):
            with path.open("ab") as file:
                file.write(b"\x47\x1f\xff\x10" + bytes(184))
            yield frame

    monkeypatch.setattr(Source, "read", growing)
    assert "changed" in run("compress", path, "-o", "live.lrat", status=1)["error"]
    assert not (tmp_path / "live.lrat").exists()


@pytest.mark.parametrize("gap", [8 * 3600, 40 * 3600])
def test_an_mp4_keeps_its_times_after_a_long_gap(run, tmp_path, gap):
    write(tmp_path / "in.mkv", numbered(4), times=[0, 100, 1000 * gap, 1000 * gap + 100])
    run("compress", "in.mkv", "-o", "a.lrat")
    run("decompress", "a.lrat", "-o", "out.mp4")
    assert read("out.mp4")[1] == [0, 0.1, gap, gap + 0.1]
    assert np.isclose(open_lrat("a.lrat").times[-1], gap + 0.1)
