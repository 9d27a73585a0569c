"""What ``search`` and ``synopsis`` look for."""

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
RegionArgument = tuple[int, int, int, int]
_ANY_SIZE = 1 << 20


class Query(NamedTuple):
    """With ``by_objects``, an event is one object from its coming to its going."""

    track_filter: TrackFilter = ALL_TRACKS
    min_duration: float = 0
    period: Period = Period()
    camera: str | None = None
    by_objects: bool = False

    @classmethod
    def from_arguments(
        cls, roi: Any, ignore: Any, camera: Any, period: Period, min_size: Any, min_duration: Any
    ) -> "Query":
        for name, value in (("min_size", min_size), ("min_duration", min_duration)):
            if not isinstance(value, Real) or not float(value) >= 0:
                raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")
        if not isinstance(camera, str | None):
            raise InputError(f"camera is {camera!r}; pass a camera's name.")
        regions = list(ignore) if isinstance(ignore, Iterable) else [] if ignore is None else [ignore]
        is_one = bool(regions) and all(isinstance(one, Real | str) for one in regions)
        ignored = tuple(map(parse_region, [ignore] if is_one else regions))
        wanted = TrackFilter(None if roi is None else parse_region(roi), ignored, min_size)
        return cls(wanted, min_duration, period, camera)


def parse_region(given: Any) -> Region:
    """Of a picture whose size is not known yet."""
    return Region.checked(() if given is None else given, _ANY_SIZE, _ANY_SIZE)


def parse_period(since: Any, until: Any) -> Period:
    return Period(*(None if bound is None else parse_time_bound(bound) for bound in (since, until)))


def parse_paths(given: PathArgument | Iterable[PathArgument]) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    return [as_path("paths", path) for path in ([given] if is_one else given)]  # type: ignore[union-attr]
