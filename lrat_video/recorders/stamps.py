"""Find the time in a path of no known layout."""

import datetime as dt
import re
from contextlib import suppress
from typing import NamedTuple

from ..base.zones import DAY, as_if_utc, offset_in
from .records import Stamp

TIME = "\0"
"""What stands for each character of a date or a time, once it has been read."""
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_REST_OF_A_MONTH = "(?:uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
MONTH = rf"(?i:(?:{'|'.join(MONTHS)}){_REST_OF_A_MONTH})"

_Y, _M, _D = "(?:19[7-9]|20[0-9])[0-9]", "(?:0[1-9]|1[0-2])", "(?:0[1-9]|[12][0-9]|3[01])"
_H, _SIXTY, _N, _END = "(?:[01][0-9]|2[0-3])", "[0-5][0-9]", "[0-9]{1,2}", "(?![0-9])"
_THEN_A_TIME = rf"(?=[-_ T,/]+{_N}[-_.:]?{_SIXTY}[-_.:]?{_SIXTY}(?![-_.:]?[0-9]))"


class _Form(NamedTuple):
    """A way to write a date. Its groups a, b and c are the year, month and day in one of its ``orders``."""

    regex: re.Pattern[str]
    orders: tuple[str, ...]


def _form(regex: str, orders: str) -> _Form:
    return _Form(re.compile(f"(?<![0-9]){regex}"), tuple(orders.split()))


_YEAR_LAST = rf"(?P<a>{_N})(?P<s>[-_.])(?P<b>{_N})(?P=s)(?P<c>{_Y}){_END}"
_DATES = [
    _form(_YEAR_LAST + _THEN_A_TIME, "dmy mdy"),
    _form(rf"(?P<a>{_Y})(?P<s>[-_. ]?)(?P<b>{_M})(?P=s)(?P<c>{_D})(?={_END}|{_H})", "ymd"),
    _form(rf"(?P<a>{_Y})[-_./]?(?P<b>{_M})/?(?P<c>{_D}){_END}", "ymd"),
    _form(rf"(?P<a>{_Y})[-_./Y年](?P<b>{_N})[-_./M月](?P<c>{_N})(?:[D日]|{_END})", "ymd"),
    _form(_YEAR_LAST, "dmy mdy"),
    _form(rf"(?P<a>{_N})[-_. ]?(?P<b>{MONTH})[-_., ]*(?P<c>{_Y}){_END}", "dmy"),
    _form(rf"(?P<a>{_Y})[-_./ ]?(?P<b>{MONTH})[-_./ ]?(?P<c>{_N}){_END}", "ymd"),
    _form(rf"(?P<a>{MONTH})[-_. ]?(?P<b>{_N})[-_., ]+(?P<c>{_Y}){_END}", "mdy"),
    _form(
        rf"(?P<a>{_D})(?P<b>{_D})(?P<c>20[0-9]{{2}})(?={_H}{_SIXTY}{_SIXTY}{_END}|[-_ T/][0-9]{{2}})",
        "dmy mdy",
    ),
]
_SHORT_DATE = _form(
    rf"(?P<a>[0-9]{{2}})(?P<s>[-_.]?)(?P<b>{_D})(?P=s)(?P<c>[0-9]{{2}})"
    rf"(?=[-_ T/]?{_H}[-_.:]?{_SIXTY}[-_.:]?{_SIXTY}{_END})",
    "ymd dmy mdy",
)
_GLUED_DATE = _Form(re.compile(rf"(?P<a>{_Y})(?P<b>{_M})(?P<c>{_D})(?={_H}{_SIXTY}{_SIXTY}{_END})"), ("ymd",))
_ABBREVIATIONS = {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "BST": 1, "JST": 9, "AEST": 10, "AEDT": 11}
_ABBREVIATIONS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""Hours east of UTC. Some also stand for other zones, so they are only a guess."""
_HALF_BEFORE = re.compile(r"(?<![A-Za-z])(AM|PM|上午|下午)[-_ ]?$")
_HALF = r"(?:[-_ \u202f]?(?P<half>[AaPp])\.?[Mm]\.?(?![A-Za-z]))?"
_OFFSET = (
    r"(?P<zone>Z(?![A-Za-z])|[-_ ]?(?:UTC|GMT)(?:[+-][0-9]{1,2}(?:[:.]?[0-9]{2})?)?"
    rf"|[-_ ]?(?:{'|'.join(_ABBREVIATIONS)})(?![A-Za-z])"
    r"|[_ ]?\+[01][0-9](?:[-:_.]?[0-9]{2})?|[_ ]?-(?:0[1-9]|1[0-2]):?[03]0(?![.:]?[0-9]))?"
)
_CLOCK = re.compile(
    rf"(?<![0-9])(?<![0-9]\.)(?P<H>{_H}|[0-9](?=[^0-9]))(?:(?P<s>[-_.: ])|[hH时])?"
    rf"(?P<M>{_SIXTY})(?(s)(?P=s)|[mM分]?)"
    rf"(?P<S>{_SIXTY})(?:(?P<f>[.,][0-9]{{3,6}}|[0-9]{{2,6}})|[sS秒])?{_END}{_HALF}{_OFFSET}"
)
_SPREAD = re.compile(
    rf"(?P<gap>[-_ T./]*)(?P<H>{_H}|[0-9](?=[.:]))[Hh]?"
    rf"(?:(?P<between>/(?:[^/]*/)*?[^/0-9]*)|[-_.:])?(?P<M>{_SIXTY})[Mm]?"
    rf"(?:[-_./:]?(?P<S>{_SIXTY}))?(?:[Ss]|{_END}){_HALF}{_OFFSET}"
)
"""Right after a date: the hour, and in it or in a deeper part the minute, and perhaps the second."""
_MINUTE = re.compile(rf"(?<![0-9A-Za-z])(?P<H>{_H})[-_.:h]?(?P<M>{_SIXTY}){_END}{_HALF}(?=[^/]*$)")
_EPOCH = re.compile(rf"(?<![0-9A-Za-z])1[2-9][0-9]{{8}}(?:\.[0-9]+|[0-9]{{3}}|[0-9]{{6}})?{_END}")
_MONTH_FOLDER = re.compile(rf"(?<![^/]){_Y}[-_/]{_M}(?=/)")
_CLOCK_FOLDER = re.compile(r"(?<![^/])(?:([0-9]{2})[-_.:]?([0-9]{2})[-_.:]?([0-9]{2})|[0-9]+)(?=/)")
_WEEKDAYS = "mon(day)?", "tue(sday)?", "wed(nesday)?", "thu(rsday)?", "fri(day)?", "sat(urday)?", "sun(day)?"


class Found(NamedTuple):
    """``rest`` is the path with its times blanked. With ``is_of_a_folder``, none of them is in the name."""

    stamp: Stamp | None
    rest: str
    is_of_a_folder: bool = False


class _Date(NamedTuple):
    start: int
    end: int
    days: dict[str, dt.date]


def blanked(text: str, start: int, end: int, filler: str = TIME) -> str:
    """As long as before, and with the same folders."""
    return text[:start] + "/".join(filler * len(part) for part in text[start:end].split("/")) + text[end:]


def stamp_in(path: str, takes_weak: bool = True) -> Found:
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
    if epoch and (by_epoch := _with_epoch(stamp, epoch_of(epoch[0]))):
        stamp, end, part = by_epoch, max(end, epoch.end()), rest.rfind("/", 0, epoch.start()) + 1
        rest = rest[:part] + _EPOCH.sub(_blank, rest[part:])
    rest = _without_other_clocks(rest, stamp, takes_weak)
    rest = _MONTH_FOLDER.sub(_blank, rest)
    for wall in stamp.walls.values() if stamp else ():
        for days in (0, -1, 1) if wall.tzinfo is dt.UTC else (0,):  # The folders may have the local date.
            rest = _without_echoes(rest, wall + dt.timedelta(days))
    return Found(stamp, rest, "/" in rest[end:])


def _deepest(dates: list[_Date], path: str) -> _Date:
    """A folder's date may settle the order of its day and month."""
    date = max(dates, key=lambda one: path.count("/", 0, one.end))
    plain = {day for one in dates if len(one.days) == 1 for day in one.days.values()}
    return date._replace(days={order: day for order, day in date.days.items() if day in plain} or date.days)


def _is_a_serial_number(other: _Date, date: _Date, path: str) -> bool:
    """Bare digits that would be a date years from the recording's."""
    is_far = all(abs(a.year - b.year) > 1 for a in other.days.values() for b in date.days.values())
    return is_far and path[other.start : other.end].isdigit()


def _without_other_clocks(path: str, stamp: Stamp | None, takes_weak: bool) -> str:
    """An end, a folder of an event, or a name that has no date. Others may be an address, and stay."""
    for clock in _CLOCK.finditer(path):
        before, after = path[: clock.start()], path[clock.end() :]
        is_an_end = re.search(f"{TIME}[-_ ~T,]*(to)?[-_ ]*$", before) and (takes_weak or clock["s"])
        is_a_folder = TIME in before and before[-1] == after[:1] == "/"
        if is_an_end or (clock["s"] and (is_a_folder or (not stamp and "/" not in after))):
            path = blanked(path, *clock.span())
    return path


def _without_echoes(path: str, wall: dt.datetime) -> str:
    """What says a part of this time again. It must agree, as 2001 or "Sun" may be a camera."""
    month = MONTHS[wall.month - 1] + _REST_OF_A_MONTH
    weekday = _WEEKDAYS[wall.weekday()]
    echoes = [
        rf"(?<![^/])({wall:%Y}([-_/ ]?({wall:%m}|{month}))?|{month}|{weekday})(?=/)",
        rf"(?<={TIME})[-_ T]?({_H}H?|[AP]M)(?=/)",
        rf"(?<={TIME})[-_, ]+{weekday}(?![a-z])|(?<![a-z]){weekday}(?=[-_, ]+{TIME})",
        rf"(?<![0-9]){wall:%y}-?{wall:%m}-?{wall:%d}{_END}",
    ]
    # Only the date goes into the expression, or one would be compiled for every file.
    path = re.sub("|".join(echoes), _blank, path, flags=re.IGNORECASE)
    clock, epoch = (f"{wall:%H}", f"{wall:%M}", f"{wall:%S}"), str(int(as_if_utc(wall)))

    def unless_another(folder: re.Match[str]) -> str:
        is_this = folder.groups() == clock or (folder[0].isdecimal() and epoch in (folder[0], folder[0][:-3]))
        return _blank(folder) if is_this else folder[0]

    return _CLOCK_FOLDER.sub(unless_another, path)


def _blank(match: re.Match[str]) -> str:
    return blanked(match[0], 0, len(match[0]))


def epoch_of(digits: str) -> dt.datetime:
    seconds = float(digits if "." in digits else f"{digits[:10]}.{digits[10:]}")
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def year_of(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if digits[0] in "789" else 2000)


def month_of(text: str) -> int:
    return int(text) if text.isdigit() else MONTHS.index(text[:3].lower()) + 1


def hour_of(digits: str, half: str | None) -> int:
    return int(digits) % 12 + 12 * (half[0] in "Pp下") if half and int(digits) <= 12 else int(digits)


def zone_of(text: str | None) -> dt.tzinfo | None:
    text = re.sub("^([_ ]|-(?=[A-Z]))", "", text or "")
    offset = 3600 * _ABBREVIATIONS[text] if text in _ABBREVIATIONS else offset_in(text)
    return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))


def _dates(path: str, forms: list[_Form]) -> tuple[list[_Date], str]:
    dates = []
    for form in forms:
        for match in form.regex.finditer(path):
            days: dict[str, dt.date] = {}
            for order in form.orders:
                parts = dict(zip(order, match.group("a", "b", "c"), strict=True))
                with suppress(ValueError):
                    days[order] = dt.date(year_of(parts["y"]), month_of(parts["m"]), int(parts["d"]))
            if days:
                dates.append(_Date(*match.span(), days))
                path = blanked(path, *match.span())
    return sorted(dates, key=lambda one: one.start), path


def _with_its_clock(date: _Date, path: str, takes_weak: bool) -> tuple[Stamp, str, int]:
    """The stamp, the path without that clock, and where the clock ends."""
    for clock, is_weak in _clocks(date, path):
        if is_weak and not takes_weak:
            continue
        parts, before = clock.groupdict(), _HALF_BEFORE.search(path, 0, clock.start())
        time = dt.time(
            hour_of(parts["H"], parts["half"] or (before and before[1])),
            int(parts["M"]),
            int(parts.get("S") or 0),
            int((parts.get("f") or "").lstrip(".,").ljust(6, "0")),
            zone_of(parts.get("zone")),
        )
        walls = {
            order: dt.datetime.combine(day, time) for order, day in _likeliest_first(date, clock).items()
        }
        is_zone_a_guess = bool(re.fullmatch("-[0-9]{4}|.*[DSE]T", parts.get("zone") or ""))
        rest = _without(clock, date)
        stamp = Stamp(walls, 1 if parts.get("S") else 60, is_weak, is_zone_a_guess)
        return stamp, blanked(rest, *before.span()) if before else rest, clock.end()
    walls = {order: dt.datetime.combine(day, dt.time()) for order, day in date.days.items()}
    return Stamp(walls, DAY), path, date.end


def _without(clock: re.Match[str], date: _Date) -> str:
    """Its path without it, what joins it to the date, and any folder of its hour."""
    start = date.end if clock.string[date.end : clock.start()] in ("T", "t") else clock.start()
    first, last = clock.span("between") if clock.groupdict().get("between") else (clock.end(), clock.end())
    path = blanked(blanked(clock.string, start, first), last, clock.end())
    hour = f"{clock['H']}(?:00(?:00)?|/{clock['M']})?"
    for folder in re.finditer(rf"(?<={TIME}/){hour}(?=/)|(?<=/){hour}(?=/[^/]*$)", path):
        path = blanked(path, *folder.span()) if TIME in path[: folder.start()] else path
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


def _with_epoch(stamp: Stamp | None, epoch: dt.datetime) -> Stamp | None:
    """Beside a local time, an epoch gives the camera's offset. One that does not fit is some other number."""
    if not stamp:
        return Stamp({"": epoch})
    for wall in stamp.walls.values():
        ahead = as_if_utc(wall) - epoch.timestamp()
        if stamp.has_time_of_day and (offset := offset_near(ahead, stamp.precision + 5)) is not None:
            return Stamp({"": epoch.astimezone(dt.timezone(dt.timedelta(seconds=offset)))})
        if abs(ahead) < 2 * DAY and (stamp.is_weak or not stamp.has_time_of_day):
            return Stamp({"": epoch})
    return None


def offset_near(seconds: float, slack: float) -> int | None:
    """The offset that a zone can have, if one is this near."""
    offset = 900 * round(seconds / 900)
    is_usual = offset % 1800 == 0 or abs(offset) in (20700, 31500, 45900)
    return offset if is_usual and abs(offset) <= 14 * 3600 and abs(seconds - offset) <= slack else None
