"""What an AVI or a Dahua file has beside its frames and its index.

What a Matroska or WebM file has beside its blocks and its index.
"""

import re
from typing import NamedTuple

from ..bitstream.file_bytes import FileBytes
from .findings import UNREAD_LABEL, SurveyFindings

_LISTS, _FOURCC = (b"RIFF", b"LIST"), re.compile(rb"[ -~]{4}")
_AVI_STRUCTURE = re.compile(rb"avih|strh|strf|strn|vprp|dmlh|indx|idx1|ix[0-9]{2}|[0-9]{2}ix|ISFT|INAM")
_MEDIA = re.compile(rb"[0-9]{2}(dc|db|wb)")
_RESERVED = 16
"""A muxer starts the room that it keeps for a later index with a header of up to this many bytes."""

_DAHUA = re.compile(b"DHAV")
_DAHUA_MEDIA, _DAHUA_HEAD, _DAHUA_TAIL = (0xF0, 0xFB, 0xFC, 0xFD), 24, 8


def survey_avi(findings: SurveyFindings) -> int:
    """Returns the bytes that should come as packets."""
    file, at, media = findings.file, 0, 0
    while at < file.size:
        head = file.read_at(at, 8)
        kind, size = head[:4], int.from_bytes(head[4:], "little")
        stop = at + 8 + size + size % 2
        if kind in _LISTS:
            stop = at + 12
        elif _MEDIA.match(kind):
            media += min(size, file.size - at - 8)
        elif _AVI_STRUCTURE.match(kind):
            pass
        elif not _FOURCC.match(kind) or stop > file.size + 1:
            stop = file.find(_MEDIA, at + 1)
            findings.keep_unknown(at, stop)
        elif kind != b"JUNK" or not findings.is_padding(at + 8 + (0 if media else _RESERVED), stop):
            findings.keep_range(f"chunk {kind.decode().strip()}", at, min(stop, file.size))
        at = stop
    return media


def survey_dahua(findings: SurveyFindings) -> int:
    """Returns the bytes that should come as packets."""
    file, at, media = findings.file, 0, 0
    while at < file.size:
        head = file.read_at(at, _DAHUA_HEAD)
        stop = min(at + int.from_bytes(head[12:16], "little"), file.size)
        if not _DAHUA.match(head) or stop < at + _DAHUA_HEAD:
            stop = file.find(_DAHUA, at + 1)
            findings.keep_unknown(at, stop, UNREAD_LABEL if media else "header")
        elif head[4] in _DAHUA_MEDIA:
            media += max(stop - at - _DAHUA_HEAD - head[22] - _DAHUA_TAIL, 0)
        else:
            findings.keep_range(f"record {head[4]:x}", at, stop)
        at = stop
    return media


_SEGMENT, _CLUSTER, _GROUP, _SIMPLE_BLOCK, _BLOCK, _VOID = 0x18538067, 0x1F43B675, 0xA0, 0xA3, 0xA1, 0xEC
_KEPT = {0x1941A469: "attachments", 0x1043A770: "chapters", 0x75A1: "block-additions", 0xA4: "codec-state"}
_MATROSKA_STRUCTURE = {0x1A45DFA3, 0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1254C367}
"""The header, and the seek head, info, tracks, cues and tags."""
_MATROSKA_STRUCTURE |= {0xBF, 0xE7, 0xA7, 0xAB, 0x5854, 0x9B, 0xFA, 0xFB, 0x75A2}
"""A checksum; a cluster's time and places; a block's duration, references and padding."""
_NEXT_CLUSTER = re.compile(re.escape(_CLUSTER.to_bytes(4)))
_MOST_SPARE = 64
"""A muxer may leave this much of an older element in a void."""


class _Element(NamedTuple):
    id: int
    body: int
    stop: int


def _element_at(file: FileBytes, at: int) -> _Element:
    head = file.read_at(at, 12).ljust(18, b"\0")
    size_at = 9 - head[0].bit_length()
    length = 9 - head[size_at].bit_length()
    size = int.from_bytes(head[size_at : size_at + length]) % (1 << 7 * length)
    return _Element(int.from_bytes(head[:size_at]), at + size_at + length, at + size_at + length + size)


def survey_matroska(findings: SurveyFindings) -> int:
    """Returns the least bytes that should come as packets. Parents are entered, as they may have no size."""
    file, at, media = findings.file, 0, 0
    while at < file.size:
        kind, body, stop = _element_at(file, at)
        if kind in (_SEGMENT, _CLUSTER, _GROUP):
            stop = body
        elif kind in (_SIMPLE_BLOCK, _BLOCK):
            head = file.read_at(body, 5).ljust(5, b"\0")
            laces = 3 * (head[4] + 1) if head[3] & 6 else 0
            media += max(min(stop, file.size) - body - 4 - laces, 0)
        elif kind in _KEPT:
            findings.keep_range(_KEPT[kind], at, min(stop, file.size))
        elif kind == _VOID:
            findings.keep_unknown(body + _MOST_SPARE, stop, "void")
        elif kind not in _MATROSKA_STRUCTURE:
            stop = file.find(_NEXT_CLUSTER, at + 1)
            findings.keep_unknown(at, stop)
        at = stop
    return media
