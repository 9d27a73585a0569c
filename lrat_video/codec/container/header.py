"""The two sections that describe a whole file: its header and its index."""

import math
import struct
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...base.clip import COLOUR_MATRICES, FIELD_ORDERS, PROGRESSIVE, RGB, ClipFormat, Colour
from ...base.errors import DamagedFileError, InputError
from ...base.times import (
    MAX_EPOCH_SECONDS,
    SECONDS_PER_DAY,
    START_TIME_SOURCES,
    StartTime,
    TimeZone,
    local_zone,
)
from ..format import limits, wire
from . import sections
from .chunk import ErrorStats, LayerSizes, Totals

_RANGE, _CHECKS = struct.Struct("<dd"), struct.Struct("<II")
_GRAY, _DEEP, _COARSE, _EXACT_EVENTS = 1, 2, 4, 8
_MOST_CHANGES = 1000


class InputInfo(NamedTuple):
    """Where the frames came from. Nothing here is needed to decode them.

    The two checksums let a later run tell whether it would write the same file.
    """

    x: int = 0
    y: int = 0
    start_frame: int = 0
    input_bytes: int = 0
    input_checksum: int = 0
    settings_checksum: int = 0


class HeaderMetadata(NamedTuple):
    """What format 2 adds to the header. ``tags`` is packed JSON, for the title and the other tracks.

    ``psnr`` and ``floor`` are what was promised, if anything. Format 3 adds the fields after ``tags``.
    ``camera`` is empty if nothing named it, and ``zone`` is None with no date, or in an older format.
    """

    recorded: StartTime | None = None
    psnr: float | None = None
    floor: float | None = None
    tags: bytes = b""
    is_coarse: bool = False
    has_exact_events: bool = False
    camera: str = ""
    zone: TimeZone | None = None

    @property
    def display_zone(self) -> TimeZone:
        """The zone in which its times are shown."""
        return self.zone or local_zone()

    def pack(self) -> bytes:
        when = (
            [1 + START_TIME_SOURCES.index(self.recorded.source), round(1000 * self.recorded.seconds)]
            if self.recorded
            else [0]
        )
        promises = (max(math.floor(100 * (value or 0) + 1e-6), 0) for value in (self.psnr, self.floor))
        return wire.pack_varints([*when, *promises]) + wire.pack_blob(self.tags)

    @classmethod
    def read(cls, cursor: wire.FieldReader) -> "HeaderMetadata":
        source = cursor.read_varint("kind of date", len(START_TIME_SOURCES))
        recorded = (
            StartTime(
                cursor.read_varint("date", 1000 * MAX_EPOCH_SECONDS) / 1000, START_TIME_SOURCES[source - 1]
            )
            if source
            else None
        )
        psnr, floor = (cursor.read_varint("promise", 10_000) / 100 or None for _ in range(2))
        return cls(recorded, psnr, floor, cursor.read_blob())


class Header(NamedTuple):
    clip: ClipFormat
    input_info: InputInfo
    version: int = sections.FORMAT_VERSION
    metadata: HeaderMetadata = HeaderMetadata()

    def pack(self) -> bytes:
        clip = self.clip
        flags = _GRAY * clip.gray + _DEEP * bool(clip.value_range)
        flags += _COARSE * self.metadata.is_coarse + _EXACT_EVENTS * self.metadata.has_exact_events
        ratios = [*clip.tick.as_integer_ratio(), *clip.aspect.as_integer_ratio()]
        numbers = wire.pack_varints(
            [self.version, flags, clip.width, clip.height, *ratios, *self.input_info[:4]]
        )
        value_range = _RANGE.pack(*clip.value_range) if clip.value_range else b""
        later = bytes(clip.colour) + self.metadata.pack() if self.version > 1 else b""
        later += _pack_site(self.metadata.camera, self.metadata.zone) if self.metadata.zone else b""
        if self.metadata.zone and clip.field_order != PROGRESSIVE:
            later += wire.pack_varints([FIELD_ORDERS.index(clip.field_order)])
        return numbers + _CHECKS.pack(*self.input_info[4:]) + value_range + later

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        cursor = wire.FieldReader(data)
        version = cursor.read_varint("version", 65535, 1)
        if version > sections.FORMAT_VERSION:
            raise NewerFormatError(version)
        flags = cursor.read_varint("flags field", _GRAY + _DEEP + (_COARSE + _EXACT_EVENTS) * (version > 2))
        width, height = (cursor.read_varint(name, limits.MAX_SIDE, 1) for name in ("width", "height"))
        tick, aspect = (
            Fraction(
                cursor.read_varint(name, limits.MAX_RATIO, 1), cursor.read_varint(name, limits.MAX_RATIO, 1)
            )
            for name in ("tick", "pixel aspect")
        )
        place = [cursor.read_varint("origin", limits.MAX_TIME) for _ in range(4)]
        origin = InputInfo(*place, *_CHECKS.unpack(cursor.read_bytes(_CHECKS.size)))
        value_range = _RANGE.unpack(cursor.read_bytes(_RANGE.size)) if flags & _DEEP else None
        if value_range and not all(map(math.isfinite, value_range)):
            raise DamagedFileError("its value range is not finite")
        matrix, limited, primaries, transfer = cursor.read_bytes(4) if version > 1 else Colour()
        if matrix not in COLOUR_MATRICES or limited > (matrix != RGB) or (flags & _GRAY and matrix != RGB):
            raise DamagedFileError("its colour tags are impossible")
        colour = Colour(matrix, bool(limited), primaries, transfer)
        clip = ClipFormat(width, height, bool(flags & _GRAY), tick, aspect, value_range, colour)
        about = HeaderMetadata.read(cursor) if version > 1 else HeaderMetadata()
        about = about._replace(is_coarse=bool(flags & _COARSE), has_exact_events=bool(flags & _EXACT_EVENTS))
        if version > 2 and cursor.position < len(data):
            about = about._replace(camera=_text(cursor), zone=_read_zone(cursor))
        if version > 2 and cursor.position < len(data):
            field_order = FIELD_ORDERS[cursor.read_varint("field order", len(FIELD_ORDERS) - 1)]
            clip = replace(clip, field_order=field_order)
        return cls(clip, origin, version, about)


def _pack_site(camera: str, zone: TimeZone) -> bytes:
    texts = b"".join(wire.pack_blob(one.encode(errors="backslashreplace")) for one in (camera, zone.name))
    return texts + wire.pack_varints([len(zone.changes), *zone.changes, *map(wire.zigzag, zone.offsets)])


def _text(cursor: wire.FieldReader) -> str:
    return cursor.read_blob().decode(errors="replace")


def _read_zone(cursor: wire.FieldReader) -> TimeZone:
    name, count = _text(cursor), cursor.read_varint("count of changes of the clocks", _MOST_CHANGES)
    changes = tuple(cursor.read_varint("change of the clocks", MAX_EPOCH_SECONDS) for _ in range(count))
    offsets = tuple(
        wire.unzigzag(cursor.read_varint("offset of the zone", 2 * SECONDS_PER_DAY - 2))
        for _ in range(count + 1)
    )
    if list(changes) != sorted(set(changes)):
        raise DamagedFileError("its zone's changes are out of order")
    return TimeZone(changes, offsets, name)


class NewerFormatError(InputError):
    """An intact file from a later release, which salvage must not guess at."""


class ChunkEntry(NamedTuple):
    """Where a chunk's section starts, and its first frame, frame count and first time."""

    offset: int
    first_frame: int
    frames: int
    time: int

    @property
    def span(self) -> range:
        return range(self.first_frame, self.first_frame + self.frames)


class BackgroundEntry(NamedTuple):
    """Where a copy of a background starts, and the bytes of its payload."""

    number: int
    offset: int
    size: int


class FileIndex(NamedTuple):
    """``activity`` and ``origins`` are the offsets of those sections, or 0."""

    header: Header
    totals: Totals
    entries: list[ChunkEntry]
    backgrounds: list[BackgroundEntry]
    activity_offset: int
    origins_offset: int

    def pack(self) -> bytes:
        """Ends with the size of its whole section, by which it is found from the end of the file."""
        frames, end, quality, shares = self.totals
        values = [frames, end, *quality[:4], *shares[:4], len(self.entries)]
        values += [value for entry in self.entries for value in (entry.offset, entry.frames, entry.time)]
        if self.header.version > 1:
            values += [
                *quality[4:],
                *shares[4:7],
                self.activity_offset,
                self.origins_offset,
                len(self.backgrounds),
            ]
            values += [value for place in self.backgrounds for value in place]
            values += shares[7:] if shares.camera_frames else []
        body = wire.pack_blob(self.header.pack()) + wire.pack_varints(values)
        return body + (len(body) + 4 + sections.SECTION_OVERHEAD).to_bytes(4, "little")

    @classmethod
    def unpack(cls, data: bytes) -> "FileIndex":
        cursor = wire.FieldReader(data)

        def numbers(count: int) -> list[int]:
            return [cursor.read_varint("total", limits.MAX_TIME) for _ in range(count)]

        header, (length, end), quality, shares = (
            Header.unpack(cursor.read_blob()),
            numbers(2),
            numbers(4),
            numbers(4),
        )
        entries = _entries(
            cursor.read_varints(3 * cursor.read_varint("chunk count", len(data) // 3, 1)), header.clip
        )
        activity, origins, backgrounds = 0, 0, []
        if header.version > 1:
            quality, shares, (activity, origins) = quality + numbers(5), shares + numbers(3), numbers(2)
            backgrounds = [
                BackgroundEntry(*numbers(3))
                for _ in range(cursor.read_varint("background count", len(data) // 3))
            ]
            shares += numbers(2) if header.version > 2 and cursor.position < len(data) - 4 else []
        totals = Totals(length, end, ErrorStats(*quality), LayerSizes(*shares))
        if not totals.quality.worst_frame < length == entries[-1].span.stop <= limits.MAX_FRAMES:
            raise DamagedFileError("its index does not add up")
        return cls(header, totals, entries, backgrounds, activity, origins)


def _entries(numbers: np.ndarray, clip: ClipFormat) -> list[ChunkEntry]:
    offsets, frames, times = numbers.reshape(-1, 3).T
    rises = offsets[0] > 0 and (np.diff(offsets) > 0).all() and (np.diff(times) > 0).all()
    if (
        not rises
        or numbers.max() > limits.MAX_TIME
        or frames.min() < 1
        or frames.max() > limits.max_frames_per_chunk(clip)
    ):
        raise DamagedFileError("its list of chunks is outside the limits")
    return list(
        map(ChunkEntry._make, np.stack([offsets, frames.cumsum() - frames, frames, times], 1).tolist())
    )
