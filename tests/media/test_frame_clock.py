"""Frames get rising times, and no time is invented where timestamps merely repeat. Sound stays in step."""

from bisect import bisect_right
from fractions import Fraction
from types import SimpleNamespace

import pytest

from lrat_video.base.clip import SideTrack
from lrat_video.media.bitstream.timestamps import FrameClock
from lrat_video.media.read.side_tracks import SideTrackRetimer


@pytest.mark.parametrize(
    ("timestamps", "times"),
    [
        pytest.param([500, 540, 580], [0, 40, 80], id="even"),
        pytest.param([0, 0, 0, 120, 120, 120, 240], [0, 40, 80, 120, 121, 122, 240], id="bursts"),
        pytest.param([0, 0, 0, 50, 50, 50, 100], [0, 40, 80, 81, 82, 83, 100], id="faster than stated"),
        pytest.param([0, 40, 80, 40, 80], [0, 40, 80, 120, 160], id="a small step back"),
        pytest.param([0, 70, 50, 120, 160], [0, 70, 110, 120, 160], id="jitter"),
        pytest.param([5000, 5040, 3080, 5120], [0, 40, 80, 120], id="one frame stamped early"),
        pytest.param([7, 7, 7, 7], [0, 40, 80, 120], id="stuck"),
        pytest.param([1000, 1040, 0, 40], [0, 40, 80, 120], id="reset"),
        pytest.param([0, None, 80], [0, 40, 80], id="missing"),
    ],
)
def test_times_rise_and_follow_the_timestamps(timestamps, times):
    clock = FrameClock(usual_duration=40)
    frames = [SimpleNamespace(best_effort_timestamp=timestamp, duration=40) for timestamp in timestamps]
    assert [clock.next_timing(frame)[0] for frame in frames] == times


class SoundPacket(SimpleNamespace):
    def __bytes__(self):
        return b"sound"


@pytest.mark.parametrize("step_back", [200, 2000, 9000])
@pytest.mark.parametrize("sound_lag", [-5, 0, 10])
@pytest.mark.parametrize("resets", [[50], [50, 75], [25, 50, 75, 100]])
def test_sound_stays_in_step_across_resets_whether_it_is_muxed_early_or_late(step_back, sound_lag, resets):
    tick = Fraction(1, 1000)
    timestamps = [50_000 + 40 * number - step_back * bisect_right(resets, number) for number in range(200)]
    written = []
    retimer = SideTrackRetimer({1: SideTrack(is_sound=True, codec="aac", tick=tick)}, written.append)
    clock = FrameClock(usual_duration=40)
    read_count = 0
    for number, timestamp in enumerate(timestamps[:-20]):
        while read_count <= number - sound_lag:
            stream = SimpleNamespace(index=1)
            retimer.add(SoundPacket(stream=stream, time_base=tick, pts=timestamps[read_count], duration=40))
            read_count += 1
        time, _ = clock.next_timing(SimpleNamespace(best_effort_timestamp=timestamp, duration=40))
        retimer.flush(clock.offset * tick, time * tick)
    assert [packet.time for packet in written] == list(range(0, 40 * read_count, 40))


def test_sound_whose_clock_does_not_step_back_follows_the_pictures():
    tick = Fraction(1, 1000)
    written = []
    retimer = SideTrackRetimer({1: SideTrack(is_sound=True, codec="aac", tick=tick)}, written.append)
    for number in range(100):
        stream = SimpleNamespace(index=1)
        retimer.add(SoundPacket(stream=stream, time_base=tick, pts=40 * number, duration=40))
        offset = Fraction(number >= 20)
        retimer.flush(offset, 40 * number * tick + offset)
    assert [packet.time for packet in written] == [*range(0, 800, 40), *range(1800, 5000, 40)]
