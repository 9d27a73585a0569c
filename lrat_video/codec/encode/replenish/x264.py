"""Code one picture at a time with x264, at a quantiser for each region, and decode it again at once.

``encoder.py`` needs to know exactly what a player will show before it makes the next picture. So x264 runs
with no delay: no B-frames, no look-ahead and no threads. The stream is High profile with one reference
picture, which every phone and hardware decoder takes.

PyAV cannot set a picture's quantiser (QP). FFmpeg's ``addroi`` filter can: it tags a picture with *regions of
interest*, each with an offset from the stream's QP. x264 heeds those only at a constant rate factor with
adaptive quantisation on. So it is given settings with which both have no effect of their own.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.filter import Graph
from av.video.frame import PictureType

from ....base.clip import Region
from ....base.h26x.nal import NalRole, nal_role, split_nal_units
from ....base.h26x.packets import padded_packet, with_start_codes
from ....base.planes import Planes, to_yuv420_planes

# FFmpeg takes a region's offset as a share of this range of QPs.
_QP_RANGE = 51
# The rate factor, which here is the QP of a region with no offset.
_STREAM_QP = 26
_X264_PARAMS = (
    # Keyframes come only when they are asked for, and carry the parameter sets.
    "keyint=infinite:scenecut=0:repeat-headers=1",
    # Every picture has the same QP, and adaptive quantisation is on but too weak to matter.
    "qcomp=1:ipratio=1:aq-mode=1:aq-strength=0.0001",
    # A held cell must be predicted exactly, and a small correction must not be thrown away.
    "weightp=0:trellis=1:dct-decimate=0",
    # Coarse chroma leaves tints and coloured trails on plain surfaces.
    "chroma-qp-offset=-2",
    # The bytes depend on the pictures alone, and the parameter sets on their size and rate alone.
    "cpu-independent=1:stitchable=1",
)
# The options with which to open the encoder that ``ClosedLoopX264`` is given.
X264_OPTIONS = {
    "preset": "veryfast",
    "tune": "zerolatency,psnr",
    "crf": str(_STREAM_QP),
    "forced-idr": "1",
    "x264-params": ":".join(_X264_PARAMS),
}


class RegionQp(NamedTuple):
    """A region of a picture, and the QP to code it at."""

    region: Region
    qp: int


class CodedPicture(NamedTuple):
    """A picture's bytes, as a raw H.264 stream has them, and the read-only planes that they decode to."""

    data: bytes
    planes: Planes


class ClosedLoopX264:
    """An x264 encoder with a decoder behind it.

    ``context`` is a PyAV encoder of 4:2:0 pictures that has ``X264_OPTIONS`` and one thread.
    """

    def __init__(self, context: av.VideoCodecContext) -> None:
        self._context = context
        self._decoder = av.CodecContext.create("h264", "r")
        self._decoder.thread_count = 1
        self._picture_count = 0
        # The filters that tagged the last picture, and the regions with which they did.
        self._graph = Graph()
        self._regions: Sequence[RegionQp] | None = None

    def new_picture(self, planes: Planes) -> tuple[av.VideoFrame, Planes]:
        """Return a picture that has a copy of these planes, and its own planes, which can be painted on."""
        picture = av.VideoFrame(self._context.width, self._context.height, "yuv420p")
        canvas = to_yuv420_planes(picture, is_limited=False)
        for target, source in zip(canvas, planes, strict=True):
            np.copyto(target, source)
        return picture, canvas

    def encode(self, picture: av.VideoFrame, regions: Sequence[RegionQp], is_keyframe: bool) -> CodedPicture:
        """Code a picture. ``regions`` must cover it, and where they overlap, the first one counts.

        A result may be thrown away, provided that the next picture is a keyframe.
        """
        if regions != self._regions:
            self._graph = _region_tagger(picture, regions)
            self._regions = regions
        self._graph.push(picture)
        tagged = self._graph.pull()
        assert isinstance(tagged, av.VideoFrame)

        # The caller times the packets. Even times keep x264 from giving long pictures another QP.
        self._picture_count += 1
        tagged.pts = self._picture_count
        tagged.time_base = self._context.time_base
        tagged.pict_type = PictureType.I if is_keyframe else PictureType.P
        (packet,) = self._context.encode(tagged)

        data = bytes(packet)
        if is_keyframe:  # x264 lists its settings in an SEI unit, which would cost each file 700 bytes.
            units = (unit for unit, _ in split_nal_units(data, prefix_bytes=0))
            data = with_start_codes(
                unit for unit in units if unit and nal_role(unit, "h264") is not NalRole.SEI
            )
        (decoded,) = self._decoder.decode(padded_packet(data))
        return CodedPicture(data, to_yuv420_planes(decoded, is_limited=False))


def _region_tagger(picture: av.VideoFrame, regions: Sequence[RegionQp]) -> Graph:
    """Return a filter graph that tags pictures of this size with these regions, and copies no pixels."""
    graph = Graph()
    graph.threads = 1
    source = graph.add_buffer(
        width=picture.width, height=picture.height, format=picture.format, time_base=Fraction(1)
    )
    taggers = [
        graph.add("addroi", f"x={x}:y={y}:w={width}:h={height}:qoffset={qp - _STREAM_QP}/{_QP_RANGE}")
        for (x, y, width, height), qp in regions
    ]
    graph.link_nodes(source, *taggers, graph.add("buffersink")).configure()
    return graph
