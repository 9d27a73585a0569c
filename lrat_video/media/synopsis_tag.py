"""A synopsis says in its title what it is, so that it is never taken for footage."""

from contextlib import suppress
from pathlib import Path

from ..base.errors import LratError, errors_naming_file

SYNOPSIS_TITLE = "Composite of different times, by lrat-video synopsis"


def is_synopsis_video(path: Path) -> bool:
    if path.suffix.lower() in (".mp4", ".mkv") and path.is_file():
        from .bitstream.demux import open_video

        with suppress(LratError), errors_naming_file(path), open_video(path) as video:
            return video.container.metadata.get("title") == SYNOPSIS_TITLE
    return False
