"""What a file keeps beside its pictures: tags, and the packets of other tracks."""

import base64
from collections.abc import Sequence
from fractions import Fraction

from ...base.clip import SideTrack, TrackPacket
from ...base.errors import DamagedFileError
from ..format import limits, wire
from ..format.wire import json_errors_as_damage, pack_json, unpack_json


def pack_tags(title: str, tracks: Sequence[SideTrack]) -> bytes:
    rows = [
        one._asdict()
        | {"tick": one.tick.as_integer_ratio(), "template": base64.b64encode(one.template).decode()}
        for one in tracks
    ]
    return pack_json({"title": title, "tracks": rows}) if title or tracks else b""


def unpack_tags(data: bytes) -> tuple[str, list[SideTrack]]:
    with json_errors_as_damage():
        found, tracks = unpack_json(data), []
        for row in found.get("tracks", []):
            if not all(0 < part <= limits.MAX_RATIO for part in row["tick"]):
                raise ValueError(row["tick"])
            texts = str(row["language"]), str(row["title"])
            template = base64.b64decode(row["template"])
            tracks.append(
                SideTrack(bool(row["is_sound"]), str(row["codec"]), Fraction(*row["tick"]), template, *texts)
            )
        return str(found.get("title", "")), tracks


def pack_packets(packets: Sequence[TrackPacket]) -> bytes:
    if not packets:
        return b""
    ends, rows = dict[int, int](), []
    for track, time, duration, data in packets:
        rows.append((track, wire.zigzag(time - ends.get(track, 0)), duration, len(data)))
        ends[track] = time + duration
    columns = wire.pack_varints(value for column in zip(*rows, strict=True) for value in column)
    return (
        wire.pack_varints([len(rows)])
        + wire.pack_deflated(columns)
        + b"".join(packet.data for packet in packets)
    )


def unpack_packets(data: bytes, tracks: int) -> list[TrackPacket]:
    if not data:
        return []
    cursor, ends, packets = wire.FieldReader(data), dict[int, int](), []
    count = cursor.read_varint("packet count", len(data), 1)
    values = cursor.read_deflated(40 * count).read_remaining_varints()
    if (
        len(values) != 4 * count
        or values[:count].max() >= tracks
        or values[2 * count :].max() > limits.MAX_RATIO
    ):
        raise DamagedFileError("its packets do not add up")
    for track, gap, duration, size in values.reshape(4, count).T.tolist():
        packets.append(
            TrackPacket(track, ends.get(track, 0) + wire.unzigzag(gap), duration, cursor.read_bytes(size))
        )
        ends[track] = packets[-1].time + duration
        if abs(ends[track]) > limits.MAX_DURATION:
            raise DamagedFileError("a packet's time is outside the limits")
    return packets
