"""The ways in which a stored recording can fall short of its *original*, the file that it was made from.

The readers in ``media`` and the checks in ``archive`` report shortfalls. An original that has one is not safe
to delete, unless the user has accepted that kind of loss with ``--drop``. Some shortfalls have no kind, and
can never be accepted. The ordinary loss of compression, within the promised quality, is no shortfall.
``shrink --in-place`` decides by the same rule whether its smaller video may replace an original.

The command line imports this file, so it loads nothing heavy.
"""

from enum import StrEnum
from typing import NamedTuple


class LossKind(StrEnum):
    """The kinds of loss that ``--drop`` can name. docs/archives.md has the exact rules."""

    ALPHA = "alpha"  # Pixels that are not opaque
    COLOUR = "colour"  # Colour that is stored in grey, or a microscope's channels
    DAMAGE = "damage"  # Frames that are marred, missing or cut off
    DEPTH = "depth"  # More than 8 bits in a sample, unless the camera's own packets are stored
    DETAIL = "detail"  # Less picture quality than was promised or asked for
    HIDDEN = "hidden"  # Frames that an MP4's edit list hides, and that are not stored
    METADATA = "metadata"  # Tags, GPS and other such data that is not stored
    NAMES = "names"  # A picture's name and time, or the name of an original's copy, that are not stored
    SOUND = "sound"  # A sound track that is not stored or cannot be played
    SUBTITLES = "subtitles"  # The same for subtitles
    TIMES = "times"  # Frame times that differ from those stored
    UNREAD = "unread"  # Bytes that may be footage, but cannot be read
    VIDEO = "video"  # A second video stream


def parse_loss_kinds(text: str) -> set[LossKind]:
    """Parse a list such as "sound,depth". An unknown name raises ValueError."""
    return {LossKind(name.strip().lower()) for name in text.split(",")}


class Shortfall(NamedTuple):
    """Something in an original that the stored recording lacks, or cannot be shown to have.

    Attributes:
        text: A sentence for the user.
        kind: What ``--drop`` must name to accept the loss. With None, the original is never safe to delete.
    """

    text: str
    kind: LossKind | None
