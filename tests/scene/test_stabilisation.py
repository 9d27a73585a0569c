"""A shaking camera is told from traffic."""

import cv2
import numpy as np
import pytest

from lrat_video.scene.stabilisation import estimate_shift, translate_picture
from tests.cameras import texture

SCENE = np.array([texture(120, 160, 120, 40, seed).clip(0, 255) for seed in range(3)], np.uint8)


def with_traffic(frame):
    """Paint a large, bright vehicle into the frame, and return it."""
    frame[:, 30:70, 20:80] = 230
    return frame


@pytest.mark.parametrize("shift", [(1.0, 0), (0, -0.8), (-2.5, 1.5), (9.0, -6)])
def test_a_shift_is_found(shift):
    frame = with_traffic(np.array([translate_picture(plane, *shift) for plane in SCENE]))
    assert estimate_shift(frame, SCENE) == pytest.approx(shift, abs=0.35)


def test_traffic_alone_starts_no_search(monkeypatch):
    monkeypatch.delattr(cv2, "phaseCorrelate")
    assert estimate_shift(with_traffic(SCENE.copy()), SCENE) is None
