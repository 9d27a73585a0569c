"""Blank the parts of a path that tell its time, so that what is left can name its camera."""

import datetime as dt
import re

from ..base.zones import as_if_utc
from .fields import END_OF_DIGITS, HH, MONTH_NAME_ENDING, MONTHS
from .records import PathTime

TIME_MARK = "\0"
"""What stands for each character of a date or a time, once it has been read."""
_CLOCK_FOLDER = re.compile(r"(?<![^/])(?:([0-9]{2})[-_.:]?([0-9]{2})[-_.:]?([0-9]{2})|[0-9]+)(?=/)")
_LONGEST_CLIP = dt.timedelta(hours=1)
_WEEKDAYS = "mon(day)?", "tue(sday)?", "wed(nesday)?", "thu(rsday)?", "fri(day)?", "sat(urday)?", "sun(day)?"


def blank_span(text: str, start: int, end: int, filler: str = TIME_MARK) -> str:
    """As long as before, and with the same folders."""
    return text[:start] + "/".join(filler * len(part) for part in text[start:end].split("/")) + text[end:]


def blank_repeated_times(path: str, stamp: PathTime | None) -> str:
    """Without the folders and words that say a part of its time again."""
    for wall in stamp.wall_times.values() if stamp else ():
        for days in (0, -1, 1) if wall.tzinfo is dt.UTC else (0,):  # The folders may have the local date.
            path = _without_echoes_of(path, wall + dt.timedelta(days))
        if (closed := wall + _LONGEST_CLIP).month != wall.month:  # It may be filed by when it ended.
            path = re.sub(rf"(?<![^/]){closed:%Y}[-_/]{closed:%m}(?=/)", blank_match, path)
    return path


def _without_echoes_of(path: str, wall: dt.datetime) -> str:
    """They must agree with it, as 2001 or "Sun" may be a camera."""
    month = MONTHS[wall.month - 1] + MONTH_NAME_ENDING
    weekday = _WEEKDAYS[wall.weekday()]
    echoes = [
        rf"(?<![^/])({wall:%Y}([-_/ ]?({wall:%m}|{month}))?|{month}|{weekday})(?=/)",
        rf"(?<={TIME_MARK})[-_ T]?({HH}H?|[AP]M)(?=/)",
        rf"(?<={TIME_MARK})[-_, ]+{weekday}(?![a-z])|(?<![a-z]){weekday}(?=[-_, ]+{TIME_MARK})",
        rf"(?<![0-9]){wall:%y}-?{wall:%m}-?{wall:%d}{END_OF_DIGITS}",
    ]
    # Only the date goes into the expression, or one would be compiled for every file.
    path = re.sub("|".join(echoes), blank_match, path, flags=re.IGNORECASE)
    clock, epoch = (f"{wall:%H}", f"{wall:%M}", f"{wall:%S}"), str(int(as_if_utc(wall)))

    def unless_another(folder: re.Match[str]) -> str:
        is_this = folder.groups() == clock or (folder[0].isdecimal() and epoch in (folder[0], folder[0][:-3]))
        return blank_match(folder) if is_this else folder[0]

    return _CLOCK_FOLDER.sub(unless_another, path)


def blank_match(match: re.Match[str]) -> str:
    return blank_span(match[0], 0, len(match[0]))
