"""The presets behind ``--effort``, which say how hard the encoder searches. None is part of the format.

The low-rank layer (``low_rank/``) codes each tile of the picture as a sum of terms. A *plane term* is a
picture times a *temporal factor*, which has one value for each frame. A *CP term* is a column times a row
times a temporal factor. A *sweep* quantises each vector of a tile's terms once. The object layer
(``objects/``) takes its x264 options from here.

The LRAT solver fits sets of CP terms, but it does not run at the default settings. ``fast`` never uses it,
and ``best`` does for any scene. ``normal`` uses it only for the luma of a full scene that holds the moving
objects itself, as with ``--motion off`` or ``--floor off``. Otherwise the caller takes ``without_cp_terms``.
"""

from typing import NamedTuple

# What a sweep may change. Each mode allows all that the ones before it do.
# Only the quantised levels.
SWEEP_KEEP_BASES = 0
# Also the transform basis of each vector.
SWEEP_CHOOSE_BASES = 1
# Also whether each term is a plane term or a CP term.
SWEEP_CHOOSE_KINDS = 2
# Also each temporal factor's *offset*: the multiples of the factors shared by many tiles that are added to it
# to make it cheaper. Only a tile's first quantisation uses this mode, and does so at every effort.
SWEEP_CHOOSE_OFFSETS = 3

# The side of the largest tile, in samples.
MAX_TILE_SIDE = 32

# x264's preset and parameters at ``--effort fast``.
_FAST_X264_OPTIONS = "veryfast:bframes=3:rc-lookahead=10:weightp=0"


class EffortPreset(NamedTuple):
    """The search settings of one effort. The defaults are those of ``fast``.

    Attributes:
        tile_sides: The tile sides to choose among, largest first.
        rotation_passes: Passes of rotations among a tile's plane terms, which make them cheaper to code.
        refinement_sweeps: The mode of each sweep that a tile gets after its first quantisation.
        plane_term_shares: One entry for each try of LRAT: the share of a tile's plane terms that stay as they
            are. LRAT replaces the others with CP terms.
        cp_iterations: The iterations of LRAT in each such try.
        overshoot_db: How far the scene's PSNR may exceed its target before a coarser step is tried.
        max_tile_bits_per_sample: The limit on the tiles' estimated size, for a large picture with a full
            scene. Beyond it, noisy cells go to x264, which is far quicker.
        x264_options: An x264 preset and parameters, joined by colons.
        quick_x264_options: Faster ones, for when x264 has a large area to code.
    """

    tile_sides: tuple[int, ...] = (MAX_TILE_SIDE,)
    rotation_passes: int = 1
    refinement_sweeps: tuple[int, ...] = ()
    plane_term_shares: tuple[float, ...] = ()
    cp_iterations: int = 16
    overshoot_db: float = 0.5
    max_tile_bits_per_sample: float = 0.004
    x264_options: str = _FAST_X264_OPTIONS
    quick_x264_options: str = _FAST_X264_OPTIONS

    @property
    def is_thorough(self) -> bool:
        """Whether this preset compares tile sizes, as ``best`` does. Other searches then go further too."""
        return len(self.tile_sides) > 1

    @property
    def without_cp_terms(self) -> "EffortPreset":
        """This preset with no tries of LRAT and at most two refinement sweeps. A thorough one is unchanged.

        LRAT gains only on brief events, so this is for chroma, and for a scene whose objects go to x264.
        A tile's first quantisation may still turn single plane terms into CP terms.
        """
        if self.is_thorough:
            return self
        return self._replace(refinement_sweeps=self.refinement_sweeps[:2], plane_term_shares=())


FAST_EFFORT = EffortPreset()
_NORMAL_EFFORT = EffortPreset(
    rotation_passes=3,
    refinement_sweeps=(SWEEP_CHOOSE_BASES, SWEEP_KEEP_BASES) * 2,
    plane_term_shares=(0.0,),
    overshoot_db=0.15,
    max_tile_bits_per_sample=0.012,
    x264_options="medium:bframes=4:b-adapt=2:ref=5:subme=8:direct=auto:rc-lookahead=30:trellis=2:weightp=0",
    quick_x264_options="medium:ref=2:subme=6:direct=auto:rc-lookahead=12:weightp=0",
)
EFFORTS = {
    "fast": FAST_EFFORT,
    "normal": _NORMAL_EFFORT,
    "best": _NORMAL_EFFORT._replace(
        tile_sides=(MAX_TILE_SIDE, 16, 8),
        rotation_passes=8,
        refinement_sweeps=(SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_BASES, SWEEP_CHOOSE_BASES) * 3,
        plane_term_shares=(0.0, 0.5),
        cp_iterations=30,
        overshoot_db=0.1,
        max_tile_bits_per_sample=float("inf"),
        x264_options="veryslow",
        quick_x264_options="slower",
    ),
}
