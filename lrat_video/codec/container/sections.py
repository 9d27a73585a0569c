"""The frame of a .lrat file: a magic number, a version, then typed and checksummed sections."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ...base.errors import DamagedFileError
from ..format.limits import MAX_SECTION_BYTES

MAGIC, FORMAT_VERSION = b"LRAT", 3
PREAMBLE_SIZE = 6
HEADER_TAG, BACKGROUND_TAG, CHUNK_TAG, ACTIVITY_TAG, ORIGINS_TAG, INDEX_TAG = (
    b"HEAD",
    b"BACK",
    b"CHNK",
    b"ACTV",
    b"ORIG",
    b"INDX",
)
EXTRAS_TAG = b"XTRA"
SPARE_ORIGINS_TAG = b"SPAR"
PARITY_TAG = b"PRTY"
SECTION_OVERHEAD = 12
# The bytes that a disk loses at once. Losing them costs no more than the chunks that they touch.
SECTOR_SIZE = 4096

_OPENING = struct.Struct("<4sI")
# The bytes of a section before its payload: its tag and its length.
SECTION_HEADER_SIZE = _OPENING.size
_KNOWN = re.compile(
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
_WINDOW = 1 << 20


class Section(NamedTuple):
    tag: bytes
    offset: int
    payload: bytes

    @property
    def end(self) -> int:
        return self.offset + SECTION_OVERHEAD + len(self.payload)


def preamble(version: int) -> bytes:
    return MAGIC + version.to_bytes(2, "little")


def pack_section(tag: bytes, payload: bytes) -> bytes:
    body = _OPENING.pack(tag, len(payload)) + payload
    return body + zlib.crc32(body).to_bytes(4, "little")


def size_of(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END)


def read_section(file: BinaryIO, offset: int, wanted: bytes | None = None) -> Section:
    room = size_of(file) - offset - SECTION_OVERHEAD
    if offset < 0 or room < 0:
        raise DamagedFileError("a section is missing")
    file.seek(offset)
    opening = file.read(_OPENING.size)
    tag, length = _OPENING.unpack(opening)
    if length > min(room, MAX_SECTION_BYTES) or tag != (wanted or tag):
        raise DamagedFileError("a section has the wrong type or length")
    payload = file.read(length)
    if zlib.crc32(payload, zlib.crc32(opening)).to_bytes(4, "little") != file.read(4):
        raise DamagedFileError("a checksum does not match")
    return Section(tag, offset, payload)


def scan_sections(
    file: BinaryIO, broken: list[int] | None = None, start: int = PREAMBLE_SIZE
) -> Iterator[Section]:
    """Every intact section. After damage, whose offset goes to ``broken``, it looks for the next known tag.

    False starts may read the file only a few times over, so that no file takes quadratic time.
    """
    offset: int | None = start
    budget = 16 * size_of(file) + (1 << 26)
    while offset is not None and budget > 0:
        try:
            section = read_section(file, offset)
        except DamagedFileError:
            if broken is not None and offset < size_of(file):
                broken.append(offset)
            budget -= max(file.tell() - offset, 1024)
            offset = _next_tag(file, offset + 1)
        else:
            yield section
            offset = section.end


def _next_tag(file: BinaryIO, offset: int) -> int | None:
    window = 256
    while True:
        file.seek(offset)
        data = file.read(window)
        if found := _KNOWN.search(data):
            return offset + found.start()
        if len(data) < window:
            return None
        offset, window = offset + window - 3, min(2 * window, _WINDOW)


def all_checksums_match(file: BinaryIO, version: int = FORMAT_VERSION) -> bool:
    """Whether the file has this version, and then only intact sections up to an index. Nothing is decoded."""
    broken: list[int] = []
    last_tag = None
    for section in scan_sections(file, broken):
        last_tag = section.tag
    file.seek(0)
    return not broken and last_tag == INDEX_TAG and file.read(PREAMBLE_SIZE) == preamble(version)
