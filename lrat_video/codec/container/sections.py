"""The framing of a .lrat file: a magic number, a version, and then tagged and checksummed sections.

See docs/format.md, "Container". A section is a four-byte tag, the length of its payload, the payload, and a
CRC-32 of those three. This module packs and reads one, and scans a file, even a damaged one, for those that
are intact. ``writer.py`` and ``reader.py`` build on this, and the payloads are defined elsewhere.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ...base.errors import DamagedFileError
from ..format.limits import MAX_SECTION_BYTES

# The first bytes of every file.
MAGIC = b"LRAT"
# The version that is written. All earlier ones are read too.
FORMAT_VERSION = 3
# The bytes of the version, which follows the magic number.
VERSION_SIZE = 2
# The bytes before the first section: the magic number and the version.
PREAMBLE_SIZE = 6

# The header, which comes first (header.py).
HEADER_TAG = b"HEAD"
# A background that chunks share (background.py).
BACKGROUND_TAG = b"BACK"
# A chunk of frames (chunk.py).
CHUNK_TAG = b"CHNK"
# An original's bytes that are neither pictures nor tracks, or the end of its stream (extras.py).
EXTRAS_TAG = b"XTRA"
# The activity index, for search (activity.py).
ACTIVITY_TAG = b"ACTV"
# The record of the originals, and a spare copy of it (origins.py).
ORIGINS_TAG = b"ORIG"
SPARE_ORIGINS_TAG = b"SPAR"
# Parity for the bytes that several chunks need (repair.py).
PARITY_TAG = b"PRTY"
# The index, which comes last (header.py).
INDEX_TAG = b"INDX"

# What stands before a section's payload: its tag and its length.
_SECTION_HEADER = struct.Struct("<4sI")
SECTION_HEADER_SIZE = _SECTION_HEADER.size
# The bytes of a CRC-32.
CHECKSUM_SIZE = 4
# The bytes of a section besides its payload.
SECTION_OVERHEAD = SECTION_HEADER_SIZE + CHECKSUM_SIZE
# The bytes that a disk loses at once. Parity and spare copies are sized so that such a loss costs no
# chunks except those that lie in that sector.
SECTOR_SIZE = 4096

# After damage, a scan goes on at the next of these tags.
_KNOWN_TAG = re.compile(
    b"|".join(
        [
            HEADER_TAG,
            BACKGROUND_TAG,
            CHUNK_TAG,
            EXTRAS_TAG,
            ACTIVITY_TAG,
            ORIGINS_TAG,
            SPARE_ORIGINS_TAG,
            PARITY_TAG,
            INDEX_TAG,
        ]
    )
)
# The search for a tag reads windows that double in size between these counts of bytes.
_FIRST_SEARCH_WINDOW = 256
_MAX_SEARCH_WINDOW = 1 << 20
# Windows overlap by a tag's length less one, so that a tag across two of them is found.
_WINDOW_OVERLAP = 3
# A false start is an offset at which a scan tries to read a section, and fails. All of them together may read
# the file this many times over, plus these bytes.
_SCAN_BUDGET_MULTIPLE = 16
_SCAN_BUDGET_BYTES = 1 << 26
# Each false start counts as at least this many bytes.
_MIN_FALSE_START_COST = 1024


class Section(NamedTuple):
    """An intact section. ``offset`` is where its tag stands in the file."""

    tag: bytes
    offset: int
    payload: bytes

    @property
    def end(self) -> int:
        """The offset of the next section."""
        return self.offset + SECTION_OVERHEAD + len(self.payload)


def preamble(version: int) -> bytes:
    """Return the bytes before the first section of a file of this format version."""
    return MAGIC + version.to_bytes(VERSION_SIZE, "little")


def pack_section(tag: bytes, payload: bytes) -> bytes:
    """Return a whole section, with its length and its checksum."""
    body = _SECTION_HEADER.pack(tag, len(payload)) + payload
    return body + zlib.crc32(body).to_bytes(CHECKSUM_SIZE, "little")


def size_of(file: BinaryIO) -> int:
    """Return the size of an open file, and leave its position at the end."""
    return file.seek(0, os.SEEK_END)


def read_section(file: BinaryIO, offset: int, expected_tag: bytes | None = None) -> Section:
    """Return the section at this offset. Raise DamagedFileError unless it is intact and as expected."""
    max_length = size_of(file) - offset - SECTION_OVERHEAD
    if offset < 0 or max_length < 0:
        raise DamagedFileError("a section is missing")

    file.seek(offset)
    header = file.read(_SECTION_HEADER.size)
    tag, length = _SECTION_HEADER.unpack(header)
    if length > min(max_length, MAX_SECTION_BYTES) or (expected_tag and tag != expected_tag):
        raise DamagedFileError("a section has the wrong type or length")

    payload = file.read(length)
    if zlib.crc32(payload, zlib.crc32(header)).to_bytes(CHECKSUM_SIZE, "little") != file.read(CHECKSUM_SIZE):
        raise DamagedFileError("a checksum does not match")
    return Section(tag, offset, payload)


def scan_sections(
    file: BinaryIO, broken_offsets: list[int] | None = None, start: int = PREAMBLE_SIZE
) -> Iterator[Section]:
    """Yield the intact sections from ``start`` on. After damage, go on at the next known tag.

    The offset of each section that fails is added to ``broken_offsets``. Once such false starts have used up
    their budget of bytes, the scan stops early without an error, so that no file takes quadratic time.
    """
    offset: int | None = start
    budget = _SCAN_BUDGET_MULTIPLE * size_of(file) + _SCAN_BUDGET_BYTES
    while offset is not None and budget > 0:
        try:
            section = read_section(file, offset)
        except DamagedFileError:
            if broken_offsets is not None and offset < size_of(file):
                broken_offsets.append(offset)
            budget -= max(file.tell() - offset, _MIN_FALSE_START_COST)
            offset = _find_next_tag(file, offset + 1)
        else:
            yield section
            offset = section.end


def _find_next_tag(file: BinaryIO, offset: int) -> int | None:
    """Return the offset of the first known tag from this offset on, or None if there is none."""
    window = _FIRST_SEARCH_WINDOW
    while True:
        file.seek(offset)
        data = file.read(window)
        if match := _KNOWN_TAG.search(data):
            return offset + match.start()
        if len(data) < window:
            return None
        offset = offset + window - _WINDOW_OVERLAP
        window = min(2 * window, _MAX_SEARCH_WINDOW)


def all_checksums_match(file: BinaryIO, version: int = FORMAT_VERSION) -> bool:
    """Whether the file is of this version, has only intact sections, and ends with an index.

    No payload is parsed, and no frame is decoded.
    """
    broken_offsets: list[int] = []
    last_tag = None
    for section in scan_sections(file, broken_offsets):
        last_tag = section.tag
    file.seek(0)
    return not broken_offsets and last_tag == INDEX_TAG and file.read(PREAMBLE_SIZE) == preamble(version)
