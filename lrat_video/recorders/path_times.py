"""Blank the parts of a path that tell its time, so that what is left can name its camera.

Find the time in a path of no known layout.
"""

import datetime as dt
import re
from contextlib import suppress
from typing import NamedTuple

from ..base.times import SECONDS_PER_DAY, as_if_utc
from .date_fields import (
    DD,
    END_OF_DIGITS,
    HH,
    MINUTE_OR_SECOND,
    MM,
    MONTH,
    MONTH_NAME_ENDING,
    MONTHS,
    YYYY,
    ZONE_ABBREVIATIONS,
    nearest_zone_offset,
    parse_epoch,
    parse_hour,
    parse_month,
    parse_year,
    parse_zone_suffix,
)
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


_N = "[0-9]{1,2}"
_THEN_A_TIME = rf"(?=[-_ T,/]+{_N}[-_.:]?{MINUTE_OR_SECOND}[-_.:]?{MINUTE_OR_SECOND}(?![-_.:]?[0-9]))"


class _Form(NamedTuple):
    """A way to write a date. Its groups a, b and c are the year, month and day in one of its ``orders``."""

    regex: re.Pattern[str]
    orders: tuple[str, ...]


def _form(regex: str, orders: str) -> _Form:
    return _Form(re.compile(f"(?<![0-9]){regex}"), tuple(orders.split()))


_YEAR_LAST = rf"(?P<a>{_N})(?P<s>[-_.])(?P<b>{_N})(?P=s)(?P<c>{YYYY}){END_OF_DIGITS}"
_DATES = [
    _form(_YEAR_LAST + _THEN_A_TIME, "dmy mdy"),
    _form(rf"(?P<a>{YYYY})(?P<s>[-_. ]?)(?P<b>{MM})(?P=s)(?P<c>{DD})(?={END_OF_DIGITS}|{HH})", "ymd"),
    _form(rf"(?P<a>{YYYY})[-_./]?(?P<b>{MM})/?(?P<c>{DD}){END_OF_DIGITS}", "ymd"),
    _form(rf"(?P<a>{YYYY})[-_./Y年](?P<b>{_N})[-_./M月](?P<c>{_N})(?:[D日]|{END_OF_DIGITS})", "ymd"),
    _form(_YEAR_LAST, "dmy mdy"),
    _form(rf"(?P<a>{_N})[-_. ]?(?P<b>{MONTH})[-_., ]*(?P<c>{YYYY}){END_OF_DIGITS}", "dmy"),
    _form(rf"(?P<a>{YYYY})[-_./ ]?(?P<b>{MONTH})[-_./ ]?(?P<c>{_N}){END_OF_DIGITS}", "ymd"),
    _form(rf"(?P<a>{MONTH})[-_. ]?(?P<b>{_N})[-_., ]+(?P<c>{YYYY}){END_OF_DIGITS}", "mdy"),
    _form(
        rf"(?P<a>{DD})(?P<b>{DD})(?P<c>20[0-9]{{2}})(?={HH}{MINUTE_OR_SECOND}{MINUTE_OR_SECOND}{END_OF_DIGITS}|[-_ T/][0-9]{{2}})",
        "dmy mdy",
    ),
]
_SHORT_DATE = _form(
    rf"(?P<a>[0-9]{{2}})(?P<s>[-_.]?)(?P<b>{DD})(?P=s)(?P<c>[0-9]{{2}})"
    rf"(?=[-_ T/]?{HH}[-_.:]?{MINUTE_OR_SECOND}[-_.:]?{MINUTE_OR_SECOND}{END_OF_DIGITS})",
    "ymd dmy mdy",
)
_GLUED_DATE = _Form(
    re.compile(
        rf"(?P<a>{YYYY})(?P<b>{MM})(?P<c>{DD})(?={HH}{MINUTE_OR_SECOND}{MINUTE_OR_SECOND}{END_OF_DIGITS})"
    ),
    ("ymd",),
)
_HALF_BEFORE = re.compile(r"(?<![A-Za-z])(AM|PM|上午|下午)[-_ ]?$")
_HALF = r"(?:[-_ \u202f]?(?P<half>[AaPp])\.?[Mm]\.?(?![A-Za-z]))?"
_OFFSET = (
    r"(?P<zone>Z(?![A-Za-z])|[-_ ]?(?:UTC|GMT)(?:[+-][0-9]{1,2}(?:[:.]?[0-9]{2})?)?"
    rf"|[-_ ]?(?:{'|'.join(ZONE_ABBREVIATIONS)})(?![A-Za-z])"
    r"|[_ ]?\+[01][0-9](?:[-:_.]?[0-9]{2})?|[_ ]?-(?:0[1-9]|1[0-2]):?[03]0(?![.:]?[0-9]))?"
)
_CLOCK = re.compile(
    rf"(?<![0-9])(?<![0-9]\.)(?P<H>{HH}|[0-9](?=[^0-9]))(?:(?P<s>[-_.: ])|[hH时])?"
    rf"(?P<M>{MINUTE_OR_SECOND})(?(s)(?P=s)|[mM分]?)"
    rf"(?P<S>{MINUTE_OR_SECOND})(?:(?P<f>[.,][0-9]{{3,6}}|[0-9]{{2,6}})|[sS秒])?{END_OF_DIGITS}{_HALF}{_OFFSET}"
)
_SPREAD = re.compile(
    rf"(?P<gap>[-_ T./]*)(?P<H>{HH}|[0-9](?=[.:]))[Hh]?"
    rf"(?:(?P<between>/(?:[^/]*/)*?[^/0-9]*)|[-_.:])?(?P<M>{MINUTE_OR_SECOND})[Mm]?"
    rf"(?:[-_./:]?(?P<S>{MINUTE_OR_SECOND}))?(?:[Ss]|{END_OF_DIGITS}){_HALF}{_OFFSET}"
)
"""Right after a date: the hour, and in it or in a deeper part the minute, and perhaps the second."""
_MINUTE = re.compile(
    rf"(?<![0-9A-Za-z])(?P<H>{HH})[-_.:h]?(?P<M>{MINUTE_OR_SECOND}){END_OF_DIGITS}{_HALF}(?=[^/]*$)"
)
_EPOCH = re.compile(rf"(?<![0-9A-Za-z])1[2-9][0-9]{{8}}(?:\.[0-9]+|[0-9]{{3}}|[0-9]{{6}})?{END_OF_DIGITS}")


class PathTimeSearch(NamedTuple):
    """``rest`` is the path with its times blanked. With ``is_of_a_folder``, none of them is in the name."""

    path_time: PathTime | None
    blanked_path: str
    is_in_folder_name: bool = False


class _Date(NamedTuple):
    start: int
    end: int
    days: dict[str, dt.date]


def find_path_time(path: str, takes_weak: bool = True) -> PathTimeSearch:
    """The deepest date counts, and of a start and an end, the first."""
    dates, rest = _dates(path, _DATES)
    is_weak = not dates and takes_weak
    if is_weak:
        dates, rest = _dates(path, [_SHORT_DATE, _GLUED_DATE])
    epoch = max(_EPOCH.finditer(rest), key=lambda one: rest.count("/", 0, one.start()), default=None)
    stamp, end = None, 0
    if dates:
        date = _deepest(dates, path)
        for other in (one for one in dates if _is_a_serial_number(one, date, path)):
            rest = rest[: other.start] + path[other.start : other.end] + rest[other.end :]
        stamp, rest, end = _with_its_clock(date, rest, takes_weak)
        stamp = stamp._replace(is_weak=stamp.is_weak or is_weak)
    if epoch and (by_epoch := _with_epoch(stamp, parse_epoch(epoch[0]))):
        stamp, end, part = by_epoch, max(end, epoch.end()), rest.rfind("/", 0, epoch.start()) + 1
        rest = rest[:part] + _EPOCH.sub(blank_match, rest[part:])
    rest = _without_other_clocks(rest, stamp, takes_weak)
    rest = blank_repeated_times(rest, stamp)
    return PathTimeSearch(stamp, rest, "/" in rest[end:])


def _without_other_clocks(path: str, stamp: PathTime | None, takes_weak: bool) -> str:
    """An end, a folder of an event, or a name that has no date. Others may be an address, and stay."""
    for clock in _CLOCK.finditer(path):
        before, after = path[: clock.start()], path[clock.end() :]
        is_an_end = re.search(f"{TIME_MARK}[-_ ~T,]*(to)?[-_ ]*$", before) and (takes_weak or clock["s"])
        is_a_folder = TIME_MARK in before and before[-1] == after[:1] == "/"
        if is_an_end or (clock["s"] and (is_a_folder or (not stamp and "/" not in after))):
            path = blank_span(path, *clock.span())
    return path


def _deepest(dates: list[_Date], path: str) -> _Date:
    """A folder's date may settle the order of its day and month."""
    date = max(dates, key=lambda one: path.count("/", 0, one.end))
    plain = {day for one in dates if len(one.days) == 1 for day in one.days.values()}
    return date._replace(days={order: day for order, day in date.days.items() if day in plain} or date.days)


def _is_a_serial_number(other: _Date, date: _Date, path: str) -> bool:
    """Bare digits that would be a date years from the recording's."""
    is_far = all(abs(a.year - b.year) > 1 for a in other.days.values() for b in date.days.values())
    return is_far and path[other.start : other.end].isdigit()


def _dates(path: str, forms: list[_Form]) -> tuple[list[_Date], str]:
    dates = []
    for form in forms:
        for match in form.regex.finditer(path):
            days: dict[str, dt.date] = {}
            for order in form.orders:
                parts = dict(zip(order, match.group("a", "b", "c"), strict=True))
                with suppress(ValueError):
                    days[order] = dt.date(parse_year(parts["y"]), parse_month(parts["m"]), int(parts["d"]))
            if days:
                dates.append(_Date(*match.span(), days))
                path = blank_span(path, *match.span())
    return sorted(dates, key=lambda one: one.start), path


def _with_its_clock(date: _Date, path: str, takes_weak: bool) -> tuple[PathTime, str, int]:
    """The stamp, the path without that clock, and where the clock ends."""
    for clock, is_weak in _clocks(date, path):
        if is_weak and not takes_weak:
            continue
        parts, before = clock.groupdict(), _HALF_BEFORE.search(path, 0, clock.start())
        time = dt.time(
            parse_hour(parts["H"], parts["half"] or (before and before[1])),
            int(parts["M"]),
            int(parts.get("S") or 0),
            int((parts.get("f") or "").lstrip(".,").ljust(6, "0")),
            parse_zone_suffix(parts.get("zone")),
        )
        walls = {
            order: dt.datetime.combine(day, time) for order, day in _likeliest_first(date, clock).items()
        }
        is_zone_a_guess = bool(re.fullmatch("-[0-9]{4}|.*[DSE]T", parts.get("zone") or ""))
        rest = _without(clock, date)
        stamp = PathTime(walls, 1 if parts.get("S") else 60, is_weak, is_zone_a_guess)
        return stamp, blank_span(rest, *before.span()) if before else rest, clock.end()
    walls = {order: dt.datetime.combine(day, dt.time()) for order, day in date.days.items()}
    return PathTime(walls, SECONDS_PER_DAY), path, date.end


def _without(clock: re.Match[str], date: _Date) -> str:
    """Its path without it, what joins it to the date, and any folder of its hour."""
    start = date.end if clock.string[date.end : clock.start()] in ("T", "t") else clock.start()
    first, last = clock.span("between") if clock.groupdict().get("between") else (clock.end(), clock.end())
    path = blank_span(blank_span(clock.string, start, first), last, clock.end())
    hour = f"{clock['H']}(?:00(?:00)?|/{clock['M']})?"
    for folder in re.finditer(rf"(?<={TIME_MARK}/){hour}(?=/)|(?<=/){hour}(?=/[^/]*$)", path):
        path = blank_span(path, *folder.span()) if TIME_MARK in path[: folder.start()] else path
    return path


def _clocks(date: _Date, path: str) -> list[tuple[re.Match[str], bool]]:
    """What may be this date's time of day, likeliest first, and whether each is weak."""

    def is_weak(clock: re.Match[str]) -> bool:
        """Bare digits may be a counter, unless they are written as one with the date."""
        gap = path[date.end : clock.start()]
        is_low = clock["H"] == "00" and gap not in ("", "T")
        return clock[0].isdigit() and (is_low or bool(clock["f"] and not re.fullmatch("[-_ T.]*", gap)))

    whole = sorted(
        _CLOCK.finditer(path, path.rfind("/", 0, date.end) + 1),
        key=lambda one: -path.count("/", 0, one.start()),
    )
    whole = [one for one in whole if one.start() >= date.end] or whole
    found = [(one, is_weak(one)) for one in whole]
    if spread := _SPREAD.match(path, date.end):
        has_marks = not spread["between"] and re.search("[0-9][-.:HhMm]|[AaPp][Mm]", spread[0])
        found.append((spread, not has_marks and spread["gap"] not in ("", "T")))
    found += [(one, True) for one in _MINUTE.finditer(path)]
    return sorted(found, key=lambda pair: pair[1])


def _likeliest_first(date: _Date, clock: re.Match[str]) -> dict[str, dt.date]:
    """Whoever writes AM, PM or GMT mostly puts the month first."""
    is_american = clock["half"] or "GMT" in clock[0]
    return {
        order: date.days[order]
        for order in sorted(date.days, key=lambda one: not (is_american and one == "mdy"))
    }


def _with_epoch(stamp: PathTime | None, epoch: dt.datetime) -> PathTime | None:
    """Beside a local time, an epoch gives the camera's offset. One that does not fit is some other number."""
    if not stamp:
        return PathTime({"": epoch})
    for wall in stamp.wall_times.values():
        ahead = as_if_utc(wall) - epoch.timestamp()
        if stamp.has_time_of_day and (offset := nearest_zone_offset(ahead, stamp.precision + 5)) is not None:
            return PathTime({"": epoch.astimezone(dt.timezone(dt.timedelta(seconds=offset)))})
        if abs(ahead) < 2 * SECONDS_PER_DAY and (stamp.is_weak or not stamp.has_time_of_day):
            return PathTime({"": epoch})
    return None
