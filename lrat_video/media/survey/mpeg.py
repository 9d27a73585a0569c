"""What an MPEG transport or program stream has beside the payloads of the streams that are kept."""

import re

import numpy as np

from ...base.clip import ExtraData
from .findings import UNREAD_LABEL, DemuxSummary, SurveyFindings

_SYNC, _PACKET, _BATCH = 0x47, 188, 4096
_STRIDES = 188, 192, 204
"""With nothing, a time before each packet, or parity after it."""
_TABLES, _NULL, _PROGRAM_MAP = (0x00, 0x01, 0x11), 0x1FFF, 2

_SOUND = re.compile(rb"\x00\x00\x01[\xc0-\xdf]")
_CODE = re.compile(rb"\x00\x00\x01[\xb9-\xff]")
_END, _PACK, _SYSTEM, _MAP, _PRIVATE, _PADDING = 0xB9, 0xBA, 0xBB, 0xBC, 0xBD, 0xBE
_MPEG1_HEADER = re.compile(rb"\xff*(?:[\x40-\x7f].)?(?:[\x20-\x2f].{4}|[\x30-\x3f].{9}|.)?", re.DOTALL)


def survey_transport_stream(findings: SurveyFindings, demuxed: DemuxSummary) -> int:
    """Returns the bytes that should come as packets."""
    file, at, media = findings.file, 0, 0
    runs = {stride: re.compile(rb"G(?:.{%d}G){2}" % (stride - 1), re.DOTALL) for stride in _STRIDES}
    head = file.read_at(0, 1 << 16)
    stride = max(_STRIDES, key=lambda one: len(runs[one].findall(head)))
    streams = _TransportStreamSurvey(findings, demuxed.kept_stream_ids)
    while at < file.size:
        data = file.read_at(at, _BATCH * stride)
        rows = np.frombuffer(data.ljust(-(-len(data) // stride) * stride, b"\0"), np.uint8).reshape(
            -1, stride
        )
        count = int(np.append(rows[:, 0] == _SYNC, False).argmin())
        if count:
            media += streams.account(rows[:count, :_PACKET], at, stride)
            at += count * stride
        else:
            skipped = found.start() if (found := runs[stride].search(data)) else len(data)
            findings.keep_unknown(at + stride - _PACKET, at + skipped)
            at += skipped
    return media


class _TransportStreamSurvey:
    def __init__(self, findings: SurveyFindings, kept: set[int]) -> None:
        self.findings, self.kept = findings, kept
        self.begun, self.tables = set[int](), {*_TABLES, _NULL}

    def account(self, rows: np.ndarray, at: int, stride: int) -> int:
        ids, media = (rows[:, 1].astype(int) & 0x1F) << 8 | rows[:, 2], 0
        heads = np.where(rows[:, 3] & 0x20, 5 + rows[:, 4].astype(int), 4)
        heads = np.where(rows[:, 3] & 0x10, heads.clip(max=_PACKET), _PACKET)
        for number in np.unique(ids).tolist():
            own = np.flatnonzero((ids == number) & (heads < _PACKET))
            starts = own[rows[own, 1] & 0x40 > 0]
            openings = [rows[row, heads[row] :].tobytes().ljust(9, b"\0") for row in starts]
            if any(one[1 + one[0] :].startswith(bytes([_PROGRAM_MAP])) for one in openings[:1]):
                self.tables.add(number)
            if number not in self.kept and any(_SOUND.match(one) for one in openings):
                self.findings.report_sound_loss()
            if number in self.tables:
                continue
            # What comes before a stream's first start is the tail of a packet in an earlier file.
            first = 0 if number in self.begun else starts[0] if len(starts) else len(rows)
            self.begun |= {number} if len(starts) else set()
            is_read = (own >= first) & (number in self.kept)
            media += int((_PACKET - heads[own[is_read]]).sum())
            media -= sum(9 + one[8] for one in openings if number in self.kept)
            for row in own[~is_read].tolist():
                label = UNREAD_LABEL if number in self.kept else f"pid {number}"
                self.findings.keep(ExtraData(label, rows[row].tobytes(), at + row * stride))
        return media


def survey_program_stream(findings: SurveyFindings, demuxed: DemuxSummary) -> int:
    """Returns the bytes that should come as packets. Hikvision's files keep their own data as private."""
    file, at, media, last_map = findings.file, 0, 0, b""
    has_private_track = any(number < 0x100 for number in demuxed.kept_stream_ids)
    while at < file.size:
        head = file.read_at(at, 48).ljust(48, b"\0")
        code, stop = head[3], min(at + 6 + int.from_bytes(head[4:6]), file.size)
        if not _CODE.match(head):
            stop = file.find(_CODE, at + 1)
            findings.keep_unknown(at, stop)
        elif code == _END:
            stop = at + 4
        elif code == _PACK:
            stop = at + (14 + head[13] % 8 if head[4] >> 6 == 1 else 12)
        elif 0x100 + code in demuxed.kept_stream_ids:
            old = _MPEG1_HEADER.match(head, 6)
            media += max(stop - at - (9 + head[8] if head[6] >> 6 == 2 or not old else old.end()), 0)
        elif code == _MAP:
            if last_map != (last_map := file.read_at(at, stop - at)) and any(
                head[8:10]
            ):  # It has descriptors.
                findings.keep_range("stream-map", at, stop)
        elif code not in (_SYSTEM, _PADDING) and not (code == _PRIVATE and has_private_track):
            findings.keep_range(f"stream {code:x}", at, stop)
            if _SOUND.match(head):
                findings.report_sound_loss()
        at = stop
    return media
