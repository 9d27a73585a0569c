"""The interface that every kind of input offers to ``Source``, and the scaling of deep samples to 8 bits.

``video.py``, ``images.py`` and ``arrays.py`` each implement ``FrameReader``, and ``inputs.py`` chooses among
them. A reader gives upright frames at their own size, and ``source.py`` brings them to 8 bits and one size.
A *note* is a warning for the user. It has a ``LossKind`` if it tells of a loss that stands in the way of
deleting the original.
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
from ...base.orientation import Orientation

# Frames a second, for an input that states no rate.
GUESSED_FPS = 25
# The note for an input with an alpha channel.
TRANSPARENCY_NOTE = "Transparency is not kept."
# Up to this share of a frame may be dead pixels, and as many may be hot ones.
_OUTLIER_SHARE = 0.001
# A small frame may have this many pixels of each kind, even if that is more than the share.
_MIN_OUTLIERS = 4
# In any frame, at most one pixel in this many may be of each kind. This overrides the minimum.
_MIN_PIXELS_PER_OUTLIER = 64

# Takes a note's text, and the kind of loss if it tells of one.
NoteCallback = Callable[[str, LossKind | None], None]
# Takes the packets of sound and subtitle tracks, as a reader meets them.
PacketSink = Callable[[TrackPacket], None]


def ignore_note(text: str, loss: LossKind | None) -> None:
    """Discard a note. This is the ``NoteCallback`` that tells nobody."""


class InputExtent(NamedTuple):
    """How much an input holds. A video is measured by its packets, without decoding.

    Attributes:
        first_timestamp: The seconds at which its own clock starts, if it has one.
        jumped_seconds: The part of ``seconds`` that its timestamps skip in long jumps.
    """

    frames: int
    seconds: float
    first_timestamp: float | None = None
    jumped_seconds: float = 0.0


class FrameReader(ABC):
    """Reads an input's frames, at their own size.

    Pictures, arrays and grey video may be deeper than 8 bits. Colour video comes as 8-bit 4:2:0 or RGB.

    Attributes:
        files: The files that it reads. An array in memory has none.
        gray: The frames have no colour.
        tick: The unit of the frames' times, in seconds.
        aspect: A pixel's width over its height.
        colour: The matrix, range, primaries and transfer function of the frames.
        title: The title tag of a video file, or "".
        field_order: Which field of an interlaced frame comes first, or ``PROGRESSIVE``.
        orientation: How a video's frames were turned upright. It is known once a frame has been read.
        rate_is_guess: The input states no frame rate.
        count_hint: The number of frames. Of a video it may be wrong, and is for progress bars only.
        tracks: The sound and subtitle tracks that can be stored.
        damaged_frames: The numbers of the frames that are damaged or may be predicted from damage, as far
            as the last reading has come. Only a video lists any.
        packet_digests: For each video packet of the last reading, a hash of it and all before it. The
            archive tells by these whether a recorder has added packets to a file since it was stored.
    """

    files: list[Path]
    gray: bool
    tick = Fraction(1, GUESSED_FPS)
    aspect = Fraction(1)
    colour = Colour()
    rate_is_guess = True
    count_hint: int | None = None
    tracks: Sequence[SideTrack] = ()
    title = ""
    field_order = PROGRESSIVE
    orientation = Orientation()
    damaged_frames: Collection[int] = ()
    packet_digests: Sequence[int] = ()

    @abstractmethod
    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the frames from number ``start`` on. Their times rise, but need not start at 0.

        Packets of ``tracks`` go to ``sink`` as they are met, including those before ``start``.
        """

    def extent(self) -> InputExtent:
        """Return the input's length, without decoding it."""
        return InputExtent(self.count_hint or 0, float((self.count_hint or 0) * self.tick))

    def close_jumps(self) -> None:
        """In later readings, take out the gaps where timestamps jump far forward. Only a video has any."""
        return

    def tagged_time(self, number: int) -> dt.datetime | None:
        """Return when ``files[number]`` says that it starts, if it does."""
        return None

    def size(self) -> int:
        """Return the input's size in bytes."""
        return sum(path.stat().st_size for path in self.files)

    def content(self) -> ContentHash:
        """Return the hash of the input's bytes."""
        return hash_files(*self.files)

    def value_range(self) -> tuple[float, float]:
        """Return the values to map to 0 and 255, for a clip that is not 8-bit. This reads every frame."""
        return robust_value_range(frame.pixels for frame in self.read(start=0, note=ignore_note))


def robust_value_range(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the least and greatest finite values in some frames, without dead and hot pixels.

    In each frame, the *inner range* is that of all values but the few lowest and highest. A value counts as a
    dead or hot pixel if its distance from the inner range is more than that range's width. If the width is 0,
    no value does.

    The two results are equal if the frames have only one value, and both are 0 if none is finite.
    """
    low = np.inf
    high = -np.inf
    for frame in frames:
        values = frame[np.isfinite(frame)].astype(np.float64)
        outliers = min(
            max(int(_OUTLIER_SHARE * len(values)), _MIN_OUTLIERS), len(values) // _MIN_PIXELS_PER_OUTLIER
        )
        if outliers:
            inner_low, inner_high = np.partition(values, (outliers, -1 - outliers))[[outliers, -1 - outliers]]
            # A width of 0 gives an infinite margin, which keeps every value.
            margin = inner_high - inner_low or np.inf
            values = values[(values >= inner_low - margin) & (values <= inner_high + margin)]
        low = values.min(initial=low)
        high = values.max(initial=high)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def scale_to_uint8(pixels: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map ``low`` to 0 and ``high`` to 255, linearly. Values beyond them are clipped, and NaN becomes 0.

    ``high`` must be above ``low``. ``Source`` widens a range of no width before it calls this.
    """
    scaled = (pixels.astype(np.float64) - low) * (255 / (high - low))
    return np.rint(np.nan_to_num(scaled).clip(0, 255)).astype(np.uint8)
