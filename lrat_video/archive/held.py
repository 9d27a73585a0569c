"""Which inputs a folder of .lrat files holds already, by their content, and which names are free."""

import os
from collections import defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..base.errors import LratError
from ..base.trees import lrat_files
from ..codec.container.reader import Container
from ..codec.container.sections import ORIGINS
from ..codec.container.tracks import Origins
from ..media.inputs import open_reader


class Held(NamedTuple):
    """A whole file, and the inputs that it holds. It is the only copy of any that are gone."""

    path: Path
    inputs: list[str]
    is_only_copy: bool


def held_in(folder: Path, inputs: list[str]) -> list[Held]:
    by_content: dict[tuple[int, int], list[str]] = defaultdict(list)
    for given in inputs:
        with suppress(LratError, OSError):
            reader = open_reader(given)
            by_content[reader.size(), reader.checksum()].append(given)
    held = []
    for path in lrat_files(folder) if folder.is_dir() else []:
        with suppress(LratError):
            container = Container(path, salvage=True)
            origin, segments = container.header.origin, Origins.unpack(container.extra(ORIGINS)).segments
            contents = [(one.bytes, one.check) for one in segments]
            contents = contents or [(origin.input_bytes, origin.input_check)]
            if not container.faults and not container.gaps(container.entries):
                present = [by_content[key].pop(0) for key in contents if by_content[key]]
                held += [Held(path, present, len(present) < len(contents))] if present else []
    return held


def free_name(wanted: Path, taken: set[Path]) -> Path:
    """The wanted name, or that with a number. It is added to ``taken``."""
    names = (wanted.with_stem(f"{wanted.stem}~{n}") if n > 1 else wanted for n in count(1))
    name = next(name for name in names if name not in taken and not os.path.lexists(name))
    taken.add(name)
    return name
