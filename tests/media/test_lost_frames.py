"""Intact H.264 pictures that FFmpeg drops after a loss are never passed over in silence."""

import numpy as np

from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source
from tests.cameras import film, video_packets


def test_an_interlaced_stream_that_loses_frames_before_an_intra_picture_is_damaged(tmp_path):
    """The scene changes at frame 7, too soon for an IDR. The loss makes that picture seem out of order."""
    frames = np.random.default_rng(0).integers(0, 255, (2, 64, 96), np.uint8).repeat(7, axis=0)
    parameters = "scenecut=40:keyint=100:min-keyint=50:bframes=0:weightp=0:ref=1:interlaced=1"
    packets = video_packets(film(tmp_path / "complete.h264", frames, parameters=parameters))
    (tmp_path / "a.h264").write_bytes(b"".join(packets[:3] + packets[7:]))

    source = Source(tmp_path / "a.h264", Selection())
    list(source)
    source.extras()
    assert source.is_damaged
