"""From a still to the small picture of a coarse chunk, and back."""

import numpy as np

TAPS = np.array(
    [[-19, 93, 224, -52, 10], [-1, 4, 288, -45, 10], [10, -45, 288, 4, -1], [10, -52, 224, 93, -19]]
)


def shrink(still):
    """`base`, for one plane of a still."""
    padded = np.pad(still, [(0, -length % 4) for length in still.shape], "edge").astype(int)
    sums = padded.reshape(len(padded) // 4, 4, -1, 4).sum(axis=(1, 3))
    return ((sums + 8) >> 4).astype(np.uint8)


def products(values, length):
    """The five products of taps and values for each of `length` samples along the last axis."""
    x = np.arange(length)
    return [TAPS[x % 4, k] * values.take(x // 4 + k - 2, axis=-1, mode="clip") for k in range(5)]


def enlarge(small, still):
    """One plane of one frame at full size."""
    height, width = still.shape
    d = small.astype(int) - shrink(still)
    wide = (8 + sum(products(d, width))) >> 4
    change = (10 + sum(product >> 8 for product in products(wide.T, height))).T >> 4
    return np.clip(still + change, 0, 255).astype(np.uint8)
