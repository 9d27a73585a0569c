"""Read and write NAME.lrat.copies.json, which has the other names of a .lrat file's originals.

An *original* is a file that a .lrat file was made from, and a ``Segment`` is its record there. An archive
stores an original once, however many copies of it there are. A copy may turn up long after, and ``archive``
does not change a finished .lrat file, so the names of copies are kept in a small file of their own.
``archive/duplicates.py`` adds the names, and ``decompress --split`` writes an original under each of them.
"""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..base.errors import DamagedFileError, unreadable_input_error
from ..base.files import staged_outputs
from ..base.times import MAX_EPOCH_SECONDS
from ..codec.container.origins import Segment


class CopyName(NamedTuple):
    """One copy of a stored original.

    Attributes:
        name: The copy's path under the tree that it came from.
        modified: Its modification time, in seconds since 1970.
        original: The name that the .lrat file has for the same content.
        crc32: The checksum of the content. The name alone is not enough, since a camera may reuse it.
    """

    name: str
    modified: float
    original: str
    crc32: int

    def is_copy_of(self, segment: Segment) -> bool:
        """Whether this is a copy of that stored original, by both name and content."""
        return (self.original, self.crc32) == (segment.name, segment.content.crc32)


def copy_names_path(lrat_file: Path) -> Path:
    """Return where the names of copies are kept for a .lrat file."""
    return lrat_file.with_name(f"{lrat_file.name}.copies.json")


def read_copy_names(lrat_file: Path) -> list[CopyName]:
    """Return the copies that are recorded for a .lrat file. Most files have none."""
    path = copy_names_path(lrat_file)
    try:
        if not path.exists():
            return []
        return [_parse_copy_name(**row) for row in json.loads(path.read_bytes())["copies"]]
    except OSError as error:
        raise unreadable_input_error(path, error) from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise DamagedFileError(f"{path} is damaged; restore it from a backup, or move it away.") from error


def _parse_copy_name(name: str, modified: float, original: str, crc32: int, **later_keys: object) -> CopyName:
    """Return one row of the JSON file as a record. Keys that a later release may add are ignored."""
    if not math.isfinite(modified):
        raise ValueError(modified)
    return CopyName(
        name=str(name),
        modified=min(max(modified, 0), MAX_EPOCH_SECONDS),
        original=str(original),
        crc32=int(crc32),
    )


def add_copy_names(lrat_file: Path, copies: Iterable[CopyName]) -> None:
    """Add these copies to the JSON file, except those that it has already. No name is ever removed."""
    recorded = read_copy_names(lrat_file)
    known = {(copy.name, copy.original, copy.crc32) for copy in recorded}
    new = [copy for copy in dict.fromkeys(copies) if (copy.name, copy.original, copy.crc32) not in known]
    if not new:
        return

    path = copy_names_path(lrat_file)
    text = json.dumps({"copies": [copy._asdict() for copy in (*recorded, *new)]}, indent=1)
    with staged_outputs(path.parent, [path.name], force=True) as stage:
        (stage / path.name).write_text(f"{text}\n")
