"""What every kind of input offers to ``Source``."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

from ..base.clip import Colour, Frame, Packet, Track
from .depth import value_range

Note = Callable[[str], None]
"""Takes something the user should know: that part of the input is not kept, unless it is a Remark."""
Sink = Callable[[Packet], None]

GUESSED_FPS = 25


class Remark(str):
    """A note about an input of which nothing that matters is lost."""


class Reader(ABC):
    """Frames as the file has them: any size, 8-bit or deeper."""

    files: list[Path]
    gray: bool
    tick = Fraction(1, GUESSED_FPS)
    aspect = Fraction(1)
    colour = Colour()
    rate_is_guess = True
    count_hint: int | None = None
    """For progress bars only."""
    tracks: Sequence[Track] = ()
    title = ""
    tagged_time: float | None = None

    @abstractmethod
    def read(self, start: int, note: Note, sink: Sink | None = None) -> Iterator[Frame]:
        """The frames from number ``start`` on. Packets of ``tracks`` go to ``sink`` as they are met."""

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.files)

    def checksum(self) -> int:
        """The CRC-32 of the input's bytes."""
        value = 0
        for path in self.files:
            with path.open("rb") as file:
                while data := file.read(1 << 20):
                    value = zlib.crc32(data, value)
        return value

    def value_range(self) -> tuple[float, float]:
        """The values to map to 0 and 255, for a clip that is not 8-bit."""
        return value_range(frame.pixels for frame in self.read(0, lambda text: None))
