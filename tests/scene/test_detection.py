"""From frames to tracks and events, without any file."""

from collections import deque
from fractions import Fraction

import numpy as np
import pytest

from lrat_video.base.clip import ClipFormat, Region
from lrat_video.scene.detect.boxes import intersection_area, move_box_inside
from lrat_video.scene.detect.events import find_event_intervals
from lrat_video.scene.detect.indexer import ActivityIndexer
from lrat_video.scene.detect.subtractor import INDEX_CONFIG
from lrat_video.scene.detect.track_pieces import ALL_TRACKS

WIDTH = 160
HEIGHT = 120
RATE = 10


def events_of(passages):
    """Return the events of 12 s in which a square crosses the picture in each of these ranges of frames."""
    rng = np.random.default_rng(0)
    scene = np.kron(rng.integers(60, 120, (HEIGHT // 8, WIDTH // 8)), np.ones((8, 8)))
    indexer = ActivityIndexer(ClipFormat(WIDTH, HEIGHT, True, Fraction(1, RATE)), INDEX_CONFIG)
    for t in range(12 * RATE):
        frame = np.rint(scene + rng.normal(0, 1, scene.shape)).astype(np.uint8)
        for passage in passages:
            if t in passage:
                left = 20 + 5 * (t - passage.start)
                frame[50:74, left : left + 16] = 220
        deque(indexer.add([frame], time=t, duration=1), maxlen=0)
    return find_event_intervals(indexer.activity(), Region(0, 0, WIDTH, HEIGHT), ALL_TRACKS, 1 / RATE)


@pytest.mark.parametrize("passages", [[], [range(30, 50)], [range(20, 40), range(80, 100)]])
def test_each_passage_is_one_event(passages):
    events = events_of(passages)
    assert len(events) == len(passages)
    for event, passage in zip(events, passages, strict=True):
        assert (event.first_frame, event.last_frame) == pytest.approx((passage[0], passage[-1]), abs=1)
        assert event.box == pytest.approx((20, 50, 111, 24), abs=6)


@pytest.mark.parametrize(("other", "area"), [((5, 5, 20, 20), 25), ((10, 0, 20, 10), 0), ((2, 2, 4, 5), 6)])
def test_the_area_that_two_boxes_share(other, area):
    assert intersection_area((0, 0, 10, 10), other) == area


@pytest.mark.parametrize(
    ("box", "moved"),
    [((2, 2, 5, 5), (2, 2, 5, 5)), ((-2, 8, 1, 12), (0, 6, 3, 10)), ((-1, 2, 14, 5), (0, 2, 10, 5))],
)
def test_a_box_is_moved_inside_and_cut_only_if_it_is_too_large(box, moved):
    assert move_box_inside(box, (0, 0, 10, 10)) == moved
