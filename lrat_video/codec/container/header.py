"""The two sections that describe a whole file: the header at its start, and the index at its end.

See docs/format.md, "HEAD" and "INDX". The header has the format of the pictures, facts about the input, the
date and the camera, and the promises: the quality that the encoder was asked to reach. The index has the
offset of every chunk and background, the totals of the clip, and a copy of the header. ``writer.py`` stores
both, and ``reader.py`` needs only these two to open an intact file.
"""

import math
import struct
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...base.clip import COLOUR_MATRICES, FIELD_ORDERS, PROGRESSIVE, RGB, ClipFormat, Colour, Region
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
from .chunk import FORMAT_1_ERROR_FIELDS, Chunk, ErrorStats, LayerSizes, Totals

# The bytes of the index's last field, which is the size of its whole section.
INDEX_SIZE_BYTES = 4

# The header's flags. The clip has no chroma.
_GRAY_FLAG = 1
# The source was not 8-bit, and the values that became 0 and 255 are stored.
_VALUE_RANGE_FLAG = 2
# From format 3: the file was made with --scene coarse, and with --exact-events.
_COARSE_FLAG = 4
_EXACT_EVENTS_FLAG = 8

# The header's fields of fixed size: the value range, and the checksums of the input and the settings.
_VALUE_RANGE = struct.Struct("<dd")
_CHECKSUMS = struct.Struct("<II")
# The colour tags take a byte each: matrix, range, primaries and transfer.
_COLOUR_BYTES = 4
# The highest version that the preamble's two bytes can hold.
_MAX_VERSION = 65535
# A date is stored in milliseconds.
_MILLISECONDS_PER_SECOND = 1000
# Promises are stored in hundredths of a dB, up to 100 dB.
_PROMISE_UNITS_PER_DB = 100
_MAX_PROMISE = 10_000
# Promises are rounded down. This is added first, so that floating-point error does not cost a hundredth.
_ROUNDING_SLACK = 1e-6
# The most changes of the clocks in a stored time zone.
_MAX_CLOCK_CHANGES = 1000
# A zone's offset is under a day. This is the largest such value after zigzag coding.
_MAX_ZONE_OFFSET_CODE = 2 * SECONDS_PER_DAY - 2
# A clip with no date has no zone. This is stored in its place if the field order has to follow.
_PLACEHOLDER_ZONE = TimeZone(changes=(), offsets=(0,))

# The first so many fields of LayerSizes are in the index of format 1, and of format 2.
_FORMAT_1_SIZE_FIELDS = 4
_FORMAT_2_SIZE_FIELDS = 7
# The index has this many varints for each chunk, and for each copy of a background.
_VARINTS_PER_ENTRY = 3


class NewerFormatError(InputError):
    """A file from a later release, which salvage must not guess at. The argument is its version."""


class InputInfo(NamedTuple):
    """Where the frames came from. Nothing here is needed to decode them.

    Attributes:
        x, y: The corner of the stored picture in the input's frames.
        start_frame: The input's frame that the file starts at.
        input_bytes: The size of all inputs together.
        input_checksum, settings_checksum: They let a later run tell if it would write the same file.
    """

    x: int = 0
    y: int = 0
    start_frame: int = 0
    input_bytes: int = 0
    input_checksum: int = 0
    settings_checksum: int = 0


class HeaderMetadata(NamedTuple):
    """What formats 2 and 3 add to the header. The fields after ``tags`` are those of format 3.

    Attributes:
        recorded: When the first frame was taken, if that is known.
        psnr, floor: The promised PSNR of the clip, and the lowest of any 16x16 cell, in dB. None means no
            promise, as with ``--size`` and in format 1.
        tags: Packed JSON with the title and the side tracks. See ``tracks.py``.
        is_coarse: Whether the file was made with ``--scene coarse``, which codes the scene at quarter size
            and makes the promises weaker. Each chunk still has its own kind, and may be passthrough.
        has_exact_events: Whether it was made with ``--exact-events``, which asks for the camera's own packets
            to be stored around each event.
        camera: The camera's name, or empty if nothing named it. It is stored only with a ``zone``, or if a
            later field needs it.
        zone: The camera's time zone. It is None with no date, or in an older format.
        ignored: The regions of the stored picture that ``--ignore`` kept only to the floor.
    """

    recorded: StartTime | None = None
    psnr: float | None = None
    floor: float | None = None
    tags: bytes = b""
    is_coarse: bool = False
    has_exact_events: bool = False
    camera: str = ""
    zone: TimeZone | None = None
    ignored: tuple[Region, ...] = ()

    @property
    def display_zone(self) -> TimeZone:
        """The zone in which the file's times are shown: the camera's, or else this machine's."""
        return self.zone or local_zone()

    def pack(self) -> bytes:
        """Return the stored form of the fields of format 2. ``Header.pack`` stores the others."""
        # The code 0 stands for no date, and a promise of 0 for no promise.
        date = [0]
        if self.recorded:
            source = 1 + START_TIME_SOURCES.index(self.recorded.source)
            date = [source, round(_MILLISECONDS_PER_SECOND * self.recorded.seconds)]
        promises = [
            max(math.floor(_PROMISE_UNITS_PER_DB * (decibels or 0) + _ROUNDING_SLACK), 0)
            for decibels in (self.psnr, self.floor)
        ]
        return wire.pack_varints([*date, *promises]) + wire.pack_blob(self.tags)

    @classmethod
    def read(cls, reader: wire.FieldReader) -> "HeaderMetadata":
        """Read the fields of format 2."""
        recorded = None
        source = reader.read_varint("kind of date", len(START_TIME_SOURCES))
        if source:
            milliseconds = reader.read_varint("date", _MILLISECONDS_PER_SECOND * MAX_EPOCH_SECONDS)
            recorded = StartTime(milliseconds / _MILLISECONDS_PER_SECOND, START_TIME_SOURCES[source - 1])
        psnr = reader.read_varint("promise", _MAX_PROMISE) / _PROMISE_UNITS_PER_DB or None
        floor = reader.read_varint("promise", _MAX_PROMISE) / _PROMISE_UNITS_PER_DB or None
        return cls(recorded, psnr, floor, tags=reader.read_blob())


class Header(NamedTuple):
    """The payload of the HEAD section. ``version`` is the file's format version."""

    clip: ClipFormat
    input_info: InputInfo
    version: int = sections.FORMAT_VERSION
    metadata: HeaderMetadata = HeaderMetadata()

    def pack(self) -> bytes:
        """Return the payload. The camera is left out if there is no zone, unless a later field is stored."""
        clip = self.clip
        info = self.input_info
        fields = [
            wire.pack_varints([self.version, self._flags(), clip.width, clip.height]),
            wire.pack_varints([*clip.tick.as_integer_ratio(), *clip.aspect.as_integer_ratio()]),
            wire.pack_varints([info.x, info.y, info.start_frame, info.input_bytes]),
            _CHECKSUMS.pack(info.input_checksum, info.settings_checksum),
        ]
        if clip.value_range:
            fields.append(_VALUE_RANGE.pack(*clip.value_range))
        if self.version > 1:
            fields.append(bytes(clip.colour) + self.metadata.pack())
        # The remaining fields are optional, and each can be stored only if those before it are.
        ignored = self.metadata.ignored
        has_field_order = clip.field_order != PROGRESSIVE or bool(ignored)
        if self.metadata.zone or has_field_order:
            zone = self.metadata.zone or _PLACEHOLDER_ZONE
            fields.append(_pack_camera_and_zone(self.metadata.camera, zone))
        if has_field_order:
            fields.append(wire.pack_varints([FIELD_ORDERS.index(clip.field_order)]))
        if ignored:
            fields.append(wire.pack_varints([len(ignored), *chain.from_iterable(ignored)]))
        return b"".join(fields)

    def _flags(self) -> int:
        is_set = {
            _GRAY_FLAG: self.clip.gray,
            _VALUE_RANGE_FLAG: bool(self.clip.value_range),
            _COARSE_FLAG: self.metadata.is_coarse,
            _EXACT_EVENTS_FLAG: self.metadata.has_exact_events,
        }
        return sum(flag for flag in is_set if is_set[flag])

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        """Return the header in a HEAD payload. Raise NewerFormatError if its version is too high."""
        reader = wire.FieldReader(data)
        version = reader.read_varint("version", _MAX_VERSION, 1)
        if version > sections.FORMAT_VERSION:
            raise NewerFormatError(version)

        known_flags = _GRAY_FLAG + _VALUE_RANGE_FLAG
        if version > 2:
            known_flags += _COARSE_FLAG + _EXACT_EVENTS_FLAG
        flags = reader.read_varint("flags field", known_flags)
        gray = bool(flags & _GRAY_FLAG)
        width = reader.read_varint("width", limits.MAX_SIDE, 1)
        height = reader.read_varint("height", limits.MAX_SIDE, 1)
        tick = _read_ratio(reader, "tick")
        aspect = _read_ratio(reader, "pixel aspect")
        input_info = _read_input_info(reader)
        value_range = _read_value_range(reader) if flags & _VALUE_RANGE_FLAG else None
        colour = _read_colour(reader, gray) if version > 1 else Colour()
        clip = ClipFormat(width, height, gray, tick, aspect, value_range, colour)

        metadata = HeaderMetadata.read(reader) if version > 1 else HeaderMetadata()
        metadata = metadata._replace(
            is_coarse=bool(flags & _COARSE_FLAG), has_exact_events=bool(flags & _EXACT_EVENTS_FLAG)
        )
        if version > 2 and reader.position < len(data):
            metadata = metadata._replace(camera=_read_text(reader), zone=_read_zone(reader))
            if not metadata.recorded and metadata.zone == _PLACEHOLDER_ZONE:
                metadata = metadata._replace(zone=None)
        if version > 2 and reader.position < len(data):
            field_order = FIELD_ORDERS[reader.read_varint("field order", len(FIELD_ORDERS) - 1)]
            clip = replace(clip, field_order=field_order)
        if version > 2 and reader.position < len(data):
            metadata = metadata._replace(ignored=_read_regions(reader))
        return cls(clip, input_info, version, metadata)


def _read_ratio(reader: wire.FieldReader, name: str) -> Fraction:
    numerator = reader.read_varint(name, limits.MAX_RATIO, 1)
    denominator = reader.read_varint(name, limits.MAX_RATIO, 1)
    return Fraction(numerator, denominator)


def _read_input_info(reader: wire.FieldReader) -> InputInfo:
    x, y, start_frame, input_bytes = (reader.read_varint("origin", limits.MAX_TIME) for _ in range(4))
    input_checksum, settings_checksum = _CHECKSUMS.unpack(reader.read_bytes(_CHECKSUMS.size))
    return InputInfo(x, y, start_frame, input_bytes, input_checksum, settings_checksum)


def _read_value_range(reader: wire.FieldReader) -> tuple[float, float]:
    value_range = _VALUE_RANGE.unpack(reader.read_bytes(_VALUE_RANGE.size))
    if not all(map(math.isfinite, value_range)):
        raise DamagedFileError("its value range is not finite")
    return value_range


def _read_colour(reader: wire.FieldReader, gray: bool) -> Colour:
    """Read the colour tags. A grey clip must have the matrix RGB, and that matrix the full range."""
    matrix, limited, primaries, transfer = reader.read_bytes(_COLOUR_BYTES)
    max_limited = 0 if matrix == RGB else 1
    if matrix not in COLOUR_MATRICES or limited > max_limited or (gray and matrix != RGB):
        raise DamagedFileError("its colour tags are impossible")
    return Colour(matrix, bool(limited), primaries, transfer)


def _read_regions(reader: wire.FieldReader) -> tuple[Region, ...]:
    count = reader.read_varint("count of ignored regions", limits.MAX_SECTION_BYTES)
    return tuple(
        Region(*(reader.read_varint("ignored region", limits.MAX_SIDE) for _ in Region._fields))
        for _ in range(count)
    )


def _pack_camera_and_zone(camera: str, zone: TimeZone) -> bytes:
    names = b"".join(wire.pack_blob(name.encode(errors="backslashreplace")) for name in (camera, zone.name))
    return names + wire.pack_varints([len(zone.changes), *zone.changes, *map(wire.zigzag, zone.offsets)])


def _read_text(reader: wire.FieldReader) -> str:
    return reader.read_blob().decode(errors="replace")


def _read_zone(reader: wire.FieldReader) -> TimeZone:
    """Read a time zone: its name, the times at which its clocks change, and the offsets around those."""
    name = _read_text(reader)
    count = reader.read_varint("count of changes of the clocks", _MAX_CLOCK_CHANGES)
    changes = tuple(reader.read_varint("change of the clocks", MAX_EPOCH_SECONDS) for _ in range(count))
    offsets = tuple(
        wire.unzigzag(reader.read_varint("offset of the zone", _MAX_ZONE_OFFSET_CODE))
        for _ in range(count + 1)
    )
    if list(changes) != sorted(set(changes)):
        raise DamagedFileError("its zone's changes are out of order")
    return TimeZone(changes, offsets, name)


class ChunkEntry(NamedTuple):
    """A chunk in the index: its section's offset, its first frame, its frame count and its time in ticks."""

    offset: int
    first_frame: int
    frames: int
    time: int

    @classmethod
    def for_chunk(cls, chunk: Chunk, offset: int) -> "ChunkEntry":
        """Return the entry of a chunk whose section is at this offset."""
        return cls(offset, chunk.first_frame, chunk.frames, chunk.timing.start_time)

    @property
    def span(self) -> range:
        """The numbers of the chunk's frames in the file."""
        return range(self.first_frame, self.first_frame + self.frames)


class BackgroundEntry(NamedTuple):
    """A copy of a background in the index: its number, its section's offset, and the size of its payload."""

    number: int
    offset: int
    size: int


class FileIndex(NamedTuple):
    """The payload of the INDX section.

    Attributes:
        header: A second copy, which salvage uses if the first is lost.
        entries: The chunks, in order.
        backgrounds: Every stored copy of every background.
        activity_offset, origins_offset: The offsets of the activity index for search (ACTV) and of the record
            of the input files (ORIG), or 0 for none.
    """

    header: Header
    totals: Totals
    entries: list[ChunkEntry]
    backgrounds: list[BackgroundEntry]
    activity_offset: int
    origins_offset: int

    def pack(self) -> bytes:
        """Return the payload. It ends with the size of its section, by which a reader finds it."""
        quality = self.totals.quality
        sizes = self.totals.layer_sizes
        values = [self.totals.frames, self.totals.end_time]
        values += quality[:FORMAT_1_ERROR_FIELDS]
        values += sizes[:_FORMAT_1_SIZE_FIELDS]
        values.append(len(self.entries))
        for entry in self.entries:
            values += [entry.offset, entry.frames, entry.time]

        if self.header.version > 1:
            values += quality[FORMAT_1_ERROR_FIELDS:]
            values += sizes[_FORMAT_1_SIZE_FIELDS:_FORMAT_2_SIZE_FIELDS]
            values += [self.activity_offset, self.origins_offset, len(self.backgrounds)]
            for background in self.backgrounds:
                values += [background.number, background.offset, background.size]
            if sizes.camera_frames:
                values += [sizes.camera_bytes, sizes.camera_frames]

        body = wire.pack_blob(self.header.pack()) + wire.pack_varints(values)
        section_size = len(body) + INDEX_SIZE_BYTES + sections.SECTION_OVERHEAD
        return body + section_size.to_bytes(INDEX_SIZE_BYTES, "little")

    @classmethod
    def unpack(cls, data: bytes) -> "FileIndex":
        """Return the index in an INDX payload."""
        reader = wire.FieldReader(data)
        max_entries = len(data) // _VARINTS_PER_ENTRY

        def read_values(count: int) -> list[int]:
            return [reader.read_varint("total", limits.MAX_TIME) for _ in range(count)]

        header = Header.unpack(reader.read_blob())
        frames, end_time = read_values(2)
        quality = read_values(FORMAT_1_ERROR_FIELDS)
        sizes = read_values(_FORMAT_1_SIZE_FIELDS)
        chunk_count = reader.read_varint("chunk count", max_entries, 1)
        entries = _chunk_entries(reader.read_varints(_VARINTS_PER_ENTRY * chunk_count), header.clip)

        activity_offset = 0
        origins_offset = 0
        backgrounds = []
        if header.version > 1:
            quality += read_values(len(ErrorStats._fields) - FORMAT_1_ERROR_FIELDS)
            sizes += read_values(_FORMAT_2_SIZE_FIELDS - _FORMAT_1_SIZE_FIELDS)
            activity_offset, origins_offset = read_values(2)
            background_count = reader.read_varint("background count", max_entries)
            backgrounds = [BackgroundEntry(*read_values(_VARINTS_PER_ENTRY)) for _ in range(background_count)]
            if header.version > 2 and reader.position < len(data) - INDEX_SIZE_BYTES:
                sizes += read_values(len(LayerSizes._fields) - _FORMAT_2_SIZE_FIELDS)

        totals = Totals(frames, end_time, ErrorStats(*quality), LayerSizes(*sizes))
        has_valid_length = frames == entries[-1].span.stop and frames <= limits.MAX_FRAMES
        if not has_valid_length or totals.quality.worst_frame >= frames:
            raise DamagedFileError("its index does not add up")
        return cls(header, totals, entries, backgrounds, activity_offset, origins_offset)


def _chunk_entries(values: np.ndarray, clip: ClipFormat) -> list[ChunkEntry]:
    """Check and return the chunks' entries. ``values`` has each chunk's offset, frame count and time."""
    offsets, frames, times = values.reshape(-1, _VARINTS_PER_ENTRY).T
    is_rising = offsets[0] > 0 and (np.diff(offsets) > 0).all() and (np.diff(times) > 0).all()
    if (
        not is_rising
        or values.max() > limits.MAX_TIME
        or frames.min() < 1
        or frames.max() > limits.max_frames_per_chunk(clip)
    ):
        raise DamagedFileError("its list of chunks is outside the limits")
    first_frames = frames.cumsum() - frames
    return list(map(ChunkEntry._make, np.stack([offsets, first_frames, frames, times], 1).tolist()))
