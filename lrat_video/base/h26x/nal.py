"""The NAL units of H.264 and HEVC: how packets and headers divide into them, and what each is.

Read the first fields of H.264 headers, to tell what FFmpeg does not: that a reference frame is lost.

FFmpeg makes such a frame up without a word, and every picture up to the next keyframe rests on that.
The numbers in brackets are clauses of ITU-T H.264.
"""

import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

_START = b"\x00\x00\x01"
_END = re.compile(rb"\x00\x00[\x00\x02]")
"""No NAL unit has these inside it."""
_LENGTH_FIELD = {"h264": 4, "hevc": 21}
"""Where an MP4's decoder configuration says how long a unit's length is."""


class NalRole(Enum):
    SLICE = auto()
    SEI = auto()
    PARAMETER_SET = auto()
    """A parameter set."""
    DELIMITER = auto()
    """A delimiter, or the like."""
    FILLER = auto()
    UNREAD = auto()
    """Units of other layers or views are so too, as no decoder here shows them."""


_H264_ROLES = dict.fromkeys(range(1, 6), NalRole.SLICE) | dict.fromkeys(
    (9, 10, 11, 13, 14), NalRole.DELIMITER
)
_H264_ROLES |= {6: NalRole.SEI, 7: NalRole.PARAMETER_SET, 8: NalRole.PARAMETER_SET, 12: NalRole.FILLER}
_HEVC_ROLES = dict.fromkeys(range(32), NalRole.SLICE) | dict.fromkeys((32, 33, 34), NalRole.PARAMETER_SET)
_HEVC_ROLES |= dict.fromkeys((35, 36, 37), NalRole.DELIMITER) | {
    38: NalRole.FILLER,
    39: NalRole.SEI,
    40: NalRole.SEI,
}


def nal_role(unit: bytes, codec: str) -> NalRole:
    if not unit:
        return NalRole.FILLER
    if codec == "h264":
        role, payload = _H264_ROLES.get(unit[0] & 0x9F), unit[1:]
    else:
        layer = int.from_bytes(unit[:2]) >> 3 & 0x3F
        role, payload = None if layer else _HEVC_ROLES.get(unit[0] >> 1), unit[2:]
    return NalRole.UNREAD if role is None or (role is NalRole.FILLER and payload.strip(b"\xff\x80")) else role


def length_prefix_bytes(codec: str, extradata: bytes) -> int:
    """Before each unit of a stream's packets; 0 if they have start codes."""
    at = _LENGTH_FIELD.get(codec, len(extradata))
    if len(extradata) <= at or extradata.startswith((_START, b"\0" + _START)):
        return 0
    return 1 + extradata[at] % 4


def split_nal_units(data: bytes, length_bytes: int) -> list[tuple[bytes, bytes]]:
    """Each unit of a packet, and the bytes after it that are none. A unit may be empty."""
    return _by_lengths(data, length_bytes) or _by_start_codes(data)


def decodable_units(data: bytes, codec: str, length_bytes: int) -> tuple[bytes, ...]:
    """Return the NAL units of a packet that a decoder reads."""
    units = (unit for unit, _ in split_nal_units(data, length_bytes))
    return tuple(unit for unit in units if nal_role(unit, codec) not in (NalRole.FILLER, NalRole.UNREAD))


def _by_lengths(data: bytes, length_bytes: int) -> list[tuple[bytes, bytes]]:
    """Nothing if the packet is not of this form."""
    at, units = 0, []
    while length_bytes and at + length_bytes < len(data):
        stop = at + length_bytes + int.from_bytes(data[at : at + length_bytes])
        if stop > len(data):
            break
        units.append((data[at + length_bytes : stop], b""))
        at = stop
    is_by_lengths = length_bytes and (at == len(data) or not data.startswith(b"\0" + _START))
    return [*units, (b"", data[at:])] if is_by_lengths else []


def _by_start_codes(data: bytes) -> list[tuple[bytes, bytes]]:
    before, *pieces = data.split(_START)
    ends = [found.start() if (found := _END.search(piece)) else len(piece) for piece in pieces]
    return [
        (b"", before),
        *((piece[:end].rstrip(b"\0"), piece[end:]) for piece, end in zip(pieces, ends, strict=True)),
    ]


def extradata_units(codec: str, extradata: bytes) -> Iterator[bytes]:
    """Those in a stream's extradata, whether it has start codes or is an MP4's configuration."""
    if not length_prefix_bytes(codec, extradata):
        yield from (unit for unit, _ in _by_start_codes(extradata))
        return
    at, lists = (5, 2) if codec == "h264" else (23, int.from_bytes(extradata[22:23]))
    for number in range(lists):
        if codec == "h264":
            count, at = int.from_bytes(extradata[at : at + 1]) & (0xFF if number else 0x1F), at + 1
        else:
            count, at = int.from_bytes(extradata[at + 1 : at + 3]), at + 3
        for _ in range(min(count, len(extradata) - at)):
            start = at + 2
            at = start + int.from_bytes(extradata[at:start])
            yield extradata[start:at]


class ParameterSets:
    """The parameter sets that are in force at some point of an H.264 or HEVC stream."""

    def __init__(self, codec: str) -> None:
        self._codec = codec
        self._by_name: dict[tuple[int, int], bytes] = {}

    @property
    def units(self) -> tuple[bytes, ...]:
        """All of them, in an order in which a decoder can take them."""
        return tuple(self._by_name[name] for name in sorted(self._by_name))

    def update(self, units: Iterable[bytes]) -> bool:
        """Take in the sets among these NAL units, and return whether no other set is in force."""
        new_sets = {
            parameter_set_key(unit, self._codec): unit
            for unit in units
            if nal_role(unit, self._codec) is NalRole.PARAMETER_SET
        }
        self._by_name |= new_sets
        return len(new_sets) == len(self._by_name)


def parameter_set_key(unit: bytes, codec: str) -> tuple[int, int]:
    """A parameter set's type and id. It takes the place of an earlier one of the same name."""
    head = unit[:160].replace(b"\0\0\3", b"\0\0").ljust(160, b"\0")
    bits = f"{int.from_bytes(head):01280b}"
    if codec == "h264":
        kind = unit[0] & 31
        return kind, _golomb(bits[32 if kind == 7 else 8 :])
    kind = unit[0] >> 1
    if kind == 32:
        return kind, int(bits[16:20], 2)
    if kind == 34:
        return kind, _golomb(bits[16:])
    layers, flags = int(bits[20:23], 2), bits[120:136]  # The id follows a profile and level for each.
    sizes = (88 * int(flags[2 * k]) + 8 * int(flags[2 * k + 1]) for k in range(layers))
    return kind, _golomb(bits[120 + 16 * bool(layers) + sum(sizes) :])


def _golomb(bits: str) -> int:
    """No id is above 255, so whatever is counts as 256."""
    zeros = bits.find("1")
    return min(int(bits[: 2 * zeros + 1], 2) - 1, 256) if zeros >= 0 else 256


# The fields of a NAL unit's first byte, and the types of unit that are read.
_TYPE_BITS = 0x1F
_REFERENCE_BITS = 0x60
_SLICE = 1
_IDR_SLICE = 5
_SEQUENCE_SET = 7
_PICTURE_SET = 8
_I_SLICE_TYPE = 2
# The H.264 profiles whose sequence parameter sets state a chroma format, depths and scaling lists.
_HIGH_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244}
# The fields that are read lie within this many bytes of a slice or a picture parameter set.
_SLICE_HEADER_BYTES = 16


class _SequenceParameterSet(NamedTuple):
    """What is needed of a sequence parameter set to read ``frame_num``."""

    frame_num_bits: int
    has_colour_plane_id: bool


class _Bits:
    """Reads the fields of a NAL unit after its header. Reading past the end raises ValueError."""

    def __init__(self, unit: bytes) -> None:
        payload = unit[1:].replace(b"\0\0\3", b"\0\0")
        self._bits = f"{int.from_bytes(payload):0{8 * len(payload)}b}"
        self._position = 0

    def fixed(self, count: int) -> int:
        self._position += count
        if self._position > len(self._bits):
            raise ValueError("The unit ends inside a field.")
        return int(self._bits[self._position - count : self._position], 2)

    def unsigned(self) -> int:
        """Read an Exp-Golomb code."""
        zeros = self._bits.index("1", self._position) - self._position
        return self.fixed(2 * zeros + 1) - 1

    def signed(self) -> int:
        code = self.unsigned()
        return (code + 1) // 2 if code % 2 else -(code // 2)


def is_intra_slice(unit: bytes) -> bool:
    """Whether an H.264 slice needs no other picture."""
    try:
        bits = _Bits(unit[:_SLICE_HEADER_BYTES])
        bits.unsigned()  # first_mb_in_slice
        return bits.unsigned() % 5 == _I_SLICE_TYPE
    except ValueError:
        return False


class FrameNumGapDetector:
    """Follows ``frame_num`` through an H.264 stream. It rises by one after each reference frame (7.4.3).

    A stream may declare that it allows gaps. Many cameras do, and leave none, so that is ignored.
    """

    def __init__(self) -> None:
        self._sequences: dict[int, _SequenceParameterSet] = {}
        self._sequence_ids: dict[int, int] = {}
        """The sequence parameter set that each picture parameter set refers to."""
        self._last_reference: int | None = None

    def has_gap_before(self, units: Iterable[bytes]) -> bool:
        """Take in the NAL units of the next packet, and tell whether frames are missing before it."""
        has_gap = False
        for unit in filter(None, units):
            kind = unit[0] & _TYPE_BITS
            try:
                if kind == _SEQUENCE_SET:
                    self._read_sequence_set(_Bits(unit))
                elif kind == _PICTURE_SET:
                    bits = _Bits(unit[:_SLICE_HEADER_BYTES])
                    picture_set_id = bits.unsigned()
                    self._sequence_ids[picture_set_id] = bits.unsigned()
                elif kind in (_SLICE, _IDR_SLICE):
                    has_gap |= self._read_slice(unit)
            except (ValueError, KeyError):  # The decoder complains of such a unit itself.
                self._last_reference = None
        return has_gap

    def _read_slice(self, unit: bytes) -> bool:
        """Read a slice's header, and return whether its ``frame_num`` leaves a gap."""
        bits = _Bits(unit[:_SLICE_HEADER_BYTES])
        bits.unsigned()  # first_mb_in_slice
        bits.unsigned()  # slice_type
        sequence = self._sequences[self._sequence_ids[bits.unsigned()]]
        if sequence.has_colour_plane_id:
            bits.fixed(2)
        frame_num = bits.fixed(sequence.frame_num_bits)

        period = 1 << sequence.frame_num_bits
        previous = None if unit[0] & _TYPE_BITS == _IDR_SLICE else self._last_reference
        is_reference = unit[0] & _REFERENCE_BITS != 0
        has_gap = previous is not None and (frame_num - previous) % period > 1
        if is_reference:
            self._last_reference = frame_num
        elif has_gap:
            self._last_reference = (frame_num - 1) % period
        return has_gap

    def _read_sequence_set(self, bits: _Bits) -> None:
        """Read as far as the length of ``frame_num`` (7.3.2.1.1)."""
        profile = bits.fixed(8)
        bits.fixed(16)  # The constraints and the level
        sequence_id = bits.unsigned()
        has_colour_plane_id = False
        if profile in _HIGH_PROFILES:
            is_444 = bits.unsigned() == 3
            has_colour_plane_id = is_444 and bool(bits.fixed(1))
            bits.unsigned()  # The depth of luma
            bits.unsigned()  # The depth of chroma
            bits.fixed(1)  # qpprime_y_zero_transform_bypass_flag
            if bits.fixed(1):
                _skip_scaling_lists(bits, 12 if is_444 else 8)

        frame_num_bits = 4 + bits.unsigned()
        if frame_num_bits > 16:
            raise ValueError("frame_num is too long.")
        self._sequences[sequence_id] = _SequenceParameterSet(frame_num_bits, has_colour_plane_id)


def _skip_scaling_lists(bits: _Bits, count: int) -> None:
    for number in range(count):
        if not bits.fixed(1):
            continue
        scale = 8
        for _ in range(16 if number < 6 else 64):
            scale = (scale + bits.signed()) % 256
            if not scale:  # The rest of the list repeats the last value.
                break
