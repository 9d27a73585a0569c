"""How the fields of a date and a time are written, as regular expressions, and what their text means."""

import datetime as dt
import re

from ..base.times import parse_utc_offset

YYYY, MM, DD = "(?:19[7-9]|20[0-9])[0-9]", "(?:0[1-9]|1[0-2])", "(?:0[1-9]|[12][0-9]|3[01])"
HH, MINUTE_OR_SECOND, END_OF_DIGITS = "(?:[01][0-9]|2[0-3])", "[0-5][0-9]", "(?![0-9])"
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH_NAME_ENDING = "(?:uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
MONTH = rf"(?i:(?:{'|'.join(MONTHS)}){MONTH_NAME_ENDING})"
ZONE_ABBREVIATIONS = {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "BST": 1, "JST": 9, "AEST": 10, "AEDT": 11}
ZONE_ABBREVIATIONS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""Hours east of UTC. Some also stand for other zones, so they are only a guess."""


def parse_epoch(digits: str) -> dt.datetime:
    seconds = float(digits if "." in digits else f"{digits[:10]}.{digits[10:]}")
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def parse_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if digits[0] in "789" else 2000)


def parse_month(text: str) -> int:
    return int(text) if text.isdigit() else MONTHS.index(text[:3].lower()) + 1


def parse_hour(digits: str, half: str | None) -> int:
    return int(digits) % 12 + 12 * (half[0] in "Pp下") if half and int(digits) <= 12 else int(digits)


def parse_zone_suffix(text: str | None) -> dt.tzinfo | None:
    text = re.sub("^([_ ]|-(?=[A-Z]))", "", text or "")
    offset = 3600 * ZONE_ABBREVIATIONS[text] if text in ZONE_ABBREVIATIONS else parse_utc_offset(text)
    return None if offset is None else dt.timezone(dt.timedelta(seconds=offset))


def nearest_zone_offset(seconds: float, slack: float) -> int | None:
    """The offset that a zone can have, if one is this near."""
    offset = 900 * round(seconds / 900)
    is_usual = offset % 1800 == 0 or abs(offset) in (20700, 31500, 45900)
    return offset if is_usual and abs(offset) <= 14 * 3600 and abs(seconds - offset) <= slack else None
