"""The hash of a chunk's decoded samples, by which a wrong decode is seen."""

from collections.abc import Iterable

import numpy as np
import xxhash


def sample_hash(planes: Iterable[np.ndarray]) -> int:
    digest = xxhash.xxh3_64()
    for plane in planes:
        digest.update(np.ascontiguousarray(plane).data)
    return digest.intdigest() & 0xFFFFFFFF
