"""Find what the HLS playlists (RFC 8216) in a segment's folder say of it.

A *segment* is one of the video files that a playlist names. ``video.py`` asks when it starts, and the archive
asks whether its stream goes on. Playlists are read only as text, and nothing that they name is opened.
"""

import datetime as dt
import functools
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ...base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, as_if_utc

# No more characters than this are read of a playlist.
_MAX_PLAYLIST_CHARACTERS = 1 << 26


class _Mention(NamedTuple):
    """A segment's line in a playlist. ``is_final`` says that the stream ends with it."""

    start: dt.datetime | None
    is_final: bool = False


def playlist_time(segment: Path) -> dt.datetime | None:
    """Return when a segment starts, if a playlist beside it has EXT-X-PROGRAM-DATE-TIME."""
    return next((mention.start for mention in _mentions(segment) if mention.start), None)


def is_continued_in_playlist(segment: Path) -> bool:
    """Whether a playlist beside a segment names it, and either names later ones or has not been ended."""
    return any(not mention.is_final for mention in _mentions(segment))


def _mentions(segment: Path) -> list[_Mention]:
    """Return a segment's entry in each playlist beside it that names it. Unreadable ones are ignored."""
    mentions = []
    folder = os.path.abspath(segment.parent)
    with suppress(OSError):
        for path in _playlists_in(folder, os.stat(folder).st_mtime_ns):
            with suppress(OSError):
                status = os.stat(path)
                by_name = _parse_playlist(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
                if segment.name in by_name:
                    mentions.append(by_name[segment.name])
    return mentions


@functools.lru_cache(64)
def _playlists_in(folder: str, modified: int) -> list[str]:
    """List a folder's playlists. Its modification time is given only so that a changed one is listed anew."""
    paths = (os.path.join(folder, name) for name in os.listdir(folder) if name.lower().endswith(".m3u8"))
    return sorted(filter(os.path.isfile, paths))


@functools.lru_cache(64)
def _parse_playlist(path: str, *stamp: int) -> dict[str, _Mention]:
    """Return a playlist's segments by their file names. ``stamp`` makes a changed one be read anew."""
    with open(path, encoding="utf-8-sig", errors="surrogateescape") as file:
        lines = file.read(_MAX_PLAYLIST_CHARACTERS).splitlines()

    mentions: dict[str, _Mention] = {}
    # The next segment starts when a tag states, or else where the one before it ends.
    stated_start = None
    running_start = None
    duration_text = "0"
    last_name = None
    for line in filter(None, map(str.strip, lines)):
        tag, _, value = line.partition(":")
        if tag == "#EXT-X-PROGRAM-DATE-TIME":
            stated_start = _parse_time(value)
        elif tag == "#EXTINF":
            duration_text = value.partition(",")[0]
        elif tag == "#EXT-X-DISCONTINUITY":
            running_start = None
        elif tag == "#EXT-X-ENDLIST" and last_name:
            mentions[last_name] = mentions[last_name]._replace(is_final=True)
        elif not line.startswith("#"):
            last_name = unquote(line.partition("?")[0].rpartition("/")[2])
            start = stated_start or running_start
            # Byte ranges name one file many times, and it starts with the first.
            mentions.setdefault(last_name, _Mention(start))
            running_start = _end_time(start, duration_text)
            stated_start = None
    return mentions


def _parse_time(text: str) -> dt.datetime | None:
    """Return an ISO 8601 time, or None if it is malformed or implausible."""
    with suppress(ValueError):
        moment = dt.datetime.fromisoformat(text)
        if moment.year >= EARLIEST_YEAR and as_if_utc(moment) < MAX_EPOCH_SECONDS:
            return moment
    return None


def _end_time(start: dt.datetime | None, duration_text: str) -> dt.datetime | None:
    """Return when a segment ends, if its start is known and its duration is a usable number of seconds."""
    with suppress(ValueError, OverflowError):
        return (
            _parse_time((start + dt.timedelta(seconds=float(duration_text))).isoformat()) if start else None
        )
    return None
