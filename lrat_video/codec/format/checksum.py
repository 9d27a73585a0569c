"""The hash of a chunk's decoded samples, by which a wrong decode is detected (docs/format.md, "CHNK").

From format 2 on, the encoder stores it in the chunk. The decoder compares it only when it has decoded all of
a chunk, and not just some frames or a region. A mismatch is an error, unless the chunk holds camera packets
that show damage of their own. A coarse chunk's hash covers the parts that its frames are made from (see
``decode/coarse_canvas.py``), and any other's covers all its frames.
"""

from collections.abc import Iterable

import numpy as np
import xxhash

# A chunk stores the low 32 bits of XXH3-64.
_HASH_MASK = 0xFFFFFFFF


class PlanarHash:
    """Hashes all the luma that it is given, then all Cb and then all Cr, in whatever order they come.

    So a chunk can be hashed a few frames at a time. Chroma is held in memory until the end.
    """

    def __init__(self) -> None:
        self._digest = xxhash.xxh3_64()
        self._chroma: tuple[list[bytes], list[bytes]] = ([], [])

    def add(self, plane_number: int, samples: np.ndarray) -> None:
        """Add uint8 samples of one plane, of any shape. Plane 0 is luma."""
        if plane_number:
            self._chroma[plane_number - 1].append(samples.tobytes())
        else:
            self._digest.update(samples.ravel().data)

    def add_planes(self, planes: Iterable[np.ndarray]) -> None:
        """Add the planes of one or more frames."""
        for plane_number, plane in enumerate(planes):
            self.add(plane_number, plane)

    @property
    def value(self) -> int:
        """The hash of all that was added so far."""
        digest = self._digest.copy()
        for pieces in self._chroma:
            for piece in pieces:
                digest.update(piece)
        return digest.intdigest() & _HASH_MASK


def sample_hash(planes: Iterable[np.ndarray]) -> int:
    """Return the hash of some uint8 arrays, such as a chunk's (T, H, W) planes, taken one after another."""
    digest = xxhash.xxh3_64()
    for plane in planes:
        digest.update(plane.ravel().data)
    return digest.intdigest() & _HASH_MASK
