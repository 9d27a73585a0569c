"""What ``search`` and ``synopsis`` look for."""

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ..base.clip import Region
from ..base.errors import InputError
from ..base.files import as_path
from ..base.times import Period, parse_bound
from ..scene.pieces import EVERYTHING, Wanted

Place = str | os.PathLike[str]
Box = tuple[int, int, int, int]
_ANY_SIZE = 1 << 20


class Query(NamedTuple):
    """With ``by_objects``, an event is one object from its coming to its going."""

    wanted: Wanted = EVERYTHING
    least_duration: float = 0
    period: Period = Period()
    camera: str | None = None
    by_objects: bool = False

    @classmethod
    def checked(
        cls, roi: Any, ignore: Any, camera: Any, period: Period, min_size: Any, min_duration: Any
    ) -> "Query":
        for name, value in (("min_size", min_size), ("min_duration", min_duration)):
            if not isinstance(value, Real) or not float(value) >= 0:
                raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")
        if not isinstance(camera, str | None):
            raise InputError(f"camera is {camera!r}; pass a camera's name.")
        regions = list(ignore) if isinstance(ignore, Iterable) else [] if ignore is None else [ignore]
        is_one = bool(regions) and all(isinstance(one, Real | str) for one in regions)
        ignored = tuple(map(any_region, [ignore] if is_one else regions))
        wanted = Wanted(None if roi is None else any_region(roi), ignored, min_size)
        return cls(wanted, min_duration, period, camera)


def any_region(given: Any) -> Region:
    """Of a picture whose size is not known yet."""
    return Region.checked(() if given is None else given, _ANY_SIZE, _ANY_SIZE)


def period_of(since: Any, until: Any) -> Period:
    return Period(*(None if bound is None else parse_bound(bound) for bound in (since, until)))


def paths_of(given: Place | Iterable[Place]) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    return [as_path("paths", path) for path in ([given] if is_one else given)]  # type: ignore[union-attr]
