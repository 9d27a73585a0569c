"""The payload of the ACTV section. Reading it needs no compiled code."""

import numpy as np

from ...base.activity import FULL, Activity
from ...base.errors import DamagedFileError
from ..format import limits, wire

_MOST_BYTES = 1 << 28


def _changes(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=0)


def pack_activity(activity: Activity) -> bytes:
    unit, lengths, keys, shapes, clock, owners = activity
    if not len(lengths) and len(clock) <= 2:  # No event needs a time, and there is no gap to show.
        return wire.numbers([unit, 0, 0])
    columns = [lengths, *map(wire.folded, _changes(keys).T), *_changes(clock).T]
    fields = [wire.numbers(np.concatenate(columns))]
    if owners is not None and len(lengths):
        fields.append(wire.numbers(np.arange(len(owners)) - owners) + shapes.astype("<u8").tobytes())
    return wire.numbers([unit, len(lengths), len(clock)]) + b"".join(map(wire.deflated, fields))


def unpack_activity(data: bytes, frames: int) -> Activity:
    cursor = wire.Cursor(data)
    unit, tracks = (
        cursor.number("activity unit", limits.MAX_SIDE, 1),
        cursor.number("track count", _MOST_BYTES),
    )
    ticks = cursor.number("clock length", _MOST_BYTES, 2 if tracks else 0)
    if not ticks:
        return Activity.of(unit, [], np.empty((0, 2), np.int64))
    values = cursor.inflated(_MOST_BYTES).rest()
    lengths = values[:tracks]
    count = int(lengths.clip(0, len(values)).sum())
    if len(values) != tracks + 5 * count + 2 * ticks or ((lengths < 1) | (lengths > count)).any():
        raise DamagedFileError("its activity index does not add up")
    keys = wire.unfolded(values[tracks : tracks + 5 * count]).reshape(5, count).cumsum(axis=1).T
    clock = values[tracks + 5 * count :].reshape(2, -1).cumsum(axis=1).T
    steps = np.delete(np.diff(keys[:, 0]), lengths.cumsum()[:-1] - 1)
    is_inside = ((keys >= 0) & (keys <= [frames - 1, *[limits.MAX_SIDE] * 4])).all()
    if not is_inside or (steps < 1).any() or clock.min() < 0 or (np.diff(clock, axis=0) < 1).any():
        raise DamagedFileError("its activity index is outside the limits")
    if cursor.at == len(data) or not tracks:
        return Activity(unit, lengths, keys, np.full(count, FULL), clock)
    cursor = cursor.inflated(_MOST_BYTES)
    owners = np.arange(tracks) - cursor.many(tracks)
    if owners.min() < 0 or (owners[owners] != owners).any():
        raise DamagedFileError("its activity index has a track of no object")
    return Activity(unit, lengths, keys, np.frombuffer(cursor.take(8 * count), "<u8"), clock, owners)
