"""A decoded video frame as planes, with the tags that say how to show them.

Read and set which field of an interlaced frame comes first. PyAV reaches that only through filters.
"""

import functools
from fractions import Fraction

import av
import numpy as np
from av.filter import Graph
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter

from ..base.clip import (
    BOTTOM_FIRST,
    BT601,
    BT709,
    COLOUR_MATRICES,
    PROGRESSIVE,
    RGB,
    TOP_FIRST,
    UNSPECIFIED,
    Colour,
)
from ..base.errors import InputError
from ..base.planes import Planes, luma, orient_planes, to_yuv420_planes

ACCURATE_INTERPOLATION = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
"""swscale's quick paths round down, by an amount that depends on the processor."""
HDR_TRANSFERS = {16: "PQ", 18: "HLG"}
_OTHER_MATRICES = {10: "BT.2020 constant luminance", 11: "SMPTE 2085", 12: "chroma-derived", 14: "ICtCp"}


def is_gray(layout: av.VideoFormat) -> bool:
    return layout.name.startswith(("gray", "mono", "ya"))


def has_transparency(frame: av.VideoFrame) -> bool:
    if not _may_be_transparent(frame.format.name):
        return False
    return bool(frame.to_ndarray(format="rgba")[..., 3].min() < 255)


@functools.cache
def _may_be_transparent(name: str) -> bool:
    layout = av.VideoFormat(name)
    return layout.has_palette or any(component.is_alpha for component in layout.components)


def _is_rgb(layout: av.VideoFormat) -> bool:
    return layout.is_rgb or layout.has_palette or layout.is_bayer or layout.name.startswith("xyz")


def colour_of(frame: av.VideoFrame, name: str) -> Colour:
    """Missing tags are filled in as players do: HD is BT.709, and Y'CbCr has the limited range."""
    tags = frame.color_primaries or UNSPECIFIED, frame.color_trc or UNSPECIFIED
    if is_gray(frame.format) or _is_rgb(frame.format):
        return Colour(RGB, False, *tags)
    matrix = frame.colorspace
    if matrix in (RGB, UNSPECIFIED, 3):
        matrix = BT709 if frame.width >= 1280 or frame.height > 576 else BT601
    if matrix not in COLOUR_MATRICES:
        raise InputError(
            f"{name} has the colour matrix {_OTHER_MATRICES.get(matrix, matrix)}, which cannot be read; "
            "convert it to BT.709 first."
        )
    is_full = frame.color_range == ColorRange.JPEG or frame.format.name.startswith("yuvj")
    return Colour(int(matrix), not is_full, *tags)


def orientation_of(frame: av.VideoFrame) -> tuple[bool, bool, bool]:
    """The arguments of ``oriented`` that the display matrix asks for, to the nearest quarter turn."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, False, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return (True, c < 0, b < 0) if abs(b) > abs(a) else (False, a < 0, d < 0)


class PlaneUnpacker:
    """Gives every frame of a stream the kind, colour and orientation of its first."""

    def __init__(self, first: av.VideoFrame, name: str) -> None:
        self.name, self.gray = name, is_gray(first.format)
        self.colour, self.orientation = colour_of(first, name), orientation_of(first)
        self._converter = VideoReformatter()

    def planes(self, frame: av.VideoFrame) -> Planes:
        return orient_planes(self._stored(frame), *self.orientation)

    def keeps_samples(self, frame: av.VideoFrame) -> bool:
        """Whether its planes are only brought to 8-bit 4:2:0, and turned."""
        if is_gray(frame.format):
            return self.gray and frame.color_range != ColorRange.MPEG
        return self.colour.matrix != RGB and _same_numbers(colour_of(frame, self.name), self.colour)

    def _stored(self, frame: av.VideoFrame) -> Planes:
        own = colour_of(frame, self.name)
        if is_gray(frame.format) and self.colour.matrix == RGB:
            return [self._gray(frame)]
        if self.colour.matrix == RGB:
            pixels = self._converted(frame, "rgb24", own, self.colour).to_ndarray()
            return [luma([pixels], self.colour) if self.gray else pixels]
        layout = frame.format
        is_plain = layout.name.startswith("yuv") and layout.is_planar and not layout.is_big_endian
        if not is_plain or not _same_numbers(own, self.colour):
            frame = self._converted(frame, "yuv444p", own, self.colour)
        return to_yuv420_planes(frame, self.colour.limited)

    def _gray(self, frame: av.VideoFrame) -> np.ndarray:
        if frame.format.components[0].bits > 8:
            return self._converted(frame, "gray16le", Colour(), Colour()).to_ndarray()
        is_limited = frame.color_range == ColorRange.MPEG and not frame.format.is_bit_stream
        if frame.format.name != "gray":
            frame = self._converted(frame, "gray", Colour(), Colour())
        return luma([frame.to_ndarray()], Colour(limited=is_limited))

    def _converted(self, frame: av.VideoFrame, layout: str, given: Colour, wanted: Colour) -> av.VideoFrame:
        ranges = [ColorRange.MPEG if colour.limited else ColorRange.JPEG for colour in (given, wanted)]
        matrices = [colour.matrix if colour.matrix not in (RGB, BT601) else 5 for colour in (given, wanted)]
        return self._converter.reformat(
            frame,
            format=layout,
            src_colorspace=matrices[0],
            dst_colorspace=matrices[1],
            src_color_range=ranges[0],
            dst_color_range=ranges[1],
            interpolation=ACCURATE_INTERPOLATION,
            threads=1,
        )


def _same_numbers(a: Colour, b: Colour) -> bool:
    """BT.601 has two code points."""
    return a.limited == b.limited and (a.matrix == b.matrix or {a.matrix, b.matrix} == {5, BT601})


# FFmpeg's AVFieldOrder, for a stream's header.
STREAM_FIELD_ORDERS = {TOP_FIRST: 2, BOTTOM_FIRST: 3}


def field_order_of(frame: av.VideoFrame) -> str:
    """Return a decoded frame's field order. A stream's header may say otherwise, or nothing."""
    if not frame.interlaced_frame:
        return PROGRESSIVE
    graph = _graph_for(frame, "select", "eq(interlace_type,TOPFIRST)")
    graph.push(frame)
    try:
        graph.pull()
    except (BlockingIOError, EOFError):
        return BOTTOM_FIRST
    return TOP_FIRST


class InterlaceMarker:
    """Marks frames of one size as interlaced, for an encoder."""

    def __init__(self, field_order: str) -> None:
        self._field_order = field_order
        self._graph: Graph | None = None

    def mark(self, frame: av.VideoFrame) -> av.VideoFrame:
        if self._field_order == PROGRESSIVE:
            return frame
        self._graph = self._graph or _graph_for(frame, "setfield", self._field_order)
        self._graph.push(frame)
        marked = self._graph.pull()
        assert isinstance(marked, av.VideoFrame)
        return marked


def _graph_for(frame: av.VideoFrame, name: str, arguments: str) -> Graph:
    graph = Graph()
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink")).configure()
    return graph
