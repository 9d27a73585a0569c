"""What a run of frames holds, and the quality that the encoder measured on them decoded.

One chunk of frames as it is stored.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ..format import limits, wire
from ..format.grids import blocks_of, cell_grid_shape, pixel_mask, quarter_size
from .background import BackgroundRef, pack_steps, read_steps

CELL_ERROR_UNIT = 256
"""A cell's mean squared error is stored times this, rounded up."""


class ErrorStats(NamedTuple):
    """Errors are of luma, apart from the worst cell's, which may be of chroma. Format 1 has the first four.

    In a chunk, frames count from its first. ``cell`` counts in raster order.
    """

    squared_error: int = 0
    worst_frame: int = 0
    worst_squared_error: int = 0
    max_error: int = 0
    worst_cell_error: int = 0
    worst_cell_frame: int = 0
    worst_cell_index: int = 0
    object_squared_error: int = 0
    object_samples: int = 0

    def combined_with(self, later: "ErrorStats", offset: int) -> "ErrorStats":
        """``offset`` is added to the frames of ``later``."""
        later = later._replace(
            worst_frame=later.worst_frame + offset, worst_cell_frame=later.worst_cell_frame + offset
        )
        frame = later if later.worst_squared_error > self.worst_squared_error else self
        cell = later if later.worst_cell_error > self.worst_cell_error else self
        return ErrorStats(
            self.squared_error + later.squared_error,
            frame.worst_frame,
            frame.worst_squared_error,
            max(self.max_error, later.max_error),
            cell.worst_cell_error,
            cell.worst_cell_frame,
            cell.worst_cell_index,
            self.object_squared_error + later.object_squared_error,
            self.object_samples + later.object_samples,
        )


class LayerSizes(NamedTuple):
    """The bytes of each layer, and the luma samples that H.264 holds. Format 1 has the first four."""

    low_rank_bytes: int = 0
    motion_bytes: int = 0
    correction_bytes: int = 0
    motion_samples: int = 0
    residual_bytes: int = 0
    sound_bytes: int = 0
    subtitle_bytes: int = 0
    camera_bytes: int = 0
    camera_frames: int = 0

    def combined_with(self, later: "LayerSizes") -> "LayerSizes":
        return LayerSizes(*(a + b for a, b in zip(self, later, strict=True)))


class Totals(NamedTuple):
    """``end`` is the last frame's time plus its duration, in ticks."""

    frames: int = 0
    end_time: int = 0
    quality: ErrorStats = ErrorStats()
    layer_sizes: LayerSizes = LayerSizes()

    def combined_with(self, later: "Totals", first: int) -> "Totals":
        """With a chunk that starts at frame ``first``."""
        quality = self.quality.combined_with(later.quality, first)
        return Totals(
            self.frames + later.frames,
            later.end_time,
            quality,
            self.layer_sizes.combined_with(later.layer_sizes),
        )


class ChunkKind(Enum):
    """The values are stored in the field that otherwise has a full chunk's tolerance."""

    FULL = 0
    COARSE = 257
    CAMERA = 258


class DeblockThresholds(NamedTuple):
    """For the seam filter: the largest jump that is a seam, and the most roughness beside it. 0 is off."""

    max_jump: int = 0
    max_roughness: int = 0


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

    first_frame: int
    timing: np.ndarray
    quality: ErrorStats
    steps: tuple[float, float]
    deblocking: DeblockThresholds
    object_layer: bytes
    blocks: list[bytes]
    tolerance: int
    corrections: list[bytes]
    sample_hash: int | None = None
    motion_samples: int = 0
    background: BackgroundRef | None = None
    residual_blocks: bytes = b""
    sound: bytes = b""
    subtitles: bytes = b""
    kind: ChunkKind = ChunkKind.FULL
    camera_runs: bytes = b""

    @classmethod
    def from_camera_runs(cls, first: int, timing: np.ndarray, runs: bytes, sample_hash: int) -> "Chunk":
        empty = cls(
            first, timing, ErrorStats(), (1.0, 1.0), DeblockThresholds(), b"", [], -1, [], sample_hash
        )
        return empty._replace(kind=ChunkKind.CAMERA, camera_runs=runs)

    @property
    def frames(self) -> int:
        return len(self.timing)

    @property
    def version(self) -> int:
        return 1 if self.sample_hash is None else 2

    @property
    def totals(self) -> Totals:
        sizes = sum(map(len, self.blocks)), len(self.object_layer), sum(map(len, self.corrections))
        shares = LayerSizes(
            *sizes, self.motion_samples, len(self.residual_blocks), len(self.sound), len(self.subtitles)
        )
        if self.kind is ChunkKind.CAMERA:
            shares = shares._replace(camera_bytes=len(self.camera_runs), camera_frames=self.frames)
        return Totals(self.frames, int(self.timing[-1].sum()), self.quality, shares)

    def pack(self) -> bytes:
        times, durations = self.timing.T
        gaps = np.diff(times, append=times[-1] + durations[-1])
        parts = [
            wire.pack_varints([self.first_frame, self.frames, times[0]]),
            wire.pack_deflated(wire.pack_varints([*gaps, *durations])),
            wire.pack_varints(
                [*self.quality[:4], self.tolerance + 1 if self.corrections else self.kind.value]
            ),
        ]
        if self.kind is ChunkKind.CAMERA:
            parts.append((self.sample_hash or 0).to_bytes(4, "little"))
            return b"".join([*parts, *map(wire.pack_blob, [self.camera_runs, self.sound, self.subtitles])])
        parts.append(pack_steps(self.steps) + bytes(self.deblocking))
        parts += map(wire.pack_blob, [self.object_layer, *self.blocks, *self.corrections])
        if self.sample_hash is not None:
            parts.append(self.sample_hash.to_bytes(4, "little"))
            parts.append(
                wire.pack_varints([*self.quality[4:], self.motion_samples, *(self.background or [0])])
            )
            parts += map(wire.pack_blob, [self.residual_blocks, self.sound, self.subtitles])
        return b"".join(parts)

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat, version: int) -> "Chunk":
        cursor = wire.FieldReader(data)
        first = cursor.read_varint("first frame", limits.MAX_FRAMES)
        frames = cursor.read_varint("frame count", limits.max_frames_per_chunk(clip), 1)
        start, lengths = cursor.read_varint("time", limits.MAX_TIME), cursor.read_deflated(20 * frames)
        gaps, durations = np.reshape(
            [lengths.read_varint("duration", limits.MAX_DURATION, 1) for _ in range(2 * frames)], (2, -1)
        )
        timing = np.stack([start + np.cumsum(gaps) - gaps, durations], axis=1)
        measures = [cursor.read_varint("quality", most) for most in (1 << 62, frames - 1, 1 << 62, 255)]
        code = cursor.read_varint("tolerance", ChunkKind.CAMERA.value if version > 2 else 256)
        kind, tolerance = (ChunkKind(code), -1) if code > 256 else (ChunkKind.FULL, code - 1)
        if kind is ChunkKind.CAMERA:
            sample_hash = int.from_bytes(cursor.read_bytes(4), "little")
            chunk = cls.from_camera_runs(first, timing, cursor.read_blob(), sample_hash)
            return chunk._replace(sound=cursor.read_blob(), subtitles=cursor.read_blob())
        steps, smoothing = read_steps(cursor), DeblockThresholds(*cursor.read_bytes(2))
        scene = quarter_size(clip) if kind is ChunkKind.COARSE else clip
        motion, count = cursor.read_blob(), len(blocks_of(scene.width, scene.height))
        blocks = [cursor.read_blob() for _ in range(count)]
        corrections = [cursor.read_blob() for _ in range(count if tolerance >= 0 else 0)]
        chunk = cls(
            first, timing, ErrorStats(*measures), steps, smoothing, motion, blocks, tolerance, corrections
        )
        if version == 1:
            return chunk._replace(motion_samples=_motion_area(motion, clip, frames) * frames)
        sample_hash, (rows, columns) = (
            int.from_bytes(cursor.read_bytes(4), "little"),
            cell_grid_shape(clip.width, clip.height),
        )
        samples = frames * clip.width * clip.height
        bounds = 1 << 32, frames - 1, rows * columns - 1, 1 << 62, samples
        return chunk._replace(
            sample_hash=sample_hash,
            quality=ErrorStats(*measures, *(cursor.read_varint("quality", most) for most in bounds)),
            motion_samples=cursor.read_varint("object area", samples),
            background=BackgroundRef.read(cursor),
            residual_blocks=cursor.read_blob(),
            sound=cursor.read_blob(),
            subtitles=cursor.read_blob(),
            kind=kind,
        )


def _motion_area(data: bytes, clip: ClipFormat, frames: int) -> int:
    if not data:
        return 0
    from ..format.motion_v1 import MotionLayer

    return int(
        pixel_mask(
            MotionLayer.unpack(data, clip.width, clip.height, frames).mask, clip.width, clip.height
        ).sum()
    )
