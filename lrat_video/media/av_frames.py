"""Convert PyAV's decoded frames to NumPy planes, read the tags that say how to show them, and set one tag.

``read/video.py`` passes each frame that it gives through a ``PlaneUnpacker``. *Planes* are one (H, W) grey
array, one (H, W, 3) RGB array, or Y with half-size Cb and Cr. A ``Colour`` holds the tags as code points
of ITU-T H.273. Grey pictures have no matrix of their own, so ``matrix == RGB`` means either RGB or grey.

The tag that is both read and set is the *field order*: which field of an interlaced frame comes first.
``write/video.py`` sets it with an ``InterlaceMarker``. PyAV reaches a frame's order only through filters.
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
from ..base.orientation import Orientation
from ..base.planes import Planes, luma, orient_planes, to_yuv420_planes

# Flags that avoid swscale's quick paths, which round down by an amount that depends on the processor.
ACCURATE_INTERPOLATION = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# The names of the HDR transfer functions, by code point.
HDR_TRANSFERS = {16: "PQ", 18: "HLG"}
# FFmpeg's AVFieldOrder values, for a stream's header.
STREAM_FIELD_ORDERS = {TOP_FIRST: 2, BOTTOM_FIRST: 3}
# A display matrix that tilts the picture by no more than this slope, about half a degree, is only rounded.
_MAX_UNTILTED_SLOPE = 0.01
# The names of colour matrices that cannot be read, by code point, for the error message.
_UNSUPPORTED_MATRICES = {
    10: "BT.2020 constant luminance",
    11: "SMPTE 2085",
    12: "chroma-derived",
    14: "ICtCp",
}
# A code point that H.273 gives no meaning.
_RESERVED_MATRIX = 3
# The other code point of the BT.601 matrix, and the one that swscale is given.
_BT470BG = 5
# An untagged picture counts as HD from this width, in pixels.
_MIN_HD_WIDTH = 1280
# It also counts as HD above this height, in pixels.
_MAX_SD_HEIGHT = 576


def is_gray(pixel_format: av.VideoFormat) -> bool:
    """Whether a pixel format has no colour. It may have alpha."""
    return pixel_format.name.startswith(("gray", "mono", "ya"))


def has_transparency(frame: av.VideoFrame) -> bool:
    """Whether any pixel of a frame is less than opaque."""
    if not _may_be_transparent(frame.format.name):
        return False
    return bool(frame.to_ndarray(format="rgba")[..., 3].min() < 255)


@functools.cache
def _may_be_transparent(format_name: str) -> bool:
    pixel_format = av.VideoFormat(format_name)
    return pixel_format.has_palette or any(component.is_alpha for component in pixel_format.components)


def _is_rgb(pixel_format: av.VideoFormat) -> bool:
    """Whether a pixel format is read as RGB, and not as Y'CbCr or grey."""
    return (
        pixel_format.is_rgb
        or pixel_format.has_palette
        or pixel_format.is_bayer
        or pixel_format.name.startswith("xyz")
    )


def colour_of(frame: av.VideoFrame, name: str) -> Colour:
    """Return a frame's colour tags. ``name`` is the input's, for the error if its matrix is unsupported.

    For Y'CbCr, a missing matrix and range are filled in as players do: BT.709 for HD and BT.601 for less, at
    the limited range. Missing primaries and transfer stay unspecified.
    """
    primaries = frame.color_primaries or UNSPECIFIED
    transfer = frame.color_trc or UNSPECIFIED
    if is_gray(frame.format) or _is_rgb(frame.format):
        return Colour(matrix=RGB, limited=False, primaries=primaries, transfer=transfer)

    matrix = frame.colorspace
    if matrix in (RGB, UNSPECIFIED, _RESERVED_MATRIX):
        matrix = BT709 if frame.width >= _MIN_HD_WIDTH or frame.height > _MAX_SD_HEIGHT else BT601
    if matrix not in COLOUR_MATRICES:
        raise InputError(
            f"{name} has the colour matrix {_UNSUPPORTED_MATRICES.get(matrix, matrix)}, which cannot be "
            "read; convert it to BT.709 first."
        )
    is_full_range = frame.color_range == ColorRange.JPEG or frame.format.name.startswith("yuvj")
    return Colour(matrix=int(matrix), limited=not is_full_range, primaries=primaries, transfer=transfer)


def _turning_part(frame: av.VideoFrame) -> list[int]:
    """Return a, b, c and d of a frame's display matrix, which takes (x, y) to (ax + cy, bx + dy).

    They are the top left corner of the 3x3 matrix, in any unit.
    """
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return [1, 0, 0, 1]
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return [a, b, c, d]


def orientation_of(frame: av.VideoFrame) -> Orientation:
    """Return how a frame's display matrix turns it, to the nearest quarter turn."""
    # A negative a or c swaps left and right (mirror), and a negative b or d swaps top and bottom (flip).
    a, b, c, d = _turning_part(frame)
    if abs(b) > abs(a):
        return Orientation(transpose=True, mirror=c < 0, flip=b < 0)
    return Orientation(transpose=False, mirror=a < 0, flip=d < 0)


def is_tilted(frame: av.VideoFrame) -> bool:
    """Whether a frame's display matrix turns it by an angle that is no whole number of quarter turns."""
    a, b, _, _ = _turning_part(frame)
    return min(abs(a), abs(b)) > _MAX_UNTILTED_SLOPE * max(abs(a), abs(b))


class PlaneUnpacker:
    """Converts each frame of a stream to planes of the kind, colour and orientation of ``first_frame``.

    There is one exception: a grey frame in an RGB stream stays grey. Y'CbCr of any subsampling and depth
    becomes 8-bit 4:2:0, by rounding and by averaging the chroma.

    ``first_frame`` is usually the stream's first. If a stream starts grey and turns to colour, the caller may
    pass its first frame in colour instead.

    Attributes:
        name: The input's name, for errors.
        gray: Every frame becomes one grey array.
        colour: The tags that hold for all the planes.
        orientation: How they are turned upright.
    """

    def __init__(self, first_frame: av.VideoFrame, name: str) -> None:
        self.name = name
        self.gray = is_gray(first_frame.format)
        self.colour = colour_of(first_frame, name)
        self.orientation = orientation_of(first_frame)
        self._converter = VideoReformatter()

    def planes(self, frame: av.VideoFrame) -> Planes:
        """Return a frame's planes, turned upright. They are uint8, or uint16 for deep grey."""
        return orient_planes(self._unturned_planes(frame), self.orientation)

    def keeps_samples(self, frame: av.VideoFrame) -> bool:
        """Whether ``planes`` leaves a frame's matrix and range unconverted.

        Only then can the camera's packets be stored in place of the planes. A grey frame passes if the stream
        is grey and the frame's range is not limited. An RGB frame never passes.
        """
        if is_gray(frame.format):
            return self.gray and frame.color_range != ColorRange.MPEG
        return self.colour.matrix != RGB and _same_matrix_and_range(colour_of(frame, self.name), self.colour)

    def _unturned_planes(self, frame: av.VideoFrame) -> Planes:
        frame_colour = colour_of(frame, self.name)
        is_gray_or_rgb_stream = self.colour.matrix == RGB
        if is_gray(frame.format) and is_gray_or_rgb_stream:
            return [self._gray_plane(frame)]
        if is_gray_or_rgb_stream:
            pixels = self._convert(frame, "rgb24", frame_colour, self.colour).to_ndarray()
            return [luma([pixels], self.colour) if self.gray else pixels]

        pixel_format = frame.format
        is_planar_yuv = (
            pixel_format.name.startswith("yuv") and pixel_format.is_planar and not pixel_format.is_big_endian
        )
        if not is_planar_yuv or not _same_matrix_and_range(frame_colour, self.colour):
            frame = self._convert(frame, "yuv444p", frame_colour, self.colour)
        return to_yuv420_planes(frame, self.colour.limited)

    def _gray_plane(self, frame: av.VideoFrame) -> np.ndarray:
        """Return a grey frame as (H, W): uint16 if it is deeper than 8 bits, or else full-range uint8."""
        if frame.format.components[0].bits > 8:
            return self._convert(frame, "gray16le", Colour(), Colour()).to_ndarray()
        is_limited = frame.color_range == ColorRange.MPEG and not frame.format.is_bit_stream
        if frame.format.name != "gray":
            frame = self._convert(frame, "gray", Colour(), Colour())
        # ``luma`` expands the limited range to the full one, by a table.
        return luma([frame.to_ndarray()], Colour(limited=is_limited))

    def _convert(
        self, frame: av.VideoFrame, pixel_format: str, source: Colour, target: Colour
    ) -> av.VideoFrame:
        """Convert a frame to another pixel format, matrix and range with swscale."""
        return self._converter.reformat(
            frame,
            format=pixel_format,
            src_colorspace=_swscale_matrix(source),
            dst_colorspace=_swscale_matrix(target),
            src_color_range=av_colour_range(source),
            dst_color_range=av_colour_range(target),
            interpolation=ACCURATE_INTERPOLATION,
            threads=1,
        )


def av_colour_range(colour: Colour) -> ColorRange:
    """Return FFmpeg's name for a range: MPEG is the limited one, and JPEG the full one."""
    return ColorRange.MPEG if colour.limited else ColorRange.JPEG


def _swscale_matrix(colour: Colour) -> int:
    """Return the matrix to tell swscale. Grey and RGB have none, and are given BT.601."""
    return _BT470BG if colour.matrix in (RGB, BT601) else colour.matrix


def _same_matrix_and_range(a: Colour, b: Colour) -> bool:
    """Whether two sets of tags have the same matrix and range. BT.601 has two code points."""
    return a.limited == b.limited and (a.matrix == b.matrix or {a.matrix, b.matrix} == {_BT470BG, BT601})


def field_order_of(frame: av.VideoFrame) -> str:
    """Return a decoded frame's field order. A stream's header may say otherwise, or nothing."""
    if not frame.interlaced_frame:
        return PROGRESSIVE
    # This filter lets the frame through only if its top field comes first.
    graph = _single_filter_graph(frame, "select", "eq(interlace_type,TOPFIRST)")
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
        """Return the frame with the field order set. For progressive video, return it as it is."""
        if self._field_order == PROGRESSIVE:
            return frame
        self._graph = self._graph or _single_filter_graph(frame, "setfield", self._field_order)
        self._graph.push(frame)
        marked = self._graph.pull()
        assert isinstance(marked, av.VideoFrame)
        return marked


def _single_filter_graph(frame: av.VideoFrame, filter_name: str, arguments: str) -> Graph:
    """Return a graph that passes frames of this one's size and format through one FFmpeg filter."""
    graph = Graph()
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    graph.link_nodes(source, graph.add(filter_name, arguments), graph.add("buffersink")).configure()
    return graph
