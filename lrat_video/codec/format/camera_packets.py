"""Pack and decode the camera's own H.264 or HEVC packets (docs/format.md, "The camera's packets").

A chunk is some consecutive frames that are stored together. A passthrough chunk stores these packets
unchanged, in place of our own coding of its frames. The background picture under our own coding may also be
one of the camera's keyframes, packed in the same way.

Chunks need not end where a group of pictures (GOP) does, so the packets are stored in runs: a run has the
frames that one chunk holds of one GOP. A packet is the NAL units of one picture. A run that starts inside a
GOP needs earlier packets to be decoded first: its preroll.

``decode/camera_decoder.py`` gathers the packets that a run needs from other chunks, and calls ``RunDecoder``.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...base.errors import DamagedFileError
from ...base.h26x.hevc_damage import PictureFiller, has_blank_blocks
from ...base.h26x.nal import FrameNumGapDetector
from ...base.h26x.packets import (
    PASSTHROUGH_CODECS,
    DecoderConfig,
    NalUnits,
    is_storable_pixel_format,
    padded_packet,
    with_start_codes,
)
from ...base.orientation import Orientation
from ...base.planes import Planes, orient_planes, to_yuv420_planes
from . import wire
from .h264 import max_decoder_pixels
from .limits import MAX_FRAMES

# A run's flags. The first three turn its pictures upright, in this order.
_TRANSPOSE_FLAG = 1
_MIRROR_FLAG = 2
_FLIP_FLAG = 4
_CONTINUES_GOP_FLAG = 8
_ALL_FLAGS = 15
# The largest table of runs, in bytes after inflating.
_MAX_TABLE_BYTES = 1 << 24
# The most parameter sets in one run.
_MAX_PARAMETER_SETS = 1024


class CameraRun(NamedTuple):
    """The frames that a chunk has of one GOP.

    Attributes:
        coding: The codec, the parameter sets and the orientation of the pictures.
        continues_gop: Whether the file's run before this is of the same GOP, so its decoder can carry on.
        preroll_packets: How many of the packets stored just before this run's are decoded first.
        packets: The run's own packets, in decoding order.
        positions: For each frame in display order, the index of its packet in the preroll followed by
            ``packets``. A packet that no frame points to is decoded but not shown.
    """

    coding: DecoderConfig
    continues_gop: bool
    preroll_packets: int
    packets: list[NalUnits]
    positions: list[int]


def pack_runs(runs: list[CameraRun]) -> bytes:
    """Return the stored form of the runs: a deflated table, and then all their NAL units."""
    table = wire.pack_varints([len(runs)]) + b"".join(map(_pack_run_fields, runs))
    units = nal_units_of(runs)
    return wire.pack_deflated(table + wire.pack_varints(map(len, units))) + b"".join(units)


def _pack_run_fields(run: CameraRun) -> bytes:
    parameter_sets = run.coding.parameter_sets
    orientation = run.coding.orientation
    flags = (
        _TRANSPOSE_FLAG * orientation.transpose
        + _MIRROR_FLAG * orientation.mirror
        + _FLIP_FLAG * orientation.flip
        + _CONTINUES_GOP_FLAG * run.continues_gop
    )
    codec_number = PASSTHROUGH_CODECS.index(run.coding.codec)
    counts = [run.preroll_packets, len(parameter_sets), len(run.packets), len(run.positions)]
    # A position is stored as its difference from the one before, less 1, so packets in order give zeros.
    skips = [after - before - 1 for before, after in pairwise([run.preroll_packets - 1, *run.positions])]
    return (
        wire.pack_varints([codec_number, flags, *counts])
        + b"".join(map(wire.pack_blob, parameter_sets))
        + wire.pack_varints([*map(wire.zigzag, skips), *map(len, run.packets)])
    )


def unpack_runs(data: bytes, frames: int) -> list[CameraRun]:
    """Return the runs that ``pack_runs`` stored. Together they must have this many frames."""
    reader = wire.FieldReader(data)
    table = reader.read_deflated(_MAX_TABLE_BYTES)
    run_count = table.read_varint("count of runs", frames, minimum=1)
    run_fields = [_read_run_fields(table, frames, len(data)) for _ in range(run_count)]
    if sum(len(run.positions) for run, _ in run_fields) != frames:
        raise DamagedFileError("the camera's packets do not add up")

    for run, unit_counts in run_fields:
        for count in unit_counts:
            units = [
                reader.read_bytes(table.read_varint("NAL length", len(data), minimum=1)) for _ in range(count)
            ]
            run.packets.append(tuple(units))
    return [run for run, _ in run_fields]


def _read_run_fields(
    table: wire.FieldReader, max_frames: int, data_bytes: int
) -> tuple[CameraRun, list[int]]:
    """Return the table's next run, still without its packets, and the count of NAL units in each packet."""
    codec = PASSTHROUGH_CODECS[table.read_varint("codec", len(PASSTHROUGH_CODECS) - 1)]
    flags = table.read_varint("run's flags", _ALL_FLAGS)
    preroll = table.read_varint("run's preroll", MAX_FRAMES)
    set_count = table.read_varint("count of parameter sets", _MAX_PARAMETER_SETS)
    packet_count = table.read_varint("count of packets", data_bytes)
    frame_count = table.read_varint("count of frames", max_frames)
    orientation = Orientation(
        transpose=bool(flags & _TRANSPOSE_FLAG),
        mirror=bool(flags & _MIRROR_FLAG),
        flip=bool(flags & _FLIP_FLAG),
    )
    parameter_sets = tuple(table.read_blob() for _ in range(set_count))

    positions = []
    position = preroll - 1
    for _ in range(frame_count):
        position += 1 + wire.unzigzag(table.read_varint("position", MAX_FRAMES))
        positions.append(position)
    if not positions or min(positions) < 0 or max(positions) >= preroll + packet_count:
        raise DamagedFileError("a frame has none of the camera's packets")

    run = CameraRun(
        coding=DecoderConfig(codec, parameter_sets, orientation),
        continues_gop=bool(flags & _CONTINUES_GOP_FLAG),
        preroll_packets=preroll,
        packets=[],
        positions=positions,
    )
    return run, [table.read_varint("count of NAL units", data_bytes) for _ in range(packet_count)]


def packets_of(runs: Iterable[CameraRun]) -> list[NalUnits]:
    """Return all the packets of these runs, in their stored order."""
    return [packet for run in runs for packet in run.packets]


def nal_units_of(runs: Iterable[CameraRun]) -> list[bytes]:
    """Return all the NAL units of these runs, in their stored order."""
    return [unit for packet in packets_of(runs) for unit in packet]


def needs_earlier_chunk(runs: Iterable[CameraRun]) -> bool:
    """Whether the preroll of one of a chunk's runs reaches back into an earlier chunk."""
    packets_before = 0
    for run in runs:
        if run.preroll_packets > packets_before:
            return True
        packets_before += len(run.packets)
    return False


class RunDecoder:
    """Decodes packets with FFmpeg, and yields each picture's position and its upright 8-bit planes.

    A position is the index in ``packets`` of the picture's packet. Pictures come in display order, and their
    planes must be copied at once. A picture is skipped unless it has the clip's size and a pixel format that
    the format allows for the clip. A packet that does not decode is skipped too, without an error, because
    the leading pictures of an open GOP lack their references. Blocks that the HEVC decoder leaves unwritten
    are filled from the picture before.

    Attributes:
        met_damage: Whether there was a gap in H.264's frame numbers so far, or an HEVC picture with unwritten
            or blank blocks. Another decoder may then give other pictures. A skipped packet does not set it.
    """

    def __init__(
        self, coding: DecoderConfig, packets: Iterable[NalUnits], clip: ClipFormat, threads: int
    ) -> None:
        self.met_damage = False
        self._coding = coding
        self._clip = clip
        self._pictures = self._decode(packets, threads)

    def __iter__(self) -> Iterator[tuple[int | None, Planes]]:
        """Go on from where the last iteration stopped."""
        return self._pictures

    def _decode(self, packets: Iterable[NalUnits], threads: int) -> Iterator[tuple[int | None, Planes]]:
        import av

        coding = self._coding
        clip = self._clip
        decoder = av.CodecContext.create(coding.codec, "r")
        assert isinstance(decoder, av.VideoCodecContext)
        decoder.options = {"max_pixels": str(max_decoder_pixels(clip.width, clip.height))}
        decoder.thread_count = threads
        size = (clip.height, clip.width) if coding.orientation.transpose else (clip.width, clip.height)
        gap_detector = FrameNumGapDetector()
        filler = PictureFiller()

        def decode_packet(packet: av.Packet | None) -> Iterator[tuple[int | None, Planes]]:
            """Yield the pictures that this packet releases. None flushes the decoder."""
            frames = []
            with suppress(av.FFmpegError):
                frames = decoder.decode(packet)
            for frame in frames:
                fits = (frame.width, frame.height) == size and (frame.format.name == "gray") == clip.gray
                if not fits or not is_storable_pixel_format(frame.format.name, frame.height):
                    continue
                if coding.codec == "hevc":
                    self.met_damage |= filler.fill(frame) or has_blank_blocks(frame)
                yield (
                    frame.pts,
                    orient_planes(to_yuv420_planes(frame, clip.colour.limited), coding.orientation),
                )

        for position, packet_units in enumerate(packets):
            units = packet_units if position else coding.parameter_sets + packet_units
            if coding.codec == "h264":
                self.met_damage |= gap_detector.has_gap_before(units)
            if units:
                packet = padded_packet(with_start_codes(units))
                # The timestamp carries the position through the decoder's reordering.
                packet.pts = position
                yield from decode_packet(packet)
        yield from decode_packet(None)


def decode_keyframe(data: bytes, clip: ClipFormat) -> list[np.ndarray]:
    """Return the planes of a packed run of one frame, as a background stores a camera's keyframe."""
    (run,) = unpack_runs(data, frames=1)
    for position, planes in RunDecoder(run.coding, run.packets, clip, threads=1):
        if position == run.positions[0]:
            return [plane.copy() for plane in planes]
    raise DamagedFileError("the camera's keyframe does not decode")
