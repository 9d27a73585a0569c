"""``--force`` never replaces the only copy of a recording."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...base.content_hash import ContentHash, hash_files
from ...base.errors import LratError
from ...base.files import free_name, rename_durably
from ...codec.container.origins import Segment
from ...codec.container.reader import Container
from ...codec.container.sections import MAGIC
from ...media.bitstream.continuity import StreamLink
from ...media.read.images import split_frames_and_auxiliaries

log = logging.getLogger(__name__)


def stored_segments_of(container: Container) -> list[Segment]:
    """Its originals, if it was not made of an array. Format 1 knows only a size and a checksum."""
    return container.origins.segments if container.header.version > 1 else [_unnamed(container)]


def _unnamed(container: Container) -> Segment:
    origin = container.header.input_info
    return Segment("", None, 0, container.frame_count, ContentHash(origin.input_bytes, origin.input_checksum))


class AvailableInput(NamedTuple):
    """An input of this run, and how it is tied to the other segments of its stream."""

    path: str
    content: ContentHash
    link: StreamLink


def can_be_recreated(path: Path, inputs: Sequence[AvailableInput], folders: Collection[Path] = ()) -> bool:
    """Whether each original of this file is one of these inputs, or is in one of these folders by name.

    If an original was decoded after a lead-in, that must come from the inputs too. Any other lead-in may
    have been damaged or written over since.
    """
    try:
        container = Container(path, salvage=True)
        segments = container.origins.segments or [_unnamed(container)]
    except LratError:
        return not _may_be_lrat(path)
    input_paths = {os.path.abspath(candidate.path) for candidate in inputs}
    unused: dict[int, list[AvailableInput]] = defaultdict(list)
    for candidate in inputs:
        unused[candidate.content.crc32].append(candidate)

    for segment in segments:
        alike = unused[segment.content.crc32]
        same = next((candidate for candidate in alike if candidate.content.is_same(segment.content)), None)
        if segment.had_lead_in and not (same and _has_lead_in_among(input_paths, same.link)):
            return False
        if same:
            alike.remove(same)
        elif not any(_is_in(folder, segment) for folder in folders):
            return False
    return True


def _has_lead_in_among(paths: set[str], link: StreamLink) -> bool:
    """Whether a link has a lead-in of pictures, all of which come from these files."""
    lead_in = link.lead_in
    return bool(lead_in and lead_in.files and not lead_in.tail.packets and paths.issuperset(lead_in.files))


def keeps_a_tail(path: Path) -> bool:
    """Whether a .lrat file keeps the end of a stream, for a segment that may still come."""
    with suppress(LratError):
        return any(segment.tail_offset for segment in Container(path).origins.segments)
    return False


def was_made_from_array(path: Path) -> bool:
    with suppress(LratError):
        container = Container(path)
        return container.header.version > 1 and not container.origins.segments
    return False


def _may_be_lrat(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return True


def _is_in(folder: Path, segment: Segment) -> bool:
    path = folder / segment.name
    with suppress(OSError, LratError, ValueError):
        files = (
            split_frames_and_auxiliaries(path.iterdir())[0]
            if path.is_dir()
            else [path]
            if path.is_file()
            else []
        )
        is_as_large = sum(map(os.path.getsize, files)) == segment.content.bytes
        return bool(segment.name) and is_as_large and hash_files(*files).is_same(segment.content)
    return False


def move_aside(path: Path) -> None:
    other = free_name(path)
    rename_durably(path, other)
    log.warning("%s may hold the only copy of a recording, so it is kept as %s.", path, other.name)
