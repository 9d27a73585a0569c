"""The pattern language for paths, in which ``--names`` and the known layouts are written.

A pattern such as ``{camera}/%Y-%m-%d/%H-%M-%S`` is split into tokens, and each token is translated into a
piece of one regular expression. A *field* is a token whose text is captured: a part of the time, the camera
or a number. ``path_parser.py`` matches the patterns. docs/archives.md lists the tokens that users may write,
and ``layouts.py`` those that layouts use.
"""

import datetime as dt
import re
from contextlib import suppress
from typing import NamedTuple

from ..base.errors import InputError
from ..base.times import SECONDS_PER_DAY
from .date_fields import (
    DD,
    HH,
    MINUTE_OR_SECOND,
    MM,
    MONTH,
    YYYY,
    parse_epoch,
    parse_hour,
    parse_month,
    parse_year,
    parse_zone_suffix,
)
from .records import PathTime

# What each strftime directive matches.
_DIRECTIVES = {
    "Y": YYYY,  # 2024
    "y": "[0-9]{2}",  # 24
    "m": MM,  # 07
    "b": MONTH,  # Jul
    "d": DD,  # 25
    "j": "[0-3][0-9]{2}",  # 207, the day of the year
    "a": r"[^\W\d_]+",  # Thu, or any other word
    "H": HH,  # 13
    "I": MM,  # 01, as hours on a 12-hour clock are written like months
    "p": "[AaPp][Mm]",  # PM
    "M": MINUTE_OR_SECOND,  # 59
    "S": MINUTE_OR_SECOND,  # 00
    "f": "[0-9]{1,6}",  # 042, a fraction of a second
    "z": "Z|[+-][0-9]{1,2}(?:[-:_.]?[0-9]{2})?",  # Z, +2 or -05:00
    "s": r"[0-9]{10}(?:[0-9]{6}|[0-9]{3})?",  # 1721908740, or that in milliseconds or microseconds
}
# Directives that are replaced by others before anything else is done.
_DIRECTIVE_ALIASES = {"%B": "%b", "%A": "%a", "%F": "%Y-%m-%d", "%T": "%H:%M:%S"}
# What the named fields match: "front door", and "0042".
_NAMED_FIELDS = {"{camera}": "[^/]+?", "{number}": "[0-9]+"}
# Tokens that match nothing, but say how to read the times.
_FLAGS = (
    "{utc}",  # The path's time is in UTC.
    "{end}",  # The path's time is the recording's end.
    "{local}",  # The time in the file's tags is local, although it claims UTC.
    "{onward}",  # The path's time is that of the first of several files. This one may be up to a day later.
)
# One token of a user's pattern: "%Y", "%-d", "{camera}", "**/", "*", or any single character.
_TOKEN = r"%-?.?|\{[^{}]*\}|\*\*/|\*+|."
# A layout also has tokens in angle brackets: "<[PE]?>".
_LAYOUT_TOKEN = f"<[^<>]*>|{_TOKEN}"
# A token that matches text of any length: "*" or "{camera}".
_WILDCARD = r"\*+|\{camera\}"
# With more wildcards in one folder's or file's name, a match could take very long to fail.
_MAX_WILDCARDS = 6


class PatternMatch(NamedTuple):
    """What a pattern found in a path. All positions are indices into that path.

    Attributes:
        path_time: None if the pattern gives no time.
        start: Where the match starts. It always reaches the end of the path.
        camera_spans: The start and end of each camera field.
        number_spans: The start and end of each ``{number}``.
    """

    path_time: PathTime | None
    start: int
    camera_spans: list[tuple[int, int]]
    number_spans: list[tuple[int, int]]


class PathPattern:
    """A compiled pattern. It matches the end of a path, from the start of a folder's or file's name.

    A *layout* is a known recorder's pattern. It may also hold ``<REGEX>`` and ``<camera:REGEX>``. A user's
    pattern also accepts a day, a month or an hour of one digit. An unknown token raises ``InputError``.
    """

    def __init__(self, text: str, is_a_layout: bool = False) -> None:
        self.text = text
        self._is_a_layout = is_a_layout
        # For the groups g1, g2 and so on: "camera", "number" or a directive's letter.
        self._field_kinds: list[str] = []

        expanded = re.sub("%.", _expand_alias, text.removeprefix("./"))
        tokens = re.findall(_LAYOUT_TOKEN if is_a_layout else _TOKEN, expanded, re.DOTALL)
        self._flags = set(tokens) & set(_FLAGS)
        self._regex = re.compile("(?<![^/])" + "".join(map(self._translate, tokens)) + r"\Z")

    @classmethod
    def checked(cls, text: object) -> "PathPattern":
        """Compile the value of ``--names``. Raise ``InputError`` if it is of no use as a pattern."""
        example = "write such as {camera}/%Y-%m-%d/%H-%M-%S"
        says_nothing = f"The pattern {text!r} has neither a camera nor a time; {example}."
        if not isinstance(text, str):
            raise InputError(says_nothing)

        pattern = cls(text)
        if not (pattern._field_kinds or pattern.has_local_tags):
            raise InputError(says_nothing)
        if "I" in pattern._field_kinds and "p" not in pattern._field_kinds:
            raise InputError(f"The pattern {text!r} has %I but no %p for AM or PM; add that, or use %H.")
        if any(len(re.findall(_WILDCARD, part)) > _MAX_WILDCARDS for part in text.split("/")):
            raise InputError(
                f"The pattern {text!r} has too many * in one name; use {_MAX_WILDCARDS} at most."
            )
        return pattern

    @property
    def has_local_tags(self) -> bool:
        """Whether the pattern says that the time in a file's tags is local, although it claims UTC."""
        return "{local}" in self._flags

    def match(self, path: str, modified_date: dt.date | None = None) -> PatternMatch | None:
        """Return what the pattern finds in a path, or None if it does not match or the date is impossible.

        ``modified_date`` is the day of the file's modification time. It supplies the year or the day if the
        pattern lacks them. Without it, a match of such a pattern has no ``path_time``.
        """
        match = self._regex.search(path)
        if not match:
            return None

        kind_by_group = {
            match.re.groupindex[f"g{i}"]: kind for i, kind in enumerate(self._field_kinds, start=1)
        }
        camera_spans = [match.span(group) for group, kind in kind_by_group.items() if kind == "camera"]
        number_spans = [match.span(group) for group, kind in kind_by_group.items() if kind == "number"]

        # If a field is repeated, the one in the deepest name counts, and within that name the first. The
        # groups are sorted so that this one comes last, and replaces the others in the dict.
        winners_last = sorted(
            kind_by_group, key=lambda group: (path.count("/", 0, match.start(group)), -group)
        )
        fields = {kind_by_group[group]: match[group] for group in winners_last}
        with suppress(ValueError):  # The date is impossible, such as 31 February.
            return PatternMatch(
                self._path_time(fields, modified_date), match.start(), camera_spans, number_spans
            )
        return None

    def _translate(self, token: str) -> str:
        """Return the regular expression for one token."""
        if token in _FLAGS:
            return ""
        if token in _NAMED_FIELDS:
            return self._add_field(token[1:-1], _NAMED_FIELDS[token])
        if token[0] == "<" and len(token) > 1:
            regex = token[1:-1].removeprefix("camera:")
            return self._add_field("camera", regex) if token.startswith("<camera:") else f"(?:{regex})"
        if token[0] == "%" and token[-1] in _DIRECTIVES:
            letter = token[-1]
            regex = _DIRECTIVES[letter]
            if letter in "mdHI" and not self._is_a_layout:
                regex += "|[0-9]"  # "7" as well as "07".
            return self._add_field(letter, regex)
        if token[0] in "%{}" and token != "%%":
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise InputError(f"The pattern {self.text!r} has {token}; use {{camera}}, * and {known}.")
        if token == "**/":
            return "(?:[^/]+/)*"  # "site/north/", or no folder at all.
        if token[0] == "*":
            return "[^/]*"  # "any text" within one name.
        return re.escape(token[0])

    def _add_field(self, kind: str, regex: str) -> str:
        """Note a field's kind, and return a named group that captures it."""
        self._field_kinds.append(kind)
        return f"(?P<g{len(self._field_kinds)}>{regex})"

    def _path_time(self, fields: dict[str, str], modified_date: dt.date | None) -> PathTime | None:
        """Return the time that the matched fields give, or None if they have neither a full date nor an hour.

        ``fields`` has the matched text by each directive's letter. Without a full date, ``modified_date``
        completes the time, which is then *weak*: it needs confirming. If that is None, so is the result.
        """
        is_end = "{end}" in self._flags
        if "s" in fields:
            return PathTime({"": parse_epoch(fields["s"])}, is_end=is_end)

        has_hour = "H" in fields or "I" in fields
        dates, has_full_date = _possible_dates(fields, modified_date)
        if not dates or not (has_full_date or has_hour):
            return None

        is_utc = "{utc}" in self._flags
        time = dt.time(
            hour=parse_hour(fields.get("H") or fields.get("I", "0"), fields.get("p")),
            minute=int(fields.get("M", 0)),
            second=int(fields.get("S", 0)),
            microsecond=int(fields.get("f", "").ljust(6, "0")),
            tzinfo=dt.UTC if is_utc else parse_zone_suffix(fields.get("z")),
        )
        if not has_hour or "{onward}" in self._flags:
            precision = SECONDS_PER_DAY
        elif "S" in fields:
            precision = 1
        elif "M" in fields:
            precision = 60
        else:
            precision = 3600
        return PathTime(
            wall_times={reading: dt.datetime.combine(date, time) for reading, date in dates.items()},
            precision=precision,
            is_weak=not has_full_date,
            is_zone_a_guess=is_utc and self._is_a_layout,
            is_end=is_end,
        )


def _expand_alias(directive: re.Match[str]) -> str:
    return _DIRECTIVE_ALIASES.get(directive[0], directive[0])


def _possible_dates(fields: dict[str, str], modified_date: dt.date | None) -> tuple[dict[str, dt.date], bool]:
    """Return the dates that the fields allow, and whether the fields alone give a full date.

    The dates are keyed as in ``PathTime.wall_times``. Without a year, the date is in the twelve months that
    end on the day after ``modified_date``. Without a day, it is ``modified_date`` or a day next to that.
    An impossible date raises ValueError, as does 29 February if those twelve months have none.
    """
    year = fields.get("Y") or fields.get("y")
    month = fields.get("m") or fields.get("b")
    if year and "j" in fields:
        return {"": dt.date(parse_year(year), 1, 1) + dt.timedelta(int(fields["j"]) - 1)}, True
    if year and month and "d" in fields:
        return {"": dt.date(parse_year(year), parse_month(month), int(fields["d"]))}, True

    if not modified_date:
        return {}, False
    if month and "d" in fields:
        month_and_day = parse_month(month), int(fields["d"])
        latest = modified_date + dt.timedelta(1)
        is_of_last_year = month_and_day > (latest.month, latest.day)
        year_number = latest.year - 1 if is_of_last_year else latest.year
        return {"": dt.date(year_number, *month_and_day)}, False
    return {f"{days:+}": modified_date + dt.timedelta(days) for days in (0, -1, 1)}, False
