"""Split H.264 and HEVC packets into NAL units, and read the few header fields that we need.

The video reader uses this on a camera's packets, and the decoder on stored ones.

* A *NAL unit* is the smallest piece of a stream. Its first byte (two in HEVC) gives its type. In a packet,
  each unit follows either a start code, as in a raw stream, or its length, as in an MP4.
* A *parameter set* is a unit with settings that later slices refer to by its id. There are video (VPS, in
  HEVC only), sequence (SPS) and picture (PPS) parameter sets.
* *Extradata* is FFmpeg's name for a stream's header in its container, which holds the first parameter sets.

``FrameNumGapDetector`` tells what FFmpeg does not: that an H.264 reference frame is lost. FFmpeg silently
makes such a frame up, and every picture up to the next keyframe is predicted from that. HEVC has no such
check here; see hevc_damage.py.

Numbers in brackets, such as (7.4.3), are clauses of ITU-T H.264.
"""

import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

_START_CODE = b"\x00\x00\x01"
_LONG_START_CODE = b"\0" + _START_CODE
# These bytes never occur inside a NAL unit, so they mark its end.
_END_OF_UNIT = re.compile(rb"\x00\x00[\x00\x02]")
# The byte of an MP4's extradata whose lowest two bits give the size of a length prefix, less one.
_PREFIX_SIZE_OFFSET = {"h264": 4, "hevc": 21}

# The fields of the first byte of an H.264 unit. The forbidden bit is 0 in any valid unit.
_FORBIDDEN_BIT = 0x80
_REFERENCE_BITS = 0x60
_TYPE_BITS = 0x1F
# The types of unit whose fields are read.
_H264_SLICE = 1
_H264_IDR_SLICE = 5
_H264_SPS = 7
_H264_PPS = 8
_HEVC_VPS = 32
_HEVC_PPS = 34
# The slice_type of an H.264 intra slice, modulo 5.
_I_SLICE_TYPE = 2
# This slice_type says that all the slices of its picture are I slices.
_ALL_I_SLICES_TYPE = 7
# The H.264 profiles whose sequence parameter sets state a chroma format, depths and scaling lists.
_HIGH_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244}
# The fields that are read lie within this many bytes of an H.264 slice or picture parameter set.
_SLICE_HEADER_BYTES = 16
# The id of any parameter set lies within this many bytes of its start.
_PARAMETER_SET_HEAD_BYTES = 160
# No valid id is above 255. One that is, or that cannot be read, counts as this.
_INVALID_ID = 256


class NalRole(Enum):
    """What a NAL unit is for, in terms that hold for both codecs."""

    SLICE = auto()  # A part of a picture
    SEI = auto()  # Supplemental information, such as a camera's own data
    PARAMETER_SET = auto()
    DELIMITER = auto()  # The start of a picture, the end of a sequence, or the like
    FILLER = auto()  # Padding, or an empty unit
    UNREAD = auto()  # Anything else. That includes other layers and views, which no decoder here shows.


# The role of each nal_unit_type.
_H264_ROLES = {
    **dict.fromkeys(range(1, 6), NalRole.SLICE),
    6: NalRole.SEI,
    **dict.fromkeys((7, 8), NalRole.PARAMETER_SET),
    **dict.fromkeys((9, 10, 11, 13, 14), NalRole.DELIMITER),
    12: NalRole.FILLER,
}
_HEVC_ROLES = {
    **dict.fromkeys(range(32), NalRole.SLICE),
    **dict.fromkeys((32, 33, 34), NalRole.PARAMETER_SET),
    **dict.fromkeys((35, 36, 37), NalRole.DELIMITER),
    38: NalRole.FILLER,
    **dict.fromkeys((39, 40), NalRole.SEI),
}


def nal_role(unit: bytes, codec: str) -> NalRole:
    """Return what a NAL unit is for. ``codec`` is "h264" or "hevc"."""
    if not unit:
        return NalRole.FILLER
    # The forbidden bit stays in the type, so a unit that has it set gets no role.
    if codec == "h264":
        role = _H264_ROLES.get(unit[0] & (_FORBIDDEN_BIT | _TYPE_BITS))
        payload = unit[1:]
    else:
        layer_id = int.from_bytes(unit[:2]) >> 3 & 0x3F
        role = None if layer_id else _HEVC_ROLES.get(unit[0] >> 1)
        payload = unit[2:]

    # True filler holds nothing but 0xFF and a stop bit.
    if role is None or (role is NalRole.FILLER and payload.strip(b"\xff\x80")):
        return NalRole.UNREAD
    return role


def length_prefix_bytes(codec: str, extradata: bytes) -> int:
    """Return the size of the length before each NAL unit in a stream's packets, or 0 for start codes."""
    offset = _PREFIX_SIZE_OFFSET.get(codec, len(extradata))
    if len(extradata) <= offset or extradata.startswith((_START_CODE, _LONG_START_CODE)):
        return 0
    return 1 + extradata[offset] % 4


def split_nal_units(data: bytes, prefix_bytes: int) -> list[tuple[bytes, bytes]]:
    """Split a packet into pairs: a NAL unit, and the stray bytes after it that belong to no unit.

    Either may be empty. ``prefix_bytes`` is the result of ``length_prefix_bytes``.
    """
    return _split_by_lengths(data, prefix_bytes) or _split_by_start_codes(data)


def decodable_units(data: bytes, codec: str, prefix_bytes: int) -> tuple[bytes, ...]:
    """Return a packet's NAL units, without filler and without those whose role is ``UNREAD``."""
    units = (unit for unit, _ in split_nal_units(data, prefix_bytes))
    return tuple(unit for unit in units if nal_role(unit, codec) not in (NalRole.FILLER, NalRole.UNREAD))


def _split_by_lengths(data: bytes, prefix_bytes: int) -> list[tuple[bytes, bytes]]:
    """Split a packet whose units have length prefixes. Return an empty list if it is not of that form."""
    if not prefix_bytes:
        return []

    position = 0
    units = []
    while position + prefix_bytes < len(data):
        start = position + prefix_bytes
        stop = start + int.from_bytes(data[position:start])
        if stop > len(data):
            break
        units.append((data[start:stop], b""))
        position = stop

    # A packet may have start codes, whatever the extradata says.
    if position != len(data) and data.startswith(_LONG_START_CODE):
        return []
    return [*units, (b"", data[position:])]


def _split_by_start_codes(data: bytes) -> list[tuple[bytes, bytes]]:
    before_first_unit, *pieces = data.split(_START_CODE)
    units = [(b"", before_first_unit)]
    for piece in pieces:
        end_mark = _END_OF_UNIT.search(piece)
        end = end_mark.start() if end_mark else len(piece)
        units.append((piece[:end].rstrip(b"\0"), piece[end:]))
    return units


def extradata_units(codec: str, extradata: bytes) -> Iterator[bytes]:
    """Yield the NAL units in a stream's extradata, whether it has start codes or is an MP4's avcC or hvcC."""
    if not length_prefix_bytes(codec, extradata):
        yield from (unit for unit, _ in _split_by_start_codes(extradata))
        return

    # After a fixed header come lists of units. H.264 has one of SPS and one of PPS. HEVC states how many.
    if codec == "h264":
        position = 5
        list_count = 2
    else:
        position = 23
        list_count = int.from_bytes(extradata[22:23])

    for list_index in range(list_count):
        if codec == "h264":
            count_mask = 0xFF if list_index else 0x1F
            unit_count = int.from_bytes(extradata[position : position + 1]) & count_mask
            position += 1
        else:
            # The count follows a byte with the units' type.
            unit_count = int.from_bytes(extradata[position + 1 : position + 3])
            position += 3
        # Each unit follows its length in two bytes. A damaged count is bounded by the bytes that are left.
        for _ in range(min(unit_count, len(extradata) - position)):
            start = position + 2
            position = start + int.from_bytes(extradata[position:start])
            yield extradata[start:position]


class ParameterSets:
    """The parameter sets that are in force at some point of an H.264 or HEVC stream."""

    def __init__(self, codec: str) -> None:
        self._codec = codec
        self._by_key: dict[tuple[int, int], bytes] = {}

    @property
    def units(self) -> tuple[bytes, ...]:
        """All sets in force, sorted by type, so that each comes after those that it refers to."""
        return tuple(self._by_key[key] for key in sorted(self._by_key))

    def update(self, units: Iterable[bytes]) -> bool:
        """Take in the parameter sets among these NAL units. Return whether they are now the only ones."""
        new_sets = {
            parameter_set_key(unit, self._codec): unit
            for unit in units
            if nal_role(unit, self._codec) is NalRole.PARAMETER_SET
        }
        self._by_key |= new_sets
        return len(new_sets) == len(self._by_key)


def parameter_set_key(unit: bytes, codec: str) -> tuple[int, int]:
    """Return a parameter set's NAL type and id. A set replaces any earlier one that has the same key."""
    head = remove_emulation_prevention(unit[:_PARAMETER_SET_HEAD_BYTES]).ljust(
        _PARAMETER_SET_HEAD_BYTES, b"\0"
    )
    bits = _bit_string(head)
    if codec == "h264":
        unit_type = unit[0] & _TYPE_BITS
        # The id follows the header's byte, and in an SPS three more with the profile and level.
        id_position = 32 if unit_type == _H264_SPS else 8
        return unit_type, _parse_id(bits[id_position:])

    # HEVC's header has 16 bits. In a VPS and a PPS the id comes next, and in a VPS it has four bits.
    unit_type = unit[0] >> 1
    if unit_type == _HEVC_VPS:
        return unit_type, int(bits[16:20], 2)
    if unit_type == _HEVC_PPS:
        return unit_type, _parse_id(bits[16:])

    # In an SPS, the general profile and level end at bit 120. If there are sub-layers, 16 bits follow, with
    # two flags for each: whether it has a profile of 88 bits, and a level of 8. The id comes after those.
    sub_layers = int(bits[20:23], 2)
    id_position = 120
    if sub_layers:
        flags = bits[120:136]
        id_position += len(flags)
        for k in range(sub_layers):
            id_position += 88 * int(flags[2 * k]) + 8 * int(flags[2 * k + 1])
    return unit_type, _parse_id(bits[id_position:])


def _parse_id(bits: str) -> int:
    """Return the Exp-Golomb code at the start of a string of bits, but no more than ``_INVALID_ID``."""
    zeros = bits.find("1")
    if zeros < 0:
        return _INVALID_ID
    return min(int(bits[: 2 * zeros + 1], 2) - 1, _INVALID_ID)


def remove_emulation_prevention(data: bytes) -> bytes:
    """Remove the bytes that an encoder inserts to keep start codes from occurring inside a NAL unit."""
    return data.replace(b"\0\0\3", b"\0\0")


def _bit_string(data: bytes) -> str:
    """Return bytes as a string of 0 and 1, highest bit first."""
    return f"{int.from_bytes(data):0{8 * len(data)}b}"


class _SequenceParameterSet(NamedTuple):
    """What is needed of a sequence parameter set to read ``frame_num``, and to judge a gap in it."""

    frame_num_bits: int
    has_colour_plane_id: bool
    max_reference_frames: int
    is_progressive: bool


class _H264FieldReader:
    """Reads the fields of a NAL unit after its header. Reading past the end raises ValueError."""

    def __init__(self, unit: bytes) -> None:
        self._bits = _bit_string(remove_emulation_prevention(unit[1:]))
        self._position = 0

    def fixed(self, count: int) -> int:
        """Read an unsigned number of ``count`` bits."""
        self._position += count
        if self._position > len(self._bits):
            raise ValueError("The unit ends inside a field.")
        return int(self._bits[self._position - count : self._position], 2)

    def unsigned(self) -> int:
        """Read an unsigned Exp-Golomb code."""
        zeros = self._bits.index("1", self._position) - self._position
        return self.fixed(2 * zeros + 1) - 1

    def signed(self) -> int:
        """Read a signed Exp-Golomb code."""
        code = self.unsigned()
        return (code + 1) // 2 if code % 2 else -(code // 2)


def is_intra_slice(unit: bytes) -> bool:
    """Whether an H.264 slice is an I slice, which needs no other picture. False if it cannot be read."""
    try:
        bits = _H264FieldReader(unit[:_SLICE_HEADER_BYTES])
        bits.unsigned()  # first_mb_in_slice
        return bits.unsigned() % 5 == _I_SLICE_TYPE
    except ValueError:
        return False


class FrameNumGapDetector:
    """Follows ``frame_num`` through an H.264 stream. It rises by one after each reference frame (7.4.3).

    A gap is reported even if the stream declares that it allows gaps. Many cameras declare it and leave none.

    A gap is not reported at a picture that starts afresh: an IDR, or an intra reference picture in a
    progressive stream that keeps only one reference frame. No picture from there on can be predicted from a
    lost one.

    After such a gap, FFmpeg may still drop intact pictures as out of order. ``media/survey`` notices that by
    counting frames. It cannot count them in an interlaced stream, so there only an IDR starts afresh.
    """

    def __init__(self) -> None:
        self._sequences: dict[int, _SequenceParameterSet] = {}
        # For the id of each picture parameter set, that of the sequence parameter set that it refers to.
        self._sequence_ids: dict[int, int] = {}
        # The frame_num of the last reference frame, if it is known.
        self._last_reference: int | None = None

    def has_gap_before(self, units: Iterable[bytes]) -> bool:
        """Take in the NAL units of the next packet, and tell whether frames are missing before it."""
        has_gap = False
        for unit in filter(None, units):
            unit_type = unit[0] & _TYPE_BITS
            try:
                if unit_type == _H264_SPS:
                    self._read_sequence_set(_H264FieldReader(unit))
                elif unit_type == _H264_PPS:
                    bits = _H264FieldReader(unit[:_SLICE_HEADER_BYTES])
                    picture_set_id = bits.unsigned()
                    self._sequence_ids[picture_set_id] = bits.unsigned()
                elif unit_type in (_H264_SLICE, _H264_IDR_SLICE):
                    has_gap |= self._read_slice(unit)
            except (ValueError, KeyError):  # The decoder complains of such a unit itself.
                self._last_reference = None
        return has_gap

    def _read_slice(self, unit: bytes) -> bool:
        """Read a slice's header, and return whether its ``frame_num`` leaves a gap."""
        bits = _H264FieldReader(unit[:_SLICE_HEADER_BYTES])
        bits.unsigned()  # first_mb_in_slice
        slice_type = bits.unsigned()
        picture_set_id = bits.unsigned()
        sequence = self._sequences[self._sequence_ids[picture_set_id]]
        if sequence.has_colour_plane_id:
            bits.fixed(2)  # colour_plane_id
        frame_num = bits.fixed(sequence.frame_num_bits)

        period = 1 << sequence.frame_num_bits
        is_reference = unit[0] & _REFERENCE_BITS != 0
        is_idr = unit[0] & _TYPE_BITS == _H264_IDR_SLICE
        is_only_reference = is_reference and sequence.max_reference_frames <= 1
        is_intra = slice_type == _ALL_I_SLICES_TYPE
        starts_afresh = is_idr or (is_intra and is_only_reference and sequence.is_progressive)
        previous = None if starts_afresh else self._last_reference
        has_gap = previous is not None and (frame_num - previous) % period > 1
        if is_reference:
            self._last_reference = frame_num
        elif has_gap:  # Count the lost frames as seen, so that the gap is reported only once.
            self._last_reference = (frame_num - 1) % period
        return has_gap

    def _read_sequence_set(self, bits: _H264FieldReader) -> None:
        """Read as far as the flag that rules out interlaced coding (7.3.2.1.1)."""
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
            if bits.fixed(1):  # seq_scaling_matrix_present_flag
                _skip_scaling_lists(bits, 12 if is_444 else 8)

        frame_num_bits = 4 + bits.unsigned()
        if frame_num_bits > 16:
            raise ValueError("frame_num is too long.")
        _skip_picture_order_fields(bits)
        max_reference_frames = bits.unsigned()
        bits.fixed(1)  # gaps_in_frame_num_value_allowed_flag
        bits.unsigned()  # The width
        bits.unsigned()  # The height
        is_progressive = bool(bits.fixed(1))  # frame_mbs_only_flag
        self._sequences[sequence_id] = _SequenceParameterSet(
            frame_num_bits, has_colour_plane_id, max_reference_frames, is_progressive
        )


def _skip_picture_order_fields(bits: _H264FieldReader) -> None:
    """Read past the fields of an SPS that say how the order of its pictures is coded."""
    order_count_type = bits.unsigned()
    if order_count_type == 0:
        bits.unsigned()  # log2_max_pic_order_cnt_lsb_minus4
    elif order_count_type == 1:
        bits.fixed(1)  # delta_pic_order_always_zero_flag
        bits.signed()  # offset_for_non_ref_pic
        bits.signed()  # offset_for_top_to_bottom_field
        for _ in range(bits.unsigned()):
            bits.signed()  # offset_for_ref_frame


def _skip_scaling_lists(bits: _H264FieldReader, count: int) -> None:
    """Read past the scaling lists of an SPS: six for 4x4 blocks, and the rest for 8x8 (7.3.2.1.1.1)."""
    for number in range(count):
        if not bits.fixed(1):  # seq_scaling_list_present_flag
            continue
        scale = 8
        for _ in range(16 if number < 6 else 64):
            scale = (scale + bits.signed()) % 256
            if not scale:  # The rest of the list repeats the last value.
                break
