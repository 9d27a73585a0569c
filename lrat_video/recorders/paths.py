"""The time and the camera that a recorder wrote into a path."""

import datetime as dt
import os
import re
from contextlib import suppress
from fractions import Fraction
from pathlib import PurePath

from ..base.times import LATEST, Recorded
from ..base.zones import seconds_of

_DATE = r"(?<![0-9])((?:19|20)[0-9]{2})[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12][0-9]|3[01])"
_TIME = r"([01][0-9]|2[0-3])[-_.:/h]?([0-5][0-9])(?:[-_.:/m]?([0-5][0-9]))?"
_FRIGATE = re.compile(rf"{_DATE}/([01][0-9]|2[0-3])/[^/]+/([0-5][0-9])\.([0-5][0-9])$")
_TOGETHER = re.compile(rf"{_DATE}(?:[-_ T./]|_-_| at )?{_TIME}(?:[-_.]?[0-9]{{3}})?(Z)?(?![0-9])")
_APART = re.compile(
    rf"{_DATE}/(?:.*/)?(?:[^/0-9]*)([01][0-9]|2[0-3])[-_.:]?([0-5][0-9])[-_.:]?([0-5][0-9])(?![0-9])[^/]*$"
)
_DAY = re.compile(rf"{_DATE}(?![0-9])")
_EPOCH = re.compile(r"(?<![0-9])(1[2-9][0-9]{8})(?:[0-9]{3})?(?![0-9])[^/]*$")


def _bare(path: PurePath) -> str:
    return re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,4}|\.26[45])+$", "", path.as_posix())


def time_in_path(path: PurePath) -> tuple[float, bool] | None:
    """The moment that a recorder wrote into a path, and whether it has a time of day. Frigate's are UTC."""
    text = _bare(path)
    last = list(_TOGETHER.finditer(text))[-1:]
    in_name = [match for match in last if "/" not in text[match.end() :]]
    day = list(_DAY.finditer(text))[-1:]
    for match in filter(None, [_FRIGATE.search(text), *in_name, _APART.search(text), *last]):
        is_utc = match.re is _FRIGATE or match.groups()[-1] == "Z"
        with suppress(ValueError):
            year, month, date, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
            moment = dt.datetime(year, month, date, hour, minute, second, tzinfo=dt.UTC if is_utc else None)
            return seconds_of(moment), True
    if epoch := _EPOCH.search(text):
        return float(epoch[1]), True
    with suppress(ValueError, IndexError):
        return seconds_of(dt.datetime(int(day[0][1]), int(day[0][2]), int(day[0][3]))), False
    return None


def start_of(
    path: PurePath, tagged: float | None, modified: float, later: Fraction = Fraction(0)
) -> Recorded | None:
    """A file's start plus ``later`` seconds: by its tags, else its path, else its modification time."""
    seconds, source = tagged, "tags"
    if seconds is None:
        found = time_in_path(PurePath(os.path.abspath(path)))
        # A date alone says less than a modification time on that very day.
        is_better = found and (found[1] or not 0 <= modified - found[0] < 86400)
        seconds, source = (found[0], "path") if found and is_better else (modified, "modification time")
    return Recorded(round(seconds + later, 3), source) if 0 <= seconds + later < LATEST else None


def camera_of(path: PurePath) -> str:
    """A path without its dates, hours and numbers: what the recordings of one camera have in common."""
    *folders, name = _bare(path).split("/")
    kept, is_dated = [], False
    for folder in folders:
        is_dated |= bool(_DAY.search(folder) or re.fullmatch(r"20[0-9]{2}(-[01][0-9])?", folder))
        if not (is_dated and re.fullmatch(r"[-_.0-9]+", folder)):
            kept.append(_DAY.sub("", _TOGETHER.sub("", folder)))
    stamp = _TOGETHER.search(name) or _DAY.search(name) or _EPOCH.search(name)
    kept.append(name[: stamp.start()] + re.sub(r"^[-_.0-9]*", "", name[stamp.end() :]) if stamp else "")
    return "/".join(filter(None, (part.strip("-_. ") for part in kept)))
