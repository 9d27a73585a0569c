"""Take one path apart into its time, the text that names its camera, and numbers of unknown meaning.

``parse_path`` tries the user's ``--names``, then the known layouts, then a search for any time. It *blanks*
all that cannot be part of the camera's name, by overwriting it with marks: the time, and *common words* such
as "clips", which say what kind of file it is and not whose.

One path cannot show whether the 2 in ``gate_2.mp4`` names a camera or counts files. Such a number or code is
a *slot*: it gets a first guess here, and ``counters.py`` decides from the whole tree. A path that matches
``--names`` has no slots, and one that matches a known layout has them only where that has ``{number}``.

``analysis.py`` is the main caller. The last three functions serve code that has only one path to go by.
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

# The mark that replaces a character that belongs neither to a time nor to the camera.
_IGNORED_MARK = "\1"
# The mark that stands for a slot in a path's shape.
_SLOT_MARK = "\2"
# A number of this many digits is long, and so more likely a counter than a camera.
LONG_NUMBER_DIGITS = 4
# The extensions of the files that a stream is cut into. SEGMENT_WORD is looked for in their names.
_SEGMENT_SUFFIXES = (".ts", ".m4s")

# Common words for an event. They are ignored in the names of files and of folders.
_EVENT_WORDS = "alarm|clip|detection|event|evt|mdalarm|motion"
# Common words for a kind of footage. They too are ignored in both.
_FOOTAGE_WORDS = (
    "capture|continuous|image|manual|movie|photo|picture|rec|record|recording|segment|snap|snapshot|video"
)
# Common words that are ignored only in a file's name. A folder "Animals" may be a camera.
_FILE_NAME_WORDS = "animal|img|normal|person|pic|schedule|timer|timing|vehicle|vid"
# Common words that stand before a counter. They too are ignored only in a file's name.
_SERIES_WORDS = "chunk|dsc|dscf|file|frame|mov|out|output|part|pict|seg|seq"

# A word of a file's name that names no camera: "motion", "Clips", "IMG" or "to".
COMMON_WORD = re.compile(
    rf"(?:{_EVENT_WORDS}|{_FOOTAGE_WORDS}|{_FILE_NAME_WORDS}|{_SERIES_WORDS})s?|at|to", re.IGNORECASE
)
# A folder that names no camera: "recordings", "DCIM", "record000", "SentryClips", "cont_rec" or "100MEDIA".
COMMON_FOLDER = re.compile(
    rf"(?:{_EVENT_WORDS}|{_FOOTAGE_WORDS})s?|dcim|dav|jpg|media|mp4record|teslacam"
    r"|(?:record|images)[0-9]{3}"
    r"|(?:recent|saved|sentry|event_)clips|(?:cont|evt|manual|motion|parking|sos)_rec"
    r"|[1-9][0-9]{2}(?:media|recnx|_btcf|ek113|gopro)",
    re.IGNORECASE,
)
# "stream" in "stream7.ts". If such a word and a number are all of a file's name, the word names no camera.
SEGMENT_WORD = re.compile(
    r"(?<![^/])(?:stream|index|playlist|live|main|media|hls)[-_]?(?=[0-9]+$)", re.IGNORECASE
)
# "100CANON" in "DCIM/100CANON/". A camera starts another such folder on its memory card when one is full.
CARD_FOLDER = re.compile(r"(?<=DCIM/)[1-9][0-9]{2}[A-Z0-9_]{5}(?=/)")
# A word that marks the clip of an event: "motion" or "SentryClips", but not "RecentClips".
EVENT_WORD = re.compile(rf"\b(?!recent)\w*(?:{_EVENT_WORDS}|person|vehicle|animal)", re.IGNORECASE)
# What triggered a recording, as Dahua writes it: "[M][0@0][0]".
TRIGGER_TAG = re.compile(r"\[[A-Z]\](?:\[[^]/]*\])*")
# The end of a text that makes the number after it part of a name, as in "ch_2", "door2" and "Room 2".
LABEL_PREFIX = re.compile(
    r"(?:(?<![a-z])(?:cam|camera|ch|chan|channel|ipc|monitor)[-_ ]|[^\W\d_] ?)$", re.IGNORECASE
)

# An IP address such as "192.168.1.64", a UUID, or a run of letters and digits such as "cam2".
_TOKEN = re.compile(
    r"(?P<address>(?:[0-9]{1,3}\.){3}[0-9]{1,3})"
    r"|(?P<uuid>[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12})"
    r"|[^\W_]+"
)
# A hash or a serial number: "a1b2" or "xK3fq81w". "0042F" is not one, but a counter and a letter.
_CODE = re.compile(
    r"(?!0[0-9]{2,}[A-F]$)(?=.*[0-9])(?=.*[A-Za-z])(?:[0-9A-Fa-f]{4,}|(?=.{6})\w*[0-9][A-Za-z]+[0-9]\w*)"
)
# The folder of a month: "2024-07", or the two folders "2024/07".
_MONTH_FOLDER = re.compile(rf"(?<![^/])20[1-9][0-9][-_/]{MM}(?=/)")
# A run of letters in any script: "Tür".
_WORD = re.compile(r"[^\W\d_]+")
# A run of digits: "0042".
_DIGITS = re.compile("[0-9]+")


class SlotKind(Enum):
    """What a slot is taken for, until the tree shows otherwise. Later members are more like a counter."""

    # Very likely part of a camera's name: it has a folder of its own, or belongs to a word, as in "door2".
    LABEL = auto()
    # Probably part of a camera's name.
    CAMERA = auto()
    # Probably counts files, as in "IMG_0042".
    COUNTER = auto()
    # A counter that may stay the same for several files. A layout's {number} is one.
    EVENT = auto()

    @property
    def is_counter(self) -> bool:
        """Whether it is taken to count files or events."""
        return self in (SlotKind.COUNTER, SlotKind.EVENT)


class NumberSlot(NamedTuple):
    """A number or code that may name a camera or count files, at ``start:end`` of ``ParsedPath.text``."""

    start: int
    end: int
    kind: SlotKind


class ParsedPath(NamedTuple):
    """A path that has been taken apart. Its methods refer to a slot by its index in ``slots``.

    Attributes:
        path_time: The time that it gives, if any.
        text: The path without its extension, in which all that cannot name the camera is blanked.
        slots: The numbers and codes in ``text`` that may count files, from left to right.
        ignored_words: The common words that were blanked, such as "clips", with spaces between them.
        is_free_title: It matches no pattern, has no time and no counter, and the file's name has no number,
            as in "burglar.mp4".
        matches_user_pattern: It matches ``--names``.
    """

    path_time: PathTime | None
    text: str
    slots: tuple[NumberSlot, ...] = ()
    ignored_words: str = ""
    is_free_title: bool = False
    matches_user_pattern: bool = False

    @property
    def shape(self) -> str:
        """A key that is equal for paths that differ only in their times, slots and common words."""
        text = self.text
        for slot in self.slots:
            text = blank_span(text, slot.start, slot.end, _SLOT_MARK)
        text = _remove_blanks(text, keep_repeats=True)
        return str(len(self.slots)) + re.sub(f"{_SLOT_MARK}+", _SLOT_MARK, text)

    @property
    def has_a_time(self) -> bool:
        """Whether any text was blanked as a time. That can be so although ``path_time`` is None.

        A time of day without a date is blanked as a time, and so is whatever a pattern has matched.
        """
        return TIME_MARK in self.text

    @property
    def likely_counter_slots(self) -> list[int]:
        """The indices of the slots that look like counters, going by this path alone."""
        return [index for index, slot in enumerate(self.slots) if slot.kind.is_counter]

    def slot_text(self, index: int) -> str:
        """Return the number or code in a slot."""
        return self.text[self.slots[index].start : self.slots[index].end]

    def follows_a_time(self, index: int) -> bool:
        """Whether there is a time anywhere before a slot."""
        return TIME_MARK in self.text[: self.slots[index].start]

    def may_be_the_hour(self, index: int) -> bool:
        """Whether a slot stands by itself after a date, and belongs to no word."""
        before = self.text[: self.slots[index].start]
        return TIME_MARK in before and before.rstrip("-_ T")[-1] in f"{TIME_MARK}/"

    def camera(self, non_camera_slots: Collection[int], with_title: bool = False) -> str:
        """Return the camera's name: what is left of the path without these slots, such as counters.

        A free title is part of it only if no folder names the camera, or if ``with_title`` is set.
        """
        text = self.text
        for index in non_camera_slots:
            text = blank_span(text, self.slots[index].start, self.slots[index].end, _IGNORED_MARK)
        folders = _remove_blanks(text.rpartition("/")[0])
        return folders if self.is_free_title and folders and not with_title else _remove_blanks(text)


def _remove_blanks(text: str, keep_repeats: bool = False) -> str:
    """Return blanked text as a readable name. Without ``keep_repeats``, "gate/gate" becomes "gate"."""
    marks = TIME_MARK + _IGNORED_MARK
    parts: list[str] = []
    for part in text.split("/"):
        # Brackets go with what was blanked in them, as in "gate (0042)".
        part = re.sub(rf"[(\[][{marks}]+[)\]]", _IGNORED_MARK, part)
        # Blanks and the separators around them become one space: "gate_0042_left" gives "gate left".
        part = re.sub(rf"[-_.,@ ]*[{marks}][-_.,@ {marks}]*", " ", part).strip()
        if part and (keep_repeats or not parts or part != parts[-1]):
            parts.append(part)
    return "/".join(parts)


def _strip_extension(path: str) -> str:
    """Return a path without its extension. A .lrat file also loses its original's, as in "a.mp4~2.lrat"."""
    stem, extension = os.path.splitext(path)
    if extension.lower() != ".lrat":
        # ".mp4" and ".264" are extensions, but the ".00" of "13.59.00" is not.
        return stem if re.fullmatch(r"\.([A-Za-z][A-Za-z0-9]{1,4}|26[45]|3gp)", extension) else path
    stem = re.sub("~[0-9]+$", "", stem)  # The "~2" that is added when a name is taken.
    return os.path.splitext(stem)[0] if has_clip_suffix(stem) else stem


def match_path(pattern: PathPattern, path: str, modified_date: dt.date | None = None) -> PatternMatch | None:
    """Match a user's pattern against a path without its extension, and failing that, with it."""
    return pattern.match(_strip_extension(path), modified_date) or pattern.match(path, modified_date)


@functools.lru_cache(4096)  # The names last stored are parsed each time that new ones are attributed.
def parse_path(
    name: str,
    parent_folders: str = "",
    user_pattern: PathPattern | None = None,
    modified_date: dt.date | None = None,
    accept_weak: bool = True,
) -> ParsedPath:
    """Take a recording's path apart.

    Args:
        name: The path below the folder that the user named, with slashes.
        parent_folders: What comes before ``name``, with a slash at its end. These folders name the camera
            only where a pattern matches them. They may also supply a time that ``name`` lacks.
        user_pattern: ``--names``.
        modified_date: The day of the file's modification time, for a pattern without a full date.
        accept_weak: Whether digits that may be something else, such as a counter, are taken for a time.
    """
    path = parent_folders + _strip_extension(name)
    parents_length = len(parent_folders)

    if user_pattern and (match := match_path(user_pattern, parent_folders + name, modified_date)):
        path_time = (
            match.path_time or parse_path(name, parent_folders, None, modified_date, accept_weak).path_time
        )
        # A user's {number} is never part of the camera, so it needs no slot.
        match = match._replace(path_time=path_time, number_spans=[])
        return _parse_matched_path(path, parents_length, match)._replace(matches_user_pattern=True)

    for pattern in known_patterns():
        if match := pattern.match(path, modified_date):
            return _parse_matched_path(path, parents_length, match)

    is_segment = name.lower().endswith(_SEGMENT_SUFFIXES)
    return _parse_unknown_path(path, parents_length, is_segment, accept_weak)


def _parse_matched_path(path: str, parents_length: int, match: PatternMatch) -> ParsedPath:
    """Take apart a path that a pattern has matched.

    The camera is named by the pattern's camera fields, and by the folders above the match, except those
    in the first ``parents_length`` characters.
    """
    folders = blank_span(path[: match.start], 0, min(parents_length, match.start), _IGNORED_MARK)
    folders = blank_repeated_times(find_path_time(folders).blanked_path, match.path_time)
    folders, ignored_folders = _blank_common_folders(folders, match.path_time)

    # Blank all of the match, and then put its cameras and numbers back.
    text = folders + blank_span(path, 0, len(path))[match.start :]
    for start, end in match.camera_spans + match.number_spans:
        text = text[:start] + path[start:end] + text[end:]
    return ParsedPath(
        path_time=match.path_time,
        text=text,
        slots=tuple(NumberSlot(*span, SlotKind.EVENT) for span in match.number_spans),
        ignored_words=" ".join(ignored_folders),
    )


def _parse_unknown_path(path: str, parents_length: int, is_segment: bool, accept_weak: bool) -> ParsedPath:
    """Take apart a path that no pattern matches. Its first ``parents_length`` characters name no camera."""
    search = find_path_time(path[parents_length:], accept_weak)
    if parents_length and not (search.path_time and search.path_time.has_time_of_day):
        search = find_path_time(path, accept_weak)
        search = search._replace(blanked_path=search.blanked_path[parents_length:])
    path_time = search.path_time

    text = TRIGGER_TAG.sub(lambda tag: _IGNORED_MARK * len(tag[0]), search.blanked_path)
    text, ignored_words = _blank_common_folders(text, path_time)
    if is_segment:
        text = _blank_segment_word(text)

    slots = tuple(_find_slots(text))
    name_start = text.rfind("/") + 1
    name_has_counter = any(slot.start >= name_start and slot.kind is SlotKind.COUNTER for slot in slots)
    if path_time and search.is_in_folder_name and name_has_counter:
        # The time is that of the folder's first file.
        path_time = path_time._replace(precision=SECONDS_PER_DAY)

    is_numbered = any(slot.start >= name_start or slot.kind.is_counter for slot in slots)
    is_free_title = TIME_MARK not in text and not is_numbered
    if not is_free_title:
        text, common_words = _blank_common_words(text, slots)
        ignored_words += common_words
    return ParsedPath(
        path_time=path_time,
        text=text,
        slots=slots,
        ignored_words=" ".join(ignored_words),
        is_free_title=is_free_title,
    )


def _blank_segment_word(text: str) -> str:
    """Blank the word of a name such as stream7, which segmenters take from their playlist."""
    word = SEGMENT_WORD.search(text)
    return blank_span(text, *word.span(), _IGNORED_MARK) if word else text


def _blank_common_folders(text: str, path_time: PathTime | None) -> tuple[str, list[str]]:
    """Return the text with the folders that name no camera blanked, and the names of those.

    If the path has no time, a folder such as "2024-07" is among them. If it has one, ``path_times.py`` has
    already blanked the folders that repeat it.
    """
    months = [] if path_time else list(_MONTH_FOLDER.finditer(text))
    for month in months:
        text = blank_span(text, *month.span(), _IGNORED_MARK)

    *folders, name = text.split("/")
    common = [
        folder for folder in folders if COMMON_FOLDER.fullmatch(folder) or folder in CARD_FOLDER.findall(text)
    ]
    folders = [_IGNORED_MARK * len(folder) if folder in common else folder for folder in folders]
    return "/".join([*folders, name]), common + [month[0] for month in months]


def _blank_common_words(text: str, slots: tuple[NumberSlot, ...]) -> tuple[str, list[str]]:
    """Return the text with the common words of the file's name blanked, and those words.

    Before the name's time, a common word may be part of the camera's name, as in "Event hall". It stays if
    it has a space beside it, and some word before the time is not common.
    """
    name_start = text.rfind("/") + 1
    words = [
        word
        for word in _WORD.finditer(text, name_start)
        if not any(slot.start <= word.start() < slot.end for slot in slots)
    ]
    before_time = [word for word in words if TIME_MARK not in text[name_start : word.start()]]
    names_a_camera = any(not COMMON_WORD.fullmatch(word[0]) for word in before_time)

    def is_part_of_camera(word: re.Match[str]) -> bool:
        with_neighbours = text[max(word.start() - 1, 0) : word.end() + 1]
        return names_a_camera and word in before_time and " " in with_neighbours

    common = [word for word in words if COMMON_WORD.fullmatch(word[0]) and not is_part_of_camera(word)]
    for word in common:
        text = blank_span(text, *word.span(), _IGNORED_MARK)
    return text, [word[0] for word in common]


def _find_slots(text: str) -> Iterator[NumberSlot]:
    """Yield the slots of a path whose time is blanked.

    An IP address is never a slot. In a folder's name, a number or code is one only if it comes after a time,
    or is a UUID or a long number. Any other is simply part of the camera's name.
    """
    name_start = text.rfind("/") + 1
    for token in _TOKEN.finditer(text):
        if token["address"]:
            continue
        is_in_name = token.start() >= name_start
        follows_a_time = TIME_MARK in text[: token.start()]
        is_long_number = _DIGITS.fullmatch(token[0]) and len(token[0]) >= LONG_NUMBER_DIGITS
        if not (is_in_name or follows_a_time or token["uuid"] or is_long_number):
            continue

        if token["uuid"] or _CODE.fullmatch(token[0]):
            yield NumberSlot(*token.span(), SlotKind.CAMERA)
            continue
        for digits in _DIGITS.finditer(text, *token.span()):
            precedes_a_time = TIME_MARK in text[digits.end() :]
            kind = _guess_slot_kind(digits[0], text[: digits.start()], is_in_name, precedes_a_time)
            yield NumberSlot(*digits.span(), kind)


def _guess_slot_kind(digits: str, before: str, is_in_name: bool, precedes_a_time: bool) -> SlotKind:
    """Guess what a number is. ``before`` is the text before it, and ``is_in_name`` is false in a folder."""
    follows_a_time = TIME_MARK in before
    # Right after an ignored word, in a path with no time: "stream7".
    if is_in_name and before.endswith(_IGNORED_MARK) and not precedes_a_time and not follows_a_time:
        return SlotKind.COUNTER

    # After a common word: "IMG" in "IMG_0042".
    last_word = re.search(r"([A-Za-z]*)[-_]?$", before)
    if is_in_name and last_word and COMMON_WORD.fullmatch(last_word[1]):
        return SlotKind.CAMERA if precedes_a_time else SlotKind.COUNTER

    # A short number after a word or in a folder: "door2" or "20240725/01/".
    if len(digits) < LONG_NUMBER_DIGITS and (LABEL_PREFIX.search(before) or not is_in_name):
        return SlotKind.LABEL

    # A long number in a folder: "2201/".
    if not is_in_name and not follows_a_time:
        return SlotKind.LABEL if precedes_a_time else SlotKind.CAMERA
    if not is_in_name and precedes_a_time:
        return SlotKind.CAMERA

    # Any other number is a counter if it has enough digits. Before a time, that takes one more.
    min_counter_digits = LONG_NUMBER_DIGITS if precedes_a_time else 3
    return SlotKind.COUNTER if len(digits) >= min_counter_digits else SlotKind.CAMERA


def camera_from_name(name: str) -> str:
    """Return the camera that one relative path names by itself, or "" if it names none.

    In a path with no time, the file's own name is used only if no folder names a camera.
    """
    parsed = parse_path(name)
    parsed = parsed._replace(is_free_title=not parsed.has_a_time)
    return parsed.camera(parsed.likely_counter_slots)


def camera_from_path(path: PurePath, input_path: PurePath) -> str:
    """Return a camera for a file that stores none: from its path, or else the name of the user's folder.

    ``input_path`` is what the user named: a folder in which the file was found, or the file itself.
    """
    folder = input_path.parent if path == input_path else input_path
    return camera_from_name(path.relative_to(folder).as_posix()) or os.path.basename(os.path.abspath(folder))


def time_from_name(name: str) -> PathTime | None:
    """Return the time in a path, or None. ``--names`` is not used, nor digits that may be a counter."""
    return parse_path(name, accept_weak=False).path_time
