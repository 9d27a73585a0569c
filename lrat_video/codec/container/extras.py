"""The XTRA section: an input file's extras, which are data beside its shown frames, sound and subtitles.

See docs/format.md, "XTRA". They are such things as SEI units, top-level MP4 boxes, and the packets of frames
that an edit list hides. Each is one record. If the .lrat file has a record's bytes already, among the
camera's packets that it stores, only a reference to those NAL units is written, in the JSON column ``loans``.

``jobs/stream_tails.py`` uses a further section of this kind for the last packets of an input's video, which
the recorder's next file may need in order to decode.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ...base.clip import HIDDEN_FRAME_LABEL, MAX_EXTRA_BYTES, ExtraData
from ...base.errors import DamagedFileError
from ...base.h26x.packets import with_length_prefixes
from ..format import wire
from ..format.camera_packets import CameraRun, packets_of
from ..format.wire import json_errors_as_damage, pack_json, unpack_json

# While references are resolved, the NAL units of this many chunks are kept.
_CACHED_CHUNKS = 2


class NalUnitRef(NamedTuple):
    """Where a record stands among the camera's packets.

    Attributes:
        chunk_first_frame: The first frame of the chunk that holds it. If that chunk has a background, its
            units are those of the camera's keyframe from which the background starts.
        first_unit: The index of its first unit among that chunk's NAL units.
        unit_count: The record is this many units, each after a four-byte length. The value 0 means that it is
            one unit with no length before it.
    """

    chunk_first_frame: int
    first_unit: int
    unit_count: int


def find_unit_refs(
    extras: Sequence[ExtraData], chunks: Iterable[tuple[int, list[CameraRun]]]
) -> dict[bytes, NalUnitRef]:
    """Return a reference, by its bytes, for each record that one of these chunks holds already.

    Each chunk is given as its first frame and its runs of packets. A record may match one NAL unit, or, if
    any of the extras is a hidden frame, a whole packet.
    """
    records = {extra.data for extra in extras}
    has_hidden_frames = any(extra.label == HIDDEN_FRAME_LABEL for extra in extras)
    refs = {}
    for first_frame, runs in chunks:
        first_unit = 0
        for packet in packets_of(runs):
            if packet and has_hidden_frames and with_length_prefixes(packet) in records:
                refs[with_length_prefixes(packet)] = NalUnitRef(first_frame, first_unit, len(packet))
            for index, unit in enumerate(packet, first_unit):
                if unit in records:
                    refs[unit] = NalUnitRef(first_frame, index, unit_count=0)
            first_unit += len(packet)
    return refs


def pack_extras(extras: Sequence[ExtraData], refs: Mapping[bytes, NalUnitRef]) -> bytes:
    """Return the payload of an XTRA section. Records that are in ``refs`` are stored as those references."""
    columns: dict[str, object] = {
        "labels": [extra.label for extra in extras],
        "sizes": [0 if extra.data in refs else len(extra.data) for extra in extras],
        "offsets": [extra.offset for extra in extras],
        "times": [extra.time for extra in extras],
    }
    if refs:
        columns["loans"] = _refs_column(refs.get(extra.data) for extra in extras)
    stored_records = b"".join(extra.data for extra in extras if extra.data not in refs)
    return wire.pack_blob(pack_json(columns)) + wire.pack_deflated(stored_records)


def _refs_column(refs: Iterable[NalUnitRef | None]) -> list[list[int] | None]:
    """Return the references as they are stored, with frames and units as differences from the last."""
    column: list[list[int] | None] = []
    previous = NalUnitRef(0, 0, 0)
    for ref in refs:
        if ref is None:
            column.append(None)
            continue
        frame_step = ref.chunk_first_frame - previous.chunk_first_frame
        column.append([frame_step, ref.first_unit - previous.first_unit, ref.unit_count])
        previous = ref
    return column


def unpack_extras(payload: bytes, units_at: Callable[[int], list[bytes]]) -> list[ExtraData]:
    """Return the records in an XTRA payload. ``units_at`` gives a chunk's NAL units, by its first frame."""
    reader = wire.FieldReader(payload)
    extras = []
    with json_errors_as_damage():
        columns = unpack_json(reader.read_blob())
        records = reader.read_deflated(MAX_EXTRA_BYTES)
        rows = zip(columns["labels"], columns["sizes"], columns["offsets"], columns["times"], strict=True)
        for label, size, offset, time in rows:
            if size < 0 or not math.isfinite(time or 0):
                raise DamagedFileError("its extras do not add up")
            extra = ExtraData(
                offset=None if offset is None else int(offset),
                label=str(label),
                data=records.read_bytes(int(size)),
                time=None if time is None else float(time),
            )
            extras.append(extra)
        _resolve_refs(extras, columns.get("loans", ()), functools.lru_cache(_CACHED_CHUNKS)(units_at))
    return extras


def _resolve_refs(extras: list[ExtraData], column: Any, units_at: Callable[[int], list[bytes]]) -> None:
    """Fill in the bytes of each record that has a reference in this stored column."""
    ref = NalUnitRef(0, 0, 0)
    resolved_bytes = 0
    for number, item in zip(range(len(extras)), column, strict=False):
        if item is None:
            continue
        frame_step, unit_step, unit_count = map(int, item)
        ref = NalUnitRef(ref.chunk_first_frame + frame_step, ref.first_unit + unit_step, unit_count)
        data = _referenced_bytes(ref, units_at(ref.chunk_first_frame))
        extras[number] = extras[number]._replace(data=data)
        resolved_bytes += len(data)
        if resolved_bytes > MAX_EXTRA_BYTES:
            raise DamagedFileError("its extras do not add up")


def _referenced_bytes(ref: NalUnitRef, units: list[bytes]) -> bytes:
    """Return the record that a reference stands for, from the NAL units of its chunk."""
    if min(ref) < 0 or ref.first_unit + max(ref.unit_count, 1) > len(units):
        raise DamagedFileError("its extras do not add up")
    if ref.unit_count:
        return with_length_prefixes(units[ref.first_unit : ref.first_unit + ref.unit_count])
    return units[ref.first_unit]
