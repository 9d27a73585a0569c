"""Tell whether ``--force`` may replace a .lrat file, which may be the only copy of a recording.

A .lrat file records the size and the hash of each *original* that it was made from, as a *segment*. It may be
replaced only if it could be made again, because each of those is still at hand. Otherwise
``jobs/compress.py`` moves it aside, and ``archive/mirror/`` leaves it alone. The one exception is a file made
from an array in memory, which ``jobs/compress.py`` lets another array replace. The archive's catalogue and
verifier also use ``stored_segments_of``, to list the originals of a file in any version of the format.

Where a recorder cuts its stream between keyframes, an original is decoded after a *lead-in*: the last packets
of those before it. A .lrat file may also store its last packets, the *tail*, for an original yet to come.
``can_be_recreated`` checks the lead-ins, but not the tail. Its callers must see that no tail is lost.
"""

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
from ...media.read.tree import split_frames_and_auxiliaries

log = logging.getLogger(__name__)


class AvailableInput(NamedTuple):
    """An input of this run, and how it is tied to the recorder's other files of the same stream."""

    path: str
    content: ContentHash
    link: StreamLink


def stored_segments_of(container: Container) -> list[Segment]:
    """Return a file's originals, of which there are none if it was made from an array.

    Version 1 of the format does not list them, so such a file always gives one segment, with no name.
    """
    if container.header.version > 1:
        return container.origins.segments
    return [_segment_from_header(container)]


def _segment_from_header(container: Container) -> Segment:
    """Return a file's whole input as one original, with only a size and a checksum. Format 1 has no more."""
    input_info = container.header.input_info
    return Segment(
        name="",
        recorded=None,
        first_frame=0,
        frames=container.frame_count,
        content=ContentHash(input_info.input_bytes, input_info.input_checksum),
    )


def can_be_recreated(path: Path, inputs: Sequence[AvailableInput], folders: Collection[Path] = ()) -> bool:
    """Whether each original of this file is one of these inputs, or lies unchanged in one of these folders.

    An input matches by its content, and can stand for only one original. A file in a folder must have the
    original's name too. An original that was decoded after a lead-in must be one of the inputs, and so must
    the files of its lead-in. A lead-in from anywhere else may have been damaged or written over since.

    If ``path`` cannot be opened, or its record of the originals cannot be read, the answer is yes only if it
    is surely not a .lrat file at all.
    """
    try:
        container = Container(path, salvage=True)
        segments = container.origins.segments or [_segment_from_header(container)]
    except LratError:
        return not _may_be_lrat(path)

    input_paths = {os.path.abspath(candidate.path) for candidate in inputs}
    unused_by_crc: dict[int, list[AvailableInput]] = defaultdict(list)
    for candidate in inputs:
        unused_by_crc[candidate.content.crc32].append(candidate)

    for segment in segments:
        candidates = unused_by_crc[segment.content.crc32]
        match = next((other for other in candidates if other.content.is_same(segment.content)), None)
        if segment.had_lead_in and not (match and _has_lead_in_among(input_paths, match.link)):
            return False
        if match:
            candidates.remove(match)
        elif not any(_folder_has_original(folder, segment) for folder in folders):
            return False
    return True


def _may_be_lrat(path: Path) -> bool:
    """Whether a file starts as a .lrat file does, or cannot be read to find out."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return True


def _has_lead_in_among(paths: set[str], link: StreamLink) -> bool:
    """Whether a link has a lead-in of pictures, all of which come from these files."""
    lead_in = link.lead_in
    return bool(lead_in and lead_in.files and not lead_in.tail.packets and paths.issuperset(lead_in.files))


def _folder_has_original(folder: Path, segment: Segment) -> bool:
    """Whether a folder has a file, or a folder of images, with this original's name and content."""
    path = folder / segment.name
    with suppress(OSError, LratError, ValueError):
        if path.is_dir():
            files, _ = split_frames_and_auxiliaries(path.iterdir())
        elif path.is_file():
            files = [path]
        else:
            files = []
        has_same_size = sum(map(os.path.getsize, files)) == segment.content.bytes
        return bool(segment.name) and has_same_size and hash_files(*files).is_same(segment.content)
    return False


def stores_a_tail(path: Path) -> bool:
    """Whether a .lrat file stores the end of a stream, for an original that may still come."""
    with suppress(LratError):
        segments = Container(path, salvage=True).origins.segments
        return any(segment.tail_offset for segment in segments)
    return False


def was_made_from_array(path: Path) -> bool:
    """Whether a .lrat file was made from an array in memory, and so names no originals."""
    with suppress(LratError):
        container = Container(path)
        return container.header.version > 1 and not container.origins.segments
    return False


def move_aside(path: Path) -> None:
    """Rename a file to a free name, such as NAME~2.lrat, and warn of it."""
    new_path = free_name(path)
    rename_durably(path, new_path)
    log.warning("%s may hold the only copy of a recording, so it is kept as %s.", path, new_path.name)
