"""What a survey finds."""

import re
from typing import NamedTuple

from ...base.clip import MAX_EXTRA_BYTES, ExtraData
from ...base.losses import LossKind, Shortfall
from ..bitstream.file_bytes import FileBytes

UNREAD_LABEL = "unread"
_LEAST_UNREAD, _UNREAD_SHARE = 256, 0.01
"""Unknown bytes beyond both of these may well be footage. A maker's header or trailer is far less."""
_LEAST_STREAM, _STREAM_SHARE = 1 << 13, 0.1
"""Likewise for a stream of an unknown kind, and telemetry."""
_OF_A_MULTIPLEX = re.compile(r"pid [0-9]+|stream [0-9a-f]{2}")
_PADDING = b"\x00\xff"


class DemuxSummary(NamedTuple):
    """Each packet's place and size, and the container's ids of the streams that are kept."""

    packet_spans: list[tuple[int, int]]
    kept_stream_ids: set[int]


class SurveyFindings:
    """``extras`` are to be kept as they are. ``shortfalls`` hold even so."""

    def __init__(self, name: str, file: FileBytes) -> None:
        self.name, self.file = name, file
        self.extras: list[ExtraData] = []
        self.shortfalls: list[Shortfall] = []
        self._bytes = self._unread = 0

    def report_loss(self, text: str, kind: LossKind) -> None:
        if Shortfall(text, kind) not in self.shortfalls:
            self.shortfalls.append(Shortfall(text, kind))

    def report_sound_loss(self) -> None:
        self.report_loss(
            f"{self.name} has sound of a kind that is kept only as it is, and will not play.", LossKind.SOUND
        )

    def _has_room(self, size: int) -> bool:
        if self._bytes + size > MAX_EXTRA_BYTES:
            self.report_loss(
                f"{self.name} has over {MAX_EXTRA_BYTES >> 20} MiB of other data; the rest is not kept.",
                LossKind.METADATA,
            )
        return self._bytes + size <= MAX_EXTRA_BYTES

    def keep(self, extra: ExtraData) -> None:
        self._unread += len(extra.data) if extra.label == UNREAD_LABEL else 0
        if self._has_room(len(extra.data)):
            self.extras.append(extra)
            self._bytes += len(extra.data)

    def keep_range(self, label: str, start: int, stop: int) -> None:
        if self._has_room(stop - start):
            self.keep(ExtraData(label, self.file.read_at(start, stop - start), start))

    def is_padding(self, start: int, stop: int) -> bool:
        return not any(data.strip(_PADDING) for _, data in self.file.windows(start, stop))

    def keep_unknown(self, start: int, stop: int, label: str = UNREAD_LABEL) -> None:
        """Bytes that nothing explains, without the padding around them."""
        for offset, data in self.file.windows(start, stop):
            if rest := data.lstrip(_PADDING):
                self.keep(ExtraData(label, rest.rstrip(_PADDING), offset + len(data) - len(rest)))

    def finish(self) -> None:
        streams = sum(len(one.data) for one in self.extras if _OF_A_MULTIPLEX.fullmatch(one.label))
        if streams > max(_LEAST_STREAM, _STREAM_SHARE * self.file.size) and not self.shortfalls:
            self._unread += streams
        if self._unread > max(_LEAST_UNREAD, _UNREAD_SHARE * self.file.size):
            self.report_loss(
                f"{self.name} has {self._unread:,} bytes that may be pictures or sound, but cannot be read; "
                "they are kept only as they are.",
                LossKind.UNREAD,
            )
