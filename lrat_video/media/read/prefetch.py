"""Decode on another thread, a little ahead of whoever takes the frames."""

from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain
from typing import Protocol

from ...base.clip import ClipFormat, Frame, TrackPacket
from ...base.workers import prefetch_in_thread
from .reader import PacketSink

_SAMPLES, _MOST_FRAMES = 20_000_000, 64
"""The most luma samples and frames that wait, which bounds memory."""


class ReadableSource(Protocol):
    format: ClipFormat

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]: ...


def read_ahead(source: ReadableSource, sink: PacketSink) -> Generator[Frame, None, None]:
    """As ``source.read``. The sink is called on this thread, before the same frames, whatever the timing."""

    def with_their_packets() -> Generator[tuple[list[TrackPacket], Frame | None], None, None]:
        packets = list[TrackPacket]()
        for frame in chain(source.read(packets.append), [None]):
            yield packets.copy(), frame and frame.with_copied_planes()
            packets.clear()

    count = min(_SAMPLES // (source.format.width * source.format.height), _MOST_FRAMES)
    with closing(prefetch_in_thread(with_their_packets(), count)) as items:
        for packets, frame in items:
            for packet in packets:
                sink(packet)
            if frame:
                yield frame
