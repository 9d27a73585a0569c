"""The language of ``--names``, in which the known layouts are written too."""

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

_DIRECTIVES = {
    "Y": YYYY,
    "y": "[0-9]{2}",
    "m": MM,
    "b": MONTH,
    "d": DD,
    "j": "[0-3][0-9]{2}",
    "a": r"[^\W\d_]+",
    "H": HH,
    "I": MM,
    "p": "[AaPp][Mm]",
    "M": MINUTE_OR_SECOND,
    "S": MINUTE_OR_SECOND,
    "f": "[0-9]{1,6}",
    "z": "Z|[+-][0-9]{1,2}(?:[-:_.]?[0-9]{2})?",
    "s": r"[0-9]{10}(?:[0-9]{6}|[0-9]{3})?",
}
_SAME = {"%B": "%b", "%A": "%a", "%F": "%Y-%m-%d", "%T": "%H:%M:%S"}
_FIELDS = {"{camera}": "[^/]+?", "{number}": "[0-9]+"}
_FLAGS = "{utc}", "{end}", "{local}", "{onward}"
_TOKEN = r"%-?.?|\{[^{}]*\}|\*\*/|\*+|."
_MOST_OPEN = 6
"""With more fields of any length in one part of a path, a match could take very long to fail."""


class PatternMatch(NamedTuple):
    """The pattern took the path from ``start`` on. The lists hold where its fields are."""

    path_time: PathTime | None
    start: int
    camera_spans: list[tuple[int, int]]
    number_spans: list[tuple[int, int]]


class PathPattern:
    """It matches the end of a path, from the start of a folder's name.

    A layout's may also hold ``<REGEX>``, ``<camera:REGEX>``, and ``{onward}`` for a time that files share.
    A user's takes a day, a month or an hour of one digit.
    """

    def __init__(self, text: str, is_a_layout: bool = False) -> None:
        self.text, self._is_a_layout, self._kinds = text, is_a_layout, list[str]()
        expanded = re.sub("%.", lambda one: _SAME.get(one[0], one[0]), text.removeprefix("./"))
        tokens = re.findall(f"<[^<>]*>|{_TOKEN}" if is_a_layout else _TOKEN, expanded, re.DOTALL)
        self._flags = set(tokens) & set(_FLAGS)
        self._regex = re.compile("(?<![^/])" + "".join(map(self._translated, tokens)) + r"\Z")

    @classmethod
    def checked(cls, given: object) -> "PathPattern":
        """For ``--names``."""
        example = "write such as {camera}/%Y-%m-%d/%H-%M-%S"
        if not isinstance(given, str) or not ((pattern := cls(given))._kinds or pattern.has_local_tags):
            raise InputError(f"The pattern {given!r} has neither a camera nor a time; {example}.")
        if "I" in pattern._kinds and "p" not in pattern._kinds:
            raise InputError(f"The pattern {given!r} has %I but no %p for AM or PM; add that, or use %H.")
        if any(len(re.findall(r"\*+|\{camera\}", part)) > _MOST_OPEN for part in given.split("/")):
            raise InputError(f"The pattern {given!r} has too many * in one name; use {_MOST_OPEN} at most.")
        return pattern

    @property
    def has_local_tags(self) -> bool:
        return "{local}" in self._flags

    def _translated(self, token: str) -> str:
        if token in _FLAGS:
            return ""
        if token in _FIELDS:
            return self._group(token[1:-1], _FIELDS[token])
        if token[0] == "<" and len(token) > 1:
            regex = token[1:-1].removeprefix("camera:")
            return self._group("camera", regex) if token.startswith("<camera:") else f"(?:{regex})"
        if token[0] == "%" and token[-1] in _DIRECTIVES:
            may_be_short = token[-1] in "mdHI" and not self._is_a_layout
            return self._group(token[-1], _DIRECTIVES[token[-1]] + "|[0-9]" * may_be_short)
        if token[0] in "%{}" and token != "%%":
            known = " ".join(f"%{one}" for one in _DIRECTIVES)
            raise InputError(f"The pattern {self.text!r} has {token}; use {{camera}}, * and {known}.")
        return "(?:[^/]+/)*" if token == "**/" else "[^/]*" if token[0] == "*" else re.escape(token[0])

    def _group(self, kind: str, regex: str) -> str:
        self._kinds.append(kind)
        return f"(?P<g{len(self._kinds)}>{regex})"

    def match(self, path: str, written: dt.date | None = None) -> PatternMatch | None:
        """``written`` is the day of the file's modification time, for what the pattern lacks of a date."""
        if not (found := self._regex.search(path)):
            return None
        groups = [(found.re.groupindex[f"g{k}"], kind) for k, kind in enumerate(self._kinds, 1)]
        # The deepest of each kind counts, and in that part of the path the first.
        order = sorted(groups, key=lambda group: (path.count("/", 0, found.start(group[0])), -group[0]))
        cameras, numbers = (
            [found.span(k) for k, kind in groups if kind == one] for one in ("camera", "number")
        )
        with suppress(ValueError):  # Such as 31 February.
            stamp = self._stamp({kind: found[k] for k, kind in order}, written)
            return PatternMatch(stamp, found.start(), cameras, numbers)
        return None

    def _stamp(self, parts: dict[str, str], written: dt.date | None) -> PathTime | None:
        is_end, has_hour = "{end}" in self._flags, "H" in parts or "I" in parts
        if "s" in parts:
            return PathTime({"": parse_epoch(parts["s"])}, is_end=is_end)
        days, is_whole = _days(parts, written)
        if not days or not (is_whole or has_hour):
            return None
        is_utc = "{utc}" in self._flags
        time = dt.time(
            parse_hour(parts.get("H") or parts.get("I", "0"), parts.get("p")),
            int(parts.get("M", 0)),
            int(parts.get("S", 0)),
            int(parts.get("f", "").ljust(6, "0")),
            dt.UTC if is_utc else parse_zone_suffix(parts.get("z")),
        )
        precision = 1 if "S" in parts else 60 if "M" in parts else 3600
        return PathTime(
            {order: dt.datetime.combine(day, time) for order, day in days.items()},
            precision if has_hour and "{onward}" not in self._flags else SECONDS_PER_DAY,
            is_weak=not is_whole,
            is_zone_a_guess=is_utc and self._is_a_layout,
            is_end=is_end,
        )


def _days(parts: dict[str, str], written: dt.date | None) -> tuple[dict[str, dt.date], bool]:
    """Those that the parts allow, and whether they give the date whole."""
    year, month = parts.get("Y") or parts.get("y"), parts.get("m") or parts.get("b")
    if year and "j" in parts:
        return {"": dt.date(parse_year(year), 1, 1) + dt.timedelta(int(parts["j"]) - 1)}, True
    if year and month and "d" in parts:
        return {"": dt.date(parse_year(year), parse_month(month), int(parts["d"]))}, True
    if not written:
        return {}, False
    if month and "d" in parts:
        day = dt.date(written.year, parse_month(month), int(parts["d"]))
        return {"": day if day <= written + dt.timedelta(1) else day.replace(year=day.year - 1)}, False
    return {f"{days:+}": written + dt.timedelta(days) for days in (0, -1, 1)}, False
