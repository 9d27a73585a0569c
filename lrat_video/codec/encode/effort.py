"""How hard the encoder searches. None of this is part of the format."""

from typing import NamedTuple

KEEP_BASES, CHOOSE_BASES, CHOOSE_KINDS, START = range(4)
"""How much a quantising sweep may change: levels only, bases too, plane or CP too, free offsets too."""

SQUARE = 32
"""The side of the largest tile, and of the squares that are given to one layer or the other."""


class X264(NamedTuple):
    """A preset and parameters joined by colons, and how its runs compare with a careful one at the same CRF.

    ``size`` is its bytes for equal error, and ``gain`` its PSNR in dB, both against that run.
    """

    options: str
    size: float
    gain: float

    def at(self, crf: float) -> list[str]:
        """The preset, then its parameters.

        A coarse stream gains from a fixed run of B-frames and from favouring what later frames reuse.
        A fine one mostly codes noise, and does better with x264's own choices.
        """
        coarseness = min(max((crf - 22) / 8, 0), 1)
        choosy = ["b-adapt=2"] if coarseness < 0.4 and "slow" in self.options else []
        return [*self.options.split(":"), f"qcomp={0.6 - 0.1 * coarseness:.3f}", *choosy]


QUICK = X264("veryfast:bframes=5:b-adapt=0:rc-lookahead=30:me=dia:weightp=0", 1.37, -0.8)
_HASTY = X264(QUICK.options + ":subme=1", 1.45, -0.65)
_MEDIUM = X264("medium:bframes=8:ref=2:rc-lookahead=50:trellis=2:me=dia", 1.14, 0.0)
_SLOW = X264("slow:bframes=8:ref=16:subme=10:aq-mode=1:aq-strength=0.01", 1.0, 0.0)
_VERYSLOW = X264("veryslow:b-adapt=1:aq-mode=1:aq-strength=0.01", 0.98, 0.05)


class Effort(NamedTuple):
    """The settings behind ``--effort``.

    Attributes:
        sides: Tile sides to choose among, largest first.
        unmix: Passes of rotations among a tile's plane terms.
        polish: Sweeps given to a tile after its draft.
        cp_shares: For each try of LRAT's CP terms, the share of plane terms kept beside them.
        iterations: Of LRAT, in each such try.
        tight_tries: Tries at landing just above the goal before a looser fit will do.
        cuts: Each proposes a mask: the squares where low rank seems to cost this many times x264's.
        hopeless: If a sample says low rank takes this many times x264's bytes, it is not drafted.
        doubt: A plain plan whose estimate is within this share of the best is also encoded.
        reach: A miss by x264 of up to this many dB is left to the low-rank layer to put right.
        probe: The run that measures what a mask would cost.
        aim: The run that finds the CRF when x264 has every cell. Without one, the probe's is used.
        x264: The run that is kept.
    """

    sides: tuple[int, ...] = (SQUARE,)
    unmix: int = 1
    polish: tuple[int, ...] = ()
    cp_shares: tuple[float, ...] = ()
    iterations: int = 16
    tight_tries: int = 0
    cuts: tuple[float, ...] = (1.0,)
    hopeless: float = 0.3
    doubt: float = 0.0
    reach: float = 0.9
    probe: X264 = QUICK
    aim: X264 | None = None
    x264: X264 = QUICK

    @property
    def thorough(self) -> bool:
        """Tile sizes are compared, and only after each has had all the work it can get."""
        return len(self.sides) > 1

    @property
    def hasty(self) -> bool:
        """Small gains are passed up: planning looks at part of the picture, and the first landing stands."""
        return not self.tight_tries

    @property
    def lighter(self) -> "Effort":
        """For terms that matter less: chroma, and luma beside a motion layer."""
        return self if self.thorough else self._replace(polish=self.polish[:2], cp_shares=())


DRAFT = Effort()
_NORMAL = Effort(
    unmix=3,
    polish=(CHOOSE_BASES, KEEP_BASES) * 2,
    cp_shares=(0.0,),
    tight_tries=3,
    cuts=(1.0, 0.6),
    hopeless=2.5,
    doubt=0.06,
    reach=0.3,
    aim=_MEDIUM,
    x264=_SLOW,
)
EFFORTS = {
    "fast": Effort(polish=(KEEP_BASES,), probe=_HASTY, x264=_HASTY),
    "normal": _NORMAL,
    "best": _NORMAL._replace(
        sides=(SQUARE, 16, 8),
        unmix=8,
        polish=(CHOOSE_KINDS, CHOOSE_BASES, CHOOSE_BASES) * 3,
        cp_shares=(0.0, 0.5),
        iterations=30,
        tight_tries=6,
        cuts=(0.7, 1.0, 1.5, 2.3),
        hopeless=float("inf"),
        doubt=0.25,
        x264=_VERYSLOW,
    ),
}
