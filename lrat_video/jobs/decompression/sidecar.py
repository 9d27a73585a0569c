"""Write the *sidecar*: the ZIP file beside a restored video or picture, with the originals' other data.

A .lrat file records each *original* that it was made from as a ``Segment``. The sidecar has their names and
times in ``index.json``, and their *extras*: the bytes that are neither pictures nor tracks, such as tags.
Each original with extras gets a folder, and in it the extras of one *label* (their kind) are joined into one
file. The sidecar has all the extras of its originals, even if the video shows only some of their frames, and
even those that were also put back into an MP4. ``jobs/decompress.py`` and ``split.py`` call this.
"""

import json
import logging
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import TypedDict

from ...base.clip import ExtraData
from ...base.errors import DamagedFileError
from ...base.files import truncate_name
from ...base.times import format_iso_time
from ...codec.container.origins import Segment
from ...codec.container.reader import Container

log = logging.getLogger(__name__)

# The video's name is cut to this many bytes before ".extras.zip" is added, so that the whole fits in 255.
_MAX_VIDEO_NAME_BYTES = 244
# The most characters of an original's name, or of a label, in a path inside the ZIP.
_MAX_NAME_PART_LENGTH = 80


class _ExtraIndexEntry(TypedDict):
    """One extra: its length, its place in the original, and its seconds from the original's first frame."""

    bytes: int
    offset: int | None
    time: float | None


class _OriginalIndexEntry(TypedDict):
    """One original. ``files`` has, for each of its files in the ZIP, the extras that it is made of."""

    name: str
    recorded: str | None
    modified: str | None
    first_frame: int
    frames: int
    files: dict[str, list[_ExtraIndexEntry]]


def sidecar_name(output: Path, prefix: str = "") -> str:
    """Return the file name of a video's sidecar, with ``prefix`` before it."""
    return f"{truncate_name(prefix + output.name, _MAX_VIDEO_NAME_BYTES)}.extras.zip"


def write_sidecar(
    path: Path, container: Container, segments: Iterable[Segment], salvage: bool = False
) -> None:
    """Write the sidecar for these originals of a .lrat file. With ``salvage``, damaged extras are omitted."""
    index: list[_OriginalIndexEntry] = []
    zone = container.header.metadata.display_zone
    with zipfile.ZipFile(path, "w") as sidecar:
        for number, segment in enumerate(segments, 1):
            folder = f"{number:04d}-{_safe_name_part(PurePosixPath(segment.name).name)}"
            files: dict[str, list[ExtraData]] = defaultdict(list)
            for extra in _read_extras(container, segment, salvage):
                suffix = "json" if extra.label == "tags" else "bin"
                files[f"{folder}/{_safe_name_part(extra.label)}.{suffix}"].append(extra)

            for name, extras in files.items():
                sidecar.writestr(name, b"".join(extra.data for extra in extras))
            index.append(
                {
                    "name": segment.name,
                    "recorded": format_iso_time(segment.recorded.seconds, zone) if segment.recorded else None,
                    "modified": None if segment.modified is None else format_iso_time(segment.modified, zone),
                    "first_frame": segment.first_frame,
                    "frames": segment.frames,
                    "files": {name: list(map(_index_entry, extras)) for name, extras in files.items()},
                }
            )
        sidecar.writestr("index.json", json.dumps(index) + "\n")


def _read_extras(container: Container, segment: Segment, salvage: bool) -> list[ExtraData]:
    try:
        return container.read_extras(segment)
    except DamagedFileError as error:
        if not salvage:
            raise container.damage_error(str(error)) from error
        log.warning("The extras of %s in %s are damaged and were left out.", segment.name, container.path)
        return []


def _index_entry(extra: ExtraData) -> _ExtraIndexEntry:
    return {"bytes": len(extra.data), "offset": extra.offset, "time": extra.time}


def _safe_name_part(text: str) -> str:
    """Return text as a part of a name that is safe wherever the ZIP is unpacked."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", text)[:_MAX_NAME_PART_LENGTH].strip("-.") or "unnamed"
