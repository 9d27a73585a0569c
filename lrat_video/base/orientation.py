"""Say how a picture is turned upright, as a video's display matrix or a photo's EXIF asks.

The readers find the ``Orientation``, and ``planes.orient_planes`` applies it. A camera's own packets are
stored as they are, so their orientation is stored with them, and applied after decoding.
"""

from typing import NamedTuple


class Orientation(NamedTuple):
    """The steps that turn a picture upright. They apply in this order.

    Attributes:
        transpose: Swap rows and columns.
        mirror: Swap left and right.
        flip: Swap top and bottom.
    """

    transpose: bool = False
    mirror: bool = False
    flip: bool = False

    @property
    def is_upright(self) -> bool:
        """Whether the picture stays as it is."""
        return not (self.transpose or self.mirror or self.flip)

    @property
    def inverse(self) -> "Orientation":
        """The steps that turn an upright picture back to how it is stored."""
        return Orientation(True, mirror=self.flip, flip=self.mirror) if self.transpose else self
