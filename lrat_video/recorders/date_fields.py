"""Regular expressions for the fields of a date and a time, and parsers for the text that they match.

``patterns.py`` and ``path_times.py`` build their expressions from these pieces. ``nearest_zone_offset``, at
the end, tells whether the difference between two clocks may be that of a time zone.
"""

import datetime as dt
import re

from ..base.times import parse_utc_offset

# A year from "1970" to "2099".
YYYY = "(?:19[7-9]|20[0-9])[0-9]"
# A month from "01" to "12".
MM = "(?:0[1-9]|1[0-2])"
# A day from "01" to "31".
DD = "(?:0[1-9]|[12][0-9]|3[01])"
# An hour from "00" to "23".
HH = "(?:[01][0-9]|2[0-3])"
# From "00" to "59".
MINUTE_OR_SECOND = "[0-5][0-9]"
# A place where no digit follows, as after "25" in "25_13" but not in "2513".
END_OF_DIGITS = "(?![0-9])"
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# The optional rest of a month's name after three letters: "uary" in "January".
MONTH_NAME_ENDING = "(?:uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
# A month's English name in any letter case: "jul" or "July".
MONTH = rf"(?i:(?:{'|'.join(MONTHS)}){MONTH_NAME_ENDING})"
# Hours east of UTC. Some of these abbreviations also stand for other zones, so they are only a guess.
ZONE_ABBREVIATIONS = {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "BST": 1, "JST": 9, "AEST": 10, "AEDT": 11}
ZONE_ABBREVIATIONS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

# Every zone's offset is a multiple of this many seconds.
_QUARTER_HOUR = 900
# Nearly every zone's offset is a multiple of this many seconds.
_HALF_HOUR = 1800
# The offsets that are not, in seconds: 5:45, 8:45 and 12:45.
_QUARTER_HOUR_OFFSETS = (20700, 31500, 45900)
# No zone is more seconds from UTC than this.
_MAX_ZONE_OFFSET = 14 * 3600


def parse_epoch(digits: str) -> dt.datetime:
    """Return the UTC time of an *epoch*: a count of seconds since 1970.

    Without a decimal point, the digits after the tenth are a fraction of a second.
    """
    seconds = float(digits if "." in digits else f"{digits[:10]}.{digits[10:]}")
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def parse_year(digits: str) -> int:
    """Return the year that four or two digits stand for. Two digits give 1970 to 2069."""
    if len(digits) == 4:
        return int(digits)
    century = 1900 if digits[0] in "789" else 2000
    return int(digits) + century


def parse_month(text: str) -> int:
    """Return a month's number, from its digits or its English name."""
    return int(text) if text.isdigit() else MONTHS.index(text[:3].lower()) + 1


def parse_hour(digits: str, am_pm: str | None) -> int:
    """Return the hour on a 24-hour clock. ``am_pm`` is such as "AM", "p" or the Chinese "下午" for PM."""
    hour = int(digits)
    if not am_pm or hour > 12:
        return hour
    is_afternoon = am_pm[0] in "Pp下"
    return hour % 12 + (12 if is_afternoon else 0)


def parse_zone_suffix(text: str | None) -> dt.tzinfo | None:
    """Return the zone that follows a time of day, such as "Z", "+0200" or "_CEST", or None if none does."""
    # Drop a separator, as in "_CEST" and "-UTC". The "-" of "-0500" is a sign, and stays.
    text = re.sub("^([_ ]|-(?=[A-Z]))", "", text or "")
    offset = 3600 * ZONE_ABBREVIATIONS[text] if text in ZONE_ABBREVIATIONS else parse_utc_offset(text)
    return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))


def nearest_zone_offset(seconds: float, tolerance: float) -> int | None:
    """Return the UTC offset of a plausible zone that is within ``tolerance`` of ``seconds``, or None.

    All are in seconds. UTC itself counts as a zone, so the result may be 0.
    """
    offset = _QUARTER_HOUR * round(seconds / _QUARTER_HOUR)
    is_usual = offset % _HALF_HOUR == 0 or abs(offset) in _QUARTER_HOUR_OFFSETS
    is_plausible = is_usual and abs(offset) <= _MAX_ZONE_OFFSET
    return offset if is_plausible and abs(seconds - offset) <= tolerance else None
