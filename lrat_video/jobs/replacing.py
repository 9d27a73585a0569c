"""``--force`` never replaces the only copy of a recording."""

import logging
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from ..base.content import Content, content_of
from ..base.errors import LratError
from ..base.files import free_name, rename
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..codec.container.sections import MAGIC
from ..media.images import frames_among

log = logging.getLogger(__name__)


def holdings_of(container: Container) -> list[Segment]:
    """Its originals, if it was not made of an array. Format 1 knows only a size and a checksum."""
    if container.header.version > 1:
        return container.origins.segments
    origin = container.header.origin
    return [Segment("", None, 0, container.length, Content(origin.input_bytes, origin.input_check))]


def can_be_made_again(path: Path, inputs: Collection[Content], folders: Iterable[Path] = ()) -> bool:
    """Whether every original of this file is among these inputs, or is in one of these folders by name."""
    try:
        container = Container(path, salvage=True)
        origin = container.header.origin
        is_named = not container.faults or container.origins.segments
        whole = [Segment("", None, 0, 0, Content(origin.input_bytes, origin.input_check))]
        segments = holdings_of(container) if is_named else whole
    except LratError:
        return not _may_be_lrat(path)
    digests, checks = {one.digest for one in inputs}, {(one.bytes, one.check) for one in inputs}

    def is_an_input(content: Content) -> bool:
        return content.digest in digests if content.digest else (content.bytes, content.check) in checks

    folders = list(folders)
    return all(is_an_input(one.content) or any(_is_in(folder, one) for folder in folders) for one in segments)


def _may_be_lrat(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return True


def _is_in(folder: Path, segment: Segment) -> bool:
    path = folder / segment.name
    with suppress(OSError, LratError, ValueError):
        files = frames_among(path.iterdir())[0] if path.is_dir() else [path] * path.is_file()
        is_as_large = sum(map(os.path.getsize, files)) == segment.content.bytes
        return bool(segment.name) and is_as_large and content_of(*files).is_same(segment.content)
    return False


def move_aside(path: Path) -> None:
    other = free_name(path)
    rename(path, other)
    log.warning("%s may hold the only copy of a recording, so it is kept as %s.", path, other.name)
