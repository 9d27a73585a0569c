"""The packets of sound and subtitles."""

from collections import namedtuple

from .fields import Reader

Packet = namedtuple("Packet", "track time duration data")


def read_packets(blob):
    if not blob:
        return []
    reader = Reader(blob)
    n = reader.number()
    table = Reader(reader.deflated())
    columns = table.numbers(n), table.signeds(n), table.numbers(n), table.numbers(n)
    ends, packets = {}, []
    for track, gap, duration, size in zip(*columns, strict=True):
        time = ends.get(track, 0) + gap
        ends[track] = time + duration
        packets.append(Packet(track, time, duration, reader.take(size)))
    table.end()
    reader.end()
    return packets
