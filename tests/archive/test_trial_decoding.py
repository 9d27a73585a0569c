"""A restarted recorder's segment is not decoded after another run's, even where only the pictures tell."""

import os
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest

from lrat_video import archive, open_lrat
from lrat_video.archive.streams import lead_ins, trial_decoding
from lrat_video.archive.streams.trial_decoding import jumped_share
from lrat_video.base.times import SECONDS_PER_DAY
from tests.cameras import film
from tests.recordings import LONG_AGO, aged, coded, codes_in, rewrite
from tests.streams import RECORDERS, Recorder, dated_name, muxed, put_segments, segments_of

# The number that stands for each day in the picture.
SUNDAY = 255
MONDAY = 0
TUESDAY = 3855


def put(numbers, date, modified, spacing=1.0, kind="by the clock", name="seg{}"):
    """Write these segments of a day's run. Every run has the same names, timestamps and frame numbers."""
    for number in numbers:
        path = Path("rec/gate", name.format(number) + RECORDERS[kind].suffix)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(segments_of(kind, 8, date=date)[number])
        aged(path, LONG_AGO + modified + spacing * number)


def delay_timestamps(path, seconds):
    """Add to all the timestamps in a transport stream, and keep the file's modification time."""
    modified = path.stat().st_mtime
    with av.open(path) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        for packet in packets:
            packet.pts += int(seconds / packet.time_base)
            packet.dts += int(seconds / packet.time_base)
        data = muxed(packets, container.streams.video[0], ".ts")
    path.write_bytes(data)
    aged(path, modified)


def archive_and_delete(**options):
    """Run a night, delete what it lists, and return the names of the files that are left."""
    for path in archive("rec", "arc", fps=10, **options)["kept"]:
        os.remove(path)
    return sorted(os.listdir("rec/gate"))


def stored_frames():
    """Return the date and the number that each stored frame shows. All frames must be legible."""
    frames = np.concatenate([open_lrat(path)[:] for path in Path("arc").rglob("*.lrat")])
    return sorted(zip(codes_in(frames[:, 64:]), codes_in(frames[:, :64]), strict=True))


def frames_of(date, numbers):
    return [(date, number) for number in numbers]


@pytest.mark.parametrize("kind", ["by the clock", "by the clock, HEVC"])
@pytest.mark.parametrize(("cut", "withheld"), [(2, ["seg2.ts"]), (4, ["seg4.ts", "seg5.ts"])])
def test_a_segment_that_comes_a_night_early_waits_for_its_own_run(run, kind, cut, withheld):
    put(range(cut), MONDAY, 0, kind=kind)
    archive_and_delete()
    put(range(cut, 8), TUESDAY, SECONDS_PER_DAY, kind=kind)
    assert archive_and_delete(drop="damage") == withheld
    assert "another run" in archive("rec", "arc")["recordings"][0]["reason"]
    put(range(cut), TUESDAY, SECONDS_PER_DAY, kind=kind)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(10 * cut)) + frames_of(TUESDAY, range(80))


def test_a_stored_tail_wins_over_a_later_runs_file_when_the_times_are_lost(run):
    put(range(4), MONDAY, 0)
    archive_and_delete()
    put(range(4, 8), MONDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    put(range(4), TUESDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(80)) + frames_of(TUESDAY, range(40))


def test_a_segment_does_not_follow_one_that_a_nearer_file_continues(run):
    put(range(2), MONDAY, 0, spacing=0.01)
    # The new run counts on. Its first segment, seg2, is missing, and no keyframe follows to judge by.
    put([1], TUESDAY, 0, spacing=0.01, name="seg3")
    assert "seg3.ts" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(20))


@pytest.mark.parametrize("suffix", [".ts", ".mp4"])
@pytest.mark.parametrize("spacing", [pytest.param(1, id="true times"), pytest.param(0.01, id="copied")])
def test_a_light_that_comes_on_at_a_keyframe_costs_no_frames(run, suffix, spacing):
    frames = np.full((30, 64, 64), 50, np.uint8)
    frames[15:] = 200
    whole = film(Path("whole.ts"), frames, parameters="keyint=15:bframes=0")
    with av.open(str(whole)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        for number in range(3):
            data = muxed(packets[10 * number : 10 * number + 10], container.streams.video[0], suffix)
            aged(rewrite(f"rec/gate/seg{number}{suffix}", data), LONG_AGO + spacing * number)
    assert archive_and_delete() == []
    assert sum(len(open_lrat(path)) for path in Path("arc").rglob("*.lrat")) == len(frames)


def test_of_two_lead_ins_none_is_taken_until_a_keyframe_comes(run):
    put(range(4), MONDAY, 0)
    archive_and_delete()
    put([4], MONDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    put(range(4), TUESDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    assert "seg4.ts" in archive_and_delete()
    put(range(5, 8), MONDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(80)) + frames_of(TUESDAY, range(40))


def test_a_tail_of_a_still_earlier_run_does_not_hide_the_keyframe(run):
    # With Tuesday's frame numbers, a segment that has no keyframe would have Tuesday's bytes too.
    for number in range(4):
        modified = LONG_AGO - SECONDS_PER_DAY + number
        put_segments("by the clock", [number], modified=modified, first_code=500, date=SUNDAY)
    archive_and_delete()
    put(range(3), MONDAY, 0)
    archive_and_delete()
    put(range(3, 8), TUESDAY, SECONDS_PER_DAY)
    archive_and_delete()
    put(range(3), TUESDAY, SECONDS_PER_DAY)
    assert archive_and_delete() == []
    assert [frame for frame in stored_frames() if frame[0] == TUESDAY] == frames_of(TUESDAY, range(80))


def test_after_a_long_pause_a_segment_waits_for_a_keyframe(run):
    put(range(3), MONDAY, 0)
    archive_and_delete()
    put([3], TUESDAY, SECONDS_PER_DAY)
    assert archive_and_delete() == ["seg3.ts"]
    put(range(8), TUESDAY, SECONDS_PER_DAY)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(30)) + frames_of(TUESDAY, range(80))


@pytest.mark.parametrize(
    ("first_name", "second_name"),
    [
        pytest.param("2000-01-01_00-00-0{}", "2000-01-01_00-00-0{}", id="unset clock"),
        pytest.param("2024-03-05_14-00-0{}", "2024-03-06_14-00-0{}", id="a day apart"),
        pytest.param("2024-03-05_14-00-0{}", "2024-03-05_14-55-0{}", id="nearly an hour apart"),
        pytest.param("2024-03-05_14-00-0{}", "2024-03-05_15-00-0{}", id="as if the clocks had changed"),
        pytest.param("2024-03-05_14-03-0{}", "2024-03-05_14-00-0{}", id="minutes earlier"),
    ],
)
def test_times_in_the_names_do_not_make_two_runs_one(run, first_name, second_name):
    put(range(2), MONDAY, 0, name=first_name)
    archive_and_delete()
    put(range(2, 8), TUESDAY, SECONDS_PER_DAY, name=second_name)
    assert archive_and_delete() == [second_name.format(2) + ".ts"]
    assert stored_frames() == frames_of(MONDAY, range(20)) + frames_of(TUESDAY, range(25, 80))


def test_a_keyframe_that_is_too_far_ahead_confirms_nothing(run, monkeypatch):
    monkeypatch.setattr(trial_decoding, "_MAX_FRAMES_TO_KEYFRAME", 10)
    put(range(2), MONDAY, 0)
    archive_and_delete()
    put(range(2, 8), TUESDAY, SECONDS_PER_DAY)
    assert archive_and_delete() == ["seg2.ts"]


def test_a_stream_with_intra_refresh_goes_on_after_a_long_pause(run):
    put(range(4), MONDAY, 0, kind="intra refresh")
    archive_and_delete()
    put([4], MONDAY, SECONDS_PER_DAY, kind="intra refresh")
    assert archive_and_delete() == ["seg4.ts"]
    put(range(5, 8), MONDAY, SECONDS_PER_DAY, kind="intra refresh")
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(80))


def test_a_stream_with_intra_refresh_is_not_decoded_after_another_runs(run):
    put(range(3), MONDAY, 0, kind="intra refresh")
    archive_and_delete()
    put(range(3, 8), TUESDAY, SECONDS_PER_DAY, kind="intra refresh")
    assert archive_and_delete() == ["seg3.ts", "seg4.ts"]
    put(range(3), TUESDAY, SECONDS_PER_DAY, kind="intra refresh")
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(30)) + frames_of(TUESDAY, range(80))


def test_the_keyframe_that_judges_a_lead_in_is_found_among_the_names_of_a_repeated_hour(run):
    names = ["14-00-00", "14-00-02", "14-00-04", "13-00-06", "13-00-08", "13-00-10"]
    stranger = "2024-03-05_13-00-07"
    put([0], SUNDAY, -3600, name=stranger)
    for number, name in enumerate(names):
        put([number], MONDAY, 0, spacing=0.01, name=f"2024-03-05_{name}")
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(60)) + frames_of(SUNDAY, range(10))


@pytest.fixture
def put_in_phase(monkeypatch):
    """A function that writes segments that are cut at one place in a GOP, so each decodes after any.

    ``starts`` maps each one's number to the time in its name. It is modified ``delay`` seconds after it ends.
    """

    def write(suffix, date, starts, delay=0):
        kind = f"in phase{suffix}"
        monkeypatch.setitem(RECORDERS, kind, Recorder("libx264", "keyint=10:bframes=0", suffix, early=5))
        for number, start in starts.items():
            put([number], date, start + 1 + delay, spacing=0, kind=kind, name=dated_name(LONG_AGO + start))

    return write


@pytest.mark.parametrize("suffix", [".ts", ".mp4", ".h264"])
def test_both_passes_of_the_repeated_hour_get_their_own_lead_ins(run, put_in_phase, suffix):
    put_in_phase(suffix, MONDAY, {number: 2 * number for number in range(8)})
    put_in_phase(suffix, TUESDAY, {number: 2 * number + 1 for number in range(8)}, delay=3600)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(75)) + frames_of(TUESDAY, range(75))


@pytest.mark.parametrize(("suffix", "step"), [(".h264", 2), (".h264", 1), (".mp4", 1)])
@pytest.mark.parametrize("delay", [1800, 3600])
def test_a_segment_that_is_uploaded_late_is_still_the_lead_in_of_the_next(
    run, put_in_phase, suffix, step, delay
):
    put_in_phase(suffix, MONDAY, {number: step * number for number in range(8)})
    put_in_phase(suffix, MONDAY, {2: 2 * step}, delay=delay)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(75))


def test_a_segment_does_not_follow_an_earlier_one_whose_time_the_clock_has_passed_again(run, put_in_phase):
    put_in_phase(".mp4", MONDAY, {0: 0, 1: 1})
    # The date turns, and the clock is set back by a minute while a later segment is written.
    put_in_phase(".mp4", TUESDAY, {4: 61}, delay=-60)
    put_in_phase(".mp4", TUESDAY, {5: 2, 6: 3})
    assert dated_name(LONG_AGO + 2) + ".mp4" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(15)) + frames_of(
        TUESDAY, [*range(40, 45), *range(50, 65)]
    )


def put_slowly(suffix, date, cuts, names, modified, parameters="keyint=10:bframes=0"):
    """Write a run of one frame a second, cut at these frames, with these seconds as names and file times."""
    frames = np.concatenate([coded(range(cuts[-1])), coded([date] * cuts[-1])], axis=1)
    whole = film(Path("whole.ts"), frames, rate=1, parameters=parameters, crf=20)
    with av.open(str(whole)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        for (first, end), name, seconds in zip(pairwise(cuts), names, modified, strict=True):
            if suffix == ".h264":
                data = b"".join(map(bytes, packets[first:end]))
            else:
                data = muxed(packets[first:end], container.streams.video[0], suffix)
            aged(rewrite(f"rec/gate/{dated_name(LONG_AGO + name)}{suffix}", data), LONG_AGO + seconds)


@pytest.mark.parametrize("upload_delay", [0, 6])
def test_two_cameras_whose_names_fit_each_other_are_withheld_and_not_mixed(run, upload_delay):
    cuts = np.array([0, 5, 15, 25])
    put_slowly(".mp4", MONDAY, cuts, names=cuts[:-1], modified=cuts[1:])
    put_slowly(".mp4", TUESDAY, cuts, names=cuts[:-1] + 1, modified=cuts[1:] + 1 + upload_delay)
    assert len(archive_and_delete()) == 6
    from_keyframes = [*range(5), *range(10, 15), *range(20, 25)]
    assert stored_frames() == frames_of(MONDAY, from_keyframes) + frames_of(TUESDAY, from_keyframes)


def test_the_two_passes_of_the_repeated_hour_are_not_taken_for_two_cameras(run):
    cuts = np.array([0, 5, 15, 25])
    put_slowly(".mp4", MONDAY, cuts, names=cuts[:-1], modified=cuts[1:])
    put_slowly(".mp4", TUESDAY, cuts, names=cuts[:-1] + 1, modified=cuts[1:] + 3601)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(25)) + frames_of(TUESDAY, range(25))


@pytest.mark.parametrize("suffix", [".ts", ".mp4", ".h264"])
@pytest.mark.parametrize("seconds_back", [11, 15, 21, 34])
@pytest.mark.parametrize("moves_file_times", [False, True])
def test_a_clock_that_is_set_back_by_a_few_segments_costs_no_frames(
    run, suffix, seconds_back, moves_file_times
):
    cuts = np.array([0, 5, 15, 25, 35, 45, 55, 65])
    clock_error = np.where(cuts[:-1] >= 35, -seconds_back, 0)
    put_slowly(suffix, MONDAY, cuts, cuts[:-1] + clock_error, cuts[1:] + moves_file_times * clock_error)
    archive_and_delete()
    # A lead-in that is many names away is found on the second night, among the stored tails.
    withheld = archive_and_delete()

    frames = stored_frames()
    assert sorted(set(frames)) == frames
    assert set(frames) <= set(frames_of(MONDAY, range(65)))
    # A frame that is not stored is in a withheld segment, and so is the keyframe that it needs.
    names = [dated_name(LONG_AGO + start) + suffix for start in cuts[:-1] + clock_error]
    for _, frame in set(frames_of(MONDAY, range(65))) - set(frames):
        for needed_frame in (frame // 10 * 10, frame):
            assert names[np.searchsorted(cuts, needed_frame, side="right") - 1] in withheld


def test_a_short_mp4_that_ends_where_another_starts_below_zero_is_not_its_lead_in(run):
    cuts = [0, 4, 7, 17, 27, 37]
    put_slowly(".mp4", MONDAY, cuts, cuts[:-1], cuts[1:], parameters="keyint=15:bframes=2:b-adapt=0")
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(37))


@pytest.mark.parametrize("suffix", [".mp4", ".h264"])
@pytest.mark.parametrize(
    "names",
    [
        pytest.param([0, 5, 15, 29, 35, 45, 55], id="a stall and its catching up"),
        pytest.param([0, 5, 10, 20, 30, 40, 50], id="a burst"),
    ],
)
def test_a_name_that_is_off_by_some_seconds_is_no_sign_of_two_passes(run, suffix, names):
    put_slowly(suffix, MONDAY, [0, 5, 15, 25, 35, 45, 55, 65], names, modified=[*names[1:], names[-1] + 10])
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(65))


def test_a_raw_stream_goes_on_through_the_start_of_summer_time_on_its_second_night(run, put_in_phase):
    put_in_phase(".h264", MONDAY, {0: 0, 1: 4})
    assert archive_and_delete() == []
    put_in_phase(".h264", MONDAY, {number: 4 * number for number in range(2, 6)})
    put_in_phase(".h264", MONDAY, {6: 3624, 7: 3628}, delay=-3600)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(75))


def test_names_that_do_not_sort_by_their_times_are_no_sign_of_two_passes(run, put_in_phase):
    put_in_phase(".mp4", MONDAY, {number: number for number in range(6)})
    times = [f"31-05-2024_23-59-{second}" for second in (57, 58, 59)]
    times += [f"01-06-2024_00-00-0{second}" for second in range(3)]
    for path, name in zip(sorted(Path("rec/gate").iterdir()), times, strict=True):
        path.rename(path.with_stem(name))
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(55))


def test_a_segment_is_not_decoded_across_a_short_unreadable_one(run, put_in_phase):
    put_in_phase(".ts", MONDAY, {number: number for number in range(4)})
    aged(rewrite(f"rec/gate/{dated_name(LONG_AGO + 2)}.ts", b"unreadable"), LONG_AGO + 3)
    assert dated_name(LONG_AGO + 3) + ".ts" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, [*range(15), *range(30, 35)])


def test_a_later_runs_first_segment_is_not_the_lead_in_of_one_whose_own_is_late(run, put_in_phase):
    put_in_phase(".ts", MONDAY, {1: 1, 2: 2})
    put_in_phase(".ts", MONDAY, {0: 20})
    assert dated_name(LONG_AGO + 1) + ".ts" in archive_and_delete()


def test_a_counter_that_starts_again_is_no_sign_of_a_clock_that_was_set_back(run):
    # Uploads are uneven, so the ring's last file is finished about when seg1 begins. No keyframe follows to
    # confirm a lead-in that is in doubt.
    for number, (counter, modified) in enumerate([(7, 1), (8, 2), (9, 3), (0, 3.6), (1, 4.4)]):
        put(
            [number],
            MONDAY,
            modified,
            spacing=0,
            kind="by the clock, MP4 with B-frames",
            name=f"seg{counter}",
        )
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(50))


def test_a_late_first_segment_wins_over_that_of_the_run_before(run, put_in_phase):
    put_in_phase(".ts", MONDAY, {0: 0})
    put_in_phase(".ts", TUESDAY, {0: 20}, delay=1800)
    put_in_phase(".ts", TUESDAY, {number: 20 + number for number in range(1, 8)})
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(5)) + frames_of(TUESDAY, range(75))


def test_a_raw_segment_is_not_decoded_across_a_missing_one(run, put_in_phase):
    put_in_phase(".h264", MONDAY, {number: 3 * number for number in range(3)})
    # The date turns in the hole.
    put_in_phase(".h264", TUESDAY, {number: 3 * number for number in range(4, 8)})
    assert dated_name(LONG_AGO + 12) + ".h264" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(25)) + frames_of(TUESDAY, range(40, 75))


@pytest.mark.parametrize("late", [[25], [25, 55]])
def test_a_raw_segment_waits_for_a_late_one_even_if_the_pictures_cannot_tell(run, monkeypatch, late):
    # In a still scene, a wrong lead-in leaves no jump.
    monkeypatch.setattr(lead_ins, "jump_at_keyframe", lambda *_: 0.0)
    cuts = np.array([0, *range(5, 100, 10)])
    put_slowly(".h264", MONDAY, cuts, names=cuts[:-1], modified=cuts[1:])
    late_paths = [Path("rec/gate", dated_name(LONG_AGO + start) + ".h264") for start in late]
    after_holes = [start + 10 for start in late]
    for path in late_paths:
        path.rename(path.name)
    # On the second night, the neighbours that showed the holes are gone.
    for _ in range(2):
        assert {dated_name(LONG_AGO + start) + ".h264" for start in after_holes} <= set(archive_and_delete())
    for path in late_paths:
        os.rename(path.name, path)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(95))


@pytest.mark.parametrize(
    ("cuts", "names"),
    [
        pytest.param([0, 15, 35, 55, 63, 83, 103], range(0, 120, 20), id="the frame rate drops"),
        pytest.param([0, 5, 15, 25, 55, 65, 75], [0, 10, 30, 50, 110, 130], id="one segment is long"),
        pytest.param([0, 5, 15, 25, 35], range(0, 3600, 900), id="far slower than it states"),
    ],
)
def test_an_uneven_raw_stream_has_no_hole(run, cuts, names):
    put_slowly(".h264", MONDAY, cuts, names, modified=[*names[1:], names[-1] + 20])
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(cuts[-1]))


def test_a_hole_stays_one_when_its_neighbours_are_deleted_and_short_clips_follow(run):
    cuts = np.array([0, *range(5, 100, 10)])
    put_slowly(".h264", MONDAY, cuts, names=cuts[:-1], modified=cuts[1:])
    os.remove(f"rec/gate/{dated_name(LONG_AGO + 25)}.h264")
    withheld = archive_and_delete()
    put_slowly(".h264", TUESDAY, [0, 10, 20], names=[300, 500], modified=[310, 510])
    assert archive_and_delete() == withheld == [dated_name(LONG_AGO + start) + ".h264" for start in (15, 35)]


def test_a_raw_stream_whose_files_were_copied_slightly_out_of_order_is_stored_whole(run):
    cuts = np.array([0, *range(5, 100, 10)])
    put_slowly(".h264", MONDAY, cuts, names=cuts[:-1], modified=0.01 * (np.arange(10) ^ 1))
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(95))


@pytest.mark.parametrize("late", [2, 6])
def test_a_raw_segment_that_is_uploaded_an_hour_late_hides_no_hole(run, monkeypatch, late):
    monkeypatch.setattr(lead_ins, "jump_at_keyframe", lambda *_: 0.0)
    cuts = np.array([0, *range(5, 100, 10)])
    put_slowly(".h264", MONDAY, cuts, names=cuts[:-1], modified=cuts[1:] + 3600 * (np.arange(10) == late))
    os.remove(f"rec/gate/{dated_name(LONG_AGO + 45)}.h264")
    assert dated_name(LONG_AGO + 55) + ".h264" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, [*range(45), *range(60, 95)])


def test_a_long_segment_before_a_pause_hides_no_hole(run):
    put_slowly(".h264", MONDAY, [0, 5, 15, 25, 35, 45, 60], [0, 5, 15, 25, 35, 45], [5, 15, 25, 35, 45, 60])
    put_slowly(".h264", TUESDAY, [0, 10], names=[180], modified=[190])
    os.remove(f"rec/gate/{dated_name(LONG_AGO + 25)}.h264")
    assert dated_name(LONG_AGO + 35) + ".h264" in archive_and_delete()


def test_a_raw_stream_with_long_groups_of_pictures_goes_on_from_night_to_night(run):
    # Only the segments that have a keyframe state the frame rate.
    cuts = np.arange(0, 100, 10)
    put_slowly(".h264", MONDAY, cuts, cuts[:-1], cuts[1:], parameters="keyint=22:bframes=0")
    os.rename("rec/gate", "later")
    os.mkdir("rec/gate")
    for names in np.split(np.array(sorted(os.listdir("later"))), [3]):
        for name in names:
            os.rename(f"later/{name}", f"rec/gate/{name}")
        assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(90))


def test_two_cameras_whose_segments_end_together_but_start_apart_are_not_mixed(run):
    put_slowly(".mp4", MONDAY, [0, 15, 25], names=[0, 15], modified=[15, 25])
    put_slowly(".mp4", TUESDAY, [0, 5, 15], names=[11, 16], modified=[16, 26])
    assert len(archive_and_delete()) == 4
    monday = frames_of(MONDAY, [*range(15), *range(20, 25)])
    assert stored_frames() == monday + frames_of(TUESDAY, [*range(5), *range(10, 15)])


def test_a_hole_is_not_hidden_by_the_start_of_summer_time_just_before_it(run, put_in_phase):
    put_in_phase(".h264", MONDAY, {0: 0})
    put_in_phase(".h264", MONDAY, {1: 3603}, delay=-3602)
    put_in_phase(".h264", TUESDAY, {3: 3609, 4: 3612}, delay=-3606)
    assert dated_name(LONG_AGO + 3609) + ".h264" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(15)) + frames_of(TUESDAY, range(30, 45))


def test_timestamps_that_meet_do_not_join_two_runs_across_a_hole_in_the_names(run, put_in_phase):
    put_in_phase(".ts", MONDAY, {0: 0, 1: 1})
    put_in_phase(".ts", TUESDAY, {2: 42, 3: 43})
    assert dated_name(LONG_AGO + 42) + ".ts" in archive_and_delete()
    put_in_phase(".ts", TUESDAY, {0: 40, 1: 41})
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(15)) + frames_of(TUESDAY, range(35))


def test_two_uploads_that_change_places_are_no_sign_of_a_clock_that_was_set_back(run):
    # No keyframe follows the last joins, so a lead-in that was in doubt could not be confirmed.
    for number, modified in enumerate([1, 2, 3, 6, 5]):
        name = dated_name(LONG_AGO + number)
        put([number], MONDAY, modified, spacing=0, kind="by the clock, MP4 with B-frames", name=name)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(50))


def test_a_hole_is_not_hidden_by_a_pause_just_before_it(run, put_in_phase):
    put_in_phase(".h264", MONDAY, {0: 0, 1: 4, 2: 8, 3: 14})
    put_in_phase(".h264", TUESDAY, {5: 22, 6: 26, 7: 30})
    assert dated_name(LONG_AGO + 22) + ".h264" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(35)) + frames_of(TUESDAY, range(50, 75))


@pytest.mark.parametrize("kind", ["by the clock, raw", "by the clock, MP4 with B-frames"])
def test_a_name_that_is_rounded_up_is_no_hole(run, kind):
    # No keyframe follows the last join, so a lead-in that was in doubt could not be confirmed.
    for number, start in enumerate([0, 1, 2, 3, 5]):
        put([number], MONDAY, start + 1, spacing=0, kind=kind, name=dated_name(LONG_AGO + start))
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(50))


def test_a_file_and_its_own_stored_tail_are_one_lead_in(run):
    put(range(4), MONDAY, 0, spacing=0.01)
    archive("rec", "arc")
    put([4], MONDAY, 60)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(50))


def test_a_stream_goes_on_where_its_timestamps_and_its_files_show_the_same_pause(run):
    put(range(2), MONDAY, 0)
    put(range(2, 4), MONDAY, 3)
    for number in (2, 3):
        delay_timestamps(Path(f"rec/gate/seg{number}.ts"), seconds=3)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(40))


@pytest.mark.parametrize("kind", ["by the clock, with B-frames", "open GOP", "open GOP, HEVC"])
def test_one_run_in_a_copied_folder_is_stored_whole(run, kind):
    put(range(8), MONDAY, 0, spacing=0.01, kind=kind)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(80))


def test_an_open_gop_is_not_decoded_after_another_runs(run):
    put(range(2), MONDAY, 0, kind="open GOP")
    put(range(2, 4), TUESDAY, SECONDS_PER_DAY, kind="open GOP")
    assert "seg2.ts" in archive_and_delete()
    assert stored_frames() == frames_of(MONDAY, range(19)) + frames_of(TUESDAY, range(20, 39))


def with_square(left, level=200):
    """Return a 40x40 frame with a square of 4x4 samples."""
    frame = np.full((40, 40), 100, np.uint8)
    frame[10:14, left : left + 4] = level
    return frame


@pytest.mark.parametrize(
    ("before", "after", "samples"),
    [
        pytest.param([with_square(8)] * 2, [with_square(8)] * 2, 0, id="still"),
        pytest.param([with_square(8), with_square(10)], [with_square(12), with_square(14)], 0, id="moving"),
        pytest.param([with_square(8)] * 2, [with_square(8, 220)] * 2, 0, id="renewed by the keyframe"),
        pytest.param([with_square(8)] * 2, [with_square(8, 100)] * 2, 16, id="vanishing"),
    ],
)
def test_only_a_sudden_change_in_a_still_place_is_a_jump(before, after, samples):
    assert jumped_share(before, after) == samples / 40**2


@pytest.mark.parametrize(
    ("levels_between", "samples"),
    [
        pytest.param([200, 100], 16, id="vanishing once"),
        pytest.param([100, 200], 0, id="blinking"),
        pytest.param([175, 150, 125], 0, id="fading"),
    ],
)
def test_a_place_jumps_during_an_intra_refresh_if_it_changes_only_once(levels_between, samples):
    between = [with_square(8, level) for level in levels_between]
    assert jumped_share([with_square(8)] * 2, [with_square(8, 100)] * 2, between) == samples / 40**2
