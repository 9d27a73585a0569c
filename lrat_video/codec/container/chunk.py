"""One chunk of frames as it is stored."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ..format import limits, wire
from ..format.grids import blocks_of, cell_shape, pixel_mask, quarter_size
from .background import Reference, pack_steps, read_steps
from .totals import Quality, Shares, Totals


class Kind(Enum):
    """The values are stored in the field that otherwise has a full chunk's tolerance."""

    FULL = 0
    COARSE = 257
    CAMERA = 258


class Smoothing(NamedTuple):
    """For the seam filter: the largest jump that is a seam, and the most roughness beside it. 0 is off."""

    jump: int = 0
    roughness: int = 0


class Chunk(NamedTuple):
    """The payload of a CHNK section.

    Attributes:
        timing: (frames, 2) times and durations, in ticks.
        steps: The quantiser steps of luma and chroma.
        motion: The packed object layer; in format 1, the motion layer.
        blocks: The low-rank stream of each block, in raster order.
        corrections: The correction stream of each block, or none at all.
        motion_samples: How many luma samples ``motion`` holds.
        sound, subtitles: The packed packets of the other tracks.
        camera: The packed runs of the camera's own packets. A chunk of that kind has no other layer.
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
    sample_hash: int | None = None
    motion_samples: int = 0
    background: Reference | None = None
    mends: bytes = b""
    sound: bytes = b""
    subtitles: bytes = b""
    kind: Kind = Kind.FULL
    camera: bytes = b""

    @classmethod
    def of_camera(cls, first: int, timing: np.ndarray, runs: bytes, sample_hash: int) -> "Chunk":
        empty = cls(first, timing, Quality(), (1.0, 1.0), Smoothing(), b"", [], -1, [], sample_hash)
        return empty._replace(kind=Kind.CAMERA, camera=runs)

    @property
    def frames(self) -> int:
        return len(self.timing)

    @property
    def version(self) -> int:
        return 1 if self.sample_hash is None else 2

    @property
    def totals(self) -> Totals:
        sizes = sum(map(len, self.blocks)), len(self.motion), sum(map(len, self.corrections))
        shares = Shares(*sizes, self.motion_samples, len(self.mends), len(self.sound), len(self.subtitles))
        if self.kind is Kind.CAMERA:
            shares = shares._replace(camera_bytes=len(self.camera), camera_frames=self.frames)
        return Totals(self.frames, int(self.timing[-1].sum()), self.quality, shares)

    def pack(self) -> bytes:
        times, durations = self.timing.T
        gaps = np.diff(times, append=times[-1] + durations[-1])
        parts = [
            wire.numbers([self.first, self.frames, times[0]]),
            wire.deflated(wire.numbers([*gaps, *durations])),
            wire.numbers([*self.quality[:4], self.tolerance + 1 if self.corrections else self.kind.value]),
        ]
        if self.kind is Kind.CAMERA:
            parts.append((self.sample_hash or 0).to_bytes(4, "little"))
            return b"".join([*parts, *map(wire.blob, [self.camera, self.sound, self.subtitles])])
        parts.append(pack_steps(self.steps) + bytes(self.smoothing))
        parts += map(wire.blob, [self.motion, *self.blocks, *self.corrections])
        if self.sample_hash is not None:
            parts.append(self.sample_hash.to_bytes(4, "little"))
            parts.append(wire.numbers([*self.quality[4:], self.motion_samples, *(self.background or [0])]))
            parts += map(wire.blob, [self.mends, self.sound, self.subtitles])
        return b"".join(parts)

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat, version: int) -> "Chunk":
        cursor = wire.Cursor(data)
        first = cursor.number("first frame", limits.MAX_FRAMES)
        frames = cursor.number("frame count", limits.most_frames(clip), 1)
        start, lengths = cursor.number("time", limits.MAX_TIME), cursor.inflated(20 * frames)
        gaps, durations = np.reshape(
            [lengths.number("duration", limits.MAX_DURATION, 1) for _ in range(2 * frames)], (2, -1)
        )
        timing = np.stack([start + np.cumsum(gaps) - gaps, durations], axis=1)
        measures = [cursor.number("quality", most) for most in (1 << 62, frames - 1, 1 << 62, 255)]
        code = cursor.number("tolerance", Kind.CAMERA.value if version > 2 else 256)
        kind, tolerance = (Kind(code), -1) if code > 256 else (Kind.FULL, code - 1)
        if kind is Kind.CAMERA:
            sample_hash = int.from_bytes(cursor.take(4), "little")
            chunk = cls.of_camera(first, timing, cursor.blob(), sample_hash)
            return chunk._replace(sound=cursor.blob(), subtitles=cursor.blob())
        steps, smoothing = read_steps(cursor), Smoothing(*cursor.take(2))
        scene = quarter_size(clip) if kind is Kind.COARSE else clip
        motion, count = cursor.blob(), len(blocks_of(scene.width, scene.height))
        blocks = [cursor.blob() for _ in range(count)]
        corrections = [cursor.blob() for _ in range(count if tolerance >= 0 else 0)]
        chunk = cls(
            first, timing, Quality(*measures), steps, smoothing, motion, blocks, tolerance, corrections
        )
        if version == 1:
            return chunk._replace(motion_samples=_motion_area(motion, clip, frames) * frames)
        sample_hash, (rows, columns) = (
            int.from_bytes(cursor.take(4), "little"),
            cell_shape(clip.width, clip.height),
        )
        samples = frames * clip.width * clip.height
        bounds = 1 << 32, frames - 1, rows * columns - 1, 1 << 62, samples
        return chunk._replace(
            sample_hash=sample_hash,
            quality=Quality(*measures, *(cursor.number("quality", most) for most in bounds)),
            motion_samples=cursor.number("object area", samples),
            background=Reference.read(cursor),
            mends=cursor.blob(),
            sound=cursor.blob(),
            subtitles=cursor.blob(),
            kind=kind,
        )


def _motion_area(data: bytes, clip: ClipFormat, frames: int) -> int:
    if not data:
        return 0
    from ..format.motion import Motion

    return int(
        pixel_mask(Motion.unpack(data, clip.width, clip.height, frames).mask, clip.width, clip.height).sum()
    )
