"""Find the time in a path of no known layout, and blank it, so that what is left can name the camera.

``path_parser.parse_path`` calls ``find_path_time`` on a path that no pattern matches, and on the folders
above the part that one does match. That looks for a date, then for the *clock* (the time of day) that goes
with it, then for an *epoch*: a count of seconds since 1970. A clock without a date gives no time.

To *blank* text is to overwrite each of its characters with a mark. Slashes and the length stay, so an index
into the path holds for the blanked path too. A time is *weak* if its digits may be something else, such as
a counter; ``start_time.py`` then wants other evidence for it.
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

# The mark that replaces each character of a date or a time, once it has been read.
TIME_MARK = "\0"
# A folder may be named for the month in which a recording ends. Its end is looked for this long after its
# start.
_MAX_CLIP_LENGTH = dt.timedelta(hours=1)
# Seconds by which an epoch and a local time in one path may disagree, beyond the local time's precision.
_EPOCH_TOLERANCE = 5


class _DateFormat(NamedTuple):
    """A way to write a date.

    Attributes:
        regex: Its groups a, b and c are the three fields, as they are written.
        orders: What those may be, likeliest first. "dmy" says that a is the day, b the month and c the year.
    """

    regex: re.Pattern[str]
    orders: tuple[str, ...]


def _date_format(regex: str, orders: str) -> _DateFormat:
    """Return a format that cannot start in the middle of a number. ``orders`` is separated by spaces."""
    return _DateFormat(re.compile(f"(?<![0-9]){regex}"), tuple(orders.split()))


# In the expressions below, the group s is a separator that has to be the same both times.

# One or two digits: "7" or "25".
_SHORT_NUMBER = "[0-9]{1,2}"
# A look ahead for a time of day with seconds: "_13-59-00".
_BEFORE_A_CLOCK = (
    rf"(?=[-_ T,/]+{_SHORT_NUMBER}[-_.:]?{MINUTE_OR_SECOND}[-_.:]?{MINUTE_OR_SECOND}(?![-_.:]?[0-9]))"
)
# "25.07.2024" or "7-25-2024".
_YEAR_LAST = rf"(?P<a>{_SHORT_NUMBER})(?P<s>[-_.])(?P<b>{_SHORT_NUMBER})(?P=s)(?P<c>{YYYY}){END_OF_DIGITS}"
# Dates with a year of four digits. They are tried in this order, and what one matches is blanked.
_DATE_FORMATS = [
    # "05.07.2024" in "05.07.2024_10-11-12". It is first, or another would match "2024_10-11".
    _date_format(_YEAR_LAST + _BEFORE_A_CLOCK, "dmy mdy"),
    # "2024-07-25", or "20240725" in "20240725135900".
    _date_format(rf"(?P<a>{YYYY})(?P<s>[-_. ]?)(?P<b>{MM})(?P=s)(?P<c>{DD})(?={END_OF_DIGITS}|{HH})", "ymd"),
    # "2024-07/25" or "2024_0725".
    _date_format(rf"(?P<a>{YYYY})[-_./]?(?P<b>{MM})/?(?P<c>{DD}){END_OF_DIGITS}", "ymd"),
    # "2024-7-5", "2024Y07M25D" or "2024年7月25日".
    _date_format(
        rf"(?P<a>{YYYY})[-_./Y年](?P<b>{_SHORT_NUMBER})[-_./M月](?P<c>{_SHORT_NUMBER})"
        rf"(?:[D日]|{END_OF_DIGITS})",
        "ymd",
    ),
    # "25.07.2024" with no time of day after it.
    _date_format(_YEAR_LAST, "dmy mdy"),
    # "25Jul2024" or "25 July, 2024".
    _date_format(rf"(?P<a>{_SHORT_NUMBER})[-_. ]?(?P<b>{MONTH})[-_., ]*(?P<c>{YYYY}){END_OF_DIGITS}", "dmy"),
    # "2024/July/25".
    _date_format(rf"(?P<a>{YYYY})[-_./ ]?(?P<b>{MONTH})[-_./ ]?(?P<c>{_SHORT_NUMBER}){END_OF_DIGITS}", "ymd"),
    # "Jul 25, 2024".
    _date_format(rf"(?P<a>{MONTH})[-_. ]?(?P<b>{_SHORT_NUMBER})[-_., ]+(?P<c>{YYYY}){END_OF_DIGITS}", "mdy"),
    # "25072024" in "25072024135900" or "25072024_13".
    _date_format(
        rf"(?P<a>{DD})(?P<b>{DD})(?P<c>20[0-9]{{2}})"
        rf"(?={HH}{MINUTE_OR_SECOND}{MINUTE_OR_SECOND}{END_OF_DIGITS}|[-_ T/][0-9]{{2}})",
        "dmy mdy",
    ),
]
# A weak date with a year of two digits, before a time of day: "240725" in "240725_135900".
_SHORT_DATE = _date_format(
    rf"(?P<a>[0-9]{{2}})(?P<s>[-_.]?)(?P<b>{DD})(?P=s)(?P<c>[0-9]{{2}})"
    rf"(?=[-_ T/]?{HH}[-_.:]?{MINUTE_OR_SECOND}[-_.:]?{MINUTE_OR_SECOND}{END_OF_DIGITS})",
    "ymd dmy mdy",
)
# A weak date in the middle of a number, before a time of day: "20240725" in "ch0120240725135900".
_GLUED_DATE = _DateFormat(
    re.compile(
        rf"(?P<a>{YYYY})(?P<b>{MM})(?P<c>{DD})(?={HH}{MINUTE_OR_SECOND}{MINUTE_OR_SECOND}{END_OF_DIGITS})"
    ),
    ("ymd",),
)

# In the clocks, the groups H, M, S and f are the hour, the minute, the second and its fraction.

# AM or PM at the end of the text before a clock: "PM " in "PM 01-59-00".
_AM_PM_BEFORE = re.compile(r"(?<![A-Za-z])(AM|PM|上午|下午)[-_ ]?$")
# An optional AM or PM after a clock: "PM" or " p.m.".
_AM_PM = r"(?:[-_ \u202f]?(?P<am_pm>[AaPp])\.?[Mm]\.?(?![A-Za-z]))?"
# An optional zone after a clock: "Z", " GMT+2", "_CEST", "+02:00" or "-0500".
_ZONE = (
    r"(?P<zone>Z(?![A-Za-z])|[-_ ]?(?:UTC|GMT)(?:[+-][0-9]{1,2}(?:[:.]?[0-9]{2})?)?"
    rf"|[-_ ]?(?:{'|'.join(ZONE_ABBREVIATIONS)})(?![A-Za-z])"
    r"|[_ ]?\+[01][0-9](?:[-:_.]?[0-9]{2})?|[_ ]?-(?:0[1-9]|1[0-2]):?[03]0(?![.:]?[0-9]))?"
)
# A clock with seconds, within one name: "135900", "13-59-00.042Z", "13h59m00s" or "1.59.00 PM".
_FULL_CLOCK = re.compile(
    rf"(?<![0-9])(?<![0-9]\.)(?P<H>{HH}|[0-9](?=[^0-9]))(?:(?P<s>[-_.: ])|[hH时])?"
    rf"(?P<M>{MINUTE_OR_SECOND})(?(s)(?P=s)|[mM分]?)"
    rf"(?P<S>{MINUTE_OR_SECOND})(?:(?P<f>[.,][0-9]{{3,6}}|[0-9]{{2,6}})|[sS秒])?"
    rf"{END_OF_DIGITS}{_AM_PM}{_ZONE}"
)
# A clock that starts right after a date, may go on in a deeper name, and may lack seconds: "_13.59",
# "/13/59M00S" or "/13/gate/59.00". The group "between" has what parts the hour from the minute: "/gate/".
_CLOCK_AFTER_DATE = re.compile(
    rf"(?P<gap>[-_ T./]*)(?P<H>{HH}|[0-9](?=[.:]))[Hh]?"
    rf"(?:(?P<between>/(?:[^/]*/)*?[^/0-9]*)|[-_.:])?(?P<M>{MINUTE_OR_SECOND})[Mm]?"
    rf"(?:[-_./:]?(?P<S>{MINUTE_OR_SECOND}))?(?:[Ss]|{END_OF_DIGITS}){_AM_PM}{_ZONE}"
)
# A clock without seconds, anywhere in the file's own name: "1359" or "13h59".
_MINUTE_CLOCK = re.compile(
    rf"(?<![0-9A-Za-z])(?P<H>{HH})[-_.:h]?(?P<M>{MINUTE_OR_SECOND}){END_OF_DIGITS}{_AM_PM}(?=[^/]*$)"
)
# An epoch from 2008 to 2033: "1721908740", "1721908740.5", or one in milliseconds or microseconds.
_EPOCH = re.compile(rf"(?<![0-9A-Za-z])1[2-9][0-9]{{8}}(?:\.[0-9]+|[0-9]{{3}}|[0-9]{{6}})?{END_OF_DIGITS}")
# A folder that may be named by a clock or an epoch: "13-59-00" or "1721908740".
_CLOCK_FOLDER = re.compile(r"(?<![^/])(?:([0-9]{2})[-_.:]?([0-9]{2})[-_.:]?([0-9]{2})|[0-9]+)(?=/)")
# Each weekday's name from Monday on, short or long: "mon" or "monday".
_WEEKDAYS = "mon(day)?", "tue(sday)?", "wed(nesday)?", "thu(rsday)?", "fri(day)?", "sat(urday)?", "sun(day)?"


class PathTimeSearch(NamedTuple):
    """The result of searching a path for its time.

    Attributes:
        path_time: None if it has none.
        blanked_path: The path with its times blanked. What may be a serial number or an address stays.
        is_in_folder_name: If there is a time, it ends in a folder's name, and not in the file's.
    """

    path_time: PathTime | None
    blanked_path: str
    is_in_folder_name: bool = False


class _DateMatch(NamedTuple):
    """Where a date is in a path, and what it means in each order of its fields that is valid."""

    start: int
    end: int
    readings: dict[str, dt.date]


class _ClockMatch(NamedTuple):
    """Text that may be a date's time of day."""

    match: re.Match[str]
    is_weak: bool


def find_path_time(path: str, accept_weak: bool = True) -> PathTimeSearch:
    """Find the time in a path, and blank it.

    Of several dates, the one in the deepest name counts. If that name has two, the first is the start.

    Without ``accept_weak``, digits that would give only a weak time are left as they are.

    In gate/2024-03-05/14-00-30.mp4, it first finds and blanks the date, and then the clock after it. Times
    that repeat it or give the end are blanked last, so that only "gate" is left to name the camera.
    """
    dates, blanked = _find_dates(path, _DATE_FORMATS)
    is_date_weak = not dates and accept_weak
    if is_date_weak:
        dates, blanked = _find_dates(path, [_SHORT_DATE, _GLUED_DATE])
    epoch = max(
        _EPOCH.finditer(blanked), key=lambda match: blanked.count("/", 0, match.start()), default=None
    )

    path_time = None
    time_end = 0
    if dates:
        date = _deepest_date(dates, path)
        for other in dates:
            if _is_serial_number(other, date, path):  # It may name the camera, so it is put back.
                blanked = blanked[: other.start] + path[other.start : other.end] + blanked[other.end :]
        path_time, blanked, time_end = _combine_with_clock(date, blanked, accept_weak)
        path_time = path_time._replace(is_weak=path_time.is_weak or is_date_weak)

    if epoch and (epoch_time := _combine_with_epoch(path_time, parse_epoch(epoch[0]))):
        path_time = epoch_time
        time_end = max(time_end, epoch.end())
        name_start = blanked.rfind("/", 0, epoch.start()) + 1
        blanked = blanked[:name_start] + _EPOCH.sub(_blank_match, blanked[name_start:])

    blanked = _blank_other_clocks(blanked, path_time, accept_weak)
    blanked = blank_repeated_times(blanked, path_time)
    return PathTimeSearch(path_time, blanked, is_in_folder_name="/" in blanked[time_end:])


def _find_dates(path: str, formats: list[_DateFormat]) -> tuple[list[_DateMatch], str]:
    """Return the valid dates in a path from left to right, and the path with those blanked."""
    dates = []
    for date_format in formats:
        for match in date_format.regex.finditer(path):
            readings: dict[str, dt.date] = {}
            for order in date_format.orders:
                fields = dict(zip(order, match.group("a", "b", "c"), strict=True))
                with suppress(ValueError):
                    readings[order] = dt.date(
                        parse_year(fields["y"]), parse_month(fields["m"]), int(fields["d"])
                    )
            if readings:
                dates.append(_DateMatch(*match.span(), readings))
                path = blank_span(path, *match.span())
    return sorted(dates, key=lambda date: date.start), path


def _deepest_date(dates: list[_DateMatch], path: str) -> _DateMatch:
    """Return the first date of the deepest name. A folder's date may settle its order of day and month."""
    deepest = max(dates, key=lambda date: path.count("/", 0, date.end))
    unambiguous = {day for date in dates if len(date.readings) == 1 for day in date.readings.values()}
    confirmed = {order: day for order, day in deepest.readings.items() if day in unambiguous}
    return deepest._replace(readings=confirmed or deepest.readings)


def _is_serial_number(other: _DateMatch, date: _DateMatch, path: str) -> bool:
    """Whether ``other`` is bare digits that, as a date, would be years from the recording's ``date``."""
    is_far = all(abs(a.year - b.year) > 1 for a in other.readings.values() for b in date.readings.values())
    return is_far and path[other.start : other.end].isdigit()


def _combine_with_clock(date: _DateMatch, path: str, accept_weak: bool) -> tuple[PathTime, str, int]:
    """Return a date with its likeliest clock, the path with that clock blanked, and where the time ends.

    If there is no clock, the time is the date's midnight, with a precision of a day.
    """
    for clock, is_weak in _candidate_clocks(date, path):
        if is_weak and not accept_weak:
            continue
        fields = clock.groupdict()
        am_pm_before = _AM_PM_BEFORE.search(path, 0, clock.start())
        time = dt.time(
            hour=parse_hour(fields["H"], fields["am_pm"] or (am_pm_before and am_pm_before[1])),
            minute=int(fields["M"]),
            second=int(fields.get("S") or 0),
            microsecond=int((fields.get("f") or "").lstrip(".,").ljust(6, "0")),
            tzinfo=parse_zone_suffix(fields.get("zone")),
        )
        readings = _readings_likeliest_first(date, clock)
        path_time = PathTime(
            wall_times={order: dt.datetime.combine(day, time) for order, day in readings.items()},
            precision=1 if fields.get("S") else 60,
            is_weak=is_weak,
            # "-0500" may be some other number, and "CST" stands for several zones.
            is_zone_a_guess=bool(re.fullmatch("-[0-9]{4}|.*[DSE]T", fields.get("zone") or "")),
        )

        blanked = _blank_clock(clock, date)
        if am_pm_before:
            blanked = blank_span(blanked, *am_pm_before.span())
        return path_time, blanked, clock.end()

    midnights = {order: dt.datetime.combine(day, dt.time()) for order, day in date.readings.items()}
    return PathTime(midnights, precision=SECONDS_PER_DAY), path, date.end


def _candidate_clocks(date: _DateMatch, path: str) -> list[_ClockMatch]:
    """Return all that may be this date's time of day, likeliest first. Weak candidates come last."""
    name_start = path.rfind("/", 0, date.end) + 1
    deepest_first = sorted(
        _FULL_CLOCK.finditer(path, name_start), key=lambda clock: -path.count("/", 0, clock.start())
    )
    full_clocks = [clock for clock in deepest_first if clock.start() >= date.end] or deepest_first
    candidates = [_ClockMatch(clock, _may_be_counter(clock, date, path)) for clock in full_clocks]

    if clock := _CLOCK_AFTER_DATE.match(path, date.end):
        # Punctuation or letters show that it is a time, as in "13.59", "13h59" and "0159PM".
        is_punctuated = not clock["between"] and re.search("[0-9][-.:HhMm]|[AaPp][Mm]", clock[0])
        candidates.append(_ClockMatch(clock, is_weak=not is_punctuated and clock["gap"] not in ("", "T")))

    candidates += [_ClockMatch(clock, is_weak=True) for clock in _MINUTE_CLOCK.finditer(path)]
    return sorted(candidates, key=lambda candidate: candidate.is_weak)


def _may_be_counter(clock: re.Match[str], date: _DateMatch, path: str) -> bool:
    """Whether a full clock is bare digits that may be a counter, as they are not written onto the date."""
    gap = path[date.end : clock.start()]
    # Such as "000042".
    is_low = clock["H"] == "00" and gap not in ("", "T")
    # More than six digits, and parted from the date by more than separators such as "_" or "T".
    is_long_and_apart = bool(clock["f"] and not re.fullmatch("[-_ T.]*", gap))
    return clock[0].isdigit() and (is_low or is_long_and_apart)


def _readings_likeliest_first(date: _DateMatch, clock: re.Match[str]) -> dict[str, dt.date]:
    """Return a date's readings, likeliest first. With AM, PM or GMT in the clock, the month goes first."""
    is_american = clock["am_pm"] or "GMT" in clock[0]
    orders = sorted(date.readings, key=lambda order: not (is_american and order == "mdy"))
    return {order: date.readings[order] for order in orders}


def _combine_with_epoch(path_time: PathTime | None, epoch: dt.datetime) -> PathTime | None:
    """Return the time that an epoch gives, or None if it contradicts ``path_time`` and so is no epoch.

    Beside a local time, an epoch also gives the camera's offset from UTC.
    """
    if not path_time:
        return PathTime({"": epoch})
    for wall_time in path_time.wall_times.values():
        seconds_ahead = as_if_utc(wall_time) - epoch.timestamp()
        if path_time.has_time_of_day:
            offset = nearest_zone_offset(seconds_ahead, path_time.precision + _EPOCH_TOLERANCE)
            if offset is not None:
                return PathTime({"": epoch.astimezone(dt.timezone(dt.timedelta(seconds=offset)))})
        if abs(seconds_ahead) < 2 * SECONDS_PER_DAY and (path_time.is_weak or not path_time.has_time_of_day):
            return PathTime({"": epoch})
    return None


def blank_span(text: str, start: int, end: int, mark: str = TIME_MARK) -> str:
    """Return the text with each character from ``start`` to ``end`` replaced by ``mark``, except slashes."""
    return text[:start] + "/".join(mark * len(part) for part in text[start:end].split("/")) + text[end:]


def _blank_match(match: re.Match[str]) -> str:
    """Return the matched text, blanked as a time. This is a replacement function for ``re.sub``."""
    return blank_span(match[0], 0, len(match[0]))


def _blank_clock(clock: re.Match[str], date: _DateMatch) -> str:
    """Return the path in which a clock was found, with the clock and any folder of its hour blanked.

    A "T" that joins it to the date goes too. What stands between its hour and its minute stays.
    """
    path = clock.string
    start = date.end if path[date.end : clock.start()] in ("T", "t") else clock.start()
    if clock.groupdict().get("between"):
        path = blank_span(path, start, clock.start("between"))
        path = blank_span(path, clock.end("between"), clock.end())
    else:
        path = blank_span(path, start, clock.end())

    # For 13:59, this is "13", "1300", "130000" or "13/59", right below a time or right above the file.
    hour = f"{clock['H']}(?:00(?:00)?|/{clock['M']})?"
    for folder in re.finditer(rf"(?<={TIME_MARK}/){hour}(?=/)|(?<=/){hour}(?=/[^/]*$)", path):
        if TIME_MARK in path[: folder.start()]:
            path = blank_span(path, *folder.span())
    return path


def _blank_other_clocks(path: str, path_time: PathTime | None, accept_weak: bool) -> str:
    """Blank the further clocks in a path: the recording's end, an event's folder, or a clock with no date.

    The last is blanked only in the file's own name. Whatever else looks like a clock stays, as it may be part
    of an address such as "AA-BB-CC-10-22-31".
    """
    for clock in _FULL_CLOCK.finditer(path):
        before = path[: clock.start()]
        after = path[clock.end() :]
        has_separators = clock["s"]
        # A time that is already blanked, and then such as "-", "~" or " to ".
        follows_a_time = re.search(f"{TIME_MARK}[-_ ~T,]*(to)?[-_ ]*$", before)

        is_end = follows_a_time and (accept_weak or has_separators)
        is_event_folder = TIME_MARK in before and before[-1] == after[:1] == "/"
        is_undated_name = not path_time and "/" not in after
        if is_end or (has_separators and (is_event_folder or is_undated_name)):
            path = blank_span(path, *clock.span())
    return path


def blank_repeated_times(path: str, path_time: PathTime | None) -> str:
    """Blank the folders and words that repeat a part of the path's time, such as "2024/July" or "Thu"."""
    if not path_time:
        return path
    for wall_time in path_time.wall_times.values():
        # Beside a time in UTC, the folders may have the local date.
        day_shifts = (0, -1, 1) if wall_time.tzinfo is dt.UTC else (0,)
        for days in day_shifts:
            path = _blank_repeats_of(path, wall_time + dt.timedelta(days))

        # A recording may be filed by when it ended, in the next month's folder: "2024-08".
        latest_end = wall_time + _MAX_CLIP_LENGTH
        if latest_end.month != wall_time.month:
            path = re.sub(rf"(?<![^/]){latest_end:%Y}[-_/]{latest_end:%m}(?=/)", _blank_match, path)
    return path


def _blank_repeats_of(path: str, wall_time: dt.datetime) -> str:
    """Blank what repeats this time. Other years and days stay, as "2001" or "Sun" may be a camera."""
    month = MONTHS[wall_time.month - 1] + MONTH_NAME_ENDING
    weekday = _WEEKDAYS[wall_time.weekday()]
    repeats = [
        # A whole folder: "2024", "2024-07", "2024/July", "July" or "Thursday".
        rf"(?<![^/])({wall_time:%Y}([-_/ ]?({wall_time:%m}|{month}))?|{month}|{weekday})(?=/)",
        # The end of a folder's name, after a date: "_13", "13H" or "PM".
        rf"(?<={TIME_MARK})[-_ T]?({HH}H?|[AP]M)(?=/)",
        # The weekday after or before a time: " Thursday" or "Thu".
        rf"(?<={TIME_MARK})[-_, ]+{weekday}(?![a-z])|(?<![a-z]){weekday}(?=[-_, ]+{TIME_MARK})",
        # The date in short: "240725" or "24-07-25".
        rf"(?<![0-9]){wall_time:%y}-?{wall_time:%m}-?{wall_time:%d}{END_OF_DIGITS}",
    ]
    # Only the date goes into the expression. With the clock in it, one would be compiled for every file.
    path = re.sub("|".join(repeats), _blank_match, path, flags=re.IGNORECASE)

    clock = (f"{wall_time:%H}", f"{wall_time:%M}", f"{wall_time:%S}")
    epoch = str(int(as_if_utc(wall_time)))

    def blank_if_same_time(folder: re.Match[str]) -> str:
        name = folder[0]
        is_same_epoch = name.isdecimal() and epoch in (name, name[:-3])  # In seconds or milliseconds.
        return _blank_match(folder) if folder.groups() == clock or is_same_epoch else name

    return _CLOCK_FOLDER.sub(blank_if_same_time, path)
