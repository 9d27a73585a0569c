"""What a clip is, apart from any file: its frames and the facts that hold for all of them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError


class Frame(NamedTuple):
    """uint8 pixels, (H, W) grey or (H, W, 3) RGB. Time and duration count the clip's ticks."""

    pixels: np.ndarray
    time: int
    duration: int


@dataclass(frozen=True)
class ClipFormat:
    """``value_range`` holds the source values that became 0 and 255, if it was not 8-bit."""

    width: int
    height: int
    gray: bool
    tick: Fraction
    aspect: Fraction = Fraction(1)
    value_range: tuple[float, float] | None = None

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

    def part_of(self, name: str, clip: ClipFormat, count: int) -> tuple[Region, range]:
        """The region and the frames selected from a clip whose length is known."""
        span = range(count)[self.start :][: self.frames]
        if not span:
            raise self.past_the_end(name, count)
        return Region.checked(self.roi, clip.width, clip.height), span

    def past_the_end(self, name: str, count: int) -> InputError:
        return InputError(
            f"--start {self.start} is past the end of {name}, which has {count} frames; use 0 to {count - 1}."
        )
