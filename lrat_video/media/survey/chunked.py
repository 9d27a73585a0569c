"""What an AVI or a Dahua file has beside its frames and its index."""

import re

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
