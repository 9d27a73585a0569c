"""Simplify tracks for the activity index, and filter the stored tracks by region and size for a search.

- A *key* is a frame of a track, with its box and its shape there. Between two keys, the box moves evenly.
- A *box* is four numbers: left, top, right and bottom. The index has them in *units*, the pixels of its
  downscaled frames, and pieces have them in the picture's own pixels.
- A *shape* is 64 bits, one for each cell of an 8x8 grid over the box, row by row from the lowest bit. A bit
  is set where the object fills that cell.
- A *piece* is the straight part of a track from one key up to the next, with one shape.

The tracker calls ``pack_shape`` and ``simplify_track``. Searches for events and objects, the occupancy maps
and the synopsis all call ``filter_track_pieces``.
"""

from typing import NamedTuple

import numpy as np

from ...base.activity import SHAPE_GRID_SIDE, Activity, ActivityTrack, simplify_polyline
from ...base.clip import Region

# A box that is interpolated between stored keys may be off by this share of its size, or by one unit.
_BOX_TOLERANCE = 0.02
# A stored shape is the union of several frames' shapes. It has at most this many cells more than their
# smallest.
_MAX_EXTRA_CELLS = 6
# An object is ignored while at least this share of its shape is in ignored regions.
_IGNORED_SHARE = 0.75

# The bit of each cell of a shape, by row and column.
_CELL_BITS = np.uint64(1) << np.arange(SHAPE_GRID_SIDE**2, dtype=np.uint64).reshape(SHAPE_GRID_SIDE, -1)
# Element n has the bits of the first n rows.
_FIRST_ROWS = np.insert(_CELL_BITS.sum(axis=1).cumsum(), 0, 0)
# Element n has the bits of the first n columns.
_FIRST_COLUMNS = np.insert(_CELL_BITS.sum(axis=0).cumsum(), 0, 0)


class TrackKey(NamedTuple):
    """Where a track is in one frame. The box is in the index's units."""

    frame: int
    box: list[int]
    shape: int


def pack_shape(cells: np.ndarray) -> int:
    """Return the shape of an (8, 8) bool array."""
    return int.from_bytes(np.packbits(cells, bitorder="little"), "little")


def unpack_shape(shape: int | np.uint64) -> np.ndarray:
    """Return a shape as an (8, 8) bool array."""
    return (_CELL_BITS & np.uint64(shape)) > 0


def simplify_track(keys: list[TrackKey]) -> ActivityTrack:
    """Reduce a track with a key for each frame in which it was seen to the few keys that the index stores.

    A key is kept at both ends, where the path turns, and where the shape has changed too much. Each stored
    shape is the union of those up to the next key that is kept.
    """
    frames = np.array([key.frame for key in keys])
    boxes = np.array([key.box for key in keys])
    sizes = np.tile(boxes[:, 2:] - boxes[:, :2], 2)
    turns = set(simplify_polyline(frames, boxes, tolerances=np.maximum(_BOX_TOLERANCE * sizes, 1)))

    kept: list[int] = []
    unions: list[int] = []
    fewest_cells = 0
    for index, shape in enumerate(key.shape for key in keys):
        fewest_cells = min(fewest_cells, shape.bit_count())
        if index in turns or (unions[-1] | shape).bit_count() > fewest_cells + _MAX_EXTRA_CELLS:
            kept.append(index)
            unions.append(shape)
            fewest_cells = shape.bit_count()
        unions[-1] |= shape
    return ActivityTrack(frames[kept], boxes[kept], np.array(unions, np.uint64))


def shape_bits_within(boxes: np.ndarray, corners: np.ndarray, by_centres: bool = False) -> np.ndarray:
    """Return, for each of (count, 4) boxes, the uint64 shape of its cells that reach into a rectangle.

    Both the boxes and the rectangle's ``corners`` are left, top, right and bottom. With ``by_centres``, a
    cell counts only if its centre is inside.
    """
    cell_sizes = np.maximum(boxes[:, 2:] - boxes[:, :2], 1e-6) / SHAPE_GRID_SIDE
    starts = (corners[:2] - boxes[:, :2]) / cell_sizes
    stops = (corners[2:] - boxes[:, :2]) / cell_sizes
    starts = np.rint(starts) if by_centres else np.floor(starts)
    stops = np.rint(stops) if by_centres else np.ceil(stops)

    left, top = starts.clip(0, SHAPE_GRID_SIDE).astype(np.intp).T
    right, bottom = stops.clip(0, SHAPE_GRID_SIDE).astype(np.intp).T
    return _FIRST_COLUMNS[right] & ~_FIRST_COLUMNS[left] & _FIRST_ROWS[bottom] & ~_FIRST_ROWS[top]


class TrackFilter(NamedTuple):
    """Which parts of tracks a search wants.

    Attributes:
        region: If set, a frame of a track passes only if the object's shape reaches into this region.
        ignored: A frame is dropped if three quarters or more of the shape are in these regions.
        min_size: A whole track is dropped unless its box is at some time this many pixels wide or high.
    """

    region: Region | None = None
    ignored: tuple[Region, ...] = ()
    min_size: float = 0


# The filter that lets everything through.
ALL_TRACKS = TrackFilter()


class TrackPieces(NamedTuple):
    """Straight pieces of tracks, as parallel arrays with a row for each piece.

    Attributes:
        first_frames, last_frames: (count,) floats, which are whole but for rounding errors. Both are
            included.
        first_boxes, last_boxes: (count, 4) floats; the box in each of those frames, in pixels.
        shapes: (count,) uint64.
        track_numbers: (count,); the index of each piece's track in the ``Activity``. ``objects.py`` builds
            pieces that have their object's id here.
    """

    first_frames: np.ndarray
    last_frames: np.ndarray
    first_boxes: np.ndarray
    last_boxes: np.ndarray
    shapes: np.ndarray
    track_numbers: np.ndarray

    def at(self, frames: np.ndarray) -> "TrackPieces":
        """Return pieces of one frame each: every piece, interpolated at its own element of ``frames``."""
        lengths = self.last_frames - self.first_frames
        shares = (frames - self.first_frames) / np.maximum(lengths, 1)
        frames = self.first_frames + shares * lengths
        boxes = self.first_boxes + shares[:, None] * (self.last_boxes - self.first_boxes)
        return self._replace(first_frames=frames, last_frames=frames, first_boxes=boxes, last_boxes=boxes)

    def swept_boxes(self) -> np.ndarray:
        """Return the box around each piece's whole path, as (count, 4)."""
        boxes = np.maximum(self.first_boxes, self.last_boxes)
        boxes[:, :2] = np.minimum(self.first_boxes, self.last_boxes)[:, :2]
        return boxes

    def select(self, which: np.ndarray) -> "TrackPieces":
        """Return the pieces that a bool mask or an array of indices picks."""
        return TrackPieces(*(column[which] for column in self))

    def frame_by_frame(self) -> "TrackPieces":
        """Return the pieces split into pieces of one frame each."""
        frame_counts = np.rint(self.last_frames - self.first_frames).astype(int) + 1
        repeated = self.select(np.repeat(np.arange(len(frame_counts)), frame_counts))
        first_rows = np.repeat(frame_counts.cumsum() - frame_counts, frame_counts)
        return repeated.at(repeated.first_frames + np.arange(frame_counts.sum()) - first_rows)


def filter_track_pieces(activity: Activity, track_filter: TrackFilter = ALL_TRACKS) -> TrackPieces:
    """Return the pieces of the tracks that pass the filter, in no order. No two of a track share a frame."""
    frames = activity.key_frames.astype(float)
    boxes = activity.key_boxes * float(activity.pixels_per_unit)
    track_stops = np.cumsum(activity.keys_per_track)

    # Each key starts a piece that leads to the next key. A track's last key is a piece by itself.
    next_indices = np.arange(1, len(frames) + 1)
    next_indices[track_stops - 1] -= 1
    pieces = TrackPieces(
        first_frames=frames,
        last_frames=frames[next_indices],
        first_boxes=boxes,
        last_boxes=boxes[next_indices],
        shapes=activity.shapes,
        track_numbers=np.repeat(np.arange(len(track_stops)), activity.keys_per_track),
    )

    if track_filter.min_size and len(frames):
        longer_sides = (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
        track_sizes = np.maximum.reduceat(longer_sides, track_stops - activity.keys_per_track)
        pieces = pieces.select((track_sizes >= track_filter.min_size)[pieces.track_numbers])
    if track_filter.region:
        pieces = pieces.select(_may_touch(pieces, _corners_of(track_filter.region)))

    # End each piece one frame before the next one starts.
    ends = pieces.at(np.maximum(pieces.last_frames - 1, pieces.first_frames))
    pieces = pieces._replace(last_frames=ends.last_frames, last_boxes=ends.last_boxes)

    if track_filter.region:
        pieces = _keep_inside(pieces, _corners_of(track_filter.region))
    if track_filter.ignored:
        pieces = _drop_ignored(pieces, [_corners_of(region) for region in track_filter.ignored])
    return pieces


def _corners_of(region: Region) -> np.ndarray:
    """Return a region's left, top, right and bottom."""
    return np.array([region.x, region.y, region.x + region.width, region.y + region.height])


def _may_touch(pieces: TrackPieces, corners: np.ndarray) -> np.ndarray:
    """Return whether each piece may reach into a rectangle at some time."""
    left, top, right, bottom = pieces.swept_boxes().T
    return (left < corners[2]) & (top < corners[3]) & (right > corners[0]) & (bottom > corners[1])


def _stays_within(pieces: TrackPieces, corners: np.ndarray) -> np.ndarray:
    """Return whether each piece is wholly within a rectangle all the time."""
    left, top, right, bottom = pieces.swept_boxes().T
    return (left >= corners[0]) & (top >= corners[1]) & (right <= corners[2]) & (bottom <= corners[3])


def _keep_inside(pieces: TrackPieces, corners: np.ndarray) -> TrackPieces:
    """Keep the frames in which a shape reaches into a rectangle. Pieces on its edge are split by frame."""
    is_within = _stays_within(pieces, corners)
    frames = pieces.select(~is_within).frame_by_frame()
    reaches_in = (frames.shapes & shape_bits_within(frames.first_boxes, corners)) > 0
    return _concatenate(pieces.select(is_within), frames.select(reaches_in))


def _drop_ignored(pieces: TrackPieces, rectangles: list[np.ndarray]) -> TrackPieces:
    """Drop the frames with ``_IGNORED_SHARE`` of a shape in these rectangles. Pieces on an edge are split."""
    is_clear = ~np.any([_may_touch(pieces, corners) for corners in rectangles], axis=0)
    is_within_one = np.any([_stays_within(pieces, corners) for corners in rectangles], axis=0)
    frames = pieces.select(~is_clear & ~is_within_one).frame_by_frame()

    ignored_cells = np.bitwise_or.reduce(
        [shape_bits_within(frames.first_boxes, corners, by_centres=True) for corners in rectangles]
    )
    ignored_counts = np.bitwise_count(frames.shapes & ignored_cells)
    sticks_out = ignored_counts < _IGNORED_SHARE * np.bitwise_count(frames.shapes)
    return _concatenate(pieces.select(is_clear), frames.select(sticks_out))


def _concatenate(first: TrackPieces, second: TrackPieces) -> TrackPieces:
    return TrackPieces(*map(np.concatenate, zip(first, second, strict=True)))
