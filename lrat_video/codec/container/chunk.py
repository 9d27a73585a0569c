"""The CHNK section: one chunk of frames as it is stored, and the statistics that go with it.

See docs/format.md, "CHNK". The encoder builds a ``Chunk``, ``writer.py`` stores it, and ``decode/player.py``
turns it into frames. Its layers stay packed bytes here. In decoding order, they are low-rank terms over a
background, H.264 for moving objects, residual blocks for poor cells, and corrections for single samples. A
coarse chunk has its low-rank terms at quarter size, and no corrections. A passthrough chunk has the camera's
own packets in place of all those layers. Any chunk may have sound and subtitles.

A low-rank *term* is a picture times a factor that varies with time. Some names differ from this text: those
with ``motion_`` are of the object layer, those with ``camera`` are of passthrough, and a field called
``quality`` holds errors.

Each chunk also has the errors that the encoder measured on its decoded frames, which are 0 for passthrough.
``Totals`` adds up those and the sizes of the layers for the file's index, so that a file can be described
without decoding it.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...base.frame_timing import FrameTiming
from ..format import limits, wire
from ..format.grids import blocks_of, cell_grid_shape, pixel_mask, quarter_size
from .background import BackgroundRef, pack_steps, read_steps

# A cell's mean squared error is stored times this, rounded up.
CELL_ERROR_UNIT = 256
# Format 1 has only this many fields of ErrorStats, from the first. Later formats store the others further on
# in the payload, so ``pack`` slices the tuple in two here.
FORMAT_1_ERROR_FIELDS = 4

# The tolerance that is read for a chunk with no corrections.
_NO_TOLERANCE = -1
# One stored field gives both a chunk's kind and its tolerance. It is 0 for a full chunk with no corrections,
# and the tolerance plus 1, up to this value, for one with them. Higher values are those of ChunkKind.
_MAX_TOLERANCE_CODE = 256
# The bytes of the hash of the decoded samples.
_HASH_BYTES = 4
# The largest stored sum of squared errors, error of one sample, and error of a cell.
_MAX_SQUARED_ERROR = 1 << 62
_MAX_SAMPLE_ERROR = 255
_MAX_CELL_ERROR = 1 << 32


class ErrorStats(NamedTuple):
    """The errors that the encoder measured on some decoded frames, in levels of the full range.

    They are of luma, apart from the worst cell's, which may be of chroma. Frame numbers count from the start
    of the chunk, or in the totals from that of the file. All fields are 0 in a passthrough chunk. The fields
    are stored in this order.

    Attributes:
        squared_error: The sum over all samples.
        worst_frame, worst_squared_error: The frame with the largest such sum, and that sum.
        max_error: The largest error of any sample.
        worst_cell_error: The largest mean squared error of a 16x16 cell, times CELL_ERROR_UNIT. In a coarse
            chunk, the cell is cut into 4x4 parts, and only the error of each part's mean counts.
        worst_cell_frame, worst_cell_index: That cell's frame, and its place in raster order.
        object_squared_error, object_samples: The squared error of the luma samples that the encoder found to
            be moving, and their count. Those are not the same as the samples in the object layer.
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
        """Return the errors of both runs of frames. ``offset`` is added to the frame numbers of ``later``."""
        later = later._replace(
            worst_frame=later.worst_frame + offset, worst_cell_frame=later.worst_cell_frame + offset
        )
        with_worst_frame = later if later.worst_squared_error > self.worst_squared_error else self
        with_worst_cell = later if later.worst_cell_error > self.worst_cell_error else self
        return ErrorStats(
            squared_error=self.squared_error + later.squared_error,
            worst_frame=with_worst_frame.worst_frame,
            worst_squared_error=with_worst_frame.worst_squared_error,
            max_error=max(self.max_error, later.max_error),
            worst_cell_error=with_worst_cell.worst_cell_error,
            worst_cell_frame=with_worst_cell.worst_cell_frame,
            worst_cell_index=with_worst_cell.worst_cell_index,
            object_squared_error=self.object_squared_error + later.object_squared_error,
            object_samples=self.object_samples + later.object_samples,
        )


class LayerSizes(NamedTuple):
    """How much each layer holds. The order of the fields is that in which the index stores them.

    Attributes:
        motion_bytes, motion_samples: The bytes of the object layer, or of format 1's motion layer, and the
            luma samples that it replaces, over all frames.
        camera_bytes, camera_frames: The bytes of the camera's packets, and the frames that they give.
    """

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
        """Return the sum of both, field by field."""
        return LayerSizes(*(a + b for a, b in zip(self, later, strict=True)))


class Totals(NamedTuple):
    """The statistics of a run of chunks. ``end_time`` is when its last frame ends, in ticks."""

    frames: int = 0
    end_time: int = 0
    quality: ErrorStats = ErrorStats()
    layer_sizes: LayerSizes = LayerSizes()

    def combined_with(self, later: "Totals", first_frame: int) -> "Totals":
        """Return these totals with those of one more chunk, which starts at ``first_frame``."""
        return Totals(
            frames=self.frames + later.frames,
            end_time=later.end_time,
            quality=self.quality.combined_with(later.quality, first_frame),
            layer_sizes=self.layer_sizes.combined_with(later.layer_sizes),
        )


class ChunkKind(Enum):
    """How a chunk holds its frames. The values share a stored field with a full chunk's tolerance."""

    # The low-rank layer is at full size.
    FULL = 0
    # The low-rank layer is at quarter size, and is upsampled onto the background.
    COARSE = 257
    # Passthrough: the camera's own packets, and no other layer.
    CAMERA = 258


class DeblockThresholds(NamedTuple):
    """The largest jump that the deblocking filter smooths, and the most roughness beside it, in levels.

    A ``max_jump`` of 0 turns the filter off.
    """

    max_jump: int = 0
    max_roughness: int = 0


class Chunk(NamedTuple):
    """The payload of a CHNK section.

    Attributes:
        first_frame: The number in the file of its first frame.
        timing: Each frame's time and duration.
        quality: The errors that the encoder measured on its decoded frames.
        steps: The low-rank layer's quantiser steps, of luma and of chroma.
        object_layer: The packed object layer; in format 1, the motion layer.
        blocks: The low-rank stream of each 256x256 block in raster order; if coarse, of the quarter picture.
        tolerance: The largest error that the corrections leave, in levels of the stored luma. Without
            corrections it means nothing and is not stored, and ``unpack`` gives -1.
        corrections: The correction stream of each block, or none at all.
        sample_hash: The hash by which a decode is checked. It is of the decoded samples, in a passthrough
            chunk too. In a coarse chunk, it is of the parts that the frames are made from. It is None in
            format 1, whose payload ends with the corrections.
        motion_samples: How many luma samples ``object_layer`` replaces. For format 1, ``unpack`` counts them.
        background: A reference to the shared picture that the low-rank layer is added to, if there is one.
        residual_blocks: The stream of residual blocks.
        sound, subtitles: The packed packets of the side tracks.
        camera_runs: In a passthrough chunk, the camera's own packets, from ``camera_packets.pack_runs``. A
            run is the frames that the chunk has of one GOP.
    """

    first_frame: int
    timing: FrameTiming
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
    def from_camera_runs(
        cls, first_frame: int, timing: FrameTiming, runs: bytes, sample_hash: int
    ) -> "Chunk":
        """Return a passthrough chunk that holds these packed runs."""
        return cls(
            first_frame=first_frame,
            timing=timing,
            quality=ErrorStats(),
            steps=(1.0, 1.0),
            deblocking=DeblockThresholds(),
            object_layer=b"",
            blocks=[],
            tolerance=_NO_TOLERANCE,
            corrections=[],
            sample_hash=sample_hash,
            kind=ChunkKind.CAMERA,
            camera_runs=runs,
        )

    @property
    def frames(self) -> int:
        """The number of frames in the chunk."""
        return len(self.timing)

    @property
    def version(self) -> int:
        """The version of its layers' syntax, not of the file: 1 in format 1, and 2 in all later formats."""
        return 1 if self.sample_hash is None else 2

    @property
    def totals(self) -> Totals:
        """The statistics of this chunk alone."""
        sizes = LayerSizes(
            low_rank_bytes=sum(map(len, self.blocks)),
            motion_bytes=len(self.object_layer),
            correction_bytes=sum(map(len, self.corrections)),
            motion_samples=self.motion_samples,
            residual_bytes=len(self.residual_blocks),
            sound_bytes=len(self.sound),
            subtitle_bytes=len(self.subtitles),
        )
        if self.kind is ChunkKind.CAMERA:
            sizes = sizes._replace(camera_bytes=len(self.camera_runs), camera_frames=self.frames)
        return Totals(self.frames, self.timing.end_time, self.quality, sizes)

    def pack(self) -> bytes:
        """Return the payload of the chunk's section."""
        timing = self.timing
        gaps = np.diff(timing.times, append=timing.end_time)
        kind_code = self.tolerance + 1 if self.corrections else self.kind.value
        fields = [
            wire.pack_varints([self.first_frame, self.frames, timing.start_time]),
            wire.pack_deflated(wire.pack_varints([*gaps, *timing.durations])),
            wire.pack_varints([*self.quality[:FORMAT_1_ERROR_FIELDS], kind_code]),
        ]
        if self.kind is ChunkKind.CAMERA:
            fields.append((self.sample_hash or 0).to_bytes(_HASH_BYTES, "little"))
            fields += map(wire.pack_blob, [self.camera_runs, self.sound, self.subtitles])
            return b"".join(fields)

        fields.append(pack_steps(self.steps) + bytes(self.deblocking))
        fields += map(wire.pack_blob, [self.object_layer, *self.blocks, *self.corrections])
        if self.sample_hash is not None:
            later_errors = self.quality[FORMAT_1_ERROR_FIELDS:]
            # A background is stored as its number and its length. A lone 0 stands for none.
            background_fields = self.background or [0]
            fields.append(self.sample_hash.to_bytes(_HASH_BYTES, "little"))
            fields.append(wire.pack_varints([*later_errors, self.motion_samples, *background_fields]))
            fields += map(wire.pack_blob, [self.residual_blocks, self.sound, self.subtitles])
        return b"".join(fields)

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat, version: int) -> "Chunk":
        """Return the chunk in a CHNK payload, from a file of this picture format and format version."""
        reader = wire.FieldReader(data)
        first_frame = reader.read_varint("first frame", limits.MAX_FRAMES)
        frames = reader.read_varint("frame count", limits.max_frames_per_chunk(clip), 1)
        timing = _read_timing(reader, frames)
        quality = ErrorStats(
            squared_error=reader.read_varint("quality", _MAX_SQUARED_ERROR),
            worst_frame=reader.read_varint("quality", frames - 1),
            worst_squared_error=reader.read_varint("quality", _MAX_SQUARED_ERROR),
            max_error=reader.read_varint("quality", _MAX_SAMPLE_ERROR),
        )
        kind, tolerance = _read_kind(reader, version)
        if kind is ChunkKind.CAMERA:
            sample_hash = int.from_bytes(reader.read_bytes(_HASH_BYTES), "little")
            chunk = cls.from_camera_runs(first_frame, timing, reader.read_blob(), sample_hash)
            return chunk._replace(sound=reader.read_blob(), subtitles=reader.read_blob())

        # The keyword arguments below read from the payload, so their order must be that of the stored fields.
        scene = quarter_size(clip) if kind is ChunkKind.COARSE else clip
        block_count = len(blocks_of(scene.width, scene.height))
        chunk = cls(
            first_frame=first_frame,
            timing=timing,
            quality=quality,
            tolerance=tolerance,
            steps=read_steps(reader),
            deblocking=DeblockThresholds(*reader.read_bytes(2)),
            object_layer=reader.read_blob(),
            blocks=[reader.read_blob() for _ in range(block_count)],
            corrections=[reader.read_blob() for _ in range(block_count)] if tolerance >= 0 else [],
        )
        if version == 1:
            return chunk._replace(
                motion_samples=_motion_layer_area(chunk.object_layer, clip, frames) * frames
            )

        rows, columns = cell_grid_shape(clip.width, clip.height)
        samples = frames * clip.width * clip.height
        return chunk._replace(
            sample_hash=int.from_bytes(reader.read_bytes(_HASH_BYTES), "little"),
            quality=quality._replace(
                worst_cell_error=reader.read_varint("quality", _MAX_CELL_ERROR),
                worst_cell_frame=reader.read_varint("quality", frames - 1),
                worst_cell_index=reader.read_varint("quality", rows * columns - 1),
                object_squared_error=reader.read_varint("quality", _MAX_SQUARED_ERROR),
                object_samples=reader.read_varint("quality", samples),
            ),
            motion_samples=reader.read_varint("object area", samples),
            background=BackgroundRef.read(reader),
            residual_blocks=reader.read_blob(),
            sound=reader.read_blob(),
            subtitles=reader.read_blob(),
            kind=kind,
        )


def _read_timing(reader: wire.FieldReader, frames: int) -> FrameTiming:
    """Read a chunk's start time, the gap from each frame to the next, and each frame's duration.

    A gap is the difference of two frames' start times. The last frame has one too, which is not used.
    """
    start = reader.read_varint("time", limits.MAX_TIME)
    lengths = reader.read_deflated(2 * wire.MAX_VARINT_BYTES * frames)
    gaps, durations = np.reshape(
        [lengths.read_varint("duration", limits.MAX_DURATION, 1) for _ in range(2 * frames)], (2, -1)
    )
    return FrameTiming(times=start + np.cumsum(gaps) - gaps, durations=durations)


def _read_kind(reader: wire.FieldReader, version: int) -> tuple[ChunkKind, int]:
    """Read the field that gives both a chunk's kind and its tolerance. Before format 3, all are full."""
    code = reader.read_varint("tolerance", ChunkKind.CAMERA.value if version > 2 else _MAX_TOLERANCE_CODE)
    if code > _MAX_TOLERANCE_CODE:
        return ChunkKind(code), _NO_TOLERANCE
    return ChunkKind.FULL, code - 1


def _motion_layer_area(data: bytes, clip: ClipFormat, frames: int) -> int:
    """Return how many luma samples of each frame a motion layer covers. Format 1 does not store that."""
    if not data:
        return 0
    from ..format.motion_v1 import MotionLayer

    layer = MotionLayer.unpack(data, clip.width, clip.height, frames)
    return int(pixel_mask(layer.mask, clip.width, clip.height).sum())
