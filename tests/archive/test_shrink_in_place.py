"""``shrink --in-place`` leaves each segment whole, old or new, and replaces only what may be replaced."""

import errno
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import av
import numpy as np
import pytest
from av.stream import Disposition

from lrat_video.archive.shrink import in_place, task
from lrat_video.media.read.container_facts import read_container_facts
from lrat_video.media.write.h264_file import H264FileWriter
from tests.footage import packets, record, street
from tests.recordings import FRAGMENTED, LONG_AGO, aged, box, contents, rewrite
from tests.shrinking import passer_by, pictures, recording, worst_cell
from tests.streams import put_segments, without_packet


def reasons(result):
    return {Path(row["input"]).name: row["reason"] for row in result["files"]}


def names_under(folder):
    return sorted(str(path) for path in Path(folder).rglob("*"))


@pytest.mark.parametrize(
    ("name", "muxer"),
    [
        ("a.mp4", None),
        ("a.MOV", None),
        ("a.mkv", None),
        ("a.ts", {"output_ts_offset": "100"}),
        ("a.mp4", FRAGMENTED),
    ],
)
def test_a_segment_keeps_its_name_container_times_and_mode(run, name, muxer):
    path = recording(f"rec/{name}", muxer=muxer)
    path.chmod(0o440)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    rewrite(f"original-{name}", path.read_bytes())
    before = path.stat()
    result = run("shrink", "rec", "--in-place")

    after = path.stat()
    assert [(row["status"], row["output"]) for row in result["files"]] == [("shrunk", str(path))]
    assert after.st_size == result["bytes"] < 0.6 * before.st_size
    for field in ("st_mtime_ns", "st_mode", "st_uid", "st_gid"):
        assert getattr(after, field) == getattr(before, field)
    old, new = (read_container_facts(Path(file)) for file in (f"original-{name}", path))
    assert (new.format, bool(new.fragmented)) == (old.format, bool(old.fragmented))
    assert pictures(path)[0][[0, -1]] == pytest.approx(pictures(f"original-{name}")[0][[0, -1]], abs=1e-3)
    assert worst_cell(f"original-{name}", path) >= 27
    assert names_under("rec") == [str(path)]

    replaced = contents("rec")
    assert reasons(run("shrink", "rec", "--in-place", "--psnr", 25)) == {name: "It is shrunk already."}
    assert contents("rec") == replaced


@pytest.mark.parametrize(
    ("name", "sound"),
    [("a.mp4", "aac"), ("a.ts", "aac"), ("a.mov", "pcm_alaw"), ("a.mkv", "mp3"), ("a.mkv", "aac")],
)
def test_sound_is_copied_with_its_times(run, name, sound):
    path = aged(record(Path("rec", name), street(80)[0], sound))
    before = packets(path)
    first_picture = pictures(path)[0][0]
    assert reasons(run("shrink", "rec", "--in-place")) == {name: None}
    after = packets(path)
    assert b"".join(data for _, data in after) == b"".join(data for _, data in before)
    assert after[0][0] - pictures(path)[0][0] == pytest.approx(before[0][0] - first_picture, abs=3e-3)


def remuxed(path, prepare, video_delay=0):
    """Write a recording with sound, whose video may start late. ``prepare`` may edit the new file."""
    path = Path(path)
    with av.open(record(Path(f"source{path.suffix}"), street(80)[0])) as source:
        path.parent.mkdir(exist_ok=True)
        with av.open(path, "w") as output:
            streams = [output.add_stream_from_template(stream) for stream in source.streams]
            prepare(output)
            for packet in source.demux():
                if packet.size:
                    delay = round(video_delay / packet.time_base) if packet.stream.type == "video" else 0
                    packet.pts += delay
                    packet.dts = None if packet.dts is None else packet.dts + delay
                    packet.stream = streams[packet.stream.index]
                    output.mux(packet)
    return aged(path)


def test_a_transport_streams_ids_are_kept(run):
    def set_ids(output):
        for stream, pid in zip(output.streams, (4113, 101), strict=True):
            stream.id = pid

    path = remuxed("rec/a.ts", set_ids)
    assert reasons(run("shrink", "rec", "--in-place")) == {"a.ts": None}
    with av.open(path) as container:
        assert [stream.id for stream in container.streams] == [4113, 101]


def test_a_tracks_flags_are_kept(run):
    flags = Disposition.default | Disposition.comment
    path = remuxed("rec/a.mkv", lambda output: setattr(output.streams[1], "disposition", flags))
    assert reasons(run("shrink", "rec", "--in-place")) == {"a.mkv": None}
    with av.open(path) as container:
        assert container.streams[1].disposition == flags


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
def test_a_copy_plays_the_sound_that_comes_before_the_first_picture(run, name):
    run("shrink", remuxed(name, lambda output: None, video_delay=1), "-o", "b.mp4")
    with av.open("b.mp4") as container:
        video_start, sound_start = (stream.start_time * stream.time_base for stream in container.streams)
    assert video_start - sound_start == pytest.approx(1, abs=0.15)


def test_a_makers_own_tags_leave_the_original(run):
    recording(
        "rec/a.mp4",
        muxer={"movflags": "use_metadata_tags"},
        prepare=lambda stream: stream.container.metadata.update({"com.example.camera": "Gate"}),
    )
    assert "--drop metadata" in reasons(run("shrink", "rec", "--in-place"))["a.mp4"]


def test_a_tilt_that_cannot_be_kept_leaves_the_original(run):
    recording("rec/a.mp4", prepare=lambda stream: stream.set_display_rotation(30))
    assert "nearest quarter turn" in reasons(run("shrink", "rec", "--in-place"))["a.mp4"]


def test_a_bug_in_one_video_does_not_hide_that_the_others_were_replaced(run, monkeypatch):
    def fail_on_the_second(entry, result):
        if entry.name == "gate2.mp4":
            raise ZeroDivisionError
        in_place.replace_original(entry, result)

    monkeypatch.setattr(task, "replace_original", fail_on_the_second)
    for number in (1, 2, 3):
        recording(f"rec/gate{number}.mp4")
    result = run("shrink", "rec", "--in-place", status=1)
    assert [row["status"] for row in result["files"]] == ["shrunk", "failed", "shrunk"]


def recent(path):
    os.utime(path)


def hard_linked(path):
    os.link(path, "elsewhere.mp4")


def symbolic_link(path):
    path.rename("rec/.target")
    path.symlink_to(".target")


def in_a_playlist(path):
    rewrite("rec/index.m3u8", b"#EXTM3U\n#EXT-X-BYTERANGE:100@0\na.mp4\n")


def in_a_playlist_above(path):
    rewrite("index.m3u8", b"#EXTM3U\n#EXT-X-BYTERANGE:100@0\nrec/a.mp4\n")


def late_in_a_long_manifest_above(path):
    rewrite("index.mpd", b" " * 2_000_000 + b'<SegmentURL media="rec/a.mp4" mediaRange="0-99"/>')


def in_a_dash_manifest(path):
    rewrite("rec/index.mpd", b'<SegmentURL mediaRange="0-99"/>')


def misnamed(path):
    aged(recording("other.mkv").replace(path))


def hevc(path):
    recording(path, codec="libx265")


def damaged(path):
    without_packet(recording("other.mp4", parameters="bframes=0"), path, 7)


def with_a_trailer(path):
    rewrite(path, path.read_bytes() + box(b"gps ", b"52.52,13.40"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (recent, "too recent"),
        (hard_linked, "hard links"),
        (symbolic_link, "symbolic link"),
        (in_a_playlist, "byte ranges"),
        (in_a_playlist_above, "byte ranges"),
        (in_a_dash_manifest, "byte ranges"),
        (late_in_a_long_manifest_above, "byte ranges"),
        (misnamed, "container"),
        (hevc, "hevc"),
        (damaged, "--drop damage"),
        (with_a_trailer, "--drop metadata"),
    ],
)
def test_an_original_is_left_with_a_reason(run, change, reason):
    change(recording("rec/a.mp4"))
    before = contents("rec")
    assert reason in reasons(run("shrink", "rec", "--in-place"))["a.mp4"]
    assert contents("rec") == before


def test_drop_accepts_a_loss(run):
    with_a_trailer(recording("rec/a.mp4"))
    run("shrink", "rec", "--in-place")
    assert reasons(run("shrink", "rec", "--in-place", "--drop", "metadata")) == {"a.mp4": None}


@pytest.mark.parametrize("kind", ["by the clock", "open GOP", "intra refresh"])
@pytest.mark.parametrize("target", ["rec", "rec/gate/seg0.ts"])
def test_segments_that_need_each_other_are_left(run, monkeypatch, kind, target):
    monkeypatch.setattr("lrat_video.jobs.shrinking.video.MAX_SIZE_SHARE", 9)
    put_segments(kind, range(4))
    before = contents("rec")
    assert all("decoded" in reason for reason in reasons(run("shrink", target, "--in-place")).values())
    assert contents("rec") == before


def test_the_newest_segment_is_left_if_the_next_may_need_it(run, monkeypatch):
    monkeypatch.setattr("lrat_video.jobs.shrinking.video.MAX_SIZE_SHARE", 9)
    put_segments("by the clock", [0])
    rewrite("rec/gate/index.m3u8", b"#EXTM3U\n#EXTINF:1,\nseg0.ts\n")
    put_segments("by the clock", [4, 5])  # The last one starts at a keyframe by chance.
    assert "not here yet" in reasons(run("shrink", "rec", "--in-place"))["seg5.ts"]


def test_clips_of_events_are_replaced_once_a_later_one_has_come(run):
    for hour in (10, 12, 14):
        recording(
            f"rec/gate/2024-05-06_{hour}-00-00.ts", modified=LONG_AGO + 3600 * hour, parameters="keyint=25"
        )
    left = [name for name, reason in reasons(run("shrink", "rec", "--in-place")).items() if reason]
    assert left == ["2024-05-06_14-00-00.ts"]


def test_frames_that_were_stamped_in_bursts_keep_the_recordings_length(run):
    with av.open(recording("even.mkv", parameters="bframes=0")) as even, av.open("a.mkv", "w") as bursts:
        stream = bursts.add_stream_from_template(even.streams.video[0])
        for number, packet in enumerate(packet for packet in even.demux(video=0) if packet.size):
            packet.stream = stream
            packet.pts = 300 * (number // 3)
            packet.dts = packet.pts
            bursts.mux(packet)
    assert reasons(run("shrink", "a.mkv", "--in-place")) == {"a.mkv": None}
    assert pictures("a.mkv")[0][-1] == pytest.approx(5.702)


def test_a_lone_segment_is_left_unless_it_ends_with_a_whole_group_of_pictures(run):
    recording("rec/gate/2024-05-06_23-59-54.ts", parameters="keyint=25")
    recording("rec/yard/2024-05-06_23-59-55.ts", parameters="keyint=30")
    assert [row["status"] for row in run("shrink", "rec", "--in-place")["files"]] == ["skipped", "shrunk"]


@pytest.mark.parametrize("set_time", [recent, aged])
def test_a_file_that_is_open_for_writing_is_left(run, set_time):
    path = recording("a.ts")
    set_time(path)
    with path.open("ab"):
        assert "open for writing" in reasons(run("shrink", path, "--in-place"))["a.ts"]
    assert reasons(run("shrink", path, "--in-place")) == {"a.ts": None}


def test_a_disk_that_calls_every_file_open_is_believed_only_of_recent_ones(run, monkeypatch):
    monkeypatch.setattr(in_place, "_is_lease_refused", lambda path: True)
    path = recording("a.ts")
    recent(path)
    assert "open for writing" in reasons(run("shrink", path, "--in-place"))["a.ts"]
    assert reasons(run("shrink", aged(path), "--in-place")) == {"a.ts": None}


def test_two_runs_on_a_disk_without_locks_write_different_results(run, monkeypatch):
    monkeypatch.setattr(in_place, "lock_folder", nullcontext)
    with (
        in_place.result_path_beside(Path("a.ts")) as first,
        in_place.result_path_beside(Path("a.ts")) as second,
    ):
        assert first != second


def test_timestamps_just_before_a_transport_streams_clock_wraps_are_kept(run):
    path = recording("a.ts", muxer={"output_ts_offset": "95420"})
    times = pictures(path)[0]
    assert reasons(run("shrink", path, "--in-place")) == {"a.ts": None}
    assert pictures(path)[0][[0, -1]] == pytest.approx(times[[0, -1]], abs=1e-3)


@pytest.mark.parametrize(("muxer", "status"), [(FRAGMENTED, "shrunk"), (None, "skipped")])
def test_sound_that_is_the_first_track_stays_so(run, muxer, status):
    with (
        av.open(record(Path("b.mp4"), street(80)[0])) as source,
        av.open("a.mp4", "w", options=muxer) as target,
    ):
        copies = {
            stream.index: target.add_stream_from_template(stream) for stream in list(source.streams)[::-1]
        }
        for packet in source.demux():
            if packet.size:
                packet.stream = copies[packet.stream.index]
                target.mux(packet)
    assert run("shrink", "a.mp4", "--in-place")["files"][0]["status"] == status
    with av.open("a.mp4") as container:
        assert [stream.type for stream in container.streams] == ["audio", "video"]


def test_frigate_has_whole_hours_replaced_and_its_user_is_warned(run):
    recording("rec/2024-03-05/13/gate/59.50.mp4")
    recording("rec/2024-03-05/14/gate/00.00.mp4")
    recent(recording("rec/2024-03-05/14/gate/00.10.mp4"))
    result = run("shrink", "rec", "--in-place")
    assert [row["status"] for row in result["files"]] == ["shrunk", "skipped", "skipped"]
    assert "Frigate" in result["stderr"]


@pytest.mark.parametrize("change", [lambda path: rewrite(path, b"new footage"), Path.unlink])
def test_an_original_that_changes_or_expires_meanwhile_is_not_replaced(run, monkeypatch, change):
    def change_and_replace(entry, result):
        change(Path(entry.path))
        expected.update(contents("rec"))
        in_place.replace_original(entry, result)

    expected = {}
    monkeypatch.setattr(task, "replace_original", change_and_replace)
    recording("rec/a.mp4")
    assert reasons(run("shrink", "rec", "--in-place")) == {"a.mp4": "It changed during this run."}
    assert contents("rec") == {path: data for path, data in expected.items() if ".lrat-" not in str(path)}


def test_a_full_disk_leaves_the_original_and_nothing_else(run, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(H264FileWriter, "finish", refuse)
    recording("rec/a.mp4")
    before = contents("rec")
    assert "No space" in reasons(run("shrink", "rec", "--in-place", status=1))["a.mp4"]
    assert (contents("rec"), names_under("rec")) == (before, ["rec/a.mp4"])


def test_an_owner_that_cannot_be_kept_leaves_the_original(run, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(in_place.shutil, "copystat", refuse)
    recording("rec/a.mp4")
    before = contents("rec")
    assert "owner" in reasons(run("shrink", "rec", "--in-place"))["a.mp4"]
    assert contents("rec") == before


def test_a_second_run_leaves_the_file_that_the_first_is_working_on(run):
    path = recording("rec/a.mp4")
    with in_place.result_path_beside(path) as result:
        half_written = rewrite(result, b"half")
        assert reasons(run("shrink", "rec", "--in-place")) == {"a.mp4": "Another run is shrinking it."}
        assert half_written.read_bytes() == b"half"
    assert names_under("rec") == ["rec/a.mp4"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "victim",
    [
        "media.write.h264_file.H264FileWriter.finish",
        "archive.shrink.in_place._copy_ownership",
        "archive.shrink.task.Outcome",
    ],
)
def test_a_kill_leaves_a_whole_segment_and_the_next_run_tidies_up(run, victim):
    path = recording("rec/a.mp4")
    rewrite("original.mp4", path.read_bytes())
    script = (
        "import os, pytest, lrat_video, lrat_video.archive.shrink.api\n"
        f"*owner, name = 'lrat_video.{victim}'.split('.')\n"
        "import pkgutil; owner = pkgutil.resolve_name('.'.join(owner).replace('.H264', ':H264'))\n"
        "setattr(owner, name, lambda *arguments: os._exit(9))\n"
        "lrat_video.shrink('rec', in_place=True)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    assert worst_cell("original.mp4", path) >= 27
    assert [name for name in os.listdir("rec") if not name.startswith(".")] == ["a.mp4"]
    run("shrink", "rec", "--in-place")
    assert names_under("rec") == ["rec/a.mp4"]
    assert read_container_facts(path).shrunk_from_bytes


def test_a_file_that_was_tried_in_vain_is_not_encoded_again_until_it_changes(run, monkeypatch):
    calls = []
    real_write = task.write_shrunk
    monkeypatch.setattr(task, "write_shrunk", lambda *arguments: calls.append(1) or real_write(*arguments))
    noise = np.random.default_rng(0).integers(0, 256, passer_by()[0].shape, np.uint8)
    recording("rec/a.mp4", noise[:10], crf=50)
    first, second = (reasons(run("shrink", "rec", "--in-place")) for _ in range(2))
    assert (first, len(calls)) == (second, 1)
    assert "less than 10%" in second["a.mp4"]
    recording("rec/a.mp4")
    assert reasons(run("shrink", "rec", "--in-place")) == {"a.mp4": None}


def test_a_dry_run_in_place_touches_nothing(run):
    path = recording("rec/a.mp4")
    hard_linked(recording("rec/b.mp4"))
    before = contents("rec"), path.stat().st_ctime_ns
    result = run("shrink", "rec", "--in-place", "--dry-run")
    assert [row["status"] for row in result["files"]] == ["estimated", "skipped"]
    assert (contents("rec"), path.stat().st_ctime_ns) == before
    with av.open(path) as container:
        assert container.streams.video[0].frames == 60
