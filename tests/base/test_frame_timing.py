"""The record of frames' times and durations."""

from lrat_video.base.clip import Frame
from lrat_video.base.frame_timing import FrameTiming

PAIRS = [(10, 2), (12, 2), (50, 3), (53, 1)]


def test_timing_has_a_length_a_start_an_end_and_slices():
    timing = FrameTiming.from_frames(Frame([], time, duration) for time, duration in PAIRS)
    assert (len(timing), timing.start_time, timing.end_time) == (4, 10, 54)
    assert list(timing) == PAIRS
    assert list(timing[::2]) == PAIRS[::2]
    assert (timing[1:3].start_time, timing[1:3].end_time) == (12, 53)
