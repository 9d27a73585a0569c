"""Words in a path that say what kind of file it is, and not whose.

Take one path apart: its time, what names its camera, and the numbers that only a tree can explain.
"""

import datetime as dt
import functools
import os
import re
from collections.abc import Collection, Iterator
from enum import Enum, auto
from pathlib import PurePath
from typing import NamedTuple

from ..base.times import SECONDS_PER_DAY
from ..base.walker import has_clip_suffix
from .date_fields import MM
from .layouts import known_patterns
from .path_times import TIME_MARK, blank_repeated_times, blank_span, find_path_time
from .patterns import PathPattern, PatternMatch
from .records import PathTime

_EVENTS = "alarm|clip|detection|event|evt|mdalarm|motion"
_STORES = (
    "capture|continuous|image|manual|movie|photo|picture|rec|record|recording|segment|snap|snapshot|video"
)
_IN_NAMES = "animal|img|normal|person|pic|schedule|timer|timing|vehicle|vid"
_SERIES = "chunk|dsc|dscf|file|frame|mov|out|output|part|pict|seg|seq"

COMMON_WORD = re.compile(rf"(?:{_EVENTS}|{_STORES}|{_IN_NAMES}|{_SERIES})s?|at|to", re.IGNORECASE)
COMMON_FOLDER = re.compile(
    rf"(?:{_EVENTS}|{_STORES})s?|dcim|dav|jpg|media|mp4record|teslacam|(?:record|images)[0-9]{{3}}"
    r"|(?:recent|saved|sentry|event_)clips|(?:cont|evt|manual|motion|parking|sos)_rec"
    r"|[1-9][0-9]{2}(?:media|recnx|_btcf|ek113|gopro)",
    re.IGNORECASE,
)
SEGMENT_WORD = re.compile(
    r"(?<![^/])(?:stream|index|playlist|live|main|media|hls)[-_]?(?=[0-9]+$)", re.IGNORECASE
)
"""Before a number, and as all of a segment's name, these name a playlist and not a camera."""
CARD_FOLDER = re.compile(r"(?<=DCIM/)[1-9][0-9]{2}[A-Z0-9_]{5}(?=/)")
"""A camera starts another on its memory card when one is full."""
EVENT_WORD = re.compile(rf"\b(?!recent)\w*(?:{_EVENTS}|person|vehicle|animal)", re.IGNORECASE)
TRIGGER_TAG = re.compile(r"\[[A-Z]\](?:\[[^]/]*\])*")
"""As Dahua writes it."""
LABEL_PREFIX = re.compile(
    r"(?:(?<![a-z])(?:cam|camera|ch|chan|channel|ipc|monitor)[-_ ]|[^\W\d_] ?)$", re.IGNORECASE
)
"""What ends so makes the number after it part of a name, as in "ch_2", "door2" and "Room 2"."""


_SEGMENT_SUFFIXES = ".ts", ".m4s"
_GONE = "\1"
"""What stands for a character that is neither of a time nor of the camera."""
_TOKEN = re.compile(
    r"(?P<address>(?:[0-9]{1,3}\.){3}[0-9]{1,3})|(?P<uuid>[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12})|[^\W_]+"
)
_MONTH_FOLDER = re.compile(rf"(?<![^/])20[1-9][0-9][-_/]{MM}(?=/)")
_CODE = re.compile(
    r"(?!0[0-9]{2,}[A-F]$)(?=.*[0-9])(?=.*[A-Za-z])(?:[0-9A-Fa-f]{4,}|(?=.{6})\w*[0-9][A-Za-z]+[0-9]\w*)"
)
"""Such as a hash or a serial number."""


class SlotKind(Enum):
    """What a number is taken for, until a tree shows otherwise."""

    LABEL = auto()
    """Surely a camera: it has a folder of its own, or belongs to a word."""
    CAMERA = auto()
    COUNTER = auto()
    EVENT = auto()
    """A counter that may stay the same for several files."""

    @property
    def is_counter(self) -> bool:
        return self in (SlotKind.COUNTER, SlotKind.EVENT)


class NumberSlot(NamedTuple):
    start: int
    end: int
    kind: SlotKind


class ParsedPath(NamedTuple):
    """Attributes:
    text: The path, in which all that cannot be of the camera is blanked.
    aside: The common words that were blanked, such as "clips".
    is_titled: It has neither a time nor a number.
    is_ruled: It matches ``--names``.
    """

    path_time: PathTime | None
    text: str
    slots: tuple[NumberSlot, ...] = ()
    ignored_words: str = ""
    is_free_title: bool = False
    matches_user_pattern: bool = False

    @property
    def shape(self) -> str:
        """Equal for names that differ only in their times and slots."""
        text = self.text
        for slot in self.slots:
            text = blank_span(text, slot.start, slot.end, "\2")
        return str(len(self.slots)) + re.sub("\2+", "\2", _tidied(text, is_shape=True))

    @property
    def has_a_time(self) -> bool:
        return TIME_MARK in self.text

    @property
    def likely_counter_slots(self) -> list[int]:
        """The slots that look serial."""
        return [number for number, slot in enumerate(self.slots) if slot.kind.is_counter]

    def slot_text(self, number: int) -> str:
        return self.text[self.slots[number].start : self.slots[number].end]

    def follows_a_time(self, number: int) -> bool:
        return TIME_MARK in self.text[: self.slots[number].start]

    def may_be_the_hour(self, number: int) -> bool:
        """It stands by itself after a date, and belongs to no word."""
        before = self.text[: self.slots[number].start]
        return TIME_MARK in before and before.rstrip("-_ T")[-1] in f"{TIME_MARK}/"

    def camera(self, serial: Collection[int], with_title: bool = False) -> str:
        """Without the slots that are ``serial``. A title counts only if no folder names the camera."""
        text = self.text
        for number in serial:
            text = blank_span(text, self.slots[number].start, self.slots[number].end, _GONE)
        folders = _tidied(text.rpartition("/")[0])
        return folders if self.is_free_title and folders and not with_title else _tidied(text)


def _tidied(text: str, is_shape: bool = False) -> str:
    parts: list[str] = []
    for part in text.split("/"):
        part = re.sub(rf"[(\[][{TIME_MARK}{_GONE}]+[)\]]", _GONE, part)
        part = re.sub(rf"[-_.,@ ]*[{TIME_MARK}{_GONE}][-_.,@ {TIME_MARK}{_GONE}]*", " ", part).strip()
        if part and (is_shape or not parts or part != parts[-1]):
            parts.append(part)
    return "/".join(parts)


def _bare(path: str) -> str:
    """Without its ending, or those of a .lrat file and of its original."""
    stem, ending = os.path.splitext(path)
    if ending.lower() != ".lrat":
        return stem if re.fullmatch(r"\.([A-Za-z][A-Za-z0-9]{1,4}|26[45]|3gp)", ending) else path
    stem = re.sub("~[0-9]+$", "", stem)
    return os.path.splitext(stem)[0] if has_clip_suffix(stem) else stem


def match_path(pattern: PathPattern, path: str, written: dt.date | None = None) -> PatternMatch | None:
    return pattern.match(_bare(path), written) or pattern.match(path, written)


@functools.lru_cache(4096)  # The names last stored are read each time that new ones are placed.
def parse_path(
    name: str,
    above: str = "",
    ruling: PathPattern | None = None,
    written: dt.date | None = None,
    takes_weak: bool = True,
) -> ParsedPath:
    """The folders ``above`` count only where a pattern takes them in, or for a time that the name lacks."""
    path = above + _bare(name)
    if ruling and (match := match_path(ruling, above + name, written)):
        stamp = match.path_time or parse_path(name, above, None, written, takes_weak).path_time
        return _of_a_match(path, len(above), match._replace(path_time=stamp, number_spans=[]))._replace(
            matches_user_pattern=True
        )
    for pattern in known_patterns():
        if match := pattern.match(path, written):
            return _of_a_match(path, len(above), match)
    found = find_path_time(path[len(above) :], takes_weak)
    if above and not (found.path_time and found.path_time.has_time_of_day):
        found = find_path_time(path, takes_weak)
        found = found._replace(blanked_path=found.blanked_path[len(above) :])
    text, aside = _without_common_folders(
        TRIGGER_TAG.sub(lambda one: _GONE * len(one[0]), found.blanked_path), found.path_time
    )
    text = _without_segment_word(text) if name.lower().endswith(_SEGMENT_SUFFIXES) else text
    slots, stamp, name_start = tuple(_slots(text)), found.path_time, text.rfind("/") + 1
    counts = any(slot.start >= name_start and slot.kind is SlotKind.COUNTER for slot in slots)
    if stamp and found.is_in_folder_name and counts:  # The time is that of the folder's first file.
        stamp = stamp._replace(precision=SECONDS_PER_DAY)
    is_titled = TIME_MARK not in text and not any(
        slot.start >= name_start or slot.kind.is_counter for slot in slots
    )
    text, words = (text, []) if is_titled else _without_common_words(text, slots)
    return ParsedPath(stamp, text, slots, " ".join([*aside, *words]), is_titled)


def _without_segment_word(text: str) -> str:
    """Blank the word of a name such as stream7, which segmenters take from their playlist."""
    word = SEGMENT_WORD.search(text)
    return blank_span(text, *word.span(), _GONE) if word else text


def _of_a_match(path: str, hidden: int, match: PatternMatch) -> ParsedPath:
    """The first ``hidden`` characters name no camera."""
    folders = blank_span(path[: match.start], 0, min(hidden, match.start), _GONE)
    folders, aside = _without_common_folders(
        blank_repeated_times(find_path_time(folders).blanked_path, match.path_time), match.path_time
    )
    text = folders + blank_span(path, 0, len(path))[match.start :]
    for start, end in match.camera_spans + match.number_spans:
        text = text[:start] + path[start:end] + text[end:]
    return ParsedPath(
        match.path_time,
        text,
        tuple(NumberSlot(*span, SlotKind.EVENT) for span in match.number_spans),
        " ".join(aside),
    )


def _without_common_folders(text: str, stamp: PathTime | None) -> tuple[str, list[str]]:
    """A month's is one too, if the path has no date to check it by."""
    months = [] if stamp else list(_MONTH_FOLDER.finditer(text))
    for month in months:
        text = blank_span(text, *month.span(), _GONE)
    *folders, name = text.split("/")
    common = [one for one in folders if COMMON_FOLDER.fullmatch(one) or one in CARD_FOLDER.findall(text)]
    return "/".join([*(_GONE * len(one) if one in common else one for one in folders), name]), [
        *common,
        *(one[0] for one in months),
    ]


def _without_common_words(text: str, slots: tuple[NumberSlot, ...]) -> tuple[str, list[str]]:
    """Of the name's. Before its time they may be part of a camera's, as in "Event hall"."""
    start = text.rfind("/") + 1
    words = [
        word
        for word in re.compile(r"[^\W\d_]+").finditer(text, start)
        if not any(slot.start <= word.start() < slot.end for slot in slots)
    ]
    has_own = any(
        not COMMON_WORD.fullmatch(word[0]) for word in words if TIME_MARK not in text[start : word.start()]
    )
    common = [
        word
        for word in words
        if COMMON_WORD.fullmatch(word[0])
        and not (
            has_own
            and TIME_MARK not in text[start : word.start()]
            and " " in text[max(word.start() - 1, 0) : word.end() + 1]
        )
    ]
    for word in common:
        text = blank_span(text, *word.span(), _GONE)
    return text, [word[0] for word in common]


def _slots(text: str) -> Iterator[NumberSlot]:
    name_start = text.rfind("/") + 1
    for token in _TOKEN.finditer(text):
        is_in_name, is_dated = token.start() >= name_start, TIME_MARK in text[: token.start()]
        if token["address"] or not (
            is_in_name or is_dated or token["uuid"] or re.fullmatch("[0-9]{4,}", token[0])
        ):
            continue
        if token["uuid"] or _CODE.fullmatch(token[0]):
            yield NumberSlot(*token.span(), SlotKind.CAMERA)
            continue
        for digits in re.compile("[0-9]+").finditer(text, *token.span()):
            guess = _guess(digits[0], text[: digits.start()], is_in_name, TIME_MARK in text[digits.end() :])
            yield NumberSlot(*digits.span(), guess)


def _guess(digits: str, before: str, is_in_name: bool, precedes_a_time: bool) -> SlotKind:
    word = re.search(r"([A-Za-z]*)[-_]?$", before)
    if is_in_name and before.endswith(_GONE) and not precedes_a_time and TIME_MARK not in before:
        return SlotKind.COUNTER
    if is_in_name and word and COMMON_WORD.fullmatch(word[1]):
        return SlotKind.CAMERA if precedes_a_time else SlotKind.COUNTER
    if len(digits) < 4 and (LABEL_PREFIX.search(before) or not is_in_name):
        return SlotKind.LABEL
    if not is_in_name and TIME_MARK not in before:
        return SlotKind.LABEL if precedes_a_time else SlotKind.CAMERA
    if not is_in_name and precedes_a_time:
        return SlotKind.CAMERA
    return SlotKind.COUNTER if len(digits) >= (4 if precedes_a_time else 3) else SlotKind.CAMERA


def camera_from_name(name: str) -> str:
    """From one path alone. It is empty if nothing names one."""
    found = parse_path(name)
    found = found._replace(is_free_title=not found.has_a_time)
    return found.camera(found.likely_counter_slots)


def camera_from_path(path: PurePath, given: PurePath) -> str:
    """For a file that stores none, and was found in the ``given`` folder or is that path itself."""
    folder = given.parent if path == given else given
    return camera_from_name(path.relative_to(folder).as_posix()) or os.path.basename(os.path.abspath(folder))


def time_from_name(name: str) -> PathTime | None:
    return parse_path(name, takes_weak=False).path_time
