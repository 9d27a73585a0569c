"""The hash of a chunk's decoded samples, by which a wrong decode is detected.

From format 2 on, the encoder stores it in the chunk. The decoder compares it only when it has decoded all of
a chunk, and not just some frames or a region. A mismatch is an error, unless the chunk holds camera packets
that show damage of their own. A coarse chunk has a ``CoarseHash``, and any other the ``sample_hash`` of its
frames.
"""

from collections.abc import Iterable

import numpy as np
import xxhash

from .packed_cells import inside_picture_mask, partial_cell_indices

# A chunk stores the low 32 bits of XXH3-64.
_HASH_MASK = 0xFFFFFFFF


def sample_hash(planes: Iterable[np.ndarray]) -> int:
    """Return the hash of a chunk's uint8 (T, H, W) planes, taken one after another."""
    digest = xxhash.xxh3_64()
    for plane in planes:
        digest.update(np.ascontiguousarray(plane).data)
    return digest.intdigest() & _HASH_MASK


class CoarseHash:
    """The hash of a coarse chunk, whose scene is coded at quarter size (docs/format.md, "Coarse chunks").

    So that the encoder need not draw every frame at full size, it covers the parts that the frames are made
    from. Those are the quarter-size frames, the last frame's upsampled scene, and then the final samples of
    the cells (16x16 in luma) that later layers change.
    """

    def __init__(self, quarter_planes: Iterable[np.ndarray], last_scene: Iterable[np.ndarray]) -> None:
        self._digest = xxhash.xxh3_64()
        for plane in (*quarter_planes, *last_scene):
            self._digest.update(np.ascontiguousarray(plane).data)

    def add_cells(self, cells: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> None:
        """Add one plane's finished cells: those that the object layer marks, or with a residual block.

        ``cells`` is (count, side, side), and ``positions`` has the frame, row and column of each. Samples
        beyond a plane of this (H, W) ``shape`` are first zeroed, in place.
        """
        partial = partial_cell_indices(positions, shape, cells.shape[1])
        cells[partial] *= inside_picture_mask(positions[partial], shape, cells.shape[1])
        self._digest.update(cells.ravel().data)

    @property
    def value(self) -> int:
        """The hash of all that was added so far."""
        return self._digest.intdigest() & _HASH_MASK
