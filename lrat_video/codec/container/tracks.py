"""What a file keeps beside its pictures: tags, and the packets of other tracks."""

import base64
from collections.abc import Sequence
from fractions import Fraction

from ...base.clip import Packet, Track
from ...base.errors import DamagedFileError
from ..format import limits, wire
from .deflated_json import packed, parsing, unpacked


def pack_tags(title: str, tracks: Sequence[Track]) -> bytes:
    rows = [
        one._asdict()
        | {"tick": one.tick.as_integer_ratio(), "template": base64.b64encode(one.template).decode()}
        for one in tracks
    ]
    return packed({"title": title, "tracks": rows}) if title or tracks else b""


def unpack_tags(data: bytes) -> tuple[str, list[Track]]:
    with parsing():
        found, tracks = unpacked(data), []
        for row in found.get("tracks", []):
            if not all(0 < part <= limits.MAX_RATIO for part in row["tick"]):
                raise ValueError(row["tick"])
            texts = str(row["language"]), str(row["title"])
            template = base64.b64decode(row["template"])
            tracks.append(
                Track(bool(row["is_sound"]), str(row["codec"]), Fraction(*row["tick"]), template, *texts)
            )
        return str(found.get("title", "")), tracks


def pack_packets(packets: Sequence[Packet]) -> bytes:
    if not packets:
        return b""
    ends, rows = dict[int, int](), []
    for track, time, duration, data in packets:
        rows.append((track, wire.folded(time - ends.get(track, 0)), duration, len(data)))
        ends[track] = time + duration
    columns = wire.numbers(value for column in zip(*rows, strict=True) for value in column)
    return wire.numbers([len(rows)]) + wire.deflated(columns) + b"".join(packet.data for packet in packets)


def unpack_packets(data: bytes, tracks: int) -> list[Packet]:
    if not data:
        return []
    cursor, ends, packets = wire.Cursor(data), dict[int, int](), []
    count = cursor.number("packet count", len(data), 1)
    values = cursor.inflated(40 * count).rest()
    if (
        len(values) != 4 * count
        or values[:count].max() >= tracks
        or values[2 * count :].max() > limits.MAX_RATIO
    ):
        raise DamagedFileError("its packets do not add up")
    for track, gap, duration, size in values.reshape(4, count).T.tolist():
        packets.append(Packet(track, ends.get(track, 0) + wire.unfolded(gap), duration, cursor.take(size)))
        ends[track] = packets[-1].time + duration
        if abs(ends[track]) > limits.MAX_DURATION:
            raise DamagedFileError("a packet's time is outside the limits")
    return packets
