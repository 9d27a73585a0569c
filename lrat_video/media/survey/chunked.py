"""Find what an AVI, Dahua or Matroska (or WebM) file has beside its packets and its index.

Each of these containers is a series of chunks that state their own sizes. ``files.py`` calls the parser for
the file's format, which walks the chunks and keeps the unknown ones as extras, to be stored as they are.
Bytes that it cannot parse are kept too, up to the next chunk of media. Each parser returns the size of the
*payload*, which is the bytes in the packets of all streams, so that the caller can tell whether FFmpeg gave
them all. For an AVI, only pictures and sound are counted, and for Matroska the size is a lower bound.
"""

import re
from typing import NamedTuple

from ..bitstream.file_bytes import FileBytes
from .findings import UNREAD_LABEL, SurveyFindings

# The AVI chunks that hold other chunks, after four bytes for the list's type.
_AVI_LISTS = (b"RIFF", b"LIST")
# A plausible kind of AVI chunk: four printable characters.
_FOURCC = re.compile(rb"[ -~]{4}")
# The AVI chunks that are headers or indexes, or that name the software or the title.
_AVI_STRUCTURE = re.compile(rb"avih|strh|strf|strn|vprp|dmlh|indx|idx1|ix[0-9]{2}|[0-9]{2}ix|ISFT|INAM")
# The AVI chunks of pictures and sound, which start with their stream's number.
_AVI_MEDIA = re.compile(rb"[0-9]{2}(dc|db|wb)")
# A muxer starts the JUNK chunk that it reserves for a later index with a header of up to this many bytes.
_AVI_RESERVED_HEADER_BYTES = 16

# The start of every record in a Dahua file.
_DAHUA_MAGIC = re.compile(b"DHAV")
# The types of record that hold sound or pictures.
_DAHUA_MEDIA_TYPES = (0xF0, 0xFB, 0xFC, 0xFD)
# The size of a record's header, without its extension.
_DAHUA_HEADER_BYTES = 24
# The size of the footer that ends a record.
_DAHUA_FOOTER_BYTES = 8

# The IDs of Matroska elements, named as in its specification.
_SEGMENT = 0x18538067
_CLUSTER = 0x1F43B675
_BLOCK_GROUP = 0xA0
_SIMPLE_BLOCK = 0xA3
_BLOCK = 0xA1
_VOID = 0xEC
# The labels of the elements that are kept as extras, by ID.
_MATROSKA_EXTRAS = {
    0x1941A469: "attachments",
    0x1043A770: "chapters",
    0x75A1: "block-additions",
    0xA4: "codec-state",
}
# The elements that are passed over: the header, and the seek head, info, tracks, cues and tags.
_MATROSKA_STRUCTURE = {0x1A45DFA3, 0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1254C367}
# So are a checksum; a cluster's time and positions; and a block's duration, references and padding.
_MATROSKA_STRUCTURE |= {0xBF, 0xE7, 0xA7, 0xAB, 0x5854, 0x9B, 0xFA, 0xFB, 0x75A2}
# The start of a cluster, at which parsing goes on after damage.
_CLUSTER_START = re.compile(re.escape(_CLUSTER.to_bytes(4)))
# A muxer may leave this many bytes of an older element in a Void.
_MAX_STALE_VOID_BYTES = 64


def survey_avi(findings: SurveyFindings) -> int:
    """Keep an AVI's unknown chunks and stray bytes, and return the size of its payload in bytes."""
    file = findings.file
    offset = 0
    media_bytes = 0
    while offset < file.size:
        header = file.read_at(offset, 8)
        kind = header[:4]
        size = int.from_bytes(header[4:], "little")
        stop = offset + 8 + size + size % 2
        if kind in _AVI_LISTS:
            stop = offset + 12  # Go on with its children.
        elif _AVI_MEDIA.match(kind):
            media_bytes += min(size, file.size - offset - 8)
        elif _AVI_STRUCTURE.match(kind):
            pass
        elif not _FOURCC.match(kind) or stop > file.size + 1:  # The last chunk may lack its padding byte.
            stop = file.find(_AVI_MEDIA, offset + 1)
            findings.keep_unknown(offset, stop)
        else:
            reserved_bytes = 0 if media_bytes else _AVI_RESERVED_HEADER_BYTES
            is_filler = kind == b"JUNK" and findings.is_padding(offset + 8 + reserved_bytes, stop)
            if not is_filler:
                findings.keep_range(f"chunk {kind.decode().strip()}", offset, min(stop, file.size))
        offset = stop
    return media_bytes


def survey_dahua(findings: SurveyFindings) -> int:
    """Keep a Dahua file's other records and stray bytes, and return the size of its payload in bytes."""
    file = findings.file
    offset = 0
    media_bytes = 0
    while offset < file.size:
        # Byte 4 of a header is the record's type, and bytes 12 to 15 are the whole record's size.
        header = file.read_at(offset, _DAHUA_HEADER_BYTES)
        stop = min(offset + int.from_bytes(header[12:16], "little"), file.size)
        if not _DAHUA_MAGIC.match(header) or stop < offset + _DAHUA_HEADER_BYTES:
            stop = file.find(_DAHUA_MAGIC, offset + 1)
            findings.keep_unknown(offset, stop, UNREAD_LABEL if media_bytes else "header")
        elif header[4] in _DAHUA_MEDIA_TYPES:
            extension_bytes = header[22]
            media_bytes += max(stop - offset - _DAHUA_HEADER_BYTES - extension_bytes - _DAHUA_FOOTER_BYTES, 0)
        else:
            findings.keep_range(f"record {header[4]:x}", offset, stop)
        offset = stop
    return media_bytes


class _EbmlElement(NamedTuple):
    """A Matroska element's ID, and its offsets in the file."""

    id: int
    body_start: int
    stop: int


def _element_at(file: FileBytes, offset: int) -> _EbmlElement:
    """Parse an element's header. The leading zeros of the ID, and of the size, give their lengths."""
    header = file.read_at(offset, 12).ljust(18, b"\0")
    id_bytes = 9 - header[0].bit_length()
    size_bytes = 9 - header[id_bytes].bit_length()
    size = int.from_bytes(header[id_bytes : id_bytes + size_bytes]) % (1 << 7 * size_bytes)
    body_start = offset + id_bytes + size_bytes
    return _EbmlElement(int.from_bytes(header[:id_bytes]), body_start, body_start + size)


def survey_matroska(findings: SurveyFindings) -> int:
    """Keep a Matroska file's other elements, and return a lower bound on the size of its payload in bytes.

    An element with an unknown ID is taken for damage, and all up to the next cluster is kept as unread.
    """
    file = findings.file
    offset = 0
    media_bytes = 0
    while offset < file.size:
        element_id, body_start, stop = _element_at(file, offset)
        if element_id in (_SEGMENT, _CLUSTER, _BLOCK_GROUP):
            # Go on with its children. A parent may state no size.
            stop = body_start
        elif element_id in (_SIMPLE_BLOCK, _BLOCK):
            # A block has 4 bytes of track, time and flags. If it laces several frames together, their
            # count less one follows, and then their sizes, for each of which 3 bytes are allowed.
            header = file.read_at(body_start, 5).ljust(5, b"\0")
            is_laced = header[3] & 6
            lacing_bytes = 3 * (header[4] + 1) if is_laced else 0
            media_bytes += max(min(stop, file.size) - body_start - 4 - lacing_bytes, 0)
        elif element_id in _MATROSKA_EXTRAS:
            findings.keep_range(_MATROSKA_EXTRAS[element_id], offset, min(stop, file.size))
        elif element_id == _VOID:
            findings.keep_unknown(body_start + _MAX_STALE_VOID_BYTES, stop, "void")
        elif element_id not in _MATROSKA_STRUCTURE:
            stop = file.find(_CLUSTER_START, offset + 1)
            findings.keep_unknown(offset, stop)
        offset = stop
    return media_bytes
