"""The records that describe a clip, whatever file it comes from or goes to.

The readers in ``media`` produce them, the codec stores and restores them, and the writers consume them.
A *clip* is a sequence of frames of one format, perhaps with sound and subtitles. An *original* is the file
that it was read from. Times are whole numbers of *ticks*, whose length each clip or track states.

``Region`` and ``Selection`` say which part of a clip a user wants, and check that against the clip.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError
from .h26x.packets import CodedFrame

# The side of a cell in luma pixels. The codec decides for each cell whether it has changed, and whether
# it is coded as part of a moving object. The .lrat format fixes this value.
CELL = 16

# Code points of ITU-T H.273 for the colour matrix. UNSPECIFIED also serves for primaries and transfer.
RGB = 0
BT709 = 1
UNSPECIFIED = 2
BT601 = 6
YCGCO = 8
# For each colour matrix, the shares of red and blue in luma, out of 10,000.
LUMA_WEIGHTS = {
    1: (2126, 722),  # BT.709
    4: (3000, 1100),  # FCC
    5: (2990, 1140),  # BT.601, 625 lines
    6: (2990, 1140),  # BT.601, 525 lines
    7: (2120, 870),  # SMPTE 240M
    9: (2627, 593),  # BT.2020
}
# The matrices that are supported.
COLOUR_MATRICES = {RGB, YCGCO, *LUMA_WEIGHTS}

# Which field of an interlaced frame is shown first, by the names of FFmpeg's setfield filter.
PROGRESSIVE = "prog"
TOP_FIRST = "tff"
BOTTOM_FIRST = "bff"
FIELD_ORDERS = PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST

# The most bytes of ``ExtraData`` that are stored for one original. The reader of .lrat files refuses more.
MAX_EXTRA_BYTES = 1 << 26
# The first words of some labels of ``ExtraData`` that other modules look for. They mark an SEI unit of H.264
# or HEVC, a box at the top level of an MP4, and the packet of a frame that is not shown.
SEI_LABEL = "sei"
TOP_BOX_LABEL = "box"
HIDDEN_FRAME_LABEL = "hidden-frame"
# The whole label of the box in which MediaMTX gives a segment its place in a stream.
MEDIAMTX_LABEL = "inside moov/udta/mtxi"

# A frame rate that the user gives is rounded to a fraction whose denominator is at most this.
_MAX_FPS_DENOMINATOR = 100_000


class Colour(NamedTuple):
    """How planes are to be shown, in the code points of ITU-T H.273.

    Attributes:
        matrix: One of ``COLOUR_MATRICES``. ``RGB`` marks planes that were made from RGB pictures, and those
            of a grey clip.
        limited: Whether Y runs from 16 to 235, and not from 0 to 255.
    """

    matrix: int = RGB
    limited: bool = False
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED

    @property
    def luma_table(self) -> np.ndarray:
        """A (256,) uint8 table of the full-range luma that each value of the first plane stands for."""
        values = np.arange(256)
        if self.limited:
            # This is 255 * (values - 16) / 219, rounded in whole numbers.
            values = (510 * (values - 16) + 219) // 438
        return values.clip(0, 255).astype(np.uint8)

    @property
    def luma_per_level(self) -> float:
        """How many levels of full-range luma one level of the first plane stands for."""
        return 255 / 219 if self.limited else 1.0


class Frame(NamedTuple):
    """A picture, with its time and duration in the clip's ticks.

    Attributes:
        planes: One (H, W) grey or (H, W, 3) RGB array, or else Y with half-size Cb and Cr. They are uint8,
            except that a ``FrameReader`` may give deeper samples, which ``Source`` then maps to 8 bits.
        coded: The camera's H.264 or HEVC packets for this frame. It is None unless they are intact and decode
            to exactly these ``planes``, after turning upright and conversion to 8-bit 4:2:0.
    """

    planes: Sequence[np.ndarray]
    time: int
    duration: int
    coded: CodedFrame | None = None

    @property
    def pixels(self) -> np.ndarray:
        """The only array of a grey or RGB frame. A frame with chroma planes raises ValueError."""
        (pixels,) = self.planes
        return pixels

    def with_copied_planes(self) -> "Frame":
        """Return the frame with planes of its own, so that keeping it holds none of a decoder's buffers."""
        return self._replace(planes=[plane.copy() for plane in self.planes])

    def with_pixels(self, pixels: np.ndarray) -> "Frame":
        """Return a frame with the same times that shows this grey or RGB picture, and has no packets."""
        return Frame([pixels], self.time, self.duration)


@dataclass(frozen=True)
class ClipFormat:
    """What all frames of a clip have in common.

    Attributes:
        tick: The unit of the frames' times, in seconds.
        aspect: A pixel's width divided by its height.
        value_range: The source values that became 0 and 255, for pictures, arrays or grey video that were not
            8-bit. Deep YUV video is just rounded, and has None.
        field_order: One of ``FIELD_ORDERS``.
    """

    width: int
    height: int
    gray: bool
    tick: Fraction
    aspect: Fraction = Fraction(1)
    value_range: tuple[float, float] | None = None
    colour: Colour = Colour()  # noqa: RUF009
    field_order: str = PROGRESSIVE

    @property
    def frame_bytes(self) -> int:
        """The size of one frame as raw 8-bit grey or RGB."""
        return self.width * self.height * (1 if self.gray else 3)


class Region(NamedTuple):
    """A rectangle in a frame, in pixels. ``x`` and ``y`` give its top left corner."""

    x: int
    y: int
    width: int
    height: int

    @classmethod
    def checked(cls, roi: Any, width: int, height: int) -> "Region":
        """Return a user's X, Y, W, H as a region inside a frame of this size, or raise InputError.

        None stands for the whole frame.
        """
        if roi is None:
            return cls(0, 0, width, height)
        try:
            x, y, w, h = (value.__index__() for value in roi)
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"The region {roi!r} is not four whole numbers; pass X,Y,W,H.") from None
        if min(x, y) < 0 or min(w, h) < 1 or x + w > width or y + h > height:
            raise InputError(
                f"The region {x},{y},{w},{h} is not inside the {width}x{height} frame; "
                f"keep X+W within {width} and Y+H within {height}."
            )
        return cls(x, y, w, h)

    @property
    def window(self) -> tuple[slice, slice]:
        """The slices that cut the region from an array whose first axes are rows and columns."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    @property
    def in_chroma(self) -> "Region":
        """The same region in a half-size chroma plane. ``x`` and ``y`` must be even."""
        return Region(self.x // 2, self.y // 2, -(-self.width // 2), -(-self.height // 2))

    def __str__(self) -> str:
        return ",".join(map(str, self))


class Selection(NamedTuple):
    """The part of an input that the user asked to read.

    Attributes:
        roi: The region, as X, Y, W, H. None is the whole frame.
        start: The first frame, counted from 0.
        frames: The most frames to read. None reads to the end.
        fps: A frame rate to use in place of the input's times.
    """

    roi: tuple[int, int, int, int] | None = None
    start: int = 0
    frames: int | None = None
    fps: Fraction | float | None = None

    @property
    def tick(self) -> Fraction | None:
        """The seconds from one frame to the next at ``fps``, or None if that is not set."""
        if not self.fps:
            return None
        return 1 / Fraction(float(self.fps)).limit_denominator(_MAX_FPS_DENOMINATOR)

    def resolve(self, name: str, clip: ClipFormat, frame_count: int) -> tuple[Region, range]:
        """Return the region and the frame numbers that are selected from a clip of known length.

        ``name`` is what an error calls the clip.
        """
        selected = range(frame_count)[self.start :][: self.frames]
        if not selected:
            raise self.past_end_error(name, frame_count)
        return Region.checked(self.roi, clip.width, clip.height), selected

    def past_end_error(self, name: str, frame_count: int) -> InputError:
        """Return the error for a ``start`` that lies beyond the clip's last frame."""
        return InputError(
            f"--start {self.start} is past the end of {name}, which has {frame_count} frames; "
            f"use 0 to {frame_count - 1}."
        )


class SideTrack(NamedTuple):
    """The description of a sound or subtitle track. Subtitles are UTF-8 text, whatever the source had.

    Attributes:
        tick: The unit of its packets' times, in seconds.
        template: For sound, a tiny NUT, WAV or QuickTime file whose one stream has the codec's parameters.
    """

    is_sound: bool
    codec: str
    tick: Fraction
    template: bytes = b""
    language: str = ""
    title: str = ""


class TrackPacket(NamedTuple):
    """One packet of sound or subtitles.

    Attributes:
        track: The index of its ``SideTrack``.
        time: In that track's ticks, from the clip's first frame.
        duration: In the same ticks.
    """

    track: int
    time: int
    duration: int
    data: bytes


class ExtraData(NamedTuple):
    """Bytes of an original that are neither its pictures nor its side tracks.

    Most are kept as they are, but some are rewritten: a container's tags, for example, become JSON.

    Attributes:
        label: What the bytes are, such as "sei h264".
        offset: Their position in the original, in bytes, if known.
        time: Their seconds from its first frame, if known.
    """

    label: str
    data: bytes
    offset: int | None = None
    time: float | None = None


def ranges_overlap(first: range, second: range) -> bool:
    """Whether each of two ranges starts before the other stops."""
    return first.start < second.stop and second.start < first.stop
