"""Decode a source on another thread, a little ahead of whoever takes its frames.

The archive's verifier reads originals this way, so that decoding overlaps with comparing.
"""

from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain
from typing import Protocol

from ...base.clip import ClipFormat, Frame, TrackPacket
from ...base.workers import prefetch_in_thread
from .reader import PacketSink

# About this many luma samples wait in the queue, which bounds memory. A frame or a batch more is in flight.
_MAX_QUEUED_SAMPLES = 10_000_000
# The queue is about this many frames long at most, however small they are.
_MAX_QUEUED_FRAMES = 64


class ReadableSource(Protocol):
    """The part of ``Source`` that ``read_ahead`` needs."""

    format: ClipFormat

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the frames, and give ``sink`` the packets of sound and subtitles as they are met."""


def read_ahead(source: ReadableSource, sink: PacketSink) -> Generator[Frame, None, None]:
    """Yield the frames of ``source.read(sink)``, decoded on another thread.

    The sink is still called on the caller's thread. Its packets and the yielded frames come in the same order
    as they would without reading ahead.
    """

    def frames_with_packets() -> Generator[tuple[list[TrackPacket], Frame | None], None, None]:
        """Yield each frame with the packets that came before it. Those left at the end come with None."""
        packets: list[TrackPacket] = []
        for frame in chain(source.read(packets.append), [None]):
            # The planes are copied, so that the decoder can use its buffer again while the frame waits.
            yield packets.copy(), frame and frame.with_copied_planes()
            packets.clear()

    # For very large pictures this is 0, which ``prefetch_in_thread`` treats as 1.
    depth = min(_MAX_QUEUED_SAMPLES // (source.format.width * source.format.height), _MAX_QUEUED_FRAMES)
    with closing(prefetch_in_thread(frames_with_packets(), depth)) as items:
        for packets, frame in items:
            for packet in packets:
                sink(packet)
            if frame:
                yield frame
