"""How hard the encoder searches. None of this is part of the format."""

from typing import NamedTuple

SWEEP_KEEP_BASES, SWEEP_CHOOSE_BASES, SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_OFFSETS = range(4)
"""How much a quantising sweep may change: levels only, bases too, plane or CP too, free offsets too."""

MAX_TILE_SIDE = 32
"""The side of the largest tile."""


_QUICK = "veryfast:bframes=3:rc-lookahead=10:weightp=0"


class EffortPreset(NamedTuple):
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

    tile_sides: tuple[int, ...] = (MAX_TILE_SIDE,)
    rotation_passes: int = 1
    refinement_sweeps: tuple[int, ...] = ()
    kept_plane_shares: tuple[float, ...] = ()
    cp_iterations: int = 16
    overshoot_db: float = 0.5
    max_tile_bits_per_sample: float = 0.004
    x264_options: str = _QUICK
    quick_x264_options: str = _QUICK

    @property
    def is_thorough(self) -> bool:
        """Tile sizes are compared, and only after each has had all the work it can get."""
        return len(self.tile_sides) > 1

    @property
    def without_cp_terms(self) -> "EffortPreset":
        """Without CP terms, which gain only on brief events: for chroma, and a scene with no objects."""
        return (
            self
            if self.is_thorough
            else self._replace(refinement_sweeps=self.refinement_sweeps[:2], kept_plane_shares=())
        )


FAST_EFFORT = EffortPreset()
_NORMAL = EffortPreset(
    rotation_passes=3,
    refinement_sweeps=(SWEEP_CHOOSE_BASES, SWEEP_KEEP_BASES) * 2,
    kept_plane_shares=(0.0,),
    overshoot_db=0.15,
    max_tile_bits_per_sample=0.012,
    x264_options="medium:bframes=4:b-adapt=2:ref=5:subme=8:direct=auto:rc-lookahead=30:trellis=2:weightp=0",
    quick_x264_options="medium:ref=2:subme=6:direct=auto:rc-lookahead=12:weightp=0",
)
EFFORTS = {
    "fast": FAST_EFFORT,
    "normal": _NORMAL,
    "best": _NORMAL._replace(
        tile_sides=(MAX_TILE_SIDE, 16, 8),
        rotation_passes=8,
        refinement_sweeps=(SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_BASES, SWEEP_CHOOSE_BASES) * 3,
        kept_plane_shares=(0.0, 0.5),
        cp_iterations=30,
        overshoot_db=0.1,
        max_tile_bits_per_sample=float("inf"),
        x264_options="veryslow",
        quick_x264_options="slower",
    ),
}
