"""The ZIP file beside a restored video: its originals' extras, and the names and times of pictures."""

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


class _ExtraIndexEntry(TypedDict):
    bytes: int
    offset: int | None
    time: float | None


class _OriginalIndexEntry(TypedDict):
    """``files`` has, for each file in the ZIP, the records that it is made of."""

    name: str
    recorded: str | None
    modified: str | None
    first_frame: int
    frames: int
    files: dict[str, list[_ExtraIndexEntry]]


def sidecar_name(output: Path) -> str:
    return f"{truncate_name(output.name, 244)}.extras.zip"


def write_sidecar(
    path: Path, container: Container, segments: Iterable[Segment], salvage: bool = False
) -> None:
    """With ``salvage``, extras that are damaged are left out."""
    index, zone = list[_OriginalIndexEntry](), container.header.metadata.display_zone
    with zipfile.ZipFile(path, "w") as sidecar:
        for number, segment in enumerate(segments, 1):
            files: dict[str, list[ExtraData]] = defaultdict(list)
            for extra in _extras(container, segment, salvage):
                folder = f"{number:04d}-{_plain(PurePosixPath(segment.name).name)}"
                files[f"{folder}/{_plain(extra.label)}.{'json' if extra.label == 'tags' else 'bin'}"].append(
                    extra
                )
            for name, extras in files.items():
                sidecar.writestr(name, b"".join(extra.data for extra in extras))
            index.append(
                {
                    "name": segment.name,
                    "recorded": format_iso_time(segment.recorded.seconds, zone) if segment.recorded else None,
                    "modified": None if segment.modified is None else format_iso_time(segment.modified, zone),
                    "first_frame": segment.first_frame,
                    "frames": segment.frames,
                    "files": {name: list(map(_record, extras)) for name, extras in files.items()},
                }
            )
        sidecar.writestr("index.json", json.dumps(index) + "\n")


def _extras(container: Container, segment: Segment, salvage: bool) -> list[ExtraData]:
    try:
        return container.read_extras(segment)
    except DamagedFileError as error:
        if not salvage:
            raise container.damage_error(str(error)) from error
        log.warning("The extras of %s in %s are damaged and were left out.", segment.name, container.path)
        return []


def _record(extra: ExtraData) -> _ExtraIndexEntry:
    return {"bytes": len(extra.data), "offset": extra.offset, "time": extra.time}


def _plain(text: str) -> str:
    """A part of a name that is safe wherever the ZIP is unpacked."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", text)[:80].strip("-.") or "unnamed"
