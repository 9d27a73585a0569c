"""What ``search`` and ``synopsis`` look for, and the checks of the user's arguments for it.

The command line, the Python functions and the viewer each build a ``Query``, and ``finder.py`` answers it.
The exception is ``camera``, which ``searchable_clips.py`` applies earlier, as it opens the files.
"""

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ..base.clip import Region
from ..base.errors import InputError
from ..base.files import as_path
from ..base.times import Period, parse_time_bound
from ..scene.detect.track_pieces import ALL_TRACKS, TrackFilter

PathArgument = str | os.PathLike[str]
# X, Y, width and height, in pixels.
RegionArgument = tuple[int, int, int, int]
# The side in pixels of the picture against which a region is checked, while the real size is not known.
_MAX_PICTURE_SIDE = 1 << 20


class Query(NamedTuple):
    """The filters of a search. The defaults find every event.

    Attributes:
        track_filter: Where in the picture an object counts, and how large it must be.
        min_duration: Events of fewer seconds are left out.
        period: ``--from`` and ``--to``. An event that touches it is returned whole.
        camera: The only camera to search, or None for all.
        by_objects: If true, an event is one object from its coming to its going. Otherwise it is a stretch of
            time in which any object is there. ``from_arguments`` leaves it false, for the command to set.
    """

    track_filter: TrackFilter = ALL_TRACKS
    min_duration: float = 0
    period: Period = Period()
    camera: str | None = None
    by_objects: bool = False

    @classmethod
    def from_arguments(
        cls, roi: Any, ignore: Any, camera: Any, period: Period, min_size: Any, min_duration: Any
    ) -> "Query":
        """Build a query from a user's arguments. Raise ``InputError`` for one that is not valid."""
        for name, value in (("min_size", min_size), ("min_duration", min_duration)):
            if not isinstance(value, Real) or not float(value) >= 0:  # This also refuses NaN.
                raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")
        if not isinstance(camera, str | None):
            raise InputError(f"camera is {camera!r}; pass a camera's name.")

        ignored = _parse_ignored_regions(ignore)
        region = None if roi is None else parse_region(roi)
        return cls(TrackFilter(region, ignored, min_size), min_duration, period, camera)


def _parse_ignored_regions(ignore: Any) -> tuple[Region, ...]:
    """Return the regions in ``ignore``, which may be None, one region or several."""
    if ignore is None:
        return ()
    items = list(ignore) if isinstance(ignore, Iterable) else [ignore]
    is_single_region = bool(items) and all(isinstance(item, Real | str) for item in items)
    return tuple(map(parse_region, [items] if is_single_region else items))


def parse_region(value: Any) -> Region:
    """Check a user's X, Y, width and height, for a picture whose size is not known yet."""
    return Region.checked(() if value is None else value, _MAX_PICTURE_SIDE, _MAX_PICTURE_SIDE)


def parse_period(since: Any, until: Any) -> Period:
    """Return the period between a user's two bounds. A bound of None leaves that end open."""
    return Period(
        since=None if since is None else parse_time_bound(since),
        until=None if until is None else parse_time_bound(until),
    )


def parse_paths(paths: PathArgument | Iterable[PathArgument]) -> list[Path]:
    """Return a user's path, or several of them, as a list."""
    if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable):
        return [as_path("paths", paths)]
    return [as_path("paths", path) for path in paths]
