"""What a clip is, apart from any file: its frames and the facts that hold for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError
from .h26x.packets import CodedFrame

RGB, BT709, UNSPECIFIED, BT601, YCGCO = 0, 1, 2, 6, 8
LUMA_WEIGHTS = {
    1: (2126, 722),
    4: (3000, 1100),
    5: (2990, 1140),
    6: (2990, 1140),
    7: (2120, 870),
    9: (2627, 593),
}
"""For each colour matrix, the shares of red and blue in luma, out of 10,000."""
COLOUR_MATRICES = {RGB, YCGCO, *LUMA_WEIGHTS}
# Which field of an interlaced frame is shown first, by the names of FFmpeg's setfield filter.
PROGRESSIVE = "prog"
TOP_FIRST = "tff"
BOTTOM_FIRST = "bff"
FIELD_ORDERS = PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST


class Colour(NamedTuple):
    """How planes are to be shown, in the code points of ITU-T H.273.

    The matrix RGB marks planes that were made from RGB pictures, and those of a grey clip.
    """

    matrix: int = RGB
    limited: bool = False
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED

    @property
    def luma_table(self) -> np.ndarray:
        """The luma, from 0 to 255, that each value of the first plane stands for."""
        values = np.arange(256)
        return ((510 * (values - 16) + 219) // 438 if self.limited else values).clip(0, 255).astype(np.uint8)

    @property
    def luma_per_level(self) -> float:
        """How many levels of luma one level of the first plane is."""
        return 255 / 219 if self.limited else 1.0


class Frame(NamedTuple):
    """A picture, with its time and duration in the clip's ticks.

    ``planes`` is one (H, W) grey or (H, W, 3) RGB array, or else Y with half-size Cb and Cr.
    ``coded`` is set only while they are just what a video's intact packets decode to.
    """

    planes: Sequence[np.ndarray]
    time: int
    duration: int
    coded: CodedFrame | None = None

    @property
    def pixels(self) -> np.ndarray:
        """Of a frame that is grey or RGB."""
        (pixels,) = self.planes
        return pixels

    def with_copied_planes(self) -> "Frame":
        """Return the frame with planes of its own, so that keeping it holds none of a decoder's buffers."""
        return self._replace(planes=[plane.copy() for plane in self.planes])

    def with_pixels(self, pixels: np.ndarray) -> "Frame":
        return Frame([pixels], self.time, self.duration)


@dataclass(frozen=True)
class ClipFormat:
    """What holds for all frames of a clip.

    Attributes:
        value_range: The source values that became 0 and 255, if it was not 8-bit.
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
        return self.width * self.height * (1 if self.gray else 3)


class Region(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @classmethod
    def checked(cls, given: Any, width: int, height: int) -> "Region":
        """``given`` as a region of a frame of this size; None is the whole frame."""
        if given is None:
            return cls(0, 0, width, height)
        try:
            x, y, w, h = (value.__index__() for value in given)
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"The region {given!r} is not four whole numbers; pass X,Y,W,H.") from None
        if min(x, y) < 0 or min(w, h) < 1 or x + w > width or y + h > height:
            raise InputError(
                f"The region {x},{y},{w},{h} is not inside the {width}x{height} frame; "
                f"keep X+W within {width} and Y+H within {height}."
            )
        return cls(x, y, w, h)

    @property
    def window(self) -> tuple[slice, slice]:
        """Indexes the region in an array whose first axes are rows and columns."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    @property
    def in_chroma(self) -> "Region":
        """Where a region with an even corner lies in a chroma plane."""
        return Region(self.x // 2, self.y // 2, -(-self.width // 2), -(-self.height // 2))

    def __str__(self) -> str:
        return ",".join(map(str, self))


class Selection(NamedTuple):
    """Which part of an input to read, and a frame rate to use in place of its own times."""

    roi: tuple[int, int, int, int] | None = None
    start: int = 0
    frames: int | None = None
    fps: Fraction | float | None = None

    @property
    def tick(self) -> Fraction | None:
        """The seconds from one frame to the next at ``fps``."""
        return 1 / Fraction(float(self.fps)).limit_denominator(100_000) if self.fps else None

    def resolve(self, name: str, clip: ClipFormat, count: int) -> tuple[Region, range]:
        """The region and the frames selected from a clip whose length is known."""
        span = range(count)[self.start :][: self.frames]
        if not span:
            raise self.past_end_error(name, count)
        return Region.checked(self.roi, clip.width, clip.height), span

    def past_end_error(self, name: str, count: int) -> InputError:
        return InputError(
            f"--start {self.start} is past the end of {name}, which has {count} frames; use 0 to {count - 1}."
        )


class SideTrack(NamedTuple):
    """A sound or subtitle track. Subtitles are UTF-8 text, whatever they were in the source.

    ``template`` is, for sound, a NUT file with one stream that has the codec's parameters.
    """

    is_sound: bool
    codec: str
    tick: Fraction
    template: bytes = b""
    language: str = ""
    title: str = ""


class TrackPacket(NamedTuple):
    """A piece of a track, by its number. Time and duration count the track's ticks, from the first frame."""

    track: int
    time: int
    duration: int
    data: bytes


class ExtraData(NamedTuple):
    """Bytes of an original that are neither its pictures nor its tracks, kept as they are.

    ``offset`` is their place in the original, and ``time`` their seconds from its first frame, if known.
    """

    label: str
    data: bytes
    offset: int | None = None
    time: float | None = None


MAX_EXTRA_BYTES = 1 << 26
"""Of one original's extras. No more is kept, as no more is read back."""
SEI_LABEL, TOP_BOX_LABEL, HIDDEN_FRAME_LABEL = "sei", "box", "hidden-frame"
"""The first words of the labels that mean something to the program."""


def ranges_overlap(first: range, second: range) -> bool:
    return first.start < second.stop and second.start < first.stop
