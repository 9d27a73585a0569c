"""The hash of a chunk's decoded samples, by which a wrong decode is seen."""

from collections.abc import Iterable

import numpy as np
import xxhash

from .packed_cells import inside_picture_mask, partial_cell_indices


def sample_hash(planes: Iterable[np.ndarray]) -> int:
    digest = xxhash.xxh3_64()
    for plane in planes:
        digest.update(np.ascontiguousarray(plane).data)
    return digest.intdigest() & 0xFFFFFFFF


class CoarseHash:
    """Of all that a coarse chunk's frames are made from, so that its encoder need not draw them twice."""

    def __init__(self, smalls: Iterable[np.ndarray], last_scene: Iterable[np.ndarray]) -> None:
        self._digest = xxhash.xxh3_64()
        for plane in (*smalls, *last_scene):
            self._digest.update(np.ascontiguousarray(plane).data)

    def add_cells(self, cells: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> None:
        """A plane's marked and mended cells. Their samples beyond a picture of this shape are zeroed."""
        cut = partial_cell_indices(places, shape, cells.shape[1])
        cells[cut] *= inside_picture_mask(places[cut], shape, cells.shape[1])
        self._digest.update(cells.ravel().data)

    @property
    def value(self) -> int:
        return self._digest.intdigest() & 0xFFFFFFFF
