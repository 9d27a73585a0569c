"""The stored form of a file's side tracks, which are its sound and subtitles, and of its title.

The header's tags describe the tracks once (docs/format.md, "HEAD"). Each chunk then has a blob of the sound
packets and a blob of the subtitle packets that go with its frames (docs/format.md, "CHNK"). The
container holds all these as opaque bytes. The compression pipeline packs them, and ``jobs/``, ``archive/``
and ``viewer/`` unpack them. A sound track's *template* is a tiny media file with its codec's parameters.
"""

import base64
from collections.abc import Sequence
from fractions import Fraction

from ...base.clip import SideTrack, TrackPacket
from ...base.errors import DamagedFileError
from ..format import limits, wire
from ..format.wire import json_errors_as_damage, pack_json, unpack_json

# The table of packets has four columns: track, gap, duration and size.
_PACKET_COLUMNS = 4


def pack_tags(title: str, tracks: Sequence[SideTrack]) -> bytes:
    """Return the header's tags, as packed JSON. They are empty if there is no title and no track."""
    if not title and not tracks:
        return b""
    rows = [
        track._asdict()
        | {"tick": track.tick.as_integer_ratio(), "template": base64.b64encode(track.template).decode()}
        for track in tracks
    ]
    return pack_json({"title": title, "tracks": rows})


def unpack_tags(data: bytes) -> tuple[str, list[SideTrack]]:
    """Return the title and the side tracks in the header's tags."""
    with json_errors_as_damage():
        tags = unpack_json(data)
        tracks = []
        for row in tags.get("tracks", []):
            if not all(0 < part <= limits.MAX_RATIO for part in row["tick"]):
                raise ValueError(row["tick"])
            track = SideTrack(
                is_sound=bool(row["is_sound"]),
                codec=str(row["codec"]),
                tick=Fraction(*row["tick"]),
                template=base64.b64decode(row["template"]),
                language=str(row["language"]),
                title=str(row["title"]),
            )
            tracks.append(track)
        return str(tags.get("title", "")), tracks


def pack_packets(packets: Sequence[TrackPacket]) -> bytes:
    """Return a chunk's blob for these packets: their count, a deflated table, and then their bytes.

    In place of a packet's time, the table has its gap from the end of the same track's previous packet in
    this blob. For a track's first packet, the gap is from time 0.
    """
    if not packets:
        return b""
    track_ends: dict[int, int] = {}
    rows = []
    for track, time, duration, data in packets:
        rows.append((track, wire.zigzag(time - track_ends.get(track, 0)), duration, len(data)))
        track_ends[track] = time + duration

    columns = wire.pack_varints(value for column in zip(*rows, strict=True) for value in column)
    return (
        wire.pack_varints([len(rows)])
        + wire.pack_deflated(columns)
        + b"".join(packet.data for packet in packets)
    )


def unpack_packets(data: bytes, track_count: int) -> list[TrackPacket]:
    """Return the packets that ``pack_packets`` stored, in a file with this many side tracks."""
    if not data:
        return []
    reader = wire.FieldReader(data)
    count = reader.read_varint("packet count", len(data), 1)
    values = reader.read_deflated(_PACKET_COLUMNS * wire.MAX_VARINT_BYTES * count).read_remaining_varints()
    track_numbers = values[:count]
    durations_and_sizes = values[2 * count :]
    if (
        len(values) != _PACKET_COLUMNS * count
        or track_numbers.max() >= track_count
        or durations_and_sizes.max() > limits.MAX_RATIO
    ):
        raise DamagedFileError("its packets do not add up")

    track_ends: dict[int, int] = {}
    packets = []
    for track, gap, duration, size in values.reshape(_PACKET_COLUMNS, count).T.tolist():
        time = track_ends.get(track, 0) + wire.unzigzag(gap)
        packets.append(TrackPacket(track, time, duration, reader.read_bytes(size)))
        track_ends[track] = time + duration
        if abs(track_ends[track]) > limits.MAX_DURATION:
            raise DamagedFileError("a packet's time is outside the limits")
    return packets
