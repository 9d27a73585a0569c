"""Find what an MPEG transport or program stream has beside the pictures and tracks that are read.

Both formats wrap each stream's data in *PES packets*. A program stream is a series of those. A transport
stream (TS) cuts them into 188-byte *TS packets*, whose *PID* says which stream or table they belong to.

``files.py`` calls one of the two parsers here. The *delivered* streams are those that the reader gives as
frames or tracks. FFmpeg finds only some of the others, so the parsers *keep* all of those, and any stray
bytes: they add them to the extras, which are stored as they are. Padding, packet headers and the standard
tables are dropped, except for a program stream's map if it has descriptors.

Audio among the extras cannot be played, so an undelivered stream with one of MPEG's audio ids (C0 to DF) is
also reported as a loss. AC-3 has no such id. ``payloads.py`` reports that, if FFmpeg finds it.

Each parser returns the size of the delivered streams' payload, so that the caller can tell whether FFmpeg
gave all of it. That size leaves out a program stream's *private streams*, which carry AC-3 and makers' own
data, even if they are delivered.
"""

import re

import numpy as np

from ...base.clip import ExtraData
from ..bitstream.file_bytes import FileBytes
from .findings import UNREAD_LABEL, DemuxSummary, SurveyFindings

# FFmpeg's id for a stream of a program stream is this plus its start code. Private streams have lower ids.
PROGRAM_STREAM_ID_BASE = 0x100

# The first byte of every TS packet, which is "G".
_TS_SYNC = 0x47
# The size of a TS packet.
_TS_PACKET_BYTES = 188
# The bytes from one TS packet to the next: with nothing, a time before each packet, or parity after it.
_TS_STRIDES = 188, 192, 204
# The size of that time, in an M2TS file.
_M2TS_TIME_BYTES = 4
# The stride is judged from this many bytes at the start of the file.
_STRIDE_PROBE_BYTES = 1 << 16
# This many TS packets are read and parsed at once.
_TS_BATCH_PACKETS = 4096
# The PIDs of the tables for programs, conditional access and services.
_TABLE_PIDS = (0x00, 0x01, 0x11)
# The PID of filler.
_NULL_PID = 0x1FFF
# The first byte of a program map table, whose PID varies.
_PROGRAM_MAP_TABLE_ID = 2

# The size of an MPEG-2 PES header's fixed part. Its last byte counts the bytes of header that follow.
_PES_HEADER_BYTES = 9
# The start of a PES packet with the stream id of audio.
_SOUND_START = re.compile(rb"\x00\x00\x01[\xc0-\xdf]")
# The start of any unit of a program stream.
_START_CODE = re.compile(rb"\x00\x00\x01[\xb9-\xff]")
# The last bytes of such start codes, named as in ISO/IEC 13818-1.
_PROGRAM_END = 0xB9
_PACK_HEADER = 0xBA
_SYSTEM_HEADER = 0xBB
_STREAM_MAP = 0xBC
_PRIVATE_STREAM = 0xBD
_PADDING_STREAM = 0xBE
# The start of bare AC-3. Any other payload of a private stream starts with its substream's id.
_AC3_SYNC = b"\x0b\x77"
# The id that FFmpeg gives to bare AC-3.
_FIRST_AC3_ID = 0x80
# The rest of an MPEG-1 PES header after its length: stuffing, a buffer size, and timestamps.
_MPEG1_HEADER = re.compile(rb"\xff*(?:[\x40-\x7f].)?(?:[\x20-\x2f].{4}|[\x30-\x3f].{9}|.)?", re.DOTALL)
# This many bytes are read to parse the header of a program stream's unit.
_UNIT_HEAD_BYTES = 48


def survey_transport_stream(findings: SurveyFindings, demuxed: DemuxSummary) -> int:
    """Keep a TS file's undelivered streams and stray bytes. Return the delivered payload's size in bytes."""
    file = findings.file
    offset = 0
    media_bytes = 0
    # For each stride, a pattern of three sync bytes in a row.
    sync_runs = {stride: re.compile(rb"G(?:.{%d}G){2}" % (stride - 1), re.DOTALL) for stride in _TS_STRIDES}
    head = file.read_at(0, _STRIDE_PROBE_BYTES)
    stride = max(_TS_STRIDES, key=lambda candidate: len(sync_runs[candidate].findall(head)))
    time_bytes = _M2TS_TIME_BYTES if stride == _TS_PACKET_BYTES + _M2TS_TIME_BYTES else 0

    survey = _TransportStreamSurvey(findings, demuxed.delivered_stream_ids)
    while offset < file.size:
        data = file.read_at(offset, _TS_BATCH_PACKETS * stride)
        padded_size = -(-len(data) // stride) * stride
        rows = np.frombuffer(data.ljust(padded_size, b"\0"), np.uint8).reshape(-1, stride)
        packets = rows[:, time_bytes : time_bytes + _TS_PACKET_BYTES]
        # The number of rows before the first that does not start with a sync byte.
        synced_rows = int(np.append(packets[:, 0] == _TS_SYNC, False).argmin())
        if synced_rows:
            media_bytes += survey.add_packets(packets[:synced_rows], offset + time_bytes, stride)
            offset += synced_rows * stride
        else:
            next_run = sync_runs[stride].search(data, time_bytes + 1)
            skipped_bytes = next_run.start() - time_bytes if next_run else len(data)
            findings.keep_unknown(offset, offset + skipped_bytes)
            offset += skipped_bytes
    return media_bytes


class _TransportStreamSurvey:
    """Sorts TS packets by PID into tables, the delivered streams, and the rest, which become extras."""

    def __init__(self, findings: SurveyFindings, delivered_pids: set[int]) -> None:
        self._findings = findings
        self._delivered_pids = delivered_pids
        # The PIDs in which a PES packet has started.
        self._started_pids: set[int] = set()
        self._table_pids = {*_TABLE_PIDS, _NULL_PID}

    def add_packets(self, rows: np.ndarray, offset: int, stride: int) -> int:
        """Take in some TS packets, and return how many bytes of the delivered streams' payload they hold.

        ``rows`` is uint8, shaped (packets, 188). Row ``i`` lies at ``offset + i * stride`` in the file.
        """
        pids = (rows[:, 1].astype(int) & 0x1F) << 8 | rows[:, 2]
        has_unit_start = rows[:, 1] & 0x40 > 0
        has_adaptation_field = rows[:, 3] & 0x20
        has_payload = rows[:, 3] & 0x10
        # The header has 4 bytes. An adaptation field adds one byte with its length, and then that many.
        header_bytes = np.where(has_adaptation_field, 5 + rows[:, 4].astype(int), 4)
        header_bytes = np.where(has_payload, header_bytes.clip(max=_TS_PACKET_BYTES), _TS_PACKET_BYTES)

        media_bytes = 0
        for pid in np.unique(pids).tolist():
            is_delivered = pid in self._delivered_pids
            payload_rows = np.flatnonzero((pids == pid) & (header_bytes < _TS_PACKET_BYTES))
            # The rows in which a PES packet or a table starts, and their payloads.
            start_rows = payload_rows[has_unit_start[payload_rows]]
            start_payloads = [
                rows[row, header_bytes[row] :].tobytes().ljust(_PES_HEADER_BYTES, b"\0") for row in start_rows
            ]
            if start_payloads and _is_program_map(start_payloads[0]):
                self._table_pids.add(pid)
            if not is_delivered and any(_SOUND_START.match(payload) for payload in start_payloads):
                self._findings.report_sound_loss()
            if pid in self._table_pids:
                continue

            # What comes before a stream's first PES header is the end of a PES packet from an earlier file.
            # FFmpeg cannot read that, so it is kept even if the stream is delivered.
            if pid in self._started_pids:
                first_readable_row = 0
            elif len(start_rows):
                first_readable_row = start_rows[0]
                self._started_pids.add(pid)
            else:
                first_readable_row = len(rows)
            is_read = (payload_rows >= first_readable_row) & is_delivered

            media_bytes += int((_TS_PACKET_BYTES - header_bytes[payload_rows[is_read]]).sum())
            if is_delivered:
                media_bytes -= sum(_PES_HEADER_BYTES + payload[8] for payload in start_payloads)
            label = UNREAD_LABEL if is_delivered else f"pid {pid}"
            for row in payload_rows[~is_read].tolist():
                self._findings.keep(ExtraData(label, rows[row].tobytes(), offset + row * stride))
        return media_bytes


def _is_program_map(payload: bytes) -> bool:
    """Whether a TS payload starts a program map table. Byte 0 counts the bytes to skip before the table."""
    return payload[1 + payload[0] :].startswith(bytes([_PROGRAM_MAP_TABLE_ID]))


def survey_program_stream(findings: SurveyFindings, demuxed: DemuxSummary) -> int:
    """Keep a program stream's undelivered streams and stray bytes. Return the delivered payload's size.

    The size is in bytes, and leaves out private streams. Hikvision puts its own data in those.
    """
    file = findings.file
    offset = 0
    media_bytes = 0
    last_map = b""
    while offset < file.size:
        head = file.read_at(offset, _UNIT_HEAD_BYTES).ljust(_UNIT_HEAD_BYTES, b"\0")
        code = head[3]
        # In most units, the start code is followed by two bytes with the length of the rest.
        stop = min(offset + 6 + int.from_bytes(head[4:6]), file.size)
        if not _START_CODE.match(head):
            stop = file.find(_START_CODE, offset + 1)
            findings.keep_unknown(offset, stop)
        elif code == _PROGRAM_END:
            stop = offset + 4
        elif code == _PACK_HEADER:
            # It has 14 bytes and some stuffing in MPEG-2, and 12 in MPEG-1.
            stop = offset + (14 + head[13] % 8 if head[4] >> 6 == 1 else 12)
        elif PROGRAM_STREAM_ID_BASE + code in demuxed.delivered_stream_ids:
            media_bytes += max(stop - offset - _pes_header_bytes(head), 0)
        elif code == _STREAM_MAP:
            stream_map = file.read_at(offset, stop - offset)
            has_descriptors = any(head[8:10])
            if stream_map != last_map and has_descriptors:
                findings.keep_range("stream-map", offset, stop)
            last_map = stream_map
        elif code == _PRIVATE_STREAM and _substream_id(file, offset, head) in demuxed.delivered_stream_ids:
            pass  # It is delivered, but not counted, since FFmpeg strips a header of varying size from it.
        elif code not in (_SYSTEM_HEADER, _PADDING_STREAM):
            findings.keep_range(f"stream {code:x}", offset, stop)
            if _SOUND_START.match(head):
                findings.report_sound_loss()
        offset = stop
    return media_bytes


def _substream_id(file: FileBytes, offset: int, head: bytes) -> int:
    """Return FFmpeg's id for the private stream's PES packet at this offset, which starts with ``head``."""
    payload_start = file.read_at(offset + _pes_header_bytes(head), len(_AC3_SYNC))
    return _FIRST_AC3_ID if payload_start == _AC3_SYNC else int.from_bytes(payload_start[:1])


def _pes_header_bytes(head: bytes) -> int:
    """Return the size of the header of an MPEG-1 or MPEG-2 PES packet, from the packet's first bytes."""
    is_mpeg2 = head[6] >> 6 == 2
    mpeg1_header = _MPEG1_HEADER.match(head, 6)
    return _PES_HEADER_BYTES + head[8] if is_mpeg2 or not mpeg1_header else mpeg1_header.end()
