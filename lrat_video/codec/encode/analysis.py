"""The coefficients of a vector in one of the format's bases."""

import numpy as np

from ...base.jit import fast_kernel, uint64
from ..format.bases import BasisFamily


@fast_kernel
def forward_transform(values: np.ndarray, bases: BasisFamily, basis: int, out: np.ndarray) -> None:
    """Write the coefficients of a flat picture, in coding order."""
    height, width = bases.vertical.shape[1], bases.horizontal.shape[1]
    order, across = bases.scan_order[basis], bases.horizontal[basis]
    if height > 1:
        raster = np.dot(bases.vertical[basis], np.dot(values.reshape(height, width), across.T)).ravel()
        for i in range(len(order)):
            out[i] = raster[np.uint32(order[i])]
        return
    for i in range(width):
        k, total = order[i], np.float32(0)
        for x in range(uint64(bases.support[basis, k, 0]), uint64(bases.support[basis, k, 1])):
            total += across[k, x] * values[x]
        out[i] = total
