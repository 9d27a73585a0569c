"""One chunk of frames as it is stored. A chunk decodes with no help from any other."""

import struct
from typing import NamedTuple

import numpy as np

from ...clip import ClipFormat
from ...errors import DamagedFileError
from ..format import limits, wire
from ..format.grids import blocks_of, pixel_mask
from ..format.motion import Motion
from ..format.seams import Smoothing

_STEPS = struct.Struct("<ee")


class Totals(NamedTuple):
    """What a run of frames holds, and the luma error that the encoder measured on them decoded.

    ``motion_samples`` counts the luma samples in the motion layer. ``end`` is a time in ticks.
    """

    frames: int = 0
    end: int = 0
    squared_error: int = 0
    worst_frame: int = 0
    worst_squared_error: int = 0
    max_error: int = 0
    low_rank_bytes: int = 0
    motion_bytes: int = 0
    correction_bytes: int = 0
    motion_samples: int = 0

    def joined(self, later: "Totals") -> "Totals":
        worst = later if later.worst_squared_error > self.worst_squared_error else self
        return Totals(*(a + b for a, b in zip(self, later, strict=True)))._replace(
            end=later.end,
            worst_frame=worst.worst_frame,
            worst_squared_error=worst.worst_squared_error,
            max_error=max(self.max_error, later.max_error),
        )


class Quality(NamedTuple):
    """``worst_frame`` counts from the chunk's first."""

    squared_error: int
    worst_frame: int
    worst_squared_error: int
    max_error: int

    @classmethod
    def of(cls, frame_errors: np.ndarray, max_error: int) -> "Quality":
        return cls(int(frame_errors.sum()), int(frame_errors.argmax()), int(frame_errors.max()), max_error)


class Chunk(NamedTuple):
    """The payload of a CHNK section.

    Attributes:
        timing: (frames, 2) times and durations, in ticks.
        steps: The quantiser steps of luma and chroma.
        motion: The packed motion layer, or nothing.
        blocks: The low-rank stream of each block, in raster order.
        corrections: The correction stream of each block, or none at all.
    """

    first: int
    timing: np.ndarray
    quality: Quality
    steps: tuple[float, float]
    smoothing: Smoothing
    motion: bytes
    blocks: list[bytes]
    tolerance: int
    corrections: list[bytes]

    @property
    def frames(self) -> int:
        return len(self.timing)

    def motion_layer(self, clip: ClipFormat) -> Motion | None:
        return Motion.unpack(self.motion, clip.width, clip.height, self.frames) if self.motion else None

    def totals(self, clip: ClipFormat) -> Totals:
        motion = self.motion_layer(clip)
        area = int(pixel_mask(motion.mask, clip.width, clip.height).sum()) if motion else 0
        quality = self.quality._replace(worst_frame=self.first + self.quality.worst_frame)
        sizes = sum(map(len, self.blocks)), len(self.motion), sum(map(len, self.corrections))
        return Totals(self.frames, int(self.timing[-1].sum()), *quality, *sizes, area * self.frames)

    def pack(self) -> bytes:
        times, durations = self.timing.T
        gaps = np.diff(times, append=times[-1] + durations[-1])
        return b"".join(
            [
                wire.numbers([self.first, self.frames, times[0]]),
                wire.deflated(wire.numbers([*gaps, *durations])),
                wire.numbers([*self.quality, self.tolerance + 1 if self.corrections else 0]),
                _STEPS.pack(*self.steps) + bytes(self.smoothing),
                *map(wire.blob, [self.motion, *self.blocks, *self.corrections]),
            ]
        )

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat) -> "Chunk":
        cursor = wire.Cursor(data)
        first, frames = (
            cursor.number("first frame", limits.MAX_FRAMES),
            cursor.number("frame count", limits.most_frames(clip), 1),
        )
        start, lengths = cursor.number("time", limits.MAX_TIME), cursor.inflated(20 * frames)
        gaps, durations = np.reshape(
            [lengths.number("duration", limits.MAX_DURATION, 1) for _ in range(2 * frames)], (2, -1)
        )
        timing = np.stack([start + np.cumsum(gaps) - gaps, durations], axis=1)
        bounds = (1 << 62, frames - 1, 1 << 62, 255)
        quality = Quality(
            *(cursor.number(name, most) for name, most in zip(Quality._fields, bounds, strict=True))
        )
        tolerance = cursor.number("tolerance", 256) - 1
        steps = _STEPS.unpack(cursor.take(_STEPS.size))
        if not all(limits.LEAST_STEP <= step <= limits.MOST_STEP for step in steps):
            raise DamagedFileError("its quantiser step is outside the limits")
        smoothing = Smoothing(*cursor.take(2))
        motion, count = cursor.blob(), len(blocks_of(clip.width, clip.height))
        blocks = [cursor.blob() for _ in range(count)]
        corrections = [cursor.blob() for _ in range(count if tolerance >= 0 else 0)]
        return cls(first, timing, quality, steps, smoothing, motion, blocks, tolerance, corrections)
