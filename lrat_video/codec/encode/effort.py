"""How hard the encoder searches. None of this is part of the format."""

from typing import NamedTuple

KEEP_BASES, CHOOSE_BASES, CHOOSE_KINDS, START = range(4)
"""How much a quantising sweep may change: levels only, bases too, plane or CP too, free offsets too."""

SQUARE = 32
"""The side of the largest tile."""


_QUICK = "veryfast:bframes=3:rc-lookahead=10:weightp=0"


class Effort(NamedTuple):
    """The settings behind ``--effort``.

    Attributes:
        sides: Tile sides to choose among, largest first.
        unmix: Passes of rotations among a tile's plane terms.
        polish: Sweeps given to a tile after its draft.
        cp_shares: For each try of LRAT's CP terms, the share of plane terms kept beside them.
        iterations: Of LRAT, in each such try.
        slack: The dB by which the scene may pass its goal before a coarser step is tried.
        most_bits: Of tiles, for each sample of a large picture. Beyond that, x264 is far quicker.
        x264: A preset and parameters, joined by colons.
        heavy_x264: The same, for when much of a large picture is marked.
    """

    sides: tuple[int, ...] = (SQUARE,)
    unmix: int = 1
    polish: tuple[int, ...] = ()
    cp_shares: tuple[float, ...] = ()
    iterations: int = 16
    slack: float = 0.5
    most_bits: float = 0.004
    x264: str = _QUICK
    heavy_x264: str = _QUICK

    @property
    def thorough(self) -> bool:
        """Tile sizes are compared, and only after each has had all the work it can get."""
        return len(self.sides) > 1

    @property
    def lighter(self) -> "Effort":
        """Without CP terms, which gain only on brief events: for chroma, and a scene with no objects."""
        return self if self.thorough else self._replace(polish=self.polish[:2], cp_shares=())


DRAFT = Effort()
_NORMAL = Effort(
    unmix=3,
    polish=(CHOOSE_BASES, KEEP_BASES) * 2,
    cp_shares=(0.0,),
    slack=0.15,
    most_bits=0.012,
    x264="medium:bframes=4:b-adapt=2:ref=5:subme=8:direct=auto:rc-lookahead=30:trellis=2:weightp=0",
    heavy_x264="medium:ref=2:subme=6:direct=auto:rc-lookahead=12:weightp=0",
)
EFFORTS = {
    "fast": DRAFT,
    "normal": _NORMAL,
    "best": _NORMAL._replace(
        sides=(SQUARE, 16, 8),
        unmix=8,
        polish=(CHOOSE_KINDS, CHOOSE_BASES, CHOOSE_BASES) * 3,
        cp_shares=(0.0, 0.5),
        iterations=30,
        slack=0.1,
        most_bits=float("inf"),
        x264="veryslow",
        heavy_x264="slower",
    ),
}
