"""What a file keeps beside its pictures: tags, the packets of other tracks, and a record of its inputs."""

import base64
import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple

from ...base.clip import Packet, Track
from ...base.errors import DamagedFileError
from ..format import limits, wire

_MOST_JSON = 1 << 26


class Segment(NamedTuple):
    """One input: its name under the tree that was compressed, when it starts, its frames, size and CRC-32."""

    name: str
    recorded: float | None
    first: int
    frames: int
    bytes: int
    check: int


class Origins(NamedTuple):
    """The payload of the ORIG section."""

    segments: list[Segment]
    notes: list[str]

    def pack(self) -> bytes:
        return _packed({"segments": self.segments, "notes": self.notes}) if any(self) else b""

    @classmethod
    def unpack(cls, data: bytes | None) -> "Origins":
        with _parsing():
            found = _unpacked(data)
            segments = [
                Segment(
                    str(name), None if when is None else min(max(float(when), 0), 1e11), *map(int, numbers)
                )
                for name, when, *numbers in found.get("segments", [])
            ]
            return cls(segments, list(map(str, found.get("notes", []))))


def _packed(value: Any) -> bytes:
    return wire.deflated(json.dumps(value, separators=(",", ":")).encode())


def _unpacked(data: bytes | None) -> Any:
    return json.loads(wire.Cursor(data).inflated(_MOST_JSON).data) if data else {}


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except DamagedFileError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        zlib.error,
    ) as error:
        raise DamagedFileError("its tags are unreadable") from error


def pack_tags(title: str, tracks: Sequence[Track]) -> bytes:
    rows = [
        one._asdict()
        | {"tick": one.tick.as_integer_ratio(), "template": base64.b64encode(one.template).decode()}
        for one in tracks
    ]
    return _packed({"title": title, "tracks": rows}) if title or tracks else b""


def unpack_tags(data: bytes) -> tuple[str, list[Track]]:
    with _parsing():
        found, tracks = _unpacked(data), []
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
