"""The payload of the ACTV section. Reading it needs no compiled code."""

import numpy as np

from ...base.activity import FULL_SHAPE, Activity
from ...base.errors import DamagedFileError
from ..format import limits, wire

_MOST_BYTES = 1 << 28


def _changes(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=0)


def pack_activity(activity: Activity) -> bytes:
    unit, lengths, keys, shapes, clock, owners = activity
    if not len(lengths) and len(clock) <= 2:  # No event needs a time, and there is no gap to show.
        return wire.pack_varints([unit, 0, 0])
    columns = [lengths, *map(wire.zigzag, _changes(keys).T), *_changes(clock).T]
    fields = [wire.pack_varints(np.concatenate(columns))]
    if owners is not None and len(lengths):
        fields.append(wire.pack_varints(np.arange(len(owners)) - owners) + shapes.astype("<u8").tobytes())
    return wire.pack_varints([unit, len(lengths), len(clock)]) + b"".join(map(wire.pack_deflated, fields))


def unpack_activity(data: bytes, frames: int) -> Activity:
    cursor = wire.FieldReader(data)
    unit, tracks = (
        cursor.read_varint("activity unit", limits.MAX_SIDE, 1),
        cursor.read_varint("track count", _MOST_BYTES),
    )
    ticks = cursor.read_varint("clock length", _MOST_BYTES, 2 if tracks else 0)
    if not ticks:
        return Activity.from_tracks(unit, [], np.empty((0, 2), np.int64))
    values = cursor.read_deflated(_MOST_BYTES).read_remaining_varints()
    lengths = values[:tracks]
    count = int(lengths.clip(0, len(values)).sum())
    if len(values) != tracks + 5 * count + 2 * ticks or ((lengths < 1) | (lengths > count)).any():
        raise DamagedFileError("its activity index does not add up")
    keys = wire.unzigzag(values[tracks : tracks + 5 * count]).reshape(5, count).cumsum(axis=1).T
    clock = values[tracks + 5 * count :].reshape(2, -1).cumsum(axis=1).T
    steps = np.delete(np.diff(keys[:, 0]), lengths.cumsum()[:-1] - 1)
    is_inside = ((keys >= 0) & (keys <= [frames - 1, *[limits.MAX_SIDE] * 4])).all()
    if not is_inside or (steps < 1).any() or clock.min() < 0 or (np.diff(clock, axis=0) < 1).any():
        raise DamagedFileError("its activity index is outside the limits")
    if cursor.position == len(data) or not tracks:
        return Activity(unit, lengths, keys, np.full(count, FULL_SHAPE), clock)
    cursor = cursor.read_deflated(_MOST_BYTES)
    owners = np.arange(tracks) - cursor.read_varints(tracks)
    if owners.min() < 0 or (owners[owners] != owners).any():
        raise DamagedFileError("its activity index has a track of no object")
    return Activity(unit, lengths, keys, np.frombuffer(cursor.read_bytes(8 * count), "<u8"), clock, owners)
