"""Code one picture at a time with x264, at a quantiser for each region, and decode it again at once.

``encoder.py``, the encoder of ``shrink``, builds each picture on the one that a player already shows, so it
needs each picture decoded before it makes the next. x264 therefore runs with no delay: no B-frames, no
look-ahead and no threads. The stream is High profile with one reference picture, which phones and hardware
decoders commonly take.
"""

from collections.abc import Sequence
from typing import NamedTuple

import av
import numpy as np
from av.video.frame import PictureType

from ....base.clip import ClipFormat, Region
from ....base.h26x.nal import NalRole, nal_role, split_nal_units
from ....base.h26x.packets import padded_packet, with_start_codes
from ....base.planes import Planes, to_yuv420_planes
from ..region_qps import X264_PARAMS, RegionOffset, RegionTagger

# The rate factor, which here is the QP of a region with no offset.
_STREAM_QP = 26
_X264_PARAMS = (
    # Keyframes come only when they are asked for, and carry the parameter sets.
    "keyint=infinite:scenecut=0:repeat-headers=1",
    # Every picture has the same QP, apart from the offsets of its regions.
    "qcomp=1:ipratio=1",
    X264_PARAMS,
    # An unchanged block must be predicted exactly, and a small change must not be thrown away.
    "weightp=0:trellis=1:dct-decimate=0",
    # Coarse chroma leaves tints and coloured trails on plain surfaces.
    "chroma-qp-offset=-2",
    # The bytes do not depend on the processor, and the parameter sets do not depend on the content. So a
    # camera's segments get the same header, and can be played as one stream.
    "cpu-independent=1:stitchable=1",
)
# Pictures of at most this many pixels have their modes chosen by rate and distortion, which saves 5 to 9% of
# the bytes. Larger ones would take much longer, since x264 also weighs every block that is unchanged.
_MAX_THOROUGH_PIXELS = 600_000


def x264_options(clip: ClipFormat) -> dict[str, str]:
    """Return the options with which to open the encoder that ``ClosedLoopX264`` is given."""
    effort = ["subme=6"] if clip.width * clip.height <= _MAX_THOROUGH_PIXELS else []
    return {
        "preset": "veryfast",
        "tune": "zerolatency,psnr",
        "crf": str(_STREAM_QP),
        "forced-idr": "1",
        "x264-params": ":".join([*_X264_PARAMS, *effort]),
    }


class RegionQp(NamedTuple):
    """A region of a picture, and the QP to code it at."""

    region: Region
    qp: int


class CodedPicture(NamedTuple):
    """A picture's H.264 bytes, with start codes (Annex B), and the read-only planes that they decode to."""

    data: bytes
    planes: Planes


class ClosedLoopX264:
    """An x264 encoder that also decodes each picture, so that its caller sees what a player will show.

    ``context`` is a PyAV encoder of 4:2:0 pictures that has ``x264_options`` and one thread.
    """

    def __init__(self, context: av.VideoCodecContext) -> None:
        self._context = context
        self._decoder = av.CodecContext.create("h264", "r")
        self._decoder.thread_count = 1
        self._picture_count = 0
        self._tagger = RegionTagger()

    def new_picture(self, planes: Planes) -> tuple[av.VideoFrame, Planes]:
        """Copy these 4:2:0 planes into a new picture. Return it, and writable views of its planes."""
        picture = av.VideoFrame(self._context.width, self._context.height, "yuv420p")
        canvas = to_yuv420_planes(picture, is_limited=False)
        for target, source in zip(canvas, planes, strict=True):
            np.copyto(target, source)
        return picture, canvas

    def encode(self, picture: av.VideoFrame, regions: Sequence[RegionQp], is_keyframe: bool) -> CodedPicture:
        """Code a picture and decode it. ``regions`` must cover it, and where they overlap, the first counts.

        The caller may leave the result out of the file, provided that the next picture is a keyframe.
        """
        offsets = [RegionOffset(region, qp - _STREAM_QP) for region, qp in regions]
        tagged = self._tagger.tag(picture, offsets)

        # The caller gives the packets their real times. x264 gets evenly spaced ones, since it would change
        # the QP of a picture that is shown for longer.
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
