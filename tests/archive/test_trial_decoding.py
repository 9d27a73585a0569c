"""A restarted recorder's segment is not decoded after another run's, even where only the pictures tell."""

import os
from pathlib import Path

import numpy as np
import pytest

from lrat_video import archive, open_lrat
from lrat_video.archive.streams.trial_decoding import jumped_share
from lrat_video.base.times import SECONDS_PER_DAY
from tests.recordings import LONG_AGO, aged, codes_in
from tests.streams import RECORDERS, segments_of

MONDAY = 0
TUESDAY = 3855


def put(numbers, date, modified, spacing=1.0, kind="by the clock"):
    """Write these segments of a day's run. Every run has the same names, timestamps and frame numbers."""
    for number in numbers:
        path = Path("rec/gate", f"seg{number}{RECORDERS[kind].suffix}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(segments_of(kind, 8, date=date)[number])
        aged(path, LONG_AGO + modified + spacing * number)


def archive_and_delete():
    """Run a night, delete what it lists, and return the names of the files that are left."""
    for path in archive("rec", "arc", fps=10)["kept"]:
        os.remove(path)
    return sorted(os.listdir("rec/gate"))


def stored_frames():
    """Return the date and the number that each stored frame shows. All frames must be legible."""
    frames = np.concatenate([open_lrat(path)[:] for path in Path("arc").rglob("*.lrat")])
    return sorted(zip(codes_in(frames[:, 64:]), codes_in(frames[:, :64]), strict=True))


def frames_of(date, numbers):
    return [(date, number) for number in numbers]


@pytest.mark.parametrize("kind", ["by the clock", "by the clock, HEVC"])
@pytest.mark.parametrize("cut", [2, 4])
def test_a_segment_that_comes_a_night_early_waits_for_its_own_run(run, kind, cut):
    put(range(cut), MONDAY, 0, kind=kind)
    archive_and_delete()
    put(range(cut, 8), TUESDAY, SECONDS_PER_DAY, kind=kind)
    assert archive_and_delete() == [f"seg{cut}.ts"]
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


def test_of_two_lead_ins_none_is_taken_until_a_keyframe_comes(run):
    put(range(4), MONDAY, 0)
    archive_and_delete()
    put([4], MONDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    put(range(4), TUESDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    assert "seg4.ts" in archive_and_delete()
    put(range(5, 8), MONDAY, 2 * SECONDS_PER_DAY, spacing=0.01)
    assert archive_and_delete() == []
    assert stored_frames() == frames_of(MONDAY, range(80)) + frames_of(TUESDAY, range(40))


def test_two_runs_in_a_copied_folder_are_not_decoded_as_one(run):
    put(range(2), TUESDAY, 0, spacing=0.01)
    put(range(2, 8), MONDAY, 0, spacing=0.01)
    assert archive_and_delete() == ["seg0.ts", "seg1.ts", "seg2.ts"]
    # Either join before the keyframe may be the wrong one, so seg1.ts is not decoded either.
    assert stored_frames() == frames_of(MONDAY, range(25, 80)) + frames_of(TUESDAY, range(10))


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
