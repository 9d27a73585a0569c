"""Bring samples of more than 8 bits to 8.

What every kind of input offers to ``Source``.
"""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.clip import PROGRESSIVE, Colour, Frame, SideTrack, TrackPacket
from ...base.content_hash import ContentHash, hash_files
from ...base.losses import LossKind

_STRAYS = 0.001
"""Up to this share of a frame may be dead or hot pixels."""


def robust_value_range(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    """The least and greatest values, but for a frame's few pixels further off than the rest span."""
    low, high = np.inf, -np.inf
    for frame in frames:
        values = frame[np.isfinite(frame)].astype(np.float64)
        if few := min(max(int(_STRAYS * len(values)), 4), len(values) // 64):
            least, most = np.partition(values, (few, -1 - few))[[few, -1 - few]]
            reach = most - least or np.inf
            values = values[(values >= least - reach) & (values <= most + reach)]
        low, high = values.min(initial=low), values.max(initial=high)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def scale_to_uint8(pixels: np.ndarray, low: float, high: float) -> np.ndarray:
    """NaN becomes 0."""
    scaled = (pixels.astype(np.float64) - low) * (255 / (high - low))
    return np.rint(np.nan_to_num(scaled).clip(0, 255)).astype(np.uint8)


NoteCallback = Callable[[str, LossKind | None], None]
"""Takes something the user should know, and the kind of loss if it is one."""
PacketSink = Callable[[TrackPacket], None]

GUESSED_FPS = 25
TRANSPARENCY_NOTE = "Transparency is not kept."


def ignore_note(text: str, loss: LossKind | None) -> None:
    """The Note that tells nobody."""


class InputExtent(NamedTuple):
    """How much an input holds, by its packets.

    Attributes:
        first_timestamp: The seconds at which its own clock starts, if it has one.
        jumped: The part of ``seconds`` that its timestamps skip in long jumps.
    """

    frames: int
    seconds: float
    first_timestamp: float | None = None
    jumped_seconds: float = 0.0


class FrameReader(ABC):
    """Frames as the file has them: any size, 8-bit or deeper."""

    files: list[Path]
    gray: bool
    tick = Fraction(1, GUESSED_FPS)
    aspect = Fraction(1)
    colour = Colour()
    rate_is_guess = True
    count_hint: int | None = None
    """Of a video it may be wrong, and is for progress bars only."""
    tracks: Sequence[SideTrack] = ()
    title = ""
    field_order = PROGRESSIVE
    damaged_frames: Collection[int] = ()
    """The numbers of the frames that rest on damage, as far as the last reading has come."""
    packet_digests: Sequence[int] = ()
    """For each video packet of the last reading, a hash of it and all before it."""

    @abstractmethod
    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        """The frames from number ``start`` on. Packets of ``tracks`` go to ``sink`` as they are met."""

    def extent(self) -> InputExtent:
        """Without decoding."""
        return InputExtent(self.count_hint or 0, float((self.count_hint or 0) * self.tick))

    def close_jumps(self) -> None:
        """From now on, close up the long jumps ahead in the timestamps. Only a video has any."""
        return

    def tagged_time(self, number: int) -> dt.datetime | None:
        """When one of ``files`` says that it starts."""
        return None

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.files)

    def content(self) -> ContentHash:
        return hash_files(*self.files)

    def value_range(self) -> tuple[float, float]:
        """The values to map to 0 and 255, for a clip that is not 8-bit."""
        return robust_value_range(frame.pixels for frame in self.read(0, ignore_note))
