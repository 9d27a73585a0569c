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
MONTH = rf"(?i:(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|tember|ober|ember)?)"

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
_HALF = r"(?:[-_ \u202f]?(?P<half>[AaPp])\.?[Mm]\.?(?![A-Za-z]))?"
_OFFSET = (
    r"(?P<zone>Z(?![A-Za-z])|[-_ ]?(?:UTC|GMT)(?:[+-][0-9]{1,2}(?:[:.]?[0-9]{2})?)?"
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
_PERIOD = re.compile(rf"(?<![^/]){_Y}(?:[-_/]?{_M})?(?=/)|(?<={TIME})[-_ T]?(?:{_H}H?|[AP]M)(?=/)")
"""A folder of a year or a month, or what makes one of a day that of an hour or of half a day."""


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
    is_short = not dates and takes_weak
    if is_short:
        dates, rest = _dates(path, [_SHORT_DATE])
    epoch = max(_EPOCH.finditer(rest), key=lambda one: rest.count("/", 0, one.start()), default=None)
    rest = _EPOCH.sub(lambda one: TIME * len(one[0]), rest)
    stamp, end = None, 0
    if dates:
        date = max(dates, key=lambda one: path.count("/", 0, one.end))
        stamp, rest, end = _with_its_clock(date, rest, takes_weak)
        stamp = stamp._replace(is_weak=stamp.is_weak or is_short)
    if epoch:
        stamp, end = _with_epoch(stamp, epoch_of(epoch[0])), max(end, epoch.end())
    for other in _CLOCK.finditer(rest):
        if other["s"] or TIME in rest[other.start() - 2 : other.start()]:
            rest = blanked(rest, *other.span()) if takes_weak or other["s"] else rest
    return Found(stamp, _PERIOD.sub(lambda one: blanked(one[0], 0, len(one[0])), rest), "/" in rest[end:])


def epoch_of(digits: str) -> dt.datetime:
    seconds = float(digits if "." in digits else f"{digits[:10]}.{digits[10:]}")
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def year_of(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if digits[0] in "789" else 2000)


def month_of(text: str) -> int:
    return int(text) if text.isdigit() else MONTHS.index(text[:3].lower()) + 1


def hour_of(digits: str, half: str | None) -> int:
    return int(digits) % 12 + 12 * (half[0] in "Pp") if half and int(digits) <= 12 else int(digits)


def zone_of(text: str | None) -> dt.tzinfo | None:
    offset = offset_in(re.sub("^([_ ]|-(?=[A-Z]))", "", text or ""))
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
        parts = clock.groupdict()
        time = dt.time(
            hour_of(parts["H"], parts["half"]),
            int(parts["M"]),
            int(parts.get("S") or 0),
            int((parts.get("f") or "").lstrip(".,").ljust(6, "0")),
            zone_of(parts.get("zone")),
        )
        walls = {
            order: dt.datetime.combine(day, time) for order, day in _likeliest_first(date, clock).items()
        }
        may_be_a_counter = bool(re.fullmatch("-[0-9]{4}", parts.get("zone") or ""))
        return (
            Stamp(walls, 1 if parts.get("S") else 60, is_weak, may_be_a_counter),
            _without(clock, date),
            clock.end(),
        )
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
        """Bare digits away from the date may be a counter."""
        is_bare = clock[0].isdigit() and not re.fullmatch("[-_ T.]*", path[date.end : clock.start()])
        return is_bare and (clock["H"] == "00" or bool(clock["f"]))

    whole = sorted(
        _CLOCK.finditer(path, path.rfind("/", 0, date.end) + 1),
        key=lambda one: (-path.count("/", 0, one.start()), one.start() < date.end),
    )
    found = [(one, is_weak(one)) for one in whole]
    if spread := _SPREAD.match(path, date.end):
        has_marks = not spread["between"] and not spread[0].lstrip("/").isdigit()
        found.append((spread, "/" in spread["gap"] and not has_marks))
    found += [(one, True) for one in _MINUTE.finditer(path)]
    return sorted(found, key=lambda pair: pair[1])


def _likeliest_first(date: _Date, clock: re.Match[str]) -> dict[str, dt.date]:
    """Whoever writes AM, PM or GMT mostly puts the month first."""
    is_american = clock["half"] or "GMT" in clock[0]
    return {
        order: date.days[order]
        for order in sorted(date.days, key=lambda one: not (is_american and one == "mdy"))
    }


def _with_epoch(stamp: Stamp | None, epoch: dt.datetime) -> Stamp:
    """Beside a local time, an epoch gives the camera's offset. One that does not fit is some other number."""
    if not stamp:
        return Stamp({"": epoch})
    for wall in stamp.walls.values():
        ahead = as_if_utc(wall) - epoch.timestamp()
        if stamp.has_time_of_day and (offset := offset_near(ahead, stamp.precision + 5)) is not None:
            return Stamp({"": epoch.astimezone(dt.timezone(dt.timedelta(seconds=offset)))})
        if abs(ahead) < 2 * DAY and (stamp.is_weak or not stamp.has_time_of_day):
            return Stamp({"": epoch})
    return Stamp({"": epoch}) if stamp.is_weak else stamp


def offset_near(seconds: float, slack: float) -> int | None:
    """The offset that a zone can have, if one is this near."""
    offset = 900 * round(seconds / 900)
    is_usual = offset % 1800 == 0 or abs(offset) in (20700, 31500, 45900)
    return offset if is_usual and abs(offset) <= 14 * 3600 and abs(seconds - offset) <= slack else None
