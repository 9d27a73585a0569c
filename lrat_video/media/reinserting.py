"""Put an original's SEI records and top-level boxes into the MP4 that is made of it."""

import re
from collections.abc import Iterable
from pathlib import Path

import av

from ..base.clip import SEI_LABEL, TOP_BOX_LABEL, ExtraData
from .demux import as_fraction, packet_with_data

_SLICE = re.compile(rb"\x00?\x00\x00\x01[\x01\x21\x41\x61\x25\x45\x65]")
_USER_DATA = b"\x04", b"\x05"
"""The SEI types that mean the same in any stream. H.264 and HEVC lay them out alike."""
_INERT_BOXES = b"free", b"skip", b"uuid"
_SLACK = 0.001


class ExtrasInserter:
    """``extras`` come in time order, and are read only as far as is needed."""

    def __init__(self, extras: Iterable[ExtraData]) -> None:
        self._boxes: list[bytes] = []
        self._extras = iter(extras)
        self._next = next(self._extras, None)

    def _records_until(self, seconds: float) -> bytes:
        found = []
        while self._next and (self._next.time is None or self._next.time <= seconds + _SLACK):
            (kind, _, codec), data = self._next.label.partition(" "), self._next.data
            payload = data[2 if codec == "hevc" else 1 :]
            if kind == SEI_LABEL and payload[:1] in _USER_DATA:
                found.append(b"\x00\x00\x00\x01\x06" + payload)
            elif (
                kind == TOP_BOX_LABEL and data[4:8] in _INERT_BOXES and int.from_bytes(data[:4]) == len(data)
            ):
                self._boxes.append(data)
            self._next = next(self._extras, None)
        return b"".join(found)

    def insert_sei(self, packet: av.Packet) -> av.Packet:
        """An H.264 packet, with the records that are due before its first slice."""
        if not self._next or not (
            records := self._records_until(float((packet.pts or 0) * as_fraction(packet.time_base)))
        ):
            return packet
        data = bytes(packet)
        at = found.start() if (found := _SLICE.search(data)) else len(data)
        return packet_with_data(packet, data[:at] + records + data[at:])

    def append_boxes(self, path: Path) -> None:
        self._records_until(float("inf"))
        with path.open("ab") as file:
            file.writelines(self._boxes)
