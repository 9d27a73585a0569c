"""One camera's stream, cut into segments in the ways that make them need each other."""

import io
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from lrat_video.base.h26x.nal import NalRole, nal_role, split_nal_units
from lrat_video.base.h26x.packets import with_start_codes
from tests.cameras import film
from tests.footage import write
from tests.recordings import LONG_AGO, aged, coded

SEGMENT_FRAMES = 10


class Recorder(NamedTuple):
    """``parameters`` are those of x264 or x265, or else the length of a GOP.

    With no ``cuts_at_keyframes``, it cuts every ten packets, but ``early`` packets sooner.
    """

    encoder: str
    parameters: str
    suffix: str
    cuts_at_keyframes: bool = False
    early: int = 0


RECORDERS = {
    "at keyframes": Recorder("libx264", "keyint=10:bframes=0", ".ts", True),
    "by the clock": Recorder("libx264", "keyint=25:bframes=0", ".ts"),
    "by the clock, with B-frames": Recorder("libx264", "keyint=25:bframes=2:b-adapt=0", ".ts"),
    "by the clock, HEVC": Recorder("libx265", "keyint=25:bframes=0:open-gop=0", ".ts"),
    "by the clock, raw": Recorder("libx264", "keyint=25:bframes=0", ".h264"),
    "by the clock, MP4 with B-frames": Recorder("libx264", "keyint=25:bframes=2:b-adapt=0", ".mp4"),
    "by the clock, MPEG-4": Recorder("mpeg4", "25", ".ts"),
    "by the clock, MPEG-2": Recorder("mpeg2video", "25", ".ts"),
    "intra refresh": Recorder("libx264", "keyint=12:intra-refresh=1:bframes=0", ".ts"),
    "headers once": Recorder("libx264", "keyint=10:bframes=0", ".h264", True),
    "open GOP": Recorder("libx264", "keyint=10:bframes=3:b-adapt=0:open-gop=1", ".ts", True),
    "open GOP, HEVC": Recorder("libx265", "keyint=10:min-keyint=10:bframes=3:b-adapt=0", ".mp4", True),
}
_FORMATS = {".ts": "mpegts", ".mp4": "mp4"}


@cache
def segments_of(kind, count=6, first_code=0, date=None):
    """Return the bytes of each segment of a stream whose frames show their numbers.

    With a ``date``, each frame shows that number too, below its own.
    """
    recorder = RECORDERS[kind]
    frames = coded(range(first_code, first_code + count * SEGMENT_FRAMES))
    if date is not None:
        frames = np.concatenate([frames, coded([date] * len(frames))], axis=1)
    with tempfile.TemporaryDirectory() as folder:
        whole = Path(folder, f"whole{recorder.suffix}")
        if recorder.encoder.startswith("libx"):
            film(whole, frames, recorder.encoder, parameters=recorder.parameters, crf=20)
        else:
            write(whole, frames, recorder.encoder, g=recorder.parameters, sc_threshold="1000000000")
        with av.open(f"file:{whole}") as container:
            groups = []
            for number, packet in enumerate(packet for packet in container.demux(video=0) if packet.size):
                is_time_to_cut = number == 0 or (number + recorder.early) % SEGMENT_FRAMES == 0
                if packet.is_keyframe if recorder.cuts_at_keyframes else is_time_to_cut:
                    groups.append([])
                groups[-1].append(packet)
            if recorder.suffix == ".h264":
                return [
                    _raw(group, kind != "headers once" or not number) for number, group in enumerate(groups)
                ]
            return [muxed(group, container.streams.video[0], recorder.suffix) for group in groups]


def _raw(packets, has_sets):
    units = (unit for packet in packets for unit, _ in split_nal_units(bytes(packet), 0) if unit)
    return with_start_codes(
        unit for unit in units if has_sets or nal_role(unit, "h264") is not NalRole.PARAMETER_SET
    )


def muxed(packets, template, suffix):
    """Return a file of these packets. A transport stream keeps their timestamps, and an MP4 starts at 0."""
    origin = packets[0].pts if suffix == ".mp4" else 0
    file = io.BytesIO()
    with av.open(file, "w", format=_FORMATS[suffix]) as container:
        stream = container.add_stream_from_template(template)
        for old in packets:
            packet = av.Packet(bytes(old))
            packet.stream = stream
            packet.time_base = old.time_base
            packet.pts = old.pts - origin
            packet.dts = old.dts - origin
            packet.duration = old.duration
            packet.is_keyframe = old.is_keyframe
            container.mux(packet)
    return file.getvalue()


def dated_name(seconds):
    """Return the name that a recorder in UTC gives a segment that starts at these seconds since 1970."""
    return time.strftime("%Y-%m-%d_%H-%M-%S", time.gmtime(seconds))


def put_segments(
    kind, numbers, folder="rec/gate", modified=None, first_code=0, count=6, date=None, name_of="seg{}".format
):
    """Write these segments, each dated at its end, and return their paths. ``name_of`` names a number."""
    paths = []
    for number in numbers:
        path = Path(folder, name_of(number) + RECORDERS[kind].suffix)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(segments_of(kind, count, first_code, date)[number])
        paths.append(str(aged(path, modified or LONG_AGO + number + 1)))
    return paths


def without_packet(source, target, lost):
    """Copy a video without the packet of this number, as when one is lost in transit."""
    with av.open(f"file:{source}") as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        data = muxed(packets[:lost] + packets[lost + 1 :], container.streams.video[0], Path(target).suffix)
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    Path(target).write_bytes(data)
    return aged(target)
