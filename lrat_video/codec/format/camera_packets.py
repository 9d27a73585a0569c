"""The camera's own packets in a chunk: how they are packed, and how they decode."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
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
from ...base.planes import Planes, orient_planes, to_yuv420_planes
from . import wire
from .limits import MAX_FRAMES

_CONTINUES = 8
_MOST_TABLE = 1 << 24


class CameraRun(NamedTuple):
    """The frames that a chunk has of one GOP.

    Attributes:
        continues: The run before is of the same GOP, so its decoder can carry on.
        back: How many of the packets stored just before its own are decoded first.
        positions: For each frame, that of its packet. The first that is decoded has 0.
    """

    coding: DecoderConfig
    continues_gop: bool
    preroll_packets: int
    packets: list[NalUnits]
    positions: list[int]


def pack_runs(runs: list[CameraRun]) -> bytes:
    table = [wire.pack_varints([len(runs)])]
    for (codec, sets, orientation), continues, back, packets, positions in runs:
        flags = sum(bit << k for k, bit in enumerate(orientation)) + _CONTINUES * continues
        table.append(
            wire.pack_varints(
                [PASSTHROUGH_CODECS.index(codec), flags, back, len(sets), len(packets), len(positions)]
            )
        )
        table += map(wire.pack_blob, sets)
        steps = (now - before - 1 for before, now in zip([back - 1, *positions], positions, strict=False))
        table.append(wire.pack_varints([*map(wire.zigzag, steps), *map(len, packets)]))
    units = nal_units_of(runs)
    return wire.pack_deflated(b"".join(table) + wire.pack_varints(map(len, units))) + b"".join(units)


def unpack_runs(data: bytes, frames: int) -> list[CameraRun]:
    cursor = wire.FieldReader(data)
    table, runs, counts = cursor.read_deflated(_MOST_TABLE), [], []
    for _ in range(table.read_varint("count of runs", frames, 1)):
        codec, flags = (
            PASSTHROUGH_CODECS[table.read_varint("codec", len(PASSTHROUGH_CODECS) - 1)],
            table.read_varint("run's flags", 15),
        )
        back, sets, packets, own = (
            table.read_varint("run's length", most) for most in (MAX_FRAMES, 1024, len(data), frames)
        )
        orientation = bool(flags & 1), bool(flags & 2), bool(flags & 4)
        coding, positions = (
            DecoderConfig(codec, tuple(table.read_blob() for _ in range(sets)), orientation),
            [back - 1],
        )
        for _ in range(own):
            positions.append(positions[-1] + 1 + wire.unzigzag(table.read_varint("position", MAX_FRAMES)))
        if not own or not 0 <= min(positions[1:]) <= max(positions[1:]) < back + packets:
            raise DamagedFileError("a frame has none of the camera's packets")
        runs.append(CameraRun(coding, bool(flags & _CONTINUES), back, [], positions[1:]))
        counts.append([table.read_varint("count of NAL units", len(data)) for _ in range(packets)])
    if sum(len(run.positions) for run in runs) != frames:
        raise DamagedFileError("the camera's packets do not add up")
    for run, own_counts in zip(runs, counts, strict=True):
        for count in own_counts:
            run.packets.append(
                tuple(cursor.read_bytes(table.read_varint("NAL length", len(data), 1)) for _ in range(count))
            )
    return runs


def packets_of(runs: Iterable[CameraRun]) -> list[NalUnits]:
    return [packet for run in runs for packet in run.packets]


def needs_earlier_chunk(runs: Iterable[CameraRun]) -> bool:
    """Whether one of a chunk's runs starts with packets that an earlier chunk holds."""
    packets_before = 0
    for run in runs:
        if run.preroll_packets > packets_before:
            return True
        packets_before += len(run.packets)
    return False


def nal_units_of(runs: Iterable[CameraRun]) -> list[bytes]:
    return [unit for packet in packets_of(runs) for unit in packet]


class RunDecoder:
    """Decodes a run's packets. It yields the position and planes of each picture that has the clip's shape.

    They come in display order, and the planes must be copied at once. A packet that does not decode is
    passed over: those that lead an open GOP lack their references.

    Attributes:
        met_damage: The packets so far show damage, so another decoder may give other pictures.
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
        decoder.options = {"max_pixels": str((clip.width + 128) * (clip.height + 128))}
        decoder.thread_count = threads
        size = (clip.height, clip.width) if coding.orientation[0] else (clip.width, clip.height)
        frame_numbers = FrameNumGapDetector()
        filler = PictureFiller()

        def decoded(packet: av.Packet | None) -> Iterator[tuple[int | None, Planes]]:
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
                    orient_planes(to_yuv420_planes(frame, clip.colour.limited), *coding.orientation),
                )

        for position, own_units in enumerate(packets):
            units = own_units if position else coding.parameter_sets + own_units
            if coding.codec == "h264":
                self.met_damage |= frame_numbers.has_gap_before(units)
            if units:
                packet = padded_packet(with_start_codes(units))
                packet.pts = position
                yield from decoded(packet)
        yield from decoded(None)


def decode_keyframe(data: bytes, clip: ClipFormat) -> list[np.ndarray]:
    """The planes of a packed run of one frame."""
    (run,) = unpack_runs(data, 1)
    for position, planes in RunDecoder(run.coding, run.packets, clip, 1):
        if position == run.positions[0]:
            return [plane.copy() for plane in planes]
    raise DamagedFileError("the camera's keyframe does not decode")
