"""A synopsis says in its title what it is, so that it is never taken for footage."""

from contextlib import suppress
from pathlib import Path

from ..base.errors import LratError, naming

TITLE = "Composite of different times, by lrat-video synopsis"


def is_composite(path: Path) -> bool:
    if path.suffix.lower() in (".mp4", ".mkv") and path.is_file():
        from .demux import open_video

        with suppress(LratError), naming(path), open_video(path) as video:
            return video.container.metadata.get("title") == TITLE
    return False
