"""Read the first fields of H.264 headers, to tell what FFmpeg does not: that a reference frame is lost.

FFmpeg makes such a frame up without a word, and every picture up to the next keyframe rests on that.
The numbers in brackets are clauses of ITU-T H.264.
"""

from collections.abc import Iterable
from typing import NamedTuple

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
