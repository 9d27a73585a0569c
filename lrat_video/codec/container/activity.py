"""The payload of the ACTV section: the activity index, which search reads in place of the frames.

See docs/format.md, "ACTV". The index has tracks of boxes around what moves. A track is a list of keys, each a
frame and a box, between which its box moves evenly. A time key is a frame and its time, and the times of
other frames are interpolated too. From format 3, each key may also have a shape: a mask of the parts of its
box that are filled. Each track then has an object id, which is the number of the first track of the same
object. ``base/activity.py`` defines the record. This module does not import Numba.
"""

import numpy as np

from ...base.activity import FULL_SHAPE, Activity, TimeKeys
from ...base.errors import DamagedFileError
from ..format import limits, wire

# The most bytes in an inflated field, which also bounds the counts of tracks and time keys.
_MAX_FIELD_BYTES = 1 << 28
# A key has a frame, and a box's left, top, right and bottom. A time key has a frame and its time.
_KEY_COLUMNS = 5
_TIME_KEY_COLUMNS = 2
# The fewest time keys: the clip's start and its end. With no more, its frames are evenly spaced.
_MIN_TIME_KEYS = 2
# A key's shape has a bit for each of the 8x8 parts of its box.
_SHAPE_DTYPE = "<u8"
_SHAPE_BYTES = 8


def _differences(values: np.ndarray) -> np.ndarray:
    """Return each value less the one before. The first stays as it is."""
    return np.diff(values, prepend=0)


def pack_activity(activity: Activity) -> bytes:
    """Return the payload of an ACTV section. Shapes are stored only if there are ``object_ids``."""
    keys_per_track = activity.keys_per_track
    time_keys = activity.time_keys
    object_ids = activity.object_ids
    # Time keys serve to date tracks, and to show gaps in the recording. So they are left out if there are no
    # tracks and the frames are evenly spaced.
    if not len(keys_per_track) and len(time_keys.frames) <= _MIN_TIME_KEYS:
        return wire.pack_varints([activity.pixels_per_unit, 0, 0])

    key_columns = (activity.key_frames, *activity.key_boxes.T)
    columns = [
        keys_per_track,
        *(wire.zigzag(_differences(column)) for column in key_columns),
        _differences(time_keys.frames),
        _differences(time_keys.ticks),
    ]
    fields = [wire.pack_varints(np.concatenate(columns))]
    if object_ids is not None and len(keys_per_track):
        # An object id is stored as how many tracks before this one the object's first track is.
        tracks_back = np.arange(len(object_ids)) - object_ids
        fields.append(wire.pack_varints(tracks_back) + activity.shapes.astype(_SHAPE_DTYPE).tobytes())
    counts = wire.pack_varints([activity.pixels_per_unit, len(keys_per_track), len(time_keys.frames)])
    return counts + b"".join(map(wire.pack_deflated, fields))


def unpack_activity(data: bytes, frames: int) -> Activity:
    """Return the activity index in an ACTV payload, of a file with this many frames."""
    reader = wire.FieldReader(data)
    pixels_per_unit = reader.read_varint("activity unit", limits.MAX_SIDE, 1)
    track_count = reader.read_varint("track count", _MAX_FIELD_BYTES)
    time_key_count = reader.read_varint(
        "clock length", _MAX_FIELD_BYTES, _MIN_TIME_KEYS if track_count else 0
    )
    if not time_key_count:
        no_time_keys = TimeKeys(frames=np.empty(0, np.int64), ticks=np.empty(0, np.int64))
        return Activity.from_tracks(pixels_per_unit, [], no_time_keys)

    values = reader.read_deflated(_MAX_FIELD_BYTES).read_remaining_varints()
    keys_per_track = values[:track_count]
    key_count = int(keys_per_track.clip(0, len(values)).sum())
    keys_end = track_count + _KEY_COLUMNS * key_count
    has_bad_length = ((keys_per_track < 1) | (keys_per_track > key_count)).any()
    if len(values) != keys_end + _TIME_KEY_COLUMNS * time_key_count or has_bad_length:
        raise DamagedFileError("its activity index does not add up")

    key_steps = wire.unzigzag(values[track_count:keys_end])
    frame_steps, time_steps = values[keys_end:].reshape(_TIME_KEY_COLUMNS, -1)
    activity = Activity(
        pixels_per_unit=pixels_per_unit,
        keys_per_track=keys_per_track,
        key_frames=key_steps[:key_count].cumsum(),
        key_boxes=key_steps[key_count:].reshape(4, key_count).cumsum(axis=1).T,
        shapes=np.full(key_count, FULL_SHAPE),
        time_keys=TimeKeys(frames=frame_steps.cumsum(), ticks=time_steps.cumsum()),
    )
    _check_keys(activity, frames)

    # Only format 3 has the second field. Without it, every box counts as filled.
    if reader.position == len(data) or not track_count:
        return activity
    reader = reader.read_deflated(_MAX_FIELD_BYTES)
    object_ids = np.arange(track_count) - reader.read_varints(track_count)
    if object_ids.min() < 0 or (object_ids[object_ids] != object_ids).any():
        raise DamagedFileError("its activity index has a track of no object")
    shapes = np.frombuffer(reader.read_bytes(_SHAPE_BYTES * key_count), _SHAPE_DTYPE)
    return activity._replace(shapes=shapes, object_ids=object_ids)


def _check_keys(activity: Activity, frames: int) -> None:
    """Raise DamagedFileError unless keys are in range, frames rise in each track, and time keys rise."""
    steps_within_tracks = np.delete(np.diff(activity.key_frames), activity.keys_per_track.cumsum()[:-1] - 1)
    if (
        ((activity.key_frames < 0) | (activity.key_frames >= frames)).any()
        or ((activity.key_boxes < 0) | (activity.key_boxes > limits.MAX_SIDE)).any()
        or (steps_within_tracks < 1).any()
        or any(values.min() < 0 or (np.diff(values) < 1).any() for values in activity.time_keys)
    ):
        raise DamagedFileError("its activity index is outside the limits")
