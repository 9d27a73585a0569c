"""The ways in which a stored recording can fall short of its original. Loads nothing heavy."""

from enum import StrEnum
from typing import NamedTuple


class LossKind(StrEnum):
    """The kinds that ``--drop`` can name. docs/archives.md explains each."""

    ALPHA = "alpha"
    COLOUR = "colour"
    DAMAGE = "damage"
    DEPTH = "depth"
    DETAIL = "detail"
    HIDDEN = "hidden"
    METADATA = "metadata"
    NAMES = "names"
    SOUND = "sound"
    SUBTITLES = "subtitles"
    TIMES = "times"
    UNREAD = "unread"
    VIDEO = "video"


def parse_loss_kinds(text: str) -> set[LossKind]:
    """Names with commas between them. An unknown one is a ValueError."""
    return {LossKind(name.strip().lower()) for name in text.split(",")}


class Shortfall(NamedTuple):
    """Something of an original that cannot be given back, as a sentence. Nothing waives one with no kind."""

    text: str
    kind: LossKind | None
