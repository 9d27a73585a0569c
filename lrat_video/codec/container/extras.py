"""The XTRA section: one original's bytes that are neither pictures nor tracks."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...base.clip import HIDDEN_FRAME_LABEL, MAX_EXTRA_BYTES, ExtraData
from ...base.errors import DamagedFileError
from ...base.h26x.packets import with_length_prefixes
from ..format import wire
from ..format.camera_packets import CameraRun, packets_of
from ..format.wire import json_errors_as_damage, pack_json, unpack_json


class NalUnitRef(NamedTuple):
    """Where a record stands among the camera's packets: its chunk's first frame, and its first unit there.

    It is that many ``units`` with their lengths, or if that is 0, one bare unit.
    """

    chunk_first_frame: int
    first_unit: int
    unit_count: int


def find_unit_refs(
    extras: Sequence[ExtraData], lenders: Iterable[tuple[int, list[CameraRun]]]
) -> dict[bytes, NalUnitRef]:
    """The records that some chunks hold already. Each is given as its first frame and its packets."""
    wanted, loans = {one.data for one in extras}, {}
    has_frames = any(one.label == HIDDEN_FRAME_LABEL for one in extras)
    for first, runs in lenders:
        at = 0
        for packet in packets_of(runs):
            if packet and has_frames and with_length_prefixes(packet) in wanted:
                loans[with_length_prefixes(packet)] = NalUnitRef(first, at, len(packet))
            loans |= {unit: NalUnitRef(first, at + k, 0) for k, unit in enumerate(packet) if unit in wanted}
            at += len(packet)
    return loans


def pack_extras(extras: Sequence[ExtraData], loans: Mapping[bytes, NalUnitRef]) -> bytes:
    columns: dict[str, object] = {
        "labels": [one.label for one in extras],
        "sizes": [0 if one.data in loans else len(one.data) for one in extras],
        "offsets": [one.offset for one in extras],
        "times": [one.time for one in extras],
    }
    steps, last = list[list[int] | None](), NalUnitRef(0, 0, 0)
    for loan in (loans.get(one.data) for one in extras):
        steps.append(
            loan
            and [
                loan.chunk_first_frame - last.chunk_first_frame,
                loan.first_unit - last.first_unit,
                loan.unit_count,
            ]
        )
        last = loan or last
    own = b"".join(one.data for one in extras if one.data not in loans)
    return wire.pack_blob(pack_json(columns | {"loans": steps} if loans else columns)) + wire.pack_deflated(
        own
    )


def unpack_extras(payload: bytes, units_at: Callable[[int], list[bytes]]) -> list[ExtraData]:
    """``units_at`` gives the NAL units of the chunk that starts at a frame."""
    cursor, extras = wire.FieldReader(payload), []
    with json_errors_as_damage():
        columns, data = unpack_json(cursor.read_blob()), cursor.read_deflated(MAX_EXTRA_BYTES)
        rows = zip(columns["labels"], columns["sizes"], columns["offsets"], columns["times"], strict=True)
        for label, size, offset, time in rows:
            if size < 0 or not math.isfinite(time or 0):
                raise DamagedFileError("its extras do not add up")
            place = None if offset is None else int(offset)
            extras.append(
                ExtraData(
                    str(label), data.read_bytes(int(size)), place, None if time is None else float(time)
                )
            )
        last, size, units_at = NalUnitRef(0, 0, 0), 0, functools.lru_cache(2)(units_at)
        for number, step in zip(range(len(extras)), columns.get("loans", ()), strict=False):
            if step is not None:
                chunk, unit, count = map(int, step)
                last = NalUnitRef(last.chunk_first_frame + chunk, last.first_unit + unit, count)
                extras[number] = extras[number]._replace(data=_lent(last, units_at(last.chunk_first_frame)))
                if (size := size + len(extras[number].data)) > MAX_EXTRA_BYTES:
                    raise DamagedFileError("its extras do not add up")
    return extras


def _lent(loan: NalUnitRef, units: list[bytes]) -> bytes:
    if min(loan) < 0 or loan.first_unit + max(loan.unit_count, 1) > len(units):
        raise DamagedFileError("its extras do not add up")
    return (
        with_length_prefixes(units[loan.first_unit : loan.first_unit + loan.unit_count])
        if loan.unit_count
        else units[loan.first_unit]
    )
