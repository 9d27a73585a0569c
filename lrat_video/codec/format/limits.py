"""Sizes fixed by the format. A decoder refuses anything beyond them before it allocates."""

from ...base.clip import ClipFormat

BLOCK_SIDE = 256
"""Luma side of the squares that are coded apart from each other."""
CELL = 16
"""Luma side of the squares that the object layer takes or leaves."""
MIN_TILE_SIDE = 8
MID_GREY = 128
"""The base wherever there is no other."""
MIN_QUANTISER_STEP, MAX_QUANTISER_STEP = 2.0**-5, 2.0**13

MAX_SIDE = 16384
MAX_FRAMES = (1 << 31) - 1
MAX_CHUNK_FRAMES = 512
MAX_CHUNK_SAMPLES = 1 << 28
"""Width x height x frames."""
MAX_SECTION_BYTES = 1 << 30
MAX_TILE_TERMS = 4096
MAX_SHARED_TERMS = 32
MAX_PATCHES = 256
MAX_PATCH_COVERAGE = 4
"""The cells in all patches of a chunk, over those in a picture."""
MAX_FINENESS = 15
MAX_BACKGROUND_CHAIN = 32
"""A background, its parent, and so on."""
MAX_BLOCK_NUMBERS = 1 << 26
"""The sum of (samples in the picture + frames) over the terms of one plane of a block."""
MAX_TIME = 1 << 62
MAX_DURATION = 1 << 48
MAX_RATIO = (1 << 31) - 1
"""Either part of the tick or of the pixel aspect."""


def max_frames_per_chunk(clip: ClipFormat) -> int:
    """The longest chunk that the format allows at this picture size."""
    return min(MAX_CHUNK_FRAMES, MAX_CHUNK_SAMPLES // (clip.width * clip.height))
