"""How hard the encoder searches. None of this is part of the format."""

from typing import NamedTuple

KEEP_BASES, CHOOSE_BASES, CHOOSE_KINDS, START = range(4)
"""How much a quantising sweep may change: levels only, bases too, plane or CP too, free offsets too."""


class Effort(NamedTuple):
    """Attributes:
    sides: Tile sides to choose among, largest first.
    unmix: Passes of rotations among a tile's plane terms.
    polish: Sweeps given to a tile once it is chosen.
    cp_shares: For each try of LRAT's CP terms, the share of plane terms kept beside them.
    thorough: Try CP terms on every tile, and compare tile sizes only after all that work.
    probes: x264 settings for the runs that find its quality setting, crudest first.
    x264: Its settings for the run that is kept.
    """

    sides: tuple[int, ...]
    unmix: int
    polish: tuple[int, ...]
    cp_shares: tuple[float, ...]
    thorough: bool
    probes: tuple[str, ...]
    x264: str


CRUDE_X264 = "veryfast:bframes=8:rc-lookahead=40"
DRAFT = Effort((16,), 1, (), (), False, (), CRUDE_X264)
EFFORTS = {
    "fast": DRAFT._replace(polish=(KEEP_BASES,)),
    "normal": Effort(
        (32, 16, 8),
        4,
        (CHOOSE_KINDS, CHOOSE_BASES, KEEP_BASES, CHOOSE_BASES),
        (0.0,),
        False,
        ("medium:bframes=8:ref=2:rc-lookahead=50:trellis=2:me=dia",),
        "slow:bframes=8:ref=16:subme=10:aq-mode=1:aq-strength=0.01",
    ),
    "best": Effort(
        (32, 16, 8),
        8,
        (CHOOSE_KINDS, CHOOSE_BASES, CHOOSE_BASES) * 3,
        (0.0, 0.5),
        True,
        ("medium:bframes=8:ref=2:rc-lookahead=50:trellis=2:me=dia",),
        "veryslow:b-adapt=1:aq-mode=1:aq-strength=0.01",
    ),
}
