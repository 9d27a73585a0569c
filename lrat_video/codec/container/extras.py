"""The XTRA section: one original's bytes that are neither pictures nor tracks."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...base.camera import with_lengths
from ...base.clip import HIDDEN_FRAME, MOST_EXTRA_BYTES, Extra
from ...base.errors import DamagedFileError
from ..format import wire
from ..format.camera import Run, packets_of
from .deflated_json import packed, parsing, unpacked


class Loan(NamedTuple):
    """Where a record stands among the camera's packets: its chunk's first frame, and its first unit there.

    It is that many ``units`` with their lengths, or if that is 0, one bare unit.
    """

    chunk: int
    unit: int
    units: int


def loans_for(extras: Sequence[Extra], lenders: Iterable[tuple[int, list[Run]]]) -> dict[bytes, Loan]:
    """The records that some chunks hold already. Each is given as its first frame and its packets."""
    wanted, loans = {one.data for one in extras}, {}
    has_frames = any(one.label == HIDDEN_FRAME for one in extras)
    for first, runs in lenders:
        at = 0
        for packet in packets_of(runs):
            if packet and has_frames and with_lengths(packet) in wanted:
                loans[with_lengths(packet)] = Loan(first, at, len(packet))
            loans |= {unit: Loan(first, at + k, 0) for k, unit in enumerate(packet) if unit in wanted}
            at += len(packet)
    return loans


def pack_extras(extras: Sequence[Extra], loans: Mapping[bytes, Loan]) -> bytes:
    columns: dict[str, object] = {
        "labels": [one.label for one in extras],
        "sizes": [0 if one.data in loans else len(one.data) for one in extras],
        "offsets": [one.offset for one in extras],
        "times": [one.time for one in extras],
    }
    steps, last = list[list[int] | None](), Loan(0, 0, 0)
    for loan in (loans.get(one.data) for one in extras):
        steps.append(loan and [loan.chunk - last.chunk, loan.unit - last.unit, loan.units])
        last = loan or last
    own = b"".join(one.data for one in extras if one.data not in loans)
    return wire.blob(packed(columns | {"loans": steps} if loans else columns)) + wire.deflated(own)


def unpack_extras(payload: bytes, units_at: Callable[[int], list[bytes]]) -> list[Extra]:
    """``units_at`` gives the NAL units of the chunk that starts at a frame."""
    cursor, extras = wire.Cursor(payload), []
    with parsing():
        columns, data = unpacked(cursor.blob()), cursor.inflated(MOST_EXTRA_BYTES)
        rows = zip(columns["labels"], columns["sizes"], columns["offsets"], columns["times"], strict=True)
        for label, size, offset, time in rows:
            if size < 0 or not math.isfinite(time or 0):
                raise DamagedFileError("its extras do not add up")
            place = None if offset is None else int(offset)
            extras.append(
                Extra(str(label), data.take(int(size)), place, None if time is None else float(time))
            )
        last, size, units_at = Loan(0, 0, 0), 0, functools.lru_cache(2)(units_at)
        for number, step in zip(range(len(extras)), columns.get("loans", ()), strict=False):
            if step is not None:
                chunk, unit, count = map(int, step)
                last = Loan(last.chunk + chunk, last.unit + unit, count)
                extras[number] = extras[number]._replace(data=_lent(last, units_at(last.chunk)))
                if (size := size + len(extras[number].data)) > MOST_EXTRA_BYTES:
                    raise DamagedFileError("its extras do not add up")
    return extras


def _lent(loan: Loan, units: list[bytes]) -> bytes:
    if min(loan) < 0 or loan.unit + max(loan.units, 1) > len(units):
        raise DamagedFileError("its extras do not add up")
    return with_lengths(units[loan.unit : loan.unit + loan.units]) if loan.units else units[loan.unit]
