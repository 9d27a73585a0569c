"""Store the end of a camera's stream in a .lrat file, and read it back.

Many recorders cut their stream into files between keyframes, or write the parameter sets only once. Such a
file, an *original*, then decodes only after the *tail* of the one before: the parameter sets, and the packets
from the last keyframe on (or from the keyframe before, as with an open GOP). The earlier original may be
deleted before the later one arrives, so its .lrat file can store the tail. The original's ``StreamLink``,
which ``archive/streams/`` makes, says how much to store: nothing, the parameter sets, or the packets too.

The tail gets an XTRA section (a list of labelled byte strings) of its own. A packet that the .lrat file holds
already is stored there as a reference. ``compression/provenance.py`` calls ``write_tail``, and
``archive/streams/`` calls ``read_tail``.
"""

import json
from pathlib import Path
from typing import NamedTuple

from ..base.clip import HIDDEN_FRAME_LABEL, ExtraData
from ..base.h26x.nal import split_nal_units
from ..base.h26x.packets import PASSTHROUGH_CODECS, NalUnits, with_length_prefixes
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..codec.container.writer import ContainerWriter
from ..codec.format.wire import json_errors_as_damage
from ..media.bitstream.continuity import StreamEnd, StreamLink, StreamTail, TailRetention, read_stream_end

# Bytes of the length that stands before each stored NAL unit.
_LENGTH_BYTES = 4
# A tail counts as small if it takes at most this many bytes, plus the share below.
_SMALL_TAIL_BYTES = 32_000
# A share of the .lrat file's size. It covers a GOP of a few seconds in an hour's file, even of a quiet scene.
_SMALL_TAIL_SHARE = 0.04


class StoredTail(NamedTuple):
    """The tail that a .lrat file stores for the next original, and how the tail's own original ended."""

    tail: StreamTail
    end: StreamEnd


def write_tail(writer: ContainerWriter, path: str, link: StreamLink, span: range) -> int:
    """Store as much of an original's tail as its link asks for. Return the section's offset, or 0 if none.

    ``path`` is the recorder's file, and ``span`` has its frames in the .lrat file. If the link asks for the
    packets only if they are small, and they prove too large, the parameter sets alone are stored.
    """
    if link.kept_tail is TailRetention.NOTHING:
        return 0
    end = read_stream_end(Path(path))
    tail = link.tail_after(path, end.codec)
    if link.kept_tail is TailRetention.PICTURES:
        return writer.add_extras(_tail_records(tail, end), span)

    if link.kept_tail is TailRetention.PICTURES_IF_SMALL:
        # The .lrat file is allowed to be only slightly larger than its input, and ``bytes_left`` is the room
        # up to that limit. Half of the room is left for later sections.
        max_bytes = min(_SMALL_TAIL_BYTES + _SMALL_TAIL_SHARE * writer.size, writer.bytes_left / 2)
        offset = writer.add_extras(_tail_records(tail, end), span, max_bytes)
        if offset:
            return offset

    # That leaves the parameter sets, which only H.264 and HEVC have.
    if end.codec not in PASSTHROUGH_CODECS:
        return 0
    return writer.add_extras(_tail_records(tail.without_pictures(), end), span)


def _tail_records(tail: StreamTail, end: StreamEnd) -> list[ExtraData]:
    """Return the section's records: JSON about the stream, the parameter sets, and one for each packet."""
    facts = {"codec": end.codec, "time": end.time, "seconds": end.seconds, "packets": end.packet_count}
    return [
        ExtraData("stream", json.dumps(facts).encode()),
        ExtraData("parameter-sets", with_length_prefixes(tail.sets)),
        *(ExtraData(HIDDEN_FRAME_LABEL, with_length_prefixes(units)) for units in tail.packets),
    ]


def read_tail(file: str, segment: Segment) -> StoredTail:
    """Return the tail that a .lrat file stores for one original. ``segment`` is the file's record of it."""
    records = Container(Path(file)).read_extras(segment._replace(extras_offset=segment.tail_offset))
    with json_errors_as_damage():
        stream, sets, *packets = (record.data for record in records)
        facts = json.loads(stream)
        tail = StreamTail(str(facts["codec"]), _unpack_units(sets), tuple(map(_unpack_units, packets)))
        end = StreamEnd(
            codec=tail.codec,
            time=None if facts["time"] is None else float(facts["time"]),
            seconds=float(facts["seconds"]),
            sets=tail.without_pictures().sets,
            has_keyframe=bool(packets),
            is_self_contained=True,
            last_gop_length=len(packets),
            packet_count=int(facts.get("packets", 0)),
        )
    return StoredTail(tail, end)


def _unpack_units(data: bytes) -> NalUnits:
    """Return the NAL units of a record, in which each stands after its length."""
    return tuple(unit for unit, _ in split_nal_units(data, _LENGTH_BYTES) if unit)
