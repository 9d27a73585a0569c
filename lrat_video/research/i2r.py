"""Recognise the paper's two sequences, so that no other clip is taken for them."""

import re
from pathlib import Path
from typing import NamedTuple

from ..base.clip import Selection
from ..media.source import Source

I2R_ADDRESS = "perception.i2r.a-star.edu.sg/bk_model/bk_index.html"
PAPER_FRAME_COUNT = 220
_SIZE = (160, 128)


class I2rSequence(NamedTuple):
    """The paper names neither frames nor regions; ``first`` and ``roi`` are this project's."""

    title: str
    prefix: str
    paper_rank: int
    first_frame: int
    roi: tuple[int, int, int, int] | None


I2R_SEQUENCES = {
    "fountain": I2rSequence("Fountain", "Fountain", 378, 1000, None),
    "lobby": I2rSequence("Lobby", "SwitchLight", 392, 1100, (100, 45, 30, 30)),
}


def find_sequence_folder(sequence: I2rSequence, folder: Path) -> Path | None:
    """A subfolder named after the sequence, or holding its frames."""
    for path in sorted(folder.iterdir()) if folder.is_dir() else []:
        if path.is_dir() and (
            path.name.lower() == sequence.title.lower() or any(path.glob(f"{sequence.prefix}*"))
        ):
            return path
    return None


def identify_sequence(sequence: I2rSequence, source: Source) -> tuple[str, Selection]:
    """Whether a clip is the ``sequence``, a ``fragment`` of it or a ``stand-in``, and what to read.

    The test is the published file names and frame size, and 220 frames in a row.
    """
    names = [
        re.fullmatch(rf"{sequence.prefix}([0-9]{{4}})\.bmp", path.name, re.IGNORECASE)
        for path in source.files
    ]
    numbers = [int(match[1]) for match in names if match]
    if len(numbers) < len(names) or source.frame_size != _SIZE:
        return "stand-in", Selection()
    start = numbers.index(sequence.first_frame) if sequence.first_frame in numbers else 0
    start = max(0, min(start, len(numbers) - PAPER_FRAME_COUNT))
    whole = numbers[start : start + PAPER_FRAME_COUNT] == list(
        range(numbers[start], numbers[start] + PAPER_FRAME_COUNT)
    )
    return "sequence" if whole else "fragment", Selection(sequence.roi, start, fps=25)
