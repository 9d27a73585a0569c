"""What the HLS playlists beside a segment say of it (RFC 8216).

They are read only as text. Nothing that they name is opened.
"""

import datetime as dt
import functools
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ...base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, as_if_utc

_MAX_PLAYLIST_BYTES = 1 << 26


class _Mention(NamedTuple):
    """A segment's line in a playlist. ``is_final`` says that the stream ends with it."""

    start: dt.datetime | None
    is_final: bool = False


def playlist_time(segment: Path) -> dt.datetime | None:
    """Return when a segment starts, if a playlist beside it has EXT-X-PROGRAM-DATE-TIME."""
    return next((mention.start for mention in _mentions(segment) if mention.start), None)


def is_continued_in_playlist(segment: Path) -> bool:
    """Whether a playlist beside a segment names later ones, or has not been ended."""
    return any(not mention.is_final for mention in _mentions(segment))


def _mentions(segment: Path) -> list[_Mention]:
    mentions = []
    folder = os.path.abspath(segment.parent)
    with suppress(OSError):
        for path in _playlists_in(folder, os.stat(folder).st_mtime_ns):
            with suppress(OSError):
                facts = os.stat(path)
                by_name = _parsed(path, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
                mentions += [by_name[segment.name]] if segment.name in by_name else []
    return mentions


@functools.lru_cache(64)
def _playlists_in(folder: str, modified: int) -> list[str]:
    """List a folder's playlists. Its modification time is given only so that a changed one is listed anew."""
    paths = (os.path.join(folder, name) for name in os.listdir(folder) if name.lower().endswith(".m3u8"))
    return sorted(filter(os.path.isfile, paths))


@functools.lru_cache(64)
def _parsed(path: str, *stamp: int) -> dict[str, _Mention]:
    """Return a playlist's segments by their file names. ``stamp`` makes a changed one be read anew."""
    with open(path, encoding="utf-8-sig", errors="surrogateescape") as file:
        lines = file.read(_MAX_PLAYLIST_BYTES).splitlines()

    mentions: dict[str, _Mention] = {}
    stated_start = None
    running_start = None
    seconds = "0"
    last_name = None
    for line in filter(None, map(str.strip, lines)):
        tag, _, value = line.partition(":")
        if tag == "#EXT-X-PROGRAM-DATE-TIME":
            stated_start = _moment(value)
        elif tag == "#EXTINF":
            seconds = value.partition(",")[0]
        elif tag == "#EXT-X-DISCONTINUITY":
            running_start = None
        elif tag == "#EXT-X-ENDLIST" and last_name:
            mentions[last_name] = mentions[last_name]._replace(is_final=True)
        elif not line.startswith("#"):
            last_name = unquote(line.partition("?")[0].rpartition("/")[2])
            start = stated_start or running_start
            # Byte ranges name one file many times, and it starts with the first.
            mentions.setdefault(last_name, _Mention(start))
            running_start = _after(start, seconds)
            stated_start = None
    return mentions


def _moment(text: str) -> dt.datetime | None:
    with suppress(ValueError):
        moment = dt.datetime.fromisoformat(text)
        if moment.year >= EARLIEST_YEAR and as_if_utc(moment) < MAX_EPOCH_SECONDS:
            return moment
    return None


def _after(start: dt.datetime | None, seconds: str) -> dt.datetime | None:
    with suppress(ValueError, OverflowError):
        return _moment((start + dt.timedelta(seconds=float(seconds))).isoformat()) if start else None
    return None
