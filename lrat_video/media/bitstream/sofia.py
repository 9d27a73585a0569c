"""Parse the raw streams of Xiongmai ("Sofia") recorders, which put sound between the pictures.

Such a file is a series of *records*, each a header and a body. A header starts with 00 00 01 and a type that
no NAL unit has, and ends with the body's length, little-endian. With its bytes counted from 0:

* A keyframe's header has the frame rate in the low five bits of byte 5, the camera's clock in bytes 8 to 11,
  and the length in bytes 12 to 15. The clock is not interpreted.
* Any other picture's header has the length in bytes 4 to 7.
* A sound record's header has the codec in byte 4, a code for the rate in byte 5, and the length in 6 and 7.
* An info record's header also has the length in bytes 6 and 7. Its body is not interpreted.

FFmpeg takes the file for plain H.264 or HEVC, and passes over the sound without a word. So
``media/bitstream/patched_file.py`` hides all but the pictures from FFmpeg, and ``media/read/video.py`` reads
A-law sound itself. ``media/survey/files.py`` picks out the info records, sound of other codecs and the
keyframes' headers, which are then stored as they are.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .file_bytes import FileBytes

# The types of record, as in a header's fourth byte.
INFO = 0xF9
SOUND = 0xFA
KEYFRAME = 0xFC
FRAME = 0xFD
# Samples a second of the A-law sound.
SOUND_RATE = 8000
# A sound record's codec and the code of its rate, if it is A-law at that rate.
_A_LAW = b"\x0e\x02"
# The first four bytes of any record.
_RECORD_START = re.compile(rb"\x00\x00\x01[\xf9\xfa\xfc\xfd]")
# The size of a keyframe's header, which also has the frame rate and the camera's clock.
_KEYFRAME_HEADER_BYTES = 16
# The size of any other header.
_HEADER_BYTES = 8


class SofiaRecord(NamedTuple):
    """One record. ``kind`` is its type, and ``start`` and ``stop`` are byte offsets in the file."""

    kind: int
    start: int
    header: bytes
    stop: int

    @property
    def body_start(self) -> int:
        """The offset at which its header ends."""
        return self.start + len(self.header)

    @property
    def is_a_law(self) -> bool:
        """Whether it holds G.711 A-law sound at ``SOUND_RATE``."""
        return self.kind == SOUND and self.header[4:6] == _A_LAW

    @property
    def frame_rate(self) -> int:
        """The frames a second that a keyframe states, or 0."""
        return self.header[5] & 0x1F if self.kind == KEYFRAME else 0


def _record_at(file: FileBytes, start: int) -> SofiaRecord | None:
    """Return the record at this offset, or None if no complete header is there."""
    header = file.read_at(start, _KEYFRAME_HEADER_BYTES)
    if not _RECORD_START.match(header):
        return None
    kind = header[3]
    header_bytes = _KEYFRAME_HEADER_BYTES if kind == KEYFRAME else _HEADER_BYTES
    if len(header) < header_bytes:
        return None

    header = header[:header_bytes]
    body_bytes = int.from_bytes(header[-2:] if kind in (INFO, SOUND) else header[-4:], "little")
    return SofiaRecord(kind, start, header, stop=min(start + header_bytes + body_bytes, file.size))


def iter_records(file: FileBytes) -> Iterator[SofiaRecord]:
    """Yield a file's records, skipping other bytes. Yield none unless it starts with two in a row."""
    first = _record_at(file, 0)
    # A file that does not start with two records is not a Sofia stream, and the loop is skipped for it.
    start = 0 if first and _record_at(file, first.stop) else file.size
    while start < file.size:
        record = _record_at(file, start)
        if record:
            yield record
        # ``find`` returns the file's size if there is no further record.
        start = record.stop if record else file.find(_RECORD_START, start + 1)
