"""The sizes and limits that the format fixes (docs/format.md, "Limits").

The limits are inclusive. The code that parses each field checks it against them, so that a damaged file
cannot claim much memory.

A *chunk* is a run of frames that are coded together. Its low-rank layer divides the picture into *blocks*,
and each block, in each colour plane, into the *tiles* of a quadtree (``grids.py``). The layer is a sum of
*terms*, each a picture times a temporal factor that has one value for each frame (``terms.py``). A tile's
terms cover that tile alone. A *shared* term covers a whole block, and so is shared by all its tiles, as for a
change of light.
"""

from ...base.clip import ClipFormat

# The luma side of a block: the squares whose streams are coded apart from each other.
BLOCK_SIDE = 256
# The side of the smallest tile in a block's quadtree, in samples of any plane. An edge may cut it shorter.
MIN_TILE_SIDE = 8
# A coarse chunk's low-rank layer is this many times narrower and lower than its frames.
COARSE_SCALE = 4
# The level that the layers are added to where there is no background.
MID_GREY = 128
# The range of a plane's quantiser step.
MIN_QUANTISER_STEP = 2.0**-5
MAX_QUANTISER_STEP = 2.0**13
# The highest fineness of a tile. Every two units of it halve the tile's quantiser step.
MAX_FINENESS = 15

# Each constant from here on is the maximum of what its comment names.

# A picture's width or height, in luma samples.
MAX_SIDE = 16384
# Frames in a file.
MAX_FRAMES = (1 << 31) - 1
# Frames in a chunk.
MAX_CHUNK_FRAMES = 512
# A chunk's width x height x frames.
MAX_CHUNK_SAMPLES = 1 << 28
# Bytes in the payload of a section.
MAX_SECTION_BYTES = 1 << 30
# Low-rank terms in one tile.
MAX_TILE_TERMS = 4096
# Shared terms, which cover a whole block, in one colour plane of it. Its tiles' terms do not count here.
MAX_SHARED_TERMS = 32
# The values in the factors of all the terms, shared or not, in one colour plane of a block. Each term counts
# the samples that it covers, plus the chunk's frames.
MAX_FACTOR_SAMPLES = 1 << 26
# Patches in the object layer of a chunk. Each is a box of 16x16 cells with its own H.264 stream.
MAX_PATCHES = 256
# The total area of the boxes of a chunk's patches, as a multiple of the picture's area. Boxes may overlap.
MAX_PATCH_COVERAGE = 4
# The length of a background chain: a background, its parent, and so on.
MAX_BACKGROUND_CHAIN = 32
# A chunk's time, in ticks: the clip's unit of time. It also bounds the totals and offsets in the index.
MAX_TIME = 1 << 62
# A frame's duration or the gap to the next frame, in ticks. It also bounds the times of sound and subtitles.
MAX_DURATION = 1 << 48
# The numerator or denominator of a tick's length in seconds, or of the pixel aspect. It also bounds a sound
# or subtitle packet's size and duration.
MAX_RATIO = (1 << 31) - 1


def max_frames_per_chunk(clip: ClipFormat) -> int:
    """Return the length of the longest chunk that the format allows at this picture size."""
    return min(MAX_CHUNK_FRAMES, MAX_CHUNK_SAMPLES // (clip.width * clip.height))
