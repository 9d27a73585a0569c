"""Frames get rising times, and no time is invented where timestamps merely repeat."""

from types import SimpleNamespace

import pytest

from lrat_video.media.bitstream.timestamps import FrameClock


@pytest.mark.parametrize(
    ("timestamps", "times"),
    [
        pytest.param([500, 540, 580], [0, 40, 80], id="even"),
        pytest.param([0, 0, 0, 120, 120, 120, 240], [0, 40, 80, 120, 121, 122, 240], id="bursts"),
        pytest.param([0, 0, 0, 50, 50, 50, 100], [0, 40, 80, 81, 82, 83, 100], id="faster than stated"),
        pytest.param([0, 40, 80, 40, 80], [0, 40, 80, 120, 160], id="a small step back"),
        pytest.param([7, 7, 7, 7], [0, 40, 80, 120], id="stuck"),
        pytest.param([1000, 1040, 0, 40], [0, 40, 80, 120], id="reset"),
        pytest.param([0, None, 80], [0, 40, 80], id="missing"),
    ],
)
def test_times_rise_and_follow_the_timestamps(timestamps, times):
    clock = FrameClock(usual_duration=40)
    frames = [SimpleNamespace(best_effort_timestamp=timestamp, duration=40) for timestamp in timestamps]
    assert [clock.next_timing(frame)[0] for frame in frames] == times
