"""MediaMTX's own playback server lists and plays what ``shrink`` and ``decompress --split`` write."""

import io
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import av
import numpy as np
import pytest

from tests.recordings import aged

CAMERAS = "gate", "yard"
CONFIGURATION = """
logLevel: error
rtsp: no
rtmp: no
hls: no
webrtc: no
srt: no
playback: yes
playbackAddress: 127.0.0.1:{port}
paths:
  all_others:
    recordPath: {folder}/%path/%Y-%m-%d_%H-%M-%S-%f
    recordDeleteAfter: 0s
"""


@pytest.fixture
def recordings(run, shared):
    """A copy of MediaMTX's segments, in rec/. Skips the test if MediaMTX is not installed."""
    if not shutil.which("mediamtx"):
        pytest.skip("no MediaMTX: put it on PATH")
    for source in (shared / "clips/mediamtx").rglob("*.mp4"):
        target = Path("rec", source.parent.name, source.name)
        target.parent.mkdir(parents=True, exist_ok=True)
        aged(shutil.copyfile(source, target))


@contextmanager
def playback_server(folder):
    """Run MediaMTX on loopback, and yield a function that gets one of its addresses."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    Path("mediamtx.yml").write_text(CONFIGURATION.format(port=port, folder=os.path.abspath(folder)))

    def get(address, **query):
        with build_opener(ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/{address}?{urlencode(query)}"
        ) as reply:
            return reply.read()

    with subprocess.Popen(["mediamtx", "mediamtx.yml"]) as server:
        try:
            for _ in range(200):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield get
        finally:
            server.kill()


class Playback:
    """What MediaMTX gives for one camera: its timeline, and the pictures and sound of its first span."""

    def __init__(self, get, camera, container_format):
        self.timeline = [(span["start"], span["duration"]) for span in json.loads(get("list", path=camera))]
        start, duration = self.timeline[0]
        data = get("get", path=camera, start=start, duration=duration, format=container_format)
        with av.open(io.BytesIO(data)) as container:
            frames = [
                (frame.time, frame.to_ndarray(format="gray", width=160, height=90, interpolation="AREA"))
                for frame in container.decode(video=0)
            ]
        self.times, self.pictures = map(np.array, zip(*frames, strict=True))
        with av.open(io.BytesIO(data)) as container:
            sound = container.demux(audio=0) if container.streams.audio else ()
            self.sound = [(packet.pts, bytes(packet)) for packet in sound if packet.size]

    def worst_difference_from(self, original, delay=0.0):
        """Return the largest mean difference of any of the original's frames from the picture at its time."""
        shown = self.pictures[np.searchsorted(self.times - delay, original.times + 1e-3) - 1]
        return np.abs(shown.astype(np.int16) - original.pictures).mean(axis=(1, 2)).max()


def playbacks(folder, container_format="fmp4"):
    with playback_server(folder) as get:
        return [Playback(get, camera, container_format) for camera in CAMERAS]


@pytest.mark.parametrize("container_format", ["fmp4", "mp4"])
def test_shrunk_segments_play_with_the_same_timeline_also_beside_old_ones(run, recordings, container_format):
    originals = playbacks("rec", container_format)
    # First an old segment follows a new one, and a new one an old one. Then all are new.
    for targets in (
        ["rec/gate/2026-12-25_03-56-36-602909.mp4", "rec/yard/2026-12-25_03-56-46-402818.mp4"],
        ["rec"],
    ):
        for target in targets:
            result = run("shrink", target, "--in-place")
            assert result["bytes"] < 0.6 * result["input_bytes"]
        for playback, original in zip(playbacks("rec", container_format), originals, strict=True):
            assert playback.timeline == original.timeline
            assert playback.sound == original.sound
            assert playback.times[[0, -1]] == pytest.approx(original.times[[0, -1]], abs=0.11)
            assert playback.worst_difference_from(original) < 4


def test_segments_that_come_back_from_an_archive_play(run, recordings):
    run("archive", "rec", "arc")
    run("decompress", "arc", "-o", "back", "--split")
    for playback, original in zip(playbacks("back"), playbacks("rec"), strict=True):
        ((start, duration),) = playback.timeline
        assert (start, duration) == (original.timeline[0][0], pytest.approx(original.timeline[0][1], abs=0.2))
        assert len(playback.times) == pytest.approx(len(original.times), abs=2)
        assert len(playback.sound) == pytest.approx(len(original.sound), abs=4)
        assert playback.worst_difference_from(original, playback.times[0] - original.times[0]) < 4
