"""Segments that need their neighbours, and streams that change on the way."""

import io
import os
import shutil
import time
from pathlib import Path

import av
import numpy as np
import pytest

from lrat_video import archive, open_lrat
from lrat_video.archive.catalogue.database import CATALOGUE_NAME
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.codec.container.reader import Container
from lrat_video.jobs import stream_tails
from lrat_video.media.av_frames import InterlaceMarker, field_order_of
from tests.cameras import film
from tests.footage import write
from tests.recordings import LONG_AGO, aged, coded, codes_in, rewrite, segment, stored_codes
from tests.streams import RECORDERS, Recorder, dated_name, muxed, put_segments, segments_of

ALL_FRAMES = list(range(60))
QUICK_KINDS = "at keyframes", "by the clock", "headers once", "open GOP, HEVC"
ALL_KINDS = [pytest.param(kind, marks=() if kind in QUICK_KINDS else pytest.mark.slow) for kind in RECORDERS]


def night(**options):
    result = archive("rec", "arc", fps=10, **options)
    assert result["failed"] == 0, result
    return result


def delete(paths):
    for path in paths:
        os.remove(path)


def restored_codes(run):
    shutil.rmtree("back", ignore_errors=True)
    codes = []
    for row in run("decompress", "arc", "-o", "back", "--split")["files"]:
        with av.open(row["output"]) as container:
            codes += codes_in([frame.to_ndarray(format="gray") for frame in container.decode(video=0)])
    return sorted(codes)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_stream_is_stored_whole_in_one_file_and_comes_back(run, kind):
    paths = put_segments(kind, range(6))
    result = night()
    assert (result["kept"], result["notes"]) == (paths, [])
    # A cut between a frame and the B-frames before it makes two segments overlap, which may part them.
    assert len(result["files"]) == 1 or "B-frames" in kind
    assert restored_codes(run) == ALL_FRAMES


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_what_a_recent_segment_needs_is_withheld_until_that_is_stored(run, kind):
    paths = put_segments(kind, range(4))
    (recent,) = put_segments(kind, [4], modified=time.time())
    result = night()
    needed = {"headers once": [0], "at keyframes": []}.get(
        kind, [3] if RECORDERS[kind].cuts_at_keyframes else [2, 3]
    )
    assert result["kept"] == [path for number, path in enumerate(paths) if number not in needed]
    assert all(recent in result["recordings"][number]["reason"] for number in needed)

    delete(result["kept"])
    os.remove(f"arc/{CATALOGUE_NAME}")  # What was withheld is then compared again, without its own lead-in.
    put_segments(kind, [4, 5])
    delete(night()["kept"])
    assert (os.listdir("rec/gate"), stored_codes("arc")) == ([], ALL_FRAMES)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_segment_that_comes_after_the_others_are_deleted_is_decoded_from_the_archive(run, kind):
    for numbers in ([0, 1], [2], [3], [4, 5]):
        paths = put_segments(kind, numbers)
        assert night()["kept"] == paths
        delete(paths)
    assert stored_codes("arc") == ALL_FRAMES


def test_a_segment_that_starts_at_a_keyframe_by_chance_still_keeps_its_tail(run):
    for numbers in (range(5), [5], [6, 7]):
        put_segments("by the clock", numbers, count=8)
        delete(night()["kept"])
    assert stored_codes("arc") == list(range(80))


def restart(kind, later):
    """The recorder starts again, with its first names and timestamps."""
    for number in range(2):
        put_segments(kind, [number], modified=LONG_AGO + later + number + 1, first_code=100)


@pytest.mark.parametrize("kind", ["by the clock", "by the clock, HEVC", "by the clock, raw"])
def test_a_segment_goes_on_from_its_own_run_after_a_restart(run, kind):
    put_segments(kind, [0, 1])
    delete(night()["kept"])
    put_segments(kind, [2, 3])
    restart(kind, later=600)
    assert len(night()["kept"]) == 4
    assert stored_codes("arc") == [*range(40), *range(100, 120)]


def put_of_run(numbers, minute, first_code, name="seg{number}.ts", spacing=1):
    """Write segments of the run that began at this minute. Their times round down to milliseconds."""
    for number in numbers:
        modified = LONG_AGO + 60 * minute + spacing * number + 1.1234
        (path,) = put_segments("by the clock", [number], "new", modified, first_code)
        os.renames(path, "rec/gate/" + name.format(number=number, minute=minute))


@pytest.mark.parametrize("deletes", [False, True])
@pytest.mark.parametrize(
    ("name", "spacing"),
    [("seg{number}.ts", 1), ("seg{number}.ts", 0.01), ("20240305_14{minute}0{number}.ts", 1)],
)
def test_a_segment_after_a_hole_is_not_decoded_after_an_earlier_runs(run, name, spacing, deletes):
    put_of_run(range(3), 10, 0, name)
    kept = night()["kept"]
    delete(kept if deletes else [])
    put_of_run([0, 1, 3], 20, 100, name, spacing)
    for _ in range(2):
        delete(archive("rec", "arc")["kept"])
    assert stored_codes("arc") == [*range(30), *range(100, 120)]
    put_of_run([2, 4, 5], 20, 100, name, spacing)
    night()
    assert stored_codes("arc") == [*range(30), *range(100, 160)]


@pytest.mark.parametrize(
    ("old_nights", "new_nights"), [([[0, 1]], [[0, 2], []]), ([[0], [1, 2]], [[0, 1], [3]])]
)
def test_the_tails_of_earlier_nights_do_not_hide_a_restart(run, old_nights, new_nights):
    for numbers in old_nights:
        put_of_run(numbers, 10, 0)
        delete(night()["kept"])
    for numbers in new_nights:
        put_of_run(numbers, 20, 100)
        result = archive("rec", "arc")
        delete(result["kept"])
    assert result["recordings"][-1]["reason"]
    assert frames_are_all_true()


def frames_are_all_true():
    return len(stored_codes("arc")) == sum(len(open_lrat(path)) for path in Path("arc").rglob("*.lrat"))


@pytest.mark.parametrize("is_copied", [False, True])
def test_the_oldest_segment_of_a_full_ring_is_not_decoded_after_the_newest(run, is_copied):
    for number in range(3, 8):
        modified = LONG_AGO + (0.01 * (number % 5) if is_copied else number)
        (path,) = put_segments("by the clock", [number], "new", modified + 1, count=8)
        os.renames(path, f"rec/gate/seg{number % 5}.ts")
    archive("rec", "arc")
    assert stored_codes("arc") == list(range(50, 80))
    assert frames_are_all_true()


def test_a_late_segment_is_no_restart_although_an_earlier_day_used_its_name(run):
    put_of_run(range(5), 0, 0)
    delete(night()["kept"])
    put_of_run([0, 1, 2, 4], 1440, 100)
    put_of_run([3], 1441, 100)
    assert len(night()["kept"]) == 5


def test_segments_that_a_later_one_overtook_are_no_restart(run):
    for place, number in enumerate([0, 1, 2, 5, 3, 4, 6, 7]):
        put_segments("by the clock", [number], modified=LONG_AGO + 30 * place, count=8)
    assert len(night()["kept"]) == 8


@pytest.mark.parametrize("is_overwritten", [False, True])
@pytest.mark.parametrize("input_path", ["rec", "rec/gate/seg2.ts"])
def test_force_does_not_replace_frames_whose_lead_in_is_gone(run, input_path, is_overwritten):
    first, second, _ = put_segments("by the clock", range(3))
    run("compress", "rec", "-o", "arc")
    delete([first, second])
    if is_overwritten:
        put_segments("by the clock", range(2), first_code=100)
    run("compress", input_path, "-o", "arc" if input_path == "rec" else "arc/gate/seg2.lrat", "--force")
    assert set(stored_codes("arc")) >= set(range(30))


def test_force_writes_a_stream_again_that_needs_nothing_from_elsewhere(run):
    put_segments("by the clock", range(3))
    run("compress", "rec", "-o", "arc", "--join", "1h")
    assert run("compress", "rec", "-o", "arc", "--join", "1h", "--force", "--gray")["done"] == 1
    assert stored_codes("arc") == list(range(30))


def test_force_on_one_segment_does_not_lose_its_tail(run):
    (first,) = put_segments("by the clock", [0])
    run("compress", "rec", "-o", "arc", "--join", "1h")
    run("compress", first, "-o", "arc/gate/seg0.lrat", "--force")
    delete([first])
    put_segments("by the clock", [1, 2])
    night()
    assert set(stored_codes("arc")) == set(range(30))


@pytest.mark.parametrize(("source", "output"), [("rec", "arc"), ("rec/gate/seg0.ts", "arc/gate/seg0.lrat")])
def test_force_does_not_write_over_a_damaged_file_that_has_a_tail(run, source, output):
    put_segments("by the clock", [0])
    run("compress", "rec", "-o", "arc", "--join", "1h")
    path = Path("arc/gate/seg0.lrat")
    damaged = path.read_bytes()[:-9]
    path.write_bytes(damaged)
    run("compress", source, "-o", output, "--force")
    assert damaged in [path.read_bytes() for path in Path("arc").rglob("*.lrat")]


@pytest.mark.parametrize("flags", [["--roi", "0,0,32,32"], ["--frames", "5"]])
def test_an_excerpt_keeps_no_tail(run, flags):
    put_segments("by the clock", [0])
    run("compress", "rec", "-o", "arc", "--join", "1h", *flags)
    assert [stored.tail_offset for stored in Container(Path("arc/gate/seg0.lrat")).origins.segments] == [0]


def test_a_late_segment_at_another_rate_is_not_stored_night_after_night(run):
    for numbers in ([0, 2, 3], [1], []):
        put_segments("by the clock", numbers)
        result = run("compress", "rec", "-o", "arc", "--join", "1h", "--fps", "5")
    assert result["done"] == 0


def test_the_recipe_of_version_2_stores_the_frames_that_a_late_segment_makes_whole(run):
    for numbers in ([0, 2, 3], [1]):
        put_segments("by the clock", numbers)
        run("compress", "rec", "-o", "arc", "--join", "1h")
    assert stored_codes("arc") == list(range(40))


def test_a_restart_that_overwrites_segments_gives_neither_false_frames_nor_false_times(run):
    first_left, _ = put_segments("by the clock", [2, 3])
    restart("by the clock", later=5 * SECONDS_PER_DAY)
    result = night()
    assert stored_codes("arc") == [*range(25, 40), *range(100, 120)]
    assert first_left not in result["kept"]
    assert [row["start"][:10] for row in result["recordings"]] == 2 * ["2024-03-10"] + 2 * ["2024-03-05"]


@pytest.mark.parametrize(
    "written", [[1, 600, 3, 4], [1, 600, 600, 4], [600, 590, 600, 590]], ids=["late", "burst", "copied"]
)
def test_segments_that_were_sent_out_of_order_are_no_restart(run, written):
    for number, seconds in enumerate(written):
        put_segments("by the clock", [number], modified=LONG_AGO + seconds)
    assert len(night()["kept"]) == 4
    assert stored_codes("arc") == list(range(40))


@pytest.mark.parametrize("suffix", [".tmp", ".part", "_"])
def test_a_segment_under_a_temporary_name_keeps_what_it_needs(run, suffix):
    first, second = put_segments("by the clock", range(2))
    os.rename(second, second + suffix)
    assert night()["kept"] == []
    assert run("info", "arc", "--against", "rec", status=1)["kept"] == []
    os.rename(second + suffix, second)
    assert night()["kept"] == [first, second]


@pytest.mark.parametrize("name", ["gate/seg1 copy.ts", "Saved/2024-03-09_10-00-00 visitor.ts"])
def test_a_copy_does_not_take_a_segment_out_of_its_stream(run, name):
    paths = put_segments("by the clock", range(4))
    aged(rewrite(f"rec/{name}", Path(paths[1]).read_bytes()), os.path.getmtime(paths[1]))
    assert len(night()["kept"]) == 5
    assert stored_codes("arc") == list(range(40))


def put_as(kind, number, name):
    """Write a segment under another name, which may be taken again."""
    (path,) = put_segments(kind, [number], "new")
    os.renames(path, f"rec/gate/{name}")
    return f"rec/gate/{name}"


@pytest.mark.parametrize("first_number", [0, 7])
def test_a_counter_at_zero_or_a_playlist_tells_that_a_first_segment_will_be_continued(run, first_number):
    if first_number:
        rewrite("rec/gate/index.m3u8", b"#EXTM3U\n#EXTINF:1,\nseg7.ts\n")
    for number in range(2):
        put_as("by the clock", number, f"seg{first_number + number}.ts")
        delete(night()["kept"])
    assert stored_codes("arc") == list(range(20))


def test_a_last_gop_that_is_shorter_than_the_others_is_kept(run):
    """Both cuts so far fell on keyframes. The recorder's third does not."""
    whole = b"".join(segments_of("by the clock"))
    with av.open(io.BytesIO(whole)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        parts = [
            muxed(packets[start:stop], container.streams.video[0], ".ts")
            for start, stop in ((0, 25), (25, 40), (40, 60))
        ]
    for numbers in ([0, 1], [2]):
        for number in numbers:
            aged(rewrite(f"rec/gate/seg{number + 7}.ts", parts[number]), LONG_AGO + 3 * number)
        delete(night()["kept"])
    assert stored_codes("arc") == ALL_FRAMES


def test_the_newest_segment_keeps_a_small_tail_although_every_cut_so_far_fell_on_a_keyframe(run):
    whole = film(
        Path("whole.ts"), coded(range(60)), parameters="keyint=25:bframes=0", forced_keyframes=range(5, 30, 5)
    )
    with av.open(str(whole)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        assert [packet.is_keyframe for packet in packets[:35:5]] == 6 * [True] + [False]
        parts = [
            muxed(packets[start : start + 5], container.streams.video[0], ".ts") for start in range(0, 60, 5)
        ]
    for numbers in (range(6), range(6, 12)):
        for number in numbers:
            aged(rewrite(f"rec/gate/seg{number}.ts", parts[number]), LONG_AGO + number / 2)
        delete(night()["kept"])
    assert stored_codes("arc") == ALL_FRAMES


def test_the_segment_before_a_hole_keeps_its_tail(run):
    for numbers in ([0, 1, 2, 5, 6], [3, 4]):
        put_segments("by the clock", numbers, count=8)
        delete(night()["kept"])
    assert stored_codes("arc") == list(range(70))


def test_the_segment_before_a_long_hole_keeps_its_tail(run):
    def name_of(number):
        return dated_name(LONG_AGO + number + 1800 * (number > 2))

    put_segments("by the clock", [0, 1], name_of=name_of)
    put_segments("by the clock", [4, 5], modified=LONG_AGO + 1806, name_of=name_of)
    delete(archive("rec", "arc")["kept"])
    put_segments("by the clock", [2], name_of=name_of)
    archive("rec", "arc")
    assert stored_codes("arc") == [*range(30), *range(50, 60)]


@pytest.mark.parametrize("kind", ["by the clock", "by the clock, raw", "open GOP"])
@pytest.mark.parametrize("clock_change", [-3600, 3600])
@pytest.mark.parametrize("first_night", [2, 3, 4])
def test_a_stream_goes_on_over_two_nights_when_the_clocks_change(run, kind, clock_change, first_night):
    def name_of(number):
        return dated_name(LONG_AGO + number + clock_change * (number >= 2))

    for numbers in (range(first_night), range(first_night, 6)):
        paths = put_segments(kind, numbers, name_of=name_of)
        assert sorted(night()["kept"]) == sorted(paths)
        delete(paths)
    assert sorted(stored_codes("arc")) == ALL_FRAMES


@pytest.mark.parametrize("kind", ["by the clock", "by the clock, raw", "by the clock, MP4 with B-frames"])
def test_the_two_passes_of_the_repeated_hour_are_not_decoded_after_each_other(run, kind):
    for hour in (0, 1):
        for number in range(6):
            name = dated_name(LONG_AGO + 2 * number + hour)
            modified = LONG_AGO + 3600 * hour + 2 * (number + 1)
            put_segments(kind, [number], modified=modified, first_code=100 * hour, name_of=name.format)
    delete(night()["kept"])
    assert (os.listdir("rec/gate"), sorted(stored_codes("arc"))) == ([], [*range(60), *range(100, 160)])


def test_a_raw_stream_is_followed_although_its_frame_rate_is_far_below_the_guess(run):
    def name_of(number):
        return dated_name(LONG_AGO + 5 * number)

    for number in range(6):
        put_segments("by the clock, raw", [number], modified=LONG_AGO + 5 * number + 5, name_of=name_of)
    delete(night()["kept"])
    assert (os.listdir("rec/gate"), stored_codes("arc")) == ([], ALL_FRAMES)


def test_a_stream_is_followed_where_its_counter_wraps(run):
    for number in range(6):
        put_as("by the clock, MP4 with B-frames", number, f"seg{(number + 4) % 6}.mp4")
    assert len(night()["kept"]) == 6
    assert stored_codes("arc") == ALL_FRAMES


def test_a_stream_is_followed_where_its_label_changes(run):
    for numbers in ([0, 1], [2, 3, 4]):
        for number in numbers:
            put_as("by the clock", number, f"20240305_14000{number}_{['motion', 'normal'][number % 2]}.ts")
        delete(night()["kept"])
    assert stored_codes("arc") == list(range(50))


def test_streams_that_cannot_be_told_apart_are_not_decoded_after_each_other(run):
    for camera, first_code in enumerate([0, 100]):
        for number, path in enumerate(put_segments("by the clock", range(2), "new", first_code=first_code)):
            os.renames(path, f"rec/rec{2 * number + camera:04d}.ts")
    result = archive("rec", "arc")
    assert (result["kept"], result["failed"]) == ([], 2)
    assert stored_codes("arc") == [*range(10), *range(100, 110)]


def test_a_night_with_one_segment_keeps_the_cameras_name(run):
    cameras = set()
    for numbers in (range(3), [3]):
        for number in numbers:
            put_as("by the clock", number, f"s{number}.ts")
        result = night()
        cameras |= {row["camera"] for row in result["recordings"]}
        delete(result["kept"])
    assert len(cameras) == 1


def test_a_large_tail_does_not_make_every_later_night_keep_one(run, monkeypatch):
    monkeypatch.setattr(stream_tails, "_SMALL_TAIL_BYTES", 0)
    packets = []
    for number in range(3):
        put_segments("at keyframes", [number])
        result = night()
        delete(result["kept"])
        (stored,) = Container(Path(result["files"][0])).origins.segments
        packets.append(len(stream_tails.read_tail(result["files"][0], stored).tail.packets))
    assert packets == [10, 0, 0]


def test_an_abandoned_temporary_file_with_no_frames_withholds_nothing(run):
    paths = put_segments("at keyframes", range(2))
    aged(rewrite("rec/gate/seg2.ts.tmp", b"G@"))
    assert night()["kept"] == paths


def test_a_counter_alone_does_not_tie_mpeg4_to_an_earlier_recording(run):
    for name, first_code, number in (("MOV1.ts", 100, 0), ("MOV2.ts", 0, 2)):
        put_segments("by the clock, MPEG-4", [number], "new", LONG_AGO + 3600 * number, first_code)
        os.renames(f"new/seg{number}.ts", f"rec/{name}")
    assert night()["kept"] == []


def test_a_keyframe_that_an_edit_list_hides_is_no_damage(run):
    write("whole.mp4", coded(range(20)), "mpeg4", g="50", sc_threshold="1000000000")
    with av.open("whole.mp4") as whole, av.open("trimmed.mp4", "w") as trimmed:
        stream = trimmed.add_stream_from_template(whole.streams.video[0])
        for packet in (packet for packet in whole.demux(video=0) if packet.size):
            packet.pts = packet.dts = packet.pts - 5 * packet.duration
            packet.stream = stream
            trimmed.mux(packet)
    result = run("compress", "trimmed.mp4", "-o", "a.lrat")
    assert (result["frames"], "damaged" in result["stderr"]) == (15, False)


def test_mpeg4_that_starts_between_keyframes_is_damaged(run):
    put_segments("by the clock, MPEG-4", [2])
    (row,) = archive("rec", "arc")["recordings"]
    assert "--drop damage" in row["reason"]


@pytest.mark.parametrize("unfinished", [b"", b"\0\0\0\x18ftypisom" + bytes(range(200))])
def test_a_file_that_is_being_written_and_cannot_be_read_may_need_the_one_before(run, unfinished):
    paths = put_segments("open GOP, HEVC", range(2))
    aged(rewrite("rec/gate/seg2.mp4", unfinished), time.time())
    assert night()["kept"] == paths[:1]


def test_a_missing_segment_is_not_bridged_and_its_frames_are_stored_when_it_turns_up(run):
    paths = put_segments("by the clock", [0, 2, 3])
    result = night()
    assert stored_codes("arc") == [*range(10), *range(25, 40)]
    assert result["kept"] == [paths[2]]

    paths += put_segments("by the clock", [1])
    assert night()["kept"] == sorted(paths)
    assert stored_codes("arc") == list(range(40))


def test_frames_that_mpeg4_predicted_from_grey_are_stored_again_when_their_lead_in_turns_up(run):
    put_segments("by the clock, MPEG-4", [2, 3])
    archive("rec", "arc")
    put_segments("by the clock, MPEG-4", [0, 1])
    assert len(night()["kept"]) == 4
    assert stored_codes("arc") == list(range(40))
    assert night()["files"] == []


def test_a_lead_in_that_grows_has_a_damaged_segment_compared_again(run, monkeypatch):
    """With intra refresh, a picture is whole only some frames after its keyframe."""
    kind = "slower intra refresh"
    monkeypatch.setitem(RECORDERS, kind, Recorder("libx264", "keyint=13:intra-refresh=1:bframes=0", ".ts"))
    put_segments(kind, [0, 1, 3, 4, 5])
    delete(archive("rec", "arc")["kept"])
    put_segments(kind, [2])
    delete(night()["kept"])
    assert os.listdir("rec/gate") == []


def test_a_segment_that_was_made_whole_is_listed_after_its_lead_in_is_gone(run):
    listed = []
    for numbers in ([0, 1, 3], [2, 5], [4]):
        put_segments("open GOP", numbers)
        listed += night()["kept"]
        delete(path for path in listed if os.path.exists(path))
    assert sorted(listed) == [f"rec/gate/seg{number}.ts" for number in range(6)]


def test_force_does_not_store_a_late_start_twice(run):
    for numbers, flags in (([0, 2], []), ([1], []), ([], ["--force"])):
        put_segments("by the clock", numbers)
        run("compress", "rec", "-o", "arc", "--join", "1s", *flags)
    assert stored_codes("arc") == list(range(30))


def test_the_segment_before_a_hole_is_withheld_when_the_clocks_go_forward(run):
    put_as("by the clock", 0, "20240331_015958.ts")
    put_as("by the clock", 2, "20240331_030000.ts")
    assert night(zone="Europe/Berlin")["kept"] == []


def test_one_cameras_segment_is_never_decoded_after_anothers(run):
    for camera, first_code in (("cam1", 0), ("cam2", 100)):
        for path in put_segments("by the clock", range(3), "new", first_code=first_code):
            os.renames(path, f"rec/{camera}_{os.path.basename(path)}")
    assert len(night()["kept"]) == 6
    assert stored_codes("arc") == [*range(30), *range(100, 130)]


def test_a_segment_whose_predecessor_has_expired_is_neither_a_failure_nor_stored_again(run):
    first, second = put_segments("by the clock", range(2))
    night()
    delete([first, f"arc/{CATALOGUE_NAME}"])
    result = night()
    assert (result["kept"], result["files"]) == ([], [])
    (row,) = night(drop="damage")["recordings"]
    assert (row["input"], "cannot be compared again" in row["reason"]) == (second, True)


def test_the_recipe_of_version_2_decodes_and_withholds_alike(run):
    paths = put_segments("by the clock", range(4))
    put_segments("by the clock", [4], modified=time.time())
    run("compress", "rec", "-o", "arc", "--join", "1h", "--older-than", "1h")
    assert stored_codes("arc") == list(range(40))
    assert run("info", "arc", "--against", "rec", status=1)["kept"] == paths[:2]


def test_a_lone_segment_says_what_it_lacks(run):
    (path,) = put_segments("by the clock", [1])
    assert "without the segment before it" in run("compress", path, "-o", "a.lrat", status=1)["error"]


def test_each_size_of_a_stream_is_stored_at_that_size(run):
    small = coded(range(30))
    large = small.repeat(2, 1).repeat(2, 2)
    parts = [small[:10], large[10:20], small[20:]]
    rewrite(
        "rec/gate/20240305_140000.h264",
        b"".join(write(Path("part.h264"), part).read_bytes() for part in parts),
    )
    result = night()
    first, second = (open_lrat(file)[:] for file in result["files"])
    assert codes_in(first) == [*range(10), *range(20, 30)]
    assert codes_in(second[:, ::2, ::2]) == list(range(10, 20))
    assert len(result["kept"]) == 1
    assert night()["files"] == []
    restored = run("decompress", "arc", "-o", "back", "--split")["files"]
    assert [(Path(row["output"]).name, row["width"]) for row in restored] == [
        ("20240305_140000.mp4", 64),
        ("20240305_140000.rest.mp4", 128),
    ]


@pytest.mark.parametrize("ending", ["mp4", "mkv"])
@pytest.mark.parametrize("field_order", ["tff", "bff"])
def test_the_field_order_comes_back(run, field_order, ending):
    os.mkdir("rec")
    marker = InterlaceMarker(field_order)
    with av.open("rec/a.ts", "w") as container:
        options = {"flags": "+ildct+ilme", "x264-params": f"{field_order}=1", "crf": "1"}
        stream = container.add_stream("libx264", 10, options, width=64, height=64)
        noise = np.random.default_rng(0).integers(0, 6, (10, 64, 64), np.uint8)
        for number, pixels in enumerate(coded(range(10)) + noise):
            frame = marker.mark(av.VideoFrame.from_ndarray(pixels, "gray").reformat(format="yuv420p"))
            frame.pts = number
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    night(older_than=0)
    (row,) = run("decompress", "arc", "-o", "back", "--split", "--format", ending)["files"]
    with av.open(row["output"]) as container:
        assert (field_order_of(next(container.decode(video=0))), row["copied"]) == (field_order, False)


def test_ten_bits_are_listed_only_if_they_are_stored_as_packets(run):
    os.mkdir("rec")
    noise = np.random.default_rng(0).integers(0, 255, (10, 64, 64), np.uint8)
    aged(write(Path("rec/exact.mp4"), noise, layout="yuv420p10le", crf="40"))
    aged(write(Path("rec/rounded.mkv"), noise, "ffv1", "yuv420p10le"))
    assert night()["kept"] == ["rec/exact.mp4"]


def test_a_preallocated_file_that_fills_up_is_stored_once(run):
    whole = write(
        Path("whole.mpg"), coded(range(40)), g="10", bf="0", muxer={"packetsize": "200"}
    ).read_bytes()
    half = write(Path("half.mpg"), coded(range(20)), g="10", bf="0", muxer={"packetsize": "200"}).read_bytes()
    rewrite("rec/hiv00001.mp4", bytes(20_000))
    for data in (half, whole):
        rewrite("rec/hiv00000.mp4", data.ljust(20_000, b"\0"))
        result = night()
        assert [row["status"] for row in result["recordings"]] == ["done", "empty"]
        assert result["kept"] == ["rec/hiv00000.mp4"]
    assert stored_codes("arc") == list(range(40))


def stream_with_step(step):
    """Return a transport stream of two parts of 3 s, the second of which starts so long after the first."""
    parts = [
        film(
            Path("part.ts"),
            coded(range(first, first + 30)),
            parameters="bframes=0",
            muxer={"output_ts_offset": str(offset)},
        ).read_bytes()
        for first, offset in ((0, 80_000), (30, 80_000 + step))
    ]
    return b"".join(parts)


@pytest.mark.parametrize(
    ("step", "written_after", "duration"),
    [(-500, 6, 6), (-80_000, 6, 6), (7200, 6, 6), (7200, 7203, 7203), (7200, 0, 7203)],
)
def test_timestamps_that_step_invent_no_time(run, step, written_after, duration):
    aged(rewrite(f"rec/gate/{LONG_AGO}.ts", stream_with_step(step)), LONG_AGO + written_after)
    result = night(drop="damage")  # The second part's continuity counter starts again.
    assert open_lrat(result["files"][0]).duration == pytest.approx(duration, abs=0.2)
    assert (stored_codes("arc"), len(result["kept"])) == (ALL_FRAMES, 1)


def test_sound_in_files_of_its_own_is_left_alone(run):
    video = str(segment("rec/gate/video_seg0.mp4", range(10)))
    with av.open("rec/gate/audio_seg0.mp4", "w") as container:
        stream = container.add_stream("aac", 8000, layout="mono")
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000), np.float32), "fltp", "mono")
        silence.sample_rate = 8000
        container.mux([*stream.encode(silence), *stream.encode(None)])
    aged("rec/gate/audio_seg0.mp4")
    result = night()
    assert (result["kept"], result["passed_over"]) == ([video], ["rec/gate/audio_seg0.mp4"])
