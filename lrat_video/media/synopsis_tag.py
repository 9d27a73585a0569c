"""The title that marks a video as a synopsis, so that its objects are not taken for real events.

A synopsis shows objects from different times together. ``finding/synopsis/`` writes the title. A search of a
folder passes over such a video, and the compressor stores it with no objects in its search index. PyAV is
loaded only when a file has to be opened.
"""

from contextlib import suppress
from pathlib import Path

from ..base.errors import LratError, errors_naming_file

# The container's title tag in every synopsis.
SYNOPSIS_TITLE = "Composite of different times, by lrat-video synopsis"


def is_synopsis_video(path: Path) -> bool:
    """Whether a file is an .mp4 or .mkv with ``SYNOPSIS_TITLE``. One that cannot be read is not."""
    if path.suffix.lower() in (".mp4", ".mkv") and path.is_file():
        from .bitstream.demux import open_video

        with suppress(LratError), errors_naming_file(path), open_video(path) as video:
            return video.container.metadata.get("title") == SYNOPSIS_TITLE
    return False
